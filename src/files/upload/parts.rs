//! Puts the files of a request's body into an open package, part by part.
//!
//! An *entry* is MASV's object for one file or folder in a package. A *part* is one piece of a
//! file's multipart upload to storage.
//!
//! `writer` reads each part and hands it to `file`, which sends it. `package` adds and removes the
//! entries. `journal` records all of these steps, and `resume` continues a file from the journal.
//! No module here knows of a delivery's stages.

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
pub use package::{Fence, OpenPackage};
pub use writer::{PathClaims, Writer};
