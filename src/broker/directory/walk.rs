//! Tracks how far one list of packages has recently been read from its top. The module does no I/O.
//!
//! That progress is called a *walk*. Every package that a walk has passed has a *note*, which says
//! where the package was seen. So a search for an id without a note only reads the top of the list,
//! for newer packages, and then goes on from where the walk stopped. A series of such searches thus
//! reads each deeper page only once. The notes are kept in a cache, which evicts old notes when it
//! is full.
//!
//! Each reading of the first page starts a *run*, which is an unbroken series of pages from the
//! top. When a run reaches the packages at which the previous run started, the two are joined, and
//! the walk skips what the previous run has read.
//!
//! Progress is counted from the end of the list, because new packages push all others away from the
//! top. For example, a run has read 300 of 1,000 packages, so 700 are unread. After 20 new packages
//! have arrived, the same 700 are still unread, but they start at position 320.

use std::sync::Arc;
use std::time::Duration;

use tokio::time::Instant;

use super::lists::Page;
use crate::masv::PackageListKind;

/// Sets how long a run may go without advancing before it is forgotten. A package can appear in the
/// part that was already read, while the list's length stays the same. Only a new run from the top
/// finds such a package.
const MAX_IDLE: Duration = Duration::from_secs(60);
/// Stands in for the length of a list whose pages do not state it. Progress is counted from this
/// made-up end, which no real list reaches.
const UNKNOWN_LENGTH: usize = usize::MAX / 2;

/// Tells a search how to go on in a list.
#[derive(PartialEq)]
pub enum NextPage {
    /// Read the page with this number.
    Read(usize),
    /// The whole list has been read.
    EndOfList,
    /// The next page is beyond the search's limit.
    TooDeep,
}

/// Tracks the progress in one list.
#[derive(Default)]
pub struct Walk {
    /// Holds the runs that are not joined yet, oldest first. Only the last run advances.
    runs: Vec<Run>,
}

/// Describes an unbroken part of the list that has been read. The run starts at the package that
/// was the newest when its first page was read.
struct Run {
    /// Holds when the run's first page was requested.
    top_requested_at: Instant,
    /// Lists the packages on the run's first page.
    top: Vec<TopPackage>,
    /// Holds the number of packages on the first page, which is taken as the size of every page.
    page_size: usize,
    /// Holds the list's length, as the latest page stated it.
    length: usize,
    /// Counts the packages between the end of the run and the end of the list.
    unread: usize,
    /// Holds when the earliest page of the run was requested. After a join, that page may come from
    /// the earlier run, so this time can be before `top_requested_at`.
    began_at: Instant,
    /// Holds when the run last grew.
    advanced_at: Instant,
    /// Counts the notes that had been written before the run's first note. The count shows whether
    /// the run's notes are old enough to have been evicted.
    notes_written_before: u64,
}

/// Identifies a package on the first page of a run. A later run that sees this package has caught
/// up with that run.
struct TopPackage {
    id: Arc<str>,
    /// Counts the packages that came after this package in the list.
    older_count: usize,
}

/// Describes a package that two runs have both seen. The fields count the packages that came after
/// this package in the list, in the earlier run and in the current run.
struct Overlap {
    older_count_then: usize,
    older_count_now: usize,
}

impl Walk {
    /// Forgets the runs that can no longer show that a package is absent.
    ///
    /// A run is forgotten in any of three cases:
    ///
    /// - The run has not advanced for [`MAX_IDLE`].
    /// - Some of its notes may have been evicted. The first `maybe_evicted_count` notes that were
    ///   written may be gone, and all later notes are still cached.
    /// - The account's API key or password has changed since the run began. The new secret may see
    ///   other packages.
    pub fn forget_stale(
        &mut self,
        maybe_evicted_count: u64,
        has_secret_changed_since: impl Fn(Instant) -> bool,
    ) {
        self.runs.retain(|run| {
            run.advanced_at.elapsed() < MAX_IDLE
                && run.notes_written_before >= maybe_evicted_count
                && !has_secret_changed_since(run.began_at)
        });
    }

    /// Returns what a search must read next to see every package that was created before
    /// `search_began`.
    pub fn next_page(&self, search_began: Instant, max_pages: usize) -> NextPage {
        let Some(run) = self.runs.last() else {
            return NextPage::Read(1);
        };
        // The list may have gained packages since its top was read.
        if run.top_requested_at < search_began {
            return NextPage::Read(1);
        }
        let page_number = run.read_length() / run.page_size + 1;
        if run.unread == 0 {
            NextPage::EndOfList
        } else if page_number > max_pages {
            NextPage::TooDeep
        } else {
            NextPage::Read(page_number)
        }
    }

    /// Advances the walk with a page of the list, whichever search has read the page.
    ///
    /// `notes_written` counts all notes so far, including the notes of this page.
    pub fn add_page(&mut self, page_number: usize, page: &Page, notes_written: u64) {
        if page_number == 1 {
            self.runs.retain(|run| run.advanced_at.elapsed() < MAX_IDLE);
            self.runs.push(Run::from_top(page, notes_written));
        } else {
            // A deeper page counts only if it continues the last run. Some pages do not, because
            // the `locator` module reads pages from anywhere in the list.
            let Some(run) = self.runs.last_mut() else {
                return;
            };
            let is_contiguous = run.extend(page_number, page);
            if !is_contiguous {
                return;
            }
        }
        // One page can overlap several earlier runs, so join until no more runs can be joined.
        while self.join_earlier_run(page_number, page) {}
    }

