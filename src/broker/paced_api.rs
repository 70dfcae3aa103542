//! Sends the broker's own calls to MASV, and pauses them when MASV asks the proxy to slow down.
//!
//! The module also tracks MASV's clock, against which the expiry of tokens is measured.

use std::sync::Arc;
use std::sync::atomic::{AtomicI64, Ordering::Relaxed};
use std::time::{Duration, SystemTime};

use dashmap::DashMap;
use http::StatusCode;
use tokio::time::Instant;

use super::key::TokenKey;
use super::ownership::{EarnedBy, Ownership, Subject};
use super::retry::{Probe, Refusable, may_mean_bad_token};
use super::token::{Issued, Token};
use crate::clock::{Moment, unix_seconds};
use crate::failure::{Failure, Reason};
use crate::masv::{AnyCall, Api, Credential, Reply};

/// Sets the pause after a 429 that has no `Retry-After`. MASV's only known rate limit is one
/// request in 5 seconds.
const DEFAULT_PAUSE: Duration = Duration::from_secs(5);
/// Caps the pause that MASV can ask for.
const MAX_PAUSE: Duration = Duration::from_secs(3600);
/// Limits how long each try of a call waits for a pause to end. If more of the pause is left, the
/// call fails at once.
const MAX_WAIT: Duration = Duration::from_secs(6);
/// Limits how many times a call is sent while MASV answers 429.
const MAX_TRIES: u32 = 3;

