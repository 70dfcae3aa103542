//! How the cost of the first `get --inbox` grows with the number of packages of one name.

use nix::sys::resource::{UsageWho, getrusage};
use nix::sys::time::TimeValLike;

use crate::common::Report;
use crate::support::json;
use crate::support::rig::{Rig, Way};

pub async fn first_run(binary: &str, report: &mut Report) {
    let few = cpu_seconds(binary, 1000).await;
    report.figure("inbox: CPU seconds for 1,000 packages", few);
    let many = cpu_seconds(binary, 4000).await;
    report.figure("inbox: CPU seconds for 4,000 packages", many);
    // Linear growth gives 4 and quadratic growth up to 16. The rest is room for the disk's noise.
    report.goal("inbox: 4,000 packages, times 1,000", many / few, ..=6.0);
}

async fn cpu_seconds(binary: &str, packages: usize) -> f64 {
    let rig = Rig::start_program(Way::Url, binary).await;
    for id in rig.sandbox.add_to_inbox(packages).await {
        let file = json!([{ "name": "a.mov", "content": "frames" }]);
        rig.sandbox.add_files(&id, file).await;
    }
    let mut command = rig.setup.command(binary, &["get", "--inbox", "in"]);
    let before = cpu_seconds_of_ended_children();
    assert!(command.status().await.unwrap().success());
    let seconds = cpu_seconds_of_ended_children() - before;
    // The sandbox starts with one package of its own.
    assert_eq!(rig.sandbox.stat("downloads").await, packages as u64 + 1);
    if let Some(mut proxy) = rig.proxy {
        // A proxy that ended later would count toward the next measurement.
        proxy.stop().await;
    }
    seconds
}

fn cpu_seconds_of_ended_children() -> f64 {
    let usage = getrusage(UsageWho::RUSAGE_CHILDREN).unwrap();
    (usage.user_time() + usage.system_time()).num_milliseconds() as f64 / 1000.0
}
