//! Keeps runs of `get` apart by locking a file, also on a disk that has no locks.
//!
//! On such a disk a run makes a *claim* instead, which is a small file in a folder beside the
//! locked file:
//!
//! 1. The run creates an empty claim with a unique name, and then lists the folder.
//! 2. If no other claim is live, the run has the lock. It writes to its claim at once, and again at
//!    each *heartbeat*.
//! 3. Otherwise the run withdraws its claim. A claim that has been written to belongs to the holder
//!    of the lock. An empty one belongs to a run that is at step 1 too, so both try again.
//!
//! A claim is dead if its process has ended, which only its own machine can see, or if its
//! heartbeat has stopped. A run that was only suspended may so lose its lock, which its
//! [`LockCheck`] then shows.

use std::fs::{self, File, TryLockError};
use std::io::{self, Write};
use std::path::{Path, PathBuf};
use std::sync::mpsc::{self, RecvTimeoutError, Sender};
use std::thread;
use std::time::{Duration, SystemTime};

use same_file::Handle;
use xxhash_rust::xxh64::xxh64;

use super::disk::{create_folder, if_exists, look_at, open_plain_file};
use crate::platform;

const HEARTBEAT_INTERVAL: Duration = Duration::from_secs(10);
/// Sets how long a claim lasts without a heartbeat. NFS may show a file's old date for a minute.
const CLAIM_LIFETIME: Duration = Duration::from_secs(180);
const FIRST_PAUSE: Duration = Duration::from_millis(10);
const MAX_PAUSE: Duration = Duration::from_secs(1);
/// Limits how often a run starts again because another run has just removed a folder.
const MAX_RESTARTS: usize = 100;

/// Holds an open file and its lock. Dropping the value releases the lock.
pub struct LockedFile {
    // The fields are dropped in this order, so the file is closed before its claim ends.
    handle: Handle,
    claim: Option<Claim>,
}

impl LockedFile {
    /// Opens or creates the file and locks it. Waits while another run holds the lock.
    pub fn lock(path: &Path) -> io::Result<Self> {
        wait_for_lock(|| Self::try_lock(path))
    }

    /// Opens or creates the file and locks it. Returns `None` if another run holds the lock.
    pub fn try_lock(path: &Path) -> io::Result<Option<Self>> {
        let file = open_plain_file(path)?;
        match file.try_lock() {
            Ok(()) => Self::new(file, None).map(Some),
            Err(TryLockError::WouldBlock) => Ok(None),
            Err(TryLockError::Error(error)) if platform::is_unsupported(&error) => {
                drop(file);
                let Some(claim) = Claim::make(&claims_folder(path))? else {
                    return Ok(None);
                };
                // The file is opened again, because only then does NFS show the last holder's
                // writes.
                Self::new(open_plain_file(path)?, Some(claim)).map(Some)
            }
            Err(TryLockError::Error(error)) => Err(error),
        }
    }

    fn new(file: File, claim: Option<Claim>) -> io::Result<Self> {
        Ok(Self {
            handle: Handle::from_file(file)?,
            claim,
        })
    }

    pub fn check(&self) -> LockCheck {
        LockCheck {
            claim: self.claim.as_ref().map(|claim| claim.path.clone()),
        }
    }

    /// Returns the locked file. On SMB and on Windows, no other handle can read or write it.
    pub fn file(&mut self) -> &mut File {
        self.handle.as_file_mut()
    }

    /// Fails with [`io::ErrorKind::NotFound`] unless `path` still names the locked file.
    pub fn require_at(&self, path: &Path) -> io::Result<()> {
        if Handle::from_path(path)? == self.handle {
            return Ok(());
        }
        let message = format!("{path:?} keeps being replaced");
        Err(io::Error::new(io::ErrorKind::NotFound, message))
    }
}

/// Shows whether a run still holds a lock. The default value is for a run that only reads.
#[derive(Clone, Default)]
pub struct LockCheck {
    claim: Option<PathBuf>,
}

impl LockCheck {
    /// Fails if another run has removed this run's claim.
    pub fn require_held(&self) -> io::Result<()> {
        // The claim is opened, because NFS may answer a mere look from its cache.
        match self.claim.as_ref().map(File::open) {
            Some(Err(error)) if error.kind() == io::ErrorKind::NotFound => Err(io::Error::other(
                format!("this run has lost its lock, as happens if it is suspended: {error}"),
            )),
            _ => Ok(()),
        }
    }
}

/// Returns the folder that holds the claims to the file at `path`.
pub fn claims_folder(path: &Path) -> PathBuf {
    path.with_added_extension("claims")
}

/// Repeats `try_lock`, with backoff, while it returns `None`.
pub fn wait_for_lock<T>(try_lock: impl Fn() -> io::Result<Option<T>>) -> io::Result<T> {
    let mut backoff = Backoff::default();
    loop {
        if let Some(locked) = try_lock()? {
            return Ok(locked);
        }
        backoff.wait();
    }
}

/// Repeats `attempt` while it finds a file missing, because another run may have just removed the
/// folder that it works in.
pub fn with_restarts<T>(attempt: impl Fn() -> io::Result<T>) -> io::Result<T> {
    for _ in 0..MAX_RESTARTS {
        if let Some(value) = if_exists(attempt())? {
            return Ok(value);
        }
    }
    attempt()
}

/// Paces the tries for a lock. The jitter keeps two runs from meeting again.
#[derive(smart_default::SmartDefault)]
struct Backoff {
    #[default(FIRST_PAUSE)]
    pause: Duration,
}

impl Backoff {
    fn wait(&mut self) {
        thread::sleep(self.pause.mul_f64(rand::random_range(0.0..=1.0)));
        self.pause = MAX_PAUSE.min(self.pause * 2);
    }
}

