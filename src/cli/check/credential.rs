//! Checks that MASV accepts an account's credentials, and reports the account's teams and the skew
//! of MASV's clock.

use secrecy::ExposeSecret;

use super::report::{Finding, Report};
use crate::clock::{unix_now, unix_seconds};
use crate::config::{Account, Login, usual_setting_name};
use crate::failure::{Failure, Reason};
use crate::masv::{Api, Call, Credential, PackageListKind, Reply, TokenKind};

/// The clock check fails if MASV's clock and this machine's clock differ by this much or more.
const NOTABLE_SKEW_SECONDS: f64 = 60.0;

/// Holds the outcome of testing a credential. A success holds the credential and MASV's reply,
/// which gives the account's teams and MASV's time.
type Attempt = Result<(Credential, Reply), Failure>;

/// Tries each credential of `account`. Returns the first working credential and the ids of
/// its teams, or `None` if no credential works.
pub(super) async fn check(
    api: &Api,
    account_name: &str,
    account: &Account,
    report: &Report,
) -> Option<(Credential, Vec<String>)> {
    let mut attempts = Vec::new();
    if let Some(secret) = &account.api_key
        && let Some(key) = Credential::new(TokenKind::ApiKey, secret.expose_secret())
    {
        attempts.push(("API key", try_key(api, key, account_name, account).await));
    }
    if let Some(login) = &account.login {
        attempts.push(("sign-in", try_login(api, account_name, login).await));
    }
    let any_works = attempts.iter().any(|(_, attempt)| attempt.is_ok());
    for (check_name, attempt) in &attempts {
        let finding = match attempt {
            Ok(_) => Finding::ok("MASV accepts it"),
            // The failure is not fatal, because the proxy can run with the other credential.
            Err(fault) if any_works => Finding::failed(fault),
            Err(fault) => Finding::fatal(fault),
        };
        report.add(check_name, finding);
    }
    let (credential, reply) = attempts.into_iter().find_map(|(_, attempt)| attempt.ok())?;
    report.add("clock", check_clock(&reply));

    let mut teams: Vec<String> = reply.teams().into_iter().map(|team| team.id).collect();
    report.add("teams", check_teams(&teams, account.team_id.as_ref()));
    // If MASV has listed no team, the later checks use the team that the settings name.
    if teams.is_empty() {
        teams.extend(account.team_id.clone());
    }
    Some((credential, teams))
}

/// Compares the teams that MASV has listed with the team that the settings name.
fn check_teams(teams: &[String], configured: Option<&String>) -> Finding {
    let count = teams.len();
    match configured {
        None if count == 0 => {
            Finding::fatal("MASV names no team in a form that the proxy reads. Set MASV_TEAM_ID")
        }
        Some(_) if count == 0 => Finding::failed(
            "MASV names no team in a form that the proxy reads, so only MASV_TEAM_ID is searched",
        ),
        Some(team) if !teams.contains(team) => Finding::failed(format!(
            "MASV_TEAM_ID is not among the account's {count}. Correct or unset it"
        )),
        Some(_) if count > 1 => Finding::ok(format!(
            "the account has {count}, and a client with no scope reaches them all: for API \
             calls, team_id only says where to search first. It chooses the team for uploads and \
             the inbox"
        )),
        _ => Finding::ok(format!("the account has {count}")),
    }
}

/// Tests an API key. A key that cannot list the teams still counts as working if it can list the
/// packages of the configured team.
async fn try_key(api: &Api, key: Credential, account_name: &str, account: &Account) -> Attempt {
    let reply = api.send(&Call::teams(), Some(&key)).await?;
    if reply.status.is_success() {
        return Ok((key, reply));
    }
    if let Some(team) = &account.team_id
        && let Ok(page) = api
            .send(&Call::page(team, PackageListKind::Sent, 1), Some(&key))
            .await
        && page.status.is_success()
    {
        // The key works. `reply` is still MASV's failed reply about the teams, so it names no team.
        return Ok((key, reply));
    }
    // An outage or a rate limit says nothing about the key, so the key is not blamed.
    if !reply.is_definite_4xx() {
        return Err(reply.unexpected());
    }
    Err(Reason::CredentialRejected.because(format!(
        "MASV answered {}. Check {} (or its file): the key may be mistyped, expired or deleted",
        reply.status.as_u16(),
        usual_setting_name(account_name, "api_key")
    )))
}

/// Tests an email address and password by signing in.
async fn try_login(api: &Api, account_name: &str, login: &Login) -> Attempt {
    let sign_in = Call::sign_in(&login.email, login.password.expose_secret());
    let reply = api.send(&sign_in, None).await?;
    match reply.token(TokenKind::User) {
        Some(token) => Ok((token, reply)),
        None if reply.refuses_login() => {
            let detail = reply.why_no_login(|setting| usual_setting_name(account_name, setting));
            Err(Reason::CredentialRejected.because(detail))
        }
        None => Err(reply.unexpected()),
    }
}

/// Compares the `Date` of MASV's reply with this machine's clock.
fn check_clock(reply: &Reply) -> Finding {
    let Some(date) = reply.date() else {
        return Finding::skipped("MASV sent no Date, so this machine's clock must be right");
    };
    let skew = unix_seconds(date) - unix_now().floor();
    if skew.abs() < NOTABLE_SKEW_SECONDS {
        Finding::ok(format!("MASV's differs from this machine's by {skew:+} s"))
    } else {
        Finding::failed(format!(
            "MASV's differs from this machine's by {skew:+} s; the proxy makes up for that"
        ))
    }
}
