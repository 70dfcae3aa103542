//! The soak's file transfers: folders go up with keys and come back, while clients and replicas are killed and faults
//! strike at random. Each must be delivered exactly once.

use std::cell::{Cell, RefCell};
use std::collections::BTreeMap;
use std::time::{Duration, Instant};

use futures_util::{StreamExt, stream};
use rand::rngs::StdRng;
use rand::seq::IndexedRandom;
use rand::{RngExt, SeedableRng};
use tokio::time::{sleep, timeout};

use crate::content::{Folder, noise, pack, unpack};
use crate::support::redis::Redis;
use crate::support::*;

const CLIENTS: usize = 16;
const FOLDERS: u64 = 1000;
const FAULTS_EACH: u64 = 2;
const PART_BYTES: usize = 64 << 10;
/// As with `curl --retry 20`.
const MAX_TRIES: usize = 21;
const KILL_REPLICA_EVERY: u64 = 40;
const OUTAGE_EVERY: u64 = 200;
const OUTAGE: Duration = Duration::from_secs(12);

struct Soak {
    sandbox: Sandbox,
    /// A client picks one for each request, as a load balancer would.
    replicas: RefCell<Vec<Proxy>>,
    counts: RefCell<BTreeMap<String, u64>>,
    is_out: Cell<bool>,
}

fn folder(random: &mut StdRng) -> Folder {
    let file = |number: i32, random: &mut StdRng| {
        // Now and then a file is long enough to be downloaded in several segments.
        let length = if random.random_bool(0.01) {
            5 << 20
        } else {
            random.random_range(0..4 * PART_BYTES)
        };
        (number.to_string(), noise(length, random.random()))
    };
    (0..random.random_range(1..6))
        .map(|number| file(number, random))
        .collect()
}

fn recipient(seed: u64) -> String {
    format!("editor-{seed}@example.com")
}

impl Soak {
    fn count(&self, event: impl Into<String>) {
        *self.counts.borrow_mut().entry(event.into()).or_default() += 1;
    }

    fn client(&self, random: &mut StdRng) -> Client {
        Client::clone(self.replicas.borrow().choose(random).unwrap())
    }

    /// Returns whether the folder came back identical.
    async fn round_trip(&self, seed: u64) -> bool {
        let mut random = StdRng::seed_from_u64(seed);
        let folder = folder(&mut random);
        let Some(package) = self.upload(seed, pack(&folder), &mut random).await else {
            return false;
        };
        for _ in 0..MAX_TRIES {
            let download = self
                .client(&mut random)
                .request("GET", &format!("/files/packages/{package}/?tar"))
                .send();
            let reply = async {
                let reply = download.await?;
                reqwest::Result::Ok((reply.status(), reply.bytes().await?))
            };
            match reply.await {
                Ok((status, tar)) if status.is_success() => return unpack(&tar) == folder,
                Ok((_, problem)) => {
                    let problem: Value = serde_json::from_slice(&problem).unwrap();
                    let reason = problem["reason"].as_str().unwrap();
                    self.count(format!("downloads that were run again after {reason}"));
                }
                Err(_) => self.count("downloads that were run again after a broken connection"),
            }
            sleep(Duration::from_secs(1)).await;
        }
        false
    }

    /// Returns the package.
    async fn upload(&self, seed: u64, tar: Vec<u8>, random: &mut StdRng) -> Option<String> {
        let target = format!("/files/new/?unpack&to={}", recipient(seed));
        for _ in 0..MAX_TRIES {
            let mut client = self
                .client(random)
                .with("idempotency-key", &seed.to_string());
            if seed.is_multiple_of(5) {
                client = client.with("x-link-password", "a-password");
            }
            // A client is killed after some of its bytes, or after all of them.
            let is_killed = random.random_bool(0.25);
            let sent = if is_killed {
                random.random_range(0..tar.len() * 3 / 2).min(tar.len())
            } else {
                tar.len()
            };
            let body =
                stream::iter([std::io::Result::Ok(tar[..sent].to_vec())]).chain(stream::pending());
            let request = client
                .request("PUT", &target)
                .header("content-length", tar.len());
            let request = request.body(if sent < tar.len() {
                reqwest::Body::wrap_stream(body)
            } else {
                tar.clone().into()
            });
            let life = if is_killed {
                Duration::from_millis(random.random_range(1..80))
            } else {
                HANG
            };
            match timeout(life, async { request.send().await?.json::<Value>().await }).await {
                Ok(Ok(reply)) => match (reply["package_id"].as_str(), reply["reason"].as_str()) {
                    (Some(package), _) => return Some(package.to_owned()),
                    (_, reason) => self.count(format!(
                        "uploads that were run again after {}",
                        reason.unwrap()
                    )),
                },
                Ok(Err(_)) => self.count("uploads that were run again after a broken connection"),
                Err(_) => {
                    self.count("clients killed");
                    continue;
                }
            }
            sleep(Duration::from_secs(1)).await;
        }
        None
    }