/// Holds the time until which each kind of call is paused.
///
/// A call's kind is its `purpose`, the phrase that names the call in messages. Each kind is paused
/// separately, because a rate limit on one kind of call says nothing about other kinds.
struct Pauses(DashMap<&'static str, Instant>);

impl Pauses {
    /// Returns an empty table that serves only one call, and is therefore as small as possible.
    fn for_one_call() -> Self {
        // By default, `DashMap` allocates several shards for each core. It needs at least two.
        Self(DashMap::with_shard_amount(2))
    }

    /// Returns how long the calls that have this purpose are still paused, which may be zero.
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
    /// Sets the lifetime of a renewable token that states no usable expiry.
    max_token_age: Duration,
    pauses: Pauses,
    /// Holds the seconds by which MASV's clock was last seen to be ahead of the local clock.
    clock_skew: AtomicI64,
}

impl PacedApi {
    pub fn new(api: Api, account: Arc<str>, max_token_age: Duration) -> Self {
        Self {
            api,
            account,
            max_token_age,
            pauses: Pauses(DashMap::new()),
            clock_skew: 0.into(),
        }
    }

    /// Updates the estimate of MASV's clock from `date`, and returns the timestamps for tokens that
    /// have just been received.
    ///
    /// `asked` is when the request was sent, and `date` is the reply's `Date` header. Without a
    /// `date`, as for a token from the store, the last estimate is used.
    pub fn sync_clock_and_stamp(&self, asked: Instant, date: Option<SystemTime>) -> Issued {
        let received = Moment::now();
        let local_time = unix_seconds(received.wall).floor();
        if let Some(date) = date {
            self.clock_skew
                .store((unix_seconds(date) - local_time) as i64, Relaxed);
        }
        Issued {
            asked,
            received,
            masv_time: local_time + self.clock_skew.load(Relaxed) as f64,
            default_lifetime: self.max_token_age,
            is_from_store: false,
        }
    }

    /// Sends a call once any pause on its kind of call is over, and returns MASV's answer.
    ///
    /// - A 429 starts a pause, after which the call is tried again.
    /// - A login's 429 without `Retry-After` is the exception. It is returned, with no pause.
    /// - A 503 with `Retry-After` is returned too, but starts a pause for later calls.
    ///
    /// Fails with `UpstreamRateLimited` if the pause is too long to wait for, or if every try gets
    /// a 429.
    pub async fn send(
        &self,
        call: &AnyCall,
        credential: Option<&Credential>,
    ) -> Result<Answer, Failure> {
        // A call that opens a link obeys only the pauses that its own tries cause. All such calls
        // have the same purpose, but a rate limit on one link, which may be someone else's, says
        // nothing about other links.
        let unshared_pauses = Pauses::for_one_call();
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
                // The 429 is returned without a retry, because the account may be locked out, and
                // more logins would prolong the lock-out. No pause is needed here: `Logins` holds
                // back the next login with a longer backoff, which it keeps in the store.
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
            let is_look_up_miss = call.is_look_up() && reply.status == StatusCode::NOT_FOUND;
            return Ok(Answer {
                issued: self.sync_clock_and_stamp(asked, reply.date()),
                reply,
                is_look_up_miss,
            });
        }
        let detail = format!(
            "MASV has told the proxy to slow down, so the call to {} must wait. Try again after \
             the time in Retry-After.",
            call.purpose
        );
        // The client is told to wait for at least a second, even if the pause is already over.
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

    /// Ends all pauses, so that the next call goes to MASV at once.
    pub fn clear_pauses(&self) {
        self.pauses.clear();
    }
}

/// Holds MASV's reply to one of the broker's own calls, and when the reply's tokens were issued.
pub struct Answer {
    pub reply: Reply,
    pub issued: Issued,
    /// Is true if the call looked up a package by its id, and got a 404.
    ///
    /// MASV's own 404 normally has a JSON body, but any 404 counts here. The server may lack the
    /// look-up route altogether, and its 404 might then not be JSON.
    pub is_look_up_miss: bool,
}

impl Refusable for Answer {
    fn status(&self) -> StatusCode {
        self.reply.status
    }

    /// Returns whether a bad credential may have caused this reply. A look-up's 404 does not count,
    /// because that is the normal answer for a package that is not in the team.
    fn may_blame_credential(&self) -> bool {
        may_mean_bad_token(self.reply.status) && !self.is_look_up_miss
    }
}

impl Answer {
    /// Checks that this answer settles whether the account has what the call asked for, such as a
    /// package.
    ///
    /// Returns `Ok` if the call succeeded, or if MASV said that the thing is missing or belongs to
    /// someone else. Any other reply, such as a 500, is an error.
    pub fn ensure_found_or_absent(&self) -> Result<(), Failure> {
        let reply = &self.reply;
        // A definite 4xx is MASV's own "no", as opposed to a sign of an outage. A 401 is left out,
        // because it is only about the credential and must not be reported as "not found".
        let is_missing_or_foreign =
            reply.is_definite_4xx() && reply.status != StatusCode::UNAUTHORIZED;
        if reply.status.is_success() || self.is_look_up_miss || is_missing_or_foreign {
            Ok(())
        } else {
            Err(reply.unexpected())
        }
    }

    /// Does the same as [`Self::take_tokens_for`], for a call that the broker made with the
    /// account's rights.
    pub fn take_tokens(
        &mut self,
        subject: Subject,
    ) -> impl Iterator<Item = (TokenKey, Arc<Token>)> + use<> {
        self.take_tokens_for(EarnedBy::Broker, subject)
    }

    /// Takes the tokens out of the reply, and returns each token with its key in the token cache.
    ///
    /// `earned_by` says with whose rights the call was made, and so decides who may use the tokens.
    /// `subject` holds the ids that the call named, such as its package. A token is left out if it
    /// is unusable, or if the broker may not keep it. For example, all clients share management
    /// tokens, so the broker keeps none from a call that was made with one client's own rights.
    pub fn take_tokens_for(
        &mut self,
        earned_by: EarnedBy,
        subject: Subject,
    ) -> impl Iterator<Item = (TokenKey, Arc<Token>)> + use<> {
        let ownership = Ownership {
            subject,
            earned_by,
            issued: self.issued,
        };
        let found_tokens = std::mem::take(&mut self.reply.tokens);
        found_tokens.into_iter().filter_map(move |found| {
            ownership.key_and_token(found.kind, found.id.as_deref(), &found.secret)
        })
    }
}
