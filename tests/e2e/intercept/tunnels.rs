//! Where tunnels may lead, and how they end.

use nix::sys::signal::Signal;
use tokio::io::AsyncReadExt;

use super::isolated::{STORAGE, World};
use super::steps::{Remote, port_of, refusal};
use crate::support::certs::Certs;
use crate::support::intercepted::{self, intercepting, open, root};
use crate::support::process::free_port;
use crate::support::raw::{Wire, exchange, header, json_reply, scripted};
use crate::support::*;

async fn listing(remote: &Remote, change: impl FnOnce(Setup) -> Setup) -> (Sandbox, Proxy) {
    pair_with(|setup| {
        change(intercepting(setup).env("MASV_PROXY_INTERCEPT__TUNNEL", &remote.address))
    })
    .await
}

async fn assert_passes(from: &mut Wire, to: &mut Wire) {
    from.send([7]).await;
    assert_eq!(to.0.read_u8().await.unwrap(), 7);
}

#[tokio::test]
async fn storage_opens_once_masv_has_named_it_and_stays_open_after_a_crash() {
    let certs = Certs::generate();
    let sandbox = Sandbox::launch("127.0.0.1:0", Some(&certs)).await;
    let storage = format!("localhost:{}", port_of(&sandbox.origin));
    sandbox
        .set(json!({ "storage_origin": format!("https://{storage}") }))
        .await;
    let setup =
        intercepting(Setup::new(&sandbox.origin)).args(&["--upstream-ca", &certs.path("ca.pem")]);
    let mut proxy = setup.ready().await;
    refusal(&proxy, &storage, 403, "tunnel_not_allowed").await;

    let roots = root(&proxy).await + &std::fs::read_to_string(certs.path("ca.pem")).unwrap();
    journey::all(&intercepted::client_with(&proxy, &roots, |builder| builder)).await;
    let line = proxy.process.line_with("bytes_up=").await;
    assert!(line.contains(&format!("path=\"{storage}\"")), "{line}");

    proxy.crash_and_restart().await;
    open(&proxy, &storage).await;
    refusal(
        &proxy,
        sandbox.origin.strip_prefix("https://").unwrap(),
        403,
        "tunnel_not_allowed",
    )
    .await;
}

#[tokio::test]
async fn hosts_are_learned_only_at_the_route_tables_places() {
    let route =
        "[[routes]]\nmethod = \"GET\"\npath = \"/previews\"\nblueprints = [\"items[*].url\"]";
    let (mut script, proxy) = scripted(|setup| intercepting(setup).config(route)).await;
    let named = Remote::start().await;
    let planted = Remote::start().await;
    let [good, bad] = [&named, &planted].map(|remote| format!("https://{}/a b?c", remote.address));
    let misplaced = json!({ "url": bad, "items": [{ "name": bad, "metadata": { "url": bad } }, { "url": good }] });
    let in_place = json_reply(&json!({ "items": [{ "url": bad }] }).to_string());
    for (path, reply) in [
        ("/v1/other", in_place.clone()),
        (
            "/v1/previews",
            in_place.replace("200 OK", "400 Bad Request"),
        ),
        ("/v1/previews", json_reply(&misplaced.to_string())),
    ] {
        let (got, _) = tokio::join!(proxy.get(path), script.answer(&reply));
        assert!(reply.ends_with(&got.text()) && got.header("content-length").is_some());
    }
    refusal(&proxy, &planted.address, 403, "tunnel_not_allowed").await;
    named.tunnel(&proxy).await;
}

#[tokio::test]
async fn a_long_reply_passes_whole_and_the_learned_hosts_are_bounded() {
    let route = "[[routes]]\nmethod = \"GET\"\npath = \"/previews\"\nblueprints = [\"[*].url\"]";
    let (mut script, proxy) = scripted(|setup| intercepting(setup).config(route)).await;
    let mut name = async |hosts: Vec<String>| {
        let list = Value::from_iter(
            hosts
                .iter()
                .map(|host| json!({ "url": format!("https://{host}/") })),
        );
        let (got, _) = tokio::join!(
            proxy.fetch("/v1/previews"),
            script.answer(json_reply(&list.to_string()))
        );
        assert_eq!(got, list);
    };
    let first = Remote::start().await;
    let surplus = Remote::start().await;
    name(vec![first.address.clone(); 30_000]).await;
    first.tunnel(&proxy).await;
    for round in 0..16 {
        name(
            (0..16)
                .map(|index| format!("{round}.{index}.test"))
                .chain([surplus.address.clone()])
                .collect(),
        )
        .await;
    }
    refusal(&proxy, &first.address, 403, "tunnel_not_allowed").await;
    refusal(&proxy, &surplus.address, 403, "tunnel_not_allowed").await;
}

