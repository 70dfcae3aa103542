//! Turns a path as people write it into the path that they mean.

use std::path::{Path, PathBuf, is_separator};

use crate::platform;

/// Expands a leading `~`, `~user` or `$HOME`. A shell usually expands them, but no shell sees a
/// path in a settings file, a systemd unit or a container's environment.
pub(super) fn expand_home(path: &str) -> PathBuf {
    let (first_component, rest) = path.split_once(is_separator).unwrap_or((path, ""));
    let home = match first_component {
        "~" | "$HOME" | "${HOME}" => std::env::home_dir(),
        _ => first_component
            .strip_prefix('~')
            .and_then(platform::home_of),
    };
    match home {
        Some(home) => home.join(rest.trim_start_matches(is_separator)),
        None => path.into(),
    }
}

/// Does the same as [`expand_home`] for a `PathBuf`. A path that is not UTF-8 stays as it is.
pub(super) fn expand_home_in_path(path: PathBuf) -> PathBuf {
    path.to_str().map(expand_home).unwrap_or(path)
}

/// Holds the path that a setting means, and the warnings about how it was written.
pub(super) struct ResolvedPath {
    pub path: String,
    pub warnings: Vec<String>,
}

/// Expands the home directory in `text`, and makes a relative path start at `directory`.
///
/// For a path from the settings file, `directory` is that file's directory. The path then means the
/// same wherever the proxy starts. For an environment variable or a flag, `directory` is empty, so
/// the path stays relative to the working directory.
///
/// `as_written` is the same as `text`, except that it keeps any quotes and spaces around the value
/// of a variable.
pub(super) fn resolve(text: &str, as_written: &str, directory: &Path) -> ResolvedPath {
    let mut warnings = Vec::new();
    // A Windows path such as "C:\temp" gets a control character, because TOML reads `\t` as a tab.
    if text.contains(char::is_control) {
        let warning =
            "the path has a control character. If it has backslashes, put it in single quotes";
        warnings.push(warning.to_owned());
    }
    let meant = directory.join(expand_home(text));
    let literal = directory.join(as_written);
    // The path is taken literally if only the literal path exists. For example, the proxy's stored
    // data may lie in a directory that really is named `~`. The expanded path would miss that data.
    let path = if literal.exists() && !meant.exists() {
        warnings.push(format!(
            "using {literal:?}, which exists. You may have meant {meant:?}: move it there"
        ));
        literal
    } else {
        meant
    };
    ResolvedPath {
        path: path.to_string_lossy().into_owned(),
        warnings,
    }
}
