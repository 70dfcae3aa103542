//! Keeps one client's latest requests, refusals and counts for the status page.
//!
//! A *refusal* here is any request that the proxy has answered with an error of its own.

use std::collections::VecDeque;
use std::time::{Duration, SystemTime};

use parking_lot::Mutex;

use super::exchange::{CLIENT_HUNG_UP, Exchange};
use super::traffic::Traffic;
use crate::failure::{Failure, Reason};

/// Limits the length of the list of requests, and of the list of refusals.
const MAX_LIST_LENGTH: usize = 20;

/// Describes one request on the status page, or several equal refusals.
#[derive(Clone)]
pub struct RecentRequest {
    pub time: SystemTime,
    /// Holds the method, followed by the path and query.
    pub call: String,
    /// Names the kind of credential that the proxy has added, such as `api-key` or `none`.
    pub token: &'static str,
    /// Says whether that credential was cached, such as `hit` or `miss`. [`Exchange::cache`] lists
    /// all values.
    pub cache: &'static str,
    pub status: u16,
    pub elapsed: Duration,
    /// Holds the proxy's error if the request was refused.
    pub failure: Option<Failure>,
    /// Counts the requests that this entry stands for. The fields above describe the latest
    /// request.
    pub count: u64,
    /// Holds the time of the earliest request that this entry stands for.
    pub first_time: SystemTime,
}

impl RecentRequest {
    fn new(exchange: &Exchange, failure: Option<Failure>) -> Self {
        Self {
            time: exchange.time,
            call: [exchange.method, exchange.target].join(" "),
            token: exchange.token,
            cache: exchange.cache,
            status: exchange.status,
            elapsed: exchange.elapsed,
            failure,
            count: 1,
            first_time: exchange.time,
        }
    }

    /// Returns whether this request and `earlier` are the same refusal, and can share an entry.
    fn repeats(&self, earlier: &Self) -> bool {
        use Reason::{
            ClientNotAllowed, HostNotAllowed, OriginNotAllowed, RateLimited, TooManyConnections,
        };
        let Some(failure) = &self.failure else {
            return false;
        };
        let Some(earlier_failure) = &earlier.failure else {
            return false;
        };
        // These reasons do not depend on the method or the path, so the calls need not be equal.
        let refuses_any_call = matches!(
            failure.reason,
            ClientNotAllowed | HostNotAllowed | OriginNotAllowed | RateLimited | TooManyConnections
        );
        failure.reason == earlier_failure.reason
            && failure.detail == earlier_failure.detail
            && (refuses_any_call || self.call == earlier.call)
    }
}

/// Summarises how MASV and its storage have answered.
#[derive(Clone, Copy, Default)]
pub struct MasvHealth {
    pub errors: u64,
    pub errors_in_a_row: u64,
    pub last_error: Option<SystemTime>,
    pub last_success: Option<SystemTime>,
}

impl MasvHealth {
    /// Counts a finished request as an error or a success of MASV. Skips a request that shows
    /// nothing about MASV.
    fn record(&mut self, exchange: &Exchange) {
        let is_tunnel = exchange.tunnel_bytes.is_some();
        let is_error = match exchange.reason {
            Some(reason) if blames_masv(reason) => true,
            // Any other refusal is the proxy's own decision.
            Some(_) => return,
            // The proxy does not see MASV's answer if the client hangs up or uses a tunnel.
            None if exchange.status == CLIENT_HUNG_UP || is_tunnel => return,
            // The status is MASV's. A 4xx other than 429 (rate limit) is the client's mistake.
            None => exchange.status >= 500 || exchange.status == 429,
        };
        if is_error {
            self.errors += 1;
            self.errors_in_a_row += 1;
            self.last_error = Some(exchange.time);
        } else {
            self.errors_in_a_row = 0;
            self.last_success = Some(exchange.time);
        }
    }
}

/// Returns whether `reason` means that MASV or its storage has failed or cannot be reached.
fn blames_masv(reason: Reason) -> bool {
    matches!(
        reason,
        Reason::UpstreamError
            | Reason::UpstreamInterrupted
            | Reason::UpstreamRateLimited
            | Reason::UpstreamTimeout
            | Reason::UpstreamTls
            | Reason::UpstreamUnreachable
            | Reason::StorageError
    )
}

/// Holds what the status page shows of one client's activity.
#[derive(Clone, Default)]
pub struct RecentActivity {
    /// Lists the latest requests that were not refused, newest first.
    pub requests: VecDeque<RecentRequest>,
    /// Lists the latest refusals, newest first. They have a separate list, so that busy traffic
    /// does not push them out.
    pub refusals: VecDeque<RecentRequest>,
    pub traffic: Traffic,
    pub masv: MasvHealth,
    /// Says when the certificate that the client last presented expires.
    pub cert_expiry: Option<SystemTime>,
}

impl RecentActivity {
    /// Adds `refusal` to the list of refusals. An earlier entry for the same refusal is merged into
    /// the new entry.
    fn add_refusal(&mut self, mut refusal: RecentRequest) {
        let earlier_index = self
            .refusals
            .iter()
            .position(|earlier| refusal.repeats(earlier));
        if let Some(index) = earlier_index
            && let Some(earlier) = self.refusals.remove(index)
        {
            refusal.count = earlier.count + 1;
            refusal.first_time = earlier.first_time;
        }
        push_newest(&mut self.refusals, refusal);
    }
}

/// Puts `request` at the front of `list`, and drops the oldest entry if the list is full.
fn push_newest(list: &mut VecDeque<RecentRequest>, request: RecentRequest) {
    list.truncate(MAX_LIST_LENGTH - 1);
    list.push_front(request);
}

/// Records one client's requests from many tasks at once.
#[derive(Default)]
pub struct Activity(Mutex<RecentActivity>);

impl Activity {
    /// Records a finished request. `failure` is the proxy's error if the request was refused.
    pub fn record(&self, exchange: &Exchange, failure: Option<Failure>) {
        let request = RecentRequest::new(exchange, failure);
        let mut recent = self.0.lock();
        // A request without a certificate leaves the last known expiry in place.
        if exchange.cert_expiry.is_some() {
            recent.cert_expiry = exchange.cert_expiry;
        }
        recent.masv.record(exchange);
        recent.traffic.record(exchange.time, exchange.status);
        if request.failure.is_some() {
            recent.add_refusal(request);
        } else {
            push_newest(&mut recent.requests, request);
        }
    }

    /// Returns when the certificate that the client last presented expires.
    pub fn cert_expiry(&self) -> Option<SystemTime> {
        self.0.lock().cert_expiry
    }

    /// Returns a copy of what has been recorded.
    pub fn recent(&self) -> RecentActivity {
        self.0.lock().clone()
    }
}
