//! The release binary beside nginx and HAProxy. `docs/performance.md` gives the method.
//!
//! Arguments choose among the parts. With none, all of them run.

#[path = "../common/mod.rs"]
mod common;
mod footprint;
mod load;
mod rig;
mod speed;
#[expect(dead_code, reason = "the tests use the rest")]
#[path = "../../tests/e2e/support/mod.rs"]
mod support;

use std::process::ExitCode;

use nix::sys::resource::{Resource, getrlimit, setrlimit};

use rig::Upstream;

const PARTS: [&str; 10] = ["plain", "tls", "tls-http1", "log", "list", "cache", "body", "idle", "start", "calls"];

/// Prints each figure as it comes.
#[derive(Default)]
struct Report {
    misses: usize,
}

impl Report {
    fn figure(&self, what: &str, value: f64) {
        println!("{what:<64}{value:>10.2}");
    }

    fn goal(&mut self, what: &str, value: f64, goal: impl std::ops::RangeBounds<f64> + std::fmt::Debug) {
        let holds = goal.contains(&value);
        println!("{what:<64}{value:>10.2}   {} {goal:?}", if holds { "within" } else { "MISSES" });
        self.misses += usize::from(!holds);
    }
}

fn median(values: impl IntoIterator<Item = f64>) -> f64 {
    let mut values: Vec<_> = values.into_iter().collect();
    values.sort_by(f64::total_cmp);
    values[values.len() / 2]
}

#[tokio::main(flavor = "current_thread")]
async fn main() -> ExitCode {
    let chosen: Vec<_> = std::env::args().skip(1).filter(|arg| arg != "--bench").collect();
    assert!(chosen.iter().all(|part| PARTS.contains(&part.as_str())), "the parts are {PARTS:?}");
    let (_, hard) = getrlimit(Resource::RLIMIT_NOFILE).unwrap();
    setrlimit(Resource::RLIMIT_NOFILE, hard, hard).unwrap();
    let (rig, report) = (&rig::Rig::start(common::release_binary()).await, &mut Report::default());
    for part in PARTS.into_iter().filter(|part| chosen.is_empty() || chosen.iter().any(|name| name == part)) {
        match part {
            "plain" => speed::beside_peers(rig, Upstream::Plain, report).await,
            "tls" => speed::beside_peers(rig, Upstream::Tls, report).await,
            "tls-http1" => speed::beside_peers(rig, Upstream::TlsHttp1, report).await,
            "log" => speed::access_log(rig, report).await,
            "list" => speed::list(rig, report).await,
            "cache" => speed::large_cache(rig, report).await,
            "body" => footprint::large_bodies(rig, report).await,
            "idle" => footprint::idle_connections(rig, report).await,
            "start" => footprint::start(rig, report).await,
            _ => footprint::upstream_calls(rig, report).await,
        }
    }
    ExitCode::from(u8::from(report.misses > 0))
}
