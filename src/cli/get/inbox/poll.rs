//! Lists the packages of the inbox that a run must look at.
//!
//! MASV sorts and filters packages by when they were created, and an upload can take days. So a
//! package may leave the window of `--since` before it is finalized. A poll therefore also looks
//! for each pending package, however old it is.

use std::collections::{HashMap, HashSet};
use std::time::Duration;

use serde::Deserialize;

use super::filter::InboxFilter;
use super::record::{InboxHistory, PendingPackage};
use crate::cli::client::ClientError;
use crate::cli::get::getter::Getter;
use crate::files::{Details, dates};

/// Sets how often the inbox is searched for a pending package before that counts as gone. One
/// listing can skip a package, because a deletion shifts the other packages between its pages.
const SEARCHES: usize = 2;
/// Starts a search this long before a package's creation, because MASV filters by the day, in a
/// time zone that is not known.
const SEARCH_MARGIN: Duration = Duration::from_secs(86_400);

#[derive(Deserialize)]
struct InboxPage {
    packages: Vec<Details>,
    /// Holds the path and query of the next page, or `None` on the last page.
    next: Option<String>,
}

/// Holds packages without duplicates, newest first.
#[derive(Default)]
pub struct Poll {
    packages: Vec<Details>,
    index_by_id: HashMap<String, usize>,
}

impl Poll {
    /// Lists the packages that were created `since` an age or a date, and the pending packages that
    /// have yet to be fetched.
    pub fn take(
        getter: &Getter,
        filter: &InboxFilter,
        since: Option<&str>,
        history: &InboxHistory,
    ) -> Result<Self, ClientError> {
        let mut poll = Self::default();
        poll.add_pages(getter, filter.first_page(since), |_| true)?;
        let mut missing = Vec::from_iter(history.pending.values());
        missing.retain(|package| !package.has_arrived() && filter.overlaps(&package.filter));
        for _ in 0..SEARCHES {
            missing.retain(|package| poll.find(&package.id).is_none());
            if missing.is_empty() {
                break;
            }
            let ids: HashSet<_> = missing.iter().map(|package| package.id.as_str()).collect();
            let first_page = filter.first_page(time_before_all(&missing).as_deref());
            poll.add_pages(getter, first_page, |id| ids.contains(id))?;
        }
        Ok(poll)
    }

    /// Reads all pages of a list, and adds each package whose id `is_wanted`.
    fn add_pages(
        &mut self,
        getter: &Getter,
        first_page: String,
        is_wanted: impl Fn(&str) -> bool,
    ) -> Result<(), ClientError> {
        let mut next = Some(first_page);
        while let Some(target) = next {
            // The proxy's reply names the next page, and must not lead anywhere but to the inbox.
            if !target.starts_with("/files/inbox/") {
                return Err(ClientError::unexpected());
            }
            let page: InboxPage = getter.read_json(&target)?;
            for package in page.packages {
                // A package can be on two pages, because a new arrival shifts the others down.
                if is_wanted(&package.id) && self.find(&package.id).is_none() {
                    let index = self.packages.len();
                    self.index_by_id.insert(package.id.clone(), index);
                    self.packages.push(package);
                }
            }
            next = page.next;
        }
        Ok(())
    }

    pub fn find(&self, id: &str) -> Option<&Details> {
        Some(&self.packages[*self.index_by_id.get(id)?])
    }

    /// Returns the packages in the order in which to fetch them. The oldest expires first.
    pub fn oldest_first(&self) -> impl Iterator<Item = &Details> {
        self.packages.iter().rev()
    }
}

/// Returns a time before any of the packages was created, or `None` if that is not known.
fn time_before_all(packages: &[&PendingPackage]) -> Option<String> {
    let created = |package: &&PendingPackage| dates::parse(package.created_at.as_ref()?);
    // `None` sorts first, so one package without a time gives `None`.
    let oldest = packages.iter().map(created).min()??;
    Some(dates::format(oldest.checked_sub(SEARCH_MARGIN)?))
}
