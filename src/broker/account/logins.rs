//! Logging in with a password, without locking the account.
//!
//! MASV may lock an account after a few failed logins. So the backoff after a refusal is in the store, where restarts,
//! replicas and commands share it. A process that has not seen its password work takes a lock first, so that processes
//! which start together do not each fail once.

use std::collections::{BTreeMap, HashMap};
use std::num::NonZeroU32;
use std::sync::Arc;
use std::time::Duration;

use aws_lc_rs::pbkdf2::{self, PBKDF2_HMAC_SHA256};
use http::StatusCode;
use parking_lot::Mutex;
use secrecy::ExposeSecret;
use serde::{Deserialize, Serialize};
use serde_json::Value;
use tokio::time::Instant;

use crate::broker::token::Issued;
use crate::broker::token_pool::TokenPool;
use crate::clock::unix_now;
use crate::config::{Account, Login};
use crate::failure::{Failure, Reason};
use crate::masv::{Call, Team, TokenKind};
use crate::store::{Lock, StoreCache, hash};

/// Seconds between refused logins. Two fall in the first minute, and four in the first quarter hour.
const REFUSAL_BACKOFF: [u64; 5] = [15, 60, 300, 900, 3600];
/// Seconds between logins that MASV did not answer properly.
const OUTAGE_BACKOFF: [u64; 5] = [1, 2, 5, 15, 30];
const HISTORY_LIFE: Duration = Duration::from_secs(30 * 86_400);
const MAX_REFUSED_PASSWORDS: usize = 8;
/// A process that is killed during its login holds up the others for this long.
const LOCK_LIFE: Duration = Duration::from_secs(5);
const LOCK_POLL: Duration = Duration::from_millis(50);
const FINGERPRINT_ROUNDS: NonZeroU32 = NonZeroU32::new(100_000).unwrap();

#[derive(Clone, Copy, PartialEq)]
pub enum LoginPurpose {
    /// The password is the one in use, so it is tried again when its backoff ends.
    Token,
    /// The password is new, and the one in use still works. After a refusal it is not tried again by itself.
    Trial,
}

pub struct SignedIn {
    pub token: String,
    pub issued: Issued,
    pub teams: Vec<Team>,
    /// MASV's description of the user.
    pub user: Value,
}

/// What all processes on the store know of one user's logins. `docs/state.md` gives the format.
#[derive(Default, Serialize, Deserialize)]
#[serde(default)]
struct History {
    /// When a login under the lock last worked, in Unix seconds.
    accepted: f64,
    /// The key is the password's fingerprint.
    refused: BTreeMap<String, Refusal>,
}

#[derive(Serialize, Deserialize)]
struct Refusal {
    count: usize,
    /// The end of the backoff in Unix seconds, or `None` if the password may be tried at once.
    until: Option<f64>,
    /// Why the login failed, in words that hold no secret.
    cause: String,
    /// False after a 429, which may be a lock-out and says nothing of the password.
    is_rejection: bool,
}

#[derive(Default)]
struct Outage {
    count: usize,
    /// The last login's error, and when the next login may be tried.
    pause: Option<(Failure, Instant)>,
}

pub struct Logins {
    pool: Arc<TokenPool>,
    store: Arc<StoreCache>,
    upstream: String,
    outage: Mutex<Outage>,
    /// The login that MASV last accepted from this process.
    proven: Mutex<Option<Login>>,
    /// Computing a fingerprint is slow on purpose. The key is a quick hash, which stays in memory.
    fingerprints: Mutex<HashMap<String, String>>,
}

impl Logins {
    pub fn new(pool: Arc<TokenPool>, store: Arc<StoreCache>, upstream: String) -> Self {
        Self {
            pool,
            store,
            upstream,
            outage: Mutex::default(),
            proven: Mutex::default(),
            fingerprints: Mutex::default(),
        }
    }

