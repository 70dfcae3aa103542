//! Sends requests to MASV's storage. Each request comes from a *blueprint*, a pre-signed request
//! that MASV hands out.

use std::borrow::Borrow;
use std::time::Duration;

use bytes::Bytes;
use http::header::LOCATION;
use http::{Method, Request, StatusCode};
use hyper_util::client::legacy::Client;
use hyper_util::rt::TokioExecutor;
use reqwest::{Body, Response};
use tokio::time::timeout;

use super::retry::Setback;
use crate::clock::{Stopwatch, timeout_awake};
use crate::failure::{Failure, Reason, with_causes};
use crate::masv::Blueprint;
use crate::platform;
use crate::proxy::intercept::Reach;
use crate::upstream::Transport;
use crate::upstream::connector::{self, Connector};

/// Limits how much of an XML reply is read.
const MAX_XML_BYTES: usize = 64 << 10;
/// Limits how long an idle connection is kept. S3 closes idle connections after about 20 s, and the
/// proxy must not reuse a connection that S3 is closing.
const IDLE_TIMEOUT: Duration = Duration::from_secs(10);
const MAX_IDLE_CONNECTIONS_PER_HOST: usize = 48;
/// Sets a lower bound for the ACK timeout. The kernel drops a connection if sent bytes stay
/// unacknowledged for that long. The proxy cannot see the progress of bytes in the kernel's
/// buffers, so it relies on that timeout to notice a dead connection.
const MIN_ACK_TIMEOUT: Duration = Duration::from_secs(60);
const MAX_REDIRECTS: usize = 5;
/// Limits the DNS lookup that checks where a redirect leads.
const LOOKUP_TIMEOUT: Duration = Duration::from_secs(1);
/// Limits the length of an error code that a failure quotes.
const MAX_CODE_BYTES: usize = 64;

/// Says how a request to storage failed, which decides whether the request is retried.
pub enum StorageError {
    /// The same request may succeed later.
    Transient(Failure),
    /// The signature has probably expired, so a new blueprint may succeed.
    Expired(Failure),
    /// Storage has no such object or multipart upload.
    NotFound(Failure),
    /// Repeating the request would not help.
    Fatal(Failure),
}

impl StorageError {
    /// Builds an error that may be retried. `fault` completes "MASV's storage ...".
    pub fn transient(fault: impl std::fmt::Display) -> Self {
        Self::Transient(storage_failure(fault))
    }

    /// Builds an error that is not retried. `fault` completes "MASV's storage ...".
    pub fn fatal(fault: impl std::fmt::Display) -> Self {
        Self::Fatal(storage_failure(fault))
    }
}

/// Makes `?` treat a plain failure as fatal.
impl From<Failure> for StorageError {
    fn from(failure: Failure) -> Self {
        Self::Fatal(failure)
    }
}

/// Lets the retry loop look at the failure, for example at its `Retry-After`.
impl Borrow<Failure> for StorageError {
    fn borrow(&self) -> &Failure {
        let (Self::Transient(failure)
        | Self::Expired(failure)
        | Self::NotFound(failure)
        | Self::Fatal(failure)) = self;
        failure
    }
}

/// Tells the retry loop whether and how to make another attempt.
impl From<StorageError> for Setback<Failure> {
    fn from(error: StorageError) -> Self {
        match error {
            StorageError::Transient(failure) => Self::Transient(failure),
            StorageError::Expired(failure) => Self::ExpiredUrl(failure),
            StorageError::NotFound(failure) | StorageError::Fatal(failure) => Self::Final(failure),
        }
    }
}

impl From<reqwest::Error> for StorageError {
    fn from(error: reqwest::Error) -> Self {
        // The URL holds a signature, which must stay out of messages.
        let error = error.without_url();
        // A builder error means that the request itself is invalid, so a retry would fail too.
        if error.is_builder() {
            Self::fatal(connection_fault(&error))
        } else {
            Self::transient(connection_fault(&error))
        }
    }
}

