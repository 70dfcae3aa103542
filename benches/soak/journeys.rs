//! Many clients on two replicas, while tokens die, connections close, Redis fills and secrets change. No call may fail.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::{Duration, Instant};

use futures_util::future::join_all;
use rand::rngs::StdRng;
use rand::{RngExt, SeedableRng};

use crate::common::memory_mib;
use crate::support::certs::Certs;
use crate::support::intercepted::{self, intercepting};
use crate::support::redis::Redis;
use crate::support::*;

const CLIENTS: usize = 64;
/// The bounded caches are full after about two million.
const CALLS: usize = 3_000_000;
/// The run has this many stages of as many calls each. Each ends with a reading of memory and one of `EVENTS`.
const STAGES: usize = 12;
const EVENTS: [Event; STAGES] = {
    use Event::{FillRedis, FreeRedis, MistypeSecrets, Nothing, RotateKey};
    [
        RotateKey,
        FillRedis,
        FreeRedis,
        MistypeSecrets,
        RotateKey,
        FillRedis,
        RotateKey,
        FreeRedis,
        Nothing,
        RotateKey,
        Nothing,
        Nothing,
    ]
};
/// Growth is measured from the end of this stage. It is the first one in which Redis no longer makes writes wait in memory.
const SETTLED_STAGE: usize = 8;
const MAX_GROWTH: f64 = 1.05;
const EFFECTS: [&str; 4] = [
    "packages_created",
    "files_created",
    "transfers_started",
    "links_created",
];

/// How many of each of `EFFECTS` a journey is meant to cause.
type Effects = [u64; 4];

#[derive(Clone, Copy)]
enum Event {
    Nothing,
    RotateKey,
    MistypeSecrets,
    FillRedis,
    FreeRedis,
}

/// What the disturbances act on. The first replica has an API key, and the second a password.
struct Rig {
    sandbox: Sandbox,
    redis: Redis,
    replicas: [Proxy; 2],
    /// While this is set, the replicas cannot share a link, so each may create one.
    is_store_failing: Arc<AtomicBool>,
}

struct Outcome {
    /// `None` if any step of the journey failed.
    effects: Option<Effects>,
    met_failing_store: bool,
}

pub async fn run(binary: &str) -> bool {
    let certs = Certs::generate();
    let redis = Redis::with(&["--appendfsync", "no"]).await;
    let sandbox = Sandbox::launch_program(binary, "127.0.0.1:0", Some(&certs)).await;
    sandbox
        .set(json!({ "token_seconds": 2, "user_token_seconds": 2, "min_chunk_size": 4096 }))
        .await;
    let setup = intercepting(redis.replica(&sandbox))
        .program(binary)
        .env("MASV_TEAM_ID", "team-main")
        .env("MASV_PROXY_BROKER__MAX_TOKENS", "2000")
        .args(&["--upstream-ca", &certs.path("ca.pem"), "--access-log", "on"]);
    let with_password = setup.clone().with_password_file();
    let replicas = [
        setup.with_key_file().ready().await,
        with_password.ready().await,
    ];
    let rig = Rig {
        sandbox,
        redis,
        replicas,
        is_store_failing: Arc::default(),
    };
    let Rig {
        sandbox, replicas, ..
    } = &rig;
    replicas[0]
        .fetch(&lasting_foreign_link(sandbox).await)
        .await;
    replicas[0]
        .fetch("/v1/packages/package-sample/transfer")
        .await;
    let before = sandbox.direct.fetch("/_sandbox/stats").await;
    let token_start = token_start(sandbox).await;
    let clients = clients(replicas, &certs, &token_start).await;

    let started = Instant::now();
    let is_over = Arc::new(AtomicBool::new(false));
    let start = |(seed, client): (usize, &Client)| {
        tokio::spawn(keep_going(
            client.clone(),
            seed,
            is_over.clone(),
            rig.is_store_failing.clone(),
        ))
    };
    let running = join_all(clients.iter().enumerate().map(start));
    let memory = disturb(&rig, &clients).await;
    is_over.store(true, Relaxed);
    let outcomes: Vec<_> = running.await.into_iter().flat_map(Result::unwrap).collect();

    let failed = outcomes
        .iter()
        .filter(|outcome| outcome.effects.is_none())
        .count();
    let without_store = outcomes
        .iter()
        .filter(|outcome| outcome.met_failing_store)
        .count();
    println!(
        "journeys: {} in {:.0?}, of which {without_store} met a full Redis and {failed} failed",
        outcomes.len(),
        started.elapsed()
    );
    let (plain, intercepted) = clients.split_at(CLIENTS / 2);
    println!(
        "calls: {} plain, {} intercepted",
        calls(plain),
        calls(intercepted)
    );
    for name in ["renewals", "replays", "logins"] {
        let name = format!("{name}_total");
        println!(
            "{name}: {:?}",
            join_all(replicas.iter().map(|replica| replica.metric(&name))).await
        );
    }
    let is_exact = has_exact_effects(sandbox, &before, &outcomes, without_store).await;
    let leaks = count_leaks(&rig, &token_start);
    println!("each replica's memory in MiB: {memory:.1?}");
    let is_flat = memory
        .iter()
        .all(|samples| samples[STAGES - 1] <= samples[SETTLED_STAGE] * MAX_GROWTH);
    failed == 0 && is_exact && leaks == 0 && is_flat
}