    /// Each round trip brings its own faults, which strike whichever transfer is under way. Faults on a
    /// timer would pile up for the last few transfers, and fail every request of theirs.
    async fn disturb(&self, seed: u64) {
        let mut random = StdRng::seed_from_u64(!seed);
        for _ in 0..FAULTS_EACH {
            sleep(Duration::from_millis(random.random_range(0..400))).await;
            let path = ["/_storage/", "/_storage/", "/v1/"]
                .choose(&mut random)
                .unwrap();
            let once_only = ["/teams/team-main/packages", "/finalize", "/links", "/files"]
                .choose(&mut random)
                .unwrap();
            let (action, body) = match random.random_range(0..24) {
                0 => ("revoke", json!({})),
                1 => ("close-connections", json!({})),
                2 => ("storage/expire", json!({})),
                3..=6 => ("faults", json!({ "path": path, "status": 503 })),
                7..=9 => ("faults", json!({ "path": path, "drop": "before" })),
                10..=12 => ("faults", json!({ "path": path, "drop": "after" })),
                13..=16 => (
                    "faults",
                    json!({ "method": "POST", "path": once_only, "drop": "after" }),
                ),
                17..=20 => (
                    "faults",
                    json!({ "method": "GET", "path": path, "cut_after": random.random_range(0..PART_BYTES) }),
                ),
                _ => (
                    "faults",
                    json!({ "method": "PUT", "path": "/_storage/", "corrupt": true }),
                ),
            };
            self.control("POST", action, body).await;
            self.count("faults");
        }
        if seed % KILL_REPLICA_EVERY == KILL_REPLICA_EVERY / 2 {
            let setup = self.replicas.borrow()[0].setup.clone();
            let new = setup.start().await;
            self.replicas.borrow_mut().push(new);
            let mut oldest = self.replicas.borrow_mut().remove(0);
            oldest.process.kill().await;
            self.count("replicas killed");
        }
        if seed % OUTAGE_EVERY == OUTAGE_EVERY / 2 && !self.is_out.replace(true) {
            self.control("DELETE", "faults", json!({})).await;
            self.control(
                "POST",
                "faults",
                json!({ "path": "/", "drop": "before", "times": 1_000_000 }),
            )
            .await;
            sleep(OUTAGE).await;
            self.control("DELETE", "faults", json!({})).await;
            self.is_out.set(false);
            self.count("outages of MASV and its storage");
        }
    }

    /// The sandbox may close this call's own connection.
    async fn control(&self, method: &str, action: &str, body: Value) {
        while self
            .sandbox
            .direct
            .request(method, &format!("/_sandbox/{action}"))
            .json(&body)
            .send()
            .await
            .is_err()
        {}
    }
}

/// Returns whether every folder was delivered exactly once and came back identical, and no draft is left.
pub async fn run(binary: &str) -> bool {
    let sandbox = Sandbox::launch_program(binary, "127.0.0.1:0", None).await;
    let redis = Redis::with(&["--appendfsync", "no"]).await;
    sandbox.set(json!({ "token_seconds": 2, "min_chunk_size": PART_BYTES, "max_chunk_size": PART_BYTES })).await;
    let setup = redis
        .replica(&sandbox)
        .program(binary)
        .env("MASV_TEAM_ID", "team-main")
        .args(&["--access-log", "off"]);
    let replicas = vec![setup.ready().await, setup.ready().await].into();
    let soak = &Soak {
        sandbox,
        replicas,
        counts: RefCell::default(),
        is_out: false.into(),
    };

    let started = Instant::now();
    let folders = std::env::var("SOAK_FOLDERS").map_or(FOLDERS, |count| count.parse().unwrap());
    let disturbed = |seed| async move { tokio::join!(soak.round_trip(seed), soak.disturb(seed)).0 };
    let outcomes: Vec<bool> = stream::iter(0..folders)
        .map(disturbed)
        .buffer_unordered(CLIENTS)
        .collect()
        .await;
    println!("folders: {folders} in {:.0?}", started.elapsed());
    for (event, count) in soak.counts.take() {
        println!("{event}: {count}");
    }

    let sandbox = &soak.sandbox;
    let mails = sandbox.direct.fetch("/_sandbox/mails").await;
    let mails_to = |seed| {
        mails
            .as_array()
            .unwrap()
            .iter()
            .filter(|mail| mail["to"] == recipient(seed))
            .count()
    };
    let mailed_once = (0..folders).filter(|seed| mails_to(*seed) == 1).count() as u64;
    let identical = outcomes
        .iter()
        .filter(|is_identical| **is_identical)
        .count() as u64;
    let finalized = sandbox.stat("packages_finalized").await;
    let drafts =
        sandbox.stat("packages_created").await - sandbox.stat("packages_deleted").await - finalized;
    println!(
        "identical: {identical}; mailed once: {mailed_once}; packages finalized: {finalized}; drafts left: {drafts}"
    );
    [identical, mailed_once, finalized] == [folders; 3] && drafts == 0
}
