//! MASV's multipart upload of one file: add it, send its parts, finalize it.

use std::collections::{BTreeMap, HashMap};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use futures_util::StreamExt;
use http::HeaderMap;
use http::header::{CONTENT_LENGTH, ETAG};
use tokio::sync::{Mutex, Notify, OnceCell};
use tokio::time::{Instant, timeout};

use super::contents::NewFile;
use super::journal::{Event, Shape};
use super::layout::{Layout, Limits};
use super::package::Package;
use super::part::Part;
use crate::failure::{Failure, Reason};
use crate::files::api::{CallError, about, adding};
use crate::files::backoff::SHORT_LIMIT;
use crate::files::context::Context;
use crate::files::dates;
use crate::files::scheduler::InFlight;
use crate::files::storage::StorageError;
use crate::masv::{Blueprint, Call, PartLimits};

/// Blueprints expire, so only a few are fetched ahead.
const BLUEPRINT_BATCH: u64 = 16;

/// A file that MASV knows of, and that storage is ready to take parts for.
struct FileEntry {
    id: String,
    upload_id: String,
}

pub struct OpenFile {
    pub package: Arc<Package>,
    pub new: NewFile,
    pub layout: Layout,
    /// The file is added to the package when this is first needed.
    entry: OnceCell<FileEntry>,
    /// By the part's index, which counts from 0.
    blueprints: Mutex<HashMap<u64, Blueprint>>,
    progress: parking_lot::Mutex<Progress>,
    was_refused: AtomicBool,
}

#[derive(Clone, Default)]
struct Progress {
    etags: BTreeMap<u64, String>,
    /// The size and the XXH64, once the file has been read to its end.
    end: Option<(u64, u64)>,
}

impl OpenFile {
    /// `earlier` is the id and the upload id of an entry to continue.
    pub fn new(
        package: &Arc<Package>,
        new: NewFile,
        layout: Layout,
        earlier: Option<(String, String)>,
    ) -> Self {
        Self {
            package: package.clone(),
            new,
            layout,
            entry: OnceCell::new_with(earlier.map(|(id, upload_id)| FileEntry { id, upload_id })),
            blueprints: Mutex::default(),
            progress: Default::default(),
            was_refused: false.into(),
        }
    }

    /// Adds the file at once, and takes over the limits that MASV names in its reply.
    pub async fn add_now(
        package: &Arc<Package>,
        new: NewFile,
        limits: &mut Limits,
    ) -> Result<Self, Failure> {
        let settings = &package.context.files.settings;
        let mut file = Self::new(
            package,
            new.clone(),
            limits.layout(&new.path, new.length, settings)?,
            None,
        );
        let (entry, reply) = file.add().await?;
        *limits = limits.updated(&reply);
        file.layout = limits.layout(&new.path, new.length, settings)?;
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
        self.entry
            .get_or_try_init(|| async { Ok(self.note_start(self.add().await?.0)) })
            .await
    }

    async fn add(&self) -> Result<(FileEntry, PartLimits), Failure> {
        let (
            NewFile {
                path,
                length,
                modified,
                ..
            },
            mut backoff,
        ) = (&self.new, self.context().api.backoff());
        loop {
            let (id, reply) = self
                .package
                .entries
                .add(path, false, *length, *modified)
                .await?;
            let blueprint = reply
                .create_blueprint
                .ok_or_else(|| unsupported("no blueprint"))?;
            match start_upload(self.context(), &blueprint).await {
                Ok(upload_id) => return Ok((FileEntry { id, upload_id }, reply.limits)),
                // MASV gives this blueprint only once, so a new one takes a new entry.
                Err(StorageError::Expired(failure)) => backoff.wait_to_replace_url(failure).await?,
                Err(
                    StorageError::Transient(failure)
                    | StorageError::NotFound(failure)
                    | StorageError::Fatal(failure),
                ) => {
                    return Err(failure);
                }
            }
        }
    }

