//! Several proxies on one Redis.

mod data_loss;
mod key_rotation;
mod reaching;
mod upgrade;

use tempfile::TempDir;

use crate::support::certs::Certs;
use crate::support::process::free_port;
use crate::support::redis::{KEY, Redis};
use crate::support::*;

#[tokio::test]
#[ignore = "needs redis-server"]
async fn any_replica_goes_on_with_what_another_began_and_they_share_one_link() {
    let sandbox = Sandbox::start().await;
    let redis = Redis::start().await;
    let first = redis.replica(&sandbox).ready().await;
    let second = redis.replica(&sandbox).ready().await;
    let package = journey::create_portal_package(&first, "portal-foreign").await;
    journey::upload(&second, &package, &journey::content(0)).await;
    journey::open_foreign_link(&second).await;
    first.fetch(FOREIGN_DOWNLOAD).await;

    futures_util::future::join_all(
        [&first, &second, &first, &second].map(|proxy| proxy.fetch(SAMPLE_DOWNLOAD)),
    )
    .await;
    assert_eq!(sandbox.stat("links_created").await, 1);

    let written = redis.all_bytes_written();
    assert!(written.contains(&format!("|write|{package}")));
    assert!(
        sandbox
            .secrets()
            .await
            .iter()
            .all(|secret| !written.contains(secret))
    );
    assert!(!std::fs::exists(first.setup.path(".local")).unwrap());
}

#[tokio::test]
#[ignore = "needs redis-server"]
async fn warm_requests_never_touch_it() {
    let sandbox = Sandbox::start().await;
    let redis = Redis::start().await;
    let clients = [("app", ""), ("ingest", "role = \"upload\"")];
    let proxy = redis.replica(&sandbox).clients(&clients, "").ready().await;
    let app = proxy.as_client(1);
    let ingest = proxy.as_client(2);
    let packages = [
        journey::create_portal_package(&ingest, "portal-open").await,
        journey::create_team_package(&ingest).await,
    ];
    journey::open_foreign_link(&app).await;
    let calls = async || {
        for path in [
            TEAM_PACKAGES,
            SAMPLE_FILES,
            SAMPLE_DOWNLOAD,
            FOREIGN_DOWNLOAD,
            "/v1/transfers/transfer-sample",
        ] {
            app.fetch(path).await;
        }
        app.fetch("/v1/packages/package-sample/transfer").await;
        journey::add_file(&app, "package-draft").await.ok();
        for package in &packages {
            journey::add_file(&ingest, package).await.ok();
        }
    };
    calls().await;
    eventually("all is written", async || {
        app.fetch("/_proxy/status").await["store"]["pending_writes"] == 0
    })
    .await;
    redis.ask(&["CONFIG", "RESETSTAT"]).await;
    calls().await;
    let statistics = redis.ask(&["INFO", "commandstats"]).await;
    let commands: Vec<_> = statistics
        .lines()
        .filter_map(|line| Some(line.split_once(':')?.0))
        .collect();
    assert_eq!(commands, ["cmdstat_config|resetstat"]);
}

#[tokio::test]
#[ignore = "needs redis-server"]
async fn while_it_is_down_the_proxy_works_and_writes_follow_later() {
    let sandbox = Sandbox::start().await;
    let mut redis = Redis::start().await;
    let first = redis.replica(&sandbox).ready().await;
    let second = redis.replica(&sandbox).ready().await;
    let earlier = journey::create_portal_package(&first, "portal-foreign").await;
    redis.process.kill().await;

    journey::all(&first).await;
    journey::add_file(&first, &earlier).await.ok();
    let later = journey::create_portal_package(&first, "portal-foreign").await;
    journey::add_file(&second, &later)
        .await
        .problem(503, "store_unavailable");
    first.process.line_with("cannot use the store").await;
    assert_eq!(first.setup.finish(&["check"]).await.code, Some(1));
    assert!(
        first.metric("store_pending_writes").await > 0.0
            && first.metric("store_errors_total").await > 0.0
    );
    redis
        .replica(&sandbox)
        .ready()
        .await
        .fetch(SAMPLE_FILES)
        .await;

    let _redis = Redis::launch(redis.port, redis.directory, &[]).await;
    first.process.line_with("works again").await;
    for package in [earlier, later] {
        eventually("the other replica has it", async || {
            journey::add_file(&second, &package).await.status == 201
        })
        .await;
    }
}

