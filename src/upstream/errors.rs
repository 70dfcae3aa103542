//! Turns the errors of both HTTP clients into failures that say what to do.

use std::error::Error;
use std::io::{self, ErrorKind};
use std::time::Duration;

use http::Method;

use super::loop_guard::is_loop;
use super::origin::Origin;
use super::resend::Delivery;
use super::transport::Transport;
use crate::failure::{Failure, Reason, causes, with_causes};

pub fn not_connected(
    error: &(dyn Error + 'static),
    origin: &Origin,
    transport: &Transport,
) -> Failure {
    let is_timeout = |cause: &(dyn Error + 'static)| {
        cause.is::<tower::timeout::error::Elapsed>()
            || cause.downcast_ref().is_some_and(reqwest::Error::is_timeout)
            || cause
                .downcast_ref()
                .is_some_and(|error: &io::Error| error.kind() == ErrorKind::TimedOut)
    };
    if is_loop(error) {
        Reason::ProxyLoop.because(format!(
            "The way to {origin}{} leads back to this proxy. Set intercept.nameservers to DNS servers that know MASV's \
             real address, and do not name the proxy in its own HTTPS_PROXY.",
            transport.way_to(origin)
        ))
    } else if let Some(cause) = causes(error).find(|cause| cause.is::<rustls::Error>()) {
        Reason::UpstreamTls.because(format!(
            "TLS with {origin} failed ({cause}). If a private CA signs its certificate, as behind an inspecting \
             proxy, give that CA with --upstream-ca."
        ))
    } else if causes(error).any(is_timeout) {
        connect_timeout(origin, transport)
    } else {
        Reason::UpstreamUnreachable.because(format!(
            "Cannot connect to {origin}{} ({}). Check the network, --upstream and HTTPS_PROXY.",
            transport.way_to(origin),
            root_cause(error)
        ))
    }
}

pub fn connect_timeout(origin: &Origin, transport: &Transport) -> Failure {
    Reason::UpstreamTimeout.because(format!(
        "No connection to {origin}{} within {:?} (timeouts.connect). Check the network and HTTPS_PROXY.",
        transport.way_to(origin),
        transport.timeouts.connect
    ))
}

pub fn no_reply(limit: Duration, method: &Method, delivery: Delivery) -> Failure {
    let event = match delivery {
        Delivery::NotSent => "MASV had no room for another call",
        _ => "MASV did not answer",
    };
    Reason::UpstreamTimeout.because(format!(
        "{event} within {limit:?} (timeouts.reply). {}",
        advice(method, delivery)
    ))
}

pub fn interrupted(error: &(dyn Error + 'static), method: &Method, delivery: Delivery) -> Failure {
    let cause = root_cause(error);
    let advice = advice(method, delivery);
    Reason::UpstreamInterrupted.because(format!(
        "The connection to MASV ended before a reply came ({cause}). {advice}"
    ))
}

pub fn stalled(limit: Duration) -> Failure {
    Reason::UpstreamTimeout.because(format!(
        "MASV's reply stopped for {limit:?} (timeouts.stall). The call may have taken effect."
    ))
}

pub fn cut_off(error: &(dyn Error + 'static)) -> Failure {
    Reason::UpstreamInterrupted.because(format!(
        "MASV's reply was cut off or damaged ({}). The call may have taken effect.",
        with_causes(error)
    ))
}

fn advice(method: &Method, delivery: Delivery) -> &'static str {
    match delivery {
        Delivery::NotSent => "The call was not sent, so it is safe to try again.",
        _ if method.is_safe() => "Try again.",
        _ => "The call may have taken effect: check before repeating it.",
    }
}

/// Without the client's own wrapper, which only says that the request failed.
fn root_cause(error: &(dyn Error + 'static)) -> String {
    with_causes(error.source().unwrap_or(error))
}
