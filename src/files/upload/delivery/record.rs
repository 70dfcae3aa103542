//! The stored record of one delivery. Its files and parts are in its journal.

use std::time::Duration;

use serde::{Deserialize, Serialize};

use super::machine::{FinalizeCall, Owner, Purpose, Situation, Stage};
use crate::clock::unix_now;

pub const FORMAT: u32 = 1;
/// A request that has not renewed its record for this long has died, even if the replicas' clocks differ somewhat.
const DEAD_AFTER: Duration = Duration::from_secs(15);

/// All times are in Unix seconds. A field that is an `Option` may be missing from a stored record.
#[derive(Clone, Default, Serialize, Deserialize)]
pub struct DeliveryRecord {
    pub format: u32,
    pub account: String,
    /// Two accounts may go by one name. Their teams tell them apart.
    pub teams: Vec<String>,
    pub client: String,
    pub has_key: bool,
    pub fingerprint: String,
    /// It counts the requests that have worked on the delivery. Only the latest may write.
    pub attempt: u64,
    /// The random id of the latest request. The count alone would start again if the store lost the record.
    pub holder: Option<u64>,
    pub is_running: bool,
    /// The random id of a request that is waiting to take over.
    pub successor: Option<u64>,
    /// When the record was last renewed.
    pub used: f64,
    pub journal: u64,
    pub stage: Stage,
    pub package: Option<String>,
    pub is_own_package: bool,
    pub link: Option<String>,
    /// What is known of the last call to finalize the package or to mail a recipient.
    pub last_call: Option<CallOutcome>,
    /// When the sweep is to try again, if a clean-up has been put off.
    pub next_sweep: Option<f64>,
}

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum CallOutcome {
    NoEffect,
    /// The call may have taken effect, or may still do so until this time.
    InDoubtUntil(f64),
}

impl DeliveryRecord {
    /// Returns `None` for text that is no record, and for a record of a newer format.
    pub fn parse(text: &str) -> Option<Self> {
        let record: Self = serde_json::from_str(text).ok()?;
        (record.format <= FORMAT).then_some(record)
    }

    pub fn text(&self) -> String {
        serde_json::to_string(self).expect("the record is plain data")
    }

    /// Returns the record as the request `holder` writes it when it takes over.
    ///
    /// If the record does not say how long its last call stays in doubt, that is `doubt` from its last renewal.
    pub fn taken_over(mut self, holder: u64, doubt: Duration) -> Self {
        if self.stage.announces_irreversible_call() && self.last_call.is_none() {
            self.last_call = Some(CallOutcome::InDoubtUntil(self.used + doubt.as_secs_f64()));
        }
        Self {
            attempt: self.attempt + 1,
            holder: Some(holder),
            is_running: true,
            successor: None,
            used: unix_now(),
            next_sweep: None,
            ..self
        }
    }

    /// Whether this stored record belongs to another request than the one that holds `own`.
    pub fn has_replaced(&self, own: &Self) -> bool {
        let is_other_holder = self.holder.is_some() && self.holder != own.holder;
        is_other_holder || self.attempt > own.attempt
    }

    pub fn situation(&self, purpose: Purpose) -> Situation {
        let owner = if self.is_own_package {
            Owner::Delivery
        } else {
            Owner::Client
        };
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

    /// Returns for how much longer the last call may take effect, or `None` if no call is in doubt.
    pub fn doubt_left(&self) -> Option<Duration> {
        match self.last_call? {
            CallOutcome::NoEffect => None,
            CallOutcome::InDoubtUntil(until) => Some(between(unix_now(), until)),
        }
    }

    pub fn is_alive(&self) -> bool {
        self.is_running && between(self.used, unix_now()) < DEAD_AFTER
    }

    /// `keep` is for how long a record is kept after its last use.
    pub fn is_due_for_sweep(&self, keep: Duration) -> bool {
        let is_due = match self.next_sweep {
            Some(time) => unix_now() >= time,
            None => self.stage.is_swept_at_once() || between(self.used, unix_now()) > keep,
        };
        is_due && !self.is_alive()
    }

    /// A delivery with a key also holds its paths while it is interrupted.
    pub fn holds_its_paths(&self) -> bool {
        self.stage.is_adding_files() && (self.has_key || self.is_alive())
    }

    pub fn belongs_to(&self, teams: &[String]) -> bool {
        self.teams.is_empty() || self.teams.iter().any(|team| teams.contains(team))
    }
}

/// Returns the time in whole milliseconds, or zero if `later` is not later.
fn between(earlier: f64, later: f64) -> Duration {
    Duration::from_millis(((later - earlier) * 1000.0).round() as u64)
}
