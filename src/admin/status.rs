//! Collects what a viewer may know about the proxy's state.
//!
//! A viewer is either a client, which sees only its own activity, or the operator, who sees every
//! client. `/_proxy/status` serves [`Status`] as JSON, and the status page renders the same data.

use std::collections::{BTreeMap, VecDeque};
use std::time::{Duration, SystemTime};

use serde::Serialize;

use super::instance::Instance;
use crate::broker::{Broker, CredentialState};
use crate::clock::{unix_now, unix_seconds};
use crate::config::CertificateExpiry;
use crate::files::{TransferProgress, TransferStatus};
use crate::proxy::{Caller, Gateway};
use crate::telemetry::{
    HISTORY_INTERVAL, HISTORY_LENGTH, RecentActivity, RecentRequest, RequestCounts,
};
use crate::usage::{self, QuotaState};

/// Limits the length of each list of recent requests and transfers.
const MAX_ENTRIES: usize = 40;
/// Sets how many calls in a row must fail before MASV counts as failing.
const ERRORS_IN_A_ROW_WHEN_FAILING: u64 = 3;
/// Replaces the text of an error for a viewer that may not see that text.
const WITHHELD_CAUSE: &str = "The log names the cause.";

/// Holds everything that one viewer may see.
#[derive(Serialize)]
pub(super) struct Status {
    pub version: &'static str,
    pub ready: bool,
    pub sandbox: bool,
    pub uptime_seconds: u64,
    /// Holds the origin of the MASV API to which the proxy forwards.
    pub upstream: String,
    /// Holds the setting `files.outage`, from which `get` knows how long a download may be silent.
    pub outage_seconds: u64,
    /// Describes the client that is the viewer. The field is `None` in the operator's view.
    pub client: Option<ViewingClient>,
    /// Is true if the viewer is a client and the settings have more clients.
    pub hides_other_clients: bool,
    pub masv: MasvStatus,
    pub settings: SettingsStatus,
    pub certificates: Vec<CertificateStatus>,
    pub accounts: Vec<AccountStatus>,
    pub store: StoreStatus,
    pub clients: Vec<ClientStatus>,
    pub usage: Vec<UsageStatus>,
    pub history: History,
    /// Lists the transfers that are under way, oldest first.
    pub transfers: Vec<TransferProgress>,
    /// Lists the transfers under way and then the ended transfers, each group newest first.
    pub recent_transfers: Vec<TransferStatus>,
    /// Lists the latest requests that are not in `refusals`, newest first.
    pub requests: Vec<RequestStatus>,
    /// Lists the latest requests that the proxy has answered with an error of its own, newest
    /// first.
    pub refusals: Vec<RequestStatus>,
}

#[derive(Serialize)]
pub(super) struct ViewingClient {
    pub name: String,
    pub role: String,
}

/// Describes MASV's health, judged only by the calls that the viewer may see.
#[derive(Serialize)]
pub(super) struct MasvStatus {
    pub failing: bool,
    pub errors: u64,
    /// Holds the time of the last error.
    pub last_error: Option<String>,
}

#[derive(Serialize)]
pub(super) struct SettingsStatus {
    /// Holds the time at which the settings in force were loaded.
    pub loaded: String,
    pub reload_error: Option<String>,
    /// Says why the secrets in use may differ from the secrets that the settings give.
    pub secret_problem: Option<String>,
    pub warnings: Vec<String>,
}

#[derive(Serialize)]
pub(super) struct CertificateStatus {
    /// Names the setting that provides the certificate.
    pub setting: String,
    pub subject: String,
    pub expires: String,
    /// Counts the seconds until the expiry, and is negative once the certificate has expired.
    pub seconds_left: i64,
}

#[derive(Serialize)]
pub(super) struct AccountStatus {
    pub name: String,
    /// Names the kind of credential, such as "API key".
    pub credential: &'static str,
    /// Says whether MASV accepts the credential: "working", "rejected" or "not yet proven".
    pub state: &'static str,
    pub problem: Option<String>,
    pub user_token_seconds_left: Option<u64>,
    pub teams: Vec<TeamStatus>,
    /// Counts the cached tokens of each kind.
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
    /// Counts the changes that exist only in memory.
    pub pending_writes: usize,
    /// Holds the time at which the store was found to have lost data. Is `None` again one day
    /// later.
    pub last_data_loss: Option<String>,
}

#[derive(Serialize)]
pub(super) struct ClientStatus {
    pub name: String,
    pub roles: Vec<&'static str>,
    pub account: String,
    /// Describes the part of the account that the client is confined to. The field is `None` for a
    /// client that reaches the whole account.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub scope: Option<String>,
    #[serde(flatten)]
    pub counts: RequestCounts,
    pub masv_errors: u64,
}

