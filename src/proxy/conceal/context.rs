//! Works out from the keys above a JSON value whether the value is a token or must be redacted.

use crate::masv::{Redact, Redaction, TokenLocation};

/// Says where in a reply a token was found.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum TokenPlace {
    /// The token is at a location that the route table lists. The number is an index into the
    /// route's token locations. The scanner finds these places itself, so [`ValueContext::member`]
    /// never introduces this variant.
    Listed(usize),
    /// The token is under a key `access_token`, at any depth.
    AccessToken,
    /// The token is under a key `package_token`, at any depth.
    PackageToken,
    /// The token is under the top-level key `token`.
    UserToken,
    /// The token is under any other key that ends in `token` or `tokens`. Only a JWT is concealed
    /// there, because other text may be a paging token that the client needs.
    OtherToken,
}

impl TokenPlace {
    /// Returns the JSON key that holds the id of the token's package or transfer, such as
    /// `package_id`. That key is in the same object as the token. Returns `None` if a token in this
    /// place has no id.
    pub fn id_key(self, locations: &[TokenLocation]) -> Option<&str> {
        match self {
            Self::Listed(index) => Some(&locations[index].id_key),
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
    pub token_place: Option<TokenPlace>,
    /// Says whether strings that are not tokens are kept, shortened or blanked.
    pub redaction: Redaction,
}

impl ValueContext {
    /// Returns the context of the reply's outermost value. `redact` is the route's rule for what to
    /// hide besides tokens.
    pub fn root(redact: Redact) -> Self {
        Self {
            token_place: None,
            redaction: redact.into(),
        }
    }

    /// Returns the context of the value under `key`, in an object that has this context.
    /// `is_top_level` says whether that object is the reply's outermost value.
    pub fn member(self, key: &[u8], is_top_level: bool) -> Self {
        let token_place = match key {
            b"access_token" => Some(TokenPlace::AccessToken),
            b"package_token" => Some(TokenPlace::PackageToken),
            b"token" if is_top_level => Some(TokenPlace::UserToken),
            // An inherited place wins over `OtherToken`, which would conceal only JWTs.
            _ if self.token_place.is_none() && names_a_token(key) => Some(TokenPlace::OtherToken),
            _ => self.token_place,
        };
        Self {
            token_place,
            redaction: self.redaction.for_member(key),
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
