//! Provides a mock of the MASV API, to try the proxy against and to test it with.
//!
//! The sandbox uses nothing else in this crate. A route or token rule that it shared with the proxy
//! would be wrong on both sides at once, and no test would notice.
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
mod journal;
mod middleware;
mod model;
mod object;
pub mod seed;
mod server;
mod settings;
mod storage;
mod table;
mod tokens;

pub use server::serve;
