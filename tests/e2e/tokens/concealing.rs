//! No token reaches a client, and everything else does.

use std::io::Write;

use crate::support::raw::{Wire, json_reply, scripted};
use crate::support::*;

/// `{"alg":"HS256"}`, `{"sub":"U"}`, and a signature.
const JWT: &str = "eyJhbGciOiJIUzI1NiJ9.eyJzdWIiOiJVIn0.c2lnbmF0dXJl";

fn gzip_reply(body: &[u8], cut: usize) -> Vec<u8> {
    let mut encoder = flate2::write::GzEncoder::new(Vec::new(), flate2::Compression::fast());
    encoder.write_all(body).unwrap();
    let mut body = encoder.finish().unwrap();
    body.truncate(body.len() - cut);
    [
        format!("HTTP/1.1 200 OK\r\ncontent-encoding: gzip\r\netag: \"1\"\r\ncontent-length: {}\r\n\r\n", body.len())
            .into_bytes(),
        body,
    ]
    .concat()
}

#[tokio::test]
async fn unlisted_tokens_are_concealed_on_any_route_and_all_other_bytes_stay() {
    let (mut script, proxy) = scripted(|setup| setup).await;
    let reply = |[user, package, read, nested]: [&str; 4]| {
        format!(
            "\u{feff}{{ \"token\" \
             :\"{user}\",\n\"a\":[{{\"access\\u005ftoken\":\"{package}\",\"id\":\"P\",\"n\":1.50}},\n{{\"package_token\":\"{read}\",\"token\":\"{nested}\",\"refresh_token\":\"plain\"}}]}}"
        )
    };
    let expected = reply([
        "masv-proxy.user",
        "masv-proxy.package.management.P",
        "masv-proxy.concealed",
        "masv-proxy.concealed",
    ]);
    let plain = json_reply(&reply([JWT; 4]));
    for upstream in [
        plain.clone().into_bytes(),
        plain
            .replace("application/json", "text/html")
            .replace("200 OK", "500 Oops")
            .into_bytes(),
        gzip_reply(reply([JWT; 4]).as_bytes(), 0),
    ] {
        let client = proxy
            .with("accept-encoding", "br, gzip")
            .with("range", "bytes=20-");
        let (got, (head, _)) = tokio::join!(client.get("/v2/unseen"), script.answer(upstream));
        assert_eq!(
            (got.text(), got.header("content-encoding")),
            (expected.clone(), None)
        );
        assert_eq!(
            got.header("content-length"),
            Some(expected.len().to_string().as_str())
        );
        assert!(got.header("etag").is_none_or(|tag| tag == "W/\"1\""));
        assert_eq!(
            (
                raw::header(&head, "accept-encoding"),
                raw::header(&head, "range")
            ),
            (Some("gzip"), None)
        );
    }
}

#[tokio::test]
async fn what_strangers_write_never_reaches_the_cache() {
    let (sandbox, proxy) = pair().await;
    let forged = json!({ "id": "package-sample", "access_token": JWT, "records": [{ "id": "package-sample", "access_token": JWT }] });
    proxy
        .post(
            "/v1/teams/team-main/packages",
            json!({ "name": forged.to_string(), "extras": forged }),
        )
        .await
        .ok();
    proxy.fetch(&format!("{TEAM_PACKAGES}?status=new")).await;
    proxy.fetch(SAMPLE_FILES).await;
    assert_eq!(sandbox.stat("refused_tokens").await, 0);
}

#[tokio::test]
async fn an_echo_of_the_credential_is_concealed_even_if_it_is_no_jwt() {
    let (mut script, proxy) = scripted(|setup| setup).await;
    let echo = json_reply(r#"{"access_token":"sandbox-api-key"}"#).replace(
        "\r\n\r\n",
        "\r\nx-api-key: sandbox-api-key\r\nset-cookie: a=b\r\n\r\n",
    );
    let (got, _) = tokio::join!(proxy.get("/v1/unseen"), script.answer(echo));
    assert_eq!(
        (
            got.header("x-api-key"),
            got.header("set-cookie"),
            &got.json["access_token"]
        ),
        (None, None, &json!("masv-proxy.user"))
    );

    let complaint =
        json_reply("bad request by sandbox-api-key.").replace("200 OK", "400 Bad Request");
    assert_eq!(
        tokio::join!(proxy.get("/v1/unseen"), script.answer(complaint))
            .0
            .text(),
        "bad request by masv-proxy.user."
    );
}

