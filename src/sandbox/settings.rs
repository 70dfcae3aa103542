//! Defines switches for what is unknown about MASV, so that a test can try each possible behaviour.

use http::{StatusCode, Uri};
use serde::{Deserialize, Serialize};
use serde_json::json;
use smart_default::SmartDefault;

use super::error::{ApiError, Result};
use super::model::Fields;
use super::table::unix_millis;

/// Defines an enum for each line of the form `Name: A | B;`. The first variant is the default.
macro_rules! choices {
    ($($name:ident: $($variant:ident)|+;)+) => {$(
        #[derive(Clone, Copy, Default, PartialEq, Serialize, Deserialize)]
        #[serde(rename_all = "kebab-case")]
        pub enum $name { #[default] $($variant),+ }
    )+};
}

choices! {
    TokenFormat: Jwt | JwtWithoutExp | Opaque;
    TransferPaths: Plural | Singular | Nested | Elsewhere;
    LinkPaths: Nested | Flat;
    LinkCounts: Sessions | Downloads;
    Lookup: All | FinalizedTeamOnly | Missing;
    SeveralCredentials: Fitting | Refuse | First;
    Login: Allowed | Mfa | Sso;
    RepeatedPost: Repeats | Conflict;
    UploadIdCheck: Api | Storage;
    TransferEnd: Complete | Error | Never;
    Gzip: WhenAsked | Always | Never;
}

/// Holds a status with which MASV might refuse a token.
#[derive(Clone, Copy, Serialize, Deserialize)]
#[serde(try_from = "u16", into = "u16")]
pub struct DenialStatus(pub StatusCode);

impl TryFrom<u16> for DenialStatus {
    type Error = &'static str;

    fn try_from(code: u16) -> Result<Self, Self::Error> {
        let allowed = [
            StatusCode::UNAUTHORIZED,
            StatusCode::FORBIDDEN,
            StatusCode::NOT_FOUND,
        ];
        allowed
            .into_iter()
            .find(|status| *status == code)
            .map(Self)
            .ok_or("expected 401, 403 or 404")
    }
}

impl From<DenialStatus> for u16 {
    fn from(status: DenialStatus) -> Self {
        status.0.as_u16()
    }
}

/// Holds the scheme, host and optional port that storage URLs start with.
#[derive(Clone, Serialize, Deserialize)]
#[serde(try_from = "String")]
pub struct StorageOrigin(pub String);

impl TryFrom<String> for StorageOrigin {
    type Error = &'static str;

    fn try_from(text: String) -> Result<Self, Self::Error> {
        let uri: Uri = text.parse().unwrap_or_default();
        if let Some(scheme @ ("http" | "https")) = uri.scheme_str()
            && let Some(host) = uri.authority()
            && uri.path() == "/"
            && uri.query().is_none()
        {
            Ok(Self(format!("{scheme}://{host}")))
        } else {
            Err("expected an origin with no path, such as http://127.0.0.1:9000")
        }
    }
}

/// Selects how the sandbox behaves. A test changes it with `PATCH /_sandbox/settings`.
#[derive(Clone, Serialize, Deserialize, SmartDefault)]
#[serde(deny_unknown_fields)]
#[expect(
    clippy::struct_excessive_bools,
    reason = "Each flag is an independent setting."
)]
pub struct Settings {
    /// Refuses the habits of real clients that MASV seems to tolerate but does not document.
    pub strict: bool,
    /// Sets the status for a token that is expired, revoked or invalid.
    #[default(DenialStatus(StatusCode::UNAUTHORIZED))]
    pub expired_status: DenialStatus,
    /// Sets the status for a token of the wrong kind.
    #[default(DenialStatus(StatusCode::FORBIDDEN))]
    pub wrong_variant_status: DenialStatus,
    /// Sets the status for a token of another package or transfer.
    #[default(DenialStatus(StatusCode::FORBIDDEN))]
    pub wrong_package_status: DenialStatus,
    #[default(259_200)]
    pub user_token_seconds: u32,
    #[default(3600)]
    pub token_seconds: u32,
    pub token_format: TokenFormat,
    pub clock_offset_seconds: i32,
    pub transfer_paths: TransferPaths,
    pub link_paths: LinkPaths,
    /// Selects which packages the look-up by id finds.
    pub lookup: Lookup,
    /// Lets a management token upload into a package that a portal received.
    #[default(true)]
    pub management_uploads_to_portal: bool,
    /// Selects whether each read token or each download counts toward a link's access limit.
    pub link_counts: LinkCounts,
    /// Counts opening a link as an access.
    pub opening_spends_link: bool,
    #[default(1000)]
    pub link_access_limit: u64,
    /// Selects whether a request with several credentials uses the token that fits its route, is
    /// refused, or uses only its first credential.
    pub several_credentials: SeveralCredentials,
    /// Locks an account after this many wrong passwords in a row. Zero never locks an account.
    pub lockout_after: u32,
    pub login: Login,
    /// Limits the API requests per second. Zero means no limit.
    pub rate_limit: u64,
    pub repeated_post: RepeatedPost,
    pub gzip: Gzip,
    #[default(5 << 20)]
    pub min_chunk_size: usize,
    #[default(5 << 30)]
    pub max_chunk_size: usize,
    #[default(10_000)]
    pub max_chunk_count: u16,
    #[default(3600)]
    pub storage_url_seconds: u32,
    pub storage_origin: Option<StorageOrigin>,
    /// Lets an upload go on after a chunk was signed twice. Otherwise the upload is discarded.
    #[default(true)]
    pub continue_uploads: bool,
    /// Limits how long a multipart upload stays open.
    pub upload_id_seconds: Option<u32>,
    /// Selects whether the API or only storage refuses a chunk for an unknown upload id.
    pub upload_id_check: UploadIdCheck,
    /// Adds the field `completed` to each listed file.
    #[default(true)]
    pub lists_completed: bool,
    /// Includes unfinished files in a package's file list.
    #[default(true)]
    pub lists_unfinished: bool,
    /// Includes the field `recipients` in the paged lists of packages.
    #[default(true)]
    pub lists_recipients: bool,
    /// Enables `GET /v1/packages/{package}`, which otherwise answers 405.
    #[default(true)]
    pub shows_package: bool,
    /// Keeps a deleted package in the state `archived`.
    pub archives_deleted: bool,
    #[default(7 * 86_400)]
    pub package_seconds: u32,
    pub transfer_end: TransferEnd,
    #[default(5)]
    pub transfer_seconds: u32,
}

impl Settings {
    /// Returns a copy of the settings with `patch` applied. The fields are applied one at a time,
    /// so that an error can name the invalid field.
    pub fn patched(&self, patch: Fields) -> Result<Self> {
        let mut settings = self.clone();
        for (name, value) in patch {
            let mut all = json!(settings);
            all[&name] = value;
            settings = serde_json::from_value(all)
                .map_err(|why| ApiError::bad_request(format!("{name}: {why}")))?;
        }
        Ok(settings)
    }

    /// Returns the Unix time that the sandbox reports, which includes `clock_offset_seconds`.
    pub fn clock_seconds(&self) -> u64 {
        (unix_millis() / 1000).saturating_add_signed(self.clock_offset_seconds.into())
    }
}
