//! Making the broker's own calls: at MASV's pace, with a credential, and keeping the tokens that come.

use std::sync::Arc;
use std::sync::atomic::{AtomicI64, Ordering::Relaxed};
use std::time::{Duration, SystemTime};

use http::StatusCode;
use parking_lot::Mutex;
use tokio::time::Instant;

use super::need::{Key, Source};
use super::token::Issue;
use super::{Broker, Need, Token, is_refusal};
use crate::clock::{Moment, unix_seconds};
use crate::failure::{Failure, Reason};
use crate::masv::{Call, Credential, Reply, is_usable_id};

/// For a 429 that names no time: MASV's one known limit is a request in 5 seconds.
const USUAL_PAUSE: Duration = Duration::from_secs(5);
/// A longer pause goes to the client.
const LONGEST_WAIT: Duration = Duration::from_secs(6);
const LONGEST_PAUSE: Duration = Duration::from_secs(3600);
const TRIES: u32 = 3;

#[derive(Default)]
pub(super) struct Pace {
    paused_until: Mutex<Option<Instant>>,
    /// Seconds that MASV's clock was last seen ahead of ours.
    skew: AtomicI64,
}

impl Pace {
    fn pause(&self, length: Duration) {
        let mut until = self.paused_until.lock();
        *until = (*until).max(Some(Instant::now() + length.min(LONGEST_PAUSE)));
    }

    fn pause_left(&self) -> Duration {
        self.paused_until.lock().map_or(Duration::ZERO, |until| until.saturating_duration_since(Instant::now()))
    }
}

pub(super) struct Answer {
    pub reply: Reply,
    pub issue: Issue,
}

impl Broker {
    /// `date` is the reply's `Date` header, where there is one.
    pub(super) fn issue(&self, asked: Instant, date: Option<SystemTime>) -> Issue {
        let received = Moment::now();
        let ours = unix_seconds(received.wall);
        let masv_time = date.map_or_else(|| (ours + self.pace.skew.load(Relaxed) as f64).floor(), unix_seconds);
        if date.is_some() {
            self.pace.skew.store((masv_time - ours.floor()) as i64, Relaxed);
        }
        Issue { asked, received, masv_time, max_age: self.settings.max_token_age }
    }

    pub(super) async fn call(&self, call: &Call, credential: Option<&Credential>) -> Result<Answer, Failure> {
        // A limit on one link, which may be someone else's, says nothing of the account.
        let link_pace = Pace::default();
        let pace = if credential.is_some() || call.is_sign_in() { &self.pace } else { &link_pace };
        for _ in 0..TRIES {
            match pace.pause_left() {
                Duration::ZERO => {}
                wait if wait <= LONGEST_WAIT => tokio::time::sleep(wait).await,
                _ => break,
            }
            let asked = Instant::now();
            let reply = self.api.send(call, credential).await?;
            tracing::debug!(account = self.name, status = reply.status.as_u16(), "{}", call.purpose);
            match (reply.status, reply.retry_after()) {
                // That may be a lock-out, which more tries would prolong.
                (StatusCode::TOO_MANY_REQUESTS, None) if call.is_sign_in() => {}
                (StatusCode::TOO_MANY_REQUESTS, pause) => {
                    pace.pause(pause.unwrap_or(USUAL_PAUSE));
                    continue;
                }
                (StatusCode::SERVICE_UNAVAILABLE, Some(pause)) => pace.pause(pause),
                _ => {}
            }
            return Ok(Answer { issue: self.issue(asked, reply.date()), reply });
        }
        let detail = format!(
            "MASV has told the proxy to slow down, so {} must wait. Try again after the time in Retry-After.",
            call.purpose
        );
        Err(Reason::UpstreamRateLimited.because(detail).retry_after(pace.pause_left().max(Duration::from_secs(1))))
    }

    /// With the same renewal and replay as a client's call. A 404 is left alone if `may_be_absent`.
    pub(super) async fn call_for(
        self: &Arc<Self>,
        need: Need<'_>,
        call: &Call,
        may_be_absent: bool,
    ) -> Result<Answer, Failure> {
        let mut attempt = self.attempt(need).await?;
        loop {
            let answer = self.call(call, attempt.credential()).await?;
            let status = answer.reply.status;
            if status.is_success() {
                attempt.accepted(call.path());
            }
            let is_absence = may_be_absent && status == StatusCode::NOT_FOUND;
            if !is_refusal(status) || is_absence || !attempt.recover(status, call.path()).await? {
                return Ok(answer);
            }
        }
    }

    /// Caches the reply's tokens of this source, and returns them after their ids.
    pub(super) fn keep<'a>(
        &self,
        answer: &'a Answer,
        source: Source,
        holder: &str,
        parent: Option<&str>,
    ) -> Vec<(&'a str, Arc<Token>)> {
        let parent: Option<Arc<str>> = parent.map(Arc::from);
        let found = answer.reply.tokens.iter().filter(|found| Some(found.kind) == source.kind());
        let kept = found.filter_map(|found| {
            let id = found.id.as_deref().filter(|id| is_usable_id(id))?;
            let token = Token::new(source, &found.secret, answer.issue, parent.clone())?;
            self.cache.put(Key::new(source, id, holder), token.clone());
            Some((id, token))
        });
        kept.collect()
    }
}

pub(super) fn token_for(id: &str, kept: Vec<(&str, Arc<Token>)>) -> Option<Arc<Token>> {
    kept.into_iter().find(|(own, _)| *own == id).map(|(_, token)| token)
}
