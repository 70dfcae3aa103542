//! The bytes of the file that is being uploaded: the body itself, or one entry of a tar.

use bytes::Bytes;

use super::incoming::Incoming;
use super::untar::Tar;
use crate::failure::Failure;

pub trait Source: Send {
    /// At most `limit` bytes, or `None` at the file's end. Loses nothing if it is cancelled.
    fn read(&mut self, limit: u64) -> impl Future<Output = Result<Option<Bytes>, Failure>> + Send;
}

impl Source for Incoming {
    async fn read(&mut self, limit: u64) -> Result<Option<Bytes>, Failure> {
        self.read(limit).await
    }
}

impl Source for Tar {
    async fn read(&mut self, limit: u64) -> Result<Option<Bytes>, Failure> {
        self.read(limit).await
    }
}