    /// Logs in with `login`, which is one of `account`'s, unless a backoff forbids that.
    pub async fn log_in(
        &self,
        account: &Account,
        login: &Login,
        purpose: LoginPurpose,
    ) -> Result<SignedIn, Failure> {
        self.check_outage()?;
        let began = unix_now();
        let mut lock = None;
        let outcome = loop {
            let history = self.history(login).await;
            if let Some(refusal) = self.refusal_in(&history, login, purpose).await {
                break Err(refusal);
            }
            // A login that has just worked in another process was most likely made with the same password.
            if lock.is_some() || self.is_proven(login) || history.accepted >= began {
                break self.send(account, login, history, lock.is_some()).await;
            }
            lock = Lock::try_take(&self.store, self.key("login-lock", login), LOCK_LIFE).await;
            if lock.is_none() {
                tokio::time::sleep(LOCK_POLL).await;
            }
        };
        if let Some(lock) = lock {
            lock.release().await;
        }
        outcome
    }

    /// Lets the next login with this password go ahead at once, in any process.
    pub async fn end_backoff(&self, login: &Login) {
        *self.outage.lock() = Outage::default();
        let mut history = self.history(login).await;
        if !history.refused.is_empty()
            && let Some(refusal) = history.refused.get_mut(&self.fingerprint(login).await)
        {
            refusal.until = None;
            self.save(login, &history).await;
        }
    }

    fn is_proven(&self, login: &Login) -> bool {
        self.proven.lock().as_ref() == Some(login)
    }

    fn check_outage(&self) -> Result<(), Failure> {
        match &self.outage.lock().pause {
            Some((failure, until)) if Instant::now() < *until => {
                Err(failure.clone().retry_after(*until - Instant::now()))
            }
            _ => Ok(()),
        }
    }

    /// Returns the error of an earlier login with this password, if that forbids another one now.
    async fn refusal_in(
        &self,
        history: &History,
        login: &Login,
        purpose: LoginPurpose,
    ) -> Option<Failure> {
        if history.refused.is_empty() {
            return None;
        }
        let refusal = history.refused.get(&self.fingerprint(login).await)?;
        let seconds_left = refusal.until? - unix_now();
        (seconds_left > 0.0 || purpose == LoginPurpose::Trial).then(|| refusal.failure())
    }

    async fn send(
        &self,
        account: &Account,
        login: &Login,
        history: History,
        holds_lock: bool,
    ) -> Result<SignedIn, Failure> {
        self.pool.counters.logins.inc();
        let call = Call::sign_in(&login.email, login.password.expose_secret());
        let answer = match self.pool.api.send(&call, None).await {
            Ok(answer) => answer,
            Err(failure) => return Err(self.note_outage(failure)),
        };
        let reply = answer.reply;
        let mut tokens = reply.tokens.iter();
        if let Some(found) = tokens.find(|found| found.kind == TokenKind::User) {
            self.note_success(login, history, holds_lock).await;
            return Ok(SignedIn {
                token: found.secret.clone(),
                issued: answer.issued,
                teams: reply.teams(),
                user: reply.user(),
            });
        }
        if reply.refuses_login() {
            let mut cause = reply.why_no_login(|key| account.source_of(self.pool.account(), key));
            if let Some(hint) = account.hint() {
                cause = format!("{cause} Note that {hint}.");
            }
            let rejection = Reason::CredentialRejected.because(cause);
            Err(self.note_refusal(login, rejection).await)
        } else if reply.status == StatusCode::TOO_MANY_REQUESTS {
            Err(self.note_refusal(login, reply.unexpected()).await)
        } else {
            Err(self.note_outage(reply.unexpected()))
        }
    }

    async fn note_success(&self, login: &Login, mut history: History, holds_lock: bool) {
        *self.outage.lock() = Outage::default();
        *self.proven.lock() = Some(login.clone());
        let was_refused = !history.refused.is_empty()
            && (history.refused.remove(&self.fingerprint(login).await)).is_some();
        if holds_lock || was_refused {
            history.accepted = unix_now();
            self.save(login, &history).await;
        }
    }

