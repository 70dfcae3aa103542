//! Unchanged programs in real runtimes. Their storage has another name and another CA than the proxy's.

use super::isolated::{GATEWAY, STORAGE, World};
use crate::support::intercepted::{HOST, ORIGIN, intercepting};
use crate::support::process::{BINARY, Finished, command, finish};
use crate::support::*;

const HELLO: &str = "Hello from the sandbox.\n";

fn fixture(name: &str) -> String {
    project_file("tests/e2e/fixtures/legacy")
        .join(name)
        .to_str()
        .unwrap()
        .to_owned()
}

/// Asserts that the program's storage requests went through a tunnel.
async fn run_intercepted(setup: Setup, program: &[&str]) -> Finished {
    let finished = setup
        .args(&["--access-log", "on", "--"])
        .args(program)
        .finish(&["run"])
        .await;
    assert_eq!(finished.code, Some(0), "{}", finished.stderr);
    assert!(
        finished.stderr.contains(&format!("path=\"{STORAGE}:443\"")),
        "{}",
        finished.stderr
    );
    assert!(!finished.stderr.contains("WARN"), "{}", finished.stderr);
    finished
}

async fn assert_downloads(program: &[&str]) {
    let Some(world) = World::enter().await else {
        return;
    };
    let setup = world
        .setup()
        .env("GOCACHE", concat!(env!("CARGO_TARGET_TMPDIR"), "/go-cache"));
    // Java's options are split at spaces.
    let temporary = setup.path("with space");
    std::fs::create_dir(&temporary).unwrap();
    assert_eq!(
        run_intercepted(setup.env("TMPDIR", &temporary), program)
            .await
            .stdout,
        HELLO
    );
}

async fn assert_made_round_trip(world: &World, finished: Finished) {
    assert_eq!(
        finished.stdout, "6291456 bytes came back the same\n",
        "{}",
        finished.stderr
    );
    assert_eq!(world.sandbox.stat("packages_finalized").await, 1);
    let received = world.sandbox.take_requests().await;
    assert!(
        received
            .iter()
            .any(|call| call.headers["x-api-key"] == "sandbox-api-key")
    );
    assert!(
        received
            .iter()
            .all(|call| call.headers["x-api-key"] != "dummy")
    );
}

async fn assert_round_trip_under_run(library: &str) {
    let Some(world) = World::enter().await else {
        return;
    };
    let finished = run_intercepted(
        world.setup(),
        &["python3.13", &fixture("uploader.py"), library],
    )
    .await;
    assert_made_round_trip(&world, finished).await;
}

#[tokio::test]
#[ignore = "needs Python 3.13 with requests"]
async fn python_requests_uploads_under_run() {
    assert_round_trip_under_run("requests").await;
}

#[tokio::test]
#[ignore = "needs Python 3.13 with httpx"]
async fn python_httpx_uploads_under_run() {
    assert_round_trip_under_run("httpx").await;
}

#[tokio::test]
#[ignore = "needs Python 3.13 with requests"]
async fn a_machine_with_no_internet_access_uploads_through_a_gateway() {
    let Some(world) = World::enter().await else {
        return;
    };
    let machine = world.offline_machine().await;
    let setup = world.setup().args(&[
        "--listen",
        &format!("{GATEWAY}:8787"),
        "--allow",
        "198.51.100.2",
    ]);
    let proxy = setup
        .env("MASV_PROXY_INTERCEPT__EXPORT_DIR", "trust")
        .ready()
        .await;
    let mut app = command("nsenter");
    app.args([
        "--net",
        "--target",
        &machine.id().to_string(),
        "python3.13",
        &fixture("uploader.py"),
        "requests",
    ]);
    app.env("REQUESTS_CA_BUNDLE", proxy.setup.path("trust/bundle.pem"));
    assert!(
        finish(&mut app)
            .await
            .stderr
            .contains("NameResolutionError")
    );
    assert_made_round_trip(&world, finish(app.env("HTTPS_PROXY", &proxy.origin)).await).await;
}

#[tokio::test]
#[ignore = "needs Python 3.13 with urllib3"]
async fn bare_urllib3_ignores_the_proxy_and_uploads_through_a_hosts_entry() {
    let Some(world) = World::enter().await else {
        return;
    };
    let program = ["python3.13", &fixture("uploader.py"), "urllib3"];
    let ignored = world
        .setup()
        .args(&["--"])
        .args(&program)
        .finish(&["run"])
        .await;
    assert!(
        ignored.stderr.contains("401") && ignored.stderr.contains("hosts entry"),
        "{}",
        ignored.stderr
    );
    world.sandbox.take_requests().await;

    world.add_hosts_entry();
    let setup = world.setup().args(&["--listen", "tls:127.0.0.1:443"]);
    let proxy = setup
        .env("MASV_PROXY_INTERCEPT__EXPORT_DIR", "trust")
        .ready()
        .await;
    let mut app = command(program[0]);
    app.args(&program[1..])
        .env("SSL_CERT_FILE", proxy.setup.path("trust/bundle.pem"));
    assert_made_round_trip(&world, finish(&mut app).await).await;
}