#[tokio::test]
async fn bytes_pass_unread_each_side_closes_by_itself_and_the_log_has_the_counts() {
    let remote = Remote::start().await;
    let (_sandbox, proxy) = listing(&remote, |setup| setup).await;
    let mut client = Wire::to(&proxy).await;
    client
        .send(format!(
            "CONNECT {} HTTP/1.1\r\n\r\nsent ahead",
            remote.address
        ))
        .await;
    client.close_sending_side().await;
    let mut server = remote.accept().await;
    assert_eq!(server.rest().await.unwrap(), "sent ahead");
    let long = "0123456789".repeat(300_000);
    let answer = async {
        server.send(&long).await;
        server.close_sending_side().await;
    };
    assert!(client.head().await.unwrap().starts_with("HTTP/1.1 200 "));
    assert!(tokio::join!(client.rest(), answer).0.unwrap() == long);
    let line = proxy.process.line_with("method=CONNECT").await;
    for field in [
        "client=local",
        "decision=allowed",
        "status=200",
        "bytes_up=10 ",
        "bytes_down=3000000",
    ] {
        assert!(line.contains(field), "{line}");
    }
}

#[tokio::test]
async fn plain_http_passes_to_the_same_hosts_and_gets_no_credential() {
    let remote = Remote::start().await;
    let (_sandbox, proxy) = listing(&remote, |setup| setup).await;
    let request = format!(
        "PUT http://{}/v1/teams?sig=a'b HTTP/1.1\r\nhost: x\r\nproxy-authorization: y\r\ncontent-length: 2\r\n\r\nhi",
        remote.address
    );
    let serve = async {
        let mut server = remote.accept().await;
        let head = server.head().await.unwrap();
        assert!(
            head.starts_with("PUT /v1/teams?sig=a'b HTTP/1.1\r\n") && head.lines().count() == 4,
            "{head}"
        );
        assert_eq!(
            (header(&head, "host"), server.body(&head).await),
            (Some(&*remote.address), Some(b"hi".into()))
        );
        server
            .send("HTTP/1.1 201 Created\r\ncontent-length: 2\r\n\r\nok")
            .await;
    };
    let (reply, ()) = tokio::join!(exchange(&proxy, request), serve);
    assert!(
        reply.starts_with("HTTP/1.1 201 ") && reply.ends_with("ok"),
        "{reply}"
    );
    assert!(!proxy.process.line_with("method=PUT").await.contains("sig"));
    // A client may have the proxy both as its base URL and as its http_proxy.
    for origin in [&proxy.origin, "http://api.masv.test"] {
        let reply = exchange(
            &proxy,
            format!("GET {origin}/v1/teams HTTP/1.1\r\nhost: localhost\r\n\r\n"),
        )
        .await;
        assert!(reply.contains("team-main"), "{reply}");
    }
}

#[tokio::test]
async fn a_tunnel_counts_as_a_connection_until_it_is_idle() {
    let remote = Remote::start().await;
    let limits = |setup: Setup| setup.config("max_connections = 1\ntimeouts.client_idle = \"3s\"");
    let (_sandbox, proxy) = listing(&remote, limits).await;
    let (mut client, mut server) = remote.tunnel(&proxy).await;
    refusal(&proxy, &remote.address, 503, "too_many_connections").await;
    assert_eq!(
        (client.rest().await.unwrap(), server.rest().await.unwrap()),
        (String::new(), String::new())
    );
    proxy.process.line_with("bytes_up=0").await;
    eventually("its place is free", async || {
        proxy.get("/v1/teams").await.status == 200
    })
    .await;
}

