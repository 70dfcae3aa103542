//! Connections to MASV.

use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::time::Duration;

use bytes::Bytes;
use futures_util::future::join_all;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::{TcpListener, TcpSocket, TcpStream};
use tokio::sync::watch;

use crate::support::certs::Certs;
use crate::support::process::BINARY;
use crate::support::raw::{Wire, exchange, header, json_reply, scripted};
use crate::support::*;

#[tokio::test]
#[ignore = "needs unshare, and the right to make a mount namespace"]
async fn a_dead_address_gives_way_to_the_next_within_the_connect_timeout() {
    let certs = Certs::generate();
    let sandbox = Sandbox::launch("127.0.0.1:0", Some(&certs)).await;
    let port: u16 = sandbox.origin.rsplit(':').next().unwrap().parse().unwrap();
    // Once its backlog is full, a listener drops the packets of new connections.
    let dead = TcpSocket::new_v4().unwrap();
    dead.bind(([127, 0, 0, 2], port).into()).unwrap();
    let dead = dead.listen(0).unwrap();
    let _backlog = TcpStream::connect(dead.local_addr().unwrap())
        .await
        .unwrap();

    let setup = Setup::new(&format!("https://localhost:{port}"))
        .args(&["--upstream-ca", &certs.path("ca.pem")])
        .env("MASV_PROXY_TIMEOUTS__CONNECT", "4s");
    setup.write("hosts", "127.0.0.2 localhost\n127.0.0.1 localhost\n");
    // The resolver would otherwise sort the address that is also the source address first.
    setup.write(
        "gai.conf",
        "precedence ::ffff:127.0.0.2/128 100\nprecedence ::ffff:0:0/96 10\n",
    );
    let script = "mount --bind hosts /etc/hosts && mount --bind gai.conf /etc/gai.conf \
                  && getent ahostsv4 localhost | head -n 1 && exec \"$0\" \"$@\"";
    let proxy = setup
        .start_with(setup.command(
            "unshare",
            &["--map-root-user", "--mount", "sh", "-c", script, BINARY],
        ))
        .await;
    proxy.process.line_with("127.0.0.2").await;
    proxy.fetch(SAMPLE_FILES).await;
    proxy.process.assert_no_warning();
}

#[tokio::test]
async fn a_silent_http2_connection_is_noticed_and_idempotent_calls_are_sent_again() {
    let certs = Certs::generate();
    let sandbox = Sandbox::launch("127.0.0.1:0", Some(&certs)).await;
    let relay = TcpListener::bind("127.0.0.1:0").await.unwrap();
    let origin = format!("https://{}", relay.local_addr().unwrap());
    let target = sandbox.origin.replace("https://", "");
    let silence = watch::Sender::new(());
    let silenced = silence.clone();
    tokio::spawn(async move {
        loop {
            let mut near = relay.accept().await.unwrap().0;
            let mut silenced = silenced.subscribe();
            let mut far = TcpStream::connect(&target).await.unwrap();
            tokio::spawn(async move {
                tokio::select! {
                    biased;
                    _ = silenced.changed() => std::future::pending().await,
                    _ = tokio::io::copy_bidirectional(&mut near, &mut far) => {}
                }
            });
        }
    });
    // A call that waited for this timeout would fail.
    let setup = Setup::new(&origin)
        .args(&["--upstream-ca", &certs.path("ca.pem")])
        .env("MASV_PROXY_TIMEOUTS__REPLY", "20s");
    let proxy = setup.ready().await;
    proxy.fetch(SAMPLE_FILES).await;

    silence.send_replace(());
    let warm = proxy.fetch(SAMPLE_FILES);
    let cold = proxy.get("/v1/packages/package-draft/files");
    let (_, cold, post) = tokio::join!(
        warm,
        cold,
        proxy.post("/v1/teams/team-main/packages", json!({}))
    );
    cold.ok();
    assert!(
        post.problem(502, "upstream_interrupted")
            .contains("may have taken effect")
    );
    assert_eq!(sandbox.stat("packages_created").await, 0);
}

