//! Says what is wrong with a setting, in the user's terms and without quoting its value.

use figment::error::Kind;

use super::spelling::closest;

/// Limits the typing mistakes in a setting's name for which the right name is still suggested.
const MAX_TYPOS: usize = 2;

const TYPOGRAPHIC_QUOTES: [char; 7] = [
    '\u{201c}', '\u{201d}', '\u{201e}', '\u{2018}', '\u{2019}', '\u{ab}', '\u{bb}',
];

/// Says where the settings have a mistake, and what it is. The message never holds a secret.
#[derive(Debug, thiserror::Error)]
#[error("{0}")]
pub struct ConfigError(pub String);

/// Returns from the calling function with a [`ConfigError`], whose message is formatted as by
/// `format!`.
macro_rules! refuse {
    ($($message:tt)*) => { return Err(ConfigError(format!($($message)*))) };
}
pub(super) use refuse;

/// Describes why a value could not be deserialized.
pub(super) fn describe_value_error(kind: &Kind) -> String {
    match kind {
        Kind::UnknownField(key, known) => match closest(key, known, MAX_TYPOS) {
            Some(meant) => format!("there is no such setting. Did you mean {meant}?"),
            None => format!(
                "there is no such setting here. Top-level settings go above the first section, and \
                 credentials under [accounts.default]. Here there are: {}",
                known.join(", ")
            ),
        },
        Kind::UnknownVariant(_, known) => format!("it must be one of: {}", known.join(", ")),
        Kind::InvalidType(_, expected)
        | Kind::InvalidValue(_, expected)
        | Kind::InvalidLength(_, expected) => in_plain_words(expected).into(),
        Kind::MissingField(key) => format!("{key} is missing"),
        Kind::Message(message) => message.clone(),
        _ => "its value does not fit".into(),
    }
}

/// Translates serde's description of the expected type, such as `u16`, into the user's terms.
fn in_plain_words(expected: &str) -> &'static str {
    match expected {
        "a boolean" => "it must be true or false",
        "u16" => "it must be a whole number from 0 to 65535",
        "u8" | "u32" | "u64" | "usize" => "it must be a whole number",
        _ if expected.contains("nonzero") => "it must be a whole number above zero",
        _ if expected.contains("struct ") || expected == "a map" => {
            "it must be a section with settings in it"
        }
        _ if expected.contains("string") => "it must be text in quotes",
        _ => "its value is of the wrong kind",
    }
}

/// Describes why a line is not valid TOML. The parser's message often misses the real cause, so the
/// line is first searched for common mistakes.
pub(super) fn describe_syntax_error(line: &str, error: &toml::de::Error) -> String {
    let is_invisible =
        |letter: char| !letter.is_ascii() && (letter.is_whitespace() || is_zero_width(letter));
    let is_assignment_or_section = line.contains('=') || line.trim_start().starts_with('[');
    // A line that was copied from a shell script may start with `export`.
    let statement = line.trim_start().trim_start_matches("export ");
    let message = error.message();
    let is_bad_escape = message.contains("escape") || message.contains("unicode");
    let is_duplicate = message.contains("duplicate key");
    if line.contains(TYPOGRAPHIC_QUOTES) {
        "it has typographic (smart) quotes. Replace them with straight ones (\")".into()
    } else if let Some(letter) = line.chars().find(|letter| is_invisible(*letter)) {
        format!(
            "it has the invisible character U+{:04X}, as pasted text often does. Type it again",
            letter as u32
        )
    } else if statement.starts_with("MASV_") {
        "it sets a variable. Variables go in the environment, and this file takes lines such as \
         workers = 2"
            .into()
    } else if statement.starts_with("```") {
        "it is a Markdown code fence. Delete the line".into()
    } else if statement.starts_with(['/', ';']) {
        "a comment must start with #".into()
    } else if !is_assignment_or_section && (line.contains(':') || statement.starts_with(['{', '-']))
    {
        "it looks like YAML or JSON. Write key = \"value\"".into()
    } else if line.contains('\\') && is_bad_escape {
        "a backslash between double quotes starts an escape. Put the value in single quotes".into()
    } else if is_duplicate && statement.starts_with('[') {
        "this section is there twice. Merge the two, or write [[clients]] or [[routes]] for each \
         entry of a list"
            .into()
    } else if is_duplicate {
        "this setting is there twice. Delete one, or put each under its own section".into()
    } else {
        message.into()
    }
}

/// Returns whether the character is invisible and takes no room, as a zero-width space or a byte
/// order mark does.
pub(super) fn is_zero_width(letter: char) -> bool {
    matches!(letter, '\u{200b}'..='\u{200f}' | '\u{2060}' | '\u{feff}')
}
