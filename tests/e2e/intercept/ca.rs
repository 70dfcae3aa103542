//! The CA: where it is kept, who shares it, and what outside tools make of it.

use base64::Engine;
use base64::prelude::BASE64_STANDARD;

use super::steps::refusal;
use crate::support::certs::Certs;
use crate::support::intercepted::{self, HOST, handshake, intercepting, open, root};
use crate::support::process::{command, finish};
use crate::support::*;

#[tokio::test]
async fn it_outlasts_a_crash_and_the_ca_command_needs_no_credential() {
    let (_sandbox, mut proxy) =
        pair_with(|setup| intercepting(setup).env("MASV_PROXY_LOG_LEVEL", "trace")).await;
    let first = root(&proxy).await;
    assert!(!proxy.process.output().contains("PRIVATE") && !first.contains("PRIVATE"));
    proxy.crash_and_restart().await;
    intercepted::client_with(&proxy, &first, |builder| builder)
        .fetch("/v1/teams")
        .await;
    let seconds_left = proxy.fetch("/_proxy/status").await["certificates"][0]["seconds_left"]
        .as_u64()
        .unwrap();
    assert_eq!(seconds_left.div_ceil(86_400), 3650);
    assert!(proxy.metric("setting=\"intercept.ca_generation\"").await > 0.0);
    let printed = proxy
        .setup
        .clone()
        .env("MASV_API_KEY", "")
        .finish(&["ca"])
        .await;
    assert_eq!((printed.stdout, printed.stderr), (first, String::new()));
}

#[tokio::test]
async fn a_store_key_that_is_set_later_encrypts_its_private_key() {
    let (_sandbox, mut proxy) =
        pair_with(|setup| intercepting(setup).args(&["--state-dir", "."])).await;
    let first = root(&proxy).await;
    let file = proxy.setup.path("state.db");
    let is_plain =
        || String::from_utf8_lossy(&std::fs::read(&file).unwrap()).contains("PRIVATE KEY");
    assert!(is_plain());
    proxy.setup = proxy.setup.clone().env("MASV_PROXY_STORE_KEY", redis::KEY);
    proxy.crash_and_restart().await;
    assert_eq!((root(&proxy).await, is_plain()), (first, false));
}

#[tokio::test]
async fn a_new_generation_can_be_trusted_before_it_is_used() {
    let (_sandbox, proxy) = pair_with(intercepting).await;
    let old = root(&proxy).await;
    let next = proxy
        .setup
        .clone()
        .env("MASV_PROXY_INTERCEPT__CA_GENERATION", "2");
    let made = next.finish(&["ca"]).await;
    assert!(
        made.stdout != old && made.stderr.contains("made a new CA"),
        "{}",
        made.stderr
    );
    let replaced = next.ready().await;
    let both = old.clone() + &made.stdout;
    for proxy in [&proxy, &replaced] {
        intercepted::client_with(proxy, &both, |builder| builder)
            .fetch("/v1/teams")
            .await;
    }
    assert!(
        handshake(open(&replaced, "api.masv.test:443").await.0, &old, HOST)
            .await
            .is_err()
    );
}

#[tokio::test]
async fn processes_that_start_together_share_one() {
    let setup = intercepting(Setup::without_upstream());
    let proxies = futures_util::future::join_all([(); 4].map(|()| setup.start())).await;
    for proxy in &proxies {
        assert_eq!(root(proxy).await, root(&proxies[0]).await);
    }
}

#[tokio::test]
async fn a_failing_store_makes_no_second_ca_and_holds_up_readiness() {
    let sandbox = Sandbox::start().await;
    let setup = intercepting(Setup::new(&sandbox.origin)).args(&["--state-dir", "state"]);
    let obstacle = setup.write("state", "a file in the directory's place");
    let proxy = setup.ready().await;
    proxy.process.line_with("the CA is kept in the store").await;
    refusal(&proxy, "api.masv.test:443", 503, "store_unavailable").await;
    refusal(&proxy, "files.storage.test:443", 503, "store_unavailable").await;
    proxy.get("/_proxy/readyz").await.problem(503, "not_ready");
    proxy.fetch("/v1/teams").await;
    assert_eq!(setup.finish(&["ca"]).await.code, Some(1));
    std::fs::remove_file(obstacle).unwrap();
    proxy.wait_until_ready().await;
    intercepted::client(&proxy).await.fetch("/v1/teams").await;
}

#[tokio::test]
#[ignore = "needs openssl and keytool"]
async fn the_exported_files_and_the_chain_satisfy_strict_tools() {
    let system = Certs::generate();
    let export = |setup: Setup| setup.env("MASV_PROXY_INTERCEPT__EXPORT_DIR", "trust");
    let (_sandbox, proxy) =
        pair_with(|setup| export(intercepting(setup)).env("SSL_CERT_FILE", &system.path("ca.pem")))
            .await;
    let read = |path: String| std::fs::read_to_string(path).unwrap();
    let setup = &proxy.setup;
    let root = root(&proxy).await;
    assert_eq!(read(setup.path("trust/ca.pem")), root);
    assert_eq!(
        read(setup.path("trust/bundle.pem")),
        read(system.path("ca.pem")) + &root
    );
    assert_eq!(std::fs::read_dir(setup.path("trust")).unwrap().count(), 3);

    let tls = handshake(open(&proxy, "api.masv.test:443").await.0, &root, HOST)
        .await
        .unwrap();
    for (name, der) in ["server.pem", "issuer.pem"]
        .into_iter()
        .zip(tls.get_ref().1.peer_certificates().unwrap())
    {
        let text = BASE64_STANDARD.encode(der);
        setup.write(
            name,
            format!("-----BEGIN CERTIFICATE-----\n{text}\n-----END CERTIFICATE-----\n"),
        );
    }
    let run = async |line: &str| {
        finish(command("sh").args(["-c", line]).current_dir(setup.path("")))
            .await
            .stdout
    };
    let verify =
        "openssl verify -x509_strict -purpose sslserver -CAfile trust/ca.pem -untrusted issuer.pem";
    assert_eq!(
        run(&format!("{verify} -verify_hostname {HOST} server.pem")).await,
        "server.pem: OK\n"
    );
    for file in ["trust/ca.pem", "issuer.pem"] {
        let shown = run(&format!(
            "openssl x509 -noout -ext nameConstraints -in {file}"
        ))
        .await;
        let expected = "X509v3 Name Constraints: critical Permitted: DNS:api.masv.test Excluded: IP:0.0.0.0/0.0.0.0 \
                        IP:0:0:0:0:0:0:0:0/0:0:0:0:0:0:0:0";
        assert_eq!(
            shown.split_whitespace().collect::<Vec<_>>().join(" "),
            expected
        );
    }
    let listed = run("keytool -list -storepass changeit -keystore trust/truststore.p12").await;
    assert_eq!(listed.matches("trustedCertEntry").count(), 2, "{listed}");
}
