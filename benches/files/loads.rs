//! Loads that could take all memory or descriptors, each at a likely size and at ten times that.
//!
//! The proxy has 1,024 descriptors, and its peak memory must stay under 256 MiB. A healthy client beside each load must
//! be served, and each refusal must be one of the proxy's errors.

use std::collections::BTreeMap;
use std::time::{Duration, Instant};

use futures_util::future::join_all;
use futures_util::{StreamExt, stream};
use tokio::io::AsyncWriteExt;
use tokio::time::{sleep, timeout};

use crate::common::{Report, memory_mib};
use crate::content::{Folder, noise, pack, unpack};
use crate::rig::MIB;
use crate::support::raw::Wire;
use crate::support::redis::Redis;
use crate::support::*;

const MAX_MIB: f64 = 256.0;
const LIMITS: &str = "ulimit -n 1024; trap '' XFSZ; ulimit -f \"$1\"; exec \"$0\" --access-log off";
/// For the load to take what it can get.
const SETTLE: Duration = Duration::from_secs(6);
pub const LOADS: [&str; 9] = [
    "deep-folders",
    "slow-readers",
    "large-lists",
    "stalled-bodies",
    "large-beside-small",
    "stalled-uploads",
    "full-disk",
    "descriptors",
    "store-outage",
];

struct Bench {
    sandbox: Sandbox,
    proxy: Proxy,
    /// With a long timeout.
    client: Client,
    /// How the load's requests were answered.
    answers: parking_lot::Mutex<BTreeMap<String, usize>>,
}

pub async fn run(binary: &str, load: &str, report: &mut Report) {
    let limit = nix::sys::resource::getrlimit(nix::sys::resource::Resource::RLIMIT_NOFILE)
        .unwrap()
        .1;
    nix::sys::resource::setrlimit(nix::sys::resource::Resource::RLIMIT_NOFILE, limit, limit)
        .unwrap();
    for scale in [1, 10] {
        let mut redis = if load == "store-outage" {
            Some(Redis::start().await)
        } else {
            None
        };
        let sandbox = Sandbox::launch_program(binary, "127.0.0.1:0", None).await;
        let setup = redis.as_ref().map_or_else(
            || Setup::new(&sandbox.origin),
            |redis| redis.replica(&sandbox),
        );
        let setup = setup.env("MASV_TEAM_ID", "team-main");
        // A limit on the size of files makes a write fail halfway, as a full disk does.
        let file_blocks = if load == "full-disk" {
            "2048"
        } else {
            "unlimited"
        };
        let proxy = setup
            .start_with(setup.command("sh", &["-c", LIMITS, binary, file_blocks]))
            .await;
        let client = Client::built(&proxy.origin, |builder| {
            builder
                .tls_certs_only([])
                .timeout(HANG * 5)
                .pool_max_idle_per_host(0)
        });
        let bench = Bench {
            sandbox,
            proxy,
            client,
            answers: Default::default(),
        };
        let healthy = match load {
            "deep-folders" => bench.lists(2000 * scale, 496, 4).await,
            "large-lists" => bench.lists(300_000, 1, 60 * scale).await,
            "slow-readers" => bench.slow_readers(200 * scale).await,
            "stalled-bodies" => bench.stalled_bodies(64 * scale).await,
            "large-beside-small" => bench.large_beside_small(3 * scale).await,
            "stalled-uploads" => bench.stalled_uploads(200 * scale).await,
            "full-disk" => bench.slow_uploads(20 * scale).await,
            "descriptors" => bench.tars(40 * scale).await,
            _ => {
                bench
                    .store_outage(redis.as_mut().unwrap(), 5000 * scale)
                    .await
            }
        };
        let name = format!("{load} x{scale}");
        let answers = bench.answers.into_inner();
        report.goal(
            &format!("{name}: peak MiB"),
            memory_mib(&bench.proxy.process, "VmHWM"),
            ..=MAX_MIB,
        );
        report.goal(
            &format!("{name}: seconds for the healthy client"),
            healthy,
            ..=10.0,
        );
        let unclear = answers
            .iter()
            .filter(|(answer, _)| answer.starts_with('?'))
            .map(|(_, count)| *count as f64);
        report.goal(
            &format!("{name}: answers that are no clear error"),
            unclear.fold(0.0, |sum, count| sum + count),
            ..=0.0,
        );
        println!("    {answers:?}");
    }
}

