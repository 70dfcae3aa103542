//! Runs one search for one package, to get the *management token* that MASV lists with the package.
//!
//! A *note* ([`Note`]) says where a package was last seen, and often when the package was created.
//!
//! A search tries the cheapest ways first:
//!
//! 1. It takes the token from the cache, or follows the package's note.
//! 2. It asks each team for the package by its id. Such a call is a *look-up*.
//! 3. It walks the teams' lists, which means that it reads them page by page from the top.
//!    All searches share the progress of a list's *walk*. The setting `max_pages` limits its depth.
//! 4. For a confined client, it reads the lists of the client's portals.
//!
//! A client may run only a few searches at once, so each search needs a *slot*. A search for an id
//! that nothing is known about is a *guess*. If a guess finds nothing, its calls are charged to the
//! client's two *budgets*, for look-ups and for pages. A spent budget stops further guesses for a
//! while.

use std::sync::Arc;

use tokio::time::Instant;

use super::lists::TeamList;
use super::locator::{Locator, LocatorStep};
use super::notes::{Note, PackagePlace};
use super::walk::NextPage;
use super::{Directory, WantedPackage};
use crate::broker::key::{Grant, TokenKey};
use crate::broker::search_limiter::{Budget, SearchKind, SearchSlot};
use crate::broker::teams;
use crate::broker::token::Token;
use crate::failure::{Failure, Reason};
use crate::masv::PackageListKind;

/// Sets how many pages a portal's whole list counts as in a client's budget.
const COST_OF_PORTAL_LIST: u32 = 10;

/// Gives the outcome of one step. `Ok(None)` means that the step found nothing and the search goes
/// on.
type StepResult = Result<Option<Arc<Token>>, Failure>;

/// Tracks the progress of one search.
pub(super) struct Search<'a> {
    directory: &'a Arc<Directory>,
    wanted: WantedPackage<'a>,
    /// Holds when the search began. The search may miss a package that is created after this time.
    began: Instant,
    /// Lists the teams in which the search looks.
    teams: Vec<Arc<str>>,
    /// Holds the note that the search followed last.
    followed_note: Option<Note>,
    /// Lists the teams that were already asked for the package by its id.
    asked_teams: Vec<Arc<str>>,
    /// Names the lists that the search walks to their end, beyond `max_pages`. The note suggests
    /// that the package is in these lists, but does not lead to the right page.
    walk_to_end: Vec<TeamList>,
    /// Is true if the walk of some list stopped at `max_pages`.
    has_hit_max_pages: bool,
    /// Holds the first error status that MASV gave. After such an error, finding nothing does not
    /// prove that the package is absent.
    first_error: Option<Failure>,
    /// Counts the look-ups by id, which are charged to the client's budget if the search fails.
    look_up_count: u32,
    /// Counts the pages that are charged to the client's budget if the search fails.
    page_count: u32,
}

impl<'a> Search<'a> {
    /// Waits for a slot in the client's limit, runs the search, and returns the package's
    /// management token.
    pub async fn run(
        directory: &'a Arc<Directory>,
        wanted: WantedPackage<'a>,
    ) -> Result<Arc<Token>, Failure> {
        let began = Instant::now();
        let teams = match wanted.scope {
            Some(scope) => scope.teams.to_vec(),
            None => directory.teams().await?,
        };
        let mut search = Self {
            directory,
            wanted,
            began,
            teams,
            followed_note: None,
            asked_teams: Vec::new(),
            walk_to_end: Vec::new(),
            has_hit_max_pages: false,
            first_error: None,
            look_up_count: 0,
            page_count: 0,
        };
        let client = search.wanted.client;
        let mut slot = directory.limiter.admit(client, search.kind()).await?;
        match search.try_everything(&mut slot).await? {
            Some(token) => Ok(token),
            None => Err(search.give_up(&slot)),
        }
    }

    /// Classifies the search for the limiter. A token that is to be replaced (`stale`), or a note,
    /// shows that the package has existed, so such a search is no guess.
    fn kind(&self) -> SearchKind {
        if self.wanted.is_background {
            SearchKind::Background
        } else if self.wanted.stale.is_some() || self.usable_note().is_some() {
            SearchKind::Renewal
        } else {
            SearchKind::Guess
        }
    }

