//! Logs users in, and lists their teams and the teams' members.

use axum::Json;
use axum::extract::State;
use http::StatusCode;
use serde_json::{Value, json};

use crate::sandbox::app::AppState;
use crate::sandbox::auth::{Team, User};
use crate::sandbox::database::Database;
use crate::sandbox::error::{ApiError, Result, ensure};
use crate::sandbox::extract::JsonBody;
use crate::sandbox::model::{Fields, text};
use crate::sandbox::settings::Login;
use crate::sandbox::tokens::Kind;

pub async fn log_in(
    State(app): State<AppState>,
    JsonBody(body): JsonBody<Fields>,
) -> Result<Json<Value>> {
    let mut db = app.db();
    let outcome = try_password(&mut db, text(&body, "email"), text(&body, "password"));
    match outcome {
        Ok(_) => db.stats.logins += 1,
        Err(_) => db.stats.failed_logins += 1,
    }
    outcome.map(Json)
}

/// Checks a login, and returns the reply with a new user token. A wrong password counts toward
/// locking the account.
fn try_password(db: &mut Database, email: Option<&str>, password: Option<&str>) -> Result<Value> {
    let wrong_login = || ApiError::unauthorized("wrong email or password");
    let account = db
        .accounts
        .iter_mut()
        .find(|account| Some(account.email) == email)
        .ok_or_else(wrong_login)?;
    let lockout_after = db.settings.lockout_after;
    // A setting of 0 turns locking off.
    let is_locked = lockout_after > 0 && account.failed_logins >= lockout_after;
    ensure(!is_locked, StatusCode::FORBIDDEN, "the account is locked")?;
    if password != Some(account.password) {
        account.failed_logins = account.failed_logins.saturating_add(1);
        return Err(wrong_login());
    }
    account.failed_logins = 0;
    // The setting `login` can imitate an account for which a correct password is not enough.
    ensure(
        db.settings.login != Login::Mfa,
        StatusCode::FORBIDDEN,
        "this account requires MFA",
    )?;
    ensure(
        db.settings.login != Login::Sso,
        StatusCode::FORBIDDEN,
        "this account requires SSO",
    )?;
    let id = account.id;
    let teams = team_views(account.teams);
    let token = db.issue_token(Kind::User, id);
    let user = json!({"id": id, "email": email, "name": "Owner"});
    Ok(json!({"token": token, "teams": teams, "user": user}))
}

/// Returns the teams as the API shows them. A team's id also serves as its name and subdomain.
fn team_views(ids: &[&str]) -> Value {
    ids.iter()
        .map(|id| json!({"id": id, "name": id, "subdomain": id}))
        .collect()
}

pub async fn teams(user: User) -> Json<Value> {
    Json(team_views(user.teams))
}

/// Lists a team's members. In the sandbox, the owner is the only member.
pub async fn members(State(app): State<AppState>, Team(team): Team) -> Result<Json<Value>> {
    let db = app.db();
    let owner = db
        .team_owner(&team)
        .ok_or_else(|| ApiError::not_found(&team))?;
    Ok(Json(json!([{
        "id": format!("member-{team}"), "team_id": team, "user_id": owner.id,
        "email": owner.email, "name": "Owner", "policy_key": "owner",
    }])))
}
