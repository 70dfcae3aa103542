//! Describes the parts of the proxy's `GET /_proxy/status` that the commands read.

use std::time::Duration;

use serde::Deserialize;

use crate::config::FileSettings;

pub const STATUS_PATH: &str = "/_proxy/status";

#[derive(Deserialize)]
pub struct ProxyStatus {
    /// Holds the origin to which the proxy forwards.
    pub upstream: String,
    /// Holds the setting `files.outage`, if the proxy states it.
    outage_seconds: Option<u64>,
}

impl ProxyStatus {
    /// Returns for how long the proxy retries a transfer before it gives up.
    pub fn outage(&self) -> Duration {
        match self.outage_seconds {
            Some(seconds) => Duration::from_secs(seconds),
            None => FileSettings::default().outage,
        }
    }
}
