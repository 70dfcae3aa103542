//! What one viewer may know of the proxy's state. `/_proxy/status` is this as JSON.

use std::collections::{BTreeMap, VecDeque};
use std::time::{Duration, SystemTime};

use serde::Serialize;

use super::instance::Instance;
use crate::broker::{Broker, CredentialState};
use crate::clock::{unix_now, unix_seconds};
use crate::config::CertificateExpiry;
use crate::files::{Progress, TransferStatus};
use crate::proxy::{Caller, Gateway};
use crate::telemetry::{Counts, INTERVAL, INTERVALS, Recent, Seen};
use crate::usage::{self, QuotaState};

const MAX_ENTRIES: usize = 40;
const FAILING_CALLS: u64 = 3;
/// In place of a text that may name files, servers and other clients.
const WITHHELD: &str = "The log names the cause.";

#[derive(Serialize)]
pub(super) struct Status {
    pub version: &'static str,
    pub ready: bool,
    pub sandbox: bool,
    pub uptime_seconds: u64,
    pub upstream: String,
    /// `None` in the operator's view.
    pub client: Option<Viewer>,
    pub hides_other_clients: bool,
    pub masv: MasvStatus,
    pub settings: SettingsStatus,
    pub certificates: Vec<CertificateStatus>,
    pub accounts: Vec<AccountStatus>,
    pub store: StoreStatus,
    pub clients: Vec<ClientStatus>,
    pub usage: Vec<UsageStatus>,
    pub history: History,
    /// Those under way, oldest first.
    pub transfers: Vec<Progress>,
    pub recent_transfers: Vec<TransferStatus>,
    pub requests: Vec<Entry>,
    pub refusals: Vec<Entry>,
}

#[derive(Serialize)]
pub(super) struct Viewer {
    pub name: String,
    pub role: String,
}

/// Of the calls that the viewer may see.
#[derive(Serialize)]
pub(super) struct MasvStatus {
    pub failing: bool,
    pub errors: u64,
    pub last_error: Option<String>,
}

#[derive(Serialize)]
pub(super) struct SettingsStatus {
    pub loaded: String,
    pub reload_error: Option<String>,
    pub secret_problem: Option<String>,
    pub warnings: Vec<String>,
}

#[derive(Serialize)]
pub(super) struct CertificateStatus {
    pub setting: String,
    pub subject: String,
    pub expires: String,
    /// Negative once it has expired.
    pub seconds_left: i64,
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
    pub problem: Option<String>,
    pub pending_writes: usize,
    pub last_data_loss: Option<String>,
}

#[derive(Serialize)]
pub(super) struct ClientStatus {
    pub name: String,
    pub roles: Vec<&'static str>,
    pub account: String,
    /// `None` for a client that reaches the whole account.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub scope: Option<String>,
    #[serde(flatten)]
    pub counts: Counts,
    pub masv_errors: u64,
}

/// In the current month, on all replicas.
#[derive(Serialize)]
pub(super) struct UsageStatus {
    pub client: String,
    #[serde(flatten)]
    pub counts: usage::Counts,
    pub download_quota: Option<QuotaState>,
}

/// Oldest first.
#[derive(Serialize)]
pub(super) struct History {
    pub interval_seconds: u64,
    pub requests: Vec<u64>,
    pub errors: Vec<u64>,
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
    pub count: u64,
    pub first_time: String,
}

impl Status {
    pub fn gather(gateway: &Gateway, instance: &Instance, viewer: Option<&Caller>) -> Self {
        let ready = instance.readiness.check(gateway).is_ok();
        let name = viewer.map(|viewer| &*viewer.client.name);
        let is_visible = |client: &str| name.is_none_or(|name| name == client);
        let sees_causes = viewer.is_none_or(|viewer| {
            !viewer.client.roles.are_all_narrow() && !viewer.client.is_confined()
        });
        let cause = |text: String| if sees_causes { text } else { WITHHELD.into() };

        let callers = gateway
            .callers
            .all
            .iter()
            .filter(|caller| is_visible(&caller.client.name));
        let mut recent: Vec<_> = callers
            .clone()
            .map(|caller| (&*caller.client.name, caller.activity.recent()))
            .collect();
        let usage = callers.clone().map(|caller| UsageStatus {
            client: caller.client.name.to_string(),
            counts: caller.meter.this_month(),
            download_quota: caller.meter.quota(),
        });
        let clients = callers
            .zip(&recent)
            .map(|(caller, (_, recent))| ClientStatus::new(caller, recent))
            .collect();
        recent.extend(
            viewer
                .is_none()
                .then(|| ("-", gateway.resources.strangers.recent())),
        );

        let mut transfers = instance.files.transfers();
        transfers.retain(|transfer| is_visible(&transfer.progress.client));
        let under_way = transfers
            .iter()
            .rev()
            .filter(|transfer| transfer.outcome.is_none());

        let brokers = viewer.map_or(&gateway.brokers[..], |viewer| {
            std::slice::from_ref(&viewer.broker)
        });
        let store = gateway.resources.store.health();
        let settings = instance.settings(gateway);
        Self {
            version: env!("CARGO_PKG_VERSION"),
            ready,
            sandbox: instance.is_sandbox,
            uptime_seconds: instance.uptime().as_secs(),
            upstream: gateway.resources.api.upstream.origin().to_string(),
            client: viewer.map(|viewer| Viewer {
                name: viewer.client.name.to_string(),
                role: viewer.client.roles.to_string(),
            }),
            hides_other_clients: viewer.is_some() && gateway.callers.all.len() > 1,
            masv: MasvStatus::new(&recent),
            settings: SettingsStatus {
                loaded: timestamp(settings.loaded),
                reload_error: settings.reload_error.map(cause),
                secret_problem: settings.secret_problem.map(cause),
                warnings: if sees_causes {
                    settings.warnings
                } else {
                    Vec::new()
                },
            },
            certificates: settings
                .certificates
                .iter()
                .map(CertificateStatus::new)
                .collect(),
            accounts: brokers
                .iter()
                .map(|broker| AccountStatus::new(broker, viewer))
                .collect(),
            store: StoreStatus {
                working: store.problem.is_none(),
                problem: store.problem.map(cause),
                pending_writes: store.pending,
                last_data_loss: store.last_data_loss.filter(is_within_a_day).map(timestamp),
            },
            clients,
            usage: usage.collect(),
            history: History::new(&recent),
            transfers: under_way
                .map(|transfer| transfer.progress.clone())
                .collect(),
            recent_transfers: transfers.into_iter().take(MAX_ENTRIES).collect(),
            requests: Entry::newest(&recent, |recent| &recent.requests),
            refusals: Entry::newest(&recent, |recent| &recent.refusals),
        }
    }
}

