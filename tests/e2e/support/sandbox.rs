//! A sandbox process and its control API.

use serde::Deserialize;
use serde_json::{Value, json};

use super::certs::Certs;
use super::process::{BINARY, Process, address_in, command};
use super::{Client, eventually};

pub struct Sandbox {
    pub origin: String,
    pub direct: Client,
    _process: Process,
}

#[derive(Debug, Deserialize)]
pub struct Received {
    pub method: String,
    pub path: String,
    pub version: String,
    pub connection: u64,
    pub headers: Value,
    pub body: String,
    pub body_length: usize,
    pub credential: String,
    pub status: Option<u16>,
}

pub struct ApiKey {
    pub id: String,
    pub secret: String,
}

impl Sandbox {
    pub async fn start() -> Self {
        Self::launch("127.0.0.1:0", None).await
    }

    pub async fn launch(address: &str, certs: Option<&Certs>) -> Self {
        Self::launch_program(BINARY, address, certs).await
    }

    /// It is strict, so that the proxy relies on no leniency.
    pub async fn launch_program(program: &str, address: &str, certs: Option<&Certs>) -> Self {
        let mut command = command(program);
        command.args(["sandbox", "--listen", address]);
        if let Some(certs) = certs {
            command.args([
                "--tls-cert",
                &certs.path("server.pem"),
                "--tls-key",
                &certs.path("server.key"),
            ]);
        }
        let process = Process::spawn(&mut command);
        let origin = address_in(&process.line_with("listening on").await);
        let direct =
            certs.map_or_else(|| Client::new(&origin), |certs| certs.client(&origin, None));
        let sandbox = Self {
            origin,
            direct,
            _process: process,
        };
        if program == BINARY && certs.is_none_or(|certs| certs.covers_loopback) {
            sandbox.set(json!({ "strict": true, "several_credentials": "refuse", "transfer_end": "never" })).await;
        }
        sandbox
    }

    pub async fn control(&self, action: &str, body: Value) -> Value {
        self.direct
            .post(&format!("/_sandbox/{action}"), body)
            .await
            .ok()
    }

    pub async fn set(&self, settings: Value) {
        self.direct
            .send("PATCH", "/_sandbox/settings", settings.to_string())
            .await
            .ok();
    }

    pub async fn fault(&self, fault: Value) {
        self.control("faults", fault).await;
    }

    /// Cuts the next download from `path` after `bytes`, and refuses all later ones.
    pub async fn break_downloads(&self, path: &str, bytes: usize) {
        self.fault(json!({ "path": path, "cut_after": bytes }))
            .await;
        self.fault(json!({ "path": path, "status": 404, "times": 1000 }))
            .await;
    }

    pub async fn clear_faults(&self) {
        self.direct
            .send("DELETE", "/_sandbox/faults", "")
            .await
            .ok();
    }

    pub async fn revoke(&self) {
        self.control("revoke", json!({})).await;
    }

    pub async fn release(&self) {
        self.control("release", json!({})).await;
    }

    pub async fn add_packages(&self, count: usize) -> Vec<String> {
        serde_json::from_value(
            self.control("packages", json!({ "team": "team-main", "count": count }))
                .await,
        )
        .unwrap()
    }

    /// Returns the ids, oldest first.
    pub async fn add_to_inbox(&self, count: usize) -> Vec<String> {
        let packages = json!({ "team": "team-main", "portal": "portal-open", "count": count });
        serde_json::from_value(self.control("packages", packages).await).unwrap()
    }

    /// Returns a client that calls the sandbox directly, with the seeded API key.
    pub fn as_owner(&self) -> Client {
        self.direct
            .with("content-type", "application/json")
            .with("x-api-key", "sandbox-api-key")
    }

    pub async fn new_api_key(&self) -> ApiKey {
        let user = self.as_signed_in_user().await;
        let key = user.post("/v1/teams/team-main/api_keys", json!({ "name": "new" }));
        let key = key.await.ok();
        ApiKey {
            id: key["id"].as_str().unwrap().to_owned(),
            secret: key["key"].as_str().unwrap().to_owned(),
        }
    }

    pub async fn delete_api_key(&self, id: &str) {
        let user = self.as_signed_in_user().await;
        user.send("DELETE", &format!("/v1/api_keys/{id}"), "")
            .await
            .ok();
    }

    async fn as_signed_in_user(&self) -> Client {
        let client = self.direct.with("content-type", "application/json");
        let login = json!({ "email": "sandbox@example.com", "password": "sandbox-password" });
        let reply = client.post("/v1/auth", login).await.ok();
        client.with("x-user-token", reply["token"].as_str().unwrap())
    }

    /// Lists `files` in the package as they are given, and returns their ids.
    pub async fn add_files(&self, package: &str, files: Value) -> Vec<String> {
        serde_json::from_value(
            self.control("files", json!({ "package": package, "files": files }))
                .await,
        )
        .unwrap()
    }

    pub async fn stat(&self, name: &str) -> u64 {
        self.direct.fetch("/_sandbox/stats").await[name]
            .as_u64()
            .unwrap()
    }

    pub async fn wait_for_requests(&self, count: usize) {
        let received = self
            .direct
            .fetch(&format!("/_sandbox/requests?at_least={count}"))
            .await;
        assert!(received.as_array().unwrap().len() >= count, "{received}");
    }

    /// Waits until it has received `count` calls with this method whose paths contain `path`.
    pub async fn wait_for_calls(&self, method: &str, path: &str, count: usize) {
        let is_wanted = |call: &&Value| {
            call["method"] == method && call["path"].as_str().unwrap().contains(path)
        };
        eventually(path, async || {
            let calls = self.direct.fetch("/_sandbox/requests").await;
            calls.as_array().unwrap().iter().filter(is_wanted).count() >= count
        })
        .await;
    }

    /// What it has received since this was last asked.
    pub async fn take_requests(&self) -> Vec<Received> {
        let received = self.direct.fetch("/_sandbox/requests").await;
        self.direct
            .send("DELETE", "/_sandbox/requests", "")
            .await
            .ok();
        serde_json::from_value(received).unwrap()
    }

    /// The same, each as `METHOD path credential status`.
    pub async fn take_calls(&self) -> Vec<String> {
        let line = |call: Received| {
            format!(
                "{} {} {} {}",
                call.method,
                call.path,
                call.credential,
                call.status.unwrap_or_default()
            )
        };
        self.take_requests().await.into_iter().map(line).collect()
    }

    pub async fn mails(&self) -> Vec<Value> {
        serde_json::from_value(self.direct.fetch("/_sandbox/mails").await).unwrap()
    }

    pub async fn secrets(&self) -> Vec<String> {
        serde_json::from_value(self.direct.fetch("/_sandbox/secrets").await).unwrap()
    }
}
