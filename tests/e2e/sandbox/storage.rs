//! The sandbox's storage is as strict as S3.

use super::draft::Draft;
use crate::support::journey::storage_request;
use crate::support::*;

/// The MD5 of "abc", from RFC 1321.
const ABC_ETAG: &str = "\"900150983cd24fb0d6963f7d28e17f72\"";

#[track_caller]
fn assert_s3_error(reply: Reply, status: u16, code: &str) {
    assert_eq!(
        (reply.status, reply.header("content-type")),
        (status, Some("application/xml")),
        "{}",
        reply.text()
    );
    assert!(
        reply
            .text()
            .contains(&format!("<Error><Code>{code}</Code><Message>")),
        "{}",
        reply.text()
    );
}

/// A file of the ten digits, in three parts, and its URL.
async fn digits() -> (Sandbox, String) {
    let draft = Draft::start(json!({ "min_chunk_size": 4 })).await;
    let url = draft
        .publish(&draft.begin_upload().await, &["0123", "4567", "89"])
        .await;
    (draft.sandbox, url)
}

#[tokio::test]
async fn a_blueprint_must_be_sent_unchanged() {
    let draft = Draft::start(json!({})).await;
    let create = &journey::add_file(&draft.writer, &draft.id).await.ok()["create_blueprint"];
    let started = draft.store(create, "").await.text();
    assert!(started.contains(
        "<InitiateMultipartUploadResult xmlns=\"http://s3.amazonaws.com/doc/2006-03-01/\">"
    ));

    let part = &draft.begin_upload().await.blueprints[0];
    let other_number = part["url"]
        .as_str()
        .unwrap()
        .replace("partNumber=1", "partNumber=2");
    for (blueprint, field, value) in [
        (create, "headers", json!({})),
        (part, "headers", json!({})),
        (part, "method", json!("DELETE")),
        (part, "url", json!(other_number)),
    ] {
        let mut changed = blueprint.clone();
        changed[field] = value;
        assert_s3_error(
            draft.store(&changed, "abc").await,
            403,
            "SignatureDoesNotMatch",
        );
    }
    assert_eq!(
        (
            draft.sandbox.stat("storage_errors").await,
            draft.sandbox.stat("parts_uploaded").await
        ),
        (4, 0)
    );
}

#[tokio::test]
async fn a_part_needs_a_length_and_its_etag_is_its_md5() {
    let draft = Draft::start(json!({})).await;
    let part = &draft.begin_upload().await.blueprints[0];
    let request = || storage_request(&draft.sandbox.direct, part);
    let unknown_length =
        reqwest::Body::wrap_stream(futures_util::stream::iter([std::io::Result::Ok("abc")]));
    assert_eq!(
        request()
            .body(unknown_length)
            .send()
            .await
            .unwrap()
            .status(),
        411
    );
    for (body, status) in [("abc", 200), ("abd", 400)] {
        let reply = request()
            .header("content-md5", "kAFQmDzST7DWlj99KOF/cg==")
            .body(body)
            .send()
            .await
            .unwrap();
        assert_eq!(reply.status(), status);
    }
    assert_eq!(
        draft.store(part, "abc").await.header("etag"),
        Some(ABC_ETAG)
    );
    assert_eq!(draft.sandbox.stat("bytes_uploaded").await, 6);
}

#[tokio::test]
async fn urls_expire_by_age_or_on_demand() {
    let draft = Draft::start(json!({})).await;
    let earlier = draft.begin_upload().await;
    draft.sandbox.control("storage/expire", json!({})).await;
    assert_s3_error(
        draft.store(&earlier.blueprints[0], "abc").await,
        403,
        "AccessDenied",
    );
    assert_eq!(
        draft
            .store(&draft.begin_upload().await.blueprints[0], "abc")
            .await
            .status,
        200
    );

    draft.sandbox.set(json!({ "storage_url_seconds": 1 })).await;
    let brief = draft
        .writer
        .post(&earlier.path, json!({ "upload_id": earlier.id }))
        .await
        .ok();
    eventually("it expires", async || {
        draft
            .store(&brief[0], "abc")
            .await
            .text()
            .contains("has expired")
    })
    .await;
}

