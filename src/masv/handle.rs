//! Writes and parses handles, which are the names that replace tokens in replies to clients.
//!
//! A client sends a handle back in place of the token, and the proxy then knows which token is
//! meant. A handle such as `masv-proxy.package.read.P1` is not a secret, and a person can type it.

use std::borrow::Cow;
use std::fmt;

use percent_encoding::percent_decode_str;

use super::path::{encode_id, is_usable_id};
use super::{Accepts, TokenKind};

/// Names a token by its kind and by the package or transfer that it belongs to.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Handle<'a> {
    /// Stands for the account's API key or user token.
    User,
    /// Stands for a write, read or management token of the package with this id.
    Package(TokenKind, Cow<'a, str>),
    /// Stands for the token of a transfer of a package to cloud storage.
    Transfer {
        package: Cow<'a, str>,
        transfer: Cow<'a, str>,
    },
    /// Stands for a token that the proxy cannot tie to a package or a transfer. Sending this handle
    /// back selects no token.
    Concealed,
}

impl<'a> Handle<'a> {
    /// Takes the place of the package's id in a transfer's handle if the package is not known.
    const UNKNOWN_PACKAGE: &'static str = "-";

    /// Returns the handle for a token of `kind`, or `Concealed` if the necessary id is missing.
    pub fn of(kind: TokenKind, package: Option<&'a str>, transfer: Option<&'a str>) -> Self {
        match kind {
            TokenKind::ApiKey | TokenKind::User => Self::User,
            TokenKind::Transfer => match transfer {
                Some(transfer) => Self::Transfer {
                    package: package.unwrap_or(Self::UNKNOWN_PACKAGE).into(),
                    transfer: transfer.into(),
                },
                None => Self::Concealed,
            },
            TokenKind::Write | TokenKind::Read | TokenKind::Management => match package {
                Some(package) => Self::Package(kind, package.into()),
                None => Self::Concealed,
            },
        }
    }

    /// Parses a handle that a client has sent. Returns `None` for any other text, and for the
    /// `Concealed` handle.
    pub fn parse(text: &'a str) -> Option<Self> {
        let decode_id = |encoded| {
            percent_decode_str(encoded)
                .decode_utf8()
                .ok()
                .filter(|id| is_usable_id(id))
        };
        let name = text.strip_prefix("masv-proxy.")?;
        if name == "user" {
            return Some(Self::User);
        }
        // The remaining forms are `package.KIND.PACKAGE` and `transfer.PACKAGE.TRANSFER`.
        if let Some(rest) = name.strip_prefix("package.") {
            let (kind_name, package) = rest.split_once('.')?;
            let kind = match kind_name {
                "write" => TokenKind::Write,
                "read" => TokenKind::Read,
                "management" => TokenKind::Management,
                _ => return None,
            };
            return Some(Self::Package(kind, decode_id(package)?));
        }
        let (package, transfer) = name.strip_prefix("transfer.")?.split_once('.')?;
        Some(Self::Transfer {
            package: decode_id(package)?,
            transfer: decode_id(transfer)?,
        })
    }

    /// Returns the credentials that the proxy may send for this handle, in order of preference.
    pub fn takes(&self) -> &'static [Accepts] {
        match self {
            // `Concealed` does not occur here in practice, because `parse` never returns it.
            Self::User | Self::Concealed => &[Accepts::User],
            // MASV gives a write token only once. If that token is missing or has expired, the
            // package's management token is sent instead.
            Self::Package(TokenKind::Write, _) => &[Accepts::Write, Accepts::Management],
            Self::Package(TokenKind::Read, _) => &[Accepts::Read],
            // The only remaining kind of package token is the management token.
            Self::Package(..) => &[Accepts::Management],
            Self::Transfer { .. } => &[Accepts::Transfer],
        }
    }

    /// Returns the id of the token's package, or `None` if the handle names no known package.
    pub fn package(&self) -> Option<&str> {
        match self {
            Self::Package(_, package) => Some(package),
            Self::Transfer { package, .. } if package != Self::UNKNOWN_PACKAGE => Some(package),
            _ => None,
        }
    }

    pub fn transfer(&self) -> Option<&str> {
        match self {
            Self::Transfer { transfer, .. } => Some(transfer),
            _ => None,
        }
    }
}

/// Writes the handle with percent-encoded ids, so that it needs no escaping in a header or a JSON
/// string.
impl fmt::Display for Handle<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::User => f.write_str("masv-proxy.user"),
            Self::Concealed => f.write_str("masv-proxy.concealed"),
            Self::Package(kind, id) => {
                write!(f, "masv-proxy.package.{}.{}", kind.name(), encode_id(id))
            }
            Self::Transfer { package, transfer } => {
                write!(
                    f,
                    "masv-proxy.transfer.{}.{}",
                    encode_id(package),
                    encode_id(transfer)
                )
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    #[test]
    fn has_the_documented_form() {
        let text = |kind, package, transfer| Handle::of(kind, package, transfer).to_string();
        assert_eq!(text(TokenKind::User, None, None), "masv-proxy.user");
        assert_eq!(
            text(TokenKind::Read, Some("P-1"), None),
            "masv-proxy.package.read.P-1"
        );
        assert_eq!(
            text(TokenKind::Transfer, Some("P.1"), Some("T")),
            "masv-proxy.transfer.P%2E1.T"
        );
    }

    #[test]
    fn other_text_is_no_handle() {
        for text in [
            "dummy",
            "masv-proxy.",
            "masv-proxy.package.admin.P",
            "masv-proxy.package.read.",
            "masv-proxy.package.read.%2E%2E",
            "masv-proxy.concealed",
        ] {
            assert_eq!(Handle::parse(text), None, "{text}");
        }
    }

    proptest! {
        #![proptest_config(crate::seeded())]

        #[test]
        fn any_ids_survive_a_header(package in "x.{0,40}", transfer in "x.{0,40}") {
            use TokenKind::{Management, Read, Transfer, Write};
            for kind in [Write, Read, Management, Transfer] {
                let handle = Handle::of(kind, Some(&package), Some(&transfer));
                let text = handle.to_string();
                let is_safe = |byte: u8| byte.is_ascii_graphic() && !b"\"\\".contains(&byte);
                prop_assert!(text.bytes().all(is_safe));
                prop_assert_eq!(Handle::parse(&text), Some(handle));
            }
        }
    }
}
