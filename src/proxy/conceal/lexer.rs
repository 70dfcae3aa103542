//! Finding the brackets and strings of one piece of a stream.

use super::blocks::{BLOCK_BYTES, Block};
use super::text::Quoted;

pub(super) struct Lexer<'a> {
    blocks: &'a [Block],
    /// The position of the first block.
    start: usize,
}

impl<'a> Lexer<'a> {
    pub fn new(blocks: &'a [Block], start: usize) -> Self {
        Self { blocks, start }
    }

    /// The first bracket or closing quote that is not before `from`. Unless it `wants_all`, this
    /// skips most strings that neither stand out nor have an escape.
    #[inline(always)]
    pub fn mark(&self, from: usize, wants_all: bool) -> Option<usize> {
        let wanted = |block: &Block| if wants_all { block.marks } else { block.notable };
        let (mut index, bit) = self.place(from);
        let mut marks = wanted(self.blocks.get(index)?) & u64::MAX << bit;
        while marks == 0 {
            index += 1;
            marks = wanted(self.blocks.get(index)?);
        }
        Some(self.start + index * BLOCK_BYTES + marks.trailing_zeros() as usize)
    }

    /// Where the container that has opened before `from` ends, if it holds no other container and
    /// no string that could be an unlisted token's key.
    #[inline(always)]
    pub fn end_of_harmless(&self, bytes: &[u8], mut from: usize) -> Option<usize> {
        loop {
            let at = self.mark(from, false)?;
            from = at + 1;
            match bytes[at] {
                b'}' | b']' => return Some(from),
                b'"' if bytes[at - 1] != b'n' && !self.has_escape(at) => {}
                _ => return None,
            }
        }
    }

    /// The last quote before `at`, unless an earlier piece held it.
    #[inline(always)]
    pub fn quote_before(&self, at: usize) -> Option<usize> {
        let (mut index, bit) = self.place(at.wrapping_sub(1));
        let mut quotes = self.blocks.get(index)?.quotes & u64::MAX >> (BLOCK_BYTES - 1 - bit);
        while quotes == 0 {
            index = index.wrapping_sub(1);
            quotes = self.blocks.get(index)?.quotes;
        }
        Some(self.start + index * BLOCK_BYTES + quotes.ilog2() as usize)
    }

    #[inline(always)]
    pub fn quoted(&self, opening_quote: usize, closing_quote: usize) -> Quoted {
        Quoted { span: opening_quote..closing_quote + 1, has_escape: self.has_escape(closing_quote) }
    }

    #[inline(always)]
    fn has_escape(&self, closing_quote: usize) -> bool {
        let (index, bit) = self.place(closing_quote);
        self.blocks[index].escapes >> bit & 1 == 1
    }

    /// A position before the first block gets an index after the last.
    #[inline(always)]
    fn place(&self, at: usize) -> (usize, usize) {
        let offset = at.wrapping_sub(self.start);
        (offset / BLOCK_BYTES, offset % BLOCK_BYTES)
    }
}
