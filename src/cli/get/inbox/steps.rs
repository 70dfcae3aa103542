//! Takes one package of the inbox through its steps. A run may be killed between any two of them,
//! and the next run then continues from what the [`InboxRecord`] says.
//!
//! 1. The record marks the package as *begun*, so that a later run can report it if it expires.
//! 2. The files are fetched into a *staging folder* inside the package's [`WorkFolder`].
//! 3. The package's line of JSON is saved in the work folder.
//! 4. The record marks the package as *arrived*, under the name of its folder.
//! 5. The staging folder is moved into the user's folder.
//! 6. The package is *handed on*: its line is printed, and the user's command is run.
//! 7. The record marks the package as *done*, and the work folder is removed.
//!
//! The lock on the work folder is held throughout, so overlapping runs leave the package alone.

use std::fs;
use std::io;
use std::path::{Path, PathBuf};

use super::command::CommandOutput;
use super::folder_names::FolderNames;
use super::job::InboxJob;
use super::line::{HandOffLine, Subdomains};
use super::record::{Event, InboxRecord, PendingPackage, Receiver, Step};
use super::tally::Shortfall;
use crate::cli::exit::Exit;
use crate::cli::get::destination::Destination;
use crate::cli::get::disk::{self, cannot_use, create_folder, look_at};
use crate::cli::get::getter::Getter;
use crate::cli::get::listing::PackageListing;
use crate::cli::get::names::NamingRules;
use crate::cli::get::package;
use crate::cli::get::partial::PartialFiles;
use crate::cli::get::work_folder::WorkFolder;
use crate::cli::terminal::warn;
use crate::files::Details;
use crate::files::path::quoted;
use crate::platform;

/// Returns the folder that holds a package's files until all have arrived.
pub fn staging_folder(work_folder: &Path) -> PathBuf {
    work_folder.join("files")
}

fn is_staged(work_folder: &WorkFolder) -> io::Result<bool> {
    Ok(look_at(&staging_folder(&work_folder.path))?.is_some())
}

/// Holds what a run keeps from one package to the next.
pub struct PackageSteps<'a> {
    getter: &'a Getter,
    job: &'a InboxJob,
    pub record: InboxRecord,
    folder_names: FolderNames,
    subdomains: Subdomains,
}

impl<'a> PackageSteps<'a> {
    pub fn new(getter: &'a Getter, job: &'a InboxJob) -> io::Result<Self> {
        Ok(Self {
            getter,
            job,
            record: InboxRecord::open(&job.dir)?,
            folder_names: FolderNames::default(),
            subdomains: Subdomains::default(),
        })
    }

    /// Takes a listed package through the steps that it has left.
    pub fn fetch_and_hand_on(&mut self, details: &Details) -> Result<(), Shortfall> {
        self.while_locked(&details.id, |steps, work_folder| {
            let dir = &steps.job.dir;
            let history = &steps.record.history;
            // Version 0.2.0 marked a package as done before it moved the staging folder.
            if history.done.contains(&details.id)
                && !is_staged(work_folder).map_err(cannot_use(dir))?
            {
                remove_leftovers(work_folder);
                return Ok(());
            }
            let package = match history.pending.get(&details.id).cloned() {
                Some(package) if package.has_arrived() => package,
                earlier => steps.fetch(details, earlier, work_folder)?,
            };
            steps.finish(package, work_folder)
        })
    }

    /// Takes a package that had arrived in an earlier run through the steps that it has left.
    pub fn hand_on_again(&mut self, id: &str) -> Result<(), Shortfall> {
        self.while_locked(id, |steps, work_folder| {
            match steps.record.history.pending.get(id).cloned() {
                Some(package) if package.has_arrived() => steps.finish(package, work_folder),
                // Another run has handed the package on.
                _ => Ok(()),
            }
        })
    }

