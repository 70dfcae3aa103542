//! Makes each call of `get` to the file system fail in turn, with each error that a disk may give.
//! At each call the disk also goes away, the command is killed, and the power is cut.
//!
//! After every such run, the test checks the folder, runs the command again on a sound disk, and
//! checks the folder and the bill.

mod disk;
mod syscalls;
mod tracer;

use std::collections::BTreeMap;
use std::fs;

use nix::errno::Errno::{self, EINVAL, EIO, ENOENT, ENOLCK, ENOSYS, EOPNOTSUPP, EPERM};

use super::{STORAGE, files_in, manifest_line};
use crate::support::process::{Finished, finish};
use crate::support::*;
use disk::{Call, Disk, Fault};

const LINK: &str = "https://get.massive.io/link-recipient?secret=recipient-secret";
const HAND_ON: &str = r#"test -d "$MASV_FOLDER" && echo "$MASV_PACKAGE_ID" >> handed"#;
const INBOX: [&str; 6] = ["get", "--inbox", "out", "--json", "--exec", HAND_ON];
/// Describes a share that another user owns, and that has only the basic calls.
const POOR_SHARE: [(&str, Errno); 4] = [
    ("flock", ENOLCK),
    ("utimensat", EPERM),
    ("renameat2", EINVAL),
    ("link", EPERM),
];

type Files = BTreeMap<String, String>;

/// Holds a command, and all that it needs.
struct Trial {
    sandbox: Sandbox,
    /// Serves the runs that meet a fault.
    proxy: Proxy,
    /// Serves the reruns, so that its count includes nothing that a killed run has asked for.
    rerun_proxy: Proxy,
    args: &'static [&'static str],
    lacks: &'static [(&'static str, Errno)],
    /// Each run starts in a copy of this directory.
    template: Setup,
    /// Holds what the folder must show in the end.
    expected: Files,
    /// Lists the packages that the command must hand on.
    packages: Vec<String>,
}

