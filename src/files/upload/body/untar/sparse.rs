//! A file's bytes in a tar, which leaves out the holes of a sparse file.

use std::collections::VecDeque;
use std::ops::Range;

use bytes::Bytes;
use tar::{GnuExtSparseHeader, GnuSparseHeader};

use super::block::{BLOCK, Block, unsigned};
use super::source::Source;
use super::{damaged, invalid, truncated};
use crate::failure::Failure;

const MAX_EXTENTS: usize = 65_536;
pub static ZEROS: [u8; 64 << 10] = [0; 64 << 10];

/// What the headers say about a sparse file, in any of GNU's four formats.
#[derive(Default, PartialEq)]
pub struct Sparse {
    pub name: Option<Vec<u8>>,
    /// With the holes. `None` for a file that is not sparse.
    pub size: Option<u64>,
    /// In version 1, the map comes at the start of the file's data.
    pub version: u64,
    /// The offset and then the length of each extent of data.
    map: Vec<u64>,
}

impl Sparse {
    pub fn push(&mut self, number: u64) -> Result<(), Failure> {
        if self.map.len() == 2 * MAX_EXTENTS {
            return Err(invalid(
                "holds a sparse file in over 65,536 pieces. Use masv-proxy send",
            ));
        }
        self.map.push(number);
        Ok(())
    }

    /// The oldest format starts its map in the header, and continues it in blocks of its own.
    pub async fn read_old_map(
        &mut self,
        block: &Block,
        source: &mut Source,
    ) -> Result<(), Failure> {
        let header = block.header().as_gnu().ok_or_else(damaged)?;
        self.size = Some(unsigned(&header.realsize)?);
        self.push_old(&header.sparse)?;
        let mut is_extended = header.is_extended();
        while is_extended {
            let mut more = GnuExtSparseHeader::new();
            more.as_mut_bytes()
                .copy_from_slice(&source.read_exact(BLOCK).await?);
            self.push_old(more.sparse())?;
            is_extended = more.is_extended();
        }
        Ok(())
    }

    fn push_old(&mut self, extents: &[GnuSparseHeader]) -> Result<(), Failure> {
        let used = extents.iter().filter(|extent| !extent.is_empty());
        used.flat_map(|extent| [&extent.offset, &extent.numbytes])
            .try_for_each(|field| self.push(unsigned(field)?))
    }

    /// `stored` is the number of bytes that the tar holds for the file.
    pub async fn into_content(
        mut self,
        source: &mut Source,
        stored: u64,
    ) -> Result<Content, Failure> {
        let end = source.position() + stored;
        match (self.size, self.version) {
            (None, 0) if self.map.is_empty() => self.map = vec![0, stored],
            (Some(_), 0) => {}
            (Some(_), 1) => {
                for _ in 0..source.read_decimal(b"\n").await?.saturating_mul(2) {
                    self.push(source.read_decimal(b"\n").await?)?;
                }
                source
                    .skip_to(source.position().next_multiple_of(BLOCK as u64))
                    .await?;
            }
            _ => return Err(damaged()),
        }
        let content = Content::new(self.size.unwrap_or(stored), &self.map).ok_or_else(damaged)?;
        let fills_entry =
            end.checked_sub(source.position()) == Some(content.size - content.hole_bytes());
        if fills_entry {
            Ok(content)
        } else {
            Err(damaged())
        }
    }
}

#[derive(Default)]
pub struct Content {
    size: u64,
    position: u64,
    /// The extents of data that have yet to be read. All else is zeros.
    extents: VecDeque<Range<u64>>,
}

impl Content {
    /// `None` unless the extents are in order and inside the file.
    fn new(size: u64, map: &[u64]) -> Option<Self> {
        let mut extents = VecDeque::new();
        let mut end = 0;
        let (pairs, []) = map.as_chunks() else {
            return None;
        };
        for &[offset, length] in pairs {
            end = offset
                .checked_add(length)
                .filter(|next| offset >= end && *next <= size)?;
            extents.extend((length > 0).then_some(offset..end));
        }
        Some(Self {
            size,
            position: 0,
            extents,
        })
    }

    pub fn size(&self) -> u64 {
        self.size
    }

    /// Before any byte is read.
    pub fn hole_bytes(&self) -> u64 {
        self.size
            - self
                .extents
                .iter()
                .map(|extent| extent.end - extent.start)
                .sum::<u64>()
    }

    /// Loses nothing if it is cancelled.
    pub async fn read(
        &mut self,
        source: &mut Source,
        limit: u64,
    ) -> Result<Option<Bytes>, Failure> {
        if self.position == self.size {
            return Ok(None);
        }
        let data = self
            .extents
            .front()
            .cloned()
            .unwrap_or(self.size..self.size);
        let piece = if self.position < data.start {
            // A hole never waits for the client, and must not keep other tasks from running.
            tokio::task::coop::consume_budget().await;
            Bytes::from_static(
                &ZEROS[..limit
                    .min(data.start - self.position)
                    .min(ZEROS.len() as u64) as usize],
            )
        } else {
            source
                .read(limit.min(data.end - self.position))
                .await?
                .ok_or_else(truncated)?
        };
        self.position += piece.len() as u64;
        if self.position == data.end {
            self.extents.pop_front();
        }
        Ok(Some(piece))
    }
}
