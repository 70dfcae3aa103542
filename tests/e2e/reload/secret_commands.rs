//! Secrets that come from a command.

use axum::Router;
use axum::http::{HeaderMap, StatusCode};
use axum::routing::get;
use nix::sys::signal::Signal;
use tokio::sync::watch;

use super::one_secret::OneSecret;
use crate::support::certs::Certs;
use crate::support::process::Terminal;
use crate::support::raw::{Script, header, json_reply, scripted};
use crate::support::*;

/// Prints the file `vault`, which the proxy knows nothing of, and notes each run in the file `runs`.
const COMMAND: &str = r#"["sh", "-c", "echo run >> runs; cat vault; cat vault >&2"]"#;

fn from_command(setup: Setup, key: &str, secret: &str) -> Setup {
    setup.write("vault", format!("{secret}\n"));
    setup
        .env("MASV_API_KEY", "")
        .config(&format!("[accounts.default]\n{key}_command = {COMMAND}"))
}

fn runs(proxy: &Proxy) -> usize {
    std::fs::read_to_string(proxy.setup.path("runs"))
        .unwrap()
        .lines()
        .count()
}

async fn key_sent(proxy: &Proxy, script: &mut Script) -> String {
    let (_, (head, _)) = tokio::join!(proxy.fetch("/v1/tags/T"), script.answer(json_reply("{}")));
    header(&head, "x-api-key").unwrap().to_owned()
}

#[tokio::test]
async fn the_command_runs_at_start_and_on_reload_and_its_output_stays_out_of_the_log() {
    let (mut script, proxy) =
        scripted(|setup| from_command(setup, "api_key", "first-secret")).await;
    assert_eq!(key_sent(&proxy, &mut script).await, "first-secret");

    proxy.setup.write("vault", "second-secret");
    proxy.process.signal(Signal::SIGHUP);
    proxy.process.line_with("reloaded the settings").await;
    assert_eq!(key_sent(&proxy, &mut script).await, "second-secret");
    assert!(
        !proxy.process.output().contains("-secret"),
        "{}",
        proxy.process.output()
    );
}

#[tokio::test]
async fn a_rejected_key_is_asked_for_again_until_the_command_gives_a_good_one() {
    let sandbox = Sandbox::start().await;
    let proxy = from_command(Setup::new(&sandbox.origin), "api_key", "stale-key")
        .start()
        .await;
    proxy.process.line_with("rejects the proxy's API key").await;
    std::fs::remove_file(proxy.setup.path("vault")).unwrap();
    proxy
        .process
        .line_with("cannot renew the rejected secret")
        .await;

    proxy.setup.write("vault", "sandbox-api-key");
    proxy.process.line_with("the credential works").await;
    proxy.fetch(SAMPLE_FILES).await;
}

#[tokio::test]
async fn calls_wait_for_a_rotated_secret_and_an_error_names_its_source() {
    for (key, is_command) in [("api_key", true), ("password", true), ("api_key", false)] {
        let masv = OneSecret::new("secret-0");
        let setup = masv.serve(Router::new()).await;
        let setup = if key == "password" {
            setup.env("MASV_EMAIL", "me@example.com")
        } else {
            setup
        };
        let (setup, source) = if is_command {
            (
                from_command(setup, key, "secret-0"),
                format!("{key}_command"),
            )
        } else {
            let file = setup.write("vault", "secret-0");
            (
                setup
                    .env("MASV_API_KEY", "")
                    .env("MASV_API_KEY_FILE", &file),
                "MASV_API_KEY_FILE".to_owned(),
            )
        };
        let proxy = setup.ready().await;

        for secret in ["secret-1", "secret-2", "secret-3"] {
            proxy.setup.write("vault", secret);
            masv.rotate_to(secret);
            let calls = futures_util::future::join_all(
                (0..20).map(|_| proxy.post("/v1/tags/T", json!({}))),
            );
            for reply in calls.await {
                reply.ok();
            }
            proxy.fetch("/v1/tags/T").await;
        }
        if is_command {
            assert_eq!(runs(&proxy), 4, "{key}");
        }
        masv.rotate_to("unknown");
        let detail = proxy
            .get("/v1/tags/T")
            .await
            .problem(502, "credential_rejected");
        assert!(detail.contains(&source), "{detail}");
    }
}

