//! Writes the audit log in a separate thread, so that a slow or full disk delays no call.
//!
//! The thread opens the file anew for each line. So if the file has been rotated or deleted, the
//! next line creates a new file, and nobody has to send `SIGHUP`.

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

/// Limits the total size of the waiting lines. Further lines go to the ordinary log instead.
const MAX_BACKLOG_BYTES: usize = 8 << 20;
const FLUSH_TIMEOUT: Duration = Duration::from_secs(2);

static BACKLOG: Mutex<Backlog> = Mutex::new(Backlog {
    jobs: VecDeque::new(),
    bytes: 0,
});
static BACKLOG_CHANGED: Condvar = Condvar::new();
static START_THREAD: Once = Once::new();

/// Queues the lines to write. A job stays in the queue while it is being written, so that [`flush`]
/// waits for it too.
struct Backlog {
    jobs: VecDeque<Arc<Job>>,
    /// Counts the bytes of text in `jobs`.
    bytes: usize,
}

/// Holds one line to write, and its destination.
pub struct Job {
    /// Holds the line, without its line ending.
    pub text: String,
    pub destination: Arc<AuditDestination>,
    /// Refers to the metric that counts this line if the line cannot be written.
    pub unwritten_lines: Counter,
}

/// Queues `job` for the writer thread, which the first call starts. If the backlog is full, the
/// line goes to the ordinary log instead.
pub fn enqueue(job: Job) {
    START_THREAD.call_once(|| {
        std::thread::spawn(write_all_jobs);
    });
    let mut backlog = BACKLOG.lock();
    if backlog.bytes > MAX_BACKLOG_BYTES {
        job.give_up("its disk or its reader is too slow");
        return;
    }
    backlog.bytes += job.text.len();
    backlog.jobs.push_back(job.into());
    BACKLOG_CHANGED.notify_all();
}

/// Waits until the queued lines are written, but at most [`FLUSH_TIMEOUT`], so that a stuck disk
/// cannot keep the process from ending. Lines that remain go to the ordinary log.
pub fn flush() {
    let mut backlog = BACKLOG.lock();
    BACKLOG_CHANGED.wait_while_for(
        &mut backlog,
        |backlog| !backlog.jobs.is_empty(),
        FLUSH_TIMEOUT,
    );
    for job in &backlog.jobs {
        job.give_up("the proxy has stopped before its disk or its reader took the line");
    }
}

/// Writes the queued lines in order, for as long as the process runs.
fn write_all_jobs() {
    loop {
        // The lock is released before the write, so that a slow disk cannot block `enqueue`.
        let job = {
            let mut backlog = BACKLOG.lock();
            BACKLOG_CHANGED.wait_while(&mut backlog, |backlog| backlog.jobs.is_empty());
            backlog.jobs[0].clone()
        };
        if let Err(error) = job.write() {
            job.give_up(error);
        }
        let mut backlog = BACKLOG.lock();
        backlog.jobs.pop_front();
        backlog.bytes -= job.text.len();
        BACKLOG_CHANGED.notify_all();
    }
}

impl Job {
    fn write(&self) -> io::Result<()> {
        // The line and its ending go out in one write, so that the lines of processes which share a
        // file do not get mixed up.
        let line = format!("{}\n", self.text);
        match &*self.destination {
            AuditDestination::File(path) => {
                append_whole(platform::append_to_private_file(path)?, line.as_bytes())
            }
            AuditDestination::StandardOutput => io::stdout().write_all(line.as_bytes()),
            AuditDestination::StandardError => {
                // The ordinary log goes to standard error too, so the line joins that log's queue.
                sink::write_plain_line(&self.text);
                Ok(())
            }
        }
    }

    /// Counts the line as unwritten, and puts it into the ordinary log so that the event is not
    /// lost.
    fn give_up(&self, cause: impl Display) {
        self.unwritten_lines.inc();
        tracing::error!(
            line = self.text,
            "cannot write a line of the audit log: {cause}"
        );
    }
}

/// Appends `line` to `file`. If the disk has room for only a part of the line, that part is removed
/// again, because half a line would make a reader such as jq stop.
fn append_whole(mut file: File, line: &[u8]) -> io::Result<()> {
    let written = file.write(line)?;
    // Usually nothing is left to write. After a short write, this second write either finishes the
    // line or returns the error that explains the short write.
    let Err(error) = file.write_all(&line[written..]) else {
        return Ok(());
    };
    let end_of_partial_line = file.stream_position()?;
    // If the file goes on after the partial line, another process has appended a line in the
    // meantime. The partial line then stays, because truncating would remove the other line too.
    if file.metadata()?.len() == end_of_partial_line {
        file.set_len(end_of_partial_line.saturating_sub(written as u64))?;
    }
    Err(error)
}