impl Trial {
    async fn new(args: &'static [&'static str], expected: &[(&str, &str)]) -> Self {
        let (sandbox, proxy) = pair().await;
        let owned = |(path, content): &(&str, &str)| (path.to_string(), content.to_string());
        Self {
            rerun_proxy: proxy.setup.ready().await,
            sandbox,
            proxy,
            args,
            lacks: &[],
            template: Setup::without_upstream(),
            expected: expected.iter().map(owned).collect(),
            packages: Vec::new(),
        }
    }

    async fn of_sample(args: &'static [&'static str]) -> Self {
        Self::new(args, &[("hello.txt", "Hello from the sandbox.\n")]).await
    }

    async fn of_inbox() -> Self {
        let expected = [
            ("Received/", ""),
            ("Received/inbox.txt", "Sent to a portal.\n"),
        ];
        let mut trial = Self::new(&INBOX, &expected).await;
        trial.packages.push("package-inbox".into());
        trial
    }

    /// Adds a file to the sample package.
    async fn add(&mut self, folder: &str, name: &str, content: &str) {
        let file = json!({
            "path": folder, "name": name, "content": content, "last_modified": "2026-03-01T12:00:00Z",
        });
        self.sandbox
            .add_files("package-sample", json!([file]))
            .await;
        let path = format!("{folder}{name}");
        self.expected.insert(path, content.into());
        if !folder.is_empty() {
            self.expected.insert(folder.into(), String::new());
        }
    }

    async fn new_directory(&self) -> Setup {
        // Reading the system's CAs would take most of each run's time.
        let setup = Setup::without_upstream().env("SSL_CERT_FILE", "/dev/null");
        if fs::read_dir(self.template.path("")).unwrap().count() > 0 {
            let copy =
                finish(&mut setup.command("cp", &["-a", &self.template.path("."), "."])).await;
            assert_eq!(copy.code, Some(0), "{}", copy.stderr);
        }
        setup
    }

    async fn run(&self, setup: &Setup, proxy: &Proxy, disk: Disk) -> (Finished, Disk) {
        let setup = setup.clone().args(&["--url", &proxy.origin]);
        tracer::run(&setup, self.args, disk).await
    }

    /// Runs the command with no fault. Returns the bytes that it has downloaded.
    async fn run_to_the_end(&self, setup: &Setup, case: &str) -> u64 {
        let served = || {
            self.rerun_proxy
                .metric(r#"bytes_total{direction="download"}"#)
        };
        let served_before = served().await;
        let finished = if self.lacks.is_empty() {
            let url = ["--url", &self.rerun_proxy.origin];
            setup.clone().args(&url).finish(self.args).await
        } else {
            let disk = Disk::new(self.lacks, None);
            self.run(setup, &self.rerun_proxy, disk).await.0
        };
        assert_eq!(finished.code, Some(0), "{case}: {}", finished.stderr);
        let mut files = files_in(&setup.path("out"));
        files.remove(".masv-proxy-inbox");
        files.retain(|path, _| !path.contains(".masv-proxy-files"));
        assert_eq!(files, self.expected, "{case}");
        self.assert_all_handed_on(setup, case);
        (served().await - served_before) as u64
    }

    fn assert_all_handed_on(&self, setup: &Setup, case: &str) {
        let handed = fs::read_to_string(setup.path("handed")).unwrap_or_default();
        for id in &self.packages {
            assert!(handed.contains(id), "{case}: {id} was not handed on");
        }
    }

    /// Tries the faults that `faults_for` gives, at each call in turn.
    async fn try_at_each_call(&self, faults_for: impl Fn(&Call) -> Vec<Fault>) {
        let setup = self.new_directory().await;
        let total_bytes = self.run_to_the_end(&setup, "no fault").await;
        let setup = self.new_directory().await;
        let sound_disk = Disk::new(self.lacks, None);
        let calls = self.run(&setup, &self.proxy, sound_disk).await.1.calls;
        assert!(total_bytes > 0 && calls.iter().any(|call| call.name == "fsync"));
        let mut cases = 0;
        let mut missed = 0;
        for call in &calls {
            for fault in faults_for(call) {
                cases += 1;
                if !self.try_one(call, fault, total_bytes).await {
                    missed += 1;
                }
            }
        }
        println!("{} calls, {cases} cases, {missed} missed", calls.len());
        // A few calls depend on timing, such as the sync of a file that is slow to arrive.
        assert!(
            missed * 20 < cases,
            "{missed} of {cases} faults were missed"
        );
    }

    /// Returns whether the command has made the call.
    async fn try_one(&self, call: &Call, fault: Fault, total_bytes: u64) -> bool {
        let setup = self.new_directory().await;
        let disk = Disk::new(self.lacks, Some((call.clone(), fault)));
        let (finished, disk) = self.run(&setup, &self.proxy, disk).await;
        let case = format!(
            "{fault:?} at {} {} of {}, which gave {:?}: {}",
            call.name, call.earlier, call.path, finished.code, finished.stderr
        );

        let shown = shown_files(&setup);
        for (path, content) in &shown {
            assert_eq!(self.expected.get(path), Some(content), "{path}: {case}");
        }
        match (finished.code, fault) {
            (Some(0), _) => {
                assert_eq!(shown, self.expected, "{case}");
                self.assert_all_handed_on(&setup, &case);
            }
            (Some(1), Fault::Once(error) | Fault::FromNowOn(error)) => {
                let cause = std::io::Error::from(error).to_string();
                assert!(finished.stderr.contains(&cause), "no cause: {case}");
            }
            (None, Fault::Kill | Fault::PowerCut) => {}
            _ => panic!("wrong exit code: {case}"),
        }

        // A run that can no longer write cannot note that it has closed a file.
        let safe_bytes = match fault {
            Fault::Once(_) => disk.closed_bytes,
            _ => disk.named_bytes,
        };
        let rerun_bytes = self.run_to_the_end(&setup, &format!("after {case}")).await;
        assert!(
            rerun_bytes + safe_bytes <= total_bytes,
            "{rerun_bytes} of {total_bytes} bytes were fetched, although {safe_bytes} were safe: {case}"
        );
        disk.has_struck
    }
}

