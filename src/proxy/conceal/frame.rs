//! An open object or array, and passing quickly over what in it does not matter.

use super::slot::{KeyFilter, Slot};
use super::text::quote_or_backslash;

pub(super) struct Frame {
    pub own: Slot,
    /// Of the value that comes next.
    pub next: Slot,
    pub is_object: bool,
    pub expects_key: bool,
}

impl Frame {
    /// Returns the position of the next bracket, or of the next string that needs a closer look.
    #[inline(never)]
    pub fn skim(&mut self, data: &[u8], at: usize, keys: KeyFilter) -> usize {
        if self.own.token().is_some() {
            return at;
        }
        let (mut rest, mut expects_key, mut matters) = (&data[at..], self.expects_key, self.next.matters());
        let mut has_passed_key = false;
        while let [byte, after @ ..] = rest {
            if *byte == b'"' {
                if expects_key {
                    let Some((key, [b'"', after @ ..])) = quote_or_backslash(after).map(|end| after.split_at(end))
                    else {
                        break;
                    };
                    if keys.may_hold(key) {
                        break;
                    }
                    (expects_key, matters, has_passed_key) = (false, false, true);
                    rest = after.strip_prefix(b":").unwrap_or(after);
                } else if !matters && let Some(after) = after_string(after) {
                    rest = after;
                } else {
                    break;
                }
            } else if *byte == b',' {
                (expects_key, rest) = (self.is_object, after);
            } else if matches!(byte, b'{' | b'}' | b'[' | b']') {
                break;
            } else {
                rest = after;
            }
        }
        self.expects_key = expects_key;
        if has_passed_key {
            self.next = Slot::default();
        }
        data.len() - rest.len()
    }
}

/// `None` if the string does not end within `text`.
#[inline(always)]
fn after_string(mut text: &[u8]) -> Option<&[u8]> {
    loop {
        match &text[quote_or_backslash(text)?..] {
            [b'"', after @ ..] => return Some(after),
            escape => text = escape.get(2..)?,
        }
    }
}
