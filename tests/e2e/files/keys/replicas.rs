//! Keys on replicas that share a Redis.

use super::*;
use crate::support::redis::Redis;

async fn start() -> (Sandbox, Redis, [Proxy; 2]) {
    let sandbox = Sandbox::start().await;
    let redis = Redis::start().await;
    small_parts(&sandbox).await;
    let setup = || redis.replica(&sandbox).env("MASV_TEAM_ID", "team-main");
    let replicas = [setup().ready().await, setup().ready().await];
    (sandbox, redis, replicas)
}

/// The journal is written before each renewal of the record.
async fn wait_until_recorded(redis: &Redis, proxy: &Proxy, bytes: usize) {
    eventually("the parts", async || {
        proxy.metric("file_bytes_total").await == bytes as f64
    })
    .await;
    let name = redis.keys("upload|*").await.remove(0);
    for _ in 0..2 {
        let before = redis.ask(&["GET", &name]).await;
        eventually("a renewal", async || {
            redis.ask(&["GET", &name]).await != before
        })
        .await;
    }
}

#[tokio::test]
#[ignore = "needs redis-server"]
async fn another_replica_continues_after_the_loss_of_one() {
    let (sandbox, redis, [mut lost, other]) = start().await;
    let body = noise(TEN_PARTS, 1);
    let _wire = begin(&sandbox, &lost, FILE, &body, 8 * PART, 8).await;
    wait_until_recorded(&redis, &lost, 8 * PART).await;
    lost.process.kill().await;
    assert_continues(&sandbox, &other, &body).await;
    assert!(!redis.all_bytes_written().contains("editor@example.com"));
}

#[tokio::test]
#[ignore = "needs redis-server"]
async fn another_replica_takes_over_and_then_both_give_the_receipt() {
    let (sandbox, _redis, [one, other]) = start().await;
    let body = noise(TEN_PARTS, 1);
    let mut old = begin(&sandbox, &one, FILE, &body, 8 * PART, 8).await;
    assert_continues(&sandbox, &other, &body).await;
    assert!(reply_on(&mut old).await.contains("upload_superseded"));
    assert_eq!(
        send(&one, FILE, &body).await.ok(),
        send(&other, FILE, &body).await.ok()
    );
    assert_eq!(sandbox.stat("packages_created").await, 1);
}

#[tokio::test]
#[ignore = "needs redis-server"]
async fn a_replica_that_was_frozen_while_another_took_over_delivers_nothing() {
    let (sandbox, redis, [frozen, other]) = start().await;
    let body = noise(TEN_PARTS, 1);
    let mut old = begin(&sandbox, &frozen, FILE, &body, 8 * PART, 8).await;
    wait_until_recorded(&redis, &frozen, 8 * PART).await;
    frozen.process.signal(Signal::SIGSTOP);
    old.send(&body[8 * PART..]).await;
    let receipt = send(&other, FILE, &body).await.ok();
    frozen.process.signal(Signal::SIGCONT);
    let refusal = reply_on(&mut old).await;
    assert!(
        refusal.starts_with("HTTP/1.1 409") && refusal.contains("upload_superseded"),
        "{refusal}"
    );
    assert_eq!(send(&frozen, FILE, &body).await.ok(), receipt);
    assert_delivered_once(&sandbox, &other, &receipt, &single(&body)).await;
}

#[tokio::test]
#[ignore = "needs redis-server"]
async fn an_upload_whose_store_fails_sends_its_parts_and_is_delivered_when_the_store_is_back() {
    let (sandbox, mut redis, [one, other]) = start().await;
    let body = noise(TEN_PARTS, 1);
    let mut wire = begin(&sandbox, &one, FILE, &body, 2 * PART, 2).await;
    redis.process.kill().await;
    wire.send(&body[2 * PART..]).await;
    eventually("the parts", async || {
        sandbox.stat("parts_uploaded").await == 10
    })
    .await;
    one.process.line_with("cannot use the store").await;
    assert_eq!(sandbox.stat("packages_finalized").await, 0);

    let _redis = Redis::launch(redis.port, redis.directory, &[]).await;
    let receipt = receipt_on(&mut wire).await;
    eventually("the store", async || {
        send(&other, FILE, &body).await.json == receipt
    })
    .await;
    send(&other, FILE, &body[1..])
        .await
        .problem(422, "idempotency_key_reused");
    assert_delivered_once(&sandbox, &other, &receipt, &single(&body)).await;
}

#[tokio::test]
#[ignore = "needs redis-server"]
async fn a_replica_that_alone_has_lost_redis_does_not_finalize_what_another_has_taken_over() {
    let (sandbox, redis, [other, _]) = start().await;
    redis
        .ask(&["ACL", "SETUSER", "cut", "on", ">pw", "~*", "+@all"])
        .await;
    let url = format!("redis://cut:pw@127.0.0.1:{}", redis.port);
    let cut = other.setup.clone().env("MASV_PROXY_STORE", &url);
    let cut = cut.env("MASV_PROXY_FILES__OUTAGE", "1s").ready().await;
    let first = pack(&Folder::from([
        ("a".into(), noise(9, 1)),
        ("b".into(), noise(9, 2)),
    ]));
    let second = Folder::from([("a".into(), noise(9, 3)), ("c".into(), noise(TEN_PARTS, 4))]);
    let second_tar = pack(&second);

    let end = first.len() - 1024;
    let mut old = begin(&sandbox, &cut, FOLDER, &first, end, 2).await;
    eventually("the files", async || {
        sandbox.stat("files_finalized").await == 2
    })
    .await;
    redis.ask(&["ACL", "SETUSER", "cut", "-@all"]).await;
    let mut new = begin(&sandbox, &other, FOLDER, &second_tar, 1536 + PART, 2).await;
    old.send(&first[end..]).await;
    let refusal = reply_on(&mut old).await;
    assert!(
        refusal.starts_with("HTTP/1.1 503") && refusal.contains("store_unavailable"),
        "{refusal}"
    );
    assert_eq!(sandbox.stat("packages_finalized").await, 0);

    new.send(&second_tar[1536 + PART..]).await;
    assert_delivered_once(&sandbox, &other, &receipt_on(&mut new).await, &second).await;
}
