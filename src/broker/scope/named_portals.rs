//! The ids of the portals that a client's settings name. A subdomain can pass to another portal, so they expire.

use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use tokio::time::Instant;

use crate::broker::token_pool::TokenPool;
use crate::failure::Failure;
use crate::masv::Call;
use crate::single_flight::SingleFlight;

const REFRESH_AFTER: Duration = Duration::from_secs(55);
/// While MASV fails, the ids serve until they are this old.
const MAX_AGE: Duration = Duration::from_secs(85);

type Ids = Arc<[Arc<str>]>;

pub(super) struct NamedPortals {
    /// Each is a subdomain or an id.
    names: Vec<Arc<str>>,
    pool: Arc<TokenPool>,
    /// The ids, and when they were asked for.
    resolved: Mutex<Option<(Ids, Instant)>>,
    fetches: SingleFlight<(), Ids>,
}

impl NamedPortals {
    pub fn new(names: Vec<Arc<str>>, pool: Arc<TokenPool>) -> Self {
        Self {
            names,
            fetches: SingleFlight::new(&pool.failure_epoch),
            pool,
            resolved: Mutex::default(),
        }
    }

    pub async fn ids(self: &Arc<Self>) -> Result<Ids, Failure> {
        if let Some(ids) = self.younger_than(REFRESH_AFTER) {
            return Ok(ids);
        }
        let fetched = self.fetches.run((), None, self.clone().resolve()).await;
        fetched.or_else(|failure| self.younger_than(MAX_AGE).ok_or(failure))
    }

    /// Returns the ids with no call to MASV. There are none if they are too old to be trusted.
    pub fn last_known(&self) -> Ids {
        self.younger_than(MAX_AGE).unwrap_or_default()
    }

    fn younger_than(&self, max_age: Duration) -> Option<Ids> {
        let (ids, asked) = self.resolved.lock().clone()?;
        (asked.elapsed() < max_age).then_some(ids)
    }

    /// A name that is no portal's subdomain is taken for an id.
    async fn resolve(self: Arc<Self>) -> Result<Ids, Failure> {
        let asked = Instant::now();
        let mut ids = Vec::new();
        for name in &self.names {
            let id = portal_at(&self.pool, name).await?;
            let id = id.unwrap_or_else(|| name.clone());
            if !ids.contains(&id) {
                ids.push(id);
            }
        }
        let ids = Ids::from(ids);
        *self.resolved.lock() = Some((ids.clone(), asked));
        Ok(ids)
    }
}

/// Returns the id of the portal that has this subdomain. Anyone may ask that, so the call has no credential.
pub(super) async fn portal_at(
    pool: &TokenPool,
    subdomain: &str,
) -> Result<Option<Arc<str>>, Failure> {
    let call = Call::find_portal(subdomain);
    let reply = pool.api.send(&call, None).await?.reply;
    match reply.read(&call) {
        Some(portal) => Ok(Some(portal.id.into())),
        None if reply.is_denial() => Ok(None),
        None => Err(reply.unexpected()),
    }
}
