//! Standard error, written in batches by its own thread, so that a slow reader delays no request.

use std::io::{self, ErrorKind, Write};
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::Duration;

use parking_lot::{Condvar, Mutex};

const MAX_BACKLOG_BYTES: usize = 8 << 20;
const BATCH_INTERVAL: Duration = Duration::from_millis(10);

static BACKLOG: Mutex<Vec<u8>> = Mutex::new(Vec::new());
/// The batch being written. Holding it keeps batches in order.
static BATCH: Mutex<Vec<u8>> = Mutex::new(Vec::new());
static FILLED: Condvar = Condvar::new();
static DROPPED: AtomicU64 = AtomicU64::new(0);

pub(super) fn start() {
    std::thread::spawn(|| {
        loop {
            FILLED.wait_while(&mut BACKLOG.lock(), |backlog| backlog.is_empty());
            write_batch();
            if let dropped @ 1.. = DROPPED.swap(0, Relaxed) {
                tracing::warn!(
                    "{dropped} log lines were dropped, because standard error is not being read fast enough"
                );
            }
            std::thread::sleep(BATCH_INTERVAL);
        }
    });
}

fn write_batch() {
    let mut batch = BATCH.lock();
    std::mem::swap(&mut *batch, &mut *BACKLOG.lock());
    let mut rest = &batch[..];
    while !rest.is_empty() {
        match io::stderr().write(rest) {
            Ok(written @ 1..) => rest = &rest[written..],
            // A process that shares the pipe, such as Node under `run`, may have made it non-blocking.
            Err(error)
                if matches!(error.kind(), ErrorKind::WouldBlock | ErrorKind::Interrupted) =>
            {
                std::thread::sleep(BATCH_INTERVAL);
            }
            // There is nowhere to report that standard error is closed.
            _ => break,
        }
    }
    batch.clear();
}

/// Writes what is left, but does not let a stuck reader keep the process from ending.
pub fn flush() {
    let (done, written) = std::sync::mpsc::channel();
    std::thread::spawn(move || {
        write_batch();
        done.send(())
    });
    let _ = written.recv_timeout(Duration::from_secs(5));
}

/// A line for people, with no time or level, in its place among the log's lines.
pub fn write_plain_line(line: &str) {
    let _ = Writer.write_all(format!("{line}\n").as_bytes());
}

pub(super) struct Writer;

impl Write for Writer {
    fn write(&mut self, line: &[u8]) -> io::Result<usize> {
        let mut backlog = BACKLOG.lock();
        if backlog.len() > MAX_BACKLOG_BYTES {
            DROPPED.fetch_add(1, Relaxed);
        } else {
            backlog.extend_from_slice(line);
            FILLED.notify_one();
        }
        Ok(line.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}
