//! The subcommands beside `serve`.

use nix::sys::signal::Signal;

use crate::support::process::Terminal;
use crate::support::*;

/// The exit code, and each check as `name: result`.
async fn check(setup: &Setup) -> (Option<i32>, Vec<String>, Value) {
    let finished = setup.finish(&["check", "--json"]).await;
    let report: Value = serde_json::from_str(&finished.stdout).unwrap();
    let not_ok = report["checks"]
        .as_array()
        .unwrap()
        .iter()
        .filter(|line| line["result"] != "held");
    let not_ok = not_ok
        .map(|line| format!("{}: {}", line["check"], line["result"]).replace('"', ""))
        .collect();
    (finished.code, not_ok, report)
}

#[tokio::test]
async fn check_only_reads_and_passes() {
    let sandbox = Sandbox::start().await;
    let setup = Setup::new(&sandbox.origin).with_login();
    let (code, not_ok, report) = check(&setup).await;
    assert_eq!(
        (code, not_ok, report["checks"].as_array().unwrap().len()),
        (Some(0), vec![], 16)
    );
    let changes: Vec<_> = sandbox
        .take_calls()
        .await
        .into_iter()
        .filter(|call| !call.starts_with("GET "))
        .collect();
    assert_eq!(changes, ["POST /v1/auth none 200"]);

    assert_eq!(setup.finish(&["check", "--offline"]).await.code, Some(0));
    assert_eq!(sandbox.take_calls().await, [""; 0]);
}

#[tokio::test]
async fn check_reports_wrong_guesses_and_fails_only_if_the_proxy_cannot_work() {
    let sandbox = Sandbox::start().await;
    let unknowns = json!({
        "lookup": "finalized-team-only", "token_format": "opaque", "transfer_paths": "elsewhere",
        "clock_offset_seconds": 7200,
    });
    sandbox.set(unknowns).await;
    let setup = Setup::new(&sandbox.origin);
    let (code, not_ok, _) = check(&setup).await;
    let failed = [
        "clock",
        "look-up, unfinished",
        "look-up, portal",
        "token claims",
        "transfer routes",
    ];
    assert_eq!(
        (code, not_ok),
        (Some(0), failed.map(|name| format!("{name}: failed")).into())
    );
    assert!(setup.finish(&["check"]).await.stdout.contains("[[routes]]"));

    let (code, not_ok, _) = check(&setup.clone().env("MASV_API_KEY", "other-api-key")).await;
    assert!(
        code == Some(0) && not_ok.contains(&"transfer routes: not_testable".into()),
        "{not_ok:?}"
    );
    for unusable in [
        setup.env("MASV_API_KEY", "wrong"),
        Setup::without_upstream(),
    ] {
        let (code, not_ok, report) = check(&unusable).await;
        assert_eq!(
            (code, not_ok, &report["usable"]),
            (Some(1), vec!["API key: failed".into()], &json!(false))
        );
    }
}

#[tokio::test]
async fn run_gives_its_command_a_proxy_and_no_secret() {
    let sandbox = Sandbox::start().await;
    let setup = Setup::new(&sandbox.origin)
        .with_login()
        .env("COPY", "key=sandbox-api-key")
        .env("KEPT", "yes")
        .clients(&[("elsewhere", "")], "");
    let mut process = setup.spawn(&["run", "--", "sh", "-c", "env; echo END; exec sleep 600"]);
    process.line_with("END").await;
    let url = process.line_with("MASV_BASE_URL=").await;
    Client::new(url.split_once('=').unwrap().1)
        .fetch(SAMPLE_FILES)
        .await;
    let shown = process.output();
    assert!(
        shown.contains("MASV_API_KEY=masv-proxy-dummy-key") && shown.contains("KEPT=yes"),
        "{shown}"
    );
    assert!(
        !shown.contains("sandbox-") && !shown.contains("MASV_PROXY_"),
        "{shown}"
    );

    process.signal(Signal::SIGTERM);
    assert_eq!(process.exit_code().await, Some(128 + 15));
}

#[tokio::test]
async fn run_leaves_stdout_alone_and_passes_on_signals_and_the_exit_code() {
    let setup = Setup::without_upstream();
    let finished = setup
        .finish(&["run", "--", "sh", "-c", "printf 'a\\nb'; exit 7"])
        .await;
    assert_eq!((finished.code, finished.stdout.as_str()), (Some(7), "a\nb"));
    assert_eq!(
        setup.finish(&["run", "--", "./absent"]).await.code,
        Some(127)
    );

    for signal in [Signal::SIGINT, Signal::SIGHUP, Signal::SIGUSR1] {
        let script = format!(
            "trap 'kill $!; exit 9' {}; sleep 600 & echo waiting; wait",
            signal as i32
        );
        let mut process = setup.spawn(&["run", "--", "sh", "-c", &script]);
        process.line_with("waiting").await;
        process.signal(signal);
        assert_eq!(process.exit_code().await, Some(9), "{signal}");
    }
}

