//! The binary under measurement, and what Linux says of a process.

use std::process::{Command, Stdio};

use crate::support::process::Process;

/// The binary that cargo builds beside a benchmark has the tests' features, so it will not do.
pub fn release_binary() -> String {
    if let Ok(other) = std::env::var("BENCH_BINARY") {
        return other;
    }
    let build = Command::new(env!("CARGO"))
        .args(["build", "--release", "--locked", "--message-format=json-render-diagnostics"])
        .current_dir(env!("CARGO_MANIFEST_DIR"))
        .stderr(Stdio::inherit())
        .output()
        .unwrap();
    let messages = serde_json::Deserializer::from_slice(&build.stdout).into_iter::<serde_json::Value>();
    let binary = messages.filter_map(|message| Some(message.ok()?["executable"].as_str()?.to_owned())).last();
    binary.expect("the release build failed")
}

/// `VmRSS` for now, or `VmHWM` for the peak.
pub fn memory_mib(process: &Process, field: &str) -> f64 {
    let status = std::fs::read_to_string(format!("/proc/{}/status", process.id())).unwrap();
    let line = status.lines().find(|line| line.starts_with(field)).unwrap();
    line.split_whitespace().nth(1).unwrap().parse::<f64>().unwrap() / 1024.0
}
