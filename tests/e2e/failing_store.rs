//! A store that half works: a real Redis that is full, read-only, slow or frozen, and SQLite that is busy, full or lost.

mod redis;
mod sqlite;

use crate::support::*;

const OUTAGE: &str = "cannot use the store";
const RECOVERY: &str = "works again";

/// Makes calls that need every kind of token, stored or not. Returns a package whose write token is in memory only.
async fn assert_calls_go_on(proxy: &Proxy, earlier: &str) -> String {
    journey::all(proxy).await;
    journey::add_file(proxy, earlier).await.ok();
    let later = journey::create_portal_package(proxy, "portal-foreign").await;
    journey::add_file(proxy, &later).await.ok();
    later
}

/// Runs `work` while many calls read the store, each for a link that does not exist.
async fn under_load<T>(proxy: &Proxy, work: impl Future<Output = T>) -> T {
    let read_for_ever = async |client: usize| {
        for round in 0.. {
            let path = format!("/v1/packages/{client}-{round}/files/F/download");
            proxy.get(&path).await;
        }
    };
    tokio::select! {
        outcome = work => outcome,
        _ = futures_util::future::join_all((0..20).map(read_for_ever)) => unreachable!(),
    }
}

/// Waits for several more failed probes, so that a line for each probe would show.
async fn assert_logged_once(proxy: &Proxy, cause: &str) {
    let line = proxy.process.line_with(OUTAGE).await;
    assert!(line.contains(cause), "{line}");
    let errors = async || proxy.metric("store_errors_total").await;
    let before = errors().await;
    eventually("it probes again", async || errors().await > before + 1.0).await;

    let output = proxy.process.output();
    assert_eq!(output.matches(OUTAGE).count(), 1, "{output}");
    assert!(!output.contains("lost its data"), "{output}");
    let store = &proxy.fetch("/_proxy/status").await["store"];
    assert_eq!(store["working"], false);
    assert!(
        store["problem"].as_str().unwrap().contains(cause),
        "{store}"
    );
}

async fn assert_check_names(setup: &Setup, cause: &str) {
    let report = setup.finish(&["check"]).await;
    assert_eq!(report.code, Some(1), "{}", report.stdout);
    assert!(report.stdout.contains(cause), "{}", report.stdout);
}

/// Waits until the store works, and shows with a new process that what waited in memory was written.
async fn assert_recovers(proxy: &Proxy, later: &str) {
    proxy.process.line_with(RECOVERY).await;
    journey::add_file(&*proxy.setup.ready().await, later)
        .await
        .ok();
}
