//! Defines the stored record of one delivery. The delivery's files and parts are in its journal.

use std::time::Duration;

use serde::{Deserialize, Serialize};

use super::machine::{FinalizeCall, PackageOwner, Purpose, Situation, Stage};
use crate::clock::unix_now;

/// Numbers the format of the records that this release writes.
pub const FORMAT: u32 = 1;
/// Limits how long a request may go without renewing its record before it counts as dead. The limit
/// allows for small differences between the replicas' clocks.
const DEAD_AFTER: Duration = Duration::from_secs(15);

/// Holds the stage of one delivery, and says which request holds the delivery's lease.
///
/// All times are in Unix seconds. A field that is an `Option` may be missing from a stored record.
/// The *holder* is the request that has the lease.
#[derive(Clone, Default, Serialize, Deserialize)]
pub struct DeliveryRecord {
    /// Holds the [`FORMAT`] of the release that created the record.
    pub format: u32,
    pub account: String,
    /// Lists the account's teams, which tell apart two accounts with the same name.
    pub teams: Vec<String>,
    pub client: String,
    /// Is true if the client gave an `Idempotency-Key`.
    pub has_key: bool,
    /// Holds the `UploadRequest::fingerprint` that a repeat must match.
    pub fingerprint: String,
    /// Counts the requests that have worked on the delivery. Only the latest request may write.
    #[serde(rename = "attempt")]
    pub request_count: u64,
    /// Holds the random id of the latest request. `request_count` alone cannot identify the
    /// request, because the count starts again if the store loses the record.
    pub holder: Option<u64>,
    /// Is true until the holder releases the lease.
    pub is_running: bool,
    /// Holds the random id of a request that is waiting to take over.
    pub successor: Option<u64>,
    /// Holds the time at which the record was last renewed.
    #[serde(rename = "used")]
    pub renewed_at: f64,
    /// Holds the id of the delivery's journal.
    pub journal: u64,
    pub stage: Stage,
    /// Holds the package's id, once the delivery has a package.
    pub package: Option<String>,
    /// Is true if the delivery created the package, and false if the client named an existing
    /// package.
    pub is_own_package: bool,
    /// Holds the URL of the download link that the response to the upload includes, if any.
    pub link: Option<String>,
    /// Says what is known of the last call to finalize the package or to mail a recipient. The
    /// field is `None` if no such call was made, or if the record was stored without this field.
    pub last_call: Option<CallOutcome>,
    /// Holds the time at which the sweep is to try again, if a clean-up has been put off.
    pub next_sweep: Option<f64>,
    /// Counts the bytes that storage had at the last renewal. While a request holds the lease, the
    /// field spares a reader the whole journal.
    pub stored_bytes: Option<u64>,
}

/// Says what is known of a call that cannot be undone.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum CallOutcome {
    NoEffect,
    /// The call is *in doubt*: it may have taken effect, or may still do so until this time.
    InDoubtUntil(f64),
}

impl DeliveryRecord {
    /// Parses a stored record. Returns `None` if the text is not a record, or has a newer format.
    pub fn parse(text: &str) -> Option<Self> {
        let record: Self = serde_json::from_str(text).ok()?;
        (record.format <= FORMAT).then_some(record)
    }

    pub fn text(&self) -> String {
        serde_json::to_string(self).expect("the record is plain data")
    }

    /// Returns the record with a new holder. `holder` is the id of the request that takes over.
    ///
    /// A stored record may lack `last_call` although its stage says that a call may have been sent.
    /// That call is then assumed to be in doubt until `doubt_duration` after the last renewal.
    pub fn taken_over(mut self, holder: u64, doubt_duration: Duration) -> Self {
        if self.stage.announces_irreversible_call() && self.last_call.is_none() {
            self.last_call = Some(CallOutcome::InDoubtUntil(
                self.renewed_at + doubt_duration.as_secs_f64(),
            ));
        }
        Self {
            request_count: self.request_count + 1,
            holder: Some(holder),
            is_running: true,
            successor: None,
            renewed_at: unix_now(),
            next_sweep: None,
            stored_bytes: None,
            ..self
        }
    }

    /// Returns whether another request has taken the delivery over. `self` is the record in the
    /// store, and `local` is the asking request's copy in memory.
    pub fn has_replaced(&self, local: &Self) -> bool {
        // A stored record may lack `holder`. Only the higher count then shows a takeover.
        let is_other_holder = self.holder.is_some() && self.holder != local.holder;
        is_other_holder || self.request_count > local.request_count
    }

    /// Returns the input for the state machine, as of the present time. `purpose` says why the
    /// machine is asked for its next action.
    pub fn situation(&self, purpose: Purpose) -> Situation {
        let owner = if self.is_own_package {
            PackageOwner::Delivery
        } else {
            PackageOwner::Client
        };
        // In the stage `Mailing`, the last call can be a mail instead. The machine ignores
        // `finalize` in that stage.
        let finalize = match self.doubt_left() {
            None => FinalizeCall::NotSent,
            Some(Duration::ZERO) => FinalizeCall::Lapsed,
            Some(_) => FinalizeCall::MayArrive,
        };
        Situation {
            stage: self.stage,
            owner,
            finalize,
            purpose,
        }
    }

    /// Returns for how much longer the last call may take effect. Zero means that the outcome is
    /// still unknown, but that the call can no longer arrive. `None` means that no call was made,
    /// or that the call had no effect.
    pub fn doubt_left(&self) -> Option<Duration> {
        match self.last_call? {
            CallOutcome::NoEffect => None,
            CallOutcome::InDoubtUntil(until) => Some(time_between(unix_now(), until)),
        }
    }

    /// Returns whether a request holds the record and has renewed it recently.
    pub fn is_alive(&self) -> bool {
        self.is_running && time_between(self.renewed_at, unix_now()) < DEAD_AFTER
    }

    /// Returns whether the sweep should handle the record now. A record is due at `next_sweep`, if
    /// that is set. Otherwise an abandoned delivery is due at once, and any other delivery is due
    /// once `retention` has passed since its last renewal. A record whose holder is alive is never
    /// due.
    pub fn is_due_for_sweep(&self, retention: Duration) -> bool {
        let is_due = match self.next_sweep {
            Some(time) => unix_now() >= time,
            None => {
                self.stage.is_swept_at_once()
                    || time_between(self.renewed_at, unix_now()) > retention
            }
        };
        is_due && !self.is_alive()
    }

    /// Returns whether the paths of this delivery's files are reserved, so that other uploads to
    /// the package cannot use them. A delivery with a key holds its paths even while it is
    /// interrupted, because a later request may continue its files.
    pub fn holds_its_paths(&self) -> bool {
        self.stage.is_adding_files() && (self.has_key || self.is_alive())
    }

    /// Returns whether the record belongs to the account with these teams. A record that lists no
    /// teams belongs to any account, because it was created before the account's teams were known.
    pub fn belongs_to(&self, teams: &[String]) -> bool {
        self.teams.is_empty() || self.teams.iter().any(|team| teams.contains(team))
    }
}

/// Returns the time between two Unix times in whole milliseconds, or zero if `later` is not later.
fn time_between(earlier: f64, later: f64) -> Duration {
    // The cast turns a negative number into zero.
    Duration::from_millis(((later - earlier) * 1000.0).round() as u64)
}
