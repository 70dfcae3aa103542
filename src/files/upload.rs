//! `PUT /files/…`: one file or a tar, into a new package, a portal or an open package.
//!
//! Its three folders import in one direction. `delivery` decides what happens to the package, `parts` puts the files
//! into it, and `body` reads them from the client.

mod body;
mod delivery;
mod destination;
mod parts;
mod preflight;
mod request;

use axum::extract::Request;
use axum::response::{IntoResponse, Response};
use http::StatusCode;

use super::context::Context;
use super::json_line::JsonLine;
use super::presence::Presence;
use super::target::Target;
use super::transfers::Direction;
use crate::failure::{Failure, Reason};
use crate::proxy::LogEntry;
pub use body::MANIFEST;
use body::{Digests, Incoming};
use delivery::{Intake, Receipt};
pub use delivery::{NOT_DELIVERED_YET, sweep_regularly};
use destination::Destination;
use request::UploadRequest;

pub async fn to_team(
    context: Context,
    target: Target,
    request: Request,
) -> Result<Response, Failure> {
    let destination = Destination::team(&target, request.headers())?;
    answer(context, target, destination, request).await
}

pub async fn to_portal(
    context: Context,
    target: Target,
    request: Request,
) -> Result<Response, Failure> {
    let destination = Destination::portal(&target, request.headers())?;
    answer(context, target, destination, request).await
}

pub async fn to_package(
    context: Context,
    target: Target,
    request: Request,
) -> Result<Response, Failure> {
    let destination = Destination::package(&target, request.headers())?;
    answer(context, target, destination, request).await
}

async fn answer(
    mut context: Context,
    target: Target,
    destination: Destination,
    request: Request,
) -> Result<Response, Failure> {
    if let Some(access) = &mut context.api.access {
        access.creates_package = !matches!(destination, Destination::Package(_));
    }
    let (head, body) = request.into_parts();
    let mut body = Incoming::new(body, context.files.timeouts.stall);
    let request = UploadRequest::new(&target, &head, destination, body.length())?;
    body.digests = Digests::of(&head.headers)?;
    let (presence, _handler) = Presence::of(LogEntry::of(&head.extensions)?.peer.clone());
    // A task of its own, so that it finishes or cleans up even if the client hangs up and this handler is dropped.
    let task = context
        .files
        .uploads
        .clone()
        .spawn(async move { upload(&context, &request, body, presence).await });
    let receipt = task
        .await
        .map_err(|_| Reason::Internal.because("The upload ended unexpectedly. Report this."))??;
    let replayed = receipt
        .is_replayed
        .then_some([("idempotent-replayed", "true")]);
    Ok((StatusCode::CREATED, replayed, JsonLine(receipt)).into_response())
}

async fn upload(
    context: &Context,
    request: &UploadRequest,
    body: Incoming,
    presence: Presence,
) -> Result<Receipt, Failure> {
    let length = body.length();
    let note_failure = |failure: &_| context.note_failed_start(&request.path, length, failure);
    preflight::check(&context.api, &request.destination)
        .await
        .inspect_err(note_failure)?;
    let scheduler = &context.files.scheduler;
    let slot = scheduler
        .admit(
            Direction::Upload,
            body.client_wait.clone(),
            &context.throttles,
        )
        .await
        .inspect_err(note_failure)?;
    delivery::deliver(Intake::new(context, request, body, slot, presence).await?).await
}