fn reason_in(proxy_status: &str) -> String {
    proxy_status
        .split("details=\"")
        .nth(1)
        .map_or("?no reason", |rest| rest.split('"').next().unwrap())
        .to_owned()
}

impl Bench {
    /// Sends `files` small files and a large one, fetches them again, and makes an API call with a body of 20 KB.
    /// It tries again as `Retry-After` says. Returns the seconds that it took.
    async fn healthy_client(&self, files: usize) -> f64 {
        let mut folder: Folder = (0..files)
            .map(|number| (number.to_string(), noise(100_000, number as u64)))
            .collect();
        folder.insert("large".into(), noise(9 * MIB, 1));
        let call = async |method, target: &str, body: Vec<u8>| loop {
            let sent = self
                .client
                .request(method, target)
                .body(body.clone())
                .send()
                .await;
            match sent {
                Ok(reply) if reply.status().is_success() => break reply.bytes().await.unwrap(),
                Ok(reply) => assert_eq!(reply.status(), 503, "{}", reply.text().await.unwrap()),
                Err(_) => {}
            }
            sleep(Duration::from_secs(1)).await;
        };
        let round_trip = async {
            let receipt: Value =
                serde_json::from_slice(&call("PUT", "/files/new/?unpack", pack(&folder)).await)
                    .unwrap();
            let package = receipt["package_id"].as_str().unwrap();
            assert!(
                unpack(
                    &call(
                        "GET",
                        &format!("/files/packages/{package}/?tar"),
                        Vec::new()
                    )
                    .await
                ) == folder
            );
            call(
                "PUT",
                &format!("/v1/packages/{package}"),
                json!({ "description": "x".repeat(20_000) })
                    .to_string()
                    .into(),
            )
            .await;
        };
        let started = Instant::now();
        let _ = timeout(HANG, round_trip).await;
        started.elapsed().as_secs_f64()
    }

    /// Runs the healthy client while `load` is under way.
    async fn beside(&self, load: impl Future, delay: Duration, files: usize) -> f64 {
        let healthy = async {
            sleep(delay).await;
            self.healthy_client(files).await
        };
        tokio::join!(load, healthy).1
    }

    fn note(&self, answer: String) {
        *self.answers.lock().entry(answer).or_default() += 1;
    }

    /// Makes a request to its end. Unclear answers start with a question mark.
    async fn request(&self, method: &str, target: &str, body: impl Into<reqwest::Body>) {
        let answer = async {
            let mut reply = self
                .client
                .request(method, target)
                .body(body)
                .send()
                .await?;
            if reply.status().is_success() {
                while reply.chunk().await?.is_some() {}
                return Ok("served".to_owned());
            }
            reqwest::Result::Ok(reason_in(
                reply
                    .headers()
                    .get("proxy-status")
                    .map_or("", |text| text.to_str().unwrap()),
            ))
        };
        self.note(answer.await.unwrap_or_else(|_| "?cut off".into()));
    }

    /// Opens connections that each send `start` and then neither send nor read, until the healthy client is done.
    async fn hold(&self, count: usize, start: &[u8]) -> f64 {
        let mut wires = Vec::new();
        for _ in 0..count {
            let _ = wires
                .push_mut(Wire::to(&self.client).await)
                .0
                .write_all(start)
                .await;
            // A burst beyond the limit on connections would be turned away before it had sent its request.
            sleep(Duration::from_millis(1)).await;
        }
        sleep(SETTLE).await;
        let healthy = self.healthy_client(20).await;
        let answer =
            async |mut wire: Wire| match timeout(Duration::from_millis(200), wire.head()).await {
                Err(_) => "waiting".to_owned(),
                Ok(Some(head)) if head.starts_with("HTTP/1.1 2") => "served".to_owned(),
                Ok(Some(head)) => reason_in(&head),
                Ok(None) => "?cut off".to_owned(),
            };
        for answer in join_all(wires.into_iter().map(answer)).await {
            self.note(answer);
        }
        healthy
    }

    async fn lists(&self, files: usize, depth: usize, clients: usize) -> f64 {
        let file = |number| json!({ "name": "frame.dpx", "path": format!("reel-{number:030}/{}", "d/".repeat(depth - 1)) });
        for start in (0..files).step_by(20_000) {
            self.sandbox
                .add_files(
                    "package-sample",
                    (start..files.min(start + 20_000)).map(file).collect(),
                )
                .await;
        }
        let list = |number| {
            self.request(
                ["GET", "HEAD"][number % 2],
                [
                    "/files/packages/package-sample/",
                    "/files/packages/package-sample/?tar",
                ][number % 2],
                "",
            )
        };
        self.beside(
            stream::iter(0..clients).for_each_concurrent(300, list),
            Duration::from_millis(200),
            20,
        )
        .await
    }

