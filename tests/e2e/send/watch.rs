//! Measures what a command opens and reads on the disk.

use std::collections::{BTreeSet, HashMap};
use std::path::PathBuf;

use nix::sys::inotify::{AddWatchFlags, InitFlags, Inotify, WatchDescriptor};

use crate::support::process::{BINARY, Finished, finish};
use crate::support::rig::Rig;

/// Holds what one run of a command has done to the files in `dailies`.
pub struct Accesses {
    pub finished: Finished,
    pub opened: BTreeSet<String>,
    pub read: BTreeSet<String>,
    /// Counts the bytes that the process has read from all files, its own state included.
    pub bytes_read: u64,
}

/// Runs a command that must succeed.
pub async fn watched(rig: &Rig, args: &[&str]) -> Accesses {
    let inotify = Inotify::init(InitFlags::IN_NONBLOCK).unwrap();
    let mut folders = HashMap::<WatchDescriptor, PathBuf>::new();
    for entry in walkdir::WalkDir::new(rig.setup.path("dailies")) {
        let path = entry.unwrap().into_path();
        if path.is_dir() {
            let events = AddWatchFlags::IN_OPEN | AddWatchFlags::IN_ACCESS;
            let below = path.strip_prefix(rig.setup.path("")).unwrap().to_owned();
            folders.insert(inotify.add_watch(&path, events).unwrap(), below);
        }
    }
    // Linux adds the counters of a process that has ended to those of its parent.
    let script = r#""$0" "$@" && grep rchar /proc/$$/io > io"#;
    let command = [&["-c", script, BINARY], args].concat();
    let finished = finish(&mut rig.setup.command("sh", &command)).await;
    assert_eq!(finished.code, Some(0), "{}", finished.stderr);
    let io = std::fs::read_to_string(rig.setup.path("io")).unwrap();
    let mut accesses = Accesses {
        finished,
        opened: BTreeSet::new(),
        read: BTreeSet::new(),
        bytes_read: io.trim_start_matches("rchar:").trim().parse().unwrap(),
    };
    while let Ok(events) = inotify.read_events() {
        for event in events {
            if event.mask.contains(AddWatchFlags::IN_ISDIR) {
                continue;
            }
            let path = folders[&event.wd].join(event.name.unwrap());
            let path = path.to_str().unwrap().to_owned();
            if event.mask.contains(AddWatchFlags::IN_OPEN) {
                accesses.opened.insert(path);
            } else {
                accesses.read.insert(path);
            }
        }
    }
    accesses
}
