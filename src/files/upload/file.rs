//! MASV's multipart upload of one file: add it, send its parts, finalize it.

use std::collections::{BTreeMap, HashMap};
use std::sync::Arc;
use std::time::SystemTime;

use futures_util::StreamExt;
use http::HeaderMap;
use http::header::{CONTENT_LENGTH, ETAG};
use serde::{Deserialize, Serialize};
use serde_json::Value;
use tokio::sync::{Mutex, Notify, OnceCell};

use super::layout::Layout;
use super::package::Package;
use super::part::Part;
use crate::failure::{Failure, Reason};
use crate::files::api::{CallError, about};
use crate::files::catalog;
use crate::files::context::Context;
use crate::files::storage::{Blueprint, StorageError};
use crate::masv::Call;

/// Blueprints expire, so only a few are fetched ahead.
const BLUEPRINT_BATCH: u64 = 16;

/// What is known of a file before its bytes.
pub struct NewFile {
    pub path: String,
    pub length: Option<u64>,
    pub modified: SystemTime,
}

#[derive(Serialize)]
pub struct Uploaded {
    id: String,
    pub path: String,
    size: u64,
}

/// A file that MASV knows of, and that storage is ready to take parts for.
pub struct FileEntry {
    id: String,
    upload_id: String,
    /// The reply that added it, which may name limits.
    pub reply: Value,
}

pub struct OpenFile {
    package: Arc<Package>,
    pub new: NewFile,
    pub layout: Layout,
    entry: OnceCell<FileEntry>,
    /// By the part's index, which counts from 0.
    blueprints: Mutex<HashMap<u64, Blueprint>>,
    /// The ETags of the stored parts, and the file's size once it has been read to its end.
    stored: parking_lot::Mutex<(BTreeMap<u64, String>, Option<u64>)>,
}

impl OpenFile {
    pub fn new(package: Arc<Package>, layout: Layout, new: NewFile) -> Self {
        Self { package, new, layout, entry: OnceCell::new(), blueprints: Mutex::default(), stored: Default::default() }
    }

    pub fn context(&self) -> &Context {
        &self.package.context
    }

    /// Adds the file to the package when it is first needed.
    pub async fn entry(&self) -> Result<&FileEntry, Failure> {
        self.entry.get_or_try_init(|| self.add()).await
    }

    async fn add(&self) -> Result<FileEntry, Failure> {
        let (NewFile { path, length, modified }, entries) = (&self.new, &self.package.entries);
        let mut backoff = self.context().files.backoff.clone();
        loop {
            let (id, reply) = entries.add("file", path, *length, *modified).await?;
            let blueprint =
                Blueprint::deserialize(&reply["create_blueprint"]).map_err(|_| unsupported("no blueprint"))?;
            match start_upload(self.context(), &blueprint).await {
                Ok(upload_id) => return Ok(FileEntry { id, upload_id, reply }),
                // MASV gives this blueprint only once, so a new one takes a new entry.
                Err(StorageError::Expired(failure)) => entries.withdraw(&id, path, &mut backoff, failure).await?,
                Err(StorageError::Transient(failure) | StorageError::Fatal(failure)) => return Err(failure),
            }
        }
    }

    /// Returns whether that has made the file whole.
    pub async fn send_part(&self, index: u64, part: Part) -> Result<bool, Failure> {
        let (md5, mut backoff) = (part.md5().await?, self.context().files.backoff.clone());
        let etag = loop {
            match self.send_once(&self.blueprint(index).await?, &part, &md5).await {
                Ok(etag) => break etag,
                Err(StorageError::Fatal(failure)) => return Err(failure),
                Err(StorageError::Transient(failure)) => backoff.wait(failure).await?,
                Err(StorageError::Expired(failure)) => {
                    // The rest of its batch is just as old.
                    self.blueprints.lock().await.clear();
                    backoff.wait(failure).await?;
                }
            }
        };
        self.blueprints.lock().await.remove(&index);
        Ok(self.update(|(etags, _)| drop(etags.insert(index, etag))))
    }

    /// Notes that the file has been read to its end. Returns whether that has made it whole.
    pub fn end(&self, size: u64) -> bool {
        self.update(|stored| stored.1 = Some(size))
    }

    fn update(&self, change: impl FnOnce(&mut (BTreeMap<u64, String>, Option<u64>))) -> bool {
        let mut stored = self.stored.lock();
        change(&mut stored);
        stored.1.is_some_and(|size| stored.0.len() as u64 == size.div_ceil(self.layout.part_bytes).max(1))
    }

