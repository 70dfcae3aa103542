//! One client's latest requests and refusals, for the status page.

use std::collections::VecDeque;
use std::time::{Duration, SystemTime};

use parking_lot::Mutex;

use super::exchange::Exchange;
use crate::failure::Failure;

const KEPT: usize = 20;

#[derive(Clone)]
pub struct Seen {
    pub time: SystemTime,
    /// Method and target.
    pub call: String,
    pub token: &'static str,
    pub cache: &'static str,
    pub status: u16,
    pub elapsed: Duration,
    pub failure: Option<Failure>,
}

/// Refusals have a list of their own, so that busy traffic does not push them out.
#[derive(Default)]
pub struct Activity {
    requests: Mutex<VecDeque<Seen>>,
    refusals: Mutex<VecDeque<Seen>>,
}

impl Activity {
    pub fn record(&self, exchange: &Exchange, failure: Option<Failure>) {
        let mut list = if failure.is_some() { &self.refusals } else { &self.requests }.lock();
        list.truncate(KEPT - 1);
        let call = [exchange.method, exchange.target].join(" ");
        let Exchange { time, token, cache, status, elapsed, .. } = *exchange;
        list.push_front(Seen { time, call, token, cache, status, elapsed, failure });
    }

    /// Newest first.
    pub fn requests(&self) -> Vec<Seen> {
        self.requests.lock().iter().cloned().collect()
    }

    /// Newest first.
    pub fn refusals(&self) -> Vec<Seen> {
        self.refusals.lock().iter().cloned().collect()
    }
}
