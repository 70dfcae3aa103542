//! File transfers through the release binary, beside rclone and plain curl. `docs/performance.md` gives the method.
//!
//! Arguments choose among the parts. With none, all of them run.

#[path = "../../tests/e2e/files/s3/api.rs"]
mod api;
mod bandwidth;
#[path = "../common/mod.rs"]
mod common;
#[expect(dead_code, reason = "the tests use the rest")]
#[path = "../../tests/e2e/files/content.rs"]
mod content;
mod growth;
mod inbox;
mod links;
mod loads;
mod memory;
#[path = "../../tests/e2e/files/s3/minio.rs"]
mod minio;
mod nightly;
mod recording;
mod relay;
mod rig;
mod speed;
#[expect(dead_code, reason = "the tests use the rest")]
#[path = "../../tests/e2e/support/mod.rs"]
mod support;

use std::process::ExitCode;

use common::Report;

const PARTS: [&str; 12] = [
    "capped",
    "uncapped",
    "small",
    "slow",
    "distant",
    "interrupted",
    "recording",
    "growth",
    "nightly",
    "inbox",
    "bandwidth",
    "memory",
];

#[tokio::main(flavor = "current_thread")]
async fn main() -> ExitCode {
    let parts = common::chosen_parts(&[&PARTS[..], &loads::LOADS].concat());
    let binary = common::release_binary();
    let mut report = Report::default();
    for part in parts {
        match part {
            "capped" => speed::capped(&binary, &mut report).await,
            "uncapped" => speed::uncapped(&binary, &mut report).await,
            "small" => speed::small_files(&binary, &mut report).await,
            "slow" => links::slow(&binary, &mut report).await,
            "distant" => links::distant(&binary, &mut report).await,
            "interrupted" => links::interrupted(&binary, &mut report).await,
            "recording" => recording::growth(&binary, &mut report).await,
            "growth" => growth::run(&binary, &mut report).await,
            "nightly" => nightly::nothing_new(&binary, &mut report).await,
            "inbox" => inbox::first_run(&binary, &mut report).await,
            "bandwidth" => bandwidth::limits(&binary, &mut report).await,
            "memory" => memory::peaks(&binary, &mut report).await,
            load => loads::run(&binary, load, &mut report).await,
        }
    }
    report.exit_code()
}
