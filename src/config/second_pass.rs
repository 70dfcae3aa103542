//! Resolves the paths in the deserialized settings, and warns of values that may not mean what
//! their writer intended.
//!
//! The first pass merges the values from the settings file, the environment variables and the
//! flags, and deserializes them. The second pass walks the same values again. The second pass needs
//! those raw values because a warning quotes a value as it was written, and a typed setting such as
//! a `Duration` does not keep that text.

use std::collections::BTreeMap;
use std::path::PathBuf;

use figment::value::Value;
use serde::Deserialize;

use super::lenient::Lenient;
use super::reader::SettingsReader;
use super::settings::{DURATION_KEYS, Settings};
use super::sources::{child_key, item_key};
use super::{audit, network, paths, quantities};

/// Resolves each path in `settings`, and adds the warnings to `reader`. `merged` holds the values
/// that `settings` was deserialized from.
pub(super) fn run(settings: &mut Settings, merged: Value, reader: &mut SettingsReader) {
    // A listener may be a Unix socket whose path starts with `~`.
    for listener in settings.listen.iter_mut().chain(&mut settings.admin_listen) {
        listener.expand_home();
    }
    let mut pass = SecondPass {
        unresolved_paths: settings.paths_mut(),
        reader,
    };
    // The empty key stands for the top level.
    pass.visit("", merged);
}

struct SecondPass<'a> {
    /// Holds the path settings that the walk has not reached yet, by key.
    unresolved_paths: BTreeMap<String, &'a mut PathBuf>,
    reader: &'a mut SettingsReader,
}

impl SecondPass<'_> {
    /// Handles the setting `key`, or each setting in it if `key` is a section.
    fn visit(&mut self, key: &str, value: Value) {
        if let Some(path) = self.unresolved_paths.remove(key) {
            self.resolve_path(key, path);
        } else if DURATION_KEYS.contains(&key) {
            self.warn_if_doubtful(key, value, quantities::duration_warning);
        } else if is_list_of_networks(key) {
            for (index, item) in self.list_items(key, value).into_iter().enumerate() {
                self.warn_if_doubtful(
                    &item_key(key, index),
                    item,
                    network::unspecified_address_warning,
                );
            }
        } else if key == "clients" {
            // No other list of sections holds a path, a duration or a network.
            for (index, client) in self.list_items(key, value).into_iter().enumerate() {
                self.visit(&item_key(key, index), client);
            }
        } else if let Value::Dict(_, section) = value {
            for (name, child) in section {
                self.visit(&child_key(key, &name), child);
            }
        }
    }

    /// Returns the items of the list `key`, which may also be written as text with commas.
    ///
    /// Errors are ignored, because the first pass has already accepted the value.
    fn list_items(&self, key: &str, value: Value) -> Vec<Value> {
        let list = Lenient::new(key, value, &self.reader.sources);
        list.list_items().unwrap_or_default()
    }

    /// Passes the text of `value` to `warning_for`, and adds any warning that it returns.
    fn warn_if_doubtful(
        &mut self,
        key: &str,
        value: Value,
        warning_for: fn(&str) -> Option<String>,
    ) {
        let text = String::deserialize(Lenient::new(key, value, &self.reader.sources));
        if let Ok(text) = text
            && let Some(warning) = warning_for(&text)
        {
            self.reader.warn(key, &warning);
        }
    }

    /// Expands `~` in `path`. If the settings file gave a relative path, makes the path start at
    /// that file's directory.
    fn resolve_path(&mut self, key: &str, path: &mut PathBuf) {
        let text = path.to_string_lossy();
        // `audit_log` also takes values such as `-` and `off`, which must not become file names.
        if key == audit::KEY && audit::is_keyword(&text) {
            return;
        }
        let sources = &self.reader.sources;
        // The deserializer removes quotes and spaces around a variable's value. The raw text is
        // passed on too, because it is used if a file exists only under that literal name.
        let as_written = sources.variable_text(key).unwrap_or(&text);
        // A path from a variable or a flag stays relative to the working directory.
        let directory = sources.directory(key).unwrap_or_default();
        let resolved = paths::resolve(&text, as_written, &directory);
        for warning in &resolved.warnings {
            self.reader.warn(key, warning);
        }
        *path = resolved.path.into();
    }
}

fn is_list_of_networks(key: &str) -> bool {
    let belongs_to_client = key.starts_with("clients[");
    key == "allow" || key == "trusted_proxies" || (belongs_to_client && key.ends_with(".from"))
}
