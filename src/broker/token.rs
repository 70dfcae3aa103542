//! Defines a token, and works out when it expires and when it should be refreshed.
//!
//! A token is a JWT, whose `exp` claim states its expiry. To *refresh* a token is to replace it in
//! the background while it still works.

use std::ops::Range;
use std::sync::atomic::{AtomicBool, AtomicU32, AtomicU64, Ordering::Relaxed};
use std::sync::{Arc, OnceLock};
use std::time::Duration;

use tokio::time::Instant;

use super::key::Grant;
use crate::clock::Moment;
use crate::masv::{Claims, Credential};

/// Caps the lifetime that a token can get from its `exp` claim.
const MAX_LIFETIME: Duration = Duration::from_secs(7 * 86_400);
/// Keeps a token that is about to expire usable for at least this long.
const MIN_LIFETIME: Duration = Duration::from_millis(500);
/// Sets the shortest wait before a refresh that has failed is tried again.
const MIN_REFRESH_RETRY_MILLIS: u64 = 1000;
/// Marks a `refresh_at` that has not been chosen yet. An atomic cannot hold an `Option`.
const NOT_SCHEDULED: u64 = 0;

/// Says when the tokens of one reply were issued.
#[derive(Clone, Copy, Debug)]
pub struct Issued {
    /// Holds the time just before the request was sent. MASV issued the tokens after this time.
    pub asked: Instant,
    /// Holds the time at which the reply arrived. A token's age is counted from this time.
    pub received: Moment,
    /// Holds MASV's clock at `received`, in Unix seconds. The local clock may be hours off.
    pub masv_time: f64,
    /// Sets the lifetime of a renewable token that states no expiry, or an expiry in the past.
    pub default_lifetime: Duration,
    /// Is true if the token was loaded from the store. The times above then say only when it was
    /// loaded, and the token may be much older.
    pub is_from_store: bool,
}

/// Holds a credential for MASV, together with its origin, its lifetime and how it has been used.
#[derive(Debug)]
pub struct Token {
    pub credential: Credential,
    /// Says how the token was obtained.
    pub grant: Grant,
    pub issued: Issued,
    /// Names what the token came from: the team or portal of a package, the package of a transfer,
    /// or the link of a read token.
    pub parent: Option<Arc<str>>,
    /// Caches the lifetime. The claims are decoded only on first use, because most tokens in a list
    /// are never used.
    lifetime: OnceLock<Duration>,
    /// Holds the age in milliseconds at which the token is refreshed, or [`NOT_SCHEDULED`].
    refresh_at: AtomicU64,
    /// Is true once the token is known not to work, although it may not have expired.
    is_dead: AtomicBool,
    /// Holds the age in seconds at which `claim_touch` last returned true.
    touched_at: AtomicU32,
    /// Counts the calls that MASV has accepted with this token.
    pub successes: AtomicU64,
}

