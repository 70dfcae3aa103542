//! Builds a DNS resolver that asks the system's name servers.

use hickory_resolver::ResolverBuilder;
use hickory_resolver::net::NetError;
use hickory_resolver::net::runtime::TokioRuntimeProvider;

/// Returns a resolver that asks the same servers as glibc would.
///
/// This function reads `/etc/resolv.conf` itself, because hickory refuses some files that glibc
/// accepts, such as a file with `search .corp.example`. Search domains are ignored, because the
/// proxy looks up only full names.
#[cfg(target_os = "linux")]
pub fn system_resolver() -> Result<ResolverBuilder<TokioRuntimeProvider>, NetError> {
    use hickory_resolver::config::{NameServerConfig, ResolverConfig};

    // Like glibc, the parser skips the lines that it cannot read. If the file is missing or names
    // no server, the resolver asks localhost.
    let text = std::fs::read("/etc/resolv.conf").unwrap_or_default();
    let (file, _skipped_lines) = resolv_conf::Config::parse_with_errors(&text);
    let servers = file.get_nameservers_or_local().into_iter();
    let servers = servers.map(|server| NameServerConfig::udp_and_tcp(server.into()));
    let mut builder = hickory_resolver::Resolver::builder_with_config(
        ResolverConfig::from_name_servers(servers.collect()),
        TokioRuntimeProvider::default(),
    );
    let options = builder.options_mut();
    // A 0 in the file is raised to 1, so that a look-up gets at least one try of one second.
    options.timeout = std::time::Duration::from_secs(file.timeout.max(1).into());
    options.attempts = file.attempts.max(1) as usize;
    options.edns0 = file.edns0;
    Ok(builder)
}

/// Returns a resolver with the system's configuration, as hickory reads it.
#[cfg(not(target_os = "linux"))]
pub fn system_resolver() -> Result<ResolverBuilder<TokioRuntimeProvider>, NetError> {
    hickory_resolver::Resolver::builder_tokio()
}
