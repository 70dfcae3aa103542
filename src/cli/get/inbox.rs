//! Implements `get --inbox`, which fetches each finished package of the inbox once. The *inbox* is
//! the list of received packages at `/files/inbox/`. A package's folder appears only when it is
//! complete.
//!
//! A package is first fetched into a *staging folder* inside its [`WorkFolder`]. The package is
//! then marked as fetched in the [`InboxRecord`], and then *published*: the staging folder is moved
//! into the user's folder. If a run is killed before the move, the next run makes the move. So no
//! package is fetched twice, and no package is lost.
//!
//! The record also marks each package as begun before its first file is fetched. So a later run can
//! report a package that expired before it was whole.

mod known_folder;
mod record;

use std::collections::HashSet;
use std::fs;
use std::io;
use std::path::{Path, PathBuf};

use serde::Deserialize;

use super::download::FolderKind;
use super::names::NamingRules;
use super::package::{self, FetchedPackage};
use super::work_folder::{WorkFolder, create_folder};
use super::{Getter, cannot_write};
use crate::cli::client::ClientError;
use crate::cli::exit::Exit;
use crate::cli::terminal::{count, warn};
use crate::files::{Details, encode, path};
use record::{BegunPackage, Event, InboxRecord};

/// Names the subfolder of a work folder that holds the package's files until all have arrived.
const STAGING_FOLDER: &str = "files";

/// Holds the flags that choose among the inbox's packages.
pub struct InboxFilter {
    pub portal: Option<String>,
    pub team: Option<String>,
    pub since: Option<String>,
}

#[derive(Deserialize)]
struct InboxPage {
    packages: Vec<Details>,
    /// Holds the path and query of the next page, or `None` on the last page.
    next: Option<String>,
}

/// Says why a package has not arrived whole.
enum Shortfall {
    /// The fetch failed, and the next run tries again.
    Temporary(Exit),
    /// The missing files can never be fetched. This run prints the message, and later runs do not
    /// repeat it.
    Permanent(String),
}

impl From<Exit> for Shortfall {
    fn from(exit: Exit) -> Self {
        Self::Temporary(exit)
    }
}

/// Fetches each package of the inbox that has not been fetched into `dir` before. If some packages
/// fail, it still fetches the others, and fails at the end.
///
/// `state_dir` remembers which folders have a record. The call fails if the record of `dir` has
/// vanished, as it does when a network share is not mounted.
pub fn fetch_new(
    getter: &Getter,
    filter: &InboxFilter,
    dir: &Path,
    state_dir: Option<&Path>,
) -> Result<(), Exit> {
    known_folder::ensure_record(dir, state_dir, getter.terminal)?;
    // The record is read before the inbox is listed. Otherwise another run could begin a package
    // that arrived after the listing. This run would find that package in the record but not in the
    // list, and report it as lost.
    let history = InboxRecord::lock(dir)
        .map_err(cannot_write(dir))?
        .into_history();
    let packages = list(getter, filter.first_page())?;

    let mut tally = Tally::default();
    for package in history.begun.values() {
        if let Some(explanation) = why_unavailable(package, &packages, filter) {
            let outcome = give_up(package, explanation, dir);
            tally.add(&package.name, &package.id, outcome);
        }
    }
    // The list has the newest package first. The order is reversed, because the oldest package
    // expires first.
    for package in packages.iter().rev() {
        let needs_work = if history.fetched.contains(&package.id) {
            // The package is fetched. But if its work folder is still there, a run may have died
            // before it published the package.
            WorkFolder::path_in(dir, &package.id).exists()
        } else {
            // A package that is unfinished, expired or deleted cannot be fetched.
            package.obstacle().is_none()
        };
        if needs_work {
            let outcome = fetch_unless_locked(getter, package, filter, dir);
            tally.add(package.title(), &package.id, outcome);
        }
    }
    tally.outcome()
}

impl InboxFilter {
    /// Returns the path and query of the list's first page.
    fn first_page(&self) -> String {
        let fields = [
            ("portal", &self.portal),
            ("since", &self.since),
            ("team", &self.team),
        ];
        let fields: Vec<_> = fields
            .into_iter()
            .filter_map(|(name, value)| Some(format!("{name}={}", encode(value.as_ref()?))))
            .collect();
        format!("/files/inbox/?{}", fields.join("&"))
    }
}

