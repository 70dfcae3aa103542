//! `get --inbox`: each finished package once, in a folder that appears only when it is complete.
//!
//! A package is fetched into its work folder, then noted in the record, and then moved into place. A run that is
//! killed after the note leaves the move to the next one, so no package is fetched twice and none is lost.

use std::collections::HashSet;
use std::fs::{self, File};
use std::io::{self, Read, Write};
use std::path::{Path, PathBuf};

use serde::{Deserialize, Serialize};

use super::names::Disk;
use super::work_folder::{RESERVED, WorkFolder, create_folder, open_own};
use super::{Getter, cannot_write, package};
use crate::cli::client::ClientError;
use crate::cli::exit::Exit;
use crate::cli::terminal::{count, warn};
use crate::files::{Details, path};

/// In a work folder, the package's folder before it is complete.
const STAGED: &str = "files";
const FORMAT: u32 = 1;

#[derive(Deserialize)]
struct Page {
    packages: Vec<Details>,
    next: Option<String>,
}

pub fn fetch_new(getter: &Getter, target: String, dir: &Path) -> Result<(), Exit> {
    let packages = list(getter, target)?;
    fs::create_dir_all(dir).map_err(cannot_write(dir))?;
    let fetched = Record::lock(dir).map_err(cannot_write(dir))?.packages;
    let is_due = |package: &&Details| match fetched.contains(&package.id) {
        true => WorkFolder::path_for(dir, &package.id).exists(),
        false => package.obstacle().is_none(),
    };
    let mut failed = 0;
    // Oldest first, since those expire first.
    for package in packages.iter().rev().filter(is_due) {
        if let Err(exit) = fetch_once(getter, package, dir) {
            warn(&format!(
                "The package {} ({}) failed. {}",
                path::quoted(package.title()),
                package.id,
                exit.message
            ));
            failed += 1;
        }
    }
    match failed {
        0 => Ok(()),
        _ => Err(Exit::failed(format!(
            "{} could not be fetched. The next run tries again.",
            count(failed, "package")
        ))),
    }
}

/// A package that arrives meanwhile moves the others on, so one may be on two pages.
fn list(getter: &Getter, first: String) -> Result<Vec<Details>, ClientError> {
    let (mut packages, mut seen, mut next) = (Vec::new(), HashSet::new(), Some(first));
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

/// Leaves a package that another run is fetching to that run.
fn fetch_once(getter: &Getter, details: &Details, dir: &Path) -> Result<(), Exit> {
    let Some(work) = WorkFolder::try_lock(dir, &details.id).map_err(cannot_write(dir))? else {
        return Ok(());
    };
    let staged = work.path.join(STAGED);
    let is_fetched = Record::lock(dir)
        .map_err(cannot_write(dir))?
        .packages
        .contains(&details.id);
    let fetch = || {
        let package = package::list(getter, &details.id)?;
        create_folder(&staged).map_err(cannot_write(dir))?;
        package.fetch(getter, &work, &staged, true)
    };
    let outcome = (!is_fetched).then(fetch).transpose().and_then(|receipt| {
        let folder = publish(details, &work, dir).map_err(cannot_write(dir))?;
        if let (Some(mut receipt), Some(folder)) = (receipt, folder) {
            receipt.folder = folder.display().to_string();
            getter.report(&receipt);
        }
        Ok(())
    });
    work.remove_if_empty();
    outcome
}

/// Returns the package's folder, or `None` if another run has already moved it there.
fn publish(details: &Details, work: &WorkFolder, dir: &Path) -> io::Result<Option<PathBuf>> {
    let staged = work.path.join(STAGED);
    if !staged.exists() {
        return Ok(None);
    }
    // The record's lock also keeps two runs from choosing one name.
    let mut record = Record::lock(dir)?;
    record.add(&details.id)?;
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
    fs::rename(staged, &folder)?;
    Ok(Some(folder))
}

/// The packages that have been fetched into a folder. The file has one line of JSON for each.
struct Record {
    file: File,
    packages: HashSet<String>,
}

#[derive(Deserialize, Serialize)]
struct Line {
    format: u32,
    package_id: String,
}

impl Record {
    fn lock(dir: &Path) -> io::Result<Self> {
        let (mut file, mut bytes) = (open_own(&dir.join(format!("{RESERVED}inbox")))?, Vec::new());
        file.lock()?;
        file.read_to_end(&mut bytes)?;
        // A power cut can leave half a line. Its package is still in its work folder.
        if bytes.last().is_some_and(|last| *last != b'\n') {
            file.write_all(b"\n")?;
        }
        let lines = bytes
            .split(|byte| *byte == b'\n')
            .filter_map(|line| serde_json::from_slice::<Line>(line).ok());
        Ok(Self {
            file,
            packages: lines.map(|line| line.package_id).collect(),
        })
    }

    fn add(&mut self, package: &str) -> io::Result<()> {
        if self.packages.insert(package.to_owned()) {
            let line = serde_json::to_string(&Line {
                format: FORMAT,
                package_id: package.to_owned(),
            })? + "\n";
            self.file.write_all(line.as_bytes())?;
            self.file.sync_all()?;
        }
        Ok(())
    }
}
