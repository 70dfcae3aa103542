//! Switches for what is unknown about MASV, so that a test can try each way it might fall.

use http::{StatusCode, Uri};
use serde::{Deserialize, Serialize};
use serde_json::json;
use smart_default::SmartDefault;

use super::error::{ApiError, Result};
use super::model::Fields;
use super::table::unix_millis;

/// The first variant is the default.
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

/// A status with which MASV might refuse a token.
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

/// A scheme, a host and perhaps a port.
#[derive(Clone, Serialize, Deserialize)]
#[serde(try_from = "String")]
pub struct StorageOrigin(pub String);

impl TryFrom<String> for StorageOrigin {
    type Error = &'static str;

    fn try_from(text: String) -> Result<Self, Self::Error> {
        let uri: Uri = text.parse().unwrap_or_default();
        match (uri.scheme_str(), uri.authority(), uri.path(), uri.query()) {
            (Some(scheme @ ("http" | "https")), Some(host), "/", None) => {
                Ok(Self(format!("{scheme}://{host}")))
            }
            _ => Err("expected an origin with no path, such as http://127.0.0.1:9000"),
        }
    }
}

#[derive(Clone, Serialize, Deserialize, SmartDefault)]
#[serde(deny_unknown_fields)]
pub struct Settings {
    /// Refuses habits of real clients that MASV seems to tolerate, and that the documentation does not promise.
    pub strict: bool,
    #[default(DenialStatus(StatusCode::UNAUTHORIZED))]
    pub expired_status: DenialStatus,
    #[default(DenialStatus(StatusCode::FORBIDDEN))]
    pub wrong_variant_status: DenialStatus,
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
    pub lookup: Lookup,
    #[default(true)]
    pub management_uploads_to_portal: bool,
    pub link_counts: LinkCounts,
    pub opening_spends_link: bool,
    #[default(1000)]
    pub link_access_limit: u64,
    pub several_credentials: SeveralCredentials,
    pub lockout_after: u32,
    pub login: Login,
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
    #[default(true)]
    pub continue_uploads: bool,
    pub upload_id_seconds: Option<u32>,
    pub upload_id_check: UploadIdCheck,
    #[default(true)]
    pub lists_completed: bool,
    #[default(true)]
    pub lists_unfinished: bool,
    #[default(true)]
    pub lists_recipients: bool,
    #[default(true)]
    pub shows_package: bool,
    pub archives_deleted: bool,
    #[default(7 * 86_400)]
    pub package_seconds: u32,
    pub transfer_end: TransferEnd,
    #[default(5)]
    pub transfer_seconds: u32,
}

impl Settings {
    /// Applies one field at a time, so that an error can name it.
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

    /// The Unix time that the sandbox claims it is.
    pub fn clock_seconds(&self) -> u64 {
        (unix_millis() / 1000).saturating_add_signed(self.clock_offset_seconds.into())
    }
}
