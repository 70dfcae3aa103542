//! Tests finding a package again from its note.

use rand::rngs::StdRng;
use rand::{RngExt, SeedableRng};

use super::*;

#[tokio::test(start_paused = true)]
async fn a_renewal_costs_the_same_at_any_depth_of_any_account() {
    for behaviour in behaviours() {
        for size in [2_000, 20_000, 200_000] {
            let rig = Rig::new(behaviour, size);
            let id = rig.seen_long_ago(size - 30).await;
            assert_eq!(rig.find(&id).await, Ok(()));
            let expected = Calls {
                look_ups: 1,
                pages: if behaviour.finds_by_id { 0 } else { 1 },
                portal_lists: 0,
            };
            assert_eq!(rig.account.take_calls(), expected, "{behaviour:?} {size}");
        }
    }
}

#[tokio::test(start_paused = true)]
async fn newer_packages_cost_one_more_page_however_many_they_are() {
    for gives_dates in [true, false] {
        for added in [60, 5_000, 100_000] {
            let behaviour = Behaviour {
                gives_dates,
                ..Behaviour::default()
            };
            let rig = Rig::new(behaviour, 2_000);
            let id = rig.seen_long_ago(1_960).await;
            rig.account.contents.lock().add_to_inbox(added);
            assert_eq!(rig.find(&id).await, Ok(()));
            assert_eq!(rig.account.take_calls().pages, 2, "{added}");
        }
    }
}

#[tokio::test(start_paused = true)]
async fn a_package_that_has_moved_in_a_list_of_the_same_length_is_found_by_its_date() {
    for (size, moved, most_pages) in [(20_000, 100, 4), (200_000, 100, 4), (200_000, 50_000, 22)] {
        let rig = Rig::new(Behaviour::default(), size);
        let id = rig.seen_long_ago(size / 2).await;
        rig.account.contents.lock().add_to_inbox(moved);
        rig.account.contents.lock().inbox().drain(..moved);
        assert_eq!(rig.find(&id).await, Ok(()));
        let pages = rig.account.take_calls().pages;
        assert!(pages <= most_pages, "{size} {moved}: {pages}");
    }
}

#[tokio::test(start_paused = true)]
async fn with_no_dates_a_package_that_has_moved_far_is_found_by_a_walk_past_max_pages() {
    let behaviour = Behaviour {
        gives_dates: false,
        ..Behaviour::default()
    };
    let rig = Rig::new(behaviour, 50_000);
    let id = rig.seen_long_ago(35_000).await;
    rig.account.contents.lock().add_to_inbox(10_000);
    rig.account.contents.lock().inbox().drain(..10_000);
    assert_eq!(rig.find(&id).await, Err(Reason::UpstreamTimeout));
    assert_eq!(rig.find(&id).await, Ok(()), "the next search goes on");
    assert!(rig.account.take_calls().pages < 45_000 / 50 + 2 * 70);
}

#[tokio::test(start_paused = true)]
async fn a_deleted_package_costs_no_more_than_a_typo_and_two_pages() {
    let rig = Rig::new(Behaviour::default(), 200_000);
    let id = rig.seen_long_ago(150_010).await;
    rig.account.contents.lock().inbox().remove(49_989);
    assert_eq!(rig.find(&id).await, Err(Reason::PackageNotFound));
    assert!(rig.account.take_calls().pages <= 2 + 1 + MAX_PAGES);
}

#[tokio::test(start_paused = true)]
async fn a_served_package_is_found_while_others_are_added_and_deleted() {
    let odd = [
        Behaviour {
            packages_per_date: 120,
            ..Behaviour::default()
        },
        Behaviour {
            page_size: 20,
            ..Behaviour::default()
        },
    ];
    for behaviour in behaviours().into_iter().chain(odd) {
        for seed in 0..20 {
            let mut random = StdRng::seed_from_u64(seed);
            let rig = Rig::new(behaviour, 5_000);
            let id = rig.seen_long_ago(random.random_range(0..5_000)).await;
            let kept: i64 = id.parse().unwrap();
            let mut churn = move |contents: &mut account::Contents, most: usize| {
                contents.add_to_inbox(random.random_range(0..most));
                for _ in 0..random.random_range(0..most) {
                    let index = random.random_range(0..contents.inbox().len());
                    if contents.inbox()[index] != kept {
                        contents.inbox().remove(index);
                    }
                }
            };
            churn(&mut rig.account.contents.lock(), 1_000);
            *rig.account.before_each_page.lock() = Some(Box::new(move |all| churn(all, 4)));

            assert_eq!(rig.find(&id).await, Ok(()), "{behaviour:?} {seed}");
            let calls = rig.account.take_calls().total();
            let most = if behaviour.gives_dates { 20 } else { 50 };
            assert!(calls <= most, "{behaviour:?} {seed}: {calls}");
        }
    }
}

#[tokio::test(start_paused = true)]
async fn notes_outlive_a_new_secret() {
    let rig = Rig::new(Behaviour::default(), 2_000);
    let id = rig.seen_long_ago(1_990).await;
    assert_eq!(rig.find(&id).await, Ok(()));
    rig.directory.cache.clear();
    rig.account.take_calls();
    assert_eq!(rig.find(&id).await, Ok(()));
    assert_eq!(rig.account.take_calls().total(), 2);
}

#[tokio::test(start_paused = true)]
async fn a_note_outside_the_scope_changes_no_call() {
    let rig = Rig::with(Account::new(Behaviour::default(), 2), MAX_PAGES, DEADLINE).filled(100);
    let other_teams_package = rig.at_depth(70);
    let scope = SearchScope {
        teams: &["team-1".into()],
        portals: &[],
    };
    assert_eq!(rig.find(&other_teams_package).await, Ok(()));
    let mut calls = Vec::new();
    for id in [&*other_teams_package, "typo"] {
        rig.account.take_calls();
        let outcome = rig.find_as("confined", id, Some(scope)).await;
        assert_eq!(outcome, Err(Reason::PackageNotFound));
        calls.push(rig.account.take_calls());
    }
    assert_eq!(calls[0], calls[1]);
}

#[test]
fn a_flood_of_listed_packages_evicts_no_note_of_a_served_one() {
    let notes = Notes::new(100);
    let note = Note::new(&Arc::new(PackagePlace::Anywhere), 0, None, None);
    for id in ["served", "listed"] {
        notes.replace(id, note.clone());
    }
    notes.mark_served("served");
    for serial in 0..1000 {
        notes.replace(&serial.to_string(), note.clone());
    }
    assert!(notes.get("served").is_some() && notes.get("listed").is_none());
}
