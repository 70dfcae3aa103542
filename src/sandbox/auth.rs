//! Checks the credential of a request.
//!
//! A handler states which credential it needs by taking one of the extractors in this file. A
//! [`Grant`] is what a token allows: its kind, and its *subject*, which is the id of the user,
//! package or transfer that it is for. A token is *live* until it expires or is revoked.

use std::collections::HashMap;

use axum::extract::{FromRequestParts, Path};
use http::{HeaderMap, StatusCode, request::Parts};
use serde_json::{Value, json};

use super::app::AppState;
use super::database::Database;
use super::error::{ApiError, Result, ensure};
use super::model::Resource;
use super::settings::{RefusalStatus, SeveralCredentials};
use super::tokens::{Grant, Kind};

const API_KEY_HEADER: &str = "x-api-key";
/// Lists the headers that can carry a credential. If a request has several credentials, its "first"
/// credential is the earliest in this list.
const CREDENTIAL_HEADERS: [&str; 4] = [
    API_KEY_HEADER,
    "x-user-token",
    "x-package-token",
    "x-transfer-token",
];

/// Returns the header name and the value of each credential that was sent, in the order of
/// `CREDENTIAL_HEADERS`. A value that is not visible ASCII is returned as empty.
pub fn credentials(headers: &HeaderMap) -> impl Iterator<Item = (&'static str, &str)> {
    CREDENTIAL_HEADERS.into_iter().flat_map(|name| {
        let values = headers.get_all(name).into_iter();
        values.map(move |value| (name, value.to_str().unwrap_or_default()))
    })
}

/// Returns the kind of credential that was sent, for the sandbox's log of requests. An expired or
/// revoked token is still named by its kind. An unknown API key, a token that this sandbox did not
/// issue and a token in the wrong header are all `invalid`.
pub fn describe(db: &Database, headers: &HeaderMap) -> Value {
    match credentials(headers).collect::<Vec<_>>()[..] {
        [] => json!("none"),
        [(API_KEY_HEADER, key)] if db.api_key_owner(key).is_some() => json!("api-key"),
        [(header, token)] => match db.tokens.read(token) {
            Some(grant) if grant.kind.header() == header => json!(grant.kind),
            _ => json!("invalid"),
        },
        _ => json!("several"),
    }
}

/// Counts a refused token in the statistics, and returns the error to answer with.
pub fn refuse_token(db: &mut Database, status: StatusCode, message: &str) -> ApiError {
    db.stats.refused_tokens += 1;
    ApiError::new(status, message)
}

/// Returns the grant of the token in the header that `kind` uses. Fails if that token is missing,
/// invalid, expired or revoked.
///
/// The three kinds of package token share a header, so the grant may be of another kind than
/// `kind`. Use `require_kind` to tell them apart.
pub fn live_token(db: &mut Database, headers: &HeaderMap, kind: Kind) -> Result<Grant> {
    let header = kind.header();
    let is_in_header = |(name, _): &(&str, &str)| *name == header;
    let credential = match db.settings.several_credentials {
        // The credential in the right header counts, and any other credential is ignored.
        SeveralCredentials::Fitting => credentials(headers).find(is_in_header),
        // Only the first credential counts, and it must be in the right header. With `Refuse`, the
        // middleware has already refused any request that has a second credential.
        SeveralCredentials::First | SeveralCredentials::Refuse => {
            credentials(headers).next().filter(is_in_header)
        }
    };
    let Some((_, token)) = credential else {
        return Err(ApiError::unauthorized(format!("{header} is required")));
    };
    match db.tokens.read(token) {
        Some(grant) if grant.kind.header() == header && db.tokens.is_live(&grant) => Ok(grant),
        _ => {
            let RefusalStatus(status) = db.settings.expired_status;
            Err(refuse_token(db, status, "the token is expired or invalid"))
        }
    }
}

/// Refuses the token unless it was issued for the package or transfer with the id `subject`.
pub fn require_subject(db: &mut Database, grant: &Grant, subject: &str) -> Result<()> {
    if grant.subject == subject {
        return Ok(());
    }
    let RefusalStatus(status) = db.settings.wrong_package_status;
    Err(refuse_token(db, status, "the token is for something else"))
}

/// Refuses the token unless its kind is among `kinds`.
pub fn require_kind(db: &mut Database, grant: &Grant, kinds: &[Kind]) -> Result<()> {
    if kinds.contains(&grant.kind) {
        return Ok(());
    }
    let RefusalStatus(status) = db.settings.wrong_variant_status;
    Err(refuse_token(
        db,
        status,
        "this kind of token may not do that",
    ))
}

/// Returns the value of `{name}` in the route's path. Fails with 404 if there is no such value.
async fn path_parameter(parts: &mut Parts, name: &str) -> Result<String> {
    let parameters = Path::<HashMap<String, String>>::from_request_parts(parts, &()).await;
    parameters
        .ok()
        .and_then(|Path(mut all)| all.remove(name))
        .ok_or_else(|| ApiError::not_found(name))
}

/// Extracts the user that a request's API key or user token belongs to.
pub struct User {
    pub teams: &'static [&'static str],
    pub used_api_key: bool,
}

