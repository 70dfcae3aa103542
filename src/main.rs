//! Runs masv-proxy, a local authenticating reverse proxy for the MASV file transfer API.
//!
//! `docs/architecture.md` puts the modules in an order. A module may use only the modules that come
//! after it in that order.

mod admin;
mod bandwidth;
mod broker;
mod cli;
mod clock;
mod config;
mod failure;
mod files;
mod masv;
mod page;
mod platform;
mod proxy;
mod sandbox;
mod server;
#[cfg(test)]
mod simulation;
mod single_flight;
mod store;
mod telemetry;
mod upstream;
mod usage;

/// Replaces the system's allocator with mimalloc on Linux. The gain has been measured only there,
/// so other systems keep their own allocator.
#[cfg(target_os = "linux")]
#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

fn main() -> std::process::ExitCode {
    cli::main()
}

/// Returns the configuration that makes a property test run the same cases every time.
#[cfg(test)]
fn seeded() -> proptest::test_runner::Config {
    proptest::test_runner::Config {
        rng_seed: proptest::test_runner::RngSeed::Fixed(8787),
        cases: 512,
        // The fixed seed reproduces a failure, so proptest need not save failed cases to a file.
        failure_persistence: None,
        ..Default::default()
    }
}
