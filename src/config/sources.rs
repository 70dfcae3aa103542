//! Where each setting came from. Every message gets its file and line, variable or flag from here.
//!
//! A key is a setting's full name, such as `timeouts.reply` or `clients[1].from[2]`. Lists count from 1.

use std::collections::BTreeMap;
use std::fmt;
use std::path::{Path, PathBuf};

use super::mistakes::ConfigError;
use super::variables::PREFIX;

#[derive(Clone)]
pub(super) enum Source {
    /// With the line.
    File(PathBuf, usize),
    Variable(String),
    Flag(String),
}

impl Source {
    /// A source of a higher rank overrides one of a lower rank. `MASV_API_KEY` overrides its long form.
    pub fn rank(&self) -> u8 {
        match self {
            Self::File(..) => 0,
            Self::Variable(name) => 1 + u8::from(!name.starts_with(PREFIX)),
            Self::Flag(_) => 3,
        }
    }
}

impl fmt::Display for Source {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::File(path, line) => write!(f, "{}, line {line}", path.display()),
            Self::Variable(name) | Self::Flag(name) => f.write_str(name),
        }
    }
}

#[derive(Default)]
pub(super) struct Sources(BTreeMap<String, Source>);

impl Sources {
    /// The new value replaces all that was under the key.
    pub fn record(&mut self, key: &str, source: &Source) {
        self.0.retain(|other, _| {
            !other
                .strip_prefix(key)
                .is_some_and(|rest| rest.starts_with(['.', '[']))
        });
        for (end, _) in key.match_indices('.') {
            self.0
                .entry(key[..end].to_owned())
                .or_insert_with(|| source.clone());
        }
        self.0.insert(key.to_owned(), source.clone());
    }

    /// For a file's keys, which replace nothing.
    pub fn record_line(&mut self, key: &str, path: &Path, line: usize) {
        self.0
            .insert(key.to_owned(), Source::File(path.to_owned(), line));
    }

    /// The source of the key, or else of the nearest list or section around it.
    pub fn of(&self, mut key: &str) -> Option<&Source> {
        loop {
            if let Some(source) = self.0.get(key) {
                return Some(source);
            }
            key = &key[..key.rfind(['.', '['])?];
        }
    }

    /// Whether the value is the whole text of a variable.
    pub fn is_variable(&self, key: &str) -> bool {
        matches!(self.0.get(key), Some(Source::Variable(_)))
    }

    pub fn is_in_file(&self, key: &str) -> bool {
        matches!(self.0.get(key), Some(Source::File(..)))
    }

    /// The directory of the file that set the key.
    pub fn directory(&self, key: &str) -> Option<PathBuf> {
        match self.of(key)? {
            Source::File(path, _) => Some(Path::new(".").join(path.parent()?)),
            _ => None,
        }
    }

    /// Such as `proxy.toml, line 3` or `MASV_PROXY_LISTEN`.
    pub fn place(&self, key: &str) -> String {
        self.of(key).map_or("settings".into(), ToString::to_string)
    }

    /// The place and the key, such as `proxy.toml, line 3: timeouts.reply`.
    pub fn locate(&self, key: &str) -> String {
        format!("{}: {}", self.place(key), key.escape_debug())
    }

    pub fn mistake(&self, key: &str, cause: impl fmt::Display) -> ConfigError {
        ConfigError(format!("{}: {cause}", self.name(key)))
    }

    /// What the user knows the setting as. A variable or a flag needs no key beside it.
    pub fn name(&self, key: &str) -> String {
        match self.of(key) {
            Some(Source::File(..)) => self.locate(key),
            Some(source) => source.to_string(),
            None => key.to_owned(),
        }
    }
}

pub(super) fn child_key(parent: &str, name: &str) -> String {
    if parent.is_empty() {
        name.to_owned()
    } else {
        format!("{parent}.{name}")
    }
}

pub(super) fn item_key(list: &str, index: usize) -> String {
    format!("{list}[{}]", index + 1)
}

pub(super) fn line_at(text: &[u8], offset: usize) -> usize {
    text.iter()
        .take(offset)
        .filter(|byte| **byte == b'\n')
        .count()
        + 1
}
