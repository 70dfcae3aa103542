//! The hosts that MASV has named in blueprints. Tunnels may reach them.

use std::collections::VecDeque;
use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;

use crate::store::{Store, Unavailable};
use crate::upstream::{Endpoint, Origin, Reach};

/// The longest that S3 lets a pre-signed URL last.
const LIFE: Duration = Duration::from_secs(7 * 86_400);
const MAX_HOSTS: usize = 256;

pub struct StorageHosts {
    store: Arc<Store>,
    /// What one upstream has named counts for no other.
    prefix: String,
    pub reach: Reach,
    /// Those that this process has learned, from the least recently named on.
    learned: Mutex<VecDeque<Endpoint>>,
}

impl StorageHosts {
    pub fn new(store: Arc<Store>, upstream: &Origin) -> Self {
        // A sandbox on this machine has its storage here too.
        let reach = if upstream.is_loopback() { Reach::Anywhere } else { Reach::OtherMachines };
        Self { store, prefix: format!("storage-host:{upstream}:"), reach, learned: Mutex::default() }
    }

    /// Returns once other replicas can know of them too, since the client may go to any.
    pub async fn learn(&self, named: impl IntoIterator<Item = Endpoint>) {
        for endpoint in named {
            self.store.put(self.key(&endpoint), "", LIFE);
            let mut learned = self.learned.lock();
            learned.retain(|known| *known != endpoint);
            learned.push_back(endpoint);
            if learned.len() > MAX_HOSTS {
                learned.pop_front().inspect(|oldest| self.store.delete(self.key(oldest)));
            }
        }
        self.store.flush().await;
    }

    pub async fn contains(&self, endpoint: &Endpoint) -> Result<bool, Unavailable> {
        Ok(self.store.get_constant(&self.key(endpoint)).await?.is_some())
    }

    fn key(&self, endpoint: &Endpoint) -> String {
        format!("{}{endpoint}", self.prefix)
    }
}
