//! Nights of a job with `send --new`, on a real folder whose files and whose runs go wrong at random.
//!
//! Every finished version of a file has a number of its own, and ends with [`END`]. So the packages
//! show whether a version came twice, never, or cut.

use std::collections::{BTreeMap, BTreeSet};
use std::fs::{self, File};
use std::io::{Read, Write};
use std::path::PathBuf;
use std::time::SystemTime;

use rand::rngs::StdRng;
use rand::seq::{IndexedRandom, SliceRandom};
use rand::{RngExt, SeedableRng};

use super::process::Process;
use super::rig::{END_NOTED, Rig, STORAGE, Way};
use super::{Setup, json};

const END: &str = "the end";
const PART_BYTES: usize = 4096;

/// Names a version of a file by its path and its whole contents.
type Version = (String, String);

#[derive(Clone, Copy, Debug)]
enum Change {
    Add,
    /// The file gets other contents, but keeps its size and its date.
    Rewrite,
    Touch,
    Rename,
    Remove,
    StartCopy,
    /// Each file that is being copied grows, and perhaps is finished.
    ContinueCopies,
}

/// Says what happens to one night's run.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
enum Event {
    Nothing,
    Killed,
    KilledWhileFinalizing,
    Overlap,
    ApiOutage,
    StorageOutage,
    LostReply,
    FileChanges,
    KilledAndStoreLost,
    ProxyCrashes,
}

const EVENTS: [Event; 10] = [
    Event::Nothing,
    Event::Killed,
    Event::KilledWhileFinalizing,
    Event::Overlap,
    Event::ApiOutage,
    Event::StorageOutage,
    Event::LostReply,
    Event::FileChanges,
    Event::KilledAndStoreLost,
    Event::ProxyCrashes,
];

struct Nights {
    rig: Rig,
    random: StdRng,
    /// Counts the versions and the names that have been used.
    serial: u32,
    /// Holds the finished files that are on the disk.
    finished: BTreeMap<String, String>,
    /// Holds the files that are being copied, which are open for writing.
    copying: BTreeMap<String, File>,
    /// Holds every finished version that has ever been on the disk.
    ever_finished: BTreeSet<Version>,
    /// Holds the versions that were on the disk when a run exited with 0.
    due: BTreeSet<Version>,
    /// Counts the runs by their event and their exit code.
    runs: BTreeMap<(Event, Option<i32>), u32>,
}

/// Plays `count` nights, and panics unless each finished version was delivered exactly once, no cut
/// file was mailed, and no draft is left. Returns a summary.
pub async fn play(program: &str, way: Way, seed: u64, count: usize) -> String {
    let rig = Rig::start_program(way, program).await;
    let parts = json!({ "min_chunk_size": PART_BYTES, "max_chunk_size": PART_BYTES });
    rig.sandbox.set(parts).await;
    fs::create_dir(rig.setup.path("dailies")).unwrap();
    let mut nights = Nights {
        rig,
        random: StdRng::seed_from_u64(seed),
        serial: 0,
        finished: BTreeMap::new(),
        copying: BTreeMap::new(),
        ever_finished: BTreeSet::new(),
        due: BTreeSet::new(),
        runs: BTreeMap::new(),
    };
    let mut events = Vec::from_iter(EVENTS.into_iter().cycle().take(count));
    events.shuffle(&mut nights.random);
    for (night, event) in events.into_iter().enumerate() {
        nights.work_for_a_day();
        nights.run(night, event).await;
    }
    while !nights.copying.is_empty() {
        nights.change(Change::ContinueCopies);
    }
    nights.run(count, Event::Nothing).await;
    nights.check().await
}

impl Nights {
    fn path(&self, name: &str) -> PathBuf {
        self.rig.setup.path(name).into()
    }

    fn new_name(&mut self) -> String {
        self.serial += 1;
        let folder = format!("dailies/card {}", self.random.random_range(0..3));
        fs::create_dir_all(self.path(&folder)).unwrap();
        format!("{folder}/{}.mov", self.serial)
    }

    /// Returns `length` bytes that no other version starts with.
    fn new_frames(&mut self, length: usize) -> String {
        self.serial += 1;
        format!("{:07} ", self.serial).repeat(length / 8 + 1)[..length].to_owned()
    }

    fn any_length(&mut self) -> usize {
        self.random.random_range(8..3 * PART_BYTES)
    }

    fn note_finished(&mut self, name: String) {
        let contents = fs::read_to_string(self.path(&name)).unwrap();
        self.ever_finished.insert((name.clone(), contents.clone()));
        self.finished.insert(name, contents);
    }

