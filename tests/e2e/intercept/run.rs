//! What `run --intercept` gives its command, and what it leaves behind.

use std::collections::BTreeMap;
use std::fs;

use nix::sys::signal::Signal;

use super::steps::Remote;
use crate::support::certs::Certs;
use crate::support::intercepted::{self, intercepting};
use crate::support::process::Process;
use crate::support::raw::exchange;
use crate::support::*;

const NO_CALL: &str = "may have gone round the proxy";

/// A command that prints its variables and waits, while the test acts for it.
struct Command {
    process: Process,
    variables: BTreeMap<String, String>,
}

impl Command {
    async fn start(setup: Setup) -> Self {
        let setup =
            intercepting(setup).args(&["--", "sh", "-c", "env; echo waiting; exec sleep 600"]);
        let process = setup.spawn(&["run"]);
        process.line_with("waiting").await;
        let output = process.output();
        let variables = output.lines().filter_map(|line| line.split_once('='));
        Self {
            variables: variables
                .map(|(name, value)| (name.into(), value.into()))
                .collect(),
            process,
        }
    }

    fn file(&self, variable: &str) -> String {
        fs::read_to_string(&self.variables[variable]).unwrap()
    }

    async fn end(mut self) -> String {
        self.process.signal(Signal::SIGTERM);
        assert_eq!(self.process.exit_code().await, Some(143));
        self.process.output()
    }
}

#[tokio::test]
async fn a_plain_http_call_to_the_name_counts_as_intercepted() {
    let sandbox = Sandbox::start().await;
    let command = Command::start(Setup::new(&sandbox.origin)).await;
    let proxy = Client::new(&command.variables["http_proxy"]);
    let host = intercepted::HOST;
    let reply = exchange(
        &proxy,
        format!("GET http://{host}/v1/teams HTTP/1.1\r\nhost: {host}\r\n\r\n"),
    )
    .await;
    assert!(reply.contains("team-main"), "{reply}");
    assert!(!command.end().await.contains(NO_CALL));
}

#[tokio::test]
async fn it_intercepts_tunnels_everything_else_and_leaves_no_key_or_file() {
    let sandbox = Sandbox::start().await;
    let remote = Remote::start().await;
    let setup = Setup::new(&sandbox.origin).env("MASV_PROXY_INTERCEPT__EXPORT_DIR", "trust");
    let temporary = setup.path("tmp");
    fs::create_dir(&temporary).unwrap();
    let command = Command::start(setup.clone().env("TMPDIR", &temporary)).await;
    let proxy = Client::new(&command.variables["HTTPS_PROXY"]);
    for name in ["https_proxy", "http_proxy", "HTTP_PROXY", "MASV_BASE_URL"] {
        assert_eq!(command.variables[name], proxy.origin, "{name}");
    }
    journey::all(&intercepted::client_with(
        &proxy,
        &command.file("SSL_CERT_FILE"),
        |builder| builder,
    ))
    .await;
    drop(remote.tunnel(&proxy).await);

    let mut search = process::command("grep");
    let with_key = process::finish(search.args(["-rl", "PRIVATE KEY", &setup.path("")])).await;
    assert_eq!((with_key.code, with_key.stdout.as_str()), (Some(1), ""));
    assert!(!command.end().await.contains(NO_CALL));
    assert_eq!(
        (
            fs::read_dir(temporary).unwrap().count(),
            fs::exists(setup.path("trust")).unwrap()
        ),
        (0, false)
    );
}

