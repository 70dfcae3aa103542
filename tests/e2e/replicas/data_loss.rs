//! A Redis that forgets.

use nix::sys::signal::Signal;
use tempfile::TempDir;

use crate::support::redis::{KEY, Redis};
use crate::support::*;

#[tokio::test]
#[ignore = "needs redis-server"]
async fn an_upload_goes_on_at_another_replica_after_redis_restarts_empty() {
    let sandbox = Sandbox::start().await;
    let mut redis = Redis::start().await;
    let first = redis.replica(&sandbox).ready().await;
    let second = redis.replica(&sandbox).ready().await;
    let package = journey::create_portal_package(&first, "portal-foreign").await;
    redis.process.kill().await;
    let redis = Redis::launch(redis.port, TempDir::new().unwrap(), &[]).await;

    // A heartbeat may have met the outage. The answer must never be that the package is unknown.
    eventually("the upload goes on", async || {
        let status = journey::add_file(&second, &package).await.status;
        assert!(status == 201 || status == 503, "{status}");
        status == 201
    })
    .await;
    for replica in [&first, &second] {
        replica.process.line_with("has lost its data").await;
    }
    let stranger = redis
        .replica(&sandbox)
        .env("MASV_PROXY_STORE_KEY", &KEY.to_uppercase());
    assert_eq!(stranger.finish(&[]).await.code, Some(2));
}

#[tokio::test]
#[ignore = "needs redis-server"]
async fn what_a_replica_has_only_read_is_written_back_with_its_life() {
    let sandbox = Sandbox::start().await;
    let redis = Redis::start().await;
    let package =
        journey::create_portal_package(&*redis.replica(&sandbox).ready().await, "portal-foreign")
            .await;
    let reader = redis.replica(&sandbox).ready().await;
    journey::add_file(&reader, &package).await.ok();
    let entry = redis.keys(&package).await.remove(0);
    let expiry = async || {
        redis
            .ask(&["EXPIRETIME", &entry])
            .await
            .trim()
            .parse::<i64>()
            .unwrap()
    };
    let before = expiry().await;

    redis.ask(&["FLUSHALL"]).await;
    reader.process.line_with("has lost its data").await;
    assert!(expiry().await.abs_diff(before) < 60);
    journey::add_file(&*redis.replica(&sandbox).ready().await, &package)
        .await
        .ok();
}

#[tokio::test]
#[ignore = "needs redis-server"]
async fn the_last_writes_are_written_back_after_a_restart_from_a_snapshot() {
    let sandbox = Sandbox::start().await;
    let mut redis = Redis::with(&["--appendonly", "no"]).await;
    let proxy = redis.replica(&sandbox).ready().await;
    redis.ask(&["SAVE"]).await;
    let package = journey::create_portal_package(&proxy, "portal-foreign").await;
    redis.process.kill().await;
    let redis = Redis::launch(redis.port, redis.directory, &["--appendonly", "no"]).await;
    proxy
        .process
        .line_with("came back without some entries")
        .await;
    journey::add_file(&*redis.replica(&sandbox).ready().await, &package)
        .await
        .ok();
}

#[tokio::test]
#[ignore = "needs redis-server"]
async fn a_wrong_key_that_comes_first_after_a_loss_locks_nobody_out() {
    let sandbox = Sandbox::start().await;
    let redis = Redis::start().await;
    let proxy = redis.replica(&sandbox).ready().await;
    let package = journey::create_portal_package(&proxy, "portal-foreign").await;
    proxy.process.signal(Signal::SIGSTOP);
    redis.ask(&["FLUSHALL"]).await;
    let stranger = redis
        .replica(&sandbox)
        .env("MASV_PROXY_STORE_KEY", &KEY.to_uppercase())
        .ready()
        .await;
    proxy.process.signal(Signal::SIGCONT);

    proxy.process.line_with("has lost its data").await;
    stranger
        .process
        .line_with("MASV_PROXY_STORE_KEY is not the key")
        .await;
    journey::add_file(&*redis.replica(&sandbox).ready().await, &package)
        .await
        .ok();
}

#[tokio::test]
#[ignore = "needs redis-server"]
async fn a_policy_that_may_evict_is_warned_of() {
    let sandbox = Sandbox::start().await;
    let redis = Redis::with(&["--maxmemory-policy", "volatile-lru"]).await;
    let setup = redis.replica(&sandbox);
    assert!(
        !setup.finish(&["check"]).await.stdout.contains("evict"),
        "without a limit, nothing is evicted"
    );
    redis.ask(&["CONFIG", "SET", "maxmemory", "64mb"]).await;
    let report = setup.finish(&["check"]).await;
    assert!(
        report.code == Some(0) && report.stdout.contains("\"volatile-lru\", so it may evict"),
        "{}",
        report.stdout
    );
    setup
        .start()
        .await
        .process
        .line_with("Set maxmemory-policy noeviction")
        .await;
}

#[tokio::test]
#[ignore = "needs redis-server"]
async fn what_another_replica_has_deleted_is_not_written_back() {
    let sandbox = Sandbox::start().await;
    let redis = Redis::start().await;
    let holder = redis.replica(&sandbox).ready().await;
    let deleter = redis.replica(&sandbox).ready().await;
    holder.fetch(SAMPLE_DOWNLOAD).await;
    let lost = journey::create_portal_package(&holder, "portal-foreign").await;
    deleter
        .send("DELETE", "/v1/packages/package-sample", "")
        .await
        .ok();
    redis.ask(&["DEL", &redis.keys(&lost).await[0]]).await;
    redis.ask(&["CLIENT", "KILL", "TYPE", "normal"]).await;
    holder
        .process
        .line_with("came back without some entries")
        .await;
    assert_eq!(
        (
            redis.keys(&lost).await.len(),
            redis.keys("package-sample").await.len()
        ),
        (1, 0)
    );
}
