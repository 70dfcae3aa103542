//! The audit log: one line of JSON for each call that changes or spends something. `docs/audit.md` gives the format.

mod writer;

use std::sync::Arc;
use std::time::SystemTime;

use arc_swap::ArcSwapOption;
use prometheus_client::metrics::counter::Counter;
use serde::Serialize;

use crate::config::AuditDestination;
pub(super) use writer::flush;

const FORMAT: u32 = 1;

/// It outlasts a reload, so that a call under way writes to where the settings point now.
#[derive(Default)]
pub struct AuditLog {
    destination: ArcSwapOption<AuditDestination>,
    unwritten_lines: Counter,
}

#[derive(Serialize)]
pub struct AuditLine {
    #[serde(flatten)]
    pub event: AuditEvent,
    pub outcome: Outcome,
    pub client: Arc<str>,
    /// It is `None` for a call that no caller has made, such as the removal of an abandoned upload.
    pub peer: Option<String>,
    pub account: String,
    /// It is `None` if the reply that would have given the id was lost.
    pub package_id: Option<Arc<str>>,
}

#[derive(Serialize)]
#[serde(tag = "event", rename_all = "snake_case")]
pub enum AuditEvent {
    PackageCreated {
        name: Option<String>,
        recipients: Vec<String>,
        portal: Option<Arc<str>>,
    },
    /// A field is `None` if the call has left it alone.
    PackageEdited {
        name: Option<String>,
        recipients: Option<Vec<String>>,
        expiry: Option<String>,
    },
    PackageFinalized,
    PackageDeleted,
    LinkCreated {
        recipient: Option<String>,
        /// Whether the proxy has created it for itself, to download the account's own package.
        private: bool,
    },
    Download {
        file_id: Option<String>,
        bytes: Option<u64>,
    },
    CloudTransfer {
        kind: TransferKind,
        connection: Option<String>,
        bytes: Option<u64>,
    },
}

#[derive(Serialize)]
#[serde(rename_all = "snake_case")]
pub enum TransferKind {
    Export,
    Import,
    Retry,
}

#[derive(Clone, Copy, PartialEq, Serialize)]
#[serde(rename_all = "snake_case")]
pub enum Outcome {
    Done,
    /// MASV may have acted on the call, and has not said so.
    Unknown,
}

#[derive(Serialize)]
struct Stamped<'a> {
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

    pub fn set_destination(&self, destination: Option<AuditDestination>) {
        self.destination.store(destination.map(Arc::new));
    }

    pub fn is_on(&self) -> bool {
        self.destination.load().is_some()
    }

    /// Hands the line to the thread that writes, and does not wait for the disk.
    pub fn record(&self, line: &AuditLine) {
        let Some(destination) = self.destination.load_full() else {
            return;
        };
        let time = humantime::format_rfc3339_millis(SystemTime::now()).to_string();
        let stamped = Stamped {
            format: FORMAT,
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
