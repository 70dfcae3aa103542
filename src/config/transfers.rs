//! Declares the `[files]` section, which limits what uploads and downloads through the proxy may
//! use.

use std::path::PathBuf;
use std::time::Duration;

use bytesize::{ByteSize, GIB, MIB};
use serde::de::Error;
use serde::{Deserialize, Deserializer};
use smart_default::SmartDefault;

use super::quantities::duration;
use super::volumes::Bandwidth;

const MAX_RETRIES: usize = 100;

/// Holds the `[files]` section.
#[derive(Clone, Debug, PartialEq, Deserialize, SmartDefault)]
#[serde(default, deny_unknown_fields)]
pub struct FileSettings {
    /// Limits the bytes of memory that all transfers together use for their parts.
    #[serde(deserialize_with = "size::<_, { 8 * MIB }, { 64 * GIB }>")]
    #[default(128 * MIB)]
    pub memory: u64,
    /// Limits how many parts one transfer moves at once.
    #[serde(deserialize_with = "count::<_, 1, 64>")]
    #[default(16)]
    pub parallel: usize,
    /// Sets how many times a failed call to MASV or to storage is retried. With a number here,
    /// `outage` does not limit those retries. With `None`, only time limits them.
    #[serde(deserialize_with = "retries")]
    pub retries: Option<usize>,
    /// Limits how long a transfer keeps retrying during an outage. A transfer that has moved no
    /// bytes yet has nothing to lose, and gives up within a minute instead.
    #[serde(deserialize_with = "duration")]
    #[default(Duration::from_secs(600))]
    pub outage: Duration,
    /// Sets how long an upload's `Idempotency-Key` and its unfinished package are kept after their
    /// last use.
    #[serde(deserialize_with = "duration")]
    #[default(Duration::from_secs(3 * 86_400))]
    pub keep_keys: Duration,
    /// Sets the size of a part, in bytes, for an upload whose length is not known in advance.
    #[serde(deserialize_with = "size::<_, { 5 * MIB }, { 5 * GIB }>")]
    #[default(16 * MIB)]
    pub stream_part_size: u64,
    /// Names the directory for temporary files. `None` stands for the system's directory.
    pub temp_dir: Option<PathBuf>,
    /// Limits the speed of all transfers and `CONNECT` tunnels together, in each direction.
    pub bandwidth: Bandwidth,
}

impl FileSettings {
    /// Returns whether any setting other than `bandwidth` differs from `running`. A reload can
    /// apply a new `bandwidth`, but no other setting of this section.
    pub(super) fn needs_restart(&self, running: &Self) -> bool {
        let with_running_bandwidth = Self {
            bandwidth: running.bandwidth,
            ..self.clone()
        };
        with_running_bandwidth != *running
    }
}

/// Deserializes a size such as `64MiB`, which must be from `MIN` to `MAX` bytes.
fn size<'de, D: Deserializer<'de>, const MIN: u64, const MAX: u64>(
    deserializer: D,
) -> Result<u64, D::Error> {
    if let Ok(text) = String::deserialize(deserializer)
        && let Ok(ByteSize(bytes)) = text.parse()
        && (MIN..=MAX).contains(&bytes)
    {
        return Ok(bytes);
    }
    Err(D::Error::custom(format!(
        "it must be a size from {} MiB to {} GiB with its unit, such as \"64MiB\"",
        MIN / MIB,
        MAX / GIB
    )))
}

/// Deserializes a whole number from `MIN` to `MAX`.
fn count<'de, D: Deserializer<'de>, const MIN: usize, const MAX: usize>(
    deserializer: D,
) -> Result<usize, D::Error> {
    match usize::deserialize(deserializer) {
        Ok(count) if (MIN..=MAX).contains(&count) => Ok(count),
        _ => Err(D::Error::custom(format!(
            "it must be a number from {MIN} to {MAX}"
        ))),
    }
}

fn retries<'de, D: Deserializer<'de>>(deserializer: D) -> Result<Option<usize>, D::Error> {
    count::<_, 0, MAX_RETRIES>(deserializer).map(Some)
}
