//! A place in a JSON reply where MASV puts the URL of a blueprint, which is a pre-signed storage request.

use std::fmt;

use serde::Deserialize;
use serde::de::{DeserializeSeed, Deserializer, IgnoredAny, MapAccess, SeqAccess, Visitor};

use super::location::{Step, steps_to};

#[derive(Clone, Debug, Deserialize)]
#[serde(try_from = "String")]
pub struct BlueprintLocation(Vec<Step>);

impl TryFrom<String> for BlueprintLocation {
    type Error = String;

    fn try_from(at: String) -> Result<Self, String> {
        steps_to(&at).map(Self).ok_or_else(|| format!("{at:?} must name a key, as in \"url\" or \"[*].url\""))
    }
}

impl BlueprintLocation {
    /// Passes on each URL that comes before `json` ends or goes wrong, so the start of a long reply will do.
    pub fn find(&self, json: &[u8], mut found: impl FnMut(&str)) {
        let json = json.strip_prefix(b"\xEF\xBB\xBF").unwrap_or(json);
        let _ =
            Search { steps: &self.0, found: &mut found }.deserialize(&mut serde_json::Deserializer::from_slice(json));
    }
}

struct Search<'a> {
    steps: &'a [Step],
    found: &'a mut dyn FnMut(&str),
}

impl<'de> DeserializeSeed<'de> for Search<'_> {
    type Value = ();

    fn deserialize<D: Deserializer<'de>>(self, deserializer: D) -> Result<(), D::Error> {
        deserializer.deserialize_any(self)
    }
}

macro_rules! pass_over {
    ($($method:ident($($kind:ty)?))*) => {$(
        fn $method<E>(self $(, _: $kind)?) -> Result<(), E> {
            Ok(())
        }
    )*};
}

impl<'de> Visitor<'de> for Search<'_> {
    type Value = ();

    fn expecting(&self, f: &mut fmt::Formatter) -> fmt::Result {
        f.write_str("any JSON")
    }

    pass_over! { visit_unit() visit_bool(bool) visit_i64(i64) visit_u64(u64) visit_f64(f64) }

    fn visit_str<E>(self, text: &str) -> Result<(), E> {
        if self.steps.is_empty() {
            (self.found)(text);
        }
        Ok(())
    }

    fn visit_seq<A: SeqAccess<'de>>(self, mut items: A) -> Result<(), A::Error> {
        let [Step::Each, steps @ ..] = self.steps else { return IgnoredAny.visit_seq(items).map(drop) };
        while items.next_element_seed(Search { steps, found: self.found })?.is_some() {}
        Ok(())
    }

    fn visit_map<A: MapAccess<'de>>(self, mut fields: A) -> Result<(), A::Error> {
        while let Some(key) = fields.next_key::<String>()? {
            match self.steps {
                [Step::Key(wanted), steps @ ..] if *wanted == key => {
                    fields.next_value_seed(Search { steps, found: self.found })?;
                }
                _ => drop(fields.next_value::<IgnoredAny>()?),
            }
        }
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;
    use serde_json::{Value, json};

    use super::*;

    fn found(at: &str, json: &[u8]) -> Vec<String> {
        let mut urls = Vec::new();
        BlueprintLocation::try_from(at.to_owned()).unwrap().find(json, |url| urls.push(url.to_owned()));
        urls
    }

    fn any_json() -> impl Strategy<Value = Value> {
        let leaf =
            prop_oneof![Just(json!(null)), Just(json!(-1.5)), Just(json!(true)), r"\PC{0,4}".prop_map(Value::from)];
        leaf.prop_recursive(3, 24, 4, |inner| {
            prop_oneof![
                prop::collection::vec(inner.clone(), 0..4).prop_map(Value::from),
                prop::collection::vec(("url|name|URL", inner), 0..4).prop_map(Value::from_iter),
            ]
        })
    }

    proptest! {
        #![proptest_config(crate::seeded())]

        #[test]
        fn only_the_place_counts_and_a_cut_loses_only_the_rest(
            items in prop::collection::vec(any_json(), 0..6), cut: prop::sample::Index,
        ) {
            let expected: Vec<_> = items.iter().filter_map(|item| Some(item["url"].as_str()?.to_owned())).collect();
            let text = Value::from(items).to_string();
            prop_assert_eq!(&found("[*].url", text.as_bytes()), &expected);
            prop_assert!(found("url", text.as_bytes()).is_empty());
            prop_assert!(expected.starts_with(&found("[*].url", &text.as_bytes()[..cut.index(text.len())])));
            prop_assert_eq!(&found("[*].url", &text.as_bytes()[..text.len() - 1]), &expected);
        }
    }
}