/// Counts the packages of one run that did not arrive whole.
#[derive(Default)]
struct Tally {
    /// Counts the packages that the next run tries again.
    temporary: usize,
    /// Counts the packages that no run can complete.
    permanent: usize,
}

impl Tally {
    /// Counts a package's outcome, and tells the user if something went wrong.
    fn add(&mut self, name: &str, id: &str, outcome: Result<(), Shortfall>) {
        let name = path::quoted(name);
        match outcome {
            Ok(()) => {}
            Err(Shortfall::Temporary(exit)) => {
                self.temporary += 1;
                warn(&format!(
                    "The package {name} ({id}) failed. {}",
                    exit.message
                ));
            }
            Err(Shortfall::Permanent(message)) => {
                self.permanent += 1;
                warn(&format!(
                    "The package {name} ({id}) did not arrive whole. {message}"
                ));
            }
        }
    }

    /// Fails with a summary if any package did not arrive whole.
    fn outcome(self) -> Result<(), Exit> {
        let mut sentences = Vec::new();
        if self.temporary > 0 {
            sentences.push(format!(
                "{} could not be fetched. The next run tries again.",
                count(self.temporary, "package")
            ));
        }
        if self.permanent > 0 {
            sentences.push(format!(
                "{} did not arrive whole. No later run reports that again.",
                count(self.permanent, "package")
            ));
        }
        if sentences.is_empty() {
            Ok(())
        } else {
            Err(Exit::failed(sentences.join(" ")))
        }
    }
}

/// Returns the packages on all pages of the inbox, newest first and without duplicates.
///
/// A package can appear on two pages, because a new arrival shifts the other packages down.
fn list(getter: &Getter, first_page: String) -> Result<Vec<Details>, ClientError> {
    let mut packages = Vec::new();
    let mut seen = HashSet::new();
    let mut next = Some(first_page);
    while let Some(target) = next {
        // The proxy's reply names the next page, and must not lead anywhere but to the inbox.
        if !target.starts_with("/files/inbox/") {
            return Err(ClientError::unexpected());
        }
        let page: InboxPage = getter.read_json(&target)?;
        for package in page.packages {
            if seen.insert(package.id.clone()) {
                packages.push(package);
            }
        }
        next = page.next;
    }
    Ok(packages)
}

/// Explains why a package that an earlier run has begun can no longer be fetched.
///
/// Returns `None` if the package can still be fetched. Also returns `None` if the package is not in
/// `listed`, but was begun with another `--portal` or `--team`. This run's filter may then just be
/// hiding the package.
fn why_unavailable(
    package: &BegunPackage,
    listed: &[Details],
    filter: &InboxFilter,
) -> Option<String> {
    match listed.iter().find(|details| details.id == package.id) {
        Some(details) => {
            let obstacle = details.obstacle()?;
            Some(format!("It is now {}. {}", obstacle.state, obstacle.remedy))
        }
        None if package.portal == filter.portal && package.team == filter.team => Some(
            "The inbox no longer lists it, so it has expired, was deleted, or is older than \
             --since. If it still exists, get can fetch it by its id."
                .into(),
        ),
        None => None,
    }
}

/// Marks a begun package as lost, and returns a [`Shortfall::Permanent`] that tells the user of the
/// loss. Returns `Ok` if another run is working on the package or has already dealt with it.
fn give_up(package: &BegunPackage, explanation: String, dir: &Path) -> Result<(), Shortfall> {
    let Some(work_folder) = WorkFolder::try_lock(dir, &package.id).map_err(cannot_write(dir))?
    else {
        return Ok(());
    };
    let staging_folder = work_folder.path.join(STAGING_FOLDER);
    // `remove_dir` fails if the staging folder has files. That error is ignored, because the files
    // that did arrive are meant to stay.
    let _ = fs::remove_dir(&staging_folder);
    work_folder.remove_if_empty();
    let mut record = InboxRecord::lock(dir).map_err(cannot_write(dir))?;
    // Another run may have fetched the package or given it up since this run read the record.
    if !record.history.begun.contains_key(&package.id) {
        return Ok(());
    }
    record
        .add(Event::Lost(package.id.clone()))
        .map_err(cannot_write(dir))?;
    let mut message = format!("An earlier run could not finish it. {explanation}");
    if staging_folder.exists() {
        message += &format!(" The files that did arrive are in {staging_folder:?}.");
    }
    Err(Shortfall::Permanent(message))
}