#[tokio::test]
async fn a_reply_that_cannot_be_searched_is_an_error() {
    let (mut script, proxy) = scripted(|setup| setup).await;
    for (reply, reason) in [
        (
            json_reply(&format!(
                "{}{{\"access_token\":\"{JWT}\"}}",
                "[".repeat(256)
            ))
            .into_bytes(),
            "reply_not_concealable",
        ),
        (
            json_reply(&format!("{{\"access_token\":\"{JWT}")).into_bytes(),
            "reply_not_concealable",
        ),
        (
            json_reply("{}")
                .replace("content-type: application/json", "content-encoding: br")
                .into_bytes(),
            "reply_not_concealable",
        ),
        (gzip_reply(b"{}", 4), "upstream_interrupted"),
    ] {
        let (got, _) = tokio::join!(proxy.get("/v1/unseen"), script.answer(reply));
        got.problem(502, reason);
    }

    let far_from_its_id = json_reply(&format!(
        "{{\"access_token\":\"{JWT}\",\"pad\":\"{}\",\"id\":\"P\"}}",
        "x".repeat(5 << 20)
    ));
    let read = async {
        proxy
            .request("GET", "/v1/unseen")
            .send()
            .await?
            .error_for_status()?
            .text()
            .await
    };
    assert!(
        tokio::join!(read, script.answer(far_from_its_id))
            .0
            .is_err()
    );
}

