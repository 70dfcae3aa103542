//! Runs a broker's background tasks, which end when the broker is dropped.
//!
//! The tasks do four things:
//!
//! - They check that the account's *credential* works. The credential is an API key or a password,
//!   and its current value is the *secret*.
//! - They read the secrets from their files and commands again, while a secret has a problem.
//! - They add the account's teams to entries that were stored before the teams were known.
//! - They drop expired tokens from the cache.

use std::sync::{Arc, Weak};
use std::time::Duration;

use tokio::task::spawn_blocking;
use tokio::time::{sleep, timeout};

use super::Broker;
use crate::failure::Reason;
use crate::platform;

/// Sets how often the tasks look for work, and check that the broker still exists.
const TICK: Duration = Duration::from_secs(1);
/// Sets how often expired tokens are dropped from the cache.
const DROP_EXPIRED_INTERVAL: Duration = Duration::from_secs(10);
/// Sets how many tokens must be dropped at once before memory is returned to the system. This many
/// tokens take over half a MiB.
const MIN_DROPPED_TO_FREE_MEMORY: usize = 1000;
/// Caps the backoff between checks of a credential that MASV has rejected.
const MAX_BACKOFF_AFTER_REJECTION: Duration = Duration::from_secs(60);
/// Caps the backoff between checks that have failed for any other reason.
const MAX_BACKOFF: Duration = Duration::from_secs(4);

pub(super) fn start(broker: &Arc<Broker>) {
    tokio::spawn(check_each_secret(Arc::downgrade(broker)));
    tokio::spawn(every(TICK, Arc::downgrade(broker), async |broker| {
        broker.secrets.refresh_if_due().await;
        broker.records.bind_to_teams().await;
    }));
    tokio::spawn(every(
        DROP_EXPIRED_INTERVAL,
        Arc::downgrade(broker),
        drop_expired_tokens,
    ));
}

async fn drop_expired_tokens(broker: Arc<Broker>) {
    // The work runs on a blocking thread. Each token is decoded to learn its expiry, which for a
    // full cache would hold up an async worker for too long.
    let dropped = spawn_blocking(move || broker.pool.cache.drop_expired()).await;
    if dropped.is_ok_and(|count| count >= MIN_DROPPED_TO_FREE_MEMORY) {
        platform::return_free_memory();
    }
}

/// Runs `work` after each `interval`, until the broker is dropped.
async fn every<F: Future<Output = ()>>(
    interval: Duration,
    broker: Weak<Broker>,
    work: impl Fn(Arc<Broker>) -> F,
) {
    loop {
        sleep(interval).await;
        let Some(broker) = broker.upgrade() else {
            return;
        };
        work(broker).await;
    }
}

/// Tries the credential until it has worked once, which makes the proxy ready. Each new secret is
/// checked in the same way.
async fn check_each_secret(broker: Weak<Broker>) {
    // The pool holds the signal that wakes this task. Holding the pool lets the task wait for that
    // signal without keeping the broker alive.
    let Some(pool) = broker.upgrade().map(|broker| broker.pool.clone()) else {
        return;
    };
    let mut unfinished_check = Some(CredentialCheck::default());
    while let Some(broker) = broker.upgrade() {
        // With no check to do, the loop still wakes every tick to see whether the broker is gone.
        let mut pause = TICK;
        if let Some(check) = &mut unfinished_check {
            match check.try_once(&broker).await {
                CheckOutcome::Works => unfinished_check = None,
                CheckOutcome::RetryAfter(backoff) => pause = backoff,
            }
        }
        // The wait must not keep the broker alive.
        drop(broker);
        let was_notified = timeout(pause, pool.wake_credential_check.notified())
            .await
            .is_ok();
        // A reload or a new secret sends the notification, which cuts the backoff short. Only a new
        // secret starts a new check.
        if was_notified && pool.take_new_secret_flag() {
            unfinished_check = Some(CredentialCheck::default());
        }
    }
}

enum CheckOutcome {
    Works,
    RetryAfter(Duration),
}

/// Tracks the failed tries of one secret.
#[derive(Default)]
struct CredentialCheck {
    failures: u32,
    last_reason: Option<Reason>,
}

impl CredentialCheck {
    /// Tests the credential by listing the account's teams.
    async fn try_once(&mut self, broker: &Broker) -> CheckOutcome {
        let account = broker.name();
        let failure = match broker.teams().await {
            Ok(teams) => {
                tracing::info!(account, teams = teams.len(), "the credential works");
                // Cancelling this `CancellationToken` wakes all who wait for the credential to
                // work.
                broker.credential_worked.cancel();
                return CheckOutcome::Works;
            }
            Err(failure) => failure,
        };
        let is_rejection = failure.reason == Reason::CredentialRejected;
        let is_new_reason = self.last_reason != Some(failure.reason);
        self.last_reason = Some(failure.reason);
        // Each reason is logged once, and not on every try. A rejection is not logged here, because
        // `UserSource` has already logged it.
        if is_new_reason && !is_rejection {
            tracing::warn!(account, "not ready, and trying again: {failure}");
        }
        let max_backoff = if is_rejection {
            MAX_BACKOFF_AFTER_REJECTION
        } else {
            MAX_BACKOFF
        };
        // The backoff starts at one second, and doubles with each failure. A failure's own
        // `retry_after` takes precedence.
        let backoff = Duration::from_secs(2_u64.saturating_pow(self.failures)).min(max_backoff);
        self.failures += 1;
        CheckOutcome::RetryAfter(failure.retry_after.unwrap_or(backoff))
    }
}
