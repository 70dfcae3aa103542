//! Tests whether MASV still accepts the API key or the user token.
//!
//! Such a probe tells a dead credential from a call that even a working credential may not make.
//! Both credentials are held as a [`Token`]: the API key with [`Grant::ApiKey`], and the user token
//! with [`Grant::Login`].

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use parking_lot::Mutex;
use tokio::time::Instant;

use crate::broker::key::Grant;
use crate::broker::negative_cache::CallId;
use crate::broker::retry::Probe;
use crate::broker::token::Token;
use crate::broker::token_pool::TokenPool;
use crate::failure::Failure;
use crate::masv::{AnyCall, Call, Credential, PackageListKind};
use crate::single_flight::SingleFlight;

/// Sets how long a probe's result may be reused for the same call. This interval must also pass
/// between two renewals of a user token that no probe has proved dead.
const MIN_INTERVAL: Duration = Duration::from_secs(2);

/// Says whether a token worked when MASV was asked about it.
#[derive(Clone)]
struct ProbeResult {
    token: Arc<Token>,
    asked: Instant,
    works: bool,
}

/// Probes the account's credentials. Concurrent callers share one probe.
pub struct UserProbe {
    pool: Arc<TokenPool>,
    running: SingleFlight<Grant, ProbeResult>,
    /// Holds the last result, and the call that it may be reused for.
    last: Mutex<Option<(CallId, ProbeResult)>>,
    /// Holds the last user token that [`Self::may_renew_without_proof`] allowed to be renewed, and
    /// when that happened.
    last_unproven_renewal: Mutex<Option<(Arc<Token>, Instant)>>,
}

impl UserProbe {
    pub fn new(pool: Arc<TokenPool>) -> Self {
        Self {
            running: SingleFlight::new(&pool.failure_epoch),
            pool,
            last: Mutex::default(),
            last_unproven_renewal: Mutex::default(),
        }
    }

    /// Probes the token. The result [`Probe::Refused`] tells the caller to renew the token.
    ///
    /// `call` identifies the call that MASV has refused. If it is given, a recent result for the
    /// same call may be reused.
    pub async fn run(&self, token: &Arc<Token>, call: Option<CallId>) -> Probe {
        let works = self.works(token, call).await;
        match (token.grant, works) {
            (_, Ok(true)) => Probe::Works,
            (Grant::ApiKey, Ok(false)) => Probe::Refused,
            // This user token has worked before, so it has died and a new login should help.
            (Grant::Login, Ok(false)) if token.successes.load(Relaxed) > 0 => Probe::Refused,
            // Either the probe got no clear answer, or this token has never worked. In both cases a
            // new login may not help, so such renewals are rate-limited.
            (Grant::Login, _) if self.may_renew_without_proof(token) => Probe::Refused,
            _ => Probe::Inconclusive,
        }
    }

    /// Returns whether MASV accepts the token. Fails if MASV gives no clear answer.
    async fn works(&self, token: &Arc<Token>, call: Option<CallId>) -> Result<bool, Failure> {
        if let Some((last_call, last)) = &*self.last.lock()
            && call == Some(*last_call)
            && Arc::ptr_eq(&last.token, token)
            && last.asked.elapsed() < MIN_INTERVAL
        {
            return Ok(last.works);
        }
        let started = Instant::now();
        // Concurrent callers share a probe, so repeat until a result applies to this caller.
        loop {
            let probe = probe_once(self.pool.clone(), token.clone());
            let ignore_failures_before = None;
            let result = self
                .running
                .run(token.grant, ignore_failures_before, probe)
                .await?;
            // A shared probe may be about another token, or may have started before this method
            // did. A success from such an earlier probe is out of date, because the token may have
            // died since. A refusal still holds.
            let is_up_to_date = result.asked >= started || !result.works;
            if Arc::ptr_eq(&result.token, token) && is_up_to_date {
                // Without a call to reuse it for, the result is not kept.
                *self.last.lock() = call.map(|call| (call, result.clone()));
                return Ok(result.works);
            }
        }
    }

    /// Returns whether the token may be renewed although nothing proves that it is dead.
    ///
    /// Only one token may be renewed in each [`MIN_INTERVAL`]. That token gets `true` every time,
    /// because all its callers share one renewal.
    fn may_renew_without_proof(&self, token: &Arc<Token>) -> bool {
        let mut last_renewal = self.last_unproven_renewal.lock();
        if let Some((last_token, at)) = &*last_renewal
            && at.elapsed() < MIN_INTERVAL
        {
            return Arc::ptr_eq(last_token, token);
        }
        *last_renewal = Some((token.clone(), Instant::now()));
        true
    }
}

async fn probe_once(pool: Arc<TokenPool>, token: Arc<Token>) -> Result<ProbeResult, Failure> {
    let asked = Instant::now();
    let works = is_accepted(&pool, &token.credential).await?;
    Ok(ProbeResult {
        token,
        asked,
        works,
    })
}

/// Returns whether MASV accepts an API key or a user token. Fails if MASV gives no clear answer.
pub(super) async fn is_accepted(
    pool: &TokenPool,
    credential: &Credential,
) -> Result<bool, Failure> {
    // An API key may be allowed to use its team but not to list the teams. So if MASV refuses that
    // list, the configured team's packages are tried too.
    let list_packages = pool
        .team_id
        .as_deref()
        .map(|team| Call::page(team, PackageListKind::Sent, 1).into());
    for call in std::iter::once(AnyCall::from(Call::teams())).chain(list_packages) {
        let reply = pool.api.send(&call, Some(credential)).await?.reply;
        if reply.status.is_success() {
            return Ok(true);
        }
        // An error that is not MASV's own verdict, such as a 500, says nothing about the
        // credential.
        if !reply.is_definite_4xx() {
            return Err(reply.unexpected());
        }
    }
    Ok(false)
}
