//! One delivery's record, held by one call at a time.
//!
//! The holder renews the record regularly. A newer call with the same key names itself as the successor, and takes over
//! once the holder has let go or has stopped renewing. Every write is a compare-and-swap, so this works across replicas.

use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use tokio::time::{Instant, sleep, timeout_at};
use tokio_util::sync::CancellationToken;

use super::journal::Journal;
use super::records::{FORMAT, Head, Records, Stage};
use super::request::UploadRequest;
use crate::clock::unix_now;
use crate::failure::{Failure, Reason};
use crate::proxy::Caller;
use crate::store::{StoreError, Update};

const RENEWAL: Duration = Duration::from_millis(500);
/// Nobody takes over an upload that has no key, so it only has to show that it is alive.
const RENEWAL_WITHOUT_KEY: Duration = Duration::from_secs(4);
const TAKE_OVER_AFTER: Duration = Duration::from_secs(3);
const POLL: Duration = Duration::from_millis(50);
/// Events gather for this long after a write.
const WRITE_PAUSE: Duration = Duration::from_millis(10);
/// For how long the end of a call is offered to a store that fails.
const LATE_WRITES: u32 = 3600;

pub struct Record {
    pub records: Arc<Records>,
    pub name: String,
    head: Mutex<Head>,
    /// It is locked during a write.
    stored: tokio::sync::Mutex<InStore>,
    journal: Mutex<Arc<Journal>>,
    /// A newer call has the record, or is waiting for it.
    pub superseded: CancellationToken,
}

#[derive(Clone, Copy, PartialEq)]
enum InStore {
    NeverWritten,
    Written,
    /// It was deleted or taken over, so this call must not write it again.
    GivenUp,
}

/// A call that is waiting to take over a record.
struct Successor {
    id: u64,
    /// What the record starts as if there is none.
    new: Head,
    has_asked: bool,
    /// The holder's last renewal, as it was first seen at `seen_at`.
    renewal: Option<f64>,
    seen_at: Instant,
}

enum Turn {
    Taken(Box<Head>),
    Asked,
    Waiting,
}

impl Successor {
    /// Takes the record if its holder has let go or has stopped renewing, and otherwise asks for it.
    fn next_turn(&mut self, stored: Option<&str>) -> Result<(Update<String>, Turn), Failure> {
        let found = stored.map_or_else(|| Some(self.new.clone()), Head::parse);
        let mut found = found
            .filter(|found| found.format <= FORMAT)
            .ok_or_else(unreadable)?;
        // A call that failed before it had a package has not used up its key.
        if found.fingerprint != self.new.fingerprint
            && (found.stage != Stage::New || found.is_alive())
        {
            return Err(reused("another path, query or link password"));
        }
        if self.renewal != Some(found.used) {
            self.renewal = Some(found.used);
            self.seen_at = Instant::now();
        }
        if !found.is_alive() || self.seen_at.elapsed() > TAKE_OVER_AFTER {
            found.fingerprint.clone_from(&self.new.fingerprint);
            let head = found.next_attempt();
            return Ok((Update::Set(head.text()), Turn::Taken(head.into())));
        }
        if found.successor == Some(self.id) {
            return Ok((Update::Keep, Turn::Waiting));
        }
        if self.has_asked {
            return Err(superseded());
        }
        found.successor = Some(self.id);
        Ok((Update::Set(found.text()), Turn::Asked))
    }
}

enum NotSaved {
    Unavailable,
    TakenOver,
}

