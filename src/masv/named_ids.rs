//! Finds the ids that a request names in its query or its body, so that they can be checked against
//! the client's scope. The route table says which keys hold ids.

use std::collections::HashMap;
use std::fmt;
use std::sync::{Arc, LazyLock};

use serde::Deserialize;
use serde::de::{DeserializeSeed, Deserializer, IgnoredAny, MapAccess, SeqAccess, Visitor};

use super::ResourceKind;
use super::table::built_in_section;

/// Holds the section `[named_ids]` of the route table.
#[derive(Deserialize)]
struct IdKeys {
    /// Lists the keys whose values are not searched, such as `metadata`. Such values hold people's
    /// text or the settings of other services, so any ids in them are not MASV's.
    unchecked: Vec<String>,
    /// Maps a noun, such as `portal`, to a kind of resource. The keys `portal`, `portals`,
    /// `portal_id` and `portal_ids` then all hold ids of that kind.
    nouns: HashMap<String, ResourceKind>,
}

/// Holds `[named_ids]` from the built-in route table, with each key passed through
/// [`normalize_key`].
static KEYS: LazyLock<IdKeys> = LazyLock::new(|| {
    let IdKeys { unchecked, nouns } = built_in_section("named_ids");
    IdKeys {
        unchecked: unchecked.iter().map(|key| normalize_key(key)).collect(),
        nouns: nouns
            .into_iter()
            .map(|(noun, kind)| (normalize_key(&noun), kind))
            .collect(),
    }
});

/// Holds an id from a request, and the kind of resource that the id identifies.
#[derive(Debug, PartialEq)]
pub struct NamedId {
    /// Says what kind of resource has this id, such as a portal or a tag.
    pub kind: ResourceKind,
    pub id: Arc<str>,
}

impl NamedId {
    /// Returns the ids in a query, where a value may list several ids separated by commas.
    ///
    /// Only a key that ends in `id` or `ids` counts. In a query, a bare noun such as `portal`
    /// filters a list by name, so its value is not an id.
    pub fn in_query(query: &str) -> Vec<Self> {
        let mut found = Vec::new();
        for (key, list) in form_urlencoded::parse(query.as_bytes()) {
            let key = normalize_key(&key);
            let ends_in_id_or_ids = key.trim_end_matches('s').ends_with("id");
            if ends_in_id_or_ids {
                for id in list.split(',') {
                    found.extend(Self::new(kind_named_by(&key), id));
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
                kind: None,
                found: &mut found,
            };
            search.deserialize(&mut json)?;
            json.end()?;
        }
        Ok(found)
    }

    /// Pairs an id with its kind of resource. Returns `None` if `kind` is `None`, as it is under a
    /// key such as `name`. Also returns `None` for an empty id, which clients send to clear a
    /// field.
    fn new(kind: Option<ResourceKind>, id: &str) -> Option<Self> {
        if id.is_empty() {
            return None;
        }
        Some(Self {
            kind: kind?,
            id: id.into(),
        })
    }
}

/// Returns `key` in lower case, without `_`, `-` and brackets. MASV may treat several spellings as
/// the same key, as Go's JSON parser does with letter case. An unusual spelling must not hide an id
/// from the scope check.
pub(super) fn normalize_key(key: &str) -> String {
    // Going through upper case also turns letters such as `ſ` (the long s) into their ASCII forms.
    key.to_uppercase()
        .to_lowercase()
        .replace(['_', '-', '[', ']'], "")
}

/// Returns the kind of resource that a key such as `tag`, `tags` or `tagids` refers to. Returns
/// `None` if the route table lacks the key's noun.
fn kind_named_by(normalized_key: &str) -> Option<ResourceKind> {
    let singular = normalized_key.trim_end_matches('s');
    let noun = singular.trim_end_matches("id");
    KEYS.nouns.get(noun).copied()
}

/// Collects the ids in one JSON value while it is parsed.
///
/// Parsing into a `serde_json::Value` would not be safe. If an object has the same key twice, a
/// `Value` keeps only the last, but MASV may read the first.
struct IdSearch<'a> {
    /// Says what an id in this value would identify, or is `None` if the value's key does not refer
    /// to a resource.
    kind: Option<ResourceKind>,
    found: &'a mut Vec<NamedId>,
}

impl IdSearch<'_> {
    /// Returns the search for a value nested in the current value.
    fn inner(&mut self, kind: Option<ResourceKind>) -> IdSearch<'_> {
        IdSearch {
            kind,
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
            let kind = if key == "id" {
                self.kind
            } else {
                kind_named_by(&key)
            };
            map.next_value_seed(self.inner(kind))?;
        }
        Ok(())
    }

    fn visit_seq<A: SeqAccess<'de>>(mut self, mut items: A) -> Result<(), A::Error> {
        // Each item inherits the array's kind of resource, as in `{"tags": ["T1", "T2"]}`. Parsing
        // an item collects its ids, so the loop needs no body.
        while items.next_element_seed(self.inner(self.kind))?.is_some() {}
        Ok(())
    }

    fn visit_str<E>(self, text: &str) -> Result<(), E> {
        self.found.extend(NamedId::new(self.kind, text));
        Ok(())
    }

    /// Treats a whole number as an id, as if it were in quotes.
    fn visit_u64<E: serde::de::Error>(self, number: u64) -> Result<(), E> {
        self.visit_str(&number.to_string())
    }

    // Negative numbers, fractions, booleans and `null` do not count as ids. serde's default
    // methods would fail on these values, so the methods below accept and ignore them.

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
