//! Gives each request its tracing span and its log entry, and records how the reply ends.

use std::borrow::Cow;
use std::convert::Infallible;
use std::sync::Arc;

use axum::body::{Body, HttpBody};
use axum::extract::Request;
use axum::response::Response;
use futures_util::{StreamExt, TryFutureExt, stream};
use http::HeaderValue;
use http::header::CONTENT_LENGTH;
use tracing::Instrument;

use super::intercept::is_absolute_form;
use super::layer::{Next, Pending};
use super::log_entry::{LogEntry, REQUEST_ID};
use super::log_text::{redacted_target, shortened};
use super::messages::{Logged, Received};
use crate::failure::Failure;

/// Starts the request's log entry, runs the layers below, and returns their response together with
/// the entry.
///
/// A layer may fail at once or in its [`Pending`] future, hence the two error types. Both are
/// `Infallible` here, because the layers below turn any failure into a response.
pub fn access_log(
    received: Received,
    next: &Next<Logged, Response, Infallible>,
) -> Result<Pending<(Response, Arc<LogEntry>), Infallible>, Infallible> {
    let Received {
        gateway,
        peer,
        request,
    } = received;
    let span = tracing::debug_span!(
        "request",
        method = shortened(request.method().as_str()),
        path = shown_path(&request).as_deref()
    );
    let entry = Arc::new(LogEntry::new(gateway.recorder.clone(), peer, &request));
    // The layers below do some work at once and the rest in a future, so both get the span.
    let reply = span.in_scope(|| {
        next.run(Logged {
            gateway,
            entry: entry.clone(),
            request,
        })
    });
    Ok(Box::pin(
        reply
            .instrument(span)
            .map_ok(|response| (note_reply(response, &entry), entry)),
    ))
}

/// Records the reply's status, timing and error in `entry`, and returns the reply. An error reply
/// also gets a request id, unless the request has an `X-Request-Id`.
fn note_reply(mut response: Response, entry: &Arc<LogEntry>) -> Response {
    let status = response.status().as_u16();
    // A body that knows its exact size is taken to be in memory, and any other to be a stream.
    let is_in_memory = response.body().size_hint().exact().is_some();
    entry.note(|fields| {
        fields.elapsed = Some(entry.started.elapsed());
        // The status is recorded only when the reply is complete, because an entry without a status
        // is logged as a hang-up. For a streamed reply, `watch_body` records the status.
        fields.status = is_in_memory.then_some(status);
        if status >= 400 {
            // The layers below attach the proxy's own failure, or MASV's error, as an extension.
            // `remove` infers the extension's type from the field that is assigned.
            fields.failure = response.extensions_mut().remove();
            fields.masv_error = response.extensions_mut().remove();
            if !entry.has_request_id() {
                fields.reply_id = Some(ensure_request_id(&mut response));
            }
        }
    });
    if !is_in_memory {
        let length = response
            .headers()
            .get(CONTENT_LENGTH)
            .and_then(|length| length.to_str().ok()?.parse().ok());
        response = response.map(|body| watch_body(body, entry.clone(), status, length));
    }
    response
}

/// Gives the reply an `X-Request-Id` unless MASV has set that header, and returns the id. The
/// client can find the log line by this id.
fn ensure_request_id(response: &mut Response) -> HeaderValue {
    let new_id = || {
        format!("{:016x}", rand::random::<u64>())
            .try_into()
            .expect("it is ASCII")
    };
    response
        .headers_mut()
        .entry(REQUEST_ID)
        .or_insert_with(new_id)
        .clone()
}

/// Returns the path for the tracing span, or `None` if the request's target is a whole URL, as in
/// `GET http://host/path`. Such a URL may be for another host, whose paths could be secret.
fn shown_path(request: &Request) -> Option<Cow<'_, str>> {
    if is_absolute_form(request) {
        return None;
    }
    Some(redacted_target(request.uri()))
}

/// Wraps `body` so that `status` is recorded once the body has ended. If the body fails, the
/// failure is recorded instead. `length` is `None` if the body's length is unknown.
fn watch_body(body: Body, entry: Arc<LogEntry>, status: u16, length: Option<usize>) -> Body {
    let mut bytes_left = length;
    let mut pieces = body.into_data_stream();
    Body::from_stream(stream::poll_fn(move |cx| {
        let piece = std::task::ready!(pieces.poll_next_unpin(cx));
        match &piece {
            None => entry.note(|fields| fields.status = Some(status)),
            // hyper does not poll for the end of a body whose length it knows, so the bytes are
            // counted to find the end.
            Some(Ok(data)) => {
                bytes_left = bytes_left.map(|left| left.saturating_sub(data.len()));
                let is_complete = bytes_left == Some(0);
                entry.note(|fields| fields.status = is_complete.then_some(status));
            }
            Some(Err(error)) => {
                let failure = Failure::from_body_error(error);
                tracing::warn!(
                    reason = failure.reason.name(),
                    "a reply was broken off midway: {failure}"
                );
                entry.note_broken_off(failure);
            }
        }
        std::task::Poll::Ready(piece)
    }))
}

#[cfg(test)]
mod tests {
    use std::fs::File;

    use axum::response::IntoResponse;
    use serde_json::{Value, json};

    use super::*;
    use crate::failure::Reason;
    use crate::proxy::log_entry::Recorder;
    use crate::proxy::peer::Peer;
    use crate::telemetry::Metrics;

    /// Covers all reasons here, because the end-to-end tests cannot provoke some of them, such as
    /// `internal_error`.
    #[test]
    fn the_line_of_every_reason_says_who_called_and_what_failed() {
        let log = tempfile::NamedTempFile::new().unwrap();
        let subscriber = tracing_subscriber::fmt().json().flatten_event(true);
        let subscriber = subscriber.with_writer(File::create(&log).unwrap()).finish();
        let _logging = tracing::subscriber::set_default(subscriber);
        let recorder = Arc::new(Recorder {
            metrics: Metrics::new().into(),
            strangers: Arc::default(),
            logs_access: true,
        });
        for reason in Reason::ALL {
            let request = Request::get("/v1/a")
                .header("user-agent", "app/1")
                .body(Body::empty());
            let peer = Arc::new(Peer::tcp([192, 0, 2, 1].into()));
            let entry = Arc::new(LogEntry::new(recorder.clone(), peer, &request.unwrap()));
            let reply = note_reply(reason.because("The cause.").into_response(), &entry);
            drop(entry);

            let text = std::fs::read_to_string(&log).unwrap();
            let line: Value = serde_json::from_str(text.lines().last().unwrap()).unwrap();
            let id = reply.headers()[REQUEST_ID].to_str().unwrap();
            let fields = [
                "peer",
                "user_agent",
                "request_id",
                "path",
                "reason",
                "status",
                "detail",
            ];
            let status = reason.status().as_u16();
            assert_eq!(
                json!(fields.map(|name| &line[name])),
                json!([
                    "192.0.2.1",
                    "app/1",
                    id,
                    "/v1/a",
                    reason.name(),
                    status,
                    "The cause."
                ])
            );
        }
    }
}
