//! The one deserializer for all settings. It reads a value as the type that the setting has, so a
//! new setting takes the ordinary spellings without any code of its own.
//!
//! One value serves as a list, words ignore letter case, and text serves as a number or a switch.
//! Text is never read as anything else where text is wanted, so the password `007` stays as it is.

use figment::Error;
use figment::value::Value;
use serde::de::value::StrDeserializer;
use serde::de::{self, DeserializeSeed, Deserializer, MapAccess, SeqAccess, Visitor};

use super::reader::Reader;
use super::sources::{child_key, item_key};
use super::{network, paths, quantities, spelling};

/// An error's `path` holds one item: the key of the value at fault.
pub(super) struct Lenient<'a> {
    key: String,
    value: Value,
    /// With the quotes and spaces that an env file leaves around a value.
    written: Value,
    reader: &'a mut Reader,
}

impl<'a> Lenient<'a> {
    pub fn new(key: String, written: Value, reader: &'a mut Reader) -> Self {
        let variable = written
            .as_str()
            .filter(|_| reader.sources.is_variable(&key))
            .map(str::trim);
        let value = variable.map_or_else(
            || written.clone(),
            |text| spelling::inside_quotes(text).unwrap_or(text).into(),
        );
        Self {
            key,
            value,
            written,
            reader,
        }
    }

    /// A list of one serves as its item.
    fn single(self) -> Self {
        match self.value {
            Value::Array(_, mut items) if items.len() == 1 => {
                Self::new(self.key, items.remove(0), self.reader)
            }
            _ => self,
        }
    }

    /// Text in place of a list is a TOML array, or else its items with `separators` between them.
    fn into_list(self, separators: &[char]) -> Result<Self, Box<Error>> {
        let value = match &self.value {
            Value::Array(..) => return Ok(self),
            Value::String(_, text) if text.starts_with('[') && text.ends_with(']') => {
                let invalid = |error: toml::de::Error| {
                    format!("this is not a valid TOML array: {}", error.message())
                };
                Value::serialize(
                    text.parse::<toml::Value>()
                        .map_err(invalid)
                        .map_err(Error::from)?,
                )?
            }
            Value::String(_, text) if !separators.is_empty() => {
                let items = text
                    .split(separators)
                    .map(str::trim)
                    .filter(|item| !item.is_empty());
                items
                    .map(|item| spelling::inside_quotes(item).unwrap_or(item))
                    .collect::<Vec<_>>()
                    .into()
            }
            one => vec![one.clone()].into(),
        };
        Ok(Self { value, ..self })
    }
}

macro_rules! numbers {
    ($($method:ident)*) => {$(
        fn $method<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value, Error> {
            let value = self.single().value;
            let number = value.as_str().and_then(|text| text.replace('_', "").parse().ok());
            number.map_or(value, |number: figment::value::Num| number.into()).deserialize_any(visitor)
        }
    )*};
}

