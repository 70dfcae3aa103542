//! Merging the file, the variables and the flags.
//!
//! Figment's own readers are not used. Its variables turn `007` into 7, and its errors and those of
//! the TOML parser quote values, any of which may be a secret.

use std::path::{Path, PathBuf};

use figment::error::Kind;
use figment::providers::Serialized;
use figment::value::{Dict, Value};
use figment::{Error, Figment};
use serde::Deserialize;
use toml::de::{DeTable, DeValue};

use super::inputs::Inputs;
use super::lenient::Lenient;
use super::mistakes::{ConfigError, refuse};
use super::outline::Outline;
use super::reader::Reader;
use super::settings::Settings;
use super::sources::{Source, child_key, item_key, line_at};
use super::spelling::{canonical_key, inside_quotes};
use super::variables::{self, CONFIG_VARIABLE};
use super::{locations, mistakes, paths};

pub(super) fn merge(inputs: &Inputs, reader: &mut Reader) -> Result<Settings, ConfigError> {
    let mut figment = Figment::new();
    if let Some((named_by, path)) = file_path(inputs)? {
        figment = figment.merge(Serialized::defaults(read_file(named_by, &path, reader)?));
    }
    let mut overrides = Vec::new();
    for (name, value) in inputs
        .variables
        .iter()
        .filter(|(_, value)| !value.is_empty())
    {
        if let Some(key) = variables::key_of(name, &value.to_string_lossy(), &mut reader.warnings)?
        {
            overrides.extend(
                inputs
                    .variable(name)?
                    .map(|text| (Source::Variable(name.clone()), key, text.into())),
            );
        }
    }
    for (name, value) in &inputs.flags {
        let key = variables::key_of_shorthand(name).to_owned();
        overrides.push((
            Source::Flag(format!("--{}", name.replace('_', "-"))),
            key,
            value.clone(),
        ));
    }
    overrides.sort_by_key(|(source, ..)| source.rank());
    for (source, key, value) in overrides {
        warn_if_credential_is_replaced(&key, &source, reader);
        reader.sources.record(&key, &source);
        figment = figment.merge(Serialized::default(&key, value));
    }
    let merged = figment
        .find_value("")
        .map_err(|error| ConfigError(mistakes::of_value(&error.kind)))?;
    let lists_clients = figment.contains("allow") || figment.contains("clients");
    reader.names_callers = lists_clients || inputs.had_listed_clients;
    reader.outline = Outline::of(&merged);
    let mut settings =
        Settings::deserialize(Lenient::new(String::new(), merged, reader)).map_err(|error| {
            ConfigError(format!(
                "{}: {}",
                reader.sources.locate(&error.path.concat()),
                mistakes::of_value(&error.kind)
            ))
        })?;
    settings.has_local_client = !lists_clients;
    reader.command_timeout = settings.secret_command_timeout;
    Ok(settings)
}

/// Returns the text of one top-level setting, whatever is wrong with the others or with the file's syntax.
pub(super) fn text_despite_errors(
    key: &str,
    inputs: &Inputs,
    reader: &mut Reader,
) -> Option<String> {
    let variable = format!("{}{}", variables::PREFIX, key.to_uppercase());
    let flag = inputs.flags.get(key).and_then(toml::Value::as_str);
    if let Some(text) = flag
        .or(inputs.variable(&variable).ok().flatten())
        .map(str::trim)
    {
        return Some(inside_quotes(text).unwrap_or(text).to_owned());
    }
    let (named_by, path) = file_path(inputs).ok()??;
    let text = reader.text(named_by, &path).ok()?;
    // An unclosed bracket would swallow the lines after it, so each is read alone.
    let mut lines = text
        .lines()
        .filter_map(|line| line.parse::<toml::Table>().ok())
        .flatten();
    let (_, value) = lines.find(|(name, _)| canonical_key("", name) == key)?;
    value.as_str().map(str::to_owned)
}

/// A key that is left over in a shell would otherwise lend another account, with no sign.
fn warn_if_credential_is_replaced(key: &str, source: &Source, reader: &mut Reader) {
    let secret = key.trim_end_matches("_file").trim_end_matches("_command");
    if !matches!(source, Source::Variable(name) if variables::is_credential(name)) {
        return;
    }
    for form in ["", "_file", "_command"].map(|ending| format!("{secret}{ending}")) {
        if reader.sources.is_in_file(&form) {
            reader.warn(
                &form,
                &format!("{source} is set, and is used in its place. Unset it to use this one"),
            );
        }
    }
}

