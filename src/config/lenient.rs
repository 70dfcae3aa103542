//! The one deserializer for all settings. It reads a value as the type that the setting has, so a
//! new setting takes the ordinary spellings without any code of its own.
//!
//! One value serves as a list, words ignore letter case, and text serves as a number or a switch.
//! Text is never read as anything else where text is wanted, so the password `007` stays as it is.

use std::path::Path;

use figment::Error;
use figment::value::Value;
use serde::de::value::StrDeserializer;
use serde::de::{self, DeserializeSeed, Deserializer, MapAccess, SeqAccess, Visitor};

use super::reader::Reader;
use super::sources::{child_key, item_key};
use super::{network, paths, quantities, secret, spelling};

/// An error's `path` holds one item: the key of the value at fault.
pub(super) struct Lenient<'a> {
    key: String,
    value: Value,
    reader: &'a mut Reader,
}

impl<'a> Lenient<'a> {
    pub fn new(key: String, value: Value, reader: &'a mut Reader) -> Self {
        let value = match value {
            Value::String(_, text) if !secret::is_secret_setting(&key) => tidy(&key, &text, reader).into(),
            other => other,
        };
        Self { key, value, reader }
    }

    /// A list of one serves as its item.
    fn single(self) -> Self {
        match self.value {
            Value::Array(_, mut items) if items.len() == 1 => Self::new(self.key, items.remove(0), self.reader),
            _ => self,
        }
    }

    /// Text in place of a list is a TOML array, or items joined with commas.
    fn items_of(&self, text: &str) -> Result<Vec<Value>, String> {
        if text.starts_with('[') && text.ends_with(']') {
            let array = text.parse::<toml::Value>();
            let array = array.map_err(|error| format!("this is not a valid TOML array: {}", error.message()))?;
            return Ok(Value::serialize(array).ok().and_then(Value::into_array).unwrap_or_default());
        }
        // In these, a comma may be part of the item.
        if self.key.ends_with("cert_names") || self.key.ends_with("_command") {
            return Ok(vec![text.into()]);
        }
        let items = text.split(',').map(str::trim).filter(|item| !item.is_empty());
        Ok(items.map(|item| spelling::inside_quotes(item).unwrap_or(item).into()).collect())
    }
}

/// Takes off what an env file leaves around a value, and resolves paths.
fn tidy(key: &str, written: &str, reader: &mut Reader) -> String {
    let mut text = written;
    if reader.sources.is_variable(key) {
        text = spelling::inside_quotes(text.trim()).unwrap_or(text.trim());
    }
    if paths::is_path_setting(key) {
        // As in "C:\temp", where TOML reads a tab.
        if text.contains(char::is_control) {
            reader.warn(key, "the path has a control character. If it has backslashes, put it in single quotes");
        }
        let directory = reader.sources.directory(key);
        let meant = paths::resolve(text, directory.as_deref());
        let literal = directory.as_deref().unwrap_or(Path::new("")).join(written);
        // State may lie in a directory that really is named `~`, and must not be left behind.
        if literal.exists() && !meant.exists() {
            reader.warn(key, &format!("using {literal:?}, which exists. You may have meant {meant:?}: move it there"));
            return literal.to_string_lossy().into_owned();
        }
        return meant.to_string_lossy().into_owned();
    }
    match text.strip_prefix("unix:") {
        Some(socket) if key.contains("listen") => format!("unix:{}", paths::expand_home(socket).display()),
        _ if key.contains("_command[") && text.starts_with("~/") => paths::expand_home(text).display().to_string(),
        _ => text.to_owned(),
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
        let Self { key, value, reader } = self;
        match value {
            Value::Dict(_, entries) => {
                visitor.visit_map(Section { key, entries: entries.into_iter(), next: None, reader })
            }
            Value::Array(_, items) => visitor.visit_seq(List { key, items: items.into_iter().enumerate(), reader }),
            plain => plain.deserialize_any(visitor),
        }
    }

    fn deserialize_seq<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value, Error> {
        let items = match &self.value {
            Value::Array(_, items) => items.clone(),
            Value::String(_, text) => self.items_of(text)?,
            one => vec![one.clone()],
        };
        Self { value: items.into(), ..self }.deserialize_any(visitor)
    }

    fn deserialize_enum<V: Visitor<'de>>(
        self,
        name: &'static str,
        choices: &'static [&'static str],
        visitor: V,
    ) -> Result<V::Value, Error> {
        let Self { key, value, reader } = self.single();
        let mut choice = value.as_str().and_then(|word| spelling::choose(word, choices));
        if let Some(number) = value.to_i128().and_then(|number| usize::try_from(number).ok()) {
            choice = choices.get(number).copied();
            choice.inspect(|choice| reader.warn(&key, &format!("{number} is read as {choice:?}. Write the word")));
        }
        match choice {
            Some(choice) => StrDeserializer::new(choice).deserialize_enum(name, choices, visitor),
            None => Err(de::Error::unknown_variant("", choices)),
        }
    }

    fn deserialize_bool<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value, Error> {
        let value = self.single().value;
        let word = value.as_str().and_then(|word| spelling::choose(word, &["on", "off"]));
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

    fn deserialize_newtype_struct<V: Visitor<'de>>(self, name: &'static str, visitor: V) -> Result<V::Value, Error> {
        let warning = match name {
            "NetworkText" => self.value.as_str().and_then(network::warning),
            "SpanText" => self.value.as_str().and_then(quantities::warning),
            _ => None,
        };
        if let Some(warning) = warning {
            self.reader.warn(&self.key, &warning);
        }
        visitor.visit_newtype_struct(self)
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

    fn next_key_seed<K: DeserializeSeed<'de>>(&mut self, seed: K) -> Result<Option<K::Value>, Error> {
        let Some((name, value)) = self.entries.next() else {
            return Ok(None);
        };
        let (key, _) = self.next.insert((child_key(&self.key, &name), value));
        seed.deserialize(StrDeserializer::new(&name)).map(Some).map_err(|error| blame(error, key))
    }

    fn next_value_seed<V: DeserializeSeed<'de>>(&mut self, seed: V) -> Result<V::Value, Error> {
        let (key, value) = self.next.take().expect("serde asks for the key first");
        seed.deserialize(Lenient::new(key.clone(), value, self.reader)).map_err(|error| blame(error, &key))
    }
}

struct List<'a> {
    key: String,
    items: std::iter::Enumerate<std::vec::IntoIter<Value>>,
    reader: &'a mut Reader,
}

impl<'de> SeqAccess<'de> for List<'_> {
    type Error = Error;

    fn next_element_seed<T: DeserializeSeed<'de>>(&mut self, seed: T) -> Result<Option<T::Value>, Error> {
        let Some((index, item)) = self.items.next() else {
            return Ok(None);
        };
        // Most clients have one role, which a message should not call `role[1]`.
        let is_only_role = index == 0 && self.items.len() == 0 && self.key.ends_with(".role");
        let key = if is_only_role { self.key.clone() } else { item_key(&self.key, index) };
        seed.deserialize(Lenient::new(key.clone(), item, self.reader)).map(Some).map_err(|error| blame(error, &key))
    }
}
