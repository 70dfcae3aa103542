//! The page "Routine tasks on a gateway", followed word for word on the gateway of the guide.

use std::fs;

use crate::support::process::{Finished, Process, finish};
use crate::support::sandbox::ApiKey;
use crate::support::*;

struct Gateway {
    sandbox: Sandbox,
    setup: Setup,
    key: ApiKey,
    /// A loopback address of its own, so that the manual's ports are free.
    address: String,
    _process: Process,
}

impl Gateway {
    async fn start() -> Self {
        let sandbox = Sandbox::start().await;
        let key = sandbox.new_api_key().await;
        let address = process::own_loopback_address().to_string();
        let setup = Setup::new(&sandbox.origin)
            .env("MASV_API_KEY", "")
            .env("MASV_PROXY_LISTEN", "")
            .on_path();
        let certificates = code_blocks("docs/gateway.md", "sh").remove(0);
        assert_eq!(
            finish(&mut setup.command("sh", &["-ec", &certificates]))
                .await
                .code,
            Some(0)
        );
        let settings = code_blocks("docs/gateway.md", "toml").remove(0);
        let settings = settings
            .replace("0.0.0.0", &address)
            .replace("127.0.0.1", &address);
        setup.write("gateway.toml", format!("log_format = \"json\"\n{settings}"));
        setup.write("api-key.txt", &key.secret);
        setup.write(".curlrc", format!("resolve = masv.lan:8443:{address}\n"));
        let serve = "exec masv-proxy --config gateway.toml 2> gateway.log";
        let process = Process::spawn(&mut setup.command("sh", &["-c", serve]));
        let gateway = Self {
            sandbox,
            setup,
            key,
            address,
            _process: process,
        };
        gateway.wait_for_log("the credential works").await;
        gateway
    }

    async fn wait_for_log(&self, text: &str) {
        let log = self.setup.path("gateway.log");
        eventually(text, async || {
            fs::read_to_string(&log).unwrap_or_default().contains(text)
        })
        .await;
    }

    async fn shell(&self, script: &str) -> Finished {
        let script = script.replace("127.0.0.1", &self.address);
        finish(&mut self.setup.command("sh", &["-ec", &script])).await
    }

    /// Fails the test unless the script succeeds, and returns what it has printed.
    async fn run(&self, script: &str) -> String {
        let finished = self.shell(script).await;
        assert_eq!(
            finished.code,
            Some(0),
            "{script}{}{}",
            finished.stdout,
            finished.stderr
        );
        finished.stdout
    }

    /// Returns the reply with its head.
    async fn call_as(&self, client: &str, path: &str) -> String {
        self.run(&format!("curl -si --cacert ca.pem --cert {client}.pem --key {client}.key https://masv.lan:8443{path}"))
            .await
    }
}

fn recipe<const BLOCKS: usize>(heading: &str) -> [String; BLOCKS] {
    let page = project_text("docs/routine-tasks.md");
    let section = page
        .split("\n## ")
        .find(|section| section.starts_with(heading))
        .unwrap();
    let blocks = section
        .split("```sh\n")
        .skip(1)
        .map(|rest| rest.split_once("```").unwrap().0.to_owned());
    Vec::from_iter(blocks).try_into().unwrap()
}

#[tokio::test]
#[ignore = "needs curl and openssl"]
async fn rotate_the_api_key() {
    let gateway = Gateway::start().await;
    let [replace, confirm] = recipe("Rotate the API key");
    gateway.setup.write("new-key.txt", "mistyped");
    assert_ne!(gateway.shell(&replace).await.code, Some(0));
    assert_eq!(gateway.run("cat api-key.txt").await, gateway.key.secret);

    gateway
        .setup
        .write("new-key.txt", gateway.sandbox.new_api_key().await.secret);
    gateway.run(&replace).await;
    eventually("the line", async || {
        gateway
            .run(&confirm)
            .await
            .contains("a new API key is in use")
    })
    .await;
    gateway.sandbox.delete_api_key(&gateway.key.id).await;
    assert!(
        gateway
            .call_as("editing", TEAM_PACKAGES)
            .await
            .contains("package-sample")
    );
}

