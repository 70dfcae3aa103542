//! One client's latest requests and refusals, and its counts, for the status page.

use std::collections::VecDeque;
use std::time::{Duration, SystemTime};

use parking_lot::Mutex;

use super::exchange::Exchange;
use super::traffic::Traffic;
use crate::failure::{Failure, Reason};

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
    /// How many refusals this stands for. The fields above describe the latest of them.
    pub count: u64,
    pub first_time: SystemTime,
}

impl Seen {
    fn repeats(&self, earlier: &Self) -> bool {
        use Reason::{
            ClientNotAllowed, HostNotAllowed, OriginNotAllowed, RateLimited, TooManyConnections,
        };
        let (Some(own), Some(other)) = (&self.failure, &earlier.failure) else {
            return false;
        };
        let refuses_any_call = matches!(
            own.reason,
            ClientNotAllowed | HostNotAllowed | OriginNotAllowed | RateLimited | TooManyConnections
        );
        own.reason == other.reason
            && own.detail == other.detail
            && (refuses_any_call || self.call == earlier.call)
    }
}

/// How MASV and its storage have answered.
#[derive(Clone, Copy, Default)]
pub struct MasvHealth {
    pub errors: u64,
    pub errors_in_a_row: u64,
    pub last_error: Option<SystemTime>,
    pub last_success: Option<SystemTime>,
}

impl MasvHealth {
    fn record(&mut self, exchange: &Exchange) {
        use Reason::*;
        let is_error = match exchange.reason {
            Some(UpstreamError | UpstreamInterrupted | UpstreamRateLimited | UpstreamTimeout) => {
                true
            }
            Some(UpstreamTls | UpstreamUnreachable | StorageError) => true,
            // The proxy's own refusals, hang-ups and tunnels say nothing about MASV.
            Some(_) => return,
            None if exchange.status == 499 || exchange.bytes.is_some() => return,
            None => exchange.status >= 500 || exchange.status == 429,
        };
        if is_error {
            (self.errors, self.errors_in_a_row) = (self.errors + 1, self.errors_in_a_row + 1);
            self.last_error = Some(exchange.time);
        } else {
            (self.errors_in_a_row, self.last_success) = (0, Some(exchange.time));
        }
    }
}

/// Both lists are newest first. Refusals have their own, so that busy traffic does not push them out.
#[derive(Clone, Default)]
pub struct Recent {
    pub requests: VecDeque<Seen>,
    pub refusals: VecDeque<Seen>,
    pub traffic: Traffic,
    pub masv: MasvHealth,
    /// When the certificate that the client last presented expires.
    pub cert_expiry: Option<SystemTime>,
}

#[derive(Default)]
pub struct Activity(Mutex<Recent>);

impl Activity {
    pub fn record(&self, exchange: &Exchange, failure: Option<Failure>) {
        let call = [exchange.method, exchange.target].join(" ");
        let is_refusal = failure.is_some();
        let Exchange {
            time,
            token,
            cache,
            status,
            elapsed,
            ..
        } = *exchange;
        let mut seen = Seen {
            time,
            call,
            token,
            cache,
            status,
            elapsed,
            failure,
            count: 1,
            first_time: time,
        };

        let Recent {
            requests,
            refusals,
            traffic,
            masv,
            cert_expiry,
        } = &mut *self.0.lock();
        if exchange.cert_expiry.is_some() {
            *cert_expiry = exchange.cert_expiry;
        }
        masv.record(exchange);
        traffic.record(time, status >= 400);
        if is_refusal
            && let Some(index) = refusals.iter().position(|earlier| seen.repeats(earlier))
            && let Some(earlier) = refusals.remove(index)
        {
            (seen.count, seen.first_time) = (earlier.count + 1, earlier.first_time);
        }
        let list = if is_refusal { refusals } else { requests };
        list.truncate(KEPT - 1);
        list.push_front(seen);
    }

    pub fn cert_expiry(&self) -> Option<SystemTime> {
        self.0.lock().cert_expiry
    }

    pub fn recent(&self) -> Recent {
        self.0.lock().clone()
    }
}
