//! Tests the journal against the memory store, on paused time.

use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::Duration;

use super::*;
use crate::files::delivery_store::JOURNAL_PREFIX;
use crate::store::simulated::{Fate, Operation, SharedMemory};
use crate::store::{Entry, Store, StoreCache};

const ID: u64 = 7;
const HOUR: Duration = Duration::from_secs(3600);

fn journal_on(store: Arc<Store>) -> Journal {
    Journal::stored(&DeliveryStore::new(store, "upstream".into(), HOUR), ID)
}

async fn loaded(memory: &SharedMemory) -> Journal {
    let journal = journal_on(memory.direct());
    journal.load().await.unwrap();
    journal
}

async fn segments(memory: &SharedMemory) -> usize {
    memory.direct().keys(JOURNAL_PREFIX).await.unwrap().len()
}

fn add(journal: &Journal, path: &str, id: &str) -> Position {
    let event = Event::Added {
        id: id.into(),
        is_folder: false,
    };
    journal.note(&path.into(), event)
}

#[tokio::test(start_paused = true)]
async fn the_segments_of_the_release_are_read_in_their_order() {
    let memory = SharedMemory::default();
    let as_0568edd_wrote_them = [
        r#"[["a","adding"],["a",{"added":{"id":"1","is_folder":false}}],
            ["a",{"started":{"upload_id":"u","shape":{"length":9,"modified":5,"part_bytes":4}}}],
            ["a",{"stored":[0,10,"x"]}],["a",{"stored":[2,12,"z"]}],["b",{"added":{"id":"2","is_folder":true}}]]"#,
        r#"[["a",{"replacing":0}],["b","removed"],["c",{"added":{"id":"3","is_folder":false}}],
            ["c",{"finalized":{"size":1,"xxh64":2}}],["d",{"added":{"id":"4","is_folder":false}}],
            ["d",{"finalized":{"size":1,"xxh64":2}}],["d","spoiled"]]"#,
    ];
    for (number, text) in as_0568edd_wrote_them.into_iter().enumerate() {
        let name = format!("upload-journal|0000000000000007|{number}");
        memory
            .direct()
            .put(&name, Entry::new(text, HOUR))
            .await
            .unwrap();
    }
    let journal = loaded(&memory).await;
    let unfinished = journal.get("a").unwrap();
    let etags = [0, 1, 2].map(|index| unfinished.part(index).map(|part| part.etag.as_str()));
    assert_eq!(etags, [None, None, Some("z")]);
    assert_eq!(unfinished.upload.unwrap().id, "u");
    assert!(!journal.knows("b"));
    assert_eq!(
        journal.get("c").unwrap().finalized,
        Some(Checksum { size: 1, xxh64: 2 })
    );
    let spoiled = journal.get("d").unwrap();
    assert_eq!(spoiled.id.as_deref(), Some("4"));
    assert_eq!(spoiled.finalized, None);
}

#[tokio::test(start_paused = true)]
async fn a_long_log_is_read_and_deleted_whole() {
    let memory = SharedMemory::default();
    let journal = journal_on(memory.direct());
    let many_segments = SEGMENTS_PER_READ as usize + 1;
    for number in 0..many_segments {
        journal
            .flush_to(add(&journal, &format!("single {number}"), "1"))
            .await
            .unwrap();
    }
    for number in 0..=EVENTS_PER_SEGMENT {
        add(&journal, &format!("bulk {number}"), "1");
    }
    journal.flush_to(journal.end()).await.unwrap();
    assert_eq!(segments(&memory).await, many_segments + 2);

    let journal = loaded(&memory).await;
    assert_eq!(journal.count(), many_segments + EVENTS_PER_SEGMENT + 1);
    journal.delete().await.unwrap();
    assert_eq!(segments(&memory).await, 0);
}

#[tokio::test(start_paused = true)]
async fn a_request_that_was_taken_over_can_add_nothing() {
    let memory = SharedMemory::default();
    let earlier = journal_on(memory.direct());
    earlier.flush_to(add(&earlier, "a", "first")).await.unwrap();
    let successor = journal_on(memory.direct());
    successor.load_and_seal().await.unwrap();

    let late = add(&earlier, "a", "late");
    assert_eq!(earlier.flush_to(late).await, Err(FlushError::Sealed));
    successor
        .flush_to(add(&successor, "b", "second"))
        .await
        .unwrap();
    assert_eq!(earlier.flush_to(late).await, Err(FlushError::Sealed));
    let mut ids = loaded(&memory).await.select(|_, file| file.id.clone());
    ids.sort();
    assert_eq!(ids, ["first", "second"]);
}

#[tokio::test(start_paused = true)]
async fn a_write_whose_reply_was_lost_is_recognized_although_more_events_have_come() {
    let memory = SharedMemory::default();
    let is_first = AtomicBool::new(true);
    let store = memory.connect(move |operation| match operation {
        Operation::Write(key, _)
            if key.starts_with(JOURNAL_PREFIX) && is_first.swap(false, Relaxed) =>
        {
            Fate::LosesReply
        }
        _ => Fate::Works,
    });
    let journal = journal_on(store.clone());
    let outcome = journal.flush_to(add(&journal, "a", "1")).await;
    assert!(matches!(outcome, Err(FlushError::Store(_))), "{outcome:?}");

    StoreCache::new(store).maintain().await;
    journal.flush_to(add(&journal, "b", "2")).await.unwrap();
    assert_eq!(loaded(&memory).await.count(), 2);
    assert_eq!(segments(&memory).await, 2);
}

#[tokio::test(start_paused = true)]
async fn a_journal_in_memory_writes_nothing() {
    let memory = SharedMemory::default();
    let journal = Journal::in_memory(
        &DeliveryStore::new(memory.direct(), "upstream".into(), HOUR),
        ID,
    );
    journal.load_and_seal().await.unwrap();
    journal.flush_to(add(&journal, "a", "1")).await.unwrap();
    assert!(journal.knows("a"));
    assert_eq!(segments(&memory).await, 0);
}
