//! Trouble with the proxy's own credential.

use nix::sys::signal::Signal;

use crate::support::*;

#[tokio::test]
async fn a_wrong_password_does_not_lock_the_account_and_a_corrected_file_works_at_once() {
    let sandbox = Sandbox::start().await;
    sandbox.set(json!({ "lockout_after": 3 })).await;
    let setup = Setup::new(&sandbox.origin)
        .password_only()
        .env("MASV_PASSWORD", "");
    let file = setup.write("password", "mistyped\n");
    let proxy = setup.env("MASV_PASSWORD_FILE", &file).start().await;
    for path in [
        TEAM_PACKAGES,
        SAMPLE_FILES,
        SAMPLE_DOWNLOAD,
        "/v1/transfers/transfer-sample",
    ]
    .repeat(10)
    {
        let reply = proxy.get(path).await;
        let detail = reply.problem(502, "credential_rejected");
        assert!(
            ["MASV_PASSWORD", "MFA", "SSO", "MASV_API_KEY"]
                .iter()
                .all(|word| detail.contains(word)),
            "{detail}"
        );
        assert!(reply.header("retry-after").is_some());
    }
    assert_eq!(sandbox.stat("failed_logins").await, 1);
    proxy.get("/_proxy/readyz").await.problem(503, "not_ready");
    assert_eq!(
        proxy.fetch("/_proxy/status").await["accounts"][0]["state"],
        "rejected"
    );

    proxy.setup.write("password", "sandbox-password\n");
    proxy.process.line_with("reloaded").await;
    proxy.fetch(SAMPLE_FILES).await;
    proxy.fetch("/_proxy/readyz").await;
}

#[tokio::test]
async fn mfa_and_sso_are_named_with_their_remedy() {
    for login in ["mfa", "sso"] {
        let sandbox = Sandbox::start().await;
        sandbox.set(json!({ "login": login })).await;
        let proxy = Setup::new(&sandbox.origin).password_only().start().await;
        let detail = proxy
            .get(TEAM_PACKAGES)
            .await
            .problem(502, "credential_rejected");
        assert!(
            detail.contains(&format!("uses {}", login.to_uppercase()))
                && detail.contains("Set MASV_API_KEY"),
            "{detail}"
        );
    }
}

#[tokio::test]
async fn a_wrong_key_is_the_proxys_error_and_a_forbidden_route_is_masvs() {
    let (sandbox, proxy) = pair().await;
    sandbox
        .fault(json!({ "path": "/tags", "status": 401 }))
        .await;
    proxy.get("/v1/tags/T").await.assert_from_masv(401);

    let proxy = Setup::new(&sandbox.origin)
        .env("MASV_API_KEY", "mistyped")
        .start()
        .await;
    for path in [TEAM_PACKAGES, SAMPLE_FILES] {
        assert!(
            proxy
                .get(path)
                .await
                .problem(502, "credential_rejected")
                .contains("Check MASV_API_KEY")
        );
    }
    assert_eq!(
        proxy
            .metric("credential_working{account=\"default\"} ")
            .await,
        0.0
    );
}

#[tokio::test]
async fn the_password_stands_in_for_a_dead_key() {
    let (sandbox, proxy) =
        pair_with(|setup| setup.with_login().env("MASV_API_KEY", "deleted")).await;
    proxy.fetch(TEAM_PACKAGES).await;
    assert_eq!(
        sandbox.take_calls().await,
        [format!("GET {TEAM_PACKAGES} user 200")]
    );
}

#[tokio::test]
async fn key_management_needs_the_password() {
    let admin = |setup: Setup| setup.clients(&[("root", "role = \"admin\"")], "");
    let create = async |proxy: &Proxy| {
        proxy
            .as_client(1)
            .post("/v1/teams/team-main/api_keys", json!({ "name": "ci" }))
            .await
    };
    let (_sandbox, proxy) = pair_with(admin).await;
    assert!(
        create(&proxy)
            .await
            .problem(502, "password_required")
            .contains("MASV_PASSWORD")
    );

    let (sandbox, proxy) = pair_with(|setup| admin(setup).with_login()).await;
    assert!(create(&proxy).await.ok()["key"].is_string());
    assert_eq!(
        sandbox.take_calls().await,
        [
            "POST /v1/auth none 200",
            "POST /v1/teams/team-main/api_keys user 201"
        ]
    );
}

#[tokio::test]
async fn a_429_that_names_no_time_may_be_a_lock_out() {
    let sandbox = Sandbox::start().await;
    sandbox
        .fault(json!({ "path": "/auth", "status": 429, "times": 100 }))
        .await;
    let proxy = Setup::new(&sandbox.origin).password_only().start().await;
    let reply = proxy.get("/v1/teams").await;
    assert!(reply.problem(502, "upstream_error").contains("429"));
    assert!(reply.header("retry-after").unwrap().parse::<u32>().unwrap() > 5);
    assert_eq!(sandbox.take_calls().await, ["POST /v1/auth none 429"]);
}

#[tokio::test]
async fn an_error_page_is_an_outage_and_not_a_wrong_credential() {
    for (status, setup) in [
        (404, Setup::password_only as fn(_) -> _),
        (403, Setup::password_only),
        (200, Setup::password_only),
        (403, |setup| setup),
    ] {
        let sandbox = Sandbox::start().await;
        let headers = json!({ "content-type": "text/html" });
        sandbox.fault(json!({ "status": status, "body": "<h1>Back soon</h1>", "headers": headers, "times": 2 })).await;
        let proxy = setup(Setup::new(&sandbox.origin)).ready().await;
        let log = proxy.process.output();
        assert!(
            log.contains("not ready, and trying again") && !log.contains("ERROR"),
            "{log}"
        );
    }
}

#[tokio::test]
async fn a_reload_clears_the_login_backoff() {
    let sandbox = Sandbox::start().await;
    sandbox
        .fault(json!({ "path": "/auth", "status": 429, "headers": { "retry-after": "3000" } }))
        .await;
    let proxy = Setup::new(&sandbox.origin).password_only().start().await;
    proxy
        .get("/v1/teams")
        .await
        .problem(503, "upstream_rate_limited");
    sandbox
        .fault(json!({ "path": "/auth", "status": 401, "body": r#"{"code":401}"# }))
        .await;
    proxy.process.signal(Signal::SIGHUP);
    proxy.process.line_with("refused the proxy's sign-in").await;
    proxy
        .get("/v1/teams")
        .await
        .problem(502, "credential_rejected");

    proxy.process.signal(Signal::SIGHUP);
    proxy.process.lines_with("reloaded the settings", 2).await;
    proxy.fetch("/v1/teams").await;
    proxy.process.line_with("the credential works").await;
}

#[tokio::test]
async fn a_rejected_password_is_named_with_the_quotes_around_it() {
    let sandbox = Sandbox::start().await;
    let proxy = Setup::new(&sandbox.origin)
        .password_only()
        .env("MASV_PASSWORD", "\"sandbox-password\"")
        .start()
        .await;
    let detail = proxy
        .get("/v1/teams")
        .await
        .problem(502, "credential_rejected");
    assert!(
        detail.contains("quotes") && !detail.contains("sandbox-password"),
        "{detail}"
    );
}
