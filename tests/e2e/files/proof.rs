//! Proof of what was sent, and the terms on which it is delivered.

use super::content::{Folder, dailies, pack};
use super::*;
use crate::support::process::{command, finish};

/// Of `abc`, from RFC 1321 and FIPS 180.
const MD5: &str = "kAFQmDzST7DWlj99KOF/cg==";
const SHA_256: &str = "ungWv48Bz+pBQUDeXa4iI7ADYaOWF3qctBD/YfIAFa0=";
const SHA_512: &str =
    "3a81oZNherrMQXNJriBBMRLm+k6JqX6iCp7u5ktV05ohkpkqJ0/BqDa6PCOj/uu9RU1EI2Q86A4qmslPpUyknw==";

#[tokio::test]
async fn a_digest_is_checked_against_the_body() {
    let (sandbox, proxy) = start().await;
    let digests = [
        ("content-md5", MD5.to_owned()),
        ("content-digest", format!("sha-256=:{SHA_256}:")),
        (
            "repr-digest",
            format!("crc32c=:AAAAAA==:, sha-512=:{SHA_512}:;a=1"),
        ),
    ];
    for (name, value) in &digests {
        for body in ["abd".into(), piped(b"abd"), "".into()] {
            let length = if body.as_bytes() == Some(b"") {
                proxy.with("content-length", "0")
            } else {
                Client::clone(&proxy)
            };
            length
                .with(name, value)
                .send("PUT", "/files/new/a", body)
                .await
                .problem(400, "digest_mismatch");
        }
        proxy
            .with(name, value)
            .send("PUT", "/files/new/?unpack", pack(&dailies(9)))
            .await
            .problem(400, "digest_mismatch");
    }
    assert_nothing_is_left(&sandbox).await;
    for (name, value) in &digests {
        put(&proxy.with(name, value), "/files/new/a", "abc").await;
    }
}

#[tokio::test]
async fn a_single_file_with_a_wrong_digest_is_not_finalized_and_its_key_can_be_corrected() {
    let (sandbox, proxy) = start().await;
    let client = proxy.with("content-md5", MD5).with("idempotency-key", "k");
    client
        .send("PUT", "/files/new/a", "abd")
        .await
        .problem(400, "digest_mismatch");
    assert_eq!(sandbox.stat("files_finalized").await, 0);
    let package = put(&client, "/files/new/a", "abc").await;
    assert_eq!(proxy.get(&format!("{package}a")).await.text(), "abc");
    client
        .send("PUT", "/files/new/a", "abd")
        .await
        .problem(400, "digest_mismatch");
}

#[tokio::test]
async fn the_manifest_and_the_receipt_have_each_files_xxh64() {
    let (_sandbox, proxy) = start().await;
    let folder = Folder::from([("day 1/b".into(), b"abc".into()), ("a".into(), Vec::new())]);
    let receipt = proxy
        .send("PUT", "/files/new/reel?unpack&manifest", pack(&folder))
        .await
        .ok();
    let manifest = proxy
        .get(&format!(
            "/files/packages/{}/checksums.xxh64",
            receipt["package_id"].as_str().unwrap()
        ))
        .await;
    assert_eq!(
        manifest.text(),
        "ef46db3751d8e999  reel/a\n44bc2cf5ad770999  reel/day 1/b\n"
    );
    assert_eq!(
        (&receipt["files"][0]["path"], &receipt["files"][2]["xxh64"]),
        (&json!("checksums.xxh64"), &json!("44bc2cf5ad770999"))
    );
    proxy
        .send("PUT", "/files/new/checksums.xxh64?manifest", "abc")
        .await
        .problem(409, "file_exists");
}

#[tokio::test]
#[ignore = "needs xxhsum"]
async fn xxhsum_verifies_a_download_with_the_manifest() {
    let (_sandbox, proxy) = start().await;
    let mut folder = dailies(9 * MIB);
    folder
        .extend(["stdin", " leading", "*star", "-"].map(|name| (name.to_owned(), b"abc".to_vec())));
    let package = put(&proxy, "/files/new/?unpack&manifest", pack(&folder)).await;
    let copy = tempfile::TempDir::new().unwrap();
    tar::Archive::new(&proxy.get(&format!("{package}?tar")).await.bytes[..])
        .unpack(&copy)
        .unwrap();
    let verify = async || {
        finish(
            command("xxhsum")
                .args(["-c", "checksums.xxh64"])
                .current_dir(&copy),
        )
        .await
    };
    let verified = verify().await;
    assert_eq!(
        (verified.code, verified.stdout.matches(": OK").count()),
        (Some(0), 8),
        "{}",
        verified.stdout
    );
    std::fs::write(copy.path().join("dailies/a.mov"), "changed").unwrap();
    assert_eq!(verify().await.code, Some(1));
}

