//! `PUT /files/…`: one file or a tar, into a new package, a portal or an open package.
//!
//! `attempt` has the steps of a request. A part goes from `writer` through `part` to `file`, which sends it.

mod attempt;
mod claims;
mod contents;
mod create;
mod deliver;
mod destination;
mod digests;
mod entries;
mod file;
mod incoming;
mod journal;
mod layout;
mod once;
mod package;
mod part;
mod paths;
mod preflight;
mod receipt;
mod record;
mod records;
mod request;
mod resume;
mod sweep;
mod untar;
mod writer;

use axum::extract::Request;
use axum::response::{IntoResponse, Response};
use http::StatusCode;

use super::context::Context;
use super::json_line::JsonLine;
use super::presence::Presence;
use super::target::Target;
use super::transfers::{Direction, Transfer};
use crate::failure::{Failure, Reason};
use crate::proxy::LogEntry;
use attempt::Attempt;
pub use attempt::NOT_DELIVERED_YET;
pub use contents::MANIFEST;
use destination::Destination;
use digests::Digests;
use incoming::Incoming;
use receipt::Receipt;
use record::Record;
pub use records::Records;
use request::UploadRequest;
pub use sweep::sweep_regularly;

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
    let mut body = Incoming::new(body, context.files.stall);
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
    let note_failure =
        |failure: &_| Transfer::note_failed_start(context, &request.path, length, failure);
    preflight::check(&context.api, &request.destination)
        .await
        .inspect_err(note_failure)?;
    let slot = context
        .files
        .scheduler
        .admit(
            Direction::Upload,
            body.client_wait.clone(),
            &context.throttles,
        )
        .await
        .inspect_err(note_failure)?;
    let record = Record::of(&context.files.records, context.api.caller(), request)
        .await
        .inspect_err(note_failure)?;
    let outcome = record
        .while_held(
            Attempt {
                context,
                request,
                record: &record,
                presence,
            }
            .run(body, slot),
        )
        .await;
    record.close().await;
    outcome
}