#[tokio::test]
#[ignore = "needs curl and jq"]
async fn curl() {
    let line = format!(
        "curl -sS \"$(curl -sS -H 'X-API-KEY: dummy' {ORIGIN}{SAMPLE_DOWNLOAD} | jq -r .url)\""
    );
    assert_downloads(&["sh", "-c", &line]).await;
}

#[tokio::test]
#[ignore = "needs wget and jq"]
async fn wget_keeps_its_own_roots_and_leaves_its_own_proxy() {
    let Some(world) = World::enter().await else {
        return;
    };
    let roots = world.certs.path("ca.pem");
    let setup = intercepting(Setup::new(ORIGIN)).args(&["--upstream-ca", &roots]);
    setup.write(
        ".wgetrc",
        format!("CA-Certificate = {roots}\nhttps_proxy = http://127.0.0.1:1\nno_proxy = {HOST}"),
    );
    let line = format!("wget -qO- \"$(wget -qO- {ORIGIN}{SAMPLE_DOWNLOAD} | jq -r .url)\"");
    assert_eq!(
        run_intercepted(setup, &["sh", "-c", &line]).await.stdout,
        HELLO
    );
}

#[tokio::test]
#[ignore = "needs Node.js 24"]
async fn node() {
    assert_downloads(&["node", &fixture("download.mjs")]).await;
}

#[tokio::test]
#[ignore = "needs a JDK"]
async fn java() {
    assert_downloads(&["java", &fixture("Download.java")]).await;
}

#[tokio::test]
#[ignore = "needs Go"]
async fn go() {
    assert_downloads(&["go", "run", &fixture("download.go")]).await;
}

#[tokio::test]
#[ignore = "needs Node.js 24, curl and Python 3.13"]
async fn the_log_gives_the_remedy_however_a_runtime_refuses_the_certificate() {
    let Some(world) = World::enter().await else {
        return;
    };
    let unset = "--unset=SSL_CERT_FILE --unset=CURL_CA_BUNDLE --unset=REQUESTS_CA_BUNDLE --unset=NODE_EXTRA_CA_CERTS";
    let node = fixture("download.mjs");
    let python = fixture("uploader.py");
    for program in [
        &["curl", ORIGIN][..],
        &["node", &node],
        &["python3.13", &python, "requests"],
    ] {
        let setup = world
            .setup()
            .args(&["--", "env"])
            .args(&unset.split(' ').collect::<Vec<_>>());
        let finished = setup.args(program).finish(&["run"]).await;
        assert!(
            finished.stderr.contains("does not trust"),
            "{program:?}: {}",
            finished.stderr
        );
    }
}

#[tokio::test]
#[ignore = "needs curl"]
async fn the_guides_first_commands_work_when_pasted() {
    let Some(_world) = World::enter().await else {
        return;
    };
    let guide = std::fs::read_to_string(project_file("docs/legacy-apps.md")).unwrap();
    let block = |kind: &str, number: usize| {
        let block = guide
            .split(&format!("```{kind}\n"))
            .nth(number)
            .unwrap()
            .split("```")
            .next()
            .unwrap();
        block
            .replace("api.massive.app", HOST)
            .replace("masv-proxy ", &format!("{BINARY} "))
    };
    let setup = Setup::without_upstream()
        .env("MASV_API_KEY", "")
        .env("MASV_PROXY_INTERCEPT__HOSTS", HOST);
    let pasted = finish(&mut setup.command("sh", &["-c", &block("sh", 1)])).await;
    assert_eq!(
        (pasted.stdout.trim(), pasted.stderr.as_str()),
        (block("json", 1).trim(), "")
    );
}

#[tokio::test]
#[ignore = "needs curl"]
async fn the_lines_that_the_sandbox_prints_work_when_pasted() {
    let Some(_world) = World::enter().await else {
        return;
    };
    for listen in ["127.0.0.1:0", "tls:127.0.0.1:0"] {
        let proxy = intercepting(Setup::without_upstream())
            .args(&["--sandbox", "--listen", listen])
            .ready()
            .await;
        let lines = proxy.process.lines_with("  curl ", 6).await;
        let script: String = lines
            .iter()
            .map(|line| format!("{line} --fail\n"))
            .collect();
        let pasted = finish(
            command("sh")
                .args(["-ec", &script])
                .current_dir(proxy.setup.path("")),
        )
        .await;
        assert!(
            pasted.code == Some(0) && script.contains(ORIGIN),
            "{script}{}",
            pasted.stderr
        );
    }
}
