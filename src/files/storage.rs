//! Running blueprints: the signed storage requests that MASV hands out.

use std::collections::BTreeMap;
use std::time::Duration;

use bytes::Bytes;
use http::header::{CONTENT_LENGTH, RANGE};
use http::{HeaderMap, HeaderName, HeaderValue, Method, StatusCode};
use reqwest::{Request, Response};
use serde::Deserialize;
use serde_json::Value;
use tokio::time::timeout;

use crate::failure::{Failure, Reason, with_causes};

const MAX_XML_BYTES: usize = 64 << 10;
/// S3 closes a connection that has been idle for about 20 s.
const IDLE_TIMEOUT: Duration = Duration::from_secs(10);

/// Has no `Debug`: the URL holds a signature.
#[derive(Clone, Deserialize)]
pub struct Blueprint {
    method: String,
    url: String,
    /// Each value is a string or a list of them.
    headers: Option<BTreeMap<String, Value>>,
    body: Option<String>,
}

impl Blueprint {
    /// The request as MASV gave it, with a length.
    pub fn request(&self) -> Result<Request, Failure> {
        let mut request = self.parse().ok_or_else(|| {
            Reason::UpstreamError.because("MASV gave a blueprint with an invalid method, URL or header. Report this.")
        })?;
        let body = self.body.clone().unwrap_or_default();
        if !body.is_empty() || request.method() != Method::GET {
            request.headers_mut().insert(CONTENT_LENGTH, body.len().into());
            *request.body_mut() = Some(body.into());
        }
        Ok(request)
    }

    pub fn request_for_range(&self, first: u64, last: u64) -> Result<Request, Failure> {
        let mut request = self.request()?;
        let range = HeaderValue::try_from(format!("bytes={first}-{last}")).expect("digits are valid in a header");
        request.headers_mut().insert(RANGE, range);
        Ok(request)
    }

    fn parse(&self) -> Option<Request> {
        let mut headers = HeaderMap::new();
        for (name, value) in self.headers.iter().flatten() {
            for value in value.as_array().map_or(std::slice::from_ref(value), Vec::as_slice) {
                let text = value.as_str().map_or_else(|| value.to_string(), str::to_owned);
                headers.append(HeaderName::try_from(name).ok()?, text.try_into().ok()?);
            }
        }
        let mut request = Request::new(self.method.to_ascii_uppercase().parse().ok()?, self.url.parse().ok()?);
        *request.headers_mut() = headers;
        Some(request)
    }
}

pub enum StorageError {
    /// The same request may succeed later.
    Transient(Failure),
    /// The signature has probably expired, so a new blueprint may succeed.
    Expired(Failure),
    Fatal(Failure),
}

impl StorageError {
    pub fn transient(fault: impl std::fmt::Display) -> Self {
        Self::Transient(storage_failure(fault))
    }

    pub fn fatal(fault: impl std::fmt::Display) -> Self {
        Self::Fatal(storage_failure(fault))
    }
}

impl From<Failure> for StorageError {
    fn from(failure: Failure) -> Self {
        Self::Fatal(failure)
    }
}

impl From<reqwest::Error> for StorageError {
    fn from(error: reqwest::Error) -> Self {
        let error = error.without_url();
        let fault = format!("could not be reached, or cut the connection ({})", with_causes(&error));
        if error.is_builder() { Self::fatal(fault) } else { Self::transient(fault) }
    }
}

/// `fault` completes a sentence that starts with "MASV's storage".
fn storage_failure(fault: impl std::fmt::Display) -> Failure {
    Reason::StorageError.because(format!("MASV's storage {fault}. Try the transfer again."))
}

pub struct Storage {
    client: reqwest::Client,
    stall: Duration,
}

impl Storage {
    pub fn new(client: reqwest::ClientBuilder, stall: Duration) -> reqwest::Result<Self> {
        let client = client.pool_idle_timeout(IDLE_TIMEOUT).build()?;
        Ok(Self { client, stall })
    }

    /// Returns a reply only if it reports success.
    pub async fn send(&self, request: Request) -> Result<Response, StorageError> {
        self.send_watched(request, std::future::pending).await
    }