#[tokio::test]
async fn a_download_takes_one_range_and_preconditions_but_no_head() {
    let (sandbox, url) = digits().await;
    for (range, status, content_range, body) in [
        ("bytes=3-8", 206, Some("bytes 3-8/10"), "345678"),
        ("bytes=4-", 206, Some("bytes 4-9/10"), "456789"),
        ("bytes=-3", 206, Some("bytes 7-9/10"), "789"),
        ("bytes=9-99", 206, Some("bytes 9-9/10"), "9"),
        ("bytes=0-1,4-5", 200, None, "0123456789"),
        ("bytes=5-2", 200, None, "0123456789"),
    ] {
        let reply = sandbox.direct.with("range", range).get(&url).await;
        assert_eq!(
            (reply.status, reply.header("content-range"), &*reply.text()),
            (status, content_range, body)
        );
    }
    assert_eq!(
        (
            sandbox.stat("downloads").await,
            sandbox.stat("bytes_downloaded").await
        ),
        (6, 36)
    );
    assert_s3_error(
        sandbox.direct.with("range", "bytes=10-").get(&url).await,
        416,
        "InvalidRange",
    );

    let whole = sandbox.direct.get(&url).await;
    let etag = whole.header("etag").unwrap();
    let modified = whole.header("last-modified").unwrap();
    assert!(etag.ends_with("-3\""), "{etag}");
    let resuming = sandbox.direct.with("range", "bytes=4-");
    for (name, value, status) in [
        ("if-range", etag, 206),
        ("if-range", modified, 206),
        ("if-range", ABC_ETAG, 200),
        ("if-match", etag, 206),
        ("if-match", ABC_ETAG, 412),
    ] {
        assert_eq!(
            resuming.with(name, value).get(&url).await.status,
            status,
            "{name}: {value}"
        );
    }
    assert_eq!(sandbox.direct.send("HEAD", &url, "").await.status, 403);
}

#[tokio::test]
async fn a_fault_cuts_a_download() {
    let (sandbox, url) = digits().await;
    let http2 = Client::built(&sandbox.origin, |builder| {
        builder.tls_certs_only([]).http2_prior_knowledge()
    });
    for client in [&sandbox.direct, &http2] {
        sandbox
            .fault(json!({ "path": "/_storage/", "cut_after": 6 }))
            .await;
        let mut reply = client.request("GET", &url).send().await.unwrap();
        assert_eq!(reply.content_length(), Some(10));
        assert_eq!(reply.chunk().await.unwrap().unwrap(), "012345");
        assert!(reply.chunk().await.is_err());
        assert_eq!(client.get(&url).await.text(), "0123456789");
    }
}

#[tokio::test]
async fn a_fault_corrupts_the_chosen_part() {
    let draft = Draft::start(json!({ "min_chunk_size": 1 })).await;
    let upload = draft.begin_upload().await;
    draft
        .sandbox
        .fault(json!({ "method": "PUT", "corrupt": true, "skip": 1 }))
        .await;
    let chunks = draft.put_chunks(&upload, &["abc"; 3]).await;
    assert_eq!(
        [0, 1, 2].map(|index| chunks[index]["etag"] == ABC_ETAG),
        [true, false, true]
    );

    draft
        .sandbox
        .fault(json!({ "method": "PUT", "corrupt": true }))
        .await;
    let url = draft.publish(&upload, &["abc"]).await;
    assert_eq!(
        draft.sandbox.direct.get(&url).await.bytes,
        [!b'a', b'b', b'c']
    );
}

#[tokio::test]
async fn blueprints_can_point_at_another_origin_and_credentials_there_are_counted() {
    let draft = Draft::start(json!({ "storage_origin": "https://storage.test:9000/" })).await;
    let mut create =
        journey::add_file(&draft.writer, &draft.id).await.ok()["create_blueprint"].take();
    create["url"] = create["url"]
        .as_str()
        .unwrap()
        .strip_prefix("https://storage.test:9000")
        .unwrap()
        .into();
    for client in [&draft.sandbox.direct, &draft.writer] {
        assert_eq!(
            journey::call_storage(client, &create, b"").await.status,
            200
        );
    }
    assert_eq!(draft.sandbox.stat("storage_requests").await, 2);
    assert_eq!(
        draft.sandbox.stat("storage_requests_with_credential").await,
        1
    );
}
