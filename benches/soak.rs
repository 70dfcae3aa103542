//! Mixed journeys from many clients while tokens expire, are revoked, and connections close. Then file
//! transfers under random faults. An argument, `journeys` or `transfers`, chooses one of the two.

#[expect(dead_code, reason = "the benchmarks use the rest")]
mod common;
#[expect(dead_code, reason = "the tests use the rest")]
#[path = "../tests/e2e/files/content.rs"]
mod content;
#[expect(dead_code, reason = "the tests use the rest")]
#[path = "../tests/e2e/support/mod.rs"]
mod support;
#[path = "files/soak.rs"]
mod transfers;

use std::process::ExitCode;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::{Duration, Instant};

use rand::rngs::StdRng;
use rand::{RngExt, SeedableRng};
use support::certs::Certs;
use support::*;

const CLIENTS: usize = 64;
const REQUESTS: f64 = 300_000.0;
const SAMPLES: usize = 6;
/// From the middle of the run, when the bounded caches have filled, to its end.
const MAX_GROWTH: f64 = 1.1;
const EFFECTS: [&str; 4] = ["packages_created", "files_created", "transfers_started", "links_created"];

/// Returns how many of each of `EFFECTS` the journey is meant to cause.
async fn one_journey(client: Client, seed: usize) -> [u64; 4] {
    let (package, effects) = match seed % 4 {
        0 => (journey::portal_upload(&client, seed).await, [1, 1, 0, 0]),
        1 => {
            let package = journey::round_trip(&client, seed).await;
            journey::follow_transfer(&client, &package).await;
            (package, [1, 1, 1, 1])
        }
        _ => {
            for path in
                ["/v1/teams", SAMPLE_FILES, "/v1/transfers/transfer-sample", "/v1/packages/package-second/files"]
            {
                client.fetch(path).await;
            }
            client.fetch("/v1.1/teams/team-main/inbox?limit=5").await;
            assert_eq!(journey::download(&client, FOREIGN_DOWNLOAD).await, b"Sent by someone else.\n");
            return [0; 4];
        }
    };
    client.send("DELETE", &format!("/v1/packages/{package}"), "").await.ok();
    effects
}

/// One outcome a journey: `None` if any step of it failed.
async fn keep_going(client: Client, first_seed: usize, is_over: Arc<AtomicBool>) -> Vec<Option<[u64; 4]>> {
    let mut outcomes = Vec::new();
    while !is_over.load(Relaxed) {
        outcomes.push(tokio::spawn(one_journey(client.clone(), first_seed + outcomes.len())).await.ok());
    }
    outcomes
}

/// Returns the proxy's memory at even steps of the run.
async fn disturb(sandbox: &Sandbox, proxy: &Proxy) -> Vec<f64> {
    let (mut random, mut memory) = (StdRng::seed_from_u64(8787), Vec::new());
    let (mut revocations, mut closings) = (0, 0);
    while memory.len() < SAMPLES {
        tokio::time::sleep(Duration::from_millis(random.random_range(200..1200))).await;
        if random.random_bool(0.7) {
            let kinds = ["user", "write", "read", "management", "transfer"];
            let kinds: Vec<_> = kinds.into_iter().filter(|_| random.random_bool(0.6)).collect();
            sandbox.control("revoke", json!({ "kinds": kinds })).await;
            revocations += 1;
        } else {
            sandbox.control("close-connections", json!({})).await;
            closings += 1;
        }
        if proxy.metric("requests_total").await >= REQUESTS * (memory.len() + 1) as f64 / SAMPLES as f64 {
            memory.push(common::memory_mib(&proxy.process, "VmRSS"));
        }
    }
    println!("revocations: {revocations}; closings of all upstream connections: {closings}");
    memory
}

/// The seeded link would lock after 1,000 downloads.
async fn lasting_foreign_link(sandbox: &Sandbox) -> String {
    let text = |value: &Value| value.as_str().unwrap().to_owned();
    sandbox.set(json!({ "link_access_limit": 1_000_000_000, "link_counts": "downloads" })).await;
    let owner = sandbox.direct.with("content-type", "application/json");
    let package =
        owner.with("x-api-key", "other-api-key").fetch("/v1.1/teams/team-other/packages/package-foreign").await;
    let owner = owner.with("x-package-token", &text(&package["access_token"]));
    let link = owner.post("/v1/packages/package-foreign/links", json!({})).await.ok();
    format!("/v1/links/{}?secret={}", text(&link["id"]), text(&link["download_secret"]))
}

#[tokio::main(flavor = "current_thread")]
async fn main() -> ExitCode {
    let (parts, binary) = (common::chosen_parts(&["journeys", "transfers"]), common::release_binary());
    let mut has_passed = true;
    for part in parts {
        has_passed &= if part == "journeys" { journeys(&binary).await } else { transfers::run(&binary).await };
    }
    ExitCode::from(u8::from(!has_passed))
}

async fn journeys(binary: &str) -> bool {
    let certs = Certs::generate();
    let sandbox = Sandbox::launch_program(binary, "127.0.0.1:0", Some(&certs)).await;
    sandbox.set(json!({ "token_seconds": 2, "user_token_seconds": 2, "min_chunk_size": 4096 })).await;
    let proxy = Setup::new(&sandbox.origin)
        .program(binary)
        .password_only()
        .env("MASV_PROXY_BROKER__MAX_TOKENS", "2000")
        .args(&["--upstream-ca", &certs.path("ca.pem"), "--access-log", "off"])
        .ready()
        .await;
    proxy.fetch(&lasting_foreign_link(&sandbox).await).await;

    proxy.fetch("/v1/packages/package-sample/transfer").await;
    let before = sandbox.direct.fetch("/_sandbox/stats").await;

    let (started, is_over) = (Instant::now(), Arc::new(AtomicBool::new(false)));
    let client = |seed| tokio::spawn(keep_going(certs.client(&proxy.origin, None), seed, is_over.clone()));
    let clients = futures_util::future::join_all((0..CLIENTS).map(client));
    let memory = disturb(&sandbox, &proxy).await;
    is_over.store(true, Relaxed);
    let outcomes: Vec<_> = clients.await.into_iter().flat_map(Result::unwrap).collect();

    let failed = outcomes.iter().filter(|outcome| outcome.is_none()).count();
    println!("journeys: {} in {:.0?}, of which {failed} failed", outcomes.len(), started.elapsed());
    for name in ["requests", "renewals", "replays", "logins"] {
        println!("{name}: {}", proxy.metric(&format!("{name}_total")).await);
    }
    let mut is_exact = true;
    for (index, name) in EFFECTS.into_iter().enumerate() {
        let meant: u64 = outcomes.iter().flatten().map(|effects| effects[index]).sum();
        let seen = sandbox.stat(name).await - before[name].as_u64().unwrap();
        println!("{name}: {seen}, of {meant} meant");
        is_exact &= seen == meant;
    }
    println!("memory in MiB: {memory:.1?}");
    let is_flat = memory[SAMPLES - 1] <= memory[SAMPLES / 2 - 1] * MAX_GROWTH;
    failed == 0 && is_exact && is_flat
}
