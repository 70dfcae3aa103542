//! One `TokenSource` for each kind of token, with the helpers that only they use.

pub mod link;
pub mod package;
mod paged_search;
pub mod transfer;
pub mod user;
mod user_probe;
