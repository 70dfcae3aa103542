//! A backend with its keys: opening it, and reading and writing entries as text.

use std::sync::Arc;
use std::time::SystemTime;

use super::backend::{Backend, Change, FOREVER, StoredBytes};
use super::data_loss::{DataLoss, GENERATION, LossHint};
use super::envelope::{Envelope, random_id};
use super::error::{StoreError, Unavailable};
use super::marker::{self, Marker};
use super::memory::ExpiringText;
use super::status::Status;
use super::tombstone;

type Found = Vec<Option<StoredBytes>>;

pub(super) struct Database {
    pub backend: Box<dyn Backend>,
    pub envelope: Envelope,
    pub status: Status,
    pub data_loss: DataLoss,
    first_open: tokio::sync::OnceCell<()>,
    last_warning: parking_lot::Mutex<Option<String>>,
}

impl Database {
    pub fn new(backend: Box<dyn Backend>, envelope: Envelope) -> Self {
        let (status, data_loss, first_open, last_warning) = Default::default();
        Self {
            backend,
            envelope,
            status,
            data_loss,
            first_open,
            last_warning,
        }
    }

    pub async fn open(&self) -> Result<(), StoreError> {
        self.backend.connect().await?;
        self.verify().await?;
        if let Some(warning) = self.backend.warning().await
            && self.last_warning.lock().replace(warning.clone()).as_ref() != Some(&warning)
        {
            tracing::warn!("{warning}");
        }
        Ok(())
    }

    pub async fn open_once(&self) {
        self.first_open
            .get_or_init(|| self.reopen_if_failing())
            .await;
    }

    pub async fn reopen_if_failing(&self) {
        // After a failed write too: the file may have been moved aside, or the server replaced.
        if self.status.is_readable() && self.status.is_working() {
            return;
        }
        if let Err(error) = self.open().await {
            // A file that is still open can be read. A server that takes no connection cannot.
            if self.backend.is_server() {
                self.status.set_readable(false);
            }
            self.fail(error);
        }
    }

    /// Makes sure that the data is still in our format and under our key, and follows a change of that key.
    pub async fn verify(&self) -> Result<Marker, StoreError> {
        let marker = self.check_marker().await;
        self.status.set_readable(marker.is_ok());
        if let Err(StoreError::WrongKey(_)) = marker {
            self.data_loss.adopt(None);
        }
        marker
    }

    async fn check_marker(&self) -> Result<Marker, StoreError> {
        let (mut found, generation) = self.get_with_generation(&[marker::KEY]).await?;
        let stored = match found.pop().flatten() {
            Some(found) => found.value,
            None => self.first_writer(Marker::settled(&self.envelope)).await?,
        };
        let marker = match Marker::read(stored, &self.envelope) {
            Ok(marker) if self.envelope.lacked_key(&marker.content) => {
                self.overwrite_marker().await?
            }
            // This process was there before the loss, so it is the newcomer that has the wrong key.
            Err(StoreError::WrongKey(_))
                if self.data_loss.unanswered() == Some(LossHint::Emptied) =>
            {
                tracing::warn!(
                    "a process with another key opened the emptied store first. Restoring this key"
                );
                self.overwrite_marker().await?
            }
            marker => marker?,
        };
        self.envelope.follow(&marker.content);
        if self.backend.is_server() {
            let new = || self.first_writer(Change::set(GENERATION, random_id(), FOREVER));
            // A server that takes no writes can still be read.
            self.data_loss.adopt(if generation.is_some() {
                generation
            } else {
                new().await.ok()
            });
        }
        Ok(marker)
    }

    async fn overwrite_marker(&self) -> Result<Marker, StoreError> {
        let change = Marker::settled(&self.envelope);
        self.backend.write(vec![change.clone()]).await?;
        Marker::read(change.value.unwrap_or_default(), &self.envelope)
    }

    /// What the entry holds after the change was offered to it.
    async fn first_writer(&self, change: Change) -> Result<Vec<u8>, StoreError> {
        let key = change.key.clone();
        self.backend.insert_new(vec![change]).await?;
        Ok(self
            .backend
            .get(&key)
            .await?
            .ok_or(StoreError::WriteLost)?
            .value)
    }

