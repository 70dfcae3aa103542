//! Holds what every step of a run works with.

use super::error::SendError;
use super::ledger::{Ledger, Unfinished};
use super::receipt::Receipt;
use super::secrets::Secrets;
use super::stop::StopSwitch;
use crate::cli::client::ProxyClient;
use crate::cli::terminal::Terminal;

/// Holds the connection to the proxy, the job's ledger, and what this run has done so far.
pub struct RunContext {
    pub client: ProxyClient,
    pub ledger: Ledger,
    pub secrets: Secrets,
    pub terminal: Terminal,
    pub stop: StopSwitch,
    pub has_again_flag: bool,
    /// Holds the key of the delivery that this run has advanced, as opposed to only repeated.
    pub uploaded_key: Option<String>,
    /// Is true if the derived key may be taken by a delivery that cannot be continued or removed.
    pub needs_unused_key: bool,
    /// Is true if this run's call for `--finalize` has taken effect, or may have.
    pub has_asked_to_finalize: bool,
    /// Grows with the bytes that storage has, and is zero until an upload has begun. Retries go on
    /// for longer while it grows.
    pub progress: u64,
}

impl RunContext {
    pub fn new(client: ProxyClient, ledger: Ledger, secrets: Secrets, terminal: Terminal) -> Self {
        Self {
            client,
            ledger,
            secrets,
            terminal,
            stop: StopSwitch::default(),
            has_again_flag: false,
            uploaded_key: None,
            needs_unused_key: false,
            has_asked_to_finalize: false,
            progress: 0,
        }
    }

    /// Returns whether this run has uploaded to `delivery`.
    pub fn has_uploaded_to(&self, delivery: &Unfinished) -> bool {
        self.uploaded_key.as_ref() == Some(&delivery.key)
    }

    /// Returns whether the unfinished delivery may have been delivered.
    pub fn is_in_doubt(&self) -> bool {
        let unfinished = self.ledger.unfinished();
        unfinished.is_some_and(|unfinished| unfinished.maybe_delivered.is_some())
    }

    /// Notes that the proxy has stopped working on the unfinished delivery without delivering it.
    pub fn note_not_delivered(&mut self) {
        if self.is_in_doubt() {
            self.ledger
                .update_unfinished(|unfinished| unfinished.maybe_delivered = None);
        }
        self.stop.roll_back();
    }

    /// Drops the unfinished delivery, which has not been delivered and never will be.
    pub fn forget_unfinished(&mut self) -> Result<(), SendError> {
        self.stop.roll_back();
        self.ledger.set_unfinished(None);
        self.ledger.save()
    }

    /// Notes that the unfinished delivery has ended with `receipt`.
    pub fn note_delivered(&mut self, receipt: Receipt) {
        self.ledger.note_delivered(receipt);
        // The saved ledger already names the delivery, so the next run could ask the proxy.
        self.ledger.save_or_warn();
    }
}
