//! Scripted delays, replies and dropped connections.

use std::collections::HashMap;
use std::sync::Mutex;
use std::time::Duration;

use bytes::Bytes;
use http::{HeaderMap, header::CONTENT_LENGTH};
use serde::Deserialize;
use tokio::sync::watch;

use crate::sandbox::call::Call;
use crate::sandbox::reply::{Outcome, Reply, ensure, invalid, typed};
use crate::sandbox::server::lock;

#[derive(Clone, Copy, Deserialize)]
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
    times: Option<u64>,
    delay_ms: u64,
    hold: bool,
    status: Option<u16>,
    headers: HashMap<String, String>,
    body: String,
    drop: Option<Moment>,
}

#[derive(Default)]
pub struct Faults {
    waiting: Mutex<Vec<Fault>>,
    releases: watch::Sender<()>,
}

/// A fault that has caught a request.
pub struct Caught {
    fault: Fault,
    releases: watch::Receiver<()>,
}

impl Faults {
    pub fn add(&self, fault: Fault) -> Outcome<()> {
        let is_final = fault.status.is_none_or(|it| (200..600).contains(&it));
        ensure(is_final, 400, "status: expected 200 to 599")?;
        ensure(fault.times != Some(0), 400, "times: expected 1 or more")?;
        ensure(fault.headers.len() <= 1000, 400, "headers: too many")?;
        let headers = HeaderMap::try_from(&fault.headers);
        let headers: HeaderMap = headers.map_err(|why| invalid(format!("headers: {why}")))?;
        let framed = headers.contains_key(CONTENT_LENGTH);
        ensure(!framed, 400, "headers: Content-Length follows from body")?;
        lock(&self.waiting).push(fault);
        Ok(())
    }

    pub fn clear(&self) {
        lock(&self.waiting).clear();
    }

    pub fn release(&self) {
        self.releases.send_replace(());
    }

    pub fn take(&self, call: &Call) -> Option<Caught> {
        let is_method = |method: &str| method.eq_ignore_ascii_case(call.head.method.as_str());
        let mut waiting = lock(&self.waiting);
        let (index, fault) = waiting.iter_mut().enumerate().find(|(_, fault)| {
            fault.method.as_deref().is_none_or(is_method) && call.head.uri.path().contains(&fault.path)
        })?;
        let fault = match &mut fault.times {
            Some(times @ 2..) => {
                *times -= 1;
                fault.clone()
            }
            _ => waiting.remove(index),
        };
        let releases = self.releases.subscribe();
        Some(Caught { fault, releases })
    }
}

impl Caught {
    /// Gives no reply when the connection is to be dropped.
    pub async fn apply(mut self, perform: impl FnOnce() -> Reply) -> Option<Reply> {
        let fault = self.fault;
        if fault.delay_ms > 0 {
            tokio::time::sleep(Duration::from_millis(fault.delay_ms)).await;
        }
        if fault.hold {
            self.releases.changed().await.ok()?;
        }
        let mut reply = match (fault.drop, fault.status) {
            (Some(Moment::Before), _) => return None,
            (_, Some(status @ (204 | 304))) => typed(status, "application/json", Bytes::new()),
            (_, Some(status)) => typed(status, "application/json", fault.body),
            (_, None) => perform(),
        };
        let headers: HeaderMap = HeaderMap::try_from(&fault.headers).ok()?;
        reply.headers_mut().extend(headers);
        fault.drop.is_none().then_some(reply)
    }
}
