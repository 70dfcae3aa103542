//! Records recent API requests, so that a test can see what the proxy has sent.

use std::collections::{BTreeMap, VecDeque};
use std::time::Duration;

use axum::extract::Request;
use http::StatusCode;
use serde_json::{Value, json};
use tokio::sync::watch;

use super::connection::Connection;
use super::extract::BufferedBody;

/// Limits the number of entries. A full request log evicts its oldest entry.
const CAPACITY: usize = 10_000;
/// Limits how many bytes of a request's body an entry keeps.
const MAX_RECORDED_BODY: usize = 4096;
/// Limits how long `RequestLog::list` waits for entries.
const WAIT_TIMEOUT: Duration = Duration::from_secs(10);

/// Holds the entries in a watch channel, so that a reader can wait for more of them.
#[derive(Default)]
pub struct RequestLog(watch::Sender<Entries>);

#[derive(Default)]
struct Entries {
    kept: VecDeque<Value>,
    /// Counts the entries that were evicted or cleared. Entries are numbered from zero, so this
    /// count is also the number of the first entry in `kept`.
    removed: usize,
}

impl RequestLog {
    /// Adds an entry for the request, and returns the entry's number, for use with `set_status`.
    /// `credential_kind` is a JSON string that names the kind of credential that was sent, such as
    /// `api-key`.
    pub fn record(&self, request: &Request, credential_kind: Value) -> usize {
        let mut headers = BTreeMap::new();
        for name in request.headers().keys() {
            let values = request.headers().get_all(name).iter();
            let values = values.map(|value| String::from_utf8_lossy(value.as_bytes()));
            headers.insert(name.as_str(), values.collect::<Vec<_>>().join(", "));
        }
        // An earlier middleware has read the body, and attached a copy to the request.
        let body = BufferedBody::of(request);
        let recorded_body = &body[..body.len().min(MAX_RECORDED_BODY)];
        let connection = request.extensions().get::<Connection>();
        let entry = json!({
            "method": request.method().as_str(),
            "path": request.uri().path(),
            "query": request.uri().query(),
            "version": format!("{:?}", request.version()),
            "connection": connection.map(|connection| connection.number),
            "headers": headers,
            "body": String::from_utf8_lossy(recorded_body),
            "body_length": body.len(),
            "credential": credential_kind,
            // `set_status` fills this in once there is a response.
            "status": null,
        });
        let mut number = 0;
        self.0.send_modify(|entries| {
            if entries.kept.len() == CAPACITY {
                entries.kept.pop_front();
                entries.removed += 1;
            }
            number = entries.removed + entries.kept.len();
            entries.kept.push_back(entry);
        });
        number
    }

    /// Adds the response's status to an entry, unless the entry has been removed meanwhile.
    pub fn set_status(&self, number: usize, status: StatusCode) {
        self.0.send_modify(|entries| {
            let index = number.checked_sub(entries.removed);
            if let Some(entry) = index.and_then(|index| entries.kept.get_mut(index)) {
                entry["status"] = status.as_u16().into();
            }
        });
    }

    /// Waits until there are `at_least` entries or `WAIT_TIMEOUT` has passed, and then returns all
    /// entries.
    pub async fn list(&self, at_least: usize) -> Vec<Value> {
        let mut changes = self.0.subscribe();
        let enough = changes.wait_for(|entries| entries.kept.len() >= at_least);
        // A timeout is not an error. The caller then gets the entries that exist.
        let _ = tokio::time::timeout(WAIT_TIMEOUT, enough).await;
        self.0.borrow().kept.clone().into()
    }

    pub fn clear(&self) {
        self.0.send_modify(|entries| {
            entries.removed += entries.kept.len();
            entries.kept.clear();
        });
    }
}
