//! Implements `get --inbox`, which fetches each finished package of the inbox once, and hands it on
//! at least once. The *inbox* is the list of received packages at `/files/inbox/`.
//!
//! This module decides which packages a run works on, and [`steps`] says what happens to each.

mod command;
mod filter;
mod folder_names;
mod job;
mod known_folder;
mod line;
mod poll;
mod record;
mod steps;
mod tally;

use super::destination::Destination;
use super::disk::cannot_use;
use super::dry_run::{DryRun, PlannedPackage};
use super::getter::Getter;
use super::listing::PackageListing;
use super::work_folder::WorkFolder;
use crate::cli::exit::Exit;
use crate::cli::terminal::count;
use crate::files::Details;
pub use job::InboxJob;
use poll::Poll;
use record::{Event, InboxHistory, PendingPackage};
use steps::{PackageSteps, staging_folder};
use tally::{Shortfall, Tally};

/// Fetches and hands on each package that is not done yet. If some packages fail, it still works on
/// the others, and fails at the end.
pub fn fetch_new(getter: &Getter, job: &InboxJob) -> Result<(), Exit> {
    let dir = &job.dir;
    known_folder::ensure_record(dir, job.state_dir.as_deref(), getter.terminal)?;
    // The record is read before the inbox is listed. Otherwise another run could begin a package
    // that arrived after the listing. This run would find that package in the record but not in the
    // list, and report it as lost.
    let steps = PackageSteps::new(getter, job).map_err(cannot_use(dir))?;
    let history = &steps.record.history;
    let poll = Poll::take(getter, &job.filter, job.since.as_deref(), history);
    let mut run = InboxRun {
        getter,
        job,
        earlier: history.pending.values().cloned().collect(),
        steps,
        tally: Tally::default(),
    };
    // Hand-offs that have failed before come last, so that they hold up no new package. They need
    // no call to MASV, so they are made even if the inbox cannot be listed.
    match poll {
        Ok(poll) => {
            run.note_open_packages(&poll)?;
            run.give_up_lost_packages(&poll);
            run.fetch_listed_packages(&poll);
            run.repeat_hand_offs(&poll);
            run.tally.outcome()
        }
        Err(error) => {
            run.repeat_hand_offs(&Poll::default());
            Err(error.into())
        }
    }
}

/// Holds one run of `get --inbox`.
struct InboxRun<'a> {
    getter: &'a Getter,
    job: &'a InboxJob,
    /// Lists the packages that were pending when this run began.
    earlier: Vec<PendingPackage>,
    steps: PackageSteps<'a>,
    tally: Tally,
}

impl InboxRun<'_> {
    /// Records the packages that are still open, so that later polls look for them.
    fn note_open_packages(&mut self, poll: &Poll) -> Result<(), Exit> {
        let dir = &self.job.dir;
        let mut record = self.steps.record.lock().map_err(cannot_use(dir))?;
        let mut events = Vec::new();
        for details in poll.oldest_first() {
            if details.is_open() && record.history().is_new(&details.id) {
                let package = PendingPackage::open(details, &self.job.filter);
                events.push(Event::Pending(package));
            }
        }
        record.add(&events).map_err(cannot_use(dir))
    }

    fn give_up_lost_packages(&mut self, poll: &Poll) {
        for package in &self.earlier {
            if let Some(explanation) = self.why_lost(package, poll) {
                let outcome = self.steps.give_up(package, &explanation);
                self.tally.add(&package.name, &package.id, outcome);
            }
        }
    }

    /// Explains why a pending package can never be fetched, or returns `None` if it may yet be.
    fn why_lost(&self, package: &PendingPackage, poll: &Poll) -> Option<String> {
        if package.has_arrived() {
            return None;
        }
        match poll.find(&package.id) {
            Some(details) if details.is_open() => None,
            Some(details) => {
                let obstacle = details.obstacle()?;
                Some(format!("It is now {}. {}", obstacle.state, obstacle.remedy))
            }
            // With other flags, this run may just be unable to see the package.
            None if package.filter != self.job.filter => None,
            None => Some(
                "The inbox no longer lists it, so it has expired or was deleted. If it still \
                 exists, get can fetch it by its id."
                    .into(),
            ),
        }
    }

    fn fetch_listed_packages(&mut self, poll: &Poll) {
        for details in poll.oldest_first() {
            let history = &self.steps.record.history;
            // A run may have died before it removed the work folder of a package that is done.
            let has_leftovers = history.done.contains(&details.id)
                && WorkFolder::path_in(&self.job.dir, &details.id).exists();
            if !has_leftovers && !is_due(details, history) {
                continue;
            }
            let outcome = self.steps.fetch_and_hand_on(details);
            let has_failed = outcome.is_err();
            self.tally.add(details.title(), &details.id, outcome);
            if has_failed && self.getter.has_lost_proxy() {
                return;
            }
        }
    }

    fn repeat_hand_offs(&mut self, poll: &Poll) {
        for package in &self.earlier {
            // A run for another portal may share the folder, and have another command.
            let is_ours =
                self.job.filter.covers(&package.filter) || poll.find(&package.id).is_some();
            if package.has_arrived() && is_ours {
                let outcome = self.steps.hand_on_again(&package.id);
                self.tally.add(&package.name, &package.id, outcome);
            }
        }
    }
}

/// Returns whether the package has yet to be fetched, and can be.
fn is_due(details: &Details, history: &InboxHistory) -> bool {
    let pending = history.pending.get(&details.id);
    let is_fetched =
        history.done.contains(&details.id) || pending.is_some_and(PendingPackage::has_arrived);
    !is_fetched && details.obstacle().is_none()
}

/// Prints what [`fetch_new`] would download, and changes nothing.
pub fn list_downloads(getter: &Getter, job: &InboxJob) -> Result<(), Exit> {
    let dir = &job.dir;
    known_folder::has_record(dir, job.state_dir.as_deref())?;
    let history = InboxHistory::read(dir).map_err(cannot_use(dir))?;
    let poll = Poll::take(getter, &job.filter, job.since.as_deref(), &history)?;
    let mut dry_run = DryRun::default();
    let mut tally = Tally::default();
    for details in poll.oldest_first() {
        if !is_due(details, &history) {
            continue;
        }
        let listing = match PackageListing::fetch(getter, &details.id) {
            Ok(listing) => listing,
            Err(error) if getter.has_lost_proxy() => return Err(error.into()),
            Err(error) => {
                let outcome = Err(Shortfall::NotFetched(error.into()));
                tally.add(details.title(), &details.id, outcome);
                continue;
            }
        };
        let work_folder = WorkFolder::path_in(dir, &details.id);
        let staged = staging_folder(&work_folder);
        let package = PlannedPackage {
            listing,
            name: Some(details.title()),
            destination: Destination::exclusive(&staged, &details.id).map_err(cannot_use(dir))?,
            work_folder: &work_folder,
        };
        dry_run.add(getter, package)?;
    }
    let pending = history.pending.values();
    let arrived = pending.filter(|package| package.has_arrived()).count();
    if arrived > 0 {
        let packages = count(arrived, "fetched package");
        let sentence = format!("A hand-off is due for {packages}, which costs nothing.");
        getter.terminal.note(&sentence);
    }
    dry_run.finish(getter, dir)?;
    tally.outcome()
}