#[tokio::test]
async fn the_expiry_and_the_download_limit_are_set_before_anyone_is_mailed() {
    let (sandbox, proxy) = start().await;
    for (expires, expected) in [
        ("2091-12-31", "2091-12-31T23:59:59"),
        ("2091-12-31T18:00:00+02:00", "2091-12-31T16:00:00"),
    ] {
        put(
            &proxy,
            &format!("/files/new/a?to=a@example.com&expires={expires}&downloads=3"),
            "abc",
        )
        .await;
        let mail = sandbox
            .direct
            .fetch("/_sandbox/mails")
            .await
            .as_array()
            .unwrap()
            .last()
            .unwrap()
            .clone();
        assert!(
            mail["expiry"].as_str().unwrap().starts_with(expected) && mail["access_limit"] == 3,
            "{mail}"
        );
    }
    let before = std::time::SystemTime::now();
    let package = put(&proxy, "/files/new/a?expires=30d", "abc")
        .await
        .replace("/files/", "/v1/");
    let expiry = humantime::parse_rfc3339(
        proxy.fetch(package.trim_end_matches('/')).await["expiry"]
            .as_str()
            .unwrap(),
    );
    assert_eq!(
        (expiry.unwrap().duration_since(before).unwrap().as_secs() + 1) / 86_400,
        30
    );
}

#[tokio::test]
async fn a_bad_key_digest_date_or_count_is_refused_before_the_body() {
    let (sandbox, proxy) = start_with(|setup| {
        setup.clients(
            &[
                ("any", r#"role = "manage""#),
                ("ingest", r#"role = "upload""#),
            ],
            "",
        )
    })
    .await;
    let long_key = format!("idempotency-key: {}", "k".repeat(256));
    for (query, header, reason, hint) in [
        ("", "idempotency-key: \"\"", "invalid_header", "is empty"),
        ("", &long_key, "invalid_header", "1 to 255 bytes"),
        (
            "",
            "idempotency-key: a\r\nidempotency-key: b",
            "invalid_header",
            "twice",
        ),
        (
            "",
            "content-md5: 900150983cd24fb0d6963f7d28e17f72",
            "invalid_header",
            "not hex",
        ),
        (
            "",
            &format!("content-digest: sha-256={SHA_256}"),
            "invalid_header",
            "sha-256=:BASE64:",
        ),
        (
            "",
            &format!("repr-digest: sha-256=:{MD5}:"),
            "invalid_header",
            "Repr-Digest",
        ),
        (
            "",
            "content-digest: crc32c=:AAAAAA==:",
            "invalid_header",
            "sha-512",
        ),
        (
            "",
            "last-modified: yesterday",
            "invalid_header",
            "2001-09-09",
        ),
        ("expires=7", "a: b", "invalid_query", "7d"),
        ("expires=", "a: b", "invalid_query", "7d"),
        ("expires=0d", "a: b", "invalid_query", "not in the future"),
        (
            "expires=2001-09-09",
            "a: b",
            "invalid_query",
            "not in the future",
        ),
        ("expires=2091-02-30", "a: b", "invalid_query", "neither"),
        ("expires=99999999999d", "a: b", "invalid_query", "100 years"),
        ("downloads=0", "a: b", "invalid_query", "from 1"),
        ("downloads=2.5", "a: b", "invalid_query", "from 1"),
        (
            "expires=7d",
            "x-forwarded-for: 192.0.2.2",
            "role_forbids",
            "PUT /packages/{package}/expiry",
        ),
    ] {
        let more = format!("expect: 100-continue\r\nx-forwarded-for: 192.0.2.1\r\n{header}\r\n");
        let reply =
            reply_on(&mut begin_put(&proxy, &format!("/files/new/a?{query}"), 9, &more).await)
                .await;
        assert!(
            reply.contains(&format!("\"reason\":\"{reason}\"")) && reply.contains(hint),
            "{query}{header}: {reply}"
        );
    }
    assert_eq!(sandbox.stat("packages_created").await, 0);
}
