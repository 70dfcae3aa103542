//! Takes a delivery's record over from an earlier request with the same `Idempotency-Key` (the
//! *key*). The earlier request is the *holder*. The holder *renews* the record regularly, by
//! writing the current time into the record.
//!
//! The new request writes its id into the record as the *successor*, and then polls the record
//! until the holder has released it or has stopped renewing it.

use std::time::Duration;

use tokio::time::{Instant, sleep};

use crate::clock::Moment;
use crate::failure::{Failure, Reason};
use crate::files::upload::delivery::record::DeliveryRecord;
use crate::store::{Cell, StoreError, Update};

/// Sets how long a successor must see no renewal before it takes over. The time is measured on the
/// successor's clock.
pub const TAKE_OVER_AFTER: Duration = Duration::from_secs(3);
const POLL_INTERVAL: Duration = Duration::from_millis(50);

/// Holds the state of a request that is waiting to take over a record.
struct Successor {
    /// Holds the random id that stands for this request in the record.
    id: u64,
    /// Holds the record to create if the store has no record.
    new_record: DeliveryRecord,
    /// Sets how long the holder's last call to MASV may still take effect.
    doubt_duration: Duration,
    /// Is true once this request has written its id into the record as the successor.
    has_named_itself: bool,
    /// Holds the time of the holder's last renewal, in Unix seconds, as the record states it.
    last_renewal: Option<f64>,
    /// Holds the time at which this request first saw that renewal.
    renewal_seen_at: Instant,
}

/// Says what one poll of the record has achieved.
enum PollOutcome {
    /// The request now holds this record.
    Taken(Box<DeliveryRecord>),
    /// The request has just named itself as the successor.
    NamedItself,
    /// The request has named itself earlier, and the holder is still at work.
    Waiting,
}

/// Waits until this request has taken over the record in `cell`, which is an entry of the store. If
/// `cell` is empty, `new_record` is stored. `doubt_duration` says how long the holder's last call
/// to MASV may still take effect.
///
/// Returns the record as it was written, and the time at which that write began. The write counts
/// as this request's first renewal.
pub async fn take_over(
    cell: &Cell<String>,
    new_record: DeliveryRecord,
    doubt_duration: Duration,
) -> Result<(DeliveryRecord, Moment), Failure> {
    let mut successor = Successor {
        id: rand::random(),
        new_record,
        doubt_duration,
        has_named_itself: false,
        last_renewal: None,
        renewal_seen_at: Instant::now(),
    };
    loop {
        let began = Moment::now();
        let poll = |stored: Option<String>| match successor.poll(stored.as_deref()) {
            Ok((update, outcome)) => (update, Ok(outcome)),
            Err(failure) => (Update::Keep, Err(failure)),
        };
        let outcome_or_failure = cell.update(poll).await.map_err(store_unavailable)?;
        match outcome_or_failure? {
            PollOutcome::Taken(record) => return Ok((*record, began)),
            PollOutcome::NamedItself => successor.has_named_itself = true,
            PollOutcome::Waiting => {}
        }
        sleep(POLL_INTERVAL).await;
    }
}

impl Successor {
    /// Takes the record if its holder has released it or has stopped renewing, and otherwise names
    /// this request as the successor. Returns the write to make in the store, and what that write
    /// achieves. Fails if this request must not have the record.
    fn poll(&mut self, stored: Option<&str>) -> Result<(Update<String>, PollOutcome), Failure> {
        let Some(stored) = stored else {
            return Ok(self.take(self.new_record.clone()));
        };
        let mut found = DeliveryRecord::parse(stored).ok_or_else(unreadable)?;
        // The fingerprint is a hash of a request's path, query and link password. A key normally
        // belongs to one fingerprint. But if the earlier request has ended before it did anything,
        // any request may use the key.
        let is_key_free = found.stage.is_blank() && !found.is_alive();
        if found.fingerprint != self.new_record.fingerprint && !is_key_free {
            return Err(key_reused("another path, query or link password"));
        }
        // If two requests wait, the newer request has overwritten `successor`, and wins.
        if self.has_named_itself && found.successor != Some(self.id) {
            return Err(superseded());
        }
        if self.last_renewal != Some(found.renewed_at) {
            self.last_renewal = Some(found.renewed_at);
            self.renewal_seen_at = Instant::now();
        }
        // `is_alive` is false once the holder has released the record, or its last renewal is old
        // by the wall clock.
        let has_holder_stopped =
            !found.is_alive() || self.renewal_seen_at.elapsed() > TAKE_OVER_AFTER;
        if has_holder_stopped {
            // The fingerprints differ only if the key was free. The key now belongs to this
            // request.
            found.fingerprint.clone_from(&self.new_record.fingerprint);
            return Ok(self.take(found));
        }
        if self.has_named_itself {
            return Ok((Update::Keep, PollOutcome::Waiting));
        }
        found.successor = Some(self.id);
        Ok((Update::Set(found.text()), PollOutcome::NamedItself))
    }

    /// Returns the write that makes this request the holder of `found`, and that write's outcome.
    fn take(&self, found: DeliveryRecord) -> (Update<String>, PollOutcome) {
        let record = found.taken_over(self.id, self.doubt_duration);
        (
            Update::Set(record.text()),
            PollOutcome::Taken(record.into()),
        )
    }
}

/// Returns the failure for a request that cannot start, because the store fails to read or write
/// its record.
pub fn store_unavailable(_: StoreError) -> Failure {
    let detail = "An upload with an Idempotency-Key needs the proxy's store, which fails just \
                  now. Try again; the proxy's log names the cause.";
    Reason::StoreUnavailable
        .because(detail)
        .retry_after(Duration::from_secs(5))
}

/// Returns the failure for a stored record that this release cannot parse.
pub fn unreadable() -> Failure {
    Reason::StoreUnavailable.because(
        "A newer release of the proxy has recorded this Idempotency-Key. Send the upload to that \
         release.",
    )
}

/// Returns the failure for a request whose delivery a newer request has taken over.
pub fn superseded() -> Failure {
    Reason::UploadSuperseded.because(
        "A newer request with the same Idempotency-Key has taken this upload over, or has \
         deleted it.",
    )
}

/// Returns the failure for a key that belongs to another delivery. `difference` completes the
/// sentence "This Idempotency-Key was used with".
pub fn key_reused(difference: &str) -> Failure {
    Reason::IdempotencyKeyReused.because(format!(
        "This Idempotency-Key was used with {difference}. Give each delivery a key of its own, \
         such as one with the date."
    ))
}
