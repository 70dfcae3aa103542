//! The one reader for all secrets, whether they are given directly, as a file or by a command.

use std::path::Path;

use secrecy::{ExposeSecret, SecretString};

use super::files::decode;
use super::mistakes::{ConfigError, is_zero_width, refuse};
use super::reader::Reader;
use super::secret_origin::{OriginKind, SecretCommand, SecretOrigin, only_line, secret_in_file};
use super::sources::Source;
use super::spelling::{choose, inside_quotes};
use super::types::{CommandLine, SecretText, UserPath};

/// The settings `NAME`, `NAME_file` and `NAME_command`.
pub(super) struct Forms<'a>(
    pub &'a Option<SecretText>,
    pub &'a Option<UserPath>,
    pub &'a Option<CommandLine>,
);

pub(super) struct Secret {
    /// The setting that gave it.
    pub key: String,
    /// Without line endings, so that it is the same from every source.
    pub value: SecretString,
    /// With the line ending that a variable had.
    pub as_given: SecretString,
    pub origin: SecretOrigin,
}

pub(super) fn read(
    key: &str,
    Forms(direct, file, command): Forms,
    reader: &mut Reader,
) -> Result<Option<Secret>, ConfigError> {
    let keys = [
        key.to_owned(),
        format!("{key}_file"),
        format!("{key}_command"),
    ];
    let is_set = [direct.is_some(), file.is_some(), command.is_some()];
    let rank = |form: &usize| reader.sources.of(&keys[*form]).map(Source::rank);
    let mut forms: Vec<usize> = (0..3).filter(|form| is_set[*form]).collect();
    // A variable replaces every form that the file gives.
    let highest = forms.iter().map(rank).max();
    forms.retain(|form| Some(rank(form)) == highest);
    if let [first, second, ..] = forms[..] {
        let [first, second] = [first, second].map(|form| reader.sources.name(&keys[form]));
        refuse!("both {first} and {second} are set. Keep one");
    }
    let Some(&form) = forms.first() else {
        return Ok(None);
    };
    let key = &keys[form];
    let (value, kind) = match (form, direct, file, command) {
        (0, Some(SecretText(given)), _, _) => (from_value(given), OriginKind::Fixed(given.clone())),
        _ if reader.skips_secrets => (stand_in(key), OriginKind::Fixed(stand_in(key))),
        (1, _, Some(path), _) => from_file(key, path, reader)?,
        (2, _, _, Some(command)) => from_command(key, &command.0, reader)?,
        _ => return Ok(None),
    };
    let as_given = match &kind {
        OriginKind::Fixed(given) => given.clone(),
        OriginKind::File(_) | OriginKind::Command { .. } => value.clone(),
    };
    let setting = reader.sources.name(key);
    Ok(Some(Secret {
        key: key.clone(),
        value,
        as_given,
        origin: SecretOrigin { setting, kind },
    }))
}

/// Returns what takes the place of a secret that is not read. It is long enough for a store key, and unlike any other.
pub(super) fn stand_in(key: &str) -> SecretString {
    format!(
        "a stand-in for the secret of the setting {}",
        key.escape_default()
    )
    .into()
}

/// A variable is often filled from a file, as in `$(cat key.txt)`, so it is read as that file would be.
fn from_value(given: &SecretString) -> SecretString {
    let text = decode(given.expose_secret().as_bytes()).unwrap_or_default();
    only_line(&text).map_or_else(|_| given.clone(), SecretString::from)
}

fn from_file(
    key: &str,
    path: &Path,
    reader: &mut Reader,
) -> Result<(SecretString, OriginKind), ConfigError> {
    let text = reader.text(key, path);
    // What is no file may be the secret itself, put in the wrong place.
    if !path.exists()
        && text.is_err()
        && !path.is_absolute()
        && !path.starts_with(".")
        && !path.starts_with("..")
    {
        let name = reader.sources.name(key);
        let remedy = "Check the path and the working directory";
        refuse!(
            "{name} names no existing file. {remedy}. The secret itself goes in {}",
            name.trim_end_matches("_FILE")
        );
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

/// A command that an earlier load has run does not run again here, so a vault that is down cannot hold up or refuse a
/// reload. Whoever uses the secret reads it again from its origin.
fn from_command(
    key: &str,
    words: &[SecretString],
    reader: &mut Reader,
) -> Result<(SecretString, OriginKind), ConfigError> {
    let directory = reader.sources.directory(key);
    let command = reader
        .files
        .known_command(SecretCommand::new(key, words, directory));
    let timeout = reader.command_timeout;
    let secret = match command.last_output() {
        Some(output) => output.secret,
        None => command
            .run(timeout)
            .map_err(|fault| reader.sources.mistake(key, fault))?,
    };
    Ok((secret, OriginKind::Command { command, timeout }))
}

/// Returns an API key or an email address without the quotes, prefix or space that cannot be part of it.
pub(super) fn unwrapped(secret: &SecretString) -> &str {
    let text = trim(secret.expose_secret());
    let text = after_name(text).map_or(text, trim);
    inside_quotes(text).map_or(text, trim)
}

/// Names what is around `secret` and is probably not meant to be part of it.
pub(super) fn hint(subject: &str, secret: &str) -> Option<String> {
    let is_typographic =
        secret.starts_with(['\u{201c}', '\u{2018}']) && secret.ends_with(['\u{201d}', '\u{2019}']);
    let wrapping = if after_name(secret.trim()).is_some() {
        "starts with a prefix of the form NAME="
    } else if inside_quotes(secret.trim()).is_some() || is_typographic {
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

/// What follows the name in `export MASV_API_KEY=…`, `api_key = …` or `X-API-KEY: …`.
fn after_name(text: &str) -> Option<&str> {
    let (name, value) = text
        .strip_prefix("export ")
        .unwrap_or(text)
        .split_once(['=', ':'])?;
    let is_variable = name.starts_with("MASV_")
        && name
            .trim()
            .chars()
            .all(|c| c.is_ascii_uppercase() || c == '_');
    let is_name =
        is_variable || choose(name, &["api_key", "x-api-key", "email", "password"]).is_some();
    is_name.then_some(value)
}

fn is_blank(letter: char) -> bool {
    letter.is_whitespace() || is_zero_width(letter)
}

fn trim(text: &str) -> &str {
    text.trim_matches(is_blank)
}
