//! Costs that must not grow with what the proxy has done before.

use std::ops::Range;
use std::path::Path;
use std::time::Duration;

use futures_util::{StreamExt, stream};
use tempfile::TempDir;

use crate::common::{Report, cpu_time, memory_mib};
use crate::rig::IN_MEMORY;
use crate::support::*;

const PACKAGES: usize = 30_000;
const UPLOADS: usize = 20_000;
const PARALLEL: usize = 8;

pub async fn run(binary: &str, report: &mut Report) {
    listings(binary, report).await;
    deliveries(binary, report).await;
}

async fn start(binary: &str, state: &TempDir) -> (Sandbox, Proxy) {
    let sandbox = Sandbox::launch_program(binary, "127.0.0.1:0", None).await;
    let setup = Setup::new(&sandbox.origin)
        .program(binary)
        .env("MASV_TEAM_ID", "team-main")
        .env("MASV_PROXY_STATE_DIR", state.path().to_str().unwrap())
        .args(&["--access-log", "off"]);
    let proxy = setup.ready().await;
    (sandbox, proxy)
}

async fn in_parallel(numbers: Range<usize>, work: impl AsyncFn(usize)) {
    stream::iter(numbers)
        .for_each_concurrent(PARALLEL, |number| work(number))
        .await;
}

async fn listings(binary: &str, report: &mut Report) {
    let state = TempDir::new_in(IN_MEMORY).unwrap();
    let (sandbox, proxy) = start(binary, &state).await;
    let packages = sandbox.add_packages(PACKAGES).await;
    let client = proxy.with("accept", "application/json");
    let list = async |number: usize| {
        drop(
            client
                .fetch(&format!("/files/packages/{}/", packages[number]))
                .await,
        )
    };
    let tenth = PACKAGES / 10;
    let mut seconds = Vec::new();
    for first in (0..PACKAGES).step_by(tenth) {
        let before = cpu_time(&proxy.process);
        in_parallel(first..first + tenth, list).await;
        seconds.push((cpu_time(&proxy.process) - before).as_secs_f64());
    }
    let dearest = seconds.iter().copied().fold(0.0, f64::max);
    report.figure(
        "listings, first tenth: ms of CPU for each",
        1000.0 * seconds[0] / tenth as f64,
    );
    report.goal(
        "listings, dearest tenth: times the first",
        dearest / seconds[0],
        ..=1.5,
    );
}

async fn deliveries(binary: &str, report: &mut Report) {
    let directory = TempDir::new_in(IN_MEMORY).unwrap();
    let (_sandbox, mut proxy) = start(binary, &directory).await;
    let upload = async |number: usize| {
        let client = proxy.with("idempotency-key", &number.to_string());
        client
            .send("PUT", "/files/new/a?to=editor@example.com", "abc")
            .await
            .ok();
    };
    let started = std::time::Instant::now();
    let quarter = UPLOADS / 4;
    let mut memory = Vec::new();
    for first in (0..UPLOADS).step_by(quarter) {
        in_parallel(first..first + quarter, upload).await;
        memory.push(memory_mib(&proxy.process, "VmRSS"));
        report.figure(
            &format!("{} uploads with keys: MiB", first + quarter),
            memory[memory.len() - 1],
        );
    }
    report.figure(
        "uploads with keys: seconds",
        started.elapsed().as_secs_f64(),
    );
    report.goal(
        "uploads with keys, second half: MiB more",
        memory[3] - memory[1],
        ..=2.0,
    );

    proxy.stop().await;
    let state = directory.path().join("state.db");
    let (_, stored_bytes) = stored(&state);
    let proxy = proxy
        .setup
        .clone()
        .env("MASV_PROXY_FILES__KEEP_KEYS", "1s")
        .ready()
        .await;
    while stored(&state).0 > 0 {
        tokio::time::sleep(Duration::from_secs(1)).await;
    }
    report.figure(
        "expired keys: seconds of CPU",
        cpu_time(&proxy.process).as_secs_f64(),
    );
    report.figure(
        "expired keys: bytes stored for each",
        stored_bytes / UPLOADS as f64,
    );
    report.goal(
        "expired keys: bytes written, times those stored",
        written_bytes(&proxy) / stored_bytes,
        ..=20.0,
    );
}

/// Returns the number of the records and journal segments in a state file, and their bytes.
fn stored(state_file: &Path) -> (u32, f64) {
    let query = "SELECT count(*), total(length(key) + length(value)) FROM entries \
                 WHERE key LIKE 'upload|%' OR key LIKE 'upload-journal|%'";
    let store = rusqlite::Connection::open(state_file).unwrap();
    store
        .query_row(query, [], |row| Ok((row.get(0)?, row.get(1)?)))
        .unwrap()
}

fn written_bytes(proxy: &Proxy) -> f64 {
    let io = std::fs::read_to_string(format!("/proc/{}/io", proxy.process.id())).unwrap();
    io.lines()
        .find_map(|line| line.strip_prefix("wchar: "))
        .unwrap()
        .parse()
        .unwrap()
}
