//! A Redis server, and proxies that share it.

use tempfile::TempDir;

use super::process::{Process, command, finish, free_port};
use super::{Sandbox, Setup};

pub const KEY: &str = "0123456789abcdef0123456789abcdef";

pub struct Redis {
    pub port: String,
    pub directory: TempDir,
    pub process: Process,
}

impl Redis {
    pub async fn start() -> Self {
        Self::with(&[]).await
    }

    pub async fn with(args: &[&str]) -> Self {
        Self::launch(free_port().to_string(), TempDir::new().unwrap(), args).await
    }

    pub async fn launch(port: String, directory: TempDir, args: &[&str]) -> Self {
        let basics = [
            "--bind",
            "127.0.0.1",
            "--port",
            &port,
            "--save",
            "",
            "--appendonly",
            "yes",
            "--appendfsync",
            "always",
        ];
        let process = Process::spawn(
            command("redis-server")
                .args(basics)
                .args(args)
                .current_dir(&directory),
        );
        process.line_with("Ready to accept").await;
        Self {
            port,
            directory,
            process,
        }
    }

    pub async fn ask(&self, args: &[&str]) -> String {
        finish(
            command("redis-cli")
                .args(["-h", "127.0.0.1", "-p", &self.port])
                .args(args),
        )
        .await
        .stdout
    }

    /// The full names of the proxy's entries that end like `pattern`.
    pub async fn keys(&self, pattern: &str) -> Vec<String> {
        self.ask(&["KEYS", &format!("masv-proxy:*{pattern}")])
            .await
            .split_whitespace()
            .map(str::to_owned)
            .collect()
    }

    pub fn replica(&self, sandbox: &Sandbox) -> Setup {
        let url = format!("redis://127.0.0.1:{}", self.port);
        Setup::new(&sandbox.origin)
            .env("MASV_PROXY_STORE", &url)
            .env("MASV_PROXY_STORE_KEY", KEY)
    }

    pub fn all_bytes_written(&self) -> String {
        let files = std::fs::read_dir(self.directory.path().join("appendonlydir")).unwrap();
        files
            .map(|file| {
                String::from_utf8_lossy(&std::fs::read(file.unwrap().path()).unwrap()).into_owned()
            })
            .collect()
    }
}
