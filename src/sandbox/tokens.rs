//! Issues and reads tokens. Each carries its own signed grant, so there is no table to grow.

use std::collections::{HashMap, VecDeque};

use aws_lc_rs::hmac;
use base64::{Engine, engine::general_purpose::URL_SAFE_NO_PAD as BASE64};
use serde::{Deserialize, Serialize};
use serde_json::{Value, json};

use super::settings::{Settings, TokenFormat};
use super::table::unix_millis;

const MAX_RECENT: usize = 10_000;
const SIGNATURE_LENGTH: usize = 43;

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

    pub fn header(self) -> &'static str {
        match self {
            Self::User => "x-user-token",
            Self::Write | Self::Read | Self::Management => "x-package-token",
            Self::Transfer => "x-transfer-token",
        }
    }
}

pub struct Grant {
    pub kind: Kind,
    /// The id of the user, package or transfer.
    pub subject: String,
    pub link: Option<String>,
    /// Tells this token from all others.
    pub serial: u64,
    expires_millis: u64,
}

/// The latest secrets of one sort, which tests search logs for.
#[derive(Default)]
pub struct Recent(VecDeque<String>);

impl Recent {
    pub fn push(&mut self, secret: String) {
        if self.0.len() == MAX_RECENT {
            self.0.pop_front();
        }
        self.0.push_back(secret);
    }

    pub fn iter(&self) -> impl Iterator<Item = &String> {
        self.0.iter()
    }
}

pub struct Tokens {
    key: hmac::Key,
    issued: u64,
    /// Revoking by serial number, not by time, spares a token issued in the same millisecond.
    revoked_through: HashMap<Kind, u64>,
    pub recent: Recent,
}

impl Default for Tokens {
    fn default() -> Self {
        Self {
            key: hmac::Key::new(hmac::HMAC_SHA256, &rand::random::<[u8; 32]>()),
            issued: 0,
            revoked_through: HashMap::new(),
            recent: Recent::default(),
        }
    }
}

impl Tokens {
    pub fn issue(
        &mut self,
        settings: &Settings,
        kind: Kind,
        subject: &str,
        link: Option<&str>,
    ) -> String {
        let seconds = u64::from(match kind {
            Kind::User => settings.user_token_seconds,
            _ => settings.token_seconds,
        });
        self.issued += 1;
        let expires_millis = unix_millis() + seconds * 1000;
        let grant = encode(&json!([kind, subject, link, self.issued, expires_millis]));
        let mut token = if settings.token_format == TokenFormat::Opaque {
            grant
        } else {
            let mut claims = match kind {
                Kind::User => json!({}),
                Kind::Write => json!({"typ": "package", "lvl": "u"}),
                Kind::Read => json!({"typ": "package", "lvl": "d", "lid": link}),
                Kind::Management => json!({"typ": "package", "lvl": "f"}),
                Kind::Transfer => json!({"typ": "transfer"}),
            };
            claims["sub"] = subject.into();
            claims["jti"] = grant.into();
            if settings.token_format == TokenFormat::Jwt {
                claims["exp"] = (settings.clock_seconds() + seconds).into();
            }
            let header = BASE64.encode(r#"{"alg":"HS256","typ":"JWT"}"#);
            format!("{header}.{}.", encode(&claims))
        };
        token += &self.sign(token.trim_end_matches('.'));
        self.recent.push(token.clone());
        token
    }

    /// The grant of a token that was issued here, even if it has since expired or been revoked.
    pub fn read(&self, token: &str) -> Option<Grant> {
        let (signed, signature) = match token.rsplit_once('.') {
            Some(halves) => halves,
            None => token.split_at_checked(token.len().checked_sub(SIGNATURE_LENGTH)?)?,
        };
        self.verify(signed, signature).then_some(())?;
        let grant = match signed.split_once('.') {
            Some((_, claims)) => decode(decode(claims)?["jti"].as_str()?)?,
            None => decode(signed)?,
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

    pub fn is_live(&self, grant: &Grant) -> bool {
        let revoked_through = self.revoked_through.get(&grant.kind).unwrap_or(&0);
        grant.serial > *revoked_through && unix_millis() < grant.expires_millis
    }

    pub fn revoke(&mut self, kind: Kind) {
        self.revoked_through.insert(kind, self.issued);
    }

    pub fn sign(&self, text: &str) -> String {
        BASE64.encode(hmac::sign(&self.key, text.as_bytes()))
    }

    pub fn verify(&self, text: &str, signature: &str) -> bool {
        let tag = BASE64.decode(signature).unwrap_or_default();
        hmac::verify(&self.key, text.as_bytes(), &tag).is_ok()
    }
}

fn encode(value: &Value) -> String {
    BASE64.encode(value.to_string())
}

fn decode(text: &str) -> Option<Value> {
    serde_json::from_slice(&BASE64.decode(text).ok()?).ok()
}
