//! Memory, start-up time, and calls to the upstream.

use std::time::{Duration, Instant};

use futures_util::future::join_all;
use tokio::io::AsyncReadExt;

use crate::common::memory_mib;
use crate::rig::{Rig, Upstream, WARM_PATH};
use crate::support::process::{Process, free_port};
use crate::support::raw::{Wire, header, json_reply, scripted};
use crate::support::{Client, pair_with};
use crate::{Report, median};

const BODY_BYTES: usize = 2 << 30;

/// A JSON array of about `BODY_BYTES`, so that the reply is searched to its end. `start` is the first line.
async fn send_body(wire: &mut Wire, start: &str) {
    let block = r#"{"id":"01J00000000000000000000000","kind":"file","name":"a.mov"},"#.repeat(4096);
    let count = BODY_BYTES.div_ceil(block.len());
    let length = count * block.len() + "[0]".len();
    wire.send(format!(
        "{start}\r\nhost: localhost\r\ncontent-type: application/json\r\ncontent-length: {length}\r\n\r\n["
    ))
    .await;
    for _ in 0..count {
        wire.send(&block).await;
    }
    wire.send("0]").await;
}

pub async fn large_bodies(rig: &Rig, report: &mut Report) {
    let (mut script, proxy) = scripted(|setup| setup.program(&rig.binary)).await;
    let mut client = Wire::to(&proxy).await;
    let receive = async {
        let mut call = script.next().await;
        let length = header(&call.head, "content-length")
            .unwrap()
            .parse()
            .unwrap();
        let received =
            tokio::io::copy(&mut (&mut call.wire.0).take(length), &mut tokio::io::sink())
                .await
                .unwrap();
        assert!(received == length && received > BODY_BYTES as u64);
    };
    tokio::join!(send_body(&mut client, "PUT /v1/large HTTP/1.1"), receive);
    let answer = async { send_body(&mut script.next().await.wire, "HTTP/1.1 200 OK").await };
    let download = async {
        let mut reply = proxy.request("GET", "/v1/large").send().await.unwrap();
        let mut bytes = 0;
        while let Some(piece) = reply.chunk().await.unwrap() {
            bytes += piece.len();
        }
        assert!(bytes > BODY_BYTES);
    };
    tokio::join!(answer, download);
    report.goal(
        "2 GiB of JSON each way: peak MiB",
        memory_mib(&proxy.process, "VmHWM"),
        ..48.0,
    );
}

/// The upstream holds each call for a second, so the bodies that are kept for replay pile up.
pub async fn many_posts(rig: &Rig, report: &Report) {
    let (mut script, proxy) = scripted(|setup| setup.program(&rig.binary)).await;
    let body = bytes::Bytes::from(vec![b' '; 1_000_000]);
    let posts = join_all(
        (0..250).map(|_| async { proxy.send("POST", "/v1/large", body.clone()).await.ok() }),
    );
    let answers = async {
        for _ in 0..250 {
            let mut call = script.next().await;
            tokio::spawn(async move {
                tokio::time::sleep(Duration::from_secs(1)).await;
                call.wire.body(&call.head).await.unwrap();
                call.reply(json_reply("{}")).await;
            });
        }
    };
    tokio::join!(posts, answers);
    report.figure(
        "250 POSTs of 1 MB at once: peak MiB",
        memory_mib(&proxy.process, "VmHWM"),
    );
}

pub async fn idle_connections(rig: &Rig, report: &mut Report) {
    let server = rig.ours(Upstream::Plain, "off").await;
    let mut open = Vec::new();
    let before = memory_mib(&server.process, "VmRSS");
    let mut kib_each = Vec::new();
    for count in [1000, 10_000] {
        while open.len() < count {
            let mut wire = Wire::to(&server.client).await;
            wire.send(format!(
                "GET {WARM_PATH} HTTP/1.1\r\nhost: localhost\r\n\r\n"
            ))
            .await;
            let head = wire.head().await.unwrap();
            assert!(
                head.starts_with("HTTP/1.1 200") && wire.body(&head).await.is_some(),
                "{head}"
            );
            open.push(wire);
        }
        kib_each.push((memory_mib(&server.process, "VmRSS") - before) * 1024.0 / count as f64);
        report.figure(
            &format!("{count} idle connections: KiB each"),
            kib_each[kib_each.len() - 1],
        );
    }
    report.goal(
        "idle connections: cost of each, 10000 against 1000",
        kib_each[1] / kib_each[0],
        ..=1.05,
    );
}

/// As in production: default workers, a TLS upstream with the system's roots, and a state file.
pub async fn start(rig: &Rig, report: &mut Report) {
    let mut samples = Vec::new();
    for _ in 0..11 {
        let listen = format!("127.0.0.1:{}", free_port());
        let setup = rig.setup(Upstream::Tls).args(&["--listen", &listen]);
        let client = Client::new(&format!("http://{listen}"));
        let started = Instant::now();
        let process = Process::spawn(&mut setup.command(&rig.binary, &[]));
        while client
            .request("GET", "/_proxy/healthz")
            .send()
            .await
            .is_err()
        {
            assert!(
                started.elapsed() < crate::support::HANG,
                "{}",
                process.output()
            );
        }
        let millis = started.elapsed().as_secs_f64() * 1e3;
        process.line_with("the credential works").await;
        samples.push((millis, memory_mib(&process, "VmRSS")));
    }
    report.figure(
        "start to the first answer: ms",
        median(samples.iter().map(|sample| sample.0)),
    );
    report.goal(
        "idle once ready: MiB",
        median(samples.iter().map(|sample| sample.1)),
        ..20.0,
    );
}

/// The package is in the second of two teams, which is the worst case.
pub async fn upstream_calls(rig: &Rig, report: &mut Report) {
    let (sandbox, proxy) = pair_with(|setup| setup.program(&rig.binary).password_only()).await;
    for _ in 0..25 {
        for part in ["files", "metadata", "transfer"] {
            proxy
                .fetch(&format!("/v1/packages/package-second/{part}"))
                .await;
        }
        proxy
            .send(
                "PUT",
                "/v1/packages/package-second",
                r#"{"name":"Renamed"}"#,
            )
            .await
            .ok();
    }
    report.goal(
        "upstream calls for 100 operations, login included",
        sandbox.stat("requests").await as f64,
        ..=103.0,
    );
}
