//! Open connections to the upstream, and when one may be used again.

use std::collections::VecDeque;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::sync::{Arc, Once, Weak};
use std::time::Duration;

use arc_swap::ArcSwap;
use parking_lot::Mutex;

use super::connect::{Connector, Sender};
use super::http2::{self, MAX_STREAMS};
use super::lease::{Held, Lease};
use super::{Patience, http1};
use crate::clock::Moment;
use crate::failure::{Failure, Reason};

const MAX_IDLE_CONNECTIONS: usize = 512;
/// Under the minute after which load balancers commonly drop an idle connection.
const MAX_IDLE: Duration = Duration::from_secs(50);
/// HTTP/1 cannot tell a request that crossed the server's close from one that was read. So a
/// request that must not be repeated takes only a connection too fresh for any idle timeout.
const MAX_IDLE_UNREPEATABLE: Duration = Duration::from_millis(900);
const SWEEP_INTERVAL: Duration = Duration::from_secs(5);

pub(super) struct Pool {
    pub connector: ArcSwap<Connector>,
    patience: Patience,
    open: Mutex<Open>,
    /// Held while opening a connection that may turn out to serve everyone who is waiting.
    opening: tokio::sync::Mutex<()>,
    may_multiplex: AtomicBool,
    sweeper: Once,
}

#[derive(Default)]
struct Open {
    /// HTTP/1, the last used at the back. Dropping one makes system calls, so that waits for the unlock.
    idle: VecDeque<Idle>,
    /// HTTP/2. Each lease holds a count of its `Arc`.
    shared: Vec<Arc<Shared>>,
}

struct Idle {
    connection: Box<http1::Connection>,
    opened: Moment,
    used: Moment,
}

pub(super) struct Shared {
    pub connection: http2::Connection,
    opened: Moment,
    used: Mutex<Moment>,
}

impl Pool {
    pub fn new(connector: Connector, patience: Patience) -> Self {
        let may_multiplex = connector.origin.is_tls().into();
        Self {
            connector: ArcSwap::from_pointee(connector),
            patience,
            open: Mutex::default(),
            opening: tokio::sync::Mutex::default(),
            may_multiplex,
            sweeper: Once::new(),
        }
    }

    pub async fn lease(self: &Arc<Self>, repeatable: bool, must_be_new: bool) -> Result<Lease, Failure> {
        if must_be_new {
            let _closed = std::mem::take(&mut self.open.lock().idle);
        }
        if let Some(held) = self.take(repeatable) {
            return Ok(Lease::new(held, self.clone(), true));
        }
        // Boxed, so that the handshakes' state does not weigh on every request's future.
        let (held, reused) =
            Box::pin(tokio::time::timeout(self.patience.connect, self.open_new())).await.map_err(|_| {
                Reason::UpstreamTimeout.because(format!(
                    "No connection to {} within {:?} (timeouts.connect). Check the network and HTTPS_PROXY.",
                    self.connector.load().origin,
                    self.patience.connect
                ))
            })??;
        Ok(Lease::new(held, self.clone(), reused))
    }

    fn is_young(&self, now: &Moment, opened: &Moment, used: &Moment) -> bool {
        now.since(opened) < self.patience.connection_age && now.since(used) < MAX_IDLE
    }

    fn is_usable(&self, now: &Moment, idle: &mut Idle) -> bool {
        self.is_young(now, &idle.opened, &idle.used) && idle.connection.is_quiet()
    }

    fn take(&self, repeatable: bool) -> Option<Held> {
        let (now, mut closed) = (Moment::now(), Vec::new());
        let mut open = self.open.lock();
        open.shared.retain(|shared| {
            self.is_young(&now, &shared.opened, &shared.used.lock()) && !shared.connection.is_closed()
        });
        if let Some(shared) = open.shared.iter().find(|shared| Arc::strong_count(shared) <= MAX_STREAMS) {
            *shared.used.lock() = now;
            return Some(Held::Shared(shared.clone()));
        }
        while let Some(mut idle) =
            open.idle.pop_back_if(|last| repeatable || now.since(&last.used) < MAX_IDLE_UNREPEATABLE)
        {
            if self.is_usable(&now, &mut idle) {
                return Some(Held::Exclusive { connection: Some(idle.connection), opened: idle.opened });
            }
            closed.push(idle);
        }
        None
    }

    async fn open_new(&self) -> Result<(Held, bool), Failure> {
        let mut turn = None;
        if self.may_multiplex.load(Relaxed) {
            turn = Some(self.opening.lock().await).filter(|_| self.may_multiplex.load(Relaxed));
            if let Some(shared) = self.open.lock().shared.iter().find(|shared| Arc::strong_count(shared) <= MAX_STREAMS)
            {
                return Ok((Held::Shared(shared.clone()), true));
            }
        }
        let sender = self.connector.load_full().connect().await?;
        self.may_multiplex.store(matches!(sender, Sender::Http2(_)), Relaxed);
        let opened = Moment::now();
        let held = match sender {
            Sender::Http1(connection) => Held::Exclusive { connection: Some(connection), opened },
            Sender::Http2(connection) => {
                let shared = Arc::new(Shared { connection, opened, used: opened.into() });
                self.open.lock().shared.push(shared.clone());
                Held::Shared(shared)
            }
        };
        drop(turn);
        Ok((held, false))
    }

    pub fn retire(&self, connection: &Arc<Shared>) {
        self.open.lock().shared.retain(|shared| !Arc::ptr_eq(shared, connection));
    }

    pub fn keep(self: &Arc<Self>, connection: Box<http1::Connection>, opened: Moment) {
        self.sweeper.call_once(|| drop(tokio::spawn(sweep(Arc::downgrade(self)))));
        let (used, mut open) = (Moment::now(), self.open.lock());
        open.idle.push_back(Idle { connection, opened, used });
        let _closed = if open.idle.len() > MAX_IDLE_CONNECTIONS { open.idle.pop_front() } else { None };
        drop(open);
    }
}

/// No task watches an idle HTTP/1 connection, so one that MASV has closed would keep its socket.
async fn sweep(pool: Weak<Pool>) {
    loop {
        tokio::time::sleep(SWEEP_INTERVAL).await;
        let (Some(pool), now) = (pool.upgrade(), Moment::now()) else { return };
        let mut open = pool.open.lock();
        let mut all = Vec::from(std::mem::take(&mut open.idle));
        open.idle.extend(all.extract_if(.., |idle| pool.is_usable(&now, idle)));
        drop(open);
    }
}
