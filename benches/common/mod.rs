//! The binary under measurement, what Linux says of a process, and the report of a run.

use std::process::{Command, ExitCode, Stdio};
use std::time::Duration;

use crate::support::process::Process;

/// The binary that cargo builds beside a benchmark has the tests' features, so it will not do.
pub fn release_binary() -> String {
    if let Ok(other) = std::env::var("BENCH_BINARY") {
        return other;
    }
    let build = Command::new(env!("CARGO"))
        .args([
            "build",
            "--release",
            "--locked",
            "--message-format=json-render-diagnostics",
        ])
        .current_dir(env!("CARGO_MANIFEST_DIR"))
        .stderr(Stdio::inherit())
        .output()
        .unwrap();
    let messages =
        serde_json::Deserializer::from_slice(&build.stdout).into_iter::<serde_json::Value>();
    let binary = messages
        .filter_map(|message| Some(message.ok()?["executable"].as_str()?.to_owned()))
        .last();
    binary.expect("the release build failed")
}

/// `VmRSS` for now, or `VmHWM` for the peak.
pub fn memory_mib(process: &Process, field: &str) -> f64 {
    let status = std::fs::read_to_string(format!("/proc/{}/status", process.id())).unwrap();
    let line = status.lines().find(|line| line.starts_with(field)).unwrap();
    line.split_whitespace()
        .nth(1)
        .unwrap()
        .parse::<f64>()
        .unwrap()
        / 1024.0
}

/// Returns the CPU time of all threads, in the kernel and out of it.
pub fn cpu_time(process: &Process) -> Duration {
    let clock =
        nix::time::clock_getcpuclockid(nix::unistd::Pid::from_raw(process.id().cast_signed()))
            .unwrap();
    clock.now().unwrap().into()
}

/// The parts that the arguments name, or all if they name none.
pub fn chosen_parts(all: &[&'static str]) -> Vec<&'static str> {
    let named: Vec<_> = std::env::args()
        .skip(1)
        .filter(|arg| arg != "--bench")
        .collect();
    assert!(
        named.iter().all(|part| all.contains(&part.as_str())),
        "the parts are {all:?}"
    );
    all.iter()
        .copied()
        .filter(|part| named.is_empty() || named.iter().any(|name| name == part))
        .collect()
}

/// Prints each figure as it comes.
#[derive(Default)]
pub struct Report {
    misses: usize,
}

impl Report {
    pub fn figure(&self, what: &str, value: f64) {
        println!("{what:<64}{value:>10.2}");
    }

    pub fn goal(
        &mut self,
        what: &str,
        value: f64,
        goal: impl std::ops::RangeBounds<f64> + std::fmt::Debug,
    ) {
        let holds = goal.contains(&value);
        println!(
            "{what:<64}{value:>10.2}   {} {goal:?}",
            if holds { "within" } else { "MISSES" }
        );
        self.misses += usize::from(!holds);
    }

    pub fn exit_code(&self) -> ExitCode {
        ExitCode::from(u8::from(self.misses > 0))
    }
}

pub fn median(values: impl IntoIterator<Item = f64>) -> f64 {
    let mut values: Vec<_> = values.into_iter().collect();
    values.sort_by(f64::total_cmp);
    values[values.len() / 2]
}
