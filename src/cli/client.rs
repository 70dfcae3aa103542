//! An HTTP client for a proxy: a running one, or one that the command starts for itself.

mod in_process;
mod options;
mod retry;
mod tls;

use std::time::Duration;

use http::header::{ACCEPT, RETRY_AFTER};
use http::{Method, StatusCode};
use reqwest::{ClientBuilder, RequestBuilder, Response};
use serde::Deserialize;
use serde::de::DeserializeOwned;

use super::exit::Exit;
use super::terminal::printable;
use crate::failure::{Reason, causes, with_causes};
use crate::platform;
use crate::server::{InProcessConnector, Server};
use crate::upstream::{Origin, Timeouts, Transport};
pub use options::ClientArgs;
pub use retry::Retry;

const CONNECT_TIMEOUT: Duration = Duration::from_secs(10);

/// The body of one of the proxy's errors.
#[derive(Default, Deserialize)]
#[serde(default)]
struct Problem {
    reason: String,
    detail: Option<String>,
}

#[derive(Clone)]
pub struct ProxyClient {
    http: reqwest::Client,
    origin: Origin,
    /// If this is set, requests go through it, and `http` only builds them.
    connector: Option<InProcessConnector>,
}

impl ProxyClient {
    pub fn in_process(server: &Server) -> Result<Self, Exit> {
        Ok(Self {
            connector: Some(server.connector()),
            ..Self::new(in_process::HOST, None)?
        })
    }

    fn new(url: &str, tls: Option<rustls::ClientConfig>) -> Result<Self, Exit> {
        let (origin, mut builder) = client_builder(url, CONNECT_TIMEOUT)?;
        if let Some(tls) = tls {
            builder = builder.tls_backend_preconfigured(tls);
        }
        Ok(Self {
            http: builder.build().map_err(Exit::failed)?,
            origin,
            connector: None,
        })
    }

    /// `target` is a path and a query.
    pub fn request(&self, method: Method, target: &str) -> RequestBuilder {
        self.http
            .request(method, format!("{}{target}", self.origin))
            .header(ACCEPT, "application/json")
    }

    /// Makes one attempt. A status of 400 or more is an error.
    pub async fn send(&self, request: RequestBuilder) -> Result<Response, ClientError> {
        let response = match &self.connector {
            Some(connector) => in_process::send(connector, request.build()?).await?,
            None => request.send().await?,
        };
        let status = response.status();
        if status.as_u16() < 400 {
            return Ok(response);
        }
        let seconds = response
            .headers()
            .get(RETRY_AFTER)
            .and_then(|value| value.to_str().ok()?.parse().ok());
        let problem: Problem = response.json().await.unwrap_or_default();
        let other = || format!("The server answered {status}. Check that --url names masv-proxy.");
        Err(ClientError::Refused {
            status,
            reason: problem.reason,
            detail: problem.detail.as_deref().map_or_else(other, printable),
            retry_after: seconds.map(Duration::from_secs),
        })
    }

    /// Reads the JSON at `target`, and tries again where that may help.
    pub async fn fetch<T: DeserializeOwned>(&self, target: &str) -> Result<T, ClientError> {
        let mut retry = Retry::default();
        loop {
            match async { json(self.send(self.request(Method::GET, target)).await?).await }.await {
                Err(error) => retry.wait(error).await?,
                fetched => return fetched,
            }
        }
    }
}

/// Reads the value of `--url`, and returns the origin to call and a builder for a client that reaches it.
pub fn client_builder(url: &str, timeout: Duration) -> Result<(Origin, ClientBuilder), Exit> {
    let socket = url.strip_prefix("unix:");
    let origin = match socket {
        Some(_) => Origin::unguarded("http://localhost"),
        None if url.contains("://") => Origin::unguarded(url),
        None => Origin::unguarded(&format!("http://{url}")),
    };
    let origin = origin.map_err(|fault| Exit::usage(format!("--url: {fault}")))?;
    let timeouts = Timeouts {
        connect: timeout,
        reply: timeout,
        stall: timeout,
        connection_age: timeout,
    };
    let mut builder = Transport::new(&origin, &[], timeouts, None)
        .map_err(Exit::usage)?
        .client_builder();
    if let Some(path) = socket {
        builder = platform::through_unix_socket(builder, path).map_err(Exit::usage)?;
    }
    Ok((origin, builder))
}

pub async fn json<T: DeserializeOwned>(response: Response) -> Result<T, ClientError> {
    serde_json::from_slice(&response.bytes().await?).map_err(|_| ClientError::unexpected())
}

/// Its text is safe to print on a terminal.
#[derive(Debug, thiserror::Error)]
pub enum ClientError {
    #[error("{detail}")]
    Refused {
        status: StatusCode,
        reason: String,
        detail: String,
        retry_after: Option<Duration>,
    },
    #[error("No connection to the proxy could be made ({0}). Check that it runs, and --url.")]
    Unreachable(String),
    #[error("The connection to the proxy broke ({0}). Run the same command again to continue.")]
    Broken(String),
    /// Trying again would not help.
    #[error("{0}")]
    Fatal(String),
}

impl ClientError {
    pub fn unexpected() -> Self {
        Self::Fatal(
            "The reply has an unexpected form. Check that --url names masv-proxy, in this version."
                .into(),
        )
    }

    pub fn is(&self, expected: Reason) -> bool {
        matches!(self, Self::Refused { reason, .. } if reason == expected.name())
    }
}

impl From<reqwest::Error> for ClientError {
    fn from(error: reqwest::Error) -> Self {
        // The URL may hold a link's secret.
        let error = error.without_url();
        let text = printable(&with_causes(&error));
        if causes(&error).any(|cause| cause.is::<rustls::Error>()) {
            Self::Fatal(format!(
                "TLS with the proxy failed ({text}). Check --cacert, --cert and --key."
            ))
        } else if error.is_builder() {
            Self::Fatal(format!("The request cannot be made ({text})."))
        } else if error.is_connect() {
            Self::Unreachable(text)
        } else {
            Self::Broken(text)
        }
    }
}

impl From<ClientError> for Exit {
    fn from(error: ClientError) -> Self {
        // The query comes from the command's flags.
        if error.is(Reason::InvalidQuery) {
            Self::usage(error)
        } else {
            Self::failed(error)
        }
    }
}
