//! A lock among the processes on one store: a lease that its owner renews.

use std::sync::Arc;
use std::time::Duration;

use tokio_util::task::AbortOnDropHandle;

use super::backend::Change;
use super::database::Database;
use super::envelope::random_id;
use super::error::StoreError;
use super::writer::Writer;

/// How long other processes wait for one that dies while it holds a lock.
pub(super) const LIFE: Duration = Duration::from_secs(20);
const RENEWALS_PER_LIFE: u32 = 4;

/// Held until it is released. If it is dropped instead, it lapses.
pub struct Lock {
    lease: Lease,
    writer: Arc<Writer>,
    renewal: AbortOnDropHandle<()>,
}

impl Lock {
    pub(super) async fn try_take(
        key: &str,
        life: Duration,
        database: &Arc<Database>,
        writer: &Arc<Writer>,
    ) -> Option<Self> {
        database.open_once().await;
        let lease = Lease {
            database: database.clone(),
            key: key.to_owned(),
            owner: random_id(),
            life,
        };
        if database.status.is_working() {
            match lease.take().await {
                Ok(true) => {}
                Ok(false) => return None,
                Err(error) => _ = database.fail(error),
            }
        }
        let renewal = AbortOnDropHandle::new(tokio::spawn(lease.clone().keep()));
        Some(Self {
            lease,
            writer: writer.clone(),
            renewal,
        })
    }

    /// Writes what is staged first, so that the next holder sees it.
    pub async fn release(self) {
        self.writer.flush().await;
        drop(self.renewal);
        let Lease {
            database, owner, ..
        } = &self.lease;
        if database.status.is_working()
            && let Err(error) = database
                .backend
                .replace(
                    owner,
                    Change {
                        value: None,
                        ..self.lease.change()
                    },
                )
                .await
        {
            database.fail(error);
        }
    }
}

#[derive(Clone)]
struct Lease {
    database: Arc<Database>,
    key: String,
    owner: Vec<u8>,
    life: Duration,
}

impl Lease {
    fn change(&self) -> Change {
        Change::set(&self.key, self.owner.clone(), self.life)
    }

    async fn take(&self) -> Result<bool, StoreError> {
        Ok(self
            .database
            .backend
            .insert_new(vec![self.change()])
            .await?
            == 1)
    }

    /// Takes it again if the backend has lost it, or was failing when it was granted.
    async fn renew(&self) -> Result<bool, StoreError> {
        Ok(self
            .database
            .backend
            .replace(&self.owner, self.change())
            .await?
            || self.take().await?)
    }

    async fn keep(self) {
        loop {
            tokio::time::sleep(self.life / RENEWALS_PER_LIFE).await;
            if self.database.status.is_working()
                && let Err(error) = self.renew().await
            {
                self.database.fail(error);
            }
        }
    }
}
