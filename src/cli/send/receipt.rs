//! Holds the proxy's *receipt*, which lists the files that a delivery has put in its package.

use serde::{Deserialize, Deserializer, Serialize, Serializer};

#[derive(Clone, Serialize, Deserialize)]
pub struct Receipt {
    pub package_id: String,
    pub files: Vec<SentFile>,
    /// Holds the link to pass on. It has a secret, so it is never written with the rest.
    #[serde(skip_serializing)]
    pub link: Option<String>,
}

/// Describes a file that is whole in a package.
#[derive(Clone, Serialize, Deserialize)]
pub struct SentFile {
    pub id: String,
    pub path: String,
    pub size: u64,
    pub xxh64: HexHash,
    /// Holds the path that the file had in the tar, if the proxy had to change it to `path`.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub renamed_from: Option<String>,
}

impl SentFile {
    /// Returns the path under which `send` knows the file.
    pub fn name(&self) -> &str {
        self.renamed_from.as_ref().unwrap_or(&self.path)
    }
}

/// Holds an XXH64, which JSON shows as sixteen hexadecimal digits.
#[derive(Clone, Copy, PartialEq)]
pub struct HexHash(pub u64);

impl Serialize for HexHash {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.collect_str(&format_args!("{:016x}", self.0))
    }
}

impl<'de> Deserialize<'de> for HexHash {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        let digits = String::deserialize(deserializer)?;
        let hash = u64::from_str_radix(&digits, 16).map_err(serde::de::Error::custom)?;
        Ok(Self(hash))
    }
}
