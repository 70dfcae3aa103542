//! Works out which of the configured clients a request comes from.
//!
//! A client is matched by its address, Unix user or certificate. A *trusted proxy* is a load
//! balancer or reverse proxy that the setting `trusted_proxies` lists. Such a proxy reports the
//! address of the real caller, either in `X-Forwarded-For` or in a PROXY header at the start of the
//! connection. Behind a trusted proxy, the reported address is matched.
//!
//! Two fields of [`Peer`] say how a connection arrived. `balancer` is set if the connection began
//! with a PROXY header. `connect_host` is set if the connection runs inside a `CONNECT` tunnel.

use std::net::{IpAddr, SocketAddr};
use std::sync::Arc;

use http::HeaderMap;

use super::caller::Caller;
use super::log_entry::LogEntry;
use super::log_text::shortened;
use super::peer::Peer;
use super::policy::KEEP_THE_NAME_LOCAL;
use crate::config::Network;
use crate::failure::{Failure, Reason};

const FORWARDED_FOR: &str = "x-forwarded-for";

/// Holds the configured clients, and the proxies that are trusted to report a caller's address.
pub struct Callers {
    /// Lists the clients in order. The first client that matches a request wins.
    pub all: Vec<Arc<Caller>>,
    pub trusted_proxies: Vec<Network>,
    /// Is true if trusted proxies report the caller in a PROXY header, and false if they use
    /// `X-Forwarded-For`.
    pub uses_proxy_protocol: bool,
}

impl Callers {
    /// Returns the client with this name, or `None` if there is no such client.
    pub fn named(&self, name: &str) -> Option<&Caller> {
        self.all
            .iter()
            .find(|caller| *caller.client.name == *name)
            .map(Arc::as_ref)
    }

    /// Returns the request's client, and records the client and its address in `entry`. Fails if no
    /// client matches.
    pub fn identify(&self, headers: &HeaderMap, entry: &LogEntry) -> Result<Arc<Caller>, Failure> {
        let peer = &entry.peer;
        let address = self.source_address(peer, headers);
        let found = self.find(peer, address, headers);
        entry.note(|fields| {
            fields.caller = found.as_ref().ok().cloned();
            fields.address = address;
        });
        found
    }

    /// Identifies the client of a running request again, after a reload. Unlike [`Self::identify`],
    /// this method records nothing in the log entry.
    pub(super) fn identify_again(
        &self,
        peer: &Peer,
        headers: &HeaderMap,
    ) -> Result<Arc<Caller>, Failure> {
        self.find(peer, self.source_address(peer, headers), headers)
    }

    /// Returns the first client that matches, or the refusal if none does.
    fn find(
        &self,
        peer: &Peer,
        address: Option<IpAddr>,
        headers: &HeaderMap,
    ) -> Result<Arc<Caller>, Failure> {
        if let Some(balancer) = peer.balancer {
            self.check_balancer(balancer, address)?;
        }
        // If the settings list no clients, `all` holds only the built-in client `local`. That
        // client serves callers on this machine, and has checks of its own.
        if let [built_in] = &self.all[..]
            && built_in.client.is_builtin_local()
        {
            check_local(peer, headers)?;
            return Ok(built_in.clone());
        }
        if let Some(caller) = self.all.iter().find(|caller| caller.matches(peer, address)) {
            return Ok(caller.clone());
        }
        let has_ignored_forwarded_for =
            !self.believes_forwarding_headers(peer) && may_be_forwarded_by_peer(peer, headers);
        Err(not_a_client(peer, address, has_ignored_forwarded_for))
    }

    /// Refuses a connection whose PROXY header names no caller, or whose load balancer is no longer
    /// trusted.
    fn check_balancer(
        &self,
        balancer: IpAddr,
        reported_address: Option<IpAddr>,
    ) -> Result<(), Failure> {
        if reported_address.is_none() {
            return Err(Reason::ClientNotAllowed.because(
                "The connection's PROXY header names no caller, so it reaches only \
                 /_proxy/healthz and /_proxy/readyz. Make the balancer send the caller's address.",
            ));
        }
        if !self.is_trusted_proxy(balancer) {
            return Err(Reason::ClientNotAllowed.because(format!(
                "The connection came through {balancer}, which a reload has taken out of \
                 trusted_proxies."
            )));
        }
        Ok(())
    }