impl User {
    /// Identifies the user by the request's first credential. Fails unless that credential is a
    /// known API key or a live user token.
    pub fn authenticate(db: &mut Database, headers: &HeaderMap) -> Result<Self> {
        let account = match credentials(headers).next() {
            Some((API_KEY_HEADER, key)) => db.api_key_owner(key),
            Some((header, _)) if header == Kind::User.header() => {
                let grant = live_token(db, headers, Kind::User)?;
                db.accounts
                    .iter()
                    .find(|account| account.id == grant.subject)
            }
            _ => None,
        };
        let account = account
            .ok_or_else(|| ApiError::unauthorized("a valid API key or user token is required"))?;
        Ok(Self {
            teams: account.teams,
            used_api_key: headers.contains_key(API_KEY_HEADER),
        })
    }

    pub fn is_member(&self, team: &str) -> bool {
        self.teams.contains(&team)
    }

    /// Returns a resource of one of the user's teams. `collection` names the kind of resource, such
    /// as `portals`. Fails with 404 if the resource does not exist, is of another kind or belongs
    /// to another account.
    pub fn resource<'a>(
        &self,
        db: &'a Database,
        collection: &str,
        id: &str,
    ) -> Result<&'a Resource> {
        let resource = db.resources.get(id)?;
        let is_visible = resource.collection == collection && self.is_member(&resource.team);
        if is_visible {
            Ok(resource)
        } else {
            Err(ApiError::not_found(id))
        }
    }
}

impl FromRequestParts<AppState> for User {
    type Rejection = ApiError;

    async fn from_request_parts(parts: &mut Parts, app: &AppState) -> Result<Self> {
        Self::authenticate(&mut app.db(), &parts.headers)
    }
}

/// Extracts the `{team}` of the path, and requires that the user is a member of that team.
pub struct Team(pub String);

impl FromRequestParts<AppState> for Team {
    type Rejection = ApiError;

    async fn from_request_parts(parts: &mut Parts, app: &AppState) -> Result<Self> {
        let team = path_parameter(parts, "team").await?;
        let user = User::from_request_parts(parts, app).await?;
        ensure(
            user.is_member(&team),
            StatusCode::NOT_FOUND,
            "team not found",
        )?;
        Ok(Self(team))
    }
}

/// Requires a live token for the `{package}` of the path, and extracts the token's grant. The token
/// may be a write, read or management token.
pub struct PackageToken(pub Grant);

impl FromRequestParts<AppState> for PackageToken {
    type Rejection = ApiError;

    async fn from_request_parts(parts: &mut Parts, app: &AppState) -> Result<Self> {
        let package = path_parameter(parts, "package").await?;
        let mut db = app.db();
        // `Kind::Management` only selects the header, which all kinds of package token share.
        let grant = live_token(&mut db, &parts.headers, Kind::Management)?;
        require_subject(&mut db, &grant, &package)?;
        Ok(Self(grant))
    }
}

/// Extracts the `{package}` of the path, and requires a management token for that package.
pub struct ManagedPackage(pub String);

impl FromRequestParts<AppState> for ManagedPackage {
    type Rejection = ApiError;

    async fn from_request_parts(parts: &mut Parts, app: &AppState) -> Result<Self> {
        let PackageToken(grant) = PackageToken::from_request_parts(parts, app).await?;
        require_kind(&mut app.db(), &grant, &[Kind::Management])?;
        Ok(Self(grant.subject))
    }
}

/// Extracts the `{package}` of the path, and requires a token that may upload into that package.
pub struct WritablePackage(pub String);

impl FromRequestParts<AppState> for WritablePackage {
    type Rejection = ApiError;

    async fn from_request_parts(parts: &mut Parts, app: &AppState) -> Result<Self> {
        let PackageToken(grant) = PackageToken::from_request_parts(parts, app).await?;
        let mut db = app.db();
        let is_from_portal = db
            .packages
            .get(&grant.subject)
            .is_ok_and(|package| package.portal.is_some());
        // A write token may always upload. A management token may upload too, unless the package
        // came through a portal and `management_uploads_to_portal` is off.
        if is_from_portal && !db.settings.management_uploads_to_portal {
            require_kind(&mut db, &grant, &[Kind::Write])?;
        } else {
            require_kind(&mut db, &grant, &[Kind::Write, Kind::Management])?;
        }
        Ok(Self(grant.subject))
    }
}

/// Extracts the `{transfer}` of the path, and requires the token of that transfer.
pub struct OwnTransfer(pub String);

impl FromRequestParts<AppState> for OwnTransfer {
    type Rejection = ApiError;

    async fn from_request_parts(parts: &mut Parts, app: &AppState) -> Result<Self> {
        let id = path_parameter(parts, "transfer").await?;
        // The path has a `{package}` only if the setting `transfer_paths` is `nested`.
        let package_in_path = path_parameter(parts, "package").await.ok();
        let mut db = app.db();
        let grant = live_token(&mut db, &parts.headers, Kind::Transfer)?;
        require_subject(&mut db, &grant, &id)?;
        let transfer = db.transfers.get(&id)?;
        let is_in_package = package_in_path.is_none_or(|package| package == transfer.package);
        if is_in_package {
            Ok(Self(id))
        } else {
            Err(ApiError::not_found(&id))
        }
    }
}