#[tokio::test]
async fn a_long_list_streams_and_is_concealed_to_its_end() {
    let (mut script, proxy) = scripted(|setup| setup).await;
    let start = format!("[{}", r#"{"id":"F","name":"clip.mov"},"#.repeat(20_000));
    let end = |token| format!(r#"{{"access_token":"{token}","id":"P"}}]"#);
    let mut client = Wire::to(&proxy).await;
    client
        .send("GET /v1/unseen HTTP/1.1\r\nhost: localhost\r\n\r\n")
        .await;
    let mut call = script.next().await;
    let whole = json_reply(&(start.clone() + &end(JWT)));
    let (first, last) = whole.split_at(whole.len() - 30);
    let (_, head) = tokio::join!(call.wire.send(first), client.head());
    let head = head.expect("the reply starts before the upstream has finished");
    let (_, body) = tokio::join!(call.reply(last), client.body(&head));
    assert!(body.unwrap() == (start.clone() + &end("masv-proxy.package.management.P")).as_bytes());

    let (got, _) = tokio::join!(
        proxy.get("/v1/unseen"),
        script.answer(gzip_reply((start.clone() + &end(JWT)).as_bytes(), 0))
    );
    assert!(got.text() == start + &end("masv-proxy.package.management.P"));
}

#[tokio::test]
async fn reveal_hands_over_no_user_token_from_any_place() {
    let (mut script, proxy) =
        scripted(|setup| setup.clients(&[("app", "role = \"admin\"\ntokens = \"reveal\"")], ""))
            .await;
    let client = proxy.as_client(1);
    let (got, _) = tokio::join!(
        client.get("/v1/unseen"),
        script.answer(json_reply(&format!(
            r#"{{"token":"{JWT}","access_token":"{JWT}"}}"#
        )))
    );
    assert_eq!(
        got.json,
        json!({ "token": "masv-proxy.user", "access_token": "masv-proxy.concealed" })
    );
    assert_eq!(
        client.post("/v1/auth", json!({})).await.ok()["token"],
        "masv-proxy.user"
    );
}

#[tokio::test]
async fn a_jwt_under_any_key_that_ends_in_token_is_concealed() {
    let (mut script, proxy) = scripted(|setup| setup).await;
    for template in [
        r#"{"id":"T","transfer_token":"JWT"}"#,
        r#"[{"uploadToken":"JWT"}]"#,
        r#"{"AUTH-TOKEN":"JWT"}"#,
        r#"{"session":{"token":"JWT"}}"#,
        r#"{"tokens":["JWT","JWT"]}"#,
        r#"{"refresh_token":{"value":"JWT","type":"v1.2.3"},"next_page_token":"e30"}"#,
    ] {
        let reply = json_reply(&template.replace("JWT", JWT));
        let (got, _) = tokio::join!(proxy.get("/v1/unseen"), script.answer(reply));
        assert_eq!(got.text(), template.replace("JWT", "masv-proxy.concealed"));
    }

    let reply = format!(
        "HTTP/1.1 204 No Content\r\nx-upload-token: Bearer {JWT}\r\nx-page-token: 7\r\n\r\n"
    );
    let (got, _) = tokio::join!(proxy.get("/v1/unseen"), script.answer(reply));
    assert_eq!(got.header("x-upload-token"), Some("masv-proxy.concealed"));
    assert_eq!(got.header("x-page-token"), Some("7"));
}

#[tokio::test]
async fn a_jwt_under_an_unlisted_key_is_not_learned() {
    let (sandbox, proxy) = pair().await;
    let planted = json!({ "id": "package-sample", "management_token": JWT }).to_string();
    sandbox
        .fault(json!({ "path": "/package-draft", "status": 200, "body": planted }))
        .await;
    let reply = proxy.fetch(&format!("{TEAM_PACKAGES}/package-draft")).await;
    assert_eq!(reply["management_token"], "masv-proxy.concealed");
    sandbox.take_calls().await;
    proxy.fetch(SAMPLE_FILES).await;
    let calls = sandbox.take_calls().await;
    assert!(calls.iter().all(|call| call.ends_with(" 200")), "{calls:?}");
}

#[tokio::test]
async fn any_text_under_a_token_key_is_concealed() {
    let (sandbox, proxy) = pair().await;
    let body = json!({ "id": "transfer-sample", "access_token": "opaque", "of": { "package_token": "7" }, "token": "x" });
    sandbox
        .fault(json!({ "path": "/retry", "status": 200, "body": body.to_string() }))
        .await;
    assert_eq!(
        proxy
            .post("/v1/transfers/transfer-sample/retry", json!({}))
            .await
            .ok(),
        json!({
            "id": "transfer-sample",
            "access_token": "masv-proxy.transfer.package-sample.transfer-sample",
            "of": { "package_token": "masv-proxy.package.read.package-sample" },
            "token": "masv-proxy.user",
        })
    );
}

#[tokio::test]
async fn the_credential_is_concealed_wherever_masv_quotes_it() {
    let (mut script, proxy) = scripted(|setup| setup.env("MASV_API_KEY", "the/secret+key==")).await;
    let reply = json_reply(r#"{"debug":"sent the/secret+key==","escaped":"the\/secret+key=="}"#)
        .replace(
            "\r\n\r\n",
            "\r\nx-debug: the/secret+key==\r\nlocation: /x?key=the%2Fsecret%2Bkey%3D%3D\r\n\r\n",
        );
    let (got, _) = tokio::join!(proxy.get("/v1/unseen"), script.answer(reply));
    assert_eq!(
        (got.header("x-debug"), got.header("location")),
        (Some("masv-proxy.user"), Some("/x?key=masv-proxy.user"))
    );
    assert_eq!(
        got.ok(),
        json!({ "debug": "sent masv-proxy.user", "escaped": "masv-proxy.user" })
    );

    // In text that streams, and split between two pieces.
    let mut client = Wire::to(&proxy).await;
    client
        .send("GET /v1/unseen HTTP/1.1\r\nhost: localhost\r\n\r\n")
        .await;
    let mut call = script.next().await;
    call.wire
        .send("HTTP/1.1 200 OK\r\ncontent-length: 21\r\n\r\nkey: the/sec")
        .await;
    let head = client.head().await.unwrap();
    call.reply("ret+key==").await;
    assert_eq!(client.body(&head).await.unwrap(), b"key: masv-proxy.user");
}
