//! The broker's own calls that need a credential. They are renewed and replayed like a client's.

use std::sync::Arc;

use http::StatusCode;

use super::attempt::Attempt;
use super::lookup_limiter::Search;
use super::need::Need;
use super::paced_api::{Answer, PacedApi};
use super::resolver::{Resolver, TokenSource};
use super::retry::is_refusal;
use crate::failure::Failure;
use crate::masv::Call;

#[derive(Clone)]
pub struct AuthorizedApi {
    pub paced: Arc<PacedApi>,
    pub resolver: Resolver,
}

impl AuthorizedApi {
    /// The same, and able to use the tokens of `source` too.
    pub fn with(mut self, source: Arc<dyn TokenSource>) -> Self {
        self.resolver.sources.push(source);
        self
    }

    /// Makes sure that there is a token for `need`, without using it.
    pub async fn prepare(&self, need: Need) -> Result<(), Failure> {
        Attempt::start(&self.resolver, need).await.map(drop)
    }

    pub async fn send(&self, need: Need, call: &Call) -> Result<Answer, Failure> {
        let mut attempt = Attempt::start(&self.resolver, need).await?;
        loop {
            let answer = self.paced.send(call, attempt.credential()).await?;
            let status = answer.reply.status;
            if status.is_success() {
                attempt.accepted(call.path());
            }
            let is_absent = call.is_look_up() && status == StatusCode::NOT_FOUND;
            if !is_refusal(status) || is_absent || !attempt.recover(status, call.path()).await? {
                return Ok(answer);
            }
        }
    }

    /// A call that counts against `search`. An error status is noted there, and the search goes on.
    pub async fn search(&self, search: &mut Search, need: Need, call: &Call) -> Result<Answer, Failure> {
        search.calls += 1;
        self.resolver.counters.lookups.inc();
        let answer = self.send(need, call).await?;
        let reply = &answer.reply;
        let is_conclusive = match reply.status {
            StatusCode::UNAUTHORIZED => false,
            // A server that lacks the look-up route need not say so in JSON.
            StatusCode::NOT_FOUND if call.is_look_up() => true,
            status => status.is_success() || reply.is_denial(),
        };
        if !is_conclusive {
            search.trouble.get_or_insert_with(|| reply.unexpected());
        }
        Ok(answer)
    }
}
