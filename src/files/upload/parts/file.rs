//! Runs MASV's multipart upload of one file: adds the file, sends its parts, and finalizes it.
//!
//! Each request to storage follows a *blueprint*, which is a pre-signed request that MASV hands
//! out. An *entry* is MASV's object for the file in its package.

use std::collections::{BTreeMap, HashMap};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::Duration;

use futures_util::StreamExt;
use http::HeaderMap;
use http::header::{CONTENT_LENGTH, ETAG};
use tokio::sync::{Mutex, Notify, OnceCell};
use tokio::time::Instant;

use super::journal::{Checksum, Event, Position, Shape};
use super::layout::{Layout, Limits};
use super::package::OpenPackage;
use super::part::Part;
use crate::clock::timeout_awake;
use crate::failure::{Failure, Reason};
use crate::files::api::{CallError, with_file_path};
use crate::files::context::Context;
use crate::files::retry::{Attempt, SHORT_RETRY_LIMIT, Setback};
use crate::files::scheduler::InFlight;
use crate::files::storage::StorageError;
use crate::files::upload::body::NewFile;
use crate::files::{dates, path};
use crate::masv::{Blueprint, Call, EntryKind, PartLimits};

/// Limits how many blueprints are fetched at once, because blueprints expire.
const BLUEPRINT_BATCH: u64 = 16;
/// Limits the growth of a part's stall timeout. The timeout includes a time for network buffers to
/// drain. That time is multiplied by the attempt's number, but by no more than this factor.
const MAX_DRAIN_FACTOR: u32 = 4;
const MD5_HEX_DIGITS: usize = 32;

/// Identifies a file's entry at MASV and its multipart upload at storage.
struct FileEntry {
    id: String,
    upload_id: String,
    origin: EntryOrigin,
}

/// Says which request has added a file's entry to the package.
#[derive(Clone, Copy, PartialEq)]
enum EntryOrigin {
    /// This request has added the entry. The journal event at `id_event` holds the entry's id.
    ThisRequest { id_event: Position },
    /// An earlier request has added the entry, so the stored journal has the entry's id already.
    EarlierRequest,
}

/// Holds the state of one file's upload, which the tasks that send its parts share.
pub struct OpenFile {
    pub package: Arc<OpenPackage>,
    /// Holds the file's path, length and date, as the request's body announces them.
    pub header: NewFile,
    pub layout: Layout,
    /// Holds the file's entry. The file is added to the package when the entry is first needed.
    entry: OnceCell<FileEntry>,
    /// Caches blueprints by the index of their part, which counts from 0.
    blueprints: Mutex<HashMap<u64, Blueprint>>,
    progress: parking_lot::Mutex<FileProgress>,
    /// Is true once this request has begun to send any part of the file.
    has_sent_a_part: AtomicBool,
    /// Is true if MASV or storage has refused a call that named the multipart upload's id.
    upload_id_was_refused: AtomicBool,
}

/// Tracks whether a file is *whole*, which means that it has been read to its end and that storage
/// has all its parts.
#[derive(Clone, Default)]
struct FileProgress {
    /// Holds the ETag of each stored part, by the part's index.
    etags: BTreeMap<u64, String>,
    /// Holds the file's checksum once the file has been read to its end.
    checksum: Option<Checksum>,
}

impl OpenFile {
    pub fn new(package: &Arc<OpenPackage>, new: NewFile, layout: Layout) -> Self {
        Self {
            package: package.clone(),
            header: new,
            layout,
            entry: OnceCell::new(),
            blueprints: Mutex::default(),
            progress: Default::default(),
            has_sent_a_part: false.into(),
            upload_id_was_refused: false.into(),
        }
    }

    /// Makes the file continue the entry and the multipart upload of an earlier request.
    pub fn continuing(self, id: String, upload_id: String) -> Self {
        let entry = FileEntry {
            id,
            upload_id,
            origin: EntryOrigin::EarlierRequest,
        };
        Self {
            entry: entry.into(),
            ..self
        }
    }

    /// Opens the file like [`Self::new`], but adds it to the package at once instead of when its
    /// first part is sent. MASV's reply may name limits on the number and size of parts, which are
    /// copied into `limits`.
    pub async fn add_now(
        package: &Arc<OpenPackage>,
        new: NewFile,
        limits: &mut Limits,
    ) -> Result<Self, Failure> {
        let settings = package.context.settings();
        let layout = limits.layout(&new.path, new.length, settings)?;
        let mut file = Self::new(package, new, layout);
        let (entry, named_limits) = file.add().await?;
        *limits = limits.overridden_by(&named_limits);
        // MASV's limits may call for another part size, so the layout is chosen again.
        file.layout = limits.layout(&file.header.path, file.header.length, settings)?;
        file.entry = file.note_start(entry).into();
        Ok(file)
    }

