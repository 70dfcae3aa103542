//! One search for one package: by its note, by its id in each team, and then through the lists.

use std::sync::Arc;

use tokio::time::Instant;

use super::lists::List;
use super::locator::{Locator, Step};
use super::notes::{Note, Place};
use super::walk::NextPage;
use super::{Directory, Wanted};
use crate::broker::key::{Grant, Key};
use crate::broker::lookup_limiter::{Budget, SearchKind, Slot};
use crate::broker::teams;
use crate::broker::token::Token;
use crate::failure::{Failure, Reason};
use crate::masv::Listing;

/// A portal's whole list counts as this many pages against a client's budget.
const COST_OF_PORTAL_LIST: u32 = 10;

/// `Ok(None)` means that the search goes on.
type Found = Result<Option<Arc<Token>>, Failure>;

pub(super) struct Search<'a> {
    directory: &'a Arc<Directory>,
    wanted: Wanted<'a>,
    /// A package that was created after this time may be missed.
    began: Instant,
    teams: Vec<Arc<str>>,
    /// The note that was last followed.
    followed: Option<Note>,
    looked_up: Vec<Arc<str>>,
    /// The lists in which the package's note has not led to it, and which are therefore walked to their end.
    lost_in: Vec<List>,
    has_stopped_early: bool,
    /// MASV's first error. After one, finding nothing proves nothing.
    trouble: Option<Failure>,
    look_ups: u32,
    pages: u32,
}

