//! A reload that takes away a client's rights ends its transfers.

use crate::support::raw::Wire;
use crate::support::*;

const BEFORE: &str = "[[clients]]\nname = 'app'\nfrom = '127.0.0.1'";
const REMOVED: &str = "clients = []";

async fn start() -> (Sandbox, Proxy) {
    pair_with(|setup| setup.config(BEFORE).env("MASV_TEAM_ID", "team-main")).await
}

async fn reload(proxy: &Proxy, settings: &str) {
    let reloads = proxy
        .process
        .output()
        .matches("reloaded the settings")
        .count();
    proxy.setup.write("config.toml", settings);
    proxy
        .process
        .lines_with("reloaded the settings", reloads + 1)
        .await;
}

/// Sends the first of a body's two bytes, and waits until the file is at MASV.
async fn begin_upload(sandbox: &Sandbox, proxy: &Proxy, target: &str, more: &str) -> Wire {
    let mut wire = Wire::to(proxy).await;
    wire.send(format!(
        "PUT {target} HTTP/1.1\r\nhost: localhost\r\ncontent-length: 2\r\n{more}\r\nx"
    ))
    .await;
    eventually("the file", async || {
        sandbox.stat("files_created").await == 1
    })
    .await;
    wire
}

async fn reply_on(wire: &mut Wire) -> String {
    let head = wire.head().await.expect("no reply");
    let body = wire.body(&head).await.unwrap();
    head + str::from_utf8(&body).unwrap()
}

#[tokio::test]
async fn an_upload_that_the_new_settings_forbid_ends_by_itself_and_is_deleted() {
    for (settings, reason) in [
        (REMOVED.to_owned(), "client_not_allowed"),
        (format!("{BEFORE}\nrole = 'download'"), "role_forbids"),
        (
            format!("{BEFORE}\ndeny = ['POST /packages/*/finalize']"),
            "denied_by_pattern",
        ),
        (format!("{BEFORE}\nteams = ['team-second']"), "out_of_scope"),
        (
            format!("{BEFORE}\naccount = 'other'\n[accounts.other]\napi_key = 'other-api-key'"),
            "client_not_allowed",
        ),
    ] {
        let (sandbox, proxy) = start().await;
        let mut upload =
            begin_upload(&sandbox, &proxy, "/files/new/a?to=outside@example.com", "").await;
        reload(&proxy, &settings).await;
        let reply = reply_on(&mut upload).await;
        assert!(
            reply.starts_with("HTTP/1.1 403") && reply.contains(reason),
            "{reply}"
        );
        assert!(reply.contains("The settings have changed"), "{reply}");
        assert_eq!(sandbox.stat("packages_deleted").await, 1);
        assert_eq!(sandbox.mails().await.len(), 0);
    }
}

#[tokio::test]
async fn an_upload_into_another_clients_package_ends_when_the_role_narrows_to_upload() {
    let (sandbox, proxy) = start().await;
    let mut upload = begin_upload(&sandbox, &proxy, "/files/packages/package-draft/a", "").await;
    reload(&proxy, &format!("{BEFORE}\nrole = 'upload'")).await;
    let reply = reply_on(&mut upload).await;
    assert!(
        reply.contains("package_not_owned") && reply.contains("No file was added"),
        "{reply}"
    );
}

#[tokio::test]
async fn an_upload_that_the_new_settings_still_allow_is_delivered() {
    let (sandbox, proxy) = start().await;
    let mut upload = begin_upload(&sandbox, &proxy, "/files/new/a?to=editor@example.com", "").await;
    reload(
        &proxy,
        &format!("{BEFORE}\nrole = 'upload'\nteams = ['team-main']"),
    )
    .await;
    upload.send("y").await;
    assert!(reply_on(&mut upload).await.starts_with("HTTP/1.1 201"));
    assert_eq!(sandbox.mails().await.len(), 1);
}

#[tokio::test]
async fn a_client_that_is_removed_after_its_last_byte_finalizes_nothing_until_it_is_back() {
    let (sandbox, proxy) = start().await;
    let target = "/files/new/a?to=outside@example.com&expires=1d";
    sandbox
        .fault(json!({ "path": "/expiry", "hold": true }))
        .await;
    let mut upload = begin_upload(&sandbox, &proxy, target, "idempotency-key: k\r\n").await;
    upload.send("y").await;
    sandbox.wait_for_calls("PUT", "/expiry", 1).await;
    reload(&proxy, REMOVED).await;
    sandbox.release().await;
    assert!(reply_on(&mut upload).await.contains("client_not_allowed"));
    assert_eq!(sandbox.stat("packages_finalized").await, 0);

    reload(&proxy, BEFORE).await;
    proxy
        .with("idempotency-key", "k")
        .send("PUT", target, "xy")
        .await
        .ok();
    assert_eq!(
        (
            sandbox.stat("packages_created").await,
            sandbox.mails().await.len()
        ),
        (1, 1)
    );
}

#[tokio::test]
async fn a_download_ends_even_while_its_client_is_not_reading() {
    const LENGTH: usize = 24 << 20;
    for (settings, reason) in [
        (REMOVED.to_owned(), "client_not_allowed"),
        (format!("{BEFORE}\nrole = 'read-only'"), "role_forbids"),
        (format!("{BEFORE}\nteams = ['team-second']"), "out_of_scope"),
    ] {
        let (_sandbox, proxy) = start().await;
        let receipt = proxy
            .send("PUT", "/files/new/a", vec![7; LENGTH])
            .await
            .ok();
        let file = format!(
            "/files/packages/{}/a",
            receipt["package_id"].as_str().unwrap()
        );
        let mut download = Wire::to(&proxy).await;
        download
            .send(format!("GET {file} HTTP/1.1\r\nhost: localhost\r\n\r\n"))
            .await;
        let head = download.head().await.unwrap();
        reload(&proxy, &settings).await;

        assert!(
            proxy
                .process
                .line_with("download failed")
                .await
                .contains(reason)
        );
        assert!(
            proxy
                .process
                .line_with(&file)
                .await
                .contains(&format!("reason={reason} status=403"))
        );
        assert_eq!(download.body(&head).await, None);
    }
}
