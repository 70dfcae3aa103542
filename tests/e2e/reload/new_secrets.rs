//! A new API key or password is tried before it replaces one that works.

use axum::Router;
use futures_util::future::join_all;
use nix::sys::signal::Signal;

use super::one_secret::OneSecret;
use crate::support::*;

const RELOADED: &str = "reloaded the settings";

/// Writes a file, and waits for the reload that follows.
async fn change(proxy: &Proxy, name: &str, content: &str) {
    let reloads = proxy.process.output().matches(RELOADED).count();
    proxy.setup.write(name, content);
    proxy.process.lines_with(RELOADED, reloads + 1).await;
}

async fn key_in_use(sandbox: &Sandbox, proxy: &Proxy) -> String {
    proxy.fetch(TEAM_PACKAGES).await;
    let mut calls = sandbox.take_requests().await;
    calls.retain(|call| call.path == TEAM_PACKAGES);
    let key = &calls.last().unwrap().headers["x-api-key"];
    key.to_string()
}

async fn assert_previous_stays(proxy: &Proxy, cause: &str) {
    let line = proxy.process.line_with(cause).await;
    let page = proxy.get("/_proxy/").await.text();
    for text in [line, page] {
        assert!(text.contains("still in use"), "{text}");
        assert!(text.contains("a restart will drop it"), "{text}");
    }
    assert_eq!(proxy.metric("settings_current").await, 0.0);
    assert_eq!(proxy.metric("credential_working").await, 1.0);
}

#[tokio::test]
async fn a_mistyped_key_leaves_the_old_one_and_its_tokens_in_use() {
    let (sandbox, proxy) = pair_with(|setup| setup.with_key_file().with_login()).await;
    proxy.fetch(SAMPLE_FILES).await;
    change(&proxy, "key", "mistyped-key").await;
    assert_previous_stays(&proxy, "MASV refuses the new API key").await;
    proxy.fetch(SAMPLE_FILES).await;
    assert_eq!(proxy.metric("lookups_total").await, 1.0);
    assert!(
        key_in_use(&sandbox, &proxy)
            .await
            .contains("sandbox-api-key")
    );
    assert_eq!(sandbox.stat("logins").await, 0, "the password stood in");
    assert!(!proxy.process.output().contains("mistyped-key"));

    let new = sandbox.new_api_key().await;
    change(&proxy, "key", &new.secret).await;
    assert_eq!(proxy.metric("settings_current").await, 1.0);
    proxy.fetch(SAMPLE_FILES).await;
    let lookups = proxy.metric("lookups_total").await;
    assert_eq!(lookups, 2.0, "an accepted key drops the tokens");
    assert!(key_in_use(&sandbox, &proxy).await.contains(&new.secret));

    sandbox.delete_api_key(&new.id).await;
    proxy.fetch(TEAM_PACKAGES).await;
    proxy.process.line_with("rejects the proxy's API key").await;
}

#[tokio::test]
async fn a_mistyped_key_stays_out_when_other_settings_change_too() {
    let first = "[accounts.default]\napi_key = 'sandbox-api-key'";
    let (sandbox, proxy) = pair_with(|setup| setup.env("MASV_API_KEY", "").config(first)).await;
    let mistyped = "[accounts.default]\napi_key = 'mistyped'\n";
    for more in ["[broker]\nmax_pages = 3", "team_id = 'team-second'"] {
        change(&proxy, "config.toml", &format!("{mistyped}{more}")).await;
        assert_previous_stays(&proxy, "MASV refuses the new API key").await;
        assert!(
            key_in_use(&sandbox, &proxy)
                .await
                .contains("sandbox-api-key")
        );
    }
    let login = proxy.post("/v1/auth", json!({})).await.ok();
    assert_eq!(login["teams"][0]["id"], "team-second");
}