    /// Runs the steps of the search in order, until a step finds the token.
    async fn try_everything(&mut self, slot: &mut SearchSlot) -> StepResult {
        let look_ups_began = Instant::now();
        if let Some(token) = self.use_what_is_known().await? {
            return Ok(Some(token));
        }
        if let Some(token) = self.look_up_in(self.teams.clone()).await? {
            return Ok(Some(token));
        }
        if self.wanted.scope.is_none() {
            // The list of teams may be old, and the account may have joined a team since. So the
            // search gets a recent list, and asks the new teams too.
            self.teams = self.directory.masv.teams(teams::MAX_LIST_AGE).await?;
            if let Some(token) = self.look_up_in(self.teams.clone()).await? {
                return Ok(Some(token));
            }
        }
        if let Some(token) = self.walk_lists(slot).await? {
            return Ok(Some(token));
        }
        if let Some(token) = self.read_portals_in_scope(slot).await? {
            return Ok(Some(token));
        }
        // The look-ups are repeated if the account has logged in again since they began. Their 404s
        // may have meant that the old user token was dead, and not that the package is absent.
        if self.directory.masv.has_logged_in_since(look_ups_began) {
            self.asked_teams.clear();
            return self.look_up_in(self.teams.clone()).await;
        }
        Ok(None)
    }

    /// Looks for the package in the list of each portal in the search's scope.
    async fn read_portals_in_scope(&mut self, slot: &mut SearchSlot) -> StepResult {
        let Some(scope) = self.wanted.scope else {
            return Ok(None);
        };
        for portal in scope.portals {
            slot.check_budget(Budget::Pages)?;
            self.page_count += COST_OF_PORTAL_LIST;
            // Free the slot early, so that the client's next search can share the fetch of the
            // portal's list. A search that has made look-ups keeps its slot, because look-ups are
            // charged only when the search ends. Otherwise a flood of searches could start before
            // the budget shows as spent.
            if self.look_up_count == 0 {
                slot.release_early();
            }
            if let Some(token) = self.read_portal(portal).await? {
                return Ok(Some(token));
            }
        }
        Ok(None)
    }

    /// Takes the token from the cache, or follows a note that this search has not followed yet.
    ///
    /// Another search can add the token or the note at any time, so this step is repeated.
    async fn use_what_is_known(&mut self) -> StepResult {
        if let Some(token) = self.cached_token() {
            return Ok(Some(token));
        }
        match self.usable_note() {
            Some(note) if self.followed_note.as_ref() != Some(&note) => {
                self.followed_note = Some(note.clone());
                self.follow(&note).await
            }
            _ => Ok(None),
        }
    }

    /// Returns the package's live token from the cache, or `None` if the cache has none. Also
    /// returns `None` for the token that is to be replaced, and for a token from outside the
    /// search's scope.
    fn cached_token(&self) -> Option<Arc<Token>> {
        let key = TokenKey::shared(Grant::Management, self.wanted.id.clone());
        let token = self
            .directory
            .cache
            .live_token_other_than(&key, self.wanted.stale)?;
        let Some(scope) = self.wanted.scope else {
            return Some(token);
        };
        let team_or_portal = token.parent.as_ref()?;
        let is_in_scope =
            scope.teams.contains(team_or_portal) || scope.portals.contains(team_or_portal);
        is_in_scope.then_some(token)
    }

    /// Returns the package's note, unless the note points outside the teams of this search.
    ///
    /// A confined client must not learn that a package exists outside its scope. With the note
    /// ignored, such an id causes the same calls as an id that does not exist.
    fn usable_note(&self) -> Option<Note> {
        let note = self.directory.notes.get(self.wanted.id)?;
        let is_usable = match note.place.team() {
            Some(team) => self.teams.contains(team),
            // A note that names no team may point outside a confined client's scope.
            None => self.wanted.scope.is_none(),
        };
        is_usable.then_some(note)
    }

