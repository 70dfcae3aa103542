//! An ordinary spelling gives the same result as the clean one. A doubtful one gets a warning.

use crate::support::certs::Certs;
use crate::support::*;

/// The exit code of `check --offline`, and the details of its findings after the summary.
async fn findings(setup: &Setup) -> (Option<i32>, String) {
    let finished = setup.finish(&["check", "--offline", "--json"]).await;
    let report: Value = serde_json::from_str(&finished.stdout).unwrap();
    let lines = report["checks"]
        .as_array()
        .unwrap()
        .iter()
        .skip(usize::from(finished.code != Some(2)))
        .filter(|line| line["check"] != "client");
    let details: Vec<_> = lines.map(|line| line["detail"].as_str().unwrap()).collect();
    let is_logged = |detail: &&str| finished.stderr.contains(detail);
    assert!(
        finished.code == Some(2) || details.iter().all(is_logged),
        "the log lacks one of {details:?}"
    );
    (finished.code, details.join("\n"))
}

#[tokio::test]
async fn a_secret_works_with_what_tools_leave_around_it() {
    let sandbox = Sandbox::start().await;
    let login = Setup::new(&sandbox.origin)
        .password_only()
        .env("MASV_EMAIL", "\"sandbox@example.com\"\n");
    for password in [
        "sandbox-password\n",
        "sandbox-password\r\n",
        "\u{feff}sandbox-password\n\n",
    ] {
        login.clone().env("MASV_PASSWORD", password).ready().await;
    }
    for key in [
        "\"sandbox-api-key\"",
        "MASV_API_KEY=sandbox-api-key\n",
        "export MASV_API_KEY='sandbox-api-key' ",
    ] {
        let setup = Setup::new(&sandbox.origin).env("MASV_API_KEY", key);
        setup.write("key", key);
        setup.ready().await;
        setup
            .env("MASV_API_KEY", "")
            .env("MASV_API_KEY_FILE", "~/key")
            .ready()
            .await;
    }
}

#[tokio::test]
async fn a_doubtful_password_is_named_and_not_shown() {
    for (password, named) in [
        ("\"8675309\"", "wrapped in quotes"),
        ("MASV_PASSWORD=8675309", "NAME="),
        ("8675309 \n", "ends in a space"),
    ] {
        let (code, warning) = findings(
            &Setup::without_upstream()
                .with_login()
                .env("MASV_PASSWORD", password),
        )
        .await;
        assert!(
            code == Some(0) && warning.starts_with("MASV_PASSWORD: ") && warning.contains(named),
            "{warning}"
        );
        assert!(!warning.contains("8675309"));
    }
}

#[tokio::test]
async fn lists_words_and_names_take_their_ordinary_spellings() {
    let config = r#"
        Listen = "127.0.0.1:0"
        log-format = "JSON"
        log_level = "Info"
        access_log = "Enabled"
        max_connections = "1_000"
        trusted_proxies = "10.0.0.1, 127.0.0.1"
        timeouts.reply = "90 Seconds"
        routes = { method = "get", path = "/unseen/:id", takes = "None", role = "Read Only" }

        [clients]
        name = "Montréal"
        from = "192.0.2.1"
        role = "READ_ONLY"
        account = "Default"
        rate_limit = "100 per second""#;
    let setup = |setup: Setup| {
        setup
            .config(config)
            .env("MASV_PROXY_LISTEN", "")
            .env("MASV_PROXY_WORKERS", "\"2\"\r")
    };
    let (sandbox, proxy) = pair_with(setup).await;
    proxy
        .as_client(1)
        .get("/v1/unseen/7")
        .await
        .assert_from_masv(404);
    proxy
        .as_client(1)
        .send("DELETE", "/v1/packages/package-sample", "")
        .await
        .problem(403, "role_forbids");
    assert_eq!(sandbox.take_calls().await, ["GET /v1/unseen/7 none 404"]);
    let line: Value = serde_json::from_str(&proxy.process.line_with("/v1/unseen/7").await).unwrap();
    assert_eq!(line["client"], "Montr\u{e9}al");
    assert_eq!(findings(&proxy.setup).await, (Some(0), String::new()));
}

