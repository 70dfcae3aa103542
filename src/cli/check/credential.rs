//! Checking that MASV takes the account's credentials, and what it says of its teams and clock.

use secrecy::ExposeSecret;

use super::report::{Finding, Report};
use crate::clock::{unix_now, unix_seconds};
use crate::config::{Account, Login, setting_name};
use crate::failure::{Failure, Reason};
use crate::masv::{Api, Call, Credential, Listing, Reply, TokenKind};

const NOTABLE_SKEW_SECONDS: f64 = 60.0;

/// A credential that works and the reply that lists its teams, or why it does not work.
type Attempt = Result<(Credential, Reply), Failure>;

/// Returns a working credential and the ids of its teams.
pub(super) async fn check(
    api: &Api,
    name: &str,
    account: &Account,
    report: &Report,
) -> Option<(Credential, Vec<String>)> {
    let mut attempts = Vec::new();
    if let Some(key) = account
        .api_key
        .as_ref()
        .and_then(|key| Credential::new(TokenKind::ApiKey, key.expose_secret()))
    {
        attempts.push(("API key", try_key(api, key, name, account).await));
    }
    if let Some(login) = &account.login {
        attempts.push(("sign-in", try_login(api, name, login).await));
    }
    let one_works = attempts.iter().any(|(_, attempt)| attempt.is_ok());
    for (check, attempt) in &attempts {
        let finding = match attempt {
            Ok(_) => Finding::ok("MASV accepts it"),
            Err(fault) if one_works => Finding::failed(fault),
            Err(fault) => Finding::fatal(fault),
        };
        report.add(check, finding);
    }
    let (credential, reply) = attempts.into_iter().find_map(|(_, attempt)| attempt.ok())?;
    report.add("clock", clock(&reply));

    let mut teams: Vec<String> = reply.teams().into_iter().map(|team| team.id).collect();
    let finding = match (&account.team_id, teams.len()) {
        (None, 0) => {
            Finding::fatal("MASV names no team in a form that the proxy reads. Set MASV_TEAM_ID")
        }
        (Some(_), 0) => Finding::failed(
            "MASV names no team in a form that the proxy reads, so only MASV_TEAM_ID is searched",
        ),
        (Some(own), count) if !teams.contains(own) => Finding::failed(format!(
            "MASV_TEAM_ID is not among the account's {count}. Correct or unset it"
        )),
        (Some(_), count @ 2..) => Finding::ok(format!(
            "the account has {count}, and a client with no scope reaches them all: for API calls, team_id only says where to \
             search first. It chooses the team for uploads and the inbox"
        )),
        (_, count) => Finding::ok(format!("the account has {count}")),
    };
    report.add("teams", finding);
    if teams.is_empty() {
        teams.extend(account.team_id.clone());
    }
    Some((credential, teams))
}

async fn try_key(api: &Api, key: Credential, name: &str, account: &Account) -> Attempt {
    let reply = api.send(&Call::teams(), Some(&key)).await?;
    let works_for_team = async |team| {
        api.send(&Call::page(team, Listing::Sent, 1), Some(&key))
            .await
            .is_ok_and(|reply| reply.status.is_success())
    };
    match &account.team_id {
        _ if reply.status.is_success() => Ok((key, reply)),
        Some(team) if works_for_team(team).await => Ok((key, reply)),
        _ if reply.is_denial() => Err(Reason::CredentialRejected.because(format!(
            "MASV answered {}. Check {} (or its file): the key may be mistyped, expired or deleted",
            reply.status.as_u16(),
            setting_name(name, "api_key")
        ))),
        _ => Err(reply.unexpected()),
    }
}

async fn try_login(api: &Api, name: &str, login: &Login) -> Attempt {
    let reply = api
        .send(
            &Call::sign_in(&login.email, login.password.expose_secret()),
            None,
        )
        .await?;
    match reply.token(TokenKind::User) {
        Some(token) => Ok((token, reply)),
        None if reply.refuses_login() => {
            Err(Reason::CredentialRejected
                .because(reply.why_no_login(|key| setting_name(name, key))))
        }
        None => Err(reply.unexpected()),
    }
}

fn clock(reply: &Reply) -> Finding {
    match reply
        .date()
        .map(|date| unix_seconds(date) - unix_now().floor())
    {
        None => Finding::skipped("MASV sent no Date, so this machine's clock must be right"),
        Some(skew) if skew.abs() < NOTABLE_SKEW_SECONDS => {
            Finding::ok(format!("MASV's differs from this machine's by {skew:+} s"))
        }
        Some(skew) => Finding::failed(format!(
            "MASV's differs from this machine's by {skew:+} s; the proxy makes up for that"
        )),
    }
}