/// Holds a client's usage in the current month, summed over all replicas.
#[derive(Serialize)]
pub(super) struct UsageStatus {
    pub client: String,
    #[serde(flatten)]
    pub counts: usage::Counts,
    pub download_quota: Option<QuotaState>,
}

/// Counts the requests and errors in each recent interval, oldest first.
#[derive(Serialize)]
pub(super) struct History {
    pub interval_seconds: u64,
    pub requests: Vec<u64>,
    pub errors: Vec<u64>,
}

/// Describes a recent request. Requests that got the same refusal share an entry, which then stands
/// for `count` requests from `first_time` to `time`.
#[derive(Serialize)]
pub(super) struct RequestStatus {
    pub time: String,
    pub client: String,
    /// Holds the method, followed by the path and query.
    pub call: String,
    /// Names the kind of credential that the proxy has added.
    pub token: &'static str,
    /// Says whether that credential was cached (`hit`), had to be fetched (`miss`), or was refused
    /// and replaced (`replayed`). The value is `-` if no credential was sent.
    pub cache: &'static str,
    pub status: u16,
    pub ms: f64,
    /// Names the proxy's own error, if there was any. `detail` then holds the error's text.
    pub reason: Option<&'static str>,
    pub detail: Option<String>,
    pub count: u64,
    pub first_time: String,
}

/// Holds the recent activity of one client.
struct ClientActivity<'a> {
    client: &'a str,
    recent: RecentActivity,
}

impl Status {
    /// Collects what `viewer` may see. A `viewer` of `None` is the operator.
    pub fn gather(gateway: &Gateway, instance: &Instance, viewer: Option<&Caller>) -> Self {
        let ready = instance.readiness.check(gateway).is_ok();
        let is_visible = |client: &str| viewer.is_none_or(|viewer| *viewer.client.name == *client);
        // The texts of errors and warnings may name files, servers and other clients. So a client
        // sees those texts only if it has the role `manage` or `admin`, and no scope.
        let sees_causes = viewer.is_none_or(|viewer| {
            let is_manager_or_admin = !viewer.client.roles.are_all_narrow();
            is_manager_or_admin && !viewer.client.is_confined()
        });
        let cause_for_viewer = |text: String| {
            if sees_causes {
                text
            } else {
                WITHHELD_CAUSE.into()
            }
        };

        let mut callers: Vec<_> = gateway.callers.all.iter().collect();
        callers.retain(|caller| is_visible(&caller.client.name));
        let mut activities = Vec::new();
        let mut clients = Vec::new();
        for caller in &callers {
            let recent = caller.activity.recent();
            clients.push(ClientStatus::new(caller, &recent));
            activities.push(ClientActivity {
                client: &caller.client.name,
                recent,
            });
        }
        if viewer.is_none() {
            // The operator also sees the requests that matched no client, under the name "-".
            let recent = gateway.resources.unmatched_activity.recent();
            activities.push(ClientActivity {
                client: "-",
                recent,
            });
        }

        let mut transfers = instance.files.transfers();
        transfers.retain(|transfer| is_visible(&transfer.progress.client));

        let brokers = match viewer {
            Some(viewer) => std::slice::from_ref(&viewer.broker),
            None => &gateway.brokers[..],
        };
        let store_health = gateway.resources.store.health();
        let settings = instance.settings(gateway);
        Self {
            version: env!("CARGO_PKG_VERSION"),
            ready,
            sandbox: instance.is_sandbox,
            uptime_seconds: instance.uptime().as_secs(),
            upstream: gateway.upstream().origin().to_string(),
            outage_seconds: instance.files.outage().as_secs(),
            client: viewer.map(|viewer| ViewingClient {
                name: viewer.client.name.to_string(),
                role: viewer.client.roles.to_string(),
            }),
            hides_other_clients: viewer.is_some() && gateway.callers.all.len() > 1,
            masv: MasvStatus::new(&activities),
            settings: SettingsStatus {
                loaded: timestamp(settings.loaded_at),
                reload_error: settings.reload_error.map(cause_for_viewer),
                secret_problem: settings.secret_problem.map(cause_for_viewer),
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
                working: store_health.problem.is_none(),
                problem: store_health.problem.map(cause_for_viewer),
                pending_writes: store_health.pending,
                last_data_loss: store_health
                    .last_data_loss
                    .filter(is_within_a_day)
                    .map(timestamp),
            },
            clients,
            usage: callers
                .iter()
                .map(|caller| UsageStatus::new(caller))
                .collect(),
            history: History::new(&activities),
            transfers: under_way_oldest_first(&transfers),
            recent_transfers: transfers.into_iter().take(MAX_ENTRIES).collect(),
            requests: RequestStatus::newest(&activities, |recent| &recent.requests),
            refusals: RequestStatus::newest(&activities, |recent| &recent.refusals),
        }
    }
}

