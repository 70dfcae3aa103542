//! The `[files]` section: what uploads and downloads through the proxy may use.

use std::path::PathBuf;
use std::time::Duration;

use bytesize::{ByteSize, GIB, MIB};
use serde::de::Error;
use serde::{Deserialize, Deserializer};
use smart_default::SmartDefault;

use super::quantities::span;
use super::types::path;
use super::volumes::Bandwidth;

#[derive(Clone, Debug, PartialEq, Deserialize, SmartDefault)]
#[serde(default, deny_unknown_fields)]
pub struct FileSettings {
    /// In bytes, for the parts of all transfers together.
    #[serde(deserialize_with = "size::<_, { 8 * MIB }, { 64 * GIB }>")]
    #[default(128 * MIB)]
    pub memory: u64,
    /// The most parts that one transfer moves at once.
    #[serde(deserialize_with = "count::<_, 1, 64>")]
    #[default(16)]
    pub parallel: usize,
    /// For one step. Unset, time limits the retries in its place.
    #[serde(deserialize_with = "retries")]
    pub retries: Option<usize>,
    /// How long a transfer that has moved bytes keeps retrying.
    #[serde(deserialize_with = "span")]
    #[default(Duration::from_secs(600))]
    pub outage: Duration,
    /// How long an upload's Idempotency-Key and its unfinished package are kept after the last use.
    #[serde(deserialize_with = "span")]
    #[default(Duration::from_secs(3 * 86_400))]
    pub keep_keys: Duration,
    /// In bytes, for an upload whose length is not known in advance.
    #[serde(deserialize_with = "size::<_, { 5 * MIB }, { 5 * GIB }>")]
    #[default(16 * MIB)]
    pub stream_part_size: u64,
    #[serde(deserialize_with = "path")]
    pub temp_dir: Option<PathBuf>,
    /// For all transfers and tunnels together, in each direction.
    pub bandwidth: Bandwidth,
}

impl FileSettings {
    pub(super) fn needs_restart(&self, running: &Self) -> bool {
        *running
            != Self {
                bandwidth: running.bandwidth,
                ..self.clone()
            }
    }
}

fn size<'de, D: Deserializer<'de>, const MIN: u64, const MAX: u64>(
    deserializer: D,
) -> Result<u64, D::Error> {
    let size = String::deserialize(deserializer)
        .ok()
        .and_then(|text| text.parse::<ByteSize>().ok());
    size.map(|size| size.0)
        .filter(|size| (MIN..=MAX).contains(size))
        .ok_or_else(|| {
            D::Error::custom(format!(
                "it must be a size from {} MiB to {} GiB with its unit, such as \"64MiB\"",
                MIN / MIB,
                MAX / GIB
            ))
        })
}

fn count<'de, D: Deserializer<'de>, const MIN: usize, const MAX: usize>(
    deserializer: D,
) -> Result<usize, D::Error> {
    let count = usize::deserialize(deserializer)
        .ok()
        .filter(|count| (MIN..=MAX).contains(count));
    count.ok_or_else(|| D::Error::custom(format!("it must be a number from {MIN} to {MAX}")))
}

fn retries<'de, D: Deserializer<'de>>(deserializer: D) -> Result<Option<usize>, D::Error> {
    count::<_, 0, 100>(deserializer).map(Some)
}
