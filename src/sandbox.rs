//! A stand-in for the MASV API, to try the proxy against and to test it with.
//!
//! It uses nothing else in this crate: a route or token rule shared with the proxy would be wrong
//! on both sides at once, and no test would notice.

mod access;
mod api;
mod call;
mod control;
mod exchange;
mod model;
mod reply;
pub mod seed;
mod server;
mod storage;
mod table;
mod tokens;
mod world;

pub use server::serve;
