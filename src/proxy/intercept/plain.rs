//! Forwards a request such as `GET http://example.com/` to the host in its URL. Such a request uses
//! this proxy as an HTTP proxy, but without a `CONNECT`. The proxy adds no credential.
//!
//! Two kinds of app send such requests. A Ruby app needs `http_proxy` to be set even for HTTPS, and
//! so sends its plain HTTP requests here too. axios before 1.16.1 sends its HTTPS requests this
//! way, and leaves TLS to the proxy.

use std::sync::Arc;
use std::time::Duration;

use axum::body::Body;
use axum::extract::Request;
use axum::response::Response;
use http::header::HOST;
use http::request::Parts;
use http::{HeaderValue, Uri, Version};
use hyper::client::conn::http1;
use hyper_util::rt::TokioIo;
use rustls::ClientConfig;
use tokio::io::{AsyncRead, AsyncWrite};
use tokio_rustls::TlsConnector;
use tokio_rustls::client::TlsStream;
use tokio_util::either::Either;

use super::tunnel::{Tunnel, wait_until_idle};
use crate::failure::{Failure, Reason, with_causes};
use crate::proxy::rewrite::remove_hop_by_hop_headers;

const TLS_HANDSHAKE_TIMEOUT: Duration = Duration::from_secs(10);

/// Sends `request` through `tunnel`, which is an open connection to the host, and returns the
/// host's reply. If `tls` is given, the proxy speaks TLS to the host.
pub async fn forward(
    request: Request,
    tunnel: Tunnel,
    tls: Option<ClientConfig>,
) -> Result<Response, Failure> {
    let (mut head, body) = request.into_parts();
    let host = head
        .uri
        .authority()
        .map(ToString::to_string)
        .unwrap_or_default();
    let server_name = head.uri.host().unwrap_or_default();
    // A URL has brackets around an IPv6 address, and TLS wants the address without them.
    let server_name = server_name.trim_matches(['[', ']']).to_owned();
    let failed = |cause: String| {
        Reason::TunnelFailed.because(format!("{host} gave no reply ({cause}). Check that host."))
    };
    rewrite_for_host(&mut head, &host);

    let access_revoked_by_reload = tunnel.revoked();
    let idle_timeout = tunnel.idle_timeout;
    // The bytes that pass are counted, so that an idle connection can be noticed.
    let (remote, byte_counts) = tunnel.into_counted();
    let remote = match tls {
        None => Either::Left(remote),
        Some(tls) => Either::Right(start_tls(remote, server_name, tls).await.map_err(failed)?),
    };
    // Header names are sent in title case, as in `Content-Type`, which is the usual spelling in
    // HTTP/1.1. hyper would send them in lowercase.
    let handshake = http1::Builder::new()
        .title_case_headers(true)
        .handshake(TokioIo::new(remote));
    let (mut sender, connection) = handshake
        .await
        .map_err(|error| failed(with_causes(&error)))?;

    // The task drives the connection. If the task cuts the connection off, it returns the cause.
    let driver = tokio::spawn(async move {
        tokio::select! {
            _ = connection => None,
            () = access_revoked_by_reload => Some("a reload has removed the client".to_owned()),
            () = wait_until_idle(&byte_counts, idle_timeout) => {
                Some(format!(
                    "nothing moved for {idle_timeout:?}, which is timeouts.client_idle"
                ))
            }
        }
    });
    let mut response = match sender.send_request(Request::from_parts(head, body)).await {
        Ok(response) => response,
        Err(error) => {
            // If the task has cut the connection off, its cause says more than hyper's error.
            let cause = match driver.await {
                Ok(Some(cause)) => cause,
                _ => with_causes(&error),
            };
            return Err(failed(cause));
        }
    };
    remove_hop_by_hop_headers(response.headers_mut());
    // The host's HTTP version applies only to the host's connection, and is not passed on.
    *response.version_mut() = Version::HTTP_11;
    Ok(response.map(Body::new))
}

/// Turns a request to a proxy, which has a whole URL, into an HTTP/1.1 request to `host` itself.
fn rewrite_for_host(head: &mut Parts, host: &str) {
    remove_hop_by_hop_headers(&mut head.headers);
    let host = HeaderValue::from_str(host).expect("an authority is visible ASCII");
    head.headers.insert(HOST, host);
    let query = head
        .uri
        .query()
        .map(|query| format!("?{query}"))
        .unwrap_or_default();
    let target = format!("{}{query}", head.uri.path());
    head.uri = Uri::try_from(target).expect("both were part of a URL");
    head.version = Version::HTTP_11;
    // The extensions were notes for the proxy's layers, and are no part of the request to the host.
    head.extensions.clear();
}

/// Makes the TLS handshake with `server_name` over `remote`. The error is the cause, worded for the
/// client.
async fn start_tls<Io: AsyncRead + AsyncWrite + Unpin>(
    remote: Io,
    server_name: String,
    tls: ClientConfig,
) -> Result<TlsStream<Io>, String> {
    let server_name = server_name
        .try_into()
        .map_err(|error| with_causes(&error))?;
    let handshake = TlsConnector::from(Arc::new(tls)).connect(server_name, remote);
    let outcome = match tokio::time::timeout(TLS_HANDSHAKE_TIMEOUT, handshake).await {
        Ok(outcome) => outcome,
        Err(elapsed) => Err(elapsed.into()),
    };
    outcome.map_err(|error| format!("TLS failed: {error}"))
}
