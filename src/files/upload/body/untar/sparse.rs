//! Reads the bytes of a file in a tar, and fills in the holes of a sparse file.
//!
//! A tar stores only the *extents* of a sparse file, which are the ranges that hold data. The
//! *holes* between the extents are zeros. A *map* lists the extents. An ordinary file is read as a
//! sparse file with one extent.
//!
//! GNU tar has four formats for the map. The *old* format puts the map in the entry's header and in
//! extra blocks. Versions 0.0 and 0.1 put the map in a pax header, which is an extension header
//! before the entry. Version 1.0 puts the map at the start of the file's data.

use std::collections::VecDeque;
use std::ops::Range;

use bytes::Bytes;
use tar::{GnuExtSparseHeader, GnuSparseHeader};

use super::block::{BLOCK, Block, parse_unsigned};
use super::source::TarSource;
use super::{damaged, invalid, truncated};
use crate::failure::Failure;

const MAX_EXTENTS: usize = 65_536;
/// Supplies the bytes of holes, so that reading a hole allocates nothing.
pub static ZEROS: [u8; 64 << 10] = [0; 64 << 10];

/// Collects what the headers say about a sparse file, in any of GNU's four formats.
#[derive(Default, PartialEq)]
pub struct SparseInfo {
    /// Holds the file's real name, if a pax header gives it. The name in the entry's own header is
    /// then only a placeholder.
    pub name: Option<Vec<u8>>,
    /// Holds the file's size including its holes, and is `None` for a file that is not sparse.
    pub size: Option<u64>,
    /// Is 1 for format 1.0. Is 0 for the other three formats, and for a file that is not sparse.
    pub version: u64,
    /// Holds two numbers for each extent: its offset and its length.
    map: Vec<u64>,
}

impl SparseInfo {
    /// Appends an offset or a length to the map.
    pub fn push_to_map(&mut self, number: u64) -> Result<(), Failure> {
        if self.map.len() == 2 * MAX_EXTENTS {
            return Err(invalid(
                "holds a sparse file in over 65,536 pieces. Use masv-proxy send",
            ));
        }
        self.map.push(number);
        Ok(())
    }

    /// Reads a map in the old format. The map starts in `block`, which is the entry's header, and
    /// may continue in extra blocks.
    pub async fn read_old_map(
        &mut self,
        block: &Block,
        source: &mut TarSource,
    ) -> Result<(), Failure> {
        let header = block.header().as_gnu().ok_or_else(damaged)?;
        self.size = Some(parse_unsigned(&header.realsize)?);
        self.push_old_extents(&header.sparse)?;
        let mut is_extended = header.is_extended();
        while is_extended {
            let mut extra_block = GnuExtSparseHeader::new();
            extra_block
                .as_mut_bytes()
                .copy_from_slice(&source.read_exact(BLOCK).await?);
            self.push_old_extents(extra_block.sparse())?;
            is_extended = extra_block.is_extended();
        }
        Ok(())
    }

    /// Appends the extents from one block in the old format. A block has a fixed number of slots,
    /// and the unused slots are skipped.
    fn push_old_extents(&mut self, extents: &[GnuSparseHeader]) -> Result<(), Failure> {
        for extent in extents {
            if !extent.is_empty() {
                self.push_to_map(parse_unsigned(&extent.offset)?)?;
                self.push_to_map(parse_unsigned(&extent.numbytes)?)?;
            }
        }
        Ok(())
    }

    /// Returns a reader for the file's bytes. `stored_bytes` is the number of bytes that the tar
    /// holds for the file.
    pub async fn into_reader(
        mut self,
        source: &mut TarSource,
        stored_bytes: u64,
    ) -> Result<EntryReader, Failure> {
        let entry_end = source.position() + stored_bytes;
        match (self.size, self.version) {
            // The file is not sparse, so one extent covers all of it.
            (None, 0) if self.map.is_empty() => self.map = vec![0, stored_bytes],
            // The headers have already supplied the map.
            (Some(_), 0) => {}
            (Some(_), 1) => self.read_map_from_data(source).await?,
            _ => return Err(damaged()),
        }
        let size = self.size.unwrap_or(stored_bytes);
        let reader = EntryReader::new(size, &self.map).ok_or_else(damaged)?;
        // The rest of the entry must hold exactly the bytes of the extents.
        let extent_bytes = reader.size - reader.hole_bytes();
        let bytes_left_in_entry = entry_end.checked_sub(source.position());
        if bytes_left_in_entry != Some(extent_bytes) {
            return Err(damaged());
        }
        Ok(reader)
    }

    /// Reads a map in version 1.0. The first line gives the number of extents, and each extent then
    /// has a line for its offset and a line for its length. The map is padded to a whole block.
    async fn read_map_from_data(&mut self, source: &mut TarSource) -> Result<(), Failure> {
        let extent_count = source.read_decimal(b"\n").await?;
        for _ in 0..extent_count.saturating_mul(2) {
            self.push_to_map(source.read_decimal(b"\n").await?)?;
        }
        let padding_end = source.position().next_multiple_of(BLOCK as u64);
        source.skip_to(padding_end).await
    }
}

/// Reads one file of a tar, with zeros in place of its holes.
#[derive(Default)]
pub struct EntryReader {
    size: u64,
    position: u64,
    /// Lists the extents that have not been read to their end. All other bytes of the file are
    /// zeros.
    extents: VecDeque<Range<u64>>,
}

impl EntryReader {
    /// Returns a reader, or `None` unless the extents in `map` are in order and inside the file.
    fn new(size: u64, map: &[u64]) -> Option<Self> {
        let mut extents = VecDeque::new();
        let mut previous_end = 0;
        let (pairs, remainder) = map.as_chunks();
        if !remainder.is_empty() {
            return None;
        }
        for &[offset, length] in pairs {
            let end = offset.checked_add(length)?;
            if offset < previous_end || end > size {
                return None;
            }
            // An empty extent is left out, because `read` expects at least one byte from each.
            if length > 0 {
                extents.push_back(offset..end);
            }
            previous_end = end;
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

    /// Returns the total size of the holes. Call this before `read`, which drops each extent that
    /// it has finished.
    pub fn hole_bytes(&self) -> u64 {
        let extent_lengths = self.extents.iter().map(|extent| extent.end - extent.start);
        self.size - extent_lengths.sum::<u64>()
    }

    /// Returns at most `limit` bytes of the file, or `None` at its end. No bytes are lost if the
    /// call is cancelled.
    pub async fn read(
        &mut self,
        source: &mut TarSource,
        limit: u64,
    ) -> Result<Option<Bytes>, Failure> {
        if self.position == self.size {
            return Ok(None);
        }
        // If no extent is left, the rest of the file is a hole. A hole is read up to the next
        // extent, so an empty extent at the end of the file serves as that next extent.
        let extent = self
            .extents
            .front()
            .cloned()
            .unwrap_or(self.size..self.size);
        let piece = if self.position < extent.start {
            // Reading a hole never waits for the client. The task therefore yields from time to
            // time, so that a large hole does not keep other tasks from running.
            tokio::task::coop::consume_budget().await;
            let hole_left = extent.start - self.position;
            let count = limit.min(hole_left).min(ZEROS.len() as u64);
            Bytes::from_static(&ZEROS[..count as usize])
        } else {
            source
                .read(limit.min(extent.end - self.position))
                .await?
                .ok_or_else(truncated)?
        };
        self.position += piece.len() as u64;
        if self.position == extent.end {
            self.extents.pop_front();
        }
        Ok(Some(piece))
    }
}
