//! Tells a dead API key or user token from a call that a good one may not make.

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
use crate::masv::{AnyCall, Call, Credential, Listing};
use crate::single_flight::SingleFlight;

/// Between probes for one call, and between logins that no probe has shown to be needed.
const MIN_INTERVAL: Duration = Duration::from_secs(2);

#[derive(Clone)]
struct Finding {
    token: Arc<Token>,
    asked: Instant,
    works: bool,
}

pub struct UserProbe {
    pool: Arc<TokenPool>,
    running: SingleFlight<Grant, Finding>,
    last: Mutex<Option<(CallId, Finding)>>,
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

    pub async fn run(&self, token: &Arc<Token>, call: Option<CallId>) -> Probe {
        match (token.grant, self.works(token, call).await) {
            (_, Ok(true)) => Probe::Works,
            (Grant::ApiKey, Ok(false)) => Probe::Refused,
            (Grant::Login, Ok(false)) if token.successes.load(Relaxed) > 0 => Probe::Refused,
            // MASV does not say, or it may be issuing tokens that it never takes.
            (Grant::Login, _) if self.may_renew_without_proof(token) => Probe::Refused,
            _ => Probe::Inconclusive,
        }
    }

    async fn works(&self, token: &Arc<Token>, call: Option<CallId>) -> Result<bool, Failure> {
        if let Some((last_call, last)) = &*self.last.lock()
            && call == Some(*last_call)
            && Arc::ptr_eq(&last.token, token)
            && last.asked.elapsed() < MIN_INTERVAL
        {
            return Ok(last.works);
        }
        let started = Instant::now();
        loop {
            let probe = ask(self.pool.clone(), token.clone());
            let finding = self.running.run(token.grant, None, probe).await?;
            // A probe that was already under way may be older than the token's death.
            if Arc::ptr_eq(&finding.token, token) && (finding.asked >= started || !finding.works) {
                *self.last.lock() = call.map(|call| (call, finding.clone()));
                return Ok(finding.works);
            }
        }
    }

    fn may_renew_without_proof(&self, token: &Arc<Token>) -> bool {
        match &mut *self.last_unproven_renewal.lock() {
            Some((last, at)) if at.elapsed() < MIN_INTERVAL => Arc::ptr_eq(last, token),
            last => {
                *last = Some((token.clone(), Instant::now()));
                true
            }
        }
    }
}

async fn ask(pool: Arc<TokenPool>, token: Arc<Token>) -> Result<Finding, Failure> {
    let asked = Instant::now();
    let works = is_accepted(&pool, &token.credential).await?;
    Ok(Finding {
        token,
        asked,
        works,
    })
}

/// Asks MASV whether it takes an API key or a user token.
pub(super) async fn is_accepted(
    pool: &TokenPool,
    credential: &Credential,
) -> Result<bool, Failure> {
    // A key may be good for its team and still not for the list of teams.
    let own_team = pool
        .team_id
        .as_deref()
        .map(|team| Call::page(team, Listing::Sent, 1).into());
    for call in std::iter::once(AnyCall::from(Call::teams())).chain(own_team) {
        let reply = pool.api.send(&call, Some(credential)).await?.reply;
        if reply.status.is_success() {
            return Ok(true);
        } else if !reply.is_denial() {
            return Err(reply.unexpected());
        }
    }
    Ok(false)
}