/// Returns the files that a user sees in the folder.
fn shown_files(setup: &Setup) -> Files {
    if !fs::exists(setup.path("out")).unwrap() {
        return Files::new();
    }
    let mut files = files_in(&setup.path("out"));
    files.retain(|path, _| !path.contains(".masv-proxy-"));
    files
}

fn crashes(_: &Call) -> Vec<Fault> {
    vec![Fault::Kill, Fault::PowerCut]
}

fn all_faults(call: &Call) -> Vec<Fault> {
    let mut faults = Vec::from_iter(call.errors.iter().copied().map(Fault::Once));
    faults.extend([Fault::FromNowOn(EIO), Fault::FromNowOn(ENOENT)]);
    faults.extend(crashes(call));
    faults
}

#[tokio::test]
#[ignore = "needs ptrace"]
async fn any_call_may_fail_while_a_package_is_fetched() {
    let mut trial = Trial::of_sample(&["get", "package-sample", "out"]).await;
    trial.add("day 1/", "a.mov", "first").await;
    let manifest = manifest_line("day 1/a.mov", "first");
    trial.add("", "checksums.xxh64", &manifest).await;
    trial.try_at_each_call(all_faults).await;
}

#[tokio::test]
#[ignore = "needs ptrace"]
async fn any_call_may_fail_while_a_link_is_continued() {
    let mut trial = Trial::of_sample(&["get", LINK, "out"]).await;
    let content = "0123456789".repeat(10);
    let manifest = manifest_line("a.mov", &content);
    trial.add("", "checksums.xxh64", &manifest).await;
    let template = trial.template.clone().args(&["--url", &trial.proxy.origin]);
    // The first run fetches the other files, and fails because the manifest lists `a.mov`.
    assert_eq!(template.finish(trial.args).await.code, Some(1));
    trial.add("", "a.mov", &content).await;
    trial.sandbox.break_downloads(STORAGE, 60).await;
    assert_eq!(template.finish(trial.args).await.code, Some(1));
    trial.sandbox.clear_faults().await;
    let setup = trial.new_directory().await;
    assert_eq!(trial.run_to_the_end(&setup, "no fault").await, 40);
    trial.try_at_each_call(all_faults).await;
}

#[tokio::test]
#[ignore = "needs ptrace"]
async fn any_call_may_fail_on_a_share_that_has_no_locks_and_takes_no_dates() {
    let mut trial = Trial::of_sample(&["get", "package-sample", "out"]).await;
    trial.lacks = &POOR_SHARE;
    trial.try_at_each_call(all_faults).await;
}

#[tokio::test]
#[ignore = "needs ptrace"]
async fn any_call_may_fail_while_the_inbox_is_handed_on() {
    Trial::of_inbox().await.try_at_each_call(all_faults).await;
}

#[tokio::test]
#[ignore = "needs ptrace"]
async fn a_crash_at_any_call_loses_none_of_two_packages_on_a_share_that_has_no_locks() {
    let mut trial = Trial::of_inbox().await;
    trial.lacks = &POOR_SHARE;
    let id = trial.sandbox.add_to_inbox(1).await.remove(0);
    let file = json!([{ "name": "a.mov", "content": "second" }]);
    trial.sandbox.add_files(&id, file).await;
    trial.expected.insert("Filler/".into(), String::new());
    trial
        .expected
        .insert("Filler/a.mov".into(), "second".into());
    trial.packages.push(id);
    trial.try_at_each_call(crashes).await;
}

#[tokio::test]
#[ignore = "needs ptrace"]
async fn a_disk_that_takes_no_dates_gets_one_warning_and_no_second_download() {
    let mut trial = Trial::of_sample(&["get", "package-sample", "out"]).await;
    trial.lacks = &[("utimensat", EPERM)];
    trial.add("", "a.mov", "first").await;
    let setup = trial.new_directory().await;
    let disk = Disk::new(trial.lacks, None);
    let (finished, _) = trial.run(&setup, &trial.proxy, disk).await;
    assert_eq!(finished.code, Some(0), "{}", finished.stderr);
    assert_eq!(
        finished.stderr,
        "The files do not get the sender's dates, because the disk refuses: Operation not \
         permitted (os error 1).\n"
    );
    assert_eq!(trial.run_to_the_end(&setup, "rerun").await, 0);
}