impl<'a> Search<'a> {
    pub async fn run(
        directory: &'a Arc<Directory>,
        wanted: Wanted<'a>,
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
            followed: None,
            looked_up: Vec::new(),
            lost_in: Vec::new(),
            has_stopped_early: false,
            trouble: None,
            look_ups: 0,
            pages: 0,
        };
        let client = search.wanted.client;
        let mut slot = directory.limiter.admit(client, search.kind()).await?;
        match search.try_everything(&mut slot).await? {
            Some(token) => Ok(token),
            None => Err(search.give_up(&slot)),
        }
    }

    fn kind(&self) -> SearchKind {
        if self.wanted.is_background {
            SearchKind::Background
        } else if self.wanted.stale.is_some() || self.usable_note().is_some() {
            SearchKind::Renewal
        } else {
            SearchKind::Guess
        }
    }

    async fn try_everything(&mut self, slot: &mut Slot) -> Found {
        let look_ups_began = Instant::now();
        if let Some(token) = self.use_what_is_known().await? {
            return Ok(Some(token));
        }
        if let Some(token) = self.look_up_in(self.teams.clone()).await? {
            return Ok(Some(token));
        }
        if self.wanted.scope.is_none() {
            // The account may have joined a team lately.
            self.teams = self.directory.masv.teams(teams::FRESH).await?;
            if let Some(token) = self.look_up_in(self.teams.clone()).await? {
                return Ok(Some(token));
            }
        }
        if let Some(token) = self.walk_lists(slot).await? {
            return Ok(Some(token));
        }
        for portal in self.wanted.scope.map_or(&[][..], |scope| scope.portals) {
            slot.check(Budget::Pages)?;
            self.pages += COST_OF_PORTAL_LIST;
            // A search with look-ups keeps its slot until they are charged, or a flood would outrun its budget.
            if self.look_ups == 0 {
                slot.give_way();
            }
            if let Some(token) = self.read_portal(portal).await? {
                return Ok(Some(token));
            }
        }
        // If the lists needed a new login, the look-ups' 404s may have meant a dead user token.
        if self.directory.masv.has_logged_in_since(look_ups_began) {
            self.looked_up.clear();
            return self.look_up_in(self.teams.clone()).await;
        }
        Ok(None)
    }

    /// Takes a token from the cache or follows a new note. Another search may have left either at any time.
    async fn use_what_is_known(&mut self) -> Found {
        if let Some(token) = self.cached_token() {
            return Ok(Some(token));
        }
        match self.usable_note() {
            Some(note) if self.followed.as_ref() != Some(&note) => {
                self.followed = Some(note.clone());
                self.follow(&note).await
            }
            _ => Ok(None),
        }
    }

    fn cached_token(&self) -> Option<Arc<Token>> {
        let key = Key::shared(Grant::Management, self.wanted.id.clone());
        let token = self.directory.cache.newer_than(&key, self.wanted.stale)?;
        let Some(scope) = self.wanted.scope else {
            return Some(token);
        };
        let giver = token.parent.as_ref()?;
        (scope.teams.contains(giver) || scope.portals.contains(giver)).then_some(token)
    }

    /// A note outside the teams is ignored, so that another team's id takes the same calls as one that does not exist.
    fn usable_note(&self) -> Option<Note> {
        let note = self.directory.notes.get(self.wanted.id)?;
        let is_usable = match note.place.team() {
            Some(team) => self.teams.contains(team),
            None => self.wanted.scope.is_none(),
        };
        is_usable.then_some(note)
    }

    async fn follow(&mut self, note: &Note) -> Found {
        let teams = match note.place.team() {
            Some(team) => vec![team.clone()],
            None => self.teams.clone(),
        };
        let mut lists = List::all_of(&teams);
        if let Some(token) = self.look_up_in(teams).await? {
            return Ok(Some(token));
        }
        match &*note.place {
            Place::List(list) => lists = vec![list.clone()],
            Place::Portal(_) if note.created.is_none() => lists.clear(),
            Place::Portal(_) => lists.retain(|list| list.listing == Listing::Inbox),
            Place::Team(_) | Place::Anywhere if note.created.is_none() => {
                self.lost_in.append(&mut lists);
            }
            Place::Team(_) | Place::Anywhere => {}
        }
        for list in lists {
            if let Some(token) = self.locate(note, list).await? {
                return Ok(Some(token));
            }
        }
        match &*note.place {
            Place::Portal(portal) => self.read_portal(portal).await,
            _ => Ok(None),
        }
    }

    async fn look_up_in(&mut self, teams: Vec<Arc<str>>) -> Found {
        for team in teams {
            if self.looked_up.contains(&team) {
                continue;
            }
            self.look_ups += 1;
            let outcome = self.directory.look_up(&team, self.wanted.id).await;
            if let Some(Some(token)) = self.unless_trouble(outcome)? {
                return Ok(Some(token));
            }
            self.looked_up.push(team);
        }
        Ok(None)
    }

    async fn locate(&mut self, note: &Note, list: List) -> Found {
        let mut locator = Locator::new(note);
        loop {
            let number = match locator.next_step() {
                Step::Read(number) => number,
                Step::Absent => return Ok(None),
                Step::Lost => {
                    self.lost_in.push(list);
                    return Ok(None);
                }
            };
            let outcome = self.directory.read_page(&list, number).await;
            let Some(page) = self.unless_trouble(outcome)? else {
                return Ok(None);
            };
            if let Some(token) = page.token_of(self.wanted.id) {
                return Ok(Some(token));
            }
            // A shared page that was asked for before the search began may be older than the package.
            if page.asked >= self.began {
                locator.note_miss(number, &page);
            }
        }
    }

    /// Reads the lists page by page side by side, so that the newest packages come first.
    async fn walk_lists(&mut self, slot: &Slot) -> Found {
        let mut lists = List::all_of(&self.teams);
        self.forget_stale_walks(&lists);
        loop {
            // The walks are asked first. A package that they have passed by then has its note.
            let next = self.next_page(&mut lists);
            if let Some(token) = self.use_what_is_known().await? {
                return Ok(Some(token));
            }
            let Some((list, number)) = next else {
                return Ok(None);
            };
            // Deeper pages are read once for all searches, so only the first ones add up in a flood.
            if number == 1 {
                slot.check(Budget::Pages)?;
                self.pages += 1;
            }
            let Some(fetch) = self.directory.read_next_page(&list, number, self.began) else {
                continue;
            };
            match self.unless_trouble(fetch.await)? {
                Some(page) if let Some(token) = page.token_of(self.wanted.id) => {
                    return Ok(Some(token));
                }
                Some(_) => {}
                None => lists.retain(|other| *other != list),
            }
        }
    }

    fn forget_stale_walks(&self, lists: &[List]) {
        let Directory { notes, cache, .. } = &**self.directory;
        let oldest_note = notes.oldest_kept();
        let mut walks = self.directory.walks.lock();
        for list in lists {
            let walk = walks.entry(list.clone()).or_default();
            // Another secret may see other packages.
            walk.forget_stale(oldest_note, |began| cache.was_cleared_after(began));
        }
    }

    /// Returns the shallowest page that is still to be read, and removes the lists that have none.
    fn next_page(&mut self, lists: &mut Vec<List>) -> Option<(List, usize)> {
        let mut walks = self.directory.walks.lock();
        let mut shallowest: Option<(List, usize)> = None;
        lists.retain(|list| {
            let max_pages = if self.lost_in.contains(list) {
                usize::MAX
            } else {
                self.directory.limits.max_pages
            };
            let walk = walks.entry(list.clone()).or_default();
            match walk.next_page(self.began, max_pages) {
                NextPage::Read(number) => {
                    if shallowest.as_ref().is_none_or(|(_, best)| number < *best) {
                        shallowest = Some((list.clone(), number));
                    }
                    true
                }
                NextPage::EndOfList => false,
                NextPage::TooDeep => {
                    self.has_stopped_early = true;
                    false
                }
            }
        });
        shallowest
    }

    async fn read_portal(&mut self, portal: &Arc<str>) -> Found {
        loop {
            let mut cached = None;
            let is_found = || {
                cached = self.cached_token();
                cached.is_some()
            };
            let Some(fetch) = self.directory.read_portal(portal, is_found) else {
                return Ok(cached);
            };
            let Some(list) = self.unless_trouble(fetch.await)? else {
                return Ok(None);
            };
            let token = list.token_of(self.wanted.id);
            if token.is_some() || list.asked >= self.began {
                return Ok(token);
            }
        }
    }

    /// An error status from one team or list does not end the search, since the package may be in another.
    fn unless_trouble<T>(&mut self, outcome: Result<T, Failure>) -> Result<Option<T>, Failure> {
        match outcome {
            Err(failure) if failure.reason == Reason::UpstreamError => {
                self.trouble.get_or_insert(failure);
                Ok(None)
            }
            outcome => outcome.map(Some),
        }
    }

    fn give_up(self, slot: &Slot) -> Failure {
        slot.charge(Budget::LookUps, self.look_ups);
        slot.charge(Budget::Pages, self.pages);
        if let Some(trouble) = self.trouble {
            return trouble;
        }
        // A note with a date is cheap to follow again. One without would have whole lists read each time.
        let is_costly = |note: &Note| note.created.is_none() || !self.lost_in.is_empty();
        if self.followed.as_ref().is_some_and(is_costly) {
            self.directory.notes.remove(self.wanted.id);
        }
        self.not_found()
    }

    fn not_found(&self) -> Failure {
        let id = self.wanted.id;
        let account = self.directory.masv.account();
        let max_pages = self.directory.limits.max_pages;
        let finding = if self.has_stopped_early && self.followed.is_none() {
            format!(
                "The proxy did not find the package {id:?} in the account {account:?}. The search stopped after the \
                 {} newest packages of each list. If the id is right and the package is older, raise \
                 broker.max_pages, which is {max_pages}.",
                max_pages.saturating_mul(Listing::PAGE_SIZE),
            )
        } else {
            format!(
                "The account {account:?} has no package with the id {id:?} in any of its teams. Check the id."
            )
        };
        Reason::PackageNotFound.because(format!(
            "{finding} For someone else's package, open its link through the proxy first: GET /v1/links/<link \
             id>?secret=<secret>, or the same under /files/links/."
        ))
    }
}