/// An HTTP/2 server that allows `max_streams` on each connection. It counts the calls to `/v1/x`, and
/// ends their replies once there are `enough`.
async fn crowded_upstream(
    certs: &Certs,
    max_streams: u32,
    enough: usize,
) -> (String, watch::Receiver<usize>) {
    let acceptor = certs.acceptor(b"h2");
    let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
    let origin = format!("https://{}", listener.local_addr().unwrap());
    let (calls, counted) = watch::channel(0);
    tokio::spawn(async move {
        loop {
            let stream = acceptor
                .accept(listener.accept().await.unwrap().0)
                .await
                .unwrap();
            let handshake = h2::server::Builder::new()
                .max_concurrent_streams(max_streams)
                .handshake(stream);
            let mut connection = handshake.await.unwrap();
            let calls = calls.clone();
            tokio::spawn(async move {
                while let Some(Ok((request, mut reply))) = connection.accept().await {
                    let is_counted = request.uri().path() == "/v1/x";
                    let mut count = calls.subscribe();
                    calls.send_modify(|count| *count += usize::from(is_counted));
                    tokio::spawn(async move {
                        let mut body = reply.send_response(http::Response::new(()), false).unwrap();
                        body.send_data(Bytes::from_static(b"["), false).unwrap();
                        count
                            .wait_for(|count| !is_counted || *count >= enough)
                            .await
                            .unwrap();
                        body.send_data(Bytes::from_static(br#"{"id":"T"}]"#), true)
                            .unwrap();
                        drop(request);
                    });
                }
            });
        }
    });
    (origin, counted)
}

#[tokio::test]
async fn a_call_that_never_got_a_stream_is_not_said_to_have_taken_effect() {
    let certs = Certs::generate();
    let (origin, received) = crowded_upstream(&certs, 8, usize::MAX).await;
    let setup = Setup::new(&origin)
        .args(&["--upstream-ca", &certs.path("ca.pem")])
        .env("MASV_PROXY_TIMEOUTS__REPLY", "2s");
    let proxy = setup.ready().await;
    proxy.fetch("/v1/settle").await;

    let _under_way = join_all((0..8).map(|_| proxy.request("GET", "/v1/x").send())).await;
    for reply in
        join_all((0..56).map(|index| proxy.send(["POST", "DELETE"][index % 2], "/v1/x", ""))).await
    {
        assert!(
            reply
                .problem(504, "upstream_timeout")
                .contains("was not sent"),
            "{}",
            reply.text()
        );
    }
    assert_eq!(*received.borrow(), 8);
}

#[tokio::test]
async fn more_calls_than_one_connection_takes_use_more_connections() {
    let certs = Certs::generate();
    let (origin, _) = crowded_upstream(&certs, 100, 250).await;
    let proxy = Setup::new(&origin)
        .args(&["--upstream-ca", &certs.path("ca.pem")])
        .ready()
        .await;
    join_all((0..250).map(|_| proxy.fetch("/v1/x"))).await;
}

#[tokio::test]
async fn an_upstream_that_stops_offering_http2_is_still_reached() {
    let certs = Certs::generate();
    let sandbox = Sandbox::start().await;
    let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
    let origin = format!("https://{}", listener.local_addr().unwrap());
    let target = sandbox.origin.replace("http://", "");
    let mut acceptor = certs.acceptor(b"h2");
    let later = certs.acceptor(b"http/1.1");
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
            acceptor = later.clone();
        }
    });
    let proxy = Setup::new(&origin)
        .args(&["--upstream-ca", &certs.path("ca.pem")])
        .ready()
        .await;
    journey::create_team_package(&proxy).await;
    let versions: Vec<_> = sandbox
        .take_requests()
        .await
        .into_iter()
        .map(|call| call.version)
        .collect();
    assert_eq!(versions, ["HTTP/2.0", "HTTP/1.1"]);
}

