//! Intercepted calls take the normal path, by `CONNECT` or on a `tls:` listener.

use http::Version;
use tokio::net::TcpStream;

use super::steps::{last_exchange, port_of, refusal};
use crate::support::certs::Certs;
use crate::support::intercepted::{self, HOST, handshake, intercepting, open, root};
use crate::support::raw::{Wire, scripted};
use crate::support::*;

#[tokio::test]
async fn a_client_with_a_dummy_key_does_the_whole_job_over_either_http_version() {
    let (sandbox, proxy) = pair_with(intercepting).await;
    let http1 =
        intercepted::client_with(&proxy, &root(&proxy).await, |builder| builder.http1_only());
    for (client, version) in [
        (intercepted::client(&proxy).await, Version::HTTP_2),
        (http1, Version::HTTP_11),
    ] {
        assert_eq!(
            client
                .request("GET", "/v1/teams")
                .send()
                .await
                .unwrap()
                .version(),
            version
        );
        let received = sandbox.take_requests().await.pop().unwrap();
        assert_eq!(received.headers["x-api-key"], "sandbox-api-key");
        journey::all(&client).await;
    }
    let line = proxy.process.line_with("path=\"/v1/teams\"").await;
    assert!(
        line.contains("client=local") && !proxy.process.output().contains("CONNECT"),
        "{line}"
    );
}

#[tokio::test]
async fn http1_clients_get_title_case_and_links_to_the_name_that_they_know() {
    let (mut script, proxy) = scripted(intercepting).await;
    // As Python sent it before 3.12.
    let mut wire = Wire::to(&proxy).await;
    wire.send("CONNECT API.masv.test.:443 HTTP/1.0\r\n\r\n")
        .await;
    assert!(wire.head().await.unwrap().starts_with("HTTP/1.0 200 "));
    let tls = handshake(wire.0, &root(&proxy).await, HOST).await.unwrap();
    let answer = async {
        let call = script.next().await;
        let upstream = raw::header(&call.head, "host").unwrap().to_owned();
        call.reply(format!(
            "HTTP/1.1 302 Found\r\nlocation: http://{upstream}/v1/a\r\ncontent-length: 0\r\n\r\n"
        ))
        .await;
    };
    let (reply, ()) = tokio::join!(
        last_exchange(tls, "GET /v1/b HTTP/1.1\r\nhost: api.masv.test"),
        answer
    );
    assert!(
        reply.contains("\r\nLocation: https://api.masv.test/v1/a\r\n"),
        "{reply}"
    );
    assert!(reply.contains("\r\nContent-Length: 0\r\n"), "{reply}");
}

#[tokio::test]
async fn the_connect_decides_the_client_and_its_role_and_limit_hold_inside() {
    let clients = [
        ("viewer", "role = \"read-only\"\nrate_limit = \"2/h\""),
        ("admin", "role = \"admin\""),
    ];
    let (sandbox, proxy) = pair_with(|setup| intercepting(setup).clients(&clients, "")).await;
    let root = root(&proxy.as_client(2)).await;
    let call = async |head: &str| {
        let mut wire = Wire::to(&proxy).await;
        wire.send("CONNECT api.masv.test:443 HTTP/1.1\r\nx-forwarded-for: 192.0.2.1\r\n\r\n")
            .await;
        wire.head().await.unwrap();
        // No trusted proxy can have seen inside the TLS, so this claim is the client's own.
        let head = format!("{head} HTTP/1.1\r\nhost: {HOST}\r\nx-forwarded-for: 192.0.2.2");
        last_exchange(handshake(wire.0, &root, HOST).await.unwrap(), &head).await
    };
    assert!(call("GET /v1/teams").await.starts_with("HTTP/1.1 200 "));
    assert!(
        call("DELETE /v1/packages/package-sample")
            .await
            .contains("role_forbids")
    );
    assert!(call("GET /v1/teams").await.contains("rate_limited"));
    assert_eq!(sandbox.take_requests().await.len(), 1);
    assert!(
        proxy
            .process
            .line_with("role_forbids")
            .await
            .contains("client=viewer")
    );
    refusal(&proxy, "api.masv.test:443", 403, "client_not_allowed").await;
    refusal(&proxy, "other.test:443", 403, "client_not_allowed").await;
    proxy
        .get("/_proxy/ca.pem")
        .await
        .problem(403, "client_not_allowed");
}

