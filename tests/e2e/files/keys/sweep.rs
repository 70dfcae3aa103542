//! What nobody can continue any more is deleted.

use super::*;

pub async fn restart_with_short_keys(proxy: &mut Proxy) {
    proxy.process.kill().await;
    *proxy = proxy
        .setup
        .clone()
        .env("MASV_PROXY_FILES__KEEP_KEYS", "1s")
        .ready()
        .await;
}

pub async fn wait_until_swept(proxy: &Proxy) {
    eventually("the sweep", async || {
        stored(proxy, "upload|").len() + stored(proxy, "upload-journal|").len() == 0
    })
    .await;
}

#[tokio::test]
async fn an_expired_key_loses_its_unfinished_package_and_keeps_a_delivered_one() {
    let (sandbox, proxy) =
        start_with_small_parts(|setup| setup.env("MASV_PROXY_FILES__KEEP_KEYS", "1s")).await;
    let body = noise(TEN_PARTS, 1);
    let wire = begin(&sandbox, &proxy, FILE, &body, PART, 1).await;
    proxy
        .with("idempotency-key", "delivered")
        .send("PUT", FILE, "abc")
        .await
        .ok();
    eventually("the delivered key's end", async || {
        stored(&proxy, "upload|").len() == 1
    })
    .await;
    assert_eq!(
        sandbox.stat("packages_deleted").await,
        0,
        "an upload under way is not swept"
    );

    hang_up(&proxy, wire).await;
    wait_until_swept(&proxy).await;
    assert_eq!(
        (
            sandbox.stat("packages_deleted").await,
            sandbox.stat("packages_finalized").await
        ),
        (1, 1)
    );
    proxy
        .with("idempotency-key", "delivered")
        .send("PUT", FILE, "other files")
        .await
        .ok();
}

#[tokio::test]
async fn a_crash_leaves_no_draft_and_no_half_written_file_of_an_upload_without_a_key() {
    let (sandbox, mut proxy) = start().await;
    let tar = pack(&Folder::from([
        ("a-whole".into(), noise(9, 1)),
        ("b-half".into(), noise(TEN_PARTS, 2)),
    ]));
    let mut wires = Vec::new();
    for target in [FOLDER, "/files/packages/package-draft/?unpack"] {
        wires
            .push_mut(begin_put(&proxy, target, tar.len(), "").await)
            .send(&tar[..2 * PART])
            .await;
    }
    wait_until_recorded(&proxy, "finalized", 1).await;
    eventually("the parts", async || {
        sandbox.stat("parts_uploaded").await == 4
    })
    .await;
    restart_with_short_keys(&mut proxy).await;
    wait_until_swept(&proxy).await;
    assert_nothing_is_left(&sandbox).await;
    let list = proxy.fetch("/v1/packages/package-draft/files").await;
    assert_eq!(
        (list.as_array().unwrap().len(), &list[0]["name"]),
        (1, &json!("a-whole"))
    );
}

#[tokio::test]
async fn a_draft_that_its_owner_has_finalized_is_not_deleted() {
    let (sandbox, mut proxy) = start().await;
    let tar = pack(&single(b"abc"));
    let receipt = send(&proxy, FOLDER, &tar[..1024])
        .await
        .problem(400, "invalid_tar");
    let package = receipt
        .split("in the package ")
        .nth(1)
        .unwrap()
        .split(' ')
        .next()
        .unwrap();
    proxy
        .send("POST", &format!("/v1/packages/{package}/finalize"), "")
        .await
        .ok();
    restart_with_short_keys(&mut proxy).await;
    wait_until_swept(&proxy).await;
    assert_eq!(sandbox.stat("packages_deleted").await, 0);
}

#[tokio::test]
async fn an_upload_without_a_key_that_has_ended_leaves_no_record() {
    let (_sandbox, proxy) = start().await;
    put(&proxy, FILE, "abc").await;
    put(&proxy, "/files/packages/package-draft/a", "abc").await;
    proxy
        .send("PUT", FOLDER, "no tar")
        .await
        .problem(400, "invalid_tar");
    assert_eq!(
        (
            stored(&proxy, "upload|").len(),
            stored(&proxy, "upload-journal|").len()
        ),
        (0, 0)
    );
}
