//! Stores the bytes of a file as S3 does, in parts that each have an MD5 digest.

use std::ops::Range;
use std::time::SystemTime;

use bytes::Bytes;
use md5::{Digest, Md5};

/// Holds one uploaded part of a multipart upload.
#[derive(Clone)]
pub struct Part {
    pub bytes: Bytes,
    pub md5: [u8; 16],
}

impl Part {
    pub fn new(bytes: Bytes) -> Self {
        Self {
            md5: Md5::digest(&bytes).into(),
            bytes,
        }
    }

    /// Returns the part's ETag, which is its MD5 digest in hex, within quotes.
    pub fn etag(&self) -> String {
        format!("\"{}\"", hex(self.md5))
    }
}

/// Holds the content of a fully uploaded file, which S3 calls an object.
#[derive(Clone)]
pub struct Object {
    parts: Vec<Bytes>,
    pub size: usize,
    pub etag: String,
    pub modified: SystemTime,
}

impl Object {
    /// Joins the parts into an object.
    ///
    /// As in S3, the ETag is not the MD5 of the file, but has the form `"<hash>-<number of
    /// parts>"`. The hash is the MD5 of the parts' digests, joined together.
    pub fn from_parts(parts: Vec<Part>) -> Self {
        let digests: Vec<u8> = parts.iter().flat_map(|part| part.md5).collect();
        Self {
            size: parts.iter().map(|part| part.bytes.len()).sum(),
            etag: format!("\"{}-{}\"", hex(Md5::digest(digests).into()), parts.len()),
            parts: parts.into_iter().map(|part| part.bytes).collect(),
            modified: SystemTime::now(),
        }
    }

    /// Creates an object that consists of a single part.
    pub fn new(content: impl Into<Bytes>) -> Self {
        Self::from_parts(vec![Part::new(content.into())])
    }

    /// Returns the bytes in `range` as slices of the parts, without copying them.
    pub fn read(&self, range: Range<usize>) -> Vec<Bytes> {
        let mut slices = Vec::new();
        let mut part_offset = 0;
        for part in &self.parts {
            // `start` and `end` count from the start of this part. They enclose no bytes if the
            // part lies outside `range`.
            let start = range.start.saturating_sub(part_offset);
            let end = range.end.saturating_sub(part_offset).min(part.len());
            if start < end {
                slices.push(part.slice(start..end));
            }
            part_offset += part.len();
        }
        slices
    }
}

fn hex(digest: [u8; 16]) -> String {
    format!("{:032x}", u128::from_be_bytes(digest))
}
