//! Works out the `no_proxy` list of the child command: the hosts that it reaches without the proxy.

use std::net::{Ipv4Addr, Ipv6Addr};

const LOOPBACK: [&str; 3] = ["localhost", "127.0.0.1", "::1"];

/// Returns the entries of the inherited `no_proxy` values in `lists`, followed by the loopback
/// hosts, without duplicates.
///
/// The child's calls to the `intercepted` hosts must go through the proxy. So an entry is dropped
/// if some HTTP library could match it with such a host.
///
/// A dropped entry such as `.test` may cover other hosts too, which the child then also calls
/// through the proxy. The proxy then applies its own `no_proxy` list to those hosts.
pub fn entries<'a>(lists: &[&'a str], intercepted: &[String]) -> Vec<&'a str> {
    let listed = lists
        .iter()
        // Java separates entries with `|`.
        .flat_map(|list| list.split([',', '|', ' ', '\t', '\n']))
        // An empty entry is a suffix of every host, so this filter drops it too.
        .filter(|entry| !intercepted.iter().any(|name| may_match(entry, name)));
    let mut kept = Vec::new();
    for entry in listed.chain(LOOPBACK) {
        if !kept.contains(&entry) {
            kept.push(entry);
        }
    }
    kept
}

/// Returns whether any common HTTP library could take `entry` to cover `host`.
///
/// The match is as loose as the loosest library. Python's requests takes any suffix, so `asv.test`
/// covers `api.masv.test`. httpx accepts a URL as an entry, and Java accepts a final `*`.
fn may_match(entry: &str, host: &str) -> bool {
    let entry = entry.to_ascii_lowercase();
    let without_scheme = match entry.split_once("://") {
        Some((_, rest)) => rest,
        None => &entry,
    };
    let authority = without_scheme.trim_end_matches('/');
    let pattern = match authority.split_once(':') {
        // The port is dropped. With a second colon, the text is an IPv6 address and has no port.
        Some((pattern, port)) if !port.contains(':') => pattern,
        _ => authority,
    };
    let without_wildcards = pattern.trim_matches(['*', '.']);
    if pattern.ends_with('*') {
        // The pattern may start with `*` too, as `*.masv.*` does.
        host.contains(without_wildcards)
    } else {
        host.ends_with(without_wildcards)
    }
}

/// Returns the entries as a value for Java's `http.nonProxyHosts`.
pub fn for_java(entries: &[&str]) -> String {
    let patterns: Vec<_> = entries.iter().map(|entry| java_pattern(entry)).collect();
    patterns.join("|")
}

/// Returns an entry in Java's form. In that form, an IPv6 address needs brackets. A domain needs a
/// second pattern for its subdomains, so `corp.test` becomes `corp.test|*.corp.test`.
fn java_pattern(entry: &str) -> String {
    let host = entry.trim_start_matches('.');
    if host.parse::<Ipv6Addr>().is_ok() {
        format!("[{host}]")
    } else if host.contains(['*', '[']) || host.parse::<Ipv4Addr>().is_ok() {
        // A wildcard pattern, an address in brackets and an IPv4 address need no change.
        host.to_owned()
    } else {
        format!("{host}|*.{host}")
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    #[test]
    fn java_gets_the_same_hosts_in_its_own_form() {
        let entries = entries(
            &[".corp.test, 10.0.0.1", "*.lan.test|localhost"],
            &["api.masv.test".into()],
        );
        let expected =
            "corp.test|*.corp.test|10.0.0.1|*.lan.test|localhost|*.localhost|127.0.0.1|[::1]";
        assert_eq!(for_java(&entries), expected);
    }

    proptest! {
        #![proptest_config(crate::seeded())]

        #[test]
        fn every_entry_that_covers_an_intercepted_name_goes_and_the_others_stay(
            covering in prop::collection::vec(
                r"\*|api\.\*|(https://|\*\.|\.)?((API\.)?masv\.|asv\.)?test\.?(:443)?", 0..4,
            ),
            others in prop::collection::btree_set(
                r"\.?[b-z]{5}\.test(:80)?|10\.0\.0\.[0-9]/8|fd00::[1-9]", 0..4,
            ),
            separator in ", ?| ",
        ) {
            let others: Vec<_> = others.iter().map(String::as_str).collect();
            let mixed_list = [covering.join(&separator), others.join(&separator)].join(",");
            let plain_list = others.join(",");
            let kept = entries(&[&mixed_list, &plain_list], &["api.masv.test".into()]);
            prop_assert_eq!(kept, [&others[..], &LOOPBACK].concat());
        }
    }
}
