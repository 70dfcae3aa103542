//! MASV's reply to a call of the proxy's own.

use std::time::Duration;

use bytes::Bytes;
use http::Response;

use super::errors;
use crate::failure::{Failure, Reason};

const MAX_WHOLE_BYTES: usize = 16 << 20;

pub struct OwnReplyBody {
    response: reqwest::Response,
    stall: Duration,
}

/// Splits a reply into its head and its body, which fails if it is silent for `stall`.
pub(super) fn split(mut response: reqwest::Response, stall: Duration) -> Response<OwnReplyBody> {
    let status = response.status();
    let headers = std::mem::take(response.headers_mut());
    let mut reply = Response::new(OwnReplyBody { response, stall });
    *reply.status_mut() = status;
    *reply.headers_mut() = headers;
    reply
}

impl OwnReplyBody {
    pub async fn next_piece(&mut self) -> Result<Option<Bytes>, Failure> {
        let piece = tokio::time::timeout(self.stall, self.response.chunk()).await;
        let piece = piece.map_err(|_| errors::stalled(self.stall))?;
        // The URL may hold a link's secret.
        piece.map_err(|error| errors::cut_off(&error.without_url()))
    }

    /// Returns `start`, which the caller has already read, followed by the rest.
    pub async fn read_whole(mut self, start: &[u8]) -> Result<Vec<u8>, Failure> {
        let mut whole = start.to_vec();
        while let Some(piece) = self.next_piece().await? {
            if whole.len() + piece.len() > MAX_WHOLE_BYTES {
                return Err(Reason::UpstreamError.because(
                    "MASV's reply to a call of the proxy's own is over 16 MiB. Run `masv-proxy check`.",
                ));
            }
            whole.extend_from_slice(&piece);
        }
        Ok(whole)
    }
}
