//! Open connections to the upstream, and when one may be used again.

use std::collections::VecDeque;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::Duration;

use arc_swap::ArcSwap;
use futures_util::FutureExt;
use futures_util::future::Either;
use http::{Request, Response};
use hyper::client::conn::{TrySendError, http1};
use parking_lot::Mutex;

use super::Patience;
use super::connect::{Connector, Sender};
use super::http2::{self, MAX_STREAMS};
use super::payload::Sending;
use super::stall::Source;
use crate::clock::Moment;
use crate::failure::{Failure, Reason, with_causes};

const MAX_IDLE_CONNECTIONS: usize = 512;
/// Under the minute after which load balancers commonly drop an idle connection.
const MAX_IDLE: Duration = Duration::from_secs(50);
/// HTTP/1 cannot tell a request that crossed the server's close from one that was read. So a
/// request that must not be repeated takes only a connection too fresh for any idle timeout.
const MAX_IDLE_UNREPEATABLE: Duration = Duration::from_millis(900);

pub(super) struct Pool {
    pub connector: ArcSwap<Connector>,
    patience: Patience,
    open: Mutex<Open>,
    /// Held while opening a connection that may turn out to serve everyone who is waiting.
    opening: tokio::sync::Mutex<()>,
    may_multiplex: AtomicBool,
}

#[derive(Default)]
struct Open {
    /// HTTP/1, the last used at the back.
    idle: VecDeque<Exclusive>,
    /// HTTP/2. Each lease holds a count of its `Arc`.
    shared: Vec<Arc<Shared>>,
}

struct Exclusive {
    sender: http1::SendRequest<Sending>,
    opened: Moment,
    used: Moment,
}

struct Shared {
    connection: http2::Connection,
    opened: Moment,
    used: Mutex<Moment>,
}

enum Held {
    Exclusive(Exclusive),
    Shared(Arc<Shared>),
}

/// The use of a connection for one call.
pub(super) struct Lease {
    held: Held,
    pool: Arc<Pool>,
    pub reused: bool,
    pub reusable: bool,
    upload: Option<http2::Upload>,
}

pub(super) struct SendError {
    pub cause: String,
    /// The body, if the connection never touched it.
    pub unsent: Option<Sending>,
    /// Whether MASV cannot have acted on the request.
    pub is_unread: bool,
}

impl SendError {
    pub fn new(error: &(dyn std::error::Error + 'static), unsent: Option<Sending>) -> Self {
        Self { cause: with_causes(error), is_unread: unsent.is_some(), unsent }
    }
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
        }
    }

    pub async fn lease(self: &Arc<Self>, repeatable: bool, must_be_new: bool) -> Result<Lease, Failure> {
        if must_be_new {
            self.open.lock().idle.clear();
        }
        while let Some(mut held) = self.take(repeatable) {
            if let Held::Exclusive(connection) = &mut held
                && connection.sender.ready().await.is_err()
            {
                continue;
            }
            return Ok(Lease { held, pool: self.clone(), reused: true, reusable: false, upload: None });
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
        Ok(Lease { held, pool: self.clone(), reused, reusable: false, upload: None })
    }

    fn take(&self, repeatable: bool) -> Option<Held> {
        let now = Moment::now();
        let is_young = |opened: &Moment, used: &Moment| {
            now.since(opened) < self.patience.connection_age && now.since(used) < MAX_IDLE
        };
        let mut open = self.open.lock();
        open.shared.retain(|shared| is_young(&shared.opened, &shared.used.lock()) && !shared.connection.is_closed());
        if let Some(shared) = open.shared.iter().find(|shared| Arc::strong_count(shared) <= MAX_STREAMS) {
            *shared.used.lock() = now;
            return Some(Held::Shared(shared.clone()));
        }
        while let Some(connection) =
            open.idle.pop_back_if(|last| repeatable || now.since(&last.used) < MAX_IDLE_UNREPEATABLE)
        {
            if is_young(&connection.opened, &connection.used) {
                return Some(Held::Exclusive(connection));
            }
        }
        open.idle.retain(|connection| is_young(&connection.opened, &connection.used));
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
            Sender::Http1(sender) => Held::Exclusive(Exclusive { sender, opened, used: opened }),
            Sender::Http2(connection) => {
                let shared = Arc::new(Shared { connection, opened, used: opened.into() });
                self.open.lock().shared.push(shared.clone());
                Held::Shared(shared)
            }
        };
        drop(turn);
        Ok((held, false))
    }
}

impl Lease {
    pub fn is_multiplexed(&self) -> bool {
        matches!(self.held, Held::Shared(_))
    }

    pub fn send(
        &mut self,
        request: Request<Sending>,
    ) -> impl Future<Output = Result<Response<Source>, SendError>> + use<> {
        match &mut self.held {
            Held::Exclusive(connection) => {
                let failed = |mut error: TrySendError<Request<Sending>>| {
                    let unsent = error.take_message().map(Request::into_body);
                    SendError::new(error.error(), unsent)
                };
                let reply = connection.sender.try_send_request(request);
                Either::Left(reply.map(move |reply| Ok(reply.map_err(failed)?.map(Source::Hyper))))
            }
            Held::Shared(shared) => {
                let reply = shared.connection.send(request).map(|(reply, upload)| {
                    self.upload = upload;
                    reply
                });
                Either::Right(async { Ok(reply?.await?.map(Source::H2)) })
            }
        }
    }

    /// Keeps further calls off this connection. Those under way on it finish.
    pub fn retire(&self) {
        if let Held::Shared(own) = &self.held {
            self.pool.open.lock().shared.retain(|shared| !Arc::ptr_eq(shared, own));
        }
    }

    /// To be called once the reply has been read to its end.
    pub fn finish(self) {
        // MASV may answer before it has read the whole body.
        drop(self.upload.map(http2::Upload::detach));
        if let (Held::Exclusive(mut connection), true) = (self.held, self.reusable) {
            connection.used = Moment::now();
            let idle = &mut self.pool.open.lock().idle;
            if idle.len() == MAX_IDLE_CONNECTIONS {
                idle.pop_front();
            }
            idle.push_back(connection);
        }
    }
}
