//! Limits each client's searches at MASV.
//!
//! A *search* is all the calls that the broker makes to find one id: look-ups by id, and then pages
//! of lists.
//!
//! A client that sends a flood of unknown ids must neither overload MASV nor hold up other clients.
//! So each client may run only a few searches at once, and each running search holds a *slot*.
//!
//! A *guess* is a search for an id that is not known to exist. If a guess finds nothing, its calls
//! are charged to a *budget* of the client, which refills over time. A budget is kept as the time
//! at which it will be full again, and each charged call moves that time further ahead.

use std::sync::Arc;
use std::time::Duration;

use dashmap::DashMap;
use parking_lot::Mutex;
use tokio::sync::{OwnedSemaphorePermit, Semaphore};
use tokio::time::Instant;

use crate::failure::{Failure, Reason};

/// Limits how many searches one client runs at once.
const MAX_RUNNING: usize = 8;
/// Limits one client's background searches, so that half of its slots stay free for the searches
/// that a call is waiting for.
const MAX_IN_BACKGROUND: usize = MAX_RUNNING / 2;
/// Limits how many guesses of one client may be running or waiting.
const MAX_GUESSES: usize = 2048;
/// Sets how long a budget takes to recover from one call of a search that found nothing.
const REFILL_TIME_PER_CALL: Duration = Duration::from_millis(200);
/// Sets how long an empty budget takes to become full. With [`REFILL_TIME_PER_CALL`], this allows a
/// burst of 200 calls, and then 5 calls a second.
const FULL_REFILL_TIME: Duration = Duration::from_secs(40);

/// Says why a search runs, which decides how it is limited.
#[derive(Clone, Copy, PartialEq)]
pub enum SearchKind {
    /// Nothing shows that the id exists. Only guesses count against a budget.
    Guess,
    /// The id is known, and a call is waiting for its token.
    Renewal,
    /// The id is known, and its current token still works.
    Background,
}

/// Names one of a client's two budgets. One mistyped id makes a search read many pages of lists.
/// With a single budget, those pages would block the client's cheap look-ups by id.
#[derive(Clone, Copy)]
pub enum Budget {
    /// Pays for look-ups by id and similar single calls.
    LookUps,
    /// Pays for reading lists of packages.
    Pages,
}

/// Limits the searches of every client.
///
/// The broker has three limiters: for packages, for transfers, and for the other items in a
/// client's scope. A search for a transfer may wait for a search for a package, so with shared
/// slots it could deadlock.
#[derive(Default)]
pub struct SearchLimiter {
    by_client: DashMap<Arc<str>, Arc<Allowance>>,
}

/// Holds the semaphores and the budgets of one client.
struct Allowance {
    /// Holds a permit for each free slot.
    running: Arc<Semaphore>,
    /// Limits the background searches that hold a slot or wait for a slot.
    in_background: Arc<Semaphore>,
    /// Limits the guesses that are running or waiting.
    guesses: Arc<Semaphore>,
    refill_times: Mutex<RefillTimes>,
}

impl Allowance {
    fn new() -> Self {
        let now = Instant::now();
        Self {
            running: Semaphore::new(MAX_RUNNING).into(),
            in_background: Semaphore::new(MAX_IN_BACKGROUND).into(),
            guesses: Semaphore::new(MAX_GUESSES).into(),
            refill_times: Mutex::new(RefillTimes {
                look_ups: now,
                pages: now,
            }),
        }
    }
}

/// Holds the time at which each budget will be full again.
struct RefillTimes {
    look_ups: Instant,
    pages: Instant,
}

impl RefillTimes {
    fn of(&mut self, budget: Budget) -> &mut Instant {
        match budget {
            Budget::LookUps => &mut self.look_ups,
            Budget::Pages => &mut self.pages,
        }
    }
}

/// Permits one search to run. Dropping the slot lets the client's next search start.
pub struct SearchSlot {
    allowance: Arc<Allowance>,
    kind: SearchKind,
    /// Counts this search against the limit on guesses or on background searches. Is `None` for a
    /// renewal, which has no such limit.
    _permit_of_kind: Option<OwnedSemaphorePermit>,
    /// Counts this search against [`MAX_RUNNING`]. Is `None` after `release_early`.
    running: Option<OwnedSemaphorePermit>,
}

