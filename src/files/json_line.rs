//! A JSON reply that ends with a newline, since it is mostly read in a terminal.

use axum::response::{IntoResponse, Response};
use http::header::CONTENT_TYPE;
use serde::Serialize;

pub struct JsonLine<T>(pub T);

impl<T: Serialize> IntoResponse for JsonLine<T> {
    fn into_response(self) -> Response {
        let json = serde_json::to_string(&self.0).expect("the reply is plain data");
        ([(CONTENT_TYPE, "application/json")], json + "\n").into_response()
    }
}
