//! Chooses the pages on which to look for a package that has a note. The module does no I/O.
//!
//! A *note* ([`Note`]) says where a package was last seen in a list. Lists have their newest
//! package first, so each new package pushes the older packages down.
//!
//! The locator starts with two *guesses*. The first guess is the page in the note. The second guess
//! allows for growth: if the list has gained 100 packages, the package should be 100 places further
//! down. After that, the creation dates on each page show on which side the package lies, and the
//! locator takes doubling steps in that direction. So the cost depends on how far the package has
//! moved, and not on how deep it lies. Without dates, the locator works outward from the two
//! guesses.
//!
//! Such a series of reads is a *pass*. A pass assumes that the list does not change meanwhile, so a
//! pass that finds nothing may be repeated.

use std::collections::BTreeSet;

use super::lists::Page;
use super::notes::Note;
use crate::masv::{CreatedAt, PackageListKind};

/// Limits the pages that one pass reads. With creation dates, the limit suffices for any list.
const MAX_PAGES_IN_PASS: usize = 64;
/// Limits how many passes are made. A further pass may be needed, because a list that changes
/// during a pass can move the package onto a page that was ruled out.
const MAX_PASSES: usize = 3;

/// Caps page numbers and strides, so that adding them cannot overflow.
const MAX_PAGE: usize = u32::MAX as usize;

/// Tells a search what to do next.
pub enum LocatorStep {
    /// Read the page with this number.
    Read(usize),
    /// The package is not in the list.
    Absent,
    /// The locator gives up, and the package may still be in the list. The package has moved too
    /// far, and there are no dates by which to find it.
    Lost,
}

/// Tracks the search for one package in one list.
pub struct Locator {
    note: Note,
    /// Lists the pages that the package is most likely on.
    guesses: Vec<usize>,
    pass: Pass,
    /// Counts the passes that have been started.
    passes: usize,
}

/// Holds what the current pass has learned.
struct Pass {
    /// Holds the first page that can still have the package.
    first: usize,
    /// Holds the last page that can still have the package. Once every page is ruled out, `last`
    /// may be less than `first`.
    last: usize,
    visited: BTreeSet<usize>,
    /// Holds the page that the dates suggest reading next.
    suggested: Option<usize>,
    /// Sets how many pages the next suggestion jumps. The stride doubles after each miss.
    stride: usize,
    /// Collects the list lengths that the pages have stated. Two different lengths show that the
    /// list has changed during the pass.
    totals: BTreeSet<Option<usize>>,
    /// Is true if the page that was read most recently proves by itself that the package is absent:
    /// the list is empty, or the package could only have been on that page. Such a proof holds even
    /// if the list has changed during the pass.
    is_conclusive: bool,
}

/// Bounds the pages on which a package can be. Both ends are included.
struct PageRange {
    first: usize,
    last: usize,
}

impl Default for Pass {
    fn default() -> Self {
        Self {
            first: 1,
            last: MAX_PAGE,
            visited: BTreeSet::new(),
            suggested: None,
            stride: 1,
            totals: BTreeSet::new(),
            is_conclusive: false,
        }
    }
}

impl Locator {
    pub fn new(note: &Note) -> Self {
        Self {
            guesses: vec![page_of(note.position())],
            note: note.clone(),
            pass: Pass::default(),
            passes: 1,
        }
    }

    /// Returns what to do next. Starts a new pass if the current pass has run out of pages and the
    /// package may have moved during that pass.
    pub fn next_step(&mut self) -> LocatorStep {
        if self.pass.visited.len() >= MAX_PAGES_IN_PASS {
            return LocatorStep::Lost;
        }
        if let Some(number) = self.choose_page() {
            return LocatorStep::Read(number);
        }
        let pass = &self.pass;
        // A change in the list can have hidden the package from this pass. If the note has a
        // creation date, the pass has ruled out pages unread, and the package may have moved onto
        // such a page. Without that date, the pass is in doubt only if the list's length changed.
        let may_have_moved = self.note.created.is_some() || pass.totals.len() > 1;
        if pass.is_conclusive || !may_have_moved || self.passes == MAX_PASSES {
            return LocatorStep::Absent;
        }
        // The new pass starts where this pass has ended. By now `last` may be less than `first`, or
        // even 0, which is no page.
        let nearest = pass.first.min(pass.last).max(1);
        self.guesses = vec![nearest];
        self.pass = Pass::default();
        self.passes += 1;
        LocatorStep::Read(nearest)
    }

