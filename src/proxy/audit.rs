//! The layer that writes the audit log. A route's `effect` says whether its calls are events.
//!
//! The calls of the file endpoints pass it too. It is above the token broker, so a replayed call is one event.

use std::sync::Arc;

use serde::Deserialize;

use super::layer::{Next, Outgoing, Pending};
use super::pending_audit::PendingAuditLine;
use super::plan::OnBehalf;
use super::token_broker::Unconcealed;
use crate::failure::Failure;
use crate::masv::{Effect, Holder, RequestBody};
use crate::telemetry::{AuditEvent, AuditLine, AuditLog, Outcome, TransferKind};
use crate::upstream::ReplyBody;

pub fn audit(
    log: &Arc<AuditLog>,
    call: Outgoing,
    next: &Next<Outgoing, Unconcealed>,
) -> Result<Pending<Unconcealed>, Failure> {
    let effect = call.plan.effect.filter(|_| log.is_on());
    let Some(event) = effect.and_then(|effect| event_of(effect, &call)) else {
        return Ok(next.run(call));
    };
    let line = AuditLine {
        event,
        outcome: Outcome::Unknown,
        client: call.caller.client.name.clone(),
        peer: match &call.entry {
            Some(entry) => Some(entry.peer_name()),
            None => on_behalf(&call).and_then(|own| own.peer.clone()),
        },
        account: call.caller.broker.name().to_owned(),
        package_id: call.plan.package.clone(),
    };
    let mut pending = PendingAuditLine::new(log.clone(), line, call.plan.effect_watch.clone());
    let reply = next.run(call);
    Ok(Box::pin(async move {
        let mut reply = reply.await?;
        if reply.response.status().is_success() {
            pending.line.outcome = Outcome::Done;
        }
        match pending.line.event {
            AuditEvent::PackageCreated { .. } if pending.line.outcome == Outcome::Done => {
                pending.note_package(id_in(reply.response.body_mut()).await?);
            }
            AuditEvent::Download { bytes: None, .. } | AuditEvent::CloudTransfer { .. } => {
                reply.provenance.audit_line = Some(Box::new(pending));
            }
            _ => {}
        }
        Ok(reply)
    }))
}

fn on_behalf(call: &Outgoing) -> Option<&OnBehalf> {
    call.plan.on_behalf.as_deref()
}

/// Takes only the fields that it names from the body, so no password can reach the log.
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
            private: false,
        },
        Effect::GrantsFile => AuditEvent::Download {
            file_id: call.plan.file.clone(),
            bytes: match on_behalf(call) {
                // Without bytes, a file endpoint only replaces a blueprint that has expired.
                Some(own) => Some(own.download_bytes?),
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

/// Reads the id of a new package, however slowly its reply comes.
async fn id_in(body: &mut ReplyBody) -> Result<Option<Arc<str>>, Failure> {
    #[derive(Deserialize)]
    struct Created {
        id: Arc<str>,
    }
    body.gather_short().await?;
    let created = serde_json::from_slice::<Created>(&body.start);
    Ok(created.ok().map(|created| created.id))
}
