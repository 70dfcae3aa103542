//! The soak's file transfers: folders go up and come back while faults strike at random.

use std::time::{Duration, Instant};

use aws_lc_rs::digest::{SHA256, digest};
use futures_util::{StreamExt, stream};
use rand::rngs::StdRng;
use rand::seq::IndexedRandom;
use rand::{RngExt, SeedableRng};

use crate::content::{Folder, noise, pack, unpack};
use crate::support::*;

const CLIENTS: usize = 16;
const ROUND_TRIPS: u64 = 1000;
const FAULTS_EACH: u64 = 2;
const PART_BYTES: usize = 64 << 10;

#[derive(Clone, Copy, PartialEq)]
enum Outcome {
    Identical,
    /// A fault hit a call that is not safe to repeat, or a step ran out of retries. The client was told.
    UploadRefused,
    DownloadFailed,
    Different,
}

fn hashes(folder: &Folder) -> Vec<(&String, Vec<u8>)> {
    folder.iter().map(|(path, bytes)| (path, digest(&SHA256, bytes).as_ref().to_vec())).collect()
}

async fn round_trip(client: &Client, seed: u64) -> Outcome {
    let mut random = StdRng::seed_from_u64(seed);
    let mut folder = Folder::new();
    for number in 0..random.random_range(1..6) {
        // Now and then a file is long enough to be downloaded in two segments.
        let length = if random.random_bool(0.01) { 5 << 20 } else { random.random_range(0..4 * PART_BYTES) };
        folder.insert(number.to_string(), noise(length, random.random()));
    }
    let receipt = client.send("PUT", "/files/new/?unpack&to=editor@example.com", pack(&folder)).await;
    let Some(package) = receipt.json["package_id"].as_str() else {
        return Outcome::UploadRefused;
    };
    let download = client.request("GET", &format!("/files/packages/{package}/?tar")).send();
    let outcome = match async { download.await?.error_for_status()?.bytes().await }.await {
        Ok(tar) if hashes(&unpack(&tar)) == hashes(&folder) => Outcome::Identical,
        Ok(_) => Outcome::Different,
        Err(_) => Outcome::DownloadFailed,
    };
    client.send("DELETE", &format!("/v1/packages/{package}"), "").await;
    outcome
}

/// Each round trip brings its own faults, which strike whichever transfer is under way. Faults on a
/// timer would pile up for the last few transfers, and fail every request of theirs.
async fn disturb(sandbox: &Sandbox, seed: u64) {
    let mut random = StdRng::seed_from_u64(!seed);
    for _ in 0..FAULTS_EACH {
        tokio::time::sleep(Duration::from_millis(random.random_range(0..400))).await;
        let path = ["/_storage/", "/_storage/", "/v1/"].choose(&mut random).unwrap();
        let (action, body) = match random.random_range(0..20) {
            0 => ("revoke", json!({})),
            1 => ("close-connections", json!({})),
            2 => ("storage/expire", json!({})),
            3..=6 => ("faults", json!({ "path": path, "status": 503 })),
            7..=9 => ("faults", json!({ "path": path, "drop": "before" })),
            10..=12 => ("faults", json!({ "path": path, "drop": "after" })),
            13..=16 => {
                ("faults", json!({ "method": "GET", "path": path, "cut_after": random.random_range(0..PART_BYTES) }))
            }
            _ => ("faults", json!({ "method": "PUT", "path": "/_storage/", "corrupt": true })),
        };
        // The sandbox may close this call's own connection.
        let _ = sandbox.direct.request("POST", &format!("/_sandbox/{action}")).json(&body).send().await;
    }
}

/// Returns whether every package that was finalized came back identical.
pub async fn run(binary: &str) -> bool {
    let sandbox = Sandbox::launch_program(binary, "127.0.0.1:0", None).await;
    sandbox.set(json!({ "token_seconds": 2, "min_chunk_size": PART_BYTES, "max_chunk_size": PART_BYTES })).await;
    let setup = Setup::new(&sandbox.origin).program(binary).env("MASV_TEAM_ID", "team-main");
    let proxy = setup.args(&["--access-log", "off"]).ready().await;

    // One step's retries alone may take a minute.
    let client = Client::built(&proxy.origin, |builder| builder.tls_certs_only([]).timeout(HANG * 5));
    let (started, sandbox, client) = (Instant::now(), &sandbox, &client);
    let disturbed = |seed| async move { tokio::join!(round_trip(client, seed), disturb(sandbox, seed)).0 };
    let outcomes: Vec<_> = stream::iter(0..ROUND_TRIPS).map(disturbed).buffer_unordered(CLIENTS).collect().await;
    let count = |wanted| outcomes.iter().filter(|outcome| **outcome == wanted).count() as u64;
    let (identical, refused) = (count(Outcome::Identical), count(Outcome::UploadRefused));
    let finalized = sandbox.stat("packages_finalized").await;
    println!("folders: {ROUND_TRIPS} in {:.0?}, under {} faults", started.elapsed(), ROUND_TRIPS * FAULTS_EACH);
    println!("identical: {identical}; different: {}; packages finalized: {finalized}", count(Outcome::Different));
    println!("uploads refused with an error: {refused}; downloads failed: {}", count(Outcome::DownloadFailed));
    println!("steps retried: {}", proxy.metric("file_retries_total").await);
    for line in proxy.process.output().lines().filter(|line| line.contains("load failed")) {
        println!("{line}");
    }
    identical + refused == ROUND_TRIPS && finalized == identical && refused <= ROUND_TRIPS / 20
}
