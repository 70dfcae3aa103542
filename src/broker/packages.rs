//! Finding the management token of a package that is known only by its id.

use std::sync::Arc;
use std::time::Duration;

use tokio::time::Instant;

use super::calls::{Answer, token_for};
use super::lanes::{Quarry, Search};
use super::need::{Key, Source};
use super::{Broker, Need, Token, teams};
use crate::failure::{Failure, Reason};
use crate::masv::Call;

/// The package that is being searched for.
pub(super) struct Wanted<'a> {
    pub id: &'a str,
    pub client: &'a Arc<str>,
    /// Its stale token, which shows that it exists.
    pub held: Option<&'a Arc<Token>>,
    pub since: Instant,
}

impl Broker {
    pub(super) async fn find_package(
        self: &Arc<Self>,
        id: &str,
        client: &Arc<str>,
        held: Option<&Arc<Token>>,
    ) -> Result<Arc<Token>, Failure> {
        let wanted = Wanted { id, client, held, since: Instant::now() };
        let mut search = self.lanes.enter(client, Quarry::Package, held.is_some()).await?;
        if let Some(token) = self.learned_meanwhile(&wanted) {
            return Ok(token);
        }
        if let Some(token) = self.look_up(&wanted, &mut search).await? {
            return Ok(token);
        }
        let looked_up = Instant::now();
        if let Some(token) = self.walk(&wanted, &mut search).await? {
            return Ok(token);
        }
        // If the walk had to sign in again, the look-ups' 404s may have meant a dead user token.
        if self.cache.user_token().is_some_and(|token| token.issue.received.steady > looked_up)
            && let Some(token) = self.look_up(&wanted, &mut search).await?
        {
            return Ok(token);
        }
        Err(search.give_up(Reason::PackageNotFound.because(format!(
            "The account {:?} has no package with the id {id:?} in any of its teams. Check the id. For someone \
             else's package, open its link through the proxy first: GET /v1/links/<link id>?secret=<secret>.",
            self.name
        ))))
    }

    pub(super) fn learned_meanwhile(&self, wanted: &Wanted) -> Option<Arc<Token>> {
        self.newer_than(Key::new(Source::Management, wanted.id, ""), wanted.held)
    }

    async fn look_up(
        self: &Arc<Self>,
        wanted: &Wanted<'_>,
        search: &mut Search,
    ) -> Result<Option<Arc<Token>>, Failure> {
        let home = wanted.held.and_then(|token| token.parent.as_deref());
        let mut tried: Vec<String> = Vec::new();
        // The second round is for teams that the account has joined lately.
        for max_age in [Duration::MAX, teams::FRESH] {
            let mut teams: Vec<String> = self.teams(max_age).await?.iter().map(|team| team.id.clone()).collect();
            teams.retain(|team| !tried.contains(team));
            teams.sort_by_key(|team| Some(team.as_str()) != home);
            for team in teams {
                let answer =
                    self.search_call(search, Need::user(wanted.client), &Call::look_up(&team, wanted.id), true).await?;
                if let Some(token) = token_for(wanted.id, self.keep(&answer, Source::Management, "", Some(&team))) {
                    return Ok(Some(token));
                }
                tried.push(team);
            }
        }
        Ok(None)
    }

    /// A call that counts against the search. An error status is noted, and the search goes on.
    pub(super) async fn search_call(
        self: &Arc<Self>,
        search: &mut Search,
        need: Need<'_>,
        call: &Call,
        may_be_absent: bool,
    ) -> Result<Answer, Failure> {
        search.calls += 1;
        self.counters.lookups.inc();
        let answer = self.call_for(need, call, may_be_absent).await?;
        let reply = &answer.reply;
        let is_answer =
            reply.is_denial() && reply.status != http::StatusCode::UNAUTHORIZED || reply.status.is_success();
        if !is_answer {
            search.trouble.get_or_insert_with(|| reply.unexpected());
        }
        Ok(answer)
    }
}
