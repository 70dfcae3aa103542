//! Remembers the storage hosts that MASV has named in blueprints, so that tunnels may reach them.
//!
//! An app with `HTTPS_PROXY` asks the proxy for a *tunnel* (`CONNECT`) to storage. The proxy allows
//! a tunnel only to a host that MASV has named, or that a rule in `intercept.tunnel` lists.

use std::collections::VecDeque;
use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;

use super::reach::Reach;
use crate::config::TunnelRule;
use crate::failure::{Failure, Reason};
use crate::proxy::guard::origin_of;
use crate::store::StoreCache;
use crate::upstream::{Endpoint, Origin};

/// Sets how long a host is remembered. Seven days is the longest life of a pre-signed S3 URL.
const HOST_LIFETIME: Duration = Duration::from_secs(7 * 86_400);
/// Limits how many hosts are learned from one reply.
const MAX_HOSTS_IN_REPLY: usize = 16;
/// Limits how many hosts this process keeps in the store.
const MAX_HOSTS: usize = 256;

/// Keeps the known storage hosts in the store, where all replicas find them.
pub struct StorageHosts {
    store: Arc<StoreCache>,
    /// Holds the prefix of each host's key in the store. The prefix includes the origin of MASV's
    /// API, so proxies that call different origins do not share their hosts.
    key_prefix: String,
    /// Limits the addresses that a host named by MASV may resolve to.
    reach_of_named_hosts: Reach,
    /// Lists the hosts that this process has learned, with the least recently named host first.
    learned: Mutex<VecDeque<Endpoint>>,
}

/// Collects the storage hosts that one reply names.
pub struct NamedHosts {
    storage_hosts: Arc<StorageHosts>,
    named: Vec<Endpoint>,
    /// Counts the hosts at the start of `named` that are already in the store.
    saved_count: usize,
}

impl NamedHosts {
    pub fn new(storage_hosts: Arc<StorageHosts>) -> Self {
        Self {
            storage_hosts,
            named: Vec::new(),
            saved_count: 0,
        }
    }

    /// Collects the host of a blueprint's URL. Does nothing if the URL cannot be parsed, if the
    /// host is already collected, or if the reply has reached [`MAX_HOSTS_IN_REPLY`].
    pub fn note(&mut self, url: &str) {
        // Only the URL's origin is parsed. The path holds a file's name, which may have unescaped
        // characters that `Uri` would refuse.
        if let Ok(origin) = origin_of(url).parse()
            && let Ok(endpoint) = Endpoint::of_url(&origin)
            && !self.named.contains(&endpoint)
            && self.named.len() < MAX_HOSTS_IN_REPLY
        {
            self.named.push(endpoint);
        }
    }

    /// Writes the newly collected hosts to the store.
    ///
    /// Call this method before the client sees the URLs. The client may ask any replica for the
    /// tunnel, and the other replicas know a host only from the store.
    pub async fn save(&mut self) {
        let unsaved = self.named[self.saved_count..].to_vec();
        self.saved_count = self.named.len();
        if !unsaved.is_empty() {
            self.storage_hosts.learn(unsaved).await;
        }
    }
}

impl StorageHosts {
    pub fn new(store: Arc<StoreCache>, upstream: &Origin) -> Self {
        Self {
            store,
            key_prefix: format!("storage-host:{upstream}:"),
            reach_of_named_hosts: Reach::of_storage(upstream),
            learned: Mutex::default(),
        }
    }

    /// Stores the `named` hosts, and forgets the least recently named hosts beyond the limit.
    async fn learn(&self, named: Vec<Endpoint>) {
        for endpoint in named {
            // Only the presence of the entry matters, so its value is empty.
            self.store.put(self.store_key(&endpoint), "", HOST_LIFETIME);
            let mut learned = self.learned.lock();
            learned.retain(|known| *known != endpoint);
            learned.push_back(endpoint);
            if learned.len() > MAX_HOSTS
                && let Some(oldest) = learned.pop_front()
            {
                self.store.delete(self.store_key(&oldest));
            }
        }
        self.store.flush().await;
    }

    /// Decides whether a tunnel to `target` is allowed, and returns which addresses the host may
    /// resolve to. Refuses a host that MASV has not named and that none of the `rules` matches.
    pub async fn reach(&self, target: &Endpoint, rules: &[TunnelRule]) -> Result<Reach, Failure> {
        let matching_rules = || rules.iter().filter(|rule| rule.matches(target));
        // A rule without a wildcard shows that the operator means exactly this host. So the host
        // may even be on this machine.
        if matching_rules().any(|rule| !rule.is_wildcard) {
            return Ok(Reach::Anywhere);
        }
        // A host's entry never changes, so a recent copy in memory is good enough.
        let stored_host = self.store.get_constant(&self.store_key(target)).await;
        match stored_host {
            Ok(Some(_)) => Ok(self.reach_of_named_hosts),
            // A rule such as `*.example.com` allows a host that MASV has not named, and also works
            // while the store is failing. The operator has not listed exactly this host, so the
            // host must not lead to this machine.
            _ if matching_rules().any(|rule| rule.is_wildcard) => Ok(Reach::OtherMachines),
            Ok(None) => Err(Reason::TunnelNotAllowed.because(format!(
                "The proxy does not tunnel to {target}, since MASV has not named it in a \
                 blueprint. To allow it, add \"{target}\" to intercept.tunnel. Or list the host \
                 in the app's NO_PROXY."
            ))),
            Err(_) => Err(Reason::StoreUnavailable.because(format!(
                "The store is failing, so the proxy cannot tell whether MASV has named {target}. \
                 Try again, or add \"{target}\" to intercept.tunnel."
            ))),
        }
    }

    fn store_key(&self, endpoint: &Endpoint) -> String {
        format!("{}{endpoint}", self.key_prefix)
    }
}
