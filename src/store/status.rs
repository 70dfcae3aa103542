//! Whether the store works, and telling the operator why not.

use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};
use std::time::Duration;

use parking_lot::Mutex;
use tokio::time::Instant;

const FIRST_REMINDER: Duration = Duration::from_secs(5);
const LAST_REMINDER: Duration = Duration::from_secs(300);

struct Outage {
    problem: String,
    next_warning: Instant,
    backoff: Duration,
}

#[derive(Default)]
pub(super) struct Status {
    readable: AtomicBool,
    /// Set while writes fail. Reads may still work, as on a full disk.
    outage: Mutex<Option<Outage>>,
    errors: AtomicU64,
}

impl Status {
    pub fn is_readable(&self) -> bool {
        self.readable.load(Relaxed)
    }

    pub fn set_readable(&self, is_readable: bool) {
        self.readable.store(is_readable, Relaxed);
    }

    pub fn is_working(&self) -> bool {
        self.outage.lock().is_none()
    }

    pub fn problem(&self) -> Option<String> {
        self.outage
            .lock()
            .as_ref()
            .map(|outage| outage.problem.clone())
    }

    pub fn errors(&self) -> u64 {
        self.errors.load(Relaxed)
    }

    pub fn count_error(&self) {
        self.errors.fetch_add(1, Relaxed);
    }

    /// Warns at once, and again with backoff for as long as the outage lasts.
    pub fn fail(&self, store: &str, problem: String) {
        self.count_error();
        let (mut outage, now) = (self.outage.lock(), Instant::now());
        let outage = outage.get_or_insert(Outage {
            problem: String::new(),
            next_warning: now,
            backoff: FIRST_REMINDER,
        });
        if now >= outage.next_warning {
            tracing::warn!(
                "cannot use the store {store}: {problem}. Going on from memory: until it works, a restart loses \
                 portal uploads under way and download links"
            );
            outage.next_warning = now + outage.backoff;
            outage.backoff = LAST_REMINDER.min(outage.backoff * 2);
        }
        outage.problem = problem;
    }

    pub fn recover(&self, store: &str) {
        if self.outage.lock().take().is_some() {
            tracing::info!("the store {store} works again, and nothing is left to write");
        }
    }
}