#[tokio::test]
async fn a_call_waits_for_a_new_key_that_the_list_of_teams_has_asked_for() {
    let masv = OneSecret::new("secret-0");
    let (lets_second_key_pass, gate) = watch::channel(false);
    let (count_refusal, mut refusals) = watch::channel(0);
    let own = masv.clone();
    let teams = get(async move |headers: HeaderMap| {
        if headers["x-api-key"] == "secret-1" {
            gate.clone().wait_for(|is_open| *is_open).await.unwrap();
        }
        let (status, reply) = own.answer(&headers, "");
        if status.is_success() {
            return (status, reply);
        }
        count_refusal.send_modify(|count| *count += 1);
        (StatusCode::NOT_FOUND, reply)
    });
    let setup = masv.serve(Router::new().route("/v1/teams", teams)).await;
    setup.write("vault", "secret-0");
    let command = "echo run >> runs; until [ -s vault ]; do sleep 0.1; done; cat vault";
    let config = format!("[accounts.default]\napi_key_command = ['sh', '-c', '{command}']");
    let proxy = setup.env("MASV_API_KEY", "").config(&config).ready().await;

    // After a rotation the proxy lists the teams by itself. The gate holds that call until the next rotation.
    proxy.setup.write("vault", "secret-1");
    masv.rotate_to("secret-1");
    proxy.fetch("/v1/tags/T").await;
    proxy.setup.write("vault", "");
    masv.rotate_to("secret-2");
    lets_second_key_pass.send_replace(true);
    eventually("the command runs again", async || runs(&proxy) == 3).await;

    let earlier = *refusals.borrow();
    let fill_vault = async {
        let probe = refusals.wait_for(|count| *count > earlier);
        tokio::time::timeout(HANG, probe).await.unwrap().unwrap();
        proxy.setup.write("vault", "secret-2");
    };
    tokio::join!(proxy.fetch("/v1/tags/T"), fill_vault);
    assert_eq!(runs(&proxy), 3);
}

#[tokio::test]
async fn the_same_wrong_password_causes_no_further_login() {
    let sandbox = Sandbox::start().await;
    let setup = Setup::new(&sandbox.origin).env("MASV_EMAIL", "sandbox@example.com");
    let proxy = from_command(setup, "password", "stale-password")
        .start()
        .await;
    eventually("the command runs again", async || runs(&proxy) >= 3).await;
    assert!(
        !proxy.process.output().contains("reloaded"),
        "{}",
        proxy.process.output()
    );

    proxy.setup.write("vault", "sandbox-password");
    proxy.process.line_with("the credential works").await;
    let logins: Vec<_> = sandbox
        .take_requests()
        .await
        .into_iter()
        .filter(|call| call.path == "/v1/auth")
        .collect();
    assert_eq!(logins.first().map(|login| login.status), Some(Some(401)));
    assert_eq!(logins.last().map(|login| login.status), Some(Some(200)));
    assert!(logins.len() < runs(&proxy), "{logins:?}");
}

