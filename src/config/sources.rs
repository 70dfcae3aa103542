//! Records where each setting came from, so that a message can name its file and line, its variable
//! or its flag.
//!
//! A *key* is a setting's full name, such as `timeouts.reply` or `clients[1].from[2]`. The items of
//! a list count from 1.

use std::collections::BTreeMap;
use std::fmt;
use std::path::{Path, PathBuf};

use super::mistakes::ConfigError;
use super::variable_names::PREFIX;

/// Says where a setting was given. The type has no `Debug`, because a variable may hold a secret.
#[derive(Clone)]
pub(super) enum SettingSource {
    File {
        path: PathBuf,
        line: usize,
    },
    Variable {
        name: String,
        /// Holds the variable's value exactly as it was set.
        text: String,
    },
    /// Holds the flag's name, such as `--workers`.
    Flag(String),
}

/// Orders the kinds of source. A later variant overrides an earlier variant.
#[derive(PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Rank {
    File,
    /// Stands for a variable that starts with `MASV_PROXY_`.
    PrefixedVariable,
    /// Stands for a variable without that prefix, such as `MASV_API_KEY`. Such a variable overrides
    /// the prefixed variable for the same setting, such as `MASV_PROXY_ACCOUNTS__DEFAULT__API_KEY`.
    ShortVariable,
    Flag,
}

impl SettingSource {
    pub fn rank(&self) -> Rank {
        match self {
            Self::File { .. } => Rank::File,
            Self::Variable { name, .. } if name.starts_with(PREFIX) => Rank::PrefixedVariable,
            Self::Variable { .. } => Rank::ShortVariable,
            Self::Flag(_) => Rank::Flag,
        }
    }
}

impl fmt::Display for SettingSource {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::File { path, line } => write!(f, "{}, line {line}", path.display()),
            Self::Variable { name, .. } | Self::Flag(name) => f.write_str(name),
        }
    }
}

/// Maps each key that was given to its source.
#[derive(Default)]
pub(super) struct Sources {
    by_key: BTreeMap<String, SettingSource>,
}

impl Sources {
    /// Records that a variable or a flag sets `key`. The new value replaces a whole list or
    /// section, so the sources of any keys inside `key` are forgotten.
    pub fn record(&mut self, key: &str, source: &SettingSource) {
        self.by_key.retain(|recorded, _| !is_inside(recorded, key));
        // Setting `tls.cert_file` also creates the section `tls`. Each such section gets this
        // source unless it has a source already, so that a message about the section can name a
        // place.
        for (section_end, _) in key.match_indices('.') {
            let section = key[..section_end].to_owned();
            self.by_key.entry(section).or_insert_with(|| source.clone());
        }
        self.by_key.insert(key.to_owned(), source.clone());
    }

    /// Records the line of a key in the settings file. The file is read before the variables and
    /// the flags, so there are no earlier sources to forget.
    pub fn record_line(&mut self, key: &str, path: &Path, line: usize) {
        let path = path.to_owned();
        self.by_key
            .insert(key.to_owned(), SettingSource::File { path, line });
    }

    /// Returns the source of the key, or else the source of the nearest list or section around the
    /// key.
    pub fn source_of(&self, mut key: &str) -> Option<&SettingSource> {
        loop {
            if let Some(source) = self.by_key.get(key) {
                return Some(source);
            }
            let parent_end = key.rfind(['.', '['])?;
            key = &key[..parent_end];
        }
    }

    /// Returns whether a variable gave this key, or created this section. For example, if a
    /// variable gave the list `allow`, the result is true for `allow` and false for `allow[1]`.
    pub fn is_variable(&self, key: &str) -> bool {
        self.variable_text(key).is_some()
    }

    /// Returns the raw text of the variable that gave exactly this key, or `None` if no variable
    /// did. The text still has any quotes and spaces, which the deserializer removes.
    pub fn variable_text(&self, key: &str) -> Option<&str> {
        match self.by_key.get(key)? {
            SettingSource::Variable { text, .. } => Some(text),
            _ => None,
        }
    }

    /// Returns whether the settings file gave exactly this key.
    pub fn is_in_file(&self, key: &str) -> bool {
        matches!(self.by_key.get(key), Some(SettingSource::File { .. }))
    }

    /// Returns the directory of the settings file, if that file is the key's
    /// [source](Self::source_of).
    pub fn directory(&self, key: &str) -> Option<PathBuf> {
        match self.source_of(key)? {
            // `Path::parent` of `proxy.toml` is empty. Joining the parent to `.` gives a usable
            // directory, and leaves an absolute path unchanged.
            SettingSource::File { path, .. } => Some(Path::new(".").join(path.parent()?)),
            _ => None,
        }
    }

    /// Returns where the key was given, such as `proxy.toml, line 3` or `MASV_PROXY_LISTEN`.
    /// Returns the word `settings` if neither the key nor its section was given.
    pub fn place(&self, key: &str) -> String {
        self.source_of(key)
            .map_or("settings".into(), ToString::to_string)
    }

    /// Returns the place followed by the key, such as `proxy.toml, line 3: timeouts.reply`.
    fn place_and_key(&self, key: &str) -> String {
        format!("{}: {}", self.place(key), key.escape_debug())
    }

    /// Returns the name by which the user knows the setting, such as `MASV_PROXY_WORKERS`,
    /// `--workers` or `proxy.toml, line 3: workers`. Returns the bare key if neither the setting
    /// nor its section was given.
    pub fn setting_name(&self, key: &str) -> String {
        match self.source_of(key) {
            Some(SettingSource::File { .. }) => self.place_and_key(key),
            Some(source) => source.to_string(),
            None => key.to_owned(),
        }
    }

    /// Builds an error that starts with the setting's [name](Self::setting_name).
    pub fn mistake(&self, key: &str, cause: impl fmt::Display) -> ConfigError {
        ConfigError(format!("{}: {cause}", self.setting_name(key)))
    }

    /// Builds an error that starts with the setting's place and key, such as `MASV_PROXY_ALLOW:
    /// allow[2]`. Unlike [`Self::mistake`], this method names the key even if a variable or a flag
    /// gave the setting.
    pub fn mistake_with_key(&self, key: &str, cause: impl fmt::Display) -> ConfigError {
        ConfigError(format!("{}: {cause}", self.place_and_key(key)))
    }
}

/// Returns whether `key` lies inside the section or the list `parent`, at any depth.
fn is_inside(key: &str, parent: &str) -> bool {
    key.strip_prefix(parent)
        .is_some_and(|rest| rest.starts_with(['.', '[']))
}

/// Returns the key of the setting `name` in the section `parent`, which is empty at the top level.
pub(super) fn child_key(parent: &str, name: &str) -> String {
    if parent.is_empty() {
        name.to_owned()
    } else {
        format!("{parent}.{name}")
    }
}

/// Returns the key of a list's item. `index` counts from 0, and the key counts from 1.
pub(super) fn item_key(list: &str, index: usize) -> String {
    format!("{list}[{}]", index + 1)
}
