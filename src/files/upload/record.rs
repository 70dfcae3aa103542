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
use super::records::{FORMAT, Head, LIFE, Records, Stage, now};
use super::request::UploadRequest;
use crate::failure::{Failure, Reason};
use crate::proxy::Caller;
use crate::store::Unavailable;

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
    /// What the store was last known to hold. It is locked during a write.
    stored: tokio::sync::Mutex<Option<Arc<str>>>,
    journal: Mutex<Arc<Journal>>,
    /// A newer call has the record, or is waiting for it.
    pub superseded: CancellationToken,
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
            return Ok(Self::new(records, name, new));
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
        let (id, mut has_asked, mut seen) = (rand::random(), false, (None, Instant::now()));
        loop {
            let stored = records.store.get_stored(&name).await.map_err(unrecorded)?;
            let found = stored
                .as_deref()
                .map_or_else(|| Some(new.clone()), Head::parse);
            let found = found
                .filter(|found| found.format <= FORMAT)
                .ok_or_else(unreadable)?;
            // A call that failed before it had a package has not used up its key.
            if found.fingerprint != new.fingerprint
                && (found.stage != Stage::New || found.is_alive())
            {
                return Err(reused("another path, query or link password"));
            }
            if seen.0 != Some(found.used) {
                seen = (Some(found.used), Instant::now());
            }
            if !found.is_alive() || seen.1.elapsed() > TAKE_OVER_AFTER {
                let head = Head {
                    fingerprint: new.fingerprint.clone(),
                    ..found
                };
                if let Some(record) = Self::take(records, &name, head, stored)
                    .await
                    .map_err(unrecorded)?
                {
                    return Ok(record);
                }
            } else if found.successor != Some(id) {
                if has_asked {
                    return Err(superseded());
                }
                let asking = Head {
                    successor: Some(id),
                    ..found
                }
                .text();
                has_asked = records
                    .store
                    .swap(&name, stored.as_deref(), Some(&asking), LIFE)
                    .await
                    .map_err(unrecorded)?;
            }
            sleep(POLL).await;
        }
    }

    /// Returns `None` if the store no longer holds `stored`.
    pub async fn take(
        records: &Arc<Records>,
        name: &str,
        head: Head,
        stored: Option<Arc<str>>,
    ) -> Result<Option<Arc<Self>>, Unavailable> {
        let record = Self::new(records, name.to_owned(), head);
        let text = record.head().text();
        if !records
            .store
            .swap(name, stored.as_deref(), Some(&text), LIFE)
            .await?
        {
            return Ok(None);
        }
        *record.stored.lock().await = Some(text.into());
        Ok(Some(record))
    }

    fn new(records: &Arc<Records>, name: String, head: Head) -> Arc<Self> {
        let head = Head {
            attempt: head.attempt + 1,
            is_running: true,
            successor: None,
            used: now(),
            ..head
        };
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
            stored: None.into(),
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
        loop {
            let own = Head {
                used: now(),
                ..self.head()
            };
            match stored.as_deref().and_then(Head::parse) {
                Some(found) if found.attempt > own.attempt => {
                    self.superseded.cancel();
                    return Err(NotSaved::TakenOver);
                }
                Some(Head {
                    successor: successor @ Some(_),
                    ..
                }) if successor != own.successor => {
                    self.head.lock().successor = successor;
                    self.superseded.cancel();
                    continue;
                }
                _ => {}
            }
            let text = own.text();
            if self
                .records
                .store
                .swap(&self.name, stored.as_deref(), Some(&text), LIFE)
                .await?
            {
                *stored = Some(text.into());
                return Ok(());
            }
            *stored = self.records.store.get_stored(&self.name).await?;
        }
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
            if self.stored.lock().await.is_none() || self.delete().await.is_ok() {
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

    pub async fn delete(&self) -> Result<(), Unavailable> {
        self.journal().delete().await?;
        let mut stored = self.stored.lock().await;
        self.records
            .store
            .swap(&self.name, stored.as_deref(), None, LIFE)
            .await?;
        // A renewal that is waiting its turn must not write it again.
        *stored = Some(
            Head {
                attempt: u64::MAX,
                ..Head::default()
            }
            .text()
            .into(),
        );
        Ok(())
    }
}

impl From<Unavailable> for NotSaved {
    fn from(_: Unavailable) -> Self {
        Self::Unavailable
    }
}

pub fn unrecorded(_: Unavailable) -> Failure {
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
