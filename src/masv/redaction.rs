//! Decides which text in a reply is hidden from clients with a narrow role (`read-only`, `download`
//! or `upload`). The route table lists the fields to hide.
//!
//! [`Redact`] is a route's setting for a whole reply. [`Redaction`] is the treatment of one JSON
//! value in that reply. The outermost value gets its treatment from the setting, and each member of
//! an object gets its treatment from [`Redaction::for_member`].

use std::sync::LazyLock;

use serde::Deserialize;

use super::table::built_in_section;

/// Says what must be hidden in the replies of one route. Each variant hides more than the variant
/// before it.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum Redact {
    Nothing,
    /// Fields whose names suggest a secret are hidden.
    #[default]
    Secrets,
    /// The reply describes cloud connections, so all text is hidden except in fields that are known
    /// to be harmless.
    CloudConnection,
}

/// Holds the section `[redaction]` of the route table, whose comments explain each list.
#[derive(Deserialize)]
struct RedactedFields {
    secret: Vec<String>,
    link_url: Vec<String>,
    users_text: Vec<String>,
    cloud_connection: Vec<String>,
    harmless_in_cloud_connection: Vec<String>,
}

static FIELDS: LazyLock<RedactedFields> = LazyLock::new(|| built_in_section("redaction"));

/// Says what happens to one JSON value and to everything inside it.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Redaction {
    /// The value is kept whole.
    Keep,
    /// The value is kept, but a member inside it is redacted if the member's key suggests a secret.
    Search,
    /// The value is a cloud connection, of which only the harmless fields are kept.
    CloudConnection,
    /// The value may be a link's URL, whose secret is removed.
    CutLinkSecret,
    /// All text in the value is replaced by an empty string.
    Blank,
}

impl From<Redact> for Redaction {
    fn from(redact: Redact) -> Self {
        match redact {
            Redact::Nothing => Self::Keep,
            Redact::Secrets => Self::Search,
            Redact::CloudConnection => Self::CloudConnection,
        }
    }
}

impl Redaction {
    /// Returns the redaction for the member `key` of an object, where `self` is the object's
    /// redaction. For example, `Search` gives `Blank` for the key `password`.
    #[inline]
    pub fn for_member(self, key: &[u8]) -> Self {
        // These two redactions apply to everything inside the object, whatever its keys are.
        if matches!(self, Self::Keep | Self::Blank) {
            return self;
        }
        let key = String::from_utf8_lossy(key).to_lowercase();
        let key_contains_any = |words: &[String]| words.iter().any(|word| key.contains(word));
        match self {
            Self::CloudConnection if FIELDS.harmless_in_cloud_connection.contains(&key) => self,
            Self::CloudConnection => Self::Blank,
            // The arms from here on are for `Search` and `CutLinkSecret`. Text that people wrote,
            // such as a description or form data, is kept whole.
            _ if FIELDS.users_text.contains(&key) => Self::Keep,
            _ if FIELDS.cloud_connection.contains(&key) => Self::CloudConnection,
            _ if key_contains_any(&FIELDS.secret) => Self::Blank,
            _ if key_contains_any(&FIELDS.link_url) => Self::CutLinkSecret,
            _ => Self::Search,
        }
    }

    /// Returns whether [`Self::apply`] can change a string.
    pub fn alters_text(self) -> bool {
        matches!(self, Self::Blank | Self::CutLinkSecret)
    }

    /// Returns the redacted form of `text`, or `None` if the text stays as it is.
    pub fn apply(self, text: &str) -> Option<String> {
        let redacted = match self {
            Self::Blank => String::new(),
            Self::CutLinkSecret => without_link_secret(text),
            Self::Keep | Self::Search | Self::CloudConnection => return None,
        };
        (redacted != text).then_some(redacted)
    }
}

/// Empties the value of each query field whose name ends in `secret`.
fn without_link_secret(url: &str) -> String {
    let Some((base, query)) = url.split_once('?') else {
        return url.to_owned();
    };
    let fields = query.split('&').map(|field| match field.split_once('=') {
        // This slice keeps the name and the equals sign.
        Some((name, _)) if name.ends_with("secret") => &field[..=name.len()],
        _ => field,
    });
    format!("{base}?{}", fields.collect::<Vec<_>>().join("&"))
}
