//! The hosts that the command reaches without the proxy.

const LOOPBACK: [&str; 3] = ["localhost", "127.0.0.1", "::1"];

/// The entries of `lists` and loopback, less any that some runtime would match with an intercepted name.
/// Dropping an entry is safe, since the proxy's tunnels follow the lists that it inherited.
pub fn entries<'a>(lists: &[&'a str], intercepted: &[String]) -> Vec<&'a str> {
    let listed = lists
        .iter()
        .flat_map(|list| list.split([',', '|', ' ', '\t', '\n']));
    let mut kept = Vec::new();
    for entry in listed
        .filter(|entry| !intercepted.iter().any(|name| may_match(entry, name)))
        .chain(LOOPBACK)
    {
        if !kept.contains(&entry) {
            kept.push(entry);
        }
    }
    kept
}

/// Python's requests matches the end of a name even inside a label, httpx takes URLs, and Java a final `*`.
fn may_match(entry: &str, name: &str) -> bool {
    let entry = entry.to_ascii_lowercase();
    let host = entry
        .split_once("://")
        .map_or(&*entry, |(_, rest)| rest)
        .trim_end_matches('/');
    let host = host
        .split_once(':')
        .filter(|(_, port)| !port.contains(':'))
        .map_or(host, |(host, _)| host);
    let fixed = host.trim_matches(['*', '.']);
    if host.ends_with('*') {
        name.contains(fixed)
    } else {
        name.ends_with(fixed)
    }
}

/// The value of Java's `http.nonProxyHosts`, in which a domain needs a wildcard and IPv6 needs brackets.
pub fn for_java(entries: &[&str]) -> String {
    let patterns = entries
        .iter()
        .map(|entry| match entry.trim_start_matches('.') {
            address if address.parse::<std::net::Ipv6Addr>().is_ok() => format!("[{address}]"),
            literal
                if literal.contains(['*', '['])
                    || literal.parse::<std::net::Ipv4Addr>().is_ok() =>
            {
                literal.to_owned()
            }
            domain => format!("{domain}|*.{domain}"),
        });
    patterns.collect::<Vec<_>>().join("|")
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
            others in prop::collection::btree_set(r"\.?[b-z]{5}\.test(:80)?|10\.0\.0\.[0-9]/8|fd00::[1-9]", 0..4),
            separator in ", ?| ",
        ) {
            let others: Vec<_> = others.iter().map(String::as_str).collect();
            let lists = [[covering.join(&separator), others.join(&separator)].join(","), others.join(",")];
            let kept = entries(&[&lists[0], &lists[1]], &["api.masv.test".into()]);
            prop_assert_eq!(kept, [&others[..], &LOOPBACK].concat());
        }
    }
}
