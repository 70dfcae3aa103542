//! How often a package's file list is fetched, and how large it may be.

use futures_util::future::join_all;

use super::content::unpack;
use super::*;
use crate::support::raw::{json_reply, scripted};

const SAMPLE: &str = "/files/packages/package-sample/";

async fn lists_fetched(sandbox: &Sandbox) -> usize {
    sandbox
        .take_calls()
        .await
        .iter()
        .filter(|call| call.starts_with("GET") && call.contains("/files "))
        .count()
}

#[tokio::test]
async fn misses_and_tars_between_downloads_reuse_the_list() {
    let (sandbox, proxy) = start().await;
    for _ in 0..10 {
        assert_eq!(proxy.get(&format!("{SAMPLE}hello.txt")).await.status, 200);
        proxy
            .get(&format!("{SAMPLE}missing"))
            .await
            .problem(404, "not_found");
        assert_eq!(proxy.get(&format!("{SAMPLE}?tar")).await.status, 200);
    }
    // One for the first download, and one for the misses of each five seconds.
    assert!((2..=4).contains(&lists_fetched(&sandbox).await));
}

#[tokio::test]
async fn a_refresh_that_fails_evicts_nothing() {
    let (sandbox, proxy) = start().await;
    proxy.get(SAMPLE).await;
    sandbox
        .fault(json!({ "path": "/package-sample/files", "status": 500, "times": 3 }))
        .await;
    proxy
        .get(&format!("{SAMPLE}missing"))
        .await
        .problem(502, "upstream_error");
    sandbox.take_calls().await;
    assert_eq!(
        proxy
            .send("HEAD", &format!("{SAMPLE}hello.txt"), "")
            .await
            .status,
        200
    );
    assert_eq!(lists_fetched(&sandbox).await, 0);
}

#[tokio::test]
async fn a_tar_does_not_take_a_list_that_was_asked_for_before_it() {
    let (sandbox, proxy) = start().await;
    let old_list = proxy.get("/v1/packages/package-sample/files").await.text();
    sandbox.take_calls().await;
    sandbox.fault(json!({ "path": "/package-sample/files", "hold": true, "status": 200, "body": old_list })).await;
    let file = format!("{SAMPLE}hello.txt");
    let tar = format!("{SAMPLE}?tar");
    let later = async {
        sandbox.wait_for_requests(1).await;
        add_files(&sandbox, json!([{ "name": "new", "content": "x" }])).await;
        let release = async {
            sandbox.wait_for_requests(2).await;
            sandbox.release().await;
        };
        tokio::join!(proxy.get(&tar), release).0
    };
    let (_, tar) = tokio::join!(proxy.send("HEAD", &file, ""), later);
    assert_eq!(unpack(&tar.bytes)["new"], b"x");
}

#[tokio::test]
async fn a_list_that_is_cut_off_is_fetched_again() {
    let (sandbox, proxy) = start().await;
    add_files(
        &sandbox,
        (0..4000)
            .map(|number| json!({ "name": format!("{number}"), "content": "" }))
            .collect(),
    )
    .await;
    sandbox
        .fault(json!({ "path": "/package-sample/files", "cut_after": 300_000 }))
        .await;
    let listing = proxy.with("accept", "application/json").fetch(SAMPLE).await;
    assert_eq!(
        (
            listing["files"].as_array().unwrap().len(),
            lists_fetched(&sandbox).await
        ),
        (4001, 2)
    );
}

#[tokio::test]
async fn a_list_beyond_the_limit_is_fetched_and_refused_once() {
    let (mut masv, proxy) = scripted(|setup| setup).await;
    let opening = masv.answer(json_reply(
        r#"{"id":"l","package_id":"p","package_token":"a-token-of-some-length"}"#,
    ));
    tokio::join!(proxy.get("/files/links/l?secret=s"), opening);
    let item = json!({ "id": "x".repeat(100_000), "name": "a" });
    let list = json_reply(&Value::from(vec![item; 262]).to_string());
    let (replies, _) = tokio::join!(
        join_all((0..20).map(|_| proxy.get("/files/packages/p/a"))),
        masv.answer(list)
    );
    for reply in replies
        .iter()
        .chain([&proxy.get("/files/packages/p/a").await])
    {
        assert!(reply.problem(502, "list_too_large").contains("28 MiB"));
    }
    assert!(masv.is_idle());
}

#[tokio::test]
async fn deep_folders_are_listed_and_make_a_tar_in_proportion() {
    let (sandbox, proxy) = start().await;
    let folder = |number| format!("{number}/{}", "d/".repeat(495));
    add_files(
        &sandbox,
        (0..20)
            .map(|number| json!({ "name": "a", "path": folder(number), "content": "x" }))
            .collect(),
    )
    .await;
    let deepest = proxy
        .with("accept", "application/json")
        .fetch(&format!("{SAMPLE}{}", folder(7)))
        .await;
    assert_eq!(deepest["files"][0]["path"], folder(7) + "a");
    let tar = proxy.get(&format!("{SAMPLE}?tar")).await.bytes;
    assert_eq!(unpack(&tar)[&(folder(19) + "a")], b"x");
    assert!(tar.len() < 20 * 8192, "{}", tar.len());
}