/// Fetches one package and reports it, unless another run is fetching that package.
fn fetch_unless_locked(
    getter: &Getter,
    details: &Details,
    filter: &InboxFilter,
    dir: &Path,
) -> Result<(), Shortfall> {
    let Some(work_folder) = WorkFolder::try_lock(dir, &details.id).map_err(cannot_write(dir))?
    else {
        return Ok(());
    };
    let outcome = fetch_and_publish(getter, details, filter, &work_folder, dir);
    work_folder.remove_if_empty();
    let Some(fetched) = outcome? else {
        // An earlier run has fetched the package.
        return Ok(());
    };
    getter.report(&fetched);
    // The sender may have left some files unfinished. No later run can fetch them, so the package
    // has been published without them.
    fetched
        .refuse_unfinished_files()
        .map_err(|exit| Shortfall::Permanent(exit.message))
}

/// Fetches a package into its work folder, and moves it into place.
///
/// Returns `None` if an earlier run has fetched the package. If that run died before the move, the
/// move is made now.
fn fetch_and_publish(
    getter: &Getter,
    details: &Details,
    filter: &InboxFilter,
    work_folder: &WorkFolder,
    dir: &Path,
) -> Result<Option<FetchedPackage>, Exit> {
    let staging_folder = work_folder.path.join(STAGING_FOLDER);
    let mut record = InboxRecord::lock(dir).map_err(cannot_write(dir))?;
    if record.history.fetched.contains(&details.id) {
        if staging_folder.exists() {
            publish(details, work_folder, &mut record, dir).map_err(cannot_write(dir))?;
        }
        return Ok(None);
    }
    if !record.history.begun.contains_key(&details.id) {
        let begun = BegunPackage {
            id: details.id.clone(),
            name: details.title().to_owned(),
            portal: filter.portal.clone(),
            team: filter.team.clone(),
        };
        record.add(Event::Begun(begun)).map_err(cannot_write(dir))?;
    }
    // The record is unlocked during the download, so that other runs do not have to wait.
    drop(record);

    let package = package::list(getter, &details.id)?;
    create_folder(&staging_folder).map_err(cannot_write(dir))?;
    let mut fetched = package.fetch(getter, work_folder, &staging_folder, &FolderKind::Staging)?;
    let mut record = InboxRecord::lock(dir).map_err(cannot_write(dir))?;
    let folder = publish(details, work_folder, &mut record, dir).map_err(cannot_write(dir))?;
    fetched.folder = folder.display().to_string();
    Ok(Some(fetched))
}

/// Marks a package as fetched, moves it into a new folder in `dir`, and returns that folder.
///
/// The lock on `record` keeps two runs from choosing the same name.
fn publish(
    details: &Details,
    work_folder: &WorkFolder,
    record: &mut InboxRecord,
    dir: &Path,
) -> io::Result<PathBuf> {
    // A run that died before the move has marked the package already.
    if !record.history.fetched.contains(&details.id) {
        record.add(Event::Fetched(details.id.clone()))?;
    }
    // Leading dots are dropped, because they would hide the folder.
    let title = details.title().trim().trim_start_matches('.');
    // The disk may forbid some names, so the name is adapted to the disk's rules.
    let disk_rules = NamingRules::probe(&work_folder.path)?;
    let name = disk_rules.fit(&path::to_safe_name(title));
    // If the name is taken, the folder is called `name (2)`, `name (3)` and so on.
    let mut folder = dir.join(&name);
    let mut number = 1;
    while fs::symlink_metadata(&folder).is_ok() {
        number += 1;
        folder = dir.join(path::numbered(&name, number));
    }
    fs::rename(work_folder.path.join(STAGING_FOLDER), &folder)?;
    Ok(folder)
}
