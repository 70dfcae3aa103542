//! Finds and parses the settings file, and records the line of each key.

use std::path::PathBuf;

use toml::de::{DeTable, DeValue};

use super::inputs::Inputs;
use super::mistakes::{self, ConfigError, refuse};
use super::paths;
use super::reader::SettingsReader;
use super::secret::is_secret_setting;
use super::sources::{child_key, item_key};
use super::spelling::{canonical_key, trim_and_unquote};
use super::text_file::line_at;
use super::variable_names::CONFIG_VARIABLE;

/// Stands for the parent of a top-level key.
const TOP_LEVEL: &str = "";

/// Names the TOML file that holds the settings.
pub(super) struct SettingsFile {
    path: PathBuf,
    /// Names the flag or the variable that gave the path, for error messages.
    named_by: &'static str,
}

/// Holds a key that the file sets in two spellings, such as `workers` and `Workers`.
struct DuplicateKey(String);

impl SettingsFile {
    /// Returns the file that `--config` or else `MASV_PROXY_CONFIG` names, or `None` if neither is
    /// set.
    pub fn named_in(inputs: &Inputs) -> Result<Option<Self>, ConfigError> {
        if let Some(path) = &inputs.file {
            return Ok(Some(Self {
                path: paths::expand_home_in_path(path.clone()),
                named_by: "--config",
            }));
        }
        let Some(text) = inputs.variable(CONFIG_VARIABLE)? else {
            return Ok(None);
        };
        Ok(Some(Self {
            path: paths::expand_home(trim_and_unquote(text)),
            named_by: CONFIG_VARIABLE,
        }))
    }

    /// Returns the file's values, with each key in its canonical spelling, such as `log_format` for
    /// `Log-Format`. Records in `reader` the line of each key, and whether the file holds a secret.
    pub fn read(&self, reader: &mut SettingsReader) -> Result<toml::Value, ConfigError> {
        let text = reader.text(self.named_by, &self.path)?;
        if text.trim().is_empty() {
            // An editor may empty the file for a moment while it saves. An empty file is refused,
            // so that a reload in that moment does not drop every setting.
            refuse!(
                "{} is empty. Put settings in it (a comment will do, and clients = [] admits \
                 nobody), or leave out --config",
                self.path.display()
            );
        }
        // The text is parsed twice. `toml::Value` is the form that the caller needs, but only
        // `DeValue` keeps the position of each key.
        let syntax_error = |error| self.syntax_error(&text, &error);
        let spanned_table = DeTable::parse(&text).map_err(syntax_error)?;
        let spans = DeValue::Table(spanned_table.into_inner());
        let mut value = toml::Value::Table(text.parse().map_err(syntax_error)?);

        let mut record = |key: &str, offset| {
            if is_secret_setting(key) {
                reader.file_with_secrets = Some(self.path.clone());
            }
            let line = line_at(text.as_bytes(), offset);
            reader.sources.record_line(key, &self.path, line);
        };
        if let Err(DuplicateKey(key)) = canonicalize(TOP_LEVEL, &spans, &mut value, &mut record) {
            let cause = "it is set twice, in two spellings. Keep one";
            return Err(reader.sources.mistake_with_key(&key, cause));
        }
        Ok(value)
    }

    /// Returns the text of one top-level setting, even if the rest of the file is not valid TOML.
    /// Returns `None` if the file is unreadable, or does not set `key` to a string.
    pub fn text_despite_errors(&self, key: &str, reader: &mut SettingsReader) -> Option<String> {
        let text = reader.text(self.named_by, &self.path).ok()?;
        // Each line is parsed alone, because an unclosed bracket would swallow the lines after it.
        let mut assignments = text
            .lines()
            .filter_map(|line| line.parse::<toml::Table>().ok())
            .flatten();
        let (_, value) = assignments.find(|(name, _)| canonical_key(TOP_LEVEL, name) == key)?;
        value.as_str().map(str::to_owned)
    }

    fn syntax_error(&self, text: &str, error: &toml::de::Error) -> ConfigError {
        let offset = error.span().map_or(0, |span| span.start);
        let line = line_at(text.as_bytes(), offset);
        let broken_line = text.lines().nth(line - 1).unwrap_or_default();
        let cause = mistakes::describe_syntax_error(broken_line, error);
        ConfigError(format!(
            "{}, line {line}: this is not valid TOML: {cause}",
            self.path.display()
        ))
    }
}

/// Rewrites each key below `parent` to its canonical spelling, and calls `record` with the full
/// key, such as `timeouts.reply`, and its byte offset in the file.
///
/// `spans` is the same tree as `value`, with positions.
fn canonicalize(
    parent: &str,
    spans: &DeValue,
    value: &mut toml::Value,
    record: &mut impl FnMut(&str, usize),
) -> Result<(), DuplicateKey> {
    match (spans, value) {
        (DeValue::Table(spans), toml::Value::Table(table)) => {
            let mut as_written = std::mem::take(table);
            for (name, child_spans) in spans.iter() {
                let written_name: &str = name.get_ref();
                // Both trees come from the same text, so the key is always found.
                let Some(mut child) = as_written.remove(written_name) else {
                    continue;
                };
                let canonical_name = canonical_key(parent, written_name);
                let key = child_key(parent, &canonical_name);
                record(&key, name.span().start);
                canonicalize(&key, child_spans.get_ref(), &mut child, record)?;
                if table.insert(canonical_name, child).is_some() {
                    return Err(DuplicateKey(key));
                }
            }
        }
        (DeValue::Array(spans), toml::Value::Array(items)) => {
            for (index, (item_spans, item)) in spans.iter().zip(items).enumerate() {
                let key = item_key(parent, index);
                record(&key, item_spans.span().start);
                canonicalize(&key, item_spans.get_ref(), item, record)?;
            }
        }
        // Any other value is a scalar, which has no keys inside it.
        _ => {}
    }
    Ok(())
}
