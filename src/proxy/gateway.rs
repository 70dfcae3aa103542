//! Holds the settings and the state that the layers read.
//!
//! A reload builds a new gateway. Calls that are under way keep the old gateway.

use std::sync::{Arc, Weak};
use std::time::Duration;

use tokio::sync::watch;

use super::caller::Caller;
use super::callers::Callers;
use super::guard::Guard;
use super::interception::Interception;
use super::log_entry::Recorder;
use crate::bandwidth::Limits;
use crate::broker::{Broker, BrokerResources};
use crate::config::{Account, BrokerSettings, Client, Config, TunnelRule};
use crate::masv::Api;
use crate::store::StoreCache;
use crate::telemetry::{Activity, AuditLog, Metrics};
use crate::upstream::{ReplayBudget, Upstream};
use crate::usage::Usage;

/// Holds the parts of the proxy that outlast a reload.
#[derive(Clone)]
pub struct Resources {
    /// Publishes the newest gateway. After a reload, running transfers and tunnels use it to check
    /// that their client is still allowed. The reference is weak, because the gateway itself holds
    /// these resources.
    pub newest_gateway: watch::Sender<Weak<Gateway>>,
    /// Makes calls to MASV.
    pub api: Api,
    pub store: Arc<StoreCache>,
    pub metrics: Arc<Metrics>,
    /// Counts the bytes that each client transfers, and enforces download quotas.
    pub usage: Arc<Usage>,
    pub audit: Arc<AuditLog>,
    /// Limits the bandwidth of all clients together.
    pub bandwidth: Limits,
    /// Records the refused requests of callers that match no client.
    pub unmatched_activity: Arc<Activity>,
    /// Limits the memory of the request bodies that are kept for a replay.
    pub replay_budget: ReplayBudget,
    /// Holds the state for answering under MASV's own host name, or `None` if interception is off.
    pub interception: Option<Arc<Interception>>,
    /// Limits how long a client's connection or tunnel may stay idle.
    pub client_idle_timeout: Duration,
    /// Turns the access log on or off if the setting `access_log` is absent.
    pub logs_access_by_default: bool,
}

/// Holds everything that a request is checked against, under one version of the settings.
pub struct Gateway {
    pub resources: Resources,
    /// Holds a broker for each account.
    pub brokers: Vec<Arc<Broker>>,
    /// Matches a peer to its client.
    pub callers: Callers,
    /// Checks each request's head, such as its `Host` and `Origin` headers.
    pub guard: Guard,
    /// Receives each finished request, for the access log and the metrics.
    pub recorder: Arc<Recorder>,
    /// Lists the hosts that the setting `intercept.tunnel` allows tunnels to.
    pub tunnel_rules: Vec<TunnelRule>,
}

impl Gateway {
    /// Builds the gateway for `config`, and applies `config` to the shared `resources`.
    ///
    /// On a reload, `previous` is the gateway that is being replaced. Its brokers and the state of
    /// its clients carry over, as far as the new settings allow.
    pub fn new(config: &Config, resources: Resources, previous: Option<&Self>) -> Self {
        let settings = &config.settings;
        let mut brokers = Vec::new();
        for (name, account) in &config.accounts {
            let running = previous.and_then(|gateway| find_broker(&gateway.brokers, name));
            brokers.push(keep_or_start_broker(
                name,
                account,
                &settings.broker,
                &resources,
                running,
            ));
        }

        let caller_for = |client: &Client| {
            let broker = find_broker(&brokers, &client.account)
                .expect("loading checks each client's account");
            Arc::new(Caller::new(
                client.clone(),
                broker.clone(),
                config.table.clone(),
                &resources.usage,
                &resources.bandwidth,
                previous.and_then(|gateway| gateway.callers.named(&client.name)),
            ))
        };
        let callers = Callers {
            all: config.clients.iter().map(caller_for).collect(),
            trusted_proxies: settings.trusted_proxies.clone(),
            uses_proxy_protocol: settings.proxy_protocol == Some(true),
        };

        // The proxy always answers to the host names that it intercepts.
        let mut allowed_hosts = match &resources.interception {
            Some(interception) => interception.hosts.clone(),
            None => Vec::new(),
        };
        allowed_hosts.extend_from_slice(&settings.allowed_hosts);
        let guard = Guard {
            allowed_hosts,
            allowed_origins: settings.allowed_origins.clone(),
        };

        // The resources outlast a reload, so they are updated in place with the new route table,
        // audit log and bandwidth limit.
        resources.api.table.store(config.table.clone());
        resources.audit.set_destination(config.audit_log.clone());
        resources.bandwidth.set(settings.files.bandwidth);

        let logs_access = match settings.access_log {
            Some(switch) => switch.0,
            None => resources.logs_access_by_default,
        };
        let recorder = Recorder {
            metrics: resources.metrics.clone(),
            strangers: resources.unmatched_activity.clone(),
            logs_access,
        };
        Self {
            resources,
            brokers,
            callers,
            guard,
            recorder: recorder.into(),
            tunnel_rules: settings.intercept.tunnel.clone(),
        }
    }

    /// Returns what sends requests to MASV.
    pub fn upstream(&self) -> &Arc<Upstream> {
        &self.resources.api.upstream
    }

    pub fn metrics(&self) -> &Metrics {
        &self.resources.metrics
    }
}

fn find_broker<'a>(brokers: &'a [Arc<Broker>], account_name: &str) -> Option<&'a Arc<Broker>> {
    brokers.iter().find(|broker| broker.name() == account_name)
}

/// Returns the `running` broker if it fits the new settings, and otherwise starts a new broker.
fn keep_or_start_broker(
    name: &str,
    account: &Account,
    settings: &BrokerSettings,
    resources: &Resources,
    running: Option<&Arc<Broker>>,
) -> Arc<Broker> {
    if let Some(running) = running
        && running.can_be_kept_for(account, settings)
    {
        return running.clone();
    }
    let broker_resources = BrokerResources {
        api: resources.api.clone(),
        store: resources.store.clone(),
        counters: resources.metrics.broker_counters(name),
        audit: resources.audit.clone(),
    };
    let replaced = running.map(Arc::as_ref);
    Broker::start(name, account.clone(), *settings, broker_resources, replaced)
}