/// Stands for this run's claim. Dropping the value withdraws the claim.
struct Claim {
    /// Ends in `MACHINE-PROCESS-RANDOM`, as [`Claimant`] reads it.
    path: PathBuf,
    /// Stops the heartbeat when it is dropped.
    heartbeat: Option<Sender<()>>,
}

/// Says what the other live claims in a folder amount to.
enum Rivals {
    None,
    Contender,
    Holder,
}

impl Claim {
    /// Claims the lock. Returns `None` if another run holds it.
    fn make(folder: &Path) -> io::Result<Option<Self>> {
        let mut backoff = Backoff::default();
        loop {
            let mut claim = Self::create(folder)?;
            match claim.rivals(folder)? {
                Rivals::None => {
                    claim.start_heartbeat()?;
                    return Ok(Some(claim));
                }
                Rivals::Holder => return Ok(None),
                Rivals::Contender => drop(claim),
            }
            backoff.wait();
        }
    }

    fn create(folder: &Path) -> io::Result<Self> {
        let Claimant { machine, process } = Claimant::this_process();
        let name = format!("{machine}-{process}-{:016x}", rand::random::<u64>());
        let path = folder.join(name);
        // The last run to withdraw its claim removes the folder, which may happen just now.
        with_restarts(|| create_folder(folder).and_then(|()| File::create_new(&path)))?;
        let heartbeat = None;
        Ok(Self { path, heartbeat })
    }

    /// Looks at the other claims, and removes the dead ones.
    fn rivals(&self, folder: &Path) -> io::Result<Rivals> {
        // This claim's date is the time on the disk's own clock, which may differ from ours.
        let now = fs::metadata(&self.path)?.modified()?;
        let mut rivals = Rivals::None;
        for entry in fs::read_dir(folder)? {
            let path = entry?.path();
            let Some(claimant) = Claimant::of(&path).filter(|_| path != self.path) else {
                continue;
            };
            let Some(found) = look_at(&path)? else {
                continue;
            };
            if claimant.has_ended() || has_lapsed(found.modified()?, now) {
                // A dead claim that cannot be removed is still ignored.
                let _ = fs::remove_file(&path);
            } else if found.len() > 0 {
                return Ok(Rivals::Holder);
            } else {
                rivals = Rivals::Contender;
            }
        }
        Ok(rivals)
    }

    fn start_heartbeat(&mut self) -> io::Result<()> {
        beat(&self.path)?;
        let (sender, receiver) = mpsc::channel();
        let path = self.path.clone();
        thread::spawn(move || {
            while receiver.recv_timeout(HEARTBEAT_INTERVAL) == Err(RecvTimeoutError::Timeout) {
                // The claim outlasts many heartbeats, so one that fails does no harm.
                let _ = beat(&path);
            }
        });
        self.heartbeat = Some(sender);
        Ok(())
    }
}

impl Drop for Claim {
    fn drop(&mut self) {
        // A claim that stays behind counts as dead later. The folder stays if it has other claims.
        let _ = fs::remove_file(&self.path);
        if let Some(folder) = self.path.parent() {
            let _ = fs::remove_dir(folder);
        }
    }
}

/// Renews a claim's date by a write, because a share may not let this user set dates.
fn beat(claim: &Path) -> io::Result<()> {
    File::options().write(true).open(claim)?.write_all(b"1")
}

fn has_lapsed(last_heartbeat: SystemTime, now: SystemTime) -> bool {
    now.duration_since(last_heartbeat)
        .is_ok_and(|age| age > CLAIM_LIFETIME)
}

/// Identifies the process that has made a claim.
struct Claimant {
    machine: u64,
    process: u32,
}

impl Claimant {
    fn this_process() -> Self {
        Self {
            machine: xxh64(platform::process_id_space().as_bytes(), 0),
            process: std::process::id(),
        }
    }

    /// Reads a claim's name. Returns `None` for any other file, such as one that Finder has left.
    fn of(claim: &Path) -> Option<Self> {
        let mut parts = claim.file_name()?.to_str()?.split('-');
        Some(Self {
            machine: parts.next()?.parse().ok()?,
            process: parts.next()?.parse().ok()?,
        })
    }

    fn has_ended(&self) -> bool {
        self.machine == Self::this_process().machine && !platform::may_be_running(self.process)
    }
}

#[cfg(test)]
mod tests {
    use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};

    use super::*;

    #[test]
    fn only_one_of_many_contenders_holds_a_claim_at_a_time() {
        let disk = tempfile::tempdir().unwrap();
        let folder = disk.path().join("claims");
        let holders = AtomicUsize::new(0);
        let hold_ten_times = || {
            let claims = std::iter::repeat_with(|| Claim::make(&folder).unwrap());
            for _claim in claims.flatten().take(10) {
                assert_eq!(holders.fetch_add(1, SeqCst), 0);
                thread::yield_now();
                holders.fetch_sub(1, SeqCst);
            }
        };
        thread::scope(|scope| {
            for _ in 0..4 {
                scope.spawn(hold_ten_times);
            }
        });
        assert!(!folder.exists());
    }

    #[test]
    fn the_claim_of_another_machine_holds_until_its_heartbeat_stops() {
        let disk = tempfile::tempdir().unwrap();
        let foreign = disk.path().join("1-4000000-0");
        fs::write(&foreign, "1").unwrap();
        assert!(Claim::make(disk.path()).unwrap().is_none());

        let long_ago = SystemTime::now() - CLAIM_LIFETIME * 2;
        let file = File::options().write(true).open(&foreign).unwrap();
        file.set_modified(long_ago).unwrap();
        assert!(Claim::make(disk.path()).unwrap().is_some());
        assert!(!foreign.exists());
    }
}
