//! What tokens cost on accounts of three sizes. `docs/performance.md` gives the method.

#[expect(dead_code, reason = "the other benchmarks use the rest")]
#[path = "../common/mod.rs"]
mod common;
mod masv;
#[expect(dead_code, reason = "the tests use the rest")]
#[path = "../../tests/e2e/support/mod.rs"]
mod support;

use std::ops::RangeToInclusive;
use std::process::ExitCode;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

use futures_util::future::join_all;
use futures_util::{StreamExt, stream};
use tokio::time::sleep;

use common::{Report, memory_mib};
use masv::{Masv, PAGE_SIZE};
use support::{Proxy, Setup, eventually};

const SIZES: [usize; 3] = [2_000, 20_000, 200_000];
const TYPO: &str = "/v1/packages/typo/files";

#[tokio::main(flavor = "current_thread")]
async fn main() -> ExitCode {
    let mut bench = Bench {
        binary: common::release_binary(),
        report: Report::default(),
    };
    let parts = common::chosen_parts(&["searches", "expiry", "background"]);
    for size in SIZES {
        println!("\n{size} packages");
        if parts.contains(&"searches") {
            for finds_by_id in [true, false] {
                bench.cold_calls_and_renewals(size, finds_by_id).await;
            }
            bench.typos(size).await;
            bench.walk(size).await;
            bench.portal(size).await;
        }
        if parts.contains(&"expiry") {
            bench.expiry(size).await;
        }
    }
    if parts.contains(&"background") {
        println!();
        bench.background_renewals().await;
    }
    bench.report.exit_code()
}

struct Bench {
    binary: String,
    report: Report,
}

struct Rig {
    masv: Arc<Masv>,
    proxy: Proxy,
}

impl Rig {
    fn memory(&self, field: &str) -> f64 {
        memory_mib(&self.proxy.process, field)
    }

    async fn list_page(&self, number: usize) {
        let path = format!("/v1.1/teams/T/inbox?page={number}&limit={PAGE_SIZE}");
        self.proxy.fetch(&path).await;
    }

    async fn fetch_all(&self, paths: &[String]) {
        let fetches = stream::iter(paths).map(|path| self.proxy.fetch(path));
        fetches.buffer_unordered(64).count().await;
    }
}

impl Bench {
    async fn start(&self, size: usize, change: impl FnOnce(Setup) -> Setup) -> Rig {
        let (masv, origin) = Masv::start(size).await;
        let setup = Setup::new(&origin).program(&self.binary);
        let proxy = change(setup.args(&["--access-log", "off"])).ready().await;
        Rig { masv, proxy }
    }

    /// Reports the proxy's own calls to MASV during `work`, the time, and the proxy's peak memory so far.
    async fn measure(
        &mut self,
        what: &str,
        rig: &Rig,
        most_calls: RangeToInclusive<f64>,
        work: impl Future,
    ) {
        rig.masv.take_calls();
        let started = Instant::now();
        work.await;
        let milliseconds = started.elapsed().as_secs_f64() * 1000.0;
        let calls = rig.masv.take_calls() as f64;
        let report = &mut self.report;
        report.goal(&format!("{what}: calls"), calls, most_calls);
        report.figure("  ms", milliseconds);
        report.figure("  peak MiB", rig.memory("VmHWM"));
    }

    async fn cold_calls_and_renewals(&mut self, size: usize, finds_by_id: bool) {
        let rig = self.start(size, |setup| setup).await;
        rig.masv.finds_by_id.store(finds_by_id, Relaxed);
        let (how, most_for_cold, most_for_renewal) = if finds_by_id {
            ("by id", 1.0, 1.0)
        } else {
            ("by list", 12.0, 3.0)
        };
        let on_tenth_page = rig.masv.files_at(10 * PAGE_SIZE - 1);
        let cold = rig.proxy.fetch(&on_tenth_page);
        self.measure(&format!("cold call {how}"), &rig, ..=most_for_cold, cold)
            .await;

        rig.list_page(size / PAGE_SIZE).await;
        let oldest = rig.masv.files_at(size - 1);
        rig.proxy.fetch(&oldest).await;
        rig.masv.packages.fetch_add(size / 10, Relaxed);
        rig.masv.generation.fetch_add(1, Relaxed);
        let renewal = rig.proxy.fetch(&oldest);
        self.measure(
            &format!("renewal {how}"),
            &rig,
            ..=most_for_renewal,
            renewal,
        )
        .await;
    }

