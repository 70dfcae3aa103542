//! Writes the audit log. A route's `effect` in the route table says what its calls do, such as
//! deleting a package. The effect decides whether a call is recorded.
//!
//! The calls of the file endpoints pass this layer too. Replays happen in the `add_token` layer
//! further down, so a replayed call is recorded only once.

use std::sync::Arc;

use serde::Deserialize;

use super::layer::{Next, Pending};
use super::messages::{Outgoing, Unconcealed};
use super::pending_audit::PendingAuditLine;
use super::plan::OnBehalf;
use crate::failure::Failure;
use crate::masv::{Effect, RequestBody, TeamOrPortal};
use crate::telemetry::{AuditEvent, AuditLine, AuditLog, Outcome, TransferKind};
use crate::upstream::ReplyBody;

/// Passes the call on, and records it in `log` if it changes something at MASV or starts a
/// download.
pub fn audit(
    log: &Arc<AuditLog>,
    call: Outgoing,
    next: &Next<Outgoing, Unconcealed>,
) -> Result<Pending<Unconcealed>, Failure> {
    let event = match call.plan.effect {
        Some(effect) if log.is_on() => event_of(effect, &call),
        _ => None,
    };
    let Some(event) = event else {
        return Ok(next.run(call));
    };
    let line = AuditLine {
        event,
        // The outcome becomes `Done` once MASV has confirmed the call.
        outcome: Outcome::Unknown,
        client: call.caller.client.name.clone(),
        peer: match &call.entry {
            Some(entry) => Some(entry.peer_name()),
            // A call that a file endpoint makes has no entry in the access log.
            None => on_behalf(&call).and_then(|on_behalf| on_behalf.peer_name.clone()),
        },
        account: call.caller.broker.name().to_owned(),
        package_id: call.plan.package.clone(),
    };
    // The line is written when `pending_line` is dropped, so that a failure or a client's hang-up
    // cannot lose the line. A call that did not succeed is recorded only if `effect_watch` shows
    // that MASV may have acted on it.
    let mut pending_line = PendingAuditLine::new(log.clone(), line, call.plan.effect_watch.clone());
    let reply = next.run(call);
    Ok(Box::pin(async move {
        let mut reply = reply.await?;
        if reply.response.status().is_success() {
            pending_line.line.outcome = Outcome::Done;
        }
        match pending_line.line.event {
            // A new package's id is known only from the reply.
            AuditEvent::PackageCreated { .. } if pending_line.line.outcome == Outcome::Done => {
                pending_line.note_package(created_package_id(reply.response.body_mut()).await?);
            }
            // These events still lack their size, which only the `count_grants` layer above knows.
            // The line travels up with the reply, and is written once that layer has added the
            // size.
            AuditEvent::Download { bytes: None, .. } | AuditEvent::CloudTransfer { .. } => {
                reply.provenance.audit_line = Some(Box::new(pending_line));
            }
            // Any other line needs nothing more from the reply.
            _ => {}
        }
        Ok(reply)
    }))
}

/// Returns the peer's name and the download's size that a file endpoint has attached to its call,
/// or `None` if the client made the call directly.
fn on_behalf(call: &Outgoing) -> Option<&OnBehalf> {
    call.plan.on_behalf.as_deref()
}

/// Returns the audit event for a call, or `None` if the call is not recorded. Only the fields that
/// are named here are copied from the body, so no password can reach the log.
fn event_of(effect: Effect, call: &Outgoing) -> Option<AuditEvent> {
    let body = RequestBody::parse(call.payload.buffered_bytes());
    Some(match effect {
        Effect::CreatesPackage => AuditEvent::PackageCreated {
            name: body.text("name"),
            recipients: body.recipients().unwrap_or_default(),
            // The holder is the team or the portal that the call's path names.
            portal: match &call.plan.team_or_portal {
                Some(TeamOrPortal::Portal(id)) => Some(id.clone()),
                Some(TeamOrPortal::Team(_)) | None => None,
            },
        },
        Effect::EditsPackage => AuditEvent::PackageEdited {
            name: body.text("name"),
            recipients: body.recipients(),
            expiry: body.text("expiry"),
        },
        Effect::FinalizesPackage => AuditEvent::PackageFinalized,
        Effect::DeletesPackage => AuditEvent::PackageDeleted,
        Effect::CreatesLink => AuditEvent::LinkCreated {
            recipient: body.text("email").filter(|address| !address.is_empty()),
            // A private link is a link that the proxy creates for its own downloads. The broker
            // records those links itself.
            private: false,
        },
        // The call returns the blueprint for downloading one file.
        Effect::GrantsFile => AuditEvent::Download {
            file_id: call.plan.file.clone(),
            bytes: match on_behalf(call) {
                // A file endpoint gives no size when it only replaces an expired blueprint. Such a
                // call is not a new download, so the `?` leaves it unrecorded.
                Some(on_behalf) => Some(on_behalf.download_bytes?),
                // For a client's direct call, the `count_grants` layer adds the size later.
                None => None,
            },
        },
        Effect::StartsTransfer => AuditEvent::CloudTransfer {
            kind: if body.is_import() {
                TransferKind::Import
            } else {
                TransferKind::Export
            },
            connection: body.text("cloud_connection_id"),
            bytes: None,
        },
        Effect::RetriesTransfer => AuditEvent::CloudTransfer {
            kind: TransferKind::Retry,
            connection: None,
            bytes: None,
        },
        // These calls neither change a package nor start a download.
        Effect::SignsIn | Effect::ListsTeams | Effect::OpensLink | Effect::ListsFiles => {
            return None;
        }
    })
}

/// Reads the new package's id from the reply, however slowly the reply arrives. Returns `None` if
/// the reply has no id.
async fn created_package_id(body: &mut ReplyBody) -> Result<Option<Arc<str>>, Failure> {
    #[derive(Deserialize)]
    struct Created {
        id: Arc<str>,
    }
    body.gather_without_deadline().await?;
    let created = serde_json::from_slice::<Created>(&body.start);
    Ok(created.ok().map(|created| created.id))
}