fn connection_fault(error: &(dyn std::error::Error + 'static)) -> String {
    format!(
        "could not be reached, or cut the connection ({})",
        with_causes(error)
    )
}

/// Builds a failure in which `fault` completes a sentence that starts with "MASV's storage".
fn storage_failure(fault: impl std::fmt::Display) -> Failure {
    Reason::StorageError.because(format!("MASV's storage {fault}. Try the transfer again."))
}

/// Holds the HTTP clients for MASV's storage.
pub struct Storage {
    /// Sends all requests except those that need `verbatim_client`.
    client: reqwest::Client,
    /// Sends a request whose URL reqwest would rewrite. For example, reqwest removes `/./`, which
    /// breaks the signature.
    verbatim_client: Client<Connector, Body>,
    /// Says which addresses a redirect may lead to.
    reach: Reach,
    /// Limits how long a request to storage may make no progress.
    stall_timeout: Duration,
    /// Takes the place of the real network in the simulation tests.
    #[cfg(test)]
    simulated: Option<crate::upstream::simulated::Network>,
}

impl Storage {
    pub fn new(transport: &Transport, reach: Reach) -> reqwest::Result<Self> {
        let stall_timeout = transport.timeouts.stall;
        let ack_timeout = stall_timeout.max(MIN_ACK_TIMEOUT);
        let client = platform::with_ack_timeout(transport.http1_client_builder(), ack_timeout);
        let client = client
            .pool_idle_timeout(IDLE_TIMEOUT)
            .pool_max_idle_per_host(MAX_IDLE_CONNECTIONS_PER_HOST)
            .build()?;
        let connector = connector::new(transport, Some(ack_timeout));
        // The verbatim client keeps no idle connections, so it needs no idle timeout.
        let verbatim_client = Client::builder(TokioExecutor::new())
            .pool_max_idle_per_host(0)
            .build(connector);
        Ok(Self {
            client,
            verbatim_client,
            reach,
            stall_timeout,
            #[cfg(test)]
            simulated: transport.simulated.clone(),
        })
    }

    /// Sends the blueprint's request, and returns the reply if its status is a success.
    ///
    /// The function `prepare` adds headers or a body to the request, and is called again after each
    /// redirect. Fails if no reply has begun within the stall timeout.
    pub async fn send(
        &self,
        blueprint: &Blueprint,
        prepare: impl Fn(&mut Request<Body>),
    ) -> Result<Response, StorageError> {
        // Unlike a plain timer, the stopwatch leaves out any time in which the process is stopped.
        let mut stopwatch = Stopwatch::start();
        let stalled = stopwatch.wait_until(self.stall_timeout);
        self.send_until(blueprint, prepare, stalled).await
    }

    /// Acts like [`Self::send`], but gives up when the future `stalled` completes. No fixed timeout
    /// suits a long body, so the caller watches the body's progress and reports a stall.
    pub async fn send_until(
        &self,
        blueprint: &Blueprint,
        prepare: impl Fn(&mut Request<Body>),
        stalled: impl Future<Output = ()>,
    ) -> Result<Response, StorageError> {
        let response = tokio::select! {
            // A reply that has arrived wins over a stall that is noticed at the same moment.
            biased;
            response = self.follow_redirects(blueprint.clone(), prepare) => response?,
            () = stalled => return Err(self.stall_error()),
        };
        if response.status().is_success() {
            Ok(response)
        } else {
            Err(self.error_from_reply(response).await)
        }
    }

    /// Sends the blueprint's request, follows redirects, and returns the last reply.
    async fn follow_redirects(
        &self,
        mut blueprint: Blueprint,
        prepare: impl Fn(&mut Request<Body>),
    ) -> Result<Response, StorageError> {
        for _ in 0..=MAX_REDIRECTS {
            let mut request = blueprint.request()?;
            let url = blueprint.url()?;
            prepare(&mut request);
            #[cfg(test)]
            if let Some(network) = &self.simulated {
                return network
                    .execute(request)
                    .await
                    .map_err(StorageError::Transient);
            }
            let is_get = request.method() == Method::GET;
            // `request` has the URL as MASV wrote it, and `url` is the form that reqwest would
            // send.
            let reqwest_keeps_url =
                request.uri().path() == url.path() && request.uri().query() == url.query();
            let response: Response = if reqwest_keeps_url {
                self.client.execute(request.try_into()?).await?
            } else {
                match self.verbatim_client.request(request).await {
                    Ok(response) => response.map(Body::wrap).into(),
                    Err(error) => return Err(StorageError::transient(connection_fault(&error))),
                }
            };
            // Only 307 and 308 promise that any request may be repeated unchanged at the new URL.
            // So 301 to 303 are followed only for a `GET`.
            let may_follow = match response.status().as_u16() {
                307 | 308 => true,
                301..=303 => is_get,
                _ => false,
            };
            let location = response.headers().get(LOCATION);
            match location.and_then(|value| value.to_str().ok()) {
                Some(location) if may_follow => {
                    let next_url = self.check_redirect(&url, location).await?;
                    blueprint = blueprint.redirected(next_url);
                }
                _ => return Ok(response),
            }
        }
        Err(StorageError::fatal("redirected a request again and again"))
    }

    /// Returns the absolute URL that a redirect leads to. Fails if the redirect leads from HTTPS to
    /// plain HTTP, or to an address that [`Reach`] excludes, such as a loopback address.
    async fn check_redirect(
        &self,
        from: &reqwest::Url,
        location: &str,
    ) -> Result<String, StorageError> {
        let to = match from.join(location) {
            Ok(to) if to.scheme() == "https" || to.scheme() == from.scheme() => to,
            _ => {
                return Err(StorageError::fatal(
                    "redirected a request to an invalid or unencrypted URL",
                ));
            }
        };
        // The redirect is allowed if the DNS lookup fails or times out, because behind an egress
        // proxy this machine may be unable to resolve the name. The port is a dummy, which
        // `lookup_host` demands.
        let host = format!("{}:0", to.host_str().unwrap_or_default());
        if let Ok(Ok(mut addresses)) = timeout(LOOKUP_TIMEOUT, tokio::net::lookup_host(host)).await
            && addresses.any(|address| !self.reach.includes(address.ip()))
        {
            return Err(StorageError::fatal(
                "redirected a request to a loopback, link-local or cloud metadata address",
            ));
        }
        // An absolute URL is kept byte for byte, because parsing could break its signature.
        let is_absolute = location.contains("://") && location.starts_with("http");
        if is_absolute {
            Ok(location.to_owned())
        } else {
            Ok(to.into())
        }
    }

    /// Returns the next piece of a reply's body, or `None` at its end. Fails if storage stalls.
    pub async fn next_piece(&self, response: &mut Response) -> Result<Option<Bytes>, StorageError> {
        match timeout_awake(self.stall_timeout, response.chunk()).await {
            Some(piece) => Ok(piece?),
            None => Err(self.stall_error()),
        }
    }

    /// Returns the text of the first element called `name`, in any namespace, of an XML reply.
    /// Returns `None` if the reply is not XML or has no such text.
    pub async fn xml_element(
        &self,
        mut response: Response,
        name: &str,
    ) -> Result<Option<String>, StorageError> {
        let mut xml = Vec::new();
        while xml.len() < MAX_XML_BYTES
            && let Some(piece) = self.next_piece(&mut response).await?
        {
            xml.extend_from_slice(&piece);
        }
        Ok(element_text(&String::from_utf8_lossy(&xml), name))
    }

    /// Turns an error reply into an error. Only the error's code is quoted, because the rest of
    /// S3's reply repeats the signature.
    async fn error_from_reply(&self, response: Response) -> StorageError {
        let status = response.status();
        let is_safe_to_quote = |code: &str| {
            code.len() <= MAX_CODE_BYTES
                && code.chars().all(|letter| letter.is_ascii_alphanumeric())
        };
        let code = match self.xml_element(response, "Code").await {
            Ok(Some(code)) if is_safe_to_quote(&code) => format!(" ({code})"),
            _ => String::new(),
        };
        let failure = storage_failure(format!("answered {}{code}", status.as_u16()));
        match status {
            // A 400 is treated like a refused signature. S3 answers 400 when the credentials that
            // signed a URL have expired, and also when a body came too slowly. In both cases
            // another attempt with a new URL may succeed.
            StatusCode::FORBIDDEN | StatusCode::UNAUTHORIZED | StatusCode::BAD_REQUEST => {
                StorageError::Expired(failure)
            }
            StatusCode::REQUEST_TIMEOUT | StatusCode::TOO_MANY_REQUESTS => {
                StorageError::Transient(failure)
            }
            StatusCode::NOT_FOUND => StorageError::NotFound(failure),
            _ if status.is_server_error() => StorageError::Transient(failure),
            _ => StorageError::Fatal(failure),
        }
    }

    fn stall_error(&self) -> StorageError {
        StorageError::transient(format!(
            "made no progress for {:?} (timeouts.stall)",
            self.stall_timeout
        ))
    }
}

fn element_text(xml: &str, name: &str) -> Option<String> {
    let document = roxmltree::Document::parse(xml).ok()?;
    let element = document
        .descendants()
        .find(|node| node.tag_name().name() == name)?;
    element.text().map(str::to_owned)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_element_is_found_in_any_namespace_and_unescaped() {
        for xml in [
            "<R><UploadId>a&amp;b</UploadId></R>",
            "<?xml version='1.0'?>\n<R \
             xmlns='urn:s3'><Key>UploadId</Key><UploadId>a&#38;b</UploadId></R>",
            "<s:R xmlns:s='urn:s3'><s:UploadId><![CDATA[a&b]]></s:UploadId></s:R>",
        ] {
            assert_eq!(
                element_text(xml, "UploadId").as_deref(),
                Some("a&b"),
                "{xml}"
            );
        }
        for xml in ["", "{}", "<R><UploadId/></R>", "<R><UploadId>cut"] {
            assert_eq!(element_text(xml, "UploadId"), None, "{xml}");
        }
    }
}
