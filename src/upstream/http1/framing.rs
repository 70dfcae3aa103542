//! Where a reply's body ends (RFC 9112, sections 6.3 and 7.1).

use std::io;

use bytes::Bytes;
use http::header::{CONTENT_LENGTH, TRANSFER_ENCODING};
use http::{Response, Version};
use httparse::{EMPTY_HEADER, Status};

use super::head::{MAX_HEADERS, list};
use super::malformed;

/// What comes next. The numbers are the bytes that are left.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Framing {
    Length(u64),
    UntilClose,
    ChunkSize,
    Chunk(u64),
    Trailers,
}

impl Framing {
    pub const ENDED: Self = Self::Length(0);

    pub fn of(reply: &Response<()>, is_head: bool) -> io::Result<Self> {
        if is_head || matches!(reply.status().as_u16(), ..200 | 204 | 304) {
            return Ok(Self::ENDED);
        }
        // `ReplyBody` refuses other codings before it reads the body.
        if reply.headers().contains_key(TRANSFER_ENCODING) {
            let is_allowed = reply.version() == Version::HTTP_11;
            return is_allowed.then_some(Self::ChunkSize).ok_or_else(|| malformed("Transfer-Encoding in HTTP/1.0"));
        }
        let mut lengths = list(reply.headers(), CONTENT_LENGTH).map(decimal);
        match lengths.next() {
            None => Ok(Self::UntilClose),
            Some(Some(length)) if lengths.all(|other| other == Some(length)) => Ok(Self::Length(length)),
            Some(_) => Err(malformed("Content-Length is not one number")),
        }
    }

    /// Takes the next piece of the body, if any of it is there.
    pub fn take(&mut self, unread: &mut Bytes) -> io::Result<Option<Bytes>> {
        self.skip_marks(unread)?;
        let length = match self {
            Self::Length(left) | Self::Chunk(left) => {
                let length = (*left).min(unread.len() as u64);
                *left -= length;
                length as usize
            }
            Self::UntilClose => unread.len(),
            Self::ChunkSize | Self::Trailers => 0,
        };
        let piece = (length > 0).then(|| unread.split_to(length));
        // So that the last piece is known to be the last.
        self.skip_marks(unread)?;
        Ok(piece)
    }

    /// Skips what stands between chunks, as far as it has come.
    fn skip_marks(&mut self, unread: &mut Bytes) -> io::Result<()> {
        loop {
            let (length, next) = match (*self, &unread[..]) {
                (Self::Length(_) | Self::UntilClose | Self::Chunk(1..), _) | (_, [] | [b'\r']) => return Ok(()),
                (Self::Chunk(0), [b'\r', b'\n', ..]) => (2, Self::ChunkSize),
                (Self::Chunk(0), _) => return Err(malformed("a chunk is longer than it says")),
                (Self::ChunkSize, line) => match httparse::parse_chunk_size(line) {
                    Ok(Status::Partial) => return Ok(()),
                    // httparse would read a line with no digits as the last chunk.
                    Ok(Status::Complete((length, size))) if line[0].is_ascii_hexdigit() => {
                        (length, if size == 0 { Self::Trailers } else { Self::Chunk(size) })
                    }
                    _ => return Err(malformed("a chunk has no size")),
                },
                (Self::Trailers, lines) => match httparse::parse_headers(lines, &mut [EMPTY_HEADER; MAX_HEADERS]) {
                    Ok(Status::Partial) => return Ok(()),
                    Ok(Status::Complete((length, _))) => (length, Self::ENDED),
                    Err(error) => return Err(malformed(error)),
                },
            };
            // httparse lets these pass, but servers disagree on whether they end a line.
            let marks = unread.split_to(length);
            if marks.split_inclusive(|byte| *byte == b'\n').any(|line| !line.ends_with(b"\r\n")) {
                return Err(malformed("a line between chunks lacks its carriage return"));
            }
            *self = next;
        }
    }
}

fn decimal(digits: &[u8]) -> Option<u64> {
    str::from_utf8(digits).ok().filter(|digits| !digits.starts_with('+'))?.parse().ok()
}
