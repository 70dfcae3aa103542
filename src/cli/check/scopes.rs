//! Checks that the account has the teams and portals that its clients are confined to.
//!
//! A client is confined if the settings list teams or portals for it. Those lists are its scope.

use super::report::{Finding, Report};
use crate::config::Client;
use crate::masv::{Api, Call, Credential, Resource};

/// Adds one finding for each confined client among `clients`. If MASV fails to list the portals,
/// adds a single "skipped" finding instead. MASV is asked only if some scope names a portal.
///
/// `user` is the account's API key or user token, and `teams` holds the ids of the account's teams.
pub(super) async fn check(
    api: &Api,
    user: &Credential,
    teams: &[String],
    clients: impl Iterator<Item = &Client>,
    report: &Report,
) {
    let clients: Vec<_> = clients.filter(|client| client.is_confined()).collect();
    let needs_portals = clients.iter().any(|client| !client.portals.is_empty());
    let mut portals = Vec::<Resource>::new();
    if needs_portals {
        for team in teams {
            let call = Call::collection(team, "portals");
            match api.send(&call, Some(user)).await {
                Ok(reply) if reply.status.is_success() => portals.extend(reply.items()),
                _ => {
                    let finding = Finding::skipped("MASV did not list a team's portals");
                    report.add("scope", finding);
                    return;
                }
            }
        }
    }
    for client in clients {
        report.add("scope", check_client(client, teams, &portals));
    }
}

/// Compares a client's scope with the teams and portals that the account has.
fn check_client(client: &Client, teams: &[String], portals: &[Resource]) -> Finding {
    let mut missing = Vec::new();
    for id in &client.teams {
        let id: &str = id;
        if !teams.iter().any(|team| team == id) {
            missing.push(format!("team {id:?}"));
        }
    }
    for name in &client.portals {
        if !portals.iter().any(|portal| is_named(portal, name)) {
            missing.push(format!("portal {name:?}"));
        }
    }
    if missing.is_empty() {
        return Finding::ok(format!(
            "{} is confined to {}",
            client.name,
            client.describe_scope()
        ));
    }
    let missing = missing.join(" and no ");
    Finding::warning(format!(
        "the account has no {missing}. Check the [[clients]] entry of {}",
        client.name
    ))
}

/// Returns whether `name` is the id or the subdomain of `portal`.
fn is_named(portal: &Resource, name: &str) -> bool {
    let subdomain = portal.subdomain.as_deref();
    portal.id.as_deref() == Some(name)
        || subdomain.is_some_and(|subdomain| subdomain.eq_ignore_ascii_case(name))
}
