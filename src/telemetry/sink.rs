//! Writes the log to standard error.
//!
//! A separate thread writes the lines in batches. So no request is delayed if the process that
//! reads standard error is slow.

use std::io::{self, ErrorKind, Write};
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::Duration;

use parking_lot::{Condvar, Mutex};

/// Limits the total size of the lines that wait to be written. Further lines are dropped and
/// counted.
const MAX_BACKLOG_BYTES: usize = 8 << 20;
/// Sets the pause after each batch, and before a blocked write is retried.
const BATCH_INTERVAL: Duration = Duration::from_millis(10);
const FLUSH_TIMEOUT: Duration = Duration::from_secs(5);

/// Holds the lines that wait for the next batch.
static BACKLOG: Mutex<Vec<u8>> = Mutex::new(Vec::new());
/// Holds the batch that is being written. Its lock is held during the write, which keeps the
/// batches in order.
static BATCH: Mutex<Vec<u8>> = Mutex::new(Vec::new());
/// Wakes the writing thread when a line has been added to the backlog.
static LINE_ADDED: Condvar = Condvar::new();
static DROPPED_LINES: AtomicU64 = AtomicU64::new(0);

/// Starts the thread that writes the backlog.
pub(super) fn start() {
    std::thread::spawn(|| {
        loop {
            LINE_ADDED.wait_while(&mut BACKLOG.lock(), |backlog| backlog.is_empty());
            write_batch();
            let dropped = DROPPED_LINES.swap(0, Relaxed);
            if dropped > 0 {
                tracing::warn!(
                    "{dropped} log lines were dropped, because standard error is not being read \
                     fast enough"
                );
            }
            // The pause lets lines collect, so that one write carries many lines.
            std::thread::sleep(BATCH_INTERVAL);
        }
    });
}

/// Takes all lines from the backlog, and writes them to standard error.
fn write_batch() {
    let mut batch = BATCH.lock();
    std::mem::swap(&mut *batch, &mut *BACKLOG.lock());
    let mut rest = &batch[..];
    while !rest.is_empty() {
        match io::stderr().write(rest) {
            Ok(written) if written > 0 => rest = &rest[written..],
            // A write that was interrupted or would block is retried after a pause. Another process
            // that shares standard error can make it non-blocking, as Node does under `masv-proxy
            // run`.
            Err(error)
                if matches!(error.kind(), ErrorKind::WouldBlock | ErrorKind::Interrupted) =>
            {
                std::thread::sleep(BATCH_INTERVAL);
            }
            // Standard error is closed or broken. The batch is dropped, as there is nowhere to
            // report the error.
            _ => break,
        }
    }
    batch.clear();
}

/// Writes the lines that are left. This function waits at most [`FLUSH_TIMEOUT`], so that a stuck
/// reader cannot keep the process from ending.
pub fn flush() {
    // A write cannot be given a timeout, so another thread writes while this thread waits.
    let (done_sender, done_receiver) = std::sync::mpsc::channel();
    std::thread::spawn(move || {
        write_batch();
        done_sender.send(())
    });
    // After a timeout, the unwritten lines are given up.
    let _ = done_receiver.recv_timeout(FLUSH_TIMEOUT);
}

/// Writes `line` without a time or a level, in order with the lines of the log.
pub fn write_plain_line(line: &str) {
    // `Writer` never fails.
    let _ = Writer.write_all(format!("{line}\n").as_bytes());
}

/// Adds lines to the backlog. Each call of `write` must pass one whole line, because a full backlog
/// drops what one call passes and counts that as one line.
pub(super) struct Writer;

impl Write for Writer {
    fn write(&mut self, line: &[u8]) -> io::Result<usize> {
        let mut backlog = BACKLOG.lock();
        if backlog.len() > MAX_BACKLOG_BYTES {
            DROPPED_LINES.fetch_add(1, Relaxed);
        } else {
            backlog.extend_from_slice(line);
            LINE_ADDED.notify_one();
        }
        Ok(line.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}