fn file_path(inputs: &Inputs) -> Result<Option<(&'static str, PathBuf)>, ConfigError> {
    if let Some(path) = &inputs.file {
        return Ok(Some(("--config", paths::expand_home_in(path.clone()))));
    }
    let path = inputs.variable(CONFIG_VARIABLE)?.map(str::trim);
    Ok(path.map(|path| {
        (
            CONFIG_VARIABLE,
            paths::expand_home(inside_quotes(path).unwrap_or(path)),
        )
    }))
}

fn read_file(named_by: &str, path: &Path, reader: &mut Reader) -> Result<toml::Value, ConfigError> {
    let text = reader.text(named_by, path)?;
    if text.trim().is_empty() {
        // Also what a reload would see while an editor is saving.
        refuse!(
            "{} is empty. Put settings in it (a comment will do, and clients = [] admits nobody), or leave out --config",
            path.display()
        );
    }
    let invalid = |error: toml::de::Error| {
        let line = line_at(text.as_bytes(), error.span().map_or(0, |span| span.start));
        let cause = mistakes::of_syntax(text.lines().nth(line - 1).unwrap_or_default(), &error);
        ConfigError(format!(
            "{}, line {line}: this is not valid TOML: {cause}",
            path.display()
        ))
    };
    let with_spans = DeValue::Table(DeTable::parse(&text).map_err(invalid)?.into_inner());
    let mut value = toml::Value::Table(text.parse().map_err(invalid)?);
    let mut record = |key: &str, offset| {
        if locations::is_secret_key(key) {
            reader.file_with_secrets = Some(path.to_owned());
        }
        reader
            .sources
            .record_line(key, path, line_at(text.as_bytes(), offset))
    };
    match canonicalize("", &with_spans, &mut value, &mut record) {
        Some(key) => refuse!(
            "{}: it is set twice, in two spellings. Keep one",
            reader.sources.locate(&key)
        ),
        None => Ok(value),
    }
}

/// Gives each key its one spelling, and records where it stands. Stops at a key that is there twice, and returns it.
fn canonicalize(
    parent: &str,
    spans: &DeValue,
    value: &mut toml::Value,
    record: &mut impl FnMut(&str, usize),
) -> Option<String> {
    if let Some((spans, table)) = spans.as_table().zip(value.as_table_mut()) {
        let mut written = std::mem::take(table);
        return spans.iter().find_map(|(name, spans)| {
            let mut inner = written.remove(&**name.get_ref())?;
            let canonical = canonical_key(parent, name.get_ref());
            let key = child_key(parent, &canonical);
            record(&key, name.span().start);
            canonicalize(&key, spans.get_ref(), &mut inner, record)
                .or(table.insert(canonical, inner).and(Some(key)))
        });
    }
    spans
        .as_array()?
        .iter()
        .zip(value.as_array_mut()?)
        .enumerate()
        .find_map(|(index, (spans, item))| {
            record(&item_key(parent, index), spans.span().start);
            canonicalize(&item_key(parent, index), spans.get_ref(), item, record)
        })
}

/// The keys that a section takes, and none for what is no section. Serde names the fields of a
/// struct in its complaint about an unknown one.
pub(super) fn keys_under(section: &[&str]) -> &'static [&'static str] {
    let wrap = |inner: Value, name: &&str| Dict::from([(name.to_string(), inner)]).into();
    let probe = section
        .iter()
        .chain(&["?"])
        .rev()
        .fold(Value::from(0), wrap);
    match Settings::deserialize(Lenient::new(String::new(), probe, &mut Reader::default())) {
        Err(Error {
            kind: Kind::UnknownField(name, known),
            ..
        }) if name == "?" => known,
        _ => &[],
    }
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeSet;

    use super::*;

    fn documented(heading: &str) -> BTreeSet<&'static str> {
        let manual = include_str!("../../docs/settings.md");
        let (_, rest) = manual
            .split_once(&format!("\n## {heading}\n"))
            .expect(heading);
        let rows = rest
            .split("\n## ")
            .next()
            .unwrap()
            .lines()
            .filter(|line| line.starts_with("| `"));
        rows.flat_map(|row| row.split('|').nth(1).unwrap().split('`').skip(1).step_by(2))
            .collect()
    }

    #[test]
    fn the_manual_lists_exactly_the_settings_that_exist() {
        let mut plain = BTreeSet::new();
        for key in keys_under(&[]) {
            let (heading, keys) = match *key {
                "accounts" => ("`[accounts.NAME]`".into(), keys_under(&[key, "name"])),
                "clients" | "routes" => (format!("`[[{key}]]`"), keys_under(&[key])),
                _ => (format!("`[{key}]`"), keys_under(&[key])),
            };
            if keys.is_empty() {
                plain.insert(*key);
            } else {
                assert_eq!(
                    documented(&heading),
                    keys.iter().copied().collect(),
                    "{heading}"
                );
            }
        }
        assert_eq!(documented("Top level"), plain);
    }
}
