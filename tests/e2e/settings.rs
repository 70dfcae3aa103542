//! Settings and secrets as people give them.

use crate::support::*;

fn as_editors_save(text: &str) -> Vec<Vec<u8>> {
    let windows = format!("{}\r\n", text.replace('\n', "\r\n"));
    let utf16 =
        |text: &str, bytes: fn(u16) -> [u8; 2]| text.encode_utf16().flat_map(bytes).collect();
    vec![
        format!("{text}\n").into(),
        format!("\u{feff}{windows}").into(),
        utf16(&format!("\u{feff}{windows}"), u16::to_le_bytes),
        utf16(&format!("\u{feff}{text}"), u16::to_be_bytes),
    ]
}

async fn password_sent(sandbox: &Sandbox, setup: Setup) -> Value {
    let _proxy = setup.start().await;
    sandbox.wait_for_requests(1).await;
    serde_json::from_str::<Value>(&sandbox.take_requests().await[0].body).unwrap()["password"]
        .take()
}

#[tokio::test]
async fn secrets_are_strings_exactly_as_given() {
    let sandbox = Sandbox::start().await;
    let setup = Setup::new(&sandbox.origin)
        .password_only()
        .env("MASV_PASSWORD", "");
    for secret in [
        "007",
        "1e3",
        "true",
        "[a, b]",
        "{a=1}",
        " \"p\u{e4}ss\" \\n ",
    ] {
        for name in ["MASV_PASSWORD", "MASV_PROXY_ACCOUNTS__DEFAULT__PASSWORD"] {
            assert_eq!(
                password_sent(&sandbox, setup.clone().env(name, secret)).await,
                secret,
                "{name}"
            );
        }
    }
}

#[tokio::test]
async fn files_work_as_editors_save_them() {
    let sandbox = Sandbox::start().await;
    let secret = " p\u{e4}ss w\u{f6}rd ";
    let config =
        "# Caf\u{e9}\n[accounts.default]\nemail = \"a@example.com\"\npassword_file = \"password\"";
    for (config, password) in as_editors_save(config)
        .into_iter()
        .zip(as_editors_save(secret))
    {
        let setup = Setup::new(&sandbox.origin)
            .env("MASV_API_KEY", "")
            .args(&["--config", "config.toml"]);
        setup.write("config.toml", config);
        setup.write("password", password);
        assert_eq!(password_sent(&sandbox, setup).await, secret);
    }
}

#[tokio::test]
async fn a_pasted_upstream_and_kubernetes_variables_do_no_harm() {
    let sandbox = Sandbox::start().await;
    let injected = [
        "PORT",
        "PORT_8787_TCP",
        "PORT_8787_TCP_ADDR",
        "SERVICE_HOST",
        "SERVICE_PORT_HTTP",
        "STORE_PORT",
    ];
    for end in ["/", "/v1", "/v1.1/"] {
        let setup = Setup::new(&format!("{}{end}", sandbox.origin)).env("MASV_PROXY_WORKERS", "");
        let setup = injected.iter().fold(setup, |setup, name| {
            setup.env(&format!("MASV_PROXY_{name}"), "tcp://10.0.0.1:1")
        });
        let proxy = setup.ready().await;
        proxy.fetch(SAMPLE_FILES).await;
        proxy.process.assert_no_warning();
    }
}

#[tokio::test]
async fn flags_beat_variables_and_variables_beat_the_file() {
    let listen = async |setup: &Setup| setup.finish(&["check", "--offline"]).await.stdout;
    let setup = Setup::without_upstream().env("MASV_PROXY_LISTEN", "");
    assert!(listen(&setup).await.contains("127.0.0.1:8787 to"));
    let setup = setup.config("listen = [\"127.0.0.1:11\"]");
    assert!(listen(&setup).await.contains(" http://127.0.0.1:11 to"));
    let setup = setup.env("MASV_PROXY_LISTEN", "127.0.0.1:12, [::1]:13");
    assert!(
        listen(&setup)
            .await
            .contains(" http://127.0.0.1:12, http://[::1]:13 to")
    );
    assert!(
        listen(&setup.args(&["--listen", "127.0.0.1:14"]))
            .await
            .contains(" http://127.0.0.1:14 to")
    );
}

