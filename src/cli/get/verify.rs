//! Implements `get --verify`, which compares a folder with a package. It writes nothing, and
//! fetches only the manifest.

use std::path::Path;

use super::destination::{Destination, Difference, Found};
use super::disk::{cannot_use, hash_of, look_at};
use super::getter::Getter;
use super::listing::{ChosenFiles, ListedFile, PackageListing};
use super::manifest::{self, Checksums};
use super::problems::Problems;
use super::remote::RemoteFile;
use crate::cli::exit::Exit;
use crate::cli::terminal::count;
use crate::files::MANIFEST;

/// Names each chosen file that is missing from `dir` or differs, and fails if there is any.
pub fn verify(getter: &Getter, listing: PackageListing, dir: &Path) -> Result<(), Exit> {
    let chosen = listing.choose_as_found_in(getter, dir);
    if let Some(sentence) = chosen.why_empty() {
        return Err(Exit::usage(sentence));
    }
    let destination = Destination::shared(dir, &chosen.package_id).map_err(cannot_use(dir))?;
    let problems = Problems::default();
    let manifest = read_manifest(getter, &chosen)?;
    let mut checksums = Checksums::default();
    let mut manifest_checksum = None;
    if let Some(bytes) = &manifest {
        checksums = Checksums::read(bytes, getter, &chosen, &problems);
        manifest_checksum = hash_of(&bytes[..]).ok().map(|hash| hash.digest());
    }
    let checksum_of = |file: &ListedFile| {
        if file.is_manifest() {
            manifest_checksum
        } else {
            checksums.of(file)
        }
    };
    compare_files(getter, &chosen, &destination, checksum_of, &problems);
    for folder in &chosen.folders {
        if !matches!(look_at(&dir.join(&folder.saved_path)), Ok(Some(found)) if found.is_dir()) {
            problems.report(&folder.path, "It is missing.");
        }
    }
    for path in &chosen.unfinished {
        problems.report(
            path,
            "It is missing. The sender never finished uploading it.",
        );
    }
    if let Some(problems) = problems.in_words() {
        return Err(Exit::failed(format!(
            "The folder does not match the package, because of the {problems} above. Move away \
             any different file, and run the command without --verify."
        )));
    }

    let files = chosen.files.iter();
    let unread = files.filter(|file| checksum_of(file).is_none()).count();
    if unread > 0 {
        getter.terminal.note(&format!(
            "The contents of {} were not compared, because the package has no checksums for them.",
            count(unread, "file")
        ));
    }
    let receipt = chosen.into_receipt(dir);
    getter.terminal.summary(&receipt.describe());
    getter.print_json(&receipt)
}

/// Downloads the manifest. The copy in the folder is not trusted, because it is being verified too.
fn read_manifest(getter: &Getter, chosen: &ChosenFiles) -> Result<Option<Vec<u8>>, Exit> {
    let Some(file) = &chosen.manifest else {
        return Ok(None);
    };
    let failed = |sentence: String| Exit::failed(format!("{MANIFEST:?}: {sentence}"));
    manifest::check_size(file).map_err(failed)?;
    let remote = RemoteFile {
        getter,
        package_id: &chosen.package_id,
        file,
    };
    let bytes = remote.read().map_err(|error| failed(error.to_string()))?;
    Ok(Some(bytes))
}

fn compare_files(
    getter: &Getter,
    chosen: &ChosenFiles,
    destination: &Destination,
    checksum_of: impl Fn(&ListedFile) -> Option<u64>,
    problems: &Problems,
) {
    let sizes = chosen.files.iter().map(|file| file.size);
    let progress = getter.terminal.progress(sizes.fold(0, u64::saturating_add));
    for file in &chosen.files {
        let problem = match destination.compare(file, checksum_of(file)) {
            Ok(Found::Same) => None,
            // If MASV gives no date, the file's own date says nothing.
            Ok(Found::Different(Difference::Date)) if file.modified().is_none() => None,
            Ok(Found::Nothing) if file.virus_detected => {
                Some("It is missing. MASV found a virus in it.".to_owned())
            }
            Ok(Found::Nothing) => Some("It is missing.".to_owned()),
            Ok(Found::Different(difference)) => Some(format!("It is different: {difference}.")),
            Err(error) => Some(format!("It cannot be read: {error}.")),
        };
        if let Some(sentence) = problem {
            progress.suspend(|| problems.report(&file.path, sentence));
        }
        progress.inc(file.size);
    }
}