#[tokio::test]
async fn a_bad_command_stops_the_start_and_leaves_a_running_proxy_as_it_was() {
    let (_sandbox, proxy) =
        pair_with(|setup| from_command(setup, "api_key", "sandbox-api-key")).await;
    let cases = [
        (
            r#"["sh", "-c", "echo leaked; echo leaked >&2; exit 3"]"#,
            "\"sh\" failed (exit status: 3)",
        ),
        (r#"["yes", "leaked"]"#, "over 4 MiB"),
        (r#"["true"]"#, "the command printed nothing"),
        (
            r#"["printf", "leaked\\nleaked"]"#,
            "the command printed several lines",
        ),
        (
            r#"["sh", "-c", "echo leaked; sleep 600 & wait"]"#,
            "did not finish within 1s",
        ),
        (
            r#"["no-such-program", "leaked"]"#,
            "cannot run \"no-such-program\"",
        ),
        (r#"["op read leaked"]"#, "No shell is used"),
        ("[]", "the command is empty"),
    ];
    for (command, cause) in cases {
        let settings = format!(
            "secret_command_timeout = \"1s\"\n[accounts.default]\napi_key_command = {command}"
        );
        proxy.setup.write("config.toml", settings);
        let refusal = proxy.setup.finish(&[]).await;
        assert!(
            refusal.code == Some(2) && refusal.stderr.contains(cause),
            "{command}: {}",
            refusal.stderr
        );
        assert!(
            refusal.stderr.contains("api_key_command") && !refusal.stderr.contains("leaked"),
            "{}",
            refusal.stderr
        );
        assert!(
            proxy
                .process
                .line_with(cause)
                .await
                .contains("not reloading")
        );
        proxy.fetch(SAMPLE_FILES).await;
    }
    assert!(!proxy.process.output().contains("leaked"));
}

#[tokio::test]
async fn an_agent_that_the_command_leaves_behind_holds_nothing_up_and_lives_on() {
    let agent = "(until [ -e stop ]; do sleep 0.05; done; echo late; touch survived) & echo sandbox-api-key";
    let config = format!(
        "secret_command_timeout = '1h'\n[accounts.default]\napi_key_command = ['sh', '-c', '{agent}']"
    );
    let (_sandbox, proxy) = pair_with(|setup| setup.env("MASV_API_KEY", "").config(&config)).await;
    proxy.setup.write("stop", "");
    eventually("the agent ends", async || {
        std::fs::exists(proxy.setup.path("survived")).unwrap()
    })
    .await;
    proxy.fetch(SAMPLE_FILES).await;
}

#[tokio::test]
#[ignore = "needs script"]
async fn at_a_terminal_the_command_can_ask() {
    let sandbox = Sandbox::start().await;
    for source in ["", " < /dev/tty"] {
        let asks = format!("echo Which key? >&2; read name{source}; echo sandbox-$name-key");
        let config = format!("[accounts.default]\napi_key_command = ['sh', '-c', '{asks}']");
        let setup = Setup::new(&sandbox.origin)
            .env("MASV_API_KEY", "")
            .config(&config);
        let mut terminal = Terminal::start(&setup, "");
        terminal.process.line_with("Which key?").await;
        terminal.press("api\n").await;
        terminal.process.line_with("the credential works").await;
        // The proxy would take the end of its terminal for a reload, and outlive the test.
        terminal.press("\x03").await;
        assert_eq!(terminal.process.exit_code().await, Some(0));
    }
}

#[tokio::test]
async fn a_vault_that_is_down_holds_up_no_other_change_and_is_asked_again() {
    let old = Certs::generate();
    let new = Certs::generate();
    let settings = |clients: &str| {
        let account = "[accounts.default]\napi_key_command = ['cat', 'vault']";
        format!("{}\n{account}\n{clients}", old.server_settings())
    };
    let client = |name: &str| format!("[[clients]]\nname = {name:?}\ncert_names = [{name:?}]\n");
    let (sandbox, proxy) = pair_with(|setup| {
        from_command(setup, "api_key", "sandbox-api-key")
            .config(&settings(&(client("stays") + &client("leaves"))))
            .args(&["--listen", "tls:127.0.0.1:0"])
    })
    .await;
    let caller = |certs: &Certs, name| certs.client(&proxy.origin, Some(certs.issue(name, &[])));
    caller(&old, "leaves").fetch(SAMPLE_FILES).await;

    std::fs::remove_file(proxy.setup.path("vault")).unwrap();
    proxy.setup.write("config.toml", settings(&client("stays")));
    proxy.process.line_with("reloaded the settings").await;
    proxy.process.line_with("cannot read a secret again").await;
    let refusal = caller(&old, "leaves").get(SAMPLE_FILES).await;
    refusal.problem(403, "client_not_allowed");

    for name in ["server.pem", "server.key", "ca.pem"] {
        std::fs::copy(new.path(name), old.path(name)).unwrap();
    }
    eventually("the renewed certificate serves", async || {
        let call = caller(&new, "stays").request("GET", SAMPLE_FILES).send();
        call.await.is_ok_and(|reply| reply.status() == 200)
    })
    .await;

    proxy
        .setup
        .write("vault", sandbox.new_api_key().await.secret);
    proxy.process.line_with("a new API key is in use").await;
}
