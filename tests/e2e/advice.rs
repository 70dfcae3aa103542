//! Finding one's way with curl: the list of routes, and advice that works when it is followed.

use crate::support::*;

fn app(settings: &str) -> String {
    format!("[[clients]]\nname = 'app'\nfrom = '127.0.0.1'\n{settings}")
}

#[tokio::test]
async fn routes_lists_the_table_with_the_settings_rows_in_place_of_their_like() {
    let own =
        "[[routes]]\nmethod = 'POST'\npath = '/transfers/{transfer}/retry'\nrole = 'download'";
    let setup = Setup::without_upstream()
        .env("MASV_API_KEY", "")
        .config(own);
    let listed = setup
        .finish(&["routes", "/Transfers/", "retry", "--json"])
        .await;
    let expected = json!([{
        "method": "POST",
        "path": "/transfers/{transfer}/retry",
        "tokens": ["transfer"],
        "least_role": "download",
        "evidence": "settings",
    }]);
    assert_eq!(
        serde_json::from_str::<Value>(&listed.stdout).unwrap(),
        expected
    );

    let table = project_text("src/masv/routes.toml");
    let rows = table
        .split_once("\nshapes")
        .unwrap()
        .0
        .matches("{ method = ")
        .count();
    assert_eq!(
        setup.finish(&["routes"]).await.stdout.lines().count(),
        1 + rows
    );
    let none = setup.finish(&["routes", "nonsense"]).await;
    assert!(none.stdout.is_empty() && none.stderr.contains("No route has that word"));
}

#[tokio::test]
async fn an_empty_segment_is_named_and_no_wider_role_is_advised() {
    let (_sandbox, proxy) = pair_with(|setup| setup.config(&app("role = 'read-only'"))).await;
    for (method, path) in [
        ("POST", "/v1/teams//packages"),
        ("GET", "/v1/teams//packages"),
        ("GET", "/v1/packages//files"),
        ("GET", "/files/packages//a.mov"),
    ] {
        let reply = proxy.send(method, path, "").await;
        let detail = reply.json["detail"].as_str().expect(path);
        assert!(
            detail.contains("empty") && !detail.contains("role ="),
            "{path}: {detail}"
        );
    }
    let detail = proxy
        .send("DELETE", "/v1/packages/", "")
        .await
        .problem(403, "role_forbids");
    assert!(
        detail.starts_with("The path ends with an empty segment"),
        "{detail}"
    );
    let explained = proxy
        .setup
        .finish(&["explain", "--client", "app", "POST", "/v1/teams//packages"])
        .await;
    assert!(
        explained.stdout.contains("empty segment"),
        "{}",
        explained.stdout
    );
    // A base URL that ends with a slash still works.
    proxy.get("/v1//teams").await.assert_from_masv(404);
}

#[tokio::test]
async fn each_setting_that_a_refusal_advises_lets_the_call_through() {
    let (sandbox, proxy) = pair_with(|setup| setup.config(&app(""))).await;
    sandbox
        .fault(json!({ "method": "DELETE", "status": 204, "times": 99 }))
        .await;
    let mut reloads = 0;
    let mut reload = async |settings: &str| {
        reloads += 1;
        proxy.setup.write("config.toml", app(settings));
        proxy.process.signal(nix::sys::signal::Signal::SIGHUP);
        eventually("the reload", async || {
            proxy.process.output().matches("clients_changed").count() >= reloads
        })
        .await;
    };
    for (role, method, path, count) in [
        ("'read-only'", "DELETE", "/v1/packages/package-draft", 2),
        ("'upload'", "GET", SAMPLE_DOWNLOAD, 2),
        ("'read-only'", "POST", "/v1/teams/team-main/packages", 3),
        (
            "['upload', 'download']",
            "PUT",
            "/v1/packages/package-sample",
            1,
        ),
    ] {
        reload(&format!("role = {role}")).await;
        let detail = proxy
            .send(method, path, "")
            .await
            .problem(403, "role_forbids");
        let advice = detail
            .split_once("entry with ")
            .unwrap()
            .1
            .trim_end_matches('.');
        let advice = advice
            .split(". If only its own")
            .next()
            .unwrap()
            .replace(", or with ", " or ");
        assert_eq!(advice.split(" or ").count(), count, "{detail}");
        for setting in advice.split(" or ") {
            let kept = if setting.starts_with("role") {
                String::new()
            } else {
                format!("role = {role}")
            };
            reload(&format!("{kept}\n{setting}")).await;
            let reply = proxy.send(method, path, "").await;
            assert_eq!(
                reply.header("proxy-status"),
                None,
                "{setting}: {}",
                reply.text()
            );
        }
    }
}

#[tokio::test]
async fn a_forwarded_request_from_a_stranger_is_told_of_trusted_proxies_before_allow() {
    let (_sandbox, proxy) = pair_with(|setup| setup.args(&["--allow", "192.0.2.0/24"])).await;
    let detail = proxy
        .as_client(1)
        .get("/v1/teams")
        .await
        .problem(403, "client_not_allowed");
    let (first, rest) = detail.split_once("--allow 127.0.0.1").unwrap();
    assert!(
        first.contains("trusted_proxies") && rest.contains("only for a peer that is no balancer"),
        "{detail}"
    );
}

#[tokio::test]
async fn advice_fits_the_client_and_its_account() {
    let clients = [
        ("ingest", "role = \"upload\""),
        ("archive", "account = \"other\""),
    ];
    let (_sandbox, proxy) =
        pair_with(|setup| setup.clients(&clients, "[accounts.other]\napi_key = \"wrong\"")).await;
    assert!(
        proxy
            .as_client(1)
            .get(TEAM_PACKAGES)
            .await
            .problem(403, "role_forbids")
            .contains("role = \"manage\"")
    );
    let detail = proxy
        .as_client(2)
        .get(TEAM_PACKAGES)
        .await
        .problem(502, "credential_rejected");
    assert!(detail.contains("accounts.other.api_key"), "{detail}");
}