    /// Looks for the package where its note says: first by its id, then in the teams' lists, and
    /// last in the portal's list.
    async fn follow(&mut self, note: &Note) -> StepResult {
        let teams = match note.place.team() {
            Some(team) => vec![team.clone()],
            None => self.teams.clone(),
        };
        let mut lists = TeamList::all_of(&teams);
        if let Some(token) = self.look_up_in(teams).await? {
            return Ok(Some(token));
        }
        // Narrow `lists` down to the lists in which the note can lead to the right page. The note
        // must give either the package's position in a list or the package's creation date.
        match &*note.place {
            PackagePlace::List(list) => lists = vec![list.clone()],
            // A portal's package is in a team's inbox, but only a date can locate it there. Without
            // a date, only the portal's list is read.
            PackagePlace::Portal(_) if note.created.is_none() => lists.clear(),
            PackagePlace::Portal(_) => lists.retain(|list| list.listing == PackageListKind::Inbox),
            // With neither a position nor a date, the note cannot locate the package. All the lists
            // move to `walk_to_end`, and `walk_lists` reads them later.
            PackagePlace::Team(_) | PackagePlace::Anywhere if note.created.is_none() => {
                self.walk_to_end.append(&mut lists);
            }
            // The date can locate the package in any of the lists.
            PackagePlace::Team(_) | PackagePlace::Anywhere => {}
        }
        for list in lists {
            if let Some(token) = self.locate(note, list).await? {
                return Ok(Some(token));
            }
        }
        match &*note.place {
            PackagePlace::Portal(portal) => self.read_portal(portal).await,
            _ => Ok(None),
        }
    }

    /// Asks each of `teams` for the package by its id, unless that team was asked before.
    async fn look_up_in(&mut self, teams: Vec<Arc<str>>) -> StepResult {
        for team in teams {
            if self.asked_teams.contains(&team) {
                continue;
            }
            self.look_up_count += 1;
            let outcome = self.directory.look_up(&team, self.wanted.id).await;
            if let Some(token) = self.defer_upstream_error(outcome)?.flatten() {
                return Ok(Some(token));
            }
            self.asked_teams.push(team);
        }
        Ok(None)
    }

    /// Looks for the package in one list, on the pages that a [`Locator`] chooses from the note.
    async fn locate(&mut self, note: &Note, list: TeamList) -> StepResult {
        let mut locator = Locator::new(note);
        loop {
            let number = match locator.next_step() {
                LocatorStep::Read(number) => number,
                LocatorStep::Absent => return Ok(None),
                LocatorStep::Lost => {
                    self.walk_to_end.push(list);
                    return Ok(None);
                }
            };
            let outcome = self.directory.read_page(&list, number).await;
            let Some(page) = self.defer_upstream_error(outcome)? else {
                return Ok(None);
            };
            if let Some(token) = page.token_of(self.wanted.id) {
                return Ok(Some(token));
            }
            // This search may have joined a fetch that started before the package was created. So a
            // miss counts only if the page was requested after the search began. Otherwise the
            // locator chooses the same page again.
            if page.asked >= self.began {
                locator.learn_from_miss(number, &page);
            }
        }
    }

    /// Reads all the teams' lists page by page. The unread page with the lowest number always goes
    /// next, so the newest packages are seen first.
    async fn walk_lists(&mut self, slot: &SearchSlot) -> StepResult {
        let mut lists = TeamList::all_of(&self.teams);
        self.forget_stale_walks(&lists);
        loop {
            // Choose the next page first, and check the notes second. Other searches advance the
            // same walks, and write a note for each package that they pass. In the opposite order,
            // a walk could pass the package between the two steps, and this search would miss it.
            let next = self.next_page(&mut lists);
            if let Some(token) = self.use_what_is_known().await? {
                return Ok(Some(token));
            }
            let Some((list, number)) = next else {
                return Ok(None);
            };
            // Every search reads the first pages again, while deeper pages are read once for all
            // searches. So only first pages count against the budget.
            if number == 1 {
                slot.check_budget(Budget::Pages)?;
                self.page_count += 1;
            }
            // `None` means that another search has moved the walk, so the page is chosen again.
            let Some(fetch) = self.directory.read_next_page(&list, number, self.began) else {
                continue;
            };
            match self.defer_upstream_error(fetch.await)? {
                Some(page) if let Some(token) = page.token_of(self.wanted.id) => {
                    return Ok(Some(token));
                }
                Some(_) => {}
                // MASV gave an error for this list, so the search goes on without the list.
                None => lists.retain(|remaining| *remaining != list),
            }
        }
    }

    /// Makes the walks of `lists` forget any progress that is out of date.
    ///
    /// A search skips the pages that a walk has passed, because their packages have notes. Skipping
    /// is unsafe once such notes were evicted. Skipping is also unsafe once a new API key or
    /// password has cleared the cache, because the account may then see other packages.
    fn forget_stale_walks(&self, lists: &[TeamList]) {
        let Directory { notes, cache, .. } = &**self.directory;
        let oldest_kept_note = notes.oldest_kept();
        let mut walks = self.directory.walks.lock();
        for list in lists {
            let walk = walks.entry(list.clone()).or_default();
            walk.forget_stale(oldest_kept_note, |began| cache.was_cleared_after(began));
        }
    }

