//! MASV's multipart upload of one file: add it, send its parts, finalize it.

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
use super::package::{EntryKind, OpenPackage};
use super::part::Part;
use crate::clock::timeout_awake;
use crate::failure::{Failure, Reason};
use crate::files::api::{CallError, about};
use crate::files::context::Context;
use crate::files::retry::{Attempt, SHORT_LIMIT, Setback};
use crate::files::scheduler::InFlight;
use crate::files::storage::StorageError;
use crate::files::upload::body::NewFile;
use crate::files::{dates, path};
use crate::masv::{Blueprint, Call, PartLimits};

/// Blueprints expire, so only a few are fetched ahead.
const BLUEPRINT_BATCH: u64 = 16;

/// A file that MASV knows of, and that storage is ready to take parts for.
struct FileEntry {
    id: String,
    upload_id: String,
    /// Where the journal has the id. It is `None` for an entry of an earlier request.
    added_at: Option<Position>,
}

pub struct OpenFile {
    pub package: Arc<OpenPackage>,
    pub new: NewFile,
    pub layout: Layout,
    /// The file is added to the package when this is first needed.
    entry: OnceCell<FileEntry>,
    /// By the part's index, which counts from 0.
    blueprints: Mutex<HashMap<u64, Blueprint>>,
    progress: parking_lot::Mutex<Progress>,
    has_sent_a_part: AtomicBool,
    was_refused: AtomicBool,
}

#[derive(Clone, Default)]
struct Progress {
    etags: BTreeMap<u64, String>,
    /// It is known once the file has been read to its end.
    checksum: Option<Checksum>,
}

impl OpenFile {
    pub fn new(package: &Arc<OpenPackage>, new: NewFile, layout: Layout) -> Self {
        Self {
            package: package.clone(),
            new,
            layout,
            entry: OnceCell::new(),
            blueprints: Mutex::default(),
            progress: Default::default(),
            has_sent_a_part: false.into(),
            was_refused: false.into(),
        }
    }

    /// Makes the file continue the entry and the multipart upload of an earlier request.
    pub fn continuing(self, id: String, upload_id: String) -> Self {
        let entry = FileEntry {
            id,
            upload_id,
            added_at: None,
        };
        Self {
            entry: entry.into(),
            ..self
        }
    }

    /// Adds the file at once, and takes over the limits that MASV names in its reply.
    pub async fn add_now(
        package: &Arc<OpenPackage>,
        new: NewFile,
        limits: &mut Limits,
    ) -> Result<Self, Failure> {
        let settings = &package.context.files.settings;
        let layout = limits.layout(&new.path, new.length, settings)?;
        let mut file = Self::new(package, new, layout);
        let (entry, named_limits) = file.add().await?;
        *limits = limits.updated(&named_limits);
        file.layout = limits.layout(&file.new.path, file.new.length, settings)?;
        file.entry = file.note_start(entry).into();
        Ok(file)
    }

    pub fn context(&self) -> &Context {
        &self.package.context
    }

    /// Whether MASV or storage has refused the upload id, as they do when they have lost it.
    pub fn was_refused(&self) -> bool {
        self.was_refused.load(Relaxed)
    }

    async fn entry(&self) -> Result<&FileEntry, Failure> {
        let add = || async {
            let (entry, _) = self.add().await?;
            Ok(self.note_start(entry))
        };
        self.entry.get_or_try_init(add).await
    }

    /// MASV gives the blueprint that starts an upload only once. So if it has expired, the next attempt adds a new entry.
    async fn add(&self) -> Result<(FileEntry, PartLimits), Failure> {
        let attempt = |_| async {
            let new = &self.new;
            let added = self
                .package
                .add(&new.path, EntryKind::File, new.length, new.modified)
                .await?;
            let blueprint = added.reply.create_blueprint;
            let blueprint = blueprint.ok_or_else(|| unsupported("no blueprint"))?;
            let upload_id = match start_upload(self.context(), &blueprint).await {
                Ok(upload_id) => upload_id,
                // Those were retried already.
                Err(StorageError::Transient(failure)) => return Err(Setback::Final(failure)),
                Err(error) => return Err(error.into()),
            };
            let entry = FileEntry {
                id: added.id,
                upload_id,
                added_at: Some(added.position),
            };
            Ok((entry, added.reply.limits))
        };
        self.context().api.retries.run(attempt).await
    }

    fn note_start(&self, entry: FileEntry) -> FileEntry {
        let shape = Shape {
            length: self.new.length,
            modified: self.new.modified.map(dates::seconds),
            part_bytes: self.layout.part_bytes,
        };
        self.note(Event::Started {
            upload_id: entry.upload_id.clone(),
            shape,
        });
        entry
    }

