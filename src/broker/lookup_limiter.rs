//! Limits each client's searches, so that its flood of ids neither hammers MASV nor holds up another client.

use std::sync::Arc;
use std::time::Duration;

use dashmap::DashMap;
use parking_lot::Mutex;
use tokio::sync::{OwnedSemaphorePermit, Semaphore};
use tokio::time::Instant;

use crate::failure::{Failure, Reason};

const MAX_RUNNING: usize = 8;
const MAX_IN_BACKGROUND: usize = MAX_RUNNING / 2;
const MAX_GUESSES: usize = 2048;
/// A search that finds nothing costs this for each call. That allows a burst of 200 calls, and then 5 a second.
const COST_OF_CALL: Duration = Duration::from_millis(200);
const BURST: Duration = Duration::from_secs(40);

#[derive(Clone, Copy, PartialEq)]
pub enum SearchKind {
    /// Nothing shows that the id exists. Only these count against a budget.
    Guess,
    /// The id is known, and a call is waiting for its token.
    Renewal,
    /// The id is known, and its token still serves.
    Background,
}

/// Each has its own allowance, so that the many pages of one typo hold up no look-up by id.
#[derive(Clone, Copy)]
pub enum Budget {
    LookUps,
    Pages,
}

/// Each kind of search has its own, since a search for a transfer may wait for a search for a package.
#[derive(Default)]
pub struct LookupLimiter(DashMap<Arc<str>, Arc<Allowance>>);

struct Allowance {
    running: Arc<Semaphore>,
    in_background: Arc<Semaphore>,
    /// It counts the guesses that are running or waiting.
    guesses: Arc<Semaphore>,
    spent_until: Mutex<[Instant; 2]>,
}

/// One search's place among its client's running searches.
pub struct Slot {
    allowance: Arc<Allowance>,
    kind: SearchKind,
    _place_in_queue: Option<OwnedSemaphorePermit>,
    running: Option<OwnedSemaphorePermit>,
}

impl LookupLimiter {
    /// Waits for a slot. A guess is refused if too many are waiting, or if the budget for look-ups is spent.
    pub async fn admit(&self, client: &Arc<str>, kind: SearchKind) -> Result<Slot, Failure> {
        let allowance = self.allowance_of(client);
        let place_in_queue = match kind {
            SearchKind::Guess => {
                let permit = allowance.guesses.clone().try_acquire_owned();
                let too_many = |_| busy("too many look-ups waiting", Duration::from_secs(1));
                Some(permit.map_err(too_many)?)
            }
            SearchKind::Renewal => None,
            SearchKind::Background => allowance.in_background.clone().acquire_owned().await.ok(),
        };
        let running = allowance.running.clone().acquire_owned().await.ok();
        let slot = Slot {
            allowance,
            kind,
            _place_in_queue: place_in_queue,
            running,
        };
        slot.check(Budget::LookUps)?;
        Ok(slot)
    }

    fn allowance_of(&self, client: &Arc<str>) -> Arc<Allowance> {
        let new = || Allowance {
            running: Semaphore::new(MAX_RUNNING).into(),
            in_background: Semaphore::new(MAX_IN_BACKGROUND).into(),
            guesses: Semaphore::new(MAX_GUESSES).into(),
            spent_until: [Instant::now(); 2].into(),
        };
        let entry = self.0.entry(client.clone());
        entry.or_insert_with(|| new().into()).clone()
    }
}

impl Slot {
    /// Fails if this is a guess and the client's misses have spent the budget.
    pub fn check(&self, budget: Budget) -> Result<(), Failure> {
        let spent_until = self.allowance.spent_until.lock()[budget as usize];
        let overspent = spent_until - (Instant::now() + BURST);
        if self.kind == SearchKind::Guess && !overspent.is_zero() {
            let cause = "asked for many packages or transfers that the account does not have";
            return Err(busy(cause, overspent));
        }
        Ok(())
    }

    /// Lets the next search run, because this one only waits for a call that they would all share.
    pub fn give_way(&mut self) {
        self.running = None;
    }

    /// Counts the calls of a search that has found nothing.
    pub fn charge(&self, budget: Budget, calls: u32) {
        if self.kind == SearchKind::Guess {
            let until = &mut self.allowance.spent_until.lock()[budget as usize];
            *until = (*until).max(Instant::now()) + COST_OF_CALL * calls;
        }
    }
}

fn busy(cause: &str, wait: Duration) -> Failure {
    let detail = format!("This client has {cause}. Check the ids, and try again shortly.");
    Reason::LookupsBusy.because(detail).retry_after(wait)
}

/// Gives a whole search one deadline, which includes its wait for a slot.
pub async fn within<T>(
    deadline: Duration,
    search: impl Future<Output = Result<T, Failure>>,
) -> Result<T, Failure> {
    let outcome = tokio::time::timeout(deadline, search).await;
    outcome.unwrap_or_else(|_| {
        Err(Reason::UpstreamTimeout.because(format!(
            "MASV's replies did not let the proxy's search for a token end within {}. Try again: the next search \
             goes on from where this one stopped.",
            humantime::format_duration(deadline)
        )))
    })
}

#[cfg(test)]
mod tests {
    use super::SearchKind::{Guess, Renewal};
    use super::*;

    #[tokio::test(start_paused = true)]
    async fn misses_hold_back_only_that_clients_guesses_and_only_for_a_while() {
        let limiter = LookupLimiter::default();
        let flooder = Arc::from("flooder");
        let other = Arc::from("other");
        // The first is the renewal for a package that has been deleted.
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
