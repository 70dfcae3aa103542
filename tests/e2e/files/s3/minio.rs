//! A MinIO server on loopback, with one bucket.

use std::path::Path;
use std::time::{Duration, SystemTime};

use rusty_s3::Method;
use tempfile::TempDir;

use crate::support::process::{Process, command, free_port};
use crate::support::{Client, eventually};

pub const KEY: &str = "test-access-key";
pub const SECRET: &str = "test-secret-key";
pub const BUCKET: &str = "packages";

pub struct Minio {
    pub origin: String,
    _process: Process,
    _data: TempDir,
}

impl Minio {
    /// Its data lies under `parent` until it is dropped.
    pub async fn start(parent: &Path) -> Self {
        let data = TempDir::new_in(parent).unwrap();
        let address = format!("127.0.0.1:{}", free_port());
        let mut minio = command("minio");
        minio
            .args(["server", "--quiet", "--address", &address])
            .arg(data.path().join("data"))
            .env("HOME", data.path());
        minio.envs([("MINIO_ROOT_USER", KEY), ("MINIO_ROOT_PASSWORD", SECRET)]);
        minio.envs([
            ("MINIO_UPDATE", "off"),
            ("MINIO_BROWSER", "off"),
            ("MINIO_CI_CD", "on"),
        ]);
        let process = Process::spawn(&mut minio);
        let origin = format!("http://{address}");

        let client = Client::new(&origin);
        let bucket = presign(&origin, Method::Put, "", &[], Duration::from_secs(600));
        let create = async || {
            client
                .request("PUT", &bucket)
                .send()
                .await
                .is_ok_and(|reply| reply.status() == 200)
        };
        eventually("MinIO's start", create).await;
        Self {
            origin,
            _process: process,
            _data: data,
        }
    }
}

/// A URL with AWS Signature Version 4 for an object in the bucket.
pub fn presign(
    origin: &str,
    method: Method,
    object: &str,
    query: &[(&str, &str)],
    lifetime: Duration,
) -> String {
    let now = SystemTime::now().try_into().unwrap();
    let url = format!("{origin}/{BUCKET}/{object}").parse().unwrap();
    let query = query.iter().copied();
    let headers = std::iter::empty();
    rusty_s3::signing::sign(
        &now,
        method,
        url,
        KEY,
        SECRET,
        None,
        "us-east-1",
        lifetime.as_secs(),
        query,
        headers,
    )
    .into()
}
