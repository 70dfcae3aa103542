//! Where the strings and brackets of a stream are, as masks with a bit for each of 64 bytes.

use fearless_simd::prelude::*;
use fearless_simd::{Level, dispatch, u8x16, u8x64};

pub(super) const BLOCK_BYTES: usize = 64;

#[derive(Clone, Copy, Default)]
pub(super) struct Block {
    /// Those that are not escaped.
    pub quotes: u64,
    /// The brackets outside strings, and the closing quotes.
    pub marks: u64,
    /// The closing quotes of strings that have an escape.
    pub escapes: u64,
    /// The brackets, and the closing quotes of strings that stand out or have an escape.
    pub notable: u64,
}

/// Tokens and their ids have such keys, so most other strings need no look. `Block::notable` must cover these.
pub(super) fn stands_out(text: &str) -> bool {
    text.ends_with("en") || text.ends_with("id")
}

/// For the low half of such a key's last byte, the byte before it.
const LETTER_BEFORE: [u8; 16] = {
    let mut letters = [0; 16];
    (letters[b'n' as usize & 0xF], letters[b'd' as usize & 0xF]) = (b'e', b'i');
    letters
};

/// What one block means for the next.
#[derive(Clone, Copy, Default)]
pub(super) struct Carry {
    pub is_in_string: bool,
    /// Of the open string.
    has_escape: bool,
    is_escaped: bool,
}

impl Carry {
    /// `data` is the next piece of the stream.
    pub fn blocks_of(&mut self, data: &[u8]) -> Vec<Block> {
        let (whole, rest) = data.as_chunks();
        let mut last = [0; BLOCK_BYTES];
        last[..rest.len()].copy_from_slice(rest);
        let (mut blocks, mut carry) = (vec![Block::default(); data.len().div_ceil(BLOCK_BYTES)], *self);
        dispatch!(Level::new(), simd => {
            for (block, bytes) in blocks.iter_mut().zip(whole) {
                *block = carry.block(simd, bytes, BLOCK_BYTES);
            }
            if let Some(block) = blocks.get_mut(whole.len()) {
                *block = carry.block(simd, &last, rest.len());
            }
        });
        *self = carry;
        blocks
    }

    #[inline(always)]
    fn block(&mut self, simd: impl Simd, bytes: &[u8; BLOCK_BYTES], length: usize) -> Block {
        let bytes = u8x64::from_slice(simd, bytes);
        let (mut quotes, mut escapes) = (bytes.simd_eq(b'"').to_bitmask(), 0);
        let backslashes = bytes.simd_eq(b'\\').to_bitmask();
        if backslashes != 0 || self.has_escape {
            quotes &= !self.escaped(backslashes, length);
            // Adding carries a backslash's bit along to the next quote.
            (escapes, self.has_escape) = (!quotes).carrying_add(backslashes, self.has_escape);
            escapes &= quotes;
        }
        // From each opening quote to just before its closing one.
        let odd = [1, 2, 4, 8, 16, 32].iter().fold(quotes, |odd, shift| odd ^ (odd << shift));
        let inside = if self.is_in_string { !odd } else { odd };
        self.is_in_string = inside >> 63 == 1;

        // Bit 5 is all that sets `{}` apart from `[]`.
        let brackets = ((bytes | 0x20).simd_eq(b'{') | (bytes | 0x20).simd_eq(b'}')).to_bitmask();
        let fitting =
            u8x64::block_splat(u8x16::from_slice(simd, &LETTER_BEFORE)).swizzle_dyn_within_blocks(bytes & 0xF);
        // What lies in the block before is taken to fit.
        let endings = fitting.simd_eq(bytes.rotate_elements_right::<1>()).to_bitmask() << 1 | 0b11;
        let marks = (quotes | brackets) & !inside;
        Block { quotes, marks, escapes, notable: marks & (brackets | escapes | endings) }
    }

    /// The bytes that a backslash escapes.
    #[inline(always)]
    fn escaped(&mut self, backslashes: u64, length: usize) -> u64 {
        let mut escaped = u64::from(self.is_escaped);
        let (mut rest, mut escaping) = (backslashes & !escaped, 0);
        while rest != 0 {
            escaping = rest & rest.wrapping_neg();
            escaped |= escaping << 1;
            rest &= !(escaping | escaped);
        }
        self.is_escaped = escaping >> (length - 1) == 1;
        escaped
    }
}
