//! The release binary beside nginx and HAProxy. `docs/performance.md` gives the method.
//!
//! Arguments choose among the parts. With none, all of them run.

#[path = "../common/mod.rs"]
mod common;
mod footprint;
mod interception;
mod load;
mod rig;
mod speed;
#[expect(dead_code, reason = "the tests use the rest")]
#[path = "../../tests/e2e/support/mod.rs"]
mod support;

use std::process::ExitCode;

use nix::sys::resource::{Resource, getrlimit, setrlimit};

use common::{Report, median};
use rig::Upstream;

const PARTS: [&str; 13] = [
    "plain",
    "tls",
    "tls-http1",
    "log",
    "list",
    "cache",
    "intercept",
    "tunnel",
    "body",
    "posts",
    "idle",
    "start",
    "calls",
];

#[tokio::main(flavor = "current_thread")]
async fn main() -> ExitCode {
    let parts = common::chosen_parts(&PARTS);
    let (_, hard) = getrlimit(Resource::RLIMIT_NOFILE).unwrap();
    setrlimit(Resource::RLIMIT_NOFILE, hard, hard).unwrap();
    let rig = &rig::Rig::start(common::release_binary()).await;
    let report = &mut Report::default();
    for part in parts {
        match part {
            "plain" => speed::beside_peers(rig, Upstream::Plain, report).await,
            "tls" => speed::beside_peers(rig, Upstream::Tls, report).await,
            "tls-http1" => speed::beside_peers(rig, Upstream::TlsHttp1, report).await,
            "log" => speed::access_log(rig, report).await,
            "list" => speed::list(rig, report).await,
            "cache" => speed::large_cache(rig, report).await,
            "intercept" => interception::call(rig, report).await,
            "tunnel" => interception::tunnel(rig, report).await,
            "body" => footprint::large_bodies(rig, report).await,
            "posts" => footprint::many_posts(rig, report).await,
            "idle" => footprint::idle_connections(rig, report).await,
            "start" => footprint::start(rig, report).await,
            _ => footprint::upstream_calls(rig, report).await,
        }
    }
    report.exit_code()
}
