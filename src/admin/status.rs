//! What one viewer may know of the proxy's state. `/_proxy/status` is this as JSON.

use std::collections::BTreeMap;

use serde::Serialize;

use crate::broker::{Broker, CredentialState};
use crate::files::{FileEngine, Progress};
use crate::proxy::{Caller, Gateway};
use crate::telemetry::{Activity, Seen};

const MAX_ENTRIES: usize = 40;

#[derive(Serialize)]
pub(super) struct Status {
    pub version: &'static str,
    pub ready: bool,
    pub upstream: String,
    /// `None` in the operator's view.
    pub client: Option<Viewer>,
    pub accounts: Vec<AccountStatus>,
    pub store: StoreStatus,
    pub transfers: Vec<Progress>,
    pub requests: Vec<Entry>,
    pub refusals: Vec<Entry>,
}

#[derive(Serialize)]
pub(super) struct Viewer {
    pub name: String,
    pub role: String,
}

#[derive(Serialize)]
pub(super) struct AccountStatus {
    pub name: String,
    pub credential: &'static str,
    pub state: &'static str,
    pub problem: Option<String>,
    pub user_token_seconds_left: Option<u64>,
    pub teams: Vec<TeamStatus>,
    pub cached_tokens: BTreeMap<&'static str, usize>,
}

#[derive(Serialize)]
pub(super) struct TeamStatus {
    pub id: String,
    pub name: Option<String>,
}

#[derive(Serialize)]
pub(super) struct StoreStatus {
    pub working: bool,
    pub pending_writes: usize,
}

#[derive(Serialize)]
pub(super) struct Entry {
    pub time: String,
    pub client: String,
    pub call: String,
    pub token: &'static str,
    pub cache: &'static str,
    pub status: u16,
    pub ms: f64,
    pub reason: Option<&'static str>,
    pub detail: Option<String>,
}

impl Status {
    pub fn gather(gateway: &Gateway, files: &FileEngine, viewer: Option<&Caller>, ready: bool) -> Self {
        let name = viewer.map(|viewer| &*viewer.client.name);
        let callers = gateway.callers.all.iter().map(|caller| (&*caller.client.name, &*caller.activity));
        let activities: Vec<_> = callers
            .chain([("-", &*gateway.parts.strangers)])
            .filter(|(own, _)| name.is_none_or(|name| name == *own))
            .collect();
        let entries = |list: fn(&Activity) -> Vec<Seen>| {
            let mut seen: Vec<_> = activities
                .iter()
                .flat_map(|(client, activity)| list(activity).into_iter().map(|seen| (*client, seen)))
                .collect();
            seen.sort_by_key(|(_, seen)| std::cmp::Reverse(seen.time));
            seen.into_iter().take(MAX_ENTRIES).map(|(client, seen)| Entry::new(client, seen)).collect()
        };
        let brokers = viewer.map_or(&gateway.brokers[..], |viewer| std::slice::from_ref(&viewer.broker));
        let store = gateway.parts.store.health();
        let mut transfers = files.transfers();
        transfers.retain(|transfer| name.is_none_or(|name| name == transfer.client));
        Self {
            version: env!("CARGO_PKG_VERSION"),
            ready,
            upstream: gateway.parts.api.upstream.origin().to_string(),
            client: viewer
                .map(|viewer| Viewer { name: viewer.client.name.to_string(), role: viewer.client.roles.to_string() }),
            accounts: brokers.iter().map(|broker| AccountStatus::new(broker, name)).collect(),
            store: StoreStatus { working: store.is_working, pending_writes: store.pending },
            transfers,
            requests: entries(Activity::requests),
            refusals: entries(Activity::refusals),
        }
    }
}

impl AccountStatus {
    fn new(broker: &Broker, client: Option<&str>) -> Self {
        let (state, problem) = match broker.credential_state() {
            CredentialState::Untried => ("not yet proven", None),
            CredentialState::Working => ("working", None),
            CredentialState::Rejected(problem) => ("rejected", Some(problem)),
        };
        let teams = broker.known_teams().unwrap_or_default();
        Self {
            name: broker.name().to_owned(),
            credential: match (&broker.account().api_key, &broker.account().login) {
                (Some(_), Some(_)) => "API key and password",
                (Some(_), None) => "API key",
                (None, _) => "password",
            },
            state,
            problem,
            user_token_seconds_left: broker.user_token_time_left().map(|left| left.as_secs()),
            teams: teams
                .iter()
                .map(|team| TeamStatus { id: team.id.clone(), name: team.json["name"].as_str().map(str::to_owned) })
                .collect(),
            cached_tokens: broker.cached_tokens(client).map(|(kind, count)| (kind.name(), count)).into(),
        }
    }
}

impl Entry {
    fn new(client: &str, seen: Seen) -> Self {
        Self {
            time: humantime::format_rfc3339_seconds(seen.time).to_string(),
            client: client.to_owned(),
            call: seen.call,
            token: seen.token,
            cache: seen.cache,
            status: seen.status,
            ms: seen.elapsed.as_micros() as f64 / 1000.0,
            reason: seen.failure.as_ref().map(|failure| failure.reason.name()),
            detail: seen.failure.map(|failure| failure.detail),
        }
    }
}
