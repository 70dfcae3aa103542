//! What the releases stored, opened by this build. `.ci/run` builds them.

mod jobs;

use futures_util::future::join_all;

use crate::support::process::BINARY;
use crate::support::redis::{KEY, Redis};
use crate::support::*;

const RELEASES: [&str; 3] = ["7466115", "953ac00", LAST_RELEASE];
const LAST_RELEASE: &str = "0568edd";

fn released(commit: &str) -> String {
    let folder = std::env::var("RELEASES").expect("RELEASES must name a folder of released builds");
    format!("{folder}/masv-proxy-{commit}")
}

/// The two builds that share a Redis during a rolling upgrade, in both orders.
fn orders() -> [[String; 2]; 2] {
    [
        [released(LAST_RELEASE), BINARY.into()],
        [BINARY.into(), released(LAST_RELEASE)],
    ]
}

fn with_clients(setup: Setup) -> Setup {
    setup.clients(&[("manager", ""), ("uploader", "role = \"upload\"")], "")
}

/// What a proxy can do only with the entries that `Stored::by` has left, one of each kind.
struct Stored {
    portal_package: String,
    own_package: String,
    transfers: [String; 2],
}

impl Stored {
    async fn by(proxy: &Proxy, sandbox: &Sandbox) -> Self {
        let manager = proxy.as_client(1);
        let uploader = proxy.as_client(2);
        manager.fetch(SAMPLE_DOWNLOAD).await;
        journey::open_foreign_link(&manager).await;
        let own = journey::start_transfer(&manager, "package-sample").await;
        let foreign = manager
            .post(
                "/v1/packages/package-foreign/transfer",
                json!({ "credentials": {} }),
            )
            .await
            .id();
        // No search reaches the transfer's package behind these.
        sandbox.add_packages(60).await;
        Self {
            portal_package: journey::create_portal_package(&manager, "portal-foreign").await,
            own_package: journey::create_team_package(&uploader).await,
            transfers: [own, foreign].map(|id| format!("/v1/transfers/{id}")),
        }
    }

    async fn assert_usable_at(&self, proxy: &Proxy, sandbox: &Sandbox) {
        let manager = proxy.as_client(1);
        journey::add_file(&manager, &self.portal_package).await.ok();
        journey::add_file(&proxy.as_client(2), &self.own_package)
            .await
            .ok();
        for path in [
            SAMPLE_DOWNLOAD,
            FOREIGN_DOWNLOAD,
            &self.transfers[0],
            &self.transfers[1],
        ] {
            manager.fetch(path).await;
        }
        assert_eq!(sandbox.stat("links_created").await, 1);
        proxy.process.assert_no_warning();
    }
}

/// Fills the store with a release, and then replaces that process with this build.
async fn assert_opens_whole(setup: Setup, release: &str, sandbox: &Sandbox) {
    let mut proxy = with_clients(setup)
        .program(&released(release))
        .ready()
        .await;
    let stored = Stored::by(&proxy, sandbox).await;
    proxy.setup = proxy.setup.program(BINARY);
    proxy.crash_and_restart().await;
    stored.assert_usable_at(&proxy, sandbox).await;
}

#[tokio::test]
#[ignore = "needs the releases"]
async fn a_state_directory_of_each_release_opens_whole() {
    for key in ["", KEY, &format!("{KEY}\n")] {
        for release in RELEASES {
            let sandbox = Sandbox::start().await;
            let setup = Setup::new(&sandbox.origin).env("MASV_PROXY_STORE_KEY", key);
            assert_opens_whole(setup, release, &sandbox).await;
        }
    }
}

#[tokio::test]
#[ignore = "needs redis-server and the releases"]
async fn a_redis_of_each_release_opens_whole() {
    for release in RELEASES {
        let sandbox = Sandbox::start().await;
        let redis = Redis::start().await;
        assert_opens_whole(redis.replica(&sandbox), release, &sandbox).await;
    }
}

