//! Limits each client's searches, so that its flood of ids neither hammers MASV nor holds up another client.

use std::sync::Arc;
use std::time::Duration;

use dashmap::DashMap;
use parking_lot::Mutex;
use tokio::sync::{OwnedSemaphorePermit, Semaphore};
use tokio::time::Instant;

use crate::failure::{Failure, Reason};

const MAX_RUNNING: usize = 8;
const MAX_WAITING: usize = 2048;
/// A search that finds nothing costs this for each call. That allows a burst of 200 calls, and then 5 a second.
const COST_OF_CALL: Duration = Duration::from_millis(200);
const BURST: Duration = Duration::from_secs(40);

/// Each source has its own, since a search for a transfer may wait for a search for a package.
#[derive(Default)]
pub struct LookupLimiter(DashMap<Arc<str>, Arc<Allowance>>);

struct Allowance {
    /// Each search, waiting or running, holds a count of this `Arc`.
    running: Arc<Semaphore>,
    spent_until: Mutex<Instant>,
}

/// A running search.
pub struct Search {
    allowance: Arc<Allowance>,
    _permit: OwnedSemaphorePermit,
    is_renewal: bool,
    pub calls: u32,
    /// MASV's first error. After one, finding nothing proves nothing.
    pub trouble: Option<Failure>,
}

impl LookupLimiter {
    /// A renewal is no guess at an id, so misses do not hold it back and it does not count as one.
    pub async fn start(&self, client: &Arc<str>, is_renewal: bool) -> Result<Search, Failure> {
        let new = || Allowance {
            running: Semaphore::new(MAX_RUNNING).into(),
            spent_until: Instant::now().into(),
        };
        let allowance = self
            .0
            .entry(client.clone())
            .or_insert_with(|| new().into())
            .clone();
        let busy = |cause: &str, wait| {
            let detail = format!("This client has {cause}. Check the ids, and try again shortly.");
            Err(Reason::LookupsBusy.because(detail).retry_after(wait))
        };
        if Arc::strong_count(&allowance.running) > MAX_WAITING && !is_renewal {
            return busy("too many look-ups waiting", Duration::from_secs(1));
        }
        let permit = allowance
            .running
            .clone()
            .acquire_owned()
            .await
            .expect("the semaphore is never closed");
        let overspent = *allowance.spent_until.lock() - (Instant::now() + BURST);
        if !overspent.is_zero() && !is_renewal {
            return busy(
                "asked for many packages or transfers that the account does not have",
                overspent,
            );
        }
        Ok(Search {
            allowance,
            _permit: permit,
            is_renewal,
            calls: 0,
            trouble: None,
        })
    }
}

impl Search {
    pub fn give_up(self, not_found: Failure) -> Failure {
        if !self.is_renewal {
            let mut until = self.allowance.spent_until.lock();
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
        let (limiter, flooder, other) = (
            LookupLimiter::default(),
            Arc::from("flooder"),
            Arc::from("other"),
        );
        // The first is the renewal for a package that has been deleted.
        for is_renewal in [true, false] {
            let mut search = limiter.start(&flooder, is_renewal).await.unwrap();
            search.calls = 210;
            search.give_up(Reason::PackageNotFound.because(""));
        }
        let refusal = limiter.start(&flooder, false).await.err().unwrap();
        assert_eq!(
            (refusal.reason, refusal.retry_after),
            (Reason::LookupsBusy, Some(Duration::from_secs(2)))
        );
        assert!(limiter.start(&flooder, true).await.is_ok());
        assert!(limiter.start(&other, false).await.is_ok());
        tokio::time::advance(Duration::from_secs(2)).await;
        assert!(limiter.start(&flooder, false).await.is_ok());
    }
}
