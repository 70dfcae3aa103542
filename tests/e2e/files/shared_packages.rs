//! Several uploads into one open package.

use super::content::{Folder, pack};
use super::*;

const DRAFT: &str = "/files/packages/package-draft/";

/// Two processes on one state directory are replicas too.
async fn two_replicas() -> (Sandbox, [Proxy; 2]) {
    let (sandbox, one) = start().await;
    let other = one.setup.ready().await;
    (sandbox, [one, other])
}

fn tar(path: &str) -> Vec<u8> {
    pack(&Folder::from([(path.into(), vec![7; 600])]))
}

#[tokio::test]
async fn of_two_uploads_to_one_path_the_first_wins_on_any_replica() {
    for (first, second, replica) in [
        ("a", "a", 0),
        ("a", "a", 1),
        ("a", "a/b", 1),
        ("a/b", "a", 1),
    ] {
        let (sandbox, replicas) = two_replicas().await;
        sandbox.set(json!({ "lists_unfinished": false })).await;
        let target = format!("{DRAFT}?unpack");
        let body = tar(first);
        let mut wire = begin_put(&replicas[0], &target, body.len(), "").await;
        wire.send(&body[..600]).await;
        eventually("the first file", async || {
            sandbox.stat("files_created").await == 1
        })
        .await;
        replicas[replica]
            .send("PUT", &target, tar(second))
            .await
            .problem(409, "file_exists");
        put(&replicas[replica], &target, tar("c/d")).await;
        wire.send(&body[600..]).await;
        receipt_on(&mut wire).await;
        let list = replicas[0].fetch("/v1/packages/package-draft/files").await;
        assert_eq!(
            (
                list.as_array().unwrap().len(),
                sandbox.stat("files_created").await
            ),
            (2, 2),
            "{first} {second}"
        );
    }
}

#[tokio::test]
async fn a_list_that_is_kept_hides_no_file_of_another_replica_and_blocks_no_freed_path() {
    let (_sandbox, [one, other]) = two_replicas().await;
    put(&other, &format!("{DRAFT}first"), "x").await;
    let file = one.send("PUT", &format!("{DRAFT}a"), "x").await.ok()["files"][0]["id"]
        .as_str()
        .unwrap()
        .to_owned();
    other
        .send("PUT", &format!("{DRAFT}a"), "y")
        .await
        .problem(409, "file_exists");
    one.send(
        "DELETE",
        &format!("/v1/packages/package-draft/files/{file}"),
        "",
    )
    .await
    .ok();
    put(&other, &format!("{DRAFT}a"), "y").await;
}

#[tokio::test]
async fn twenty_single_files_need_one_list() {
    let (sandbox, proxy) = start().await;
    for number in 0..20 {
        put(&proxy, &format!("{DRAFT}day/{number}"), "x").await;
    }
    let calls = sandbox.take_calls().await;
    assert_eq!(
        calls
            .iter()
            .filter(|call| call.starts_with("GET /v1/packages/package-draft/files"))
            .count(),
        1
    );
    proxy
        .send("PUT", &format!("{DRAFT}day/19"), "y")
        .await
        .problem(409, "file_exists");
}
