//! Supplies the bytes of a tar from the request's body, which is decompressed if it is gzip.

use std::io::{self, BufRead, ErrorKind, Read};

use bytes::{Buf, Bytes};
use flate2::bufread::GzDecoder;

use super::{damaged, data_after_end, invalid, is_zero, truncated};
use crate::failure::{Failure, Reason};
use crate::files::upload::body::incoming::{Incoming, take_up_to};

const GZIP_START: &[u8] = b"\x1f\x8b";
/// Sets the size to which any compressed tar may expand, however small it is.
const BASE_EXPANDED_BYTES: u64 = 1 << 30;
/// Sets how many further bytes a tar may expand to for each compressed byte.
const MAX_RATIO: u64 = 100;
/// Limits how many bytes the gzip decoder takes in or gives out at once.
const PIECE_BYTES: usize = 64 << 10;
/// Limits a decimal number to the length of the largest `u64`.
const MAX_DECIMAL_DIGITS: usize = 20;

enum Format {
    /// The first bytes of the body have not been read yet.
    Unknown,
    Plain,
    Gzip(Box<Gunzip>),
}

/// Reads the uncompressed bytes of a tar, and tracks the position in them.
pub struct TarSource {
    body: Incoming,
    format: Format,
    /// Holds uncompressed bytes that have not been returned yet.
    pending: Bytes,
    position: u64,
}

impl TarSource {
    pub fn new(body: Incoming) -> Self {
        Self {
            body,
            format: Format::Unknown,
            pending: Bytes::new(),
            position: 0,
        }
    }

    /// Returns how many bytes of the tar have been read.
    pub fn position(&self) -> u64 {
        self.position
    }

    /// Fails if the body is compressed and `position` lies beyond the size to which it is allowed
    /// to expand. A tar header that announces too much data is thus refused before the data is
    /// read.
    pub fn check_can_reach(&self, position: u64) -> Result<(), Failure> {
        match (&self.format, self.body.length()) {
            (Format::Gzip(_), Some(length)) => check_expansion(length, position),
            // A plain tar does not expand. A compressed tar of unknown length is only checked while
            // it is decompressed.
            _ => Ok(()),
        }
    }

    /// Returns at most `limit` bytes, or `None` at the end.
    ///
    /// No bytes are lost if the call is cancelled, except on the first call, which detects the
    /// format.
    pub async fn read(&mut self, limit: u64) -> Result<Option<Bytes>, Failure> {
        if self.pending.is_empty() {
            let Some(piece) = self.next_piece().await? else {
                return Ok(None);
            };
            self.pending = piece;
        }
        let piece = take_up_to(&mut self.pending, limit);
        self.position += piece.len() as u64;
        Ok(Some(piece))
    }

    /// Returns the next uncompressed bytes, or `None` at the end. The first call detects the
    /// format.
    async fn next_piece(&mut self) -> Result<Option<Bytes>, Failure> {
        loop {
            match &mut self.format {
                Format::Plain => return self.body.read(u64::MAX).await,
                Format::Gzip(gunzip) => return gunzip.next_piece(&mut self.body).await,
                Format::Unknown => {
                    // The two bytes are read separately, because they may arrive in separate pieces
                    // of the body.
                    let first_byte = self.body.read(1).await?.unwrap_or_default();
                    let second_byte = self.body.read(1).await?.unwrap_or_default();
                    let start: Bytes = first_byte.into_iter().chain(second_byte).collect();
                    if start != GZIP_START {
                        self.format = Format::Plain;
                        if start.is_empty() {
                            return Ok(None);
                        }
                        // The bytes that were read for the check are the tar's first bytes.
                        return Ok(Some(start));
                    }
                    self.format = Format::Gzip(Box::new(Gunzip::new(start)));
                }
            }
        }
    }

    /// Reads `count` bytes, or fewer if the tar ends first.
    pub async fn read_up_to(&mut self, count: usize) -> Result<Vec<u8>, Failure> {
        let mut bytes = Vec::with_capacity(count);
        while bytes.len() < count
            && let Some(piece) = self.read((count - bytes.len()) as u64).await?
        {
            bytes.extend_from_slice(&piece);
        }
        Ok(bytes)
    }

    pub async fn read_exact(&mut self, count: usize) -> Result<Vec<u8>, Failure> {
        let bytes = self.read_up_to(count).await?;
        if bytes.len() != count {
            return Err(truncated());
        }
        Ok(bytes)
    }

    /// Returns the bytes before the next delimiter, which is any byte in `delimiters`. The
    /// delimiter is consumed too. Fails if more than `limit` bytes come before the delimiter.
    pub async fn read_until(
        &mut self,
        delimiters: &[u8],
        limit: usize,
    ) -> Result<Vec<u8>, Failure> {
        let mut field = Vec::new();
        loop {
            let piece = self.read(1).await?.ok_or_else(truncated)?;
            let byte = piece[0];
            if delimiters.contains(&byte) {
                return Ok(field);
            }
            if field.len() == limit {
                return Err(damaged());
            }
            field.push(byte);
        }
    }

