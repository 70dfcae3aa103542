//! A mock of MASV that takes one secret at a time, as an API key, a password or a user token.

use std::sync::{Arc, Mutex};

use axum::http::{HeaderMap, StatusCode};
use axum::{Json, Router};

use crate::support::*;

#[derive(Clone)]
pub struct OneSecret(Arc<Mutex<String>>);

impl OneSecret {
    /// Any value that contains `secret` passes.
    pub fn new(secret: &str) -> Self {
        Self(Arc::new(Mutex::new(secret.into())))
    }

    pub fn rotate_to(&self, secret: &str) {
        *self.0.lock().unwrap() = secret.into();
    }

    pub fn answer(&self, headers: &HeaderMap, body: &str) -> (StatusCode, Json<Value>) {
        let valid = self.0.lock().unwrap().clone();
        let status = if format!("{headers:?}{body}").contains(&valid) {
            StatusCode::OK
        } else {
            StatusCode::UNAUTHORIZED
        };
        let reply = json!({ "token": valid, "teams": [{ "id": "T" }] });
        (status, Json(reply))
    }

    /// Answers every route that `special` does not have, and returns the set-up for a proxy in front of it.
    pub async fn serve(&self, special: Router) -> Setup {
        let masv = self.clone();
        let router = special
            .fallback(async move |headers: HeaderMap, body: String| masv.answer(&headers, &body));
        let listener = tokio::net::TcpListener::bind("127.0.0.1:0").await.unwrap();
        let setup = Setup::new(&format!("http://{}", listener.local_addr().unwrap()));
        tokio::spawn(axum::serve(listener, router).into_future());
        setup
    }
}
