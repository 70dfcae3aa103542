//! A package that is uploaded into step by step, straight at the sandbox.

use crate::support::journey::call_storage;
use crate::support::*;

pub struct Draft {
    pub sandbox: Sandbox,
    /// Holds the package's write token.
    pub writer: Client,
    pub id: String,
    pub path: String,
}

pub struct Upload {
    pub path: String,
    pub id: String,
    pub blueprints: Value,
}

impl Draft {
    pub async fn start(settings: Value) -> Self {
        let sandbox = Sandbox::start().await;
        sandbox.set(settings).await;
        let anyone = sandbox.direct.with("content-type", "application/json");
        let package = anyone
            .post(
                "/v1/portals/portal-open/packages",
                json!({ "name": "Draft" }),
            )
            .await
            .ok();
        let writer = anyone.with("x-package-token", package["access_token"].as_str().unwrap());
        let id = package["id"].as_str().unwrap().to_owned();
        Self {
            sandbox,
            writer,
            path: format!("/v1/packages/{id}"),
            id,
        }
    }

    /// Adds a file, and gets blueprints for its first three chunks.
    pub async fn begin_upload(&self) -> Upload {
        let created = journey::add_file(&self.writer, &self.id).await.ok();
        let path = format!(
            "{}/files/{}",
            self.path,
            created["file"]["id"].as_str().unwrap()
        );
        let id = journey::upload_id(&self.store(&created["create_blueprint"], "").await.text())
            .to_owned();
        let blueprints = self
            .writer
            .post(
                &format!("{path}?start=0&count=3"),
                json!({ "upload_id": id }),
            )
            .await
            .ok();
        Upload {
            path,
            id,
            blueprints,
        }
    }

    pub async fn store(&self, blueprint: &Value, body: &str) -> Reply {
        call_storage(&self.sandbox.direct, blueprint, body.as_bytes()).await
    }

    /// Returns the `chunk_extras` for these chunks.
    pub async fn put_chunks(&self, upload: &Upload, chunks: &[&str]) -> Value {
        let mut extras = Vec::new();
        for (index, chunk) in chunks.iter().enumerate() {
            let stored = self.store(&upload.blueprints[index], chunk).await;
            extras.push(json!({ "part_number": (index + 1).to_string(), "etag": stored.header("etag").unwrap() }));
        }
        extras.into()
    }

    pub async fn finalize_file(&self, upload: &Upload, size: usize, chunks: Value) -> Reply {
        let body = json!({ "size": size, "file_extras": { "upload_id": upload.id }, "chunk_extras": chunks });
        self.writer
            .post(&format!("{}/finalize", upload.path), body)
            .await
    }

    pub async fn finalize(&self) -> Reply {
        self.writer
            .post(&format!("{}/finalize", self.path), json!({}))
            .await
    }

    pub async fn manager(&self) -> Client {
        let owner = self.sandbox.direct.with("x-api-key", "sandbox-api-key");
        let package = owner.fetch(&format!("{TEAM_PACKAGES}/{}", self.id)).await;
        self.writer
            .with("x-package-token", package["access_token"].as_str().unwrap())
    }

    pub async fn files(&self) -> Vec<Value> {
        serde_json::from_value(
            self.manager()
                .await
                .fetch(&format!("{}/files", self.path))
                .await,
        )
        .unwrap()
    }

    pub async fn reader(&self) -> Client {
        let link = self
            .manager()
            .await
            .post(&format!("{}/links", self.path), json!({}))
            .await
            .ok();
        let path = format!(
            "/v1/links/{}?secret={}",
            link["id"], link["download_secret"]
        )
        .replace('"', "");
        self.writer.with(
            "x-package-token",
            self.sandbox.direct.fetch(&path).await["package_token"]
                .as_str()
                .unwrap(),
        )
    }

    /// Finalizes the package with one file of these chunks, and returns the URL that downloads it.
    pub async fn publish(&self, upload: &Upload, chunks: &[&str]) -> String {
        self.finalize_file(
            upload,
            chunks.concat().len(),
            self.put_chunks(upload, chunks).await,
        )
        .await
        .ok();
        self.finalize().await.ok();
        self.reader()
            .await
            .fetch(&format!("{}/download", upload.path))
            .await["url"]
            .as_str()
            .unwrap()
            .to_owned()
    }
}
