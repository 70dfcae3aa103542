//! Putting servers under load in turns.

use crate::common::cpu_time;
use crate::median;
use crate::rig::{LOAD_CORE, Server};
use crate::support::process::{command, finish};

/// Many short turns, since a shared machine changes its speed within seconds.
const ROUNDS: usize = 21;
const DURATION: &str = "1s";

/// `wrk_args` come after the options that all runs share, and hold the URL.
pub struct Work<'a> {
    server: &'a Server,
    wrk_args: Vec<String>,
}

#[derive(Clone, Copy)]
pub struct Sample {
    pub cpu_micros: f64,
    pub p99_millis: f64,
}

/// For each work, one sample a round.
pub struct Samples(Vec<Vec<Sample>>);

impl<'a> Work<'a> {
    pub fn get(server: &'a Server, path: &str) -> Self {
        Self {
            server,
            wrk_args: vec![format!("{}{path}", server.client.origin)],
        }
    }

    /// The file lists of `count` packages, at random. `script` is where wrk's script is to go.
    pub fn spread(server: &'a Server, count: usize, script: String) -> Self {
        let path =
            format!("string.format('/v1/packages/01J%023d/files', math.random({count}) - 1)");
        std::fs::write(
            &script,
            format!("function request() return wrk.format(nil, {path}) end"),
        )
        .unwrap();
        Self {
            server,
            wrk_args: vec!["--script".into(), script, server.client.origin.clone()],
        }
    }

    async fn run(&self) -> Sample {
        let before = cpu_time(&self.server.process);
        let wrk = [
            "-c",
            LOAD_CORE,
            "wrk",
            "--threads",
            "1",
            "--connections",
            "64",
            "--latency",
            "--duration",
            DURATION,
        ];
        let output = finish(command("taskset").args(wrk).args(&self.wrk_args)).await;
        let used = cpu_time(&self.server.process) - before;
        let text = output.stdout + &output.stderr;
        assert!(
            output.code == Some(0) && !text.contains("Non-2xx") && !text.contains("Socket errors"),
            "{text}"
        );
        let word = |mark: &str, index| {
            text.lines()
                .find(|line| line.contains(mark))
                .unwrap()
                .split_whitespace()
                .nth(index)
                .unwrap()
        };
        let requests: f64 = word("requests in", 0).parse().unwrap();
        let p99 = humantime::parse_duration(word(" 99% ", 1)).unwrap();
        Sample {
            cpu_micros: used.as_secs_f64() * 1e6 / requests,
            p99_millis: p99.as_secs_f64() * 1e3,
        }
    }
}

impl Samples {
    /// Each round starts with another work. The first round only warms up.
    pub async fn of(works: &[Work<'_>]) -> Self {
        let mut samples = vec![Vec::new(); works.len()];
        for round in 0..=rounds() {
            for index in (0..works.len()).map(|turn| (round + turn) % works.len()) {
                samples[index].extend(Some(works[index].run().await).filter(|_| round > 0));
            }
        }
        Self(samples)
    }

    pub fn median(&self, work: usize, figure: fn(&Sample) -> f64) -> f64 {
        median(self.0[work].iter().map(figure))
    }

    /// The median of the first work's ratios to another, each within one round.
    pub fn ratio(&self, other: usize, figure: fn(&Sample) -> f64) -> f64 {
        median(
            self.0[0]
                .iter()
                .zip(&self.0[other])
                .map(|(own, other)| figure(own) / figure(other)),
        )
    }
}

pub fn rounds() -> usize {
    std::env::var("BENCH_ROUNDS").map_or(ROUNDS, |rounds| rounds.parse().unwrap())
}

pub fn cpu(sample: &Sample) -> f64 {
    sample.cpu_micros
}

pub fn p99(sample: &Sample) -> f64 {
    sample.p99_millis
}
