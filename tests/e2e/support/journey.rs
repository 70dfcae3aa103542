//! What clients do, step by step, with no credential. Each step fails the test if it fails.

use serde_json::{Value, json};

use super::{Client, FOREIGN_DOWNLOAD, Reply, TEAM_PACKAGES};

const CHUNK_BYTES: usize = 4096;

/// Bytes that differ with `seed`. They make three chunks where `min_chunk_size` is 4096 or less.
pub fn content(seed: usize) -> Vec<u8> {
    (0..2 * CHUNK_BYTES + 77)
        .map(|index| (index * 31 + index / 251 + seed) as u8)
        .collect()
}

pub async fn create_team_package(client: &Client) -> String {
    client
        .post(
            "/v1/teams/team-main/packages",
            json!({ "name": "Dailies", "description": "", "recipients": [] }),
        )
        .await
        .id()
}

pub async fn create_portal_package(client: &Client, portal: &str) -> String {
    client
        .post(
            &format!("/v1/portals/{portal}/packages"),
            json!({ "name": "Delivery", "sender": "sender@example.com" }),
        )
        .await
        .id()
}

pub async fn add_file(client: &Client, package: &str) -> Reply {
    client
        .post(
            &format!("/v1/packages/{package}/files"),
            json!({ "kind": "file", "name": "clip.mov", "path": "" }),
        )
        .await
}

/// Uploads one file, finalizes the package, and returns the file's id.
pub async fn upload(client: &Client, package: &str, content: &[u8]) -> String {
    let created = add_file(client, package).await.ok();
    let file = created["file"]["id"].as_str().unwrap();
    let path = format!("/v1/packages/{package}/files/{file}");
    let started = follow(client, &created["create_blueprint"], &[])
        .await
        .text();
    let upload_id = upload_id(&started);

    let chunk_size = CHUNK_BYTES.max(created["min_chunk_size"].as_u64().unwrap() as usize);
    let chunks: Vec<_> = content.chunks(chunk_size).collect();
    let blueprints = client
        .post(
            &format!("{path}?start=0&count={}", chunks.len()),
            json!({ "upload_id": upload_id }),
        )
        .await
        .ok();
    let mut parts = Vec::new();
    for (index, chunk) in chunks.iter().enumerate() {
        let stored = follow(client, &blueprints[index], chunk).await;
        parts.push(json!({ "partNumber": (index + 1).to_string(), "etag": stored.header("etag") }));
    }
    let summary = json!({ "size": content.len(), "chunk_size": chunk_size, "file_extras": { "upload_id": upload_id }, "chunk_extras": parts });
    client.post(&format!("{path}/finalize"), summary).await.ok();
    client
        .send("POST", &format!("/v1/packages/{package}/finalize"), "")
        .await
        .ok();
    file.to_owned()
}

pub async fn download(client: &Client, path: &str) -> Vec<u8> {
    follow(client, &client.fetch(path).await, &[]).await.bytes
}

pub fn upload_id(xml: &str) -> &str {
    xml.split("UploadId>")
        .nth(1)
        .unwrap()
        .trim_end_matches("</")
}

/// Storage is called directly, as with MASV.
pub fn storage_request(client: &Client, blueprint: &Value) -> reqwest::RequestBuilder {
    let mut request = client.request(
        blueprint["method"].as_str().unwrap(),
        blueprint["url"].as_str().unwrap(),
    );
    for (name, value) in blueprint["headers"].as_object().into_iter().flatten() {
        request = request.header(name, value.as_str().unwrap());
    }
    request
}

/// Unlike the other steps, this returns a refusal.
pub async fn call_storage(client: &Client, blueprint: &Value, body: &[u8]) -> Reply {
    let request = storage_request(client, blueprint)
        .header("content-length", body.len())
        .body(body.to_vec());
    let response = request.send().await.unwrap();
    let status = response.status().as_u16();
    let headers = response.headers().clone();
    Reply {
        status,
        headers,
        bytes: response.bytes().await.unwrap().to_vec(),
        json: Value::Null,
    }
}

async fn follow(client: &Client, blueprint: &Value, body: &[u8]) -> Reply {
    let reply = call_storage(client, blueprint, body).await;
    assert_eq!(reply.status, 200, "{}", reply.text());
    reply
}

pub async fn open_foreign_link(client: &Client) -> Value {
    client
        .with("x-link-password", "foreign-password")
        .fetch("/v1/links/link-foreign?secret=foreign-secret")
        .await
}

pub async fn start_transfer(client: &Client, package: &str) -> String {
    client
        .post(
            &format!("/v1/packages/{package}/transfer"),
            json!({ "cloud_connection_id": "connection-s3" }),
        )
        .await
        .id()
}

/// Returns the package, which the round trip leaves finalized.
pub async fn round_trip(client: &Client, seed: usize) -> String {
    let package = create_team_package(client).await;
    let file = upload(client, &package, &content(seed)).await;
    assert_eq!(
        client.fetch(&format!("/v1/packages/{package}/files")).await[0]["id"],
        file
    );
    assert_eq!(
        download(
            client,
            &format!("/v1/packages/{package}/files/{file}/download")
        )
        .await,
        content(seed)
    );
    package
}

pub async fn portal_upload(client: &Client, seed: usize) -> String {
    let package = create_portal_package(client, "portal-open").await;
    upload(client, &package, &content(seed)).await;
    package
}

pub async fn link_download(client: &Client) {
    assert_eq!(
        open_foreign_link(client).await["package_token"],
        "masv-proxy.package.read.package-foreign"
    );
    assert_eq!(
        client.fetch("/v1/packages/package-foreign/files").await[0]["id"],
        "file-foreign"
    );
    assert_eq!(
        download(client, FOREIGN_DOWNLOAD).await,
        b"Sent by someone else.\n"
    );
}

pub async fn follow_transfer(client: &Client, package: &str) {
    retry_and_cancel(client, &start_transfer(client, package).await).await;
}

pub async fn retry_and_cancel(client: &Client, transfer: &str) {
    let path = format!("/v1/transfers/{transfer}");
    assert_eq!(client.fetch(&path).await["state"], "pending");
    client.send("POST", &format!("{path}/retry"), "").await.ok();
    assert_eq!(client.fetch(&path).await["state"], "started");
    client
        .send("POST", &format!("{path}/cancel"), "")
        .await
        .ok();
    assert_eq!(client.fetch(&path).await["state"], "cancelled");
}

pub async fn all(client: &Client) {
    assert!(
        client.fetch(TEAM_PACKAGES).await["records"]
            .as_array()
            .unwrap()
            .iter()
            .any(|package| package["id"] == "package-sample")
    );
    let package = round_trip(client, 1).await;
    portal_upload(client, 2).await;
    link_download(client).await;
    follow_transfer(client, &package).await;
}
