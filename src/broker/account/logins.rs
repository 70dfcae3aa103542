//! Logs in with a password, without getting the account locked.
//!
//! MASV may lock an account after a few failed logins. So the backoff after a refusal is kept in
//! the store, where restarts, replicas and commands share it. Until MASV has accepted a process's
//! password, that process takes the *login lock* in the store before each login. Otherwise
//! processes that start together with a wrong password would each fail once.
//!
//! A failed login is of one of two kinds, and each kind has a separate backoff:
//!
//! - A *refusal* means that MASV rejected the password or answered 429.
//! - An *outage* is any other failure, such as a timeout or a 500.
//!
//! The store never holds a password. A refused password is named by its *fingerprint*, which is a
//! short, slow hash.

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

/// Lists the seconds to wait after the first, the second and each further refusal of a password.
/// These waits allow two logins in the first minute, and four in the first quarter of an hour.
const REFUSAL_BACKOFF: [u64; 5] = [15, 60, 300, 900, 3600];
/// Lists the seconds to wait after the first, the second and each further login that fails because
/// of an outage.
const OUTAGE_BACKOFF: [u64; 5] = [1, 2, 5, 15, 30];
/// Sets how long the store keeps a user's login history.
const HISTORY_LIFE: Duration = Duration::from_secs(30 * 86_400);
/// Limits how many refused passwords the history remembers.
const MAX_REFUSED_PASSWORDS: usize = 8;
/// Sets how soon the login lock expires if the process that holds it is killed.
const LOCK_LIFE: Duration = Duration::from_secs(5);
/// Sets how long a process waits between two tries to take the login lock.
const LOCK_POLL: Duration = Duration::from_millis(50);
/// Sets the number of PBKDF2 iterations, which makes a fingerprint slow to compute.
const FINGERPRINT_ROUNDS: NonZeroU32 = NonZeroU32::new(100_000).unwrap();
/// Keeps a fingerprint so short that many passwords share it. Someone who reads the store then
/// cannot use the fingerprint to confirm a guess at the password.
const FINGERPRINT_BYTES: usize = 3;

/// Says why the proxy logs in, which decides whether a refused password is tried again.
#[derive(Clone, Copy, PartialEq)]
pub enum LoginPurpose {
    /// The proxy needs a user token for the password in use. After a refusal, that password is
    /// tried again when its backoff ends.
    Token,
    /// The proxy tests a new password while the old password still works. After a refusal, the new
    /// password is not tried again automatically.
    Trial,
}

/// Holds what a successful login returns.
pub struct SignedIn {
    pub token: String,
    /// Says when the token was issued.
    pub issued: Issued,
    pub teams: Vec<Team>,
    /// Holds MASV's description of the user.
    pub user: Value,
}

/// Holds what all processes on the store know about one user's logins. `docs/state.md` gives the
/// format.
#[derive(Default, Serialize, Deserialize)]
#[serde(default)]
struct LoginHistory {
    /// Holds when a login last worked, in Unix seconds. Processes that are waiting for the login
    /// lock watch this time. The time is updated only if the login held the lock, or if its
    /// password had been refused before.
    accepted: f64,
    /// Holds the refused passwords, by their fingerprints.
    refused: BTreeMap<String, RefusedPassword>,
}

/// Describes the refusals of one password.
#[derive(Serialize, Deserialize)]
struct RefusedPassword {
    count: usize,
    /// Holds the end of the backoff in Unix seconds. Is `None` if the backoff was lifted, for
    /// example by a reload. Another [`LoginPurpose::Trial`] needs `None`: a backoff that has merely
    /// run out still forbids a trial.
    until: Option<f64>,
    /// Says why the login failed, in words that contain no secret.
    cause: String,
    /// Is true if MASV rejected the password. Is false after a 429, which may be a lock-out and
    /// says nothing about the password.
    is_rejection: bool,
}

