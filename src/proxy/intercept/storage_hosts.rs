//! The hosts that MASV has named in blueprints. Tunnels may reach them.

use std::collections::VecDeque;
use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;

use super::dial::Reach;
use crate::config::TunnelRule;
use crate::failure::{Failure, Reason};
use crate::proxy::guard::origin_of;
use crate::proxy::layer::Authorized;
use crate::store::StoreCache;
use crate::upstream::{Endpoint, Origin};

/// The longest that S3 lets a pre-signed URL last.
const LIFE: Duration = Duration::from_secs(7 * 86_400);
const MAX_HOSTS_IN_REPLY: usize = 16;
const MAX_HOSTS: usize = 256;

pub struct StorageHosts {
    store: Arc<StoreCache>,
    /// What one upstream has named counts for no other.
    prefix: String,
    reach: Reach,
    /// Those that this process has learned, from the least recently named on.
    learned: Mutex<VecDeque<Endpoint>>,
}

/// The hosts in one reply.
pub struct NamedHosts {
    known: Arc<StorageHosts>,
    named: Vec<Endpoint>,
    saved: usize,
}

impl NamedHosts {
    /// `None` where no tunnel could follow from the reply.
    pub fn for_reply_to(Authorized { plan, admitted }: &Authorized) -> Option<Self> {
        let interception = admitted.gateway.resources.interception.as_ref();
        let known = interception
            .filter(|_| plan.is_certain && !plan.blueprints.is_empty())?
            .storage_hosts
            .clone()?;
        Some(Self {
            known,
            named: Vec::new(),
            saved: 0,
        })
    }

    pub fn note(&mut self, url: &str) {
        // The path is left out, since a file's name in it may not be escaped as `Uri` demands.
        let endpoint = origin_of(url)
            .parse()
            .ok()
            .and_then(|origin| Endpoint::of_url(&origin).ok());
        self.named.extend(
            endpoint
                .filter(|new| !self.named.contains(new) && self.named.len() < MAX_HOSTS_IN_REPLY),
        );
    }

    /// The client must not see a URL before this, since it may ask any replica for the tunnel.
    pub async fn save(&mut self) {
        let saved = std::mem::replace(&mut self.saved, self.named.len());
        if saved < self.saved {
            self.known.learn(self.named[saved..].to_vec()).await;
        }
    }
}

impl StorageHosts {
    pub fn new(store: Arc<StoreCache>, upstream: &Origin) -> Self {
        let reach = Reach::of_storage(upstream);
        Self {
            store,
            prefix: format!("storage-host:{upstream}:"),
            reach,
            learned: Mutex::default(),
        }
    }

    async fn learn(&self, named: Vec<Endpoint>) {
        for endpoint in named {
            self.store.put(self.key(&endpoint), "", LIFE);
            let mut learned = self.learned.lock();
            learned.retain(|known| *known != endpoint);
            learned.push_back(endpoint);
            if learned.len() > MAX_HOSTS {
                learned
                    .pop_front()
                    .inspect(|oldest| self.store.delete(self.key(oldest)));
            }
        }
        self.store.flush().await;
    }

    /// Decides where a tunnel to `target` may lead.
    pub async fn reach(&self, target: &Endpoint, rules: &[TunnelRule]) -> Result<Reach, Failure> {
        let is_listed = |is_wildcard| {
            rules
                .iter()
                .any(|rule| rule.is_wildcard == is_wildcard && rule.matches(target))
        };
        if is_listed(false) {
            return Ok(Reach::Anywhere);
        }
        match self.store.get_constant(&self.key(target)).await {
            Ok(Some(_)) => Ok(self.reach),
            _ if is_listed(true) => Ok(Reach::OtherMachines),
            Ok(None) => Err(Reason::TunnelNotAllowed.because(format!(
                "The proxy does not tunnel to {target}, since MASV has not named it in a blueprint. To allow it, add \
                 \"{target}\" to intercept.tunnel. Or list the host in the app's NO_PROXY."
            ))),
            Err(_) => Err(Reason::StoreUnavailable.because(format!(
                "The store is failing, so the proxy cannot tell whether MASV has named {target}. Try again, or add \
                 \"{target}\" to intercept.tunnel."
            ))),
        }
    }

    fn key(&self, endpoint: &Endpoint) -> String {
        format!("{}{endpoint}", self.prefix)
    }
}
