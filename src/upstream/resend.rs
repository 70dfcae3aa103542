//! When a request may be sent again after its connection has failed. Both clients follow this policy.

use std::error::Error;

use http::Method;

use crate::failure::causes;

const MAX_TRIES: usize = 4;

/// What is known of a request that got no reply.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Delivery {
    /// MASV cannot have acted on it.
    NotSent,
    Unknown,
    /// MASV answered, but not in valid HTTP.
    Garbled,
}

impl Delivery {
    pub fn of(error: &(dyn Error + 'static)) -> Self {
        // These are promises that the request was not processed (RFC 9113, section 8.7).
        let is_promise = |error: &h2::Error| {
            error.is_remote()
                && (error.is_go_away() || error.reason() == Some(h2::Reason::REFUSED_STREAM))
        };
        let is_from_hyper = |is: fn(&hyper::Error) -> bool| {
            causes(error).any(|cause| cause.downcast_ref().is_some_and(is))
        };
        // hyper cancels only a request that it has not begun.
        if causes(error).any(|cause| cause.downcast_ref().is_some_and(is_promise))
            || is_from_hyper(hyper::Error::is_canceled)
        {
            Self::NotSent
        } else if is_from_hyper(hyper::Error::is_parse) {
            Self::Garbled
        } else {
            Self::Unknown
        }
    }
}

pub fn may_resend(delivery: Delivery, method: &Method, tries: usize) -> bool {
    let is_harmless =
        delivery == Delivery::NotSent || (delivery == Delivery::Unknown && method.is_idempotent());
    is_harmless && tries < MAX_TRIES
}
