//! Stepping through the brackets and strings of one piece of a stream.

use super::blocks::{BLOCK_BYTES, Block};

pub(super) enum Mark {
    Bracket(usize),
    /// `start` is that of its opening quote, unless an earlier piece held it.
    String {
        start: Option<usize>,
        end: usize,
        has_escape: bool,
    },
}

pub(super) struct Lexer<'a> {
    blocks: std::slice::Iter<'a, Block>,
    /// The current one, less the marks that have been passed.
    block: Block,
    block_start: usize,
    /// In the blocks before the current one.
    pub last_quote: Option<usize>,
}

impl<'a> Lexer<'a> {
    /// `start` is the position of the first block.
    pub fn new(blocks: &'a [Block], start: usize) -> Self {
        let mut blocks = blocks.iter();
        Self { block: blocks.next().copied().unwrap_or_default(), blocks, block_start: start, last_quote: None }
    }

    /// Unless it `wants_all`, this skips most strings that neither stand out nor have an escape.
    #[inline(always)]
    pub fn next(&mut self, wants_all: bool) -> Option<Mark> {
        let wanted = loop {
            let wanted = if wants_all { self.block.marks } else { self.block.marks & self.block.notable };
            if wanted != 0 {
                break wanted;
            }
            self.last_quote = self.last_of(self.block.quotes);
            self.block = *self.blocks.next()?;
            self.block_start += BLOCK_BYTES;
        };
        let (bit, at) = (wanted & wanted.wrapping_neg(), self.block_start + wanted.trailing_zeros() as usize);
        self.block.marks &= !(wanted ^ (wanted - 1));
        if self.block.quotes & bit == 0 {
            return Some(Mark::Bracket(at));
        }
        let start = self.last_of(self.block.quotes & (bit - 1));
        Some(Mark::String { start, end: at + 1, has_escape: self.block.escapes & bit != 0 })
    }

    #[inline(always)]
    fn last_of(&self, quotes: u64) -> Option<usize> {
        quotes.checked_ilog2().map(|index| self.block_start + index as usize).or(self.last_quote)
    }
}
