//! Writes the audit log. The `effect` of a route in the route table decides whether its calls are
//! recorded.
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
use crate::masv::{Effect, Holder, RequestBody};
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
        outcome: Outcome::Unknown,
        client: call.caller.client.name.clone(),
        peer: match &call.entry {
            Some(entry) => Some(entry.peer_name()),
            // A call that a file endpoint makes has no log entry.
            None => on_behalf(&call).and_then(|on_behalf| on_behalf.peer_name.clone()),
        },
        account: call.caller.broker.name().to_owned(),
        package_id: call.plan.package.clone(),
    };
    // The line is written when `pending` is dropped, unless the call surely had no effect. That
    // covers a call that fails below, or whose client hangs up.
    let mut pending = PendingAuditLine::new(log.clone(), line, call.plan.effect_watch.clone());
    let reply = next.run(call);
    Ok(Box::pin(async move {
        let mut reply = reply.await?;
        if reply.response.status().is_success() {
            pending.line.outcome = Outcome::Done;
        }
        match pending.line.event {
            // A new package's id is known only from the reply.
            AuditEvent::PackageCreated { .. } if pending.line.outcome == Outcome::Done => {
                pending.note_package(created_package_id(reply.response.body_mut()).await?);
            }
            // These events still lack their size, which only the `count_grants` layer above knows.
            // The line travels up with the reply, and is written once that layer has added the
            // size.
            AuditEvent::Download { bytes: None, .. } | AuditEvent::CloudTransfer { .. } => {
                reply.provenance.audit_line = Some(Box::new(pending));
            }
            _ => {}
        }
        Ok(reply)
    }))
}

/// Returns what a file endpoint has said about its call, or `None` if the client made the call
/// directly.
fn on_behalf(call: &Outgoing) -> Option<&OnBehalf> {
    call.plan.on_behalf.as_deref()
}

/// Returns the audit event for a call, or `None` if the call is not recorded. Only the fields that
/// are named here are copied from the body, so no password can reach the log.
fn event_of(effect: Effect, call: &Outgoing) -> Option<AuditEvent> {
    let body = RequestBody::parse(call.payload.start());
    Some(match effect {
        Effect::CreatesPackage => AuditEvent::PackageCreated {
            name: body.text("name"),
            recipients: body.recipients().unwrap_or_default(),
            portal: match &call.plan.holder {
                Some(Holder::Portal(id)) => Some(id.clone()),
                Some(Holder::Team(_)) | None => None,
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
            // Only a link that the proxy creates for its own downloads is private.
            private: false,
        },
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
