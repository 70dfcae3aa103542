//! Puts the files of a request's body into an open package, part by part.
//!
//! An *entry* is MASV's object for one file or folder in a package. A *part* is one piece of a
//! file's multipart upload to storage.
//!
//! `layout` chooses the size of the parts. `part` provides their buffers. `writer` reads each part
//! into a buffer, and `file` sends the part to storage. `package` adds and removes the entries.
//! `journal` records all of these steps, and `resume` uses the journal to continue a file that an
//! earlier request has begun. No module here knows of a delivery's stages.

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
pub use layout::{Limits, MAX_FILE_BYTES};
pub use package::{Fence, OpenPackage};
pub use writer::{PathClaims, Writer};
