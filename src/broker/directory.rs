//! Finds the account's packages at MASV, and with them their management tokens. Each account has one directory.
//!
//! MASV may or may not find a package by its id. Otherwise the package is somewhere in a team's two paged lists.
//!
//! - `notes` remembers where each package was last seen. A note is a hint, and never proof of scope or existence.
//! - `locator` finds a noted package again, outward from that place.
//! - `walk` knows how far each list has just been read, so that a search for an unknown id goes on from there.
//! - `search` is one search, which uses those three in turn.
//!
//! Callers share the fetch of a page, and each page that is read fills the token cache and the notes.

mod client_listing;
mod lists;
mod locator;
mod notes;
mod search;
#[cfg(test)]
mod tests;
mod walk;

use std::collections::HashMap;
use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use tokio::time::Instant;

use super::cache::TokenCache;
use super::key::{Grant, Key};
use super::lookup_limiter::{LookupLimiter, within};
use super::token::Token;
use crate::failure::Failure;
use crate::masv::Listing;
use crate::single_flight::{FailureEpoch, Pending, SingleFlight};
pub use client_listing::{ClientListing, ListCall};
pub use lists::MasvLists;
use lists::{List, Lists, Page};
pub use notes::Notes;
use notes::{Note, Place};
use search::Search;
use walk::{NextPage, Walk};

/// The package that a caller is looking for.
pub struct Wanted<'a> {
    pub id: &'a Arc<str>,
    /// The client whose limits apply.
    pub client: &'a Arc<str>,
    /// `None` searches the whole account.
    pub scope: Option<SearchScope<'a>>,
    /// The token to replace.
    pub stale: Option<&'a Arc<Token>>,
    pub is_background: bool,
}

/// The teams and the portals to which a search is confined, by their ids.
#[derive(Clone, Copy)]
pub struct SearchScope<'a> {
    pub teams: &'a [Arc<str>],
    pub portals: &'a [Arc<str>],
}

#[derive(Clone, Copy)]
pub struct SearchLimits {
    /// How deep a search for an unknown id goes in each list.
    pub max_pages: usize,
    pub deadline: Duration,
}

pub struct Directory {
    masv: Arc<dyn Lists>,
    cache: Arc<TokenCache>,
    notes: Arc<Notes>,
    limits: SearchLimits,
    limiter: LookupLimiter,
    walks: Mutex<HashMap<List, Walk>>,
    page_fetches: SingleFlight<(List, usize), Arc<Page>>,
    portal_fetches: SingleFlight<Arc<str>, Arc<Page>>,
}

impl Directory {
    pub fn new(
        masv: Arc<dyn Lists>,
        cache: Arc<TokenCache>,
        notes: Arc<Notes>,
        limits: SearchLimits,
        epoch: &FailureEpoch,
    ) -> Self {
        Self {
            masv,
            cache,
            notes,
            limits,
            limiter: LookupLimiter::default(),
            walks: Mutex::default(),
            page_fetches: SingleFlight::new(epoch),
            portal_fetches: SingleFlight::new(epoch),
        }
    }

    pub fn notes(&self) -> &Arc<Notes> {
        &self.notes
    }

    /// Returns the ids of the account's teams, however long ago they were listed.
    pub async fn teams(&self) -> Result<Vec<Arc<str>>, Failure> {
        self.masv.teams(Duration::MAX).await
    }

    /// Returns the package's management token. Its `parent` is the team or the portal where it was found.
    pub async fn find(self: &Arc<Self>, wanted: Wanted<'_>) -> Result<Arc<Token>, Failure> {
        let id = wanted.id;
        let token = within(self.limits.deadline, Search::run(self, wanted)).await?;
        // A list that is longer than the cache may have evicted its own first tokens.
        let key = Key::shared(Grant::Management, id.clone());
        self.cache.insert(key, token.clone());
        self.notes.mark_served(id);
        Ok(token)
    }