    /// Returns whether a new connection must start with a PROXY header. The header is expected only
    /// from trusted proxies, and never on the admin listener.
    pub fn expects_proxy_header(&self, peer: &Peer) -> bool {
        self.uses_proxy_protocol
            && !peer.is_on_admin_listener
            && peer
                .address
                .is_some_and(|address| self.is_trusted_proxy(address))
    }

    /// Returns whether the peer is a trusted proxy that sets the `X-Forwarded-*` headers itself.
    ///
    /// With the PROXY protocol, or inside a `CONNECT`, a trusted proxy passes the request on
    /// without reading it. Any such headers then come from the caller, who could forge them.
    pub(super) fn believes_forwarding_headers(&self, peer: &Peer) -> bool {
        // The first condition is only a shortcut for the usual setup, which trusts no proxy.
        !self.trusted_proxies.is_empty()
            && !self.uses_proxy_protocol
            && peer.balancer.is_none()
            && peer.connect_host.is_none()
            && peer
                .address
                .is_some_and(|address| self.is_trusted_proxy(address))
    }

    fn is_trusted_proxy(&self, address: IpAddr) -> bool {
        self.trusted_proxies
            .iter()
            .any(|network| network.contains(address))
    }

    /// Returns the caller's address. Returns `None` if the peer has no address, or if a trusted
    /// proxy reports something that is not an address.
    ///
    /// Each proxy appends the address of its own peer to `X-Forwarded-For`. The list is therefore
    /// read from the right, up to the first address that is not a trusted proxy. Entries further
    /// left could be forged.
    pub(super) fn source_address(&self, peer: &Peer, headers: &HeaderMap) -> Option<IpAddr> {
        let mut address = peer.address?;
        if !self.believes_forwarding_headers(peer) {
            return Some(address);
        }
        let lines = headers.get_all(FORWARDED_FOR).into_iter().rev();
        let hops_from_the_right =
            lines.flat_map(|line| line.as_bytes().rsplit(|byte| *byte == b','));
        for hop in hops_from_the_right {
            if !self.is_trusted_proxy(address) {
                break;
            }
            // `to_canonical` turns an address such as `::ffff:10.0.0.1` into plain IPv4.
            address = parse_hop(hop)?.to_canonical();
        }
        Some(address)
    }
}

/// Parses an entry of `X-Forwarded-For`, which is an address with or without a port.
fn parse_hop(hop: &[u8]) -> Option<IpAddr> {
    let hop = str::from_utf8(hop).ok()?.trim();
    if let Ok(address) = hop.parse() {
        return Some(address);
    }
    let with_port: SocketAddr = hop.parse().ok()?;
    Some(with_port.ip())
}

