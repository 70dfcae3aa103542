//! Makes the broker's own calls at the pace that MASV asks for, and follows MASV's clock.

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

/// For a 429 that names no time. MASV's one known limit is a request in 5 seconds.
const DEFAULT_PAUSE: Duration = Duration::from_secs(5);
const MAX_PAUSE: Duration = Duration::from_secs(3600);
/// A longer pause goes to the client as an error.
const MAX_WAIT: Duration = Duration::from_secs(6);
const MAX_TRIES: u32 = 3;

pub struct PacedApi {
    api: Api,
    pub account: Arc<str>,
    max_token_age: Duration,
    /// By the purpose of the call, since a limit on one kind of call says nothing of the others.
    paused_until: DashMap<&'static str, Instant>,
    /// Seconds by which MASV's clock was last seen ahead of ours.
    skew: AtomicI64,
}

impl PacedApi {
    pub fn new(api: Api, account: Arc<str>, max_token_age: Duration) -> Self {
        Self {
            api,
            account,
            max_token_age,
            paused_until: DashMap::new(),
            skew: 0.into(),
        }
    }

    /// `date` is the reply's `Date` header, where there is one.
    pub fn issued(&self, asked: Instant, date: Option<SystemTime>) -> Issued {
        let received = Moment::now();
        let ours = unix_seconds(received.wall).floor();
        if let Some(date) = date {
            self.skew.store((unix_seconds(date) - ours) as i64, Relaxed);
        }
        Issued {
            asked,
            received,
            masv_time: ours + self.skew.load(Relaxed) as f64,
            max_age: self.max_token_age,
            is_from_store: false,
        }
    }

    pub async fn send(
        &self,
        call: &AnyCall,
        credential: Option<&Credential>,
    ) -> Result<Answer, Failure> {
        // A limit on one link, which may be someone else's, says nothing of other links.
        let own_pause = DashMap::with_shard_amount(2);
        let paused_until = if call.opens_link() {
            &own_pause
        } else {
            &self.paused_until
        };
        let pause_left = || {
            paused_until
                .get(call.purpose)
                .map_or(Duration::ZERO, |until| *until - Instant::now())
        };
        let pause = |length: Duration| {
            let until = Instant::now() + length.min(MAX_PAUSE);
            paused_until
                .entry(call.purpose)
                .and_modify(|earlier| *earlier = until.max(*earlier))
                .or_insert(until);
        };

        for _ in 0..MAX_TRIES {
            match pause_left() {
                Duration::ZERO => {}
                wait if wait <= MAX_WAIT => tokio::time::sleep(wait).await,
                _ => break,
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
                // This may be a lock-out, which more tries would prolong.
                (StatusCode::TOO_MANY_REQUESTS, None) if call.is_sign_in() => {}
                (StatusCode::TOO_MANY_REQUESTS, length) => {
                    pause(length.unwrap_or(DEFAULT_PAUSE));
                    continue;
                }
                (StatusCode::SERVICE_UNAVAILABLE, Some(length)) => pause(length),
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
            "MASV has told the proxy to slow down, so the call to {} must wait. Try again after the time in Retry-After.",
            call.purpose
        );
        Err(Reason::UpstreamRateLimited
            .because(detail)
            .retry_after(pause_left().max(Duration::from_secs(1))))
    }

    /// `call` must read just the package or transfer that `token` is for.
    pub async fn probe(&self, call: &AnyCall, token: &Token) -> Probe {
        match self
            .send(call, Some(&token.credential))
            .await
            .map(|answer| answer.reply.status)
        {
            Ok(status) if status.is_success() => Probe::Works,
            Ok(StatusCode::UNAUTHORIZED) => Probe::Refused,
            _ => Probe::Inconclusive,
        }
    }

    pub fn clear_pauses(&self) {
        self.paused_until.clear();
    }
}

pub struct Answer {
    pub reply: Reply,
    pub issued: Issued,
    /// A look-up by id found nothing. A server that lacks that route need not say so in JSON.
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
    /// Fails unless the answer is a success, or says that what was asked for is absent or not the account's.
    pub fn check_for_search(&self) -> Result<(), Failure> {
        let reply = &self.reply;
        let is_denial = reply.is_denial() && reply.status != StatusCode::UNAUTHORIZED;
        if reply.status.is_success() || self.is_absent || is_denial {
            Ok(())
        } else {
            Err(reply.unexpected())
        }
    }

    /// Returns the reply's tokens under their keys, for a call that the broker made with the account's rights.
    pub fn take_tokens(
        &mut self,
        subject: Subject,
    ) -> impl Iterator<Item = (Key, Arc<Token>)> + use<> {
        self.take_tokens_for(EarnedBy::Broker, subject)
    }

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
