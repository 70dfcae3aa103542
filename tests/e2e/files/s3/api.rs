//! As much of MASV's API as a transfer needs, with blueprints for a real S3 server. It checks no credential.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::Duration;

use axum::extract::{Path, Query, State};
use axum::routing::{delete, get, post};
use axum::{Json, Router, middleware};
use parking_lot::Mutex;
use rusty_s3::Method;

use super::minio::presign;
use crate::support::{Client, Value, json};

pub struct Api {
    /// Where blueprints point: at the server, or at a relay in front of it.
    pub storage_origin: String,
    pub url_lifetime: Duration,
    /// Added to every call.
    pub delay: Duration,
    pub direct: Client,
    /// The ids of packages and of their files are indices. A link has the id of its package.
    pub packages: Mutex<Vec<Vec<Value>>>,
}

type Shared = State<Arc<Api>>;
type FilePath = Path<(usize, usize)>;

impl Api {
    pub fn new(server_origin: &str, storage_origin: &str) -> Self {
        Self {
            storage_origin: storage_origin.to_owned(),
            url_lifetime: Duration::from_secs(600),
            delay: Duration::ZERO,
            direct: Client::new(server_origin),
            packages: Mutex::default(),
        }
    }

    /// Returns its origin.
    pub async fn serve(self) -> String {
        let delay = self.delay;
        let api = Arc::new(self);
        let link =
            async |Path(id): Path<String>| Json(json!({ "id": id, "download_secret": "secret" }));
        let open = async |Path(id): Path<String>| {
            Json(json!({ "package_id": id, "package_token": "read-token" }))
        };
        let look_up = async |Path(id): Path<String>| {
            Json(json!({ "id": id, "access_token": "management-token" }))
        };
        let list = async |api: Shared, Path(id): Path<usize>| Json(api.packages.lock()[id].clone());
        let router = Router::new()
            .route("/v1/teams", get(async || Json(json!([{ "id": "team" }]))))
            .route("/v1/teams/team/packages", post(create_package))
            .route("/v1/links/{link}", get(open))
            .route("/v1.1/teams/team/packages/{package}", get(look_up))
            .route("/v1/packages/{package}", delete(delete_package))
            .route("/v1/packages/{package}/links", post(link))
            .route("/v1/packages/{package}/finalize", post(async || ()))
            .route("/v1/packages/{package}/files", get(list).post(add_file))
            .route("/v1/packages/{package}/files/{file}", post(part_blueprints))
            .route(
                "/v1/packages/{package}/files/{file}/finalize",
                post(finalize_file),
            )
            .route(
                "/v1/packages/{package}/files/{file}/download",
                get(download),
            )
            .layer(middleware::map_request(
                move |request: axum::extract::Request| async move {
                    tokio::time::sleep(delay).await;
                    request
                },
            ));
        let listener = tokio::net::TcpListener::bind("127.0.0.1:0").await.unwrap();
        let origin = format!("http://{}", listener.local_addr().unwrap());
        tokio::spawn(axum::serve(listener, router.with_state(api)).into_future());
        origin
    }

    fn blueprint(
        &self,
        method: Method,
        (package, file): (usize, usize),
        query: &[(&str, &str)],
    ) -> Value {
        let url = presign(
            &self.storage_origin,
            method,
            &format!("{package}/{file}"),
            query,
            self.url_lifetime,
        );
        json!({ "method": method.to_str(), "url": url })
    }

    async fn call_s3(
        &self,
        method: Method,
        (package, file): (usize, usize),
        query: &[(&str, &str)],
        body: String,
    ) {
        let url = presign(
            &self.direct.origin,
            method,
            &format!("{package}/{file}"),
            query,
            self.url_lifetime,
        );
        let reply = self.direct.send(method.to_str(), &url, body).await;
        assert!(
            reply.status < 300 && !reply.text().contains("<Error>"),
            "{}",
            reply.text()
        );
    }
}

async fn create_package(api: Shared) -> Json<Value> {
    let mut packages = api.packages.lock();
    packages.push(Vec::new());
    Json(json!({ "id": (packages.len() - 1).to_string(), "access_token": "management-token" }))
}

async fn delete_package(api: Shared, Path(package): Path<usize>) {
    let files = std::mem::take(&mut api.packages.lock()[package]);
    for file in 0..files.len() {
        api.call_s3(Method::Delete, (package, file), &[], String::new())
            .await;
    }
}

async fn add_file(
    api: Shared,
    Path(package): Path<usize>,
    Json(mut file): Json<Value>,
) -> Json<Value> {
    let files = &mut api.packages.lock()[package];
    let blueprint = api.blueprint(Method::Post, (package, files.len()), &[("uploads", "")]);
    file["id"] = files.len().to_string().into();
    files.push(file.clone());
    Json(json!({ "file": file, "create_blueprint": blueprint }))
}

async fn part_blueprints(
    api: Shared,
    Path(file): FilePath,
    Query(query): Query<HashMap<String, usize>>,
    Json(body): Json<Value>,
) -> Json<Value> {
    let upload_id = body["upload_id"].as_str().unwrap();
    let part = |number: usize| {
        api.blueprint(
            Method::Put,
            file,
            &[("partNumber", &number.to_string()), ("uploadId", upload_id)],
        )
    };
    Json(
        (query["start"] + 1..)
            .take(query["count"])
            .map(part)
            .collect(),
    )
}

async fn finalize_file(api: Shared, Path(file): FilePath, Json(body): Json<Value>) {
    let part = |part: &Value| {
        let number = part["partNumber"].as_str().unwrap();
        let etag = part["etag"].as_str().unwrap();
        format!("<Part><PartNumber>{number}</PartNumber><ETag>{etag}</ETag></Part>")
    };
    let parts: String = body["chunk_extras"]
        .as_array()
        .unwrap()
        .iter()
        .map(part)
        .collect();
    let query = [(
        "uploadId",
        body["file_extras"]["upload_id"].as_str().unwrap(),
    )];
    api.call_s3(
        Method::Post,
        file,
        &query,
        format!("<CompleteMultipartUpload>{parts}</CompleteMultipartUpload>"),
    )
    .await;
    api.packages.lock()[file.0][file.1]["size"] = body["size"].clone();
}

async fn download(api: Shared, Path(file): FilePath) -> Json<Value> {
    Json(api.blueprint(Method::Get, file, &[]))
}
