//! The types that need more than their text to be read. The deserializer knows each by its name.

use std::ops::Deref;
use std::path::{Path, PathBuf};

use secrecy::SecretString;
use serde::{Deserialize, Deserializer};

/// It may start with `~`, and a relative one counts from the settings file.
#[derive(Clone, Debug, PartialEq, Deserialize)]
pub struct UserPath(pub PathBuf);

impl Deref for UserPath {
    type Target = Path;

    fn deref(&self) -> &Path {
        &self.0
    }
}

pub(super) fn path<'de, D: Deserializer<'de>>(
    deserializer: D,
) -> Result<Option<PathBuf>, D::Error> {
    Ok(Some(UserPath::deserialize(deserializer)?.0))
}

/// It keeps the quotes and spaces that other values lose.
#[derive(Clone, Debug, Deserialize)]
pub struct SecretText(pub SecretString);

/// A list whose items may hold commas.
#[derive(Clone, Debug, Deserialize)]
pub struct UnsplitList<T>(pub Vec<T>);

pub(super) fn unsplit<'de, D: Deserializer<'de>>(deserializer: D) -> Result<Vec<String>, D::Error> {
    Ok(UnsplitList::deserialize(deserializer)?.0)
}

pub type CommandLine = UnsplitList<SecretString>;
