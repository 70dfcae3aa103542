//! The PROXY header, byte by byte.

use crate::support::certs::Certs;
use crate::support::raw::{Wire, exchange};
use crate::support::*;

const V1: &[u8] = b"PROXY TCP4 192.0.2.1 192.0.2.99 5000 8787\r\n";
const V2_START: &[u8] = b"\r\n\r\n\0\r\nQUIT\n";
const CLIENTS: [(&str, &str); 2] = [("first", ""), ("second", "")];

fn v2(rest: &[u8]) -> Vec<u8> {
    [V2_START, rest].concat()
}

/// Returns `header`, followed by a request that claims to be the second client's.
fn get(header: &[u8], path: &str) -> Vec<u8> {
    let request =
        format!("GET {path} HTTP/1.1\r\nhost: localhost\r\nx-forwarded-for: 192.0.2.2\r\n\r\n");
    [header, request.as_bytes()].concat()
}

async fn behind_a_balancer() -> (Sandbox, Proxy) {
    pair_with(|setup| {
        setup.clients(
            &CLIENTS,
            "proxy_protocol = true\nadmin_listen = '127.0.0.1:0'",
        )
    })
    .await
}

async fn assert_closed(mut wire: Wire) {
    assert_eq!(wire.rest().await.unwrap_or_default(), "");
}

#[tokio::test]
async fn the_header_names_the_caller_in_either_version_and_forwarded_for_never_counts() {
    let (_sandbox, proxy) = behind_a_balancer().await;
    let with_extension =
        v2(b"\x21\x11\0\x11\xc0\0\x02\x01\xc0\0\x02\x63\x13\x88\x22\x53\x04\0\x02ab");
    for header in [
        V1,
        &with_extension,
        b"PROXY TCP6 ::ffff:192.0.2.1 ::1 5000 8787\r\n",
    ] {
        let reply = exchange(&proxy, get(header, "/v1/teams")).await;
        assert!(reply.starts_with("HTTP/1.1 200"), "{reply}");
    }
    let mut wire = Wire::to(&proxy).await;
    wire.0.get_ref().set_nodelay(true).unwrap();
    for byte in get(&with_extension, "/v1/teams") {
        wire.send([byte]).await;
        tokio::task::yield_now().await;
    }
    assert!(wire.head().await.unwrap().starts_with("HTTP/1.1 200"));
    proxy
        .process
        .lines_with("client=first account=default peer=192.0.2.1 ", 4)
        .await;

    // A caller that has a trusted address is no balancer for that.
    let reply = exchange(
        &proxy,
        get(b"PROXY TCP4 127.0.0.1 127.0.0.1 1 2\r\n", "/v1/teams"),
    )
    .await;
    assert!(
        reply.contains("No client matches the address 127.0.0.1."),
        "{reply}"
    );
}

#[tokio::test]
async fn a_bad_header_closes_the_connection_and_the_log_names_the_cause() {
    let (sandbox, proxy) = behind_a_balancer().await;
    drop(Wire::to(&proxy).await);
    let long_line = format!("PROXY UNKNOWN {}", "x".repeat(100)).into_bytes();
    // Only a header that is cut ends its connection, so the others are refused while the peer still waits.
    let cases = [
        ("missing", get(b"", "/v1/teams")),
        ("missing", b"POST /v1/teams HTTP/1.1\r\n".to_vec()),
        ("missing", b"\x16\x03\x01".to_vec()),
        ("cut off", V1[..20].to_vec()),
        ("cut off", v2(b"\x21\x11\0\x0c\xc0")),
        ("too long", long_line),
        ("too long", v2(b"\x21\x11\xff\xff")),
        ("malformed", b"PROXY TCP4 192.0.2.1\r\n".to_vec()),
        ("malformed", v2(b"\x31\x11\0\0")),
        ("too slow", V1[..20].to_vec()),
    ];
    for (count, (cause, bytes)) in (1..).zip(&cases) {
        let mut wire = Wire::to(&proxy).await;
        wire.send(bytes).await;
        if *cause == "cut off" {
            wire.close_sending_side().await;
        }
        assert_closed(wire).await;
        let lines = proxy
            .process
            .lines_with("refused a connection", count)
            .await;
        let line = &lines[count - 1];
        assert!(
            line.contains(&format!("PROXY header is {cause}")) && line.contains("peer=127.0.0.1"),
            "{line}"
        );
    }
    assert_eq!(proxy.process.output().matches("WARN").count(), cases.len());
    assert_eq!(sandbox.take_calls().await, [""; 0]);
}