    pub async fn finalize(&self) -> Result<Uploaded, Failure> {
        let (FileEntry { id, upload_id, .. }, (etags, size)) = (self.entry().await?, self.stored.lock().clone());
        let (etags, size) = (Vec::from_iter(etags.values().map(String::as_str)), size.unwrap_or_default());
        let mut call = Call::finalize_file(&self.package.id, id, upload_id, size, self.layout.part_bytes, &etags);
        // A repeat names the same parts, so it can at worst be refused.
        call.is_idempotent = true;
        match self.context().api.send(&call).await {
            Ok(_) => {}
            Err(CallError::Refused(_)) if self.is_complete(id, size).await => {}
            Err(error) => return Err(about(&self.new.path)(error)),
        }
        Ok(Uploaded { id: id.clone(), path: self.new.path.clone(), size })
    }

    async fn is_complete(&self, id: &str, size: u64) -> bool {
        let list = catalog::list(&self.context().api, &self.package.id).await.unwrap_or_default();
        list.iter().any(|item| item.id == id && item.completed == Some(true) && item.size == Some(size))
    }

    async fn blueprint(&self, index: u64) -> Result<Blueprint, Failure> {
        let (FileEntry { id, upload_id, .. }, mut blueprints) = (self.entry().await?, self.blueprints.lock().await);
        if !blueprints.contains_key(&index) {
            let start = index - index % BLUEPRINT_BATCH;
            let count = BLUEPRINT_BATCH.min(self.layout.parts - start);
            let call = Call::part_blueprints(&self.package.id, id, upload_id, start, count);
            let batch: Vec<Blueprint> = self.context().api.fetch(&call).await.map_err(about(&self.new.path))?;
            blueprints.extend((start..).zip(batch));
        }
        blueprints.get(&index).cloned().ok_or_else(|| unsupported("too few blueprints"))
    }

    async fn send_once(&self, blueprint: &Blueprint, part: &Part, md5: &str) -> Result<String, StorageError> {
        let progress = Arc::new(Notify::new());
        let notifier = progress.clone();
        let mut request = blueprint.request()?;
        request.headers_mut().insert(CONTENT_LENGTH, part.length.into());
        *request.body_mut() = Some(reqwest::Body::wrap_stream(part.pieces().inspect(move |_| notifier.notify_one())));
        let response = self.context().files.storage.send_watched(request, || progress.notified()).await?;
        verified_etag(response.headers(), md5)
    }
}

/// Returns the multipart upload's id.
async fn start_upload(context: &Context, blueprint: &Blueprint) -> Result<String, StorageError> {
    let (storage, mut backoff) = (&context.files.storage, context.files.backoff.clone());
    loop {
        let attempt = async { storage.xml_element(storage.send(blueprint.request()?).await?, "UploadId").await };
        match attempt.await {
            Ok(upload_id) => return Ok(upload_id.ok_or_else(|| unsupported("storage that answers with no UploadId"))?),
            Err(StorageError::Transient(failure)) => backoff.wait(failure).await?,
            Err(error) => return Err(error),
        }
    }
}

/// S3's ETag is the part's MD5, unless the bucket encrypts with a KMS key or the customer's own.
fn verified_etag(headers: &HeaderMap, md5: &str) -> Result<String, StorageError> {
    let etag = headers.get(ETAG).and_then(|value| value.to_str().ok());
    let etag = etag.ok_or_else(|| StorageError::fatal("confirmed a part with no ETag"))?;
    let is_encrypted = headers.get("x-amz-server-side-encryption").is_some_and(|method| method != "AES256")
        || headers.contains_key("x-amz-server-side-encryption-customer-algorithm");
    let digits = etag.trim_matches('"');
    let is_md5 = !is_encrypted && digits.len() == 32 && digits.bytes().all(|digit| digit.is_ascii_hexdigit());
    if is_md5 && !digits.eq_ignore_ascii_case(md5) {
        return Err(StorageError::transient("received a part with the wrong MD5"));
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
        let (md5, other) = ("d41d8cd98f00b204e9800998ecf8427e", "\"00000000000000000000000000000000\"");
        for (etag, encryption, is_accepted) in [
            ("\"D41D8CD98F00B204E9800998ECF8427E\"", "AES256", true),
            (other, "AES256", false),
            (other, "aws:kms", true),
            ("\"0x8DC\"", "AES256", true),
        ] {
            let mut headers = HeaderMap::from_iter([(ETAG, etag.parse().unwrap())]);
            headers.insert("x-amz-server-side-encryption", encryption.parse().unwrap());
            assert_eq!(verified_etag(&headers, md5).ok(), is_accepted.then(|| etag.to_owned()), "{etag} {encryption}");
        }
    }
}