#[tokio::test]
async fn the_egress_proxy_is_read_as_curl_reads_it_and_named_at_start() {
    let egress = TcpListener::bind("127.0.0.1:0").await.unwrap();
    let address = egress.local_addr().unwrap();
    let setup = Setup::new("https://127.0.0.1:1").env("HTTPS_PROXY", "");
    let proxy = setup
        .clone()
        .env(
            "https_proxy",
            &format!(r"http://CORP\ops:hunter2@{address}"),
        )
        .start()
        .await;
    let head = Wire(tokio::io::BufReader::new(egress.accept().await.unwrap().0))
        .head()
        .await
        .unwrap();
    assert_eq!(
        header(&head, "proxy-authorization"),
        Some("Basic Q09SUFxvcHM6aHVudGVyMg=="),
        "{head}"
    );
    assert!(
        proxy
            .process
            .line_with("forwards to")
            .await
            .ends_with(&format!("through https_proxy ({address})"))
    );

    let refusal = setup
        .env("ALL_PROXY", "socks5://ops:hunter2@127.0.0.1:1")
        .finish(&[])
        .await;
    assert!(
        refusal.code == Some(2) && refusal.stderr.contains("ALL_PROXY must name an http://"),
        "{}",
        refusal.stderr
    );
    assert!(!(proxy.process.output() + &refusal.stderr).contains("hunter2"));
}

#[tokio::test]
async fn plain_http_never_goes_to_the_egress_proxy() {
    let variables = ["http_proxy", "HTTP_PROXY", "https_proxy", "ALL_PROXY"];
    let (_sandbox, proxy) = pair_with(|setup| {
        variables
            .iter()
            .fold(setup, |setup, name| setup.env(name, "http://127.0.0.1:1"))
    })
    .await;
    proxy.fetch(SAMPLE_FILES).await;
}

#[tokio::test]
async fn the_proxys_own_calls_follow_no_redirect() {
    let (sandbox, proxy) = pair().await;
    let elsewhere = Sandbox::start().await;
    let headers = json!({ "location": format!("{}/v1/teams", elsewhere.origin) });
    sandbox
        .fault(json!({ "path": "/teams/", "status": 307, "headers": headers, "times": 99 }))
        .await;
    proxy.get(SAMPLE_FILES).await.problem(502, "upstream_error");
    assert_eq!(elsewhere.stat("requests").await, 0);
}

#[tokio::test]
async fn large_bodies_wait_for_the_replay_budget_and_small_ones_do_not() {
    let (mut script, proxy) = scripted(|setup| setup).await;
    let body = Bytes::from(vec![b' '; 1 << 20]);
    let large = join_all((0..70).map(|_| proxy.send("POST", "/v1/large", body.clone())));
    let answered = AtomicUsize::new(0);
    let upstream = async {
        let mut held = Vec::new();
        for _ in 0..64 {
            held.push(script.next().await);
        }
        let (_, (head, _)) = tokio::join!(
            proxy.post("/v1/small", json!({})),
            script.answer(json_reply("{}"))
        );
        assert!(
            head.starts_with("POST /v1/small") && script.is_idle(),
            "{head}"
        );
        for mut call in held {
            answered.fetch_add(call.wire.body(&call.head).await.unwrap().len(), Relaxed);
            call.reply(json_reply("{}")).await;
        }
        for _ in 64..70 {
            answered.fetch_add(script.answer(json_reply("{}")).await.1.len(), Relaxed);
        }
    };
    assert!(
        tokio::join!(large, upstream)
            .0
            .iter()
            .all(|reply| reply.status == 200)
    );
    assert_eq!(answered.into_inner(), 70 << 20);
}

