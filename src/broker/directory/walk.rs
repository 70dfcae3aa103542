//! How far one list has just been read from its top. It does no I/O.
//!
//! Each package that a walk has passed has a note. So a search for an id with no note reads the top of the list for
//! newer packages, and then goes on from where the walk stopped. That makes a series of such searches linear.
//!
//! Progress is counted from the list's end, because new packages move all others away from its top.

use std::sync::Arc;
use std::time::Duration;

use tokio::time::Instant;

use super::lists::Page;
use crate::masv::Listing;

/// A package may appear in the part that was read without changing the list's length. So a walk that has not advanced
/// for this long starts over.
const MAX_IDLE: Duration = Duration::from_secs(60);
/// It stands for the length of a list whose pages do not state one.
const UNKNOWN_LENGTH: usize = usize::MAX / 2;

#[derive(PartialEq)]
pub enum NextPage {
    Read(usize),
    EndOfList,
    TooDeep,
}

/// Each reading of the first page starts a run. It joins the run before it when it reaches that one's first page.
#[derive(Default)]
pub struct Walk {
    runs: Vec<Run>,
}

/// An unbroken stretch of the list, from what was its top at the time.
struct Run {
    top_asked: Instant,
    /// The ids on its first page, each with the number of packages that came after it.
    top: Vec<(Arc<str>, usize)>,
    page_size: usize,
    /// The list's length, as the last page gave it.
    length: usize,
    /// How many packages come after the stretch.
    unread: usize,
    began: Instant,
    advanced: Instant,
    /// The count of insertions into the notes, from before the notes of its oldest page.
    first_note: u64,
}

impl Walk {
    /// Forgets what is too old to show that a package does not exist, or whose notes may have been evicted.
    pub fn forget_stale(&mut self, oldest_note: u64, is_void: impl Fn(Instant) -> bool) {
        self.runs.retain(|run| {
            run.advanced.elapsed() < MAX_IDLE
                && run.first_note >= oldest_note
                && !is_void(run.began)
        });
    }

    /// Returns what a search must read next to see each package that was created before `wanted_since`.
    pub fn next_page(&self, wanted_since: Instant, max_pages: usize) -> NextPage {
        match self.runs.last() {
            Some(run) if run.top_asked >= wanted_since => {
                let number = run.read_length() / run.page_size + 1;
                if run.unread == 0 {
                    NextPage::EndOfList
                } else if number > max_pages {
                    NextPage::TooDeep
                } else {
                    NextPage::Read(number)
                }
            }
            _ => NextPage::Read(1),
        }
    }

    /// Learns from any page of the list, whoever has read it. `note_count` includes the notes of this page.
    pub fn note_page(&mut self, number: usize, page: &Page, note_count: u64) {
        if number == 1 {
            self.runs.retain(|run| run.advanced.elapsed() < MAX_IDLE);
            self.runs.push(Run::from_top(page, note_count));
        } else if !self
            .runs
            .last_mut()
            .is_some_and(|run| run.extend(number, page))
        {
            return;
        }
        while self.join_earlier_run(number, page) {}
    }

    /// Joins the last two runs if `page`, which the last one has just read, reaches the other. Returns whether it did.
    fn join_earlier_run(&mut self, number: usize, page: &Page) -> bool {
        let [.., earlier, run] = &mut self.runs[..] else {
            return false;
        };
        let start = (number - 1) * run.page_size;
        let meeting = page
            .packages
            .iter()
            .enumerate()
            .find_map(|(index, package)| {
                let (_, then) = earlier.top.iter().find(|(id, _)| *id == package.id)?;
                Some((run.length.saturating_sub(start + index + 1), *then))
            });
        let is_useless = match meeting {
            _ if run.unread == 0 => true,
            // An older package has appeared, and may be anywhere in what the earlier run has read.
            Some((after_now, after_then)) if after_now > after_then => true,
            Some(_) => false,
            None => return false,
        };
        if is_useless {
            self.runs.drain(..self.runs.len() - 1);
            return false;
        }
        if earlier.unread < run.unread {
            run.unread = earlier.unread;
            run.began = earlier.began;
            run.advanced = earlier.advanced;
            run.first_note = earlier.first_note;
        }
        self.runs.remove(self.runs.len() - 2);
        true
    }
}

impl Run {
    fn from_top(page: &Page, note_count: u64) -> Self {
        let count = page.packages.len();
        let length = page.total.unwrap_or(UNKNOWN_LENGTH);
        let mut top = Vec::new();
        for (index, package) in page.packages.iter().enumerate() {
            top.push((package.id.clone(), length.saturating_sub(index + 1)));
        }
        Self {
            top_asked: page.asked,
            top,
            // MASV may give fewer packages a page than it was asked for.
            page_size: count.max(1),
            length,
            unread: if ends_list(page) {
                0
            } else {
                length.saturating_sub(count)
            },
            began: page.asked,
            advanced: Instant::now(),
            first_note: note_count.saturating_sub(count as u64),
        }
    }

    fn read_length(&self) -> usize {
        self.length.saturating_sub(self.unread)
    }

    /// Returns whether the page follows the stretch with no gap. Deletions can move packages into such a gap.
    fn extend(&mut self, number: usize, page: &Page) -> bool {
        let earlier_length = self.length;
        self.length = page.total.unwrap_or(self.length);
        if (number - 1) * self.page_size > self.read_length() {
            return false;
        }
        let first_id = page.packages.first().map(|package| &package.id);
        // The first page once more means that MASV ignores `page`.
        let repeats_top = self.length == earlier_length
            && self.length == self.top.first().map_or(0, |(_, after)| after + 1)
            && first_id == self.top.first().map(|(id, _)| id);
        let unread = if ends_list(page) || repeats_top {
            0
        } else {
            self.length.saturating_sub(number * self.page_size)
        };
        if unread < self.unread {
            self.unread = unread;
            self.advanced = Instant::now();
        }
        true
    }
}

/// With no total, only a short page shows the end of a list.
fn ends_list(page: &Page) -> bool {
    let count = page.packages.len();
    count == 0 || (page.total.is_none() && count < Listing::PAGE_SIZE)
}