    fn work_for_a_day(&mut self) {
        use Change::*;
        let changes = [
            Add,
            Rewrite,
            Touch,
            Rename,
            Remove,
            StartCopy,
            ContinueCopies,
        ];
        for _ in 0..self.random.random_range(0..5) {
            let change = *changes.choose(&mut self.random).unwrap();
            self.change(change);
        }
    }

    /// Makes a change, and returns the path of the finished file that it has added, if any.
    fn change(&mut self, change: Change) -> Option<String> {
        let names = Vec::from_iter(self.finished.keys().cloned());
        match (change, names.choose(&mut self.random)) {
            (Change::StartCopy, _) => {
                let name = self.new_name();
                let mut file = File::create(self.path(&name)).unwrap();
                let length = self.any_length();
                file.write_all(self.new_frames(length).as_bytes()).unwrap();
                self.copying.insert(name, file);
            }
            (Change::ContinueCopies, _) => {
                for (name, mut file) in std::mem::take(&mut self.copying) {
                    file.write_all(b"more").unwrap();
                    if self.random.random_bool(0.5) {
                        self.copying.insert(name, file);
                    } else {
                        file.write_all(END.as_bytes()).unwrap();
                        self.note_finished(name);
                    }
                }
            }
            (Change::Add, _) | (_, None) => {
                let name = self.new_name();
                let length = self.any_length();
                fs::write(self.path(&name), self.new_frames(length) + END).unwrap();
                self.note_finished(name.clone());
                return Some(name);
            }
            (Change::Rewrite, Some(name)) => self.rewrite(name),
            (Change::Touch, Some(name)) => {
                let file = File::open(self.path(name)).unwrap();
                file.set_modified(SystemTime::now()).unwrap();
            }
            (Change::Rename, Some(name)) => {
                let new_name = self.new_name();
                fs::rename(self.path(name), self.path(&new_name)).unwrap();
                self.finished.remove(name);
                self.note_finished(new_name);
            }
            (Change::Remove, Some(name)) => {
                fs::remove_file(self.path(name)).unwrap();
                self.finished.remove(name);
            }
        }
        None
    }

    fn rewrite(&mut self, name: &str) {
        let path = self.path(name);
        let before = fs::metadata(&path).unwrap();
        let frames = self.new_frames(before.len() as usize - END.len());
        let mut file = File::create(path).unwrap();
        file.write_all((frames + END).as_bytes()).unwrap();
        file.set_modified(before.modified().unwrap()).unwrap();
        self.note_finished(name.to_owned());
    }

    fn spawn(&self, night: usize) -> Process {
        let name = format!("Dailies {night}");
        let flags = [
            "--new",
            "--min-age=0s",
            "--to",
            "edit@example.com",
            "--name",
            &name,
        ];
        self.rig
            .setup
            .spawn(&[&["send", "dailies"], &flags[..]].concat())
    }

    /// Returns the fault that `event` needs, if any.
    fn fault_for(&mut self, event: Event) -> Option<serde_json::Value> {
        let calls = ["team-main/packages", "/files", "/finalize"];
        let any_call = *calls.choose(&mut self.random).unwrap();
        Some(match event {
            Event::Nothing | Event::Killed | Event::Overlap | Event::KilledWhileFinalizing => {
                return None;
            }
            Event::ApiOutage => json!({ "path": any_call, "status": 503, "times": 10_000 }),
            Event::StorageOutage => {
                let skip = self.random.random_range(0..4);
                json!({ "path": STORAGE, "skip": skip, "status": 503, "times": 10_000 })
            }
            Event::LostReply => {
                let skip = self.random.random_range(0..2);
                json!({ "method": "POST", "path": any_call, "skip": skip, "drop": "after" })
            }
            Event::FileChanges => json!({ "path": "/system/packages/spec", "hold": true }),
            Event::KilledAndStoreLost | Event::ProxyCrashes => {
                json!({ "method": "PUT", "path": STORAGE, "hold": true })
            }
        })
    }