#[tokio::test]
async fn inherited_values_are_extended_and_bring_back_no_secret() {
    let system = Certs::generate();
    let corporate = Certs::generate();
    let setup = Setup::without_upstream()
        .env("SSL_CERT_FILE", &system.path("ca.pem"))
        .env("NODE_EXTRA_CA_CERTS", &corporate.path("ca.pem"))
        .env("CURL_CA_BUNDLE", "missing.pem")
        .env("NO_PROXY", ".masv.test,corp.test")
        .env("http_proxy", "http://127.0.0.1:1")
        .env(
            "JAVA_TOOL_OPTIONS",
            "-Xmx1g -Dhttp.nonProxyHosts=\"*.lan.test|*.masv.test\"",
        )
        .env("PHP_INI_SCAN_DIR", "/etc/mine");
    setup.write(".wgetrc", "tries = 1");
    let command = Command::start(setup.clone()).await;
    let root = intercepted::root(&Client::new(&command.variables["https_proxy"])).await;
    let with_root = |certs: &Certs| fs::read_to_string(certs.path("ca.pem")).unwrap() + &root;
    for name in [
        "SSL_CERT_FILE",
        "REQUESTS_CA_BUNDLE",
        "CURL_CA_BUNDLE",
        "DENO_CERT",
    ] {
        assert_eq!(command.file(name), with_root(&system), "{name}");
    }
    assert_eq!(command.file("NODE_EXTRA_CA_CERTS"), with_root(&corporate));
    assert!(
        command
            .file("WGETRC")
            .starts_with("tries = 1\nca_certificate = /")
    );
    for (name, start) in [
        ("no_proxy", "127.0.0.1,corp.test,localhost,::1"),
        ("NO_PROXY", "127.0.0.1,corp.test,localhost,::1"),
        ("http_proxy", "http://127.0.0.1:1"),
        ("JAVA_TOOL_OPTIONS", "-Xmx1g "),
        ("PHP_INI_SCAN_DIR", "/etc/mine:/"),
    ] {
        assert!(
            command.variables[name].starts_with(start),
            "{name}={}",
            command.variables[name]
        );
    }
    assert!(
        command.variables["JAVA_TOOL_OPTIONS"]
            .contains("nonProxyHosts=\"*.lan.test|127.0.0.1|corp.test|")
    );
    let output = command.end().await;
    assert!(
        output.contains("CURL_CA_BUNDLE leads to no certificate") && output.contains(NO_CALL),
        "{output}"
    );

    let second = Command::start(setup.env("JAVA_TOOL_OPTIONS", "-Dkey=sandbox-api-key")).await;
    assert!(!second.file("SSL_CERT_FILE").contains(&root));
    assert!(!second.end().await.contains("sandbox-api-key"));
}

#[tokio::test]
async fn requests_keeps_the_roots_that_it_took_from_curls_variable() {
    let corporate = Certs::generate();
    let command =
        Command::start(Setup::without_upstream().env("CURL_CA_BUNDLE", &corporate.path("ca.pem")))
            .await;
    assert!(
        command
            .file("REQUESTS_CA_BUNDLE")
            .starts_with(&fs::read_to_string(corporate.path("ca.pem")).unwrap())
    );
    command.end().await;
}

#[tokio::test]
async fn a_temporary_directory_that_cannot_be_made_stops_the_command() {
    let setup = intercepting(Setup::without_upstream())
        .env("TMPDIR", "missing")
        .args(&["--", "echo", "ran"]);
    let finished = setup.finish(&["run"]).await;
    assert!(
        finished.code == Some(1)
            && finished.stdout.is_empty()
            && finished.stderr.contains("TMPDIR")
    );
}

#[tokio::test]
#[ignore = "needs curl"]
async fn the_manuals_line_for_curl_on_windows_needs_no_trust_variable() {
    let manual = fs::read_to_string(project_file("docs/legacy-apps.md")).unwrap();
    let flags = manual
        .lines()
        .find_map(|line| line.strip_prefix("curl.exe --ssl-revoke-best-effort"))
        .unwrap();
    let flags = flags
        .replace("%CURL_CA_BUNDLE%", "$CURL_CA_BUNDLE")
        .replace("api.massive.app", intercepted::HOST);
    let script =
        format!("env -u CURL_CA_BUNDLE -u SSL_CERT_FILE curl --ssl-revoke-best-effort {flags}");
    let sandbox = Sandbox::start().await;
    let finished = intercepting(Setup::new(&sandbox.origin))
        .args(&["--", "sh", "-c", &script])
        .finish(&["run"])
        .await;
    assert!(finished.stdout.contains("team-main"), "{}", finished.stderr);
}

#[tokio::test]
async fn a_command_that_uses_the_base_url_gets_no_warning() {
    for (path, is_warned) in [
        (SAMPLE_FILES, false),
        ("/files/packages/package-sample/", false),
        ("/_proxy/status", true),
    ] {
        let sandbox = Sandbox::start().await;
        let command = Command::start(Setup::new(&sandbox.origin)).await;
        Client::new(&command.variables["MASV_BASE_URL"])
            .fetch(path)
            .await;
        assert_eq!(command.end().await.contains(NO_CALL), is_warned, "{path}");
    }
}
