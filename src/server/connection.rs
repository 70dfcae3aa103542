//! One client connection: TLS, HTTP, and closing it when it is idle or the proxy stops.

use std::convert::Infallible;
use std::pin::pin;
use std::sync::Arc;
use std::time::Duration;

use futures_util::future::{self, Either};
use http::header::CONNECTION;
use http::{HeaderValue, Request, Response, Version};
use hyper::body::Incoming;
use hyper::service::service_fn;
use hyper_util::rt::{TokioExecutor, TokioIo};
use hyper_util::server::conn::auto;
use rustls::pki_types::CertificateDer;
use tokio::io::{AsyncRead, AsyncWrite, BufWriter};
use tokio::time::{sleep, timeout};
use tokio_rustls::TlsAcceptor;
use x509_parser::prelude::{FromDer, GeneralName, X509Certificate};

use super::Shared;
use super::pulse::Pulse;
use super::seldom::Seldom;
use super::socket::{Socket, Stream};
use crate::admin::{self, Admin};
use crate::batching::Batching;
use crate::config::tls_remedy;
use crate::failure::Reason;
use crate::proxy::{Body, Peer};

/// Twice the guard's limit, so that the guard can explain most refusals.
const HEAD_BYTES: usize = 128 << 10;
/// A reply that fits is copied behind its head, which costs less than a vectored write. hyper can do
/// that too, but would copy large ones as well, and each connection would keep the room they took.
const SMALL_REPLY_BYTES: usize = 4 << 10;
const HANDSHAKE_PATIENCE: Duration = Duration::from_secs(10);
const EXCESS_PATIENCE: Duration = Duration::from_secs(2);
/// Idleness is sampled, which spares each request a timer.
const SAMPLES: u32 = 4;

pub(super) type Http = auto::Builder<TokioExecutor>;

pub(super) fn http() -> Http {
    let mut http = Http::new(TokioExecutor::new());
    // Scripts often close their sending side and then wait for the reply.
    http.http1().half_close(true).max_buf_size(HEAD_BYTES);
    http.http2().max_header_list_size(HEAD_BYTES as u32).max_send_buf_size(HEAD_BYTES);
    http
}

#[derive(Clone, Copy)]
pub(super) struct Terms {
    pub is_tls: bool,
    pub is_admin: bool,
    /// Over `max_connections`.
    pub is_excess: bool,
}

enum Tick {
    Closing,
    Sample,
}

struct Connection {
    shared: Arc<Shared>,
    peer: Peer,
    terms: Terms,
    pulse: Arc<Pulse>,
}

pub(super) async fn serve(shared: Arc<Shared>, stream: Stream, peer: Peer, terms: Terms) {
    let connection = Connection { shared, peer, terms, pulse: Arc::default() };
    let socket = Socket { stream, pulse: connection.pulse.clone() };
    if terms.is_tls {
        // Boxed, so that plain connections do not carry the size of TLS's state.
        Box::pin(connection.serve_tls(socket)).await;
    } else {
        connection.serve_http(socket).await;
    }
}

impl Connection {
    async fn serve_tls(mut self, socket: Socket) {
        let Some(config) = self.shared.tls.load_full() else { return };
        let handshake =
            timeout(HANDSHAKE_PATIENCE.min(self.shared.client_idle), TlsAcceptor::from(config).accept(socket));
        match self.shared.closing.run_until_cancelled(handshake).await {
            Some(Ok(Ok(stream))) => {
                self.peer.is_tls = true;
                self.peer.cert_names =
                    stream.get_ref().1.peer_certificates().and_then(<[_]>::first).map(names_in).unwrap_or_default();
                self.serve_http(stream).await;
            }
            Some(Ok(Err(error))) if error.kind() == std::io::ErrorKind::InvalidData => {
                tracing::warn!(
                    peer = self.peer.label(),
                    "refused a TLS handshake: {error}. {}",
                    tls_remedy(&error)
                        .unwrap_or("The caller needs a valid certificate from an authority in tls.client_ca_file")
                );
            }
            _ => {}
        }
    }

    async fn serve_http(self, io: impl AsyncRead + AsyncWrite + Unpin + Send + 'static) {
        let this = Arc::new(self);
        let shared = &this.shared;
        let io = BufWriter::with_capacity(SMALL_REPLY_BYTES, Batching::new(io));
        let mut connection = pin!(
            shared
                .http
                .serve_connection(TokioIo::new(io), service_fn(|request| this.clone().answer(request.map(Some))))
        );
        let interval = if this.terms.is_excess { EXCESS_PATIENCE } else { shared.client_idle } / SAMPLES;
        let (mut quiet_samples, mut is_closing) = (0, false);
        loop {
            let tick = pin!(async move {
                tokio::select! {
                    () = shared.closing.cancelled(), if !is_closing => Tick::Closing,
                    () = sleep(interval) => Tick::Sample,
                }
            });
            match future::select(&mut connection, Seldom::new(tick)).await {
                Either::Left(_) => return,
                Either::Right((Tick::Closing, _)) => is_closing = true,
                Either::Right((Tick::Sample, _)) => {
                    quiet_samples = if this.pulse.was_alive() && !this.terms.is_excess { 0 } else { quiet_samples + 1 };
                    match quiet_samples {
                        ..SAMPLES => continue,
                        SAMPLES => {}
                        _ => return,
                    }
                }
            }
            connection.as_mut().graceful_shutdown();
        }
    }

    #[expect(clippy::manual_async_fn, reason = "an async fn would hold the request twice")]
    fn answer(
        self: Arc<Self>,
        mut request: Request<Option<Incoming>>,
    ) -> impl Future<Output = Result<Response<Body>, Infallible>> {
        async move { Ok(self.dispatch(&mut request).await) }
    }

    async fn dispatch(&self, request: &mut Request<Option<Incoming>>) -> Response<Body> {
        let (wait, gateway) = (self.pulse.wait(), self.shared.gateway.load_full());
        if self.terms.is_excess {
            let detail = format!(
                "The proxy has its limit of {} connections open. Try again, close idle ones, or raise max_connections.",
                self.shared.max_connections
            );
            let mut response = gateway.refuse(
                request,
                &self.peer,
                Reason::TooManyConnections.because(detail).retry_after(Duration::from_secs(1)),
            );
            response.headers_mut().insert(CONNECTION, HeaderValue::from_static("close"));
            return response;
        }
        if self.terms.is_admin || admin::is_own_path(request.uri().path()) {
            let admin =
                Admin { gateway: &gateway, readiness: self.shared.readiness(), is_admin_listener: self.terms.is_admin };
            return admin.serve(request, &self.peer);
        }
        let is_http_10 = request.version() == Version::HTTP_10;
        gateway.serve(request, &self.peer).await.map(|body| wait.extend_over(body, is_http_10))
    }
}

/// The alternative names and the common name of a certificate that rustls has verified.
fn names_in(certificate: &CertificateDer) -> Vec<String> {
    let Ok((_, certificate)) = X509Certificate::from_der(certificate) else {
        return Vec::new();
    };
    let alternatives =
        certificate.subject_alternative_name().ok().flatten().map_or(&[][..], |names| &names.value.general_names);
    let alternatives = alternatives.iter().filter_map(|name| match name {
        GeneralName::DNSName(name) | GeneralName::URI(name) | GeneralName::RFC822Name(name) => Some(*name),
        _ => None,
    });
    alternatives
        .chain(certificate.subject().iter_common_name().filter_map(|name| name.as_str().ok()))
        .map(str::to_owned)
        .collect()
}
