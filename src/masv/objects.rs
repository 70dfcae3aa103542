//! Defines the objects in MASV's replies.
//!
//! MASV documents few of these fields. So most fields are read with [`lenient`], which gives the
//! default value for a field of an unexpected type. The code that needs a field reports its
//! absence.

use serde::de::DeserializeOwned;
use serde::{Deserialize, Deserializer, Serialize};
use serde_json::Value;

use super::Blueprint;
use super::path::encode_id;

/// Says what has become of a package.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum PackageState {
    /// The package still accepts files, and nobody has been mailed.
    Open,
    Finalized,
    Expired,
    Deleted,
    /// MASV has not named a state, or has named a state that the proxy does not know.
    Unknown,
    /// MASV will never show the state, because the package is on another account's portal.
    OutOfReach,
}

impl PackageState {
    pub const ALL: [Self; 6] = [
        Self::Open,
        Self::Finalized,
        Self::Expired,
        Self::Deleted,
        Self::Unknown,
        Self::OutOfReach,
    ];

    /// Returns the state that MASV means by `word`, which is the `state` field of a package. No
    /// word stands for [`Self::OutOfReach`].
    pub fn named(word: Option<&str>) -> Self {
        match word {
            Some("new") => Self::Open,
            Some("finalized") => Self::Finalized,
            Some("expired") => Self::Expired,
            Some("archived" | "deleted") => Self::Deleted,
            _ => Self::Unknown,
        }
    }
}

/// Describes a package, as MASV returns it alone or in a list.
#[derive(Clone, Default, Deserialize)]
#[serde(default)]
pub struct PackageInfo {
    #[serde(deserialize_with = "lenient")]
    pub id: Option<String>,
    #[serde(deserialize_with = "lenient")]
    pub name: Option<String>,
    #[serde(deserialize_with = "lenient")]
    pub description: Option<String>,
    #[serde(deserialize_with = "lenient")]
    pub sender: Option<String>,
    /// Holds the state as MASV spells it. [`Self::state`] interprets the word.
    #[serde(rename = "state", deserialize_with = "lenient")]
    pub state_word: Option<String>,
    #[serde(deserialize_with = "lenient")]
    pub created_at: Option<String>,
    #[serde(deserialize_with = "lenient")]
    pub expiry: Option<String>,
    /// Is true if the package never expires.
    #[serde(deserialize_with = "lenient")]
    pub unlimited_storage: bool,
    #[serde(deserialize_with = "lenient")]
    pub size: Option<u64>,
    #[serde(deserialize_with = "lenient")]
    pub total_files: Option<u64>,
    /// Limits how many times a link to the package can be used for downloading.
    #[serde(deserialize_with = "lenient")]
    pub access_limit: Option<u64>,
    /// Lists the recipients' addresses. MASV's list of sent packages leaves this field out.
    #[serde(deserialize_with = "lenient")]
    pub recipients: Option<Vec<String>>,
    #[serde(deserialize_with = "lenient")]
    pub links: Option<Vec<LinkInfo>>,
    #[serde(deserialize_with = "lenient")]
    portal_id: Option<String>,
    /// Holds the other form of `portal_id`. [`Self::portal_id`] reads both forms.
    #[serde(deserialize_with = "lenient")]
    portal: Resource,
}

impl PackageInfo {
    pub fn state(&self) -> PackageState {
        PackageState::named(self.state_word.as_deref())
    }

    /// Returns the id of the portal that received the package, which a reply may give as
    /// `portal_id` or as `portal.id`. Returns `None` if the reply names no portal.
    pub fn portal_id(&self) -> Option<&str> {
        self.portal_id.as_deref().or(self.portal.id.as_deref())
    }
}

/// Holds one page of a team's sent or received packages.
#[derive(Default, Deserialize)]
#[serde(default)]
pub struct PackagePage {
    #[serde(deserialize_with = "lenient")]
    pub records: Option<Vec<PackageInfo>>,
    #[serde(deserialize_with = "lenient")]
    pub metadata: PageMetadata,
}

#[derive(Default, Deserialize)]
pub struct PageMetadata {
    /// Counts the packages on all pages together.
    pub total: Option<usize>,
}

