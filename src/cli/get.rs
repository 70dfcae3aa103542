//! Implements `get`, which fetches a package, or each new package in the inbox, into a folder. The
//! *inbox* holds the packages that a team has received through its portals.
//!
//! The command reads from the proxy's `GET /files/`. Much of its work is on the disk, so it runs on
//! threads that may block. Those threads wait for their calls to the proxy with `block_on`.

mod cost;
mod destination;
mod disk;
mod dry_run;
mod getter;
mod inbox;
mod journal;
mod json_lines;
mod link;
mod listing;
mod lock;
mod manifest;
mod names;
mod origins;
mod package;
mod partial;
mod problems;
mod remote;
mod verify;
mod work_folder;

use std::path::Path;

use super::args::GetArgs;
use super::client::ProxyOptions;
use super::exit::Exit;
use crate::masv::is_usable_id;
use destination::Destination;
use disk::cannot_use;
use dry_run::{DryRun, PlannedPackage};
use getter::Getter;
use inbox::InboxJob;
use link::MailedLink;
use listing::{PackageListing, PackageReceipt};
use names::NamingRules;
use work_folder::WorkFolder;

/// Says which single package the user names.
enum NamedPackage {
    Id(String),
    Link(MailedLink),
}

/// Says what is done with a package.
#[derive(Clone, Copy, PartialEq)]
enum Purpose {
    Fetch,
    DryRun,
    Verify,
}

/// Does what the arguments ask. Returns the exit code 0 if every file is then in the folder, and
/// fails otherwise.
pub(super) fn get(args: &GetArgs) -> Result<u8, Exit> {
    let named = NamedPackage::from_args(args)?;
    let purpose = Purpose::from_args(args);
    let dir = args.dir.clone();
    let options = ProxyOptions::new(&args.client)?;
    let state_dir = options.state_directory();
    let proxy = options.choose_proxy()?;
    let inbox_job = InboxJob::new(args, state_dir, &proxy);
    proxy.run(async |client| {
        let getter = Getter::new(client, args);
        let work = move || match named {
            Some(named) => named.get(&getter, purpose, &dir),
            None if purpose == Purpose::DryRun => inbox::list_downloads(&getter, &inbox_job),
            None => inbox::fetch_new(&getter, &inbox_job),
        };
        let outcome = tokio::task::spawn_blocking(work)
            .await
            .map_err(Exit::failed)?;
        outcome.map(|()| 0)
    })
}

impl Purpose {
    fn from_args(args: &GetArgs) -> Self {
        if args.dry_run {
            Self::DryRun
        } else if args.verify {
            Self::Verify
        } else {
            Self::Fetch
        }
    }
}

impl NamedPackage {
    /// Returns `None` for `--inbox`.
    fn from_args(args: &GetArgs) -> Result<Option<Self>, Exit> {
        if args.inbox {
            return Ok(None);
        }
        let Some(source) = args.source.as_deref().map(str::trim) else {
            // The one argument is not repeated, because it may be a link with its secret.
            return Err(Exit::usage(
                "get needs a link or a package's id, and then the folder for the files, as in: \
                 masv-proxy get ID received/. To fetch the inbox into a folder, add --inbox",
            ));
        };
        // MASV's ids have no fixed form, so almost any text that is not a URL counts as an id.
        let looks_like_url = source.contains(['/', '?', '=']);
        if !looks_like_url && is_usable_id(source) {
            return Ok(Some(Self::Id(source.to_owned())));
        }
        match MailedLink::parse(source) {
            Some(link) => Ok(Some(Self::Link(link))),
            None => Err(Exit::usage(
                "The source must be a package's id or a link. Copy a link whole, with ?secret=, \
                 and put it in quotes",
            )),
        }
    }

    fn get(&self, getter: &Getter, purpose: Purpose, dir: &Path) -> Result<(), Exit> {
        let listing = self.list(getter, purpose, dir)?;
        match purpose {
            Purpose::DryRun => list_downloads(getter, listing, dir),
            Purpose::Verify => verify::verify(getter, listing, dir),
            Purpose::Fetch => {
                let receipt = fetch(getter, listing, dir)?;
                receipt.refuse_unfinished_files()?;
                getter.terminal.summary(&receipt.describe());
                getter.print_json(&receipt)?;
                if let Self::Link(link) = self {
                    link.remove_note(dir);
                }
                Ok(())
            }
        }
    }

    fn list(&self, getter: &Getter, purpose: Purpose, dir: &Path) -> Result<PackageListing, Exit> {
        let link = match self {
            Self::Id(id) => return Ok(PackageListing::fetch(getter, id)?),
            Self::Link(link) => link,
        };
        if let Some(listing) = link.list_by_note(getter, dir)? {
            return Ok(listing);
        }
        let id = link.open(getter)?;
        if purpose == Purpose::Fetch {
            link.write_note(&id, dir).map_err(cannot_use(dir))?;
        }
        Ok(PackageListing::fetch(getter, &id)?)
    }
}

/// Fetches the files of a package into `dir`. If another run is fetching the same package into
/// `dir`, it first waits for that run to end.
fn fetch(getter: &Getter, listing: PackageListing, dir: &Path) -> Result<PackageReceipt, Exit> {
    let on_wait = || {
        let terminal = getter.terminal;
        terminal.note("Waiting for another run that is fetching this package.");
    };
    disk::create_user_folder(dir).map_err(cannot_use(dir))?;
    let work_folder =
        WorkFolder::lock(dir, listing.package_id(), on_wait).map_err(cannot_use(dir))?;
    let outcome = fetch_while_locked(getter, listing, &work_folder, dir);
    work_folder.remove_if_empty();
    outcome
}

fn fetch_while_locked(
    getter: &Getter,
    listing: PackageListing,
    work_folder: &WorkFolder,
    dir: &Path,
) -> Result<PackageReceipt, Exit> {
    let rules = NamingRules::probe(&work_folder.path).map_err(cannot_use(dir))?;
    let chosen = listing.choose(getter, rules);
    if let Some(sentence) = chosen.why_empty() {
        return Err(Exit::usage(sentence));
    }
    let destination = Destination::shared(dir, &chosen.package_id).map_err(cannot_use(dir))?;
    package::fetch(getter, chosen, work_folder, &destination)
}

/// Prints what a fetch of the package into `dir` would download.
fn list_downloads(getter: &Getter, listing: PackageListing, dir: &Path) -> Result<(), Exit> {
    let id = listing.package_id();
    let package = PlannedPackage {
        name: None,
        destination: Destination::shared(dir, id).map_err(cannot_use(dir))?,
        work_folder: &WorkFolder::path_in(dir, id),
        listing,
    };
    let mut dry_run = DryRun::default();
    dry_run.add(getter, package)?;
    dry_run.finish(getter, dir)
}
