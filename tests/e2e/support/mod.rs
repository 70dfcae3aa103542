//! What the tests, the soak and the benchmark share.

pub mod certs;
pub mod client;
pub mod intercepted;
pub mod journey;
pub mod nights;
pub mod process;
pub mod proxy;
pub mod raw;
pub mod redis;
pub mod rig;
pub mod sandbox;
pub mod screen;

use std::time::Duration;

pub use client::{Client, Reply};
pub use proxy::{Proxy, Setup};
pub use sandbox::Sandbox;
pub use serde_json::{Value, json};

pub const SAMPLE_FILES: &str = "/v1/packages/package-sample/files";
pub const SAMPLE_DOWNLOAD: &str = "/v1/packages/package-sample/files/file-hello/download";
pub const TEAM_PACKAGES: &str = "/v1.1/teams/team-main/packages";
pub const FOREIGN_DOWNLOAD: &str = "/v1/packages/package-foreign/files/file-foreign/download";

/// Only turns a hang into a failure. No test depends on how long anything takes.
pub const HANG: Duration = Duration::from_secs(60);

/// A sandbox and a ready proxy in front of it that has an API key.
pub async fn pair() -> (Sandbox, Proxy) {
    pair_with(|setup| setup).await
}

pub async fn pair_with(change: impl FnOnce(Setup) -> Setup) -> (Sandbox, Proxy) {
    let sandbox = Sandbox::start().await;
    let proxy = change(Setup::new(&sandbox.origin)).ready().await;
    sandbox.take_requests().await;
    (sandbox, proxy)
}

/// For a change that announces itself in no other way.
pub async fn eventually(what: &str, has_happened: impl AsyncFnMut() -> bool) {
    eventually_within(HANG, what, has_happened).await;
}

pub async fn eventually_within(
    limit: Duration,
    what: &str,
    mut has_happened: impl AsyncFnMut() -> bool,
) {
    let poll = async {
        while !has_happened().await {
            tokio::time::sleep(Duration::from_millis(20)).await;
        }
    };
    tokio::time::timeout(limit, poll)
        .await
        .unwrap_or_else(|_| panic!("never happened: {what}"));
}

pub fn project_file(path: &str) -> std::path::PathBuf {
    std::path::Path::new(env!("CARGO_MANIFEST_DIR")).join(path)
}

/// Returns the text of each block of code in this language on a page of the manual.
pub fn code_blocks(page: &str, language: &str) -> Vec<String> {
    let text = std::fs::read_to_string(project_file(page)).unwrap();
    let fence = format!("```{language}\n");
    let blocks = text.split(&fence).skip(1);
    blocks
        .map(|rest| rest.split_once("```").unwrap().0.to_owned())
        .collect()
}

pub fn project_text(path: &str) -> String {
    std::fs::read_to_string(project_file(path)).unwrap()
}

/// Fails the test unless each line is JSON.
pub fn json_lines(text: &str) -> Vec<Value> {
    text.lines()
        .map(|line| serde_json::from_str(line).expect(line))
        .collect()
}
