//! Tests what a repeated request sends again, and how long the request has to wait.

use std::sync::Arc;
use std::time::Duration;

use http::StatusCode;
use serde_json::{Map, Value, json};
use tokio::time::{Instant, sleep};

use super::faults::{Arrival, FINALIZE_PACKAGE, Fault};
use super::replica::{Replica, Reply};
use super::rules::holds_exactly;
use super::scenario::{Destination, FIRST_BODY, Files, OTHER_BODY, TAR_BLOCK_BYTES, tar};
use super::world::{PART_BYTES, World};
use crate::store::Entry;

const FOUR_PARTS: Files = &[("a", "1111222233334444")];
const CHANGED_IN_SECOND_PART: Files = &[("a", "1111xxxx33334444")];

/// Sends the files through a new replica. Returns `None` if the replica crashes.
async fn send_to(destination: Destination, world: &Arc<World>, files: Files) -> Option<Reply> {
    Replica::start(world)
        .send(destination.request(Some("key"), tar(files)))
        .await
}

async fn send(world: &Arc<World>, files: Files) -> Option<Reply> {
    send_to(Destination::Team, world, files).await
}

/// Delivers the files, checks the package and the mails, and returns how many parts storage
/// received from this request.
async fn deliver(world: &Arc<World>, files: Files) -> usize {
    let before = world.masv.uploaded_bytes();
    let reply = send(world, files).await.unwrap();
    let package = world.masv.package(reply.package()).unwrap();
    assert_eq!(package.state, "finalized");
    assert!(holds_exactly(&package, files), "{:?}", package.files);
    assert_eq!(Vec::from_iter(world.masv.mails().into_values()), [1, 1]);
    (world.masv.uploaded_bytes() - before).div_ceil(PART_BYTES)
}

/// Interrupts an upload so that both the journal and storage have only the file's first two parts.
async fn interrupt_after_two_parts(world: &Arc<World>) {
    let cut = tar(FOUR_PARTS)[..TAR_BLOCK_BYTES + 2 * PART_BYTES + 1].to_vec();
    let request = Destination::Team.request(Some("key"), cut);
    let reply = Replica::start(world).send(request).await.unwrap();
    assert_eq!(reply.status, StatusCode::BAD_REQUEST);
    assert_eq!(world.masv.uploaded_bytes(), 2 * PART_BYTES);
}

#[test]
fn only_the_parts_that_are_missing_or_changed_are_sent() {
    for (files, parts) in [(FOUR_PARTS, 2), (CHANGED_IN_SECOND_PART, 3)] {
        World::run(async |world| {
            interrupt_after_two_parts(&world).await;
            assert_eq!(deliver(&world, files).await, parts);
        });
    }
}

#[test]
fn a_file_whose_upload_masv_has_lost_starts_over_with_the_parts_that_were_skipped() {
    World::run(async |world| {
        interrupt_after_two_parts(&world).await;
        world.masv.forget_multipart_uploads();
        assert_eq!(deliver(&world, FOUR_PARTS).await, 4);
    });
}

#[test]
fn a_finalized_file_is_kept_if_it_is_the_same_and_replaced_if_it_is_not() {
    for (files, parts) in [(FOUR_PARTS, 0), (CHANGED_IN_SECOND_PART, 4)] {
        World::run(async |world| {
            world.inject_at("store the record as finalizing", 0, Fault::Crash);
            assert!(send(&world, FOUR_PARTS).await.is_none());
            assert_eq!(deliver(&world, files).await, parts);
        });
    }
}

#[test]
fn while_a_call_to_finalize_may_arrive_the_same_files_are_delivered_at_once() {
    World::run(async |world| {
        world.inject_at(FINALIZE_PACKAGE, 0, Fault::Crash);
        assert!(send(&world, FIRST_BODY).await.is_none());
        let started = Instant::now();
        assert_eq!(deliver(&world, FIRST_BODY).await, 0);
        assert!(started.elapsed() < Duration::from_secs(5));
    });
}

#[test]
fn while_a_call_to_finalize_may_arrive_other_files_have_to_wait() {
    for fault in [Fault::Crash, Fault::CrashAndLate(Arrival::Last)] {
        World::run(async |world| {
            world.inject_at(FINALIZE_PACKAGE, 0, fault);
            assert!(send(&world, FIRST_BODY).await.is_none());
            let uploaded = world.masv.uploaded_bytes();
            let refusal = send(&world, OTHER_BODY).await.unwrap();
            assert_eq!(refusal.json["reason"], "send_again");
            assert_eq!(world.masv.uploaded_bytes(), uploaded);

            sleep(refusal.retry_after.unwrap()).await;
            if fault == Fault::Crash {
                deliver(&world, OTHER_BODY).await;
            } else {
                let refusal = send(&world, OTHER_BODY).await.unwrap();
                assert_eq!(refusal.json["reason"], "idempotency_key_reused");
                deliver(&world, FIRST_BODY).await;
            }
        });
    }
}

#[test]
fn a_package_that_was_deleted_starts_over_unless_it_may_have_been_delivered() {
    for archives_deleted in [false, true] {
        for (crash_at, status) in [
            ("store the record as finalizing", StatusCode::CREATED),
            ("store the record as delivered", StatusCode::BAD_GATEWAY),
        ] {
            World::run(async |world| {
                world
                    .masv
                    .change_settings(json!({ "archives_deleted": archives_deleted }));
                world.inject_at(crash_at, 0, Fault::Crash);
                assert!(send(&world, FIRST_BODY).await.is_none());
                world.masv.delete_by_hand(&world.only_recorded_package());
                let reply = send(&world, FIRST_BODY).await.unwrap();
                assert_eq!(reply.status, status, "{}", reply.detail());
                assert!(status.is_success() || reply.detail().contains("has been deleted"));
                assert_eq!(Vec::from_iter(world.masv.mails().into_values()), [1, 1]);
            });
        }
    }
}

/// Rewrites each record in the format of commit 0568edd, which lacks three of the fields.
async fn make_record_as_released(world: &World) {
    let store = world.memory.direct();
    for name in world.stored("upload|").await {
        let mut record: Map<String, Value> =
            serde_json::from_str(&store.get(&name).await.unwrap().unwrap()).unwrap();
        for field in ["holder", "last_call", "next_sweep"] {
            record.remove(field).unwrap();
        }
        let entry = Entry::new(&Value::from(record).to_string(), Duration::from_secs(3600));
        store.put(&name, entry).await.unwrap();
    }
}

#[test]
fn a_record_of_the_release_finishes_from_every_stage() {
    let steps = [
        ("create the package", 0),
        ("finalize a file", 1),
        (FINALIZE_PACKAGE, 0),
        ("create a link", 0),
        ("create a link", 1),
    ];
    for (call, skip) in steps {
        for fault in [Fault::Crash, Fault::CrashAndLate(Arrival::Last)] {
            World::run(async |world| {
                let destination = Destination::TeamWithPassword;
                world.inject_at(call, skip, fault);
                assert!(send_to(destination, &world, FIRST_BODY).await.is_none());
                make_record_as_released(&world).await;
                let reply = send_to(destination, &world, FIRST_BODY).await.unwrap();
                world.settle().await;
                assert!(holds_exactly(
                    &world.masv.package(reply.package()).unwrap(),
                    FIRST_BODY
                ));
                assert_eq!(
                    Vec::from_iter(world.masv.mails().into_values()),
                    [1, 1],
                    "{call} {fault:?}"
                );
            });
        }
    }
}