#[tokio::test]
async fn a_name_in_any_script_keeps_its_uploads_and_its_metrics() {
    let clients = [("Montr\u{e9}al-\u{6771}\u{4eac}", "role = \"Upload\"")];
    let (_sandbox, mut proxy) = pair_with(|setup| {
        setup
            .clients(&clients, "")
            .args(&["--admin-listen", "127.0.0.1:0"])
    })
    .await;
    let package = journey::create_portal_package(&proxy.as_client(1), "portal-foreign").await;
    proxy.crash_and_restart().await;
    journey::add_file(&proxy.as_client(1), &package).await.ok();
    let admin = Client::new(&process::address_in(
        &proxy.process.line_with("serving probes").await,
    ));
    assert!(
        admin
            .get("/_proxy/metrics")
            .await
            .text()
            .contains(&format!("client=\"{}\"", clients[0].0))
    );
}

#[tokio::test]
async fn a_tilde_is_the_home_directory_from_every_source() {
    let sandbox = Sandbox::start().await;
    let setup = Setup::new(&sandbox.origin).env("MASV_PROXY_CONFIG", "~/config.toml");
    setup.write("config.toml", "admin_listen = \"unix:~/admin.sock\"");
    let mut first = setup.clone().args(&["--state-dir=~/flag"]).ready().await;
    first.process.kill().await;
    let setup = setup.env("MASV_PROXY_STATE_DIR", "~/variable");
    let mut proxy = setup.ready().await;
    let exists = |path| std::fs::exists(setup.path(path)).unwrap();
    assert_eq!(
        ["flag/state.db", "variable/state.db", "admin.sock", "~"].map(exists),
        [true, true, true, false]
    );

    let package = journey::create_portal_package(&proxy, "portal-foreign").await;
    proxy.process.kill().await;
    std::fs::create_dir(setup.path("~")).unwrap();
    std::fs::rename(setup.path("variable"), setup.path("~/variable")).unwrap();
    let proxy = setup.ready().await;
    proxy
        .process
        .line_with("using \"~/variable\", which exists")
        .await;
    journey::add_file(&proxy, &package).await.ok();
}

#[tokio::test]
async fn a_placeholder_in_any_style_is_a_wildcard() {
    let rules = [":id", "<id>", "[id]", "$ID", "${id}"]
        .map(|id| format!("deny = \"DELETE /packages/{id}\""));
    let clients: Vec<_> = ["a", "b", "c", "d", "e"]
        .into_iter()
        .zip(rules.iter().map(String::as_str))
        .collect();
    let (sandbox, proxy) = pair_with(|setup| setup.clients(&clients, "")).await;
    for client in 1..=clients.len() {
        assert_eq!(
            proxy
                .as_client(client)
                .send("DELETE", "/v1/packages/package-sample", "")
                .await
                .status,
            403
        );
    }
    assert_eq!(sandbox.take_calls().await, [""; 0]);
}

#[tokio::test]
async fn what_may_not_mean_what_it_says_loads_with_a_warning() {
    let setup = Setup::without_upstream;
    let client =
        |line: &str| setup().config(&format!("[[clients]]\nname = 'a'\nfrom = '::1'\n{line}"));
    for (setup, expected) in [
        (
            client("allow = 'GET /pakages/*'"),
            "line 4: clients[1].allow[1]: \"GET /pakages/*\" matches no",
        ),
        (
            setup().args(&["--allow", "0.0.0.0"]),
            "--allow: \"0.0.0.0\" is read as one address",
        ),
        (
            setup().config("[timeouts]\nreply = '1M'"),
            "line 2: timeouts.reply: \"1M\" is read as 1month",
        ),
        (
            setup().config("state_dir = \"C:\\temp\""),
            "line 1: state_dir: the path has a control character",
        ),
        (
            setup().config("[accounts.default]\napi_key = 'a'"),
            "line 2: accounts.default.api_key: MASV_API_KEY is set",
        ),
        (
            setup().config("[accounts.default]\napi_key_file = 'a'"),
            "api_key_file: MASV_API_KEY is set",
        ),
        (
            setup().env("MASV_PROXY_INTERCEPT__EXPORT_DIR", "trust"),
            "interception is off. Add --intercept",
        ),
        (
            setup().env("MASV_PROXY_TAG", "0.1.0"),
            "ignoring \"MASV_PROXY_TAG\"",
        ),
        (
            setup().env("MASV_PROXY_TLS_VERIFY", "0"),
            "ignoring \"MASV_PROXY_TLS_VERIFY\"",
        ),
        (
            setup().env("MASV_PROXY_IMAGE__TAG", "1"),
            "ignoring \"MASV_PROXY_IMAGE__TAG\"",
        ),
        (
            setup().env("MASV_PROXY_TIMEOUT", "30"),
            "Did you mean timeouts?",
        ),
    ] {
        let (code, warning) = findings(&setup).await;
        assert!(
            code == Some(0) && warning.contains(expected) && !warning.contains('\n'),
            "{expected}: {warning}"
        );
    }
}

