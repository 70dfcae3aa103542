//! Reads the fields of a client's JSON body that say what the call does.
//!
//! It is not known how MASV treats a key that is repeated or spelled in a different letter case. So
//! this module considers every such key. The *spellings* of a key are all keys that differ from it
//! only in letter case and punctuation, such as `team_id` and `TeamID`.

use std::fmt;

use serde::de::{MapAccess, Visitor};
use serde::{Deserialize, Deserializer};
use serde_json::Value;

use super::named_ids::normalize_key;

/// Holds the members of a JSON object in their order, including repeated keys. The type has no
/// `Debug`, because a member may be a password.
#[derive(Default)]
pub struct RequestBody(Vec<(String, Value)>);

impl RequestBody {
    /// Parses a body. The result is empty if the body is not a JSON object.
    pub fn parse(body: &[u8]) -> Self {
        serde_json::from_slice(body).unwrap_or_default()
    }

    /// Returns the last string value under any spelling of `key`.
    pub fn text(&self, key: &str) -> Option<String> {
        self.values(key)
            .filter_map(Value::as_str)
            .last()
            .map(str::to_owned)
    }

    /// Returns the addresses of all recipients, or `None` if the body does not mention recipients.
    /// A recipient may be a string or an object with an `email`.
    pub fn recipients(&self) -> Option<Vec<String>> {
        let mut values = self.values("recipients").peekable();
        // Return `None` if the key is absent, so that the caller can tell that from an empty list.
        values.peek()?;
        let items = values.flat_map(|value| match value {
            Value::Array(items) => items.as_slice(),
            single => std::slice::from_ref(single),
        });
        let addresses = items.filter_map(|item| item.as_str().or(item["email"].as_str()));
        Some(addresses.map(str::to_owned).collect())
    }

    /// Returns whether the body certainly asks for a transfer from cloud storage into MASV, which
    /// MASV does not bill.
    ///
    /// An import does not count against a quota, so a doubtful body must not pass as an import.
    /// MASV might ignore an unusual spelling of `direction`, or might prefer that spelling to the
    /// documented one. So the documented spelling must be present, and every spelling must ask for
    /// an import.
    pub fn is_import(&self) -> bool {
        let is_spelled_as_documented = self.0.iter().any(|(key, _)| key == "direction");
        is_spelled_as_documented
            && self
                .values("direction")
                .all(|value| value == "cloud_to_masv")
    }

    /// Returns the value of each member whose key is a spelling of `key`.
    fn values(&self, key: &str) -> impl Iterator<Item = &Value> {
        let wanted = normalize_key(key);
        self.0
            .iter()
            .filter(move |(name, _)| normalize_key(name) == wanted)
            .map(|(_, value)| value)
    }
}

impl<'de> Deserialize<'de> for RequestBody {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        deserializer.deserialize_map(Self::default())
    }
}

/// Lets an empty `RequestBody` collect the members of an object. Parsing into a map would keep only
/// one value of a repeated key.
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
