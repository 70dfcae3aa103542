//! What clients spend: the counts, quotas and bandwidth.

use futures_util::future::join_all;

use crate::support::redis::Redis;
use crate::support::*;

const HELLO: &str = "/files/packages/package-sample/hello.txt";
const HELLO_BYTES: u64 = 24;

async fn usage_of(setup: &Setup, client: &str) -> Value {
    let finished = setup.finish(&["usage", "--json"]).await;
    let rows: Vec<Value> = serde_json::from_str(&finished.stdout).expect(&finished.stderr);
    let row = rows
        .into_iter()
        .find(|row| row["client"] == client)
        .unwrap();
    json!([row["downloaded"], row["granted"], row["uploaded"]])
}

async fn wait_for_usage(setup: &Setup, client: &str, expected: [u64; 3]) {
    eventually(&format!("{expected:?}"), async || {
        usage_of(setup, client).await == json!(expected)
    })
    .await;
}

#[tokio::test]
async fn each_kind_is_counted_for_its_client_and_outlasts_a_crash() {
    let (_sandbox, mut proxy) =
        pair_with(|setup| setup.clients(&[("=1+1", ""), ("idle", "")], "")).await;
    let client = proxy.as_client(1);
    client
        .send("PUT", "/files/new/a?team=team-main", "12345")
        .await
        .ok();
    client.get(HELLO).await.ok();
    client.with("range", "bytes=0-9").get(HELLO).await.ok();
    client.fetch(SAMPLE_DOWNLOAD).await;
    client
        .get("/v1/packages/package-sample/files/absent/download")
        .await
        .assert_from_masv(404);
    journey::start_transfer(&client, "package-sample").await;
    let expected = [HELLO_BYTES + 10, 2 * HELLO_BYTES, 5];
    wait_for_usage(&proxy.setup, "=1+1", expected).await;
    let metrics = client.get("/_proxy/metrics").await.text();
    assert!(
        metrics.contains("usage_bytes_total{client=\"=1+1\",kind=\"granted\"} 48"),
        "{metrics}"
    );

    proxy.crash_and_restart().await;
    let csv = proxy.setup.finish(&["usage", "--csv"]).await.stdout;
    assert_eq!(
        csv,
        "client,downloaded,granted,uploaded\n'=1+1,34,48,5\nidle,0,0,0\n"
    );
    assert!(
        proxy
            .setup
            .finish(&["usage"])
            .await
            .stdout
            .contains("invoice is the authority")
    );
    assert!(
        proxy
            .setup
            .finish(&["usage", "--csv", "--month", "2020-01"])
            .await
            .stdout
            .contains("'=1+1,0,0,0")
    );
    let shown = proxy.as_client(1).fetch("/_proxy/status").await["usage"].take();
    assert_eq!(
        shown,
        json!([{ "client": "=1+1", "downloaded": 34, "granted": 48, "uploaded": 5, "download_quota": null }])
    );
}

#[tokio::test]
async fn a_quota_refuses_every_kind_of_download_before_it_starts_and_nothing_else() {
    let (sandbox, proxy) =
        pair_with(|setup| setup.clients(&[("a", "download_quota = '60B/day'"), ("b", "")], ""))
            .await;
    let client = proxy.as_client(1);
    client.get(HELLO).await.ok();
    client.fetch(SAMPLE_DOWNLOAD).await;
    sandbox.take_requests().await;
    for (method, path) in [
        ("GET", HELLO),
        ("GET", "/files/packages/package-sample/?tar"),
        ("GET", SAMPLE_DOWNLOAD),
        ("POST", "/v1/packages/package-sample/transfer"),
    ] {
        let reply = client.send(method, path, "").await;
        assert!(reply.problem(429, "quota_exceeded").contains("12 B left"));
        assert!(
            (1..=86_400).contains(&reply.header("retry-after").unwrap().parse::<u64>().unwrap())
        );
    }
    assert!(
        sandbox
            .take_calls()
            .await
            .iter()
            .all(|call| !call.contains("/download") && call.starts_with("GET "))
    );
    assert_eq!(
        client.with("range", "bytes=0-11").get(HELLO).await.status,
        206
    );
    client
        .send("PUT", "/files/new/a?team=team-main", "12345")
        .await
        .ok();
    proxy.as_client(2).get(HELLO).await.ok();
    assert_eq!(
        proxy
            .as_client(2)
            .get("/_proxy/metrics")
            .await
            .text()
            .matches("{client=\"a\"} 60")
            .count(),
        2
    );
}

