//! Extractors that check a request's credential. A handler names the one that it needs.

use std::collections::HashMap;

use axum::extract::{FromRequestParts, Path};
use http::{HeaderMap, StatusCode, request::Parts};
use serde_json::{Value, json};

use super::database::Database;
use super::error::{ApiError, Result, ensure};
use super::model::Resource;
use super::settings::SeveralCredentials;
use super::state::AppState;
use super::tokens::{Grant, Kind};

const API_KEY: &str = "x-api-key";
const HEADERS: [&str; 4] = [
    API_KEY,
    "x-user-token",
    "x-package-token",
    "x-transfer-token",
];

/// Each credential that was sent, as header name and value.
pub fn credentials(headers: &HeaderMap) -> impl Iterator<Item = (&'static str, &str)> {
    HEADERS.into_iter().flat_map(|name| {
        let values = headers.get_all(name).into_iter();
        values.map(move |value| (name, value.to_str().unwrap_or_default()))
    })
}

/// The kind of credential, for the journal.
pub fn describe(db: &Database, headers: &HeaderMap) -> Value {
    match credentials(headers).collect::<Vec<_>>()[..] {
        [] => json!("none"),
        [(API_KEY, key)] if db.key_owner(key).is_some() => json!("api-key"),
        [(header, token)] => match db.tokens.read(token) {
            Some(grant) if grant.kind.header() == header => json!(grant.kind),
            _ => json!("invalid"),
        },
        _ => json!("several"),
    }
}

pub fn refuse_token(db: &mut Database, status: StatusCode, message: &str) -> ApiError {
    db.stats.refused_tokens += 1;
    ApiError::new(status, message)
}

/// The grant of a live token, from the header in which tokens of this kind travel.
pub fn live_token(db: &mut Database, headers: &HeaderMap, kind: Kind) -> Result<Grant> {
    let header = kind.header();
    let considered = if db.settings.several_credentials == SeveralCredentials::Fitting {
        usize::MAX
    } else {
        1
    };
    let Some((_, token)) = credentials(headers)
        .take(considered)
        .find(|(name, _)| *name == header)
    else {
        return Err(ApiError::unauthorized(format!("{header} is required")));
    };
    match db.tokens.read(token) {
        Some(grant) if grant.kind.header() == header && db.tokens.is_live(&grant) => Ok(grant),
        _ => Err(refuse_token(
            db,
            db.settings.expired_status.0,
            "the token is expired or invalid",
        )),
    }
}

pub fn require_subject(db: &mut Database, grant: &Grant, subject: &str) -> Result<()> {
    if grant.subject == subject {
        return Ok(());
    }
    Err(refuse_token(
        db,
        db.settings.wrong_package_status.0,
        "the token is for something else",
    ))
}

pub fn require_kind(db: &mut Database, grant: &Grant, kinds: &[Kind]) -> Result<()> {
    if kinds.contains(&grant.kind) {
        return Ok(());
    }
    Err(refuse_token(
        db,
        db.settings.wrong_variant_status.0,
        "this kind of token may not do that",
    ))
}

async fn path_parameter(parts: &mut Parts, name: &str) -> Result<String> {
    let parameters = Path::<HashMap<String, String>>::from_request_parts(parts, &()).await;
    parameters
        .ok()
        .and_then(|Path(mut all)| all.remove(name))
        .ok_or_else(|| ApiError::not_found(name))
}

/// An account, signed in with an API key or a user token.
pub struct User {
    pub teams: &'static [&'static str],
    pub used_api_key: bool,
}

impl User {
    pub fn authenticate(db: &mut Database, headers: &HeaderMap) -> Result<Self> {
        let account = match credentials(headers).next() {
            Some((API_KEY, key)) => db.key_owner(key),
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
            used_api_key: headers.contains_key(API_KEY),
        })
    }

    pub fn is_member(&self, team: &str) -> bool {
        self.teams.contains(&team)
    }

    /// Another account's resources are not found.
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

/// The `{team}` of the path, which the user is a member of.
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

/// A live token of any kind for the `{package}` of the path.
pub struct PackageToken(pub Grant);

impl FromRequestParts<AppState> for PackageToken {
    type Rejection = ApiError;

    async fn from_request_parts(parts: &mut Parts, app: &AppState) -> Result<Self> {
        let package = path_parameter(parts, "package").await?;
        let mut db = app.db();
        let grant = live_token(&mut db, &parts.headers, Kind::Management)?;
        require_subject(&mut db, &grant, &package)?;
        Ok(Self(grant))
    }
}

/// The `{package}` of the path, for which a management token was sent.
pub struct ManagedPackage(pub String);

impl FromRequestParts<AppState> for ManagedPackage {
    type Rejection = ApiError;

    async fn from_request_parts(parts: &mut Parts, app: &AppState) -> Result<Self> {
        let PackageToken(grant) = PackageToken::from_request_parts(parts, app).await?;
        require_kind(&mut app.db(), &grant, &[Kind::Management])?;
        Ok(Self(grant.subject))
    }
}

/// The `{package}` of the path, for which a token that may upload was sent.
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
        if is_from_portal && !db.settings.management_uploads_to_portal {
            require_kind(&mut db, &grant, &[Kind::Write])?;
        }
        require_kind(&mut db, &grant, &[Kind::Write, Kind::Management])?;
        Ok(Self(grant.subject))
    }
}

/// The `{transfer}` of the path, for which its token was sent.
pub struct OwnTransfer(pub String);

impl FromRequestParts<AppState> for OwnTransfer {
    type Rejection = ApiError;

    async fn from_request_parts(parts: &mut Parts, app: &AppState) -> Result<Self> {
        let id = path_parameter(parts, "transfer").await?;
        let package = path_parameter(parts, "package").await.ok();
        let mut db = app.db();
        let grant = live_token(&mut db, &parts.headers, Kind::Transfer)?;
        require_subject(&mut db, &grant, &id)?;
        let transfer = db.transfers.get(&id)?;
        let is_in_package = package.is_none_or(|package| package == transfer.package);
        if is_in_package {
            Ok(Self(id))
        } else {
            Err(ApiError::not_found(&id))
        }
    }
}
