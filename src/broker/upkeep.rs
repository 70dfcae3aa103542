//! The work that a broker does by itself. It ends when the broker is dropped.

use std::sync::{Arc, Weak};
use std::time::Duration;

use tokio::task::spawn_blocking;
use tokio::time::{sleep, timeout};

use super::Broker;
use crate::failure::Reason;
use crate::platform;

const TICK: Duration = Duration::from_secs(1);
const EXPIRY_SWEEP: Duration = Duration::from_secs(10);
/// This many tokens take over half a MiB.
const MANY_TOKENS: usize = 1000;

pub(super) fn start(broker: &Arc<Broker>) {
    tokio::spawn(prove_each_secret(Arc::downgrade(broker)));
    tokio::spawn(every(TICK, Arc::downgrade(broker), async |broker| {
        broker.secrets.refresh_if_due().await;
        broker.records.bind_to_teams().await;
    }));
    tokio::spawn(every(
        EXPIRY_SWEEP,
        Arc::downgrade(broker),
        drop_expired_tokens,
    ));
}

async fn drop_expired_tokens(broker: Arc<Broker>) {
    // Reading the claims of a full cache takes too long for a worker.
    let dropped = spawn_blocking(move || broker.pool.cache.drop_expired()).await;
    if dropped.is_ok_and(|count| count >= MANY_TOKENS) {
        platform::return_free_memory();
    }
}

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

/// Tries the credential until it has worked, which is what makes the proxy ready. A new secret starts this anew.
async fn prove_each_secret(broker: Weak<Broker>) {
    let Some(pool) = broker.upgrade().map(|broker| broker.pool.clone()) else {
        return;
    };
    let mut proof = Some(Proof::default());
    while let Some(broker) = broker.upgrade() {
        let pause = match &mut proof {
            Some(unfinished) => unfinished.try_once(&broker).await,
            None => None,
        };
        if pause.is_none() {
            proof = None;
        }
        drop(broker);
        let woken = timeout(pause.unwrap_or(TICK), pool.worth_another_try.notified()).await;
        if woken.is_ok() && pool.take_start_over() {
            proof = Some(Proof::default());
        }
    }
}

#[derive(Default)]
struct Proof {
    failures: u32,
    last_reason: Option<Reason>,
}

impl Proof {
    /// Returns how long to wait before the next try, or `None` if the credential works.
    async fn try_once(&mut self, broker: &Broker) -> Option<Duration> {
        let account = broker.name();
        let failure = match broker.teams().await {
            Ok(teams) => {
                tracing::info!(account, teams = teams.len(), "the credential works");
                broker.first_proof.cancel();
                return None;
            }
            Err(failure) => failure,
        };
        let is_rejection = failure.reason == Reason::CredentialRejected;
        // The user source reports a rejection itself.
        if self.last_reason.replace(failure.reason) != Some(failure.reason) && !is_rejection {
            tracing::warn!(account, "not ready, and trying again: {failure}");
        }
        let longest = if is_rejection { 60 } else { 4 };
        let backoff = Duration::from_secs(2_u64.saturating_pow(self.failures).min(longest));
        self.failures += 1;
        Some(failure.retry_after.unwrap_or(backoff))
    }
}
