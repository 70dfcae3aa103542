//! Prints what a run has done: results on standard output, and sentences on standard error.
//!
//! Cron mails whatever a job prints. So without a terminal, a run with `--new` prints one line for
//! a delivery, and nothing if it had nothing to do.

use std::io;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use bytesize::ByteSize;
use serde::Serialize;
use serde_json::json;

use super::error::SendError;
use super::ledger::Delivered;
use super::options::{Destination, Options, Scope};
use super::receipt::Receipt;
use super::selection::{Selection, describe_files};
use super::walk::Findings;
use crate::cli::exit::Exit;
use crate::cli::process::{print_listing, print_result};
use crate::cli::terminal::{Terminal, count, json_line, printable, warn};
use crate::files::path;

/// Is true once the object of `--json` has been printed. A signal may come just after the run has
/// printed its own, and must not add a second.
static HAS_PRINTED_OBJECT: AtomicBool = AtomicBool::new(false);

/// Describes a run that has succeeded.
pub struct Outcome {
    /// Lists the deliveries to report, oldest first. A run with `--new` also reports those whose
    /// own runs were cut short.
    pub deliveries: Vec<Delivered>,
    /// Is true if this run has made the last of the deliveries.
    pub is_by_this_run: bool,
    pub finalizing: Finalizing,
}

/// Says who has finalized the package.
#[derive(Clone, Copy, PartialEq)]
pub enum Finalizing {
    ByThisRun,
    Earlier,
    /// The files were added to a package that stays open.
    LeftOpen,
}

/// Says in one word how a run has ended, for `--json`.
#[derive(Clone, Copy, Serialize)]
#[serde(rename_all = "snake_case")]
enum Status {
    Delivered,
    AlreadyDelivered,
    Added,
    NothingNew,
    DryRun,
    NotStarted,
    Unknown,
    Failed,
}

/// Holds the object that `--json` prints for a run that has succeeded.
#[derive(Serialize)]
struct Summary<'a> {
    status: Status,
    #[serde(flatten)]
    last: Option<PrintedReceipt<'a>>,
    #[serde(skip_serializing_if = "Vec::is_empty")]
    earlier: Vec<PrintedReceipt<'a>>,
    #[serde(skip_serializing_if = "Option::is_none")]
    waiting: Option<usize>,
}

/// Holds a receipt together with its link.
#[derive(Serialize)]
struct PrintedReceipt<'a> {
    #[serde(flatten)]
    receipt: &'a Receipt,
    #[serde(skip_serializing_if = "Option::is_none")]
    link: Option<&'a str>,
}

/// Prints in the form that the flags ask for.
#[derive(Clone, Copy)]
pub struct Reporter {
    pub terminal: Terminal,
    pub scope: Scope,
    pub as_json: bool,
    /// Counts the files that `--new` leaves for a later run, because they are young or open.
    pub waiting_files: usize,
}

impl Reporter {
    /// Says what the walk has left out. `is_routine` says whether the job has delivered files from
    /// the source of that name, so that a night on which none of them is there means nothing.
    pub fn left_out(self, found: &Findings, is_routine: impl Fn(&str) -> bool) {
        for omission in &found.omissions {
            if omission.may_pass && is_routine(&omission.source) {
                self.aside(&omission.sentence);
            } else {
                warn(&omission.sentence);
            }
        }
        if found.clutter > 0 {
            self.aside(&format!(
                "Left out {} of the kinds .DS_Store, ._*, Icon and Thumbs.db.",
                count(found.clutter, "file")
            ));
        }
    }

    /// Prints a line that a job with `--new` would print every night, and so shows only to a
    /// person.
    fn aside(self, line: &str) {
        match self.scope {
            Scope::AllFiles => self.terminal.note(line),
            Scope::NewFiles => self.terminal.summary(line),
        }
    }

    /// Lists the files that the command would send, for `--dry-run`.
    pub fn dry_run(self, selection: &Selection) -> Result<(), SendError> {
        let files = selection.files.iter();
        let text = if self.as_json {
            let files = files.map(|file| json!({ "path": file.name, "size": file.stamp.size }));
            only_object(&json!({ "status": Status::DryRun, "files": Vec::from_iter(files) }))
        } else {
            let line = |size, name| format!("{:>10}  {}\n", ByteSize(size), printable(name));
            files
                .map(|file| line(file.stamp.size, &file.name))
                .collect()
        };
        print_listing(&text).map_err(output_failed)?;
        if !self.as_json {
            let files = describe_files(selection.files.len(), selection.total_bytes());
            self.terminal.note(&format!("This would send {files}."));
            self.count_waiting();
        }
        Ok(())
    }

    /// Reports a run that had no reason to send anything. `line` says what it has done instead.
    pub fn nothing_sent(self, line: &str) -> Result<(), SendError> {
        self.terminal.note(line);
        self.print_summary(Status::NothingNew, &[])
            .map_err(output_failed)
    }

    /// Reports a run with `--new` that has found nothing to send.
    pub fn nothing_new(self) -> Result<(), SendError> {
        self.terminal.summary("There is nothing new to send.");
        self.count_waiting();
        self.print_summary(Status::NothingNew, &[])
            .map_err(output_failed)
    }

