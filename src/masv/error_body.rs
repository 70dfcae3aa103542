//! Reads MASV's error replies, and removes secrets from their text so that it can be logged. MASV's
//! messages may quote any part of the request.

use percent_encoding::percent_decode_str;
use serde_json::Value;

use super::is_jwt;
use crate::failure::MasvError;

const MAX_MESSAGE_BYTES: usize = 200;
/// Limits the length of a *label*, which is an error's code or type.
const MAX_LABEL_BYTES: usize = 48;
/// A word is redacted if it shares this many consecutive bytes with a secret. The rule catches a
/// message that quotes only a part of the secret.
const MIN_QUOTE_BYTES: usize = 10;
const REDACTED: &str = "REDACTED";

/// Holds the parts of an error reply. The type has no `Debug`, because the message may quote a
/// secret.
pub struct ErrorBody {
    code: Option<String>,
    /// Holds the field that MASV calls `type`.
    kind: Option<String>,
    message: Option<String>,
}

impl ErrorBody {
    /// Reads MASV's JSON error, or a plain-text error from a server in front of MASV. An HTML page
    /// gives no fields.
    pub fn parse(body: &[u8]) -> Self {
        let json: Value = serde_json::from_slice(body).unwrap_or_default();
        let first_error = &json["errors"][0];
        // JSON and HTML start with punctuation, so a body that starts otherwise is plain text.
        let plain_text = str::from_utf8(body)
            .ok()
            .map(str::trim)
            .filter(|text| text.starts_with(char::is_alphanumeric));
        let message = first_error["msg"].as_str().or(json["message"].as_str());
        Self {
            code: safe_label(&first_error["code"]).or_else(|| safe_label(&json["code"])),
            kind: safe_label(&first_error["type"]),
            message: message.or(plain_text).map(str::to_owned),
        }
    }

    /// Returns the redacted message. Redaction covers the `secrets`, anything like a JWT, and any
    /// URL with a query. Returns `None` if the reply has no message.
    ///
    /// The message is shortened only after redaction, because a secret that was cut in two might
    /// not be recognized.
    pub fn message_without(&self, secrets: &[&str]) -> Option<String> {
        let mut message = self.message.clone()?;
        for secret in secrets.iter().filter(|secret| !secret.is_empty()) {
            message = message.replace(secret, REDACTED);
        }
        let mut cleaned = String::new();
        for piece in message.split_inclusive(is_word_separator) {
            if cleaned.len() >= MAX_MESSAGE_BYTES {
                break;
            }
            let word = piece.trim_end_matches(is_word_separator);
            let separator = &piece[word.len()..];
            if may_be_secret(word, secrets) {
                cleaned += REDACTED;
            } else {
                cleaned += word;
            }
            cleaned += separator;
        }
        cleaned.truncate(cleaned.floor_char_boundary(MAX_MESSAGE_BYTES));
        Some(cleaned)
    }

    /// Returns the error's code, type and message for the log, with `secrets` redacted from the
    /// message. `secrets` must hold every secret that the call carried, because MASV may quote any
    /// of them.
    pub fn for_log_redacting(&self, secrets: &[&str]) -> MasvError {
        MasvError {
            message: self.message_without(secrets),
            ..self.for_log_without_message()
        }
    }

    /// Returns only the error's code and type for the log, which is safe whatever the call carried.
    pub fn for_log_without_message(&self) -> MasvError {
        MasvError {
            code: self.code.clone(),
            kind: self.kind.clone(),
            message: None,
            // A private quote is a copy of the message for the calling client, so it is omitted
            // too.
            private_quote: None,
        }
    }
}

/// Returns an error's code or type if it is a number or a short name in letters. Returns `None` for
/// anything else, which could be a secret. Unlike the message, a label is logged without redaction.
fn safe_label(value: &Value) -> Option<String> {
    let is_name = |text: &str| {
        (1..=MAX_LABEL_BYTES).contains(&text.len())
            && text
                .chars()
                .all(|letter| letter.is_ascii_alphabetic() || "_-. ".contains(letter))
    };
    let is_short_number = |text: &str| text.parse::<u16>().is_ok();
    match value {
        Value::Number(number) => Some(number.to_string()),
        Value::String(text) if is_name(text) || is_short_number(text) => Some(text.clone()),
        _ => None,
    }
}

fn is_word_separator(letter: char) -> bool {
    letter.is_whitespace() || "\"'`()[]{}<>,;".contains(letter)
}

/// Returns whether `word` looks like a JWT, looks like a URL with a query, or quotes a part of one
/// of the `secrets`.
fn may_be_secret(word: &str, secrets: &[&str]) -> bool {
    // A message may quote a secret with percent-encoding or with backslash escapes.
    let unescaped = percent_decode_str(word)
        .decode_utf8_lossy()
        .replace('\\', "");
    // A JWT starts with a JSON object in base64, which nearly always begins with `eyJ`. Any other
    // JWT is found by parsing, also after a name as in `token=JWT`.
    let is_like_jwt = unescaped.contains("eyJ") || unescaped.split([':', '=']).any(is_jwt);
    // The query of a link holds its secret, and the query of a storage URL holds its signature.
    let has_query = unescaped
        .split_once('?')
        .is_some_and(|(_, query)| query.contains('='));
    let is_quoted = |secret: &&str| {
        let mut pieces = secret.as_bytes().windows(MIN_QUOTE_BYTES);
        pieces.any(|piece| memchr::memmem::find(unescaped.as_bytes(), piece).is_some())
    };
    is_like_jwt || has_query || secrets.iter().any(is_quoted)
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;

    #[test]
    fn a_message_keeps_its_words_and_loses_every_form_of_a_secret() {
        let key = "k3y/Zq8Lw3Xv9+Kp2Rt7Yb4";
        let long = format!("{} {key}", "x".repeat(190));
        for (said, logged) in [
            (
                "name is too long (\"é\"), why?",
                "name is too long (\"é\"), why?",
            ),
            ("bad key k3y/Zq8Lw3Xv9+Kp2Rt7Yb4.", "bad key REDACTED."),
            (
                "bad key 'k3y%2FZq8Lw3Xv9%2BKp2Rt7Yb4'",
                "bad key 'REDACTED'",
            ),
            ("bad key k3y\\/Zq8Lw3Xv...", "bad key REDACTED"),
            (
                "token=eyJhbGciOiJIUzI1NiJ9.e30.c2ln expired",
                "REDACTED expired",
            ),
            ("token=IHt9.e30.c2ln expired", "REDACTED expired"),
            (
                "PUT https://s3.test/a?X-Amz-Signature=ab failed",
                "PUT REDACTED failed",
            ),
            (&long, &format!("{} REDACTED", "x".repeat(190))),
            (&"é".repeat(150), &"é".repeat(100)),
        ] {
            let body = ErrorBody::parse(
                json!({ "errors": [{ "msg": said }] })
                    .to_string()
                    .as_bytes(),
            );
            assert_eq!(body.message_without(&[key]).unwrap(), logged);
        }
    }
}
