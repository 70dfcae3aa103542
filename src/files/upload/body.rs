//! Reads the body of an upload: the files in it, their paths, and the digests that the client
//! gives.

mod contents;
mod digests;
mod incoming;
mod paths;
mod untar;

pub use contents::{Contents, NewFile, ReadFile};
pub use digests::Digests;
pub use incoming::{Incoming, cut_off};
pub use paths::{MANIFEST, Paths, path_taken};
