//! Holds the state that lets the proxy answer under MASV's own host name.
//!
//! An app that cannot change its base URL reaches the proxy through `HTTPS_PROXY` or its hosts
//! file. The proxy then *intercepts* the connection: it completes the TLS handshake with a
//! certificate from its own CA. The layer that handles such an app's requests is in
//! [`intercept`](super::intercept).
//!
//! An app with `HTTPS_PROXY` also asks for connections to other hosts, such as storage. The proxy
//! serves such a `CONNECT` as a *tunnel*, which passes the bytes on unread.

mod ca;
mod certificates;
mod reach;
mod storage_hosts;
mod stored_ca;
mod trust_files;

use std::io::{self, ErrorKind};
use std::net::SocketAddr;
use std::num::NonZeroU32;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use governor::{DefaultDirectRateLimiter, Quota, RateLimiter};
use rustls::{AlertDescription, ServerConfig};

use super::peer::Peer;
use crate::config::{ConfigError, Settings, alpn_protocols, tls_server_builder};
use crate::store::StoreCache;
use crate::upstream::{Host, LoopGuard};
use certificates::Certificates;
pub use reach::Reach;
pub(super) use storage_hosts::NamedHosts;
use storage_hosts::StorageHosts;
pub use stored_ca::StoredCa;
pub use trust_files::{BUNDLE, TRUST_STORE, export};

/// Limits the warnings about failed handshakes and refused requests.
const MAX_WARNINGS_PER_MINUTE: NonZeroU32 = NonZeroU32::new(30).unwrap();

/// Tells the user what to do about an app that refuses the proxy's certificate.
const DISTRUST_ADVICE: &str = "\
    The app probably does not trust the proxy's CA. Give it bundle.pem from intercept.export_dir, \
    in the setting that its library reads: REQUESTS_CA_BUNDLE, SSL_CERT_FILE, CURL_CA_BUNDLE or \
    NODE_EXTRA_CA_CERTS. The CA alone is at /_proxy/ca.pem. An app that pins MASV's certificate \
    cannot be intercepted";

/// Holds the certificates and the other state of interception. The state outlasts reloads.
pub struct Interception {
    /// Lists the intercepted host names.
    pub hosts: Vec<String>,
    pub certificates: Arc<Certificates>,
    /// Decides which hosts a tunnel may reach. The field is `None` under `masv-proxy run`, which
    /// tunnels to every host.
    pub(super) storage_hosts: Option<Arc<StorageHosts>>,
    /// Lists the addresses that the proxy itself listens on.
    pub(super) own_listeners: Vec<SocketAddr>,
    has_had_call: AtomicBool,
    warning_limiter: DefaultDirectRateLimiter,
}

impl Interception {
    /// Returns the guard that keeps the proxy's own calls to MASV from leading back to the proxy.
    /// Returns `None` if interception is off.
    pub fn loop_guard(settings: &Settings) -> Option<Arc<LoopGuard>> {
        let Settings {
            intercept,
            upstream,
            ..
        } = settings;
        if !intercept.enabled {
            return None;
        }
        let name = upstream.host().trim_end_matches('.').to_owned();
        let nameservers = intercept.nameservers();
        // In two cases, the upstream's name is looked up in DNS only, and not in the hosts file.
        // The first case is an intercepted name, which the hosts file may point at the proxy
        // itself. The second case is that the settings give `nameservers` for an upstream that is
        // not on loopback.
        let is_intercepted = intercept.hosts().contains(&name);
        let uses_nameservers = !nameservers.is_empty() && !upstream.is_loopback();
        let dns_only_name = (is_intercepted || uses_nameservers).then_some(name);
        Some(Arc::new(LoopGuard::new(dns_only_name, nameservers)))
    }

    /// Loads or creates the CA, and keeps the certificates current from then on.
    ///
    /// `store` is `None` under `masv-proxy run`, which keeps its CA in memory. The proxy starts
    /// even if the store is down, and loads the CA once the store is back.
    pub async fn start(
        settings: &Settings,
        store: Option<&Arc<StoreCache>>,
        loop_guard: Arc<LoopGuard>,
        own_listeners: Vec<SocketAddr>,
    ) -> Result<Self, ConfigError> {
        let Settings {
            intercept,
            upstream,
            ..
        } = settings;
        if let Some(directory) = &intercept.export_dir {
            trust_files::check_directory(directory)?;
        }
        let stored_ca = store.map(|store| StoredCa::new(store.clone(), intercept));
        let certificates = Certificates::new(
            intercept.hosts(),
            stored_ca,
            intercept.export_dir.clone(),
            loop_guard,
        );
        Ok(Self {
            hosts: intercept.hosts(),
            certificates: certificates.keep_current().await,
            storage_hosts: store.map(|store| StorageHosts::new(store.clone(), upstream).into()),
            own_listeners,
            has_had_call: false.into(),
            warning_limiter: RateLimiter::direct(Quota::per_minute(MAX_WARNINGS_PER_MINUTE)),
        })
    }