    pub fn note(&self, event: Event) -> Position {
        self.package.journal.note(&self.new.path, event)
    }

    /// Returns the part's ETag.
    pub async fn send_part(
        &self,
        index: u64,
        part: &Part,
        in_flight: InFlight,
    ) -> Result<String, Failure> {
        let (md5, _) = tokio::try_join!(part.md5(), self.entry())?;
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
                    Err(StorageError::NotFound(failure)) => {
                        Err(Setback::Final(self.refused(failure)))
                    }
                    Err(StorageError::Expired(failure)) => {
                        // The rest of its batch is just as old.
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

    async fn send_once(
        &self,
        blueprint: &Blueprint,
        part: &Part,
        md5: &str,
        in_flight: &InFlight,
        attempt: u32,
    ) -> Result<String, StorageError> {
        let context = self.context();
        let throttle = &context.throttles.up;
        let moved = Arc::new(Notify::new());
        let started = Instant::now();
        let add_body = |request: &mut http::Request<reqwest::Body>| {
            let moved = moved.clone();
            let pieces = throttle.clone().pace(part.pieces());
            request
                .headers_mut()
                .insert(CONTENT_LENGTH, part.length.into());
            *request.body_mut() =
                reqwest::Body::wrap_stream(pieces.inspect(move |_| moved.notify_one()));
        };
        // What has left the proxy may still lie in buffers, for longer on a link that has proved slower than it seemed.
        let limit = || context.files.timeouts.stall + in_flight.drain_time() * attempt.min(4);
        let stalled = async {
            let mut has_begun = false;
            while timeout_awake(limit(), moved.notified()).await.is_some()
                || throttle.is_holding_back()
            {
                // On a slow link, the first part alone takes longer than a call with nothing to lose may.
                if has_begun && started.elapsed() > SHORT_LIMIT / 2 {
                    context.api.retries.note_progress();
                }
                has_begun = true;
            }
        };
        let storage = context.files.storage();
        let reply = storage.send_until(blueprint, add_body, stalled).await?;
        verified_etag(reply.headers(), md5)
    }

    /// Notes that storage has a part. Returns whether that has made the file whole.
    pub fn has_stored(&self, index: u64, etag: String) -> bool {
        self.context().api.retries.note_progress();
        self.update(|progress| drop(progress.etags.insert(index, etag)))
    }

    /// Notes that the file has been read to its end. Returns whether that has made it whole.
    pub fn has_ended(&self, checksum: Checksum) -> bool {
        self.update(|progress| progress.checksum = Some(checksum))
    }

    fn update(&self, change: impl FnOnce(&mut Progress)) -> bool {
        let mut progress = self.progress.lock();
        change(&mut progress);
        let parts = |size: u64| size.div_ceil(self.layout.part_bytes).max(1);
        let stored = progress.etags.len() as u64;
        progress
            .checksum
            .is_some_and(|checksum| stored == parts(checksum.size))
    }

    /// Returns where the journal has the file's id, if that is not in the store yet.
    pub fn unstored_id(&self) -> Option<Position> {
        let position = self.entry.get()?.added_at?;
        (!self.package.journal.is_stored_to(position)).then_some(position)
    }

    /// Finalizes a file that is whole.
    pub async fn finalize(&self) -> Result<(), Failure> {
        let entry = self.entry().await?;
        let progress = self.progress.lock().clone();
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
        // A successor can replace or remove a whole file only if it knows the file's id.
        self.package
            .fence
            .pass(entry.added_at.unwrap_or_default())
            .await?;
        let api = &self.context().api;
        let attempt = |attempt: Attempt<Failure>| {
            let call = &call;
            async move {
                match api.send(call).await {
                    Ok(_) => Ok(()),
                    // A repeat names the same parts, so it can at worst be refused.
                    Err(CallError::Uncertain(failure)) => {
                        Err(Setback::Transient(about(&self.new.path)(failure)))
                    }
                    Err(CallError::Refused(refusal)) => {
                        Ok(self.check_finalized(entry, size, refusal, attempt).await?)
                    }
                    Err(CallError::Unavailable(failure)) => Err(Setback::Final(failure)),
                }
            }
        };
        api.retries.run(attempt).await?;
        self.note(Event::Finalized { size, xxh64 });
        Ok(())
    }

    /// Finds out whether MASV has refused to finalize the file because it is finalized already.
    async fn check_finalized(
        &self,
        entry: &FileEntry,
        size: u64,
        refusal: Failure,
        attempt: Attempt<Failure>,
    ) -> Result<(), Failure> {
        let refusal = about(&self.new.path)(refusal);
        let is_whole = match self.package.list().await {
            Ok(list) => match list.iter().find(|item| item.id == entry.id) {
                Some(item) => item
                    .completed
                    .map(|completed| completed && item.size == Some(size)),
                None => Some(false),
            },
            Err(_) => None,
        };
        let is_repeat = attempt.previous.is_some();
        let may_hold_other_parts = entry.added_at.is_none() && self.has_sent_a_part.load(Relaxed);
        match is_whole {
            // A late call of an earlier request has finalized it, with parts that need not be ours.
            Some(true) if may_hold_other_parts && !is_repeat => {
                self.spoil();
                Err(self.must_be_sent_again())
            }
            Some(true) => Ok(()),
            None if is_repeat => {
                self.package.note_file_in_doubt();
                let failure = Failure {
                    reason: Reason::UpstreamError,
                    ..refusal
                };
                Err(failure.with_note(
                    "An earlier attempt may have finalized it, and MASV's list does not say.",
                ))
            }
            Some(false) | None => Err(self.refused(refusal)),
        }
    }

    /// Records that the file's entry at MASV cannot be continued, so that the next attempt replaces it.
    pub fn spoil(&self) {
        self.note(Event::Spoiled);
    }

    /// Returns the failure for a request that cannot send a spoiled file again by itself.
    pub fn must_be_sent_again(&self) -> Failure {
        let detail = format!(
            "{} has changed since it was stored, or MASV has lost it, so it has to be sent from its start.",
            path::quoted(&self.new.path)
        );
        Reason::SendAgain
            .because(detail)
            .retry_after(Duration::from_secs(1))
    }

    async fn blueprint(&self, index: u64) -> Result<Blueprint, Failure> {
        let entry = self.entry().await?;
        let mut blueprints = self.blueprints.lock().await;
        if !blueprints.contains_key(&index) {
            let start = index - index % BLUEPRINT_BATCH;
            let count = BLUEPRINT_BATCH.min(self.layout.parts - start);
            let call =
                Call::part_blueprints(&self.package.id, &entry.id, &entry.upload_id, start, count);
            let batch = match self.context().api.fetch(&call).await {
                Ok(batch) => batch,
                Err(CallError::Refused(failure)) => {
                    return Err(self.refused(about(&self.new.path)(failure)));
                }
                Err(error) => return Err(about(&self.new.path)(error)),
            };
            blueprints.extend((start..).zip(batch));
        }
        blueprints
            .get(&index)
            .cloned()
            .ok_or_else(|| unsupported("too few blueprints"))
    }

    fn refused(&self, failure: Failure) -> Failure {
        let is_masvs = matches!(
            failure.reason,
            Reason::UpstreamRefused | Reason::NotFound | Reason::StorageError
        );
        self.was_refused.store(is_masvs, Relaxed);
        failure
    }
}

/// Returns the multipart upload's id.
async fn start_upload(context: &Context, blueprint: &Blueprint) -> Result<String, StorageError> {
    let storage = context.files.storage();
    let start = || async {
        let reply = storage.send(blueprint, |_| ()).await?;
        let upload_id = storage.xml_element(reply, "UploadId").await?;
        Ok(upload_id.ok_or_else(|| unsupported("storage that answers with no UploadId"))?)
    };
    let attempt = |_| async {
        start().await.map_err(|error| match error {
            StorageError::Transient(_) => Setback::Transient(error),
            _ => Setback::Final(error),
        })
    };
    context.api.retries.run(attempt).await
}

/// S3's ETag is the part's MD5, unless the bucket encrypts with a KMS key or the customer's own.
fn verified_etag(headers: &HeaderMap, md5: &str) -> Result<String, StorageError> {
    let etag = headers.get(ETAG).and_then(|value| value.to_str().ok());
    let etag = etag.ok_or_else(|| StorageError::fatal("confirmed a part with no ETag"))?;
    let is_encrypted = headers
        .get("x-amz-server-side-encryption")
        .is_some_and(|method| method != "AES256")
        || headers.contains_key("x-amz-server-side-encryption-customer-algorithm");
    let digits = etag.trim_matches('"');
    let is_md5 = !is_encrypted
        && digits.len() == 32
        && digits.bytes().all(|digit| digit.is_ascii_hexdigit());
    if is_md5 && !digits.eq_ignore_ascii_case(md5) {
        return Err(StorageError::transient(
            "received a part with the wrong MD5",
        ));
    }
    Ok(etag.to_owned())
}

fn unsupported(what: &str) -> Failure {
    Reason::UpstreamError
        .because(format!("MASV gave {what} for the upload. The proxy supports only S3 multipart uploads. Report this."))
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
