//! Describes what one command asks for, once its files have been found.

use super::last_look::LastLook;
use super::options::{Options, Scope};
use super::selection::Selection;

/// Holds the files to deliver, and how to deliver them.
pub struct Order {
    pub scope: Scope,
    pub options: Options,
    pub selection: Selection,
    pub last_look: LastLook,
    /// Is true if the package of `--package` is to be finalized afterwards.
    pub wants_finalize: bool,
    /// Is true if files that the selection lacks may be due later, because they wait or their share
    /// seems not to be mounted. An unfinished delivery is then kept for them.
    pub expects_more_files: bool,
}
