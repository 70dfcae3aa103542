//! Pages through the teams' lists, for a package that the look-up by id does not find.

use std::collections::HashSet;
use std::sync::Arc;
use std::time::Duration;

use tokio::sync::Mutex;
use tokio::time::Instant;

use crate::broker::lookup_limiter::Search;
use crate::broker::need::Need;
use crate::broker::resolver::Fetch;
use crate::broker::teams::Teams;
use crate::broker::token::Token;
use crate::failure::Failure;
use crate::masv::{Call, Listing};

/// For this long after a full search, an id that it did not see can only be a new package's.
const INDEX_TTL: Duration = Duration::from_secs(60);

pub enum Paging {
    Found(Arc<Token>),
    NotFound {
        /// Whether a list was longer than `max_pages`.
        stopped_early: bool,
    },
}

/// What the last full search saw.
struct Index {
    created: Instant,
    /// When the last search for newer packages began.
    updated: Instant,
    ids: HashSet<String>,
    stopped_early: bool,
}

pub struct PagedSearch {
    teams: Arc<Teams>,
    pub max_pages: usize,
    /// One search runs at a time, and those that wait for it profit from it.
    index: Mutex<Option<Index>>,
}

impl PagedSearch {
    pub fn new(teams: Arc<Teams>, max_pages: usize) -> Self {
        Self {
            teams,
            max_pages,
            index: Mutex::default(),
        }
    }

    /// `wanted_since` is when the caller began to look for the package.
    pub async fn run(
        &self,
        fetch: &Fetch,
        wanted_since: Instant,
        search: &mut Search,
    ) -> Result<Paging, Failure> {
        let (key, cache) = (&fetch.job.key, &self.teams.user.common.cache);
        let mut index = self.index.lock().await;
        if let Some(token) = self.teams.cached_token(fetch) {
            return Ok(Paging::Found(token));
        }
        let known = index
            .as_mut()
            .filter(|index| index.created.elapsed() < INDEX_TTL && !index.ids.contains(&*key.id));
        if let Some(known) = known
            .as_ref()
            .filter(|known| fetch.stale.is_none() && known.updated >= wanted_since)
        {
            return Ok(Paging::NotFound {
                stopped_early: known.stopped_early,
            });
        }

        let (started, teams) = (Instant::now(), self.teams.all().await?);
        let mut lists = Vec::new();
        for team in teams.iter() {
            lists.extend(Listing::BOTH.map(|listing| (&team.id, listing, 0)));
        }
        let (mut seen, mut is_reliable) = (HashSet::new(), true);
        // Page by page across all lists, so that the newest packages come first.
        for page in 1..=self.max_pages {
            for (team, listing, earlier_records) in std::mem::take(&mut lists) {
                let answer = self
                    .teams
                    .user
                    .search(
                        search,
                        Need::user(&fetch.client),
                        &Call::page(team, listing, page),
                    )
                    .await?;
                if let Some(token) = answer.cache_tokens(cache, key, Some(team)) {
                    return Ok(Paging::Found(token));
                }
                let reply = &answer.reply;
                is_reliable &= reply.status.is_success() || reply.is_denial();
                let ids: Vec<&str> = reply
                    .records()
                    .iter()
                    .filter_map(|record| record["id"].as_str())
                    .collect();
                let records = earlier_records + ids.len() as u64;
                let total = reply.json["metadata"]["total"].as_u64();
                let has_more =
                    total.map_or(ids.len() >= Listing::PAGE_SIZE, |total| records < total);
                let reached_known = known
                    .as_ref()
                    .is_some_and(|known| ids.iter().any(|id| known.ids.contains(*id)));
                // A page with nothing new means that MASV ignores `page`.
                let has_new = ids.iter().any(|id| !seen.contains(*id));
                seen.extend(ids.into_iter().map(str::to_owned));
                if has_more && has_new && !reached_known {
                    lists.push((team, listing, records));
                }
            }
            if lists.is_empty() {
                break;
            }
        }

        let stopped_early =
            !lists.is_empty() || known.as_ref().is_some_and(|known| known.stopped_early);
        match known {
            _ if !is_reliable => {}
            Some(known) => {
                known.ids.extend(seen);
                (known.updated, known.stopped_early) = (started, stopped_early);
            }
            None => {
                *index = Some(Index {
                    created: started,
                    updated: started,
                    ids: seen,
                    stopped_early,
                })
            }
        }
        Ok(Paging::NotFound { stopped_early })
    }
}
