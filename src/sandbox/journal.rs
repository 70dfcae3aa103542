//! The record of recent API requests.

use std::collections::{BTreeMap, VecDeque};
use std::time::Duration;

use axum::extract::Request;
use http::StatusCode;
use serde_json::{Value, json};
use tokio::sync::watch;

use super::connection::Connection;
use super::extract::BufferedBody;

const CAPACITY: usize = 10_000;
const BODY_PREFIX: usize = 4096;
const WAIT_TIMEOUT: Duration = Duration::from_secs(10);

#[derive(Default)]
pub struct Journal(watch::Sender<Entries>);

#[derive(Default)]
struct Entries {
    kept: VecDeque<Value>,
    /// How many were evicted or cleared, which is the number of the first one kept.
    removed: usize,
}

impl Journal {
    /// Returns the number of the entry, by which to set its status later.
    pub fn record(&self, request: &Request, credential: Value) -> usize {
        let mut headers = BTreeMap::new();
        for name in request.headers().keys() {
            let values = request.headers().get_all(name).iter();
            let values = values.map(|value| String::from_utf8_lossy(value.as_bytes()));
            headers.insert(name.as_str(), values.collect::<Vec<_>>().join(", "));
        }
        let body = BufferedBody::of(request);
        let entry = json!({
            "method": request.method().as_str(),
            "path": request.uri().path(),
            "query": request.uri().query(),
            "version": format!("{:?}", request.version()),
            "connection": request.extensions().get::<Connection>().map(|connection| connection.number),
            "headers": headers,
            "body": String::from_utf8_lossy(body.get(..BODY_PREFIX).unwrap_or(&body)),
            "body_length": body.len(),
            "credential": credential,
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

    pub fn set_status(&self, number: usize, status: StatusCode) {
        self.0.send_modify(|entries| {
            let index = number.checked_sub(entries.removed);
            if let Some(entry) = index.and_then(|index| entries.kept.get_mut(index)) {
                entry["status"] = status.as_u16().into();
            }
        });
    }

    pub async fn list(&self, at_least: usize) -> Vec<Value> {
        let mut changes = self.0.subscribe();
        let enough = changes.wait_for(|entries| entries.kept.len() >= at_least);
        drop(tokio::time::timeout(WAIT_TIMEOUT, enough).await);
        self.0.borrow().kept.clone().into()
    }

    pub fn clear(&self) {
        self.0
            .send_modify(|entries| entries.removed += entries.kept.drain(..).len());
    }
}
