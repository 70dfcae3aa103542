//! The layer that tells which client a request comes from.

use std::net::{IpAddr, SocketAddr};
use std::sync::Arc;

use http::HeaderMap;

use super::caller::Caller;
use super::layer::{Identified, Logged, Next, Pending};
use super::log_entry::LogEntry;
use super::log_text::shortened;
use super::peer::Peer;
use crate::config::Network;
use crate::failure::{Failure, Reason};

const FORWARDED_FOR: &str = "x-forwarded-for";

pub fn identify(logged: Logged, next: &Next<Identified>) -> Result<Pending, Failure> {
    let caller = logged
        .gateway
        .callers
        .identify(logged.request.headers(), &logged.entry)?;
    Ok(next.run(Identified { caller, logged }))
}

/// It ends any advice to list a client while the built-in one serves.
pub(super) const KEEP_THE_NAME_LOCAL: &str = "The first listed client replaces the built-in one, and stored uploads, \
    links and keys belong to a client's name. So list the callers on this machine with name = \"local\" and \
    from = [\"127.0.0.1\", \"::1\"].";

pub struct Callers {
    /// The first that matches wins.
    pub all: Vec<Arc<Caller>>,
    pub trusted_proxies: Vec<Network>,
    /// Whether the trusted proxies name their callers in a PROXY header, and not in `X-Forwarded-For`.
    pub uses_proxy_protocol: bool,
}

impl Callers {
    pub fn named(&self, name: &str) -> Option<&Caller> {
        self.all
            .iter()
            .find(|caller| *caller.client.name == *name)
            .map(Arc::as_ref)
    }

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

    /// Identifies the caller of a request that began under earlier settings.
    pub(super) fn identify_again(
        &self,
        peer: &Peer,
        headers: &HeaderMap,
    ) -> Result<Arc<Caller>, Failure> {
        self.find(peer, self.source_address(peer, headers), headers)
    }

    fn find(
        &self,
        peer: &Peer,
        address: Option<IpAddr>,
        headers: &HeaderMap,
    ) -> Result<Arc<Caller>, Failure> {
        if let Some(balancer) = peer.balancer {
            self.check_balancer(balancer, address)?;
        }
        match &self.all[..] {
            [only] if only.client.is_anyone_local() => {
                check_local(peer, headers)?;
                Ok(only.clone())
            }
            listed => listed
                .iter()
                .find(|caller| caller.matches(peer, address))
                .cloned()
                .ok_or_else(|| {
                    let is_believed = self.believes_forwarding_headers(peer);
                    not_a_client(
                        peer,
                        address,
                        !is_believed && has_forwarded_for(peer, headers),
                    )
                }),
        }
    }

    fn check_balancer(&self, balancer: IpAddr, caller: Option<IpAddr>) -> Result<(), Failure> {
        if caller.is_none() {
            return Err(Reason::ClientNotAllowed.because(
                "The connection's PROXY header names no caller, so it reaches only /_proxy/healthz and \
                 /_proxy/readyz. Make the balancer send the caller's address.",
            ));
        }
        if !self.is_trusted_proxy(balancer) {
            return Err(Reason::ClientNotAllowed.because(format!(
                "The connection came through {balancer}, which a reload has taken out of trusted_proxies."
            )));
        }
        Ok(())
    }

    /// Whether a new connection must start with a PROXY header.
    pub fn expects_proxy_header(&self, peer: &Peer) -> bool {
        self.uses_proxy_protocol
            && !peer.is_on_admin_listener
            && peer
                .address
                .is_some_and(|address| self.is_trusted_proxy(address))
    }