#[tokio::test]
#[expect(
    clippy::too_many_lines,
    reason = "Nearly all of it is a table of cases."
)]
async fn a_mistake_is_named_with_its_place_and_never_with_the_secret() {
    let setup = Setup::without_upstream;
    let without_key = || setup().env("MASV_API_KEY", "");
    let key_file = |content: &str| {
        let setup = without_key().env("MASV_API_KEY_FILE", "key");
        setup.write("key", content);
        setup
    };
    for (setup, expected) in [
        (
            without_key(),
            "MASV_API_KEY (or MASV_API_KEY_FILE), or MASV_EMAIL and MASV_PASSWORD",
        ),
        (without_key(), "masv-proxy --sandbox"),
        (
            without_key().env("MASV_PASSWORD", "8675309"),
            "MASV_PASSWORD is set without an email",
        ),
        (
            without_key().env("MASV_API_KEY_FILE", "8675309"),
            "MASV_API_KEY_FILE names no existing file",
        ),
        (
            setup().env("MASV_API_KEY", "\u{201c}8675309\u{201d}"),
            "typographic quote",
        ),
        (key_file("\n"), "MASV_API_KEY_FILE: key is empty"),
        (key_file("8675309\n8675309\n"), "has several lines"),
        (key_file("k\0e\0y\0"), "UTF-16 with a byte order mark"),
        (
            key_file("x").env("MASV_API_KEY", "8675309"),
            "both MASV_API_KEY and MASV_API_KEY_FILE",
        ),
        (setup().config(""), "config.toml is empty"),
        (
            setup().config("[accounts.a]\napi_key = \"8675309"),
            "config.toml, line 2",
        ),
        (
            setup().config("[accounts.a]\napi_key = 8675309"),
            "accounts.a.api_key: it must be text in quotes",
        ),
        (
            setup().config("[accounts.a]\napi_kye = \"8675309\""),
            "accounts.a.api_kye: there is no such setting. Did you",
        ),
        (
            setup().config("[timeouts]\nreply = 30"),
            "timeouts.reply: it must be a time",
        ),
        (
            setup().clients(&[("a", "role = \"reader\"")], ""),
            "clients[1].role: it must be one of: read-only",
        ),
        (
            setup().clients(&[("a", "account = \"b\"")], ""),
            "Add [accounts.b]",
        ),
        (
            setup().clients(&[("a", ""), ("a", "")], ""),
            "two clients are named",
        ),
        (
            setup().config("[[clients]]\nname = \"a\""),
            "Give it from, unix_users or cert_names",
        ),
        (
            setup().config("api_key = \"8675309\""),
            "credentials under [accounts.default]",
        ),
        (
            setup().clients(&[("a", "allow = [\"10.0.0.0/8\"]")], ""),
            "addresses go in from",
        ),
        (
            setup().clients(&[("a", "rate_limit = 50")], ""),
            "such as \"50/s\"",
        ),
        (setup().args(&["--api-key", "8675309"]), "MASV_API_KEY"),
        (
            setup().args(&["--sandbox", "check"]),
            "flags go after the subcommand",
        ),
        (
            setup().env("MASV_PROXY_WORKER", "2"),
            "MASV_PROXY_WORKER: worker: there is no such setting",
        ),
        (
            setup().env("MASV_PROXY_TIMEOUTS_REPLY", "1s"),
            "two underscores",
        ),
        (
            setup().args(&["--allow", "192.168.1.*"]),
            "--allow: allow[1]: \"192.168.1.*\" is no address",
        ),
        (
            setup().args(&["--store", "redis://:8675309@127.0.0.1:1"]),
            "--store needs MASV_PROXY_STORE_KEY",
        ),
        (
            setup().env("MASV_PROXY_STORE_KEY", "8675309"),
            "32 characters or more",
        ),
        (
            Setup::new("https://a:8675309@127.0.0.1:1"),
            "must not hold a user name or password",
        ),
        (
            Setup::new("http://127.0.0.1:1/v1/teams"),
            "no path or query: use http://127.0.0.1:1",
        ),
    ] {
        let refusal = setup.finish(&[]).await;
        assert_eq!(refusal.code, Some(2), "{expected}");
        assert!(
            refusal.stderr.contains(expected) && !refusal.stderr.contains("8675309"),
            "{}",
            refusal.stderr
        );
    }
}

#[tokio::test]
async fn credentials_go_over_plain_http_to_loopback_only() {
    let refusal = Setup::new("http://192.0.2.1")
        .finish(&["check", "--offline"])
        .await;
    assert!(
        refusal.code == Some(2) && refusal.stdout.contains("use https"),
        "{}",
        refusal.stdout
    );
}

#[tokio::test]
async fn what_would_have_no_effect_is_warned_of() {
    let setup = Setup::without_upstream().env("MASV_PROXY_PORT", "9000");
    let warnings = setup.finish(&["check", "--offline"]).await.stderr;
    assert!(warnings.contains("MASV_PROXY_LISTEN"), "{warnings}");
}

#[tokio::test]
async fn a_tilde_in_the_file_is_the_home_directory() {
    let (_sandbox, proxy) = pair_with(|setup| setup.config("state_dir = \"~/state\"")).await;
    assert!(std::fs::exists(proxy.setup.path("state/state.db")).unwrap());
}

#[tokio::test]
async fn no_command_ignores_a_variable_that_would_make_it_safer() {
    for (variable, args, remedy) in [
        ("MASV_PROXY_SANDBOX", &[][..], "--sandbox"),
        ("MASV_PROXY_SANDBOX", &["serve"], "--sandbox"),
        ("MASV_PROXY_SANDBOX", &["run", "--", "true"], "--sandbox"),
        ("MASV_PROXY_OFFLINE", &["check"], "--offline"),
        ("MASV_PROXY_SINCE", &["get", "--inbox", "in"], "--since"),
        ("MASV_PROXY_ROLE", &[], "[[clients]]"),
        ("MASV_PROXY_DENY", &[], "[[clients]]"),
    ] {
        let refused = Setup::without_upstream()
            .env(variable, "true")
            .finish(args)
            .await;
        assert_eq!(refused.code, Some(2), "{variable} {args:?}");
        assert!(
            refused.stderr.contains(variable) && refused.stderr.contains(remedy),
            "{}",
            refused.stderr
        );
    }
}

#[tokio::test]
async fn a_clients_variables_do_not_disturb_a_proxy() {
    let (_sandbox, proxy) = pair_with(|setup| {
        ["URL", "CACERT", "CERT", "KEY"]
            .iter()
            .fold(setup, |setup, name| {
                setup.env(&format!("MASV_PROXY_{name}"), "unused")
            })
    })
    .await;
    proxy.fetch(SAMPLE_FILES).await;
    proxy.process.assert_no_warning();
}

#[tokio::test]
async fn only_a_proxy_that_serves_needs_an_address() {
    let setup = Setup::without_upstream()
        .env("MASV_PROXY_LISTEN", "")
        .config("listen = []");
    let refused = setup.finish(&[]).await;
    assert!(
        refused.code == Some(2) && refused.stderr.contains("listen: it is empty"),
        "{}",
        refused.stderr
    );
    assert_eq!(setup.finish(&["run", "--", "true"]).await.code, Some(0));
}
