//! Connections that fail, stall or crowd the proxy, on both of its sides.

mod clients;
mod upstream;