    /// Reports the deliveries, and prints their links or receipts. `options` are those of this
    /// command, which a continued delivery may not have.
    pub fn outcome(self, outcome: &Outcome, options: &Options) -> Result<(), SendError> {
        let status = match outcome.finalizing {
            Finalizing::ByThisRun => Status::Delivered,
            _ if outcome.deliveries.is_empty() => return self.nothing_new(),
            Finalizing::Earlier => Status::AlreadyDelivered,
            Finalizing::LeftOpen => Status::Added,
        };
        for (index, delivery) in outcome.deliveries.iter().enumerate() {
            let is_last = index + 1 == outcome.deliveries.len();
            self.describe(delivery, is_last.then_some(outcome), options);
        }
        if let Destination::Package { id } = &options.destination
            && outcome.finalizing == Finalizing::ByThisRun
            && !outcome.is_by_this_run
        {
            self.announce(&format!("Delivered the package {id}."));
        }
        self.count_waiting();
        let mut receipts =
            Vec::from_iter(outcome.deliveries.iter().map(|delivery| &delivery.receipt));
        let no_files;
        if let Destination::Package { id } = &options.destination
            && receipts.is_empty()
        {
            // The run has only finalized the package.
            no_files = Receipt {
                package_id: id.clone(),
                files: Vec::new(),
                link: None,
            };
            receipts.push(&no_files);
        }
        self.print_summary(status, &receipts).map_err(|error| {
            let message = format!(
                "The files were sent, but the result cannot be written: {error}. Run the same \
                 command again to print it."
            );
            SendError::failed("output_failed", message)
        })
    }

    /// Says what has become of one delivery. `outcome` is `None` unless it is the run's last.
    fn describe(self, delivery: &Delivered, outcome: Option<&Outcome>, options: &Options) {
        let receipt = &delivery.receipt;
        for file in &receipt.files {
            if let Some(name) = &file.renamed_from {
                let new_name = path::quoted(&file.path);
                self.aside(&format!(
                    "{} is called {new_name} in the package.",
                    path::quoted(name)
                ));
            }
        }
        let id = &receipt.package_id;
        let is_from_disk = |path: &str| !delivery.options.is_manifest(path);
        let sent = receipt.files.iter().filter(|file| is_from_disk(&file.path));
        let files = describe_files(sent.clone().count(), sent.map(|file| file.size).sum());
        let is_addition = matches!(delivery.options.destination, Destination::Package { .. });
        let Some(outcome) = outcome.filter(|outcome| outcome.is_by_this_run) else {
            return self.terminal.note(&match self.scope {
                _ if is_addition => {
                    format!("An earlier run has added {files} to the package {id}.")
                }
                Scope::AllFiles if outcome.is_some() => format!(
                    "This was delivered already, as the package {id}. To send it once more, add \
                     --again."
                ),
                _ => format!("An earlier run has delivered {files}, as the package {id}."),
            });
        };
        let mut line = if outcome.finalizing == Finalizing::LeftOpen {
            format!("Added {files} to the package {id}, which stays open.")
        } else {
            format!("Delivered {files}, as the package {id}.")
        };
        if delivery.options != *options {
            line += &format!(
                " An earlier run began it, so it keeps its first name {}, message and expiry.",
                path::quoted(&delivery.options.name)
            );
        }
        self.announce(&line);
    }

    /// Prints the line about a delivery. A job with `--new` prints it even with no terminal,
    /// because most of its runs deliver nothing.
    fn announce(self, line: &str) {
        match self.scope {
            Scope::AllFiles => self.terminal.summary(line),
            Scope::NewFiles => self.terminal.note(line),
        }
    }

    fn count_waiting(self) {
        if self.waiting_files > 0 {
            self.terminal.summary(&format!(
                "Left {} for a later run, as younger than --min-age or open for writing.",
                count(self.waiting_files, "file")
            ));
        }
    }

    /// Prints the object of `--json`, or else each link on a line of its own.
    fn print_summary(self, status: Status, receipts: &[&Receipt]) -> io::Result<()> {
        let mut receipts = Vec::from_iter(receipts.iter().map(|receipt| PrintedReceipt {
            receipt,
            link: receipt.link.as_deref(),
        }));
        if !self.as_json {
            // A package of all files replaces any earlier one, and a script expects one link.
            if self.scope == Scope::AllFiles {
                receipts = Vec::from_iter(receipts.pop());
            }
            let links = receipts.iter().filter_map(|receipt| receipt.link);
            return print_result(&String::from_iter(links.map(|link| printable(link) + "\n")));
        }
        print_result(&only_object(&Summary {
            status,
            last: receipts.pop(),
            earlier: receipts,
            waiting: (self.scope == Scope::NewFiles).then_some(self.waiting_files),
        }))
    }
}

fn output_failed(error: io::Error) -> SendError {
    SendError::failed(
        "output_failed",
        format!("The result cannot be written: {error}."),
    )
}

/// Prints the object of `--json` for a run that has failed. The exit code reports the failure even
/// if this cannot be written.
pub fn print_failure(error: &SendError) {
    let status = if error.is_in_doubt {
        Status::Unknown
    } else if error.exit.code == Exit::NOT_STARTED {
        Status::NotStarted
    } else {
        Status::Failed
    };
    let object = json!({ "status": status, "reason": error.reason, "detail": error.exit.message });
    let _ = print_result(&only_object(&object));
}

/// Returns the line of `--json`, or nothing if an object has been printed already.
fn only_object(object: &impl Serialize) -> String {
    if HAS_PRINTED_OBJECT.swap(true, Relaxed) {
        return String::new();
    }
    json_line(object)
}
