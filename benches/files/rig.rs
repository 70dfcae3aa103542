//! An S3 server, a mock of MASV's API, the proxy, and the clients that are compared.

use std::io::Write;
use std::time::{Duration, Instant};

use rusty_s3::Method;
use tempfile::TempDir;

use crate::api::Api;
use crate::content::noise;
use crate::minio::{BUCKET, KEY, Minio, SECRET, presign};
use crate::relay::{self, Relay};
use crate::support::process::command;
use crate::support::{Proxy, Setup, Value};

pub const MIB: usize = 1 << 20;
/// Keeps a disk from setting the pace.
pub const IN_MEMORY: &str = "/dev/shm";

#[derive(Clone, Copy, PartialEq)]
pub enum Tool {
    Curl,
    Rclone,
    RcloneWithoutChecksums,
    Proxy,
    ProxyWithKey,
    Commands,
}

impl Tool {
    pub fn name(self) -> &'static str {
        match self {
            Self::Curl => "plain curl",
            Self::Rclone => "rclone",
            Self::RcloneWithoutChecksums => "rclone without checksums",
            Self::Proxy => "curl through the proxy",
            Self::ProxyWithKey => "curl through the proxy, with a key",
            Self::Commands => "send and get",
        }
    }
}

fn package_id(receipt: &str) -> String {
    serde_json::from_str::<Value>(receipt).unwrap()["package_id"]
        .as_str()
        .unwrap()
        .to_owned()
}

pub struct Rig {
    pub proxy: Proxy,
    binary: String,
    storage_origin: String,
    relay: Option<Relay>,
    directory: TempDir,
    _minio: Minio,
}

impl Rig {
    /// The server's data and the clients' files lie under `parent`.
    pub async fn start(binary: &str, parent: &str, path: Option<relay::Path>) -> Self {
        let minio = Minio::start(parent.as_ref()).await;
        let relay = match path {
            Some(path) => Some(Relay::start(&minio.origin, path).await),
            None => None,
        };
        let storage_origin = relay
            .as_ref()
            .map_or(&minio.origin, |relay| &relay.origin)
            .clone();
        let api = Api {
            delay: path.unwrap_or_default().round_trip,
            ..Api::new(&minio.origin, &storage_origin)
        };
        let proxy = Setup::new(&api.serve().await)
            .program(binary)
            .args(&["--access-log", "off"])
            .ready()
            .await;
        Self {
            proxy,
            binary: binary.to_owned(),
            storage_origin,
            relay,
            directory: TempDir::new_in(parent).unwrap(),
            _minio: minio,
        }
    }

    /// The bytes that have gone up and down.
    pub fn relayed(&self) -> [u64; 2] {
        self.relay.as_ref().unwrap().bytes()
    }

    pub fn path(&self, name: &str) -> std::path::PathBuf {
        self.directory.path().join(name)
    }

    pub fn write_source(&self, mib: usize) {
        let mut file = std::fs::File::create(self.path("source")).unwrap();
        for seed in 0..mib {
            file.write_all(&noise(MIB, seed as u64)).unwrap();
        }
    }

    /// Returns the seconds that it took, and what it printed.
    pub async fn run(&self, program: &str, args: &[&str]) -> (f64, String) {
        let mut command = command(program);
        command
            .args(args)
            .current_dir(self.directory.path())
            .env("HOME", self.directory.path());
        command.envs([
            ("RCLONE_S3_PROVIDER", "Minio"),
            ("RCLONE_S3_ENDPOINT", &self.storage_origin),
        ]);
        command.envs([
            ("RCLONE_S3_ACCESS_KEY_ID", KEY),
            ("RCLONE_S3_SECRET_ACCESS_KEY", SECRET),
        ]);
        let started = Instant::now();
        let output = command.output().await.unwrap();
        let [stdout, stderr] = [output.stdout, output.stderr]
            .map(|bytes| String::from_utf8_lossy(&bytes).into_owned());
        assert!(output.status.success(), "{program}: {stdout}{stderr}");
        (started.elapsed().as_secs_f64(), stdout)
    }

    pub async fn curl(&self, args: &[&str]) -> (f64, String) {
        self.run(
            "curl",
            &[&["--silent", "--show-error", "--fail-with-body"], args].concat(),
        )
        .await
    }

    /// Returns the seconds that it took, and the package's id.
    pub async fn upload(&self, file: &str, target: &str) -> (f64, String) {
        self.upload_with(&[], file, target).await
    }

    async fn upload_with(&self, args: &[&str], file: &str, target: &str) -> (f64, String) {
        let url = format!("{}/files/new{target}", self.proxy.origin);
        let (seconds, receipt) = self.curl(&[args, &["-T", file, &url]].concat()).await;
        (seconds, package_id(&receipt))
    }

    pub fn url(&self, package: &str, path: &str) -> String {
        format!("{}/files/packages/{package}/{path}", self.proxy.origin)
    }

    pub async fn delete(&self, package: &str) {
        self.proxy
            .send("DELETE", &format!("/v1/packages/{package}"), "")
            .await
            .ok();
    }

    /// Sends `source` up and fetches it again, checks the copy, and returns the seconds for each way.
    pub async fn round_trip(&self, tool: Tool) -> [f64; 2] {
        let signed = |method| {
            presign(
                &self.storage_origin,
                method,
                "object",
                &[],
                Duration::from_secs(600),
            )
        };
        let seconds = match tool {
            Tool::Curl => [
                self.curl(&["-T", "source", &signed(Method::Put)]).await.0,
                self.curl(&["-o", "copy", &signed(Method::Get)]).await.0,
            ],
            Tool::Rclone | Tool::RcloneWithoutChecksums => {
                let object = format!(":s3:{BUCKET}/object");
                let mut args = vec!["copyto", "--s3-no-check-bucket"];
                if tool == Tool::RcloneWithoutChecksums {
                    args.extend(["--s3-disable-checksum", "--ignore-checksum"]);
                }
                [
                    self.run("rclone", &[&args[..], &["source", &object]].concat())
                        .await
                        .0,
                    self.run("rclone", &[&args[..], &[&object, "copy"]].concat())
                        .await
                        .0,
                ]
            }
            Tool::Proxy | Tool::ProxyWithKey => {
                let key = format!("Idempotency-Key: {}", rand::random::<u64>());
                let more = if tool == Tool::Proxy {
                    &[][..]
                } else {
                    &["-H", &key]
                };
                let (up, package) = self.upload_with(more, "source", "/a").await;
                let (down, _) = self.curl(&["-o", "copy", &self.url(&package, "a")]).await;
                self.delete(&package).await;
                [up, down]
            }
            Tool::Commands => {
                // A new name makes it a new delivery.
                let name = rand::random::<u64>().to_string();
                let url = &self.proxy.origin;
                let send = [
                    "send",
                    "source",
                    "--min-age=0s",
                    "--json",
                    "--name",
                    &name,
                    "--url",
                    url,
                ];
                let (up, receipt) = self.run(&self.binary, &send).await;
                let package = package_id(&receipt);
                let (down, _) = self
                    .run(&self.binary, &["get", &package, "fetched", "--url", url])
                    .await;
                std::fs::rename(self.path("fetched/source"), self.path("copy")).unwrap();
                self.delete(&package).await;
                [up, down]
            }
        };
        self.run("cmp", &["source", "copy"]).await;
        std::fs::remove_file(self.path("copy")).unwrap();
        self.curl(&["-X", "DELETE", &signed(Method::Delete)]).await;
        seconds
    }
}