#[tokio::test]
#[ignore = "needs redis-server"]
async fn a_wrong_key_is_an_error_and_destroys_nothing() {
    let sandbox = Sandbox::start().await;
    let redis = Redis::start().await;
    let package =
        journey::create_portal_package(&*redis.replica(&sandbox).ready().await, "portal-foreign")
            .await;
    let before = redis.all_bytes_written();
    let stranger = redis
        .replica(&sandbox)
        .env("MASV_PROXY_STORE_KEY", &KEY.to_uppercase());
    let refusal = stranger.finish(&[]).await;
    assert_eq!(refusal.code, Some(2));
    assert!(
        refusal
            .stderr
            .contains("MASV_PROXY_STORE_KEY is not the key"),
        "{}",
        refusal.stderr
    );
    assert_eq!(stranger.finish(&["check"]).await.code, Some(1));
    assert_eq!(redis.all_bytes_written(), before);
    journey::add_file(&*redis.replica(&sandbox).ready().await, &package)
        .await
        .ok();
}

#[tokio::test]
#[ignore = "needs redis-server"]
async fn over_tls_with_a_password() {
    let sandbox = Sandbox::start().await;
    let certs = Certs::generate();
    let port = free_port().to_string();
    let cert = certs.path("server.pem");
    let key = certs.path("server.key");
    let tls = [
        "--tls-port",
        &port,
        "--tls-cert-file",
        &cert,
        "--tls-key-file",
        &key,
        "--tls-auth-clients",
        "no",
    ];
    let args = [&tls[..], &["--requirepass", "redis-password"]].concat();
    let redis = Redis::launch("0".into(), TempDir::new().unwrap(), &args).await;
    let untrusting = redis.replica(&sandbox).env(
        "MASV_PROXY_STORE",
        &format!("rediss://:wrong-password@127.0.0.1:{port}"),
    );
    let trusting = untrusting
        .clone()
        .env("MASV_PROXY_STORE_CA", &certs.path("ca.pem"));
    for (setup, cause) in [(&untrusting, "certificate"), (&trusting, "WRONGPASS")] {
        let warning = setup
            .start()
            .await
            .process
            .line_with("cannot use the store")
            .await;
        assert!(
            warning.contains(cause) && !warning.contains("wrong-password"),
            "{warning}"
        );
    }
    let mut proxy = trusting
        .env("MASV_PROXY_STORE_PASSWORD", "redis-password")
        .ready()
        .await;
    let package = journey::create_portal_package(&proxy, "portal-foreign").await;
    proxy.crash_and_restart().await;
    journey::add_file(&proxy, &package).await.ok();
}

#[tokio::test]
#[ignore = "needs redis-server"]
async fn a_lock_is_renewed_for_as_long_as_its_work_takes() {
    let sandbox = Sandbox::start().await;
    let redis = Redis::with(&["--rename-command", "EVAL", ""]).await;
    let first = redis.replica(&sandbox).ready().await;
    let second = redis.replica(&sandbox).ready().await;
    sandbox
        .fault(json!({ "method": "POST", "path": "/links", "hold": true }))
        .await;
    let observer = async {
        eventually("a replica has the lock", async || {
            !redis.keys("|claim|*").await.is_empty()
        })
        .await;
        let claim = redis.keys("|claim|*").await.remove(0);
        let expiry = async || {
            redis
                .ask(&["PEXPIRETIME", &claim])
                .await
                .trim()
                .parse::<i64>()
                .unwrap()
        };
        let owner = redis.ask(&["GET", &claim]).await;
        let first_expiry = expiry().await;
        eventually("it is renewed", async || expiry().await > first_expiry).await;
        assert_eq!(redis.ask(&["GET", &claim]).await, owner);
        sandbox.release().await;
    };
    tokio::join!(
        first.fetch(SAMPLE_DOWNLOAD),
        second.fetch(SAMPLE_DOWNLOAD),
        observer
    );
    assert_eq!(sandbox.stat("links_created").await, 1);
    assert_eq!(
        redis.keys("|claim|*").await,
        [""; 0],
        "it is released, although this server runs no scripts"
    );
}