impl<'de> Deserializer<'de> for Lenient<'_> {
    type Error = Error;

    fn deserialize_any<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value, Error> {
        let Self {
            key, value, reader, ..
        } = self;
        match value {
            Value::Dict(_, entries) => visitor.visit_map(Section {
                key,
                entries: entries.into_iter(),
                next: None,
                reader,
            }),
            Value::Array(_, items) => visitor.visit_seq(List {
                key,
                items: items.into_iter().enumerate(),
                reader,
            }),
            plain => plain.deserialize_any(visitor),
        }
    }

    fn deserialize_seq<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value, Error> {
        self.into_list(&[','])
            .map_err(|error| *error)?
            .deserialize_any(visitor)
    }

    fn deserialize_enum<V: Visitor<'de>>(
        self,
        name: &'static str,
        choices: &'static [&'static str],
        visitor: V,
    ) -> Result<V::Value, Error> {
        let Self { key, value, .. } = self.single();
        // Most clients have one role, which a message should not call `role[1]`.
        let key = key.trim_end_matches("[1]");
        let choice = value
            .as_str()
            .and_then(|word| spelling::choose(word, choices));
        match choice {
            Some(choice) => StrDeserializer::new(choice).deserialize_enum(name, choices, visitor),
            None => Err(blame(de::Error::unknown_variant("", choices), key)),
        }
    }

    fn deserialize_bool<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value, Error> {
        let value = self.single().value;
        let word = value
            .as_str()
            .and_then(|word| spelling::choose(word, &["on", "off"]));
        match value.to_bool_lossy().or(word.map(|word| word == "on")) {
            Some(is_on) => visitor.visit_bool(is_on),
            None => value.deserialize_any(visitor),
        }
    }

    fn deserialize_string<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value, Error> {
        self.single().deserialize_any(visitor)
    }

    fn deserialize_option<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value, Error> {
        visitor.visit_some(self)
    }

    fn deserialize_newtype_struct<V: Visitor<'de>>(
        self,
        name: &'static str,
        visitor: V,
    ) -> Result<V::Value, Error> {
        if name == "UnsplitList" {
            return visitor.visit_newtype_struct(self.into_list(&[]).map_err(|error| *error)?);
        }
        let mut one = self.single();
        let mut warning = None;
        match (name, one.value.as_str().zip(one.written.as_str())) {
            ("SecretText", _) => one.value = one.written.clone(),
            ("UserPath", Some((text, written))) => {
                one.value = paths::resolve(&one.key, text, written, one.reader).into()
            }
            ("ListenText", None) if let Some(port) = one.value.to_i128() => {
                one.value = format!(
                    "{}:{port}",
                    if one.reader.names_callers {
                        ""
                    } else {
                        "localhost"
                    }
                )
                .into();
            }
            ("NetworkText", Some((text, _))) => warning = network::warning(text),
            ("SpanText", Some((text, _))) => warning = quantities::warning(text),
            _ => {}
        }
        warning.inspect(|warning| one.reader.warn(&one.key, warning));
        visitor.visit_newtype_struct(one)
    }

    numbers! {
        deserialize_u8 deserialize_u16 deserialize_u32 deserialize_u64
        deserialize_i8 deserialize_i16 deserialize_i32 deserialize_i64 deserialize_f32 deserialize_f64
    }

    serde::forward_to_deserialize_any! {
        char str bytes byte_buf unit unit_struct tuple tuple_struct map struct identifier ignored_any
    }
}

/// Keeps the innermost key.
fn blame(mut error: Error, key: &str) -> Error {
    if error.path.is_empty() {
        error.path.push(key.to_owned());
    }
    error
}

struct Section<'a> {
    key: String,
    entries: std::collections::btree_map::IntoIter<String, Value>,
    next: Option<(String, Value)>,
    reader: &'a mut Reader,
}

impl<'de> MapAccess<'de> for Section<'_> {
    type Error = Error;

    fn next_key_seed<K: DeserializeSeed<'de>>(
        &mut self,
        seed: K,
    ) -> Result<Option<K::Value>, Error> {
        let Some((name, value)) = self.entries.next() else {
            return Ok(None);
        };
        let (key, _) = self.next.insert((child_key(&self.key, &name), value));
        seed.deserialize(StrDeserializer::new(&name))
            .map(Some)
            .map_err(|error| blame(error, key))
    }

    fn next_value_seed<V: DeserializeSeed<'de>>(&mut self, seed: V) -> Result<V::Value, Error> {
        let (key, value) = self.next.take().expect("serde asks for the key first");
        seed.deserialize(Lenient::new(key.clone(), value, self.reader))
            .map_err(|error| blame(error, &key))
    }
}

struct List<'a> {
    key: String,
    items: std::iter::Enumerate<std::vec::IntoIter<Value>>,
    reader: &'a mut Reader,
}

impl<'de> SeqAccess<'de> for List<'_> {
    type Error = Error;

    fn next_element_seed<T: DeserializeSeed<'de>>(
        &mut self,
        seed: T,
    ) -> Result<Option<T::Value>, Error> {
        let Some((index, item)) = self.items.next() else {
            return Ok(None);
        };
        let key = item_key(&self.key, index);
        seed.deserialize(Lenient::new(key.clone(), item, self.reader))
            .map(Some)
            .map_err(|error| blame(error, &key))
    }
}
