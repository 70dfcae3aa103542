//! Tests how much one search can cost other searches.

use futures_util::future::join_all;

use super::account::CALL_TIMEOUT;
use super::*;

#[tokio::test(start_paused = true)]
async fn one_typo_blocks_nothing_and_a_flood_is_refused() {
    for finds_by_id in [true, false] {
        let behaviour = Behaviour {
            finds_by_id,
            ..Behaviour::default()
        };
        let rig = Rig::with(Account::new(behaviour, 10), MAX_PAGES, DEADLINE);
        for list in 0..20 {
            rig.account.contents.lock().add(list, 1_000);
        }
        assert_eq!(rig.find("typo").await, Err(Reason::PackageNotFound));
        assert_eq!(rig.account.take_calls().total(), 10 + 400);
        rig.account.contents.lock().add_to_inbox(1);
        assert_eq!(rig.find(&rig.at_depth(0)).await, Ok(()));

        rig.account.take_calls();
        let typos: Vec<_> = (0..300).map(|n| format!("typo-{n}")).collect();
        let outcomes = join_all(typos.iter().map(|typo| rig.find(typo))).await;
        assert!(outcomes.contains(&Err(Reason::LookupsBusy)));
        let calls = rig.account.take_calls().total();
        assert!(calls < 500, "with no limit these would be 9,000: {calls}");
    }
}

#[tokio::test(start_paused = true)]
async fn callers_of_lists_that_hang_fail_together() {
    let rig = Rig::with(
        Account::new(Behaviour::default(), 1),
        MAX_PAGES,
        CALL_TIMEOUT,
    )
    .filled(100);
    *rig.account.lists_hang.lock() = true;
    let started = Instant::now();
    let ids: Vec<_> = (0..20).map(|depth| rig.at_depth(depth)).collect();
    let outcomes = join_all(ids.iter().map(|id| rig.find(id))).await;
    assert_eq!(outcomes, [Err(Reason::UpstreamTimeout); 20]);
    assert_eq!(started.elapsed(), CALL_TIMEOUT);
    assert_eq!(rig.account.take_calls().pages, 1);
}

#[tokio::test(start_paused = true)]
async fn a_neighbours_typo_does_not_slow_a_cold_call() {
    let rig = Rig::new(Behaviour::default(), 2_000);
    let cold_call = async {
        sleep(5 * LATENCY).await;
        rig.account.contents.lock().add_to_inbox(1);
        let started = Instant::now();
        assert_eq!(rig.find(&rig.at_depth(0)).await, Ok(()));
        started.elapsed()
    };
    let (typo, time) = tokio::join!(rig.find_as("neighbour", "typo", None), cold_call);
    assert_eq!(typo, Err(Reason::PackageNotFound));
    assert_eq!(time, 3 * LATENCY, "a look-up, and the top of both lists");
}

#[tokio::test(start_paused = true)]
async fn a_call_does_not_wait_behind_renewals_in_the_background() {
    let behaviour = Behaviour {
        finds_by_id: true,
        ..Behaviour::default()
    };
    let rig = Rig::new(behaviour, 4_001);
    let due: Vec<_> = (1..=4_000).map(|depth| rig.at_depth(depth)).collect();
    let renewals = join_all(due.iter().map(|id| rig.find_in_background(id)));
    let call = async {
        sleep(LATENCY / 2).await;
        let started = Instant::now();
        assert_eq!(rig.find(&rig.at_depth(0)).await, Ok(()));
        assert_eq!(started.elapsed(), LATENCY);
        assert_eq!(rig.account.take_calls().look_ups, 4 + 1 + 4);
    };
    tokio::join!(renewals, call);
}
