//! TCP, TLS and Unix sockets.

use std::os::unix::fs::PermissionsExt;

use nix::sys::signal::Signal;

use crate::support::certs::Certs;
use crate::support::process::address_in;
use crate::support::*;

fn through_socket(path: &str) -> Client {
    Client::built("http://localhost", |builder| {
        builder.tls_certs_only([]).unix_socket(path)
    })
}

#[tokio::test]
async fn an_open_address_needs_a_list_of_clients() {
    let refusal = Setup::without_upstream()
        .finish(&["--listen", "0.0.0.0:0"])
        .await;
    assert_eq!(refusal.code, Some(2));
    assert!(
        refusal.stderr.contains("--allow CIDR") && refusal.stderr.contains("[[clients]]"),
        "{}",
        refusal.stderr
    );
}

#[tokio::test]
async fn a_port_in_use_is_explained() {
    let proxy = Setup::without_upstream().start().await;
    let refusal = proxy
        .setup
        .finish(&["--listen", proxy.origin.trim_start_matches("http://")])
        .await;
    assert_eq!(refusal.code, Some(1));
    assert!(
        refusal.stderr.contains("Another program") && refusal.stderr.contains("--listen"),
        "{}",
        refusal.stderr
    );
}

#[tokio::test]
async fn several_listeners_serve_at_once_and_tell_their_callers_apart() {
    let sandbox = Sandbox::start().await;
    let certs = Certs::generate();
    let config = format!(
        r#"socket_mode = "0660"
        clients = [
            {{ name = "someone-else", unix_users = [54321] }},
            {{ name = "by-user", unix_users = [{}] }},
            {{ name = "by-cert", cert_names = ["edit.lan", "grading"] }},
            {{ name = "by-address", from = ["127.0.0.1"] }},
        ]
        {}
        require_client_cert = false"#,
        nix::unistd::getuid(),
        certs.server_settings()
    );
    let listeners = [
        "--listen",
        "127.0.0.1:0",
        "--listen",
        "tls:127.0.0.1:0",
        "--listen",
        "unix:proxy.sock",
    ];
    let proxy = Setup::new(&sandbox.origin)
        .config(&config)
        .args(&listeners)
        .ready()
        .await;
    let secure = address_in(&proxy.process.line_with("on https:").await);
    let socket = proxy.setup.path("proxy.sock");
    for (client, name) in [
        (proxy.clone(), "by-address"),
        (through_socket(&socket), "by-user"),
        (
            certs.client(&secure, Some(certs.issue("a name", &["EDIT.lan"]))),
            "by-cert",
        ),
        (
            certs.client(&secure, Some(certs.issue("grading", &[]))),
            "by-cert",
        ),
        (
            certs.client(&secure, Some(certs.issue("unlisted", &[]))),
            "by-address",
        ),
        (certs.client(&secure, None), "by-address"),
    ] {
        client.fetch(SAMPLE_FILES).await;
        assert_eq!(client.fetch("/_proxy/status").await["client"]["name"], name);
    }
    assert_eq!(
        std::fs::metadata(socket).unwrap().permissions().mode() & 0o777,
        0o660
    );
}

#[tokio::test]
async fn a_certificate_name_that_is_pasted_with_its_prefix_is_warned_of() {
    let certs = Certs::generate();
    let config = format!(
        "clients = [{{ name = 'a', cert_names = ['a', 'CN=edit'] }}]\n{}",
        certs.server_settings()
    );
    let setup = Setup::without_upstream()
        .config(&config)
        .args(&["--listen", "tls:127.0.0.1:0"]);
    let warnings = setup.finish(&["check", "--offline"]).await.stderr;
    assert!(
        warnings.contains("cert_names[2]") && warnings.contains("Write \"edit\""),
        "{warnings}"
    );
}

#[tokio::test]
async fn a_required_certificate_must_come_from_the_authority_and_be_listed() {
    let certs = Certs::generate();
    let config = format!(
        "clients = [{{ name = \"edit\", cert_names = [\"edit\"] }}]\n{}",
        certs.server_settings()
    );
    let (sandbox, proxy) =
        pair_with(|setup| setup.config(&config).args(&["--listen", "tls:127.0.0.1:0"])).await;
    for identity in [None, Some(Certs::generate().issue("edit", &[]))] {
        certs
            .client(&proxy.origin, identity)
            .request("GET", "/v1/teams")
            .send()
            .await
            .unwrap_err();
    }
    proxy
        .process
        .lines_with("needs a valid certificate", 2)
        .await;
    Certs::generate()
        .client(&proxy.origin, None)
        .request("GET", "/")
        .send()
        .await
        .unwrap_err();
    proxy.process.line_with("curl --cacert").await;
    Client::new(&proxy.origin.replace("https", "http"))
        .request("GET", "/")
        .send()
        .await
        .unwrap_err();
    proxy.process.line_with("must use https://").await;
    let unlisted = certs.client(&proxy.origin, Some(certs.issue("guest", &[])));
    assert!(
        unlisted
            .get("/v1/teams")
            .await
            .problem(403, "client_not_allowed")
            .contains("cert_names = [\"guest\"]")
    );
    certs
        .client(&proxy.origin, Some(certs.issue("edit", &[])))
        .fetch("/v1/teams")
        .await;
    assert_eq!(sandbox.take_calls().await, ["GET /v1/teams api-key 200"]);
}

#[tokio::test]
async fn only_a_stale_socket_file_is_cleared() {
    let (_sandbox, mut proxy) =
        pair_with(|setup| setup.env("MASV_PROXY_LISTEN", "unix:proxy.sock")).await;
    let socket = proxy.setup.path("proxy.sock");
    assert_eq!(
        proxy.setup.finish(&[]).await.code,
        Some(1),
        "the socket is in use"
    );
    proxy.crash_and_restart().await;
    through_socket(&socket).fetch("/v1/teams").await;
    assert_eq!(proxy.setup.finish(&["wait"]).await.code, Some(0));
    assert_eq!(
        std::fs::metadata(&socket).unwrap().permissions().mode() & 0o777,
        0o600
    );

    proxy.process.signal(Signal::SIGTERM);
    assert_eq!(proxy.process.exit_code().await, Some(0));
    assert!(!std::fs::exists(&socket).unwrap());
    proxy.setup.write("proxy.sock", "someone's data");
    assert!(
        proxy
            .setup
            .finish(&[])
            .await
            .stderr
            .contains("no socket is in the way")
    );
    assert_eq!(std::fs::read(socket).unwrap(), b"someone's data");
}
