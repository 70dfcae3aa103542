//! Switches for what is unknown about MASV, so that a test can try each way it might fall.

use serde::{Deserialize, Serialize};
use serde_json::json;

use crate::sandbox::model::Fields;
use crate::sandbox::reply::{Outcome, invalid};
use crate::sandbox::table::unix_millis;

macro_rules! choices {
    ($($name:ident: $($variant:ident)|+;)+) => {$(
        #[derive(Clone, Copy, PartialEq, Serialize, Deserialize)]
        #[serde(rename_all = "kebab-case")]
        pub enum $name { $($variant),+ }
    )+};
}

choices! {
    TokenFormat: Jwt | JwtWithoutExp | Opaque;
    TransferPaths: Plural | Singular | Nested | Elsewhere;
    LinkPaths: Nested | Flat;
    Lookup: All | FinalizedTeamOnly | Missing;
    SeveralCredentials: Refuse | First;
    Login: Allowed | Mfa | Sso;
    RepeatedPost: Repeats | Conflict;
    Gzip: WhenAsked | Always | Never;
}

#[derive(Clone, Copy, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Settings {
    pub expired_status: u16,
    pub wrong_variant_status: u16,
    pub wrong_package_status: u16,
    pub user_token_seconds: u32,
    pub token_seconds: u32,
    pub token_format: TokenFormat,
    pub clock_offset_seconds: i32,
    pub transfer_paths: TransferPaths,
    pub link_paths: LinkPaths,
    pub lookup: Lookup,
    pub management_uploads_to_portal: bool,
    pub opening_spends_link: bool,
    pub link_access_limit: u64,
    pub several_credentials: SeveralCredentials,
    pub lockout_after: u32,
    pub login: Login,
    pub rate_limit: u64,
    pub repeated_post: RepeatedPost,
    pub gzip: Gzip,
}

impl Default for Settings {
    fn default() -> Self {
        Self {
            expired_status: 401,
            wrong_variant_status: 403,
            wrong_package_status: 403,
            user_token_seconds: 259_200,
            token_seconds: 3600,
            token_format: TokenFormat::Jwt,
            clock_offset_seconds: 0,
            transfer_paths: TransferPaths::Plural,
            link_paths: LinkPaths::Nested,
            lookup: Lookup::All,
            management_uploads_to_portal: true,
            opening_spends_link: false,
            link_access_limit: 1000,
            several_credentials: SeveralCredentials::Refuse,
            lockout_after: 0,
            login: Login::Allowed,
            rate_limit: 0,
            repeated_post: RepeatedPost::Repeats,
            gzip: Gzip::WhenAsked,
        }
    }
}

impl Settings {
    /// Applies one field at a time, so that an error can name it.
    pub fn patched(mut self, patch: Fields) -> Outcome<Self> {
        for (name, value) in patch {
            if name.ends_with("_status") && !matches!(value.as_u64(), Some(401 | 403 | 404)) {
                return Err(invalid(format!("{name}: expected 401, 403 or 404")));
            }
            let mut all = json!(self);
            all[&name] = value;
            self = serde_json::from_value(all).map_err(|why| invalid(format!("{name}: {why}")))?;
        }
        Ok(self)
    }

    /// The Unix time that the sandbox claims it is.
    pub fn clock_seconds(&self) -> u64 {
        (unix_millis() / 1000).saturating_add_signed(self.clock_offset_seconds.into())
    }
}
