//! Connections from clients, and the process's own streams.

use std::io::{BufRead, BufReader};
use std::os::fd::OwnedFd;
use std::os::unix::net::UnixStream;

use futures_util::future::join_all;
use tokio::io::{AsyncReadExt, AsyncWriteExt};

use crate::support::process::{BINARY, Process, free_port};
use crate::support::raw::{Wire, exchange, header, json_reply, scripted};
use crate::support::*;

const GET: &str = "GET /v1/teams HTTP/1.1\r\nhost: localhost\r\n\r\n";

fn refused_post(length: usize, more: &str) -> String {
    format!(
        "POST /v1/teams/T/api_keys HTTP/1.1\r\nhost: localhost\r\n{more}content-length: {length}\r\n\r\n"
    )
}

#[tokio::test]
async fn after_a_refusal_the_body_is_read_and_the_connection_goes_on() {
    let (_sandbox, proxy) = pair().await;
    for length in [2, 900_000] {
        let mut client = Wire::to(&proxy).await;
        client.send(refused_post(length, "")).await;
        // A round trip, so that the refusal is ready before the body comes.
        proxy.fetch("/_proxy/healthz").await;
        client.send(vec![b' '; length]).await;
        let head = client.head().await.unwrap();
        assert!(
            head.starts_with("HTTP/1.1 403") && client.body(&head).await.is_some(),
            "{head}"
        );
        if header(&head, "connection") != Some("close") {
            client.send(GET).await;
            assert!(client.head().await.unwrap().starts_with("HTTP/1.1 200"));
        }
    }
}

#[tokio::test]
async fn a_client_that_sends_a_large_body_before_it_reads_gets_the_refusal() {
    let (sandbox, proxy) =
        pair_with(|setup| setup.clients(&[("viewer", "role = 'read-only'")], "")).await;
    let body = vec![b' '; 60_000_000];
    for call in [
        "POST /v1/teams/team-main/packages",
        "PUT /files/new/a.mov?team=team-main",
    ] {
        let length = format!("content-length: {}\r\n\r\n", body.len());
        for (framing, end) in [
            (format!("expect: 100-continue\r\n{length}"), ""),
            (length, ""),
            (
                format!("transfer-encoding: chunked\r\n\r\n{:x}\r\n", body.len()),
                "\r\n0\r\n\r\n",
            ),
        ] {
            let mut client = Wire::to(&proxy).await;
            client
                .send(format!(
                    "{call} HTTP/1.1\r\nhost: localhost\r\nx-forwarded-for: 192.0.2.1\r\n{framing}"
                ))
                .await;
            client.send(&body).await;
            client.send(end).await;
            let head = client.head().await.unwrap();
            assert!(
                head.starts_with("HTTP/1.1 403") && head.contains("role_forbids"),
                "{call} {framing}: {head}"
            );
        }
    }
    assert_eq!(sandbox.take_calls().await, [""; 0]);
}

#[tokio::test]
async fn stalled_bodies_hold_up_no_other_call() {
    let chunked = "transfer-encoding: chunked\r\n\r\n100000";
    // Only bodies that really fill the budget cost the others their replay.
    for (framing, sent, statuses) in [
        (chunked, 17 << 10, &[401, 200][..]),
        ("content-length: 1048576\r\n", 17 << 10, &[401, 200]),
        (chunked, (1 << 20) - 1, &[]),
    ] {
        let (sandbox, proxy) =
            pair_with(|setup| setup.env("MASV_PROXY_TIMEOUTS__STALL", "1h")).await;
        let path = "/v1/packages/package-sample";
        let mut stalled = Vec::new();
        for _ in 0..70 {
            let mut client = Wire::to(&proxy).await;
            client
                .send(format!(
                    "PUT /v1/tags/T HTTP/1.1\r\nhost: localhost\r\n{framing}\r\n{}",
                    " ".repeat(sent)
                ))
                .await;
            stalled.push(client);
        }
        proxy.fetch(path).await;
        if !statuses.is_empty() {
            sandbox.revoke().await;
        }
        proxy
            .send("PUT", path, format!("{{{}}}", " ".repeat(500_000)))
            .await
            .ok();
        let calls = sandbox
            .take_requests()
            .await
            .into_iter()
            .filter(|call| call.method == "PUT" && call.path == path);
        let answers: Vec<_> = calls.map(|call| call.status.unwrap()).collect();
        assert_eq!(
            answers,
            if statuses.is_empty() {
                &[200]
            } else {
                statuses
            },
            "{framing} {sent}"
        );
    }
}

