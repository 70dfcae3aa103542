//! The kinds of credential that MASV takes, and the header that carries each.

use http::{HeaderName, HeaderValue};
use serde::Deserialize;

const API_KEY: HeaderName = HeaderName::from_static("x-api-key");
const USER_TOKEN: HeaderName = HeaderName::from_static("x-user-token");
const PACKAGE_TOKEN: HeaderName = HeaderName::from_static("x-package-token");
const TRANSFER_TOKEN: HeaderName = HeaderName::from_static("x-transfer-token");

/// Narrowest first, which is the order in which echoed handles count.
pub static CREDENTIAL_HEADERS: [HeaderName; 4] =
    [TRANSFER_TOKEN, PACKAGE_TOKEN, USER_TOKEN, API_KEY];

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum TokenKind {
    #[serde(skip)]
    ApiKey,
    User,
    Write,
    Read,
    Management,
    Transfer,
}

impl TokenKind {
    pub fn name(self) -> &'static str {
        match self {
            Self::ApiKey => "api-key",
            Self::User => "user",
            Self::Write => "write",
            Self::Read => "read",
            Self::Management => "management",
            Self::Transfer => "transfer",
        }
    }

    pub fn header(self) -> HeaderName {
        match self {
            Self::ApiKey => API_KEY,
            Self::User => USER_TOKEN,
            Self::Write | Self::Read | Self::Management => PACKAGE_TOKEN,
            Self::Transfer => TRANSFER_TOKEN,
        }
    }
}

/// What a route accepts.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum Accepts {
    None,
    /// The API key or a user token.
    User,
    /// A user token, and not the API key.
    UserToken,
    Write,
    Read,
    Management,
    Transfer,
}

impl Accepts {
    /// Returns the word for it in `takes`.
    pub fn name(self) -> &'static str {
        match self {
            Self::None => "none",
            Self::User => "user",
            Self::UserToken => "user-token",
            Self::Write => "write",
            Self::Read => "read",
            Self::Management => "management",
            Self::Transfer => "transfer",
        }
    }

    pub fn is_package(self) -> bool {
        matches!(self, Self::Write | Self::Read | Self::Management)
    }
}

/// A key or token, ready to be sent. Its `Debug` output hides the value.
#[derive(Clone, Debug)]
pub struct Credential {
    pub kind: TokenKind,
    pub value: HeaderValue,
}

impl Credential {
    /// `None` if the text is empty or cannot stand in a header.
    pub fn new(kind: TokenKind, secret: &str) -> Option<Self> {
        let mut value = HeaderValue::from_str(secret)
            .ok()
            .filter(|value| !value.is_empty())?;
        value.set_sensitive(true);
        Some(Self { kind, value })
    }

    /// Returns the secret, so that it can be removed from a text.
    pub fn expose(&self) -> Option<&str> {
        self.value.to_str().ok()
    }
}