    pub fn context(&self) -> &Context {
        &self.package.context
    }

    /// Returns whether MASV or storage has refused the upload id, as they do when they have lost
    /// the upload.
    pub fn upload_id_was_refused(&self) -> bool {
        self.upload_id_was_refused.load(Relaxed)
    }

    /// Returns the file's entry, and first adds the file to the package if necessary.
    async fn entry(&self) -> Result<&FileEntry, Failure> {
        let add = || async {
            let (entry, _limits) = self.add().await?;
            Ok(self.note_start(entry))
        };
        self.entry.get_or_try_init(add).await
    }

    /// Adds an entry for the file, and starts its multipart upload. Returns the entry, and the
    /// limits on parts that MASV names in its reply.
    ///
    /// MASV gives the blueprint that starts an upload only once. So if that blueprint has expired,
    /// this method tries again with a new entry.
    async fn add(&self) -> Result<(FileEntry, PartLimits), Failure> {
        let attempt = |_| async {
            let new = &self.header;
            let added = self
                .package
                .add(&new.path, EntryKind::File, new.length, new.modified)
                .await?;
            let blueprint = added.reply.create_blueprint;
            let blueprint = blueprint.ok_or_else(|| unsupported("no blueprint"))?;
            let upload_id = match start_upload(self.context(), &blueprint).await {
                Ok(upload_id) => upload_id,
                // `start_upload` has already retried transient errors, so they are final here.
                Err(StorageError::Transient(failure)) => return Err(Setback::Final(failure)),
                // Of the other errors, only an expired blueprint leads to another attempt.
                Err(error) => return Err(error.into()),
            };
            let entry = FileEntry {
                id: added.id,
                upload_id,
                origin: EntryOrigin::ThisRequest {
                    id_event: added.position,
                },
            };
            Ok((entry, added.reply.limits))
        };
        self.context().api.retries.run(attempt).await
    }

    /// Records in the journal that the multipart upload has started, and returns `entry` unchanged.
    fn note_start(&self, entry: FileEntry) -> FileEntry {
        let shape = Shape {
            length: self.header.length,
            modified: self.header.modified.map(dates::seconds),
            part_bytes: self.layout.part_bytes,
        };
        self.note(Event::Started {
            upload_id: entry.upload_id.clone(),
            shape,
        });
        entry
    }

    /// Adds an event about this file to the journal, and returns the event's position.
    pub fn note(&self, event: Event) -> Position {
        self.package.journal.note(&self.header.path, event)
    }

    /// Sends one part to storage, with retries, and returns the part's ETag. Until this call ends,
    /// `in_flight` counts the part against the scheduler's limit on the bytes under way.
    pub async fn send_part(
        &self,
        index: u64,
        part: &Part,
        in_flight: InFlight,
    ) -> Result<String, Failure> {
        // The part is hashed while the file is added to the package, if that is still to be done.
        let (md5, _entry) = tokio::try_join!(part.md5(), self.entry())?;
        self.has_sent_a_part.store(true, Relaxed);
        let attempt = |attempt: Attempt<Failure>| {
            let md5 = &md5;
            let in_flight = &in_flight;
            async move {
                let blueprint = self.blueprint(index).await?;
                match self
                    .send_once(&blueprint, part, md5, in_flight, attempt.number)
                    .await
                {
                    Ok(etag) => Ok(etag),
                    // Storage does not know the multipart upload, so a retry cannot help.
                    Err(StorageError::NotFound(failure)) => {
                        Err(Setback::Final(self.note_if_upload_id_refused(failure)))
                    }
                    Err(StorageError::Expired(failure)) => {
                        // The other cached blueprints are just as old, so they have expired too.
                        self.blueprints.lock().await.clear();
                        Err(Setback::ExpiredUrl(failure))
                    }
                    Err(error) => Err(error.into()),
                }
            }
        };
        let api = &self.context().api;
        let etag = api.retries.run(attempt).await?;
        self.blueprints.lock().await.remove(&index);
        in_flight.finish();
        api.caller().meter.count_uploaded(part.length);
        Ok(etag)
    }

