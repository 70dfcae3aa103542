//! `get --inbox`: each finished package once, in a folder that appears only when it is complete.
//!
//! A package is fetched into its work folder, then noted in the record, and then moved into place. A run that is
//! killed after the note leaves the move to the next one, so no package is fetched twice and none is lost.
//!
//! The record also notes each package before it is begun. So a later run can report one that expired before it was whole.

mod known_folder;
mod record;

use std::collections::HashSet;
use std::fs;
use std::io;
use std::path::{Path, PathBuf};

use serde::Deserialize;

use super::download::FolderKind;
use super::names::Disk;
use super::package::{self, Receipt};
use super::work_folder::{WorkFolder, create_folder};
use super::{Getter, cannot_write};
use crate::cli::client::ClientError;
use crate::cli::exit::Exit;
use crate::cli::terminal::{count, warn};
use crate::files::{Details, encode, path};
use record::{Begun, Event, InboxRecord};

/// In a work folder, the package's folder before it is complete.
const STAGED: &str = "files";

/// The flags that choose among the inbox's packages.
pub struct InboxFilter {
    pub portal: Option<String>,
    pub team: Option<String>,
    pub since: Option<String>,
}

#[derive(Deserialize)]
struct Page {
    packages: Vec<Details>,
    next: Option<String>,
}

/// Why a package is not in its folder whole.
enum Shortfall {
    /// The next run tries again.
    Failed(Exit),
    /// No run can do better, so this is reported only once.
    Final(String),
}

impl From<Exit> for Shortfall {
    fn from(exit: Exit) -> Self {
        Self::Failed(exit)
    }
}

pub fn fetch_new(
    getter: &Getter,
    filter: &InboxFilter,
    dir: &Path,
    state_dir: Option<&Path>,
) -> Result<(), Exit> {
    known_folder::ensure_record(dir, state_dir, getter.terminal)?;
    // The record is read before the list, so that the list is no older than any package that a run has begun.
    let (fetched, begun) = {
        let record = InboxRecord::lock(dir).map_err(cannot_write(dir))?;
        (record.fetched, record.begun)
    };
    let packages = list(getter, filter.target())?;

    let mut tally = Tally::default();
    for package in begun.values() {
        if let Some(fate) = fate_of(package, &packages, filter) {
            tally.add(&package.name, &package.id, give_up(package, fate, dir));
        }
    }
    // Oldest first, since those expire first.
    for package in packages.iter().rev() {
        let is_due = if fetched.contains(&package.id) {
            WorkFolder::path_for(dir, &package.id).exists()
        } else {
            package.obstacle().is_none()
        };
        if is_due {
            tally.add(
                package.title(),
                &package.id,
                fetch_once(getter, package, filter, dir),
            );
        }
    }
    tally.outcome()
}

