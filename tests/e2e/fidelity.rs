//! Requests and replies cross the proxy as HTTP says they must.

use crate::support::raw::{Wire, exchange, header, json_reply, scripted};

#[tokio::test]
async fn path_and_query_arrive_byte_for_byte() {
    let (mut script, proxy) = scripted(|setup| setup).await;
    for target in [
        "/v1/a%2fb%2F%7e/c%20d?x=%2c,%2C&x=+&&y",
        "//v1.1//Teams/./T/;p=1/?",
        "/v1/a/../b?q={a:[1]}|^",
        "/v1/caf\u{e9}?%zz",
    ] {
        let request = format!("GET {target} HTTP/1.1\r\nhost: localhost\r\n\r\n");
        let (_, (head, _)) =
            tokio::join!(exchange(&proxy, request), script.answer(json_reply("{}")));
        assert_eq!(
            head.lines().next().unwrap(),
            format!("GET {target} HTTP/1.1")
        );
    }
}

#[tokio::test]
async fn bodies_get_their_length_and_the_type_that_masv_demands() {
    let (mut script, proxy) = scripted(|setup| setup).await;
    let json = "application/json";
    let form = "application/x-www-form-urlencoded";
    for (method, rest, body, content_type) in [
        ("POST", "\r\n".to_owned(), "", json),
        ("PUT", "content-length: 0\r\n\r\n".to_owned(), "", json),
        ("POST", format!("content-type: {form}\r\ncontent-length: 3\r\n\r\n {{}}"), " {}", json),
        ("POST", "content-type: text/plain;charset=UTF-8\r\ncontent-length: 2\r\n\r\n[]".to_owned(), "[]", json),
        ("POST", format!("content-type: {form}\r\ncontent-length: 3\r\n\r\na=b"), "a=b", form),
        (
            "PUT",
            "content-type: image/png\r\ntransfer-encoding: chunked\r\n\r\n1\r\n{\r\n2;x=y\r\nab\r\n0\r\nt: 1\r\n\r\n"
                .to_owned(),
            "{ab",
            "image/png",
        ),
    ] {
        let request = format!("{method} /v1/x HTTP/1.1\r\nhost: localhost\r\n{rest}");
        let (_, (head, sent)) = tokio::join!(exchange(&proxy, request), script.answer(json_reply("{}")));
        assert_eq!((header(&head, "content-type"), &sent[..]), (Some(content_type), body.as_bytes()), "{rest}");
        assert_eq!(
            (header(&head, "content-length"), header(&head, "transfer-encoding")),
            (Some(body.len().to_string().as_str()), None)
        );
    }
}

#[tokio::test]
async fn a_large_body_streams_and_keeps_its_framing() {
    let (mut script, proxy) = scripted(|setup| setup).await;
    let half = "x".repeat(3 << 19);
    let chunk = format!("{:x}\r\n{half}\r\n", half.len());
    for (framing, first, second) in [
        (
            format!("content-length: {}", 2 * half.len()),
            &half,
            half.clone(),
        ),
        (
            "transfer-encoding: chunked".into(),
            &chunk,
            format!("{chunk}0\r\n\r\n"),
        ),
    ] {
        let mut client = Wire::to(&proxy).await;
        let start = format!("POST /v1/x HTTP/1.1\r\nhost: localhost\r\n{framing}\r\n\r\n{first}");
        let (has_begun, begun) = tokio::sync::oneshot::channel();
        let send = async {
            client.send(start).await;
            begun.await.unwrap();
            client.send(second).await;
        };
        let receive = async {
            let mut call = script.next().await;
            has_begun.send(()).unwrap();
            assert!(
                call.head.contains(&framing)
                    && call.wire.body(&call.head).await.unwrap() == half.repeat(2).as_bytes()
            );
            call.reply(json_reply("{}")).await;
        };
        tokio::join!(send, receive);
        assert!(client.head().await.unwrap().starts_with("HTTP/1.1 200"));
    }
}

#[tokio::test]
async fn continue_is_sent_only_for_an_allowed_call() {
    let (mut script, proxy) = scripted(|setup| setup).await;
    let request = |path| {
        format!(
            "POST {path} HTTP/1.1\r\nhost: localhost\r\nexpect: 100-continue\r\ncontent-length: 2\r\n\r\n"
        )
    };
    assert!(
        exchange(&proxy, request("/v1/teams/T/api_keys"))
            .await
            .starts_with("HTTP/1.1 403")
    );

    let mut client = Wire::to(&proxy).await;
    client.send(request("/v1/x")).await;
    assert!(client.head().await.unwrap().starts_with("HTTP/1.1 100"));
    client.send("{}").await;
    let (head, body) = script
        .answer(format!(
            "HTTP/1.1 103 Early Hints\r\n\r\n{}",
            json_reply("{}")
        ))
        .await;
    assert_eq!((header(&head, "expect"), &body[..]), (None, &b"{}"[..]));
    assert!(client.head().await.unwrap().starts_with("HTTP/1.1 200"));
}

