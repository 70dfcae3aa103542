//! What the commands print for people, and when they keep silent.

use nix::sys::signal::Signal;

use crate::support::process::{BINARY, address_in, free_port};
use crate::support::*;

#[tokio::test]
async fn start_up_ends_with_the_address_the_state_and_the_status_page() {
    let (_sandbox, proxy) = pair_with(|setup| setup.args(&["--admin-listen", "127.0.0.1:0"])).await;
    let line = proxy.process.line_with("The status page is at").await;
    let admin = address_in(&proxy.process.line_with("serving probes").await);
    assert!(
        proxy.process.output().ends_with(&line),
        "{}",
        proxy.process.output()
    );
    let rest = line
        .strip_prefix(&format!(
            "The proxy is at {} and keeps its state in ",
            proxy.origin
        ))
        .unwrap();
    let (state, page) = rest.split_once(". The status page is at ").unwrap();
    assert!(std::fs::exists(state).unwrap(), "{state}");
    assert_eq!(page, format!("{admin}/_proxy/"));
    proxy.fetch(page).await;

    let without_masv = Setup::without_upstream()
        .args(&["--log-format", "json"])
        .start()
        .await;
    let entry: Value = serde_json::from_str(
        &without_masv
            .process
            .line_with("The status page is at")
            .await,
    )
    .unwrap();
    assert!(
        entry["message"]
            .as_str()
            .unwrap()
            .contains(&without_masv.origin)
    );
}

#[tokio::test]
async fn quiet_leaves_warnings_only_and_the_log_level_leaves_the_access_log() {
    let sandbox = Sandbox::start().await;
    for (flags, expected) in [
        (&["--quiet"][..], &["WARN"][..]),
        (&["--log-level", "error"], &["INFO"]),
    ] {
        let address = format!("127.0.0.1:{}", free_port());
        let setup = Setup::new(&sandbox.origin)
            .config("[[clients]]\nname = \"app\"\nfrom = [\"127.0.0.1\"]\nallow = [\"/mistyped\"]")
            .env("MASV_PROXY_LISTEN", &address)
            .env("MASV_PROXY_LOG_LEVEL", "debug");
        let mut process = setup.spawn(flags);
        assert_eq!(setup.finish(&["wait"]).await.code, Some(0));
        Client::new(&format!("http://{address}"))
            .fetch(SAMPLE_DOWNLOAD)
            .await;
        process.signal(Signal::SIGTERM);
        process.exit_code().await;
        let output = process.output();
        let levels: Vec<_> = output
            .lines()
            .map(|line| line.split_whitespace().nth(1).unwrap())
            .collect();
        assert_eq!(levels, expected, "{output}");
    }
    let refusal = Setup::without_upstream()
        .finish(&["--log-level", "loud"])
        .await;
    assert!(
        refusal.code == Some(2) && refusal.stderr.contains("error, warn, info"),
        "{}",
        refusal.stderr
    );
}

#[tokio::test]
async fn run_prints_nothing_of_its_own_unless_something_is_wrong() {
    let sandbox = Sandbox::start().await;
    let setup = Setup::new(&sandbox.origin);
    let script = format!("'{BINARY}' wait --url \"$MASV_BASE_URL\" --timeout 60s >/dev/null 2>&1");
    let silent = setup.finish(&["run", "--", "sh", "-c", &script]).await;
    assert_eq!(
        (silent.code, silent.stdout + &silent.stderr),
        (Some(0), String::new())
    );
    let asked = setup
        .finish(&["run", "--log-level", "info", "--", "sh", "-c", &script])
        .await;
    assert!(asked.stderr.contains("listening on"), "{}", asked.stderr);

    let rejected = setup.env("MASV_API_KEY", "wrong");
    let mut process = rejected.spawn(&["run", "--", "sleep", "600"]);
    process.line_with("MASV_API_KEY").await;
    process.signal(Signal::SIGTERM);
    process.exit_code().await;
}

#[tokio::test]
async fn the_last_line_of_check_agrees_with_its_results() {
    let sandbox = Sandbox::start().await;
    let setup = Setup::new(&sandbox.origin);
    assert!(
        setup
            .finish(&["check"])
            .await
            .stdout
            .ends_with("\nAll checks passed.\n")
    );

    let agrees = async |key: &str, verdict: &str| {
        let table = setup
            .clone()
            .env("MASV_API_KEY", key)
            .finish(&["check"])
            .await
            .stdout;
        let count = |word: &str| {
            table
                .lines()
                .filter(|line| line.get(21..29).map(str::trim) == Some(word))
                .count()
        };
        let [ok, failed, skipped] = ["ok", "failed", "skipped"].map(count);
        assert!(failed + skipped > 0, "{table}");
        assert!(
            table.ends_with(&format!(
                "\n{ok} ok, {failed} failed, {skipped} skipped. {verdict}\n"
            )),
            "{table}"
        );
    };
    agrees("other-api-key", "The proxy can run with these settings.").await;
    agrees("wrong", "Fix what failed before you run the proxy.").await;
    sandbox.set(json!({ "token_format": "opaque" })).await;
    agrees(
        "sandbox-api-key",
        "The proxy can run in spite of what failed.",
    )
    .await;
}

#[tokio::test]
async fn the_sandbox_suggests_no_call_that_would_fail() {
    let setup = || Setup::without_upstream().args(&["--sandbox"]);
    let certs = certs::Certs::generate();
    let with_tls = setup()
        .config(&certs.server_settings())
        .args(&["--listen", "tls:127.0.0.1:0"]);
    for setup in [setup().args(&["--allow", "192.0.2.0/24"]), with_tls] {
        let proxy = setup.start().await;
        proxy.process.line_with("The status page is at").await;
        let output = proxy.process.output();
        assert!(
            output.contains("This is the sandbox") && !output.contains("curl"),
            "{output}"
        );
    }
}