    /// Returns the most promising page that is neither read nor ruled out, or `None` if there is no
    /// such page.
    fn choose_page(&self) -> Option<usize> {
        let pass = &self.pass;
        let is_candidate = |number: &usize| {
            (pass.first..=pass.last).contains(number) && !pass.visited.contains(number)
        };

        let mut likely_pages = self.guesses.iter().copied().chain(pass.suggested);
        if let Some(number) = likely_pages.find(is_candidate) {
            return Some(number);
        }
        // No likely page is left, so work outward from the guesses.
        for distance in 0..=MAX_PAGES_IN_PASS {
            for &guess in &self.guesses {
                // Move the guess into the remaining pages. `clamp` would panic if `first` has
                // passed `last`.
                let centre = guess.min(pass.last).max(pass.first);
                for number in [centre + distance, centre.saturating_sub(distance)] {
                    if is_candidate(&number) {
                        return Some(number);
                    }
                }
            }
        }
        None
    }

    /// Narrows the search with a page that does not have the package.
    pub fn learn_from_miss(&mut self, number: usize, page: &Page) {
        // If there is no second guess yet, derive it from how much the list has grown or shrunk
        // since the note was written.
        if self.guesses.len() == 1
            && let Some(total) = page.total
            && let Some(position) = self.note.estimate_position(total)
        {
            self.guesses.push(page_of(position));
        }
        let pass = &mut self.pass;
        pass.visited.insert(number);
        pass.totals.insert(page.total);

        let possible = possible_pages(number, page, self.note.created);
        pass.first = pass.first.max(possible.first);
        pass.last = pass.last.min(possible.last);
        let is_list_empty = possible.last == 0;
        let is_only_possible_page = possible.first == number && possible.last == number;
        pass.is_conclusive = is_list_empty || is_only_possible_page;

        // Jump one stride towards the package, but never past the middle of the remaining pages.
        // Once pages on both sides are ruled out, the jumps become a binary search.
        let middle = pass.first.midpoint(pass.last);
        pass.suggested = if possible.first > number {
            let deeper = pass.first + pass.stride - 1;
            Some(deeper.min(middle))
        } else if possible.last < number {
            let shallower = (pass.last + 1).saturating_sub(pass.stride);
            Some(shallower.max(middle))
        } else {
            // This page does not show in which direction the package lies.
            None
        };
        pass.stride = (2 * pass.stride).min(MAX_PAGE);
    }
}

/// Returns the pages on which a package with the date `created` can be, judging only by `page`,
/// whose number is `number`.
fn possible_pages(number: usize, page: &Page, created: Option<CreatedAt>) -> PageRange {
    let count = page.packages.len();
    // An empty page lies beyond the end of the list, so only earlier pages remain. If page 1 is
    // empty, no page remains.
    if count == 0 {
        return PageRange {
            first: 1,
            last: number - 1,
        };
    }
    let is_last_page = match page.total {
        Some(total) => (number - 1) * PackageListKind::PAGE_SIZE + count == total,
        None => count < PackageListKind::PAGE_SIZE,
    };
    let mut first = 1;
    let mut last = if is_last_page { number } else { usize::MAX };
    if let Some(created) = created
        && let Some((newest, oldest)) = newest_and_oldest(page)
    {
        // Newer packages are on earlier pages. Packages with the same date may span several pages,
        // so only a strictly different date rules a page out.
        if created < newest {
            // The package is on this page or a later page.
            first = number;
        }
        if created > oldest {
            // The package is on this page or an earlier page.
            last = number;
        }
        if created < oldest && !is_last_page {
            // The package is older than this whole page, so it is on a later page.
            first = number + 1;
        }
        if created > newest && number > 1 {
            // The package is newer than this whole page, so it is on an earlier page.
            last = number - 1;
        }
    }
    PageRange { first, last }
}

/// Returns the dates of the page's first and last package. Returns `None` unless all its packages
/// have dates and are sorted from newest to oldest.
fn newest_and_oldest(page: &Page) -> Option<(CreatedAt, CreatedAt)> {
    let dates = page.packages.iter().map(|package| package.created);
    let dates = dates.collect::<Option<Vec<_>>>()?;
    if !dates.is_sorted_by(|newer, older| newer >= older) {
        return None;
    }
    Some((*dates.first()?, *dates.last()?))
}

/// Returns the number of the page that holds a position. Positions start at 0, and pages at 1.
fn page_of(position: usize) -> usize {
    position / PackageListKind::PAGE_SIZE + 1
}
