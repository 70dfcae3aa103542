//! How an async function becomes a tower layer, and the requests that pass between the layers.
//!
//! Each request type holds what the layers above have found out, so a wrong order does not compile.

use std::sync::Arc;
use std::task::{Context, Poll};

use axum::extract::Request;
use axum::response::Response;
use futures_util::future::BoxFuture;
use tower::layer::layer_fn;
use tower::{Layer, Service};

use super::caller::Caller;
use super::gateway::Gateway;
use super::log_entry::LogEntry;
use super::peer::Peer;
use super::plan::Plan;
use crate::failure::Failure;
use crate::upstream::Payload;

/// As the server has read it.
pub struct Received {
    pub gateway: Arc<Gateway>,
    pub peer: Arc<Peer>,
    pub request: Request,
}

pub struct Logged {
    pub gateway: Arc<Gateway>,
    pub entry: Arc<LogEntry>,
    pub request: Request,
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
    pub request: Request,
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
    pub request: Request<Payload>,
}

/// The layers below a layer. Those that `around` makes are always ready, so `call` is all that they need.
pub trait Next<In, Out = Response, Error = Failure>:
    Service<In, Response = Out, Error = Error, Future: Send> + Clone + Send + Sync + 'static
{
}

impl<S, In, Out, Error> Next<In, Out, Error> for S where
    S: Service<In, Response = Out, Error = Error, Future: Send> + Clone + Send + Sync + 'static
{
}

/// A layer with all that is below it. Unlike a `BoxCloneService`, it is cloned without an allocation.
pub struct Layered<In, Out = Response, Error = Failure>(
    Arc<dyn Fn(In) -> BoxFuture<'static, Result<Out, Error>> + Send + Sync>,
);

impl<In, Out, Error> Clone for Layered<In, Out, Error> {
    fn clone(&self) -> Self {
        Self(self.0.clone())
    }
}

impl<In, Out, Error> Service<In> for Layered<In, Out, Error> {
    type Response = Out;
    type Error = Error;
    type Future = BoxFuture<'static, Result<Out, Error>>;

    fn poll_ready(&mut self, _: &mut Context<'_>) -> Poll<Result<(), Error>> {
        Poll::Ready(Ok(()))
    }

    fn call(&mut self, request: In) -> Self::Future {
        self.0(request)
    }
}

/// Runs `step` around the layers below. Its future is boxed, since compile time grows steeply with nested ones.
pub fn around<In, Out, Error, S, F>(
    step: impl Fn(In, S) -> F + Clone + Send + Sync + 'static,
) -> impl Layer<S, Service = Layered<In, Out, Error>>
where
    S: Clone + Send + Sync + 'static,
    F: Future<Output = Result<Out, Error>> + Send + 'static,
{
    layer_fn(move |next: S| {
        let step = step.clone();
        Layered(Arc::new(move |request| Box::pin(step(request, next.clone()))))
    })
}
