//! A narrow role gets replies without the secrets in them, and with everything else.

use super::one_client_for_each_role;
use crate::support::raw::{Script, json_reply, scripted};
use crate::support::*;

/// What `client` gets when MASV answers its next call with `body`.
async fn relayed(script: &mut Script, client: &Client, path: &str, body: &Value) -> Value {
    tokio::join!(
        client.fetch(path),
        script.answer(json_reply(&body.to_string()))
    )
    .0
}

#[tokio::test]
async fn names_metadata_and_blueprints_are_never_redacted() {
    let (sandbox, proxy) =
        pair_with(|setup| setup.clients(&[("editor", "role = \"download\"")], "")).await;
    let editor = proxy.as_client(1);
    editor.fetch(SAMPLE_DOWNLOAD).await;
    let package = json!({ "name": "a?secret=b", "custom_metadata": { "password": "swordfish", "url": "x?secret=y" } });
    for (path, body) in [
        (
            SAMPLE_FILES,
            json!([{ "name": "top_secret=final.mov", "path": "a?secret=b/" }]),
        ),
        (
            SAMPLE_DOWNLOAD,
            json!({ "url": "https://s3.test/a?b=c&secret=SIG", "headers": { "x-amz-credential": "C" } }),
        ),
        (
            "/v1/packages/package-sample/metadata",
            json!({ "secret_santa": "Kim" }),
        ),
        ("/v1/packages/package-sample", package),
    ] {
        sandbox
            .fault(json!({ "path": path, "status": 200, "body": body.to_string() }))
            .await;
        assert_eq!(editor.fetch(path).await, body);
    }
}

#[tokio::test]
async fn of_a_cloud_connection_only_harmless_fields_pass() {
    let clients = [("viewer", "role = \"read-only\""), ("manager", "")];
    let (mut script, proxy) = scripted(|setup| setup.clients(&clients, "")).await;
    let connection = |secret: &str| {
        json!({
            "id": "C", "name": "Archive", "provider": "gcs", "size": 7,
            "authorization": { "private_key": secret, "name": secret }, "unheard_of": [secret],
        })
    };
    type Wrap = fn(Value) -> Value;
    let places: [(&str, Wrap); 4] = [
        ("/v1/cloud_connections/C", |connection| connection),
        ("/v1/teams/T/cloud_connections", |connection| {
            json!([connection])
        }),
        (
            "/v1.1/teams/T/cloud_connections",
            |connection| json!({ "records": [connection] }),
        ),
        (
            "/v1/portals/P",
            |connection| json!({ "message": "Welcome", "cloud_connections": [connection] }),
        ),
    ];
    for (path, wrap) in places {
        let whole = wrap(connection("KEY"));
        assert_eq!(
            relayed(&mut script, &proxy.as_client(1), path, &whole).await,
            wrap(connection(""))
        );
        assert_eq!(
            relayed(&mut script, &proxy.as_client(2), path, &whole).await,
            whole
        );
    }
}

#[tokio::test]
async fn narrow_roles_get_no_secrets_but_their_own() {
    let (_sandbox, proxy) = one_client_for_each_role("").await;
    for (path, secret) in [
        (TEAM_PACKAGES, "recipient-secret"),
        ("/v1/packages/package-sample", "recipient-secret"),
        ("/v1.1/teams/team-main/portals", "sandbox-portal-code"),
        ("/v1/portals/portal-coded", "sandbox-portal-code"),
    ] {
        let whole = proxy.as_client(4).get(path).await.text();
        assert!(whole.contains(secret), "{whole}");
        for client in [1, 2] {
            assert_eq!(
                proxy.as_client(client).get(path).await.text(),
                whole.replace(secret, "")
            );
        }
    }
    let uploader = proxy.as_client(3);
    let package = journey::create_team_package(&uploader).await;
    let link = uploader
        .post(&format!("/v1/packages/{package}/links"), json!({}))
        .await
        .ok();
    assert_ne!(link["download_secret"], "");
    assert_eq!(
        journey::download(&proxy.as_client(2), SAMPLE_DOWNLOAD).await,
        b"Hello from the sandbox.\n"
    );
}
