//! What a run of `send --new` costs when it has nothing to do, beside `find -ls`.

use std::fs;
use std::process::Stdio;
use std::time::{Duration, Instant};

use crate::common::{Report, median};
use crate::support::rig::{Rig, Way};

const FILES: usize = 100_000;
const RUNS: usize = 9;

pub async fn nothing_new(binary: &str, report: &mut Report) {
    for way in Way::BOTH {
        let rig = Rig::start_program(way, binary).await;
        for number in 0..FILES {
            let folder = rig.setup.path(&format!("dailies/day {:03}", number / 1000));
            if number % 1000 == 0 {
                fs::create_dir_all(&folder).unwrap();
            }
            fs::write(format!("{folder}/A001_C002_{number:07}.dpx"), "frame").unwrap();
        }
        // The ledger does not trust the stamp of a file that has only just been written.
        tokio::time::sleep(Duration::from_secs(1)).await;
        let send = [
            "send",
            "dailies",
            "--new",
            "--min-age=0s",
            "--to",
            "edit@example.com",
        ];
        // The files are really delivered, so that the ledger also holds their receipt.
        let first = run(&rig, binary, &send).await;
        report.figure(
            &format!("{way:?}: seconds to deliver {FILES} files"),
            first.seconds,
        );
        let ledger_bytes = fs::metadata(&rig.ledger_paths()[0]).unwrap().len();
        report.figure(
            &format!("{way:?}: bytes of the ledger for each file"),
            ledger_bytes as f64 / FILES as f64,
        );

        let calls_before = rig.sandbox.stat("requests").await;
        let mut finds = Vec::new();
        let mut sends = Vec::new();
        for _ in 0..RUNS {
            finds.push(run(&rig, "find", &["dailies", "-ls"]).await);
            sends.push(run(&rig, binary, &send).await);
        }
        assert_eq!(rig.sandbox.stat("requests").await, calls_before);
        let find_seconds = median(finds.iter().map(|run| run.seconds));
        let send_seconds = median(sends.iter().map(|run| run.seconds));
        let peak = sends.iter().map(|run| run.peak_mib).fold(0.0, f64::max);
        report.figure(&format!("{way:?}: seconds of find -ls"), find_seconds);
        report.figure(&format!("{way:?}: seconds with nothing new"), send_seconds);
        report.goal(
            &format!("{way:?}: times find -ls"),
            send_seconds / find_seconds,
            ..=2.0,
        );
        report.goal(&format!("{way:?}: peak MiB"), peak, ..100.0);
    }
}

struct Measured {
    seconds: f64,
    peak_mib: f64,
}

/// Runs a program under GNU time, and discards what it prints.
async fn run(rig: &Rig, program: &str, args: &[&str]) -> Measured {
    let with_settings = rig.setup.command(program, args);
    let with_settings = with_settings.as_std();
    let mut time = crate::support::process::command("time");
    time.args(["-f", "%M", "-o", "peak", program]);
    // `find` must not get the flags that name the proxy.
    let is_find = program == "find";
    time.args(
        with_settings
            .get_args()
            .take(if is_find { args.len() } else { usize::MAX }),
    );
    time.envs(
        with_settings
            .get_envs()
            .map(|(name, value)| (name, value.unwrap())),
    );
    time.current_dir(rig.setup.path(""))
        .stdout(Stdio::null())
        .stderr(Stdio::null());
    let started = Instant::now();
    assert!(time.status().await.unwrap().success());
    let seconds = started.elapsed().as_secs_f64();
    let kibibytes: f64 = fs::read_to_string(rig.setup.path("peak"))
        .unwrap()
        .trim()
        .parse()
        .unwrap();
    Measured {
        seconds,
        peak_mib: kibibytes / 1024.0,
    }
}
