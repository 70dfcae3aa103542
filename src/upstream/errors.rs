//! Turns the errors of both HTTP clients, hyper-util and reqwest, into failures that say what to
//! do.
//!
//! In the messages, `describe_egress_to` adds text such as `through HTTPS_PROXY (host:3128)`. The
//! text is empty for a direct connection.

use std::error::Error;
use std::io::{self, ErrorKind};
use std::time::Duration;

use http::Method;

use super::loop_guard::is_loop;
use super::origin::Origin;
use super::resend::SendStatus;
use super::transport::Transport;
use crate::failure::{Failure, Reason, causes, with_causes};

/// Returns the failure for a connection that could not be opened.
pub fn not_connected(
    error: &(dyn Error + 'static),
    origin: &Origin,
    transport: &Transport,
) -> Failure {
    if is_loop(error) {
        Reason::ProxyLoop.because(format!(
            "The way to {origin}{} leads back to this proxy. Set intercept.nameservers to DNS \
             servers that know MASV's real address, and do not name the proxy in its own \
             HTTPS_PROXY.",
            transport.describe_egress_to(origin)
        ))
    } else if let Some(cause) = causes(error).find(|cause| cause.is::<rustls::Error>()) {
        Reason::UpstreamTls.because(format!(
            "TLS with {origin} failed ({cause}). If a private CA signs its certificate, as behind \
             an inspecting proxy, give that CA with --upstream-ca."
        ))
    } else if causes(error).any(is_timeout) {
        connect_timeout(origin, transport)
    } else {
        Reason::UpstreamUnreachable.because(format!(
            "Cannot connect to {origin}{} ({}). Check the network, --upstream and HTTPS_PROXY.",
            transport.describe_egress_to(origin),
            describe_cause(error)
        ))
    }
}

/// Returns whether `cause` is a timeout from reqwest, from the socket or from tower.
fn is_timeout(cause: &(dyn Error + 'static)) -> bool {
    if let Some(error) = cause.downcast_ref::<reqwest::Error>() {
        error.is_timeout()
    } else if let Some(error) = cause.downcast_ref::<io::Error>() {
        error.kind() == ErrorKind::TimedOut
    } else {
        cause.is::<tower::timeout::error::Elapsed>()
    }
}

/// Returns the failure for a connection that did not open within `timeouts.connect`.
pub fn connect_timeout(origin: &Origin, transport: &Transport) -> Failure {
    Reason::UpstreamTimeout.because(format!(
        "No connection to {origin}{} within {:?} (timeouts.connect). Check the network and \
         HTTPS_PROXY.",
        transport.describe_egress_to(origin),
        transport.timeouts.connect
    ))
}

/// Returns the failure for a request that got no reply within `limit`.
pub fn no_reply(limit: Duration, method: &Method, send_status: SendStatus) -> Failure {
    let event = match send_status {
        // A request times out unsent only while it waits for a free HTTP/2 stream.
        SendStatus::NotSent => "MASV had no room for another call",
        _ => "MASV did not answer",
    };
    Reason::UpstreamTimeout.because(format!(
        "{event} within {limit:?} (timeouts.reply). {}",
        advice(method, send_status)
    ))
}

/// Returns the failure for a connection that ended before the reply began.
pub fn interrupted(
    error: &(dyn Error + 'static),
    method: &Method,
    send_status: SendStatus,
) -> Failure {
    let cause = describe_cause(error);
    let advice = advice(method, send_status);
    Reason::UpstreamInterrupted.because(format!(
        "The connection to MASV ended before a reply came ({cause}). {advice}"
    ))
}

/// Returns the failure for a reply whose body has sent no bytes for `limit`.
pub fn stalled(limit: Duration) -> Failure {
    Reason::UpstreamTimeout.because(format!(
        "MASV's reply stopped for {limit:?} (timeouts.stall). The call may have taken effect."
    ))
}

/// Returns the failure for a reply whose body ended early or could not be decoded.
pub fn cut_off(error: &(dyn Error + 'static)) -> Failure {
    Reason::UpstreamInterrupted.because(format!(
        "MASV's reply was cut off or damaged ({}). The call may have taken effect.",
        with_causes(error)
    ))
}

/// Returns the sentence that tells the client whether it is safe to repeat the call.
fn advice(method: &Method, send_status: SendStatus) -> &'static str {
    match send_status {
        SendStatus::NotSent => "The call was not sent, so it is safe to try again.",
        // A safe method, such as GET, changes nothing at MASV.
        _ if method.is_safe() => "Try again.",
        _ => "The call may have taken effect: check before repeating it.",
    }
}

/// Describes the causes of `error`. The HTTP client's outermost error is left out, because it only
/// says that the request failed.
fn describe_cause(error: &(dyn Error + 'static)) -> String {
    with_causes(error.source().unwrap_or(error))
}
