//! Works out from the keys above a JSON value whether the value is a token or must be redacted.

use crate::masv::{Redact, Redaction, TokenLocation};

/// Says where in a reply a token was found.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum TokenPlace {
    /// The token is at the route table's location with this index.
    Listed(usize),
    /// The token is under a key `access_token`, at any depth.
    AccessToken,
    /// The token is under a key `package_token`, at any depth.
    PackageToken,
    /// The token is under the top-level key `token`.
    UserToken,
    /// The token is under any other key that ends in `token`. Only a JWT is concealed there,
    /// because a client may need a paging token.
    OtherToken,
}

impl TokenPlace {
    /// Returns the key beside the token whose value names the token's package or transfer. Returns
    /// `None` if there is no such key.
    pub fn id_key(self, locations: &[TokenLocation]) -> Option<&str> {
        match self {
            Self::Listed(index) => Some(&locations[index].id),
            Self::AccessToken => Some("id"),
            Self::PackageToken => Some("package_id"),
            Self::UserToken | Self::OtherToken => None,
        }
    }
}

/// Says how the strings in a JSON value are treated.
#[derive(Clone, Copy)]
pub struct ValueContext {
    /// Is set if the strings are tokens. Nested values inherit the place, because a token in a list
    /// or a wrapper object is still a token.
    pub token: Option<TokenPlace>,
    pub redaction: Redaction,
}

impl ValueContext {
    pub fn root(redact: Redact) -> Self {
        Self {
            token: None,
            redaction: redact.into(),
        }
    }

    /// Returns the context of the value under `key`, in an object that has this context.
    pub fn member(self, key: &[u8], is_top_level: bool) -> Self {
        let token = match key {
            b"access_token" => Some(TokenPlace::AccessToken),
            b"package_token" => Some(TokenPlace::PackageToken),
            b"token" if is_top_level => Some(TokenPlace::UserToken),
            _ if self.token.is_none() && names_a_token(key) => Some(TokenPlace::OtherToken),
            _ => self.token,
        };
        Self {
            token,
            redaction: self.redaction.under(key),
        }
    }
}

/// Returns whether a key or a header's name ends in `token` or `tokens`, in any letter case.
pub fn names_a_token(name: &[u8]) -> bool {
    let singular = match name {
        [rest @ .., b's' | b'S'] => rest,
        _ => name,
    };
    singular
        .last_chunk::<5>()
        .is_some_and(|end| end.eq_ignore_ascii_case(b"token"))
}