#[tokio::test]
#[ignore = "needs redis-server and the releases"]
async fn both_releases_use_each_others_entries_in_one_redis() {
    for [writer, reader] in orders() {
        let sandbox = Sandbox::start().await;
        let redis = Redis::start().await;
        let setup = with_clients(redis.replica(&sandbox));
        let writer = setup.clone().program(&writer).ready().await;
        let reader = setup.program(&reader).ready().await;
        Stored::by(&writer, &sandbox)
            .await
            .assert_usable_at(&reader, &sandbox)
            .await;
    }
}

#[tokio::test]
#[ignore = "needs redis-server and the releases"]
async fn each_release_waits_for_the_link_that_the_other_is_creating() {
    for [first, second] in orders() {
        let sandbox = Sandbox::start().await;
        let redis = Redis::with(&["--slowlog-log-slower-than", "0"]).await;
        let replicas = join_all(
            [first, second]
                .map(async |build| redis.replica(&sandbox).program(&build).ready().await),
        );
        let replicas = replicas.await;
        sandbox.take_requests().await;
        sandbox
            .fault(json!({ "method": "POST", "path": "/links", "hold": true }))
            .await;
        let meanwhile = async {
            sandbox.wait_for_requests(2).await;
            let release = async {
                let tries = async || {
                    redis
                        .ask(&["SLOWLOG", "GET", "-1"])
                        .await
                        .matches("|claim|")
                        .count()
                        > 5
                };
                eventually("the second replica waits for the lock", tries).await;
                sandbox.release().await;
            };
            tokio::join!(replicas[1].fetch(SAMPLE_DOWNLOAD), release);
        };
        tokio::join!(replicas[0].fetch(SAMPLE_DOWNLOAD), meanwhile);
        assert_eq!(sandbox.stat("links_created").await, 1);
    }
}

#[tokio::test]
#[ignore = "needs redis-server and the releases"]
async fn the_key_can_change_while_the_last_release_shares_the_redis() {
    const NEW_KEY: &str = "fedcba9876543210fedcba9876543210";
    let rotating = |setup: Setup| {
        setup
            .env("MASV_PROXY_STORE_KEY", NEW_KEY)
            .env("MASV_PROXY_STORE_KEY_PREVIOUS", KEY)
    };
    let run = async |[first, second]: [String; 2]| {
        let sandbox = Sandbox::start().await;
        let redis = Redis::start().await;
        let setup = with_clients(redis.replica(&sandbox)).env("MASV_TEAM_ID", "team-main");
        let mut old_key = setup.clone().program(&second).ready().await;
        let stored = Stored::by(&old_key, &sandbox).await;
        let new_key = rotating(setup.clone().program(&first)).ready().await;
        new_key.process.line_with("key rotation waits").await;
        let package = journey::create_portal_package(&new_key.as_client(1), "portal-foreign").await;
        journey::add_file(&old_key.as_client(1), &package)
            .await
            .ok();
        let send = async |proxy: &Proxy| {
            proxy
                .as_client(1)
                .with("idempotency-key", "k")
                .send("PUT", "/files/new/a?to=a@example.com", "abc")
                .await
                .ok()
        };
        let receipt = send(if first == BINARY { &new_key } else { &old_key }).await;
        let is_counted = async || {
            setup
                .finish(&["usage", "--json"])
                .await
                .stdout
                .contains("\"uploaded\": 3")
        };
        eventually("the count is in the store", is_counted).await;

        old_key.setup = rotating(old_key.setup);
        old_key.crash_and_restart().await;
        for replica in [&old_key, &new_key] {
            replica.process.line_with("the old key can go").await;
        }
        let last = setup.env("MASV_PROXY_STORE_KEY", NEW_KEY).ready().await;
        assert_eq!(
            (send(&last).await, sandbox.mails().await.len()),
            (receipt, 1)
        );
        assert_eq!(
            last.as_client(1).fetch("/_proxy/status").await["usage"][0]["uploaded"],
            3
        );
        stored.assert_usable_at(&last, &sandbox).await;
    };
    join_all(orders().map(run)).await;
}