#[tokio::test]
async fn a_header_with_no_caller_and_a_local_probe_reach_only_the_probes() {
    let (sandbox, proxy) = pair_with(|setup| {
        setup.config("trusted_proxies = '127.0.0.1'\nproxy_protocol = true\nallow = '0.0.0.0/0'")
    })
    .await;
    for header in [b"PROXY UNKNOWN\r\n".to_vec(), v2(b"\x20\0\0\0")] {
        for path in ["/_proxy/healthz", "/_proxy/readyz"] {
            assert!(
                exchange(&proxy, get(&header, path))
                    .await
                    .starts_with("HTTP/1.1 200")
            );
        }
        for path in ["/v1/teams", "/files/", "/_proxy/status", "/_proxy/metrics"] {
            let reply = exchange(&proxy, get(&header, path)).await;
            assert!(reply.contains("PROXY header names no caller"), "{reply}");
        }
    }
    assert_eq!(
        proxy
            .setup
            .finish(&["wait", "--url", &proxy.origin])
            .await
            .code,
        Some(0)
    );
    let mut wire = Wire::to(&proxy).await;
    wire.send([get(b"", "/_proxy/readyz"), get(b"", "/v1/teams")].concat())
        .await;
    assert!(wire.rest().await.unwrap().ends_with("\r\n\r\nready\n"));
    assert_eq!(sandbox.take_calls().await, [""; 0]);
}

#[tokio::test]
async fn an_unexpected_header_is_named_as_such() {
    let certs = Certs::generate();
    let (_sandbox, behind) = behind_a_balancer().await;
    let admin = process::address_in(&behind.process.line_with("serving probes").await);
    let start = async |settings: &str, listen| {
        Setup::without_upstream()
            .config(settings)
            .env("MASV_PROXY_LISTEN", listen)
            .start()
            .await
    };
    let turned_off = start(&certs.server_settings(), "tls:127.0.0.1:0").await;
    let untrusted = start(
        "trusted_proxies = '192.0.2.2'\nproxy_protocol = true",
        "127.0.0.1:0",
    )
    .await;
    for (proxy, origin, header, remedy) in [
        (
            &turned_off,
            &turned_off.origin,
            V1.to_vec(),
            "set proxy_protocol = true",
        ),
        (
            &untrusted,
            &untrusted.origin,
            v2(b"\x20\0\0\0"),
            "add it to trusted_proxies",
        ),
        (
            &behind,
            &admin,
            V1.to_vec(),
            "admin_listen and Unix sockets take none",
        ),
        (
            &behind,
            &behind.origin,
            [V1, V1].concat(),
            "may not send another",
        ),
    ] {
        let mut wire = Wire::to(&Client::new(origin)).await;
        wire.send(get(&header, "/_proxy/healthz")).await;
        assert_closed(wire).await;
        assert!(
            proxy
                .process
                .line_with(remedy)
                .await
                .contains("an unexpected PROXY header")
        );
    }
}

#[tokio::test]
async fn the_settings_must_say_what_kind_of_balancer_stands_before_a_tls_listener() {
    let certs = Certs::generate();
    for (settings, code, cause) in [
        (
            "trusted_proxies = '192.0.2.2'",
            2,
            "a TLS listener needs proxy_protocol",
        ),
        (
            "proxy_protocol = true",
            2,
            "List the balancer's addresses in trusted_proxies",
        ),
        (
            "trusted_proxies = '192.0.2.2'\nproxy_protocol = false",
            0,
            "All checks passed",
        ),
    ] {
        let setup = Setup::without_upstream()
            .config(&format!("{settings}\n{}", certs.server_settings()))
            .env("MASV_PROXY_LISTEN", "tls:127.0.0.1:0");
        let checked = setup.finish(&["check", "--offline"]).await;
        assert!(
            checked.code == Some(code) && checked.stdout.contains(cause),
            "{}",
            checked.stdout
        );
    }
}

#[tokio::test]
async fn a_command_needs_no_header_for_its_own_proxy() {
    let (_sandbox, proxy) = behind_a_balancer().await;
    let file = proxy.setup.write("a.txt", "a");
    let sent = proxy
        .setup
        .finish(&["send", &file, "--team", "team-main"])
        .await;
    assert_eq!(sent.code, Some(0), "{}", sent.stderr);
}