impl Token {
    /// Builds a token whose text is `secret`. Returns `None` if that text is not a valid header
    /// value, or if the grant is `Grant::None`.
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
            refresh_at: NOT_SCHEDULED.into(),
            is_dead: false.into(),
            touched_at: 0.into(),
            successes: 0.into(),
        }))
    }

    /// Returns the seconds from the token's arrival to its `exp` claim, or `None` if it has no such
    /// claim. The result is negative if the claim lies in the past.
    pub fn stated_lifetime(&self) -> Option<f64> {
        let text = self.credential.value.to_str().ok()?;
        let expiry = Claims::of(text).exp?;
        Some(expiry - self.issued.masv_time)
    }

    fn lifetime(&self) -> Duration {
        *self.lifetime.get_or_init(|| self.compute_lifetime())
    }

    /// Returns how long the token counts as live, or `Duration::MAX` if only MASV's refusal can end
    /// the token's life.
    fn compute_lifetime(&self) -> Duration {
        match (self.grant, self.stated_lifetime()) {
            (Grant::ApiKey, _) => Duration::MAX,
            (_, Some(seconds)) if seconds > 0.0 => {
                // One second is taken off. MASV's clock is known from its `Date` header, which is
                // rounded down to whole seconds, so the token may expire up to a second sooner.
                let seconds = seconds - 1.0;
                let seconds = seconds.clamp(MIN_LIFETIME.as_secs_f64(), MAX_LIFETIME.as_secs_f64());
                Duration::from_secs_f64(seconds)
            }
            // From here on, the token states no expiry or an expiry in the past.
            //
            // A client's read token is kept until MASV refuses it, because opening the link again
            // spends one of the link's download sessions.
            (Grant::ClientLink, _) => Duration::MAX,
            // Any other renewable token gets the default lifetime. Such a token is never loaded
            // from the store. MASV has only just issued it, so an `exp` in the past must be wrong.
            (grant, _) if grant.is_renewable() => self.issued.default_lifetime,
            // `Portal` and `ClientTransfer` tokens cannot be renewed. They may come from the store,
            // so an `exp` in the past is believed. Without an `exp`, they are kept until MASV
            // refuses them.
            (_, Some(_)) => Duration::ZERO,
            (_, None) => Duration::MAX,
        }
    }

    pub fn age(&self, now: &Moment) -> Duration {
        now.since(&self.issued.received)
    }

    /// Returns whether the token has neither expired nor been marked as dead.
    pub fn is_live(&self, now: &Moment) -> bool {
        self.age(now) < self.lifetime() && !self.is_dead.load(Relaxed)
    }

    /// Returns whether the token is known to be expired or dead.
    ///
    /// The result is false if the token's claims have not been decoded yet. Skipping that work
    /// makes the check cheap enough to run on a whole cache.
    pub fn is_known_expired(&self, now: &Moment) -> bool {
        self.lifetime.get().is_some() && !self.is_live(now)
    }

    pub fn time_left(&self) -> Duration {
        self.lifetime().saturating_sub(self.age(&Moment::now()))
    }

    pub fn time_past_expiry(&self, now: &Moment) -> Duration {
        self.age(now).saturating_sub(self.lifetime())
    }

    /// Returns true about once in each second that the token is used. The caller must then call
    /// `Records::touch`, so that the token's entries are restored if the store loses its data.
    pub fn claim_touch(&self) -> bool {
        let age = self.issued.received.monotonic.elapsed().as_secs() as u32;
        self.touched_at.swap(age, Relaxed) != age
    }

    pub fn mark_dead(&self) {
        self.is_dead.store(true, Relaxed);
    }

    /// Returns true to exactly one caller when a refresh is due. That caller must start the
    /// refresh.
    ///
    /// A refresh that works replaces the token in the cache. So if this token is still in use a
    /// while later, the refresh has failed or is slow, and another caller gets true.
    pub fn claim_refresh(&self, now: &Moment) -> bool {
        let fraction_of_lifetime = match self.grant {
            Grant::Login | Grant::Management | Grant::Transfer => 0.5..0.7,
            // Opening the link spends one of its download sessions, so this refresh comes later.
            Grant::OwnLink => 0.7..0.85,
            // No other token is refreshed. It either cannot be renewed, or its renewal would spend
            // a download session of a client's link.
            _ => return false,
        };
        // All times below are in milliseconds.
        let age = self.age(now).as_millis() as u64;
        let lifetime = self.lifetime().as_millis() as u64;
        let due = self.refresh_age(lifetime, fraction_of_lifetime);
        if age < due {
            return false;
        }
        let time_left = lifetime.saturating_sub(age);
        let next_try = age + (time_left / 4).max(MIN_REFRESH_RETRY_MILLIS);
        // Moving the due time on succeeds for only one of several concurrent callers.
        let postponed = self
            .refresh_at
            .compare_exchange(due, next_try, Relaxed, Relaxed);
        postponed.is_ok()
    }

    /// Returns the age in milliseconds at which the refresh is due.
    ///
    /// The first caller picks that age at random within `fraction_of_lifetime`, such as `0.5..0.7`,
    /// so that the tokens of one reply are not all refreshed at once.
    fn refresh_age(&self, lifetime_millis: u64, fraction_of_lifetime: Range<f64>) -> u64 {
        let scheduled = self.refresh_at.load(Relaxed);
        if scheduled != NOT_SCHEDULED {
            return scheduled;
        }
        // Adding 1 keeps the result from being `NOT_SCHEDULED`.
        let picked = (lifetime_millis as f64 * rand::random_range(fraction_of_lifetime)) as u64 + 1;
        match self
            .refresh_at
            .compare_exchange(NOT_SCHEDULED, picked, Relaxed, Relaxed)
        {
            Ok(_) => picked,
            Err(picked_by_another_caller) => picked_by_another_caller,
        }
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
            default_lifetime: max_age,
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
            monotonic: token.issued.received.monotonic + Duration::from_secs(seconds),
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
