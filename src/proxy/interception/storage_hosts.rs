//! Remembers the storage hosts that MASV has named in blueprints, so that tunnels may reach them.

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

/// A host is remembered for as long as S3 lets a pre-signed URL last.
const HOST_LIFETIME: Duration = Duration::from_secs(7 * 86_400);
/// Limits how many hosts are learned from one reply.
const MAX_HOSTS_IN_REPLY: usize = 16;
/// Limits how many hosts this process keeps in the store.
const MAX_HOSTS: usize = 256;

/// Keeps the known storage hosts in the store, where all replicas find them.
pub struct StorageHosts {
    store: Arc<StoreCache>,
    /// Includes the upstream's origin, so that hosts which one upstream has named do not count for
    /// another upstream.
    key_prefix: String,
    reach: Reach,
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

    /// Collects the host of a blueprint's URL. A URL that cannot be parsed is ignored.
    pub fn note(&mut self, url: &str) {
        // Only the origin is parsed, because a file's name in the path may not be escaped as `Uri`
        // demands.
        if let Ok(origin) = origin_of(url).parse()
            && let Ok(endpoint) = Endpoint::of_url(&origin)
            && !self.named.contains(&endpoint)
            && self.named.len() < MAX_HOSTS_IN_REPLY
        {
            self.named.push(endpoint);
        }
    }

    /// Writes the newly collected hosts to the store. The client must not see a URL before its host
    /// is stored, because the client may ask any replica for the tunnel.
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
        let reach = Reach::of_storage(upstream);
        Self {
            store,
            key_prefix: format!("storage-host:{upstream}:"),
            reach,
            learned: Mutex::default(),
        }
    }

    /// Stores the `named` hosts, and forgets the least recently named hosts beyond the limit.
    async fn learn(&self, named: Vec<Endpoint>) {
        for endpoint in named {
            self.store.put(self.key(&endpoint), "", HOST_LIFETIME);
            let mut learned = self.learned.lock();
            learned.retain(|known| *known != endpoint);
            learned.push_back(endpoint);
            if learned.len() > MAX_HOSTS
                && let Some(oldest) = learned.pop_front()
            {
                self.store.delete(self.key(&oldest));
            }
        }
        self.store.flush().await;
    }

    /// Returns the addresses that a tunnel to `target` may lead to. Refuses a host that MASV has
    /// not named and that no rule lists.
    pub async fn reach(&self, target: &Endpoint, rules: &[TunnelRule]) -> Result<Reach, Failure> {
        let matching_rules = || rules.iter().filter(|rule| rule.matches(target));
        if matching_rules().any(|rule| !rule.is_wildcard) {
            return Ok(Reach::Anywhere);
        }
        match self.store.get_constant(&self.key(target)).await {
            Ok(Some(_)) => Ok(self.reach),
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

    fn key(&self, endpoint: &Endpoint) -> String {
        format!("{}{endpoint}", self.key_prefix)
    }
}
