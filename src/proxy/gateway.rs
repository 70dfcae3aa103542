//! All that a request is judged by. A reload builds a new gateway, and calls under way keep the old one.

use std::sync::Arc;
use std::time::Duration;

use super::caller::Caller;
use super::guard::Guard;
use super::identify::Callers;
use super::log_entry::Recorder;
use crate::broker::Broker;
use crate::config::{Account, Client, Config, TunnelRule};
use crate::intercept::Interception;
use crate::masv::Api;
use crate::store::Store;
use crate::telemetry::{Activity, Metrics};
use crate::upstream::ReplayBudget;

/// What outlasts a reload.
#[derive(Clone)]
pub struct Parts {
    pub api: Api,
    pub store: Arc<Store>,
    pub metrics: Arc<Metrics>,
    /// The refusals of callers who are no client.
    pub strangers: Arc<Activity>,
    pub replay_budget: ReplayBudget,
    pub interception: Option<Arc<Interception>>,
    pub client_idle: Duration,
    pub logs_access_by_default: bool,
}

pub struct Gateway {
    pub parts: Parts,
    pub brokers: Vec<Arc<Broker>>,
    pub callers: Arc<Callers>,
    pub guard: Arc<Guard>,
    pub recorder: Arc<Recorder>,
    pub tunnel_rules: Vec<TunnelRule>,
}

impl Gateway {
    /// Takes over from `earlier` the brokers and the clients' state that the new settings leave alone.
    pub fn new(config: &Config, parts: Parts, earlier: Option<&Self>) -> Self {
        let settings = &config.settings;
        let broker = |(name, account): (&String, &Account)| {
            let mut running = earlier.into_iter().flat_map(|earlier| &earlier.brokers);
            let kept = running.find(|broker| broker.name() == name && broker.is_made_from(account, &settings.broker));
            kept.cloned().unwrap_or_else(|| {
                let (api, store, counters) =
                    (parts.api.clone(), parts.store.clone(), parts.metrics.broker_counters(name));
                Arc::new(Broker::new(name, account.clone(), settings.broker, api, store, counters))
            })
        };
        let brokers: Vec<_> = config.accounts.iter().map(broker).collect();
        let caller = |client: &Client| {
            let broker = brokers.iter().find(|broker| broker.name() == client.account);
            let broker = broker.expect("loading checks each client's account").clone();
            let earlier = earlier.and_then(|earlier| earlier.callers.named(&client.name));
            Arc::new(Caller::new(client.clone(), broker, config.table.clone(), earlier))
        };
        let callers = Callers {
            all: config.clients.iter().map(caller).collect(),
            trusted_proxies: settings.trusted_proxies.clone(),
        };
        let intercepted = parts.interception.iter().flat_map(|interception| &interception.hosts);
        let guard = Guard {
            allowed_hosts: intercepted.chain(&settings.allowed_hosts).cloned().collect(),
            allowed_origins: settings.allowed_origins.as_slice().into(),
        };
        parts.api.table.store(config.table.clone());
        let logs_access = settings.access_log.map_or(parts.logs_access_by_default, |switch| switch.0);
        let recorder = Recorder { metrics: parts.metrics.clone(), strangers: parts.strangers.clone(), logs_access };
        Self {
            parts,
            brokers,
            callers: callers.into(),
            guard: guard.into(),
            recorder: recorder.into(),
            tunnel_rules: settings.intercept.tunnel.clone(),
        }
    }
}
