//! Tests what the strict store promises on every backend.

use futures_util::future::join_all;

use super::*;
use crate::store::Entry;
use crate::store::error::ErrorKind;
use crate::store::rotation::Rotation;

pub async fn entries_are_encrypted_and_expire(processes: &Processes<'_>) {
    let store = processes.store();
    let raw = processes.raw();
    store.check().await.unwrap();
    let key = "a|b \u{e9}\r\n*'\"";
    let secret = "a secret \u{1F3AC}";
    store.put(key, Entry::new(secret, HOUR)).await.unwrap();
    assert_eq!(processes.stored(key).await.unwrap(), secret);

    let encrypted = raw.get(key).await.unwrap().unwrap();
    assert!(encrypted.value.starts_with(&[1, 1]));
    assert!(!encrypted.value.windows(6).any(|part| part == b"secret"));
    let life = encrypted.expires.duration_since(SystemTime::now()).unwrap();
    assert!((HOUR / 2..HOUR * 2).contains(&life));

    // A value that is copied to another key must not be readable, and neither must a plain value.
    let moved = Change::set("moved", encrypted.value, HOUR);
    let forged = Change::set("forged", b"\x01\x00text".into(), HOUR);
    raw.write(vec![moved, forged]).await.unwrap();
    assert_eq!(processes.stored("moved").await, None);
    assert_eq!(processes.stored("forged").await, None);

    let brief = Entry::new("x", Duration::ZERO);
    store.put("brief", brief).await.unwrap();
    until(async || store.get("brief").await == Ok(None)).await;
    let offered = ["brief", key].map(|key| (key.to_owned(), Entry::new("y", HOUR)));
    let inserted = store.put_absent(&offered).await;
    assert_eq!(inserted, Ok(1), "only a live entry is an obstacle");

    let with_line_ending = processes.with_keys(&format!("{KEY}\n"), None);
    let entry = Entry::new("x", HOUR);
    with_line_ending.put("spelling", entry).await.unwrap();
    let written = raw.get("spelling").await.unwrap().unwrap().value;
    let content = store.envelope.decrypt("spelling", &written).unwrap();
    assert_eq!(content.cipher, Some(0), "it uses the store's spelling");
    assert_eq!(store.status.error_count(), 0);
}

pub async fn another_key_reads_and_changes_nothing(processes: &Processes<'_>) {
    let entry = Entry::new("kept", HOUR);
    processes.store().put("own", entry).await.unwrap();
    let stranger = processes.with_keys("another key", None);
    let errors = [
        stranger.open().await.unwrap_err(),
        stranger.get("own").await.unwrap_err(),
        stranger.keys("").await.unwrap_err(),
        stranger.delete(vec!["own".into()]).await.unwrap_err(),
        append(&stranger, "own").await.unwrap_err(),
    ];
    for error in errors {
        assert_eq!(error.kind, ErrorKind::WrongKey);
        assert!(error.to_string().contains("MASV_PROXY_STORE_KEY"));
    }
    let cache = StoreCache::new(stranger);
    cache.put("own".into(), "overwritten", HOUR);
    cache.maintain().await;
    assert_eq!(processes.stored("own").await.unwrap(), "kept");
}

pub async fn many_entries_are_listed_read_and_deleted(processes: &Processes<'_>) {
    let first = processes.store();
    let second = processes.store();
    // The prefix holds the wildcards of Redis and SQL. If they were not taken literally, the
    // lookalike could match.
    let prefix = "up*[a]?\\%_|";
    let keys: Vec<_> = (0..2500).map(|n| format!("{prefix}{n:04}")).collect();
    let lookalike = "upXaY%_|1".to_owned();
    let entries: Vec<_> = keys
        .iter()
        .chain([&lookalike])
        .map(|key| (key.clone(), Some(Entry::new(key, HOUR))))
        .collect();
    first.write(&entries).await.unwrap();
    assert_eq!(second.keys(prefix).await.unwrap(), keys);

    second.delete(keys[1..2000].to_vec()).await.unwrap();
    let found = first.get_many(&keys).await.unwrap();
    for (index, (key, entry)) in keys.iter().zip(found).enumerate() {
        let expected = (!(1..2000).contains(&index)).then_some(key.as_str());
        assert_eq!(entry.as_ref().map(|entry| &*entry.text), expected);
    }
    assert_eq!(first.keys(prefix).await.unwrap().len(), 501);
}

pub async fn a_swap_needs_the_entry_unchanged(processes: &Processes<'_>) {
    let store = processes.store();
    let other = processes.store();
    let texts = [None, Some(""), Some("a")].map(|text| text.map(|text| Entry::new(text, HOUR)));
    let new = Entry::new("new", HOUR);
    let write = async |entry: &Option<Entry>| {
        let change = [("owner".to_owned(), entry.clone())];
        other.write(&change).await.unwrap();
    };
    for before in &texts {
        for meanwhile in &texts {
            write(before).await;
            let snapshot = store.snapshot("owner").await.unwrap();
            if before != meanwhile {
                write(meanwhile).await;
            }
            let has_swapped = store.swap(&snapshot, Some(&new)).await.unwrap();
            assert_eq!(has_swapped, before == meanwhile, "{before:?} {meanwhile:?}");
            let is_new = processes.stored("owner").await.as_deref() == Some("new");
            assert_eq!(is_new, has_swapped);
        }
    }
    let snapshot = store.snapshot("owner").await.unwrap();
    assert_eq!(store.swap(&snapshot, None).await, Ok(true));
    assert_eq!(processes.stored("owner").await, None);
}

pub async fn no_update_of_a_cell_is_lost(processes: &Processes<'_>) {
    let count_to_ten = async |_| {
        let store = processes.store();
        for _ in 0..10 {
            append(&store, "counter").await.unwrap();
        }
    };
    join_all((0..3).map(count_to_ten)).await;
    assert_eq!(processes.stored("counter").await.unwrap().len(), 30);
}

pub async fn swaps_go_on_during_a_key_rotation(processes: &Processes<'_>) {
    processes.delete_all_but(&["format", "generation"]).await;
    append(&processes.store(), "counter").await.unwrap();
    let mut appended = 1;
    let rotator = processes.with_keys("the new key", Some(KEY));
    let swapper = processes.with_keys("the new key", Some(KEY));
    until(async || {
        let ((), outcome) = tokio::join!(rotator.maintain(), append(&swapper, "counter"));
        outcome.unwrap();
        appended += 1;
        matches!(*rotator.rotation.lock().await, Rotation::Finished { .. })
    })
    .await;
    let later = processes.with_keys("the new key", None);
    assert_eq!(later.get("counter").await.unwrap().unwrap().len(), appended);
}

pub(super) async fn only_unchanged_entries_are_deleted(processes: &Processes<'_>) {
    let store = processes.store();
    let keys = Vec::from_iter((0..9).map(|number| format!("unchanged|{number}")));
    for key in &keys[1..] {
        store.put(key, Entry::new("old", HOUR)).await.unwrap();
    }
    store.put(&keys[5], Entry::new("new", HOUR)).await.unwrap();
    let expected = Vec::from_iter(keys.iter().map(|key| (key.as_str(), "old")));
    let outcomes = store.delete_if_unchanged(&expected).await.unwrap();
    assert_eq!(
        outcomes,
        [false, true, true, true, true, false, true, true, true]
    );
    assert_eq!(store.keys("unchanged|").await.unwrap(), keys[5..6]);
}
