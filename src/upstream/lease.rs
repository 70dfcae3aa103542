//! The use of a connection for one call.

use std::sync::Arc;

use futures_util::FutureExt;
use futures_util::future::Either;
use http::{Method, Response, Version};

use super::message::Message;
use super::payload::Sending;
use super::pool::{Pool, Shared};
use super::stall::Source;
use super::{http1, http2};
use crate::clock::Moment;
use crate::failure::with_causes;

/// The sockets' buffers take a request of this size whether or not MASV reads it. More is an upload.
const SURELY_SENT_BYTES: usize = 16 << 10;

pub(super) enum Held {
    /// The connection goes with the request, and comes back as the reply's body.
    Exclusive {
        connection: Option<Box<http1::Connection>>,
        opened: Moment,
    },
    Shared(Arc<Shared>),
}

pub(super) struct Lease {
    held: Held,
    pool: Arc<Pool>,
    pub reused: bool,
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

impl Lease {
    pub fn new(held: Held, pool: Arc<Pool>, reused: bool) -> Self {
        Self { held, pool, reused, upload: None }
    }

    pub fn send(
        &mut self,
        message: &Message,
        body: Sending,
    ) -> impl Future<Output = Result<Response<Source>, SendError>> + use<> {
        let connection = match &mut self.held {
            Held::Exclusive { connection, .. } => connection.take().expect("a lease is for one call"),
            Held::Shared(shared) => {
                let reply = shared.connection.send(message.request(Version::HTTP_2, body)).map(|(reply, upload)| {
                    self.upload = upload;
                    reply
                });
                return Either::Left(async { Ok(reply?.await?.map(Source::H2)) });
            }
        };
        Either::Right(match small_request(message, &body) {
            Some(request) => Either::Left(connection.call(request, message.outgoing.method == Method::HEAD)),
            None => Either::Right(connection.upload(message.request(Version::HTTP_11, body)).boxed()),
        })
    }

    /// Keeps further calls off this connection. Those under way on it finish.
    pub fn retire(&self) {
        if let Held::Shared(shared) = &self.held {
            self.pool.retire(shared);
        }
    }

    /// `body` is the reply's, read to its end.
    pub fn finish(self, body: Source) {
        // MASV may answer before it has read the whole body.
        drop(self.upload.map(http2::Upload::detach));
        if let (Held::Exclusive { opened, .. }, Source::Http1(connection)) = (self.held, body)
            && connection.is_reusable()
        {
            self.pool.keep(connection, opened);
        }
    }
}

fn small_request(message: &Message, body: &Sending) -> Option<Vec<u8>> {
    let is_small = |bytes: &[u8]| bytes.len() <= SURELY_SENT_BYTES;
    let Sending::Whole(body) = body else { return None };
    is_small(body).then(|| http1::encode(message, body)).filter(|request| is_small(request))
}
