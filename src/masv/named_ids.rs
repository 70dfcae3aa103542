//! Finds the ids that a request names in its query or its body, so that they can be checked against
//! the client's scope. The route table says which keys hold ids.

use std::collections::HashMap;
use std::fmt;
use std::sync::{Arc, LazyLock};

use serde::Deserialize;
use serde::de::{DeserializeSeed, Deserializer, IgnoredAny, MapAccess, SeqAccess, Visitor};

use super::Owner;
use super::table::built_in_section;

/// Holds the section `[named_ids]` of the route table.
#[derive(Deserialize)]
struct IdKeys {
    /// Lists the keys whose values are not searched for ids.
    unchecked: Vec<String>,
    /// Maps a noun, such as `portal`, to the kind of resource that an id under that key identifies.
    nouns: HashMap<String, Owner>,
}

/// Holds the built-in keys in normalized form.
static KEYS: LazyLock<IdKeys> = LazyLock::new(|| {
    let IdKeys { unchecked, nouns } = built_in_section("named_ids");
    IdKeys {
        unchecked: unchecked.iter().map(|key| normalize_key(key)).collect(),
        nouns: nouns
            .into_iter()
            .map(|(noun, owner)| (normalize_key(&noun), owner))
            .collect(),
    }
});

/// Holds an id from a request, and the kind of resource that the id identifies.
#[derive(Debug, PartialEq)]
pub struct NamedId {
    pub owner: Owner,
    pub id: Arc<str>,
}

impl NamedId {
    /// Returns the ids in a query, where a value may list several ids separated by commas.
    ///
    /// Only a key that ends in `id` or `ids` counts. Keys such as `portal` filter a list by name.
    pub fn in_query(query: &str) -> Vec<Self> {
        let mut found = Vec::new();
        for (key, list) in form_urlencoded::parse(query.as_bytes()) {
            let key = normalize_key(&key);
            if key.trim_end_matches('s').ends_with("id") {
                for id in list.split(',') {
                    found.extend(Self::new(owner_named_by(&key), id));
                }
            }
        }
        found
    }

    /// Returns the ids in a JSON body. Fails unless `body` is empty or is exactly one JSON value.
    pub fn in_body(body: &[u8]) -> serde_json::Result<Vec<Self>> {
        let mut found = Vec::new();
        if !body.trim_ascii().is_empty() {
            let mut json = serde_json::Deserializer::from_slice(body);
            let search = IdSearch {
                owner: None,
                found: &mut found,
            };
            search.deserialize(&mut json)?;
            json.end()?;
        }
        Ok(found)
    }

    /// Returns `None` if there is no owner, or if the id is empty. Clients send an empty id to
    /// clear a field.
    fn new(owner: Option<Owner>, id: &str) -> Option<Self> {
        if id.is_empty() {
            return None;
        }
        Some(Self {
            owner: owner?,
            id: id.into(),
        })
    }
}

/// Maps all spellings that a server may treat as the same key to one form. For example, Go's JSON
/// parser ignores letter case.
pub(super) fn normalize_key(key: &str) -> String {
    // Going through upper case also maps letters such as the long s to their ASCII equivalents.
    key.to_uppercase()
        .to_lowercase()
        .replace(['_', '-', '[', ']'], "")
}

/// Returns the kind of resource that a key such as `tag`, `tags` or `tagids` refers to.
fn owner_named_by(normalized_key: &str) -> Option<Owner> {
    let singular = normalized_key.trim_end_matches('s');
    KEYS.nouns.get(singular.trim_end_matches("id")).copied()
}

/// Collects the ids in one JSON value while it is parsed.
///
/// Parsing into a `serde_json::Value` would not be safe: that keeps only the last of two equal
/// keys, and MASV may read the first.
struct IdSearch<'a> {
    /// Says what an id in this value would identify, or is `None` if the value's key does not refer
    /// to a resource.
    owner: Option<Owner>,
    found: &'a mut Vec<NamedId>,
}

impl IdSearch<'_> {
    /// Returns the search for a value nested in the current value.
    fn inner(&mut self, owner: Option<Owner>) -> IdSearch<'_> {
        IdSearch {
            owner,
            found: self.found,
        }
    }
}

impl<'de> DeserializeSeed<'de> for IdSearch<'_> {
    type Value = ();

    fn deserialize<D: Deserializer<'de>>(self, deserializer: D) -> Result<(), D::Error> {
        deserializer.deserialize_any(self)
    }
}

impl<'de> Visitor<'de> for IdSearch<'_> {
    type Value = ();

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("any JSON value")
    }

    fn visit_map<A: MapAccess<'de>>(mut self, mut map: A) -> Result<(), A::Error> {
        while let Some(key) = map.next_key::<String>()? {
            let key = normalize_key(&key);
            if KEYS.unchecked.contains(&key) {
                map.next_value::<IgnoredAny>()?;
                continue;
            }
            // In `{"tag": {"id": "T"}}`, the outer key says what the id identifies.
            let owner = if key == "id" {
                self.owner
            } else {
                owner_named_by(&key)
            };
            map.next_value_seed(self.inner(owner))?;
        }
        Ok(())
    }

    fn visit_seq<A: SeqAccess<'de>>(mut self, mut items: A) -> Result<(), A::Error> {
        while items.next_element_seed(self.inner(self.owner))?.is_some() {}
        Ok(())
    }

    fn visit_str<E>(self, text: &str) -> Result<(), E> {
        self.found.extend(NamedId::new(self.owner, text));
        Ok(())
    }

    fn visit_u64<E: serde::de::Error>(self, number: u64) -> Result<(), E> {
        self.visit_str(&number.to_string())
    }

    fn visit_i64<E>(self, _: i64) -> Result<(), E> {
        Ok(())
    }

    fn visit_f64<E>(self, _: f64) -> Result<(), E> {
        Ok(())
    }

    fn visit_bool<E>(self, _: bool) -> Result<(), E> {
        Ok(())
    }

    fn visit_unit<E>(self) -> Result<(), E> {
        Ok(())
    }
}
