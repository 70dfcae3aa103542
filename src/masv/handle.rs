//! The names that stand for tokens in replies. They are no secret, and a person can type one.

use std::borrow::Cow;
use std::fmt;

use percent_encoding::percent_decode_str;

use super::path::{encode_id, is_usable_id};
use super::{Accepts, TokenKind};

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Handle<'a> {
    User,
    Package(TokenKind, Cow<'a, str>),
    Transfer {
        package: Cow<'a, str>,
        transfer: Cow<'a, str>,
    },
    /// Stands for a token whose owner the reply does not name. Echoing it selects nothing.
    Concealed,
}

impl<'a> Handle<'a> {
    /// Stands in a transfer's handle for a parent that is not known.
    const NO_PARENT: &'static str = "-";

    pub fn of(kind: TokenKind, package: Option<&'a str>, transfer: Option<&'a str>) -> Self {
        match (kind, package, transfer) {
            (TokenKind::ApiKey | TokenKind::User, ..) => Self::User,
            (TokenKind::Transfer, package, Some(transfer)) => Self::Transfer {
                package: package.unwrap_or(Self::NO_PARENT).into(),
                transfer: transfer.into(),
            },
            (TokenKind::Transfer, _, None) | (_, None, _) => Self::Concealed,
            (variant, Some(package), _) => Self::Package(variant, package.into()),
        }
    }

    pub fn parse(text: &'a str) -> Option<Self> {
        let id = |encoded| {
            percent_decode_str(encoded)
                .decode_utf8()
                .ok()
                .filter(|id| is_usable_id(id))
        };
        let name = text.strip_prefix("masv-proxy.")?;
        if name == "user" {
            return Some(Self::User);
        }
        let (subject, rest) = name.split_once('.')?;
        let (first, second) = rest.split_once('.')?;
        Some(match (subject, first) {
            ("package", "write") => Self::Package(TokenKind::Write, id(second)?),
            ("package", "read") => Self::Package(TokenKind::Read, id(second)?),
            ("package", "management") => Self::Package(TokenKind::Management, id(second)?),
            ("transfer", package) => Self::Transfer {
                package: id(package)?,
                transfer: id(second)?,
            },
            _ => return None,
        })
    }

    /// The credentials that answer to this handle, in order of preference.
    pub fn takes(&self) -> &'static [Accepts] {
        match self {
            Self::User | Self::Concealed => &[Accepts::User],
            // A write token cannot be renewed, so management stands behind it.
            Self::Package(TokenKind::Write, _) => &[Accepts::Write, Accepts::Management],
            Self::Package(TokenKind::Read, _) => &[Accepts::Read],
            Self::Package(..) => &[Accepts::Management],
            Self::Transfer { .. } => &[Accepts::Transfer],
        }
    }

    pub fn package(&self) -> Option<&str> {
        match self {
            Self::Package(_, package) => Some(package),
            Self::Transfer { package, .. } if package != Self::NO_PARENT => Some(package),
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

/// Ids are percent-encoded, so a handle is safe in a header and in a JSON string as it is.
impl fmt::Display for Handle<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::User => f.write_str("masv-proxy.user"),
            Self::Concealed => f.write_str("masv-proxy.concealed"),
            Self::Package(variant, id) => {
                write!(f, "masv-proxy.package.{}.{}", variant.name(), encode_id(id))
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
            for kind in [TokenKind::Write, TokenKind::Read, TokenKind::Management, TokenKind::Transfer] {
                let handle = Handle::of(kind, Some(&package), Some(&transfer));
                let text = handle.to_string();
                prop_assert!(text.bytes().all(|byte| byte.is_ascii_graphic() && !b"\"\\".contains(&byte)));
                prop_assert_eq!(Handle::parse(&text), Some(handle));
            }
        }
    }
}