    /// Returns the unread page with the lowest number, as its list and its number. Removes
    /// from `lists` every list that has no page left.
    fn next_page(&mut self, lists: &mut Vec<TeamList>) -> Option<(TeamList, usize)> {
        let mut walks = self.directory.walks.lock();
        let mut lowest: Option<(TeamList, usize)> = None;
        lists.retain(|list| {
            let max_pages = if self.walk_to_end.contains(list) {
                usize::MAX
            } else {
                self.directory.limits.max_pages
            };
            let walk = walks.entry(list.clone()).or_default();
            match walk.next_page(self.began, max_pages) {
                NextPage::Read(number) => {
                    if lowest.as_ref().is_none_or(|(_, best)| number < *best) {
                        lowest = Some((list.clone(), number));
                    }
                    true
                }
                NextPage::EndOfList => false,
                NextPage::TooDeep => {
                    self.has_hit_max_pages = true;
                    false
                }
            }
        });
        lowest
    }

    /// Looks for the package in a portal's whole list.
    ///
    /// This search may join a fetch that started before the search began, and perhaps before the
    /// package was created. After a miss in such a reply, the list is read again.
    async fn read_portal(&mut self, portal: &Arc<str>) -> StepResult {
        loop {
            // Another search's fetch may have just cached the token. The directory calls `is_found`
            // to look in the cache. If the token is there, the directory returns `None` instead of
            // a fetch.
            let mut cached = None;
            let is_found = || {
                cached = self.cached_token();
                cached.is_some()
            };
            let Some(fetch) = self.directory.read_portal(portal, is_found) else {
                return Ok(cached);
            };
            let Some(list) = self.defer_upstream_error(fetch.await)? else {
                return Ok(None);
            };
            let token = list.token_of(self.wanted.id);
            if token.is_some() || list.asked >= self.began {
                return Ok(token);
            }
        }
    }

    /// Turns an error status from MASV into `Ok(None)`, and keeps the error for the end of the
    /// search.
    ///
    /// An error from one team or list must not end the search, because the package may be
    /// elsewhere.
    fn defer_upstream_error<T>(
        &mut self,
        outcome: Result<T, Failure>,
    ) -> Result<Option<T>, Failure> {
        match outcome {
            Err(failure) if failure.reason == Reason::UpstreamError => {
                self.first_error.get_or_insert(failure);
                Ok(None)
            }
            outcome => outcome.map(Some),
        }
    }

    /// Charges the client's budgets for a search that found nothing, and returns the search's
    /// error.
    fn give_up(self, slot: &SearchSlot) -> Failure {
        slot.charge(Budget::LookUps, self.look_up_count);
        slot.charge(Budget::Pages, self.page_count);
        if let Some(first_error) = self.first_error {
            return first_error;
        }
        // The note did not lead to the package. Drop the note if it has no date or led to walking
        // whole lists, because every later search would repeat that costly work. A note that is
        // cheap to follow is kept.
        if let Some(note) = &self.followed_note
            && (note.created.is_none() || !self.walk_to_end.is_empty())
        {
            self.directory.notes.remove(self.wanted.id);
        }
        self.not_found()
    }

    /// Returns the error that tells the client how far the search went and what to try next.
    fn not_found(&self) -> Failure {
        let id = self.wanted.id;
        let account = self.directory.masv.account();
        let max_pages = self.directory.limits.max_pages;
        // Raising `max_pages` is suggested only for a package without a note, because that limit
        // does not apply to following a note.
        let finding = if self.has_hit_max_pages && self.followed_note.is_none() {
            format!(
                "The proxy did not find the package {id:?} in the account {account:?}. The search \
                 stopped after the {} newest packages of each list. If the id is right and the \
                 package is older, raise broker.max_pages, which is {max_pages}.",
                max_pages.saturating_mul(PackageListKind::PAGE_SIZE),
            )
        } else {
            format!(
                "The account {account:?} has no package with the id {id:?} in any of its teams. \
                 Check the id."
            )
        };
        Reason::PackageNotFound.because(format!(
            "{finding} For someone else's package, open its link through the proxy first: GET \
             /v1/links/<link id>?secret=<secret>, or the same under /files/links/."
        ))
    }
}
