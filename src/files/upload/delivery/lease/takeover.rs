//! How a request gets the record of its key from the request that holds it.

use std::time::Duration;

use tokio::time::{Instant, sleep};

use crate::clock::Moment;
use crate::failure::{Failure, Reason};
use crate::files::upload::delivery::record::DeliveryRecord;
use crate::store::{Cell, StoreError, Update};

/// A holder that has not renewed its record for this long, by the successor's own clock, has lost it.
pub const TAKE_OVER_AFTER: Duration = Duration::from_secs(3);
const POLL: Duration = Duration::from_millis(50);

/// A request that is waiting to take over a record.
struct Successor {
    id: u64,
    /// What the record starts as if there is none.
    new: DeliveryRecord,
    doubt: Duration,
    has_asked: bool,
    /// The holder's last renewal, as it was first seen at `seen_at`.
    renewal: Option<f64>,
    seen_at: Instant,
}

enum Turn {
    Taken(Box<DeliveryRecord>),
    Asked,
    Waiting,
}

/// Returns the record as it was written, and when that write began.
pub async fn take_over(
    cell: &Cell<String>,
    new: DeliveryRecord,
    doubt: Duration,
) -> Result<(DeliveryRecord, Moment), Failure> {
    let mut successor = Successor {
        id: rand::random(),
        new,
        doubt,
        has_asked: false,
        renewal: None,
        seen_at: Instant::now(),
    };
    loop {
        let began = Moment::now();
        let take_turn = |stored: Option<String>| match successor.next_turn(stored.as_deref()) {
            Ok((update, turn)) => (update, Ok(turn)),
            Err(refusal) => (Update::Keep, Err(refusal)),
        };
        match cell.update(take_turn).await.map_err(unrecorded)?? {
            Turn::Taken(record) => return Ok((*record, began)),
            Turn::Asked => successor.has_asked = true,
            Turn::Waiting => {}
        }
        sleep(POLL).await;
    }
}

impl Successor {
    /// Takes the record if its holder has let go or has stopped renewing, and otherwise asks for it.
    fn next_turn(&mut self, stored: Option<&str>) -> Result<(Update<String>, Turn), Failure> {
        let Some(stored) = stored else {
            return Ok(self.take(self.new.clone()));
        };
        let mut found = DeliveryRecord::parse(stored).ok_or_else(unreadable)?;
        // A request that failed before it had a package has not used up its key.
        let is_key_free = found.stage.is_blank() && !found.is_alive();
        if found.fingerprint != self.new.fingerprint && !is_key_free {
            return Err(reused("another path, query or link password"));
        }
        // Of two requests that wait, the newer one wins.
        if self.has_asked && found.successor != Some(self.id) {
            return Err(superseded());
        }
        if self.renewal != Some(found.used) {
            self.renewal = Some(found.used);
            self.seen_at = Instant::now();
        }
        if !found.is_alive() || self.seen_at.elapsed() > TAKE_OVER_AFTER {
            found.fingerprint.clone_from(&self.new.fingerprint);
            return Ok(self.take(found));
        }
        if self.has_asked {
            return Ok((Update::Keep, Turn::Waiting));
        }
        found.successor = Some(self.id);
        Ok((Update::Set(found.text()), Turn::Asked))
    }

    fn take(&self, found: DeliveryRecord) -> (Update<String>, Turn) {
        let record = found.taken_over(self.id, self.doubt);
        (Update::Set(record.text()), Turn::Taken(record.into()))
    }
}

/// Returns the failure of a request that cannot start, because the store does not give or take its record.
pub fn unrecorded(_: StoreError) -> Failure {
    let detail = "An upload with an Idempotency-Key needs the proxy's store, which fails just now. Try again; the proxy's \
                  log names the cause.";
    Reason::StoreUnavailable
        .because(detail)
        .retry_after(Duration::from_secs(5))
}

fn unreadable() -> Failure {
    Reason::StoreUnavailable
        .because("A newer release of the proxy has recorded this Idempotency-Key. Send the upload to that release.")
}

pub fn superseded() -> Failure {
    Reason::UploadSuperseded
        .because("A newer request with the same Idempotency-Key has taken this upload over.")
}

/// `difference` completes "was used with".
pub fn reused(difference: &str) -> Failure {
    Reason::IdempotencyKeyReused.because(format!(
        "This Idempotency-Key was used with {difference}. Give each delivery a key of its own, such as one with the date."
    ))
}