impl SearchLimiter {
    /// Waits until the client may run another search, and returns that search's slot.
    ///
    /// Refuses a guess if too many guesses are waiting, or if the budget for look-ups is spent.
    pub async fn admit(&self, client: &Arc<str>, kind: SearchKind) -> Result<SearchSlot, Failure> {
        let allowance = self.allowance_of(client);
        // Waiting for a permit fails only if the semaphore is closed, and these semaphores never
        // are. So each `ok()` below gives `Some`.
        let permit_of_kind = match kind {
            SearchKind::Guess => {
                let permit = allowance.guesses.clone().try_acquire_owned();
                let too_many = |_| busy("too many look-ups waiting", Duration::from_secs(1));
                Some(permit.map_err(too_many)?)
            }
            SearchKind::Renewal => None,
            SearchKind::Background => allowance.in_background.clone().acquire_owned().await.ok(),
        };
        let running = allowance.running.clone().acquire_owned().await.ok();
        let slot = SearchSlot {
            allowance,
            kind,
            _permit_of_kind: permit_of_kind,
            running,
        };
        slot.check_budget(Budget::LookUps)?;
        Ok(slot)
    }

    fn allowance_of(&self, client: &Arc<str>) -> Arc<Allowance> {
        let entry = self.by_client.entry(client.clone());
        entry.or_insert_with(|| Arc::new(Allowance::new())).clone()
    }
}

impl SearchSlot {
    /// Fails if this search is a guess, and the client's earlier misses have spent the budget.
    pub fn check_budget(&self, budget: Budget) -> Result<(), Failure> {
        let full_at = *self.allowance.refill_times.lock().of(budget);
        // Calls are charged after they were made, so a budget can fall below zero. Such a budget
        // needs longer to refill than an empty budget does.
        let time_until_full = full_at.saturating_duration_since(Instant::now());
        let overspent_by = time_until_full.saturating_sub(FULL_REFILL_TIME);
        if self.kind == SearchKind::Guess && !overspent_by.is_zero() {
            let cause = "asked for many packages or transfers that the account does not have";
            return Err(busy(cause, overspent_by));
        }
        Ok(())
    }

    /// Lets the client's next search start, although this search has not ended.
    ///
    /// A search calls this method when it is about to wait for a call that searches share, such as
    /// the list of a portal's packages. The next search can then join that call.
    pub fn release_early(&mut self) {
        self.running = None;
    }

    /// Charges the budget for the calls of a guess that found nothing. Other searches are free.
    pub fn charge(&self, budget: Budget, calls: u32) {
        if self.kind == SearchKind::Guess {
            let mut refill_times = self.allowance.refill_times.lock();
            let full_at = refill_times.of(budget);
            *full_at = Instant::now().max(*full_at) + REFILL_TIME_PER_CALL * calls;
        }
    }
}

/// Returns the error for a client that is over a limit. `cause` completes "This client has ...".
fn busy(cause: &str, wait: Duration) -> Failure {
    let detail = format!("This client has {cause}. Check the ids, and try again shortly.");
    Reason::LookupsBusy.because(detail).retry_after(wait)
}

/// Runs a search, and fails if it takes longer than `limit`. The wait for a slot counts too.
pub async fn with_timeout<T>(
    limit: Duration,
    search: impl Future<Output = Result<T, Failure>>,
) -> Result<T, Failure> {
    let outcome = tokio::time::timeout(limit, search).await;
    outcome.unwrap_or_else(|_| {
        Err(Reason::UpstreamTimeout.because(format!(
            "MASV's replies did not let the proxy's search for a token end within {}. Try again: \
             the next search goes on from where this one stopped.",
            humantime::format_duration(limit)
        )))
    })
}

#[cfg(test)]
mod tests {
    use super::SearchKind::{Guess, Renewal};
    use super::*;

    #[tokio::test(start_paused = true)]
    async fn misses_hold_back_only_that_clients_guesses_and_only_for_a_while() {
        let limiter = SearchLimiter::default();
        let flooder = Arc::from("flooder");
        let other = Arc::from("other");
        // The renewal stands for a package that has been deleted, and is not charged.
        for kind in [Renewal, Guess] {
            let slot = limiter.admit(&flooder, kind).await.unwrap();
            slot.charge(Budget::LookUps, 210);
        }
        let refusal = limiter.admit(&flooder, Guess).await.err().unwrap();
        assert_eq!(
            (refusal.reason, refusal.retry_after),
            (Reason::LookupsBusy, Some(Duration::from_secs(2)))
        );
        assert!(limiter.admit(&flooder, Renewal).await.is_ok());
        assert!(limiter.admit(&other, Guess).await.is_ok());
        tokio::time::advance(Duration::from_secs(2)).await;
        assert!(limiter.admit(&flooder, Guess).await.is_ok());
    }
}