#[tokio::test]
async fn a_shutdown_lets_tunnels_finish_and_does_not_wait_for_unused_ones() {
    let remote = Remote::start().await;
    let (_sandbox, mut proxy) = listing(&remote, |setup| {
        setup.env("MASV_PROXY_SHUTDOWN__DEADLINE", "1h")
    })
    .await;
    let (mut client, mut server) = remote.tunnel(&proxy).await;
    let mut unused = Wire::to(&proxy).await;
    proxy.process.signal(Signal::SIGTERM);
    let _ = unused.rest().await;
    assert_passes(&mut client, &mut server).await;
    assert_passes(&mut server, &mut client).await;
    assert_eq!(proxy.process.exit_code().await, Some(0));
    proxy.process.line_with("bytes_up=1 bytes_down=1").await;
}

#[tokio::test]
async fn tunnels_go_through_the_egress_proxy() {
    let egress = Remote::start().await;
    let exempt = Remote::start().await;
    let change = |setup: Setup| {
        let setup = setup.env(
            "MASV_PROXY_INTERCEPT__TUNNEL",
            &format!("files.storage.test,{}", exempt.address),
        );
        setup
            .env(
                "HTTPS_PROXY",
                &format!("http://user:pass@{}", egress.address),
            )
            .env("NO_PROXY", "127.0.0.1")
    };
    let (_sandbox, proxy) = listing(&exempt, change).await;
    let answer = async |status: &str| {
        let mut server = egress.accept().await;
        let head = server.head().await.unwrap();
        assert!(
            head.starts_with("CONNECT files.storage.test:443 ")
                && head.contains("Basic dXNlcjpwYXNz"),
            "{head}"
        );
        server.send(format!("HTTP/1.1 {status}\r\n\r\n")).await;
        server
    };
    let (mut client, mut server) =
        tokio::join!(open(&proxy, "files.storage.test:443"), answer("200 OK"));
    assert_passes(&mut client, &mut server).await;
    let (detail, _) = tokio::join!(
        refusal(&proxy, "files.storage.test:443", 502, "tunnel_failed"),
        answer("403 No")
    );
    assert!(
        detail.contains("through HTTPS_PROXY") && !detail.contains("pass"),
        "{detail}"
    );
    exempt.tunnel(&proxy).await;
}

#[tokio::test]
async fn a_reload_applies_the_list_and_says_that_the_rest_needs_a_restart() {
    let (_sandbox, proxy) = pair_with(|setup| intercepting(setup).config("# Nothing yet")).await;
    let closed = format!("127.0.0.1:{}", free_port());
    refusal(&proxy, &closed, 403, "tunnel_not_allowed").await;
    proxy
        .setup
        .write("config.toml", format!("intercept.tunnel = {closed:?}"));
    proxy.process.line_with("reloaded the settings").await;
    assert!(
        refusal(&proxy, &closed, 502, "tunnel_failed")
            .await
            .contains("refused")
    );
    assert!(!proxy.process.output().contains("need a restart"));
    proxy
        .setup
        .write("config.toml", "intercept.ca_generation = 2");
    proxy.process.line_with("need a restart: intercept").await;
}

#[tokio::test]
#[ignore = "needs unshare and ip"]
async fn neither_a_wildcard_nor_a_remote_masv_leads_to_loopback() {
    let Some(world) = World::enter().await else {
        return;
    };
    let remote = Remote::start().await;
    let egress = Remote::start().await;
    let local = format!("local.storage.test:{}", port_of(&remote.address));
    let wildcards = format!("*.storage.test, {}", local.replace("local", "*"));
    let setup = world
        .setup()
        .env("MASV_PROXY_INTERCEPT__TUNNEL", &wildcards);
    let proxy = setup.ready().await;
    open(&proxy, &format!("{STORAGE}:443")).await;
    assert!(
        refusal(&proxy, &local, 403, "tunnel_not_allowed")
            .await
            .contains("loopback, link-local")
    );
    let behind_egress = setup
        .env("HTTPS_PROXY", &egress.address)
        .env("NO_PROXY", "masv.test")
        .ready()
        .await;
    refusal(&behind_egress, &local, 403, "tunnel_not_allowed").await;

    let proxy = world.setup().ready().await;
    world
        .sandbox
        .set(json!({ "storage_origin": format!("https://{}", remote.address) }))
        .await;
    proxy.fetch(SAMPLE_DOWNLOAD).await;
    assert!(
        refusal(&proxy, &remote.address, 403, "tunnel_not_allowed")
            .await
            .contains("loopback, link-local")
    );
    assert!(remote.has_had_no_connection() && egress.has_had_no_connection());
    open(
        &*world
            .setup()
            .env("MASV_PROXY_INTERCEPT__TUNNEL", &local)
            .ready()
            .await,
        &local,
    )
    .await;
}

