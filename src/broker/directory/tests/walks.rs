//! Tests finding packages that have no note.

use futures_util::future::join_all;
use rand::rngs::StdRng;
use rand::{RngExt, SeedableRng};

use super::*;

#[tokio::test(start_paused = true)]
async fn a_look_up_by_id_needs_no_page() {
    let behaviour = Behaviour {
        finds_by_id: true,
        ..Behaviour::default()
    };
    let rig = Rig::new(behaviour, 200_000);
    assert_eq!(rig.find(&rig.at_depth(199_999)).await, Ok(()));
    assert_eq!(rig.account.take_calls().total(), 1);
}

#[tokio::test(start_paused = true)]
async fn one_id_from_each_page_is_linear() {
    for behaviour in behaviours() {
        for pages in [20, 200] {
            let rig = Rig::with(Account::new(behaviour, 1), pages, DEADLINE).filled(pages * 50);
            for page in 0..pages {
                assert_eq!(rig.find(&rig.at_depth(page * 50 + 7)).await, Ok(()));
            }
            // Each search looks the id up, reads the top of both lists, and then reads one more
            // page.
            let calls = rig.account.take_calls().total();
            assert!(calls <= 4 * pages, "{behaviour:?} {pages}: {calls}");
        }
    }
}

#[tokio::test(start_paused = true)]
async fn a_walk_stays_linear_for_half_an_hour_and_past_the_size_of_the_cache() {
    let pages = 4_000;
    let rig = Rig::with(Account::new(Behaviour::default(), 1), pages, DEADLINE).filled(pages * 50);
    for page in 0..pages {
        assert_eq!(rig.find(&rig.at_depth(page * 50)).await, Ok(()));
    }
    assert!(rig.account.take_calls().total() <= 4 * pages);
}

#[tokio::test(start_paused = true)]
async fn a_package_that_takes_the_place_of_a_deleted_one_is_missed_for_a_minute_at_most() {
    let rig = Rig::new(Behaviour::default(), 500);
    let late = rig.account.contents.lock().inbox().remove(200);
    assert_eq!(rig.find("typo").await, Err(Reason::PackageNotFound));
    rig.account.contents.lock().inbox()[200] = late;
    sleep(Duration::from_secs(60)).await;
    assert_eq!(rig.find(&late.to_string()).await, Ok(()));
}

#[tokio::test(start_paused = true)]
async fn searches_at_the_same_time_share_each_page() {
    let rig = Rig::new(Behaviour::default(), 1_000);
    let ids: Vec<_> = (0..100).map(|n| rig.at_depth(999 - n * 10)).collect();
    let outcomes = join_all(ids.iter().map(|id| rig.find(id))).await;
    assert_eq!(outcomes, [Ok(()); 100]);
    assert_eq!(rig.account.take_calls().pages, 1 + 20);
}

#[tokio::test(start_paused = true)]
async fn a_second_typo_reads_only_the_top_and_no_new_package_is_missed() {
    for behaviour in behaviours() {
        let rig = Rig::new(behaviour, 2_000);
        for pages in [1 + MAX_PAGES, 2] {
            assert_eq!(rig.find("typo").await, Err(Reason::PackageNotFound));
            assert_eq!(rig.account.take_calls().pages, pages, "{behaviour:?}");
        }
        rig.account.contents.lock().add_to_inbox(170);
        assert_eq!(rig.find(&rig.at_depth(169)).await, Ok(()));
    }
}

#[tokio::test(start_paused = true)]
async fn a_package_that_appears_among_older_ones_is_found_at_once() {
    let rig = Rig::new(Behaviour::default(), 500);
    let late = rig.account.contents.lock().inbox().remove(200);
    assert_eq!(rig.find("typo").await, Err(Reason::PackageNotFound));
    rig.account.contents.lock().inbox().insert(200, late);
    assert_eq!(rig.find(&late.to_string()).await, Ok(()));
}

#[tokio::test(start_paused = true)]
async fn a_walk_skips_nothing_while_packages_are_added_and_deleted() {
    for seed in 0..30 {
        let mut random = StdRng::seed_from_u64(seed);
        let rig = Rig::with(Account::new(Behaviour::default(), 1), 1000, DEADLINE).filled(2_000);
        // Only packages with even serial numbers are deleted, and the test looks for all the
        // others.
        let churn = move |contents: &mut account::Contents| {
            contents.add_to_inbox(random.random_range(0..5));
            for _ in 0..random.random_range(0..12) {
                let index = random.random_range(0..contents.inbox().len());
                if contents.inbox()[index] % 2 == 0 {
                    contents.inbox().remove(index);
                }
            }
        };
        *rig.account.before_each_page.lock() = Some(Box::new(churn));
        for serial in (1..2_000).rev().step_by(2) {
            let outcome = rig.find(&serial.to_string()).await;
            assert_eq!(outcome, Ok(()), "{seed} {serial}");
        }
        let calls = rig.account.take_calls().total();
        assert!(calls < 40 * 10, "{seed}: {calls}");
    }
}

#[tokio::test(start_paused = true)]
async fn smaller_pages_are_walked_and_a_list_that_ignores_the_page_ends() {
    let small = Behaviour {
        page_size: 20,
        ..Behaviour::default()
    };
    let rig = Rig::new(small, 400);
    assert_eq!(rig.find(&rig.at_depth(399)).await, Ok(()));
    assert_eq!(rig.account.take_calls().pages, 1 + 20);

    for gives_totals in [true, false] {
        let behaviour = Behaviour {
            ignores_page: true,
            gives_totals,
            ..Behaviour::default()
        };
        let rig = Rig::new(behaviour, 400);
        assert_eq!(rig.find("typo").await, Err(Reason::PackageNotFound));
        assert_eq!(rig.account.take_calls().pages, 1 + 2);
    }
}

#[tokio::test(start_paused = true)]
async fn cold_packages_of_a_portal_share_one_fetch_of_its_list() {
    let rig = Rig::new(Behaviour::default(), 200_000);
    let scope = SearchScope {
        teams: &[],
        portals: &["portal".into()],
    };
    let ids: Vec<_> = (0..16).map(|n| rig.at_depth(n * 10_000)).collect();
    let find = |id| rig.find_as("freelancer", id, Some(scope));
    assert_eq!(join_all(ids.iter().map(|id| find(id))).await, [Ok(()); 16]);
    assert_eq!(rig.account.take_calls().total(), 1);

    rig.let_tokens_expire().await;
    assert_eq!(rig.find(&ids[15]).await, Ok(()));
    let calls = rig.account.take_calls();
    assert!(calls.portal_lists == 0 && calls.total() < 30, "{calls:?}");
}

#[tokio::test(start_paused = true)]
async fn a_portals_list_is_not_fetched_again_for_a_token_that_came_during_the_search() {
    let rig = Rig::new(Behaviour::default(), 100);
    let first = rig.at_depth(10);
    let second = rig.at_depth(20);
    let find = async |id, portals: &[Arc<str>]| {
        let scope = SearchScope {
            teams: &[],
            portals,
        };
        rig.find_as("freelancer", id, Some(scope)).await
    };
    // The second search is still reading its empty portal when the first search's list arrives.
    let late = async {
        sleep(LATENCY / 2).await;
        find(&second, &["empty".into(), "portal".into()]).await
    };
    let portals = ["portal".into()];
    assert_eq!(tokio::join!(find(&first, &portals), late), (Ok(()), Ok(())));
    assert_eq!(rig.account.take_calls().portal_lists, 2);
}
