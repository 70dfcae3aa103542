//! Probes, shutdown, metrics and the status page.

use nix::sys::signal::Signal;

use crate::support::process::{address_in, free_port};
use crate::support::*;

#[tokio::test]
async fn it_starts_before_masv_and_stays_ready_through_an_outage() {
    let address = format!("127.0.0.1:{}", free_port());
    let proxy = Setup::new(&format!("http://{address}")).start().await;
    proxy.fetch("/_proxy/healthz").await;
    proxy.process.line_with("not ready, and trying again").await;
    proxy.get("/_proxy/readyz").await.problem(503, "not_ready");

    let sandbox = Sandbox::launch(&address, None).await;
    proxy.wait_until_ready().await;
    for path in [
        "/_proxy/healthz",
        "/_proxy/readyz",
        "/_proxy/metrics",
        "/_proxy/status",
        "/_proxy/",
    ] {
        proxy.fetch(path).await;
    }
    assert_eq!(sandbox.take_calls().await, ["GET /v1/teams api-key 200"]);

    drop(sandbox);
    eventually("the outage shows", async || {
        proxy.get("/v1/teams").await.status == 502
    })
    .await;
    proxy.fetch("/_proxy/readyz").await;
}

#[tokio::test]
async fn on_sigterm_calls_under_way_finish() {
    let (sandbox, mut proxy) = pair().await;
    sandbox.fault(json!({ "hold": true })).await;
    let stop = async {
        sandbox.wait_for_requests(1).await;
        proxy.process.signal(Signal::SIGTERM);
        let address = proxy.origin.trim_start_matches("http://");
        eventually("it stops listening", async || {
            tokio::net::TcpStream::connect(address).await.is_err()
        })
        .await;
        sandbox.release().await;
    };
    tokio::join!(proxy.fetch(SAMPLE_FILES), stop);
    assert_eq!(proxy.process.exit_code().await, Some(0));
}

#[tokio::test]
async fn during_the_delay_it_is_not_ready_and_still_serves() {
    let (_sandbox, mut proxy) =
        pair_with(|setup| setup.env("MASV_PROXY_SHUTDOWN__DELAY", "1h")).await;
    proxy.process.signal(Signal::SIGTERM);
    proxy.process.line_with("shutting down").await;
    proxy.get("/_proxy/readyz").await.problem(503, "not_ready");
    Client::new(&proxy.origin).fetch(SAMPLE_FILES).await;
    proxy.process.signal(Signal::SIGINT);
    assert_eq!(proxy.process.exit_code().await, Some(0));
}

#[tokio::test]
async fn a_call_that_outlasts_the_deadline_is_cut() {
    let (sandbox, mut proxy) =
        pair_with(|setup| setup.env("MASV_PROXY_SHUTDOWN__DEADLINE", "100ms")).await;
    sandbox.fault(json!({ "hold": true })).await;
    let stop = async {
        sandbox.wait_for_requests(1).await;
        proxy.process.signal(Signal::SIGTERM);
    };
    tokio::join!(proxy.request("GET", "/v1/teams").send(), stop)
        .0
        .unwrap_err();
    assert_eq!(proxy.process.exit_code().await, Some(0));
    proxy.process.line_with("cutting off 1 connections").await;
}

#[tokio::test]
async fn systemd_is_told_of_start_and_stop() {
    let setup = Setup::without_upstream();
    let systemd = tokio::net::UnixDatagram::bind(setup.path("notify")).unwrap();
    let proxy = setup
        .clone()
        .env("NOTIFY_SOCKET", &setup.path("notify"))
        .start()
        .await;
    for expected in ["READY=1\n", "STOPPING=1\n"] {
        let mut message = Vec::with_capacity(64);
        tokio::time::timeout(HANG, systemd.recv_buf(&mut message))
            .await
            .unwrap()
            .unwrap();
        assert_eq!(message, expected.as_bytes());
        proxy.process.signal(Signal::SIGTERM);
    }
}

