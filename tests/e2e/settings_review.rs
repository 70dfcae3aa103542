//! Reviewing a change of the settings: before it goes live, and on the replicas afterwards.

use crate::support::*;

const IN_CI: [&str; 4] = ["check", "--offline", "--no-secrets", "--strict"];

fn in_ci(settings: &str) -> Setup {
    Setup::without_upstream()
        .config(settings)
        .env("MASV_API_KEY", "")
        .env("MASV_PROXY_LISTEN", "")
}

#[tokio::test]
async fn no_secrets_reads_no_other_file_and_runs_no_command() {
    let setup = in_ci(
        r#"
        listen = "tls:127.0.0.1:8443"
        upstream_ca = "/absent/ca.pem"
        audit_log = "/absent/audit.log"
        store = "rediss://127.0.0.1:1"
        store_ca = "/absent/ca.pem"
        store_client_cert_file = "/absent/a.pem"
        store_client_key_file = "/absent/a.key"
        store_key_previous_file = "/absent/old"
        store_key_command = ["touch", "ran"]
        tls = { cert_file = "/absent/a.pem", key_file = "/absent/a.key", client_ca_file = "/absent/ca.pem" }
        accounts.default.api_key_command = ["touch", "ran"]
        accounts.news = { email_file = "/absent/email", password_file = "/absent/password" }
        [[clients]]
        name = "news"
        cert_names = ["news"]
        from = ["192.0.2.0/24"]
        account = "news"
        role = ["upload", "download"]
        teams = ["T1"]
        deny = ["DELETE /packages/*"]
        rate_limit = "7/m"
        download_quota = "2kB/day"
        "#,
    );
    let checked = setup.finish(&IN_CI).await;
    let client = "news (role: upload, download; scope: the team T1; account: news; from: 192.0.2.0/24; cert_names: \
                  \"news\"; deny: DELETE /packages/*; rate_limit: 7/m; download_quota: 2000B/day)";
    assert!(
        checked.code == Some(0) && checked.stdout.contains(client),
        "{}",
        checked.stdout
    );
    assert!(!std::fs::exists(setup.path("ran")).unwrap());

    for shipped in [
        "config/gateway.toml",
        "deploy/balancer/replica.toml",
        "deploy/kubernetes/gateway/gateway.toml",
    ] {
        let checked = in_ci(&project_text(shipped)).finish(&IN_CI).await;
        assert_eq!(checked.code, Some(0), "{}", checked.stdout);
    }
    assert_eq!(
        in_ci("allow = '192.0.2.0/24'").finish(&IN_CI).await.code,
        Some(0)
    );
    assert_eq!(setup.finish(&["check", "--no-secrets"]).await.code, Some(2));
}

#[tokio::test]
async fn a_warning_fails_only_a_strict_check_and_a_client_that_never_matches_fails_any() {
    let tls = "listen = 'tls:127.0.0.1:1'\ntls = { cert_file = '/a', key_file = '/b', client_ca_file = '/c' }";
    let client = |settings: &str| format!("{tls}\n[[clients]]\nname = 'a'\n{settings}");
    for (settings, lenient_code, cause) in [
        (
            client("cert_names = ['a']\nallow = ['GET /nonsense']"),
            0,
            "matches no known route",
        ),
        (client("cert_names = ['a', 'CN=b']"), 0, "with its prefix"),
        (client("cert_names = ['CN=a']"), 1, "never matches"),
        (client("cert_names = ['a ']"), 1, "with its spaces"),
        (client("cert_names = ['*']"), 1, "no wildcards"),
        (
            client("unix_users = [0]"),
            1,
            "no listener is a Unix socket",
        ),
        (
            client("cert_names = ['a', 'b']\n[[clients]]\nname = 'b'\ncert_names = ['B']"),
            2,
            "never matches",
        ),
        (
            client("cert_names = ['a']\naccount = 'absent'"),
            2,
            "has no credential",
        ),
    ] {
        let setup = in_ci(&settings);
        let lenient = setup.finish(&IN_CI[..3]).await;
        assert!(
            lenient.code == Some(lenient_code) && lenient.stdout.contains(cause),
            "{}",
            lenient.stdout
        );
        assert_eq!(
            setup.finish(&IN_CI).await.code,
            Some(lenient_code.max(1)),
            "{cause}"
        );
    }
}

