//! Finds the account's packages at MASV, and with them their management tokens. A *management
//! token* is the token that MASV gives the account when the account lists or looks up a package.
//!
//! MASV has a look-up by id, but the look-up may not find every package. The other way to find a
//! package is to read the two paged lists that each team has: its sent packages and its inbox.
//! Those lists can be very long, so the directory remembers what it has read.
//!
//! - [`notes`] keeps a *note* for each package, which says where the package was last seen. A note
//!   is only a hint. It never proves that a package exists or is in a client's scope.
//! - [`locator`] finds a package again, by working outward from the page in its note.
//! - [`walk`] tracks a *walk* for each list, which says how far the list has recently been read
//!   from its top. A search for an unknown id goes on from there.
//! - [`search`] runs one search, using those three modules in turn.
//! - [`client_listing`] writes notes for the lists that clients read through the proxy.
//! - [`lists`] makes the calls to MASV.
//!
//! Concurrent searches share the fetch of a page. Every page that is read fills the token cache and
//! the notes.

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
use super::key::{Grant, TokenKey};
use super::search_limiter::{SearchLimiter, with_timeout};
use super::token::Token;
use crate::failure::Failure;
use crate::masv::PackageListKind;
use crate::single_flight::{FailureEpoch, Pending, SingleFlight};
pub use client_listing::{ClientListing, ListCall};
pub use lists::MasvLists;
use lists::{PackageLists, Page, TeamList};
pub use notes::Notes;
use notes::{Note, PackagePlace};
use search::Search;
use walk::{NextPage, Walk};

/// Describes the package that a caller is looking for.
pub struct WantedPackage<'a> {
    pub id: &'a Arc<str>,
    /// Names the client whose limits on searches apply.
    pub client: &'a Arc<str>,
    /// Confines the search. With `None`, the whole account is searched.
    pub scope: Option<SearchScope<'a>>,
    /// Holds the old token, if the caller wants to replace a token. The search passes over that
    /// token in the cache.
    pub stale: Option<&'a Arc<Token>>,
    /// Is true if the token is being refreshed ahead of time, so no client's call waits for it.
    pub is_background: bool,
}

/// Lists the ids of the teams and portals to which a search is confined.
#[derive(Clone, Copy)]
pub struct SearchScope<'a> {
    pub teams: &'a [Arc<str>],
    pub portals: &'a [Arc<str>],
}

/// Limits the work of one search.
#[derive(Clone, Copy)]
pub struct SearchLimits {
    /// Limits how many pages of each list are read for a package that has no note.
    pub max_pages: usize,
    /// Limits the time of the whole search, including any wait behind the client's other searches.
    pub timeout: Duration,
}

/// Holds the ids of the newest packages, and what it cost to list them.
pub struct NewestPackages {
    pub ids: Vec<Arc<str>>,
    /// Counts the calls to MASV that this caller started, which may be charged to the client's
    /// budget for look-ups. Joining another caller's fetch is free.
    pub calls: u32,
}

/// Finds the packages of one account.
pub struct Directory {
    masv: Arc<dyn PackageLists>,
    cache: Arc<TokenCache>,
    notes: Arc<Notes>,
    limits: SearchLimits,
    /// Limits each client's searches, across all packages.
    limiter: SearchLimiter,
    /// Tracks how far each list has recently been read from its top.
    walks: Mutex<HashMap<TeamList, Walk>>,
    /// Shares the fetch of a page, by its list and its number.
    page_fetches: SingleFlight<(TeamList, usize), Arc<Page>>,
    /// Shares the fetch of a portal's list, by the portal's id.
    portal_fetches: SingleFlight<Arc<str>, Arc<Page>>,
}

