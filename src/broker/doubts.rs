//! Telling a dead user credential from a call that a good one may not make, by a cheap probe.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use futures_util::FutureExt;
use http::StatusCode;
use parking_lot::Mutex;
use tokio::time::Instant;

use super::flights::Flights;
use super::need::Source;
use super::{Broker, Token};
use crate::config::setting_name;
use crate::failure::Failure;
use crate::masv::{Call, Listing};

/// How long a rejected key gives way to the password.
const KEY_SUSPENSION: Duration = Duration::from_secs(60);
/// How long after a login that did not help the next must prove that it will.
const WARINESS: Duration = Duration::from_secs(600);
/// Between probes for one call, and between logins that nothing shows to be of use.
const SPACING: Duration = Duration::from_secs(2);

pub(super) struct Doubts {
    probes: Flights<Source, Verdict>,
    /// After the call that caused it.
    last_verdict: Mutex<Option<(u64, Verdict)>>,
    last_replaced_blindly: Mutex<Option<(Arc<Token>, Instant)>>,
    key_rejected: Mutex<Option<Instant>>,
    needless_login: Mutex<Option<Instant>>,
}

#[derive(Clone)]
struct Verdict {
    token: Arc<Token>,
    asked: Instant,
    works: bool,
}

impl Doubts {
    pub fn new() -> Self {
        Self {
            probes: Flights::new(),
            last_verdict: Mutex::default(),
            last_replaced_blindly: Mutex::default(),
            key_rejected: Mutex::default(),
            needless_login: Mutex::default(),
        }
    }

    pub fn is_key_suspended(&self) -> bool {
        is_within(&self.key_rejected, KEY_SUSPENSION)
    }

    pub fn note_needless_login(&self) {
        *self.needless_login.lock() = Some(Instant::now());
    }

    fn may_replace_blindly(&self, token: &Arc<Token>) -> bool {
        match &mut *self.last_replaced_blindly.lock() {
            Some((last, at)) if at.elapsed() < SPACING => Arc::ptr_eq(last, token),
            last => {
                *last = Some((token.clone(), Instant::now()));
                true
            }
        }
    }
}

impl Broker {
    pub(super) async fn check_api_key(self: &Arc<Self>) -> Result<(), Failure> {
        let Some(key) = &self.user.api_key else {
            return Ok(());
        };
        if self.works(key, Some(0)).await? {
            return Ok(());
        }
        *self.doubts.key_rejected.lock() = Some(Instant::now());
        Err(self.rejected(format!(
            "MASV rejects the proxy's API key. Check {} (or its file): the key may be mistyped, expired or deleted.",
            setting_name(&self.name, "api_key")
        )))
    }

    /// A 404 is too common to be worth a login unasked, and so is any refusal once a login has not helped.
    pub(super) async fn login_may_help(self: &Arc<Self>, token: &Arc<Token>, status: StatusCode, call: u64) -> bool {
        if status != StatusCode::NOT_FOUND && !is_within(&self.doubts.needless_login, WARINESS) {
            return true;
        }
        match self.works(token, (status != StatusCode::UNAUTHORIZED).then_some(call)).await {
            Ok(true) => false,
            Ok(false) if token.has_worked.load(Relaxed) => true,
            // MASV does not say, or may be issuing tokens that it never takes.
            _ => self.doubts.may_replace_blindly(token),
        }
    }

    /// A recent verdict serves only a repeat of the same `call`: another's refusal is news.
    async fn works(self: &Arc<Self>, token: &Arc<Token>, call: Option<u64>) -> Result<bool, Failure> {
        if let Some((cause, verdict)) = &*self.doubts.last_verdict.lock()
            && call == Some(*cause)
            && Arc::ptr_eq(&verdict.token, token)
            && verdict.asked.elapsed() < SPACING
        {
            return Ok(verdict.works);
        }
        let since = Instant::now();
        loop {
            let probe = || self.clone().probe(token.clone()).boxed();
            let verdict = self.doubts.probes.run(token.source, None, probe).await?;
            // The probe that was under way may be older than the token's death.
            if Arc::ptr_eq(&verdict.token, token) && (verdict.asked >= since || !verdict.works) {
                *self.doubts.last_verdict.lock() = call.map(|call| (call, verdict.clone()));
                return Ok(verdict.works);
            }
        }
    }

    async fn probe(self: Arc<Self>, token: Arc<Token>) -> Result<Verdict, Failure> {
        let asked = Instant::now();
        // A key may be good for its team and still not for the list of teams.
        let own_team = self.account.team_id.as_ref().map(|team| Call::page(team, Listing::Sent, 1));
        for call in [Some(Call::teams()), own_team].into_iter().flatten() {
            let reply = self.call(&call, Some(&token.credential)).await?.reply;
            if reply.status.is_success() {
                token.has_worked.store(true, Relaxed);
                self.note_credential_works();
                return Ok(Verdict { token, asked, works: true });
            } else if !reply.is_denial() {
                return Err(reply.unexpected());
            }
        }
        Ok(Verdict { token, asked, works: false })
    }
}

fn is_within(since: &Mutex<Option<Instant>>, span: Duration) -> bool {
    since.lock().is_some_and(|since| since.elapsed() < span)
}