#[tokio::test]
async fn draining_is_bounded_and_the_reply_then_says_close() {
    let (_sandbox, proxy) = pair().await;
    for more in ["", "expect: 100-continue\r\n"] {
        let mut never_sends = Wire::to(&proxy).await;
        never_sends.send(refused_post(2, more)).await;
        let reply = never_sends.rest().await.unwrap();
        assert!(
            reply.starts_with("HTTP/1.1 403") && header(&reply, "connection") == Some("close"),
            "{reply}"
        );
    }
    let mut endless = Wire::to(&proxy).await;
    endless.send(refused_post(1 << 40, "")).await;
    let piece = vec![b' '; 1 << 20];
    let mut sent = 0;
    while endless.0.write_all(&piece).await.is_ok() {
        sent += 1;
        assert!(sent < 64, "the proxy reads on");
    }
}

#[tokio::test]
async fn idle_clients_leave_file_descriptors_for_calls_and_probes() {
    let sandbox = Sandbox::start().await;
    let setup = Setup::new(&sandbox.origin);
    let proxy = setup
        .start_with(setup.command("sh", &["-c", "ulimit -n 256; exec \"$0\"", BINARY]))
        .await;
    proxy.process.line_with("the credential works").await;
    let mut crowd = Vec::new();
    for _ in 0..300 {
        crowd.push(Wire::to(&proxy).await);
    }
    proxy.process.line_with("cannot accept more than").await;
    proxy.fetch("/_proxy/readyz").await;
    assert!(
        proxy
            .get("/v1/teams")
            .await
            .problem(503, "too_many_connections")
            .contains("open files")
    );

    // All are under way at once, so each needs a connection to MASV.
    sandbox.take_requests().await;
    sandbox.fault(json!({ "hold": true, "times": 80 })).await;
    for client in &mut crowd[..80] {
        client.send(GET).await;
    }
    sandbox.wait_for_requests(80).await;
    sandbox.release().await;
    for client in &mut crowd[..80] {
        assert!(client.head().await.unwrap().starts_with("HTTP/1.1 200"));
    }
    assert!(
        !proxy.process.output().contains("Too many open files"),
        "{}",
        proxy.process.output()
    );
}

#[tokio::test]
async fn no_log_line_is_lost_on_a_non_blocking_stream_with_a_late_reader() {
    let sandbox = Sandbox::start().await;
    let listen = format!("127.0.0.1:{}", free_port());
    let (reader, writer) = UnixStream::pair().unwrap();
    writer.set_nonblocking(true).unwrap();
    socket2::SockRef::from(&writer)
        .set_send_buffer_size(4096)
        .unwrap();
    reader.set_read_timeout(Some(HANG)).unwrap();
    let setup = Setup::new(&sandbox.origin).env("MASV_PROXY_LISTEN", &listen);
    let _proxy = setup
        .command(BINARY, &[])
        .stderr(OwnedFd::from(writer))
        .spawn()
        .unwrap();
    let client = Client::new(&format!("http://{listen}"));
    eventually("it listens", async || {
        client
            .request("GET", "/_proxy/healthz")
            .send()
            .await
            .is_ok()
    })
    .await;

    for _ in 0..100 {
        join_all((0..10).map(|_| client.get("/refused"))).await;
    }
    let lines = BufReader::new(reader)
        .lines()
        .map(Result::unwrap)
        .filter(|line| line.contains("/refused"));
    assert_eq!(
        lines
            .take(1000)
            .filter(|line| line.contains(" status=404 ms="))
            .count(),
        1000
    );
}

#[tokio::test]
async fn a_reply_that_masv_breaks_off_is_logged_and_counted_as_an_error() {
    let (mut script, proxy) = scripted(|setup| setup).await;
    let mut client = Wire::to(&proxy).await;
    client.send(GET.replace("teams", "x")).await;
    let mut call = script.next().await;
    call.wire
        .send("HTTP/1.1 200 OK\r\ncontent-length: 99\r\n\r\n[1,")
        .await;
    assert!(client.head().await.unwrap().starts_with("HTTP/1.1 200"));
    drop(call);
    assert!(
        proxy
            .process
            .line_with("path=\"/v1/x\"")
            .await
            .contains("reason=upstream_interrupted status=502")
    );
    assert_eq!(
        proxy
            .metric("errors_total{reason=\"upstream_interrupted\"}")
            .await,
        1.0
    );
    assert_eq!(proxy.metric("status=\"200\"").await, 0.0);
}

