//! Chooses the ledger of a job, and decides what happens if that ledger cannot be used.
//!
//! A *job* is the sources, the destination and the upstream. With `--ledger FILE`, the file is the
//! job, and only the upstream must stay the same.

use std::path::{Path, PathBuf};
use std::time::Duration;

use super::file::{LedgerFile, OpenError};
use super::{LEDGER_FAILED, Ledger, LedgerNeed};
use crate::cli::args::SendArgs;
use crate::cli::client::ChosenProxy;
use crate::cli::exit::Exit;
use crate::cli::send::error::SendError;
use crate::cli::send::options::Destination;
use crate::cli::send::source::SourcePath;
use crate::cli::terminal::warn;
use crate::{platform, store};

/// Limits how long a run waits for another run of the same job to end.
pub const OVERLAP_PATIENCE: Duration = Duration::from_secs(30);
/// Names the folder in the state directory that has a ledger for each job.
const LEDGERS_FOLDER: &str = "ledgers";

/// Says where a job's ledger is.
pub struct LedgerPlace {
    /// Is `None` if the job has no ledger beyond this run.
    path: Option<PathBuf>,
    /// Is false for the folder of `--ledger`, which may be missing because a share is not mounted.
    may_create_folder: bool,
    upstream: String,
    need: LedgerNeed,
}

impl LedgerPlace {
    /// Finds the ledger of the job that sends `sources` to `destination` through `proxy`.
    pub fn find(
        args: &SendArgs,
        proxy: &ChosenProxy,
        state_directory: Option<&Path>,
        sources: &[SourcePath],
        destination: &Destination,
    ) -> Result<Self, SendError> {
        let is_required = args.new || args.again || args.mark_delivered || args.ledger.is_some();
        let need = if is_required {
            LedgerNeed::Required
        } else {
            LedgerNeed::Optional
        };
        let upstream = proxy.upstream()?;
        let path = match (&args.ledger, state_directory) {
            (Some(file), _) => Some(file.clone()),
            // The next run would have another sandbox, and so be another job.
            (None, _) if proxy.starts_sandbox() => None,
            (None, Some(directory)) => {
                let name = job_name(&upstream, sources, destination);
                Some(directory.join(LEDGERS_FOLDER).join(name))
            }
            (None, None) if is_required => {
                let message = "Nothing was sent, because this user has no home directory to keep \
                               a ledger in. Name a file with --ledger";
                return Err(SendError::new(LEDGER_FAILED, Exit::usage(message)));
            }
            (None, None) => None,
        };
        Ok(Self {
            path,
            may_create_folder: args.ledger.is_none(),
            upstream,
            need,
        })
    }

    /// Locks the ledger for this run, and reads it.
    pub fn open(&self) -> Result<Ledger, SendError> {
        self.load(|mut file| {
            if self.may_create_folder {
                platform::create_private_directory(file.folder())?;
            }
            file.lock(OVERLAP_PATIENCE)?;
            Ledger::open(file, &self.upstream, self.need)
        })
    }

    /// Reads the ledger as it is, even if another run is using it. Changes are not saved.
    pub fn read(&self) -> Result<Ledger, SendError> {
        self.load(|file| {
            if !self.may_create_folder {
                std::fs::metadata(file.folder())?;
            }
            file.read(&self.upstream).map(Ledger::read_only)
        })
    }

    fn load(
        &self,
        load_from: impl FnOnce(LedgerFile) -> Result<Ledger, OpenError>,
    ) -> Result<Ledger, SendError> {
        let Some(path) = &self.path else {
            return Ok(Ledger::in_memory());
        };
        let error = match load_from(LedgerFile::at(path)) {
            Ok(ledger) => return Ok(ledger),
            Err(OpenError::Busy) => return Err(SendError::already_running()),
            Err(error) => error,
        };
        let fault = format!("the ledger {path:?} {error}");
        if self.need == LedgerNeed::Required {
            let message = format!("Nothing was sent, because {fault}");
            return Err(SendError::new(LEDGER_FAILED, Exit::usage(message)));
        }
        // A user who can keep no ledger at all would be told so by every run.
        if !matches!(error, OpenError::Unusable(_)) {
            warn(&format!("This run keeps no ledger, because {fault}."));
        }
        Ok(Ledger::in_memory())
    }
}

/// Returns the name of a job's ledger, which is the same for every spelling of the job.
fn job_name(upstream: &str, sources: &[SourcePath], destination: &Destination) -> String {
    let mut sources = Vec::from_iter(sources);
    sources.sort_by_key(|source| &source.name);
    let mut identity = format!("{upstream}\0{}", destination.identity()).into_bytes();
    for source in sources {
        identity.extend(format!("\0{}\0", source.name).as_bytes());
        identity.extend(source.real.as_os_str().as_encoded_bytes());
    }
    format!("job-{}", store::hash(&identity))
}
