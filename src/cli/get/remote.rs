//! Reads the bytes of a package's file from the proxy, and continues after an interruption.

use std::io;

use http::header::{CONTENT_RANGE, ETAG, RANGE};
use http::{Method, StatusCode};
use indicatif::ProgressBar;

use super::getter::Getter;
use super::listing::ListedFile;
use crate::cli::client::{AttemptError, Awaited, ClientError};
use crate::files::encode;

/// Takes the bytes of a file in order.
pub trait Sink {
    /// Returns how many bytes of the file the sink has.
    fn length(&self) -> u64;

    fn append(&mut self, piece: &[u8]) -> io::Result<()>;
}

impl Sink for Vec<u8> {
    fn length(&self) -> u64 {
        self.len() as u64
    }

    fn append(&mut self, piece: &[u8]) -> io::Result<()> {
        self.extend_from_slice(piece);
        Ok(())
    }
}

/// Says why a file's bytes did not arrive. The message is printed after the file's path.
#[derive(Debug, thiserror::Error)]
pub enum TransferError {
    #[error(transparent)]
    Proxy(#[from] ClientError),
    #[error("It cannot be written: {0}.")]
    Disk(#[from] io::Error),
}

/// Names a file at the proxy.
#[derive(Clone, Copy)]
pub struct RemoteFile<'a> {
    pub getter: &'a Getter,
    pub package_id: &'a str,
    pub file: &'a ListedFile,
}

impl RemoteFile<'_> {
    /// Downloads the whole file into memory.
    pub fn read(self) -> Result<Vec<u8>, TransferError> {
        let mut bytes = Vec::new();
        self.complete(&mut bytes, &ProgressBar::hidden())?;
        Ok(bytes)
    }

    /// Downloads the bytes that `sink` lacks, with retries.
    pub fn complete(
        self,
        sink: &mut impl Sink,
        progress: &ProgressBar,
    ) -> Result<(), TransferError> {
        self.getter
            .retry(async || match self.fetch_rest(sink, progress).await {
                Ok(()) => Ok(()),
                // An outage is waited out only if the proxy has worked before, which a `progress`
                // above 0 shows. The proxy has already listed the package, so 1 is added to make
                // this hold even before the first byte.
                Err(TransferError::Proxy(error)) => Err(AttemptError::Proxy {
                    error,
                    progress: sink.length() + 1,
                }),
                Err(error) => Err(AttemptError::Permanent(error)),
            })
    }

    /// Makes one request for the bytes that `sink` lacks, if it lacks any, and appends them.
    async fn fetch_rest(
        self,
        sink: &mut impl Sink,
        progress: &ProgressBar,
    ) -> Result<(), TransferError> {
        let size = self.file.size;
        if sink.length() >= size {
            return Ok(());
        }
        let client = &self.getter.client;
        let request = client
            .request(Method::GET, &self.url_path())
            .header(RANGE, format!("bytes={}-", sink.length()));
        let mut reply = client
            .unless_silent(Awaited::Reply, client.send(request))
            .await?;
        if !self.is_rest_of_file(&reply, sink.length()) {
            let message = "It has changed since the package was listed. Run the command again.";
            return Err(ClientError::Fatal(message.into()).into());
        }
        loop {
            let next_piece = async { Ok(reply.chunk().await?) };
            let Some(piece) = client.unless_silent(Awaited::MoreBytes, next_piece).await? else {
                break;
            };
            let piece_bytes = piece.len() as u64;
            if piece_bytes > size - sink.length() {
                return Err(ClientError::unexpected().into());
            }
            sink.append(&piece)?;
            progress.inc(piece_bytes);
        }
        if sink.length() < size {
            return Err(ClientError::Broken("the reply ended early".into()).into());
        }
        Ok(())
    }

    /// Returns the path at which the proxy serves this file.
    fn url_path(self) -> String {
        let names = self.file.path.split('/');
        let names: Vec<_> = names.map(|name| encode(name).to_string()).collect();
        format!(
            "/files/packages/{}/{}",
            encode(self.package_id),
            names.join("/")
        )
    }

    /// Returns whether `reply` holds the very file that was listed, from `offset` to its end.
    fn is_rest_of_file(self, reply: &reqwest::Response, offset: u64) -> bool {
        let has_header = |name, expected: String| {
            reply
                .headers()
                .get(name)
                .is_some_and(|value| *value == expected)
        };
        let size = self.file.size;
        let range = format!("bytes {offset}-{}/{size}", size - 1);
        // The proxy uses a file's id as its ETag.
        let etag = format!("\"{}\"", encode(&self.file.id));
        reply.status() == StatusCode::PARTIAL_CONTENT
            && has_header(CONTENT_RANGE, range)
            && has_header(ETAG, etag)
    }
}