    /// Makes one attempt to send a part, and returns its ETag. The attempt fails if the part's
    /// bytes stop moving.
    async fn send_once(
        &self,
        blueprint: &Blueprint,
        part: &Part,
        md5: &str,
        in_flight: &InFlight,
        attempt_number: u32,
    ) -> Result<String, StorageError> {
        let context = self.context();
        let throttle = &context.throttles.up;
        let piece_sent = Arc::new(Notify::new());
        let started = Instant::now();
        let add_body = |request: &mut http::Request<reqwest::Body>| {
            let piece_sent = piece_sent.clone();
            let pieces = throttle.clone().pace(part.pieces());
            request
                .headers_mut()
                .insert(CONTENT_LENGTH, part.length.into());
            *request.body_mut() =
                reqwest::Body::wrap_stream(pieces.inspect(move |_| piece_sent.notify_one()));
        };
        // Bytes that have left the proxy may still wait in network buffers. Each retry allows more
        // time for the buffers to drain, because the network may be slower than it was measured to
        // be.
        let stall_timeout = || {
            context.timeouts().stall + in_flight.drain_time() * attempt_number.min(MAX_DRAIN_FACTOR)
        };
        // This future ends when no bytes have moved for `stall_timeout()`. A pause that the proxy's
        // own bandwidth limit causes does not count.
        let stalled = async {
            let mut is_past_first_piece = false;
            loop {
                let next_piece = timeout_awake(stall_timeout(), piece_sent.notified()).await;
                let has_timed_out = next_piece.is_none();
                if has_timed_out && !throttle.is_holding_back() {
                    break;
                }
                // Until an upload has made progress, its retries end after `SHORT_RETRY_LIMIT`.
                // Progress normally means a stored part, but on a slow network the first part alone
                // takes longer than that limit. Bytes that are still moving after half the limit
                // therefore count as progress too. The first piece does not count, because it only
                // shows that the sending has begun.
                if is_past_first_piece && started.elapsed() > SHORT_RETRY_LIMIT / 2 {
                    context.api.retries.note_progress();
                }
                is_past_first_piece = true;
            }
        };
        let storage = context.files.storage();
        let reply = storage.send_until(blueprint, add_body, stalled).await?;
        verified_etag(reply.headers(), md5)
    }

    /// Records that storage has a part. Returns whether the file is now whole.
    pub fn record_part(&self, index: u64, etag: String) -> bool {
        self.context().api.retries.note_progress();
        let mut progress = self.progress.lock();
        progress.etags.insert(index, etag);
        self.is_whole(&progress)
    }

    /// Records that the file has been read to its end. Returns whether the file is now whole.
    pub fn record_end(&self, checksum: Checksum) -> bool {
        let mut progress = self.progress.lock();
        progress.checksum = Some(checksum);
        self.is_whole(&progress)
    }

    fn is_whole(&self, progress: &FileProgress) -> bool {
        let Some(checksum) = progress.checksum else {
            return false;
        };
        // An empty file has one empty part.
        let part_count = checksum.size.div_ceil(self.layout.part_bytes).max(1);
        progress.etags.len() as u64 == part_count
    }

    /// Returns the position of the journal event that holds the file's id, or `None` if no such
    /// event is waiting to be stored.
    pub fn unstored_id_event(&self) -> Option<Position> {
        match self.entry.get()?.origin {
            EntryOrigin::ThisRequest { id_event }
                if !self.package.journal.is_stored_to(id_event) =>
            {
                Some(id_event)
            }
            EntryOrigin::ThisRequest { .. } | EntryOrigin::EarlierRequest => None,
        }
    }