    fn note_start(&self, entry: FileEntry) -> FileEntry {
        let (length, modified) = (self.new.length, self.new.modified.map(dates::seconds));
        let shape = Shape {
            length,
            modified,
            part_bytes: self.layout.part_bytes,
        };
        self.note(Event::Started {
            upload_id: entry.upload_id.clone(),
            shape,
        });
        entry
    }

    pub fn note(&self, event: Event) {
        self.package.entries.journal.note(&self.new.path, event);
    }

    /// Returns the part's ETag.
    pub async fn send_part(
        &self,
        index: u64,
        part: &Part,
        in_flight: InFlight,
    ) -> Result<String, Failure> {
        let ((md5, _), mut backoff) = (
            tokio::try_join!(part.md5(), self.entry())?,
            self.context().api.backoff(),
        );
        let mut attempt = 0;
        loop {
            attempt += 1;
            match self
                .send_once(
                    &self.blueprint(index).await?,
                    part,
                    &md5,
                    &in_flight,
                    attempt,
                )
                .await
            {
                Ok(etag) => {
                    self.blueprints.lock().await.remove(&index);
                    in_flight.finish();
                    self.context()
                        .api
                        .caller()
                        .meter
                        .count_uploaded(part.length);
                    return Ok(etag);
                }
                Err(StorageError::Fatal(failure)) => return Err(failure),
                Err(StorageError::NotFound(failure)) => return Err(self.refused(failure)),
                Err(StorageError::Transient(failure)) => backoff.wait(failure).await?,
                Err(StorageError::Expired(failure)) => {
                    backoff.wait_to_replace_url(failure).await?;
                    // The rest of its batch is just as old.
                    self.blueprints.lock().await.clear();
                }
            }
        }
    }

    async fn send_once(
        &self,
        blueprint: &Blueprint,
        part: &Part,
        md5: &str,
        in_flight: &InFlight,
        attempt: u32,
    ) -> Result<String, StorageError> {
        let (
            Context {
                files,
                api,
                throttles,
                ..
            },
            moved,
            started,
        ) = (self.context(), Arc::new(Notify::new()), Instant::now());
        let add_body = |request: &mut http::Request<reqwest::Body>| {
            let moved = moved.clone();
            request
                .headers_mut()
                .insert(CONTENT_LENGTH, part.length.into());
            *request.body_mut() = reqwest::Body::wrap_stream(
                throttles
                    .up
                    .clone()
                    .pace(part.pieces())
                    .inspect(move |_| moved.notify_one()),
            );
        };
        // What has left the proxy may still lie in buffers, for longer on a link that has proved slower than it seemed.
        let limit = || files.stall + in_flight.drain_time() * attempt.min(4);
        let stalled = async {
            let mut has_begun = false;
            while timeout(limit(), moved.notified()).await.is_ok() || throttles.up.is_holding_back()
            {
                // On a slow link, the first part alone takes longer than a call with nothing to lose may.
                if std::mem::replace(&mut has_begun, true) && started.elapsed() > SHORT_LIMIT / 2 {
                    api.retries.note_progress();
                }
            }
        };
        verified_etag(
            files
                .storage()
                .send_until(blueprint, add_body, stalled)
                .await?
                .headers(),
            md5,
        )
    }

    /// Notes that storage has a part. Returns whether that has made the file whole.
    pub fn has_stored(&self, index: u64, etag: String) -> bool {
        self.context().api.retries.note_progress();
        self.update(|progress| drop(progress.etags.insert(index, etag)))
    }

    /// Notes that the file has been read to its end. Returns whether that has made it whole.
    pub fn has_ended(&self, size: u64, xxh64: u64) -> bool {
        self.update(|progress| progress.end = Some((size, xxh64)))
    }