    /// Ends the work on a package that can no longer be fetched. If all its files have arrived, it
    /// is handed on. Otherwise it is marked as lost, which the user is told if a run had begun it.
    pub fn give_up(&mut self, lost: &PendingPackage, explanation: &str) -> Result<(), Shortfall> {
        self.while_locked(&lost.id, |steps, work_folder| {
            // Another run may have taken the package further since this run read the record.
            let current = steps.record.history.pending.get(&lost.id);
            if current.is_none_or(|current| current.step != lost.step) {
                return Ok(());
            }
            let dir = &steps.job.dir;
            if HandOffLine::is_saved(work_folder).map_err(cannot_use(dir))? {
                return steps.finish(lost.clone(), work_folder);
            }
            let event = Event::Lost(lost.id.clone());
            steps.record.add(event).map_err(cannot_use(dir))?;
            // Senders often abandon an upload, which is no loss to the user.
            if lost.step == Step::Open {
                return Ok(());
            }
            let mut message = format!("An earlier run could not finish it. {explanation}");
            if keep_what_has_arrived(work_folder) {
                let path = &work_folder.path;
                message += &format!(" What did arrive is in {path:?}, until you delete that.");
            }
            Err(Shortfall::Permanent(message))
        })
    }

    /// Locks the package's work folder, reads what is new in the record, and calls `work`. Does
    /// nothing if another run is working on the package.
    fn while_locked(
        &mut self,
        id: &str,
        work: impl FnOnce(&mut Self, &WorkFolder) -> Result<(), Shortfall>,
    ) -> Result<(), Shortfall> {
        let dir = &self.job.dir;
        let Some(work_folder) = WorkFolder::try_lock(dir, id).map_err(cannot_use(dir))? else {
            return Ok(());
        };
        let outcome = match self.record.lock().map(drop) {
            Ok(()) => work(self, &work_folder),
            Err(error) => Err(cannot_use(dir)(error).into()),
        };
        work_folder.remove_if_empty();
        outcome
    }

    /// Takes steps 1 to 3. `earlier` is what the record says of the package.
    fn fetch(
        &mut self,
        details: &Details,
        earlier: Option<PendingPackage>,
        work_folder: &WorkFolder,
    ) -> Result<PendingPackage, Exit> {
        let dir = &self.job.dir;
        let package = match earlier {
            Some(package) if package.step != Step::Open => package,
            _ => {
                let package = PendingPackage::open(details, &self.job.filter)
                    .advanced_to(Step::Begun, self.job.receiver);
                let event = Event::Pending(package.clone());
                self.record.add(event).map_err(cannot_use(dir))?;
                package
            }
        };

        let listing = PackageListing::fetch(self.getter, &details.id)?;
        let rules = NamingRules::probe(&work_folder.path).map_err(cannot_use(dir))?;
        let chosen = listing.choose(self.getter, rules);
        if let Some(sentence) = chosen.why_empty() {
            let name = quoted(&package.name);
            warn(&format!("The folder of {name} is empty: {sentence}"));
        }
        let staged = staging_folder(&work_folder.path);
        create_folder(&staged).map_err(cannot_use(dir))?;
        let destination = Destination::exclusive(&staged, &details.id).map_err(cannot_use(dir))?;
        // An earlier run may have fetched a file that is now left out, such as an infected one.
        for file in &chosen.left_out {
            if let Ok(Some(_)) = destination.look_for(file) {
                fs::remove_file(destination.path_for(file)).map_err(cannot_use(dir))?;
            }
        }
        let receipt = package::fetch(self.getter, chosen, work_folder, &destination)?;

        let mut line = HandOffLine::new(receipt, details, self.job.filter.portal.clone());
        let completion = self.complete_line(&mut line, &package);
        // Even an incomplete line is saved, because MASV may lose the package before the next run.
        line.save(work_folder).map_err(cannot_use(dir))?;
        platform::sync_folder(&work_folder.path);
        completion.map(|()| package)
    }

    /// Adds what only further calls to MASV give.
    ///
    /// A line is handed on only once, so a passing outage must not cost it the form's answers. But
    /// a call that always fails must not hold the package for ever. So the package waits for one
    /// more run.
    fn complete_line(
        &mut self,
        line: &mut HandOffLine,
        package: &PendingPackage,
    ) -> Result<(), Exit> {
        if self.job.receiver == Receiver::Nobody && package.needs == Receiver::Nobody {
            return Ok(());
        }
        let Err(error) = line.complete(self.getter, &mut self.subdomains) else {
            return Ok(());
        };
        if package.step == Step::Delayed {
            warn(&format!(
                "The package {} ({}) is handed on without its metadata or its portal. {error}",
                quoted(&package.name),
                package.id
            ));
            return Ok(());
        }
        let event = Event::Pending(package.advanced_to(Step::Delayed, self.job.receiver));
        self.record.add(event).map_err(cannot_use(&self.job.dir))?;
        Err(Exit::failed(format!(
            "Its files have arrived, but not its metadata or its portal. The next run asks once \
             more, and then hands it on. {error}"
        )))
    }

