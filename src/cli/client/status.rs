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
    /// Holds the usage of the client that asks, because a client sees no other.
    #[serde(default)]
    usage: Vec<ClientUsage>,
}

#[derive(Deserialize)]
struct ClientUsage {
    download_quota: Option<ClientQuota>,
}

/// Describes a download quota, and how much of it is used in the current period.
#[derive(Deserialize)]
pub struct ClientQuota {
    pub bytes: u64,
    pub used: u64,
    /// Is `day` or `month`.
    pub period: String,
}

impl ProxyStatus {
    /// Returns the download quota of the client that has read the status, if it has one.
    pub fn into_own_quota(self) -> Option<ClientQuota> {
        self.usage.into_iter().next()?.download_quota
    }

    /// Returns for how long the proxy retries a transfer before it gives up.
    pub fn outage(&self) -> Duration {
        match self.outage_seconds {
            Some(seconds) => Duration::from_secs(seconds),
            None => FileSettings::default().outage,
        }
    }
}
