//! Holds back the files that may still be being written, as `--min-age` asks.

use std::time::Duration;

use super::error::SendError;
use super::ledger::Ledger;
use super::selection::{FILE_CHANGED, FoundFile, Selection};
use super::stamp::FileTime;
use crate::platform::Writers;

/// Sets the default of `--min-age` with `--new`.
const DEFAULT_MIN_AGE: Duration = Duration::from_secs(300);

/// Tells whether a file is too young, or open for writing.
struct Readiness {
    min_age: Duration,
    now: FileTime,
    writers: Writers,
}

impl Readiness {
    fn as_of_now(min_age: Duration) -> Self {
        Self {
            min_age,
            now: FileTime::now(),
            writers: Writers::find(),
        }
    }

    /// Says why `file` has to wait, in words that follow its path.
    fn obstacle(&self, file: &FoundFile) -> Option<&'static str> {
        if file.stamp.is_younger_than(self.min_age, self.now) {
            Some("is younger than --min-age")
        } else if self.writers.have_open(&file.location) {
            Some("is open for writing in another program")
        } else {
            None
        }
    }
}

/// Fails if any file is younger than `min_age`, or open for writing. A package of all files cannot
/// leave such a file for later.
pub fn require_all_ready(selection: &Selection, min_age: Duration) -> Result<(), SendError> {
    let readiness = Readiness::as_of_now(min_age);
    for file in &selection.files {
        if let Some(obstacle) = readiness.obstacle(file) {
            let message = format!(
                "{:?} {obstacle}, so nothing was sent. Try later.",
                file.location
            );
            return Err(SendError::not_started("files_not_ready", message));
        }
    }
    Ok(())
}

/// Narrows `selection` to the files that `--new` has to send now. Returns how many more wait for a
/// later run.
pub fn keep_new_and_ready(
    selection: &mut Selection,
    ledger: &mut Ledger,
    min_age: Option<Duration>,
) -> usize {
    if selection.files.is_empty() {
        return 0;
    }
    let readiness = Readiness::as_of_now(min_age.unwrap_or(DEFAULT_MIN_AGE));
    let mut waiting = 0;
    selection.retain(|file| {
        if readiness.obstacle(file).is_some() {
            waiting += 1;
            return false;
        }
        match ledger.compare_with_delivered(file) {
            Ok(is_delivered) => !is_delivered,
            Err(error) if error.reason == FILE_CHANGED => {
                waiting += 1;
                false
            }
            // The file cannot be read, which the checks before the upload report.
            Err(_) => true,
        }
    });
    waiting
}