impl Record {
    /// The record of the request's key, or a new one.
    pub async fn of(
        records: &Arc<Records>,
        caller: &Caller,
        request: &UploadRequest,
    ) -> Result<Arc<Self>, Failure> {
        let teams = match caller.broker.known_teams() {
            None if request.key.is_some() => caller.broker.teams().await?,
            known => known.unwrap_or_default(),
        };
        let teams = teams.iter().map(|team| team.id.clone()).collect();
        let (account, client) = (
            caller.broker.name().to_owned(),
            caller.client.name.to_string(),
        );
        let id = request
            .key
            .clone()
            .unwrap_or_else(|| format!("-{:032x}", rand::random::<u128>()));
        let mut name = format!("{}{account}|{client}|{id}", records.head_prefix());
        let (has_key, fingerprint) = (request.key.is_some(), request.fingerprint.clone());
        let new = Head {
            format: FORMAT,
            account,
            teams,
            client,
            has_key,
            fingerprint,
            journal: rand::random(),
            ..Head::default()
        };
        if !has_key {
            return Ok(Self::new(
                records,
                name,
                new.next_attempt(),
                InStore::NeverWritten,
            ));
        }
        if records
            .read(&name)
            .await
            .map_err(unrecorded)?
            .is_some_and(|found| !found.is_of(&new.teams))
        {
            name = format!(
                "{name}|{}",
                new.teams.iter().min().map_or("", String::as_str)
            );
        }
        Self::take_over(records, name, new).await
    }

    async fn take_over(
        records: &Arc<Records>,
        name: String,
        new: Head,
    ) -> Result<Arc<Self>, Failure> {
        let cell = records.cell(&name);
        let mut successor = Successor {
            id: rand::random(),
            new,
            has_asked: false,
            renewal: None,
            seen_at: Instant::now(),
        };
        loop {
            let take_turn = |stored: Option<String>| match successor.next_turn(stored.as_deref()) {
                Ok((update, turn)) => (update, Ok(turn)),
                Err(refusal) => (Update::Keep, Err(refusal)),
            };
            match cell.update(take_turn).await.map_err(unrecorded)?? {
                Turn::Taken(head) => return Ok(Self::new(records, name, *head, InStore::Written)),
                Turn::Asked => successor.has_asked = true,
                Turn::Waiting => {}
            }
            sleep(POLL).await;
        }
    }

    /// Takes over `head`, unless the store no longer holds `stored`, which is its text.
    pub async fn take(
        records: &Arc<Records>,
        name: &str,
        head: Head,
        stored: Option<Arc<str>>,
    ) -> Result<Option<Arc<Self>>, StoreError> {
        let head = head.next_attempt();
        let take_if_unchanged = |found: Option<String>| {
            if found.as_deref() == stored.as_deref() {
                (Update::Set(head.text()), true)
            } else {
                (Update::Keep, false)
            }
        };
        let is_taken = records.cell(name).update(take_if_unchanged).await?;
        Ok(is_taken.then(|| Self::new(records, name.to_owned(), head, InStore::Written)))
    }

    fn new(records: &Arc<Records>, name: String, head: Head, stored: InStore) -> Arc<Self> {
        Arc::new(Self {
            records: records.clone(),
            name,
            journal: Arc::new(Journal::new(
                records.clone(),
                head.journal,
                head.has_key || !head.is_own_package,
            ))
            .into(),
            head: head.into(),
            stored: stored.into(),
            superseded: CancellationToken::new(),
        })
    }

    pub fn head(&self) -> Head {
        self.head.lock().clone()
    }

    pub fn journal(&self) -> Arc<Journal> {
        self.journal.lock().clone()
    }

    /// Starts on a package with an empty journal. Deleting a package of its own needs none, so that is stored only
    /// with a key.
    pub async fn begin(&self, package: String, is_own_package: bool) -> Result<(), Failure> {
        let (id, is_stored) = (rand::random(), self.head.lock().has_key || !is_own_package);
        let new = Journal::new(self.records.clone(), id, is_stored).into();
        let old = std::mem::replace(&mut *self.journal.lock(), new);
        let (stage, package) = (Stage::Filling, Some(package));
        self.update(|head| {
            *head = Head {
                journal: id,
                stage,
                package,
                is_own_package,
                link: None,
                ..head.clone()
            }
        })
        .await?;
        let _ = old.delete().await;
        Ok(())
    }

    pub async fn set_stage(&self, stage: Stage) -> Result<(), Failure> {
        self.update(|head| head.stage = stage).await
    }

    /// Fails only if another call has taken over. A store that fails does not fail the upload.
    pub async fn update(&self, change: impl FnOnce(&mut Head)) -> Result<(), Failure> {
        change(&mut self.head.lock());
        match self.save().await {
            Err(NotSaved::TakenOver) => Err(superseded()),
            Ok(()) | Err(NotSaved::Unavailable) => Ok(()),
        }
    }

