//! The proxy must not take itself for MASV.

use std::net::Ipv4Addr;

use super::dns;
use super::isolated::World;
use super::steps::{port_of, refusal};
use crate::support::certs::Certs;
use crate::support::intercepted::{HOST, intercepting};
use crate::support::process::free_port;
use crate::support::*;

async fn asking_dns(port: u16, names: &'static [(&str, Ipv4Addr)]) -> Setup {
    let setup = intercepting(Setup::new(&format!("https://{HOST}:{port}")));
    setup.env(
        "MASV_PROXY_INTERCEPT__NAMESERVERS",
        &dns::serve("127.0.0.1:0", names).await,
    )
}

#[tokio::test]
async fn masv_is_looked_up_at_the_given_nameservers() {
    let certs = Certs::for_names(&[HOST]);
    let sandbox = Sandbox::launch("127.0.0.1:0", Some(&certs)).await;
    let port = port_of(&sandbox.origin);
    let trust = ["--upstream-ca", &certs.path("ca.pem")];
    let setup = asking_dns(port, &[(HOST, Ipv4Addr::LOCALHOST)])
        .await
        .args(&trust);
    setup.ready().await.fetch(SAMPLE_FILES).await;
    assert_eq!(setup.finish(&["check"]).await.code, Some(0));

    let unknown = asking_dns(port, &[]).await.args(&trust).start().await;
    let detail = unknown
        .get("/v1/teams")
        .await
        .problem(502, "upstream_unreachable");
    assert!(
        detail.contains("it has no address") && detail.contains("intercept.nameservers"),
        "{detail}"
    );
}

#[tokio::test]
async fn dns_that_leads_back_fails_at_once_even_if_the_proxy_trusts_its_own_ca() {
    let port = free_port();
    let setup = asking_dns(port, &[(HOST, Ipv4Addr::LOCALHOST)]).await;
    let listen = [
        "--listen",
        "127.0.0.1:0",
        "--listen",
        &format!("tls:127.0.0.1:{port}"),
    ];
    let mut own_ca = setup.command(process::BINARY, &["ca"]);
    let own_ca = setup.write("ca.pem", process::finish(&mut own_ca).await.stdout);
    for setup in [setup.clone(), setup.env("SSL_CERT_FILE", &own_ca)] {
        let mut proxy = setup.args(&listen).start().await;
        assert!(
            proxy
                .process
                .line_with("not ready")
                .await
                .contains("intercept.nameservers")
        );
        assert!(
            proxy
                .get("/v1/teams")
                .await
                .problem(502, "proxy_loop")
                .contains("intercept.nameservers")
        );
        assert_eq!(proxy.metric("requests_total").await, 1.0);
        assert!(!proxy.process.output().contains("does not trust"));
        proxy.process.kill().await;
    }
}

#[tokio::test]
async fn an_https_proxy_variable_that_names_the_proxy_itself_is_a_loop() {
    let own = format!("127.0.0.1:{}", free_port());
    let setup = asking_dns(1, &[])
        .await
        .env("MASV_PROXY_LISTEN", &own)
        .env("HTTPS_PROXY", &own);
    let proxy = setup
        .env("MASV_PROXY_INTERCEPT__TUNNEL", "files.storage.test")
        .start()
        .await;
    assert!(
        proxy
            .get("/v1/teams")
            .await
            .problem(502, "proxy_loop")
            .contains("through HTTPS_PROXY")
    );
    assert!(
        refusal(&proxy, "files.storage.test:443", 502, "proxy_loop")
            .await
            .contains("through HTTPS_PROXY")
    );
}

#[tokio::test]
async fn no_tunnel_lends_a_client_the_proxys_own_address() {
    let own = format!("127.0.0.1:{}", free_port());
    let listed = |setup| {
        intercepting(setup)
            .env("MASV_PROXY_LISTEN", &own)
            .env("MASV_PROXY_INTERCEPT__TUNNEL", &own)
    };
    let (_sandbox, proxy) = pair_with(listed).await;
    refusal(&proxy, &own, 502, "proxy_loop").await;
}

#[tokio::test]
#[ignore = "needs unshare, mount and ip"]
async fn a_resolv_conf_that_glibc_takes_works() {
    let Some(world) = World::enter().await else {
        return;
    };
    for text in [
        "search .corp.example\nnameserver 127.0.0.1\n",
        "search corp.example\n",
        "",
        "nameserver nonsense\nsearch a..b -\noptions timeout:0 unknown\nnameserver 127.0.0.1 # ours\n",
    ] {
        world.write_to_etc("resolv.conf", text);
        let glibc = process::finish(process::command("getent").args(["hosts", HOST])).await;
        assert!(glibc.stdout.contains(HOST), "{text}");
        world.setup().start().await.fetch(SAMPLE_FILES).await;
    }
}
