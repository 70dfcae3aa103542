//! Sends a client's request once, and tells how far it got if no reply came.

use std::sync::Arc;

use http::request::Parts;
use http::{HeaderName, HeaderValue, Request, Response};
use hyper::body::Incoming;
use hyper_util::client::legacy::connect::capture_connection;
use hyper_util::client::legacy::{Client, Error};

use super::connector::Connector;
use super::effect_watch::EffectWatch;
use super::origin::Origin;
use super::payload::Payload;
use super::resend::Delivery;
use super::transport::Timeouts;
use super::upload::{Progress, Upload};
use crate::failure::Failure;

/// A client's request. Each sending copies the head once.
pub struct Forwarded {
    pub head: Arc<Parts>,
    pub credential: Option<(HeaderName, HeaderValue)>,
    pub payload: Payload,
    pub effect_watch: Option<EffectWatch>,
}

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

/// Whether it is certain that MASV has not acted on a sending. A 5xx may come from a balancer in front of it.
pub fn had_no_effect(outcome: &Result<Response<Incoming>, SendError>) -> bool {
    match outcome {
        Ok(response) => response.status().is_redirection() || response.status().is_client_error(),
        Err(SendError::NotConnected(_) | SendError::ClientsFault(_)) => true,
        Err(SendError::NoReply(delivery) | SendError::Interrupted { delivery, .. }) => {
            *delivery == Delivery::NotSent
        }
    }
}

pub async fn send_once(
    client: &Client<Connector, Upload>,
    origin: &Origin,
    Forwarded {
        head,
        credential,
        payload,
        ..
    }: &Forwarded,
    timeouts: Timeouts,
) -> Result<Response<Incoming>, SendError> {
    let (upload, progress) =
        Upload::new(payload.clone(), origin.is_tls() && !head.method.is_safe());
    let mut request = Request::new(upload);
    *request.method_mut() = head.method.clone();
    *request.uri_mut() = origin.uri(head.uri.path_and_query().cloned());
    *request.headers_mut() = head.headers.clone();
    if let Some((name, mut value)) = credential.clone() {
        // HPACK may index it. No client can send this header, so none can probe the table for its value.
        value.set_sensitive(false);
        request.headers_mut().insert(name, value);
    }
    // It does not matter how far a bare GET got, and the connector's own timeout comes first.
    if head.method.is_safe() && !progress.is_withheld() && timeouts.reply > timeouts.connect {
        let outcome = tokio::time::timeout(timeouts.reply, client.request(request)).await;
        return outcome
            .map_err(|_| SendError::NoReply(Delivery::Unknown))?
            .map_err(|error| failed(error, false, true));
    }
    Box::pin(send_watched(client, request, payload, progress, timeouts)).await
}

async fn send_watched(
    client: &Client<Connector, Upload>,
    mut request: Request<Upload>,
    payload: &Payload,
    progress: Progress,
    timeouts: Timeouts,
) -> Result<Response<Incoming>, SendError> {
    let mut connection = capture_connection(&mut request);
    let mut reply = client.request(request);

    // The wait for the reply counts from the moment when there is a connection.
    let connected = async {
        tokio::time::timeout(timeouts.connect, connection.wait_for_connection_metadata())
            .await
            .is_ok()
    };
    let outcome = tokio::select! {
        biased;
        outcome = &mut reply => Some(outcome),
        is_connected = connected => match is_connected {
            true => progress.while_moving(timeouts.reply, &mut reply).await,
            false => return Err(SendError::NotConnected(None)),
        },
    };

    let connection = connection.connection_metadata();
    let is_http2 = connection
        .as_ref()
        .is_some_and(|connection| connection.is_negotiated_h2());
    // MASV may answer without reading a large body, and the next call would be stuck behind the rest.
    if let Some(connection) = connection
        .as_ref()
        .filter(|_| payload.is_large() && !is_http2)
    {
        connection.poison();
    }
    // HTTP/2 queues a request while the server's limit on streams is reached.
    let is_queued = is_http2 && progress.is_withheld();
    match (outcome, progress.failure()) {
        (Some(Ok(response)), _) => Ok(response),
        (_, Some(failure)) => Err(SendError::ClientsFault(failure)),
        (None, _) => Err(SendError::NoReply(if is_queued {
            Delivery::NotSent
        } else {
            Delivery::Unknown
        })),
        (Some(Err(error)), _) => Err(failed(
            error,
            is_queued,
            payload.is_replayable() || progress.is_withheld(),
        )),
    }
}

fn failed(error: Error, is_queued: bool, has_body: bool) -> SendError {
    if error.is_connect() {
        return SendError::NotConnected(Some(error));
    }
    SendError::Interrupted {
        delivery: if is_queued {
            Delivery::NotSent
        } else {
            Delivery::of(&error)
        },
        has_body,
        error,
    }
}
