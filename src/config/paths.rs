//! The one place that turns a path as people write it into the path that they mean.

use std::path::{Path, PathBuf, is_separator};

use crate::platform;

/// A setting holds a path if its name says so.
pub(super) fn is_path_setting(key: &str) -> bool {
    ["_file", "_dir", "_ca"].iter().any(|end| key.ends_with(end))
}

/// Expands a leading `~`, `~user` or `$HOME`, which no shell has done for a file, a unit or a container.
pub(super) fn expand_home(path: &str) -> PathBuf {
    let (first, rest) = path.split_once(is_separator).unwrap_or((path, ""));
    let home = match first {
        "~" | "$HOME" | "${HOME}" => std::env::home_dir(),
        _ => first.strip_prefix('~').and_then(platform::home_of),
    };
    home.map_or_else(|| path.into(), |home| home.join(rest.trim_start_matches(is_separator)))
}

pub(super) fn expand_home_in(path: PathBuf) -> PathBuf {
    path.to_str().map(expand_home).unwrap_or(path)
}

/// A relative path counts from `directory`, so that a file means the same wherever the proxy starts.
pub(super) fn resolve(path: &str, directory: Option<&Path>) -> PathBuf {
    directory.unwrap_or(Path::new("")).join(expand_home(path))
}
