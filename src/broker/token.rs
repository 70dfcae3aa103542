//! A token and its life.

use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};
use std::sync::{Arc, OnceLock};
use std::time::Duration;

use tokio::time::Instant;

use super::need::Source;
use crate::clock::Moment;
use crate::masv::{Claims, Credential};

const LONGEST_LIFE: Duration = Duration::from_secs(7 * 86_400);
const SHORTEST_LIFE: Duration = Duration::from_millis(500);

/// When and how tokens came.
#[derive(Clone, Copy, Debug)]
pub(super) struct Issue {
    /// Before the request that got them was sent, so MASV issued them later than this.
    pub asked: Instant,
    pub received: Moment,
    /// MASV's clock at `received`, in Unix seconds. Ours may be hours off.
    pub masv_time: f64,
    /// For tokens that do not say how long they live.
    pub max_age: Duration,
}

#[derive(Debug)]
pub(super) struct Token {
    pub credential: Credential,
    pub source: Source,
    pub issue: Issue,
    /// Where to look first for the next one: a package's team, or a transfer's package.
    pub parent: Option<Arc<str>>,
    /// Read from the claims on first use: most tokens in a list are never used.
    life: OnceLock<Duration>,
    /// The age in milliseconds at which renewal starts. Zero until first use.
    renew_at: AtomicU64,
    /// Set on a token that cannot be renewed, once another has worked where it was refused.
    superseded: AtomicBool,
    pub has_worked: AtomicBool,
}

impl Token {
    pub fn new(source: Source, secret: &str, issue: Issue, parent: Option<Arc<str>>) -> Option<Arc<Self>> {
        Some(Arc::new(Self {
            credential: Credential::new(source.kind()?, secret)?,
            source,
            issue,
            parent,
            life: OnceLock::new(),
            renew_at: 0.into(),
            superseded: false.into(),
            has_worked: false.into(),
        }))
    }

    pub fn expiry(&self) -> Option<f64> {
        Claims::of(self.credential.value.to_str().ok()?).exp
    }

    fn life(&self) -> Duration {
        *self.life.get_or_init(|| match self.expiry().map(|expiry| expiry - self.issue.masv_time) {
            // `Date` drops the fraction of its second.
            Some(left) if left > 0.0 => {
                Duration::from_secs_f64((left - 1.0).clamp(SHORTEST_LIFE.as_secs_f64(), LONGEST_LIFE.as_secs_f64()))
            }
            // MASV has just issued it, so an `exp` in the past means something else.
            _ if self.source.is_renewable() => self.issue.max_age,
            Some(_) => Duration::ZERO,
            None => Duration::MAX,
        })
    }

    pub fn age(&self, now: &Moment) -> Duration {
        now.since(&self.issue.received)
    }

    pub fn is_live(&self, now: &Moment) -> bool {
        self.age(now) < self.life() && !self.superseded.load(Relaxed)
    }

    pub fn time_left(&self) -> Duration {
        self.life().saturating_sub(self.age(&Moment::now()))
    }

    pub fn supersede(&self) {
        self.superseded.store(true, Relaxed);
    }

    /// True for one caller when renewal is due, and again after a while if it has not come off.
    pub fn claim_renewal(&self, now: &Moment) -> bool {
        if !self.source.is_renewable() {
            return false;
        }
        let (age, life) = (self.age(now).as_millis() as u64, self.life().as_millis() as u64);
        let mut due = self.renew_at.load(Relaxed);
        if due == 0 {
            // Opening a link may use it up, so that is put off for longer.
            let share = if matches!(self.source, Source::ClientLink | Source::OwnLink) { 0.7..0.85 } else { 0.5..0.7 };
            let drawn = (life as f64 * rand::random_range(share)) as u64 + 1;
            due = self.renew_at.compare_exchange(0, drawn, Relaxed, Relaxed).map_or_else(|other| other, |_| drawn);
        }
        let retry = age + (life.saturating_sub(age) / 4).max(1000);
        age >= due && self.renew_at.compare_exchange(due, retry, Relaxed, Relaxed).is_ok()
    }
}

#[cfg(test)]
mod tests {
    use base64::Engine;

    use super::*;

    fn token(source: Source, claims: &str) -> Arc<Token> {
        let issue = Issue {
            asked: Instant::now(),
            received: Moment::now(),
            masv_time: 1000.0,
            max_age: Duration::from_secs(900),
        };
        let secret = format!("e30.{}.x", base64::engine::general_purpose::URL_SAFE_NO_PAD.encode(claims));
        Token::new(source, &secret, issue, None).unwrap()
    }

    fn after(token: &Token, seconds: u64) -> Moment {
        Moment { steady: token.issue.received.steady + Duration::from_secs(seconds), ..token.issue.received }
    }

    #[test]
    fn life_is_counted_on_masvs_clock() {
        let life = |source, claims| token(source, claims).life().as_secs();
        assert_eq!(life(Source::Management, r#"{"exp":1003}"#), 2);
        assert_eq!(life(Source::Management, "{}"), 900);
        assert_eq!(life(Source::Management, r#"{"exp":5}"#), 900);
        assert_eq!(life(Source::Management, r#"{"exp":1e300}"#), LONGEST_LIFE.as_secs());
        assert_eq!(life(Source::Portal, r#"{"exp":5}"#), 0);
        assert_eq!(life(Source::Portal, "{}"), u64::MAX);
    }

    #[test]
    fn sleep_ages_a_token_and_a_clock_set_back_does_not_rejuvenate_it() {
        let token = token(Source::Login, r#"{"exp":1101}"#);
        let (received, hour) = (token.issue.received, Duration::from_secs(3600));
        assert!(token.is_live(&after(&token, 99)));
        assert!(!token.is_live(&Moment { wall: received.wall + hour, ..received }));
        assert!(!token.is_live(&Moment { wall: received.wall - hour, ..after(&token, 100) }));
    }

    #[test]
    fn renewal_is_spread_out_claimed_once_and_retried() {
        let first_claim = |token: &Token| (0..100).find(|second| token.claim_renewal(&after(token, *second))).unwrap();
        let starts: std::collections::BTreeSet<_> =
            (0..200).map(|_| first_claim(&token(Source::Login, r#"{"exp":1101}"#))).collect();
        assert!(starts.len() > 5 && starts.iter().all(|start| (50..=71).contains(start)), "{starts:?}");

        let token = token(Source::Login, r#"{"exp":1101}"#);
        let claims = [80, 80, 84, 85].map(|second| token.claim_renewal(&after(&token, second)));
        assert_eq!(claims, [true, false, false, true]);
    }

    #[test]
    fn debug_output_hides_the_token() {
        assert!(!format!("{:?}", token(Source::Login, "{}")).contains("e30"));
    }
}
