//! Deserializes the settings, and accepts the ordinary spellings of each value.
//!
//! The type of a setting decides how its value is read, so a new setting needs no code here. A
//! single value serves as a list, words ignore letter case, and text serves as a number or a
//! boolean. Where the type wants text, the text is not reinterpreted, so the password `007` does
//! not become 7.

use std::fmt;
use std::marker::PhantomData;

use figment::Error;
use figment::value::{Num, Value};
use serde::Deserialize;
use serde::de::value::{SeqAccessDeserializer, StrDeserializer};
use serde::de::{self, DeserializeSeed, Deserializer, MapAccess, SeqAccess, Visitor};

use super::sources::{Sources, child_key, item_key};
use super::spelling;

/// Deserializes one setting, one section or all settings.
///
/// Figment's [`Error`] has a list called `path`. This deserializer puts a single item in that list:
/// the full key of the value at fault, such as `clients[1].from[2]`.
pub(super) struct Lenient<'a> {
    /// Holds the full name of the value, such as `clients[1].from`. List items count from 1.
    key: String,
    value: Value,
    /// Says where each value was set: in the settings file, an environment variable or a flag.
    sources: &'a Sources,
}

/// Says what the commas mean in text that stands for a list.
#[derive(Clone, Copy, PartialEq)]
enum Commas {
    SeparateItems,
    BelongToTheItem,
}

impl<'a> Lenient<'a> {
    /// Creates the deserializer for the value at `key`. The key of the top level is empty.
    ///
    /// If the value comes from an environment variable, the quotes and spaces around it are
    /// removed. Docker's env files leave them in the value.
    pub fn new(key: &str, value: Value, sources: &'a Sources) -> Self {
        let value = match value.as_str() {
            Some(text) if sources.is_variable(key) => spelling::trim_and_unquote(text).into(),
            _ => value,
        };
        Self {
            key: key.to_owned(),
            value,
            sources,
        }
    }

    /// Returns the value as a list, in the same way as for a `Vec` setting. So `"a, b"` gives two
    /// items. Returns `None` if the list is malformed.
    pub fn list_items(self) -> Option<Vec<Value>> {
        as_list(self.value, Commas::SeparateItems)
            .ok()?
            .into_array()
    }

    /// Replaces a list that has exactly one item with that item, so that `[8]` serves where `8` is
    /// expected.
    fn unwrap_single_item(self) -> Self {
        match self.value {
            Value::Array(_, mut items) if items.len() == 1 => {
                Self::new(&self.key, items.remove(0), self.sources)
            }
            _ => self,
        }
    }
}

/// Converts any value to a list. Text in square brackets is parsed as a TOML array. Other text is
/// split at its commas if they separate items. Anything else becomes the list's only item.
///
/// The error is boxed because figment's error type is large.
fn as_list(value: Value, commas: Commas) -> Result<Value, Box<Error>> {
    match &value {
        Value::Array(..) => Ok(value),
        Value::String(_, text) if text.starts_with('[') && text.ends_with(']') => {
            let array = text.parse::<toml::Value>().map_err(|error| {
                Error::from(format!(
                    "this is not a valid TOML array: {}",
                    error.message()
                ))
            })?;
            Ok(Value::serialize(array)?)
        }
        Value::String(_, text) if commas == Commas::SeparateItems => {
            let items: Vec<&str> = text
                .split(',')
                .filter(|item| !item.trim().is_empty())
                .map(spelling::trim_and_unquote)
                .collect();
            Ok(items.into())
        }
        _ => Ok(vec![value].into()),
    }
}

/// Converts text such as `1_000` to a number, and returns any other value unchanged.
fn as_number(value: Value) -> Value {
    if let Some(text) = value.as_str()
        && let Ok(number) = text.replace('_', "").parse::<Num>()
    {
        return number.into();
    }
    value
}

/// Implements each of the given `Deserializer` methods so that it also accepts a number as text.
macro_rules! deserialize_numbers {
    ($($method:ident)*) => {$(
        fn $method<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value, Error> {
            as_number(self.unwrap_single_item().value).deserialize_any(visitor)
        }
    )*};
}

