//! Checking that the account has the teams and portals to which its clients are confined.

use super::report::{Finding, Report};
use crate::config::Client;
use crate::masv::{Api, Call, Credential, Resource};

pub(super) async fn check(
    api: &Api,
    user: &Credential,
    teams: &[String],
    clients: impl Iterator<Item = &Client>,
    report: &Report,
) {
    let clients: Vec<_> = clients.filter(|client| client.is_confined()).collect();
    let mut portals = Vec::<Resource>::new();
    for team in teams
        .iter()
        .filter(|_| clients.iter().any(|client| !client.portals.is_empty()))
    {
        match api
            .send(&Call::collection(team, "portals"), Some(user))
            .await
        {
            Ok(reply) if reply.status.is_success() => portals.extend(reply.items()),
            _ => {
                return report.add(
                    "scope",
                    Finding::skipped("MASV did not list a team's portals"),
                );
            }
        }
    }
    let has_portal = |name: &str| {
        let is_at = |portal: &Resource| {
            portal
                .subdomain
                .as_ref()
                .is_some_and(|own| own.eq_ignore_ascii_case(name))
        };
        portals
            .iter()
            .any(|portal| portal.id.as_deref() == Some(name) || is_at(portal))
    };
    for client in clients {
        let teams = client
            .teams
            .iter()
            .filter(|id| !teams.iter().any(|own| own == &***id))
            .map(|id| format!("team {id:?}"));
        let portals = client
            .portals
            .iter()
            .filter(|name| !has_portal(name))
            .map(|name| format!("portal {name:?}"));
        let missing = teams.chain(portals).collect::<Vec<_>>().join(" and no ");
        let finding = match missing.is_empty() {
            true => Finding::ok(format!(
                "{} is confined to {}",
                client.name,
                client.describe_scope()
            )),
            false => Finding::warning(format!(
                "the account has no {missing}. Check the [[clients]] entry of {}",
                client.name
            )),
        };
        report.add("scope", finding);
    }
}
