//! The DNS servers of the system.

use hickory_resolver::ResolverBuilder;
use hickory_resolver::net::NetError;
use hickory_resolver::net::runtime::TokioRuntimeProvider;

/// Returns a resolver that asks the servers which glibc would ask.
///
/// hickory's own reader refuses files that glibc takes, such as one with `search .corp.example`. Only full names are
/// looked up here, so search domains do not matter.
#[cfg(target_os = "linux")]
pub fn system_resolver() -> Result<ResolverBuilder<TokioRuntimeProvider>, NetError> {
    use hickory_resolver::config::{NameServerConfig, ResolverConfig};

    // Like glibc, this skips the lines that it cannot read, and asks this machine if no server is left.
    let text = std::fs::read("/etc/resolv.conf").unwrap_or_default();
    let (file, _) = resolv_conf::Config::parse_with_errors(&text);
    let servers = file.get_nameservers_or_local().into_iter();
    let servers = servers.map(|server| NameServerConfig::udp_and_tcp(server.into()));
    let mut builder = hickory_resolver::Resolver::builder_with_config(
        ResolverConfig::from_name_servers(servers.collect()),
        TokioRuntimeProvider::default(),
    );
    let options = builder.options_mut();
    options.timeout = std::time::Duration::from_secs(file.timeout.max(1).into());
    options.attempts = file.attempts.max(1) as usize;
    options.edns0 = file.edns0;
    Ok(builder)
}

#[cfg(not(target_os = "linux"))]
pub fn system_resolver() -> Result<ResolverBuilder<TokioRuntimeProvider>, NetError> {
    hickory_resolver::Resolver::builder_tokio()
}