/// Tracks the consecutive logins that failed without a refusal. Each process keeps this state in
/// memory.
#[derive(Default)]
struct Outage {
    failed_logins: usize,
    /// Holds the last login's error, and when the next login may be tried.
    pause: Option<(Failure, Instant)>,
}

/// Sends an account's logins, and enforces the backoffs between them.
pub struct Logins {
    /// Provides the account's name, its counters and its client for MASV's API.
    pool: Arc<TokenPool>,
    store: Arc<StoreCache>,
    /// Holds MASV's origin, which is part of the name of each store entry.
    upstream: String,
    outage: Mutex<Outage>,
    /// Holds the email address and password that MASV last accepted from this process.
    proven: Mutex<Option<Login>>,
    /// Caches fingerprints, which are slow to compute on purpose. The map's key is a fast hash of
    /// the password. That hash never leaves memory.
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

    /// Logs in with `login`, which belongs to `account`. During a backoff, returns the earlier
    /// error without calling MASV.
    pub async fn log_in(
        &self,
        account: &Account,
        login: &Login,
        purpose: LoginPurpose,
    ) -> Result<SignedIn, Failure> {
        self.fail_during_outage_backoff()?;
        let began = unix_now();
        let mut lock = None;
        // The history is read again after each try to take the lock, because the lock's last holder
        // may have recorded a refusal or a success.
        let outcome = loop {
            let history = self.history(login).await;
            if let Some(refusal) = self.blocking_refusal(&history, login, purpose).await {
                break Err(refusal);
            }
            // The lock only keeps a wrong password from being tried by many processes at once. If a
            // login has just worked in another process, this process most likely has the same,
            // correct password.
            let has_just_worked_elsewhere = history.accepted >= began;
            let may_send = lock.is_some() || self.is_proven(login) || has_just_worked_elsewhere;
            if may_send {
                break self.send(account, login, history, lock.as_ref()).await;
            }
            lock =
                Lock::try_take(&self.store, self.entry_name("login-lock", login), LOCK_LIFE).await;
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
        // The fingerprint is slow to compute, so it is skipped if no password was refused.
        if !history.refused.is_empty()
            && let Some(refusal) = history.refused.get_mut(&self.fingerprint(login).await)
        {
            refusal.until = None;
            self.save(login, &history).await;
        }
    }

    /// Returns whether `login` is what MASV last accepted from this process.
    fn is_proven(&self, login: &Login) -> bool {
        self.proven.lock().as_ref() == Some(login)
    }

    /// Returns the last login's error while the backoff after an outage lasts.
    fn fail_during_outage_backoff(&self) -> Result<(), Failure> {
        match &self.outage.lock().pause {
            Some((failure, until)) if Instant::now() < *until => {
                Err(failure.clone().retry_after(*until - Instant::now()))
            }
            _ => Ok(()),
        }
    }

    /// Returns the error of an earlier login with this password, if that refusal still forbids
    /// another login.
    async fn blocking_refusal(
        &self,
        history: &LoginHistory,
        login: &Login,
        purpose: LoginPurpose,
    ) -> Option<Failure> {
        // The fingerprint is slow to compute, so it is skipped if no password was refused.
        if history.refused.is_empty() {
            return None;
        }
        let refusal = history.refused.get(&self.fingerprint(login).await)?;
        let Some(backoff_end) = refusal.until else {
            // The backoff was lifted.
            return None;
        };
        let seconds_left = backoff_end - unix_now();
        // A trial is not repeated even after its backoff. The old password still works, and more
        // refusals could get the account locked.
        if seconds_left > 0.0 || purpose == LoginPurpose::Trial {
            return Some(refusal.failure());
        }
        None
    }

    /// Sends the login to MASV, and remembers the outcome. `lock` is the login lock, if this
    /// process holds it.
    async fn send(
        &self,
        account: &Account,
        login: &Login,
        history: LoginHistory,
        lock: Option<&Lock>,
    ) -> Result<SignedIn, Failure> {
        self.pool.counters.logins.inc();
        let call = Call::sign_in(&login.email, login.password.expose_secret());
        let credential = None;
        let answer = match self.pool.api.send(&call, credential).await {
            Ok(answer) => answer,
            Err(failure) => return Err(self.remember_outage(failure)),
        };
        let reply = answer.reply;
        let mut tokens = reply.tokens.iter();
        if let Some(found) = tokens.find(|found| found.kind == TokenKind::User) {
            self.remember_success(login, history, lock).await;
            return Ok(SignedIn {
                token: found.secret.clone(),
                issued: answer.issued,
                teams: reply.teams(),
                user: reply.user(),
            });
        }
        if reply.refuses_login() {
            let setting_name =
                |field: &str| account.setting_name_of(self.pool.account_name(), field);
            let mut cause = reply.why_no_login(setting_name);
            // The hint points out a likely slip, such as quotes around the password.
            if let Some(hint) = account.password_hint() {
                cause = format!("{cause} Note that {hint}.");
            }
            let rejection = Reason::CredentialRejected.because(cause);
            Err(self.remember_refusal(login, rejection).await)
        } else if reply.status == StatusCode::TOO_MANY_REQUESTS {
            // A 429 may mean that the account is locked out, so it gets the longer, shared backoff.
            Err(self.remember_refusal(login, reply.unexpected()).await)
        } else {
            Err(self.remember_outage(reply.unexpected()))
        }
    }

    /// Ends the backoffs after a successful login, and tells any process that may be waiting for
    /// the outcome.
    async fn remember_success(
        &self,
        login: &Login,
        mut history: LoginHistory,
        lock: Option<&Lock>,
    ) {
        *self.outage.lock() = Outage::default();
        *self.proven.lock() = Some(login.clone());
        let mut was_refused = false;
        // The fingerprint is slow to compute, so it is skipped if no password was refused.
        if !history.refused.is_empty() {
            let fingerprint = self.fingerprint(login).await;
            was_refused = history.refused.remove(&fingerprint).is_some();
        }
        // The history is saved only if other processes need the news: they may be waiting for the
        // lock, or backing off from this password.
        if lock.is_some() || was_refused {
            history.accepted = unix_now();
            self.save(login, &history).await;
        }
    }

    /// Starts or lengthens the password's backoff, and returns the error with its `Retry-After`.
    async fn remember_refusal(&self, login: &Login, failure: Failure) -> Failure {
        let fingerprint = self.fingerprint(login).await;
        let mut history = self.history(login).await;
        // If MASV had accepted this password before, it no longer counts as proven.
        let formerly_proven = self.proven.lock().take_if(|proven| proven == login);
        let earlier_refusal = history.refused.remove(&fingerprint);
        // A password that stops working was probably changed at MASV. The new password may have
        // been refused only because it was tried before that change, so the backoffs of all other
        // passwords end.
        let has_just_stopped_working = formerly_proven.is_some() && earlier_refusal.is_none();
        if has_just_stopped_working {
            for refusal in history.refused.values_mut() {
                refusal.until = None;
            }
        }
        if history.refused.len() >= MAX_REFUSED_PASSWORDS {
            // The map is ordered by fingerprint, so this drops an arbitrary password.
            history.refused.pop_first();
        }
        let earlier_count = earlier_refusal.map_or(0, |refusal| refusal.count);
        let backoff = backoff_step(REFUSAL_BACKOFF, earlier_count);
        let refusal = RefusedPassword {
            count: earlier_count + 1,
            until: Some(unix_now() + backoff.as_secs_f64()),
            is_rejection: failure.reason == Reason::CredentialRejected,
            cause: failure.detail,
        };
        let failure = refusal.failure();
        history.refused.insert(fingerprint, refusal);
        self.save(login, &history).await;
        failure
    }

    /// Pauses logins after a failure that was not a refusal, and returns the error with its
    /// `Retry-After`.
    fn remember_outage(&self, failure: Failure) -> Failure {
        // These failures need no pause. The login never reached MASV, so repeating it cannot get
        // the account locked.
        if matches!(
            failure.reason,
            Reason::UpstreamUnreachable | Reason::UpstreamTls | Reason::ProxyLoop
        ) {
            return failure;
        }
        let mut outage = self.outage.lock();
        let backoff = backoff_step(OUTAGE_BACKOFF, outage.failed_logins);
        let pause = backoff.max(failure.retry_after.unwrap_or_default());
        outage.failed_logins += 1;
        outage.pause = Some((failure.clone(), Instant::now() + pause));
        failure.retry_after(pause)
    }

    /// Reads the user's login history. A history that is missing or unreadable counts as empty.
    ///
    /// While the store is down, the store's cache still returns what this process has saved.
    async fn history(&self, login: &Login) -> LoginHistory {
        match self.store.get(&self.entry_name("login", login)).await {
            Ok(Some(text)) => serde_json::from_str(&text).unwrap_or_default(),
            Ok(None) | Err(_) => LoginHistory::default(),
        }
    }

    /// Writes the user's login history, and flushes the cache so that other processes see it at
    /// once.
    async fn save(&self, login: &Login, history: &LoginHistory) {
        let text = serde_json::to_string(history).expect("the history is plain data");
        self.store
            .put(self.entry_name("login", login), &text, HISTORY_LIFE);
        self.store.flush().await;
    }

    /// Returns the name of a store entry about the user, such as `login|<origin>|<hash of email>`.
    ///
    /// The name depends on the email address, and not on the account's name in the settings. MASV
    /// counts failed logins by user, so all accounts with that address must share the entry.
    fn entry_name(&self, kind: &str, login: &Login) -> String {
        let user = hash(login.email.to_lowercase().as_bytes());
        format!("{kind}|{}|{user}", self.upstream)
    }

    /// Returns a fingerprint of the password, by which a refused password can be told from a new
    /// password.
    ///
    /// The fingerprint goes into the store, where it must not give the password away. Even a
    /// refused password is sensitive, because it may be the real password with a typo. So the
    /// fingerprint is slow to compute, and too short to confirm a guess.
    async fn fingerprint(&self, login: &Login) -> String {
        let salt = self.entry_name("login", login);
        let password = login.password.clone();
        let fast_hash = hash(format!("{salt}|{}", password.expose_secret()).as_bytes());
        if let Some(known) = self.fingerprints.lock().get(&fast_hash) {
            return known.clone();
        }
        let derive = tokio::task::spawn_blocking(move || {
            let mut bytes = [0; FINGERPRINT_BYTES];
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
        // The task fails only if it panics or the runtime shuts down.
        let fingerprint = derive.await.unwrap_or_default();
        self.fingerprints
            .lock()
            .insert(fast_hash, fingerprint.clone());
        fingerprint
    }
}

impl RefusedPassword {
    /// Returns the refusal as an error whose `Retry-After` is the rest of the backoff.
    fn failure(&self) -> Failure {
        let reason = if self.is_rejection {
            Reason::CredentialRejected
        } else {
            Reason::UpstreamError
        };
        let seconds_left = self.until.unwrap_or_default() - unix_now();
        // The conversion fails if the backoff has ended or was lifted, and the wait is then zero.
        let wait = Duration::try_from_secs_f64(seconds_left).unwrap_or_default();
        reason.because(&self.cause).retry_after(wait)
    }
}

/// Returns the wait after `earlier_failures` failures in a row. The last entry of `seconds`
/// repeats.
fn backoff_step(seconds: [u64; 5], earlier_failures: usize) -> Duration {
    Duration::from_secs(seconds[earlier_failures.min(seconds.len() - 1)])
}
