//! The one reader for all secrets, whether they are given directly, as a file or by a command.

use std::path::Path;

use secrecy::{ExposeSecret, SecretString};

use super::command;
use super::files::decode;
use super::mistakes::{ConfigError, is_zero_width, refuse};
use super::reader::Reader;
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
    let (key, value) = match (forms.first(), direct, file, command) {
        (Some(0), Some(direct), _, _) => return Ok(Some(from_value(&keys[0], direct))),
        (Some(1), _, Some(path), _) => (&keys[1], from_file(&keys[1], path, reader)?),
        (Some(2), _, _, Some(command)) => (&keys[2], from_command(&keys[2], &command.0, reader)?),
        _ => return Ok(None),
    };
    Ok(Some(Secret {
        key: key.clone(),
        as_given: value.clone(),
        value,
    }))
}

/// A variable is often filled from a file, as in `$(cat key.txt)`, so it is read as that file would be.
fn from_value(key: &str, SecretText(given): &SecretText) -> Secret {
    let text = decode(given.expose_secret().as_bytes()).unwrap_or_default();
    Secret {
        key: key.to_owned(),
        value: only_line(&text).map_or_else(|_| given.clone(), SecretString::from),
        as_given: given.clone(),
    }
}

fn from_file(key: &str, path: &Path, reader: &mut Reader) -> Result<SecretString, ConfigError> {
    let text = reader.text(key, path);
    // What is no file may be the secret itself, put in the wrong place.
    if !path.exists()
        && text.is_err()
        && !path.is_absolute()
        && !path.starts_with(".")
        && !path.starts_with("..")
    {
        let (name, remedy) = (
            reader.sources.name(key),
            "Check the path and the working directory",
        );
        refuse!(
            "{name} names no existing file. {remedy}. The secret itself goes in {}",
            name.trim_end_matches("_FILE")
        );
    }
    let failed = |fault: &str| {
        reader
            .sources
            .mistake(key, format!("{} {fault}", path.display()))
    };
    only_line(&text?)
        .map(SecretString::from)
        .map_err(|lines| match lines {
            0 => failed("is empty. Put the secret in it, on one line"),
            _ => failed("has several lines. It must hold the secret alone"),
        })
}

fn from_command(
    key: &str,
    command: &[SecretString],
    reader: &Reader,
) -> Result<SecretString, ConfigError> {
    let failed = |fault: &str| reader.sources.mistake(key, fault);
    let output = command::run(
        command,
        reader.sources.directory(key).as_deref(),
        reader.command_timeout,
    );
    let text = decode(&output.map_err(|fault| failed(&fault.to_string()))?).map_err(|_| {
        failed("the command printed something that is not text. It must print the secret alone")
    })?;
    only_line(&text)
        .map(SecretString::from)
        .map_err(|lines| match lines {
            0 => failed("the command printed nothing. It must print the secret to standard output"),
            _ => failed("the command printed several lines. It must print the secret alone"),
        })
}

/// The one line that is not blank, or else how many there are.
fn only_line(text: &str) -> Result<&str, usize> {
    let lines = text.lines();
    match lines
        .filter(|line| !line.trim().is_empty())
        .collect::<Vec<_>>()[..]
    {
        [line] => Ok(line),
        ref lines => Err(lines.len()),
    }
}

impl Secret {
    /// For an API key or an email address, of which no quotes, prefix or space can be part.
    pub fn unwrapped(&self) -> &str {
        let text = trim(self.value.expose_secret());
        let text = after_name(text).map_or(text, trim);
        inside_quotes(text).map_or(text, trim)
    }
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
