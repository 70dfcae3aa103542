//! File transfers through the release binary, beside rclone and plain curl. `docs/performance.md` gives the method.
//!
//! Arguments choose among the parts. With none, all of them run.

#[path = "../../tests/e2e/files/s3/api.rs"]
mod api;
#[path = "../common/mod.rs"]
mod common;
#[expect(dead_code, reason = "the tests use the rest")]
#[path = "../../tests/e2e/files/content.rs"]
mod content;
mod memory;
#[path = "../../tests/e2e/files/s3/minio.rs"]
mod minio;
mod relay;
mod rig;
mod speed;
#[expect(dead_code, reason = "the tests use the rest")]
#[path = "../../tests/e2e/support/mod.rs"]
mod support;

use std::process::ExitCode;

use common::Report;

const PARTS: [&str; 4] = ["capped", "uncapped", "small", "memory"];

#[tokio::main(flavor = "current_thread")]
async fn main() -> ExitCode {
    let (parts, binary, mut report) = (common::chosen_parts(&PARTS), common::release_binary(), Report::default());
    for part in parts {
        match part {
            "capped" => speed::capped(&binary, &mut report).await,
            "uncapped" => speed::uncapped(&binary, &mut report).await,
            "small" => speed::small_files(&binary, &mut report).await,
            _ => memory::peaks(&binary, &mut report).await,
        }
    }
    report.exit_code()
}