    async fn run(&mut self, night: usize, event: Event) {
        // A run that is to be disturbed needs something to send.
        let added = match event {
            Event::Nothing => None,
            _ => self.change(Change::Add),
        };
        if let Some(fault) = self.fault_for(event) {
            self.rig.sandbox.fault(fault).await;
        }
        let mut seen = self.finished.clone();
        let mut run = self.start_and_disturb(night, event, added.as_deref()).await;
        let code = run.exit_code().await;
        self.rig.sandbox.clear_faults().await;
        self.rig.sandbox.release().await;

        let may_fail = !matches!(event, Event::Nothing | Event::Overlap | Event::LostReply);
        assert!(
            code == Some(0) || (may_fail && code != Some(2)),
            "night {night}, {event:?}: {}",
            run.output()
        );
        if code == Some(0) {
            // A version that was replaced during the run may have been found in either form.
            seen.retain(|name, contents| self.finished.get(name) == Some(contents));
            self.due.extend(seen);
        }
        *self.runs.entry((event, code)).or_default() += 1;
    }

    async fn start_and_disturb(
        &mut self,
        night: usize,
        event: Event,
        added: Option<&str>,
    ) -> Process {
        self.rig.sandbox.take_calls().await;
        let calls_before = self.rig.sandbox.stat("requests").await;
        let parts_before = self.rig.sandbox.stat("storage_requests").await;
        let mut run = self.spawn(night);
        let sandbox = &self.rig.sandbox;
        match event {
            Event::Nothing | Event::ApiOutage | Event::StorageOutage | Event::LostReply => {}
            Event::Killed => {
                let calls = calls_before + self.random.random_range(1..12);
                if run
                    .runs_until(async || sandbox.stat("requests").await >= calls)
                    .await
                {
                    run.kill().await;
                }
            }
            Event::KilledWhileFinalizing => {
                if run
                    .runs_until(async || self.rig.has_in_ledger(END_NOTED))
                    .await
                {
                    run.kill().await;
                }
            }
            Event::Overlap => {
                let mut other = self.spawn(night);
                assert_eq!(
                    other.exit_code().await,
                    Some(0),
                    "night {night}: {}",
                    other.output()
                );
            }
            Event::FileChanges => {
                self.rig.wait_for("GET", "/system/packages/spec", 1).await;
                self.rewrite(added.unwrap());
                self.rig.sandbox.release().await;
            }
            Event::KilledAndStoreLost | Event::ProxyCrashes => {
                // A draft can be found again only once the ledger names it. The run ends by itself
                // if a part of an earlier night's upload has used up the fault.
                let is_under_way = async || {
                    sandbox.stat("storage_requests").await > parts_before
                        && self.rig.has_in_ledger(END_NOTED)
                };
                if !run.runs_until(is_under_way).await {
                    assert_eq!(
                        run.exit_code().await,
                        Some(0),
                        "night {night}: {}",
                        run.output()
                    );
                    return run;
                }
                match &mut self.rig.proxy {
                    Some(proxy) if event == Event::ProxyCrashes => proxy.crash_and_restart().await,
                    _ => run.kill().await,
                }
                if event == Event::KilledAndStoreLost {
                    self.rig.lose_store().await;
                }
                // A run that goes on must not meet the fault, if the crash came before that struck.
                self.rig.sandbox.clear_faults().await;
                self.rig.sandbox.release().await;
            }
        }
        run
    }

    /// Fetches every package that was mailed, and compares the packages with what was on the disk.
    async fn check(self) -> String {
        let sandbox = &self.rig.sandbox;
        let recipient = Setup::new(&sandbox.origin).ready().await;
        let mails = sandbox.mails().await;
        let mut delivered = BTreeSet::new();
        for mail in &mails {
            let id = mail["package_id"].as_str().unwrap();
            let tar = recipient.get(&format!("/files/packages/{id}/?tar")).await;
            assert_eq!(tar.status, 200, "{}", tar.text());
            for entry in tar::Archive::new(&tar.bytes[..]).entries().unwrap() {
                let mut entry = entry.unwrap();
                let name = entry.path().unwrap().to_str().unwrap().to_owned();
                let mut contents = String::new();
                entry.read_to_string(&mut contents).unwrap();
                if entry.header().entry_type().is_dir() {
                    continue;
                }
                let version = (name.clone(), contents);
                assert!(
                    self.ever_finished.contains(&version),
                    "{name} was mailed cut"
                );
                assert!(
                    delivered.insert(version),
                    "a version of {name} was mailed twice"
                );
            }
        }
        let missing = Vec::from_iter(self.due.difference(&delivered).map(|(name, _)| name));
        assert!(missing.is_empty(), "never delivered: {missing:?}");
        assert_eq!(self.rig.drafts().await, 0, "drafts are left");
        assert_eq!(sandbox.stat("packages_finalized").await, mails.len() as u64);
        format!(
            "{} versions in {} packages; {} were due. Runs by event and exit code: {:?}",
            delivered.len(),
            mails.len(),
            self.due.len(),
            self.runs
        )
    }
}
