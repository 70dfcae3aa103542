//! Issues and reads tokens.
//!
//! Each token carries its [`Grant`] and a signature, so the sandbox needs no growing table of
//! tokens. The grant is encoded as a JSON array in base64. The setting `token_format` selects one
//! of two layouts:
//!
//! - An opaque token is the encoded grant, directly followed by the signature.
//! - A JWT has the encoded grant in its `jti` claim. The other claims only imitate MASV's claims,
//!   and the sandbox never reads them.

use std::collections::{HashMap, VecDeque};

use aws_lc_rs::hmac;
use base64::{Engine, engine::general_purpose::URL_SAFE_NO_PAD as BASE64};
use serde::{Deserialize, Serialize};
use serde_json::{Value, json};

use super::settings::{Settings, TokenFormat};
use super::table::unix_millis;

const MAX_RECENT_SECRETS: usize = 10_000;
/// Gives the length of an HMAC-SHA256 signature in base64 without padding.
const SIGNATURE_LENGTH: usize = 43;

/// Says what a token is for. `Write`, `Read` and `Management` are the kinds of package token.
#[derive(Clone, Copy, PartialEq, Eq, Hash, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Kind {
    User,
    Write,
    Read,
    Management,
    Transfer,
}

impl Kind {
    pub const ALL: [Self; 5] = [
        Self::User,
        Self::Write,
        Self::Read,
        Self::Management,
        Self::Transfer,
    ];

    /// Returns the name of the header that carries tokens of this kind.
    pub fn header(self) -> &'static str {
        match self {
            Self::User => "x-user-token",
            Self::Write | Self::Read | Self::Management => "x-package-token",
            Self::Transfer => "x-transfer-token",
        }
    }
}

/// Describes what a token allows, and until when.
pub struct Grant {
    pub kind: Kind,
    /// Holds the id of the user, package or transfer that the token is for.
    pub subject: String,
    /// Holds the id of the link that was opened to obtain a read token.
    pub link: Option<String>,
    /// Numbers the tokens in the order in which they were issued, starting at 1.
    pub serial: u64,
    expires_millis: u64,
}

/// Keeps the latest `MAX_RECENT_SECRETS` secrets, so that tests can search logs for them.
#[derive(Default)]
pub struct RecentSecrets(VecDeque<String>);

impl RecentSecrets {
    pub fn push(&mut self, secret: String) {
        if self.0.len() == MAX_RECENT_SECRETS {
            self.0.pop_front();
        }
        self.0.push_back(secret);
    }

    pub fn iter(&self) -> impl Iterator<Item = &String> {
        self.0.iter()
    }
}

/// Signs, verifies and revokes tokens with a random key.
pub struct Tokens {
    key: hmac::Key,
    /// Counts the tokens issued so far, and so equals the serial number of the newest token.
    issued_count: u64,
    /// Holds a serial number for each kind. The tokens of that kind up to this number are revoked.
    /// A time of revocation would not do, because it would also revoke a new token that is issued
    /// in the same millisecond.
    revoked_through: HashMap<Kind, u64>,
    /// Keeps the latest tokens, so that tests can search logs for them.
    pub recent: RecentSecrets,
}

impl Default for Tokens {
    fn default() -> Self {
        Self {
            key: hmac::Key::new(hmac::HMAC_SHA256, &rand::random::<[u8; 32]>()),
            issued_count: 0,
            revoked_through: HashMap::new(),
            recent: RecentSecrets::default(),
        }
    }
}

