//! Defines switches for what is unknown about MASV, so that a test can try each possible behaviour.
//!
//! `docs/sandbox.md` describes each setting and its values.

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
pub struct RefusalStatus(pub StatusCode);

impl TryFrom<u16> for RefusalStatus {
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

impl From<RefusalStatus> for u16 {
    fn from(status: RefusalStatus) -> Self {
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
        // Text that is not a URI becomes the default URI, which has no scheme and so fails below.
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
    /// Refuses requests that MASV seems to tolerate although its documentation does not allow them.
    /// An example is an ETag without its quotes. Also limits a page to 50 packages instead of 100.
    pub strict: bool,
    /// Sets the status for a token that is expired, revoked or invalid.
    #[default(RefusalStatus(StatusCode::UNAUTHORIZED))]
    pub expired_status: RefusalStatus,
    /// Sets the status for a token of the wrong kind.
    #[default(RefusalStatus(StatusCode::FORBIDDEN))]
    pub wrong_variant_status: RefusalStatus,
    /// Sets the status for a token of another package or transfer.
    #[default(RefusalStatus(StatusCode::FORBIDDEN))]
    pub wrong_package_status: RefusalStatus,
    /// Sets the lifetime of new user tokens.
    #[default(3 * 86_400)]
    pub user_token_seconds: u32,
    /// Sets the lifetime of new package tokens and transfer tokens.
    #[default(3600)]
    pub token_seconds: u32,
    pub token_format: TokenFormat,
    /// Shifts the `Date` header and the `exp` claim of tokens, to imitate a clock that is wrong.
    /// The moment at which a token really expires does not move.
    pub clock_offset_seconds: i32,
    /// Selects the path at which a cloud transfer is found, such as `/v1/transfers/{id}` for
    /// `Plural`.
    pub transfer_paths: TransferPaths,
    /// Selects the path at which a link is disabled. `Nested` is under the link's package, and
    /// `Flat` is `/v1/links/{id}`.
    pub link_paths: LinkPaths,
    /// Selects which packages are found when a team asks for a package by its id. `Missing` finds
    /// none.
    pub lookup: Lookup,
    /// Lets a management token upload into a package that a portal received.
    #[default(true)]
    pub management_uploads_to_portal: bool,
    /// Selects what counts toward a link's *access limit*, which is how many times the link may be
    /// used. `Sessions` counts each read token once, and `Downloads` counts every download.
    pub link_counts: LinkCounts,
    /// Makes opening a link count toward the link's access limit.
    pub opening_spends_link: bool,
    /// Sets a link's access limit if neither the link nor its package has a limit.
    #[default(1000)]
    pub link_access_limit: u64,
    /// Selects how a request with several credentials is treated. `Fitting` uses the token that the
    /// route needs, `First` uses only the first credential, and `Refuse` answers 400.
    pub several_credentials: SeveralCredentials,
    /// Locks an account after this many wrong passwords in a row. Zero never locks an account.
    pub lockout_after: u32,
    /// Selects whether logins succeed, or are refused because the account needs MFA or SSO.
    pub login: Login,
    /// Limits the API requests per second. Zero means no limit.
    pub rate_limit: u64,
    /// Selects what happens to a POST that repeats the previous request. `Repeats` carries it out
    /// again, and `Conflict` answers 409.
    pub repeated_post: RepeatedPost,
    /// Selects when the API compresses its replies.
    pub gzip: Gzip,
    /// Sets the smallest size of a *chunk*, which is one part of a multipart upload, in bytes. A
    /// file's last chunk may be smaller.
    #[default(5 << 20)]
    pub min_chunk_size: usize,
    #[default(5 << 30)]
    pub max_chunk_size: usize,
    #[default(10_000)]
    pub max_chunk_count: u16,
    /// Sets the lifetime of new pre-signed storage URLs.
    #[default(3600)]
    pub storage_url_seconds: u32,
    /// Makes storage URLs start with this origin, so that a test can put a relay in front of
    /// storage. With `None`, the URLs use the origin by which the client reached the API.
    pub storage_origin: Option<StorageOrigin>,
    /// Lets a multipart upload go on after a client has asked twice for one chunk's URL, as a
    /// client does when it resumes. If the setting is off, the second request discards the upload.
    #[default(true)]
    pub continue_uploads: bool,
    /// Limits how long a multipart upload stays open. With `None`, there is no limit.
    pub upload_id_seconds: Option<u32>,
    /// Selects who first refuses an unknown upload id. With `Api`, the API refuses to sign a
    /// chunk's URL. With `Storage`, the API signs the URL, and storage refuses the chunk.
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
    /// Makes a deletion set the package's state to `archived`, instead of removing the package.
    pub archives_deleted: bool,
    /// Sets how long a new package lasts before it expires.
    #[default(7 * 86_400)]
    pub package_seconds: u32,
    /// Selects the state in which a new or retried transfer ends, if it ends at all.
    pub transfer_end: TransferEnd,
    /// Sets how long a new or retried transfer runs before it ends.
    #[default(5)]
    pub transfer_seconds: u32,
}

impl Settings {
    /// Returns a copy of the settings with `patch` applied. The fields are applied one at a time,
    /// so that an error can name the invalid field.
    pub fn patched(&self, patch: Fields) -> Result<Self> {
        let mut settings = self.clone();
        for (name, value) in patch {
            let mut as_json = json!(settings);
            as_json[&name] = value;
            settings = serde_json::from_value(as_json)
                .map_err(|why| ApiError::bad_request(format!("{name}: {why}")))?;
        }
        Ok(settings)
    }

    /// Returns the Unix time that the sandbox reports, which includes `clock_offset_seconds`.
    pub fn clock_seconds(&self) -> u64 {
        (unix_millis() / 1000).saturating_add_signed(self.clock_offset_seconds.into())
    }
}