#[tokio::test]
async fn a_key_that_cannot_be_tried_waits_and_holds_up_no_call() {
    for fault in [json!({ "status": 503 }), json!({ "hold": true })] {
        let (sandbox, proxy) = pair_with(Setup::with_key_file).await;
        let new = sandbox.new_api_key().await;
        let mut fault = fault;
        fault["path"] = "/v1/teams".into();
        fault["times"] = 100.into();
        sandbox.fault(fault).await;
        change(&proxy, "key", &new.secret).await;
        assert_eq!(proxy.metric("settings_current").await, 0.0);
        assert!(
            key_in_use(&sandbox, &proxy)
                .await
                .contains("sandbox-api-key")
        );

        sandbox.direct.send("DELETE", "/_sandbox/faults", "").await;
        sandbox.release().await;
        proxy.process.line_with("a new API key is in use").await;
        assert!(key_in_use(&sandbox, &proxy).await.contains(&new.secret));
    }
}

#[tokio::test]
async fn a_refused_password_is_tried_once_by_all_processes_until_it_is_asked_for() {
    let (sandbox, proxy) =
        pair_with(|setup| setup.with_password_file().config("workers = 1")).await;
    let other = proxy.setup.ready().await;
    change(&proxy, "password", "mistyped").await;
    for proxy in [&proxy, &other] {
        assert_previous_stays(proxy, "MASV refuses the new password").await;
    }
    change(&proxy, "config.toml", "workers = 1 # Edited.").await;
    sandbox.revoke().await;
    proxy.fetch(TEAM_PACKAGES).await;
    assert_eq!(sandbox.stat("failed_logins").await, 1);

    proxy.process.signal(Signal::SIGHUP);
    proxy.process.lines_with(RELOADED, 3).await;
    assert_eq!(sandbox.stat("failed_logins").await, 2);
    proxy.fetch(TEAM_PACKAGES).await;

    change(&proxy, "password", "sandbox-password").await;
    assert_eq!(proxy.metric("settings_current").await, 1.0);
}

#[tokio::test]
async fn a_secret_that_came_too_early_takes_over_when_masv_refuses_the_old_one() {
    for (name, configure) in [
        ("key", Setup::with_key_file as fn(Setup) -> Setup),
        ("password", Setup::with_password_file),
    ] {
        let masv = OneSecret::new("sandbox-");
        let setup = masv.serve(Router::new()).await;
        let proxy = configure(setup).ready().await;

        change(&proxy, name, "next-secret").await;
        assert_previous_stays(&proxy, "MASV refuses the new").await;
        masv.rotate_to("next-secret");
        proxy.fetch("/v1/tags/T").await;
        assert_eq!(proxy.metric("settings_current").await, 1.0, "{name}");
    }
}

/// Calls race with the change of key, and so do the reloads that the file causes. Many rotations give them many chances.
#[tokio::test]
async fn no_call_fails_while_the_key_is_rotated_again_and_again() {
    let masv = OneSecret::new("sandbox-api-key");
    let setup = masv.serve(Router::new()).await;
    let proxy = setup.with_key_file().config("workers = 4").ready().await;
    for round in 0..60 {
        let key = format!("key-{round:02}");
        proxy.setup.write("key", &key);
        masv.rotate_to(&key);
        let calls = (0..20).map(|_| proxy.post("/v1/tags/T", json!({})));
        for reply in join_all(calls).await {
            assert_eq!(reply.ok()["teams"][0]["id"], "T");
        }
    }
    assert_eq!(proxy.metric("credential_working").await, 1.0);
}

#[tokio::test]
async fn another_user_and_a_removed_credential_apply_at_once() {
    let login = |email: &str| format!("[accounts.default]\nemail = {email:?}\npassword = 'wrong'");
    let with_key = format!(
        "{}\napi_key = 'sandbox-api-key'",
        login("sandbox@example.com")
    );
    let (_sandbox, proxy) =
        pair_with(|setup| setup.env("MASV_API_KEY", "").config(&with_key)).await;
    for email in ["sandbox@example.com", "other@example.com"] {
        change(&proxy, "config.toml", &login(email)).await;
        let reply = proxy.get(TEAM_PACKAGES).await;
        reply.problem(502, "credential_rejected");
    }
}