    fn update(&self, change: impl FnOnce(&mut Progress)) -> bool {
        let mut progress = self.progress.lock();
        change(&mut progress);
        let parts = |size: u64| size.div_ceil(self.layout.part_bytes).max(1);
        progress
            .end
            .is_some_and(|(size, _)| progress.etags.len() as u64 == parts(size))
    }

    /// For a file that is whole.
    pub async fn finalize(&self) -> Result<(), Failure> {
        let (FileEntry { id, upload_id }, Progress { etags, end }) =
            (self.entry().await?, self.progress.lock().clone());
        let (etags, (size, xxh64)) = (
            Vec::from_iter(etags.values().map(String::as_str)),
            end.unwrap_or_default(),
        );
        let call = Call::finalize_file(
            &self.package.id,
            id,
            upload_id,
            size,
            self.layout.part_bytes,
            &etags,
        );
        let (api, mut is_repeat) = (&self.context().api, false);
        let mut backoff = api.backoff();
        loop {
            match api.send(&call).await {
                Ok(_) => break,
                // A repeat names the same parts, so it can at worst be refused.
                Err(CallError::Uncertain(failure)) => {
                    backoff.wait(about(&self.new.path)(failure)).await?
                }
                Err(CallError::Refused(failure)) => {
                    break self.check_finalized(id, size, failure, is_repeat).await?;
                }
                Err(error) => return Err(error.into()),
            }
            is_repeat = true;
        }
        self.note(Event::Finalized { size, xxh64 });
        Ok(())
    }

    /// MASV also refuses to finalize a file a second time.
    async fn check_finalized(
        &self,
        id: &str,
        size: u64,
        refusal: Failure,
        is_repeat: bool,
    ) -> Result<(), Failure> {
        let (list, refusal) = (
            self.package.entries.list().await,
            about(&self.new.path)(refusal),
        );
        let is_whole = match list
            .as_ref()
            .map(|list| list.iter().find(|item| item.id == id))
        {
            Ok(Some(item)) => item
                .completed
                .map(|completed| completed && item.size == Some(size)),
            Ok(None) => Some(false),
            Err(_) => None,
        };
        match is_whole {
            Some(true) => Ok(()),
            None if is_repeat => {
                self.package.keep();
                let doubt =
                    "An earlier attempt may have finalized it, and MASV's list does not say.";
                Err(adding(
                    Failure {
                        reason: Reason::UpstreamError,
                        ..refusal
                    },
                    doubt,
                ))
            }
            _ => Err(self.refused(refusal)),
        }
    }

    async fn blueprint(&self, index: u64) -> Result<Blueprint, Failure> {
        let (FileEntry { id, upload_id }, mut blueprints) =
            (self.entry().await?, self.blueprints.lock().await);
        if !blueprints.contains_key(&index) {
            let start = index - index % BLUEPRINT_BATCH;
            let count = BLUEPRINT_BATCH.min(self.layout.parts - start);
            let call = Call::part_blueprints(&self.package.id, id, upload_id, start, count);
            let batch: Vec<Blueprint> =
                self.context()
                    .api
                    .fetch(&call)
                    .await
                    .map_err(|error| match error {
                        CallError::Refused(failure) => self.refused(about(&self.new.path)(failure)),
                        error => about(&self.new.path)(error),
                    })?;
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
    let (storage, mut backoff) = (context.files.storage(), context.api.backoff());
    loop {
        let attempt = async {
            storage
                .xml_element(storage.send(blueprint, |_| ()).await?, "UploadId")
                .await
        };
        match attempt.await {
            Ok(upload_id) => {
                return Ok(upload_id
                    .ok_or_else(|| unsupported("storage that answers with no UploadId"))?);
            }
            Err(StorageError::Transient(failure)) => backoff.wait(failure).await?,
            Err(error) => return Err(error),
        }
    }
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
        let (md5, other) = (
            "d41d8cd98f00b204e9800998ecf8427e",
            "\"00000000000000000000000000000000\"",
        );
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