    async fn slow_readers(&self, count: usize) -> f64 {
        let receipt = self
            .client
            .send("PUT", "/files/new/a", noise(64 * MIB, 1))
            .await
            .ok();
        let package = receipt["package_id"].as_str().unwrap();
        self.hold(
            count,
            format!("GET /files/packages/{package}/a HTTP/1.1\r\nhost: localhost\r\n\r\n")
                .as_bytes(),
        )
        .await
    }

    async fn stalled_bodies(&self, count: usize) -> f64 {
        let head = "PUT /v1/packages/package-sample HTTP/1.1\r\nhost: localhost\r\ntransfer-encoding: chunked\r\n\r\n";
        self.hold(
            count,
            format!("{head}4400\r\n{}\r\n", "x".repeat(0x4400)).as_bytes(),
        )
        .await
    }

    async fn stalled_uploads(&self, count: usize) -> f64 {
        let head =
            "PUT /files/new/a HTTP/1.1\r\nhost: localhost\r\ncontent-length: 99999999\r\n\r\n";
        self.hold(count, format!("{head}{}", "x".repeat(10_000)).as_bytes())
            .await
    }

    /// Storage takes a second for each part, and keeps none.
    async fn large_beside_small(&self, count: usize) -> f64 {
        let fault = json!({ "method": "PUT", "path": "/_storage/package-draft/", "delay_ms": 1000, "status": 200, "headers": { "etag": "kept" }, "times": 1_000_000 });
        self.sandbox.fault(fault).await;
        let upload = async |number| {
            let endless = stream::repeat_with(|| {
                std::io::Result::Ok(bytes::Bytes::from_static(&[0; 1 << 16]))
            });
            let request = self
                .client
                .request("PUT", &format!("/files/packages/package-draft/{number}"));
            let reply = request
                .header("content-length", 1u64 << 35)
                .body(reqwest::Body::wrap_stream(endless))
                .send()
                .await;
            self.note(format!(
                "?ended with {:?}",
                reply.map(|reply| reply.status())
            ));
        };
        let healthy = async {
            sleep(SETTLE).await;
            self.healthy_client(300).await
        };
        tokio::select! {
            _ = join_all((0..count).map(upload)) => f64::INFINITY,
            seconds = healthy => seconds,
        }
    }

    /// Each takes about three seconds for 4 MiB.
    async fn slow_uploads(&self, count: usize) -> f64 {
        let upload = async |_| {
            let pieces = stream::iter(0..32).then(async |_| {
                sleep(Duration::from_millis(100)).await;
                std::io::Result::Ok(vec![0; 128 << 10])
            });
            let request = self
                .client
                .request("PUT", "/files/new/a")
                .header("content-length", 4 * MIB);
            let reply = request
                .body(reqwest::Body::wrap_stream(pieces))
                .send()
                .await;
            self.note(
                if reply.is_ok_and(|reply| reply.status() == 201) {
                    "served"
                } else {
                    "?failed"
                }
                .into(),
            );
        };
        self.beside(join_all((0..count).map(upload)), Duration::from_secs(2), 20)
            .await
    }

    async fn tars(&self, count: usize) -> f64 {
        self.sandbox
            .fault(json!({ "path": "/_storage/", "delay_ms": 20, "times": 1_000_000 }))
            .await;
        let tar = bytes::Bytes::from(pack(
            &(0..50)
                .map(|number| (number.to_string(), noise(1000, number)))
                .collect(),
        ));
        let upload = async |number| {
            sleep(Duration::from_millis(number as u64)).await;
            self.request("PUT", "/files/new/?unpack", tar.clone()).await;
        };
        self.beside(join_all((0..count).map(upload)), Duration::from_secs(1), 20)
            .await
    }

    /// Each package on a portal has a token that must be stored.
    async fn store_outage(&self, redis: &mut Redis, writes: usize) -> f64 {
        self.proxy.wait_until_ready().await;
        redis.process.kill().await;
        let create =
            async |_| drop(journey::create_portal_package(&self.proxy, "portal-open").await);
        self.beside(
            stream::iter(0..writes).for_each_concurrent(16, create),
            Duration::from_secs(1),
            20,
        )
        .await
    }
}
