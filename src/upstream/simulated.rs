//! Replaces the network with a function in tests, because tokio's paused clock does not wait for
//! real sockets.

use std::sync::Arc;

use bytes::Bytes;
use futures_util::future::BoxFuture;
use http::header::{ACCEPT_ENCODING, HOST};
use http::{Request, Response};
use http_body_util::BodyExt;

use super::{Forwarded, Origin, ReplyBody};
use crate::failure::Failure;

type PendingReply = BoxFuture<'static, Result<Response<Bytes>, Failure>>;

/// Holds the function that answers every request in place of MASV and its storage.
#[derive(Clone)]
pub struct Network(pub Arc<dyn Fn(Request<Bytes>) -> PendingReply + Send + Sync>);

impl Network {
    /// Answers a client's request. Only the buffered part of its body is passed on.
    pub(super) async fn forward(
        &self,
        origin: &Origin,
        call: Forwarded,
    ) -> Result<Response<ReplyBody>, Failure> {
        let mut request = Request::new(Bytes::copy_from_slice(call.payload.buffered_bytes()));
        *request.method_mut() = call.head.method.clone();
        *request.uri_mut() = origin.uri(call.head.uri.path_and_query().cloned());
        *request.headers_mut() = call.head.headers.clone();
        request.headers_mut().extend(call.credential);
        Ok(self.send(request).await?.map(ReplyBody::from))
    }

    /// Answers a request that reqwest would otherwise send.
    pub async fn execute(
        &self,
        request: Request<reqwest::Body>,
    ) -> Result<reqwest::Response, Failure> {
        let (head, body) = request.into_parts();
        let body = body.collect().await.unwrap().to_bytes();
        Ok(self.send(Request::from_parts(head, body)).await?.into())
    }

    async fn send(&self, mut request: Request<Bytes>) -> Result<Response<Bytes>, Failure> {
        let host = request.uri().authority().unwrap().as_str().parse().unwrap();
        request.headers_mut().insert(HOST, host);
        // The simulation does not decompress replies, so it must not ask for compression.
        request.headers_mut().remove(ACCEPT_ENCODING);
        self.0(request).await
    }
}
