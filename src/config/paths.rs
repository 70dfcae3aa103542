//! The one place that turns a path as people write it into the path that they mean.

use std::path::{PathBuf, is_separator};

use super::audit;
use super::reader::Reader;
use crate::platform;

/// Expands a leading `~`, `~user` or `$HOME`, which no shell has done for a file, a unit or a container.
pub(super) fn expand_home(path: &str) -> PathBuf {
    let (first, rest) = path.split_once(is_separator).unwrap_or((path, ""));
    let home = match first {
        "~" | "$HOME" | "${HOME}" => std::env::home_dir(),
        _ => first.strip_prefix('~').and_then(platform::home_of),
    };
    home.map_or_else(
        || path.into(),
        |home| home.join(rest.trim_start_matches(is_separator)),
    )
}

pub(super) fn expand_home_in(path: PathBuf) -> PathBuf {
    path.to_str().map(expand_home).unwrap_or(path)
}

/// A relative path counts from the file that gave it, so that the file means the same wherever the proxy starts.
pub(super) fn resolve(key: &str, text: &str, written: &str, reader: &mut Reader) -> String {
    if key == audit::KEY && audit::is_word(text) {
        return text.to_owned();
    }
    // As in "C:\temp", where TOML reads a tab.
    if text.contains(char::is_control) {
        reader.warn(
            key,
            "the path has a control character. If it has backslashes, put it in single quotes",
        );
    }
    let directory = reader.sources.directory(key).unwrap_or_default();
    let meant = directory.join(expand_home(text));
    let literal = directory.join(written);
    // State may lie in a directory that really is named `~`, and must not be left behind.
    if literal.exists() && !meant.exists() {
        reader.warn(
            key,
            &format!(
                "using {literal:?}, which exists. You may have meant {meant:?}: move it there"
            ),
        );
        return literal.to_string_lossy().into_owned();
    }
    meant.to_string_lossy().into_owned()
}
