//! The thread that writes the audit log, so that a slow or full disk delays no call.
//!
//! It opens the file for each line. So a file that was rotated or deleted is replaced at once, with or without SIGHUP.

use std::collections::VecDeque;
use std::fmt::Display;
use std::fs::File;
use std::io::{self, Seek, Write};
use std::sync::{Arc, Once};
use std::time::Duration;

use parking_lot::{Condvar, Mutex};
use prometheus_client::metrics::counter::Counter;

use crate::config::AuditDestination;
use crate::platform;
use crate::telemetry::sink;

const MAX_BACKLOG_BYTES: usize = 8 << 20;
const FLUSH_TIMEOUT: Duration = Duration::from_secs(2);

static BACKLOG: Mutex<Backlog> = Mutex::new(Backlog {
    jobs: VecDeque::new(),
    bytes: 0,
});
static CHANGED: Condvar = Condvar::new();
static START: Once = Once::new();

/// A job stays here until it is done.
struct Backlog {
    jobs: VecDeque<Arc<Job>>,
    bytes: usize,
}

pub struct Job {
    /// The line, without its line ending.
    pub text: String,
    pub destination: Arc<AuditDestination>,
    pub unwritten_lines: Counter,
}

pub fn enqueue(job: Job) {
    START.call_once(|| drop(std::thread::spawn(write_all_jobs)));
    let mut backlog = BACKLOG.lock();
    if backlog.bytes > MAX_BACKLOG_BYTES {
        return job.give_up("its disk or its reader is too slow");
    }
    backlog.bytes += job.text.len();
    backlog.jobs.push_back(job.into());
    CHANGED.notify_all();
}

/// Waits for the lines that are left, but does not let a stuck disk keep the process from ending.
pub fn flush() {
    let mut backlog = BACKLOG.lock();
    CHANGED.wait_while_for(
        &mut backlog,
        |backlog| !backlog.jobs.is_empty(),
        FLUSH_TIMEOUT,
    );
    for job in &backlog.jobs {
        job.give_up("the proxy has stopped before its disk or its reader took the line");
    }
}

fn write_all_jobs() {
    loop {
        let job = {
            let mut backlog = BACKLOG.lock();
            CHANGED.wait_while(&mut backlog, |backlog| backlog.jobs.is_empty());
            backlog.jobs[0].clone()
        };
        if let Err(error) = job.write() {
            job.give_up(error);
        }
        let mut backlog = BACKLOG.lock();
        backlog.jobs.pop_front();
        backlog.bytes -= job.text.len();
        CHANGED.notify_all();
    }
}

impl Job {
    fn write(&self) -> io::Result<()> {
        // A line goes out in one write, so that processes which share a file do not mix theirs.
        let line = format!("{}\n", self.text);
        match &*self.destination {
            AuditDestination::File(path) => {
                append_whole(platform::append_to_private_file(path)?, line.as_bytes())
            }
            AuditDestination::StandardOutput => io::stdout().write_all(line.as_bytes()),
            AuditDestination::StandardError => {
                sink::write_plain_line(&self.text);
                Ok(())
            }
        }
    }

    /// Puts the line into the ordinary log, so that the event is not lost.
    fn give_up(&self, cause: impl Display) {
        self.unwritten_lines.inc();
        tracing::error!(
            line = self.text,
            "cannot write a line of the audit log: {cause}"
        );
    }
}

/// Takes back a line of which the disk has room for only a part, since half a line would stop jq.
fn append_whole(mut file: File, line: &[u8]) -> io::Result<()> {
    let written = file.write(line)?;
    // This has nothing to write unless the first write was short, and then it gives the cause.
    let Err(error) = file.write_all(&line[written..]) else {
        return Ok(());
    };
    let end = file.stream_position()?;
    // Another process may have appended a line of its own meanwhile.
    if file.metadata()?.len() == end {
        file.set_len(end.saturating_sub(written as u64))?;
    }
    Err(error)
}
