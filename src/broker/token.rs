//! A token and its lifetime.

use std::sync::atomic::{AtomicBool, AtomicU32, AtomicU64, Ordering::Relaxed};
use std::sync::{Arc, OnceLock};
use std::time::Duration;

use tokio::time::Instant;

use super::key::Grant;
use crate::clock::Moment;
use crate::masv::{Claims, Credential};

const MAX_LIFETIME: Duration = Duration::from_secs(7 * 86_400);
const MIN_LIFETIME: Duration = Duration::from_millis(500);

/// When the tokens of one reply were issued.
#[derive(Clone, Copy, Debug)]
pub struct Issued {
    /// Before the request was sent, so MASV issued them later than this.
    pub asked: Instant,
    pub received: Moment,
    /// MASV's clock at `received`, in Unix seconds. Ours may be hours off.
    pub masv_time: f64,
    /// The lifetime of tokens that do not state one.
    pub max_age: Duration,
    /// If this is true, the times above say only when the token was loaded, and it may be much older.
    pub is_from_store: bool,
}

#[derive(Debug)]
pub struct Token {
    pub credential: Credential,
    pub grant: Grant,
    pub issued: Issued,
    /// What gave it: a package's team or portal, a transfer's package, or a read token's link.
    pub parent: Option<Arc<str>>,
    /// Read from the claims on first use, since most tokens in a list are never used.
    lifetime: OnceLock<Duration>,
    /// The age in milliseconds at which it is refreshed. Zero until first use.
    refresh_at: AtomicU64,
    is_dead: AtomicBool,
    /// The age in seconds at which the store last heard that it is in use.
    touched_at: AtomicU32,
    /// How many calls MASV has accepted with it.
    pub successes: AtomicU64,
}

impl Token {
    /// `None` if the text cannot stand in a header.
    pub fn new(
        grant: Grant,
        secret: &str,
        issued: Issued,
        parent: Option<Arc<str>>,
    ) -> Option<Arc<Self>> {
        Some(Arc::new(Self {
            credential: Credential::new(grant.kind()?, secret)?,
            grant,
            issued,
            parent,
            lifetime: OnceLock::new(),
            refresh_at: 0.into(),
            is_dead: false.into(),
            touched_at: 0.into(),
            successes: 0.into(),
        }))
    }

    /// Seconds from its issue to its `exp` claim, if it has one.
    pub fn stated_lifetime(&self) -> Option<f64> {
        Some(Claims::of(self.credential.value.to_str().ok()?).exp? - self.issued.masv_time)
    }

    fn lifetime(&self) -> Duration {
        *self
            .lifetime
            .get_or_init(|| match (self.grant, self.stated_lifetime()) {
                (Grant::ApiKey, _) => Duration::MAX,
                // MASV's `Date` header drops the fraction of its second.
                (_, Some(left)) if left > 0.0 => Duration::from_secs_f64(
                    (left - 1.0).clamp(MIN_LIFETIME.as_secs_f64(), MAX_LIFETIME.as_secs_f64()),
                ),
                // Opening a recipient's link again spends one of their sessions, so MASV must refuse the token first.
                (Grant::ClientLink, _) => Duration::MAX,
                // MASV has just issued it, so an `exp` in the past means something else.
                (grant, _) if grant.is_renewable() => self.issued.max_age,
                (_, Some(_)) => Duration::ZERO,
                (_, None) => Duration::MAX,
            })
    }

    pub fn age(&self, now: &Moment) -> Duration {
        now.since(&self.issued.received)
    }

    pub fn is_live(&self, now: &Moment) -> bool {
        self.age(now) < self.lifetime() && !self.is_dead.load(Relaxed)
    }

    /// Does not read the claims, so that it is cheap to ask of a whole cache.
    pub fn is_known_expired(&self, now: &Moment) -> bool {
        self.lifetime.get().is_some() && !self.is_live(now)
    }

    pub fn time_left(&self) -> Duration {
        self.lifetime().saturating_sub(self.age(&Moment::now()))
    }

    pub fn time_past_expiry(&self, now: &Moment) -> Duration {
        self.age(now).saturating_sub(self.lifetime())
    }

    /// True for one caller a second, who then tells the store that the token is in use.
    pub fn claim_touch(&self) -> bool {
        let age = self.issued.received.steady.elapsed().as_secs() as u32;
        self.touched_at.swap(age, Relaxed) != age
    }