#[tokio::test]
async fn plain_http_that_gets_no_reply_names_the_timeout_and_logs_no_path() {
    let remote = Remote::start().await;
    let change = |setup: Setup| {
        setup
            .env("MASV_PROXY_TIMEOUTS__CLIENT_IDLE", "1s")
            .env("MASV_PROXY_LOG_LEVEL", "debug")
    };
    let (_sandbox, proxy) = listing(&remote, change).await;
    let reply = exchange(
        &proxy,
        format!(
            "GET http://{}/hook/SECRET HTTP/1.1\r\nhost: x\r\n\r\n",
            remote.address
        ),
    )
    .await;
    assert!(
        reply.starts_with("HTTP/1.1 502 ") && reply.contains("timeouts.client_idle"),
        "{reply}"
    );
    proxy.process.line_with("status=502").await;
    assert!(
        !proxy.process.output().contains("SECRET"),
        "{}",
        proxy.process.output()
    );
}

#[tokio::test]
async fn an_https_url_without_connect_is_relayed_under_the_rules_for_tunnels() {
    let certs = Certs::generate();
    let sandbox = Sandbox::launch("127.0.0.1:0", Some(&certs)).await;
    let storage = format!("localhost:{}", port_of(&sandbox.origin));
    sandbox
        .set(json!({ "storage_origin": format!("https://{storage}") }))
        .await;
    let proxy = intercepting(Setup::new(&sandbox.origin))
        .args(&["--upstream-ca", &certs.path("ca.pem")])
        .ready()
        .await;
    let get = |url: &str| {
        format!(
            "GET {url} HTTP/1.1\r\nhost: {}\r\n\r\n",
            url.split('/').nth(2).unwrap()
        )
    };
    assert!(
        exchange(&proxy, get(&format!("https://{storage}/")))
            .await
            .contains("tunnel_not_allowed")
    );

    let blueprint = exchange(
        &proxy,
        get(&format!("{}{SAMPLE_DOWNLOAD}", intercepted::ORIGIN)),
    )
    .await;
    let blueprint: Value =
        serde_json::from_str(blueprint.split_once("\r\n\r\n").unwrap().1).unwrap();
    let request = get(blueprint["url"].as_str().unwrap());
    let reply = exchange(&proxy, &request).await;
    assert!(
        reply.starts_with("HTTP/1.1 200") && reply.ends_with("Hello from the sandbox.\n"),
        "{reply}"
    );

    let distrusting = intercepting(Setup::without_upstream())
        .env("MASV_PROXY_INTERCEPT__TUNNEL", &storage)
        .start()
        .await;
    let reply = exchange(&distrusting, &request).await;
    assert!(
        reply.contains("tunnel_failed") && reply.contains("TLS failed"),
        "{reply}"
    );
}

#[tokio::test]
async fn a_reload_ends_a_tunnel_only_if_its_caller_matches_no_client() {
    let remote = Remote::start().await;
    let (_sandbox, proxy) = listing(&remote, |setup| setup.config("allow = '127.0.0.1'")).await;
    let (mut client, mut server) = remote.tunnel(&proxy).await;
    let mut plain_client = Wire::to(&proxy).await;
    plain_client
        .send(format!(
            "GET http://{0}/ HTTP/1.1\r\nhost: {0}\r\n\r\n",
            remote.address
        ))
        .await;
    let mut plain_server = remote.accept().await;
    plain_server.head().await.unwrap();

    proxy.setup.write(
        "config.toml",
        "[[clients]]\nname = 'renamed'\nfrom = '127.0.0.1'",
    );
    proxy.process.line_with("reloaded the settings").await;
    assert_passes(&mut client, &mut server).await;

    proxy.setup.write("config.toml", "clients = []");
    for wire in [&mut client, &mut server, &mut plain_server] {
        assert_eq!(wire.rest().await.unwrap(), "");
    }
    proxy
        .process
        .line_with("reason=client_not_allowed status=403")
        .await;
}
