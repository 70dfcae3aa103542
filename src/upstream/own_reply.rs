//! Reads MASV's reply to a call that the proxy has made for itself.

use std::time::Duration;

use bytes::Bytes;
use http::Response;

use super::errors;
use crate::failure::{Failure, Reason};

/// Limits the size of a body that is read into memory whole.
const MAX_WHOLE_BYTES: usize = 16 << 20;

/// Holds the unread body of a reply.
pub struct OwnReplyBody {
    response: reqwest::Response,
    /// Limits the wait for each piece of the body.
    stall_timeout: Duration,
}

/// Converts reqwest's reply to an `http::Response` whose body is still unread. Reading the body
/// fails if no piece arrives for `stall_timeout`.
pub(super) fn into_http_response(
    mut response: reqwest::Response,
    stall_timeout: Duration,
) -> Response<OwnReplyBody> {
    let status = response.status();
    let headers = std::mem::take(response.headers_mut());
    let mut reply = Response::new(OwnReplyBody {
        response,
        stall_timeout,
    });
    *reply.status_mut() = status;
    *reply.headers_mut() = headers;
    reply
}

impl OwnReplyBody {
    /// Returns the next piece of the body, or `None` at its end.
    pub async fn next_piece(&mut self) -> Result<Option<Bytes>, Failure> {
        let piece = tokio::time::timeout(self.stall_timeout, self.response.chunk()).await;
        let piece = piece.map_err(|_| errors::stalled(self.stall_timeout))?;
        // The URL is removed from the error, because it may hold a link's secret.
        piece.map_err(|error| errors::cut_off(&error.without_url()))
    }

    /// Returns the whole body: `already_read`, which the caller has taken with
    /// [`Self::next_piece`], followed by the rest. Fails if the body is larger than 16 MiB.
    pub async fn read_whole(mut self, already_read: &[u8]) -> Result<Vec<u8>, Failure> {
        let mut whole = already_read.to_vec();
        while let Some(piece) = self.next_piece().await? {
            if whole.len() + piece.len() > MAX_WHOLE_BYTES {
                return Err(Reason::UpstreamError.because(
                    "MASV's reply to a call of the proxy's own is over 16 MiB. Run `masv-proxy \
                     check`.",
                ));
            }
            whole.extend_from_slice(&piece);
        }
        Ok(whole)
    }
}
