//! Serves `GET` and `DELETE /files/deliveries/KEY`, with which a client looks at one of its
//! deliveries or cancels it. Also serves `GET /files/state/ID`, which says what has become of a
//! package long after its delivery's key has expired.
//!
//! A delivery is read from the store alone, so any replica can answer.

use std::time::{Duration, UNIX_EPOCH};

use axum::response::{IntoResponse, Response};
use http::header::CACHE_CONTROL;
use http::request::Parts;
use http::{StatusCode, Uri};
use percent_encoding::percent_decode_str;
use serde::{Deserialize, Serialize};
use serde_json::json;

use super::driver::{Driver, check_cancellable};
use super::lease::{KeyedRecord, Lease, lease_terms, store_unavailable, unreadable};
use super::machine::Stage;
use super::observe;
use super::receipt::{Receipt, ReceiptFile};
use super::record::DeliveryRecord;
use crate::failure::{Failure, Reason};
use crate::files::context::Context;
use crate::files::dates;
use crate::files::json_line::JsonLine;
use crate::files::target::RequestTarget;
use crate::files::upload::parts::Journal;
use crate::files::upload::request::without_quotes;
use crate::masv::{Call, NewEntry, PackageState, ResourceKind};
use crate::proxy::LogEntry;
use crate::store::hash;

/// Says how far a delivery has come, in the words that clients see.
#[derive(Clone, Copy, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum DeliveryState {
    /// A request is adding files.
    Uploading,
    /// No request is at work, and a repeat would continue the delivery.
    Interrupted,
    /// The package has all its files, and its recipients may have been mailed.
    Finalizing,
    Delivered,
}

/// Describes a delivery to its client.
#[derive(Serialize)]
struct DeliveryView {
    state: DeliveryState,
    package_id: Option<String>,
    stored_bytes: u64,
    updated_at: String,
    /// Counts the requests that have worked on the delivery. The count lets a client tell its own
    /// upload from a newer one.
    requests: u64,
    #[serde(skip_serializing_if = "Option::is_none")]
    receipt: Option<Receipt>,
    #[serde(flatten)]
    finished: Option<FinishedEntries>,
}

/// Lists what a repeat need not send again, for `?files`.
#[derive(Serialize)]
struct FinishedEntries {
    files: Vec<FinishedFile>,
    empty_folders: Vec<String>,
}

#[derive(Serialize)]
struct FinishedFile {
    #[serde(flatten)]
    file: ReceiptFile,
    modified: Option<String>,
}

/// Describes the delivery whose key ends the path.
pub async fn show_delivery(context: Context, request: Parts) -> Result<Response, Failure> {
    let uri = &request.uri;
    let target = RequestTarget::of_query(uri.query().unwrap_or_default());
    target.allow_only(&["files"])?;
    let wants_files = target.flag("files")?;
    // Each `send` first asks for a key that is usually unused, and then polls its upload. Both
    // answers are routine, so they stay out of the access log, as probes do.
    let skip_log = || LogEntry::update(&request.extensions, |fields| fields.is_skipped = true);
    let Some((_name, record)) = find(&context, uri).await? else {
        skip_log();
        return Err(no_such_delivery());
    };
    let state = match record.stage {
        Stage::Delivered => DeliveryState::Delivered,
        Stage::Finalizing | Stage::Mailing(_) => DeliveryState::Finalizing,
        Stage::New | Stage::Creating(_) | Stage::Filling if record.is_alive() => {
            DeliveryState::Uploading
        }
        Stage::New | Stage::Creating(_) | Stage::Filling | Stage::Abandoned => {
            DeliveryState::Interrupted
        }
    };
    if state == DeliveryState::Uploading {
        skip_log();
    }

    // A progress bar asks often, so the journal of a running upload is read only for its files.
    let running_count = record
        .stored_bytes
        .filter(|_| state == DeliveryState::Uploading);
    let needs_journal = wants_files || running_count.is_none();
    // The files of an abandoned delivery are being removed, so they do not count as stored.
    let has_files = record.package.is_some() && record.stage != Stage::Abandoned;
    let journal = Journal::stored(&context.files.deliveries, record.journal);
    if needs_journal && has_files {
        journal.load().await.map_err(store_unavailable)?;
    }
    let receipt = match &record.package {
        Some(id) if state == DeliveryState::Delivered => {
            Some(Receipt::recorded(id.clone(), record.link, &journal))
        }
        _ => None,
    };
    let updated_at = UNIX_EPOCH + Duration::from_secs_f64(record.renewed_at);
    let view = DeliveryView {
        state,
        package_id: record.package,
        stored_bytes: running_count.unwrap_or(journal.stored_bytes()),
        updated_at: humantime::format_rfc3339_millis(updated_at).to_string(),
        requests: record.request_count,
        receipt,
        finished: wants_files.then(|| FinishedEntries::of(&journal)),
    };
    Ok(uncached_json(view))
}