#[tokio::test]
#[ignore = "needs script"]
async fn run_does_not_repeat_the_terminals_ctrl_c() {
    let setup = Setup::without_upstream();
    // The proxy passes signals on in order, so a repeated interrupt would come before this one.
    let traps = "trap 'echo interrupted; kill -USR1 $PPID' INT; trap 'exit 9' USR1";
    setup.write(
        "app.sh",
        format!("{traps}; echo waiting; while :; do sleep 0.05; done"),
    );
    let mut terminal = Terminal::start(&setup, "run -- sh app.sh");
    terminal.process.line_with("waiting").await;
    terminal.press("\x03").await;
    assert_eq!(terminal.process.exit_code().await, Some(9));
    assert_eq!(terminal.process.output().matches("interrupted").count(), 1);
}

#[tokio::test]
async fn wait_ends_when_the_proxy_is_ready_or_the_time_is_up() {
    let sandbox = Sandbox::start().await;
    sandbox.fault(json!({ "hold": true })).await;
    let proxy = Setup::new(&sandbox.origin).start().await;
    sandbox.wait_for_requests(1).await;
    for url in [proxy.origin.as_str(), "http://127.0.0.1:1"] {
        let gave_up = proxy
            .setup
            .finish(&["wait", "--url", url, "--timeout", "300ms"])
            .await;
        assert!(
            gave_up.code == Some(1) && gave_up.stderr.contains("not ready within 300ms"),
            "{}",
            gave_up.stderr
        );
    }
    let args = ["wait", "--url", &proxy.origin];
    assert_eq!(
        tokio::join!(proxy.setup.finish(&args), sandbox.release())
            .0
            .code,
        Some(0)
    );

    let other = Setup::without_upstream();
    other.write(
        "other.toml",
        format!(
            "admin_listen = {:?}",
            proxy.origin.trim_start_matches("http://")
        ),
    );
    assert_eq!(
        other.finish(&["wait", "--config", "other.toml"]).await.code,
        Some(0)
    );
}

#[tokio::test]
async fn explain_needs_no_credential() {
    let route =
        "[[routes]]\nmethod = \"*\"\npath = \"/jobs/{transfer}/**\"\ntakes = [\"transfer\"]";
    let setup = Setup::without_upstream()
        .env("MASV_API_KEY", "")
        .config(route);
    for (method, path, expected) in [
        (
            "get",
            SAMPLE_DOWNLOAD,
            [
                "package (read)",
                "one private link",
                "least role  download",
                "client (third",
            ],
        ),
        (
            "POST",
            "http://localhost/v1/teams/T/api_keys?x",
            ["X-User-Token", "will not do", "role  admin", "doc ("],
        ),
        (
            "PUT",
            "/v1/packages/P/unseen",
            [
                "not in the route table",
                "package (management)",
                "role  manage",
                "guess (",
            ],
        ),
        (
            "GET",
            "localhost:8787/v1/teams",
            ["GET /teams", "X-User-Token", "role  read-only", "doc ("],
        ),
        (
            "GET",
            "V1.2/teams",
            ["GET /teams", "X-User-Token", "role  read-only", "doc ("],
        ),
        (
            "GET",
            "/v1/jobs/J",
            [
                "* /jobs/{transfer}/**",
                "X-Transfer-Token",
                "role  manage",
                "your [[routes]]",
            ],
        ),
    ] {
        let text = setup.finish(&["explain", method, path]).await.stdout;
        assert!(expected.iter().all(|part| text.contains(part)), "{text}");
    }
    let refusal = setup.finish(&["explain", "GET", "/teams"]).await;
    assert!(refusal.code == Some(2) && refusal.stderr.contains("Put /v1"));
}

#[tokio::test]
async fn every_command_has_help_with_an_example() {
    let setup = Setup::without_upstream();
    let completions = setup.finish(&["completions", "bash"]).await.stdout;
    for name in [
        "serve",
        "check",
        "run",
        "wait",
        "explain",
        "sandbox",
        "completions",
    ] {
        let help = setup.finish(&[name, "--help"]).await;
        assert!(
            help.code == Some(0) && help.stdout.contains("Example") && completions.contains(name),
            "{name}"
        );
    }
    assert_eq!(
        setup.finish(&["--version"]).await.stdout,
        concat!("masv-proxy ", env!("CARGO_PKG_VERSION"), "\n")
    );
}

#[tokio::test]
async fn bash_completes_the_flags_of_a_subcommand() {
    let script = r#"source <("$0" completions bash); COMP_WORDS=(masv-proxy send --exc) COMP_CWORD=2
        "$(complete -p masv-proxy | grep -o '_masv[^ ]*')" masv-proxy --exc send; echo "${COMPREPLY[@]}""#;
    let finished =
        process::finish(process::command("bash").args(["-c", script, process::BINARY])).await;
    assert_eq!(finished.stdout, "--exclude\n", "{}", finished.stderr);
}