#[tokio::test]
async fn a_client_that_hangs_up_is_logged_as_499_and_one_that_only_stops_sending_is_not() {
    let (mut script, proxy) = scripted(|setup| setup).await;
    for (path, padding, is_gone) in [
        ("small", 0, true),
        ("streamed", 8 << 20, true),
        ("patient", 0, false),
    ] {
        let mut client = Wire::to(&proxy).await;
        client.send(GET.replace("teams", path)).await;
        let call = script.next().await;
        client.close_sending_side().await;
        let _still_there = (!is_gone).then_some(client);
        // A round trip, so that the close is not still on its way.
        proxy.fetch("/_proxy/healthz").await;
        call.reply(json_reply(&format!("[{}]", " ".repeat(padding))))
            .await;
        let line = proxy.process.line_with(path).await;
        assert!(
            line.contains(if is_gone { "status=499" } else { "status=200" }),
            "{line}"
        );
    }
}

#[tokio::test]
async fn localhost_is_served_on_both_loopback_addresses() {
    let proxy = Setup::without_upstream()
        .env("MASV_PROXY_LISTEN", "localhost:0")
        .start()
        .await;
    proxy.fetch("/_proxy/healthz").await;
    // Some containers have no IPv6.
    if std::net::TcpListener::bind("[::1]:0").is_ok() {
        Client::new(&proxy.origin.replace("127.0.0.1", "[::1]"))
            .fetch("/_proxy/status")
            .await;
    }
}

#[tokio::test]
async fn a_listen_address_may_be_written_in_the_usual_ways() {
    for (written, read) in [
        (":81", "http://0.0.0.0:81"),
        ("TLS::81", "tls"),
        ("http://127.0.0.1:81/", "http://127.0.0.1:81"),
    ] {
        let setup = Setup::without_upstream()
            .env("MASV_PROXY_LISTEN", written)
            .env("MASV_PROXY_ALLOW", "127.0.0.1");
        let report = setup.finish(&["check", "--offline"]).await.stdout;
        assert!(
            report.contains(read) && !report.contains("is no address"),
            "{report}"
        );
    }
}

#[tokio::test]
async fn a_unix_socket_takes_the_hosts_that_its_clients_make_up() {
    let (_sandbox, proxy) =
        pair_with(|setup| setup.env("MASV_PROXY_LISTEN", "unix:proxy.sock")).await;
    for (host, status) in [
        ("unix", "200"),
        ("d", "200"),
        ("%2Frun%2Fproxy.sock", "200"),
        ("evil.example", "403"),
    ] {
        let mut socket = tokio::net::UnixStream::connect(proxy.setup.path("proxy.sock"))
            .await
            .unwrap();
        let mut reply = String::new();
        socket
            .write_all(
                format!("GET /v1/teams HTTP/1.1\r\nhost: {host}\r\nconnection: close\r\n\r\n")
                    .as_bytes(),
            )
            .await
            .unwrap();
        socket.read_to_string(&mut reply).await.unwrap();
        assert!(
            reply.starts_with(&format!("HTTP/1.1 {status}")),
            "{host}: {reply}"
        );
    }
}

#[tokio::test]
async fn a_load_balancers_options_probe_gets_the_readiness() {
    let (_sandbox, ready) = pair_with(|setup| setup.args(&["--allow", "192.0.2.1"])).await;
    let starting = Setup::without_upstream().start().await;
    for target in ["/", "*", "/_proxy/readyz"] {
        let probe = format!("OPTIONS {target} HTTP/1.0\r\n\r\n");
        assert!(
            exchange(&ready, &probe).await.starts_with("HTTP/1.0 200"),
            "{target}"
        );
        assert!(
            exchange(&starting, &probe)
                .await
                .starts_with("HTTP/1.0 503"),
            "{target}"
        );
    }
}

#[tokio::test]
#[ignore = "needs unshare, and the right to make a PID namespace"]
async fn as_the_first_process_run_reaps_orphans() {
    // `kill -0` succeeds for a zombie too.
    let script = "orphan=$(true & echo $!); while kill -0 $orphan 2>/dev/null; do sleep 0.1; done; echo reaped $PPID; exit 3";
    let args = [
        "--map-root-user",
        "--pid",
        "--kill-child",
        BINARY,
        "run",
        "--",
        "sh",
        "-c",
        script,
    ];
    let mut process = Process::spawn(&mut Setup::without_upstream().command("unshare", &args));
    process.line_with("reaped 1").await;
    assert_eq!(process.exit_code().await, Some(3));
}