/// Describes a link to a package. The type has no `Debug`, because it holds the link's secret.
#[derive(Clone, Default, Deserialize)]
#[serde(default)]
pub struct LinkInfo {
    #[serde(deserialize_with = "lenient")]
    pub id: Option<String>,
    #[serde(deserialize_with = "lenient")]
    pub download_secret: Option<String>,
    /// Holds the address that the link was mailed to. `Some("")` means that the link was mailed to
    /// nobody. `None` means that the reply has no such field.
    #[serde(deserialize_with = "text_if_present")]
    pub email: Option<String>,
}

impl LinkInfo {
    /// Returns the URL at which people open the link, or `None` if MASV has left out the link's id
    /// or secret. MASV's replies hold no such URL.
    pub fn url(&self) -> Option<String> {
        let id = encode_id(self.id.as_ref()?);
        let secret = encode_id(self.download_secret.as_ref()?);
        Some(format!("https://get.massive.io/{id}?secret={secret}"))
    }
}

/// Holds MASV's reply to opening a link.
#[derive(Deserialize)]
pub struct OpenedLink {
    pub package_id: String,
}

/// Holds MASV's reply to adding a file or a folder to a package.
#[derive(Default, Deserialize)]
#[serde(default)]
pub struct AddedEntry {
    #[serde(deserialize_with = "lenient")]
    pub file: Resource,
    /// Holds the storage request that starts the file's multipart upload.
    #[serde(deserialize_with = "lenient")]
    pub create_blueprint: Option<Blueprint>,
    #[serde(flatten)]
    pub limits: PartLimits,
}

/// Holds MASV's limits on the parts of a file. MASV calls a part a chunk.
#[derive(Default, Deserialize)]
#[serde(default)]
pub struct PartLimits {
    /// Holds the same limit as `max_chunk_count`. MASV uses both spellings.
    #[serde(deserialize_with = "lenient")]
    max_chunks_count: Option<u64>,
    #[serde(deserialize_with = "lenient")]
    max_chunk_count: Option<u64>,
    #[serde(deserialize_with = "lenient")]
    min_chunk_size: Option<u64>,
    #[serde(deserialize_with = "lenient")]
    max_chunk_size: Option<u64>,
}

impl PartLimits {
    /// Returns how many parts a file may have, from whichever spelling of the field MASV has sent.
    pub fn max_parts(&self) -> Option<u64> {
        positive(self.max_chunks_count).or(positive(self.max_chunk_count))
    }

    pub fn min_part_bytes(&self) -> Option<u64> {
        positive(self.min_chunk_size)
    }

    pub fn max_part_bytes(&self) -> Option<u64> {
        positive(self.max_chunk_size)
    }
}

/// Treats a limit of zero as not stated.
fn positive(limit: Option<u64>) -> Option<u64> {
    limit.filter(|limit| *limit > 0)
}

/// Describes a portal, which is a page where outsiders upload packages to a team.
#[derive(Deserialize)]
pub struct Portal {
    pub id: String,
    #[serde(default, deserialize_with = "lenient")]
    pub name: Option<String>,
    #[serde(flatten)]
    pub rules: PortalRules,
}

/// Holds what a portal asks of its senders. A field is `None` or empty if MASV does not state it.
#[derive(Default, Deserialize)]
#[serde(default)]
pub struct PortalRules {
    #[serde(deserialize_with = "lenient")]
    pub has_access_code: Option<bool>,
    #[serde(deserialize_with = "lenient")]
    user_authentication_required: Option<bool>,
    #[serde(deserialize_with = "lenient")]
    access_level: Option<String>,
    #[serde(deserialize_with = "lenient")]
    file_type_restriction_enabled: Option<bool>,
    /// Is true if `file_types` lists the forbidden types instead of the allowed ones.
    #[serde(deserialize_with = "lenient")]
    file_type_restriction_exclude: bool,
    /// Lists extensions, such as `.mov`.
    #[serde(deserialize_with = "lenient")]
    file_types: Vec<String>,
    /// Switches the three limits below on or off.
    #[serde(deserialize_with = "lenient")]
    package_size_restriction_enabled: Option<bool>,
    #[serde(deserialize_with = "lenient")]
    max_file_count: Option<u64>,
    #[serde(deserialize_with = "lenient")]
    max_file_size: Option<u64>,
    #[serde(deserialize_with = "lenient")]
    max_package_size: Option<u64>,
}