impl MasvStatus {
    /// MASV is failing if several calls in a row have failed, lately, and none has succeeded since.
    fn new(by_client: &[(&str, Recent)]) -> Self {
        let all = || by_client.iter().map(|(_, recent)| recent.masv);
        let last_error = all().filter_map(|masv| masv.last_error).max();
        let last_success = all().filter_map(|masv| masv.last_success).max();
        let in_a_row: u64 = all()
            .filter(|masv| masv.last_error > last_success)
            .map(|masv| masv.errors_in_a_row)
            .sum();
        let is_recent = |time: SystemTime| time + INTERVAL * INTERVALS as u32 > SystemTime::now();
        Self {
            failing: in_a_row >= FAILING_CALLS && last_error.is_some_and(is_recent),
            errors: all().map(|masv| masv.errors).sum(),
            last_error: last_error.map(timestamp),
        }
    }
}

impl CertificateStatus {
    fn new(expiry: &CertificateExpiry) -> Self {
        Self {
            setting: expiry.setting.clone(),
            subject: expiry.subject.clone(),
            expires: timestamp(expiry.time),
            seconds_left: (unix_seconds(expiry.time) - unix_now()).floor() as i64,
        }
    }
}

impl AccountStatus {
    fn new(broker: &Broker, viewer: Option<&Caller>) -> Self {
        let (state, problem) = match broker.health().state() {
            CredentialState::Untried => ("not yet proven", None),
            CredentialState::Working => ("working", None),
            CredentialState::Rejected(problem) => ("rejected", Some(problem)),
        };
        let account = broker.account();
        let teams = broker.known_teams().unwrap_or_default();
        Self {
            name: broker.name().to_owned(),
            credential: match (&account.api_key, &account.login) {
                (Some(_), Some(_)) => "API key and password",
                (Some(_), None) => "API key",
                (None, _) => "password",
            },
            state,
            problem,
            user_token_seconds_left: broker.user_token_time_left().map(|left| left.as_secs()),
            teams: teams
                .iter()
                .filter(|team| viewer.is_none_or(|viewer| viewer.sees_team(&team.id)))
                .map(|team| TeamStatus {
                    id: team.id.clone(),
                    name: team.name.clone(),
                })
                .collect(),
            cached_tokens: broker
                .cached_tokens(viewer.map(|viewer| &viewer.client))
                .map(|(kind, count)| (kind.name(), count))
                .into(),
        }
    }
}

impl ClientStatus {
    fn new(caller: &Caller, recent: &Recent) -> Self {
        Self {
            name: caller.client.name.to_string(),
            roles: caller.client.roles.names(),
            account: caller.broker.name().to_owned(),
            scope: caller
                .client
                .is_confined()
                .then(|| caller.client.describe_scope()),
            counts: recent.traffic.total,
            masv_errors: recent.masv.errors,
        }
    }
}

impl History {
    fn new(by_client: &[(&str, Recent)]) -> Self {
        let mut sums = [Counts::default(); INTERVALS];
        let now = SystemTime::now();
        for (_, recent) in by_client {
            sums.iter_mut()
                .zip(recent.traffic.history(now))
                .for_each(|(sum, counts)| *sum += counts);
        }
        let (requests, errors) = sums.iter().map(|sum| (sum.requests, sum.errors)).unzip();
        Self {
            interval_seconds: INTERVAL.as_secs(),
            requests,
            errors,
        }
    }
}

impl Entry {
    fn newest(by_client: &[(&str, Recent)], list: fn(&Recent) -> &VecDeque<Seen>) -> Vec<Self> {
        let mut all: Vec<_> = by_client
            .iter()
            .flat_map(|(client, recent)| list(recent).iter().map(|seen| (*client, seen)))
            .collect();
        all.sort_by_key(|(_, seen)| std::cmp::Reverse(seen.time));
        all.into_iter()
            .take(MAX_ENTRIES)
            .map(|(client, seen)| Self::new(client, seen))
            .collect()
    }

    fn new(client: &str, seen: &Seen) -> Self {
        Self {
            time: timestamp(seen.time),
            client: client.to_owned(),
            call: seen.call.clone(),
            token: seen.token,
            cache: seen.cache,
            status: seen.status,
            ms: seen.elapsed.as_micros() as f64 / 1000.0,
            reason: seen.failure.as_ref().map(|failure| failure.reason.name()),
            detail: seen.failure.as_ref().map(|failure| failure.detail.clone()),
            count: seen.count,
            first_time: timestamp(seen.first_time),
        }
    }
}

fn timestamp(time: SystemTime) -> String {
    humantime::format_rfc3339_seconds(time).to_string()
}

fn is_within_a_day(time: &SystemTime) -> bool {
    time.elapsed().unwrap_or_default() < Duration::from_secs(86_400)
}