#[tokio::test]
#[ignore = "needs curl and openssl"]
async fn add_and_remove_a_client() {
    let mut gateway = Gateway::start().await;
    let [add] = recipe("Add a client");
    gateway.run(&add).await;
    gateway.wait_for_log("\"clients_added\":\"archive\"").await;
    assert!(
        gateway
            .call_as("archive", SAMPLE_DOWNLOAD)
            .await
            .starts_with("HTTP/2 200")
    );

    let editor = gateway
        .setup
        .write("editor", "head -n -4 \"$1\" > cut && mv cut \"$1\"\n");
    gateway.setup = gateway.setup.env("EDITOR", &format!("sh {editor}"));
    let [remove] = recipe("Remove a client");
    gateway.run(&remove).await;
    gateway
        .wait_for_log("\"clients_removed\":\"archive\"")
        .await;
    assert!(
        gateway
            .call_as("archive", SAMPLE_DOWNLOAD)
            .await
            .contains("client_not_allowed")
    );
    assert!(
        gateway
            .call_as("editing", SAMPLE_DOWNLOAD)
            .await
            .starts_with("HTTP/2 200")
    );
}

#[tokio::test]
#[ignore = "needs git"]
async fn check_a_change_in_ci() {
    let ci = Setup::without_upstream()
        .env("MASV_API_KEY", "")
        .env("MASV_PROXY_LISTEN", "")
        .on_path();
    let settings = code_blocks("docs/gateway.md", "toml").remove(0);
    ci.write("gateway.toml", &settings);
    let commit = "git init -q && git add gateway.toml && git -c user.name=ci -c user.email=ci@example.com commit -qm x
                  git update-ref refs/remotes/origin/main HEAD";
    assert_eq!(
        finish(&mut ci.command("sh", &["-ec", commit])).await.code,
        Some(0)
    );
    let [check] = recipe("Check a change in CI");

    ci.write(
        "gateway.toml",
        settings.replace("\"read-only\"", "\"admin\""),
    );
    let reviewed = finish(&mut ci.command("sh", &["-ec", &check])).await;
    let changed = |sign| {
        reviewed
            .stdout
            .lines()
            .filter(move |line| line.starts_with(sign))
            .collect::<String>()
    };
    assert_eq!(reviewed.code, Some(0), "{}", reviewed.stdout);
    assert!(
        changed("< client").contains("dashboard (role: read-only;"),
        "{}",
        reviewed.stdout
    );
    assert!(
        changed("> client").contains("dashboard (role: admin;"),
        "{}",
        reviewed.stdout
    );

    ci.write(
        "gateway.toml",
        settings + "allow = [\"GET /pakages/*/links\"]",
    );
    assert_eq!(
        finish(&mut ci.command("sh", &["-ec", &check])).await.code,
        Some(1)
    );
}

#[tokio::test]
#[ignore = "needs curl, jq and openssl"]
async fn find_why_a_call_failed() {
    let gateway = Gateway::start().await;
    let [by_id, by_client, without_reply] = recipe("Find why a call failed");
    let refused = gateway
        .call_as("editing", "/v1/packages/package-sample/links")
        .await;
    let body = json!({ "errors": [{ "msg": "the team is suspended" }] }).to_string();
    gateway
        .sandbox
        .fault(json!({ "path": TEAM_PACKAGES, "status": 402, "body": body }))
        .await;
    gateway.call_as("editing", TEAM_PACKAGES).await;
    gateway
        .shell("curl --cacert ca.pem https://masv.lan:8443/v1/teams")
        .await;
    gateway.wait_for_log("refused a TLS handshake").await;

    let id = raw::header(&refused, "x-request-id").unwrap();
    let line: Value =
        serde_json::from_str(&gateway.run(&by_id.replace("REQUEST_ID", id)).await).unwrap();
    assert!(
        line["detail"]
            .as_str()
            .unwrap()
            .contains("role = \"manage\""),
        "{line}"
    );
    assert!(line["user_agent"].as_str().unwrap().starts_with("curl/"));
    let failed = json_lines(&gateway.run(&by_client).await);
    assert_eq!(
        json!([failed[0]["reason"], failed[1]["masv_message"]]),
        json!(["role_forbids", "the team is suspended"])
    );
    assert_eq!(
        json_lines(&gateway.run(&without_reply).await)[0]["reason"],
        "no_certificate"
    );
}

#[tokio::test]
#[ignore = "needs curl and openssl"]
async fn watch_the_credential_and_compare_replicas() {
    let gateway = Gateway::start().await;
    let [compare] = recipe("Compare replicas");
    assert_eq!(gateway.run(&compare).await.lines().count(), 2);

    let [watch] = recipe("Watch the credential");
    let is_working = async || {
        let metrics = gateway
            .run("curl -s http://127.0.0.1:9787/_proxy/metrics")
            .await;
        metrics.contains("credential_working{account=\"default\"} 1")
    };
    gateway.run(&watch).await;
    gateway.sandbox.delete_api_key(&gateway.key.id).await;
    assert!(is_working().await);
    assert_eq!(gateway.shell(&watch).await.code, Some(22));
    assert!(!is_working().await);
}
