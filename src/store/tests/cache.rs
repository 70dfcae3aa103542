//! Tests what the write-behind cache and the lock promise on every backend.

use async_trait::async_trait;

use super::*;
use crate::store::backend::{KeyPage, StoredBytes};
use crate::store::cache::MAX_STAGED;
use crate::store::data_loss::{GenerationReading, Loss};
use crate::store::error::ErrorKind;
use crate::store::status::Blocked;
use crate::store::{Entry, Lock};

pub async fn a_change_is_shared_by_a_flush(processes: &Processes<'_>) {
    let first = processes.cache();
    let second = processes.cache();
    first.put("token".into(), "old", HOUR);
    assert_eq!(first.get("token").await, Ok(Some("old".into())));
    assert_eq!(processes.stored("token").await, None);
    first.flush().await;
    assert_eq!(second.get("token").await, Ok(Some("old".into())));

    second.put("token".into(), "new", HOUR);
    second.flush().await;
    assert_eq!(first.get("token").await, Ok(Some("new".into())));
    assert_eq!(first.health().pending, 0);
    assert_eq!(first.health().errors, 0);
}

pub async fn a_deletion_lasts(processes: &Processes<'_>) {
    let holder = processes.cache();
    let deleter = processes.cache();
    for key in ["deleted", "deleted and read"] {
        holder.put(key.into(), "a link", HOUR);
        holder.flush().await;
        deleter.delete(key.into());
        deleter.flush().await;
    }
    assert_eq!(holder.get("deleted and read").await, Ok(None));
    assert!(holder.was_deleted("deleted and read").await);
    assert!(!holder.was_deleted("never stored").await);
    holder.store().data_loss.mark_unrepaired(Loss::Possible);
    holder.maintain().await;
    assert_eq!(processes.stored("deleted").await, None);

    holder.put("deleted and read".into(), "a link", HOUR);
    holder.flush().await;
    let stored_again = deleter.get("deleted and read").await;
    assert_eq!(stored_again, Ok(Some("a link".into())));
}

pub async fn a_lock_has_one_owner(processes: &Processes<'_>) {
    let first = processes.cache();
    let second = processes.cache();
    let raw = processes.raw();
    let take = async |cache| Lock::try_take(cache, "lock".into(), HOUR).await;
    let lock = take(&first).await.unwrap();
    assert!(take(&second).await.is_none());
    lock.release().await;

    let overtaken = take(&second).await.unwrap();
    first.store().delete(vec!["lock".into()]).await.unwrap();
    let _owner = take(&first).await.unwrap();
    overtaken.release().await;
    assert!(take(&second).await.is_none(), "only its owner releases it");

    // A lock in the form that earlier releases write is respected too.
    let older_lock = Change::set("lock", vec![0; 17], HOUR);
    raw.write(vec![older_lock]).await.unwrap();
    assert!(take(&first).await.is_none());

    let life = Duration::from_secs(2);
    let lock = Lock::try_take(&first, "short".into(), life).await.unwrap();
    let expiry = async || raw.get("short").await.unwrap().expect("renewed").expires;
    let first_expiry = expiry().await;
    until(async || expiry().await > first_expiry + life).await;
    drop(lock);
    until(async || {
        Lock::try_take(&second, "short".into(), life)
            .await
            .is_some()
    })
    .await;
}

/// Sends each conditional write twice and returns the second reply, as a client does after its
/// first reply was lost.
struct LosesReplies(Box<dyn Backend>);

#[async_trait]
impl Backend for LosesReplies {
    fn describe(&self) -> String {
        self.0.describe()
    }

    fn operation_timeout(&self) -> Duration {
        self.0.operation_timeout()
    }

    fn is_server(&self) -> bool {
        true
    }

    async fn open(&self, failure: Option<ErrorKind>) -> Result<(), StoreError> {
        self.0.open(failure).await
    }

    async fn get_many(&self, keys: &[&str]) -> Result<Vec<Option<StoredBytes>>, StoreError> {
        self.0.get_many(keys).await
    }

    async fn key_page(&self, prefix: &str, cursor: Option<String>) -> Result<KeyPage, StoreError> {
        self.0.key_page(prefix, cursor).await
    }

    async fn write(&self, changes: Vec<Change>) -> Result<(), StoreError> {
        self.0.write(changes).await
    }

    async fn insert_new(&self, changes: Vec<Change>) -> Result<usize, StoreError> {
        self.0.insert_new(changes.clone()).await?;
        self.0.insert_new(changes).await
    }

    async fn replace(&self, expected: &[u8], change: Change) -> Result<bool, StoreError> {
        self.0.replace(expected, change.clone()).await?;
        self.0.replace(expected, change).await
    }
}

