//! Relays bytes between a client and another host. The bytes are counted, but not read.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use tokio::io::{AsyncRead, AsyncWrite, copy_bidirectional_with_sizes};
use tokio::net::TcpStream;
use tokio_util::io::{InspectReader, InspectWriter};
use tokio_util::sync::CancellationToken;

use crate::bandwidth::Throttled;
use crate::proxy::access_watch::AccessWatch;
use crate::proxy::log_entry::LogEntry;
use crate::telemetry::ByteCounts;

/// Sets the size of the buffer for each direction.
const BUFFER_BYTES: usize = 64 << 10;
/// Limits how long a tunnel may stay idle during a shutdown. Clients keep unused connections open,
/// which would delay the shutdown. The proxy cannot read a tunnel, so idleness is its only sign
/// that no request is under way.
const IDLE_TIMEOUT_AT_SHUTDOWN: Duration = Duration::from_secs(5);
/// Sets how many checks in a row must find the byte counts unchanged before a tunnel counts as
/// idle. The checks are spread evenly over the idle timeout.
const IDLE_CHECKS: u32 = 4;

/// Holds an open connection to another host.
pub struct Tunnel {
    remote: Throttled<TcpStream>,
    bytes: Arc<ByteCounts>,
    /// Keeps the log entry from being written until the tunnel ends.
    entry: Arc<LogEntry>,
    /// Notices when a reload takes away the caller's access.
    access_watch: AccessWatch,
    pub(super) idle_timeout: Duration,
}

impl Tunnel {
    pub(super) fn new(
        remote: Throttled<TcpStream>,
        entry: Arc<LogEntry>,
        access_watch: AccessWatch,
        idle_timeout: Duration,
    ) -> Self {
        // The log entry shares the counts, so that its line shows the final numbers.
        let bytes = Arc::<ByteCounts>::default();
        entry.fields.lock().tunnel_bytes = Some(bytes.clone());
        Self {
            remote,
            bytes,
            entry,
            access_watch,
            idle_timeout,
        }
    }

    /// Returns a future that waits until a reload takes away the caller's access, and then records
    /// the refusal in the tunnel's log entry.
    pub(super) fn revoked(&self) -> impl Future<Output = ()> + use<> {
        let access_watch = self.access_watch.clone();
        // The future holds the log entry weakly, because the entry is written when its last strong
        // reference is dropped. `plain.rs` forwards a single request over a tunnel, and there the
        // future can outlast the reply. A strong reference would delay that request's log line.
        let entry = Arc::downgrade(&self.entry);
        async move {
            // The watch checks the caller and a list of its calls to MASV. A tunnel makes no such
            // calls, so the list is empty.
            let refusal = access_watch.wait_until_forbidden(&[]).await;
            if let Some(entry) = entry.upgrade() {
                entry.note_broken_off(refusal);
            }
        }
    }

    /// Copies bytes in both directions. Returns when both sides have closed, either side fails, the
    /// tunnel has been idle for too long, or the caller has lost its access.
    ///
    /// `closing` is cancelled when the proxy shuts down, which shortens the idle timeout.
    pub async fn relay(
        self,
        mut client: impl AsyncRead + AsyncWrite + Unpin,
        closing: &CancellationToken,
    ) {
        // `into_counted` consumes `self`. This clone keeps the log entry from being written before
        // the relay ends.
        let _entry = self.entry.clone();
        let idle_timeout = self.idle_timeout;
        let revoked = self.revoked();
        let (mut remote, bytes) = self.into_counted();
        let idle_at_shutdown = async {
            closing.cancelled().await;
            wait_until_idle(&bytes, IDLE_TIMEOUT_AT_SHUTDOWN).await;
        };
        let copying =
            copy_bidirectional_with_sizes(&mut client, &mut remote, BUFFER_BYTES, BUFFER_BYTES);
        // `revoked` is polled first, so that no more bytes are copied once it is ready.
        tokio::select! {
            biased;
            () = revoked => {}
            _ = copying => {}
            () = wait_until_idle(&bytes, idle_timeout) => {}
            () = idle_at_shutdown => {}
        }
    }

    /// Returns two things: the connection to the other host, wrapped so that it counts the bytes
    /// that pass, and the counts that it updates.
    pub(super) fn into_counted(
        self,
    ) -> (
        impl AsyncRead + AsyncWrite + Unpin + Send + 'static,
        Arc<ByteCounts>,
    ) {
        let bytes = self.bytes.clone();
        let remote = InspectWriter::new(self.remote, move |data| {
            bytes.up.fetch_add(data.len() as u64, Relaxed);
        });
        let bytes = self.bytes.clone();
        let remote = InspectReader::new(remote, move |data| {
            bytes.down.fetch_add(data.len() as u64, Relaxed);
        });
        (remote, self.bytes)
    }
}

/// Waits until `bytes` has not changed for `idle_timeout`.
pub(super) async fn wait_until_idle(bytes: &ByteCounts, idle_timeout: Duration) {
    let mut previous_totals = bytes.totals();
    let mut idle_checks = 0;
    while idle_checks < IDLE_CHECKS {
        tokio::time::sleep(idle_timeout / IDLE_CHECKS).await;
        let totals = bytes.totals();
        if totals == previous_totals {
            idle_checks += 1;
        } else {
            previous_totals = totals;
            idle_checks = 0;
        }
    }
}