impl PortalRules {
    /// Returns whether the portal says that it takes packages only from signed-in users.
    pub fn wants_sign_in(&self) -> bool {
        self.user_authentication_required == Some(true)
            || self.access_level.as_deref() == Some("private")
    }

    /// Returns whether the portal takes a file of this name. Letter case is ignored.
    pub fn allows_type_of(&self, name: &str) -> bool {
        if self.file_type_restriction_enabled == Some(false) || self.file_types.is_empty() {
            return true;
        }
        let name = name.to_lowercase();
        let is_listed = self.file_types.iter().any(|extension| {
            let extension = extension.trim().trim_start_matches('.').to_lowercase();
            name.ends_with(&format!(".{extension}"))
        });
        is_listed != self.file_type_restriction_exclude
    }

    /// Returns the rule on file types, in words that follow "The portal".
    pub fn describe_types(&self) -> String {
        let verb = if self.file_type_restriction_exclude {
            "refuses"
        } else {
            "takes only"
        };
        format!("{verb} the types {}", self.file_types.join(", "))
    }

    pub fn max_files(&self) -> Option<u64> {
        self.if_enforced(self.max_file_count)
    }

    pub fn max_file_bytes(&self) -> Option<u64> {
        self.if_enforced(self.max_file_size)
    }

    pub fn max_package_bytes(&self) -> Option<u64> {
        self.if_enforced(self.max_package_size)
    }

    /// Returns `limit`, unless it is zero or the portal has switched its limits off.
    fn if_enforced(&self, limit: Option<u64>) -> Option<u64> {
        positive(limit).filter(|_| self.package_size_restriction_enabled != Some(false))
    }
}

/// Describes any MASV object, such as a file or a portal, when the proxy only needs to identify it.
#[derive(Clone, Default, Deserialize)]
#[serde(default)]
pub struct Resource {
    #[serde(deserialize_with = "lenient")]
    pub id: Option<String>,
    /// Holds a portal's subdomain. Other objects have no subdomain.
    #[serde(deserialize_with = "lenient")]
    pub subdomain: Option<String>,
}

/// Describes a transfer to or from cloud storage.
#[derive(Default, Deserialize)]
#[serde(default)]
pub struct TransferInfo {
    #[serde(deserialize_with = "lenient")]
    pub id: Option<String>,
    #[serde(deserialize_with = "lenient")]
    pub state: TransferState,
}

#[derive(Clone, Copy, Default, PartialEq, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum TransferState {
    Pending,
    Started,
    Complete,
    Cancelled,
    Error,
    #[default]
    Unknown,
}

/// Deserializes a field, and returns the default value if the field has an unexpected type.
pub(super) fn lenient<'de, D, T>(field: D) -> Result<T, D::Error>
where
    D: Deserializer<'de>,
    T: DeserializeOwned + Default,
{
    Ok(T::deserialize(Value::deserialize(field)?).unwrap_or_default())
}

/// Deserializes a text field, and always returns `Some`. `null` or any other type gives `Some("")`.
///
/// A missing field stays `None`, because serde does not call this function for it.
fn text_if_present<'de, D: Deserializer<'de>>(field: D) -> Result<Option<String>, D::Error> {
    lenient(field).map(Some)
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;

    #[test]
    fn a_field_of_another_form_counts_as_absent_and_spoils_no_other() {
        let odd = json!({
            "id": "a",
            "name": 7,
            "state": "archived",
            "size": "large",
            "recipients": [{ "email": "a@example.com" }],
            "portal": { "id": "p" },
            "links": [{ "email": null }, {}],
        });
        let package = PackageInfo::deserialize(odd).unwrap();
        assert_eq!(package.id.as_deref(), Some("a"));
        assert_eq!(package.state(), PackageState::Deleted);
        assert_eq!(package.portal_id(), Some("p"));
        assert_eq!(package.name, None);
        assert_eq!(package.size, None);
        assert_eq!(package.recipients, None);
        let links = package.links.unwrap();
        assert_eq!(links[0].email.as_deref(), Some(""));
        assert_eq!(links[1].email, None);
    }
}