impl Tokens {
    /// Returns a new token in the format and with the lifetime that the settings ask for.
    pub fn issue(
        &mut self,
        settings: &Settings,
        kind: Kind,
        subject: &str,
        link: Option<&str>,
    ) -> String {
        let lifetime_seconds = u64::from(match kind {
            Kind::User => settings.user_token_seconds,
            _ => settings.token_seconds,
        });
        self.issued_count += 1;
        let expires_millis = unix_millis() + lifetime_seconds * 1000;
        // `Self::read` takes this array apart in the same order.
        let encoded_grant = encode(&json!([
            kind,
            subject,
            link,
            self.issued_count,
            expires_millis
        ]));
        let token = if settings.token_format == TokenFormat::Opaque {
            let signature = self.sign(&encoded_grant);
            format!("{encoded_grant}{signature}")
        } else {
            let mut claims = masv_claims(kind, subject, link);
            claims["jti"] = encoded_grant.into();
            // `exp` follows the sandbox's reported clock, which a setting can shift to imitate a
            // wrong clock. The format `JwtWithoutExp` omits the claim. In both formats, only
            // `expires_millis` decides when the token expires.
            if settings.token_format == TokenFormat::Jwt {
                claims["exp"] = (settings.clock_seconds() + lifetime_seconds).into();
            }
            let header = BASE64.encode(r#"{"alg":"HS256","typ":"JWT"}"#);
            let signed_part = format!("{header}.{}", encode(&claims));
            let signature = self.sign(&signed_part);
            format!("{signed_part}.{signature}")
        };
        self.recent.push(token.clone());
        token
    }

    /// Returns the grant of a token, even if the token has expired or been revoked. Returns `None`
    /// if this sandbox did not issue the token.
    pub fn read(&self, token: &str) -> Option<Grant> {
        let (signed_part, signature) = match token.rsplit_once('.') {
            // A JWT's signature follows its last dot.
            Some(halves) => halves,
            None => {
                // An opaque token has no separator before its signature.
                let signature_start = token.len().checked_sub(SIGNATURE_LENGTH)?;
                token.split_at_checked(signature_start)?
            }
        };
        if !self.verify(signed_part, signature) {
            return None;
        }
        let grant = match signed_part.split_once('.') {
            // The token is a JWT.
            Some((_header, claims)) => {
                let claims = decode(claims)?;
                decode(claims["jti"].as_str()?)?
            }
            // The token is opaque.
            None => decode(signed_part)?,
        };
        let (kind, subject, link, serial, expires_millis) = serde_json::from_value(grant).ok()?;
        Some(Grant {
            kind,
            subject,
            link,
            serial,
            expires_millis,
        })
    }

    /// Returns whether the grant has neither been revoked nor expired.
    pub fn is_live(&self, grant: &Grant) -> bool {
        // Serial numbers start at 1, so the default of 0 revokes no token.
        let revoked_through = self.revoked_through.get(&grant.kind).unwrap_or(&0);
        grant.serial > *revoked_through && unix_millis() < grant.expires_millis
    }

    /// Revokes every token of this kind that has been issued so far.
    pub fn revoke(&mut self, kind: Kind) {
        self.revoked_through.insert(kind, self.issued_count);
    }

    /// Returns the signature of `text`, in base64. Storage URLs are signed with this method too.
    pub fn sign(&self, text: &str) -> String {
        BASE64.encode(hmac::sign(&self.key, text.as_bytes()))
    }

    /// Returns whether `signature` is what `sign` returns for `text`.
    pub fn verify(&self, text: &str, signature: &str) -> bool {
        // Invalid base64 becomes an empty tag, which never matches.
        let tag = BASE64.decode(signature).unwrap_or_default();
        hmac::verify(&self.key, text.as_bytes(), &tag).is_ok()
    }
}

/// Returns the JWT claims by which MASV describes a token of this kind. The claim `lvl` tells the
/// three kinds of package token apart, and `lid` holds the id of a read token's link.
fn masv_claims(kind: Kind, subject: &str, link: Option<&str>) -> Value {
    let mut claims = match kind {
        Kind::User => json!({}),
        Kind::Write => json!({"typ": "package", "lvl": "u"}),
        Kind::Read => json!({"typ": "package", "lvl": "d", "lid": link}),
        Kind::Management => json!({"typ": "package", "lvl": "f"}),
        Kind::Transfer => json!({"typ": "transfer"}),
    };
    claims["sub"] = subject.into();
    claims
}

/// Returns the JSON text of `value`, in base64.
fn encode(value: &Value) -> String {
    BASE64.encode(value.to_string())
}

fn decode(text: &str) -> Option<Value> {
    serde_json::from_slice(&BASE64.decode(text).ok()?).ok()
}
