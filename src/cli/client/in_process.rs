//! Sending a request to the command's own proxy. reqwest can connect only to sockets, so this uses hyper.

use http::{HeaderValue, Request, Uri, header};
use hyper::client::conn::http1;
use hyper_util::rt::TokioIo;

use super::ClientError;
use crate::failure::with_causes;
use crate::server::InProcessConnector;

pub const HOST: &str = "localhost";

/// Each request gets a connection of its own, since those cost next to nothing.
pub async fn send(
    connector: &InProcessConnector,
    request: reqwest::Request,
) -> Result<reqwest::Response, ClientError> {
    let mut request = Request::<reqwest::Body>::try_from(request)?;
    let target = request.uri().path_and_query().cloned();
    *request.uri_mut() = target.map(Uri::from).unwrap_or_default();
    request
        .headers_mut()
        .insert(header::HOST, HeaderValue::from_static(HOST));

    let broken = |error: hyper::Error| ClientError::Broken(with_causes(&error));
    let io = TokioIo::new(connector.connect());
    let (mut sender, connection) = http1::handshake(io).await.map_err(broken)?;
    tokio::spawn(connection);
    let response = sender.send_request(request).await.map_err(broken)?;
    Ok(response.map(reqwest::Body::wrap).into())
}