#[tokio::test]
async fn replies_without_a_body_and_redirects_pass_on_one_connection() {
    let (mut script, proxy) = scripted(|setup| setup).await;
    let mut client = Wire::to(&proxy).await;
    for (method, status, kept) in [
        ("HEAD", "200 OK", "content-length: 1234"),
        ("DELETE", "204 No Content", "x-request-id: 7"),
        ("GET", "304 Not Modified", "etag: \"a\""),
        (
            "GET",
            "307 Temporary Redirect",
            "location: http://127.0.0.1:1/next\r\ncontent-length: 0",
        ),
        (
            "GET",
            "429 Too Many Requests",
            "retry-after: 9\r\ncontent-length: 0",
        ),
    ] {
        client
            .send(format!(
                "{method} /v1/x HTTP/1.1\r\nhost: localhost\r\n\r\n"
            ))
            .await;
        let (sent, _) = script
            .answer(format!("HTTP/1.1 {status}\r\n{kept}\r\n\r\n"))
            .await;
        assert_eq!(header(&sent, "content-length"), None);
        let head = client.head().await.unwrap();
        assert!(
            head.starts_with(&format!("HTTP/1.1 {status}"))
                && kept.lines().all(|line| head.contains(line))
                && !head.contains("chunked"),
            "{head}"
        );
    }
    assert!(script.is_idle());
}

#[tokio::test]
async fn hop_by_hop_headers_stop_and_others_pass() {
    let (mut script, proxy) = scripted(|setup| setup).await;
    let hops = "connection: X-Hop, upgrade, x-api-key\r\nx-hop: 1\r\nkeep-alive: timeout=5\r\nupgrade: \
                h2c\r\nhttp2-settings: AA\r\nproxy-authorization: x\r\nte: trailers\r\n";
    let ends = "x-twice: 1\r\nx-twice: 2\r\nx-request-id: r-1\r\ntraceparent: 00-ab-cd-01\r\n";
    let request = format!("GET /v1/x HTTP/1.1\r\nhost: localhost\r\n{hops}{ends}\r\n");
    let (reply, (sent, _)) = tokio::join!(
        exchange(&proxy, request),
        script.answer(format!(
            "HTTP/1.1 200 OK\r\n{hops}{ends}content-length: 0\r\n\r\n"
        ))
    );
    for head in [&sent, &reply] {
        assert!(
            hops.lines()
                .all(|line| header(head, line.split(':').next().unwrap()).is_none()),
            "{head}"
        );
        assert!(
            head.contains("x-twice: 1\r\nx-twice: 2\r\n")
                && ends.lines().all(|line| head.contains(line)),
            "{head}"
        );
    }
    assert_eq!(
        (header(&sent, "x-api-key"), header(&sent, "via")),
        (Some("sandbox-api-key"), Some("1.1 masv-proxy"))
    );
    assert!(header(&sent, "host").unwrap().starts_with("127.0.0.1:"));
    assert!(
        proxy
            .process
            .line_with("/v1/x")
            .await
            .ends_with(r#"request_id="r-1" traceparent="00-ab-cd-01""#)
    );
}

#[tokio::test]
async fn an_http_10_client_without_host_gets_no_chunks() {
    let (mut script, proxy) = scripted(|setup| setup).await;
    let body = format!("[{}0]", "0,".repeat(300_000));
    let mut client = Wire::to(&proxy).await;
    client.send("GET /v1/x HTTP/1.0\r\n\r\n").await;
    client.close_sending_side().await;
    let (reply, _) = tokio::join!(client.rest(), script.answer(json_reply(&body)));
    assert!(
        reply
            .unwrap()
            .split_once("\r\n\r\n")
            .is_some_and(|(head, got)| head.starts_with("HTTP/1.0 200") && got == body)
    );
}

#[tokio::test]
async fn a_reply_that_is_cut_off_never_looks_complete() {
    let (mut script, proxy) = scripted(|setup| setup).await;
    for framing in [
        "content-length: 99\r\n\r\n",
        "transfer-encoding: chunked\r\n\r\n20\r\n",
        "\r\n",
    ] {
        let cut = async {
            script
                .next()
                .await
                .wire
                .send(format!(
                    "HTTP/1.1 200 OK\r\ncontent-type: application/json\r\n{framing}[1,2"
                ))
                .await
        };
        tokio::join!(proxy.get("/v1/x"), cut)
            .0
            .problem(502, "upstream_interrupted");
    }
    for version in ["1.1", "1.0"] {
        let mut client = Wire::to(&proxy).await;
        client
            .send(format!(
                "GET /v1/x HTTP/{version}\r\nhost: localhost\r\n\r\n"
            ))
            .await;
        let mut call = script.next().await;
        call.wire
            .send("HTTP/1.1 200 OK\r\ntransfer-encoding: chunked\r\n\r\n4\r\n[1,2\r\n")
            .await;
        let head = client.head().await.unwrap();
        drop(call);
        assert!(
            if version == "1.1" {
                client.body(&head).await.is_none()
            } else {
                client.rest().await.is_err()
            },
            "HTTP/{version}"
        );
    }
}

#[tokio::test]
async fn a_request_that_is_cut_off_never_looks_complete() {
    let (mut script, proxy) = scripted(|setup| setup).await;
    let mut client = Wire::to(&proxy).await;
    client
        .send("POST /v1/x HTTP/1.1\r\nhost: localhost\r\ncontent-length: 9\r\n\r\n{}")
        .await;
    client.close_sending_side().await;
    assert!(client.rest().await.unwrap().contains("invalid_body") && script.is_idle());

    let send = async {
        Wire::to(&proxy)
            .await
            .send(format!(
                "POST /v1/x HTTP/1.1\r\nhost: localhost\r\ntransfer-encoding: chunked\r\n\r\n200000\r\n{}\r\n",
                "x".repeat(2 << 20)
            ))
            .await;
    };
    let receive = async {
        let mut call = script.next().await;
        call.wire.body(&call.head).await
    };
    assert!(tokio::join!(send, receive).1.is_none());
}
