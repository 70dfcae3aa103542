//! Calls a proxy over HTTP: either a running proxy, or a proxy that the command starts for itself.

mod options;
mod retry;
mod silence;
mod status;
mod tls;

use std::sync::Arc;
use std::time::Duration;

use http::header::{ACCEPT, HOST, RETRY_AFTER};
use http::{HeaderValue, Method, Request, StatusCode, Uri};
use hyper::client::conn::http1;
use hyper_util::rt::TokioIo;
use reqwest::{ClientBuilder, RequestBuilder, Response};
use serde::Deserialize;
use serde::de::DeserializeOwned;

use super::exit::Exit;
use super::terminal::printable;
use crate::config::FileSettings;
use crate::failure::{Reason, causes, with_causes};
use crate::masv::AnyCall;
use crate::platform;
use crate::server::{InProcessConnector, Server};
use crate::upstream::{Origin, Timeouts, Transport};
pub use options::{ChosenProxy, ProxyOptions};
pub use retry::{AttemptError, with_retries, within_rate_limit};
pub use silence::Awaited;
use silence::{Health, HealthChecks};
use status::{ProxyStatus, STATUS_PATH};

const CONNECT_TIMEOUT: Duration = Duration::from_secs(10);
/// Names the host in requests to a proxy that runs inside this process.
const IN_PROCESS_HOST: &str = "localhost";

/// Holds the JSON body of an error reply from the proxy.
#[derive(Deserialize)]
struct Problem {
    reason: String,
    detail: String,
}

impl Problem {
    /// Describes an error of MASV's that the proxy has passed on, as the file endpoints would.
    fn of_masv(call: &AnyCall, status: StatusCode, body: &[u8]) -> Self {
        let reason = match status {
            StatusCode::UNAUTHORIZED | StatusCode::FORBIDDEN => Reason::UpstreamDenied,
            StatusCode::NOT_FOUND => Reason::NotFound,
            StatusCode::TOO_MANY_REQUESTS => Reason::UpstreamRateLimited,
            _ if status.is_client_error() => Reason::UpstreamRefused,
            _ => Reason::UpstreamError,
        };
        let quote = match call.error_message_in(body) {
            Some(message) => format!(" ({message:?})"),
            None => String::new(),
        };
        Self {
            reason: reason.name().to_owned(),
            detail: format!(
                "MASV answered {}{quote} to the call to {}.",
                status.as_u16(),
                call.purpose
            ),
        }
    }
}

/// Sends requests to one proxy, and turns its error replies into a [`ClientError`].
#[derive(Clone)]
pub struct ProxyClient {
    http: reqwest::Client,
    origin: Origin,
    /// Connects to a proxy inside this process, or is `None` for a running proxy. With a connector,
    /// `http` only builds the requests and never sends them.
    connector: Option<InProcessConnector>,
    health_checks: Arc<HealthChecks>,
}

impl ProxyClient {
    /// Returns a client that reaches `server` through a pipe in memory.
    pub fn in_process(server: &Server) -> Result<Self, Exit> {
        Ok(Self {
            connector: Some(server.connector()),
            ..Self::new(IN_PROCESS_HOST, None)?
        })
    }

    /// Returns a client for the running proxy at `url`. If `tls` is `None`, the default TLS
    /// configuration applies.
    fn new(url: &str, tls: Option<rustls::ClientConfig>) -> Result<Self, Exit> {
        let (origin, mut builder) = client_builder(url, CONNECT_TIMEOUT)?;
        if let Some(tls) = tls {
            builder = builder.tls_backend_preconfigured(tls);
        }
        Ok(Self {
            http: builder.build().map_err(Exit::failed)?,
            origin,
            connector: None,
            health_checks: Arc::default(),
        })
    }

    /// Starts a request that asks for JSON. `target` is a path with an optional query.
    pub fn request(&self, method: Method, target: &str) -> RequestBuilder {
        self.http
            .request(method, format!("{}{target}", self.origin))
            .header(ACCEPT, "application/json")
    }

    /// Sends `request` once, without retries. A status of 400 or more is an error.
    pub async fn send(&self, request: RequestBuilder) -> Result<Response, ClientError> {
        // A body that is not the proxy's JSON, as from a load balancer, gives no reason.
        let from_another_server = |status, _: &[u8]| Problem {
            reason: String::new(),
            detail: format!("The server answered {status}. Check that --url names masv-proxy."),
        };
        self.exchange(request, from_another_server).await
    }

