//! CPU time and latency.

use crate::Report;
use crate::common::memory_mib;
use crate::load::{Samples, Work, cpu, p99};
use crate::rig::{Rig, Server, WARM_PATH};

pub async fn beside_peers(rig: &Rig, is_tls: bool, report: &mut Report) {
    let servers = [rig.ours(is_tls, "off").await, rig.nginx_peer(is_tls).await, rig.haproxy_peer(is_tls).await];
    let samples = Samples::of(&servers.each_ref().map(|server| Work::get(server, WARM_PATH))).await;
    let upstream = if is_tls { "TLS" } else { "plain" };
    for (index, name) in ["masv-proxy", "nginx", "HAProxy"].into_iter().enumerate() {
        report.figure(&format!("{upstream} upstream: {name}, CPU µs a request"), samples.median(index, cpu));
        report.figure(&format!("{upstream} upstream: {name}, p99 ms"), samples.median(index, p99));
    }
    let most = if is_tls { 1.0 } else { 1.15 };
    report.goal(&format!("{upstream} upstream: CPU against nginx"), samples.ratio(1, cpu), ..=most);
    report.goal(
        &format!("{upstream} upstream: p99 against nginx"),
        samples.ratio(1, p99),
        ..=if is_tls { 1.0 } else { 1.25 },
    );
    report.figure(&format!("{upstream} upstream: CPU against HAProxy"), samples.ratio(2, cpu));
    report.figure(&format!("{upstream} upstream: p99 against HAProxy"), samples.ratio(2, p99));
}

pub async fn access_log(rig: &Rig, report: &mut Report) {
    let servers = [rig.ours(false, "on").await, rig.ours(false, "off").await];
    let samples = Samples::of(&servers.each_ref().map(|server| Work::get(server, WARM_PATH))).await;
    report.goal("access log to a file: CPU against none", samples.ratio(1, cpu), ..=1.25);
}

pub async fn list(rig: &Rig, report: &mut Report) {
    let (server, (path, bytes)) = (rig.ours(false, "off").await, rig.publish_list(50));
    let samples = Samples::of(&[Work::get(&server, &path)]).await;
    assert_eq!(server.client.get(&path).await.text().matches("masv-proxy.package.management.").count(), 50);
    report.goal(
        &format!("list of 50 packages, {bytes} bytes: MB a CPU second"),
        bytes as f64 / samples.median(0, cpu),
        300.0..,
    );
}

/// Returns by how many MiB the proxy grew.
async fn learn(rig: &Rig, server: &Server, count: usize) -> f64 {
    let before = memory_mib(&server.process, "VmRSS");
    assert_eq!(server.client.get(&rig.publish_list(count).0).await.status, 200);
    assert_eq!(server.client.fetch("/_proxy/status").await["accounts"][0]["cached_tokens"]["management"], count);
    memory_mib(&server.process, "VmRSS") - before
}

pub async fn large_cache(rig: &Rig, report: &mut Report) {
    let (large, small) = (rig.ours(false, "off").await, rig.ours(false, "off").await);
    learn(rig, &small, 100).await;
    let bytes_each = learn(rig, &large, 100_000).await * 1_048_576.0 / 100_000.0;
    let works =
        [Work::spread(&large, 100_000, rig.path("large.lua")), Work::spread(&small, 100, rig.path("small.lua"))];
    report.goal("100,000 cached packages: CPU against 100", Samples::of(&works).await.ratio(1, cpu), ..=1.1);
    report.goal("100,000 cached packages: bytes a token", bytes_each, ..1024.0);
}
