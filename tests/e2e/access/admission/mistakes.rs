//! Settings that would give a caller more rights than were meant stop the start, or the reload.

use crate::support::certs::Certs;
use crate::support::*;

const SAMPLE: &str = "/v1/packages/package-sample";

/// Asserts that the proxy refuses to start, with each of `parts` in its message.
async fn assert_refused(setup: Setup, parts: &[&str]) {
    let refused = setup.finish(&[]).await;
    assert_eq!(refused.code, Some(2), "{parts:?}: {}", refused.stderr);
    for part in parts {
        assert!(refused.stderr.contains(part), "{part}: {}", refused.stderr);
    }
}

/// Lists the clients `first`, `second` and `third`, as far as there are entries.
fn with_clients(entries: &[&str], certs: &Certs) -> Setup {
    let mut config = String::from("clients = [\n");
    for (name, entry) in ["first", "second", "third"].iter().zip(entries) {
        config += &format!("{{ name = '{name}', {entry} }},\n");
    }
    Setup::without_upstream()
        .config(&format!("{config}]\n{}", certs.server_settings()))
        .env("MASV_PROXY_LISTEN", "tls:127.0.0.1:0")
}

#[tokio::test]
async fn a_deny_pattern_that_matches_no_route_is_refused_with_its_likely_intent() {
    for (written, meant) in [
        ("DELETE /packages", "DELETE /packages/*"),
        ("DELETE /v1/packages/", "DELETE /packages/*"),
        ("DELETE /pakages/{id}", "DELETE /packages/*"),
        ("POST /packages/*/transfers", "POST /packages/*/transfer"),
        ("DELETE /*", "DELETE /**"),
    ] {
        let deny = format!("deny = ['/teams', '{written}']");
        let setup = Setup::without_upstream().clients(&[("app", &deny)], "");
        let intent = format!("Did you mean \"{meant}\"?");
        assert_refused(
            setup,
            &["line 6: clients[1].deny[2]", &intent, "[[routes]]"],
        )
        .await;
    }
}

#[tokio::test]
async fn a_routes_row_lets_a_deny_pattern_name_an_unknown_route() {
    let row = "routes = [{ method = '*', path = '/jobs/{job}' }]";
    let clients = [("app", "deny = ['DELETE /jobs/*']")];
    let (sandbox, proxy) = pair_with(|setup| setup.clients(&clients, row)).await;
    let reply = proxy.as_client(1).send("DELETE", "/v1/jobs/7", "").await;
    reply.problem(403, "denied_by_pattern");
    assert_eq!(sandbox.take_calls().await, [""; 0]);
}

#[tokio::test]
async fn a_reload_with_such_a_mistake_changes_nothing() {
    let config = |deny| format!("[[clients]]\nname = 'app'\nfrom = '127.0.0.1'\ndeny = '{deny}'");
    let (sandbox, proxy) = pair_with(|setup| setup.config(&config("DELETE /packages/*"))).await;
    proxy.setup.write("config.toml", config("DELETE /packages"));
    let refusal = proxy.process.line_with("not reloading").await;
    assert!(refusal.contains("Did you mean"), "{refusal}");
    let reply = proxy.send("DELETE", SAMPLE, "").await;
    reply.problem(403, "denied_by_pattern");
    assert_eq!(sandbox.take_calls().await, [""; 0]);
}

#[tokio::test]
async fn a_client_that_an_earlier_one_hides_is_refused() {
    let certs = Certs::generate();
    let never = "\"second\" never matches, since \"first\" comes first";
    for (entries, expected) in [
        (&["from = '127.0.0.0/8'", "from = '127.0.0.2'"][..], never),
        (&["unix_users = [7, 8]", "unix_users = [8]"], never),
        (&["cert_names = ['A', 'b']", "cert_names = 'a'"], never),
        (
            &["cert_names = 'a'", "cert_names = 'a', from = '::1'"],
            never,
        ),
        (&["from = '0.0.0.0/0'", "cert_names = 'a'"], never),
        (
            &[
                "from = '10.0.0.0/25'",
                "from = '10.0.0.128/25'",
                "from = '10.0.0.0/24'",
            ],
            "\"third\" never matches, since \"first\"",
        ),
        (
            &[
                "from = '10.0.0.0/24'",
                "from = ['10.1.0.7', '10.0.0.7'], role = 'read-only'",
            ],
            "\"second\" never matches a caller from 10.0.0.7, since \"first\"",
        ),
        (
            &[
                "cert_names = 'CN=a', role = 'read-only'",
                "from = '10.0.0.0/8'",
            ],
            "Write \"a\"",
        ),
    ] {
        assert_refused(with_clients(entries, &certs), &[expected]).await;
    }
}

#[tokio::test]
async fn clients_may_overlap_where_the_order_does_no_harm() {
    let certs = Certs::generate();
    for entries in [
        [
            "from = '10.0.0.7', role = 'read-only'",
            "from = '10.0.0.0/24'",
        ],
        [
            "from = '10.0.0.7'",
            "from = '10.0.0.0/24', role = 'read-only'",
        ],
        [
            "from = '10.0.0.7', role = 'upload'",
            "from = ['10.0.0.7', '10.0.0.8']",
        ],
        [
            "from = '10.0.0.0/24', cert_names = 'a'",
            "from = '10.0.0.7'",
        ],
        ["from = '10.0.0.0/24'", "cert_names = 'a'"],
    ] {
        let report = with_clients(&entries, &certs)
            .finish(&["check", "--offline"])
            .await;
        assert_eq!(
            (report.code, &*report.stderr),
            (Some(0), ""),
            "{}",
            report.stdout
        );
    }
}

#[tokio::test]
async fn an_address_with_a_networks_length_is_refused_with_both_readings() {
    let setup = Setup::without_upstream;
    let readings = ["write \"127.0.0.5\"", "write \"127.0.0.0/24\""];
    for setup in [
        setup().args(&["--allow", "127.0.0.5/24"]),
        setup().env("MASV_PROXY_TRUSTED_PROXIES", "127.0.0.5/24"),
        setup().config("clients = [{ name = 'a', from = '127.0.0.5/24' }]"),
    ] {
        assert_refused(setup, &readings).await;
    }
}
