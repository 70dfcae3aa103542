//! Passwords, client certificates and Sentinel.

use tempfile::TempDir;

use crate::support::certs::Certs;
use crate::support::process::{Process, command, free_port};
use crate::support::redis::Redis;
use crate::support::*;

async fn assert_shares_uploads(setup: Setup) {
    let package = journey::create_portal_package(&*setup.ready().await, "portal-foreign").await;
    journey::add_file(&*setup.ready().await, &package)
        .await
        .ok();
}

async fn assert_check_fails(setup: &Setup, cause: &str) {
    let report = setup.finish(&["check"]).await;
    assert!(
        report.code != Some(0) && report.stdout.contains(cause),
        "{cause}: {}",
        report.stdout
    );
}

#[tokio::test]
#[ignore = "needs redis-server"]
async fn a_refused_password_is_named() {
    let sandbox = Sandbox::start().await;
    let redis = Redis::with(&["--requirepass", "redis-password"]).await;
    let with_password = |password| {
        redis
            .replica(&sandbox)
            .env("MASV_PROXY_STORE_PASSWORD", password)
    };
    for proxy in [
        with_password("8675309").ready().await,
        with_password("").ready().await,
    ] {
        proxy.fetch(SAMPLE_FILES).await;
        proxy
            .process
            .line_with("it wants another password: check MASV_PROXY_STORE_PASSWORD")
            .await;
        assert_eq!(
            proxy.fetch("/_proxy/status").await["store"]["working"],
            false
        );
        assert!(!proxy.process.output().contains("8675309"));
    }
}

#[tokio::test]
#[ignore = "needs redis-server"]
async fn a_line_ending_on_the_password_works_whether_or_not_the_server_has_it() {
    let sandbox = Sandbox::start().await;
    for required in ["redis-password", "redis-password\n"] {
        let redis = Redis::with(&["--requirepass", required]).await;
        assert_shares_uploads(
            redis
                .replica(&sandbox)
                .env("MASV_PROXY_STORE_PASSWORD", "redis-password\n"),
        )
        .await;
    }
}

#[tokio::test]
#[ignore = "needs redis-server"]
async fn with_a_client_certificate() {
    let sandbox = Sandbox::start().await;
    let certs = Certs::generate();
    let port = free_port().to_string();
    let [cert, key, ca] = ["server.pem", "server.key", "ca.pem"].map(|name| certs.path(name));
    let tls = [
        "--tls-port",
        &port,
        "--tls-cert-file",
        &cert,
        "--tls-key-file",
        &key,
        "--tls-ca-cert-file",
        &ca,
    ];
    let redis = Redis::launch("0".into(), TempDir::new().unwrap(), &tls).await;
    let setup = redis
        .replica(&sandbox)
        .env("MASV_PROXY_STORE", &format!("rediss://127.0.0.1:{port}"));
    let setup = setup.env("MASV_PROXY_STORE_CA", &ca);
    assert_check_fails(&setup, "store_client_cert_file").await;

    let (cert, key) = certs.issue("replica", &["replica.test"]);
    let setup = setup.clone().env(
        "MASV_PROXY_STORE_CLIENT_CERT_FILE",
        &setup.write("client.pem", cert),
    );
    assert_check_fails(&setup, "needs store_client_key_file").await;
    let setup = setup.env("MASV_PROXY_STORE_CLIENT_KEY_FILE", "client.key");
    setup.write("client.key", certs.issue("other", &[]).1);
    assert_check_fails(&setup, "belong together").await;
    setup.write("client.key", key);
    assert_shares_uploads(setup).await;
}

struct Sentinel {
    address: String,
    process: Process,
    _directory: TempDir,
}

impl Sentinel {
    /// Watches `primary` under the name `Uploads`, and returns once it knows a replica.
    async fn start(primary: &Redis, login: &str) -> Self {
        let port = free_port();
        let directory = TempDir::new().unwrap();
        let settings = format!(
            "bind 127.0.0.1\nport {port}\n{login}\n\
             sentinel monitor Uploads 127.0.0.1 {} 1\nsentinel down-after-milliseconds Uploads 1000\n\
             sentinel failover-timeout Uploads 3000\n",
            primary.port
        );
        std::fs::write(directory.path().join("sentinel.conf"), settings).unwrap();
        let process = Process::spawn(
            command("redis-server")
                .args(["sentinel.conf", "--sentinel"])
                .current_dir(&directory),
        );
        process.line_with("+slave").await;
        Self {
            address: format!("127.0.0.1:{port}"),
            process,
            _directory: directory,
        }
    }
}

