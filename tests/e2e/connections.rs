//! Connections that fail, stall or crowd the proxy.
