//! Tells a frozen proxy from one that is only waiting for MASV.
//!
//! A plain timeout cannot do that, because a healthy proxy is silent for many minutes while it
//! rides out an outage. So a call that hears nothing sends a *health check* on another connection.
//! The call goes on waiting while the proxy answers those checks. An upper limit remains, because
//! the call's own connection may be dead although the proxy is well.

use std::time::Duration;

use tokio::time::{Instant, sleep, timeout};

/// Sets the pause before the first health check, and between the later ones.
const CHECK_INTERVAL: Duration = Duration::from_secs(10);
/// Limits how long the proxy may take to answer a health check.
const CHECK_TIMEOUT: Duration = Duration::from_secs(10);
/// Limits the silence of a healthy proxy, apart from the outages that it rides out.
const MAX_SILENCE: Duration = Duration::from_secs(180);

/// Says what a call is waiting for.
#[derive(Clone, Copy)]
pub enum Awaited {
    /// The proxy rides out no outage before it has begun its reply.
    Reply,
    /// The call waits for the next bytes of a download.
    MoreBytes,
}

/// Holds the outcome of a health check.
#[derive(Clone, Copy)]
pub enum Health {
    /// The proxy has answered. It retries a transfer for up to `outage`.
    Alive {
        outage: Duration,
    },
    Dead,
}

/// Shares the health checks of parallel calls, which tend to fall silent together.
#[derive(Default)]
pub struct HealthChecks {
    /// Holds the last outcome, and when it was found. The lock is held during a check.
    last: tokio::sync::Mutex<Option<(Instant, Health)>>,
}

impl HealthChecks {
    /// Returns once a call that has heard nothing since now should be given up. Returns how long
    /// the silence has lasted. `check` makes one health check.
    pub async fn until_hopeless<Check: Future<Output = Health>>(
        &self,
        awaited: Awaited,
        check: impl Fn() -> Check,
    ) -> Duration {
        let started = Instant::now();
        loop {
            sleep(CHECK_INTERVAL).await;
            let Health::Alive { outage } = self.recent_or(check()).await else {
                return started.elapsed();
            };
            let limit = match awaited {
                Awaited::Reply => MAX_SILENCE,
                Awaited::MoreBytes => MAX_SILENCE.saturating_add(outage),
            };
            if started.elapsed() >= limit {
                return started.elapsed();
            }
        }
    }

    /// Returns the outcome of a check that has just been made, or else runs `check`.
    async fn recent_or(&self, check: impl Future<Output = Health>) -> Health {
        let mut last = self.last.lock().await;
        if let Some((found_at, health)) = *last
            && found_at.elapsed() < CHECK_INTERVAL / 2
        {
            return health;
        }
        let health = timeout(CHECK_TIMEOUT, check).await.unwrap_or(Health::Dead);
        *last = Some((Instant::now(), health));
        health
    }
}

#[cfg(test)]
mod tests {
    use std::cell::Cell;
    use std::future::pending;

    use super::*;

    const HOUR: Duration = Duration::from_secs(3600);

    #[tokio::test(start_paused = true)]
    async fn a_frozen_proxy_is_given_up_after_twenty_seconds() {
        let checks = HealthChecks::default();
        let silence = checks.until_hopeless(Awaited::MoreBytes, pending).await;
        assert_eq!(silence.as_secs(), 20);
    }

    #[tokio::test(start_paused = true)]
    async fn a_download_outwaits_the_outage_that_a_healthy_proxy_rides_out() {
        let alive = async || Health::Alive { outage: HOUR };
        for (awaited, seconds) in [(Awaited::MoreBytes, 3780), (Awaited::Reply, 180)] {
            let silence = HealthChecks::default().until_hopeless(awaited, alive).await;
            assert_eq!(silence.as_secs(), seconds);
        }
    }

    #[tokio::test(start_paused = true)]
    async fn parallel_calls_share_a_check() {
        let checks = HealthChecks::default();
        let made = Cell::new(0);
        let dead = || async {
            made.set(made.get() + 1);
            Health::Dead
        };
        tokio::join!(
            checks.until_hopeless(Awaited::Reply, dead),
            checks.until_hopeless(Awaited::MoreBytes, dead)
        );
        assert_eq!(made.get(), 1);
    }
}