#[tokio::test]
async fn an_error_has_the_line_and_the_real_cause() {
    for (text, expected) in [
        (
            "log_format = \u{201c}json\u{201d}",
            "line 2: this is not valid TOML: it has typographic (smart) quotes",
        ),
        (
            "workers\u{a0}= 2",
            "line 2: this is not valid TOML: it has the invisible character U+00A0",
        ),
        (
            "```toml",
            "line 2: this is not valid TOML: it is a Markdown code fence",
        ),
        (
            "workers: 2",
            "line 2: this is not valid TOML: it looks like YAML",
        ),
        (
            "state_dir = \"C:\\masv\"",
            "line 2: this is not valid TOML: a backslash",
        ),
        (
            "state_dir = \"C:\\Users\\me\"",
            "line 2: this is not valid TOML: a backslash",
        ),
        (
            "[clients]\n[clients]",
            "line 3: this is not valid TOML: this section is there twice",
        ),
        (
            "workers = 1\nworkers = 2",
            "line 3: this is not valid TOML: this setting is there twice",
        ),
        (
            "workers = -1",
            "line 2: workers: it must be a whole number above zero",
        ),
        ("workers = 2000", "line 2: workers: it must be 1024 or less"),
        ("workers = 1\nWorkers = 2", "workers: it is set twice"),
        (
            "[[clients]]\nname = 'a'\nfrom = '::1'\nrole = 4",
            "line 5: clients[1].role: it must be one of: read-only",
        ),
        (
            "log_level = 0",
            "line 2: log_level: it must be one of: error",
        ),
        ("broker = 1", "line 2: broker: it must be a section"),
        (
            "log_level = true",
            "line 2: log_level: it must be one of: error",
        ),
        (
            "allowed_hosts = [\n'a',\n'*.b']",
            "line 4: allowed_hosts[2]: \"*.b\" must be one host name",
        ),
        ("[tls]\ncert_file = 'a'", "line 2: tls: key_file is missing"),
        (
            "[accounts.a]\napi_key_file = 'absent'",
            "line 3: accounts.a.api_key_file: cannot read",
        ),
        (
            "[[routes]]\nmethod = 'GOT'\npath = '/a'",
            "line 2: [[routes]] number 1: \"GOT\" is not a method",
        ),
        (
            "[[clients]]\nfrom = '::1'\nname = 'a|b'",
            "line 4: the client name \"a|b\" must",
        ),
        (
            "[[clients]]\nfrom = '::1'\nname = \"a\\u2028b\"",
            "line 4: the client name \"a\\u{2028}b\" must",
        ),
    ] {
        let refusal = Setup::without_upstream()
            .config(&format!("# first\n{text}"))
            .finish(&[])
            .await;
        let has_place = refusal.stderr.contains("config.toml, line ");
        assert!(
            refusal.code == Some(2) && has_place && refusal.stderr.contains(expected),
            "{}",
            refusal.stderr
        );
    }
}

fn serving(certificate: impl AsRef<[u8]>, key: impl AsRef<[u8]>) -> Setup {
    let setup = Setup::without_upstream().config("[tls]\ncert_file = 'cert'\nkey_file = 'key'");
    setup.write("cert", certificate);
    setup.write("key", key);
    setup.args(&["--listen", "tls:127.0.0.1:0"])
}