    async fn save(&self) -> Result<(), NotSaved> {
        let mut stored = self.stored.lock().await;
        let save_if_own = |found: Option<String>| {
            let found = found.as_deref().and_then(Head::parse).unwrap_or_default();
            let mut own = self.head.lock();
            if found.attempt > own.attempt {
                return (Update::Keep, false);
            }
            if found.successor.is_some() && found.successor != own.successor {
                own.successor = found.successor;
                self.superseded.cancel();
            }
            let renewed = Head {
                used: unix_now(),
                ..own.clone()
            };
            (Update::Set(renewed.text()), true)
        };
        let cell = self.records.cell(&self.name);
        if *stored != InStore::GivenUp && cell.update(save_if_own).await? {
            *stored = InStore::Written;
            return Ok(());
        }
        *stored = InStore::GivenUp;
        self.superseded.cancel();
        Err(NotSaved::TakenOver)
    }

    /// Runs `work`, and meanwhile writes the journal and renews the record.
    pub async fn while_held<T>(self: &Arc<Self>, work: impl Future<Output = T>) -> T {
        let (record, is_done) = (self.clone(), CancellationToken::new());
        let _stop = is_done.clone().drop_guard();
        // It ends between writes, so that none is left in doubt.
        tokio::spawn(async move {
            let interval = if record.head().has_key {
                RENEWAL
            } else {
                RENEWAL_WITHOUT_KEY
            };
            let mut due = Instant::now() + interval;
            loop {
                let journal = record.journal();
                if is_done
                    .run_until_cancelled(timeout_at(due, journal.changed.notified()))
                    .await
                    .is_none()
                {
                    return;
                }
                let _ = journal.flush().await;
                if Instant::now() >= due && !is_done.is_cancelled() {
                    let _ = record.save().await;
                    due = Instant::now() + interval;
                }
                sleep(WRITE_PAUSE).await;
            }
        });
        work.await
    }

    /// For a package of which nothing is left to clean up.
    pub fn forget_package(&self) {
        self.head.lock().stage = Stage::New;
    }

    /// Ends this call. The record stays only if a repeat or the sweep has a use for it.
    pub async fn close(self: Arc<Self>) {
        let head = self.head();
        // A call that has added nothing to an open package has not used up its key, and holds no path.
        if head.stage == Stage::Filling
            && !head.is_own_package
            && self.journal().select(|_, _| Some(())).is_empty()
        {
            self.forget_package();
        }
        if !head.has_key && head.stage != Stage::Abandoned {
            self.forget_package();
            if *self.stored.lock().await == InStore::NeverWritten || self.delete().await.is_ok() {
                return;
            }
        }
        self.release().await;
    }

    /// Lets the next call or the sweep have it. If the store fails, this goes on in the background.
    pub async fn release(self: Arc<Self>) {
        self.head.lock().is_running = false;
        if !self.write_all().await {
            tokio::spawn(async move {
                for _ in 0..LATE_WRITES {
                    sleep(Duration::from_secs(1)).await;
                    if self.write_all().await {
                        return;
                    }
                }
            });
        }
    }

    async fn write_all(&self) -> bool {
        self.journal().flush().await.is_ok()
            && !matches!(self.save().await, Err(NotSaved::Unavailable))
    }

    pub async fn delete(&self) -> Result<(), StoreError> {
        self.journal().delete().await?;
        let mut stored = self.stored.lock().await;
        let own = self.head();
        // A record that a newer call has taken or asked for since the last write is left to that call.
        let delete_if_own = |found: Option<String>| match found.as_deref().and_then(Head::parse) {
            Some(found) if (found.attempt, found.successor) == (own.attempt, own.successor) => {
                (Update::Delete, ())
            }
            _ => (Update::Keep, ()),
        };
        self.records.cell(&self.name).update(delete_if_own).await?;
        // A renewal that is waiting its turn must not write it again.
        *stored = InStore::GivenUp;
        Ok(())
    }
}

impl From<StoreError> for NotSaved {
    fn from(_: StoreError) -> Self {
        Self::Unavailable
    }
}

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
