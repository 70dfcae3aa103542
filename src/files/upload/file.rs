//! MASV's multipart upload of one file: add it, send its parts, finalize it.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::SystemTime;

use futures_util::StreamExt;
use http::HeaderMap;
use http::header::{CONTENT_LENGTH, ETAG};
use serde::Deserialize;
use serde_json::Value;
use tokio::sync::{Mutex, Notify};

use super::layout::Layout;
use super::package::Package;
use super::part::Part;
use crate::failure::{Failure, Reason};
use crate::files::api::CallError;
use crate::files::catalog;
use crate::files::context::Context;
use crate::files::storage::{Blueprint, StorageError};
use crate::masv::Call;

/// Blueprints expire, so only a few are fetched ahead.
const BLUEPRINT_BATCH: u64 = 16;

/// A file that MASV knows of, and that storage is ready to take parts for.
pub struct OpenFile<'a> {
    context: &'a Context,
    package: &'a Package,
    pub id: String,
    pub path: String,
    /// The reply that added it, which may name limits.
    pub reply: Value,
    upload_id: String,
    /// By the part's index, which counts from 0.
    blueprints: Mutex<HashMap<u64, Blueprint>>,
}

impl<'a> OpenFile<'a> {
    pub async fn add(
        context: &'a Context,
        package: &'a Package,
        path: String,
        size: Option<u64>,
        modified: SystemTime,
    ) -> Result<Self, Failure> {
        let mut backoff = context.files.backoff.clone();
        loop {
            let (id, reply) = package.entries.add("file", &path, size, modified).await?;
            let blueprint =
                Blueprint::deserialize(&reply["create_blueprint"]).map_err(|_| unsupported("no blueprint"))?;
            match start_upload(context, &blueprint).await {
                Ok(upload_id) => {
                    return Ok(Self { context, package, id, path, reply, upload_id, blueprints: Mutex::default() });
                }
                // MASV gives this blueprint only once, so a new one takes a new entry.
                Err(StorageError::Expired(failure)) => {
                    package.entries.withdraw(&id, &path, &mut backoff, failure).await?
                }
                Err(StorageError::Transient(failure) | StorageError::Fatal(failure)) => return Err(failure),
            }
        }
    }

    /// Returns the part's ETag.
    pub async fn send_part(&self, layout: Layout, index: u64, part: &Part) -> Result<String, Failure> {
        let md5 = part.md5().await?;
        let mut backoff = self.context.files.backoff.clone();
        loop {
            let blueprint = self.blueprint(layout, index).await?;
            match self.send_once(&blueprint, part, &md5).await {
                Ok(etag) => {
                    self.blueprints.lock().await.remove(&index);
                    return Ok(etag);
                }
                Err(StorageError::Fatal(failure)) => return Err(failure),
                Err(StorageError::Transient(failure)) => backoff.wait(failure).await?,
                Err(StorageError::Expired(failure)) => {
                    // The rest of its batch is just as old.
                    self.blueprints.lock().await.clear();
                    backoff.wait(failure).await?;
                }
            }
        }
    }

    /// `etags` are in the order of the parts.
    pub async fn finalize(&self, layout: Layout, size: u64, etags: Vec<String>) -> Result<(), Failure> {
        let etags: Vec<&str> = etags.iter().map(String::as_str).collect();
        let mut call =
            Call::finalize_file(&self.package.id, &self.id, &self.upload_id, size, layout.part_bytes, &etags);
        // A repeat names the same parts, so it can at worst be refused.
        call.is_idempotent = true;
        match self.context.api.send(&call).await {
            Ok(_) => Ok(()),
            Err(CallError::Refused(_)) if self.is_complete(size).await => Ok(()),
            Err(error) => Err(error.into()),
        }
    }

    async fn is_complete(&self, size: u64) -> bool {
        let list = catalog::list(&self.context.api, &self.package.id).await.unwrap_or_default();
        list.iter().any(|item| item.id == self.id && item.completed == Some(true) && item.size == Some(size))
    }

    async fn blueprint(&self, layout: Layout, index: u64) -> Result<Blueprint, Failure> {
        let mut blueprints = self.blueprints.lock().await;
        if !blueprints.contains_key(&index) {
            let start = index - index % BLUEPRINT_BATCH;
            let count = BLUEPRINT_BATCH.min(layout.parts - start);
            let call = Call::part_blueprints(&self.package.id, &self.id, &self.upload_id, start, count);
            let batch: Vec<Blueprint> = self.context.api.fetch(&call).await?;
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
        let response = self.context.files.storage.send_watched(request, || progress.notified()).await?;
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
