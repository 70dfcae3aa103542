//! What the proxy prints once it has started: where to call, where to look, and where state is kept.

use super::process::print;
use super::sandbox::NOTICE;
use crate::config::{AuditDestination, Client, Config, Listen, LogFormat};
use crate::sandbox::seed;
use crate::server::Server;
use crate::telemetry;

pub(super) struct Announcement {
    mentions_sandbox: bool,
    /// Whether a program reads the output, so that text for people has no place in it.
    has_json_output: bool,
    has_own_certificate: bool,
    /// Whether a caller on this machine is a client without a certificate.
    admits_local_curl: bool,
}

impl Announcement {
    pub fn new(config: &Config, mentions_sandbox: bool) -> Self {
        let is_local = |client: &Client| {
            client.from.is_empty()
                || client
                    .from
                    .iter()
                    .any(|network| network.contains([127, 0, 0, 1].into()))
        };
        Self {
            mentions_sandbox,
            has_json_output: config.settings.log_format == LogFormat::Json
                || config.audit_log == Some(AuditDestination::StandardOutput),
            has_own_certificate: config.tls.is_some(),
            admits_local_curl: config
                .clients
                .iter()
                .any(|client| client.cert_names.is_empty() && is_local(client)),
        }
    }

    pub fn print(&self, server: &Server) {
        let address = &server.addresses[0];
        let intercepted = server
            .interception()
            .map(|interception| interception.hosts[0].clone());
        let page = match (
            server
                .admin_address
                .as_ref()
                .unwrap_or(address)
                .for_local_client(),
            &intercepted,
        ) {
            (socket @ Listen::Unix(_), _) => format!("/_proxy/ on {socket}"),
            (Listen::Tls(own), Some(host)) if !self.has_own_certificate => {
                format!("https://{host}:{}/_proxy/", own.port())
            }
            (address, _) => format!("{address}/_proxy/"),
        };
        let store = server.describe_store();
        let store = store.strip_prefix("in ").unwrap_or(&store);
        let line = format!(
            "The proxy is at {address} and keeps its state in {store}. The status page is at {page}"
        );
        if self.has_json_output {
            if self.mentions_sandbox {
                tracing::info!("{NOTICE}");
            }
            tracing::info!("{line}");
        } else if self.mentions_sandbox {
            let would_work =
                self.admits_local_curl && !(address.is_tls() && self.has_own_certificate);
            let examples = if would_work {
                example_calls(address, intercepted)
            } else {
                String::new()
            };
            telemetry::flush();
            print(&format!("\n{NOTICE}\n{examples}{line}\n"));
        } else if tracing::enabled!(tracing::Level::INFO) {
            telemetry::write_plain_line(&line);
        }
    }
}

fn example_calls(proxy: &Listen, intercepted_host: Option<String>) -> String {
    let mut first = String::new();
    let (curl, base) = match (proxy.for_local_client(), intercepted_host) {
        (Listen::Unix(path), _) => (
            format!("curl --unix-socket '{}'", path.display()),
            "http://localhost".to_owned(),
        ),
        (Listen::Tls(address), Some(host)) => {
            first = format!("curl --insecure -o ca.pem https://{address}/_proxy/ca.pem\n  ");
            (
                format!("curl --cacert ca.pem --connect-to ::{address}"),
                format!("https://{host}"),
            )
        }
        (address, Some(host)) => {
            first = format!("curl -o ca.pem {address}/_proxy/ca.pem\n  ");
            (
                format!("curl --cacert ca.pem --proxy {address} --noproxy localhost"),
                format!("https://{host}"),
            )
        }
        (address, None) => ("curl".to_owned(), address.to_string()),
    };
    let team = seed::TEAM;
    let package = seed::PACKAGE;
    let file = seed::FILE;
    let portal = seed::PORTAL;
    let connection = seed::CONNECTION;
    format!(
        "Try these, with no credential:\n\n  \
         {first}{curl} {base}/v1.1/teams/{team}/packages\n  \
         {curl} {base}/v1/packages/{package}/files\n  \
         {curl} {base}/v1/packages/{package}/files/{file}/download\n  \
         {curl} {base}/v1/portals/{portal}/packages -d '{{\"name\":\"Demo\",\"sender\":\"me@example.com\"}}'\n  \
         {curl} {base}/v1/packages/{package}/transfer -d '{{\"cloud_connection_id\":\"{connection}\"}}'\n\n"
    )
}
