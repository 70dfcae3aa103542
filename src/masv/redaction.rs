//! Which text of a reply the narrow roles must not see. The route table says which fields those are.

use std::sync::LazyLock;

use serde::Deserialize;

use super::table::built_in_section;

/// What a row's replies hold. Each variant hides more than the one before it.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum Redact {
    Nothing,
    #[default]
    Secrets,
    CloudConnection,
}

/// The section `[redaction]` of the route table.
#[derive(Deserialize)]
struct Fields {
    secret: Vec<String>,
    link_url: Vec<String>,
    users_text: Vec<String>,
    cloud_connection: Vec<String>,
    harmless_in_cloud_connection: Vec<String>,
}

static FIELDS: LazyLock<Fields> = LazyLock::new(|| built_in_section("redaction"));

/// What happens to a value, and to all that is inside it.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Redaction {
    Keep,
    /// It is kept, but its fields are checked.
    Search,
    /// It is kept, but only its harmless fields are.
    CloudConnection,
    CutLinkSecret,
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
    /// For the value under `key`.
    #[inline]
    pub fn under(self, key: &[u8]) -> Self {
        if matches!(self, Self::Keep | Self::Blank) {
            return self;
        }
        let key = String::from_utf8_lossy(key).to_lowercase();
        let is_part = |parts: &[String]| parts.iter().any(|part| key.contains(part));
        match self {
            Self::CloudConnection if FIELDS.harmless_in_cloud_connection.contains(&key) => self,
            Self::CloudConnection => Self::Blank,
            _ if FIELDS.users_text.contains(&key) => Self::Keep,
            _ if FIELDS.cloud_connection.contains(&key) => Self::CloudConnection,
            _ if is_part(&FIELDS.secret) => Self::Blank,
            _ if is_part(&FIELDS.link_url) => Self::CutLinkSecret,
            _ => Self::Search,
        }
    }

    pub fn alters_text(self) -> bool {
        matches!(self, Self::Blank | Self::CutLinkSecret)
    }

    /// `None` if the text stays as it is.
    pub fn apply(self, text: &str) -> Option<String> {
        let kept = match self {
            Self::Blank => String::new(),
            Self::CutLinkSecret => without_link_secret(text),
            _ => return None,
        };
        (kept != text).then_some(kept)
    }
}

fn without_link_secret(url: &str) -> String {
    let Some((base, query)) = url.split_once('?') else {
        return url.to_owned();
    };
    let fields = query.split('&').map(|field| match field.split_once('=') {
        Some((name, _)) if name.ends_with("secret") => &field[..=name.len()],
        _ => field,
    });
    format!("{base}?{}", fields.collect::<Vec<_>>().join("&"))
}
