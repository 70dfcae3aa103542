//! Prints the start-up message, which gives the proxy's address, its status page and its store.
//!
//! The message's URLs depend on `--intercept`. With that flag, the proxy answers under MASV's own
//! host names, which are the *intercepted hosts*. Their certificates come from the proxy's own CA.

use std::net::Ipv4Addr;

use super::process::print;
use super::sandbox::NOTICE;
use crate::config::{AuditDestination, Client, Config, Listen, LogFormat};
use crate::sandbox::seed;
use crate::server::Server;
use crate::telemetry;

/// Holds the facts from the settings that decide the form of the start-up message.
pub(super) struct Announcement {
    /// Says whether the message includes the notice that the sandbox stands in for MASV.
    mentions_sandbox: bool,
    output: OutputFormat,
    /// Says whether the settings give a TLS certificate. Otherwise a TLS listener uses a
    /// certificate from the CA of `--intercept`.
    has_configured_certificate: bool,
    /// Says whether the proxy would admit the message's example curl commands, which come from this
    /// machine and have no client certificate.
    admits_local_curl: bool,
}

/// Says who reads the proxy's output.
#[derive(PartialEq)]
enum OutputFormat {
    /// A person reads the output.
    Text,
    /// A program reads the output, so the message must be an ordinary log line.
    Json,
}

impl Announcement {
    pub fn new(config: &Config, mentions_sandbox: bool) -> Self {
        // An audit log on standard output is JSON too, and plain text must not get mixed into it.
        let has_json_output = config.settings.log_format == LogFormat::Json
            || config.audit_log == Some(AuditDestination::StandardOutput);
        Self {
            mentions_sandbox,
            output: if has_json_output {
                OutputFormat::Json
            } else {
                OutputFormat::Text
            },
            has_configured_certificate: config.tls.is_some(),
            admits_local_curl: config.clients.iter().any(matches_local_curl),
        }
    }

    /// Prints the message for a server that has started. With the sandbox, it adds example calls if
    /// they would work.
    pub fn print(&self, server: &Server) {
        // The message names only the first listener and the first intercepted host.
        let address = &server.addresses[0];
        let intercepted_host = server
            .interception()
            .map(|interception| interception.hosts[0].clone());
        let page_address = server.admin_address.as_ref().unwrap_or(address);
        let page = self.status_page(page_address, intercepted_host.as_deref());
        let store = server.describe_store();
        // Some descriptions start with "in", as in "in memory", and the sentence already has that
        // word.
        let store = store.strip_prefix("in ").unwrap_or(&store);
        let line = format!(
            "The proxy is at {address} and keeps its state in {store}. The status page is at {page}"
        );
        // The message has three forms: lines in a JSON log, a text with examples for the sandbox,
        // and otherwise one plain line.
        if self.output == OutputFormat::Json {
            if self.mentions_sandbox {
                tracing::info!("{NOTICE}");
            }
            tracing::info!("{line}");
        } else if self.mentions_sandbox {
            // The examples are left out if they could fail. The proxy might not admit curl, or curl
            // might not trust a certificate that the settings give.
            let curl_may_distrust_certificate = address.is_tls() && self.has_configured_certificate;
            let examples = if self.admits_local_curl && !curl_may_distrust_certificate {
                example_calls(address, intercepted_host)
            } else {
                String::new()
            };
            // The log is flushed first, so that its earlier lines come before the message.
            telemetry::flush();
            print(&format!("\n{NOTICE}\n{examples}{line}\n"));
        } else if tracing::enabled!(tracing::Level::INFO) {
            // `write_plain_line` ignores the log level. The level is therefore checked above, so
            // that `--quiet` suppresses the line.
            telemetry::write_plain_line(&line);
        }
    }

    /// Says where a person on this machine finds the status page.
    fn status_page(&self, address: &Listen, intercepted_host: Option<&str>) -> String {
        match (address.for_local_client(), intercepted_host) {
            (socket @ Listen::Unix(_), _) => format!("/_proxy/ on {socket}"),
            // The listener's certificate is valid only for the intercepted hosts, so the URL must
            // name such a host.
            (Listen::Tls(address), Some(host)) if !self.has_configured_certificate => {
                format!("https://{host}:{}/_proxy/", address.port())
            }
            (listener_url, _) => format!("{listener_url}/_proxy/"),
        }
    }
}

/// Returns whether `client` matches a peer on this machine that has no certificate.
fn matches_local_curl(client: &Client) -> bool {
    let loopback = Ipv4Addr::LOCALHOST.into();
    // `from` lists the client's networks. An empty list matches every address.
    let admits_loopback =
        client.from.is_empty() || client.from.iter().any(|network| network.contains(loopback));
    client.cert_names.is_empty() && admits_loopback
}

/// Returns curl commands that call the sandbox through the proxy at `proxy`.
fn example_calls(proxy: &Listen, intercepted_host: Option<String>) -> String {
    // With interception, the examples start with a command that fetches the CA for curl to trust.
    let mut fetch_ca = String::new();
    let (curl, base_url) = match (proxy.for_local_client(), intercepted_host) {
        (Listen::Unix(path), _) => (
            format!("curl --unix-socket '{}'", path.display()),
            "http://localhost".to_owned(),
        ),
        // `--connect-to` makes curl reach the TLS listener under MASV's host name.
        (Listen::Tls(address), Some(host)) => {
            fetch_ca = format!("curl --insecure -o ca.pem https://{address}/_proxy/ca.pem\n  ");
            (
                format!("curl --cacert ca.pem --connect-to ::{address}"),
                format!("https://{host}"),
            )
        }
        // A listener without TLS intercepts the `CONNECT` that curl sends to its `--proxy`.
        // `--noproxy` overrides any `NO_PROXY` variable, which could make curl bypass the proxy.
        (listener_url, Some(host)) => {
            fetch_ca = format!("curl -o ca.pem {listener_url}/_proxy/ca.pem\n  ");
            (
                format!("curl --cacert ca.pem --proxy {listener_url} --noproxy localhost"),
                format!("https://{host}"),
            )
        }
        (listener_url, None) => ("curl".to_owned(), listener_url.to_string()),
    };
    let team = seed::TEAM;
    let package = seed::PACKAGE;
    let file = seed::FILE;
    let portal = seed::PORTAL;
    let connection = seed::CONNECTION;
    format!(
        "Try these, with no credential:\n\n  \
         {fetch_ca}{curl} {base_url}/v1.1/teams/{team}/packages\n  \
         {curl} {base_url}/v1/packages/{package}/files\n  \
         {curl} {base_url}/v1/packages/{package}/files/{file}/download\n  \
         {curl} {base_url}/v1/portals/{portal}/packages \
         -d '{{\"name\":\"Demo\",\"sender\":\"me@example.com\"}}'\n  \
         {curl} {base_url}/v1/packages/{package}/transfer \
         -d '{{\"cloud_connection_id\":\"{connection}\"}}'\n\n"
    )
}
