//! Chooses the pages on which to look for a package that has a note. It does no I/O.
//!
//! It starts at the noted page, and then tries where the change in the list's length has moved the package. After
//! that, the dates on each page say on which side the package lies, and it takes doubling steps in that direction. So
//! the cost depends on how far the package has moved, and not on how deep it lies. Without dates it works outward from
//! those two pages.

use std::collections::BTreeSet;

use super::lists::Page;
use super::notes::Note;
use crate::masv::{CreatedAt, Listing};

/// With dates, this is enough for a list of any length.
const MAX_PAGES_IN_PASS: usize = 64;
/// A list that changes during a pass can move the package onto a page that was ruled out.
const MAX_PASSES: usize = 3;

pub enum Step {
    Read(usize),
    /// The package is not in the list.
    Absent,
    /// It has moved too far, and MASV gives no dates to find it by.
    Lost,
}

pub struct Locator {
    note: Note,
    /// The pages that the package is most likely on.
    guesses: Vec<usize>,
    pass: Pass,
    passes: usize,
}

/// What has been learned since the list was last assumed to stand still.
struct Pass {
    /// The package can only be on the pages from `first` to `last`.
    first: usize,
    last: usize,
    visited: BTreeSet<usize>,
    /// The page to read next, as the dates suggest it.
    suggested: Option<usize>,
    stride: usize,
    totals: BTreeSet<Option<usize>>,
    /// One page has shown by itself that the package could only be on it.
    is_conclusive: bool,
}

impl Default for Pass {
    fn default() -> Self {
        Self {
            first: 1,
            last: u32::MAX as usize,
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

    pub fn next_step(&mut self) -> Step {
        if self.pass.visited.len() >= MAX_PAGES_IN_PASS {
            return Step::Lost;
        }
        if let Some(number) = self.choose_page() {
            return Step::Read(number);
        }
        let pass = &self.pass;
        let may_have_moved = self.note.created.is_some() || pass.totals.len() > 1;
        if pass.is_conclusive || !may_have_moved || self.passes == MAX_PASSES {
            return Step::Absent;
        }
        let nearest = pass.first.min(pass.last).max(1);
        self.guesses = vec![nearest];
        self.pass = Pass::default();
        self.passes += 1;
        Step::Read(nearest)
    }

    fn choose_page(&self) -> Option<usize> {
        let pass = &self.pass;
        let is_open = |number: &usize| {
            (pass.first..=pass.last).contains(number) && !pass.visited.contains(number)
        };
        let outward = (0..=MAX_PAGES_IN_PASS).flat_map(|distance| {
            self.guesses.iter().flat_map(move |&guess| {
                let guess = guess.min(pass.last).max(pass.first);
                [guess + distance, guess.saturating_sub(distance)]
            })
        });
        let guesses = self.guesses.iter().copied();
        guesses.chain(pass.suggested).chain(outward).find(is_open)
    }

    /// Learns from a page that does not have the package.
    pub fn note_miss(&mut self, number: usize, page: &Page) {
        if self.guesses.len() == 1
            && let Some(position) = page.total.and_then(|total| self.note.position_in(total))
        {
            self.guesses.push(page_of(position));
        }
        let pass = &mut self.pass;
        pass.visited.insert(number);
        pass.totals.insert(page.total);
        let (first, last) = possible_pages(number, page, self.note.created);
        pass.first = pass.first.max(first);
        pass.last = pass.last.min(last);
        pass.is_conclusive = last == 0 || (first, last) == (number, number);

        let middle = pass.first.midpoint(pass.last);
        pass.suggested = if first > number {
            Some(middle.min(pass.first + pass.stride - 1))
        } else if last < number {
            Some(middle.max((pass.last + 1).saturating_sub(pass.stride)))
        } else {
            None
        };
        pass.stride = (2 * pass.stride).min(u32::MAX as usize);
    }
}

/// Returns the first and the last page on which a package of this age can be, as far as one page shows.
fn possible_pages(number: usize, page: &Page, created: Option<CreatedAt>) -> (usize, usize) {
    let count = page.packages.len();
    if count == 0 {
        return (1, number - 1);
    }
    let is_last_page = match page.total {
        Some(total) => (number - 1) * Listing::PAGE_SIZE + count == total,
        None => count < Listing::PAGE_SIZE,
    };
    let mut first = 1;
    let mut last = if is_last_page { number } else { usize::MAX };
    if let Some((created, (newest, oldest))) = created.zip(span_of(page)) {
        // Packages of the same age may go on across pages, so only a difference rules a page out.
        if created < newest {
            first = number;
        }
        if created > oldest {
            last = number;
        }
        if created < oldest && !is_last_page {
            first = number + 1;
        }
        if created > newest && number > 1 {
            last = number - 1;
        }
    }
    (first, last)
}

/// Returns the dates of a page's first and last package, if it has dates and is sorted by them.
fn span_of(page: &Page) -> Option<(CreatedAt, CreatedAt)> {
    let dates: Option<Vec<_>> = page.packages.iter().map(|each| each.created).collect();
    let dates = dates.filter(|dates| dates.is_sorted_by(|newer, older| newer >= older))?;
    Some((*dates.first()?, *dates.last()?))
}

fn page_of(position: usize) -> usize {
    position / Listing::PAGE_SIZE + 1
}