#[tokio::test]
async fn links_to_masvs_api_point_at_the_proxy() {
    let (mut script, proxy) =
        scripted(|setup| setup.config("trusted_proxies = '127.0.0.1'\nallow = '127.0.0.1'")).await;
    let masv = proxy.fetch("/_proxy/status").await["upstream"]
        .as_str()
        .unwrap()
        .to_owned();
    let links = |api: &str| {
        format!("<{api}/v1/x?page=2>; rel=\"next\", <https://other.test/v1/x>; rel=\"help\"")
    };
    let reply = format!(
        "HTTP/1.1 302 Found\r\nlocation: {masv}/v1/y?to={masv}/v1/z\r\ncontent-location: {masv}/_storage/a\r\nlink: \
         {}\r\ncontent-length: 0\r\n\r\n",
        links(&masv)
    );
    for (request, base) in [
        ("HTTP/1.1\r\nhost: localhost:1", "http://localhost:1"),
        (
            "HTTP/1.1\r\nhost: localhost\r\nx-forwarded-proto: https",
            "https://localhost",
        ),
        ("HTTP/1.0", ""),
    ] {
        let (head, _) = tokio::join!(
            exchange(&proxy, format!("GET /v1/x {request}\r\n\r\n")),
            script.answer(&reply)
        );
        assert_eq!(
            header(&head, "location"),
            Some(&*format!("{base}/v1/y?to={masv}/v1/z"))
        );
        assert_eq!(header(&head, "link"), Some(&*links(base)));
        assert_eq!(
            header(&head, "content-location"),
            Some(&*format!("{masv}/_storage/a"))
        );
    }
}

#[tokio::test]
async fn an_upstream_that_reads_slowly_but_steadily_outlasts_the_timeouts() {
    for bytes in [1 << 20, 3 << 20] {
        let listener = TcpSocket::new_v4().unwrap();
        // The proxy cannot see into the other machine's buffer, which Linux may grow to megabytes.
        listener.set_recv_buffer_size(64 << 10).unwrap();
        listener.bind(([127, 0, 0, 1], 0).into()).unwrap();
        let timeouts = |setup: Setup| setup.config("[timeouts]\nreply = \"1s\"\nstall = \"1s\"");
        let (mut script, proxy) = raw::scripted_on(listener.listen(8).unwrap(), timeouts).await;
        let read_slowly = async {
            let mut call = script.next().await;
            let mut pace = tokio::time::interval(Duration::from_millis(65));
            for _ in 0..bytes >> 16 {
                pace.tick().await;
                call.wire.0.read_exact(&mut vec![0; 1 << 16]).await.unwrap();
            }
            call.wire
                .0
                .write_all(b"HTTP/1.1 204 No Content\r\n\r\n")
                .await
                .unwrap();
        };
        tokio::join!(proxy.send("POST", "/v1/x", vec![b' '; bytes]), read_slowly)
            .0
            .assert_from_masv(204);
    }
}

#[tokio::test]
async fn odd_replies_are_passed_on_as_the_standard_says() {
    let (mut script, proxy) = scripted(|setup| setup).await;
    let http2 = Client::built(&proxy.origin, |builder| {
        builder.tls_certs_only([]).http2_prior_knowledge()
    });
    for (method, reply, status, length) in [
        (
            "GET",
            "200 OK\r\ncontent-length: 2, 2\r\n\r\n{}",
            200,
            Some("2"),
        ),
        (
            "GET",
            "200 OK\r\ncontent-length: 2\r\ncontent-length: 2\r\n\r\n{}",
            200,
            Some("2"),
        ),
        (
            "HEAD",
            "200 OK\r\ncontent-length: 2, 2\r\n\r\n",
            200,
            Some("2"),
        ),
        (
            "GET",
            "204 No Content\r\ncontent-encoding: br\r\n\r\n",
            204,
            None,
        ),
        (
            "GET",
            "204 No Content\r\ncontent-encoding: gzip\r\ncontent-length: 5\r\n\r\n",
            204,
            None,
        ),
        (
            "GET",
            "304 Not Modified\r\ncontent-encoding: br\r\ncontent-length: 5\r\n\r\n",
            304,
            None,
        ),
    ] {
        for client in [&*proxy, &http2] {
            let (got, _) = tokio::join!(
                client.send(method, "/v1/x", ""),
                script.answer(format!("HTTP/1.1 {reply}"))
            );
            assert_eq!(
                (got.status, got.header("content-length")),
                (status, length),
                "{reply}"
            );
        }
    }
    let switch =
        "HTTP/1.1 101 Switching Protocols\r\nupgrade: websocket\r\nconnection: upgrade\r\n\r\n";
    tokio::join!(proxy.get("/v1/x"), script.answer(switch))
        .0
        .problem(502, "upstream_interrupted");
}