    /// Reads a decimal number, and consumes the delimiter after the number. The delimiter is any
    /// byte in `delimiters`.
    pub async fn read_decimal(&mut self, delimiters: &[u8]) -> Result<u64, Failure> {
        let digits = self.read_until(delimiters, MAX_DECIMAL_DIGITS).await?;
        str::from_utf8(&digits)
            .ok()
            .and_then(|digits| digits.parse().ok())
            .ok_or_else(damaged)
    }

    /// Discards bytes until `position` is reached. Does nothing if `position` has been passed.
    pub async fn skip_to(&mut self, position: u64) -> Result<(), Failure> {
        while self.position < position {
            self.read(position - self.position)
                .await?
                .ok_or_else(truncated)?;
        }
        Ok(())
    }
}

/// Decompresses a gzip stream, which may be several complete streams (*members*) in a row.
struct Gunzip {
    decoder: GzDecoder<DecoderInput>,
    /// Is true from the end of a member until the next member starts. Only then may the body end.
    is_between_members: bool,
    compressed_bytes: u64,
    expanded_bytes: u64,
}

impl Gunzip {
    /// Creates a decompressor. `start` holds the bytes that were read to detect the format.
    fn new(start: Bytes) -> Self {
        let compressed_bytes = start.len() as u64;
        Self {
            decoder: GzDecoder::new(DecoderInput { unread: start }),
            is_between_members: false,
            compressed_bytes,
            expanded_bytes: 0,
        }
    }

    /// Returns the next decompressed bytes, or `None` at the end. No bytes are lost if the call is
    /// cancelled.
    async fn next_piece(&mut self, body: &mut Incoming) -> Result<Option<Bytes>, Failure> {
        // A few bytes of the body can expand to many pieces without any wait for the client. The
        // task therefore yields before each piece, so that other tasks can run.
        tokio::task::yield_now().await;
        let mut piece = vec![0; PIECE_BYTES];
        loop {
            let received = &mut self.decoder.get_mut().unread;
            if received.is_empty() {
                match body.read(PIECE_BYTES as u64).await? {
                    Some(more) => *received = more,
                    None if self.is_between_members => return Ok(None),
                    None => return Err(truncated()),
                }
                self.compressed_bytes += received.len() as u64;
            }
            if self.is_between_members {
                self.start_member_or_skip_zeros()?;
                continue;
            }
            match self.decoder.read(&mut piece) {
                // The decoder returns 0 bytes at the end of a member.
                Ok(0) => self.is_between_members = true,
                Ok(length) => {
                    self.expanded_bytes += length as u64;
                    check_expansion(self.compressed_bytes, self.expanded_bytes)?;
                    piece.truncate(length);
                    return Ok(Some(piece.into()));
                }
                // The decoder has used up the received bytes, so the next round reads more.
                Err(error) if error.kind() == ErrorKind::WouldBlock => {}
                Err(_) => {
                    // `invalid` puts "The tar" before the text.
                    return Err(invalid(
                        "is damaged: gzip cannot decompress it. Make it again",
                    ));
                }
            }
        }
    }

    /// Handles the bytes that follow a member. They must be the start of another member, or zeros,
    /// which are skipped.
    ///
    /// pigz and bgzip write several members, and bsdtar pads the last member with zeros.
    fn start_member_or_skip_zeros(&mut self) -> Result<(), Failure> {
        let received = std::mem::take(&mut self.decoder.get_mut().unread);
        // Only the first byte is compared, because the second byte may not have arrived yet.
        if received.starts_with(&GZIP_START[..1]) {
            self.decoder = GzDecoder::new(DecoderInput { unread: received });
            self.is_between_members = false;
        } else if !is_zero(&received) {
            return Err(data_after_end());
        }
        Ok(())
    }
}

/// Fails if `expanded` exceeds the limit for a body of `compressed` bytes. The limit stops a small
/// body from becoming a huge upload.
fn check_expansion(compressed: u64, expanded: u64) -> Result<(), Failure> {
    let max_expanded = compressed
        .saturating_mul(MAX_RATIO)
        .saturating_add(BASE_EXPANDED_BYTES);
    if expanded <= max_expanded {
        return Ok(());
    }
    Err(Reason::FileTooLarge.because(
        "The compressed tar expands to over 1 GiB plus 100 times its own size. Send it \
         uncompressed, or use masv-proxy send.",
    ))
}

/// Feeds the decoder with the bytes that have arrived. When no bytes are left, it returns
/// `WouldBlock`, which makes the decoder pause.
struct DecoderInput {
    unread: Bytes,
}

impl BufRead for DecoderInput {
    fn fill_buf(&mut self) -> io::Result<&[u8]> {
        if self.unread.is_empty() {
            Err(ErrorKind::WouldBlock.into())
        } else {
            Ok(&self.unread)
        }
    }

    fn consume(&mut self, count: usize) {
        self.unread.advance(count);
    }
}

impl Read for DecoderInput {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let count = self.fill_buf()?.read(buffer)?;
        self.consume(count);
        Ok(count)
    }
}
