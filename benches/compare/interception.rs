//! The cost of an intercepted call, and the speed of a tunnel.

use futures_util::future::join_all;

use crate::common::{Report, cpu_time, median, memory_mib};
use crate::load::rounds;
use crate::rig::{LOAD_CORE, Rig, Server, Upstream, WARM_PATH};
use crate::support::Client;
use crate::support::intercepted::{self, HOST, intercepting};
use crate::support::process::{command, finish, free_port};

const CONNECTIONS: usize = 64;
const CALLS_EACH: usize = 150;
const TUNNEL_GIB: u64 = 2;

/// wrk cannot send `CONNECT`, so this process makes the calls. One proxy serves both ways.
pub async fn call(rig: &Rig, report: &mut Report) {
    let listener = format!("127.0.0.1:{}", free_port());
    let setup =
        intercepting(rig.setup(Upstream::Tls)).args(&["--listen", &format!("tls:{listener}")]);
    let server = rig.launch(setup, "off").await;
    let root = intercepted::root(&server.client).await;
    let by_connect =
        intercepted::client_with(&server.client, &root, |builder| builder.http1_only());
    let by_listener = Client::built(
        &format!("https://{}", listener.replace("127.0.0.1", HOST)),
        |builder| {
            let roots = reqwest::Certificate::from_pem_bundle(root.as_bytes()).unwrap();
            builder
                .tls_certs_only(roots)
                .http1_only()
                .resolve(HOST, listener.parse().unwrap())
        },
    );
    let clients = [by_connect, by_listener.with("x-api-key", "dummy")];
    // The first round opens the connections.
    let mut samples = Vec::new();
    for round in 0..=rounds() {
        let mut sample = [0.0; 2];
        for index in [round % 2, 1 - round % 2] {
            sample[index] = cpu_micros_a_call(&server, &clients[index]).await;
        }
        samples.extend(Some(sample).filter(|_| round > 0));
    }
    report.figure(
        "intercepted call: CPU µs",
        median(samples.iter().map(|sample| sample[0])),
    );
    report.figure(
        "call on a tls: listener: CPU µs",
        median(samples.iter().map(|sample| sample[1])),
    );
    let ratio = median(samples.iter().map(|sample| sample[0] / sample[1]));
    report.goal(
        "intercepted call: CPU against a tls: listener",
        ratio,
        ..=1.1,
    );
}

async fn cpu_micros_a_call(server: &Server, client: &Client) -> f64 {
    let before = cpu_time(&server.process);
    let connection = async |_| {
        for _ in 0..CALLS_EACH {
            client
                .request("GET", WARM_PATH)
                .send()
                .await
                .unwrap()
                .error_for_status()
                .unwrap()
                .bytes()
                .await
                .unwrap();
        }
    };
    join_all((0..CONNECTIONS).map(connection)).await;
    (cpu_time(&server.process) - before).as_secs_f64() * 1e6 / (CONNECTIONS * CALLS_EACH) as f64
}

pub async fn tunnel(rig: &Rig, report: &mut Report) {
    let (storage, path) = rig.publish_zeros(TUNNEL_GIB << 30);
    let setup =
        intercepting(rig.setup(Upstream::Plain)).env("MASV_PROXY_INTERCEPT__TUNNEL", &storage);
    let ours = rig.launch(setup, "off").await;
    let haproxy = rig.haproxy_relay().await;
    let through_ours = [
        "--proxytunnel",
        "--proxy",
        &ours.client.origin,
        &format!("http://{storage}{path}"),
    ];
    let through_haproxy = [&*format!("{}{path}", haproxy.client.origin)];

    download(&ours, &through_ours).await;
    let first_peak = memory_mib(&ours.process, "VmHWM");
    let mut samples = Vec::new();
    for _ in 0..rounds().min(9) {
        samples.push([
            download(&haproxy, &through_haproxy).await,
            download(&ours, &through_ours).await,
        ]);
    }
    for (index, name) in ["HAProxy", "masv-proxy"].into_iter().enumerate() {
        let figure = |figure: fn(&Download) -> f64| {
            median(samples.iter().map(|sample| figure(&sample[index])))
        };
        report.figure(
            &format!("tunnel: {name}, MiB/s"),
            figure(|download| download.mib_a_second),
        );
        report.figure(
            &format!("tunnel: {name}, CPU seconds a GiB"),
            figure(|download| download.cpu_seconds_a_gib),
        );
    }
    let ratio = median(
        samples
            .iter()
            .map(|[haproxy, ours]| ours.mib_a_second / haproxy.mib_a_second),
    );
    report.goal("tunnel: throughput against HAProxy", ratio, 0.8..);
    let growth = memory_mib(&ours.process, "VmHWM") - first_peak;
    report.goal(
        "tunnel: growth of the peak after the first download, MiB",
        growth,
        ..2.0,
    );
}

struct Download {
    mib_a_second: f64,
    cpu_seconds_a_gib: f64,
}

async fn download(server: &Server, args: &[&str]) -> Download {
    let before = cpu_time(&server.process);
    let curl = [
        "-c",
        LOAD_CORE,
        "curl",
        "-sSf",
        "-o",
        "/dev/null",
        "-w",
        "%{size_download} %{speed_download}",
    ];
    let finished = finish(command("taskset").args(curl).args(args)).await;
    let (size, speed) = finished.stdout.split_once(' ').unwrap();
    assert_eq!(size.parse(), Ok(TUNNEL_GIB << 30), "{}", finished.stderr);
    Download {
        mib_a_second: speed.parse::<f64>().unwrap() / 1_048_576.0,
        cpu_seconds_a_gib: (cpu_time(&server.process) - before).as_secs_f64() / TUNNEL_GIB as f64,
    }
}
