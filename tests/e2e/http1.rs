//! HTTP/1 to MASV: where a reply ends, and when its connection is used again.

use tokio::net::{TcpListener, TcpStream};

use crate::support::certs::Certs;
use crate::support::raw::{Call, Script, json_reply, scripted};
use crate::support::*;

/// Answers a call with `reply`. Returns the call's connection, and what the client got.
async fn call(script: &mut Script, proxy: &Proxy, method: &str, reply: &str) -> (usize, Reply) {
    let answer = async {
        let call = script.next().await;
        let connection = call.connection;
        call.reply(reply).await;
        connection
    };
    tokio::join!(answer, proxy.send(method, "/v1/x", ""))
}

async fn idle_connection(script: &mut Script, proxy: &Proxy) -> Call {
    let answer = async {
        let mut call = script.next().await;
        call.wire.send(json_reply("{}")).await;
        call
    };
    tokio::join!(answer, proxy.fetch("/v1/x")).0
}

#[tokio::test]
async fn a_connection_is_used_again_only_after_a_reply_that_leaves_it_clean() {
    let (mut script, proxy) = scripted(|setup| setup).await;
    let surplus = json_reply("[1]") + &json_reply("[2]");
    for (reply, is_reused) in [
        ("HTTP/1.1 200 OK\r\ncontent-length: 3\r\n\r\n[1]", true),
        (
            "HTTP/1.1 200 OK\r\ntransfer-encoding: chunked\r\n\r\n1;a=b\r\n[\r\n2\r\n1]\r\n0\r\nt: 1\r\n\r\n",
            true,
        ),
        (
            "HTTP/1.0 200 OK\r\nconnection: Keep-Alive\r\ncontent-length: 3\r\n\r\n[1]",
            true,
        ),
        ("HTTP/1.0 200 OK\r\ncontent-length: 3\r\n\r\n[1]", false),
        (
            "HTTP/1.1 200 OK\r\nconnection: keep-alive, Close\r\ncontent-length: 3\r\n\r\n[1]",
            false,
        ),
        (&surplus, false),
    ] {
        let (first, got) = call(&mut script, &proxy, "GET", reply).await;
        let (second, got_next) = call(&mut script, &proxy, "GET", &json_reply("[3]")).await;
        assert_eq!(
            (got.ok(), got_next.ok(), first == second),
            (json!([1]), json!([3]), is_reused),
            "{reply}"
        );
    }
}

#[tokio::test]
async fn a_reply_whose_end_is_in_doubt_is_an_error_and_its_connection_is_dropped() {
    let (mut script, proxy) = scripted(|setup| setup).await;
    let endless = format!("a: {}", "x".repeat(1 << 20));
    let crowded = "a: 1\r\n".repeat(101) + "\r\n";
    let mut connections = Vec::new();
    for rest in [
        "content-length: 3\r\ncontent-length: 2\r\n\r\n[1]",
        "content-length: +3\r\n\r\n[1]",
        "content-length: 18446744073709551619\r\n\r\n[1]",
        "content-length : 3\r\n\r\n[1]",
        "transfer-encoding: chunked\r\n\r\n2\r\n[1]\r\n0\r\n\r\n",
        "transfer-encoding: chunked\r\n\r\n3\r\n[1]\r\n\r\n\r\n",
        "transfer-encoding: chunked\r\n\r\n10000000000000003\r\n[1]\r\n0\r\n\r\n",
        &endless,
        &crowded,
    ] {
        let (connection, reply) = call(
            &mut script,
            &proxy,
            "POST",
            &format!("HTTP/1.1 200 OK\r\n{rest}"),
        )
        .await;
        reply.problem(502, "upstream_interrupted");
        assert!(!connections.contains(&connection), "{rest}");
        connections.push(connection);
    }
}

#[tokio::test]
async fn what_masv_says_unasked_is_not_the_next_reply() {
    let (mut script, proxy) = scripted(|setup| setup.args(&["--workers", "1"])).await;
    let mut first = idle_connection(&mut script, &proxy).await;
    first.wire.0.get_ref().set_nodelay(true).unwrap();
    first
        .wire
        .send("HTTP/1.1 408 Request Timeout\r\ncontent-length: 0\r\n\r\n")
        .await;
    // A round trip, so that those bytes are not still on their way.
    proxy.fetch("/_proxy/healthz").await;
    assert_eq!(
        call(&mut script, &proxy, "POST", &json_reply("[1]"))
            .await
            .1
            .ok(),
        json!([1])
    );
}

#[tokio::test]
async fn an_idle_connection_that_masv_has_closed_is_let_go() {
    let (mut script, proxy) = scripted(|setup| setup).await;
    let mut call = idle_connection(&mut script, &proxy).await;
    call.wire.close_sending_side().await;
    assert_eq!(call.wire.head().await, None);
}

#[tokio::test]
async fn over_tls_one_connection_serves_small_calls_and_large_bodies_pass() {
    let certs = Certs::generate();
    let sandbox = Sandbox::launch("127.0.0.1:0", None).await;
    let acceptor = certs.acceptor(b"http/1.1");
    let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
    let origin = format!("https://{}", listener.local_addr().unwrap());
    let target = sandbox.origin.replace("http://", "");
    tokio::spawn(async move {
        loop {
            let mut outer = acceptor
                .accept(listener.accept().await.unwrap().0)
                .await
                .unwrap();
            let mut inner = TcpStream::connect(&target).await.unwrap();
            tokio::spawn(
                async move { tokio::io::copy_bidirectional(&mut outer, &mut inner).await },
            );
        }
    });
    let proxy = Setup::new(&origin)
        .args(&["--upstream-ca", &certs.path("ca.pem")])
        .ready()
        .await;
    for _ in 0..3 {
        proxy.fetch(SAMPLE_FILES).await;
    }
    let calls = sandbox.take_requests().await;
    assert!(
        calls.len() > 3
            && calls
                .iter()
                .rev()
                .take(3)
                .all(|call| call.connection == calls[calls.len() - 1].connection)
    );

    for bytes in [16_000, 17_000, 3 << 20] {
        let description = "x".repeat(bytes);
        let tag = json!({ "name": "Large", "description": description });
        assert!(
            proxy.post("/v1/teams/team-main/tags", tag).await.ok()["description"] == description
        );
        assert!(
            proxy
                .get("/v1/teams/team-main/tags")
                .await
                .text()
                .contains(&format!("\"{description}\""))
        );
    }
}
