//! Replacements that wait for their part of the input to be released.

use std::ops::Range;

#[derive(Default)]
pub(super) struct Edits {
    /// What to replace, and with which part of `text`.
    spans: Vec<(Range<usize>, Range<usize>)>,
    text: Vec<u8>,
}

impl Edits {
    /// `write` appends the replacement, or returns false for none.
    pub fn add(&mut self, span: Range<usize>, write: impl FnOnce(&mut Vec<u8>) -> bool) {
        let start = self.text.len();
        if write(&mut self.text) {
            self.spans.push((span, start..self.text.len()));
        }
    }

    /// Returns `settled` with its edits made, if it has any. The others then count from its end.
    pub fn apply(&mut self, settled: &[u8]) -> Option<Vec<u8>> {
        self.spans.sort_unstable_by_key(|(span, _)| span.start);
        let due = self.spans.partition_point(|(span, _)| span.start < settled.len());
        let edited = (due > 0).then(|| {
            let (mut edited, mut from) = (Vec::with_capacity(settled.len()), 0);
            for (span, text) in self.spans.drain(..due) {
                edited.extend_from_slice(&settled[from..span.start]);
                edited.extend_from_slice(&self.text[text]);
                from = span.end;
            }
            edited.extend_from_slice(&settled[from..]);
            edited
        });
        let earlier = std::mem::take(self);
        for (span, text) in earlier.spans {
            self.add(span.start - settled.len()..span.end - settled.len(), |kept| {
                kept.extend_from_slice(&earlier.text[text]);
                true
            });
        }
        edited
    }
}