/// Refuses a request unless it began on this machine. A local caller is trusted without being
/// listed as a client. Under `masv-proxy run`, the caller must also be the proxy's own user or
/// root.
pub fn check_local(peer: &Peer, headers: &HeaderMap) -> Result<(), Failure> {
    // A loopback address does not count if a load balancer has reported it. The caller is then on
    // the balancer's machine, which need not be this machine.
    let is_loopback =
        peer.balancer.is_none() && peer.address.is_some_and(|address| address.is_loopback());
    if !peer.is_unix() && !is_loopback {
        let has_ignored_forwarded_for = may_be_forwarded_by_peer(peer, headers);
        let mut refusal = not_a_client(peer, peer.address, has_ignored_forwarded_for);
        // The refusal advises adding a client, which would replace the built-in client `local`.
        // `KEEP_THE_NAME_LOCAL` warns of the replacement.
        refusal.detail = format!("{} {KEEP_THE_NAME_LOCAL}", refusal.detail);
        return Err(refusal);
    }
    if let Some(cause) = &peer.not_own_user {
        return Err(Reason::ClientNotAllowed.because(format!(
            "Under masv-proxy run, only the command's own user and root may call, and {cause}. If \
             the command changes its user, set MASV_PROXY_ALLOW=127.0.0.1 for run, which admits \
             every user of this machine."
        )));
    }
    // A forwarding header shows that a proxy on this machine has passed the request on, perhaps for
    // a remote caller. The header is ignored inside a `CONNECT`. No proxy can write into that
    // tunnel, so the caller itself has set the header.
    if peer.connect_host.is_none()
        && let Some(header) = headers
            .keys()
            .find(|name| is_forwarding_header(name.as_str()))
    {
        return Err(Reason::ClientNotAllowed.because(format!(
            "The request has the header {}, so another proxy has forwarded it, and its caller \
             could be anyone. List that proxy in trusted_proxies, and list its callers in \
             [[clients]]. {KEEP_THE_NAME_LOCAL}",
            shortened(header.as_str())
        )));
    }
    Ok(())
}

/// Returns copies of the headers that can affect which client a request belongs to.
pub(super) fn forwarding_headers(headers: &HeaderMap) -> HeaderMap {
    let forwarding = headers
        .iter()
        .filter(|(name, _)| is_forwarding_header(name.as_str()));
    forwarding
        .map(|(name, value)| (name.clone(), value.clone()))
        .collect()
}

/// Returns whether reverse proxies, load balancers or CDNs add a header of this name to the
/// requests that they forward.
fn is_forwarding_header(name: &str) -> bool {
    name.starts_with("x-forwarded")
        || name.ends_with("client-ip")
        || matches!(
            name,
            "forwarded"
                | "via"
                | "x-real-ip"
                | "x-original-forwarded-for"
                | "x-envoy-external-address"
                | "cf-connecting-ip"
        )
}

/// Returns whether the request has an `X-Forwarded-For` header that a proxy in front could have
/// added. No proxy can add a header with the PROXY protocol or inside a `CONNECT`.
fn may_be_forwarded_by_peer(peer: &Peer, headers: &HeaderMap) -> bool {
    peer.balancer.is_none() && peer.connect_host.is_none() && headers.contains_key(FORWARDED_FOR)
}

/// Builds the refusal for a caller that matches no client, with advice on how to admit the caller.
/// `has_ignored_forwarded_for` is true if the peer sent `X-Forwarded-For` and it was not believed.
fn not_a_client(peer: &Peer, address: Option<IpAddr>, has_ignored_forwarded_for: bool) -> Failure {
    let detail = if let Some(user) = peer.unix_user {
        format!(
            "No client matches the Unix user {user}. To let it call, add a [[clients]] entry with \
             unix_users = [{user}]."
        )
    } else if let Some(address) = address {
        if has_ignored_forwarded_for {
            format!(
                "No client matches the address {address}, and the request's X-Forwarded-For was \
                 not believed. If {address} is a load balancer that adds this header, list it in \
                 trusted_proxies, and its callers in [[clients]]. Use --allow {address} only for \
                 a peer that is no balancer, because it would admit everyone behind one."
            )
        } else if let Some(name) = peer.cert_names.first() {
            format!(
                "No client matches the certificate {name:?} from {address}. To let it call, add a \
                 [[clients]] entry with cert_names = [{name:?}]."
            )
        } else {
            format!(
                "No client matches the address {address}. To let it call, add --allow {address}, \
                 or a [[clients]] entry with from = [\"{address}\"]."
            )
        }
    } else {
        // A TCP caller lacks an address only if a trusted proxy has reported a malformed address.
        "X-Forwarded-For from one of the trusted_proxies holds something that is no address. \
         Correct that proxy."
            .to_owned()
    };
    Reason::ClientNotAllowed.because(detail)
}
