//! Records one line of JSON in the audit log for each call that creates, changes, delivers or
//! downloads a package.
//!
//! `docs/audit.md` describes the format.

mod writer;

use std::sync::Arc;
use std::time::SystemTime;

use arc_swap::ArcSwapOption;
use prometheus_client::metrics::counter::Counter;
use serde::Serialize;

use crate::config::AuditDestination;
pub(super) use writer::flush;

const FORMAT_VERSION: u32 = 1;

/// Sends audit lines to the destination that the settings name.
///
/// The same `AuditLog` is kept across reloads, so that a call under way writes to the newest
/// destination.
#[derive(Default)]
pub struct AuditLog {
    /// Says where the lines go, and is `None` while the audit log is off.
    destination: ArcSwapOption<AuditDestination>,
    /// Counts the lines that could not be written.
    unwritten_lines: Counter,
}

/// Describes one audited call.
#[derive(Serialize)]
pub struct AuditLine {
    #[serde(flatten)]
    pub event: AuditEvent,
    pub outcome: Outcome,
    pub client: Arc<str>,
    /// Holds the caller's address. The field is `None` for a call that the proxy has made by
    /// itself, such as the removal of an abandoned upload.
    pub peer: Option<String>,
    pub account: String,
    /// Holds the id of the package, or `None` if the reply that would have given the id was lost.
    pub package_id: Option<Arc<str>>,
}

/// Says what an audited call has done.
#[derive(Serialize)]
#[serde(tag = "event", rename_all = "snake_case")]
pub enum AuditEvent {
    PackageCreated {
        name: Option<String>,
        recipients: Vec<String>,
        /// Holds the id of the portal that receives the package, if there is such a portal.
        portal: Option<Arc<str>>,
    },
    /// Holds the values that the call has set. A field is `None` if the call has not changed that
    /// value.
    PackageEdited {
        name: Option<String>,
        recipients: Option<Vec<String>>,
        expiry: Option<String>,
    },
    PackageFinalized,
    PackageDeleted,
    LinkCreated {
        recipient: Option<String>,
        /// Is true if the proxy has created the link for itself, in order to download a package
        /// that belongs to the account.
        private: bool,
    },
    Download {
        file_id: Option<String>,
        /// Holds the size of the file or the range, if the size is known.
        bytes: Option<u64>,
    },
    CloudTransfer {
        kind: TransferKind,
        /// Holds the id of the cloud connection, if the call names it.
        connection: Option<String>,
        /// Holds the size of the transfer, if the size is known.
        bytes: Option<u64>,
    },
}

/// Says whether a call has started a cloud export or import, or has retried a transfer.
#[derive(Serialize)]
#[serde(rename_all = "snake_case")]
pub enum TransferKind {
    Export,
    Import,
    Retry,
}

/// Says whether an audited call is known to have taken effect.
#[derive(Clone, Copy, PartialEq, Serialize)]
#[serde(rename_all = "snake_case")]
pub enum Outcome {
    /// MASV has confirmed the call.
    Done,
    /// MASV may have acted on the call, but has not confirmed doing so.
    Unknown,
}

/// Adds the version of the format and the time to a line.
#[derive(Serialize)]
struct StampedLine<'a> {
    format: u32,
    time: String,
    #[serde(flatten)]
    line: &'a AuditLine,
}

impl AuditLog {
    pub fn new(unwritten_lines: Counter) -> Self {
        Self {
            destination: ArcSwapOption::empty(),
            unwritten_lines,
        }
    }

    /// Sets where further lines go. `None` turns the audit log off.
    pub fn set_destination(&self, destination: Option<AuditDestination>) {
        self.destination.store(destination.map(Arc::new));
    }

    pub fn is_on(&self) -> bool {
        self.destination.load().is_some()
    }

    /// Hands `line` to the writer thread, without waiting for the disk. Does nothing if the audit
    /// log is off.
    pub fn record(&self, line: &AuditLine) {
        let Some(destination) = self.destination.load_full() else {
            return;
        };
        let time = humantime::format_rfc3339_millis(SystemTime::now()).to_string();
        let stamped = StampedLine {
            format: FORMAT_VERSION,
            time,
            line,
        };
        writer::enqueue(writer::Job {
            text: serde_json::to_string(&stamped).expect("a line is plain data"),
            destination,
            unwritten_lines: self.unwritten_lines.clone(),
        });
    }
}
