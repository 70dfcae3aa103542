//! Connections to MASV: trust, the egress proxy, and what may be sent again.

use std::sync::Arc;

use bytes::Bytes;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::{TcpListener, TcpStream};

use crate::support::certs::Certs;
use crate::support::raw::{json_reply, scripted};
use crate::support::*;

#[tokio::test]
async fn only_an_idempotent_request_is_repeated_when_its_connection_dies() {
    let (mut script, proxy) = scripted(|setup| setup).await;
    let die_then_answer = async {
        drop(script.next().await);
        script.answer(json_reply("{}")).await
    };
    tokio::join!(proxy.fetch("/v1/x"), die_then_answer);

    let (reply, ()) = tokio::join!(proxy.post("/v1/x", json!({})), async {
        drop(script.next().await)
    });
    assert!(
        reply
            .problem(502, "upstream_interrupted")
            .contains("may have taken effect")
    );
    assert!(script.is_idle());
}

#[tokio::test]
async fn closed_idle_connections_and_goaway_cause_no_error_and_no_repeat() {
    let certs = Certs::generate();
    for tls in [None, Some(&certs)] {
        let sandbox = Sandbox::launch("127.0.0.1:0", tls).await;
        let proxy = Setup::new(&sandbox.origin)
            .args(&["--upstream-ca", &certs.path("ca.pem"), "--workers", "1"])
            .ready()
            .await;
        for _ in 0..20 {
            sandbox.control("close-connections", json!({})).await;
            // A round trip through both, so that the close is not still on its way.
            sandbox.stat("requests").await;
            proxy.fetch("/_proxy/healthz").await;
            journey::create_team_package(&proxy).await;
        }
        sandbox
            .fault(json!({ "method": "POST", "drop": "after" }))
            .await;
        proxy
            .post("/v1/teams/team-main/packages", json!({}))
            .await
            .problem(502, "upstream_interrupted");
        assert_eq!(sandbox.stat("packages_created").await, 21);
    }
}

#[tokio::test]
async fn connections_are_reused_until_their_maximum_age() {
    let (sandbox, proxy) =
        pair_with(|setup| setup.env("MASV_PROXY_TIMEOUTS__CONNECTION_AGE", "500ms")).await;
    let mut connections = Vec::new();
    eventually("a third connection", async || {
        proxy.fetch("/v1/teams").await;
        connections.extend(
            sandbox
                .take_requests()
                .await
                .iter()
                .map(|call| call.connection),
        );
        connections.chunk_by(PartialEq::eq).count() == 3
    })
    .await;
    assert!(connections.len() > 3, "{connections:?}");
}

#[tokio::test]
async fn an_untrusted_or_absent_upstream_is_explained() {
    let certs = Certs::generate();
    let sandbox = Sandbox::launch("127.0.0.1:0", Some(&certs)).await;
    let proxy = Setup::new(&sandbox.origin).start().await;
    assert!(
        proxy
            .get("/v1/teams")
            .await
            .problem(502, "upstream_tls")
            .contains("--upstream-ca")
    );
    assert_eq!(sandbox.stat("requests").await, 0);
    Setup::new(&sandbox.origin)
        .env("SSL_CERT_FILE", &certs.path("ca.pem"))
        .ready()
        .await;

    assert!(
        Setup::without_upstream()
            .start()
            .await
            .get("/v1/teams")
            .await
            .problem(502, "upstream_unreachable")
            .contains("127.0.0.1:1")
    );
}

