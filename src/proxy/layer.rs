//! How a function becomes a tower layer, and the requests that pass between the layers.
//!
//! Each request type holds what the layers above have found out, so a wrong order does not compile.

use std::sync::Arc;
use std::task::{Context, Poll};

use axum::extract::Request;
use axum::response::Response;
use futures_util::future::BoxFuture;
use http::request::Parts;
use tower::layer::layer_fn;
use tower::{Layer, Service};

use super::caller::Caller;
use super::gateway::Gateway;
use super::log_entry::LogEntry;
use super::peer::Peer;
use super::plan::Plan;
use crate::failure::Failure;
use crate::upstream::Payload;

/// As the server has read it. The request is boxed, since each layer would otherwise copy it.
pub struct Received {
    pub gateway: Arc<Gateway>,
    pub peer: Arc<Peer>,
    pub request: Box<Request>,
}

pub struct Logged {
    pub gateway: Arc<Gateway>,
    pub entry: Arc<LogEntry>,
    pub request: Box<Request>,
}

pub struct Identified {
    pub caller: Arc<Caller>,
    pub logged: Logged,
}

/// It has passed the guard, or the file endpoints make it for a request that has.
pub struct Admitted {
    pub gateway: Arc<Gateway>,
    /// The calls of the file endpoints have none.
    pub entry: Option<Arc<LogEntry>>,
    pub caller: Arc<Caller>,
    pub request: Box<Request>,
}

pub struct Authorized {
    pub plan: Arc<Plan>,
    pub admitted: Admitted,
}

/// It lacks only its credential.
pub struct Outgoing {
    pub entry: Option<Arc<LogEntry>>,
    pub caller: Arc<Caller>,
    pub plan: Arc<Plan>,
    pub head: Arc<Parts>,
    pub payload: Payload,
}

/// Each layer boxes its future, since compile time grows steeply with nested ones.
pub type Pending<Out = Response, Error = Failure> = BoxFuture<'static, Result<Out, Error>>;

/// The layers below a layer. Unlike a `BoxCloneService`, it is cloned without an allocation.
pub struct Next<In, Out = Response, Error = Failure>(
    Arc<dyn Fn(In) -> Pending<Out, Error> + Send + Sync>,
);

impl<In, Out, Error> Next<In, Out, Error> {
    pub fn run(&self, request: In) -> Pending<Out, Error> {
        self.0(request)
    }
}

impl<In, Out, Error> Clone for Next<In, Out, Error> {
    fn clone(&self) -> Self {
        Self(self.0.clone())
    }
}

impl<In, Out, Error> Service<In> for Next<In, Out, Error> {
    type Response = Out;
    type Error = Error;
    type Future = Pending<Out, Error>;

    fn poll_ready(&mut self, _: &mut Context<'_>) -> Poll<Result<(), Error>> {
        Poll::Ready(Ok(()))
    }

    fn call(&mut self, request: In) -> Self::Future {
        self.run(request)
    }
}

/// For a `step` that refuses the request or passes it on at once. One that leaves the reply alone allocates nothing.
pub fn layer<In, Out: Send + 'static, Error: Send + 'static, S: Send + Sync + 'static>(
    step: impl Fn(In, &S) -> Result<Pending<Out, Error>, Error> + Clone + Send + Sync + 'static,
) -> impl Layer<S, Service = Next<In, Out, Error>> {
    layer_fn(move |next| {
        let step = step.clone();
        Next(Arc::new(move |request| {
            step(request, &next).unwrap_or_else(|refusal| Box::pin(async { Err(refusal) }))
        }))
    })
}

/// For a `step` that must wait for something before it passes the request on.
pub fn async_layer<In, Out: Send + 'static, S: Clone + Send + Sync + 'static, F>(
    step: impl Fn(In, S) -> F + Clone + Send + Sync + 'static,
) -> impl Layer<S, Service = Next<In, Out>>
where
    F: Future<Output = Result<Out, Failure>> + Send + 'static,
{
    layer(move |request, next: &S| Ok(Box::pin(step(request, next.clone()))))
}
