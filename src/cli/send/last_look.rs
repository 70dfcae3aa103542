//! Makes sure, just before an upload ends, that none of its files is still being written.

use std::time::Duration;

use tokio::time::Instant;

use super::error::SendError;
use super::selection::Selection;
use super::stamp::FileTime;
use super::walk::FileChoice;
use crate::platform::Writers;

/// Holds what the last look at the files needs.
pub struct LastLook {
    /// Holds the time from which the newest file counts as finished if it has not changed.
    pub not_before: Instant,
    /// Is `Some` if the package must have every file of the sources. A file that has appeared then
    /// shows that a folder is still being copied.
    whole_sources: Option<FileChoice>,
}

impl LastLook {
    /// Plans the last look at files that have just been found. A `min_age` of zero skips the wait.
    pub fn new(
        selection: &Selection,
        min_age: Option<Duration>,
        whole_sources: Option<FileChoice>,
    ) -> Self {
        let now = FileTime::now();
        let files = selection.files.iter();
        let longest_wait = files.map(|file| file.stamp.time_to_settle(now)).max();
        let wait = longest_wait.filter(|_| min_age != Some(Duration::ZERO));
        Self {
            not_before: Instant::now() + wait.unwrap_or_default(),
            whole_sources,
        }
    }

    /// Fails if a file has changed, is open for writing, or has appeared.
    pub fn check(&self, selection: &Selection) -> Result<(), SendError> {
        // The writers are found first. One that closes its file afterwards has changed the stamp
        // by then, or has written nothing more.
        let writers = Writers::find();
        for file in &selection.files {
            file.require_unchanged()?;
            if writers.have_open(&file.location) {
                return Err(file.not_finished("is open for writing in another program"));
            }
        }
        let Some(choice) = &self.whole_sources else {
            return Ok(());
        };
        let is_selected = |name: &String| {
            let found = selection.files.binary_search_by(|file| file.name.cmp(name));
            found.is_ok()
        };
        let files_now = choice.walk().selection.files;
        match files_now.iter().find(|file| !is_selected(&file.name)) {
            Some(file) => Err(file.not_finished("appeared while its folder was sent")),
            None => Ok(()),
        }
    }
}