    /// Asks MASV to finalize the file, which must be whole, and records the success in the journal.
    pub async fn finalize(&self) -> Result<(), Failure> {
        let entry = self.entry().await?;
        let progress = self.progress.lock().clone();
        // A whole file has a checksum, so the default is never used.
        let Checksum { size, xxh64 } = progress.checksum.unwrap_or_default();
        let etags = Vec::from_iter(progress.etags.values().map(String::as_str));
        let call = Call::finalize_file(
            &self.package.id,
            &entry.id,
            &entry.upload_id,
            size,
            self.layout.part_bytes,
            &etags,
        );
        // A later request can replace or remove a finalized file only if it knows the file's id, so
        // the id must be stored first.
        let must_be_stored = match entry.origin {
            EntryOrigin::ThisRequest { id_event } => id_event,
            // The id is stored already. Waiting for `START` waits for no event.
            EntryOrigin::EarlierRequest => Position::START,
        };
        // The fence waits for the store, and fails if a newer request has taken over the delivery.
        self.package.fence.pass(must_be_stored).await?;
        let api = &self.context().api;
        let attempt = |attempt: Attempt<Failure>| {
            let call = &call;
            async move {
                match api.send(call).await {
                    Ok(_) => Ok(()),
                    // A retry is safe, because it names the same parts. At worst, MASV refuses the
                    // retry.
                    Err(CallError::Uncertain(failure)) => {
                        Err(Setback::Transient(self.add_path_to(failure)))
                    }
                    Err(CallError::Refused(refusal)) => self
                        .accept_if_already_finalized(entry, size, refusal, attempt)
                        .await
                        .map_err(Setback::Final),
                    // `api.send` has already retried this kind of error, so the error is final.
                    Err(CallError::Unavailable(failure)) => Err(Setback::Final(failure)),
                }
            }
        };
        api.retries.run(attempt).await?;
        self.note(Event::Finalized {
            size,
            xxh64,
            renamed_from: self.header.renamed_from.as_deref().map(Box::from),
        });
        Ok(())
    }

    /// Handles MASV's refusal to finalize the file. Succeeds if MASV's file list shows that the
    /// file is finalized already, unless the file may have been finalized with other bytes.
    async fn accept_if_already_finalized(
        &self,
        entry: &FileEntry,
        size: u64,
        refusal: Failure,
        attempt: Attempt<Failure>,
    ) -> Result<(), Failure> {
        let refusal = self.add_path_to(refusal);
        let listed_as_finalized = self.is_listed_as_finalized(entry, size).await;
        let is_retry = attempt.previous.is_some();
        // If this request has sent parts to an earlier request's entry, the two requests may
        // disagree on the file's bytes.
        let may_hold_other_parts =
            entry.origin == EntryOrigin::EarlierRequest && self.has_sent_a_part.load(Relaxed);
        match listed_as_finalized {
            // The file is sent again, because it may hold the wrong bytes. MASV has refused this
            // request's only call to finalize the file, so an earlier request must have finalized
            // the file. The earlier request may have named other parts than this request has sent.
            Some(true) if may_hold_other_parts && !is_retry => {
                self.spoil();
                Err(self.must_be_sent_again())
            }
            Some(true) => Ok(()),
            // The previous attempt got no clear reply. That attempt may have finalized the file,
            // and so have caused the refusal. MASV's file list does not say whether the file is
            // finalized, so the file is marked as in doubt. The mark keeps the failed upload from
            // removing the file.
            None if is_retry => {
                self.package.note_file_in_doubt();
                let failure = Failure {
                    reason: Reason::UpstreamError,
                    ..refusal
                };
                Err(failure.with_note(
                    "An earlier attempt may have finalized it, and MASV's list does not say.",
                ))
            }
            // Nothing suggests that the file is finalized, so the refusal stands.
            Some(false) | None => Err(self.note_if_upload_id_refused(refusal)),
        }
    }

    /// Returns whether MASV lists the entry as finalized with `size` bytes, or `None` if the list
    /// cannot be read or does not say.
    async fn is_listed_as_finalized(&self, entry: &FileEntry, size: u64) -> Option<bool> {
        let list = self.package.list().await.ok()?;
        let Some(item) = list.iter().find(|item| item.id == entry.id) else {
            return Some(false);
        };
        let is_completed = item.completed?;
        Some(is_completed && item.size == Some(size))
    }

    /// Records that the file's entry at MASV cannot be continued, so that the entry is replaced
    /// when the file is sent again.
    pub fn spoil(&self) {
        self.note(Event::Spoiled);
    }

    /// Returns the failure that asks the client to send the file again from its start.
    pub fn must_be_sent_again(&self) -> Failure {
        let detail = format!(
            "{} has changed since it was stored, or MASV has lost it, so it has to be sent from \
             its start.",
            path::quoted(&self.header.path)
        );
        Reason::SendAgain
            .because(detail)
            .retry_after(Duration::from_secs(1))
    }

