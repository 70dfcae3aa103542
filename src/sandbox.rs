//! Provides a mock of the MASV API, to try the proxy against and to test it with.
//!
//! The sandbox uses nothing else in this crate. If it shared a route or a token rule with the
//! proxy, a mistake in that rule would be on both sides at once, and no test would notice.
//!
//! The sandbox is an axum application. Start reading at `app`, which has the routers and the order
//! of the middleware.

mod api;
mod app;
mod auth;
mod connection;
mod control;
mod database;
mod error;
mod extract;
mod faults;
#[cfg(test)]
pub mod in_process;
mod middleware;
mod model;
mod object;
mod request_log;
pub mod seed;
mod server;
mod settings;
mod storage;
mod table;
mod tokens;

pub use server::serve;
