//! Tests the lease against the memory store, on paused time.

use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use futures_util::FutureExt;

use super::*;
use crate::files::upload::delivery::machine::{FinalizeCall, Purpose, Stage};
use crate::files::upload::delivery::record::FORMAT;
use crate::files::upload::parts::Event;
use crate::store::simulated::{Fate, SharedMemory};
use crate::store::{Entry, StoreCache};

const NAME: &str = "upload|key";
const OUTAGE: Duration = Duration::from_secs(600);
const DOUBT: Duration = Duration::from_secs(130);
const HOUR: Duration = Duration::from_secs(3600);

/// Stands for one proxy process, whose connection to the store a test can cut.
struct Process {
    terms: LeaseTerms,
    is_cut_off: Arc<AtomicBool>,
}

impl Process {
    fn on(memory: &SharedMemory) -> Self {
        let is_cut_off = Arc::new(AtomicBool::new(false));
        let flag = is_cut_off.clone();
        let store = memory.connect(move |_| {
            if flag.load(Relaxed) {
                Fate::Fails
            } else {
                Fate::Works
            }
        });
        let upkeep = StoreCache::new(store.clone());
        tokio::spawn(async move {
            loop {
                upkeep.maintain().await;
                sleep(Duration::from_secs(1)).await;
            }
        });
        let terms = LeaseTerms {
            deliveries: DeliveryStore::new(store, "upstream".into(), HOUR),
            outage_timeout: OUTAGE,
            doubt_duration: DOUBT,
            stopping: CancellationToken::new(),
        };
        Self { terms, is_cut_off }
    }

    async fn try_take(&self) -> Result<Arc<Lease>, Failure> {
        let new = DeliveryRecord {
            format: FORMAT,
            has_key: true,
            journal: rand::random(),
            ..DeliveryRecord::default()
        };
        Lease::take_over(self.terms.clone(), NAME.into(), new).await
    }

    /// Takes the lease, and starts on a package so that the record is not blank.
    async fn take(&self) -> Arc<Lease> {
        let lease = self.try_take().await.unwrap();
        lease
            .commit(|record| record.stage = Stage::Filling)
            .await
            .unwrap();
        lease
    }

    fn cut_off(&self) {
        self.is_cut_off.store(true, Relaxed);
    }

    fn reconnect(&self) {
        self.is_cut_off.store(false, Relaxed);
    }
}

fn reason<T>(outcome: Result<T, Failure>) -> Option<Reason> {
    outcome.err().map(|failure| failure.reason)
}

async fn stored(memory: &SharedMemory) -> Option<DeliveryRecord> {
    DeliveryRecord::parse(&memory.direct().get(NAME).await.unwrap()?)
}

#[tokio::test(start_paused = true)]
async fn a_holder_that_renews_is_asked_and_is_waited_for() {
    let memory = SharedMemory::default();
    let process = Process::on(&memory);
    let holder = process.take().await;
    let started = Instant::now();
    let hold = async {
        let work = async {
            assert_eq!(holder.interrupted().await.reason, Reason::UploadSuperseded);
            sleep(Duration::from_secs(60)).await;
        };
        holder.while_held(work).await;
        holder.clone().release().await;
    };
    let (successor, ()) = tokio::join!(process.take(), hold);
    assert_eq!(started.elapsed().as_secs(), 60);
    assert_eq!(successor.record().request_count, 2);
}

#[tokio::test(start_paused = true)]
async fn a_silent_holder_loses_the_lease_after_three_seconds_and_cannot_write_again() {
    let memory = SharedMemory::default();
    let silent = Process::on(&memory).take().await;
    let started = Instant::now();
    let _successor = Process::on(&memory).take().await;
    assert_eq!(started.elapsed().as_secs(), 3);

    let finalize = silent.commit(|record| record.stage = Stage::Finalizing);
    assert_eq!(reason(finalize.await), Some(Reason::UploadSuperseded));
    assert_eq!(
        reason(silent.pass(Position::default()).await),
        Some(Reason::UploadSuperseded)
    );
    silent.update(|record| record.stage = Stage::New);
    silent.release().await;
    let record = stored(&memory).await.unwrap();
    assert_eq!(record.stage, Stage::Filling);
    assert!(record.is_running);
}

#[tokio::test(start_paused = true)]
async fn of_two_requests_that_wait_the_newer_wins_whichever_looks_first() {
    // The holder releases the lease at each phase of the waiters' polls. `Stage::New` checks that a
    // blank record is not deleted while a request waits for it.
    for stage in [Stage::Filling, Stage::New] {
        for release_ms in (30..130).step_by(10) {
            let memory = SharedMemory::default();
            let process = Process::on(&memory);
            let holder = process.take().await;
            let newer = async {
                sleep(Duration::from_millis(25)).await;
                process.try_take().await
            };
            let release = async {
                sleep(Duration::from_millis(release_ms)).await;
                holder.update(|record| record.stage = stage);
                holder.release().await;
            };
            let (older, newer, ()) = tokio::join!(process.try_take(), newer, release);
            assert_eq!(
                reason(older),
                Some(Reason::UploadSuperseded),
                "{release_ms}"
            );
            assert_eq!(reason(newer), None, "{release_ms}");
        }
    }
}

