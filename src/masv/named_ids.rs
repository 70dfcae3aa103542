//! The ids that a request names in its query or body. The route table says which keys hold them.

use std::collections::HashMap;
use std::fmt;
use std::sync::{Arc, LazyLock};

use serde::Deserialize;
use serde::de::{DeserializeSeed, Deserializer, IgnoredAny, MapAccess, SeqAccess, Visitor};

use super::Owner;
use super::table::built_in_section;

/// The section `[named_ids]` of the route table, with its keys folded.
#[derive(Deserialize)]
struct Keys {
    unchecked: Vec<String>,
    nouns: HashMap<String, Owner>,
}

static KEYS: LazyLock<Keys> = LazyLock::new(|| {
    let Keys { unchecked, nouns } = built_in_section("named_ids");
    Keys {
        unchecked: unchecked.iter().map(|key| fold(key)).collect(),
        nouns: nouns
            .into_iter()
            .map(|(noun, owner)| (fold(&noun), owner))
            .collect(),
    }
});

#[derive(Debug, PartialEq)]
pub struct NamedId {
    pub owner: Owner,
    pub id: Arc<str>,
}

impl NamedId {
    /// Only a key that ends in `id` or `ids` counts, since the others filter a list by names.
    pub fn in_query(query: &str) -> Vec<Self> {
        let mut found = Vec::new();
        for (key, list) in form_urlencoded::parse(query.as_bytes()) {
            let key = fold(&key);
            if key.trim_end_matches('s').ends_with("id") {
                for id in list.split(',') {
                    found.extend(Self::new(owner_named_by(&key), id));
                }
            }
        }
        found
    }

    /// Fails unless `body` is empty or is one JSON value.
    pub fn in_body(body: &[u8]) -> serde_json::Result<Vec<Self>> {
        let mut found = Vec::new();
        if !body.trim_ascii().is_empty() {
            let mut json = serde_json::Deserializer::from_slice(body);
            IdSearch {
                owner: None,
                found: &mut found,
            }
            .deserialize(&mut json)?;
            json.end()?;
        }
        Ok(found)
    }

    /// An empty id names nothing. Clients send one to clear a field.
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

/// Gives one form to all spellings that a server may take for the same key. Go, for one, ignores letter case.
pub(super) fn fold(key: &str) -> String {
    key.to_uppercase()
        .to_lowercase()
        .replace(['_', '-', '[', ']'], "")
}

fn owner_named_by(folded_key: &str) -> Option<Owner> {
    let singular = folded_key.trim_end_matches('s');
    KEYS.nouns.get(singular.trim_end_matches("id")).copied()
}

/// Collects the ids in one JSON value. A `serde_json::Value` would keep only the last of two equal keys, and MASV
/// may read the first.
struct IdSearch<'a> {
    /// What an id in this value would be the id of.
    owner: Option<Owner>,
    found: &'a mut Vec<NamedId>,
}

impl IdSearch<'_> {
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
            let key = fold(&key);
            if KEYS.unchecked.contains(&key) {
                map.next_value::<IgnoredAny>()?;
                continue;
            }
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