#[tokio::test]
async fn https_proxy_carries_every_call_unless_no_proxy_says_otherwise() {
    let certs = Certs::generate();
    let sandbox = Sandbox::launch("127.0.0.1:0", Some(&certs)).await;
    let egress = TcpListener::bind("127.0.0.1:0").await.unwrap();
    let url = format!("http://user:pass@{}", egress.local_addr().unwrap());
    let setup = Setup::new(&sandbox.origin)
        .password_only()
        .args(&["--upstream-ca", &certs.path("ca.pem")])
        .env("HTTPS_PROXY", &url);
    let target = sandbox.origin.trim_start_matches("https://").to_owned();
    let tunnel = tokio::spawn(async move {
        let mut tunnels = tokio::task::JoinSet::new();
        loop {
            let mut client = egress.accept().await.unwrap().0;
            let mut head = Vec::new();
            while !head.ends_with(b"\r\n\r\n") {
                head.push(client.read_u8().await.unwrap());
            }
            let head = String::from_utf8(head).unwrap();
            assert!(
                head.starts_with(&format!("CONNECT {target} "))
                    && head.contains("Basic dXNlcjpwYXNz"),
                "{head}"
            );
            client.write_all(b"HTTP/1.1 200 OK\r\n\r\n").await.unwrap();
            let mut upstream = TcpStream::connect(&target).await.unwrap();
            tunnels.spawn(async move {
                tokio::io::copy_bidirectional(&mut client, &mut upstream).await
            });
        }
    });
    let proxy = setup.ready().await;
    proxy.fetch(SAMPLE_FILES).await;
    tunnel.abort();
    assert!(tunnel.await.unwrap_err().is_cancelled());
    let detail = proxy
        .get(SAMPLE_FILES)
        .await
        .problem(502, "upstream_unreachable");
    assert!(
        detail.contains("through HTTPS_PROXY") && !detail.contains("pass"),
        "{detail}"
    );

    setup
        .env("NO_PROXY", "127.0.0.1")
        .ready()
        .await
        .fetch(SAMPLE_FILES)
        .await;
}