#[tokio::test]
async fn a_certificate_in_another_ones_place_gets_a_warning() {
    let key = rcgen::KeyPair::generate().unwrap();
    let mut params = rcgen::CertificateParams::default();
    params.extended_key_usages = vec![rcgen::ExtendedKeyUsagePurpose::ClientAuth];
    let for_client = serving(params.self_signed(&key).unwrap().pem(), key.serialize_pem());
    let certs = Certs::generate();
    let no_ca =
        Setup::without_upstream().config(&certs.server_settings().replace("ca.pem", "server.pem"));
    for (setup, expected) in [(for_client, "is not for a server"), (no_ca, "holds no CA")] {
        let (code, warning) = findings(&setup.env("MASV_PROXY_LISTEN", "tls:127.0.0.1:0")).await;
        assert!(code == Some(0) && warning.contains(expected), "{warning}");
    }
}

#[tokio::test]
async fn der_loads_and_an_expired_certificate_fails_check() {
    let key = rcgen::KeyPair::generate().unwrap();
    let mut params = rcgen::CertificateParams::new(["localhost".into()]).unwrap();
    let current = params.self_signed(&key).unwrap();
    assert_eq!(
        findings(&serving(current.der(), key.serialize_der())).await,
        (Some(0), String::new())
    );

    params.not_after = rcgen::date_time_ymd(2020, 2, 3);
    let expired = serving(params.self_signed(&key).unwrap().pem(), key.serialize_pem());
    let (code, finding) = findings(&expired).await;
    assert!(
        code == Some(1)
            && finding.contains("line 2: tls.cert_file")
            && finding.contains("expired on 2020-02-03")
    );
    expired.start().await;
}

#[tokio::test]
#[ignore = "needs openssl"]
async fn a_certificate_file_of_another_kind_is_named() {
    let certs = Certs::generate();
    let openssl = async |args: &str| {
        let mut command = process::command("openssl");
        let output = command
            .args(args.split(' '))
            .current_dir(certs.path(""))
            .output()
            .await
            .unwrap();
        assert!(output.status.success(), "{args}");
        output.stdout
    };
    let [cert, key] =
        ["server.pem", "server.key"].map(|name| std::fs::read(certs.path(name)).unwrap());
    let pfx = openssl("pkcs12 -export -in server.pem -inkey server.key -passout pass:").await;
    for (setup, expected) in [
        (serving(&pfx, &key), "cert is a PKCS #12 (PFX) file"),
        (serving(&cert, &pfx), "key is a PKCS #12 (PFX) file"),
        (
            serving(openssl("crl2pkcs7 -nocrl -certfile server.pem").await, &key),
            "cert is a PKCS #7",
        ),
        (
            serving(
                &cert,
                openssl("pkey -in server.key -aes256 -passout pass:abcd").await,
            ),
            "key has a passphrase",
        ),
        (serving(&key, &cert), "swapped"),
        (
            serving(&cert, certs.issue("other", &[]).1),
            "belong together",
        ),
    ] {
        let (code, error) = findings(&setup).await;
        assert!(
            code == Some(2) && error.contains("config.toml, line ") && error.contains(expected),
            "{error}"
        );
    }
}

#[tokio::test]
async fn a_port_alone_is_every_address_that_may_be_listened_on() {
    for (config, expected) in [
        (
            "listen = [8787]\nallow = '192.0.2.1'",
            " http://0.0.0.0:8787 to",
        ),
        (
            "listen = 8787\nadmin_listen = 9787",
            " http://127.0.0.1:8787 to",
        ),
        (
            "listen = [8787, '[::1]:80']",
            " http://127.0.0.1:8787, http://[::1]:80 to",
        ),
        ("listen = [65536]", "65536\" is no address"),
    ] {
        let setup = Setup::without_upstream()
            .env("MASV_PROXY_LISTEN", "")
            .config(config);
        let report = setup.finish(&["check", "--offline"]).await.stdout;
        assert!(report.contains(expected), "{report}");
    }
}
