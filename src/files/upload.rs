//! Handles `PUT /files/…`, which uploads one file or a tar to a new package, a portal or an open
//! package.
//!
//! The three main submodules depend on each other in one direction only. `delivery` decides what
//! happens to the package, `parts` puts the files into the package, and `body` reads the files from
//! the client.

mod body;
mod delivery;
mod destination;
mod parts;
mod preflight;
mod request;

use axum::extract::Request;
use axum::response::{IntoResponse, Response};
use http::{HeaderMap, StatusCode};

use super::context::Context;
use super::json_line::JsonLine;
use super::presence::Presence;
use super::target::RequestTarget;
use super::transfers::Direction;
use crate::failure::{Failure, Reason};
use crate::proxy::LogEntry;
use body::{Digests, Incoming};
pub use body::{MANIFEST, MAX_TAR_ENTRIES, MAX_TAR_PATH_BYTES};
pub use delivery::{
    DeliveryState, NOT_DELIVERED_YET, delete_delivery, show_delivery, show_package_state,
    sweep_regularly,
};
use delivery::{Intake, Receipt};
use destination::Destination;
pub use parts::MAX_FILE_BYTES;
use request::UploadRequest;

/// Uploads the body as a new package of a team.
pub async fn to_team(
    context: Context,
    target: RequestTarget,
    request: Request,
) -> Result<Response, Failure> {
    let destination = Destination::team(&target, request.headers())?;
    upload_and_respond(context, target, destination, request).await
}

/// Uploads the body as a new package on a portal.
pub async fn to_portal(
    context: Context,
    target: RequestTarget,
    request: Request,
) -> Result<Response, Failure> {
    let destination = Destination::portal(&target, request.headers())?;
    upload_and_respond(context, target, destination, request).await
}

/// Adds the body to a package that is already open.
pub async fn to_package(
    context: Context,
    target: RequestTarget,
    request: Request,
) -> Result<Response, Failure> {
    let destination = Destination::package(&target, request.headers())?;
    upload_and_respond(context, target, destination, request).await
}

/// Fails if the proxy would refuse the query of an upload to `path_and_query`. With this check, a
/// command finds a mistake in its flags before it makes any call.
pub fn check_upload_query(path_and_query: &str) -> Result<(), Failure> {
    let (path, query) = path_and_query.split_once('?').unwrap_or_default();
    let target = RequestTarget::of_query(query);
    let headers = HeaderMap::new();
    match path.split('/').nth(2) {
        Some("portals") => Destination::portal(&target, &headers)?,
        Some("packages") => Destination::package(&target, &headers)?,
        _ => Destination::team(&target, &headers)?,
    };
    Ok(())
}

/// Runs the upload in a separate task, and responds with its receipt.
async fn upload_and_respond(
    mut context: Context,
    target: RequestTarget,
    destination: Destination,
    request: Request,
) -> Result<Response, Failure> {
    // The access watch checks the client's rights again if the settings are reloaded. The role
    // `upload` reaches only packages that the client has created, so the watch must know whether
    // this upload creates its package.
    if let Some(access) = &mut context.api.access_watch {
        access.creates_package = !matches!(destination, Destination::Package(_));
    }
    let (head, body) = request.into_parts();
    let mut body = Incoming::new(body, context.timeouts().stall);
    let request = UploadRequest::new(&target, &head, destination, body.length())?;
    // If the headers give checksums, the body is checked against them as it is read.
    body.digests = Digests::of(&head.headers)?;
    let peer = LogEntry::of(&head.extensions)?.peer.clone();
    // `presence` tells the upload whether its client still waits for the reply. A hang-up drops
    // this handler and its guard, which marks the client as gone.
    let (presence, _handler_guard) = Presence::of(peer);
    // The upload runs in a separate task, so that it finishes or cleans up even if the client hangs
    // up and this handler is dropped.
    let upload_tasks = context.files.uploads.clone();
    let task = upload_tasks.spawn(async move { upload(&context, &request, body, presence).await });
    let Ok(outcome) = task.await else {
        return Err(Reason::Internal.because("The upload ended unexpectedly. Report this."));
    };
    let receipt = outcome?;
    // The header tells the client that an earlier request had already delivered these files.
    let replayed_header = receipt
        .is_replayed
        .then_some([("idempotent-replayed", "true")]);
    Ok((StatusCode::CREATED, replayed_header, JsonLine(receipt)).into_response())
}

/// Checks the client's rights, waits for the scheduler to admit the transfer, and delivers the
/// body.
async fn upload(
    context: &Context,
    request: &UploadRequest,
    body: Incoming,
    presence: Presence,
) -> Result<Receipt, Failure> {
    let length = body.length();
    // The upload is not on the status page yet, so a failure to start is recorded separately.
    let note_failure = |failure: &_| context.note_failed_start(&request.path, length, failure);
    preflight::check(&context.api, &request.destination)
        .await
        .inspect_err(note_failure)?;
    let scheduler = &context.files.scheduler;
    // `client_wait` tells the scheduler when the upload is waiting for its client to send.
    let slot = scheduler
        .admit(
            Direction::Upload,
            body.client_wait.clone(),
            &context.throttles,
        )
        .await
        .inspect_err(note_failure)?;
    // The intake holds the unread body, and all that is needed to write the body to a package.
    let intake = Intake::new(context, request, body, slot, presence).await?;
    delivery::deliver(intake).await
}