impl InboxFilter {
    /// Returns the path and query of the list's first page.
    fn target(&self) -> String {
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

/// Counts the packages of one run that fell short.
#[derive(Default)]
struct Tally {
    failed: usize,
    incomplete: usize,
}

impl Tally {
    /// Also tells the user what went wrong.
    fn add(&mut self, name: &str, id: &str, outcome: Result<(), Shortfall>) {
        let name = path::quoted(name);
        match outcome {
            Ok(()) => {}
            Err(Shortfall::Failed(exit)) => {
                self.failed += 1;
                warn(&format!(
                    "The package {name} ({id}) failed. {}",
                    exit.message
                ));
            }
            Err(Shortfall::Final(message)) => {
                self.incomplete += 1;
                warn(&format!(
                    "The package {name} ({id}) did not arrive whole. {message}"
                ));
            }
        }
    }

    fn outcome(self) -> Result<(), Exit> {
        let mut sentences = Vec::new();
        if self.failed > 0 {
            sentences.push(format!(
                "{} could not be fetched. The next run tries again.",
                count(self.failed, "package")
            ));
        }
        if self.incomplete > 0 {
            sentences.push(format!(
                "{} did not arrive whole. No later run reports that again.",
                count(self.incomplete, "package")
            ));
        }
        if sentences.is_empty() {
            Ok(())
        } else {
            Err(Exit::failed(sentences.join(" ")))
        }
    }
}

/// A package that arrives meanwhile moves the others on, so one may be on two pages.
fn list(getter: &Getter, first: String) -> Result<Vec<Details>, ClientError> {
    let mut packages = Vec::new();
    let mut seen = HashSet::new();
    let mut next = Some(first);
    while let Some(target) = next {
        if !target.starts_with("/files/inbox/") {
            return Err(ClientError::unexpected());
        }
        let page: Page = getter.runtime.block_on(getter.client.fetch(&target))?;
        packages.extend(
            page.packages
                .into_iter()
                .filter(|package| seen.insert(package.id.clone())),
        );
        next = page.next;
    }
    Ok(packages)
}

/// Says what has become of a package that an earlier run has begun, if this run can no longer fetch it.
fn fate_of(package: &Begun, listed: &[Details], filter: &InboxFilter) -> Option<String> {
    match listed.iter().find(|details| details.id == package.id) {
        Some(details) => {
            let (state, remedy) = details.obstacle()?;
            Some(format!("It is now {state}. {remedy}"))
        }
        None if package.portal == filter.portal && package.team == filter.team => Some(
            "The inbox no longer lists it, so it has expired, was deleted, or is older than --since. If it still \
             exists, get can fetch it by its id."
                .into(),
        ),
        None => None,
    }
}

/// Notes a begun package as lost, unless another run is at work on it or has dealt with it.
fn give_up(package: &Begun, fate: String, dir: &Path) -> Result<(), Shortfall> {
    let Some(work) = WorkFolder::try_lock(dir, &package.id).map_err(cannot_write(dir))? else {
        return Ok(());
    };
    let staged = work.path.join(STAGED);
    // This removes the folder only if no file has arrived.
    let _ = fs::remove_dir(&staged);
    work.remove_if_empty();
    let mut record = InboxRecord::lock(dir).map_err(cannot_write(dir))?;
    if !record.begun.contains_key(&package.id) {
        return Ok(());
    }
    record
        .add(Event::Lost(package.id.clone()))
        .map_err(cannot_write(dir))?;
    let mut message = format!("An earlier run could not finish it. {fate}");
    if staged.exists() {
        message += &format!(" The files that did arrive are in {staged:?}.");
    }
    Err(Shortfall::Final(message))
}

/// Leaves a package that another run is fetching to that run.
fn fetch_once(
    getter: &Getter,
    details: &Details,
    filter: &InboxFilter,
    dir: &Path,
) -> Result<(), Shortfall> {
    let Some(work) = WorkFolder::try_lock(dir, &details.id).map_err(cannot_write(dir))? else {
        return Ok(());
    };
    let outcome = fetch_and_publish(getter, details, filter, &work, dir);
    work.remove_if_empty();
    let Some(receipt) = outcome? else {
        return Ok(());
    };
    getter.report(&receipt);
    receipt
        .check_complete()
        .map_err(|exit| Shortfall::Final(exit.message))
}

/// Returns `None` if an earlier run has fetched the package. That run may have left only the move to this one.
fn fetch_and_publish(
    getter: &Getter,
    details: &Details,
    filter: &InboxFilter,
    work: &WorkFolder,
    dir: &Path,
) -> Result<Option<Receipt>, Exit> {
    let staged = work.path.join(STAGED);
    let mut record = InboxRecord::lock(dir).map_err(cannot_write(dir))?;
    if record.fetched.contains(&details.id) {
        if staged.exists() {
            publish(details, work, &mut record, dir).map_err(cannot_write(dir))?;
        }
        return Ok(None);
    }
    if !record.begun.contains_key(&details.id) {
        let begun = Begun {
            id: details.id.clone(),
            name: details.title().to_owned(),
            portal: filter.portal.clone(),
            team: filter.team.clone(),
        };
        record.add(Event::Begun(begun)).map_err(cannot_write(dir))?;
    }
    drop(record);

    let package = package::list(getter, &details.id)?;
    create_folder(&staged).map_err(cannot_write(dir))?;
    let mut receipt = package.fetch(getter, work, &staged, &FolderKind::Staging)?;
    let mut record = InboxRecord::lock(dir).map_err(cannot_write(dir))?;
    let folder = publish(details, work, &mut record, dir).map_err(cannot_write(dir))?;
    receipt.folder = folder.display().to_string();
    Ok(Some(receipt))
}

/// Moves a fetched package into a folder of its own, and returns that. The record's lock keeps two runs from choosing
/// one name.
fn publish(
    details: &Details,
    work: &WorkFolder,
    record: &mut InboxRecord,
    dir: &Path,
) -> io::Result<PathBuf> {
    if !record.fetched.contains(&details.id) {
        record.add(Event::Fetched(details.id.clone()))?;
    }
    let title = details.title().trim().trim_start_matches('.');
    let name = Disk::probe(&work.path)?.fit(&path::single_name(title));
    let mut folders = (1..).map(|number| {
        dir.join(if number == 1 {
            name.clone()
        } else {
            path::numbered(&name, number)
        })
    });
    let folder = folders
        .find(|folder| fs::symlink_metadata(folder).is_err())
        .expect("the numbers do not end");
    fs::rename(work.path.join(STAGED), &folder)?;
    Ok(folder)
}
