//! The fields of a client's JSON body that say what its call does.
//!
//! How MASV reads a key that is repeated, or has another letter case, is not known. So every such key counts.

use std::fmt;

use serde::de::{MapAccess, Visitor};
use serde::{Deserialize, Deserializer};
use serde_json::Value;

use super::named_ids::fold;

/// The members of a JSON object, in order. Has no `Debug`: it may hold a password.
#[derive(Default)]
pub struct RequestBody(Vec<(String, Value)>);

impl RequestBody {
    /// A body that is no JSON object has no fields.
    pub fn parse(body: &[u8]) -> Self {
        serde_json::from_slice(body).unwrap_or_default()
    }

    /// Returns the last text under `key`.
    pub fn text(&self, key: &str) -> Option<String> {
        self.values(key)
            .filter_map(Value::as_str)
            .last()
            .map(str::to_owned)
    }

    /// Returns `None` if the body does not mention recipients.
    pub fn recipients(&self) -> Option<Vec<String>> {
        self.values("recipients").next()?;
        let items = self.values("recipients").flat_map(|value| match value {
            Value::Array(items) => items.as_slice(),
            one => std::slice::from_ref(one),
        });
        let addresses = items.filter_map(|item| item.as_str().or(item["email"].as_str()));
        Some(addresses.map(str::to_owned).collect())
    }

    /// Whether a transfer brings files in from cloud storage, which MASV does not bill.
    pub fn is_import(&self) -> bool {
        let is_spelled_as_documented = self.0.iter().any(|(key, _)| key == "direction");
        is_spelled_as_documented
            && self
                .values("direction")
                .all(|value| value == "cloud_to_masv")
    }

    fn values(&self, key: &str) -> impl Iterator<Item = &Value> {
        let wanted = fold(key);
        self.0
            .iter()
            .filter(move |(own, _)| fold(own) == wanted)
            .map(|(_, value)| value)
    }
}

impl<'de> Deserialize<'de> for RequestBody {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        deserializer.deserialize_map(Self::default())
    }
}

impl<'de> Visitor<'de> for RequestBody {
    type Value = Self;

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("an object")
    }

    fn visit_map<A: MapAccess<'de>>(mut self, mut members: A) -> Result<Self, A::Error> {
        while let Some(member) = members.next_entry()? {
            self.0.push(member);
        }
        Ok(self)
    }
}