#[tokio::test]
async fn a_tls_listener_needs_no_certificate_of_the_operators() {
    let listen = ["--listen", "127.0.0.1:0", "--listen", "tls:127.0.0.1:0"];
    let (sandbox, proxy) = pair_with(|setup| intercepting(setup).args(&listen)).await;
    let port = port_of(&proxy.process.line_with("listening on https").await);
    let roots = [reqwest::Certificate::from_pem(root(&proxy).await.as_bytes()).unwrap()];
    let client = Client::built(&format!("https://{HOST}:{port}"), |builder| {
        builder
            .tls_certs_only(roots)
            .resolve(HOST, ([127, 0, 0, 1], port).into())
    });
    journey::all(&client).await;
    assert!(sandbox.stat("files_finalized").await > 0);
    let other_host = client.with("host", "localhost").get("/v1/teams").await;
    assert!(
        other_host
            .problem(421, "misdirected_request")
            .contains("SNI is \"api.masv.test\"")
    );
}

#[tokio::test]
async fn mtls_holds_for_the_intercepted_name_and_names_the_client_of_a_connect() {
    let certs = Certs::generate();
    let settings = format!(
        "listen = \"tls:127.0.0.1:0\"\nintercept.export_dir = \"trust\"\n{}\n[[clients]]\nname = \"app\"\ncert_names = [\"app\"]",
        certs.server_settings()
    );
    let (_sandbox, proxy) = pair_with(|setup| {
        intercepting(setup)
            .env("MASV_PROXY_LISTEN", "")
            .config(&settings)
    })
    .await;
    let roots = [proxy.setup.path("trust/ca.pem"), certs.path("ca.pem")]
        .map(|path| std::fs::read_to_string(path).unwrap());
    let port = port_of(&proxy.origin);
    let (cert, key) = certs.issue("app", &[]);
    let identity = reqwest::Identity::from_pem(format!("{cert}{key}").as_bytes()).unwrap();

    certs
        .client(&proxy.origin, Some((cert, key)))
        .fetch("/v1/teams")
        .await;
    let by_name = Client::built(&format!("https://{HOST}:{port}"), |builder| {
        let builder =
            builder.tls_certs_only([reqwest::Certificate::from_pem(roots[0].as_bytes()).unwrap()]);
        builder
            .identity(identity.clone())
            .resolve(HOST, ([127, 0, 0, 1], port).into())
    });
    by_name.fetch("/v1/teams").await;
    intercepted::client_with(&proxy, &roots.concat(), |builder| {
        builder.identity(identity)
    })
    .fetch("/v1/teams")
    .await;
    assert!(
        proxy
            .process
            .lines_with("/v1/teams", 3)
            .await
            .iter()
            .all(|line| line.contains("client=app"))
    );

    let _without_certificate = handshake(
        TcpStream::connect(("127.0.0.1", port)).await.unwrap(),
        &roots[0],
        HOST,
    )
    .await;
    proxy.process.line_with("tls.client_ca_file").await;
}

#[tokio::test]
async fn it_is_off_unless_asked_for_and_never_on_the_admin_listener() {
    let (_sandbox, proxy) = pair().await;
    let (head, mut wire) = intercepted::connect(&proxy, "api.masv.test:443").await;
    let body = String::from_utf8(wire.body(&head).await.unwrap()).unwrap();
    assert!(
        head.starts_with("HTTP/1.1 405 ") && body.contains("--intercept"),
        "{body}"
    );
    assert!(
        proxy
            .get("/_proxy/ca.pem")
            .await
            .problem(404, "unknown_path")
            .contains("--intercept")
    );

    let on = |setup: Setup| {
        setup
            .env("MASV_PROXY_INTERCEPT", "true")
            .env("MASV_PROXY_INTERCEPT__HOSTS", HOST)
    };
    let (_sandbox, proxy) =
        pair_with(|setup| on(setup).args(&["--admin-listen", "127.0.0.1:0"])).await;
    let admin = Client::new(&process::address_in(
        &proxy.process.line_with("serving probes").await,
    ));
    assert!(
        intercepted::connect(&admin, "api.masv.test:443")
            .await
            .0
            .starts_with("HTTP/1.1 405 ")
    );
    handshake(
        open(&proxy, "api.masv.test:443").await.0,
        &root(&admin).await,
        HOST,
    )
    .await
    .unwrap();
}
