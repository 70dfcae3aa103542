//! What GNU and pax headers say about the entry after them.

use std::time::{Duration, SystemTime};

use super::source::Source;
use super::sparse::Sparse;
use super::{damaged, invalid};
use crate::failure::Failure;
use crate::files::dates;

/// Far more than a path may have, so that the refusal of a long path can quote it.
const MAX_FIELD_BYTES: usize = 64 << 10;

#[derive(Default, PartialEq)]
pub struct Overrides {
    pub path: Option<Vec<u8>>,
    pub link: Option<Vec<u8>>,
    pub size: Option<u64>,
    pub modified: Option<SystemTime>,
    pub sparse: Sparse,
}

impl Overrides {
    pub fn is_empty(&self) -> bool {
        *self == Self::default()
    }

    /// Each record is `LENGTH KEY=VALUE\n`. Records are read as they come, because a Mac's attributes can be large.
    pub async fn read_pax(&mut self, source: &mut Source, size: u64) -> Result<(), Failure> {
        let end = source.position() + size;
        while source.position() < end {
            let start = source.position();
            let next = start.saturating_add(source.read_decimal(b" ").await?);
            let key = source.read_until(b"=", MAX_FIELD_BYTES).await?;
            let length = next
                .checked_sub(source.position() + 1)
                .filter(|_| next <= end)
                .ok_or_else(damaged)?;
            self.read_value(&key, source, length).await?;
            if source.position() < next {
                source.skip_to(next - 1).await?;
                source.read_until(b"\n", 0).await?;
            }
            if source.position() != next {
                return Err(damaged());
            }
        }
        Ok(())
    }

    /// Leaves a value unread if it is of no use.
    async fn read_value(
        &mut self,
        key: &[u8],
        source: &mut Source,
        length: u64,
    ) -> Result<(), Failure> {
        let sparse = &mut self.sparse;
        match key {
            _ if length == 0 => {}
            b"path" => self.path = Some(read_name(source, length).await?),
            b"linkpath" => self.link = Some(read_name(source, length).await?),
            b"size" => self.size = Some(source.read_decimal(b"\n").await?),
            b"mtime" => self.modified = time(&source.read_until(b"\n", MAX_FIELD_BYTES).await?),
            b"GNU.sparse.name" => sparse.name = Some(read_name(source, length).await?),
            b"GNU.sparse.size" | b"GNU.sparse.realsize" => {
                sparse.size = Some(source.read_decimal(b"\n").await?)
            }
            b"GNU.sparse.major" => sparse.version = source.read_decimal(b"\n").await?,
            b"GNU.sparse.offset" | b"GNU.sparse.numbytes" | b"GNU.sparse.map" => {
                let end = source.position() + length;
                while source.position() < end {
                    sparse.push(source.read_decimal(b",\n").await?)?;
                }
            }
            _ => {}
        }
        Ok(())
    }
}

pub async fn read_name(source: &mut Source, length: u64) -> Result<Vec<u8>, Failure> {
    if length > MAX_FIELD_BYTES as u64 {
        return Err(invalid(
            "holds a path that is over 1,024 bytes long. Shorten it",
        ));
    }
    let mut name = source.read_exact(length as usize).await?;
    name.pop_if(|last| *last == 0);
    Ok(name)
}

/// Seconds, perhaps negative, perhaps with a fraction.
fn time(text: &[u8]) -> Option<SystemTime> {
    let text = str::from_utf8(text).ok()?;
    let (seconds, fraction) = text.split_once('.').unwrap_or((text, ""));
    let whole = dates::from_seconds(seconds.parse().ok()?)?;
    let fraction = Duration::from_nanos(format!("{fraction:0<9.9}").parse().ok()?);
    if text.starts_with('-') {
        whole.checked_sub(fraction)
    } else {
        whole.checked_add(fraction)
    }
}
