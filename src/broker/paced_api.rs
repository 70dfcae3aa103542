//! Sends the broker's own calls to MASV, and pauses them when MASV asks the proxy to slow down.
//!
//! The module also tracks MASV's clock, against which the expiry of tokens is measured.

use std::sync::Arc;
use std::sync::atomic::{AtomicI64, Ordering::Relaxed};
use std::time::{Duration, SystemTime};

use dashmap::DashMap;
use http::StatusCode;
use tokio::time::Instant;

use super::key::Key;
use super::ownership::{EarnedBy, Ownership, Subject};
use super::retry::{Probe, Refusable, is_refusal};
use super::token::{Issued, Token};
use crate::clock::{Moment, unix_seconds};
use crate::failure::{Failure, Reason};
use crate::masv::{AnyCall, Api, Credential, Reply};

/// Sets the pause after a 429 that has no `Retry-After`. MASV's only known rate limit is one
/// request in 5 seconds.
const DEFAULT_PAUSE: Duration = Duration::from_secs(5);
/// Caps the pause that MASV can ask for.
const MAX_PAUSE: Duration = Duration::from_secs(3600);
/// Limits how long a call waits for a pause to end. A longer pause makes the call fail at once.
const MAX_WAIT: Duration = Duration::from_secs(6);
/// Limits how often a call is sent while MASV answers 429.
const MAX_TRIES: u32 = 3;