    async fn typos(&mut self, size: usize) {
        let rig = self.start(size, |setup| setup).await;
        let mistype = async |path| rig.proxy.get(path).await.problem(404, "package_not_found");
        self.measure("first typo", &rig, ..=22.0, mistype(TYPO))
            .await;
        let another = mistype("/v1/packages/another/files");
        self.measure("next typo", &rig, ..=3.0, another).await;
    }

    /// Asks for one package from each page, newest first.
    async fn walk(&mut self, size: usize) {
        let pages = size / PAGE_SIZE;
        let deep = |setup: Setup| setup.env("MASV_PROXY_BROKER__MAX_PAGES", &pages.to_string());
        let rig = self.start(size, deep).await;
        let walk = async {
            for page in 0..pages {
                rig.proxy.fetch(&rig.masv.files_at(page * PAGE_SIZE)).await;
            }
        };
        self.measure("one id from each page", &rig, ..=4.0 * pages as f64, walk)
            .await;
    }

    async fn portal(&mut self, size: usize) {
        let client = "[[clients]]\nname = 'app'\nfrom = ['127.0.0.1']\nportals = ['acme']";
        let rig = self.start(size, |setup| setup.config(client)).await;
        let paths: Vec<_> = (0..16).map(|n| rig.masv.files_at(n * size / 16)).collect();
        let cold = join_all(paths.iter().map(|path| rig.proxy.fetch(path)));
        self.measure("16 cold packages of a portal", &rig, ..=1.0, cold)
            .await;
    }

    /// Lists every package, and waits for the tokens to expire.
    async fn expiry(&mut self, size: usize) {
        let rig = self.start(size, |setup| setup).await;
        let idle = rig.memory("VmRSS");
        rig.masv.token_seconds.store(12, Relaxed);
        for page in 1..=size / PAGE_SIZE {
            rig.list_page(page).await;
        }
        self.report.figure("all listed: MiB", rig.memory("VmRSS"));
        let cached = async || rig.proxy.metric("kind=\"management\"").await;
        eventually("the tokens are dropped", async || cached().await == 0.0).await;
        // The allocator returns free memory to the system after a delay.
        sleep(Duration::from_secs(12)).await;
        let most = idle + 8.0 + 100.0 * size as f64 / f64::from(1 << 20);
        self.report
            .goal("all expired: MiB", rig.memory("VmRSS"), ..=most);
    }

    /// MASV takes 100 ms for each look-up, so the renewals take far longer than the call.
    async fn background_renewals(&mut self) {
        let rig = self.start(4_001, |setup| setup).await;
        rig.masv.finds_by_id.store(true, Relaxed);
        rig.masv.token_seconds.store(41, Relaxed);
        let in_use: Vec<_> = (1..=4_000).map(|depth| rig.masv.files_at(depth)).collect();
        rig.fetch_all(&in_use).await;
        // Each token is due after 70 % of its life at the latest.
        sleep(Duration::from_secs(29)).await;
        rig.masv.latency_ms.store(100, Relaxed);
        rig.fetch_all(&in_use).await;
        let started = Instant::now();
        rig.proxy.fetch(&rig.masv.files_at(0)).await;
        let milliseconds = started.elapsed().as_secs_f64() * 1000.0;
        let what = "cold call while 4,000 tokens are renewed: ms";
        self.report.goal(what, milliseconds, ..=200.0);
    }
}
