//! Reads the body of an upload: the files in it and their paths. Also verifies the body against the
//! digests in the client's headers, such as `Content-MD5`.

mod contents;
mod digests;
mod incoming;
mod paths;
mod untar;

pub use contents::{Contents, MAX_TAR_ENTRIES, MAX_TAR_PATH_BYTES, NewFile, ReadFile};
pub use digests::Digests;
pub use incoming::{Incoming, cut_off};
pub use paths::{MANIFEST, Paths, path_taken};