    /// Each read looks for a data loss, at no further round trip.
    async fn get_with_generation(
        &self,
        keys: &[&str],
    ) -> Result<(Found, Option<Vec<u8>>), StoreError> {
        let mut found = self
            .backend
            .get_many(&[keys, &[GENERATION]].concat())
            .await?;
        let generation = found.pop().flatten().map(|stored| stored.value);
        self.data_loss
            .observe(generation.as_deref(), self.backend.connections());
        Ok((found, generation))
    }

    pub async fn ensure_readable(&self) -> Result<(), Unavailable> {
        self.open_once().await;
        self.status.is_readable().then_some(()).ok_or(Unavailable)
    }

    pub async fn read_bytes(&self, keys: &[impl AsRef<str>]) -> Result<Found, Unavailable> {
        self.ensure_readable().await?;
        let keys: Vec<_> = keys.iter().map(AsRef::as_ref).collect();
        let found = self.get_with_generation(&keys).await.map_err(|error| {
            self.status.set_readable(false);
            self.fail(error)
        });
        Ok(found?.0)
    }

    /// An entry that was deleted on purpose is found, with no value.
    pub async fn read(&self, key: &str) -> Result<Option<ExpiringText>, Unavailable> {
        Ok(
            match &self.read_bytes(&[key, &tombstone::key_of(key)]).await?[..] {
                [Some(stored), _] => self.decrypt(key, stored).map(|text| ExpiringText {
                    value: Some(text),
                    expires: stored.expires,
                }),
                [None, Some(tombstone)] => Some(ExpiringText {
                    value: None,
                    expires: tombstone.expires,
                }),
                _ => None,
            },
        )
    }

    /// A write must use the key that the store has now, which a rotation may have changed.
    pub async fn prepare_to_write(&self) -> Result<(), Unavailable> {
        self.ensure_readable().await?;
        self.verify()
            .await
            .map(drop)
            .map_err(|error| self.fail(error))
    }

    pub fn encrypt(&self, key: &str, text: Option<&str>, expires: SystemTime) -> Change {
        Change {
            key: key.to_owned(),
            value: text.map(|text| self.envelope.encrypt(key, text)),
            expires,
        }
    }

    pub fn decrypt(&self, key: &str, stored: &StoredBytes) -> Option<Arc<str>> {
        let content = self.envelope.decrypt(key, &stored.value).inspect_err(|_| {
            self.status.count_error();
            tracing::warn!(
                entry = key,
                "ignoring a stored entry that is damaged or encrypted with another key"
            );
        });
        Some(content.ok()?.text.into())
    }

    /// Encrypts an entry that was written before the store had a key.
    pub async fn encrypt_if_plain(&self, key: &str) -> Result<(), StoreError> {
        let Some(stored) = self.backend.get(key).await? else {
            return Ok(());
        };
        let content = self.envelope.decrypt(key, &stored.value).ok();
        let Some(plain) = content.filter(|content| self.envelope.lacked_key(content)) else {
            return Ok(());
        };
        self.encrypt_anew(key, &stored, &plain.text).await
    }

    /// `text` is what `stored` holds. An entry that has changed since it was read is left as it is.
    pub async fn encrypt_anew(
        &self,
        key: &str,
        stored: &StoredBytes,
        text: &str,
    ) -> Result<(), StoreError> {
        self.backend
            .replace(&stored.value, self.encrypt(key, Some(text), stored.expires))
            .await
            .map(drop)
    }

    pub fn encrypt_all(&self, entries: &[(String, ExpiringText)]) -> Vec<Change> {
        let change = |(key, entry): &(String, ExpiringText)| {
            self.encrypt(key, entry.live_value().as_deref(), entry.expires)
        };
        let deletions = entries.iter().filter(|(_, entry)| entry.value.is_none());
        let tombstones = deletions.map(|(key, entry)| Change {
            key: tombstone::key_of(key),
            value: Some(random_id()),
            expires: entry.expires,
        });
        tombstones.chain(entries.iter().map(change)).collect()
    }

    /// Writes those whose key has no entry, and returns how many that were.
    pub async fn insert_new(
        &self,
        entries: &[(String, ExpiringText)],
    ) -> Result<usize, Unavailable> {
        self.verify().await.map_err(|error| self.fail(error))?;
        self.backend
            .insert_new(self.encrypt_all(entries))
            .await
            .map_err(|error| self.fail(error))
    }

    pub fn fail(&self, error: StoreError) -> Unavailable {
        self.status
            .fail(&self.backend.describe(), error.to_string());
        Unavailable
    }
}