#[tokio::test]
#[ignore = "needs redis-server"]
async fn replicas_agree_with_storage_and_cannot_overspend_a_quota() {
    const SIZE: u64 = 3 << 20;
    let sandbox = Sandbox::start().await;
    let redis = Redis::start().await;
    let setup = redis.replica(&sandbox).clients(
        &[("capped", "download_quota = '16MiB/month'"), ("free", "")],
        "",
    );
    let replicas = [setup.ready().await, setup.ready().await];
    let receipt = replicas[0]
        .as_client(2)
        .send("PUT", "/files/new/a?team=team-main", vec![7; SIZE as usize])
        .await
        .ok();
    let path = format!(
        "/files/packages/{}/a",
        receipt["package_id"].as_str().unwrap()
    );
    let statuses = async |client| {
        join_all((0..12).map(async |index| {
            replicas[index % 2]
                .as_client(client)
                .get(&path)
                .await
                .status
        }))
        .await
    };
    let mut capped = statuses(1).await;
    capped.sort();
    assert_eq!(capped, [&[200; 5][..], &[429; 7]].concat());
    assert_eq!(statuses(2).await, [200; 12]);
    assert_eq!(sandbox.stat("bytes_downloaded").await, 17 * SIZE);
    wait_for_usage(&setup, "capped", [5 * SIZE, 0, 0]).await;
    wait_for_usage(&setup, "free", [12 * SIZE, 0, SIZE]).await;
}

#[tokio::test]
#[ignore = "needs redis-server"]
async fn while_the_store_is_down_a_replica_judges_by_what_it_knows() {
    let sandbox = Sandbox::start().await;
    let mut redis = Redis::start().await;
    let setup = redis
        .replica(&sandbox)
        .clients(&[("capped", "download_quota = '50B/month'")], "");
    let proxy = setup.ready().await;
    proxy.as_client(1).get(HELLO).await.ok();
    wait_for_usage(&setup, "capped", [HELLO_BYTES, 0, 0]).await;
    redis.process.kill().await;
    proxy.as_client(1).get(HELLO).await.ok();
    proxy
        .as_client(1)
        .get(HELLO)
        .await
        .problem(429, "quota_exceeded");
    setup
        .ready()
        .await
        .as_client(1)
        .get(HELLO)
        .await
        .problem(503, "store_unavailable");
    let _redis = Redis::launch(redis.port, redis.directory, &[]).await;
    wait_for_usage(&setup, "capped", [2 * HELLO_BYTES, 0, 0]).await;
}

/// At this limit a part takes longer than `timeouts.stall`, and the rest would outlast the test.
#[tokio::test]
async fn a_bandwidth_limit_trips_no_stall_timer_and_a_reload_lifts_it_for_a_transfer_under_way() {
    let settings = |limit: &str| {
        format!("[files]\nretries = 0\nbandwidth = '{limit}'\n[timeouts]\nstall = '1s'")
    };
    let (_sandbox, proxy) = pair_with(|setup| setup.config(&settings("100kB/s"))).await;
    let receipt = proxy
        .send("PUT", "/files/new/a?team=team-main", vec![7; 250_000])
        .await
        .ok();
    let path = format!(
        "/files/packages/{}/a",
        receipt["package_id"].as_str().unwrap()
    );
    assert_eq!(proxy.get(&path).await.bytes, [7; 250_000]);

    let lift = async {
        eventually("the upload", async || {
            proxy.metric("file_transfers_active").await == 1.0
        })
        .await;
        proxy.setup.write("config.toml", settings("off"));
    };
    tokio::join!(
        proxy.send("PUT", "/files/new/b?team=team-main", vec![7; 20_000_000]),
        lift
    )
    .0
    .ok();
    assert!(
        proxy.process.output().contains("reloaded") && !proxy.process.output().contains("WARN"),
        "{}",
        proxy.process.output()
    );
}

