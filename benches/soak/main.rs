//! Long runs of the release binary under random faults. `docs/failures.md` gives the method.
//!
//! An argument, `journeys` or `transfers`, chooses one of the two.

#[expect(dead_code, reason = "the benchmarks use the rest")]
#[path = "../common/mod.rs"]
mod common;
#[expect(dead_code, reason = "the tests use the rest")]
#[path = "../../tests/e2e/files/content.rs"]
mod content;
mod journeys;
#[expect(dead_code, reason = "the tests use the rest")]
#[path = "../../tests/e2e/support/mod.rs"]
mod support;
mod transfers;

use std::process::ExitCode;

#[tokio::main(flavor = "current_thread")]
async fn main() -> ExitCode {
    let (parts, binary) = (
        common::chosen_parts(&["journeys", "transfers"]),
        common::release_binary(),
    );
    let mut has_passed = true;
    for part in parts {
        has_passed &= if part == "journeys" {
            journeys::run(&binary).await
        } else {
            transfers::run(&binary).await
        };
    }
    ExitCode::from(u8::from(!has_passed))
}
