//! Resolves the portals that a client's settings name into portal ids.
//!
//! A subdomain can pass from one portal to another, so the ids are resolved again regularly.

use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use tokio::time::Instant;

use crate::broker::token_pool::TokenPool;
use crate::failure::Failure;
use crate::masv::Call;
use crate::single_flight::SingleFlight;

/// Sets the age at which the ids are resolved again.
const REFRESH_AFTER: Duration = Duration::from_secs(55);
/// Limits how old the ids may get while MASV fails to resolve them again. Older ids are not used.
/// The docs promise that a scope follows a subdomain to its new portal within 90 seconds.
const MAX_AGE: Duration = Duration::from_secs(85);

type Ids = Arc<[Arc<str>]>;

/// Caches the ids of one client's portals.
pub(super) struct NamedPortals {
    /// Lists the portals as the settings give them, each as a subdomain or an id.
    names: Vec<Arc<str>>,
    /// Is used only to call MASV, through `pool.api`.
    pool: Arc<TokenPool>,
    /// Holds the ids, and the time at which MASV was asked for them.
    resolved: Mutex<Option<(Ids, Instant)>>,
    /// Lets concurrent callers share one fetch. A fetch covers all names, so the key is `()`.
    fetches: SingleFlight<(), Ids>,
}

impl NamedPortals {
    pub fn new(names: Vec<Arc<str>>, pool: Arc<TokenPool>) -> Self {
        Self {
            names,
            // `SingleFlight` caches a failure. A new secret or a reload advances `failure_epoch`,
            // which discards that failure.
            fetches: SingleFlight::new(&pool.failure_epoch),
            pool,
            resolved: Mutex::default(),
        }
    }

    /// Returns the portals' ids, and asks MASV first if they are due for a refresh.
    ///
    /// If the refresh fails, the old ids are returned for as long as [`MAX_AGE`] allows.
    pub async fn ids(self: &Arc<Self>) -> Result<Ids, Failure> {
        if let Some(ids) = self.ids_younger_than(REFRESH_AFTER) {
            return Ok(ids);
        }
        let ignore_failures_before = None;
        let fetched = self
            .fetches
            .run((), ignore_failures_before, self.clone().resolve())
            .await;
        fetched.or_else(|failure| self.ids_younger_than(MAX_AGE).ok_or(failure))
    }

    /// Returns the ids without calling MASV. The list is empty if the ids are too old to trust.
    pub fn last_known(&self) -> Ids {
        self.ids_younger_than(MAX_AGE).unwrap_or_default()
    }

    fn ids_younger_than(&self, max_age: Duration) -> Option<Ids> {
        let (ids, asked) = self.resolved.lock().clone()?;
        (asked.elapsed() < max_age).then_some(ids)
    }

    /// Asks MASV for the id behind each name. If no portal has the name as its subdomain, the name
    /// itself is taken to be the id.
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

/// Returns the id of the portal that has this subdomain, or `Ok(None)` if there is no such portal.
///
/// MASV answers this question for anyone, so the call carries no credential.
pub(super) async fn portal_at(
    pool: &TokenPool,
    subdomain: &str,
) -> Result<Option<Arc<str>>, Failure> {
    let call = Call::find_portal(subdomain);
    let reply = pool.api.send(&call, None).await?.reply;
    match reply.read(&call) {
        Some(portal) => Ok(Some(portal.id.into())),
        // A definite 4xx comes from MASV itself, so there is no such portal. Any other reply, such
        // as a rate limit or a 5xx, is an outage.
        None if reply.is_definite_4xx() => Ok(None),
        None => Err(reply.unexpected()),
    }
}