/// Holds the time until which each kind of call is paused.
///
/// The key is the call's purpose, because a rate limit on one kind of call says nothing about other
/// kinds.
struct Pauses(DashMap<&'static str, Instant>);

impl Pauses {
    fn time_left(&self, purpose: &'static str) -> Duration {
        match self.0.get(purpose) {
            Some(until) => *until - Instant::now(),
            None => Duration::ZERO,
        }
    }

    /// Pauses the calls that have this purpose, unless they are already paused for longer.
    fn pause(&self, purpose: &'static str, length: Duration) {
        let until = Instant::now() + length.min(MAX_PAUSE);
        let mut paused_until = self.0.entry(purpose).or_insert(until);
        *paused_until = until.max(*paused_until);
    }

    fn clear(&self) {
        self.0.clear();
    }
}

/// Wraps MASV's API so that one account's calls obey `Retry-After`.
pub struct PacedApi {
    api: Api,
    /// Holds the account's name in the settings.
    pub account: Arc<str>,
    max_token_age: Duration,
    pauses: Pauses,
    /// Holds the seconds by which MASV's clock was last seen to be ahead of the local clock.
    skew: AtomicI64,
}

impl PacedApi {
    pub fn new(api: Api, account: Arc<str>, max_token_age: Duration) -> Self {
        Self {
            api,
            account,
            max_token_age,
            pauses: Pauses(DashMap::new()),
            skew: 0.into(),
        }
    }

    /// Returns the times of issue for the tokens of a reply that has just arrived.
    ///
    /// `asked` is when the request was sent. `date` is the reply's `Date` header, which updates the
    /// estimate of MASV's clock.
    pub fn issued(&self, asked: Instant, date: Option<SystemTime>) -> Issued {
        let received = Moment::now();
        let local_time = unix_seconds(received.wall).floor();
        if let Some(date) = date {
            self.skew
                .store((unix_seconds(date) - local_time) as i64, Relaxed);
        }
        Issued {
            asked,
            received,
            masv_time: local_time + self.skew.load(Relaxed) as f64,
            max_age: self.max_token_age,
            is_from_store: false,
        }
    }

    /// Sends a call once its pause is over, and retries it if MASV answers 429.
    ///
    /// Fails with `UpstreamRateLimited` if the pause is too long to wait for, or if every try gets
    /// a 429.
    pub async fn send(
        &self,
        call: &AnyCall,
        credential: Option<&Credential>,
    ) -> Result<Answer, Failure> {
        // A rate limit on one link, which may be someone else's, says nothing about other links. So
        // a call that opens a link does not share its pauses.
        let unshared_pauses = Pauses(DashMap::with_shard_amount(2));
        let pauses = if call.opens_link() {
            &unshared_pauses
        } else {
            &self.pauses
        };

        for _ in 0..MAX_TRIES {
            let wait = pauses.time_left(call.purpose);
            if wait > MAX_WAIT {
                break;
            }
            if !wait.is_zero() {
                tokio::time::sleep(wait).await;
            }
            let asked = Instant::now();
            let reply = self.api.send(call, credential).await?;
            tracing::debug!(
                account = &*self.account,
                status = reply.status.as_u16(),
                "{}",
                call.purpose
            );
            match (reply.status, reply.retry_after()) {
                // The account may be locked out, and more logins would prolong that.
                (StatusCode::TOO_MANY_REQUESTS, None) if call.is_sign_in() => {}
                (StatusCode::TOO_MANY_REQUESTS, length) => {
                    pauses.pause(call.purpose, length.unwrap_or(DEFAULT_PAUSE));
                    continue;
                }
                (StatusCode::SERVICE_UNAVAILABLE, Some(length)) => {
                    pauses.pause(call.purpose, length)
                }
                _ => {}
            }
            let is_absent = call.is_look_up() && reply.status == StatusCode::NOT_FOUND;
            return Ok(Answer {
                issued: self.issued(asked, reply.date()),
                reply,
                is_absent,
            });
        }
        let detail = format!(
            "MASV has told the proxy to slow down, so the call to {} must wait. Try again after \
             the time in Retry-After.",
            call.purpose
        );
        let wait = pauses.time_left(call.purpose).max(Duration::from_secs(1));
        Err(Reason::UpstreamRateLimited
            .because(detail)
            .retry_after(wait))
    }

    /// Tests whether MASV still accepts a package or transfer token.
    ///
    /// `call` must only read the package or transfer that `token` is for.
    pub async fn probe(&self, call: &AnyCall, token: &Token) -> Probe {
        match self.send(call, Some(&token.credential)).await {
            Ok(answer) if answer.reply.status.is_success() => Probe::Works,
            Ok(answer) if answer.reply.status == StatusCode::UNAUTHORIZED => Probe::Refused,
            _ => Probe::Inconclusive,
        }
    }

    pub fn clear_pauses(&self) {
        self.pauses.clear();
    }
}

/// Holds MASV's reply to one of the broker's own calls, and when the reply's tokens were issued.
pub struct Answer {
    pub reply: Reply,
    pub issued: Issued,
    /// Is true if a look-up by id got a 404. The body need not be JSON, because the server may lack
    /// the route altogether.
    pub is_absent: bool,
}

impl Refusable for Answer {
    fn status(&self) -> StatusCode {
        self.reply.status
    }

    fn may_blame_credential(&self) -> bool {
        is_refusal(self.reply.status) && !self.is_absent
    }
}

impl Answer {
    /// Checks that a search can go on after this answer.
    ///
    /// Fails unless the call succeeded, or MASV said that the thing does not exist or is not the
    /// account's.
    pub fn check_for_search(&self) -> Result<(), Failure> {
        let reply = &self.reply;
        let is_denial = reply.is_denial() && reply.status != StatusCode::UNAUTHORIZED;
        if reply.status.is_success() || self.is_absent || is_denial {
            Ok(())
        } else {
            Err(reply.unexpected())
        }
    }

    /// Takes the tokens out of the reply, with their keys, after a call that the broker made with
    /// the account's rights.
    pub fn take_tokens(
        &mut self,
        subject: Subject,
    ) -> impl Iterator<Item = (Key, Arc<Token>)> + use<> {
        self.take_tokens_for(EarnedBy::Broker, subject)
    }

    /// Takes the tokens out of the reply, with the keys under which `earned_by` may keep them.
    pub fn take_tokens_for(
        &mut self,
        earned_by: EarnedBy,
        subject: Subject,
    ) -> impl Iterator<Item = (Key, Arc<Token>)> + use<> {
        let ownership = Ownership {
            subject,
            earned_by,
            issued: self.issued,
        };
        let found = std::mem::take(&mut self.reply.tokens).into_iter();
        found.filter_map(move |found| {
            ownership.token(found.kind, found.id.as_deref(), &found.secret)
        })
    }
}