/// Prints how often each effect has happened at MASV, and returns whether the journeys meant just that.
///
/// Each of the `without_store` journeys that met a failing store may have created one link more.
async fn has_exact_effects(
    sandbox: &Sandbox,
    before: &Value,
    outcomes: &[Outcome],
    without_store: usize,
) -> bool {
    let mut is_exact = true;
    for (index, name) in EFFECTS.into_iter().enumerate() {
        let meant: u64 = outcomes
            .iter()
            .filter_map(|outcome| Some(outcome.effects?[index]))
            .sum();
        let seen = sandbox.stat(name).await - before[name].as_u64().unwrap();
        println!("{name}: {seen}, of {meant} meant");
        let allowed_more = if name == "links_created" {
            without_store as u64
        } else {
            0
        };
        is_exact &= (meant..=meant + allowed_more).contains(&seen);
    }
    is_exact
}

/// Prints and returns how often a token occurs in the replicas' logs and in what Redis was sent.
fn count_leaks(rig: &Rig, token_start: &str) -> usize {
    let written = [
        rig.replicas[0].process.output(),
        rig.replicas[1].process.output(),
        rig.redis.all_bytes_written(),
    ];
    let leaks: usize = written
        .iter()
        .map(|text| text.matches(token_start).count())
        .sum();
    println!(
        "tokens in {} bytes of logs and of Redis: {leaks}",
        written.iter().map(String::len).sum::<usize>()
    );
    leaks
}

/// The first half call the replicas' own addresses, and the second half a fixed URL through `CONNECT`.
async fn clients(replicas: &[Proxy; 2], certs: &Certs, token_start: &str) -> Vec<Client> {
    let roots = intercepted::root(&replicas[0]).await
        + &std::fs::read_to_string(certs.path("ca.pem")).unwrap();
    let client = |number: usize| {
        let [one, other] = [number, number + 1].map(|index| &replicas[index % 2]);
        // Storage is reached the first way. Over HTTP/1, the client's own request could cross the sandbox's close.
        let (first, second) = if number < CLIENTS / 2 {
            (
                certs.client(&one.origin, None),
                certs.client(&other.origin, None),
            )
        } else {
            (
                intercepted::client_with(one, &roots, |builder| builder),
                intercepted::client_with(other, &roots, |builder| builder.http1_only()),
            )
        };
        first.in_turn_with(&second).never_shown(token_start)
    };
    (0..CLIENTS).map(client).collect()
}

fn calls(clients: &[Client]) -> usize {
    clients.iter().map(Client::calls).sum()
}

async fn keep_going(
    client: Client,
    first_seed: usize,
    is_over: Arc<AtomicBool>,
    is_store_failing: Arc<AtomicBool>,
) -> Vec<Outcome> {
    let mut outcomes = Vec::new();
    while !is_over.load(Relaxed) {
        let was_store_failing = is_store_failing.load(Relaxed);
        let journey = tokio::spawn(one_journey(client.clone(), first_seed + outcomes.len()));
        let effects = journey.await.ok();
        outcomes.push(Outcome {
            effects,
            met_failing_store: was_store_failing || is_store_failing.load(Relaxed),
        });
    }
    outcomes
}

async fn one_journey(client: Client, seed: usize) -> Effects {
    let (package, effects) = match seed % 5 {
        0 => (journey::portal_upload(&client, seed).await, [1, 1, 0, 0]),
        1 => {
            let package = journey::round_trip(&client, seed).await;
            // While Redis is full, only the handle tells the other replica which package has the transfer.
            let transfer = journey::start_transfer(&client, &package).await;
            let handle = format!("masv-proxy.transfer.{package}.{transfer}");
            journey::retry_and_cancel(&client.with("x-transfer-token", &handle), &transfer).await;
            (package, [1, 1, 1, 1])
        }
        2 => (through_file_endpoints(&client, seed).await, [1, 1, 0, 2]),
        _ => {
            for path in [
                "/v1/teams",
                SAMPLE_FILES,
                "/v1/transfers/transfer-sample",
                "/v1/packages/package-second/files",
            ] {
                client.fetch(path).await;
            }
            client.fetch("/v1.1/teams/team-main/inbox?limit=5").await;
            assert_eq!(
                journey::download(&client, FOREIGN_DOWNLOAD).await,
                b"Sent by someone else.\n"
            );
            return [0; 4];
        }
    };
    client
        .send("DELETE", &format!("/v1/packages/{package}"), "")
        .await
        .ok();
    effects
}