    /// Returns the ids of the newest packages of `teams`, and how many pages this caller has had fetched for them.
    ///
    /// It takes from the top of each list in turn, which needs no dates.
    pub async fn newest(
        self: &Arc<Self>,
        teams: &[Arc<str>],
        count: usize,
    ) -> Result<(Vec<Arc<str>>, u32), Failure> {
        let mut ranked = Vec::new();
        let mut fetched = 0;
        for list in List::all_of(teams) {
            let mut ids = Vec::new();
            for number in 1..=count.div_ceil(Listing::PAGE_SIZE) {
                fetched += u32::from(!self.page_fetches.is_running(&(list.clone(), number)));
                let page = self.read_page(&list, number).await?;
                ids.extend(page.packages.iter().map(|package| package.id.clone()));
                if page.packages.len() < Listing::PAGE_SIZE {
                    break;
                }
            }
            ranked.extend(ids.into_iter().enumerate());
        }
        ranked.sort_by_key(|(rank, _)| *rank);
        let newest = ranked.into_iter().take(count).map(|(_, id)| id);
        Ok((newest.collect(), fetched))
    }

    /// Asks one team for the package by its id.
    async fn look_up(&self, team: &Arc<str>, id: &Arc<str>) -> Result<Option<Arc<Token>>, Failure> {
        let found = self.masv.look_up(team, id).await?;
        self.learn(&found, Place::Team(team.clone()), 0);
        Ok(found.token_of(id))
    }

    /// Pages count from 1.
    fn read_page(self: &Arc<Self>, list: &List, number: usize) -> Pending<Arc<Page>> {
        let fetch = self.clone().fetch_page(list.clone(), number);
        self.page_fetches.run((list.clone(), number), None, fetch)
    }

    /// Reads a page for a search that began at `began`, or returns `None` if another search has just read it.
    fn read_next_page(
        self: &Arc<Self>,
        list: &List,
        number: usize,
        began: Instant,
    ) -> Option<Pending<Arc<Page>>> {
        let is_read = || {
            let mut walks = self.walks.lock();
            let walk = walks.entry(list.clone()).or_default();
            walk.next_page(began, usize::MAX) != NextPage::Read(number)
        };
        let fetch = self.clone().fetch_page(list.clone(), number);
        self.page_fetches
            .run_unless(is_read, (list.clone(), number), None, fetch)
    }

    async fn fetch_page(self: Arc<Self>, list: List, number: usize) -> Result<Arc<Page>, Failure> {
        let page = self.masv.page(&list, number).await?;
        let first_position = (number - 1) * Listing::PAGE_SIZE;
        self.learn(&page, Place::List(list.clone()), first_position);
        // This comes last, because a walk vouches that each package which it has passed has a note.
        let mut walks = self.walks.lock();
        let walk = walks.entry(list).or_default();
        walk.note_page(number, &page, self.notes.insertions());
        Ok(Arc::new(page))
    }

    /// Reads all of a portal's list, which has no pages. It returns `None` if `is_found` makes that needless.
    fn read_portal(
        self: &Arc<Self>,
        portal: &Arc<str>,
        is_found: impl FnOnce() -> bool,
    ) -> Option<Pending<Arc<Page>>> {
        let directory = self.clone();
        let own_portal = portal.clone();
        let fetch = async move {
            let list = directory.masv.portal_packages(&own_portal).await?;
            directory.learn(&list, Place::Portal(own_portal), 0);
            Ok(Arc::new(list))
        };
        self.portal_fetches
            .run_unless(is_found, portal.clone(), None, fetch)
    }

    fn learn(&self, page: &Page, place: Place, first_position: usize) {
        let is_exact = matches!(place, Place::List(_));
        let place = Arc::new(place);
        for (index, package) in page.packages.iter().enumerate() {
            if let Some(token) = &package.token {
                let key = Key::shared(Grant::Management, package.id.clone());
                self.cache.insert(key, token.clone());
            }
            let note = Note::new(&place, first_position + index, page.total, package.created);
            if is_exact {
                self.notes.replace(&package.id, note);
            } else {
                self.notes.suggest(&package.id, note);
            }
        }
    }
}
