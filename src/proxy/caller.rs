//! Telling which client a request comes from.

use std::net::{IpAddr, SocketAddr};
use std::sync::Arc;

use governor::clock::Clock;
use governor::{DefaultDirectRateLimiter, RateLimiter};
use http::{HeaderMap, HeaderName};

use super::Gateway;
use crate::broker::Broker;
use crate::config::Client;
use crate::failure::{Failure, Reason};
use crate::telemetry::{Activity, Series};

const FORWARDED_FOR: HeaderName = HeaderName::from_static("x-forwarded-for");

/// What a connection says about who is at its other end.
pub struct Peer {
    address: Option<IpAddr>,
    unix_user: Option<u32>,
    /// From a verified client certificate.
    pub cert_names: Vec<String>,
    pub is_tls: bool,
    label: String,
}

impl Peer {
    pub fn tcp(address: IpAddr) -> Self {
        let address = address.to_canonical();
        Self {
            address: Some(address),
            unix_user: None,
            cert_names: Vec::new(),
            is_tls: false,
            label: address.to_string(),
        }
    }

    pub fn unix(user: u32) -> Self {
        Self {
            address: None,
            unix_user: Some(user),
            cert_names: Vec::new(),
            is_tls: false,
            label: format!("uid:{user}"),
        }
    }

    /// For logs.
    pub fn label(&self) -> &str {
        &self.label
    }

    pub fn is_unix(&self) -> bool {
        self.unix_user.is_some()
    }
}

/// A client, with its account's broker and its state.
pub struct Caller {
    pub client: Client,
    pub broker: Arc<Broker>,
    pub activity: Arc<Activity>,
    pub(super) series: Series,
    limiter: Option<Arc<DefaultDirectRateLimiter>>,
}

impl Caller {
    pub(super) fn new(client: Client, broker: Arc<Broker>, earlier: Option<&Self>) -> Self {
        let same_limit = earlier.filter(|earlier| earlier.client.rate_limit == client.rate_limit);
        Self {
            activity: earlier.map(|earlier| earlier.activity.clone()).unwrap_or_default(),
            series: Series::default(),
            limiter: same_limit.map_or_else(
                || client.rate_limit.map(|limit| Arc::new(RateLimiter::direct(limit.0))),
                |earlier| earlier.limiter.clone(),
            ),
            client,
            broker,
        }
    }

    fn matches(&self, peer: &Peer, address: Option<IpAddr>) -> bool {
        let Client { from, unix_users, cert_names, .. } = &self.client;
        if self.client.is_anyone_local() {
            return is_local(peer, address);
        }
        let is_named = |name: &String| peer.cert_names.iter().any(|presented| presented.eq_ignore_ascii_case(name));
        (from.is_empty() || address.is_some_and(|address| from.iter().any(|network| network.contains(address))))
            && (unix_users.is_empty() || unix_users.iter().any(|user| Some(user.0) == peer.unix_user))
            && (cert_names.is_empty() || cert_names.iter().any(is_named))
    }

    pub(super) fn check_rate(&self) -> Result<(), Failure> {
        let Some(limiter) = &self.limiter else {
            return Ok(());
        };
        limiter.check().map_err(|until| {
            Reason::RateLimited
                .because(format!(
                    "The client {:?} is over its rate_limit. Wait as Retry-After says, or raise rate_limit in its \
                     [[clients]] entry.",
                    self.client.name
                ))
                .retry_after(until.wait_time_from(limiter.clock().now()))
        })
    }
}

fn is_local(peer: &Peer, address: Option<IpAddr>) -> bool {
    peer.is_unix() || address.is_some_and(|address| address.is_loopback())
}

pub struct Identity<'a> {
    pub caller: Result<&'a Caller, Failure>,
    /// Whether the request began on this machine.
    pub is_local: bool,
    /// The address that a trusted proxy reported.
    pub(super) forwarded_for: Option<IpAddr>,
}

impl Gateway {
    pub fn identify(&self, peer: &Peer, headers: &HeaderMap) -> Identity<'_> {
        let address = peer.address.and_then(|address| self.source_address(address, headers));
        let caller =
            self.callers.iter().find(|caller| caller.matches(peer, address)).ok_or_else(|| not_a_client(peer, address));
        Identity {
            caller,
            is_local: is_local(peer, address),
            forwarded_for: address.filter(|_| address != peer.address),
        }
    }

    /// Each trusted proxy vouches for the entry before it. What lies further left is hearsay.
    fn source_address(&self, mut address: IpAddr, headers: &HeaderMap) -> Option<IpAddr> {
        let is_trusted = |address| self.trusted_proxies.iter().any(|network| network.contains(address));
        if !is_trusted(address) {
            return Some(address);
        }
        for hop in
            headers.get_all(FORWARDED_FOR).iter().rev().flat_map(|value| value.as_bytes().rsplit(|byte| *byte == b','))
        {
            let hop = str::from_utf8(hop).ok()?.trim();
            address =
                hop.parse().or_else(|_| hop.parse::<SocketAddr>().map(|with_port| with_port.ip())).ok()?.to_canonical();
            if !is_trusted(address) {
                break;
            }
        }
        Some(address)
    }
}

fn not_a_client(peer: &Peer, address: Option<IpAddr>) -> Failure {
    Reason::ClientNotAllowed.because(match (peer.unix_user, address, peer.cert_names.first()) {
        (Some(user), ..) => format!(
            "No client matches the Unix user {user}. To let it call, add a [[clients]] entry with unix_users = \
             [{user}]."
        ),
        (_, None, _) => "X-Forwarded-For from one of the trusted_proxies holds something that is no address. Correct \
                         that proxy."
            .into(),
        (_, Some(address), Some(name)) => {
            format!(
                "No client matches the certificate {name:?} from {address}. To let it call, add a [[clients]] entry \
                 with cert_names = [{name:?}]."
            )
        }
        (_, Some(address), None) => {
            format!(
                "No client matches the address {address}. To let it call, add --allow {address}, or a [[clients]] \
                 entry with from = [\"{address}\"]."
            )
        }
    })
}
