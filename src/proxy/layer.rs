//! Turns a plain function into a tower layer.
//!
//! Such a function is called a *step*. A step gets a request and the service below its layer, which
//! is usually a [`Next`]. The step either refuses the request or passes it on to that service.

use std::sync::Arc;
use std::task::{Context, Poll};

use axum::response::Response;
use futures_util::future::BoxFuture;
use tower::layer::layer_fn;
use tower::{Layer, Service};

use crate::failure::Failure;

/// Holds the future of a layer's reply. The future is boxed, because compile time grows steeply
/// when future types are nested.
pub type Pending<Out = Response, Error = Failure> = BoxFuture<'static, Result<Out, Error>>;

/// Runs all the layers below the current layer, as one service that turns an `In` into an `Out`.
///
/// The type does the job of tower's `BoxCloneService`, but a clone needs no allocation.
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

/// Makes a layer from a `step` that decides without waiting. The step returns `Err` to refuse the
/// request, or `Ok` with the future of the reply.
///
/// A step that does not change the reply can return the future of the next layer, and then
/// allocates nothing.
pub fn layer<In, Out: Send + 'static, Error: Send + 'static, Below: Send + Sync + 'static>(
    step: impl Fn(In, &Below) -> Result<Pending<Out, Error>, Error> + Clone + Send + Sync + 'static,
) -> impl Layer<Below, Service = Next<In, Out, Error>> {
    layer_fn(move |next| {
        let step = step.clone();
        Next(Arc::new(move |request| match step(request, &next) {
            Ok(reply) => reply,
            Err(refusal) => Box::pin(async { Err(refusal) }),
        }))
    })
}

/// Makes a layer from a `step` that must wait for something before it passes the request on.
pub fn async_layer<In, Out: Send + 'static, Below: Clone + Send + Sync + 'static, Reply>(
    step: impl Fn(In, Below) -> Reply + Clone + Send + Sync + 'static,
) -> impl Layer<Below, Service = Next<In, Out>>
where
    Reply: Future<Output = Result<Out, Failure>> + Send + 'static,
{
    layer(move |request, next: &Below| Ok(Box::pin(step(request, next.clone()))))
}
