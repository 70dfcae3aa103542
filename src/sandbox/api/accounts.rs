//! Logging in, teams and members.

use serde_json::{Value, json};

use crate::sandbox::call::Call;
use crate::sandbox::control::settings::Login;
use crate::sandbox::model::{Fields, text};
use crate::sandbox::reply::{Outcome, ensure, missing, ok, refuse};
use crate::sandbox::tokens::Kind;
use crate::sandbox::world::World;

pub fn log_in(world: &mut World, call: &Call) -> Outcome {
    let outcome = attempt(world, &call.json()?);
    match outcome {
        Ok(_) => world.stats.logins += 1,
        Err(_) => world.stats.failed_logins += 1,
    }
    outcome
}

fn attempt(world: &mut World, body: &Fields) -> Outcome {
    let wrong = || refuse(401, "wrong email or password");
    let email = text(body, "email");
    let account = world.accounts.iter_mut().find(|it| Some(it.email) == email);
    let account = account.ok_or_else(wrong)?;
    let limit = world.settings.lockout_after;
    let unlocked = limit == 0 || account.failed_logins < limit;
    ensure(unlocked, 403, "the account is locked")?;
    if text(body, "password") != Some(account.password) {
        account.failed_logins = account.failed_logins.saturating_add(1);
        return Err(wrong());
    }
    account.failed_logins = 0;
    let login = world.settings.login;
    ensure(login != Login::Mfa, 403, "this account requires MFA")?;
    ensure(login != Login::Sso, 403, "this account requires SSO")?;
    let (id, teams) = (account.id, teams(account.teams));
    let token = world.issue(Kind::User, id);
    ok(json!({"token": token, "teams": teams, "user": {"id": id, "email": email, "name": "Owner"}}))
}

pub fn teams(ids: &[&str]) -> Value {
    let view = |id| json!({"id": id, "name": id, "subdomain": id});
    ids.iter().map(view).collect()
}

pub fn members(world: &World, team: &str) -> Outcome {
    let owner = world.owner(team).ok_or_else(|| missing(team))?;
    ok(json!([{
        "id": format!("member-{team}"), "team_id": team, "user_id": owner.id,
        "email": owner.email, "name": "Owner", "policy_key": "owner",
    }]))
}
