//! All that a request is judged by. A reload builds a new gateway, and calls under way keep the old.

use std::sync::Arc;
use std::time::Duration;

use super::Caller;
use crate::broker::Broker;
use crate::config::{Config, LogFormat, Network};
use crate::masv::{Api, Table};
use crate::store::Store;
use crate::telemetry::{Activity, Metrics, Series};

/// What outlasts a reload.
#[derive(Clone)]
pub struct Parts {
    pub api: Api,
    pub store: Arc<Store>,
    pub metrics: Arc<Metrics>,
    /// The refusals of callers who are no client.
    pub strangers: Arc<Activity>,
    pub log_format: LogFormat,
    pub logs_access_by_default: bool,
    pub stall: Duration,
}

pub struct Gateway {
    pub parts: Parts,
    pub brokers: Vec<Arc<Broker>>,
    pub(super) callers: Vec<Caller>,
    pub(super) strangers_series: Series,
    pub(super) table: Arc<Table>,
    pub(super) allowed_hosts: Vec<String>,
    pub(super) allowed_origins: Vec<String>,
    pub(super) trusted_proxies: Vec<Network>,
    pub(super) logs_access: bool,
}

impl Gateway {
    /// Takes over from `earlier` the brokers and clients' state that the new settings leave alone.
    pub fn new(config: &Config, parts: Parts, earlier: Option<&Self>) -> Self {
        let settings = &config.settings;
        let broker = |(name, account): (&String, _)| {
            let mut kept = earlier.into_iter().flat_map(|earlier| &earlier.brokers);
            kept.find(|broker| broker.name() == name && broker.is_made_from(account, &settings.broker))
                .cloned()
                .unwrap_or_else(|| {
                    let counters = parts.metrics.broker_counters(name);
                    Arc::new(Broker::new(
                        name,
                        account.clone(),
                        settings.broker,
                        parts.api.clone(),
                        parts.store.clone(),
                        counters,
                    ))
                })
        };
        let brokers: Vec<_> = config.accounts.iter().map(broker).collect();
        let callers = config.clients.iter().map(|client| {
            let broker = brokers
                .iter()
                .find(|broker| broker.name() == client.account)
                .expect("loading checks each client's account");
            let earlier =
                earlier.and_then(|earlier| earlier.callers.iter().find(|caller| caller.client.name == client.name));
            Caller::new(client.clone(), broker.clone(), earlier)
        });
        parts.api.table.store(config.table.clone());
        Self {
            callers: callers.collect(),
            strangers_series: Series::default(),
            brokers,
            table: config.table.clone(),
            allowed_hosts: settings.allowed_hosts.clone(),
            allowed_origins: settings.allowed_origins.clone(),
            trusted_proxies: settings.trusted_proxies.clone(),
            logs_access: settings.access_log.map_or(parts.logs_access_by_default, |switch| switch.0),
            parts,
        }
    }

    pub fn callers(&self) -> &[Caller] {
        &self.callers
    }
}
