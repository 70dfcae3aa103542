//! Putting the files of a body into an open package, part by part.
//!
//! `writer` reads each `part` and hands it to `file`, which sends it. `package` adds and removes the entries. `journal`
//! records all of that, and `resume` continues a file from that record. Nothing here knows of a delivery's stages.

mod file;
mod journal;
mod layout;
mod package;
mod part;
mod resume;
mod writer;

#[cfg(test)]
pub use journal::Event;
pub use journal::{FlushError, Journal, Position};
pub use layout::Limits;
pub use package::{EntryKind, Fence, OpenPackage};
pub use writer::{PathClaims, Writer};