/// Answers each `/v1/x` call on HTTP/2 as the next of `steps` says, and tells of each that it saw.
async fn http2_upstream(
    certs: &Certs,
    steps: &'static [&'static str],
) -> (String, tokio::sync::mpsc::UnboundedReceiver<&'static str>) {
    let acceptor = certs.acceptor(b"h2");
    let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
    let origin = format!("https://{}", listener.local_addr().unwrap());
    let (seen, receiver) = tokio::sync::mpsc::unbounded_channel();
    let steps = Arc::new(std::sync::Mutex::new(steps.iter()));
    tokio::spawn(async move {
        loop {
            let mut connection = h2::server::Builder::new()
                .max_concurrent_streams(1)
                .handshake(
                    acceptor
                        .accept(listener.accept().await.unwrap().0)
                        .await
                        .unwrap(),
                )
                .await
                .unwrap();
            let steps = steps.clone();
            let seen = seen.clone();
            tokio::spawn(async move {
                while let Some(Ok((request, mut reply))) = connection.accept().await {
                    let step = if request.uri().path() == "/v1/x" {
                        *steps.lock().unwrap().next().unwrap()
                    } else {
                        "teams"
                    };
                    seen.send(step).unwrap();
                    if step == "answer slowly and go away" {
                        tokio::time::sleep(std::time::Duration::from_millis(200)).await;
                        connection.graceful_shutdown();
                    }
                    match step {
                        "refuse" => reply.send_reset(h2::Reason::REFUSED_STREAM),
                        "read, then go away" => connection.abrupt_shutdown(h2::Reason::NO_ERROR),
                        _ => {
                            let mut body =
                                reply.send_response(http::Response::new(()), false).unwrap();
                            body.send_data(Bytes::from_static(br#"[{"id":"T"}]"#), step != "cut")
                                .unwrap();
                            if step == "cut" {
                                tokio::task::yield_now().await;
                                let _ = futures_util::FutureExt::now_or_never(connection.accept());
                                body.send_reset(h2::Reason::NO_ERROR);
                            }
                        }
                    }
                }
            });
        }
    });
    (origin, receiver)
}

#[tokio::test]
async fn http2_repeats_a_post_only_on_the_promise_that_it_was_not_read() {
    let certs = Certs::generate();
    let (origin, mut seen) =
        http2_upstream(&certs, &["refuse", "answer", "read, then go away", "cut"]).await;
    let proxy = Setup::new(&origin)
        .args(&["--upstream-ca", &certs.path("ca.pem")])
        .ready()
        .await;
    proxy.post("/v1/x", json!({})).await.ok();
    proxy
        .post("/v1/x", json!({}))
        .await
        .problem(502, "upstream_interrupted");
    proxy
        .post("/v1/x", json!({}))
        .await
        .problem(502, "upstream_interrupted");
    let mut steps = Vec::new();
    seen.recv_many(&mut steps, 10).await;
    assert_eq!(
        steps,
        ["teams", "refuse", "answer", "read, then go away", "cut"]
    );
}

#[tokio::test]
async fn a_connection_stuck_in_an_answered_body_holds_up_no_other_call() {
    let listener = tokio::net::TcpSocket::new_v4().unwrap();
    listener.set_recv_buffer_size(1024).unwrap();
    socket2::SockRef::from(&listener).set_tcp_mss(512).unwrap();
    listener.bind(([127, 0, 0, 1], 0).into()).unwrap();
    let (mut script, proxy) = raw::scripted_on(listener.listen(8).unwrap(), |setup| setup).await;
    let refuse = async {
        let mut call = script.next().await;
        call.wire
            .send("HTTP/1.1 413 Too Large\r\ncontent-length: 0\r\n\r\n")
            .await;
        call
    };
    let (refusal, _unread) = tokio::join!(proxy.send("POST", "/v1/x", " ".repeat(1 << 20)), refuse);
    refusal.assert_from_masv(413);
    tokio::join!(proxy.fetch("/v1/x"), script.answer(json_reply("{}")));
}

#[tokio::test]
async fn bodies_larger_than_any_window_cross_http2_both_ways() {
    let certs = Certs::generate();
    let sandbox = Sandbox::launch("127.0.0.1:0", Some(&certs)).await;
    let proxy = Setup::new(&sandbox.origin)
        .args(&["--upstream-ca", &certs.path("ca.pem")])
        .ready()
        .await;
    for bytes in [1 << 20, 5 << 20] {
        let description = "x".repeat(bytes - 100);
        let body = json!({ "name": "Large", "description": description }).to_string();
        let reply = proxy
            .send("POST", "/v1/teams/team-main/tags", body)
            .await
            .ok();
        assert!(reply["description"] == description);
    }

    let mut client = raw::Wire::to(&proxy).await;
    client
        .send("POST /v1/teams/team-main/tags HTTP/1.1\r\nhost: localhost\r\ntransfer-encoding: chunked\r\n\r\n")
        .await;
    client
        .send(format!(
            "200000\r\n{{\"name\":\"Cut\"}}{}\r\n",
            " ".repeat(0x200000 - 14)
        ))
        .await;
    client.close_sending_side().await;
    assert!(client.rest().await.unwrap().contains("invalid_body"));
    assert!(
        !proxy
            .get("/v1/teams/team-main/tags")
            .await
            .text()
            .contains("Cut")
    );
}

#[tokio::test]
async fn a_post_that_is_queued_at_a_goaway_is_sent_once() {
    let certs = Certs::generate();
    let (origin, mut seen) =
        http2_upstream(&certs, &["answer slowly and go away", "answer", "answer"]).await;
    let proxy = Setup::new(&origin)
        .args(&["--upstream-ca", &certs.path("ca.pem")])
        .ready()
        .await;
    for reply in
        futures_util::future::join_all([0; 3].map(|_| proxy.send("POST", "/v1/x", ""))).await
    {
        reply.ok();
    }
    assert_eq!(
        seen.recv_many(&mut Vec::new(), 10).await,
        4,
        "the teams, and each POST once"
    );
}
