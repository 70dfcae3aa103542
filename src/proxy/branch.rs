//! Hands some requests to an axum router. The others never meet a router, which would alter HEAD replies.

use std::convert::Infallible;
use std::task::{Context, Poll};

use axum::Router;
use axum::extract::Request;
use axum::response::Response;
use axum::routing::future::RouteFuture;
use futures_util::TryFutureExt;
use futures_util::future::{Either, MapErr};
use tower::{Layer, Service, layer::layer_fn};

#[derive(Clone)]
pub struct Branch<S> {
    is_for_router: fn(&Request) -> bool,
    router: Router,
    inner: S,
}

impl<S> Branch<S> {
    pub fn layer(is_for_router: fn(&Request) -> bool, router: Router) -> impl Layer<S, Service = Self> {
        layer_fn(move |inner| Self { is_for_router, router: router.clone(), inner })
    }
}

impl<S: Service<Request, Response = Response>> Service<Request> for Branch<S> {
    type Response = Response;
    type Error = S::Error;
    type Future = Either<MapErr<RouteFuture<Infallible>, fn(Infallible) -> S::Error>, S::Future>;

    fn poll_ready(&mut self, cx: &mut Context<'_>) -> Poll<Result<(), S::Error>> {
        self.inner.poll_ready(cx)
    }

    fn call(&mut self, request: Request) -> Self::Future {
        match (self.is_for_router)(&request) {
            true => Either::Left(self.router.call(request).map_err(|never| match never {})),
            false => Either::Right(self.inner.call(request)),
        }
    }
}
