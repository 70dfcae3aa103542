//! Moving entries from memory to the backend.

use std::sync::Arc;
use std::time::Duration;

use tokio::sync::Mutex;
use tokio::time::Instant;

use super::data_loss::LossHint;
use super::database::Database;
use super::error::Unavailable;
use super::memory::{Batch, ExpiringText, Memory};
use super::{rotation, tombstone};

/// After this long with nothing to write, a server gets a heartbeat alone. That is also how an idle
/// replica notices a data loss.
const HEARTBEAT_AFTER: Duration = Duration::from_secs(3);
const WRITE_BACK_BATCH: usize = 500;

pub(super) struct Writer {
    database: Arc<Database>,
    memory: Arc<Memory>,
    /// Held during a write, so that an older value never lands after a newer one.
    last_write: Mutex<Option<Instant>>,
}

impl Writer {
    pub fn new(database: Arc<Database>, memory: Arc<Memory>) -> Self {
        Self {
            database,
            memory,
            last_write: Mutex::default(),
        }
    }

    pub async fn flush(&self) {
        self.database.open_once().await;
        let has_work = || self.database.status.is_working() && self.memory.pending() > 0;
        if has_work() {
            let mut last_write = self.last_write.lock().await;
            if has_work() && self.write_staged().await.is_ok() {
                *last_write = Some(Instant::now());
            }
        }
    }

    /// Writes all that is due. Once that has worked, an outage is over.
    pub async fn catch_up(&self) {
        let Database {
            backend,
            status,
            data_loss,
            ..
        } = &*self.database;
        let mut last_write = self.last_write.lock().await;
        if !status.is_readable() {
            return;
        }
        let is_quiet = last_write.is_none_or(|time| time.elapsed() >= HEARTBEAT_AFTER);
        let needs_heartbeat = backend.is_server() && (is_quiet || !status.is_working());
        if needs_heartbeat || self.memory.pending() > 0 || data_loss.unanswered().is_some() {
            let Ok(()) = self.write_staged().await else {
                return;
            };
            *last_write = Some(Instant::now());
        }
        if let Some(hint) = data_loss.take_unanswered()
            && self.write_back(hint).await.is_err()
        {
            return data_loss.put_back(hint);
        }
        if let dropped @ 1.. = self.memory.take_dropped() {
            tracing::error!(
                dropped,
                "too many changes waited for the store. Of those beyond the limit, only the recently used were written"
            );
        }
        status.recover(&backend.describe());
    }

    async fn write_staged(&self) -> Result<(), Unavailable> {
        let database = &self.database;
        database
            .verify()
            .await
            .map_err(|error| database.fail(error))?;
        let batch = self.memory.all_staged();
        let mut changes = database.encrypt_all(&batch);
        changes.extend(rotation::heartbeat(database));
        database
            .backend
            .write(changes)
            .await
            .map_err(|error| database.fail(error))?;
        self.memory.mark_written(&batch);
        Ok(())
    }

    async fn write_back(&self, hint: LossHint) -> Result<(), Unavailable> {
        let (database, recent) = (&self.database, self.memory.all_recent());
        let pinned = self.memory.all_pinned();
        let (deleted, live): (Batch, Batch) = recent
            .into_iter()
            .partition(|(_, entry)| entry.value.is_none());
        let mut restored = 0;
        for batch in [&pinned[..], &live].concat().chunks(WRITE_BACK_BATCH) {
            restored += database
                .insert_new(&self.without_deleted(batch).await?)
                .await?;
        }
        let store = database.backend.describe();
        if hint == LossHint::Emptied {
            // Both override what other replicas have put in their place since the loss.
            let changes = database.encrypt_all(&[pinned, deleted].concat());
            database
                .backend
                .write(changes)
                .await
                .map_err(|error| database.fail(error))?;
            tracing::warn!(
                restored,
                "the store {store} has lost its data. This replica wrote back the entries that it holds, and those \
                 that no replica holds are gone. Turn on persistence (appendonly yes)"
            );
        } else if restored > 0 {
            tracing::warn!(
                restored,
                "the store {store} came back without some entries. This replica wrote them back"
            );
        }
        Ok(())
    }

    async fn without_deleted(
        &self,
        batch: &[(String, ExpiringText)],
    ) -> Result<Batch, Unavailable> {
        let keys: Vec<_> = batch
            .iter()
            .map(|(key, _)| tombstone::key_of(key))
            .collect();
        let tombstones = self.database.read_bytes(&keys).await?;
        Ok(batch
            .iter()
            .zip(tombstones)
            .filter(|(_, found)| found.is_none())
            .map(|(entry, _)| entry.clone())
            .collect())
    }
}