    /// For a request with a long body. `progress` resolves whenever more of it has been sent.
    pub async fn send_watched<F: Future<Output = ()>>(
        &self,
        request: Request,
        progress: impl Fn() -> F,
    ) -> Result<Response, StorageError> {
        let stalled = async { while timeout(self.stall, progress()).await.is_ok() {} };
        let response = tokio::select! {
            response = self.client.execute(request) => response?,
            () = stalled => return Err(self.stalled()),
        };
        if response.status().is_success() { Ok(response) } else { Err(self.refusal(response).await) }
    }

    pub async fn next_piece(&self, response: &mut Response) -> Result<Option<Bytes>, StorageError> {
        Ok(timeout(self.stall, response.chunk()).await.map_err(|_| self.stalled())??)
    }

    /// The text of the first element called `name` in an XML reply, in any namespace.
    pub async fn xml_element(&self, mut response: Response, name: &str) -> Result<Option<String>, StorageError> {
        let mut xml = Vec::new();
        while xml.len() < MAX_XML_BYTES
            && let Some(piece) = self.next_piece(&mut response).await?
        {
            xml.extend_from_slice(&piece);
        }
        Ok(element_text(&String::from_utf8_lossy(&xml), name))
    }

    /// Quotes only the error's code: the rest of S3's reply repeats the signature.
    async fn refusal(&self, response: Response) -> StorageError {
        let status = response.status();
        let code = self.xml_element(response, "Code").await.ok().flatten();
        let code = code.filter(|code| code.len() <= 64 && code.chars().all(|letter| letter.is_ascii_alphanumeric()));
        let code = code.map(|code| format!(" ({code})")).unwrap_or_default();
        let failure = storage_failure(format!("answered {}{code}", status.as_u16()));
        match status {
            // S3 answers 400 when the credentials that signed a URL have expired, and when a body came too slowly.
            StatusCode::FORBIDDEN | StatusCode::UNAUTHORIZED | StatusCode::BAD_REQUEST => {
                StorageError::Expired(failure)
            }
            StatusCode::REQUEST_TIMEOUT | StatusCode::TOO_MANY_REQUESTS => StorageError::Transient(failure),
            _ if status.is_server_error() => StorageError::Transient(failure),
            _ => StorageError::Fatal(failure),
        }
    }

    fn stalled(&self) -> StorageError {
        StorageError::transient(format!("made no progress for {:?} (timeouts.stall)", self.stall))
    }
}

fn element_text(xml: &str, name: &str) -> Option<String> {
    let document = roxmltree::Document::parse(xml).ok()?;
    let element = document.descendants().find(|node| node.tag_name().name() == name)?;
    element.text().map(str::to_owned)
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;

    #[test]
    fn an_element_is_found_in_any_namespace_and_unescaped() {
        for xml in [
            "<R><UploadId>a&amp;b</UploadId></R>",
            "<?xml version='1.0'?>\n<R xmlns='urn:s3'><Key>UploadId</Key><UploadId>a&#38;b</UploadId></R>",
            "<s:R xmlns:s='urn:s3'><s:UploadId><![CDATA[a&b]]></s:UploadId></s:R>",
        ] {
            assert_eq!(element_text(xml, "UploadId").as_deref(), Some("a&b"), "{xml}");
        }
        for xml in ["", "{}", "<R><UploadId/></R>", "<R><UploadId>cut"] {
            assert_eq!(element_text(xml, "UploadId"), None, "{xml}");
        }
    }

    #[test]
    fn a_blueprint_is_sent_as_given_with_a_length() {
        let url = "http://127.0.0.1:1/a%2Fb?uploads=&X-Amz-Signature=c%2Bd";
        let json = json!({ "method": "POST", "url": url, "headers": { "A": "1", "B": ["2", "3"] }, "body": null });
        let request = serde_json::from_value::<Blueprint>(json).unwrap().request().unwrap();
        let headers: Vec<_> = request.headers().iter().map(|(name, value)| format!("{name}: {value:?}")).collect();
        assert_eq!(request.url().as_str(), url);
        assert_eq!(headers, [r#"a: "1""#, r#"b: "2""#, r#"b: "3""#, r#"content-length: "0""#]);
    }
}