pub async fn a_lock_whose_reply_was_lost_is_known(processes: &Processes<'_>) {
    let lossy = || -> Box<dyn Backend> { Box::new(LosesReplies(processes.raw())) };
    let owner = Processes(&lossy).cache();
    let other = processes.cache();
    let take = async |cache| Lock::try_take(cache, "lossy".into(), HOUR).await;
    let lock = take(&owner).await.expect("it knows its own lock");
    assert!(take(&other).await.is_none());
    lock.release().await;
    assert!(take(&other).await.is_some());

    for _ in 0..2 {
        append(owner.store(), "counted once").await.unwrap();
    }
    assert_eq!(processes.stored("counted once").await.unwrap(), "++");
}

pub async fn the_most_recently_used_are_written_back(processes: &Processes<'_>) {
    let cache = processes.cache();
    let under_way = |index| format!("under way|{index}");
    for index in 0..500 {
        cache.put(under_way(index), "token", HOUR);
    }
    for index in 0..12_000 {
        cache.put(format!("finished|{index}"), "token", HOUR);
        cache.touch(under_way(index % 500));
    }
    for index in 500..1000 {
        cache.put(under_way(index), "token", HOUR);
    }
    cache.flush().await;

    processes.delete_all_but(&["revision"]).await;
    cache.store().get("anything").await.unwrap();
    cache.maintain().await;
    assert!(cache.health().last_data_loss.is_some());
    let other = processes.store();
    assert_eq!(other.keys("under way|").await.unwrap().len(), 1000);
    assert_eq!(other.keys("finished|").await.unwrap().len(), 9000);
    assert_eq!(processes.stored("finished|2999").await, None);
}

pub async fn pinned_entries_and_deletions_win_after_a_loss(processes: &Processes<'_>) {
    let first = processes.cache();
    let holder = processes.cache();
    let original = Entry::new("original", HOUR);
    first.store().put("root", original.clone()).await.unwrap();
    first.pin("root", original).await.unwrap();
    holder.put("link".into(), "x", HOUR);
    holder.flush().await;
    first.delete("link".into());
    first.flush().await;

    processes.delete_all_but(&["revision"]).await;
    let newcomers = Entry::new("newcomer", HOUR);
    processes.store().put("root", newcomers).await.unwrap();
    for cache in [holder, first] {
        cache.store().get("anything").await.unwrap();
        cache.maintain().await;
    }
    assert_eq!(processes.stored("root").await.unwrap(), "original");
    assert_eq!(processes.stored("link").await, None);
}

pub async fn an_older_value_that_comes_back_is_replaced(processes: &Processes<'_>) {
    let cache = processes.cache();
    for key in ["rolled back", "changed since"] {
        cache.put(key.into(), "held", HOUR);
    }
    cache.flush().await;
    let other = processes.store();
    let older = Entry::new("older", HOUR / 2);
    other.put("rolled back", older).await.unwrap();
    let newer = Entry::new("newer", HOUR * 2);
    other.put("changed since", newer).await.unwrap();

    let data_loss = &cache.store().data_loss;
    let unchanged = GenerationReading {
        expected: data_loss.expected_generation(),
        found: data_loss.expected_generation(),
    };
    data_loss.observe(&unchanged, Some(Loss::RolledBack));
    assert_eq!(cache.get("rolled back").await, Ok(Some("held".into())));
    cache.maintain().await;
    assert_eq!(processes.stored("rolled back").await.unwrap(), "held");
    assert_eq!(processes.stored("changed since").await.unwrap(), "newer");
}

pub async fn an_outage_is_bounded(processes: &Processes<'_>) {
    let cache = processes.cache();
    cache.store().open().await.unwrap();
    let full = ErrorKind::Full.because("it is full");
    cache
        .store()
        .status
        .record_failure("", &full, Blocked::Writes);
    for index in 0..MAX_STAGED + 10 {
        cache.put(format!("waiting {index}"), "x", HOUR);
        cache.flush().await;
    }
    cache.put("waiting 0".into(), "changed", HOUR);
    assert_eq!(cache.health().pending, MAX_STAGED);
    let unknown = cache.get("in another process's memory").await;
    assert_eq!(unknown, Err(full));

    cache.maintain().await;
    assert_eq!(cache.health().pending, 0);
    assert_eq!(cache.health().problem, None);
    assert_eq!(processes.stored("waiting 0").await.unwrap(), "changed");
    let past_the_limit = format!("waiting {}", MAX_STAGED + 9);
    assert_eq!(processes.stored(&past_the_limit).await.unwrap(), "x");
}
