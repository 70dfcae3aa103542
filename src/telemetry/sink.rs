//! Standard error, written in batches by its own thread, so that a slow reader delays no request.

use std::io::{self, Write};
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

/// `write` must add whole lines.
pub(super) fn append(write: impl FnOnce(&mut Vec<u8>)) {
    let mut backlog = BACKLOG.lock();
    if backlog.len() > MAX_BACKLOG_BYTES {
        DROPPED.fetch_add(1, Relaxed);
        return;
    }
    write(&mut backlog);
    FILLED.notify_one();
}

fn write_batch() {
    let mut batch = BATCH.lock();
    std::mem::swap(&mut *batch, &mut *BACKLOG.lock());
    // There is nowhere to report that standard error is closed.
    let _ = io::stderr().write_all(&batch);
    batch.clear();
}

/// Writes what is left, but does not let a stuck reader keep the process from ending.
pub fn flush() {
    let (done, written) = std::sync::mpsc::channel();
    std::thread::spawn(move || {
        write_batch();
        done.send(())
    });
    let _ = written.recv_timeout(Duration::from_secs(2));
}

pub(super) struct Writer;

impl Write for Writer {
    fn write(&mut self, line: &[u8]) -> io::Result<usize> {
        append(|backlog| backlog.extend_from_slice(line));
        Ok(line.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}
