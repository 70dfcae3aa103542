//! Reads a secret, whether it is given directly, as a file or by a command. These three ways are
//! the secret's *forms*. A *key* here is the full name of a setting, such as `store_password`.

use std::path::{Path, PathBuf};

use secrecy::{ExposeSecret, SecretString};

use super::command::SecretCommand;
use super::lenient::UnsplitList;
use super::mistakes::{ConfigError, is_zero_width, refuse};
use super::reader::SettingsReader;
use super::secret_origin::{OriginKind, SecretOrigin, secret_in_file};
use super::sources::{SettingSource, Sources};
use super::spelling::{choose, inside_quotes};
use super::text_file::{decode, only_line};

/// Lists the settings whose value is a secret. `store` is among them because its URL may hold a
/// password.
const SECRET_KEYS: [&str; 7] = [
    "api_key",
    "password",
    "store",
    "store_key",
    "store_key_previous",
    "store_password",
    "store_sentinel_password",
];

/// Holds a program followed by its arguments.
pub type CommandLine = UnsplitList<SecretString>;

/// Holds the three settings that can give one secret: `NAME`, `NAME_file` and `NAME_command`.
pub(super) struct Forms<'a> {
    pub direct: &'a Option<SecretString>,
    pub file: &'a Option<PathBuf>,
    pub command: &'a Option<CommandLine>,
}

