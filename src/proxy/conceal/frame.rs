//! An open object or array, and which of its strings need a look.

use super::blocks::stands_out;
use super::slot::Slot;
use crate::masv::{Site, Step};

pub(super) struct Frame {
    pub own: Slot,
    /// Of the value that comes next.
    pub next: Slot,
    pub is_object: bool,
    /// Whether any string may matter, and not only the keys that stand out and their values.
    is_searched: bool,
}

impl Frame {
    #[inline]
    pub fn new(own: Slot, next: Slot, is_object: bool, is_searched: bool) -> Self {
        Self { own, next, is_object, is_searched: is_searched || own.may_be_token() }
    }

    /// Whether the next string needs a look even if it does not stand out: it may be a value that
    /// matters, or a key that ends the claim of the one before it.
    #[inline]
    pub fn wants_all(&self) -> bool {
        self.is_searched || if self.is_object { self.next != Slot::default() } else { self.next.matters() }
    }
}

/// How many containers deep `site` has keys that do not stand out.
pub(super) fn searched_depth(site: &Site) -> usize {
    if !stands_out(&site.id) {
        return site.steps.len();
    }
    let last = site.steps.iter().rposition(|step| matches!(step, Step::Key(key) if !stands_out(key)));
    last.map_or(0, |index| index + 1)
}