#[tokio::test]
async fn a_mistyped_setting_is_named_with_its_line() {
    for (line, expected) in [
        ("download_quota = '2TB'", "2TB/month"),
        ("download_quota = 5", "2TB/month"),
        ("bandwidth = '200M'", "200Mbit/s"),
        ("teams = []", "one or more ids"),
        ("portals = ['acme.portal.example']", "subdomain"),
        ("team = ['T']", "teams"),
    ] {
        let setup = Setup::without_upstream()
            .config(&format!("[[clients]]\nname = 'a'\nfrom = '::1'\n{line}"));
        let refusal = setup.finish(&[]).await;
        assert!(
            refusal.code == Some(2)
                && refusal.stderr.contains("line 4")
                && refusal.stderr.contains(expected),
            "{}",
            refusal.stderr
        );
    }
}

#[tokio::test]
async fn only_a_transfer_that_is_plainly_an_import_is_free() {
    let (sandbox, proxy) =
        pair_with(|setup| setup.clients(&[("a", "download_quota = '0/day'")], "")).await;
    let client = proxy.as_client(1);
    let transfer = "/v1/packages/package-sample/transfer";
    let import = r#"{"cloud_connection_id": "connection-s3", "direction": "cloud_to_masv"}"#;
    for (method, path, body) in [
        ("GET", SAMPLE_DOWNLOAD, import),
        (
            "POST",
            transfer,
            r#"{"direction": "masv_to_cloud", "direction": "cloud_to_masv"}"#,
        ),
        (
            "POST",
            transfer,
            r#"{"direction": "cloud_to_masv", "Direction": "masv_to_cloud"}"#,
        ),
        ("POST", transfer, r#"{"Direction": "cloud_to_masv"}"#),
        ("POST", "/v1/transfers/transfer-sample/retry", import),
    ] {
        client
            .send(method, path, body)
            .await
            .problem(429, "quota_exceeded");
    }
    let calls = sandbox.take_calls().await;
    assert!(
        calls
            .iter()
            .all(|call| call.starts_with("GET ") && !call.contains("/download")),
        "{calls:?}"
    );
    client.send("POST", transfer, import).await;
    sandbox.wait_for_calls("POST", transfer, 1).await;
}

#[tokio::test]
async fn a_transfer_in_doubt_and_a_retry_count_and_a_refused_one_does_not() {
    let (sandbox, proxy) =
        pair_with(|setup| setup.clients(&[("a", "download_quota = '1GB/day'")], "")).await;
    let client = proxy.as_client(1);
    let granted = async || {
        client.fetch("/_proxy/status").await["usage"][0]["granted"]
            .as_u64()
            .unwrap()
            / HELLO_BYTES
    };
    for (mut fault, status, count) in [
        (json!({ "status": 400 }), 400, 0),
        (json!({ "drop": "after" }), 502, 1),
        (json!({ "status": 504 }), 504, 2),
    ] {
        fault["method"] = "POST".into();
        sandbox.fault(fault).await;
        let start = json!({ "cloud_connection_id": "connection-s3" });
        assert_eq!(
            client
                .post("/v1/packages/package-sample/transfer", start)
                .await
                .status,
            status
        );
        assert_eq!(granted().await, count);
    }
    journey::follow_transfer(&client, "package-sample").await;
    assert_eq!(granted().await, 4);
}

#[tokio::test]
async fn get_finishes_right_after_a_proxy_was_killed_with_most_of_the_quota_reserved() {
    let settings = "[[clients]]\nname = 'a'\nfrom = '127.0.0.1'\ndownload_quota = '30B/day'";
    let (sandbox, mut proxy) = pair_with(|setup| setup.config(settings)).await;
    sandbox
        .fault(json!({ "path": "/download", "hold": true }))
        .await;
    tokio::select! {
        _ = proxy.get(HELLO) => panic!("the download is held"),
        () = sandbox.wait_for_calls("GET", "/download", 1) => {}
    }
    proxy.crash_and_restart().await;
    let command = Setup::without_upstream();
    let fetched = command
        .finish(&["get", "package-sample", "out", "--url", &proxy.origin])
        .await;
    assert_eq!(fetched.code, Some(0), "{}", fetched.stderr);
    assert_eq!(
        std::fs::read(command.path("out/hello.txt")).unwrap().len() as u64,
        HELLO_BYTES
    );
}