    /// Takes steps 4 to 7.
    fn finish(
        &mut self,
        package: PendingPackage,
        work_folder: &WorkFolder,
    ) -> Result<(), Shortfall> {
        let dir = &self.job.dir;
        let not_handed_on = |error| Shortfall::NotHandedOn(cannot_use(dir)(error));
        let folder = match &package.step {
            Step::Arrived { folder } if !is_staged(work_folder).map_err(not_handed_on)? => {
                folder.clone()
            }
            _ => self.publish(&package, work_folder).map_err(not_handed_on)?,
        };
        if !self.job.receiver.can_stand_in_for(package.needs) {
            let flag = match package.needs {
                Receiver::Exec => "--exec",
                Receiver::Json | Receiver::Nobody => "--json",
            };
            self.getter.terminal.note(&format!(
                "The package {} ({}) waits for a run with {flag} to hand it on.",
                quoted(&package.name),
                package.id
            ));
            return Ok(());
        }
        let mut line = HandOffLine::load(work_folder, &package).map_err(not_handed_on)?;
        let folder = dir.join(folder);
        line.receipt.folder = folder.display().to_string();
        self.hand_on(&line, &folder)
            .map_err(Shortfall::NotHandedOn)?;
        let event = Event::Done(package.id);
        self.record.add(event).map_err(not_handed_on)?;
        remove_leftovers(work_folder);
        // No later run can fetch an unfinished file, so the package was handed on without it.
        let outcome = line.receipt.refuse_unfinished_files();
        outcome.map_err(|exit| Shortfall::Permanent(exit.message))
    }

    /// Moves the staging folder into the user's folder, and returns the name that it has there.
    fn publish(
        &mut self,
        package: &PendingPackage,
        work_folder: &WorkFolder,
    ) -> io::Result<String> {
        work_folder.lock_check().require_held()?;
        let dir = &self.job.dir;
        let rules = NamingRules::probe(&work_folder.path)?;
        // The lock on the record keeps two runs from choosing the same name.
        let mut record = self.record.lock()?;
        let names = &mut self.folder_names;
        let folder = names.choose(package, rules, dir, record.history())?;
        let step = Step::Arrived {
            folder: folder.clone(),
        };
        record.add(&[Event::Pending(package.advanced_to(step, self.job.receiver))])?;
        disk::rename_without_replacing(&staging_folder(&work_folder.path), &dir.join(&folder))?;
        platform::sync_folder(dir);
        Ok(folder)
    }

    fn hand_on(&self, line: &HandOffLine, folder: &Path) -> Result<(), Exit> {
        self.getter.terminal.summary(&line.receipt.describe());
        self.getter.print_json(line)?;
        let Some(command) = &self.job.command else {
            return Ok(());
        };
        let output = if self.getter.as_json {
            CommandOutput::StandardError
        } else {
            CommandOutput::StandardOutput
        };
        command.run(line, folder, output)
    }
}

/// Empties the work folder of a package that is done.
fn remove_leftovers(work_folder: &WorkFolder) {
    HandOffLine::remove(work_folder);
    if let Ok(partials) = PartialFiles::open(work_folder) {
        partials.keep_only(std::iter::empty());
    }
}

/// Empties the work folder of a lost package, unless it holds bytes that were paid for. Returns
/// whether it does.
fn keep_what_has_arrived(work_folder: &WorkFolder) -> bool {
    // `remove_dir` fails if the folder has files.
    let staged = staging_folder(&work_folder.path);
    let has_whole_files = fs::remove_dir(&staged).is_err() && staged.exists();
    let partials = PartialFiles::read(&work_folder.path);
    let has_partial_files = partials.is_ok_and(|partials| partials.has_kept_bytes());
    if !has_partial_files {
        remove_leftovers(work_folder);
    }
    has_whole_files || has_partial_files
}