fn under_way_oldest_first(newest_first: &[TransferStatus]) -> Vec<TransferProgress> {
    newest_first
        .iter()
        .rev()
        .filter(|transfer| transfer.outcome.is_none())
        .map(|transfer| transfer.progress.clone())
        .collect()
}

impl MasvStatus {
    /// Sums up the clients' calls. MASV counts as failing if several calls in a row have failed
    /// recently, and no call has succeeded since.
    fn new(activities: &[ClientActivity]) -> Self {
        let per_client = || activities.iter().map(|activity| activity.recent.masv);
        let last_error = per_client().filter_map(|masv| masv.last_error).max();
        let last_success = per_client().filter_map(|masv| masv.last_success).max();
        // Each client counts its own errors in a row. A client's count is left out if a call of any
        // client has succeeded since that client's last error.
        let errors_in_a_row: u64 = per_client()
            .filter(|masv| masv.last_error > last_success)
            .map(|masv| masv.errors_in_a_row)
            .sum();
        // An error is recent if it falls within the time that the status page's chart covers.
        let history_duration = HISTORY_INTERVAL * HISTORY_LENGTH as u32;
        let is_recent = |time: SystemTime| time + history_duration > SystemTime::now();
        Self {
            failing: errors_in_a_row >= ERRORS_IN_A_ROW_WHEN_FAILING
                && last_error.is_some_and(is_recent),
            errors: per_client().map(|masv| masv.errors).sum(),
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
    fn new(caller: &Caller, recent: &RecentActivity) -> Self {
        let client = &caller.client;
        Self {
            name: client.name.to_string(),
            roles: client.roles.names(),
            account: caller.broker.name().to_owned(),
            scope: client.is_confined().then(|| client.describe_scope()),
            counts: recent.traffic.total,
            masv_errors: recent.masv.errors,
        }
    }
}

impl UsageStatus {
    fn new(caller: &Caller) -> Self {
        Self {
            client: caller.client.name.to_string(),
            counts: caller.meter.this_month(),
            download_quota: caller.meter.quota(),
        }
    }
}

impl History {
    /// Adds up the clients' counts for each interval.
    fn new(activities: &[ClientActivity]) -> Self {
        let mut sums = [RequestCounts::default(); HISTORY_LENGTH];
        let now = SystemTime::now();
        for activity in activities {
            let history = activity.recent.traffic.history(now);
            for (sum, counts) in sums.iter_mut().zip(history) {
                *sum += counts;
            }
        }
        Self {
            interval_seconds: HISTORY_INTERVAL.as_secs(),
            requests: sums.iter().map(|sum| sum.requests).collect(),
            errors: sums.iter().map(|sum| sum.errors).collect(),
        }
    }
}

impl RequestStatus {
    /// Returns the newest requests of all clients, newest first. `list` chooses which of a client's
    /// lists to read.
    fn newest(
        activities: &[ClientActivity],
        list: fn(&RecentActivity) -> &VecDeque<RecentRequest>,
    ) -> Vec<Self> {
        let mut requests = Vec::new();
        for activity in activities {
            for request in list(&activity.recent) {
                requests.push((activity.client, request));
            }
        }
        requests.sort_by_key(|(_, request)| std::cmp::Reverse(request.time));
        requests
            .into_iter()
            .take(MAX_ENTRIES)
            .map(|(client, request)| Self::new(client, request))
            .collect()
    }

    fn new(client: &str, request: &RecentRequest) -> Self {
        Self {
            time: timestamp(request.time),
            client: client.to_owned(),
            call: request.call.clone(),
            token: request.token,
            cache: request.cache,
            status: request.status,
            ms: request.elapsed.as_micros() as f64 / 1000.0,
            reason: request
                .failure
                .as_ref()
                .map(|failure| failure.reason.name()),
            detail: request
                .failure
                .as_ref()
                .map(|failure| failure.detail.clone()),
            count: request.count,
            first_time: timestamp(request.first_time),
        }
    }
}

fn timestamp(time: SystemTime) -> String {
    humantime::format_rfc3339_seconds(time).to_string()
}

fn is_within_a_day(time: &SystemTime) -> bool {
    time.elapsed().unwrap_or_default() < Duration::from_secs(86_400)
}
