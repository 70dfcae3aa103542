//! Changing the store's key.

use crate::support::redis::{KEY, Redis};
use crate::support::*;

const NEW_KEY: &str = "fedcba9876543210fedcba9876543210";
const UNRELATED_KEY: &str = "a key that no store was written with";
const COMPLETE: &str = "the old key can go";

fn with_keys(setup: &Setup, key: &str, previous: &str) -> Setup {
    setup
        .clone()
        .env("MASV_PROXY_STORE_KEY", key)
        .env("MASV_PROXY_STORE_KEY_PREVIOUS", previous)
}

async fn assert_refused(setup: Setup, cause: &str) {
    let refusal = setup.finish(&[]).await;
    assert!(
        refusal.code == Some(2) && refusal.stderr.contains(cause),
        "{}",
        refusal.stderr
    );
    assert!(
        [KEY, NEW_KEY, UNRELATED_KEY]
            .iter()
            .all(|key| !refusal.stderr.contains(key))
    );
}

#[tokio::test]
async fn a_rotation_survives_a_crash_and_wrong_keys_change_nothing() {
    let (sandbox, proxy) = pair().await;
    let setup = proxy.setup.clone();
    let plain = journey::create_portal_package(&proxy, "portal-foreign").await;
    drop(proxy);
    let old = journey::create_portal_package(
        &*with_keys(&setup, KEY, "").ready().await,
        "portal-foreign",
    )
    .await;
    assert_refused(
        with_keys(&setup, NEW_KEY, UNRELATED_KEY),
        "set MASV_PROXY_STORE_KEY_PREVIOUS to that key",
    )
    .await;
    assert_refused(with_keys(&setup, "", KEY), "needs the new key").await;

    let mut proxy = with_keys(&setup, NEW_KEY, KEY).ready().await;
    proxy.process.line_with("key rotation has begun").await;
    proxy.process.kill().await;
    assert_refused(
        with_keys(&setup, KEY, ""),
        "MASV_PROXY_STORE_KEY is not the key",
    )
    .await;
    for previous in ["", UNRELATED_KEY] {
        assert_refused(
            with_keys(&setup, NEW_KEY, previous),
            "a key rotation is unfinished",
        )
        .await;
    }

    let mut proxy = proxy.setup.ready().await;
    let during = journey::create_portal_package(&proxy, "portal-foreign").await;
    proxy.process.line_with(COMPLETE).await;
    proxy.setup = with_keys(&setup, NEW_KEY, "");
    proxy.crash_and_restart().await;
    for package in [plain, old, during] {
        journey::add_file(&proxy, &package).await.ok();
    }
    let file = std::fs::read(setup.path(".local/state/masv-proxy/state.db")).unwrap();
    assert!(
        sandbox
            .secrets()
            .await
            .iter()
            .all(|secret| !String::from_utf8_lossy(&file).contains(secret))
    );
}

#[tokio::test]
#[ignore = "needs redis-server"]
async fn replicas_change_the_key_one_by_one_and_no_call_fails() {
    let sandbox = Sandbox::start().await;
    let redis = Redis::start().await;
    let mut old = redis.replica(&sandbox).ready().await;
    let before = journey::create_portal_package(&old, "portal-foreign").await;

    let new = with_keys(&old.setup, NEW_KEY, KEY).ready().await;
    new.process.line_with("key rotation waits").await;
    let [from_new, from_old] = [
        journey::create_portal_package(&new, "portal-foreign").await,
        journey::create_portal_package(&old, "portal-foreign").await,
    ];
    journey::add_file(&old, &from_new).await.ok();
    journey::add_file(&new, &from_old).await.ok();

    old.setup = new.setup.clone();
    old.crash_and_restart().await;
    for replica in [&old, &new] {
        replica.process.line_with(COMPLETE).await;
    }
    let last = with_keys(&new.setup, NEW_KEY, "").ready().await;
    for package in [before, from_new, from_old] {
        assert!(
            redis
                .ask(&["TTL", &redis.keys(&package).await[0]])
                .await
                .trim()
                .parse::<i64>()
                .unwrap()
                > 0
        );
        journey::add_file(&last, &package).await.ok();
    }
    assert_refused(
        redis.replica(&sandbox),
        "MASV_PROXY_STORE_KEY is not the key",
    )
    .await;
}

#[tokio::test]
async fn a_key_is_the_same_with_and_without_a_line_ending() {
    let (_sandbox, mut proxy) = pair_with(|setup| with_keys(&setup, &format!("{KEY}\n"), "")).await;
    let package = journey::create_portal_package(&proxy, "portal-foreign").await;
    let file = proxy.setup.write("key", format!("{KEY}\n"));
    proxy.setup = with_keys(&proxy.setup, "", "").env("MASV_PROXY_STORE_KEY_FILE", &file);
    proxy.crash_and_restart().await;
    journey::add_file(&proxy, &package).await.ok();
}
