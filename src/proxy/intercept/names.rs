//! An intercepted call names its host up to three times, and all must agree.

use axum::extract::Request;
use http::header::HOST;

use crate::failure::{Failure, Reason};
use crate::proxy::guard::without_port;
use crate::proxy::log_text::shortened;
use crate::proxy::peer::Peer;

pub fn check(peer: &Peer, request: &Request) -> Result<(), Failure> {
    let hosts = request.headers().get_all(HOST).iter().map(|host| ("Host", Some(host.to_str().unwrap_or("?"))));
    let names = [
        ("the CONNECT target", peer.connect_host.as_deref()),
        ("SNI", peer.server_name.as_deref()),
        ("the URL", request.uri().host()),
    ];
    let mut names = names.into_iter().chain(hosts).filter_map(|(place, name)| Some((place, without_port(name?))));
    let Some((first_place, first)) = names.next() else { return Ok(()) };
    let Some((place, name)) = names.find(|(_, name)| !name.eq_ignore_ascii_case(first)) else { return Ok(()) };
    Err(Reason::MisdirectedRequest.because(format!(
        "The request names two hosts: {first_place} is {:?}, but {place} is {:?}. Open a connection for each host.",
        shortened(first),
        shortened(name)
    )))
}