impl FinishedEntries {
    fn of(journal: &Journal) -> Self {
        let with_date = |file: ReceiptFile| FinishedFile {
            modified: file.modified.map(dates::format),
            file,
        };
        let mut empty_folders =
            journal.select(|path, entry| entry.is_folder.then(|| path.to_string()));
        empty_folders.sort();
        Self {
            files: ReceiptFile::all_in(journal)
                .into_iter()
                .map(with_date)
                .collect(),
            empty_folders,
        }
    }
}

/// Stops the delivery whose key ends the path, and removes what it has left at MASV.
pub async fn delete_delivery(context: Context, uri: Uri) -> Result<StatusCode, Failure> {
    if uri.query().is_some_and(|query| !query.is_empty()) {
        return Err(Reason::InvalidQuery.because("This call takes no query. Leave it out."));
    }
    let (name, record) = find(&context, &uri).await?.ok_or_else(no_such_delivery)?;
    check_cancellable(&context.api, &record)?;
    // The work runs in a separate task, so that it releases the lease even if the client hangs up.
    let tasks = context.files.uploads.clone();
    let Ok(outcome) = tasks.spawn(cancel(context, name, record)).await else {
        return Err(Reason::Internal.because("The deletion ended unexpectedly. Report this."));
    };
    outcome.map(|()| StatusCode::NO_CONTENT)
}

/// Takes the delivery over from any request that is working on it, and lets the driver cancel it.
async fn cancel(context: Context, name: String, found: DeliveryRecord) -> Result<(), Failure> {
    // A takeover needs the record's fingerprint. If the record has gone meanwhile, this blank one
    // takes its place until the lease is released.
    let blank = DeliveryRecord {
        format: found.format,
        has_key: true,
        fingerprint: found.fingerprint,
        ..DeliveryRecord::default()
    };
    let lease = Lease::take_over(lease_terms(&context.files), name, blank).await?;
    let catalog = context.catalog.clone();
    let mut driver = Driver::new(context, lease.clone());
    let outcome = lease.while_held(driver.cancel()).await;
    lease.release().await;
    if let Some(package) = &found.package {
        catalog.forget(package);
    }
    outcome
}

/// Returns the name and the contents of the record whose key ends the path, or `None` if the client
/// has no such delivery. Fails unless the client may upload, and still reaches the package.
async fn find(context: &Context, uri: &Uri) -> Result<Option<(String, DeliveryRecord)>, Failure> {
    // Every upload makes this call, so a client that may not make it has no use for deliveries.
    let add_a_file = Call::add_entry("PACKAGE", &NewEntry::default());
    context.api.role_for(&add_a_file)?;
    // A key need not be UTF-8, so it is decoded here and not by the router.
    let last_segment = uri.path().rsplit('/').next().unwrap_or_default();
    let key = Vec::from_iter(percent_decode_str(last_segment));
    let found = KeyedRecord::find(context, &hash(without_quotes(&key))).await?;
    let Some(text) = found.text else {
        return Ok(None);
    };
    let record = DeliveryRecord::parse(&text).ok_or_else(unreadable)?;
    if record.stage.is_blank() && !record.is_alive() {
        return Ok(None);
    }
    if let Some(id) = &record.package {
        check_scope(context, id).await?;
    }
    Ok(Some((found.name, record)))
}

fn no_such_delivery() -> Failure {
    Reason::NotFound.because(
        "This client has no delivery with that key. Percent-encode the Idempotency-Key. A key is \
         forgotten files.keep_keys after its last upload.",
    )
}

/// Says what has become of the package whose id ends the path.
pub async fn show_package_state(
    context: Context,
    target: RequestTarget,
) -> Result<Response, Failure> {
    let id = &target.id;
    check_scope(&context, id).await?;
    let no_files = Journal::in_memory(&context.files.deliveries, 0);
    let state = match observe::state_of(&context.api, id, &no_files).await? {
        // To a client, a state that MASV will never show is as unknown as any other hidden state.
        PackageState::OutOfReach => PackageState::Unknown,
        state => state,
    };
    Ok(uncached_json(json!({ "package_id": id, "state": state })))
}

/// Fails if the package is outside the client's scope.
async fn check_scope(context: &Context, package: &str) -> Result<(), Failure> {
    let caller = context.api.caller();
    // The last argument is only for transfers.
    caller
        .check_access(ResourceKind::Package, &package.into(), None)
        .await?;
    Ok(())
}

fn uncached_json(value: impl Serialize) -> Response {
    ([(CACHE_CONTROL, "no-store")], JsonLine(value)).into_response()
}