/// Holds the value of one of the settings in [`Forms`].
enum Form<'a> {
    Direct(&'a SecretString),
    File(&'a Path),
    Command(&'a [SecretString]),
}

/// Holds a secret that has been read, and where it came from.
pub(super) struct Secret {
    /// Names the setting that gave the secret, such as `store_key_file`.
    pub setting_key: String,
    /// Holds the secret without line endings, so that it is the same from every source.
    pub value: SecretString,
    /// Holds the same text as `value`, except that a directly given secret keeps its line ending.
    /// The store's key and password use this text, because the store may have been set up with the
    /// ending as part of the secret.
    pub as_given: SecretString,
    /// Says how to read the secret again. The origin is `Fixed` if the secret cannot change.
    pub origin: SecretOrigin,
}

/// Returns whether the setting `key`, such as `accounts.default.api_key`, holds a secret directly.
pub(super) fn is_secret_setting(key: &str) -> bool {
    let last_segment = key.rsplit('.').next();
    last_segment.is_some_and(|name| SECRET_KEYS.contains(&name))
}

/// Reads the secret `key` from whichever of its forms is set. Returns `None` if no form is set.
pub(super) fn read(
    key: &str,
    forms: Forms,
    reader: &mut SettingsReader,
) -> Result<Option<Secret>, ConfigError> {
    // From here on, `key` names the chosen form, so it may end in `_file` or `_command`.
    let Some((key, form)) = choose_form(key, forms, &reader.sources)? else {
        return Ok(None);
    };
    let (value, kind) = match form {
        Form::Direct(deserialized) => {
            // The deserializer removes the quotes and spaces around a variable's text, but they may
            // be part of a secret.
            let given = match reader.sources.variable_text(&key) {
                Some(text) => SecretString::from(text),
                None => deserialized.clone(),
            };
            (without_line_endings(&given), OriginKind::Fixed(given))
        }
        // `check --no-secrets` reads no secret's file and runs no command.
        Form::File(_) | Form::Command(_) if reader.skips_secrets => {
            (stand_in(&key), OriginKind::Fixed(stand_in(&key)))
        }
        Form::File(path) => from_file(&key, path, reader)?,
        Form::Command(words) => from_command(&key, words, reader)?,
    };
    let as_given = match &kind {
        OriginKind::Fixed(given) => given.clone(),
        OriginKind::File(_) | OriginKind::Command { .. } => value.clone(),
    };
    let setting = reader.sources.setting_name(&key);
    Ok(Some(Secret {
        setting_key: key,
        value,
        as_given,
        origin: SecretOrigin { setting, kind },
    }))
}

/// Returns the form that applies, together with its key, or `None` if no form is set.
///
/// The form whose source has the highest rank wins. For example, an environment variable outranks
/// the settings file, and so overrides every form in the file. Fails if two forms share the highest
/// rank.
fn choose_form<'a>(
    key: &str,
    forms: Forms<'a>,
    sources: &Sources,
) -> Result<Option<(String, Form<'a>)>, ConfigError> {
    let mut candidates = Vec::new();
    if let Some(secret) = forms.direct {
        candidates.push((key.to_owned(), Form::Direct(secret)));
    }
    if let Some(path) = forms.file {
        candidates.push((format!("{key}_file"), Form::File(path)));
    }
    if let Some(UnsplitList(words)) = forms.command {
        candidates.push((format!("{key}_command"), Form::Command(words)));
    }

    let rank_of = |key: &str| sources.source_of(key).map(SettingSource::rank);
    let highest_rank = candidates.iter().filter_map(|(key, _)| rank_of(key)).max();
    candidates.retain(|(key, _)| rank_of(key) == highest_rank);
    if let [(first_key, _), (second_key, _), ..] = &candidates[..] {
        let first = sources.setting_name(first_key);
        let second = sources.setting_name(second_key);
        refuse!("both {first} and {second} are set. Keep one");
    }
    Ok(candidates.pop())
}

/// Returns a stand-in for a secret that `check --no-secrets` does not read.
///
/// The stand-in is long enough to pass as `store_key`. It contains `key`, so that `store_key` and
/// `store_key_previous` do not seem to be equal.
pub(super) fn stand_in(key: &str) -> SecretString {
    format!(
        "a stand-in for the secret of the setting {}",
        key.escape_default()
    )
    .into()
}

/// Removes a byte order mark and line endings, as if the value had been read from a file. A
/// variable is often filled from a file, as in `$(cat key.txt)`. A value that is not one line of
/// text stays as it is.
fn without_line_endings(given: &SecretString) -> SecretString {
    // A value that cannot be decoded gives empty text, which `only_line` refuses.
    let text = decode(given.expose_secret().as_bytes()).unwrap_or_default();
    match only_line(&text) {
        Ok(line) => line.into(),
        Err(_) => given.clone(),
    }
}

/// Reads a secret from a file. The file may be a pipe, which can be read only once, so the origin
/// of a pipe's secret is `Fixed`.
fn from_file(
    key: &str,
    path: &Path,
    reader: &mut SettingsReader,
) -> Result<(SecretString, OriginKind), ConfigError> {
    let text = reader.text(key, path);
    let is_surely_a_path = path.is_absolute() || path.starts_with(".") || path.starts_with("..");
    // A user may have put the secret itself where its path belongs. The error in `text` would quote
    // that secret, so it is replaced by a message that does not quote the value. A missing path
    // alone is no mistake: on a reload, a pipe may be gone, and `text` holds what the pipe gave
    // before.
    if !path.exists() && text.is_err() && !is_surely_a_path {
        let name = reader.sources.setting_name(key);
        let direct_form = name.trim_end_matches("_FILE");
        let remedy = "Check the path and the working directory";
        refuse!("{name} names no existing file. {remedy}. The secret itself goes in {direct_form}");
    }
    let secret =
        secret_in_file(&text?, path).map_err(|fault| reader.sources.mistake(key, fault))?;
    let kind = if reader.files.is_pipe(path) {
        OriginKind::Fixed(secret.clone())
    } else {
        OriginKind::File(path.to_owned())
    };
    Ok((secret, kind))
}

/// Returns the secret that a command prints.
///
/// A reload of the settings reuses the command's last output, so that a vault that is down cannot
/// delay or fail a reload. The code that uses the secret gets a fresh value through
/// [`SecretOrigin::read`].
fn from_command(
    key: &str,
    words: &[SecretString],
    reader: &mut SettingsReader,
) -> Result<(SecretString, OriginKind), ConfigError> {
    let directory = reader.sources.directory(key);
    let command = reader
        .files
        .remember_command(SecretCommand::new(key, words, directory));
    let timeout = reader.command_timeout;
    let secret = match command.last_output() {
        Some(output) => output.secret,
        None => command
            .run(timeout)
            .map_err(|fault| reader.sources.mistake(key, fault))?,
    };
    Ok((secret, OriginKind::Command { command, timeout }))
}

/// Removes quotes, spaces and a prefix such as `MASV_API_KEY=` from an API key or an email address.
/// Unlike a password, neither can really have such a wrapping.
pub(super) fn without_wrapping(secret: &SecretString) -> &str {
    let text = trim_blanks(secret.expose_secret());
    let text = strip_name_prefix(text).map_or(text, trim_blanks);
    inside_quotes(text).map_or(text, trim_blanks)
}

/// Returns a warning if `secret` has quotes, spaces or a prefix that are probably not meant to be
/// part of it. The warning starts with `subject`, such as "the password".
pub(super) fn wrapping_warning(subject: &str, secret: &str) -> Option<String> {
    let has_curly_quotes =
        secret.starts_with(['\u{201c}', '\u{2018}']) && secret.ends_with(['\u{201d}', '\u{2019}']);
    let wrapping = if strip_name_prefix(secret.trim()).is_some() {
        "starts with a prefix of the form NAME="
    } else if inside_quotes(secret.trim()).is_some() || has_curly_quotes {
        "is wrapped in quotes"
    } else if secret.ends_with(is_blank) {
        "ends in a space"
    } else if secret.starts_with(is_blank) {
        "starts with a space"
    } else {
        return None;
    };
    Some(format!(
        "{subject} {wrapping}, and is used exactly so. Correct it unless that is intended"
    ))
}

/// Returns what follows the name in `export MASV_API_KEY=…`, `api_key = …` or `X-API-KEY: …`.
/// Returns `None` if the text does not start with such a name.
fn strip_name_prefix(text: &str) -> Option<&str> {
    let assignment = text.strip_prefix("export ").unwrap_or(text);
    let (name, value) = assignment.split_once(['=', ':'])?;
    let is_variable = name.starts_with("MASV_")
        && name
            .trim()
            .chars()
            .all(|c| c.is_ascii_uppercase() || c == '_');
    let is_known_name =
        is_variable || choose(name, &["api_key", "x-api-key", "email", "password"]).is_some();
    is_known_name.then_some(value)
}

fn is_blank(letter: char) -> bool {
    letter.is_whitespace() || is_zero_width(letter)
}

fn trim_blanks(text: &str) -> &str {
    text.trim_matches(is_blank)
}