    pub fn mark_dead(&self) {
        self.is_dead.store(true, Relaxed);
    }

    /// True for one caller when a refresh is due, and again after a while if that one has failed.
    pub fn claim_refresh(&self, now: &Moment) -> bool {
        let share_of_lifetime = match self.grant {
            Grant::Login | Grant::Management | Grant::Transfer => 0.5..0.7,
            // Each opening spends a session of the link.
            Grant::OwnLink => 0.7..0.85,
            _ => return false,
        };
        let age = self.age(now).as_millis() as u64;
        let lifetime = self.lifetime().as_millis() as u64;
        let mut due = self.refresh_at.load(Relaxed);
        if due == 0 {
            let drawn = (lifetime as f64 * rand::random_range(share_of_lifetime)) as u64 + 1;
            due = self
                .refresh_at
                .compare_exchange(0, drawn, Relaxed, Relaxed)
                .map_or_else(|other| other, |_| drawn);
        }
        let next_try = age + (lifetime.saturating_sub(age) / 4).max(1000);
        age >= due
            && self
                .refresh_at
                .compare_exchange(due, next_try, Relaxed, Relaxed)
                .is_ok()
    }
}

#[cfg(test)]
mod tests {
    use base64::Engine;

    use super::*;

    fn token(grant: Grant, claims: &str) -> Arc<Token> {
        let max_age = Duration::from_secs(900);
        let issued = Issued {
            asked: Instant::now(),
            received: Moment::now(),
            masv_time: 1000.0,
            max_age,
            is_from_store: false,
        };
        let secret = format!(
            "e30.{}.x",
            base64::engine::general_purpose::URL_SAFE_NO_PAD.encode(claims)
        );
        Token::new(grant, &secret, issued, None).unwrap()
    }

    fn after(token: &Token, seconds: u64) -> Moment {
        Moment {
            steady: token.issued.received.steady + Duration::from_secs(seconds),
            ..token.issued.received
        }
    }

    #[test]
    fn lifetime_is_counted_on_masvs_clock() {
        let lifetime = |grant, claims| token(grant, claims).lifetime().as_secs();
        assert_eq!(lifetime(Grant::Management, r#"{"exp":1003}"#), 2);
        assert_eq!(lifetime(Grant::Management, "{}"), 900);
        assert_eq!(lifetime(Grant::Management, r#"{"exp":5}"#), 900);
        assert_eq!(
            lifetime(Grant::Management, r#"{"exp":1e300}"#),
            MAX_LIFETIME.as_secs()
        );
        assert_eq!(lifetime(Grant::Portal, r#"{"exp":5}"#), 0);
        assert_eq!(lifetime(Grant::Portal, "{}"), u64::MAX);
        assert_eq!(lifetime(Grant::ClientLink, "{}"), u64::MAX);
    }

    #[test]
    fn sleep_ages_a_token_and_a_clock_set_back_does_not_rejuvenate_it() {
        let token = token(Grant::Login, r#"{"exp":1101}"#);
        let received = token.issued.received;
        let hour = Duration::from_secs(3600);
        assert!(token.is_live(&after(&token, 99)));
        assert!(!token.is_live(&Moment {
            wall: received.wall + hour,
            ..received
        }));
        assert!(!token.is_live(&Moment {
            wall: received.wall - hour,
            ..after(&token, 100)
        }));
    }

    #[test]
    fn refresh_is_spread_out_claimed_once_and_retried() {
        let first_claim =
            |token: &Token| (0..100).find(|second| token.claim_refresh(&after(token, *second)));
        let starts: std::collections::BTreeSet<_> = (0..200)
            .map(|_| first_claim(&token(Grant::Login, r#"{"exp":1101}"#)).unwrap())
            .collect();
        assert!(
            starts.len() > 5 && starts.iter().all(|start| (50..=71).contains(start)),
            "{starts:?}"
        );
        assert_eq!(
            first_claim(&token(Grant::ClientLink, r#"{"exp":1101}"#)),
            None
        );

        let token = token(Grant::Login, r#"{"exp":1101}"#);
        let claims = [80, 80, 84, 85].map(|second| token.claim_refresh(&after(&token, second)));
        assert_eq!(claims, [true, false, false, true]);
    }

    #[test]
    fn debug_output_hides_the_token() {
        assert!(!format!("{:?}", token(Grant::Login, "{}")).contains("e30"));
    }
}
