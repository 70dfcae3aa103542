//! Timeouts and limits.

use std::time::Duration;

use crate::support::process::BINARY;
use crate::support::raw::{Wire, exchange, json_reply, scripted};
use crate::support::*;

const GET: &str = "GET /v1/x HTTP/1.1\r\nhost: localhost\r\n\r\n";

fn impatient(setup: Setup) -> Setup {
    setup.config(
        "[timeouts]\nconnect = \"1s\"\nreply = \"1s\"\nstall = \"1s\"\nclient_idle = \"1s\"",
    )
}

#[tokio::test]
async fn an_upstream_that_hangs_gives_a_504() {
    let (mut script, proxy) = scripted(impatient).await;
    assert!(
        tokio::join!(proxy.get("/v1/x"), script.next())
            .0
            .problem(504, "upstream_timeout")
            .contains("timeouts.reply")
    );
    let stall = async {
        let mut call = script.next().await;
        call.wire
            .send("HTTP/1.1 200 OK\r\ncontent-length: 9\r\n\r\n")
            .await;
        call
    };
    assert!(
        tokio::join!(proxy.get("/v1/x"), stall)
            .0
            .problem(504, "upstream_timeout")
            .contains("timeouts.stall")
    );

    let mut client = Wire::to(&proxy).await;
    client.send(GET).await;
    let mut call = script.next().await;
    call.wire
        .send("HTTP/1.1 200 OK\r\ncontent-length: 9\r\n\r\n[1,")
        .await;
    let head = client.head().await.unwrap();
    assert!(
        client.body(&head).await.is_none(),
        "a stall midway ends the connection"
    );

    let mute = tokio::net::TcpListener::bind("127.0.0.1:0").await.unwrap();
    let proxy = impatient(Setup::new(&format!(
        "https://{}",
        mute.local_addr().unwrap()
    )))
    .start()
    .await;
    assert!(
        proxy
            .get("/v1/x")
            .await
            .problem(504, "upstream_timeout")
            .contains("timeouts.connect")
    );
}

#[tokio::test]
async fn idle_slow_and_stuck_clients_are_dropped() {
    let (mut script, proxy) = scripted(impatient).await;
    let after = async |start: &str| {
        let mut client = Wire::to(&proxy).await;
        client.send(start).await;
        client.rest().await.unwrap()
    };
    let stalled = "POST /v1/x HTTP/1.1\r\nhost: localhost\r\ncontent-length: 9\r\n\r\n{";
    let (silent, slow, idle, stalled) = tokio::join!(
        after(""),
        after("GET /v1/x HT"),
        after("GET /_proxy/healthz HTTP/1.1\r\nhost: localhost\r\n\r\n"),
        after(stalled)
    );
    assert!(
        silent.is_empty()
            && slow.is_empty()
            && idle.ends_with("ok\n")
            && stalled.contains("request_timeout")
    );

    let mut never_reads = Wire::to(&proxy).await;
    never_reads.send(GET).await;
    // Returns when the proxy hangs up, as no buffer takes this much.
    tokio::time::timeout(
        HANG,
        script.next().await.reply(json_reply(&" ".repeat(64 << 20))),
    )
    .await
    .unwrap();
}

#[tokio::test]
async fn slow_but_steady_transfers_outlast_every_timeout() {
    let (mut script, proxy) = scripted(impatient).await;
    let trickle = async |wire: &mut Wire| {
        let mut pace = tokio::time::interval(Duration::from_millis(100));
        for _ in 0..20 {
            pace.tick().await;
            wire.send("x").await;
        }
    };
    let mut client = Wire::to(&proxy).await;
    let send = async {
        client
            .send(format!(
                "POST /v1/x HTTP/1.1\r\nhost: localhost\r\ncontent-length: {}\r\n\r\n{}",
                (2 << 20) + 20,
                "x".repeat(2 << 20)
            ))
            .await;
        trickle(&mut client).await;
        let head = client.head().await.unwrap();
        client.body(&head).await
    };
    let answer = async {
        let mut call = script.next().await;
        call.wire.body(&call.head).await.unwrap();
        call.wire
            .send("HTTP/1.1 200 OK\r\ncontent-length: 20\r\n\r\n")
            .await;
        trickle(&mut call.wire).await;
    };
    assert_eq!(tokio::join!(send, answer).0, Some(vec![b'x'; 20]));
}

#[tokio::test]
async fn large_heads_are_refused() {
    let proxy = Setup::without_upstream().start().await;
    proxy
        .with("x-large", &"x".repeat(70_000))
        .get("/v1/teams")
        .await
        .problem(431, "headers_too_large");
    let many = format!(
        "GET /v1/teams HTTP/1.1\r\nhost: localhost\r\n{}\r\n",
        "a: b\r\n".repeat(101)
    );
    assert!(exchange(&proxy, many).await.starts_with("HTTP/1.1 431"));
}

#[tokio::test]
async fn a_connection_over_the_limit_is_told_so_and_probes_get_through() {
    let (_sandbox, proxy) = pair_with(|setup| {
        setup
            .env("MASV_PROXY_MAX_CONNECTIONS", "2")
            .args(&["--admin-listen", "127.0.0.1:0"])
    })
    .await;
    let held = [Wire::to(&proxy).await, Wire::to(&proxy).await];
    assert!(
        proxy
            .get("/v1/teams")
            .await
            .problem(503, "too_many_connections")
            .contains("max_connections")
    );
    Client::new(&process::address_in(
        &proxy.process.line_with("probes").await,
    ))
    .fetch("/_proxy/readyz")
    .await;
    drop(held);
    eventually("room", async || proxy.get("/v1/teams").await.status == 200).await;
}

#[tokio::test]
async fn stalled_bodies_make_way_at_the_limit_on_connections() {
    let (_sandbox, proxy) =
        pair_with(|setup| setup.config("max_connections = 2\ntimeouts.stall = '1h'")).await;
    let mut stalled = Vec::new();
    for sent in [10, 17 << 10] {
        let head = "PUT /v1/tags/T HTTP/1.1\r\nhost: localhost\r\ncontent-length: 99999\r\n\r\n";
        stalled
            .push_mut(Wire::to(&proxy).await)
            .send(format!("{head}{}", " ".repeat(sent)))
            .await;
    }
    proxy
        .get("/v1/teams")
        .await
        .problem(503, "too_many_connections");
    eventually("room", async || proxy.get("/v1/teams").await.status == 200).await;
    for mut client in stalled {
        assert!(client.head().await.unwrap().starts_with("HTTP/1.1 408"));
    }
}

#[tokio::test]
async fn running_out_of_file_descriptors_does_not_end_the_process() {
    let sandbox = Sandbox::start().await;
    let setup = Setup::new(&sandbox.origin);
    let proxy = setup
        .start_with(setup.command("sh", &["-c", "ulimit -n 40; exec \"$0\"", BINARY]))
        .await;
    let held = futures_util::future::join_all((0..60).map(|_| Wire::to(&proxy))).await;
    assert!(
        proxy
            .process
            .line_with("cannot accept")
            .await
            .contains("ulimit -n")
    );
    drop(held);
    eventually("service", async || {
        proxy.get(SAMPLE_FILES).await.status == 200
    })
    .await;
}
