//! Replicas behind a load balancer that passes TCP through.

mod proxy_protocol;

use std::net::{IpAddr, Ipv4Addr};
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use futures_util::future::join_all;
use nix::sys::signal::{Signal, killpg};
use nix::unistd::Pid;

use crate::support::certs::Certs;
use crate::support::process::{Process, command, own_loopback_address};
use crate::support::redis::{self, Redis};
use crate::support::*;

const EDIT_SUITE: Ipv4Addr = Ipv4Addr::new(127, 0, 0, 7);
const ELSEWHERE: Ipv4Addr = Ipv4Addr::new(127, 0, 0, 8);

/// The shipped files, with a loopback address in place of each machine's.
struct Site {
    sandbox: Sandbox,
    certs: Certs,
    _redis: Redis,
    balancer_address: Ipv4Addr,
    replica_addresses: [Ipv4Addr; 2],
    setups: Vec<Setup>,
}

impl Site {
    async fn new() -> Self {
        let sandbox = Sandbox::start().await;
        let redis = Redis::start().await;
        let certs = Certs::for_names(&["masv.lan"]);
        let replica_addresses = [own_loopback_address(), own_loopback_address()];

        let setup_for = |own: &Ipv4Addr| {
            let settings = project_text("deploy/balancer/replica.toml")
                .replace("[::]", &own.to_string())
                .replace("127.0.0.1:9787", &format!("{own}:9787"))
                .replace("192.0.2.2", "127.0.0.1")
                .replace("198.51.100.0/24", &EDIT_SUITE.to_string())
                .replace("redis.lan:6379", &format!("127.0.0.1:{}", redis.port));
            let setup = Setup::new(&sandbox.origin).config(&settings);
            for name in ["ca.pem", "server.pem", "server.key"] {
                std::fs::copy(certs.path(name), setup.path(name)).unwrap();
            }
            setup.write("api-key.txt", "sandbox-api-key");
            setup.write("store-key.txt", redis::KEY);
            setup.env("MASV_API_KEY", "").env("MASV_PROXY_LISTEN", "")
        };
        Self {
            setups: replica_addresses.iter().map(setup_for).collect(),
            balancer_address: own_loopback_address(),
            replica_addresses,
            sandbox,
            certs,
            _redis: redis,
        }
    }

    fn balancer_settings(&self, name: &str) -> String {
        let own = self.balancer_address;
        project_text(&format!("deploy/balancer/{name}"))
            .replace("192.0.2.11", &self.replica_addresses[0].to_string())
            .replace("192.0.2.12", &self.replica_addresses[1].to_string())
            .replace("bind :8443", &format!("bind {own}:8443"))
            .replace("listen 8443", &format!("listen {own}:8443"))
            .replace("/run/nginx.pid", &self.setups[0].path("nginx.pid"))
    }

    fn caller(
        &self,
        certificate: &str,
        from: Ipv4Addr,
        change: impl FnOnce(reqwest::ClientBuilder) -> reqwest::ClientBuilder,
    ) -> Client {
        let identity = Some(self.certs.issue(certificate, &[]));
        self.certs
            .client_with("https://masv.lan:8443", identity, |builder| {
                change(builder)
                    .resolve("masv.lan", (self.balancer_address, 8443).into())
                    .local_address(IpAddr::from(from))
            })
    }

    fn editor_with_no_keep_alive(&self) -> Client {
        self.caller("editing", EDIT_SUITE, |builder| {
            builder.http1_only().pool_max_idle_per_host(0)
        })
    }

    /// Calls through the balancer until this replica has served one of the calls.
    async fn wait_until_in_use(&self, replica: &Proxy) {
        let client = self.editor_with_no_keep_alive();
        eventually("a call at the replica", async || {
            let _ = client.request("GET", "/v1/teams?page=1").send().await;
            replica.process.output().contains("/v1/teams?page=1")
        })
        .await;
    }
}

/// A balancer's process, with its workers.
struct Balancer(Process);

impl Balancer {
    fn start(program: &str, args: &[&str]) -> Self {
        let mut command = command(program);
        command.env(
            "PATH",
            format!("{}:/usr/sbin", std::env::var("PATH").unwrap()),
        );
        Self(Process::spawn(command.args(args).process_group(0)))
    }
}

impl Drop for Balancer {
    fn drop(&mut self) {
        let _ = killpg(Pid::from_raw(self.0.id().cast_signed()), Signal::SIGKILL);
    }
}

