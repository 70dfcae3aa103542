//! Defines the kinds of credential that MASV accepts, and the header that carries each kind.

use http::{HeaderName, HeaderValue};
use serde::Deserialize;

const API_KEY: HeaderName = HeaderName::from_static("x-api-key");
const USER_TOKEN: HeaderName = HeaderName::from_static("x-user-token");
const PACKAGE_TOKEN: HeaderName = HeaderName::from_static("x-package-token");
const TRANSFER_TOKEN: HeaderName = HeaderName::from_static("x-transfer-token");

/// Lists the headers that carry credentials, from the least powerful credential to the most
/// powerful. If a client sends a [`super::Handle`] in several of these headers, the proxy uses the
/// handle from the first such header in this list.
pub static CREDENTIAL_HEADERS: [HeaderName; 4] =
    [TRANSFER_TOKEN, PACKAGE_TOKEN, USER_TOKEN, API_KEY];

/// Names a kind of credential.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum TokenKind {
    /// The API key comes from the settings, and never from a reply. Serde skips this variant, so
    /// that the route table cannot list it among the tokens in a reply.
    #[serde(skip)]
    ApiKey,
    /// A user token comes from signing in, and allows calls about the account and its teams.
    User,
    /// A write token allows uploading into one portal package.
    Write,
    /// A read token allows downloading one package.
    Read,
    /// A management token allows editing, sharing and deleting one package.
    Management,
    /// A transfer token allows following, retrying and cancelling one transfer.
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

    /// Returns the header in which MASV expects this kind of credential.
    pub fn header(self) -> HeaderName {
        match self {
            Self::ApiKey => API_KEY,
            Self::User => USER_TOKEN,
            Self::Write | Self::Read | Self::Management => PACKAGE_TOKEN,
            Self::Transfer => TRANSFER_TOKEN,
        }
    }
}

/// Names a credential that a route accepts.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum Accepts {
    /// The route can be called without a credential.
    None,
    /// The route accepts the API key or a user token.
    User,
    /// The route accepts a user token, but not the API key.
    UserToken,
    // Each remaining variant accepts the `TokenKind` of the same name.
    Write,
    Read,
    Management,
    Transfer,
}

impl Accepts {
    /// Returns the word that the route table uses for this value in a route's `takes` list.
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

    /// Returns whether the credential is a package token: a write, read or management token.
    pub fn is_package_token(self) -> bool {
        matches!(self, Self::Write | Self::Read | Self::Management)
    }
}

/// Holds an API key or a token, ready to be sent. The `Debug` output hides the value.
#[derive(Clone, Debug)]
pub struct Credential {
    pub kind: TokenKind,
    pub value: HeaderValue,
}

impl Credential {
    /// Wraps `secret` as a credential. Returns `None` if it is empty or is not a valid header
    /// value.
    pub fn new(kind: TokenKind, secret: &str) -> Option<Self> {
        if secret.is_empty() {
            return None;
        }
        let mut value = HeaderValue::from_str(secret).ok()?;
        value.set_sensitive(true);
        Some(Self { kind, value })
    }

    /// Returns the secret as text, so that it can be redacted from a message. Returns `None` if the
    /// secret is not printable ASCII.
    pub fn expose(&self) -> Option<&str> {
        self.value.to_str().ok()
    }
}