#[tokio::test]
#[ignore = "needs redis-server"]
async fn an_upload_outlasts_a_failover() {
    let sandbox = Sandbox::start().await;
    let mut primary = Redis::with(&["--repl-diskless-sync-delay", "0"]).await;
    let standby = Redis::with(&["--replicaof", "127.0.0.1", &primary.port]).await;
    standby.process.line_with("Finished with success").await;
    let sentinel = Sentinel::start(&primary, "requirepass sentinel-password").await;
    let setup = primary
        .replica(&sandbox)
        .env("MASV_PROXY_STORE", "redis://Uploads/2");
    let setup = setup.env("MASV_PROXY_STORE_SENTINELS", &sentinel.address);
    assert_check_fails(&setup, "MASV_PROXY_STORE_SENTINEL_PASSWORD").await;
    let setup = setup.env("MASV_PROXY_STORE_SENTINEL_PASSWORD", "sentinel-password");
    assert_check_fails(
        &setup.clone().env("MASV_PROXY_STORE", "redis://other"),
        "knows no primary named",
    )
    .await;

    // The first sentinel is down.
    let setup = setup.env(
        "MASV_PROXY_STORE_SENTINELS",
        &format!("127.0.0.1:1, {}", sentinel.address),
    );
    let first = setup.ready().await;
    let second = setup.ready().await;
    let before = journey::create_portal_package(&first, "portal-foreign").await;
    journey::add_file(&first, &before).await.ok();
    primary.process.kill().await;
    journey::add_file(&first, &before).await.ok();
    let during = journey::create_portal_package(&first, "portal-foreign").await;

    sentinel.process.line_with("+switch-master").await;
    first.process.line_with("works again").await;
    eventually("the other replica follows", async || {
        journey::add_file(&second, &before).await.status == 201
    })
    .await;
    for package in [&before, &during] {
        journey::upload(&second, package, &journey::content(0)).await;
        assert!(
            standby
                .ask(&["-n", "2", "KEYS", "*"])
                .await
                .contains(package)
        );
    }
}

#[tokio::test]
#[ignore = "needs redis-server"]
async fn the_commands_in_the_manual_are_all_that_an_acl_must_grant() {
    let manual = include_str!("../../../docs/state.md");
    let rule = |start| manual.lines().find(|line| line.starts_with(start)).unwrap();
    let sandbox = Sandbox::start().await;
    let primary = Redis::with(&["--repl-diskless-sync-delay", "0"]).await;
    let standby = Redis::with(&["--replicaof", "127.0.0.1", &primary.port]).await;
    standby.process.line_with("Finished with success").await;
    let user: Vec<_> = ["ACL", "SETUSER"]
        .into_iter()
        .chain(rule("user proxy ").split(' ').skip(1))
        .collect();
    assert_eq!(primary.ask(&user).await.trim(), "OK");
    let sentinel = Sentinel::start(
        &primary,
        &format!("user default off\n{}", rule("user finder ")),
    )
    .await;

    let setup = primary
        .replica(&sandbox)
        .env("MASV_PROXY_STORE", "redis://proxy@Uploads/2");
    let setup = setup.env("MASV_PROXY_STORE_SENTINELS", &sentinel.address);
    let setup = setup
        .env("MASV_PROXY_STORE_PASSWORD", "PASSWORD")
        .env("MASV_PROXY_STORE_SENTINEL_PASSWORD", "PASSWORD");
    assert_check_fails(&setup, "store_sentinel_user").await;
    let setup = setup.env("MASV_PROXY_STORE_SENTINEL_USER", "finder");
    assert_shares_uploads(setup.clone()).await;
    let proxy = setup.ready().await;
    proxy.fetch(SAMPLE_DOWNLOAD).await;
    proxy
        .send("DELETE", "/v1/packages/package-sample", "")
        .await
        .ok();
    proxy.process.assert_no_warning();
}

#[tokio::test]
#[ignore = "needs redis-server"]
async fn a_user_needs_scripts_or_all_of_a_transaction() {
    let sandbox = Sandbox::start().await;
    let redis = Redis::start().await;
    let url = format!("redis://proxy@127.0.0.1:{}", redis.port);
    let setup = redis
        .replica(&sandbox)
        .env("MASV_PROXY_STORE", &url)
        .env("MASV_PROXY_STORE_PASSWORD", "PASSWORD");
    let grant = async |commands: &str| {
        let rule = format!(
            "ACL SETUSER proxy reset on >PASSWORD ~masv-proxy:* +get +set +del +pttl +scan {commands}"
        );
        let words: Vec<_> = rule.split_whitespace().collect();
        assert_eq!(redis.ask(&words).await.trim(), "OK");
    };
    for commands in [
        "",
        "+watch",
        "+watch +multi",
        "+watch +exec",
        "+multi +exec",
    ] {
        grant(commands).await;
        assert_check_fails(&setup, "Add +eval").await;
        let refused = setup.finish(&[]).await;
        assert_eq!(refused.code, Some(2), "{commands}");
        assert!(refused.stderr.contains("Add +eval"), "{}", refused.stderr);
    }
    for commands in ["+eval", "+watch +multi +exec"] {
        grant(commands).await;
        let proxy = setup.ready().await;
        let client = proxy.with("idempotency-key", commands);
        client
            .send("PUT", "/files/new/a?team=team-main", "x")
            .await
            .ok();
        proxy.process.assert_no_warning();
    }
}
