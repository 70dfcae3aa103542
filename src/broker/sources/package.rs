//! Package tokens that need no link: management tokens, and the write tokens of portal packages.

use std::sync::Arc;
use std::time::Duration;

use async_trait::async_trait;
use tokio::time::Instant;

use super::paged_search::{PagedSearch, Paging};
use crate::broker::key::{Grant, Key};
use crate::broker::lookup_limiter::{LookupLimiter, Search};
use crate::broker::need::Need;
use crate::broker::negative_cache::CallId;
use crate::broker::records::Records;
use crate::broker::resolver::{Fetch, TokenSource};
use crate::broker::retry::Probe;
use crate::broker::teams::{self, Teams};
use crate::broker::token::Token;
use crate::failure::{Failure, Reason};
use crate::masv::{Call, Listing};

pub struct PackageSource {
    teams: Arc<Teams>,
    records: Arc<Records>,
    limiter: LookupLimiter,
    lists: PagedSearch,
}

#[async_trait]
impl TokenSource for PackageSource {
    async fn fetch(&self, fetch: &Fetch) -> Result<Option<Arc<Token>>, Failure> {
        match (fetch.job.key.grant, &fetch.stale) {
            (Grant::Management, _) => self.find(fetch).await.map(Some),
            (_, None) => self.records.load_token(&fetch.job.key).await,
            (_, Some(_)) => Err(Reason::TokenNotRenewable.because(
                "MASV no longer takes this portal package's upload token and gives none a second time, and the \
                 account's own rights do not reach the package. Create the package again and upload into that.",
            )),
        }
    }

    async fn probe(&self, key: &Key, token: &Arc<Token>, _: Option<CallId>) -> Probe {
        self.teams
            .user
            .common
            .api
            .probe(&Call::package(&key.id), token)
            .await
    }
}

impl PackageSource {
    pub fn new(teams: Arc<Teams>, records: Arc<Records>, max_pages: usize) -> Self {
        let lists = PagedSearch::new(teams.clone(), max_pages);
        Self {
            teams,
            records,
            limiter: LookupLimiter::default(),
            lists,
        }
    }

    /// Looks the id up in each team, and then pages through the teams' lists.
    async fn find(&self, fetch: &Fetch) -> Result<Arc<Token>, Failure> {
        let (cache, started) = (&self.teams.user.common.cache, Instant::now());
        let mut search = self
            .limiter
            .start(&fetch.client, fetch.stale.is_some())
            .await?;
        if let Some(token) = self.teams.cached_token(fetch) {
            return Ok(token);
        }
        if let Some(token) = self.look_up(fetch, &mut search).await? {
            return Ok(token);
        }
        let looked_up = Instant::now();
        let stopped_early = match self.lists.run(fetch, started, &mut search).await? {
            Paging::Found(token) => return Ok(token),
            Paging::NotFound { stopped_early } => stopped_early,
        };
        // If the paging had to log in again, the look-ups' 404s may have meant a dead user token.
        if cache
            .get(&Key::of_account(Grant::Login))
            .is_some_and(|token| token.issued.received.steady > looked_up)
            && let Some(token) = self.look_up(fetch, &mut search).await?
        {
            return Ok(token);
        }
        Err(search.give_up(self.not_found(&fetch.job.key.id, stopped_early)))
    }

    async fn look_up(
        &self,
        fetch: &Fetch,
        search: &mut Search,
    ) -> Result<Option<Arc<Token>>, Failure> {
        let (key, last_team) = (
            &fetch.job.key,
            fetch
                .stale
                .as_ref()
                .and_then(|token| token.parent.as_deref()),
        );
        let mut tried = Vec::new();
        // The second round is for teams that the account has joined lately.
        for max_age in [Duration::MAX, teams::FRESH] {
            let mut teams: Vec<_> = self
                .teams
                .no_older_than(max_age)
                .await?
                .iter()
                .map(|team| team.id.clone())
                .collect();
            teams.retain(|team| !tried.contains(team));
            teams.sort_by_key(|team| Some(team.as_str()) != last_team);
            for team in teams {
                let answer = self
                    .teams
                    .user
                    .search(
                        search,
                        Need::user(&fetch.client),
                        &Call::look_up(&team, &key.id),
                    )
                    .await?;
                if let Some(token) =
                    answer.cache_tokens(&self.teams.user.common.cache, key, Some(&team))
                {
                    return Ok(Some(token));
                }
                tried.push(team);
            }
        }
        Ok(None)
    }

    fn not_found(&self, id: &str, stopped_early: bool) -> Failure {
        let account = &self.teams.user.common.api.account;
        let finding = match stopped_early {
            false => {
                format!(
                    "The account {account:?} has no package with the id {id:?} in any of its teams. Check the id."
                )
            }
            true => format!(
                "The proxy did not find the package {id:?} in the account {account:?}. The search stopped after the \
                 {} newest packages of each list. If the id is right and the package is older, raise \
                 broker.max_pages, which is {}.",
                self.lists.max_pages.saturating_mul(Listing::PAGE_SIZE),
                self.lists.max_pages
            ),
        };
        Reason::PackageNotFound.because(format!(
            "{finding} For someone else's package, open its link through the proxy first: GET /v1/links/<link \
             id>?secret=<secret>, or the same under /files/links/."
        ))
    }
}
