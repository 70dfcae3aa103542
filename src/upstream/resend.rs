//! Decides whether a request may be sent again after its connection has failed.
//!
//! Forwarded requests and the proxy's own calls both follow this policy.

use std::error::Error;

use http::Method;

use crate::failure::causes;

/// Limits how many times one request is sent, including the first try.
const MAX_TRIES: usize = 4;

/// Says what is known about a request that got no valid reply.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum SendStatus {
    /// MASV cannot have acted on the request.
    NotSent,
    /// MASV may or may not have received the request.
    Unknown,
    /// MASV answered, but not in valid HTTP.
    Garbled,
}

impl SendStatus {
    /// Returns what an error from hyper-util or reqwest shows about its request.
    pub fn of(error: &(dyn Error + 'static)) -> Self {
        // hyper reports `is_canceled` only for a request that it has not begun to send.
        if has_cause(error, is_unprocessed) || has_cause(error, hyper::Error::is_canceled) {
            Self::NotSent
        } else if has_cause(error, hyper::Error::is_parse) {
            Self::Garbled
        } else {
            Self::Unknown
        }
    }
}

/// Returns whether `error` or one of its causes is an `E` that satisfies `predicate`.
fn has_cause<E: Error + 'static>(error: &(dyn Error + 'static), predicate: fn(&E) -> bool) -> bool {
    causes(error).any(|cause| cause.downcast_ref().is_some_and(predicate))
}

/// Returns whether an HTTP/2 error guarantees that the server has not processed the request (RFC
/// 9113, section 8.7).
///
/// A `GOAWAY` frame names the last request that the server may process. h2 fails only the later
/// requests with that frame, so a request with a `GOAWAY` error was not processed.
fn is_unprocessed(error: &h2::Error) -> bool {
    error.is_remote() && (error.is_go_away() || error.reason() == Some(h2::Reason::REFUSED_STREAM))
}

/// Returns whether a request may be sent again after it has been tried `tries` times.
pub fn may_resend(send_status: SendStatus, method: &Method, tries: usize) -> bool {
    let is_resendable = match send_status {
        SendStatus::NotSent => true,
        SendStatus::Unknown => method.is_idempotent(),
        // A request is resent only after its connection has failed. A garbled reply is still an
        // answer.
        SendStatus::Garbled => false,
    };
    is_resendable && tries < MAX_TRIES
}