impl Directory {
    /// Creates a directory. Failed fetches are cached for a short while, and advancing `epoch`
    /// forgets those failures.
    pub fn new(
        masv: Arc<dyn PackageLists>,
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
            limiter: SearchLimiter::default(),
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

    /// Searches for a package, and returns its management token. The token's `parent` is the team
    /// or portal in which the package was found.
    ///
    /// Fails with `PackageNotFound` if the search finds nothing.
    pub async fn find(self: &Arc<Self>, wanted: WantedPackage<'_>) -> Result<Arc<Token>, Failure> {
        let id = wanted.id;
        let token = with_timeout(self.limits.timeout, Search::run(self, wanted)).await?;
        // Cache the token again. The search has cached it once, but the other tokens of a long list
        // may have evicted it since.
        let key = TokenKey::shared(Grant::Management, id.clone());
        self.cache.insert(key, token.clone());
        // The package is in use, so protect its note from eviction by the notes of long lists.
        self.notes.mark_served(id);
        Ok(token)
    }

    /// Returns the `count` newest packages of `teams`.
    ///
    /// The order is approximate: first the top package of every list, then the second package of
    /// every list, and so on. This order works even if MASV gives no dates.
    pub async fn newest(
        self: &Arc<Self>,
        teams: &[Arc<str>],
        count: usize,
    ) -> Result<NewestPackages, Failure> {
        let mut ids_with_positions = Vec::new();
        let mut calls = 0;
        for list in TeamList::all_of(teams) {
            let mut ids = Vec::new();
            for number in 1..=count.div_ceil(PackageListKind::PAGE_SIZE) {
                if !self.page_fetches.is_running(&(list.clone(), number)) {
                    calls += 1;
                }
                let page = self.read_page(&list, number).await?;
                ids.extend(page.packages.iter().map(|package| package.id.clone()));
                if page.packages.len() < PackageListKind::PAGE_SIZE {
                    break;
                }
            }
            ids_with_positions.extend(ids.into_iter().enumerate());
        }
        ids_with_positions.sort_by_key(|(position, _)| *position);
        let ids = ids_with_positions
            .into_iter()
            .take(count)
            .map(|(_, id)| id)
            .collect();
        Ok(NewestPackages { ids, calls })
    }

    /// Asks one team for a package by its id. Returns `Ok(None)` if the look-up gives no token.
    async fn look_up(&self, team: &Arc<str>, id: &Arc<str>) -> Result<Option<Arc<Token>>, Failure> {
        let found = self.masv.look_up(team, id).await?;
        self.learn(&found, PackagePlace::Team(team.clone()), 0);
        Ok(found.token_of(id))
    }

    /// Fetches a page of a list, or joins a running fetch of that page. Pages are numbered from 1.
    fn read_page(self: &Arc<Self>, list: &TeamList, number: usize) -> Pending<Arc<Page>> {
        let fetch = self.clone().fetch_page(list.clone(), number);
        let ignore_failures_before = None;
        self.page_fetches
            .run((list.clone(), number), ignore_failures_before, fetch)
    }

    /// Fetches page `number`, which a search has chosen as the next page of the list's walk.
    /// Returns `None` if another search has moved the walk since, so that the caller must choose
    /// again.
    ///
    /// A walk that read the list's top before `search_began` starts again at page 1, because the
    /// list may have gained packages.
    fn read_next_page(
        self: &Arc<Self>,
        list: &TeamList,
        number: usize,
        search_began: Instant,
    ) -> Option<Pending<Arc<Page>>> {
        let has_walk_moved = || {
            let mut walks = self.walks.lock();
            let walk = walks.entry(list.clone()).or_default();
            // The caller has applied its limit on pages already.
            let no_page_limit = usize::MAX;
            walk.next_page(search_began, no_page_limit) != NextPage::Read(number)
        };
        let fetch = self.clone().fetch_page(list.clone(), number);
        let key = (list.clone(), number);
        let ignore_failures_before = None;
        self.page_fetches
            .run_unless(has_walk_moved, key, ignore_failures_before, fetch)
    }

    /// Asks MASV for a page, and adds the page to the token cache, the notes and the list's walk.
    async fn fetch_page(
        self: Arc<Self>,
        list: TeamList,
        number: usize,
    ) -> Result<Arc<Page>, Failure> {
        let page = self.masv.page(&list, number).await?;
        let first_position = (number - 1) * PackageListKind::PAGE_SIZE;
        self.learn(&page, PackagePlace::List(list.clone()), first_position);
        // The walk is updated last, because searches assume that every package which a walk has
        // passed already has a note.
        let mut walks = self.walks.lock();
        let walk = walks.entry(list).or_default();
        // The count of written notes lets the walk tell later whether its notes have been evicted.
        walk.add_page(number, &page, self.notes.write_count());
        Ok(Arc::new(page))
    }

    /// Fetches a portal's whole list, which has no pages, or joins a running fetch of it.
    ///
    /// Returns `None` without fetching if `is_found` says that the caller has its package already.
    fn read_portal(
        self: &Arc<Self>,
        portal: &Arc<str>,
        is_found: impl FnOnce() -> bool,
    ) -> Option<Pending<Arc<Page>>> {
        let directory = self.clone();
        let portal_id = portal.clone();
        let fetch = async move {
            let list = directory.masv.portal_packages(&portal_id).await?;
            directory.learn(&list, PackagePlace::Portal(portal_id), 0);
            Ok(Arc::new(list))
        };
        let ignore_failures_before = None;
        self.portal_fetches
            .run_unless(is_found, portal.clone(), ignore_failures_before, fetch)
    }

    /// Caches the tokens on a page, and writes a note for each package.
    ///
    /// `place` says where the page came from: a team's list, a look-up in a team, or a portal.
    /// `first_position` is the position of the page's first package in its list. Notes keep a
    /// position only for a team's list, so callers pass 0 for any other place.
    fn learn(&self, page: &Page, place: PackagePlace, first_position: usize) {
        let has_exact_positions = matches!(place, PackagePlace::List(_));
        let place = Arc::new(place);
        for (index, package) in page.packages.iter().enumerate() {
            if let Some(token) = &package.token {
                let key = TokenKey::shared(Grant::Management, package.id.clone());
                self.cache.insert(key, token.clone());
            }
            let note = Note::new(&place, first_position + index, page.total, package.created);
            // A page of a team's list gives exact, fresh positions, so its notes always win. A note
            // from any other place replaces only a less precise note.
            if has_exact_positions {
                self.notes.replace(&package.id, note);
            } else {
                self.notes.suggest(&package.id, note);
            }
        }
    }
}