    /// Starts or lengthens the password's backoff, and returns the error with its `Retry-After`.
    async fn note_refusal(&self, login: &Login, failure: Failure) -> Failure {
        let fingerprint = self.fingerprint(login).await;
        let mut history = self.history(login).await;
        let had_worked = self
            .proven
            .lock()
            .take_if(|proven| proven == login)
            .is_some();
        let earlier = history.refused.remove(&fingerprint);
        // A password that has stopped working was probably changed, to one that was tried too early.
        if had_worked && earlier.is_none() {
            for other in history.refused.values_mut() {
                other.until = None;
            }
        }
        if history.refused.len() >= MAX_REFUSED_PASSWORDS {
            history.refused.pop_first();
        }
        let count = earlier.map_or(0, |earlier| earlier.count);
        let refusal = Refusal {
            count: count + 1,
            until: Some(unix_now() + step(REFUSAL_BACKOFF, count).as_secs_f64()),
            is_rejection: failure.reason == Reason::CredentialRejected,
            cause: failure.detail,
        };
        let failure = refusal.failure();
        history.refused.insert(fingerprint, refusal);
        self.save(login, &history).await;
        failure
    }

    fn note_outage(&self, failure: Failure) -> Failure {
        // These never reached MASV, so they cannot count against the account.
        if matches!(
            failure.reason,
            Reason::UpstreamUnreachable | Reason::UpstreamTls | Reason::ProxyLoop
        ) {
            return failure;
        }
        let mut outage = self.outage.lock();
        let pause = step(OUTAGE_BACKOFF, outage.count).max(failure.retry_after.unwrap_or_default());
        outage.count += 1;
        outage.pause = Some((failure.clone(), Instant::now() + pause));
        failure.retry_after(pause)
    }

    /// While the store fails, this is what this process knows.
    async fn history(&self, login: &Login) -> History {
        let text = self.store.get(&self.key("login", login)).await;
        let text = text.unwrap_or_default().unwrap_or_default();
        serde_json::from_str(&text).unwrap_or_default()
    }

    async fn save(&self, login: &Login, history: &History) {
        let text = serde_json::to_string(history).expect("the history is plain data");
        self.store
            .put(self.key("login", login), &text, HISTORY_LIFE);
        self.store.flush().await;
    }

    /// MASV locks a user, so the key names the user and not the proxy's account.
    fn key(&self, kind: &str, login: &Login) -> String {
        let user = hash(login.email.to_lowercase().as_bytes());
        format!("{kind}|{}|{user}", self.upstream)
    }

    /// Tells a refused password from a changed one.
    ///
    /// A refused password may be nearly right. So the fingerprint is slow to compute, and too short to confirm a guess.
    async fn fingerprint(&self, login: &Login) -> String {
        let salt = self.key("login", login);
        let password = login.password.clone();
        let quick = hash(format!("{salt}|{}", password.expose_secret()).as_bytes());
        if let Some(known) = self.fingerprints.lock().get(&quick) {
            return known.clone();
        }
        let derive = tokio::task::spawn_blocking(move || {
            let mut bytes = [0; 3];
            let password = password.expose_secret().as_bytes();
            pbkdf2::derive(
                PBKDF2_HMAC_SHA256,
                FINGERPRINT_ROUNDS,
                salt.as_bytes(),
                password,
                &mut bytes,
            );
            hash(&bytes)
        });
        let fingerprint = derive.await.unwrap_or_default();
        self.fingerprints.lock().insert(quick, fingerprint.clone());
        fingerprint
    }
}

impl Refusal {
    fn failure(&self) -> Failure {
        let reason = if self.is_rejection {
            Reason::CredentialRejected
        } else {
            Reason::UpstreamError
        };
        let seconds_left = self.until.unwrap_or_default() - unix_now();
        let wait = Duration::try_from_secs_f64(seconds_left).unwrap_or_default();
        reason.because(&self.cause).retry_after(wait)
    }
}

fn step(seconds: [u64; 5], count: usize) -> Duration {
    Duration::from_secs(seconds[count.min(seconds.len() - 1)])
}
