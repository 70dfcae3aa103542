//! Implements `get --dry-run`, which lists what a run would download and be billed for. It writes
//! nothing, and fetches no file.

use std::path::Path;

use bytesize::ByteSize;
use serde::Serialize;

use super::cost::{self, BilledFile};
use super::destination::{Destination, Found};
use super::disk::cannot_use;
use super::getter::Getter;
use super::listing::{ChosenFiles, ListedFile, PackageListing};
use super::partial::PartialFiles;
use crate::cli::exit::Exit;
use crate::cli::process::print_listing;
use crate::cli::terminal::{count, json_line, printable, warn};
use crate::files::path::quoted;

/// Holds the line that `--json` prints for one package.
#[derive(Serialize)]
struct PackagePlan<'a> {
    package_id: &'a str,
    #[serde(skip_serializing_if = "Option::is_none")]
    name: Option<&'a str>,
    dry_run: bool,
    billed_bytes: u64,
    files: Vec<FilePlan<'a>>,
}

#[derive(Serialize)]
struct FilePlan<'a> {
    #[serde(flatten)]
    file: &'a ListedFile,
    billed_bytes: u64,
}

/// Describes one package of a dry run.
pub struct PlannedPackage<'a> {
    pub listing: PackageListing,
    /// Holds the package's name, which tells the packages of the inbox apart.
    pub name: Option<&'a str>,
    pub destination: Destination,
    pub work_folder: &'a Path,
}

/// Adds up the packages of a dry run.
#[derive(Default)]
pub struct DryRun {
    files: usize,
    bytes: u64,
}

impl DryRun {
    /// Prints the files of a package that a run would download.
    pub fn add(&mut self, getter: &Getter, package: PlannedPackage) -> Result<(), Exit> {
        let destination = &package.destination;
        let dir = &destination.dir;
        let chosen = package.listing.choose_as_found_in(getter, dir);
        let partials = PartialFiles::read(package.work_folder).map_err(cannot_use(dir))?;
        let billed = cost::billed_files(&chosen, destination, &partials);
        let billed_bytes = cost::total_bytes(&billed);
        self.files += billed.len();
        self.bytes = self.bytes.saturating_add(billed_bytes);
        warn_of_obstacles(&chosen, destination);

        let text = if getter.as_json {
            json_line(&PackagePlan {
                package_id: &chosen.package_id,
                name: package.name,
                dry_run: true,
                billed_bytes,
                files: billed.iter().map(FilePlan::new).collect(),
            })
        } else {
            let folder = package.name.map(|name| format!("{name}/"));
            let folder = folder.unwrap_or_default();
            let line = |billed: &BilledFile| {
                let path = printable(&format!("{folder}{}", billed.file.path));
                format!("{:>10}  {path}\n", ByteSize(billed.bytes))
            };
            billed.iter().map(line).collect()
        };
        print_listing(&text).map_err(|error| {
            Exit::failed(format!(
                "The list cannot be written to standard output: {error}."
            ))
        })
    }

    /// Prints the total. Fails if a run into `dir` would be refused for lack of room.
    pub fn finish(self, getter: &Getter, dir: &Path) -> Result<(), Exit> {
        if !getter.as_json {
            getter.terminal.note(&format!(
                "This would fetch {}, and MASV would bill {} ({} bytes).",
                count(self.files, "file"),
                ByteSize(self.bytes),
                self.bytes
            ));
        }
        cost::check_room(getter, dir, self.bytes)
    }
}

impl<'a> FilePlan<'a> {
    fn new(billed: &BilledFile<'a>) -> Self {
        Self {
            file: billed.file,
            billed_bytes: billed.bytes,
        }
    }
}

/// Names the files that a run would not fetch, as far as that is known without their checksums.
fn warn_of_obstacles(chosen: &ChosenFiles, destination: &Destination) {
    if let Some(sentence) = chosen.why_empty() {
        warn(&sentence);
    }
    let left_out = |path: &str, cause: &str| {
        warn(&format!(
            "{}: It would not be fetched: {cause}.",
            quoted(path)
        ));
    };
    for file in &chosen.files {
        let no_checksum = None;
        match destination.compare(file, no_checksum) {
            Ok(Found::Nothing) if file.virus_detected => {
                left_out(&file.path, "MASV found a virus in it");
            }
            Ok(Found::Nothing | Found::Same) => {}
            Ok(Found::Different(_)) => left_out(&file.path, "another file has its name"),
            Err(error) => left_out(&file.path, &error.to_string()),
        }
    }
    for path in &chosen.unfinished {
        left_out(path, "the sender never finished uploading it");
    }
}
