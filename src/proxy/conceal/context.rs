//! What a JSON value means to the scanner, as the keys above it decide.

use crate::masv::{Redact, Redaction, TokenLocation};

/// Where in a reply a token was found.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Place {
    /// At the route table's location with this index.
    Listed(usize),
    /// Under a key `access_token`, anywhere.
    AccessToken,
    /// Under a key `package_token`, anywhere.
    PackageToken,
    /// Under the top-level key `token`.
    UserToken,
    /// Under any other key that ends in `token`. Only a JWT counts there, since a client may need a paging token.
    OtherToken,
}

impl Place {
    /// The key beside the token that names its package or transfer.
    pub fn id_key(self, locations: &[TokenLocation]) -> Option<&str> {
        match self {
            Self::Listed(index) => Some(&locations[index].id),
            Self::AccessToken => Some("id"),
            Self::PackageToken => Some("package_id"),
            Self::UserToken | Self::OtherToken => None,
        }
    }
}

#[derive(Clone, Copy)]
pub struct Context {
    /// It is inherited, since a token in a list or a wrapper is still a token.
    pub token: Option<Place>,
    pub redaction: Redaction,
}

impl Context {
    pub fn root(redact: Redact) -> Self {
        Self {
            token: None,
            redaction: redact.into(),
        }
    }

    /// The context of the value under `key`, in an object that has this context.
    pub fn member(self, key: &[u8], is_top_level: bool) -> Self {
        let token = match key {
            b"access_token" => Some(Place::AccessToken),
            b"package_token" => Some(Place::PackageToken),
            b"token" if is_top_level => Some(Place::UserToken),
            _ if self.token.is_none() && names_a_token(key) => Some(Place::OtherToken),
            _ => self.token,
        };
        Self {
            token,
            redaction: self.redaction.under(key),
        }
    }
}

/// Whether a key or a header's name ends in `token` or `tokens`, in any letter case.
pub fn names_a_token(name: &[u8]) -> bool {
    let singular = match name {
        [rest @ .., b's' | b'S'] => rest,
        _ => name,
    };
    singular
        .last_chunk::<5>()
        .is_some_and(|end| end.eq_ignore_ascii_case(b"token"))
}
