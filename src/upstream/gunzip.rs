//! Decompressing a reply piece by piece, so that a small input cannot become a large allocation.

use std::io::{self, Write};

use bytes::{Buf, Bytes};
use flate2::write::MultiGzDecoder;

const PIECE_BYTES: usize = 32 << 10;

pub(super) struct Gunzip {
    decoder: MultiGzDecoder<Vec<u8>>,
    input: Bytes,
    was_fed: bool,
}

impl Gunzip {
    pub fn new() -> Self {
        Self { decoder: MultiGzDecoder::new(Vec::new()), input: Bytes::new(), was_fed: false }
    }

    /// Only once `next` has given `None`.
    pub fn feed(&mut self, input: Bytes) {
        self.input = input;
        self.was_fed = true;
    }

    pub fn next(&mut self) -> io::Result<Option<Bytes>> {
        while !self.input.is_empty() && self.decoder.get_ref().len() < PIECE_BYTES {
            match self.decoder.write(&self.input)? {
                0 => return Err(io::ErrorKind::InvalidData.into()),
                taken => self.input.advance(taken),
            }
            if self.input.is_empty() {
                self.decoder.flush()?;
            }
        }
        Ok(self.output())
    }

    /// Fails if the stream was cut short or its checksum is wrong.
    pub fn finish(mut self) -> io::Result<Option<Bytes>> {
        if self.was_fed {
            self.decoder.try_finish()?;
        }
        Ok(self.output())
    }

    fn output(&mut self) -> Option<Bytes> {
        Some(Bytes::from(std::mem::take(self.decoder.get_mut()))).filter(|piece| !piece.is_empty())
    }
}
