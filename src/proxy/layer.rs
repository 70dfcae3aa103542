//! Turns a plain function into a tower layer.

use std::sync::Arc;
use std::task::{Context, Poll};

use axum::response::Response;
use futures_util::future::BoxFuture;
use tower::layer::layer_fn;
use tower::{Layer, Service};

use crate::failure::Failure;

/// Resolves to a layer's reply. Each layer boxes its future, because compile time grows steeply
/// with nested futures.
pub type Pending<Out = Response, Error = Failure> = BoxFuture<'static, Result<Out, Error>>;

/// Runs the layers below a layer. Unlike a `BoxCloneService`, it is cloned without an allocation.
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

/// Makes a layer from a `step` that either refuses the request or passes it on at once.
///
/// A step that leaves the reply alone can return the next layer's future, and so allocates nothing.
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

/// Makes a layer from a `step` that must wait for something before it passes the request on.
pub fn async_layer<In, Out: Send + 'static, S: Clone + Send + Sync + 'static, F>(
    step: impl Fn(In, S) -> F + Clone + Send + Sync + 'static,
) -> impl Layer<S, Service = Next<In, Out>>
where
    F: Future<Output = Result<Out, Failure>> + Send + 'static,
{
    layer(move |request, next: &S| Ok(Box::pin(step(request, next.clone()))))
}