#[tokio::test]
#[ignore = "needs ptrace"]
async fn verify_accepts_a_folder_of_the_inbox_on_a_disk_that_takes_no_dates() {
    let mut trial = Trial::of_inbox().await;
    trial.lacks = &[("utimensat", EPERM)];
    let setup = trial.new_directory().await;
    trial.run_to_the_end(&setup, "no fault").await;
    let verify = ["get", "package-inbox", "out/Received", "--verify"];
    let setup = setup.args(&["--url", &trial.proxy.origin]);
    let finished = setup.finish(&verify).await;
    assert_eq!(finished.code, Some(0), "{}", finished.stderr);
}

#[tokio::test]
#[ignore = "needs ptrace"]
async fn a_run_that_has_lost_its_claim_vouches_for_no_byte() {
    let mut trial = Trial::of_sample(&["get", "package-sample", "out"]).await;
    trial.lacks = &POOR_SHARE;
    let hold = json!({ "path": STORAGE, "hold": true });
    trial.sandbox.fault(hold).await;
    let setup = trial.new_directory().await;
    // Another run does this if it finds that the heartbeat has stopped.
    let remove_the_claim = async {
        let is_downloading = async || trial.sandbox.stat("storage_requests").await > 0;
        eventually("the download", is_downloading).await;
        let mut paths = files_in(&setup.path("out")).into_keys();
        let claim = paths.rfind(|path| path.contains(".claims/")).unwrap();
        fs::remove_file(setup.path(&format!("out/{claim}"))).unwrap();
        trial.sandbox.release().await;
    };
    let run = trial.run(&setup, &trial.proxy, Disk::new(trial.lacks, None));
    let ((finished, _), ()) = tokio::join!(run, remove_the_claim);
    assert_eq!(finished.code, Some(1));
    assert!(finished.stderr.contains("has lost its lock"));
    assert_eq!(trial.run_to_the_end(&setup, "rerun").await, 24);
}

#[tokio::test]
#[ignore = "needs ptrace"]
async fn a_disk_that_has_no_sync_takes_the_inbox() {
    let mut trial = Trial::of_inbox().await;
    trial.lacks = &[("fsync", EOPNOTSUPP)];
    let setup = trial.new_directory().await;
    assert_eq!(trial.run_to_the_end(&setup, "first run").await, 18);
    assert_eq!(trial.run_to_the_end(&setup, "rerun").await, 0);
}

#[tokio::test]
#[ignore = "needs ptrace"]
async fn overlapping_runs_are_kept_apart_on_a_disk_that_has_no_locks() {
    let mut trial = Trial::of_inbox().await;
    for id in trial.sandbox.add_to_inbox(30).await {
        let file = json!([{ "name": "id", "content": id }]);
        trial.sandbox.add_files(&id, file).await;
        trial.packages.push(id);
    }
    trial.packages.sort();
    for lacks in [&[("flock", ENOLCK)], &[("flock", ENOSYS)]] {
        let downloads_before = trial.sandbox.stat("downloads").await;
        let setup = trial.new_directory().await;
        let run = || trial.run(&setup, &trial.proxy, Disk::new(lacks, None));
        let runs = futures_util::future::join_all([run(), run(), run()]).await;
        for (finished, _) in runs {
            assert_eq!(finished.code, Some(0), "{}", finished.stderr);
        }
        let handed = fs::read_to_string(setup.path("handed")).unwrap();
        let mut handed = Vec::from_iter(handed.lines());
        handed.sort_unstable();
        assert_eq!(handed, trial.packages);
        assert_eq!(trial.sandbox.stat("downloads").await - downloads_before, 31);
    }
}