    /// Returns whether any call has reached the proxy, apart from tunnels and calls to the admin
    /// endpoints. `masv-proxy run` warns if its command has made no call.
    pub fn has_had_call(&self) -> bool {
        self.has_had_call.load(Relaxed)
    }

    /// Records that a call has reached the proxy.
    pub(super) fn note_call(&self) {
        self.has_had_call.store(true, Relaxed);
    }

    /// Returns whether `host` is an intercepted name.
    pub(super) fn intercepts(&self, host: &Host) -> bool {
        self.hosts
            .iter()
            .any(|name| Some(name.as_str()) == host.name())
    }

    /// Returns the TLS configuration for a handshake that asks for `server_name`, and marks `peer`
    /// if the connection is intercepted. Fails if the CA is needed but has not been loaded yet.
    ///
    /// `listener_config` comes from the `[tls]` settings. If given, it serves every name that is
    /// not intercepted. If it is `None`, the proxy has only the certificate for the intercepted
    /// names, so every handshake counts as intercepted.
    pub fn tls_config(
        &self,
        listener_config: Option<Arc<ServerConfig>>,
        server_name: Option<&str>,
        peer: &mut Peer,
    ) -> io::Result<Arc<ServerConfig>> {
        let is_intercepted_name = server_name
            .and_then(|name| name.parse().ok())
            .is_some_and(|host| self.intercepts(&host));
        if !is_intercepted_name && let Some(listener_config) = listener_config {
            return Ok(listener_config);
        }
        let ca_and_certificate = self.certificates.current().map_err(io::Error::other)?;
        let certificate = ca_and_certificate.server.clone();
        peer.is_intercepted = true;
        peer.server_name = server_name.map(str::to_owned);
        // The listener's configuration is copied, and only its certificate and protocols are
        // replaced. If the listener demands a client certificate, that demand thus holds for the
        // intercepted names too.
        let mut config = match listener_config {
            Some(listener_config) => ServerConfig::clone(&listener_config),
            None => tls_server_builder()
                .with_no_client_auth()
                .with_cert_resolver(certificate.clone()),
        };
        config.cert_resolver = certificate;
        config.alpn_protocols = alpn_protocols();
        Ok(config.into())
    }

    /// Logs why an intercepted handshake failed, with advice. `client_certificate_advice` is used
    /// if the app's client certificate was missing or invalid.
    pub fn report_handshake(
        &self,
        error: &io::Error,
        peer: &Peer,
        client_certificate_advice: &str,
    ) {
        use rustls::Error::{
            AlertReceived, DecryptError, InvalidCertificate, NoCertificatesPresented,
            PeerIncompatible,
        };

        // `tls_error` is `None` if the connection failed without an error from rustls.
        let tls_error = error.get_ref().and_then(|inner| inner.downcast_ref());
        let advice = match tls_error {
            None if error.kind() == ErrorKind::TimedOut => {
                "The app did not finish its TLS handshake in time. Check the network between it \
                 and the proxy"
            }
            // The app began a handshake, and then hung up without an alert. Some runtimes refuse a
            // certificate in that way.
            None if peer.server_name.is_some() => DISTRUST_ADVICE,
            // Nothing is logged for a peer that named no host and hung up, as a port probe does.
            None => return,
            // The proxy sends this alert when it has called itself and meets its own certificate.
            // The calling side reports that loop, so nothing is logged here.
            Some(AlertReceived(AlertDescription::HandshakeFailure)) => return,
            Some(PeerIncompatible(_)) => {
                "The app needs TLS 1.2 or newer, with SNI and ECDSA on P-256"
            }
            Some(AlertReceived(_) | DecryptError) => DISTRUST_ADVICE,
            Some(InvalidCertificate(_) | NoCertificatesPresented) => client_certificate_advice,
            Some(_) => "The app must use https://, with HTTP/1.1 or HTTP/2",
        };
        self.warn(peer, &format!("a TLS handshake failed: {error}. {advice}"));
    }

    /// Logs a warning about a failed handshake, or about a failed `CONNECT` or other request for a
    /// host that is not the proxy. Apps rarely show the cause themselves. The warnings are rate
    /// limited, so that an app that retries cannot flood the log.
    pub(super) fn warn(&self, peer: &dyn std::fmt::Display, message: &str) {
        if self.warning_limiter.check().is_ok() {
            tracing::warn!(peer = peer.to_string(), "{message}");
        }
    }
}