    /// Makes a call to MASV's API through the proxy, once, and returns the reply.
    pub async fn call(&self, call: &AnyCall) -> Result<Response, ClientError> {
        let request = call
            .request()
            .map_err(|failure| ClientError::Fatal(failure.detail))?;
        let (head, body) = request.into_parts();
        let request = self
            .request(head.method, &head.uri.to_string())
            .headers(head.headers)
            .body(body);
        let from_masv = |status, body: &[u8]| Problem::of_masv(call, status, body);
        self.exchange(request, from_masv).await
    }

    /// Sends `request`, and turns a status of 400 or more into an error. `describe_other` words an
    /// error reply that is not the proxy's own.
    async fn exchange(
        &self,
        request: RequestBuilder,
        describe_other: impl FnOnce(StatusCode, &[u8]) -> Problem,
    ) -> Result<Response, ClientError> {
        let response = match &self.connector {
            Some(connector) => send_in_process(connector, request.build()?).await?,
            None => request.send().await?,
        };
        let status = response.status();
        if status.as_u16() < 400 {
            return Ok(response);
        }
        let retry_after = response
            .headers()
            .get(RETRY_AFTER)
            .and_then(|value| value.to_str().ok()?.parse().ok())
            .map(Duration::from_secs);
        let body = response.bytes().await.unwrap_or_default();
        let problem =
            serde_json::from_slice(&body).unwrap_or_else(|_| describe_other(status, &body));
        Err(ClientError::Refused {
            status,
            reason: problem.reason,
            detail: printable(&problem.detail),
            retry_after,
        })
    }

    /// Reads the JSON at `target`, and retries after a temporary failure.
    pub async fn fetch<T: DeserializeOwned>(&self, target: &str) -> Result<T, ClientError> {
        let read = async || json(self.send(self.request(Method::GET, target)).await?).await;
        with_retries(async || Ok(self.unless_silent(Awaited::Reply, read()).await?)).await
    }

    /// Reads the proxy's status. No call reaches MASV.
    pub async fn status(&self) -> Result<ProxyStatus, ClientError> {
        self.fetch(STATUS_PATH).await
    }

    /// Waits for `step`, which waits for the proxy. Fails if the proxy has stopped answering.
    pub async fn unless_silent<T>(
        &self,
        awaited: Awaited,
        step: impl Future<Output = Result<T, ClientError>>,
    ) -> Result<T, ClientError> {
        let hopeless = self
            .health_checks
            .until_hopeless(awaited, || self.check_health());
        tokio::select! {
            biased;
            outcome = step => outcome,
            silence = hopeless => Err(ClientError::Silent { seconds: silence.as_secs() }),
        }
    }

    /// Finds out whether the proxy answers at all.
    async fn check_health(&self) -> Health {
        let default_outage = FileSettings::default().outage;
        let outage = match self.send(self.request(Method::GET, STATUS_PATH)).await {
            Ok(reply) => match json::<ProxyStatus>(reply).await {
                Ok(status) => status.outage(),
                Err(_) => default_outage,
            },
            // A server error with no reason comes from a load balancer that cannot reach the proxy.
            // Any other refusal is a sign of life.
            Err(ClientError::Refused { status, reason, .. })
                if !(status.is_server_error() && reason.is_empty()) =>
            {
                default_outage
            }
            Err(_) => return Health::Dead,
        };
        Health::Alive { outage }
    }
}

/// Sends a request to a proxy inside this process. The request goes through hyper, because reqwest
/// can connect only to sockets.
///
/// Each request gets a new connection, since a connection in memory costs next to nothing.
async fn send_in_process(
    connector: &InProcessConnector,
    request: reqwest::Request,
) -> Result<Response, ClientError> {
    let mut request = Request::<reqwest::Body>::try_from(request)?;
    // hyper's low-level client sends the URI as it is and adds no `Host`. The URI is therefore cut
    // down to its path and query, and the header is added here.
    let target = request.uri().path_and_query().cloned();
    *request.uri_mut() = target.map(Uri::from).unwrap_or_default();
    request
        .headers_mut()
        .insert(HOST, HeaderValue::from_static(IN_PROCESS_HOST));

    let broken = |error: hyper::Error| ClientError::Broken(with_causes(&error));
    let io = TokioIo::new(connector.connect());
    let (mut sender, connection) = http1::handshake(io).await.map_err(broken)?;
    // The task moves the connection's bytes. If it fails, the request or the reply's body fails
    // too.
    tokio::spawn(connection);
    let response = sender.send_request(request).await.map_err(broken)?;
    Ok(response.map(reqwest::Body::wrap).into())
}

