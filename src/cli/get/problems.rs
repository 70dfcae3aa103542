//! Prints and counts the problems with single files, which do not stop the work on other files.

use std::fmt::Display;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use crate::cli::terminal::{count, warn};
use crate::files::path::quoted;

#[derive(Default)]
pub struct Problems(AtomicUsize);

impl Problems {
    /// Prints a problem with the file at `path`, and counts it.
    pub fn report(&self, path: &str, sentence: impl Display) {
        self.0.fetch_add(1, Relaxed);
        warn(&format!("{}: {sentence}", quoted(path)));
    }

    /// Returns words such as `2 problems`, or `None` if there was no problem.
    pub fn in_words(&self) -> Option<String> {
        match self.0.load(Relaxed) {
            0 => None,
            number => Some(count(number, "problem")),
        }
    }
}