impl<'de> Deserializer<'de> for Lenient<'_> {
    type Error = Error;

    fn deserialize_any<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value, Error> {
        match self.value {
            Value::Dict(_, entries) => visitor.visit_map(SectionAccess {
                key: self.key,
                entries: entries.into_iter(),
                pending_entry: None,
                sources: self.sources,
            }),
            Value::Array(_, items) => visitor.visit_seq(ListAccess {
                key: self.key,
                items: items.into_iter().enumerate(),
                sources: self.sources,
            }),
            scalar => scalar.deserialize_any(visitor),
        }
    }

    fn deserialize_seq<V: Visitor<'de>>(mut self, visitor: V) -> Result<V::Value, Error> {
        self.value = as_list(self.value, Commas::SeparateItems).map_err(|error| *error)?;
        self.deserialize_any(visitor)
    }

    /// Reads a list of any length without splitting text at commas, as [`UnsplitList`] needs.
    fn deserialize_tuple<V: Visitor<'de>>(
        mut self,
        _length: usize,
        visitor: V,
    ) -> Result<V::Value, Error> {
        self.value = as_list(self.value, Commas::BelongToTheItem).map_err(|error| *error)?;
        self.deserialize_any(visitor)
    }

    fn deserialize_enum<V: Visitor<'de>>(
        self,
        name: &'static str,
        choices: &'static [&'static str],
        visitor: V,
    ) -> Result<V::Value, Error> {
        let Self { key, value, .. } = self.unwrap_single_item();
        if let Some(word) = value.as_str()
            && let Some(choice) = spelling::choose(word, choices)
        {
            return StrDeserializer::new(choice).deserialize_enum(name, choices, visitor);
        }
        // The word matches no choice. The error's key leaves out the index of a list's first item,
        // because a single value serves as a list. Otherwise the message for `role = "x"` would
        // name `role[1]`, which the user never wrote.
        let key = key.trim_end_matches("[1]");
        // The wrong word is left out of the error, because no message may quote a value.
        Err(with_key(de::Error::unknown_variant("", choices), key))
    }

    fn deserialize_bool<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value, Error> {
        let value = self.unwrap_single_item().value;
        // Figment knows spellings such as `yes` and `1`. `spelling` adds others, such as `enabled`.
        if let Some(is_on) = value.to_bool_lossy() {
            return visitor.visit_bool(is_on);
        }
        if let Some(word) = value.as_str()
            && let Some(choice) = spelling::choose(word, &["on", "off"])
        {
            return visitor.visit_bool(choice == "on");
        }
        // The visitor refuses the value, and says that it expected a boolean.
        value.deserialize_any(visitor)
    }

    fn deserialize_string<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value, Error> {
        self.unwrap_single_item().deserialize_any(visitor)
    }

    fn deserialize_option<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value, Error> {
        // A value that is present is never `None`, because TOML has no null.
        visitor.visit_some(self)
    }

    fn deserialize_newtype_struct<V: Visitor<'de>>(
        self,
        _name: &'static str,
        visitor: V,
    ) -> Result<V::Value, Error> {
        visitor.visit_newtype_struct(self.unwrap_single_item())
    }

    deserialize_numbers! {
        deserialize_u8 deserialize_u16 deserialize_u32 deserialize_u64
        deserialize_i8 deserialize_i16 deserialize_i32 deserialize_i64
        deserialize_f32 deserialize_f64
    }

    serde::forward_to_deserialize_any! {
        char str bytes byte_buf unit unit_struct tuple_struct map struct identifier ignored_any
    }
}

/// Records in `error` that the value at `key` is at fault. An error that already has a key keeps
/// that key, because it was set further inside and is more precise.
fn with_key(mut error: Error, key: &str) -> Error {
    if error.path.is_empty() {
        error.path.push(key.to_owned());
    }
    error
}

/// Hands the entries of a section to serde, one at a time.
struct SectionAccess<'a> {
    key: String,
    entries: std::collections::btree_map::IntoIter<String, Value>,
    /// Holds the full key and the value of the entry whose name serde has just read.
    pending_entry: Option<(String, Value)>,
    sources: &'a Sources,
}

impl<'de> MapAccess<'de> for SectionAccess<'_> {
    type Error = Error;

    fn next_key_seed<K: DeserializeSeed<'de>>(
        &mut self,
        seed: K,
    ) -> Result<Option<K::Value>, Error> {
        let Some((name, value)) = self.entries.next() else {
            return Ok(None);
        };
        let key = child_key(&self.key, &name);
        let field = seed
            .deserialize(StrDeserializer::new(&name))
            .map_err(|error| with_key(error, &key))?;
        self.pending_entry = Some((key, value));
        Ok(Some(field))
    }

    fn next_value_seed<V: DeserializeSeed<'de>>(&mut self, seed: V) -> Result<V::Value, Error> {
        let (key, value) = self
            .pending_entry
            .take()
            .expect("serde asks for the key first");
        seed.deserialize(Lenient::new(&key, value, self.sources))
            .map_err(|error| with_key(error, &key))
    }
}

/// Hands the items of a list to serde, one at a time.
struct ListAccess<'a> {
    key: String,
    items: std::iter::Enumerate<std::vec::IntoIter<Value>>,
    sources: &'a Sources,
}

impl<'de> SeqAccess<'de> for ListAccess<'_> {
    type Error = Error;

    fn next_element_seed<T: DeserializeSeed<'de>>(
        &mut self,
        seed: T,
    ) -> Result<Option<T::Value>, Error> {
        let Some((index, item)) = self.items.next() else {
            return Ok(None);
        };
        let key = item_key(&self.key, index);
        seed.deserialize(Lenient::new(&key, item, self.sources))
            .map(Some)
            .map_err(|error| with_key(error, &key))
    }
}

/// Holds a list whose items may contain commas, such as the words of a command.
#[derive(Clone, Debug)]
pub struct UnsplitList<T>(pub Vec<T>);

impl<'de, T: Deserialize<'de>> Deserialize<'de> for UnsplitList<T> {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        // `Lenient` splits text at commas when it is asked for a sequence, but not when it is asked
        // for a tuple. `Lenient` ignores the tuple's length.
        deserializer.deserialize_tuple(0, UnsplitListVisitor(PhantomData))
    }
}

struct UnsplitListVisitor<T>(PhantomData<T>);

impl<'de, T: Deserialize<'de>> Visitor<'de> for UnsplitListVisitor<T> {
    type Value = UnsplitList<T>;

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("a sequence")
    }

    fn visit_seq<A: SeqAccess<'de>>(self, items: A) -> Result<Self::Value, A::Error> {
        Vec::deserialize(SeqAccessDeserializer::new(items)).map(UnsplitList)
    }
}

/// Deserializes a `Vec<String>` field as an [`UnsplitList`].
pub(super) fn unsplit<'de, D: Deserializer<'de>>(deserializer: D) -> Result<Vec<String>, D::Error> {
    let UnsplitList(items) = UnsplitList::deserialize(deserializer)?;
    Ok(items)
}