    /// Forgets every run but the last.
    fn forget_earlier_runs(&mut self) {
        self.runs.drain(..self.runs.len() - 1);
    }

    /// Joins the last run to the run before it, if `page` overlaps the first page of that earlier
    /// run. `page` is the page that the last run has just read. Returns whether the runs were
    /// joined.
    fn join_earlier_run(&mut self, page_number: usize, page: &Page) -> bool {
        let [.., earlier, run] = &mut self.runs[..] else {
            return false;
        };
        // The last run has read the whole list by itself, so the earlier runs add nothing.
        if run.unread == 0 {
            self.forget_earlier_runs();
            return false;
        }
        let Some(overlap) = run.overlap_with(earlier, page_number, page) else {
            return false;
        };
        // More packages come after the shared package than before, so a package has appeared
        // further down. That package may lie in the part that the earlier run has read, so that
        // part must be read again.
        if overlap.older_count_now > overlap.older_count_then {
            self.forget_earlier_runs();
            return false;
        }
        // If the earlier run got further, the joined run goes on from where the earlier run
        // stopped.
        if earlier.unread < run.unread {
            run.unread = earlier.unread;
            run.began_at = earlier.began_at;
            run.advanced_at = earlier.advanced_at;
            run.notes_written_before = earlier.notes_written_before;
        }
        // Remove `earlier`, which the last run now includes.
        self.runs.remove(self.runs.len() - 2);
        true
    }
}

impl Run {
    /// Starts a run with the first page of the list.
    fn from_top(page: &Page, notes_written: u64) -> Self {
        let count = page.packages.len();
        let length = page.total.unwrap_or(UNKNOWN_LENGTH);
        let mut top = Vec::new();
        for (index, package) in page.packages.iter().enumerate() {
            top.push(TopPackage {
                id: package.id.clone(),
                older_count: length.saturating_sub(index + 1),
            });
        }
        Self {
            top_requested_at: page.asked,
            top,
            // MASV may put fewer packages on a page than the proxy asked for, so the real count is
            // used. The size is at least 1, because `next_page` divides by it.
            page_size: count.max(1),
            length,
            unread: if ends_list(page) {
                0
            } else {
                length.saturating_sub(count)
            },
            began_at: page.asked,
            advanced_at: Instant::now(),
            notes_written_before: notes_written.saturating_sub(count as u64),
        }
    }

    /// Finds the first package on `page` that was also on the first page of `earlier`. Returns
    /// `None` if there is no such package.
    fn overlap_with(&self, earlier: &Self, page_number: usize, page: &Page) -> Option<Overlap> {
        let first_position = (page_number - 1) * self.page_size;
        for (index, package) in page.packages.iter().enumerate() {
            if let Some(seen) = earlier.top.iter().find(|seen| seen.id == package.id) {
                return Some(Overlap {
                    older_count_then: seen.older_count,
                    older_count_now: self.length.saturating_sub(first_position + index + 1),
                });
            }
        }
        None
    }

    /// Returns how many packages the run covers, counted from the top of the list.
    fn read_length(&self) -> usize {
        self.length.saturating_sub(self.unread)
    }

    /// Extends the run with a page, and returns true. Returns false instead if there is a gap
    /// between the run and the page. In both cases the list's length is updated.
    ///
    /// Deletions can open such a gap, by moving unread packages onto a page that was already read.
    fn extend(&mut self, page_number: usize, page: &Page) -> bool {
        let earlier_length = self.length;
        self.length = page.total.unwrap_or(self.length);
        let first_position = (page_number - 1) * self.page_size;
        if first_position > self.read_length() {
            return false;
        }
        // If a deeper page repeats the first page, MASV ignores the `page` parameter. No further
        // package can be read then, so the list counts as ended. The length must be unchanged,
        // because new packages can also push the top package onto this page.
        let repeats_top = self.length == earlier_length && self.looks_like_top(page);
        let unread = if ends_list(page) || repeats_top {
            0
        } else {
            self.length.saturating_sub(page_number * self.page_size)
        };
        // A page that the run has passed already does not move the run back.
        if unread < self.unread {
            self.unread = unread;
            self.advanced_at = Instant::now();
        }
        true
    }

    /// Returns whether `page` starts with the same package as the run's first page, in a list that
    /// still has the same length.
    fn looks_like_top(&self, page: &Page) -> bool {
        let top = self.top.first();
        // The top package and all packages after it made up the whole list at that time.
        let length_at_top = top.map_or(0, |top| top.older_count + 1);
        let first_id = page.packages.first().map(|package| &package.id);
        self.length == length_at_top && first_id == top.map(|top| &top.id)
    }
}

/// Returns whether the size of a page shows that the list ends there.
///
/// An empty page always ends the list. A page that is not full ends the list only if MASV states no
/// total. If MASV states a total, the total shows the end.
fn ends_list(page: &Page) -> bool {
    let count = page.packages.len();
    count == 0 || (page.total.is_none() && count < PackageListKind::PAGE_SIZE)
}
