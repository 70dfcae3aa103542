//! Running blueprints: the signed storage requests that MASV hands out.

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

const MAX_XML_BYTES: usize = 64 << 10;
/// S3 closes a connection that has been idle for about 20 s.
const IDLE_TIMEOUT: Duration = Duration::from_secs(10);
const MAX_IDLE_CONNECTIONS: usize = 48;
/// The kernel knows what storage has acknowledged, so it notices a dead link while a part may still be in buffers.
const MIN_ACK_TIMEOUT: Duration = Duration::from_secs(60);
const MAX_REDIRECTS: usize = 5;

pub enum StorageError {
    /// The same request may succeed later.
    Transient(Failure),
    /// The signature has probably expired, so a new blueprint may succeed.
    Expired(Failure),
    /// Storage has no such object or multipart upload.
    NotFound(Failure),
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

impl Borrow<Failure> for StorageError {
    fn borrow(&self) -> &Failure {
        let (Self::Transient(failure)
        | Self::Expired(failure)
        | Self::NotFound(failure)
        | Self::Fatal(failure)) = self;
        failure
    }
}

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
        let error = error.without_url();
        if error.is_builder() {
            Self::fatal(unreachable(&error))
        } else {
            Self::transient(unreachable(&error))
        }
    }
}

fn unreachable(error: &(dyn std::error::Error + 'static)) -> String {
    format!(
        "could not be reached, or cut the connection ({})",
        with_causes(error)
    )
}

/// `fault` completes a sentence that starts with "MASV's storage".
fn storage_failure(fault: impl std::fmt::Display) -> Failure {
    Reason::StorageError.because(format!("MASV's storage {fault}. Try the transfer again."))
}

pub struct Storage {
    client: reqwest::Client,
    /// For a URL that reqwest would rewrite, as it does `/./`, which breaks the signature.
    verbatim: Client<Connector, Body>,
    /// Where a redirect may lead.
    reach: Reach,
    stall: Duration,
    #[cfg(test)]
    simulated: Option<crate::upstream::simulated::Network>,
}

impl Storage {
    pub fn new(transport: &Transport, reach: Reach) -> reqwest::Result<Self> {
        let stall = transport.timeouts.stall;
        let ack_timeout = transport.timeouts.stall.max(MIN_ACK_TIMEOUT);
        let client = platform::with_ack_timeout(transport.client_builder(), ack_timeout);
        let client = client
            .pool_idle_timeout(IDLE_TIMEOUT)
            .pool_max_idle_per_host(MAX_IDLE_CONNECTIONS)
            .build()?;
        let connector = connector::new(transport, Some(ack_timeout));
        let verbatim = Client::builder(TokioExecutor::new())
            .pool_max_idle_per_host(0)
            .build(connector);
        Ok(Self {
            client,
            verbatim,
            reach,
            stall,
            #[cfg(test)]
            simulated: transport.simulated.clone(),
        })
    }

    /// Returns a reply only if it reports success. `complete` adds to the request, again after each redirect.
    pub async fn send(
        &self,
        blueprint: &Blueprint,
        complete: impl Fn(&mut Request<Body>),
    ) -> Result<Response, StorageError> {
        let mut silence = Stopwatch::start();
        self.send_until(blueprint, complete, silence.reach(self.stall))
            .await
    }

    /// For a request with a long body, whose sender knows better when it has stalled.
    pub async fn send_until(
        &self,
        blueprint: &Blueprint,
        complete: impl Fn(&mut Request<Body>),
        stalled: impl Future<Output = ()>,
    ) -> Result<Response, StorageError> {
        let response = tokio::select! {
            biased;
            response = self.follow(blueprint.clone(), complete) => response?,
            () = stalled => return Err(self.stalled()),
        };
        if response.status().is_success() {
            Ok(response)
        } else {
            Err(self.refusal(response).await)
        }
    }

    async fn follow(
        &self,
        mut blueprint: Blueprint,
        complete: impl Fn(&mut Request<Body>),
    ) -> Result<Response, StorageError> {
        for _ in 0..=MAX_REDIRECTS {
            let mut request = blueprint.request()?;
            let url = blueprint.url()?;
            complete(&mut request);
            #[cfg(test)]
            if let Some(network) = &self.simulated {
                return network
                    .execute(request)
                    .await
                    .map_err(StorageError::Transient);
            }
            let is_get = request.method() == Method::GET;
            let response =
                if (request.uri().path(), request.uri().query()) == (url.path(), url.query()) {
                    self.client.execute(request.try_into()?).await?
                } else {
                    let response = self.verbatim.request(request).await;
                    response
                        .map_err(|error| StorageError::transient(unreachable(&error)))?
                        .map(Body::wrap)
                        .into()
                };
            let status = response.status().as_u16();
            let location = response
                .headers()
                .get(LOCATION)
                .and_then(|value| value.to_str().ok());
            match location
                .filter(|_| matches!(status, 307 | 308) || (is_get && matches!(status, 301..=303)))
            {
                Some(location) => {
                    blueprint = blueprint.redirected(self.check_redirect(&url, location).await?)
                }
                None => return Ok(response),
            }
        }
        Err(StorageError::fatal("redirected a request again and again"))
    }

    /// Returns the whole URL.
    async fn check_redirect(
        &self,
        from: &reqwest::Url,
        location: &str,
    ) -> Result<String, StorageError> {
        let to = from
            .join(location)
            .ok()
            .filter(|to| to.scheme() == "https" || to.scheme() == from.scheme());
        let to = to.ok_or_else(|| {
            StorageError::fatal("redirected a request to an invalid or unencrypted URL")
        })?;
        // Behind an egress proxy, this machine may not be able to resolve the name.
        let host = format!("{}:0", to.host_str().unwrap_or_default());
        let addresses = timeout(Duration::from_secs(1), tokio::net::lookup_host(host)).await;
        if addresses
            .into_iter()
            .flatten()
            .flatten()
            .any(|address| !self.reach.includes(address.ip()))
        {
            return Err(StorageError::fatal(
                "redirected a request to a loopback, link-local or cloud metadata address",
            ));
        }
        Ok(
            if location.contains("://") && location.starts_with("http") {
                location.to_owned()
            } else {
                to.into()
            },
        )
    }

    pub async fn next_piece(&self, response: &mut Response) -> Result<Option<Bytes>, StorageError> {
        Ok(timeout_awake(self.stall, response.chunk())
            .await
            .ok_or_else(|| self.stalled())??)
    }

    /// The text of the first element called `name` in an XML reply, in any namespace.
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

    /// Quotes only the error's code: the rest of S3's reply repeats the signature.
    async fn refusal(&self, response: Response) -> StorageError {
        let status = response.status();
        let code = self.xml_element(response, "Code").await.ok().flatten();
        let code = code.filter(|code| {
            code.len() <= 64 && code.chars().all(|letter| letter.is_ascii_alphanumeric())
        });
        let code = code.map(|code| format!(" ({code})")).unwrap_or_default();
        let failure = storage_failure(format!("answered {}{code}", status.as_u16()));
        match status {
            // S3 answers 400 when the credentials that signed a URL have expired, and when a body came too slowly.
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

    fn stalled(&self) -> StorageError {
        StorageError::transient(format!(
            "made no progress for {:?} (timeouts.stall)",
            self.stall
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
            "<?xml version='1.0'?>\n<R xmlns='urn:s3'><Key>UploadId</Key><UploadId>a&#38;b</UploadId></R>",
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