    /// Returns the blueprint for a part, and fetches its whole batch if the blueprint is not
    /// cached.
    async fn blueprint(&self, index: u64) -> Result<Blueprint, Failure> {
        let entry = self.entry().await?;
        let mut blueprints = self.blueprints.lock().await;
        if !blueprints.contains_key(&index) {
            let batch_start = index - index % BLUEPRINT_BATCH;
            let count = BLUEPRINT_BATCH.min(self.layout.parts - batch_start);
            let call = Call::part_blueprints(
                &self.package.id,
                &entry.id,
                &entry.upload_id,
                batch_start,
                count,
            );
            let batch = match self.context().api.fetch(&call).await {
                Ok(batch) => batch,
                Err(CallError::Refused(failure)) => {
                    return Err(self.note_if_upload_id_refused(self.add_path_to(failure)));
                }
                Err(error) => return Err(self.add_path_to(error)),
            };
            blueprints.extend((batch_start..).zip(batch));
        }
        blueprints
            .get(&index)
            .cloned()
            .ok_or_else(|| unsupported("too few blueprints"))
    }

    /// Adds the file's path to the message of an error.
    fn add_path_to(&self, error: impl Into<Failure>) -> Failure {
        with_file_path(&self.header.path)(error)
    }

    /// Takes the failure of a call that named the upload id, and records whether MASV or storage
    /// has refused that call. A refusal by the proxy itself says nothing about the upload id, and
    /// does not count. Returns `failure` unchanged.
    fn note_if_upload_id_refused(&self, failure: Failure) -> Failure {
        let is_upstream_refusal = matches!(
            failure.reason,
            Reason::UpstreamRefused | Reason::NotFound | Reason::StorageError
        );
        self.upload_id_was_refused
            .store(is_upstream_refusal, Relaxed);
        failure
    }
}

/// Starts a multipart upload at storage, with retries, and returns the upload's id.
async fn start_upload(context: &Context, blueprint: &Blueprint) -> Result<String, StorageError> {
    let storage = context.files.storage();
    let start_once = || async {
        let add_no_body = |_: &mut http::Request<reqwest::Body>| ();
        let reply = storage.send(blueprint, add_no_body).await?;
        let upload_id = storage.xml_element(reply, "UploadId").await?;
        Ok(upload_id.ok_or_else(|| unsupported("storage that answers with no UploadId"))?)
    };
    let attempt = |_| async {
        start_once().await.map_err(|error| match error {
            StorageError::Transient(_) => Setback::Transient(error),
            _ => Setback::Final(error),
        })
    };
    context.api.retries.run(attempt).await
}

/// Returns the ETag from storage's reply to a part, and fails if the ETag shows that the part was
/// corrupted.
///
/// S3's ETag is the part's MD5, unless the bucket encrypts with a KMS key or a customer's key. An
/// ETag that is not an MD5 is accepted unchecked.
fn verified_etag(headers: &HeaderMap, md5: &str) -> Result<String, StorageError> {
    let etag = headers.get(ETAG).and_then(|value| value.to_str().ok());
    let etag = etag.ok_or_else(|| StorageError::fatal("confirmed a part with no ETag"))?;
    // `AES256` names encryption with S3's own keys, under which the ETag is still the MD5.
    let encryption_changes_etag = headers
        .get("x-amz-server-side-encryption")
        .is_some_and(|method| method != "AES256")
        || headers.contains_key("x-amz-server-side-encryption-customer-algorithm");
    let digits = etag.trim_matches('"');
    let is_md5 = !encryption_changes_etag
        && digits.len() == MD5_HEX_DIGITS
        && digits.bytes().all(|digit| digit.is_ascii_hexdigit());
    if is_md5 && !digits.eq_ignore_ascii_case(md5) {
        return Err(StorageError::transient(
            "received a part with the wrong MD5",
        ));
    }
    Ok(etag.to_owned())
}

/// Returns the failure for a reply that does not fit an S3 multipart upload. `what` completes the
/// sentence "MASV gave ... for the upload".
fn unsupported(what: &str) -> Failure {
    Reason::UpstreamError.because(format!(
        "MASV gave {what} for the upload. The proxy supports only S3 multipart uploads. Report \
         this."
    ))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_etag_is_compared_only_where_it_is_an_md5() {
        let md5 = "d41d8cd98f00b204e9800998ecf8427e";
        let other = "\"00000000000000000000000000000000\"";
        for (etag, encryption, is_accepted) in [
            ("\"D41D8CD98F00B204E9800998ECF8427E\"", "AES256", true),
            (other, "AES256", false),
            (other, "aws:kms", true),
            ("\"0x8DC\"", "AES256", true),
        ] {
            let mut headers = HeaderMap::from_iter([(ETAG, etag.parse().unwrap())]);
            headers.insert("x-amz-server-side-encryption", encryption.parse().unwrap());
            assert_eq!(
                verified_etag(&headers, md5).ok(),
                is_accepted.then(|| etag.to_owned()),
                "{etag} {encryption}"
            );
        }
    }
}
