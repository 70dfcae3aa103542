//! Fault injection: scripted delays, replies, corruption and dropped connections.

use std::collections::HashMap;
use std::io;
use std::sync::Arc;
use std::time::Duration;

use axum::Extension;
use axum::body::Body;
use axum::extract::{Request, State};
use axum::middleware::Next;
use axum::response::{IntoResponse, Response};
use futures_util::{StreamExt, stream};
use http::header::{CONTENT_LENGTH, CONTENT_TYPE};
use http::{HeaderMap, StatusCode};
use parking_lot::Mutex;
use serde::Deserialize;
use tokio::sync::watch;

use super::connection::DropConnection;
use super::error::{ApiError, Result, ensure};
use super::extract::BufferedBody;

/// hyper discards what it has not yet written when a body fails, so a cut waits this long.
const FLUSH_TIME: Duration = Duration::from_millis(50);

#[derive(Clone, Copy, PartialEq, Deserialize)]
#[serde(rename_all = "lowercase")]
enum Moment {
    Before,
    After,
}

#[derive(Clone, Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Fault {
    method: Option<String>,
    path: String,
    skip: u64,
    times: Option<u64>,
    delay_ms: u64,
    hold: bool,
    status: Option<u16>,
    headers: HashMap<String, String>,
    body: String,
    drop: Option<Moment>,
    cut_after: Option<usize>,
    corrupt: bool,
}

impl Fault {
    fn validate(&self) -> Result<()> {
        let is_final = self
            .status
            .is_none_or(|status| (200..600).contains(&status));
        ensure(
            is_final,
            StatusCode::BAD_REQUEST,
            "status: expected 200 to 599",
        )?;
        ensure(
            self.times != Some(0),
            StatusCode::BAD_REQUEST,
            "times: expected 1 or more",
        )?;
        ensure(
            self.headers.len() <= 1000,
            StatusCode::BAD_REQUEST,
            "headers: too many",
        )?;
        let has_length = self.header_map()?.contains_key(CONTENT_LENGTH);
        ensure(
            !has_length,
            StatusCode::BAD_REQUEST,
            "headers: Content-Length follows from body",
        )
    }

    fn header_map(&self) -> Result<HeaderMap> {
        HeaderMap::try_from(&self.headers)
            .map_err(|why| ApiError::bad_request(format!("headers: {why}")))
    }

    fn matches(&self, request: &Request) -> bool {
        let is_method = |method: &str| method.eq_ignore_ascii_case(request.method().as_str());
        self.method.as_deref().is_none_or(is_method) && request.uri().path().contains(&self.path)
    }

    async fn apply(
        self,
        mut release: watch::Receiver<()>,
        mut request: Request,
        next: Next,
    ) -> Response {
        if self.delay_ms > 0 {
            tokio::time::sleep(Duration::from_millis(self.delay_ms)).await;
        }
        if self.hold {
            let _ = release.changed().await;
        }
        if self.drop == Some(Moment::Before) {
            return Extension(DropConnection).into_response();
        }
        if self.corrupt {
            *request.body_mut() = corrupted(BufferedBody::of(&request).into());
        }
        let mut response = match self
            .status
            .and_then(|status| StatusCode::from_u16(status).ok())
        {
            Some(status @ (StatusCode::NO_CONTENT | StatusCode::NOT_MODIFIED)) => {
                status.into_response()
            }
            Some(status) => (
                status,
                [(CONTENT_TYPE, "application/json")],
                self.body.clone(),
            )
                .into_response(),
            None => next.run(request).await,
        };
        response
            .headers_mut()
            .extend(self.header_map().unwrap_or_default());
        if self.drop == Some(Moment::After) {
            response.extensions_mut().insert(DropConnection);
        }
        match self.cut_after {
            Some(length) => cut(response, length).await,
            None => response,
        }
    }
}

fn corrupted(mut bytes: Vec<u8>) -> Body {
    if let Some(first) = bytes.first_mut() {
        *first = !*first;
    }
    bytes.into()
}

/// The response still announces its whole length, but its body fails after `length` bytes.
async fn cut(response: Response, length: usize) -> Response {
    let (mut parts, body) = response.into_parts();
    let mut bytes = axum::body::to_bytes(body, usize::MAX)
        .await
        .unwrap_or_default();
    if bytes.len() <= length {
        return Response::from_parts(parts, bytes.into());
    }
    parts.headers.insert(CONTENT_LENGTH, bytes.len().into());
    bytes.truncate(length);
    let failure = async {
        tokio::time::sleep(FLUSH_TIME).await;
        Err(io::Error::from(io::ErrorKind::ConnectionAborted))
    };
    Response::from_parts(
        parts,
        Body::from_stream(stream::iter([Ok(bytes)]).chain(stream::once(failure))),
    )
}

#[derive(Default)]
pub struct Faults {
    pending: Mutex<Vec<Fault>>,
    release: watch::Sender<()>,
}

/// A request extension with the fault that applies to the request.
#[derive(Clone)]
struct Selected {
    fault: Fault,
    release: watch::Receiver<()>,
}

impl Faults {
    pub fn add(&self, fault: Fault) -> Result<()> {
        fault.validate()?;
        self.pending.lock().push(fault);
        Ok(())
    }

    pub fn clear(&self) {
        self.pending.lock().clear();
    }

    pub fn release(&self) {
        self.release.send_replace(());
    }

    fn take(&self, request: &Request) -> Option<Fault> {
        let mut pending = self.pending.lock();
        let index = pending.iter().position(|fault| fault.matches(request))?;
        let fault = &mut pending[index];
        if fault.skip > 0 {
            fault.skip -= 1;
            return None;
        }
        match &mut fault.times {
            Some(times @ 2..) => {
                *times -= 1;
                Some(fault.clone())
            }
            _ => Some(pending.remove(index)),
        }
    }
}

pub async fn select(State(faults): State<Arc<Faults>>, mut request: Request) -> Request {
    if let Some(fault) = faults.take(&request) {
        request.extensions_mut().insert(Selected {
            fault,
            release: faults.release.subscribe(),
        });
    }
    request
}

pub async fn inject(mut request: Request, next: Next) -> Response {
    let Some(Selected { fault, release }) = request.extensions_mut().remove() else {
        return next.run(request).await;
    };
    // In a task of its own, a slow request takes effect even if its client hangs up.
    let task = tokio::spawn(fault.apply(release, request, next));
    task.await
        .unwrap_or_else(|_| Extension(DropConnection).into_response())
}
