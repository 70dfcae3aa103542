//! What is unknown about uploads can fall either way.

use super::draft::Draft;
use crate::support::*;

#[tokio::test]
async fn an_upload_id_can_be_lost_in_each_way() {
    for (settings, control, api, storage) in [
        (json!({}), false, 200, 200),
        (json!({}), true, 400, 404),
        (json!({ "upload_id_check": "storage" }), true, 200, 404),
        (json!({ "continue_uploads": false }), false, 400, 404),
        (json!({ "upload_id_seconds": 0 }), false, 400, 404),
        (json!({ "upload_id_seconds": 3600 }), false, 200, 200),
    ] {
        let draft = Draft::start(json!({})).await;
        let upload = draft.begin_upload().await;
        let chunks = draft.put_chunks(&upload, &["abc"]).await;
        draft.sandbox.set(settings.clone()).await;
        if control {
            draft.sandbox.control("uploads/expire", json!({})).await;
        }
        let again = draft
            .writer
            .post(
                &format!("{}?start=1", upload.path),
                json!({ "upload_id": upload.id }),
            )
            .await;
        assert_eq!(
            (
                again.status,
                draft.store(&upload.blueprints[1], "d").await.status
            ),
            (api, storage),
            "{settings}"
        );
        assert_eq!(
            draft.finalize_file(&upload, 3, chunks).await.status == 400,
            storage == 404
        );
    }
}

#[tokio::test]
async fn the_list_may_lack_completed_and_unfinished_files() {
    let draft = Draft::start(json!({})).await;
    let finished = draft.begin_upload().await;
    draft
        .finalize_file(&finished, 3, draft.put_chunks(&finished, &["abc"]).await)
        .await
        .ok();
    draft.begin_upload().await;
    for (completed, unfinished, listed) in [
        (true, true, json!([true, false])),
        (false, true, json!([null, null])),
        (true, false, json!([true])),
    ] {
        draft
            .sandbox
            .set(json!({ "lists_completed": completed, "lists_unfinished": unfinished }))
            .await;
        assert_eq!(
            draft
                .files()
                .await
                .iter()
                .map(|file| file["completed"].clone())
                .collect::<Value>(),
            listed
        );
    }
}

#[tokio::test]
async fn a_package_expires() {
    let draft = Draft::start(json!({ "package_seconds": 0 })).await;
    assert_eq!(
        draft.manager().await.fetch(&draft.path).await["state"],
        "expired"
    );
    assert_eq!(
        journey::add_file(&draft.writer, &draft.id).await.status,
        400
    );
}