#[tokio::test]
async fn a_reload_names_what_has_changed_and_shows_no_value() {
    let settings = |top: &str, clients: &[(&str, &str)]| {
        let entry = |(name, more): &(&str, &str)| format!("[[clients]]\nname = '{name}'\n{more}\n");
        format!("{top}\n{}", String::from_iter(clients.iter().map(entry)))
    };
    let same = ("same", "from = '127.0.0.1'");
    let before = settings(
        "accounts.old.api_key = 'other-api-key'",
        &[
            same,
            ("gone", "from = '192.0.2.1'"),
            ("narrowed", "from = '192.0.2.2'"),
        ],
    );
    let after = settings(
        "accounts.new.api_key = 'other-api-key'\nshutdown.delay = '1ms'",
        &[
            same,
            ("narrowed", "from = '192.0.2.2'\nrole = 'upload'"),
            ("new", "from = '192.0.2.3'"),
        ],
    );
    let (sandbox, proxy) =
        pair_with(|setup| setup.config(&before).with_key_file().json_log()).await;
    proxy.setup.write("config.toml", after);
    let line = proxy.process.json_with("reloaded the settings").await;
    let expected = json!({
        "clients_added": "new",
        "clients_removed": "gone",
        "clients_changed": "narrowed",
        "accounts_added": "new",
        "accounts_removed": "old",
        "accounts_changed": null,
        "settings_changed": "accounts.new.api_key, accounts.old.api_key, shutdown.delay",
        "files_changed": proxy.setup.path("config.toml"),
    });
    for (field, value) in expected.as_object().unwrap() {
        assert_eq!(line[field], *value, "{field} in {line}");
    }
    let hash = line["settings_hash"].as_str().unwrap();
    assert_eq!(
        (
            proxy.metric(hash).await,
            proxy.metric("settings_info").await
        ),
        (1.0, 1.0)
    );

    proxy.setup.write("key", sandbox.new_api_key().await.secret);
    let line = proxy.process.json_with("accounts_changed").await;
    assert_eq!(
        json!([line["accounts_changed"], line["settings_hash"]]),
        json!(["default", hash])
    );
}

#[tokio::test]
async fn the_hash_follows_rights_and_settings_and_not_secrets_or_a_replicas_own_places() {
    let hash_of = async |settings: &str, change: fn(Setup) -> Setup| {
        let setup = Setup::without_upstream().env("MASV_PROXY_STORE_KEY", redis::KEY);
        let proxy = change(setup.config(settings)).start().await;
        let metrics = proxy.get("/_proxy/metrics").await.text();
        assert!(metrics.contains(&format!(
            "build_info{{version=\"{}\"}} 1",
            env!("CARGO_PKG_VERSION")
        )));
        metrics
            .lines()
            .find(|line| line.starts_with("masv_proxy_settings_info"))
            .unwrap()
            .to_owned()
    };
    let base = "store = 'redis://:one@127.0.0.1:1'\nworkers = 2\n[[clients]]\nname = 'a'\nfrom = '127.0.0.1'";
    let hash = hash_of(base, |setup| setup).await;
    let elsewhere = |setup: Setup| {
        setup
            .env("MASV_API_KEY", "another")
            .env("MASV_PROXY_LISTEN", "localhost:0")
            .env("MASV_PROXY_WORKERS", "2")
    };
    assert_eq!(
        hash_of(
            &base
                .replace(":one@", ":two@")
                .replace("workers = 2", "# None"),
            elsewhere
        )
        .await,
        hash
    );
    assert_ne!(
        hash_of(&format!("{base}\nrole = 'admin'"), |setup| setup).await,
        hash
    );
    assert_ne!(
        hash_of(&base.replace(".1:1'", ".1:2'"), |setup| setup).await,
        hash
    );
}
