//! The record of recent API requests.

use std::collections::{BTreeMap, VecDeque};
use std::time::Duration;

use serde_json::{Value, json};
use tokio::sync::watch;

use crate::sandbox::call::Call;

const CAPACITY: usize = 10_000;
const BODY_PREFIX: usize = 4096;
const PATIENCE: Duration = Duration::from_secs(10);

#[derive(Default)]
pub struct Journal(watch::Sender<Entries>);

#[derive(Default)]
struct Entries {
    kept: VecDeque<Value>,
    /// How many were evicted or cleared, which is the number of the first one kept.
    gone: usize,
}

impl Journal {
    /// Returns the number by which to add the status later.
    pub fn record(&self, call: &Call, credential: Value) -> usize {
        let head = &call.head;
        let mut headers = BTreeMap::new();
        for name in head.headers.keys() {
            let values = head.headers.get_all(name).iter();
            let values = values.map(|value| String::from_utf8_lossy(value.as_bytes()));
            headers.insert(name.as_str(), values.collect::<Vec<_>>().join(", "));
        }
        let body = call.body().cloned().unwrap_or_default();
        let entry = json!({
            "method": head.method.as_str(), "path": head.uri.path(), "query": head.uri.query(),
            "version": format!("{:?}", head.version), "connection": call.connection.number,
            "headers": headers, "credential": credential, "status": null,
            "body": String::from_utf8_lossy(body.get(..BODY_PREFIX).unwrap_or(&body)),
            "body_length": body.len(),
        });
        let mut number = 0;
        self.0.send_modify(|entries| {
            if entries.kept.len() == CAPACITY {
                entries.kept.pop_front();
                entries.gone += 1;
            }
            number = entries.gone + entries.kept.len();
            entries.kept.push_back(entry);
        });
        number
    }

    pub fn answered(&self, number: usize, status: u16) {
        self.0.send_modify(|entries| {
            let index = number.checked_sub(entries.gone);
            if let Some(entry) = index.and_then(|index| entries.kept.get_mut(index)) {
                entry["status"] = status.into();
            }
        });
    }

    pub async fn list(&self, at_least: usize) -> Vec<Value> {
        let mut changes = self.0.subscribe();
        let enough = changes.wait_for(|entries| entries.kept.len() >= at_least);
        drop(tokio::time::timeout(PATIENCE, enough).await);
        self.0.borrow().kept.clone().into()
    }

    pub fn clear(&self) {
        self.0.send_modify(|entries| entries.gone += entries.kept.drain(..).len());
    }
}