#[tokio::test]
async fn metrics_count_by_template_and_hold_no_id() {
    let (sandbox, proxy) = pair_with(Setup::password_only).await;
    proxy.fetch(SAMPLE_FILES).await;
    proxy.fetch(SAMPLE_FILES).await;
    sandbox
        .control("revoke", json!({ "kinds": ["management"] }))
        .await;
    proxy.fetch(SAMPLE_FILES).await;
    proxy.get("/made-up").await;
    let labels =
        r#"{client="local",route="GET /packages/{package}/files",token="management",status="200"}"#;
    for (series, value) in [
        (&*format!("masv_proxy_requests_total{labels}"), 3.0),
        (
            &*format!("masv_proxy_request_duration_seconds_count{labels}"),
            3.0,
        ),
        ("errors_total{reason=\"unknown_path\"}", 1.0),
        ("cache_hits_total", 2.0),
        ("cache_misses_total", 1.0),
        ("renewals_total", 1.0),
        ("replays_total", 1.0),
        ("lookups_total", 2.0),
        ("logins_total", 1.0),
        ("cached_tokens", 2.0),
        ("masv_proxy_ready", 1.0),
    ] {
        assert_eq!(proxy.metric(series).await, value, "{series}");
    }
    assert!((259_000.0..259_200.0).contains(&proxy.metric("user_token_seconds_left").await));

    proxy.get("/v1/made-up/package-sample").await;
    proxy.send("MADE-UP", "/v1/teams", "").await;
    let metrics = proxy.get("/_proxy/metrics").await.text().to_lowercase();
    assert!(!metrics.contains("package-sample") && !metrics.contains("made-up"));
}

#[tokio::test]
async fn request_ids_and_trace_context_pass_and_are_logged() {
    let (sandbox, proxy) = pair().await;
    let trace = "00-0af7651916cd43dd8448eb211c80319c-b7ad6b7169203331-01";
    proxy
        .with("x-request-id", "r-1")
        .with("traceparent", trace)
        .fetch("/v1/teams")
        .await;
    let headers = &sandbox.take_requests().await[0].headers;
    assert_eq!(
        (&headers["x-request-id"], &headers["traceparent"]),
        (&json!("r-1"), &json!(trace))
    );
    proxy
        .process
        .line_with(&format!("request_id=\"r-1\" traceparent=\"{trace}\""))
        .await;
}

#[tokio::test]
async fn a_client_sees_only_its_own_activity_and_the_operator_sees_all() {
    let clients = [("first", ""), ("second", "role = \"read-only\"")];
    let (sandbox, proxy) =
        pair_with(|setup| setup.clients(&clients, "admin_listen = \"127.0.0.1:0\"")).await;
    let admin = Client::new(&address_in(
        &proxy.process.line_with("serving probes").await,
    ));
    let first = proxy.as_client(1);
    let second = proxy.as_client(2);
    let stranger = proxy.as_client(3);
    journey::open_foreign_link(&first).await;
    second
        .get(SAMPLE_DOWNLOAD)
        .await
        .problem(403, "role_forbids");
    for path in ["/_proxy/", "/_proxy/status"] {
        for (viewer, expected) in [
            (&first, [true, false]),
            (&second, [false, true]),
            (&admin, [true, true]),
        ] {
            let text = viewer.get(path).await.text();
            assert_eq!(
                ["link-foreign", "role_forbids"].map(|part| text.contains(part)),
                expected,
                "{text}"
            );
        }
    }
    assert_eq!(
        second.fetch("/_proxy/status").await["accounts"][0]["cached_tokens"]["read"],
        0
    );
    second
        .get("/_proxy/metrics")
        .await
        .problem(403, "role_forbids");
    stranger
        .get("/_proxy/")
        .await
        .problem(403, "client_not_allowed");
    stranger
        .with("host", "pod.cluster")
        .fetch("/_proxy/readyz")
        .await;

    sandbox.take_calls().await;
    let scraper = admin.with("x-forwarded-for", "192.0.2.3");
    scraper.fetch("/_proxy/metrics").await;
    scraper
        .get("/_proxy/status")
        .await
        .problem(403, "client_not_allowed");
    admin.get("/v1/teams").await.problem(404, "unknown_path");
    assert_eq!(sandbox.take_calls().await, [""; 0]);
}
