//! Who gets in when the settings say little, or do not say what they seem to.

mod mistakes;
#[cfg(target_os = "linux")]
mod other_users;

use nix::sys::signal::Signal;

use crate::support::process::{Process, address_in};
use crate::support::*;

const READER: &str =
    "# The gateway\n[[clients]]\nname = 'reader'\nfrom = '127.0.0.1'\nrole = 'read-only'";
const NO_CLIENT: &str = "# The gateway";

async fn delete_sample(client: &Client) -> Reply {
    client
        .send("DELETE", "/v1/packages/package-sample", "")
        .await
}

/// Starts `run` with a command that waits, and returns it with its proxy's URL.
async fn start_run(setup: &Setup, flags: &[&str]) -> (Process, String) {
    let waiting = [
        "--",
        "sh",
        "-c",
        "echo it is on $MASV_BASE_URL; exec sleep 600",
    ];
    let run = setup.spawn(&[&["run"], flags, &waiting].concat());
    let url = address_in(&run.line_with("on http").await);
    (run, url)
}

/// Killing `run` would leave its command behind.
async fn stop(mut run: Process) {
    run.signal(Signal::SIGTERM);
    run.exit_code().await;
}

/// Writes the settings, and waits for the reload with this number.
async fn reload(proxy: &Proxy, config: &str, number: usize) {
    proxy.setup.write("config.toml", config);
    proxy
        .process
        .lines_with("reloaded the settings", number)
        .await;
}

#[tokio::test]
async fn removing_the_last_client_admits_nobody() {
    for listen in ["127.0.0.1:0", "0.0.0.0:0"] {
        let (sandbox, proxy) =
            pair_with(|setup| setup.config(READER).env("MASV_PROXY_LISTEN", listen)).await;
        let client = Client::new(&proxy.origin.replace("0.0.0.0", "127.0.0.1"));
        client.fetch(SAMPLE_FILES).await;
        sandbox.take_calls().await;

        reload(&proxy, NO_CLIENT, 1).await;
        proxy.process.line_with("Write clients = []").await;
        delete_sample(&client)
            .await
            .problem(403, "client_not_allowed");
        reload(&proxy, "# Another edit", 2).await;
        client
            .get(SAMPLE_FILES)
            .await
            .problem(403, "client_not_allowed");
        assert_eq!(sandbox.take_calls().await, [""; 0]);

        reload(&proxy, READER, 3).await;
        client.fetch(SAMPLE_FILES).await;
    }
}

#[tokio::test]
async fn the_client_local_outlasts_reloads_only_until_a_client_is_listed() {
    let (_sandbox, proxy) = pair_with(|setup| setup.config(NO_CLIENT)).await;
    reload(&proxy, "# Another edit", 1).await;
    proxy.fetch(SAMPLE_FILES).await;
    reload(&proxy, "allow = '192.0.2.1'", 2).await;
    reload(&proxy, NO_CLIENT, 3).await;
    proxy
        .get(SAMPLE_FILES)
        .await
        .problem(403, "client_not_allowed");
}

#[tokio::test]
async fn removing_the_last_client_does_not_promote_the_command_of_run() {
    let sandbox = Sandbox::start().await;
    let setup = Setup::new(&sandbox.origin).config(READER);
    let (run, url) = start_run(&setup, &[]).await;
    let client = Client::new(&url);
    delete_sample(&client).await.problem(403, "role_forbids");
    setup.write("config.toml", NO_CLIENT);
    run.line_with("nobody is admitted").await;
    delete_sample(&client)
        .await
        .problem(403, "client_not_allowed");
    stop(run).await;
}

#[tokio::test]
async fn an_empty_list_admits_nobody_at_a_start() {
    for config in ["clients = []", "allow = []"] {
        let (sandbox, proxy) = pair_with(|setup| {
            setup
                .config(config)
                .args(&["--admin-listen", "127.0.0.1:0"])
        })
        .await;
        delete_sample(&proxy)
            .await
            .problem(403, "client_not_allowed");
        assert_eq!(sandbox.take_calls().await, [""; 0]);
        let admin = Client::new(&address_in(
            &proxy.process.line_with("serving probes").await,
        ));
        assert_eq!(admin.fetch("/_proxy/status").await["clients"], json!([]));
        admin.fetch("/_proxy/").await;
        let report = proxy.setup.finish(&["check", "--offline"]).await;
        assert!(report.stdout.contains("for nobody"), "{}", report.stdout);
    }
}

#[tokio::test]
async fn a_forwarded_request_is_never_the_client_local() {
    for trusted_proxies in ["", "127.0.0.1"] {
        let (sandbox, proxy) =
            pair_with(|setup| setup.env("MASV_PROXY_TRUSTED_PROXIES", trusted_proxies)).await;
        for (name, value) in [
            ("x-forwarded-for", "203.0.113.9"),
            ("x-forwarded-for", "127.0.0.1"),
            ("x-forwarded-proto", "https"),
            ("x-forwarded-host", "masv.example.com"),
            ("forwarded", "for=203.0.113.9"),
            ("x-real-ip", "203.0.113.9"),
            ("via", "1.1 Caddy"),
            ("cf-connecting-ip", "203.0.113.9"),
            ("true-client-ip", "203.0.113.9"),
        ] {
            let forwarded = proxy.with(name, value);
            let detail = delete_sample(&forwarded)
                .await
                .problem(403, "client_not_allowed");
            for part in [name, "trusted_proxies", "[[clients]]"] {
                assert!(detail.contains(part), "{detail}");
            }
            for path in ["/files/", "/_proxy/status", "/_proxy/metrics"] {
                forwarded.get(path).await.problem(403, "client_not_allowed");
            }
            forwarded.fetch("/_proxy/healthz").await;
        }
        assert_eq!(sandbox.take_calls().await, [""; 0]);
    }
}

#[tokio::test]
async fn a_forwarded_request_is_never_the_operator() {
    let (_sandbox, proxy) = pair_with(|setup| {
        setup
            .config("allow = '192.0.2.1'")
            .args(&["--admin-listen", "127.0.0.1:0"])
    })
    .await;
    let admin = Client::new(&address_in(
        &proxy.process.line_with("serving probes").await,
    ));
    admin.fetch("/_proxy/status").await;
    let forwarded = admin.with("x-forwarded-for", "203.0.113.9");
    forwarded
        .get("/_proxy/status")
        .await
        .problem(403, "client_not_allowed");
}
