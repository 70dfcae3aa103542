//! An open connection to another host, whose bytes are counted and not read.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use tokio::io::{AsyncRead, AsyncWrite, copy_bidirectional_with_sizes};
use tokio::net::TcpStream;
use tokio_util::io::{InspectReader, InspectWriter};
use tokio_util::sync::CancellationToken;

use crate::bandwidth::Throttled;
use crate::proxy::{AccessWatch, LogEntry};
use crate::telemetry::ByteCounts;

/// For each direction.
const BUFFER_BYTES: usize = 64 << 10;
/// Clients keep unused connections open, and the proxy cannot see whether a request is under way.
const IDLE_AT_SHUTDOWN: Duration = Duration::from_secs(5);
const IDLE_CHECKS: u32 = 4;

pub struct Tunnel {
    remote: Throttled<TcpStream>,
    bytes: Arc<ByteCounts>,
    /// It is written when the tunnel ends.
    entry: Arc<LogEntry>,
    access: AccessWatch,
    pub(super) idle: Duration,
}

impl Tunnel {
    pub(super) fn new(
        remote: Throttled<TcpStream>,
        entry: Arc<LogEntry>,
        access: AccessWatch,
        idle: Duration,
    ) -> Self {
        let bytes = Arc::<ByteCounts>::default();
        entry.fields.lock().bytes = Some(bytes.clone());
        Self {
            remote,
            bytes,
            entry,
            access,
            idle,
        }
    }

    /// Waits until a reload leaves the caller without a client, and puts that in the tunnel's log line.
    pub(super) fn revoked(&self) -> impl Future<Output = ()> + use<> {
        let access = self.access.clone();
        // The line must not wait for a connection that outlasts its reply.
        let entry = Arc::downgrade(&self.entry);
        async move {
            let refusal = access.revoked(&[]).await;
            if let Some(entry) = entry.upgrade() {
                entry.note_broken_off(refusal);
            }
        }
    }

    /// Ends when both sides have closed, either fails, nothing has moved for too long, or the client is removed.
    pub async fn relay(
        self,
        mut client: impl AsyncRead + AsyncWrite + Unpin,
        closing: &CancellationToken,
    ) {
        let _entry = self.entry.clone();
        let idle = self.idle;
        let revoked = self.revoked();
        let (mut remote, bytes) = self.into_counted();
        let drained = async {
            closing.cancelled().await;
            quiet_for(&bytes, IDLE_AT_SHUTDOWN).await;
        };
        tokio::select! {
            biased;
            () = revoked => {}
            _ = copy_bidirectional_with_sizes(&mut client, &mut remote, BUFFER_BYTES, BUFFER_BYTES) => {}
            () = quiet_for(&bytes, idle) => {}
            () = drained => {}
        }
    }

    pub(super) fn into_counted(
        self,
    ) -> (
        impl AsyncRead + AsyncWrite + Unpin + Send + 'static,
        Arc<ByteCounts>,
    ) {
        let up = self.bytes.clone();
        let down = self.bytes.clone();
        let remote = InspectWriter::new(self.remote, move |data| {
            _ = up.up.fetch_add(data.len() as u64, Relaxed)
        });
        (
            InspectReader::new(remote, move |data| {
                _ = down.down.fetch_add(data.len() as u64, Relaxed)
            }),
            self.bytes,
        )
    }
}

pub(super) async fn quiet_for(bytes: &ByteCounts, idle: Duration) {
    let mut seen = bytes.totals();
    let mut quiet_checks = 0;
    while quiet_checks < IDLE_CHECKS {
        tokio::time::sleep(idle / IDLE_CHECKS).await;
        let totals = bytes.totals();
        quiet_checks = if std::mem::replace(&mut seen, totals) == totals {
            quiet_checks + 1
        } else {
            0
        };
    }
}
