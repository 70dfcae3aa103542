//! The main job, whichever way the unknowns about MASV fall.

use crate::support::certs::Certs;
use crate::support::*;

async fn assert_one_credential_and_no_refusal(
    sandbox: &Sandbox,
    user_credential: &str,
) -> Vec<sandbox::Received> {
    let received = sandbox.take_requests().await;
    assert!(
        received
            .iter()
            .all(|call| call.status.is_some_and(|status| status < 300)),
        "{received:#?}"
    );
    let mut kinds: Vec<_> = received
        .iter()
        .map(|call| call.credential.as_str())
        .collect();
    kinds.sort_unstable();
    kinds.dedup();
    let mut expected = vec![
        user_credential,
        "management",
        "none",
        "read",
        "transfer",
        "write",
    ];
    expected.sort_unstable();
    assert_eq!(kinds, expected);
    assert_eq!(
        (
            sandbox.stat("links_created").await,
            sandbox.stat("emails_sent").await
        ),
        (1, 0)
    );
    received
}

#[tokio::test]
async fn under_an_api_key() {
    let (sandbox, proxy) = pair().await;
    journey::all(&proxy).await;
    assert_one_credential_and_no_refusal(&sandbox, "api-key").await;
    assert_eq!(sandbox.stat("logins").await, 0);
}

#[tokio::test]
async fn under_a_password() {
    let (sandbox, proxy) = pair_with(Setup::password_only).await;
    journey::all(&proxy).await;
    assert_one_credential_and_no_refusal(&sandbox, "user").await;
    assert_eq!(sandbox.stat("logins").await, 1);
}

#[tokio::test]
async fn over_tls_with_http2_all_forwarded_calls_share_one_connection() {
    let certs = Certs::generate();
    let sandbox = Sandbox::launch("127.0.0.1:0", Some(&certs)).await;
    let proxy = Setup::new(&sandbox.origin)
        .args(&["--upstream-ca", &certs.path("ca.pem")])
        .ready()
        .await;
    journey::all(&certs.client(&proxy.origin, None)).await;
    let received = assert_one_credential_and_no_refusal(&sandbox, "api-key").await;
    assert!(received.iter().all(|call| call.version == "HTTP/2.0"));
    let forwarded: Vec<_> = received
        .iter()
        .filter(|call| call.headers["via"].is_string())
        .collect();
    assert!(
        forwarded.len() > 20
            && forwarded
                .iter()
                .all(|call| call.connection == forwarded[0].connection)
    );
}

#[tokio::test]
async fn from_an_http2_client_that_asks_for_gzip() {
    let (sandbox, proxy) = pair().await;
    let client = Client::built(&proxy.origin, |builder| {
        builder.tls_certs_only([]).http2_prior_knowledge()
    });
    journey::all(&client.with("accept-encoding", "gzip, br")).await;
    assert_one_credential_and_no_refusal(&sandbox, "api-key").await;
}

#[tokio::test]
async fn whichever_way_the_unknowns_fall() {
    for settings in [
        json!({ "token_format": "opaque", "gzip": "always", "lookup": "missing", "several_credentials": "first" }),
        json!({ "token_format": "jwt-without-exp", "management_uploads_to_portal": false, "repeated_post": "conflict" }),
        json!({ "clock_offset_seconds": -36000, "opening_spends_link": true, "link_access_limit": 2, "link_counts": "downloads" }),
        json!({ "clock_offset_seconds": 36000, "lookup": "finalized-team-only", "wrong_variant_status": 404 }),
    ] {
        let sandbox = Sandbox::start().await;
        sandbox.set(settings).await;
        let proxy = Setup::new(&sandbox.origin).password_only().ready().await;
        journey::all(&proxy).await;
        assert_one_credential_and_no_refusal(&sandbox, "user").await;
        assert_eq!(sandbox.stat("logins").await, 1);
    }
}

#[tokio::test]
async fn a_clients_own_credentials_stay_behind() {
    let (sandbox, proxy) = pair().await;
    let names = [
        "x-api-key",
        "x-user-token",
        "x-package-token",
        "x-transfer-token",
        "authorization",
        "cookie",
    ];
    let client = names
        .iter()
        .fold(proxy.clone(), |client, name| client.with(name, "dummy"));
    journey::all(&client).await;
    let received = assert_one_credential_and_no_refusal(&sandbox, "api-key").await;
    assert!(
        received
            .iter()
            .all(|call| !call.headers.to_string().contains("dummy"))
    );
}

#[tokio::test]
async fn a_clients_login_is_answered_here() {
    for setup in [Setup::password_only, |setup| setup] {
        let (sandbox, proxy) = pair_with(setup).await;
        let answer = proxy
            .post(
                "/v1/auth",
                json!({ "email": "sandbox@example.com", "password": "a guess" }),
            )
            .await
            .ok();
        assert_eq!(
            (&answer["token"], &answer["teams"][0]["id"]),
            (&json!("masv-proxy.user"), &json!("team-main"))
        );
        assert!(answer["user"]["email"].is_string());
        assert_eq!(
            proxy.send("POST", "/V1.1/%41uth/", "not json").await.ok(),
            answer
        );
        assert_eq!(sandbox.take_calls().await, [""; 0]);
    }
}

#[tokio::test]
async fn a_portal_that_wants_a_user_gets_one_and_others_do_not() {
    let (sandbox, proxy) = pair().await;
    journey::create_portal_package(
        &proxy.with("x-access-code", "sandbox-portal-code"),
        "portal-coded",
    )
    .await;
    journey::create_portal_package(&proxy, "portal-private").await;
    let private = "POST /v1/portals/portal-private/packages";
    assert_eq!(
        sandbox.take_calls().await,
        [
            "POST /v1/portals/portal-coded/packages none 201".into(),
            format!("{private} none 401"),
            format!("{private} api-key 201")
        ]
    );
}
