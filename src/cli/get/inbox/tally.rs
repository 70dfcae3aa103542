//! Reports and counts the packages that a run of `get --inbox` could not finish.

use crate::cli::exit::Exit;
use crate::cli::terminal::{count, warn};
use crate::files::path;

/// Says why a package is not finished.
pub enum Shortfall {
    /// The fetch failed, and the next run tries again.
    NotFetched(Exit),
    /// The files have arrived, and the next run hands them on.
    NotHandedOn(Exit),
    /// The missing files can never be fetched. This run prints the message, and later runs do not
    /// repeat it.
    Permanent(String),
}

impl From<Exit> for Shortfall {
    fn from(exit: Exit) -> Self {
        Self::NotFetched(exit)
    }
}

/// Counts each kind of [`Shortfall`].
#[derive(Default)]
pub struct Tally {
    not_fetched: usize,
    not_handed_on: usize,
    permanent: usize,
}

impl Tally {
    /// Counts a package's outcome, and tells the user if something went wrong.
    pub fn add(&mut self, name: &str, id: &str, outcome: Result<(), Shortfall>) {
        let ending = match outcome {
            Ok(()) => return,
            Err(Shortfall::NotFetched(exit)) => {
                self.not_fetched += 1;
                format!("failed. {}", exit.message)
            }
            Err(Shortfall::NotHandedOn(exit)) => {
                self.not_handed_on += 1;
                format!("was not handed on. {}", exit.message)
            }
            Err(Shortfall::Permanent(message)) => {
                self.permanent += 1;
                format!("did not arrive whole. {message}")
            }
        };
        warn(&format!(
            "The package {} ({id}) {ending}",
            path::quoted(name)
        ));
    }

    /// Fails with a summary if any package is not finished.
    pub fn outcome(self) -> Result<(), Exit> {
        let endings = [
            (
                self.not_fetched,
                "could not be fetched. The next run tries again.",
            ),
            (
                self.not_handed_on,
                "could not be handed on. The next run tries again, without a second download.",
            ),
            (
                self.permanent,
                "did not arrive whole. No later run reports that again.",
            ),
        ];
        let mut sentences = Vec::new();
        for (packages, ending) in endings {
            if packages > 0 {
                sentences.push(format!("{} {ending}", count(packages, "package")));
            }
        }
        if sentences.is_empty() {
            Ok(())
        } else {
            Err(Exit::failed(sentences.join(" ")))
        }
    }
}
