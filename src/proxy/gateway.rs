//! All that a request is judged by. A reload builds a new gateway, and calls under way keep the old one.

use std::sync::{Arc, Weak};
use std::time::Duration;

use tokio::sync::watch;

use super::caller::Caller;
use super::guard::Guard;
use super::identify::Callers;
use super::intercept::Interception;
use super::log_entry::Recorder;
use crate::bandwidth::Limits;
use crate::broker::{Broker, BrokerResources};
use crate::config::{Account, Client, Config, TunnelRule};
use crate::masv::Api;
use crate::store::StoreCache;
use crate::telemetry::{Activity, AuditLog, Metrics};
use crate::upstream::ReplayBudget;
use crate::usage::Usage;

/// What outlasts a reload.
#[derive(Clone)]
pub struct Resources {
    /// The newest gateway, by which transfers and tunnels under way are judged again.
    pub in_force: watch::Sender<Weak<Gateway>>,
    pub api: Api,
    pub store: Arc<StoreCache>,
    pub metrics: Arc<Metrics>,
    pub usage: Arc<Usage>,
    pub audit: Arc<AuditLog>,
    /// Of all clients together.
    pub bandwidth: Limits,
    /// The refusals of callers who are no client.
    pub strangers: Arc<Activity>,
    pub replay_budget: ReplayBudget,
    pub interception: Option<Arc<Interception>>,
    pub client_idle: Duration,
    pub logs_access_by_default: bool,
}

pub struct Gateway {
    pub resources: Resources,
    pub brokers: Vec<Arc<Broker>>,
    pub callers: Callers,
    pub guard: Guard,
    pub recorder: Arc<Recorder>,
    pub tunnel_rules: Vec<TunnelRule>,
}

impl Gateway {
    /// Takes over from `earlier` the brokers and the clients' state that the new settings leave alone.
    pub fn new(config: &Config, resources: Resources, earlier: Option<&Self>) -> Self {
        let settings = &config.settings;
        let broker = |(name, account): (&String, &Account)| {
            let mut running = earlier.into_iter().flat_map(|earlier| &earlier.brokers);
            let running = running.find(|broker| broker.name() == name);
            if let Some(kept) = running.filter(|broker| broker.fits(account, &settings.broker)) {
                return kept.clone();
            }
            let shared = BrokerResources {
                api: resources.api.clone(),
                store: resources.store.clone(),
                counters: resources.metrics.broker_counters(name),
                audit: resources.audit.clone(),
            };
            let replaced = running.map(Arc::as_ref);
            Broker::start(name, account.clone(), settings.broker, shared, replaced)
        };
        let brokers: Vec<_> = config.accounts.iter().map(broker).collect();
        let caller = |client: &Client| {
            let broker = brokers
                .iter()
                .find(|broker| broker.name() == client.account);
            let broker = broker
                .expect("loading checks each client's account")
                .clone();
            let earlier = earlier.and_then(|earlier| earlier.callers.named(&client.name));
            Arc::new(Caller::new(
                client.clone(),
                broker,
                config.table.clone(),
                &resources,
                earlier,
            ))
        };
        let callers = Callers {
            all: config.clients.iter().map(caller).collect(),
            trusted_proxies: settings.trusted_proxies.clone(),
            uses_proxy_protocol: settings.proxy_protocol == Some(true),
        };
        let intercepted = resources
            .interception
            .iter()
            .flat_map(|interception| &interception.hosts);
        let guard = Guard {
            allowed_hosts: intercepted
                .chain(&settings.allowed_hosts)
                .cloned()
                .collect(),
            allowed_origins: settings.allowed_origins.clone(),
        };
        resources.api.table.store(config.table.clone());
        resources.audit.set_destination(config.audit_log.clone());
        resources.bandwidth.set(settings.files.bandwidth);
        let logs_access = settings
            .access_log
            .map_or(resources.logs_access_by_default, |switch| switch.0);
        let recorder = Recorder {
            metrics: resources.metrics.clone(),
            strangers: resources.strangers.clone(),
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
}