/// Parses the value of `--url`. Returns the origin to call, and a builder for a client that reaches
/// that origin. `timeout` limits how long the client may take to connect.
pub fn client_builder(url: &str, timeout: Duration) -> Result<(Origin, ClientBuilder), Exit> {
    let socket = url.strip_prefix("unix:");
    let origin = match socket {
        // A request over a Unix socket still needs a host in its URL.
        Some(_) => Origin::parse_allowing_plain_http("http://localhost"),
        None if url.contains("://") => Origin::parse_allowing_plain_http(url),
        None => Origin::parse_allowing_plain_http(&format!("http://{url}")),
    };
    let origin = origin.map_err(|fault| Exit::usage(format!("--url: {fault}")))?;
    // `Timeouts` needs all four values, but the builder uses only `connect`.
    let timeouts = Timeouts {
        connect: timeout,
        reply: timeout,
        stall: timeout,
        connection_age: timeout,
    };
    let extra_cas = &[];
    // A loop guard keeps a proxy from connecting to itself, so a client needs none.
    let loop_guard = None;
    let mut builder = Transport::new(&origin, extra_cas, timeouts, loop_guard)
        .map_err(Exit::usage)?
        .http1_client_builder();
    if let Some(path) = socket {
        builder = platform::through_unix_socket(builder, path).map_err(Exit::usage)?;
    }
    Ok((origin, builder))
}

/// Reads the whole body of `response`, and parses it as JSON.
pub async fn json<T: DeserializeOwned>(response: Response) -> Result<T, ClientError> {
    serde_json::from_slice(&response.bytes().await?).map_err(|_| ClientError::unexpected())
}

/// Turns a refusal that would last into `None`, for a call that the run can do without.
pub fn unless_refused<T>(outcome: Result<T, ClientError>) -> Result<Option<T>, ClientError> {
    match outcome {
        Err(error) if error.is_lasting_refusal() => Ok(None),
        outcome => outcome.map(Some),
    }
}

/// Says why a call to the proxy failed. The message is safe to print on a terminal.
#[derive(Debug, thiserror::Error)]
pub enum ClientError {
    /// The server answered with an error status.
    #[error("{detail}")]
    Refused {
        status: StatusCode,
        /// Holds the name of the proxy's [`Reason`]. It is empty if another server answered, such
        /// as a load balancer.
        reason: String,
        detail: String,
        retry_after: Option<Duration>,
    },
    /// No connection could be made, so the request was not sent.
    #[error("No connection to the proxy could be made ({0}). Check that it runs, and --url.")]
    Unreachable(String),
    /// The connection broke, so the proxy may have received the request.
    #[error("The connection to the proxy broke ({0}). Run the same command again to continue.")]
    Broken(String),
    /// The proxy has accepted the connection, and has then said nothing for too long.
    #[error(
        "The proxy has said nothing for {seconds} seconds. Check that it works, and run the same \
         command again to continue."
    )]
    Silent { seconds: u64 },
    /// The call failed in a way that no retry can mend.
    #[error("{0}")]
    Fatal(String),
}

impl ClientError {
    /// Returns the error for a reply that does not have the form that masv-proxy sends.
    pub fn unexpected() -> Self {
        Self::Fatal(
            "The reply has an unexpected form. Check that --url names masv-proxy, in this version."
                .into(),
        )
    }

    /// Returns whether the proxy or MASV has refused the request itself, so that an outage's end
    /// or a corrected credential would not help.
    pub fn is_lasting_refusal(&self) -> bool {
        matches!(
            self,
            Self::Refused { status, reason, .. }
                if status.is_client_error() && !retry::is_temporary(*status, reason)
        )
    }

    /// Returns whether the proxy refused the call for the reason `expected`.
    pub fn has_reason(&self, expected: Reason) -> bool {
        matches!(self, Self::Refused { reason, .. } if reason == expected.name())
    }
}

impl From<reqwest::Error> for ClientError {
    fn from(error: reqwest::Error) -> Self {
        // The URL is left out of the message, because it may hold a link's secret.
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
        // The query is built from the command's flags, so an invalid query is a usage error.
        if error.has_reason(Reason::InvalidQuery) {
            Self::usage(error)
        } else {
            Self::failed(error)
        }
    }
}
