//! Bounds on searching, for each client alone, so that one's flood neither hammers MASV nor
//! holds up another.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use tokio::sync::{OwnedSemaphorePermit, Semaphore};
use tokio::time::Instant;

use crate::failure::{Failure, Reason};

const SEARCHES_AT_ONCE: usize = 8;
const SEARCHES_WAITING: usize = 2048;
/// A search that finds nothing costs this for each call: 200 calls at once, then 5 a second.
const COST_OF_CALL: Duration = Duration::from_millis(200);
const CREDIT: Duration = Duration::from_secs(40);

/// A search for a transfer may need one for a package, so the two must not share their places.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub(super) enum Quarry {
    Package,
    Transfer,
}

type LaneName = (Arc<str>, Quarry);

#[derive(Default)]
pub(super) struct Lanes(Mutex<HashMap<LaneName, Arc<Lane>>>);

struct Lane {
    /// Each search, waiting or running, holds a count of this `Arc`.
    places: Arc<Semaphore>,
    in_debt_until: Mutex<Instant>,
}

/// A running search.
pub(super) struct Search {
    lane: Arc<Lane>,
    _place: OwnedSemaphorePermit,
    is_renewal: bool,
    pub calls: u32,
    /// MASV's first trouble, which means that finding nothing proves nothing.
    pub trouble: Option<Failure>,
}

impl Lanes {
    /// The renewal of a token is no guess at an id, so it neither suffers from misses nor counts as one.
    pub async fn enter(&self, client: &Arc<str>, quarry: Quarry, is_renewal: bool) -> Result<Search, Failure> {
        let new_lane =
            || Arc::new(Lane { places: Semaphore::new(SEARCHES_AT_ONCE).into(), in_debt_until: Instant::now().into() });
        let lane = self.0.lock().entry((client.clone(), quarry)).or_insert_with(new_lane).clone();
        let busy = |cause: &str, wait| {
            Reason::LookupsBusy
                .because(format!("This client has {cause}. Check the ids, and try again shortly."))
                .retry_after(wait)
        };
        if Arc::strong_count(&lane.places) > SEARCHES_WAITING && !is_renewal {
            return Err(busy("too many look-ups waiting", Duration::from_secs(1)));
        }
        let place = lane.places.clone().acquire_owned().await.expect("the semaphore is never closed");
        let overdrawn = lane.in_debt_until.lock().saturating_duration_since(Instant::now() + CREDIT);
        if !overdrawn.is_zero() && !is_renewal {
            return Err(busy("asked for many packages or transfers that the account does not have", overdrawn));
        }
        Ok(Search { lane, _place: place, is_renewal, calls: 0, trouble: None })
    }
}

impl Search {
    pub fn give_up(self, not_found: Failure) -> Failure {
        if !self.is_renewal {
            let mut until = self.lane.in_debt_until.lock();
            *until = (*until).max(Instant::now()) + COST_OF_CALL * self.calls;
        }
        self.trouble.unwrap_or(not_found)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[tokio::test(start_paused = true)]
    async fn misses_hold_back_only_that_clients_guesses_and_only_for_a_while() {
        let (lanes, flooder, other) = (Lanes::default(), Arc::from("flooder"), Arc::from("other"));
        // The first is the renewal for a package that has been deleted.
        for is_renewal in [true, false] {
            let mut search = lanes.enter(&flooder, Quarry::Package, is_renewal).await.unwrap();
            search.calls = 210;
            search.give_up(Reason::PackageNotFound.because(""));
        }

        let refusal = lanes.enter(&flooder, Quarry::Package, false).await.err().unwrap();
        assert_eq!((refusal.reason, refusal.retry_after), (Reason::LookupsBusy, Some(Duration::from_secs(2))));
        assert!(lanes.enter(&flooder, Quarry::Package, true).await.is_ok());
        assert!(lanes.enter(&other, Quarry::Package, false).await.is_ok());
        tokio::time::advance(Duration::from_secs(2)).await;
        assert!(lanes.enter(&flooder, Quarry::Package, false).await.is_ok());
    }
}