/// Returns the package. The upload creates a link to hand out, and the download creates the proxy's own.
async fn through_file_endpoints(client: &Client, seed: usize) -> String {
    let receipt = client
        .send("PUT", "/files/new/clip.mov", journey::content(seed))
        .await
        .ok();
    let package = receipt["package_id"].as_str().unwrap();
    let copy = client
        .get(&format!("/files/packages/{package}/clip.mov"))
        .await;
    assert!(
        copy.bytes == journey::content(seed),
        "{}: {}",
        copy.status,
        copy.json
    );
    package.to_owned()
}

/// Returns each replica's memory at the end of each stage.
async fn disturb(rig: &Rig, clients: &[Client]) -> [Vec<f64>; 2] {
    let Rig {
        sandbox, replicas, ..
    } = rig;
    let total = std::env::var("SOAK_CALLS").map_or(CALLS, |calls| calls.parse().unwrap());
    let mut random = StdRng::seed_from_u64(8787);
    let mut memory = [Vec::new(), Vec::new()];
    let mut revocations = 0;
    let mut closings = 0;
    let mut key_in_use = "key-main".to_owned();
    while memory[0].len() < STAGES {
        tokio::time::sleep(Duration::from_millis(random.random_range(200..1200))).await;
        if random.random_bool(0.7) {
            let kinds = ["user", "write", "read", "management", "transfer"];
            let kinds: Vec<_> = kinds
                .into_iter()
                .filter(|_| random.random_bool(0.6))
                .collect();
            sandbox.control("revoke", json!({ "kinds": kinds })).await;
            revocations += 1;
        } else {
            sandbox.control("close-connections", json!({})).await;
            closings += 1;
        }
        let stage = memory[0].len();
        if calls(clients) >= total * (stage + 1) / STAGES {
            for (samples, replica) in memory.iter_mut().zip(replicas) {
                samples.push(memory_mib(&replica.process, "VmRSS"));
            }
            rig.cause(EVENTS[stage], &mut key_in_use).await;
        }
    }
    println!("revocations: {revocations}; closings of all upstream connections: {closings}");
    memory
}

impl Rig {
    /// `key_in_use` is the id of the API key.
    async fn cause(&self, event: Event, key_in_use: &mut String) {
        let [with_key, with_password] = &self.replicas;
        match event {
            Event::Nothing => {}
            Event::RotateKey => {
                let new = self.sandbox.new_api_key().await;
                with_key.setup.write("key", &new.secret);
                // The old key dies at once, perhaps before the replica has seen the new one.
                let old = std::mem::replace(key_in_use, new.id);
                self.sandbox.delete_api_key(&old).await;
                with_password.setup.write("password", "sandbox-password");
            }
            Event::MistypeSecrets => {
                with_key.setup.write("key", "mistyped");
                with_password.setup.write("password", "mistyped");
                for replica in &self.replicas {
                    replica.process.line_with("MASV refuses the new").await;
                }
            }
            Event::FillRedis => {
                self.is_store_failing.store(true, Relaxed);
                self.redis.ask(&["CONFIG", "SET", "maxmemory", "1"]).await;
                self.wait_for_store(false).await;
            }
            Event::FreeRedis => {
                self.redis.ask(&["CONFIG", "SET", "maxmemory", "0"]).await;
                self.wait_for_store(true).await;
                self.is_store_failing.store(false, Relaxed);
            }
        }
    }

    async fn wait_for_store(&self, is_working: bool) {
        for replica in &self.replicas {
            eventually("the replica notices", async || {
                replica.fetch("/_proxy/status").await["store"]["working"] == is_working
            })
            .await;
        }
    }
}

/// All of the sandbox's tokens have one JWT header, so a search for that finds any of them.
async fn token_start(sandbox: &Sandbox) -> String {
    let secrets = sandbox.secrets().await;
    secrets
        .iter()
        .find(|secret| secret.starts_with("eyJ"))
        .unwrap()
        .split('.')
        .next()
        .unwrap()
        .to_owned()
}

/// The seeded link would lock after 1,000 downloads.
async fn lasting_foreign_link(sandbox: &Sandbox) -> String {
    let text = |value: &Value| value.as_str().unwrap().to_owned();
    sandbox
        .set(json!({ "link_access_limit": 1_000_000_000, "link_counts": "downloads" }))
        .await;
    let owner = sandbox.direct.with("content-type", "application/json");
    let package = owner
        .with("x-api-key", "other-api-key")
        .fetch("/v1.1/teams/team-other/packages/package-foreign")
        .await;
    let owner = owner.with("x-package-token", &text(&package["access_token"]));
    let link = owner
        .post("/v1/packages/package-foreign/links", json!({}))
        .await
        .ok();
    format!(
        "/v1/links/{}?secret={}",
        text(&link["id"]),
        text(&link["download_secret"])
    )
}
