//! Sends JSON replies that end with a newline, because they are mostly read in a terminal.

use axum::response::{IntoResponse, Response};
use http::header::CONTENT_TYPE;
use serde::Serialize;

/// Turns a value into a response that holds one line of JSON.
pub struct JsonLine<T>(pub T);

impl<T: Serialize> IntoResponse for JsonLine<T> {
    fn into_response(self) -> Response {
        let json = serde_json::to_string(&self.0).expect("the reply is plain data");
        ([(CONTENT_TYPE, "application/json")], json + "\n").into_response()
    }
}