#[tokio::test(start_paused = true)]
async fn a_commit_waits_for_the_store_and_fails_after_the_outage() {
    let memory = SharedMemory::default();
    let process = Process::on(&memory);
    let lease = process.take().await;
    process.cut_off();
    let started = Instant::now();
    let commit = || lease.commit(|record| record.stage = Stage::Finalizing);
    assert_eq!(reason(commit().await), Some(Reason::StoreUnavailable));
    assert_eq!(started.elapsed().as_secs(), OUTAGE.as_secs());
    assert_eq!(stored(&memory).await.unwrap().stage, Stage::Filling);

    let mend = async {
        sleep(OUTAGE / 2).await;
        process.reconnect();
    };
    let (committed, ()) = tokio::join!(commit(), mend);
    committed.unwrap();
    assert_eq!(stored(&memory).await.unwrap().stage, Stage::Finalizing);
}

#[tokio::test(start_paused = true)]
async fn a_shutdown_ends_the_wait_for_the_store() {
    let process = Process::on(&SharedMemory::default());
    let lease = process.take().await;
    process.cut_off();
    process.terms.stopping.cancel();
    assert_eq!(reason(lease.commit(|_| ()).await), Some(Reason::NotReady));
}

#[tokio::test(start_paused = true)]
async fn with_no_key_nothing_waits_for_the_store() {
    let process = Process::on(&SharedMemory::default());
    process.cut_off();
    let lease = Lease::without_key(process.terms, NAME.into(), DeliveryRecord::default());
    let started = Instant::now();
    lease
        .commit(|record| record.stage = Stage::Finalizing)
        .await
        .unwrap();
    lease.pass(Position::default()).await.unwrap();
    assert_eq!(lease.record().stage, Stage::Finalizing);
    assert_eq!(started.elapsed(), Duration::ZERO);
}

#[tokio::test(start_paused = true)]
async fn the_fence_closes_before_a_successor_can_take_over_and_for_events_that_are_not_stored() {
    let process = Process::on(&SharedMemory::default());
    let lease = process.take().await;
    process.cut_off();
    let passes = |position| lease.pass(position).now_or_never().is_some();
    assert!(passes(Position::default()));
    assert!(!passes(lease.journal().note(&"a".into(), Event::Spoiled)));
    sleep(TAKE_OVER_AFTER - Duration::from_millis(500)).await;
    assert!(!passes(Position::default()));
}

#[tokio::test(start_paused = true)]
async fn a_lost_record_is_written_back_unless_another_request_has_started_anew() {
    let memory = SharedMemory::default();
    let lose_record = async || memory.direct().delete(vec![NAME.into()]).await.unwrap();
    let first = Process::on(&memory).take().await;
    lose_record().await;
    first.commit(|_| ()).await.unwrap();
    assert_eq!(stored(&memory).await.unwrap().stage, Stage::Filling);

    lose_record().await;
    let second = Process::on(&memory).take().await;
    assert_eq!(second.record().request_count, first.record().request_count);
    assert_eq!(
        reason(first.commit(|_| ()).await),
        Some(Reason::UploadSuperseded)
    );
}

#[tokio::test(start_paused = true)]
async fn a_segment_that_a_data_loss_has_left_is_replaced_by_the_holder() {
    let memory = SharedMemory::default();
    let lease = Process::on(&memory).take().await;
    let segment = DeliveryStore::segment_name(lease.record().journal, 0);
    let stale = Entry::new(r#"[["stale","adding"]]"#, HOUR);
    memory.direct().put(&segment, stale).await.unwrap();
    lease
        .pass(lease.journal().note(&"a".into(), Event::Adding))
        .await
        .unwrap();
    let text = memory.direct().get(&segment).await.unwrap().unwrap();
    assert_eq!(&*text, r#"[["a","adding"]]"#);
}

#[tokio::test(start_paused = true)]
async fn a_released_record_that_is_finalizing_is_in_doubt_from_its_last_renewal() {
    let memory = SharedMemory::default();
    // This record has the fields that commit 0568edd wrote, which do not include `last_call`.
    let as_0568edd_wrote_it = format!(
        r#"{{"format":1,"account":"default","teams":["t"],"client":"local","has_key":true,"fingerprint":"","attempt":1,
        "is_running":true,"successor":null,"used":{},"journal":7,"stage":"finalizing","package":"p",
        "is_own_package":true,"link":null}}"#,
        unix_now() - 100.0
    );
    memory
        .direct()
        .put(NAME, Entry::new(&as_0568edd_wrote_it, HOUR))
        .await
        .unwrap();
    let process = Process::on(&memory);
    let finalize_call = async || {
        let lease = process.try_take().await.unwrap();
        let call = lease.record().situation(Purpose::Continue).finalize;
        lease.release().await;
        call
    };
    // Repeats do not prolong the doubt.
    for _ in 0..3 {
        assert_eq!(finalize_call().await, FinalizeCall::MayArrive);
        sleep(Duration::from_secs(11)).await;
    }
    assert_eq!(finalize_call().await, FinalizeCall::Lapsed);
}

#[tokio::test(start_paused = true)]
async fn a_record_of_a_newer_format_is_left_alone() {
    let memory = SharedMemory::default();
    let newer = DeliveryRecord {
        format: FORMAT + 1,
        ..DeliveryRecord::default()
    };
    memory
        .direct()
        .put(NAME, Entry::new(&newer.text(), HOUR))
        .await
        .unwrap();
    let refusal = Process::on(&memory).try_take().await.err().unwrap();
    assert!(refusal.detail.contains("newer release"), "{refusal}");
    assert_eq!(
        *memory.direct().get(NAME).await.unwrap().unwrap(),
        newer.text()
    );
}
