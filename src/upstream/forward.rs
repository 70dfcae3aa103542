//! Sends a client's request once, and tells how far it got if no reply came.

use http::request::Parts;
use http::{Request, Response};
use hyper::body::Incoming;
use hyper_util::client::legacy::connect::capture_connection;
use hyper_util::client::legacy::{Client, Error};

use super::connector::Connector;
use super::payload::Payload;
use super::resend::Delivery;
use super::transport::Timeouts;
use super::upload::Upload;
use crate::failure::Failure;

pub enum SendError {
    /// Without an error, the time ran out.
    NotConnected(Option<Error>),
    NoReply(Delivery),
    Interrupted {
        error: Error,
        delivery: Delivery,
        /// Whether the whole body is still there to be sent again.
        has_body: bool,
    },
    ClientsFault(Failure),
}

/// `head` has the upstream's URL.
pub async fn send_once(
    client: &Client<Connector, Upload>,
    head: &Parts,
    payload: &Payload,
    timeouts: Timeouts,
) -> Result<Response<Incoming>, SendError> {
    let may_use_http2 = head.uri.scheme_str() == Some("https");
    let (upload, progress) = Upload::new(payload.clone(), may_use_http2 && !head.method.is_safe());
    let mut request = Request::from_parts(head.clone(), upload);
    let mut connection = capture_connection(&mut request);
    let mut reply = client.request(request);

    // The wait for the reply counts from the moment when there is a connection.
    let connected =
        async { tokio::time::timeout(timeouts.connect, connection.wait_for_connection_metadata()).await.is_ok() };
    let outcome = tokio::select! {
        biased;
        outcome = &mut reply => Some(outcome),
        is_connected = connected => match is_connected {
            true => progress.while_moving(timeouts.reply, &mut reply).await,
            false => return Err(SendError::NotConnected(None)),
        },
    };

    let connection = connection.connection_metadata();
    let is_http2 = connection.as_ref().is_some_and(|connection| connection.is_negotiated_h2());
    // MASV may answer without reading a large body, and the next call would be stuck behind the rest.
    if let Some(connection) = connection.as_ref().filter(|_| payload.is_large() && !is_http2) {
        connection.poison();
    }
    // HTTP/2 queues a request while the server's limit on streams is reached.
    let is_queued = is_http2 && progress.is_withheld();
    match (outcome, progress.failure()) {
        (Some(Ok(response)), _) => Ok(response),
        (_, Some(failure)) => Err(SendError::ClientsFault(failure)),
        (None, _) => Err(SendError::NoReply(if is_queued { Delivery::NotSent } else { Delivery::Unknown })),
        (Some(Err(error)), _) if error.is_connect() => Err(SendError::NotConnected(Some(error))),
        (Some(Err(error)), _) => Err(SendError::Interrupted {
            delivery: if is_queued { Delivery::NotSent } else { Delivery::of(&error) },
            has_body: payload.is_replayable() || progress.is_withheld(),
            error,
        }),
    }
}
