//! Reading MASV's errors, and making their text fit for a log. MASV may quote any part of the request.

use percent_encoding::percent_decode_str;
use serde_json::Value;

use super::is_jwt;
use crate::failure::MasvError;

const MAX_MESSAGE_BYTES: usize = 200;
const MAX_LABEL_BYTES: usize = 48;
/// A word of this length that is also part of a secret is taken for a quotation that was cut short.
const MIN_PIECE_BYTES: usize = 10;
const REDACTED: &str = "REDACTED";

/// Has no `Debug`: the message may quote a secret.
pub struct ErrorBody {
    code: Option<String>,
    kind: Option<String>,
    message: Option<String>,
}

impl ErrorBody {
    /// Reads MASV's JSON, or plain text from what stands before it. A web page gives nothing.
    pub fn parse(body: &[u8]) -> Self {
        let json: Value = serde_json::from_slice(body).unwrap_or_default();
        let first = &json["errors"][0];
        let plain_text = str::from_utf8(body)
            .ok()
            .map(str::trim)
            .filter(|text| text.starts_with(char::is_alphanumeric));
        let message = first["msg"].as_str().or(json["message"].as_str());
        Self {
            code: label(&first["code"]).or_else(|| label(&json["code"])),
            kind: label(&first["type"]),
            message: message.or(plain_text).map(str::to_owned),
        }
    }

    /// Returns the message without `secrets` or anything like a JWT. It is cut only then, so that no half secret stays.
    pub fn message_without(&self, secrets: &[&str]) -> Option<String> {
        let mut message = self.message.clone()?;
        for secret in secrets.iter().filter(|secret| !secret.is_empty()) {
            message = message.replace(secret, REDACTED);
        }
        let mut cleaned = String::new();
        for piece in message.split_inclusive(ends_word) {
            if cleaned.len() >= MAX_MESSAGE_BYTES {
                break;
            }
            let word = piece.trim_end_matches(ends_word);
            cleaned += if may_be_secret(word, secrets) {
                REDACTED
            } else {
                word
            };
            cleaned += &piece[word.len()..];
        }
        cleaned.truncate(cleaned.floor_char_boundary(MAX_MESSAGE_BYTES));
        Some(cleaned)
    }

    /// Returns what a log may show. `secrets` is `None` if the call may have carried some that the proxy does not know.
    pub fn for_log(&self, secrets: Option<&[&str]>) -> MasvError {
        MasvError {
            code: self.code.clone(),
            kind: self.kind.clone(),
            message: secrets.and_then(|secrets| self.message_without(secrets)),
            private_quote: None,
        }
    }
}

/// Codes and types are logged for every route, so only a number or a short name in letters counts as one.
fn label(value: &Value) -> Option<String> {
    let is_name = |text: &str| {
        (1..=MAX_LABEL_BYTES).contains(&text.len())
            && text
                .chars()
                .all(|letter| letter.is_ascii_alphabetic() || "_-. ".contains(letter))
    };
    match value {
        Value::Number(number) => Some(number.to_string()),
        Value::String(text) if is_name(text) || text.parse::<u16>().is_ok() => Some(text.clone()),
        _ => None,
    }
}

fn ends_word(letter: char) -> bool {
    letter.is_whitespace() || "\"'`()[]{}<>,;".contains(letter)
}

fn may_be_secret(word: &str, secrets: &[&str]) -> bool {
    let plain = percent_decode_str(word)
        .decode_utf8_lossy()
        .replace('\\', "");
    // A JWT's header is a JSON object, and so nearly always starts with these letters.
    let is_like_jwt = plain.contains("eyJ") || plain.split([':', '=']).any(is_jwt);
    // The query of a link or a storage URL holds its secret or its signature.
    let has_query = plain
        .split_once('?')
        .is_some_and(|(_, query)| query.contains('='));
    let quotes = |secret: &&str| {
        let mut pieces = secret.as_bytes().windows(MIN_PIECE_BYTES);
        pieces.any(|piece| memchr::memmem::find(plain.as_bytes(), piece).is_some())
    };
    is_like_jwt || has_query || secrets.iter().any(quotes)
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
