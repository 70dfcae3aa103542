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
/// During a shutdown, a tunnel is closed once it has been idle for this long. Clients keep unused
/// connections open, and the proxy cannot see whether a request is under way.
const IDLE_TIMEOUT_AT_SHUTDOWN: Duration = Duration::from_secs(5);
/// Sets how often the byte counts are compared within one idle timeout.
const IDLE_CHECKS: u32 = 4;

/// Holds an open connection to another host.
pub struct Tunnel {
    remote: Throttled<TcpStream>,
    bytes: Arc<ByteCounts>,
    /// The log entry is written when the tunnel ends.
    entry: Arc<LogEntry>,
    access: AccessWatch,
    pub(super) idle_timeout: Duration,
}

impl Tunnel {
    pub(super) fn new(
        remote: Throttled<TcpStream>,
        entry: Arc<LogEntry>,
        access: AccessWatch,
        idle_timeout: Duration,
    ) -> Self {
        let bytes = Arc::<ByteCounts>::default();
        entry.fields.lock().bytes = Some(bytes.clone());
        Self {
            remote,
            bytes,
            entry,
            access,
            idle_timeout,
        }
    }

    /// Returns a future that waits until a reload takes away the caller's access, and then records
    /// the refusal in the tunnel's log entry.
    pub(super) fn revoked(&self) -> impl Future<Output = ()> + use<> {
        let access = self.access.clone();
        // The reference is weak, so that the log line is not delayed by a connection that outlasts
        // its reply.
        let entry = Arc::downgrade(&self.entry);
        async move {
            let refusal = access.revoked(&[]).await;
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
        // The log entry is written when it is dropped, so it is kept until the relay ends.
        let _entry = self.entry.clone();
        let idle_timeout = self.idle_timeout;
        let revoked = self.revoked();
        let (mut remote, bytes) = self.into_counted();
        let idle_at_shutdown = async {
            closing.cancelled().await;
            quiet_for(&bytes, IDLE_TIMEOUT_AT_SHUTDOWN).await;
        };
        let copying =
            copy_bidirectional_with_sizes(&mut client, &mut remote, BUFFER_BYTES, BUFFER_BYTES);
        tokio::select! {
            biased;
            () = revoked => {}
            _ = copying => {}
            () = quiet_for(&bytes, idle_timeout) => {}
            () = idle_at_shutdown => {}
        }
    }

    /// Returns the connection to the other host, wrapped so that it counts its bytes, and the
    /// counts.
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
pub(super) async fn quiet_for(bytes: &ByteCounts, idle_timeout: Duration) {
    let mut seen = bytes.totals();
    let mut quiet_checks = 0;
    while quiet_checks < IDLE_CHECKS {
        tokio::time::sleep(idle_timeout / IDLE_CHECKS).await;
        let totals = bytes.totals();
        if totals == seen {
            quiet_checks += 1;
        } else {
            seen = totals;
            quiet_checks = 0;
        }
    }
}
