//! Tests what the sweep removes, what it keeps, and when.

use std::sync::Arc;
use std::time::Duration;

use http::StatusCode;
use serde_json::json;
use tokio::time::sleep;

use super::faults::{Arrival, CallKind, DELETE_PACKAGE, FINALIZE_PACKAGE, Fault};
use super::replica::{KEEP_KEYS, Replica};
use super::rules::holds_exactly;
use super::scenario::{Destination, FIRST_BODY, OPEN_PACKAGE, cut_tar, sweep, tar};
use super::world::World;

const MINUTE: Duration = Duration::from_secs(60);

/// Interrupts a delivery after its first file, and returns the id of the package that is left.
async fn interrupt(world: &Arc<World>, destination: Destination) -> String {
    let request = destination.request(Some("key"), cut_tar(FIRST_BODY));
    let reply = Replica::start(world).send(request).await.unwrap();
    assert_eq!(reply.status, StatusCode::BAD_REQUEST);
    world.only_recorded_package()
}

/// Runs a new replica for long enough to finish the sweep that it starts with.
async fn sweep_once(world: &Arc<World>) {
    let _replica = Replica::start(world);
    sleep(MINUTE / 2).await;
}

fn state(world: &World, id: &str) -> Option<&'static str> {
    world.masv.package(id).map(|package| package.state)
}

#[test]
fn a_draft_is_deleted_when_its_key_has_expired_and_no_sooner() {
    for destination in [
        Destination::Team,
        Destination::OwnPortal,
        Destination::ForeignPortal,
    ] {
        World::run(async |world| {
            let id = interrupt(&world, destination).await;
            sleep(KEEP_KEYS - MINUTE).await;
            sweep_once(&world).await;
            assert_eq!(state(&world, &id), Some("new"));
            sleep(MINUTE).await;
            sweep_once(&world).await;
            assert_eq!(state(&world, &id), None, "{destination:?}");
            assert!(world.stored("upload|").await.is_empty());
            assert!(world.stored("upload-journal|").await.is_empty());
        });
    }
}

#[test]
fn a_package_of_the_clients_keeps_the_files_that_are_whole() {
    World::run(async |world| {
        world.inject_at("finalize a file", 1, Fault::Crash);
        let request = Destination::OpenPackage.request(Some("key"), tar(FIRST_BODY));
        assert!(Replica::start(&world).send(request).await.is_none());
        assert_eq!(
            world.masv.package(OPEN_PACKAGE).unwrap().unfinished_files,
            1
        );
        sweep(&world).await;
        let package = world.masv.package(OPEN_PACKAGE).unwrap();
        assert!(holds_exactly(&package, &FIRST_BODY[..1]));
        assert_eq!(package.unfinished_files, 0);
    });
}

#[test]
fn whichever_routes_masv_has_a_draft_is_deleted_and_one_that_was_finalized_by_hand_is_not() {
    for shows_package in [true, false] {
        for lookup in ["all", "finalized-team-only", "missing"] {
            for destination in [Destination::Team, Destination::OwnPortal] {
                for expected in [None, Some("finalized")] {
                    World::run(async |world| {
                        world.masv.change_settings(
                            json!({ "shows_package": shows_package, "lookup": lookup }),
                        );
                        let id = interrupt(&world, destination).await;
                        if expected.is_some() {
                            world.masv.finalize_by_hand(&id);
                        }
                        sweep(&world).await;
                        assert_eq!(
                            state(&world, &id),
                            expected,
                            "{shows_package} {lookup} {destination:?}"
                        );
                        assert!(world.stored("upload|").await.is_empty());
                    });
                }
            }
        }
    }
}

#[test]
fn a_package_whose_state_cannot_be_read_is_kept_until_it_can() {
    World::run(async |world| {
        let id = interrupt(&world, Destination::Team).await;
        world.inject(|_, point| (point.name == "read the package").then_some(Fault::Dropped));
        sleep(KEEP_KEYS + MINUTE).await;
        sweep_once(&world).await;
        assert_eq!(state(&world, &id), Some("new"));

        // The next sweep does not wait for the key to expire again.
        world.inject(|_, _| None);
        sweep_once(&world).await;
        assert_eq!(state(&world, &id), None);
    });
}

#[test]
fn a_draft_that_masv_may_have_been_asked_to_finalize_is_kept() {
    World::run(async |world| {
        world.inject_at(FINALIZE_PACKAGE, 0, Fault::Crash);
        let request = Destination::Team.request(Some("key"), tar(FIRST_BODY));
        assert!(Replica::start(&world).send(request).await.is_none());
        sweep(&world).await;
        assert_eq!(state(&world, &world.only_recorded_package()), Some("new"));
        assert!(world.stored("upload|").await.is_empty());
    });
}

#[test]
fn a_repeat_does_not_build_on_a_package_whose_deletion_may_still_arrive() {
    World::run(async |world| {
        let draft = interrupt(&world, Destination::Team).await;
        sleep(KEEP_KEYS + MINUTE).await;
        world.inject_at(DELETE_PACKAGE, 0, Fault::CrashAndLate(Arrival::Last));
        sweep_once(&world).await;

        let request = Destination::Team.request(Some("key"), tar(FIRST_BODY));
        let reply = Replica::start(&world).send(request).await.unwrap();
        world.settle().await;
        assert_eq!(state(&world, reply.package()), Some("finalized"));
        assert_eq!(state(&world, &draft), None);
    });
}

#[test]
fn delivered_keys_expire_with_no_call_for_their_packages_and_with_one_write_for_their_journals() {
    World::run(async |world| {
        let replica = Replica::start(&world);
        for key in 0..20 {
            let request = Destination::Team.request(Some(&key.to_string()), tar(FIRST_BODY));
            assert_eq!(
                replica.send(request).await.unwrap().status,
                StatusCode::CREATED
            );
        }
        drop(replica);
        world.history.lock().points.clear();
        sweep(&world).await;
        assert!(world.stored("upload|").await.is_empty());
        assert!(world.stored("upload-journal|").await.is_empty());

        let mut points = std::mem::take(&mut world.history.lock().points);
        points
            .retain(|point| point.kind != CallKind::StoreRead && point.name != "delete the record");
        let names = Vec::from_iter(points.iter().map(|point| point.name.as_str()));
        assert_eq!(names, ["read the account", "delete the journal"]);
    });
}