    /// Whether the peer is a trusted proxy that speaks HTTP. Behind one that passes bytes through unread, as inside a
    /// `CONNECT`, the headers are the caller's own.
    pub(super) fn believes_forwarding_headers(&self, peer: &Peer) -> bool {
        // Each call asks this twice, and the first check spares most setups the work of comparing addresses.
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

    /// Each trusted proxy vouches for the entry before it in `X-Forwarded-For`. What lies further left is hearsay.
    pub(super) fn source_address(&self, peer: &Peer, headers: &HeaderMap) -> Option<IpAddr> {
        let mut address = peer.address?;
        if !self.believes_forwarding_headers(peer) {
            return Some(address);
        }
        let lines = headers.get_all(FORWARDED_FOR).into_iter().rev();
        for hop in lines.flat_map(|line| line.as_bytes().rsplit(|byte| *byte == b',')) {
            if !self.is_trusted_proxy(address) {
                break;
            }
            let hop = str::from_utf8(hop).ok()?.trim();
            address = hop
                .parse()
                .or_else(|_| hop.parse().map(|with_port: SocketAddr| with_port.ip()))
                .ok()?;
            address = address.to_canonical();
        }
        Some(address)
    }
}

/// Accepts a request that began on this machine. Such a caller is trusted without being listed.
pub fn check_local(peer: &Peer, headers: &HeaderMap) -> Result<(), Failure> {
    // A caller on a balancer's loopback address need not be on this machine.
    let is_loopback =
        peer.balancer.is_none() && peer.address.is_some_and(|address| address.is_loopback());
    if !peer.is_unix() && !is_loopback {
        let mut refusal = not_a_client(peer, peer.address, has_forwarded_for(peer, headers));
        refusal.detail = format!("{} {KEEP_THE_NAME_LOCAL}", refusal.detail);
        return Err(refusal);
    }
    if let Some(cause) = &peer.not_own_user {
        return Err(Reason::ClientNotAllowed.because(format!(
            "Under masv-proxy run, only the command's own user and root may call, and {cause}. If the command \
             changes its user, set MASV_PROXY_ALLOW=127.0.0.1 for run, which admits every user of this machine."
        )));
    }
    // No proxy on the way can have seen inside a `CONNECT`, so those headers are the app's own.
    if peer.connect_host.is_none()
        && let Some(header) = headers
            .keys()
            .find(|name| is_forwarding_header(name.as_str()))
    {
        return Err(Reason::ClientNotAllowed.because(format!(
            "The request has the header {}, so another proxy has forwarded it, and its caller could be anyone. \
             List that proxy in trusted_proxies, and list its callers in [[clients]]. {KEEP_THE_NAME_LOCAL}",
            shortened(header.as_str())
        )));
    }
    Ok(())
}

/// Returns all of a request's headers that can bear on who its caller is.
pub(super) fn forwarding_headers(headers: &HeaderMap) -> HeaderMap {
    let forwarding = headers
        .iter()
        .filter(|(name, _)| is_forwarding_header(name.as_str()));
    forwarding
        .map(|(name, value)| (name.clone(), value.clone()))
        .collect()
}

/// Whether reverse proxies, load balancers or CDNs add a header of this name to what they forward.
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

/// Whether the request has an `X-Forwarded-For` that its peer may have added.
fn has_forwarded_for(peer: &Peer, headers: &HeaderMap) -> bool {
    peer.balancer.is_none() && peer.connect_host.is_none() && headers.contains_key(FORWARDED_FOR)
}

/// `may_be_balancer` says that the peer has named another caller, and was not believed.
fn not_a_client(peer: &Peer, address: Option<IpAddr>, may_be_balancer: bool) -> Failure {
    Reason::ClientNotAllowed.because(match (peer.unix_user, address, peer.cert_names.first()) {
        (Some(user), ..) => format!(
            "No client matches the Unix user {user}. To let it call, add a [[clients]] entry with unix_users = [{user}]."
        ),
        (_, None, _) => {
            "X-Forwarded-For from one of the trusted_proxies holds something that is no address. Correct that proxy."
                .into()
        }
        (_, Some(address), _) if may_be_balancer => format!(
            "No client matches the address {address}, and the request's X-Forwarded-For was not believed. If \
             {address} is a load balancer that adds this header, list it in trusted_proxies, and its callers in \
             [[clients]]. Use --allow {address} only for a peer that is no balancer, because it would admit \
             everyone behind one."
        ),
        (_, Some(address), Some(name)) => format!(
            "No client matches the certificate {name:?} from {address}. To let it call, add a [[clients]] entry with \
             cert_names = [{name:?}]."
        ),
        (_, Some(address), None) => format!(
            "No client matches the address {address}. To let it call, add --allow {address}, or a [[clients]] entry \
             with from = [\"{address}\"]."
        ),
    })
}
