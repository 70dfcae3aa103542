//! A mock of the MASV API, to try the proxy against and to test it with.
//!
//! It uses nothing else in this crate: a route or token rule shared with the proxy would be wrong
//! on both sides at once, and no test would notice.
//!
//! It is an axum application. Start at `app`, which has the routers and the order of the middleware.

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
mod state;
mod storage;
mod table;
mod tokens;

pub use server::serve;
