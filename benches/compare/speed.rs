//! CPU time and latency.

use crate::Report;
use crate::common::memory_mib;
use crate::load::{Samples, Work, cpu, p99};
use crate::rig::{Rig, Server, Upstream, WARM_PATH};

pub async fn beside_peers(rig: &Rig, upstream: Upstream, report: &mut Report) {
    let servers = [
        rig.ours(upstream, "off").await,
        rig.nginx_peer(upstream).await,
        rig.haproxy_peer(upstream).await,
    ];
    let samples = Samples::of(
        &servers
            .each_ref()
            .map(|server| Work::get(server, WARM_PATH)),
    )
    .await;
    let (case, goal) = match upstream {
        Upstream::Plain => ("plain upstream", None),
        Upstream::Tls => ("TLS upstream", Some(1.0)),
        Upstream::TlsHttp1 => ("TLS upstream with no HTTP/2", Some(1.2)),
    };
    for (index, name) in ["masv-proxy", "nginx", "HAProxy"].into_iter().enumerate() {
        report.figure(
            &format!("{case}: {name}, CPU µs a request"),
            samples.median(index, cpu),
        );
        report.figure(
            &format!("{case}: {name}, p99 ms"),
            samples.median(index, p99),
        );
    }
    for (name, figure, goal) in [("CPU", cpu as fn(&_) -> _, goal), ("p99", p99, None)] {
        let what = format!("{case}: {name} against nginx");
        let ratio = samples.ratio(1, figure);
        match goal {
            Some(most) => report.goal(&what, ratio, ..=most),
            None => report.figure(&what, ratio),
        }
        report.figure(
            &format!("{case}: {name} against HAProxy"),
            samples.ratio(2, figure),
        );
    }
}

pub async fn access_log(rig: &Rig, report: &Report) {
    let servers = [
        rig.ours(Upstream::Plain, "on").await,
        rig.ours(Upstream::Plain, "off").await,
    ];
    let samples = Samples::of(
        &servers
            .each_ref()
            .map(|server| Work::get(server, WARM_PATH)),
    )
    .await;
    report.figure(
        "access log to a file: CPU against none",
        samples.ratio(1, cpu),
    );
}

pub async fn list(rig: &Rig, report: &mut Report) {
    let server = rig.ours(Upstream::Plain, "off").await;
    let (path, bytes) = rig.publish_list(50);
    let nginx = rig.nginx_peer(Upstream::Plain).await;
    let samples = Samples::of(&[Work::get(&server, &path), Work::get(&nginx, &path)]).await;
    assert_eq!(
        server
            .client
            .get(&path)
            .await
            .text()
            .matches("masv-proxy.package.management.")
            .count(),
        50
    );
    report.figure(
        &format!("list of 50 packages, {bytes} bytes: MB a CPU second"),
        bytes as f64 / samples.median(0, cpu),
    );
    report.figure(
        "the list through nginx, unread: MB a CPU second",
        bytes as f64 / samples.median(1, cpu),
    );
    report.goal("the list: CPU against nginx", samples.ratio(1, cpu), ..=3.0);
}

/// Returns by how many MiB the proxy grew.
async fn learn(rig: &Rig, server: &Server, count: usize) -> f64 {
    let before = memory_mib(&server.process, "VmRSS");
    assert_eq!(
        server.client.get(&rig.publish_list(count).0).await.status,
        200
    );
    assert_eq!(
        server.client.fetch("/_proxy/status").await["accounts"][0]["cached_tokens"]["management"],
        count
    );
    memory_mib(&server.process, "VmRSS") - before
}

pub async fn large_cache(rig: &Rig, report: &mut Report) {
    let large = rig.ours(Upstream::Plain, "off").await;
    let small = rig.ours(Upstream::Plain, "off").await;
    learn(rig, &small, 100).await;
    let bytes_each = learn(rig, &large, 100_000).await * 1_048_576.0 / 100_000.0;
    let works = [
        Work::spread(&large, 100_000, rig.path("large.lua")),
        Work::spread(&small, 100, rig.path("small.lua")),
    ];
    report.figure(
        "100,000 cached packages: CPU against 100",
        Samples::of(&works).await.ratio(1, cpu),
    );
    report.goal(
        "100,000 cached packages: bytes a token",
        bytes_each,
        ..1024.0,
    );
}
