//! Passes a request that came without `CONNECT` on to another host, with nothing added.
//!
//! Ruby reads `http_proxy` even for HTTPS, and an app that has it set sends its plain requests here too.
//! axios before 1.16.1 sends its https requests this way, and leaves TLS to the proxy.

use std::sync::Arc;
use std::time::Duration;

use axum::body::Body;
use axum::extract::Request;
use axum::response::Response;
use http::header::HOST;
use http::{HeaderValue, Uri, Version};
use hyper::client::conn::http1;
use hyper_util::rt::TokioIo;
use rustls::ClientConfig;
use tokio_rustls::TlsConnector;
use tokio_util::either::Either;

use super::tunnel::{Tunnel, quiet_for};
use crate::failure::{Failure, Reason, with_causes};
use crate::proxy::rewrite::remove_headers;

const HANDSHAKE_TIMEOUT: Duration = Duration::from_secs(10);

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
    let name = head
        .uri
        .host()
        .unwrap_or_default()
        .trim_matches(['[', ']'])
        .to_owned();
    let failed = |cause| {
        Reason::TunnelFailed.because(format!("{host} gave no reply ({cause}). Check that host."))
    };
    remove_headers(&mut head.headers, |_| false);
    head.headers.insert(
        HOST,
        HeaderValue::from_str(&host).expect("an authority is visible ASCII"),
    );
    let query = head
        .uri
        .query()
        .map(|query| format!("?{query}"))
        .unwrap_or_default();
    head.uri =
        Uri::try_from(format!("{}{query}", head.uri.path())).expect("both were part of a URL");
    head.version = Version::HTTP_11;
    head.extensions.clear();

    let revoked = tunnel.revoked();
    let idle = tunnel.idle;
    let (remote, bytes) = tunnel.into_counted();
    let remote = match tls {
        None => Either::Left(remote),
        Some(tls) => {
            let name = name
                .try_into()
                .map_err(|error| failed(with_causes(&error)))?;
            let stream = tokio::time::timeout(
                HANDSHAKE_TIMEOUT,
                TlsConnector::from(Arc::new(tls)).connect(name, remote),
            );
            let stream = stream.await.unwrap_or_else(|elapsed| Err(elapsed.into()));
            Either::Right(stream.map_err(|error| failed(format!("TLS failed: {error}")))?)
        }
    };
    let handshake = http1::Builder::new()
        .title_case_headers(true)
        .handshake(TokioIo::new(remote));
    let (mut sender, connection) = handshake
        .await
        .map_err(|error| failed(with_causes(&error)))?;
    let connection = tokio::spawn(async move {
        tokio::select! {
            _ = connection => None,
            () = revoked => Some("a reload has removed the client".to_owned()),
            () = quiet_for(&bytes, idle) => Some(format!("nothing moved for {idle:?}, which is timeouts.client_idle")),
        }
    });
    let mut response = match sender.send_request(Request::from_parts(head, body)).await {
        Ok(response) => response,
        Err(error) => {
            return Err(failed(
                connection
                    .await
                    .ok()
                    .flatten()
                    .unwrap_or_else(|| with_causes(&error)),
            ));
        }
    };
    remove_headers(response.headers_mut(), |_| false);
    *response.version_mut() = Version::HTTP_11;
    Ok(response.map(Body::new))
}