async fn assert_callers_are_known(site: &Site, replicas: &[Proxy]) {
    let lying = |client: Client| {
        let address = EDIT_SUITE.to_string();
        client
            .with("x-forwarded-for", &address)
            .with("x-real-ip", &address)
            .with("forwarded", &format!("for={address}"))
            .with("x-forwarded-client-cert", "Subject=\"CN=editing\"")
    };
    let editor = site
        .caller("editing", EDIT_SUITE, |builder| builder)
        .with("x-forwarded-for", "127.0.0.1");
    let thief = lying(site.caller("editing", ELSEWHERE, |builder| builder));
    let dashboard = lying(site.caller("dashboard", ELSEWHERE, |builder| builder));
    for (id, client, expected) in [
        ("honest", editor, json!(["editing", EDIT_SUITE, 200])),
        ("wrong-place", thief, json!(["-", ELSEWHERE, 403])),
        (
            "other-client",
            dashboard,
            json!(["dashboard", ELSEWHERE, 200]),
        ),
    ] {
        client.with("x-request-id", id).get(TEAM_PACKAGES).await;
        let line = tokio::select! {
            line = replicas[0].process.json_with(id) => line,
            line = replicas[1].process.json_with(id) => line,
        };
        assert_eq!(
            json!([line["client"], line["peer"], line["status"]]),
            expected
        );
    }
}

/// `set_down` is told which replica the balancer should leave out.
async fn assert_a_rolling_restart_fails_no_call(
    site: &Site,
    replicas: &mut [Proxy],
    set_down: impl Fn(Option<usize>),
) {
    let is_over = AtomicBool::new(false);
    let create_packages = async |client: Client| {
        let mut created = 0;
        while !is_over.load(Relaxed) {
            journey::create_team_package(&client).await;
            created += 1;
        }
        created
    };
    let callers = [
        site.caller("editing", EDIT_SUITE, |builder| builder),
        site.caller("editing", EDIT_SUITE, |builder| builder.http1_only()),
        site.editor_with_no_keep_alive(),
    ];
    let restart = async {
        for (index, replica) in replicas.iter_mut().enumerate() {
            set_down(Some(index));
            replica.stop().await;
            replica.process.assert_no_warning();
            *replica = replica.setup.start().await;
            assert_eq!(replica.setup.finish(&["wait"]).await.code, Some(0));
            set_down(None);
            site.wait_until_in_use(replica).await;
        }
        is_over.store(true, Relaxed);
    };
    let (counts, ()) = tokio::join!(join_all(callers.map(&create_packages)), restart);
    assert!(counts.iter().all(|count| *count > 2), "{counts:?}");
    assert_eq!(
        site.sandbox.stat("packages_created").await,
        counts.iter().sum::<u64>()
    );
}

async fn start_replicas(site: &Site) -> Vec<Proxy> {
    join_all(site.setups.iter().map(Setup::ready)).await
}

#[tokio::test]
#[ignore = "needs haproxy and redis-server"]
async fn haproxy_keeps_identities_and_fails_no_call_in_a_rolling_restart() {
    let site = Site::new().await;
    let mut replicas = start_replicas(&site).await;
    let file = site.setups[0].write("haproxy.cfg", site.balancer_settings("haproxy.cfg"));
    let balancer = Balancer::start("haproxy", &["-f", &file]);
    site.wait_until_in_use(&replicas[0]).await;

    assert_callers_are_known(&site, &replicas).await;
    assert_a_rolling_restart_fails_no_call(&site, &mut replicas, |_| {}).await;
    // The checks reached readyz itself, and did not merely find the port closed.
    balancer
        .0
        .line_with("is DOWN, reason: Layer7 wrong status, code: 503")
        .await;
}

#[tokio::test]
#[ignore = "needs nginx and redis-server"]
async fn nginx_keeps_identities_and_fails_no_call_in_a_rolling_restart() {
    let site = Site::new().await;
    let mut replicas = start_replicas(&site).await;
    let settings = site.balancer_settings("nginx.conf");
    let file = site.setups[0].write("nginx.conf", &settings);
    let balancer = Balancer::start("nginx", &["-c", &file, "-e", "stderr", "-g", "daemon off;"]);
    site.wait_until_in_use(&replicas[0]).await;

    assert_callers_are_known(&site, &replicas).await;
    let set_down = |index: Option<usize>| {
        let mut changed = settings.clone();
        if let Some(index) = index {
            let server = format!("server {}:8443", site.replica_addresses[index]);
            changed = changed.replace(&server, &format!("{server} down"));
        }
        // nginx may still be reading the file for the last signal.
        std::fs::rename(site.setups[0].write("nginx.new", changed), &file).unwrap();
        balancer.0.signal(Signal::SIGHUP);
    };
    assert_a_rolling_restart_fails_no_call(&site, &mut replicas, set_down).await;
}
