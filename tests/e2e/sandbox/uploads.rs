//! The sandbox's API holds an uploader to MASV's protocol.

use super::draft::Draft;
use crate::support::*;

#[track_caller]
fn assert_refused(reply: Reply, cause: &str) {
    assert!(
        reply.status == 400 && reply.text().contains(cause),
        "{}: {}",
        reply.status,
        reply.text()
    );
}

#[tokio::test]
async fn the_spec_and_the_add_file_reply_give_the_limits() {
    let draft = Draft::start(json!({})).await;
    assert_eq!(
        draft.sandbox.direct.fetch("/v1/system/packages/spec").await,
        json!({ "max_chunk_count": 10_000, "max_chunk_size": 5_u64 << 30, "min_chunk_size": 5 << 20 })
    );
    draft
        .sandbox
        .set(json!({ "min_chunk_size": 2, "max_chunk_size": 4, "max_chunk_count": 3 }))
        .await;
    let created = journey::add_file(&draft.writer, &draft.id).await.ok();
    assert_eq!(
        [
            &created["min_chunk_size"],
            &created["max_chunk_size"],
            &created["max_chunks_count"]
        ],
        [2, 4, 3]
    );

    let upload = draft.begin_upload().await;
    let fourth = draft
        .writer
        .post(
            &format!("{}?start=3&count=1", upload.path),
            json!({ "upload_id": upload.id }),
        )
        .await;
    assert_refused(fourth, "3 chunks at most");
    assert_refused(
        draft.store(&upload.blueprints[0], "12345").await,
        "EntityTooLarge",
    );
}

#[tokio::test]
async fn a_file_is_finalized_only_from_the_right_parts() {
    let draft = Draft::start(json!({ "min_chunk_size": 4 })).await;
    let upload = draft.begin_upload().await;
    let small = draft.put_chunks(&upload, &["123", "4"]).await;
    assert_refused(
        draft.finalize_file(&upload, 4, small).await,
        "part 1 is under 4 bytes",
    );

    let right = draft.put_chunks(&upload, &["1234", "5"]).await;
    let etag = right[0]["etag"].as_str().unwrap();
    for (size, chunks, cause) in [
        (
            4,
            json!([{ "partNumber": 1, "etag": etag }]),
            "expected a string",
        ),
        (
            4,
            json!([{ "partNumber": "1", "etag": etag.trim_matches('"') }]),
            "with its quotes",
        ),
        (4, json!([{ "partNumber": "2", "etag": etag }]), "no part 2"),
        (8, json!([right[0], right[0]]), "ascend"),
        (0, json!([]), "one empty chunk"),
        (6, right.clone(), "size"),
    ] {
        assert_refused(draft.finalize_file(&upload, size, chunks).await, cause);
    }
    draft.finalize_file(&upload, 5, right).await.ok();
    assert_eq!(draft.files().await[0]["size"], 5);
}

#[tokio::test]
async fn a_package_needs_a_finalized_file_and_then_lists_zips_last() {
    let draft = Draft::start(json!({})).await;
    let files = format!("{}/files", draft.path);
    assert_refused(draft.finalize().await, "no finalized file");
    assert_refused(
        draft
            .writer
            .post(&files, json!({ "name": "sub/a.mov" }))
            .await,
        "folder as path",
    );
    let folder = draft
        .writer
        .post(
            &files,
            json!({ "kind": "directory", "name": "empty", "path": "sub/" }),
        )
        .await
        .ok();
    assert_eq!(
        (&folder["file"]["path"], &folder["create_blueprint"]),
        (&json!("sub/"), &Value::Null)
    );
    let upload = draft.begin_upload().await;
    assert_refused(draft.finalize().await, "no finalized file");
    assert_eq!(draft.files().await.len(), 2);

    let url = draft.publish(&upload, &[""]).await;
    assert_eq!(
        draft
            .sandbox
            .direct
            .get(&url)
            .await
            .header("content-length"),
        Some("0")
    );
    let kinds: Vec<_> = draft
        .files()
        .await
        .iter()
        .map(|file| file["kind"].clone())
        .collect();
    assert_eq!(kinds, ["directory", "file", "zip_windows", "zip_mac"]);
    let zip = journey::download(&draft.reader().await, &format!("{files}/zip-mac/download")).await;
    assert!(zip.starts_with(b"PK"));
}

#[tokio::test]
async fn a_sender_may_remove_files_and_the_package_until_it_is_finalized() {
    let draft = Draft::start(json!({})).await;
    let removed = draft.begin_upload().await;
    let kept = draft.begin_upload().await;
    draft.writer.send("DELETE", &removed.path, "").await.ok();
    assert_eq!(draft.files().await.len(), 1);
    assert_eq!(
        draft.store(&removed.blueprints[0], "late").await.status,
        404
    );
    let url = draft.publish(&kept, &["kept"]).await;
    assert_refused(draft.writer.send("DELETE", &kept.path, "").await, "closed");
    assert_eq!(
        draft.writer.send("DELETE", &draft.path, "").await.status,
        403
    );

    let secrets = draft.sandbox.secrets().await;
    draft
        .manager()
        .await
        .send("DELETE", &draft.path, "")
        .await
        .ok();
    assert_eq!(draft.sandbox.direct.get(&url).await.status, 404);
    let remembered = draft.sandbox.secrets().await;
    assert!(secrets.iter().all(|secret| remembered.contains(secret)));

    let unfinished = Draft::start(json!({})).await;
    unfinished
        .writer
        .send("DELETE", &unfinished.path, "")
        .await
        .ok();
    assert_eq!(
        journey::add_file(&unfinished.writer, &unfinished.id)
            .await
            .status,
        404
    );
}

#[tokio::test]
async fn a_test_can_list_any_name_and_flag_a_virus() {
    let draft = Draft::start(json!({})).await;
    let entries = json!([
        { "name": "../a", "path": "C:\\b", "content": "first" },
        { "name": "../a", "path": "C:\\b", "content": "second" },
        { "id": "folder/c d", "content": "third" },
    ]);
    let ids = draft.sandbox.add_files(&draft.id, entries).await;
    draft
        .sandbox
        .control(
            "files/flag-virus",
            json!({ "package": draft.id, "file": ids[1] }),
        )
        .await;
    draft.finalize().await.ok();

    let files = draft.files().await;
    assert_eq!(
        [&files[0]["name"], &files[1]["name"], &files[1]["path"]],
        ["../a", "../a", "C:\\b"]
    );
    assert_eq!(
        [&files[0]["virus_detected"], &files[1]["virus_detected"]],
        [false, true]
    );
    assert_eq!(
        (
            files[2].get("name"),
            files[2].get("path"),
            &files[2]["size"]
        ),
        (None, None, &json!(5))
    );
    let download = format!("{}/files/folder%2Fc%20d/download", draft.path);
    assert_eq!(
        journey::download(&draft.reader().await, &download).await,
        b"third"
    );
}
