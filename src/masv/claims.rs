//! Reads a token's JWT claims without verifying its signature.
//!
//! MASV does not promise what its tokens contain, so every claim is only a hint.

use base64::Engine;
use base64::engine::general_purpose::URL_SAFE_NO_PAD;
use serde::Deserialize;

/// Holds the claims that the proxy looks at.
#[derive(Debug, Default, Deserialize)]
pub struct Claims {
    /// Says when the token expires, in seconds since the Unix epoch.
    pub exp: Option<f64>,
    /// Names the type of the token, such as `package`.
    pub typ: Option<String>,
}

impl Claims {
    /// Returns the token's claims. All fields are `None` if the token is not a JWT, or if either
    /// claim has an unexpected type.
    pub fn of(token: &str) -> Self {
        payload(token)
            .and_then(|json| serde_json::from_slice(&json).ok())
            .unwrap_or_default()
    }

    /// Returns the names of all claims, or `None` if the token is not a JWT. Unlike the values, the
    /// names are safe to print.
    pub fn names(token: &str) -> Option<Vec<String>> {
        let claims: serde_json::Map<_, _> = serde_json::from_slice(&payload(token)?).ok()?;
        Some(claims.into_iter().map(|(name, _)| name).collect())
    }
}

/// Returns whether `text` is a JWT, alone or after a word such as `Bearer`. A JWT has at least
/// three parts separated by dots, and its first part is an encoded JSON object.
pub fn is_jwt(text: &str) -> bool {
    let last_word = text.split_whitespace().next_back().unwrap_or_default();
    let parts: Vec<&str> = last_word.split('.').collect();
    let [header, _payload, _signature, ..] = parts[..] else {
        return false;
    };
    let json = decode_part(header).unwrap_or_default();
    serde_json::from_slice::<serde_json::Map<_, _>>(&json).is_ok()
}

/// Decodes the second part of a JWT, which holds the claims as JSON.
fn payload(token: &str) -> Option<Vec<u8>> {
    decode_part(token.split('.').nth(1)?)
}

/// Decodes one base64url part of a JWT, with or without padding.
fn decode_part(part: &str) -> Option<Vec<u8>> {
    URL_SAFE_NO_PAD.decode(part.trim_end_matches('=')).ok()
}

#[cfg(test)]
mod tests {
    use super::*;

    fn jwt(claims: &str) -> String {
        format!(
            "{}.{}.c2ln",
            URL_SAFE_NO_PAD.encode(r#"{"alg":"HS256"}"#),
            URL_SAFE_NO_PAD.encode(claims)
        )
    }

    #[test]
    fn reads_whole_and_fractional_expiry() {
        assert_eq!(Claims::of(&jwt(r#"{"exp":17}"#)).exp, Some(17.0));
        assert_eq!(Claims::of(&jwt(r#"{"exp":17.5}"#)).exp, Some(17.5));
    }

    #[test]
    fn odd_tokens_have_no_expiry() {
        for token in ["", "opaque", "a.b.c", &jwt(r#"{"exp":"soon"}"#), &jwt("7")] {
            assert_eq!(Claims::of(token).exp, None, "{token}");
        }
    }
}
