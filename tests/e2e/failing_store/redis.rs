//! Redis between well and dead. `replicas/data_loss.rs` has the Redis that is emptied.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::Duration;

use nix::sys::signal::Signal;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::{TcpListener, TcpStream};

use super::*;
use crate::support::redis::Redis;

/// A relay in front of Redis, whose delay and target a test can change.
struct Relay {
    url: String,
    delay_ms: Arc<AtomicU64>,
    port: Arc<AtomicU64>,
}

impl Relay {
    async fn to(redis: &Redis) -> Self {
        let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
        let relay = Self {
            url: format!("redis://{}", listener.local_addr().unwrap()),
            delay_ms: Arc::default(),
            port: Arc::new(redis.port.parse::<u64>().unwrap().into()),
        };
        let delay_ms = relay.delay_ms.clone();
        let port = relay.port.clone();
        tokio::spawn(async move {
            while let Ok((client, _)) = listener.accept().await {
                tokio::spawn(forward(client, port.load(Relaxed), delay_ms.clone()));
            }
        });
        relay
    }
}

async fn forward(mut client: TcpStream, port: u64, delay_ms: Arc<AtomicU64>) {
    let mut server = TcpStream::connect(format!("127.0.0.1:{port}"))
        .await
        .unwrap();
    let (mut from_client, mut to_client) = client.split();
    let (mut from_server, mut to_server) = server.split();
    let replies = async {
        let mut piece = vec![0; 1 << 16];
        while let length @ 1.. = from_server.read(&mut piece).await? {
            tokio::time::sleep(Duration::from_millis(delay_ms.load(Relaxed))).await;
            to_client.write_all(&piece[..length]).await?;
        }
        std::io::Result::Ok(())
    };
    tokio::select! {
        _ = tokio::io::copy(&mut from_client, &mut to_server) => {}
        _ = replies => {}
    }
}

async fn run(redis: &Redis, command: &str) -> String {
    redis.ask(&command.split(' ').collect::<Vec<_>>()).await
}

/// Returns the id of each connection whose last command was one of the proxy's.
async fn connections_of_proxies(redis: &Redis) -> Vec<String> {
    let list = run(redis, "CLIENT LIST TYPE normal").await;
    let others = list.lines().filter(|line| !line.contains("cmd=client"));
    others
        .filter_map(|line| Some(line.split_once(' ')?.0.to_owned()))
        .collect()
}

#[tokio::test]
#[ignore = "needs redis-server"]
async fn a_redis_that_refuses_writes_is_an_outage_with_its_own_cause() {
    for (fault, repair, cause) in [
        (
            "CONFIG SET maxmemory 1",
            "CONFIG SET maxmemory 0",
            "Redis is full",
        ),
        (
            "REPLICAOF 127.0.0.1 1",
            "REPLICAOF NO ONE",
            "read-only replica",
        ),
        (
            "CONFIG SET min-replicas-to-write 1",
            "CONFIG SET min-replicas-to-write 0",
            "NOREPLICAS",
        ),
    ] {
        let sandbox = Sandbox::start().await;
        let redis = Redis::start().await;
        let proxy = redis.replica(&sandbox).ready().await;
        let earlier = journey::create_portal_package(&proxy, "portal-foreign").await;
        let connections = connections_of_proxies(&redis).await;
        run(&redis, fault).await;

        let later = assert_calls_go_on(&proxy, &earlier).await;
        assert_logged_once(&proxy, cause).await;
        let kept = connections_of_proxies(&redis).await;
        assert!(kept.contains(&connections[0]), "it does not reconnect");
        assert_check_names(&proxy.setup, cause).await;

        let newcomer = proxy.setup.ready().await;
        newcomer.process.line_with(cause).await;
        journey::add_file(&newcomer, &earlier).await.ok();
        let unknown_here = journey::add_file(&newcomer, &later).await;
        unknown_here.problem(503, "store_unavailable");

        run(&redis, repair).await;
        assert_recovers(&proxy, &later).await;
    }
}

#[tokio::test]
#[ignore = "needs redis-server"]
async fn a_redis_that_cannot_save_is_named() {
    let sandbox = Sandbox::start().await;
    let redis = Redis::with(&["--appendonly", "no", "--save", "3600 1"]).await;
    let proxy = redis.replica(&sandbox).ready().await;
    let earlier = journey::create_portal_package(&proxy, "portal-foreign").await;
    let obstacle = redis.directory.path().join("dump.rdb");
    std::fs::create_dir(&obstacle).unwrap();
    run(&redis, "BGSAVE").await;
    redis.process.line_with("Background saving error").await;

    let later = assert_calls_go_on(&proxy, &earlier).await;
    assert_logged_once(&proxy, "cannot save to its disk").await;
    assert_check_names(&proxy.setup, "cannot save to its disk").await;
    std::fs::remove_dir(obstacle).unwrap();
    run(&redis, "SAVE").await;
    assert_recovers(&proxy, &later).await;
}

#[tokio::test]
#[ignore = "needs redis-server"]
async fn a_frozen_redis_is_given_up_on() {
    let sandbox = Sandbox::start().await;
    let redis = Redis::start().await;
    let proxy = redis.replica(&sandbox).ready().await;
    let earlier = journey::create_portal_package(&proxy, "portal-foreign").await;
    redis.process.signal(Signal::SIGSTOP);
    let later = assert_calls_go_on(&proxy, &earlier).await;
    assert_logged_once(&proxy, "did not answer").await;
    redis.process.signal(Signal::SIGCONT);
    assert_recovers(&proxy, &later).await;
}

#[tokio::test]
#[ignore = "needs redis-server"]
async fn a_redis_that_is_too_slow_for_a_write_is_given_up_on() {
    let sandbox = Sandbox::start().await;
    let redis = Redis::start().await;
    let relay = Relay::to(&redis).await;
    let setup = redis.replica(&sandbox).env("MASV_PROXY_STORE", &relay.url);
    let proxy = setup.ready().await;
    let earlier = journey::create_portal_package(&proxy, "portal-foreign").await;
    relay.delay_ms.store(1200, Relaxed);
    let later = assert_calls_go_on(&proxy, &earlier).await;
    assert_logged_once(&proxy, "did not answer").await;
    relay.delay_ms.store(0, Relaxed);
    assert_recovers(&proxy, &later).await;
}

#[tokio::test]
#[ignore = "needs redis-server"]
async fn a_name_that_has_moved_to_a_new_primary_is_followed() {
    let sandbox = Sandbox::start().await;
    let old = Redis::start().await;
    let new = Redis::start().await;
    let relay = Relay::to(&old).await;
    let setup = old.replica(&sandbox).env("MASV_PROXY_STORE", &relay.url);
    let proxy = setup.ready().await;
    run(&old, "REPLICAOF 127.0.0.1 1").await;
    let later = journey::create_portal_package(&proxy, "portal-foreign").await;
    relay.port.store(new.port.parse().unwrap(), Relaxed);
    assert_recovers(&proxy, &later).await;
}

#[tokio::test]
#[ignore = "needs redis-server"]
async fn a_changed_password_is_read_for_the_next_connection() {
    for setting in [
        "store_password_file = 'password'",
        "store_password_command = ['cat', 'password']",
    ] {
        let sandbox = Sandbox::start().await;
        let redis = Redis::with(&["--requirepass", "first"]).await;
        let setup = redis.replica(&sandbox).config(setting);
        setup.write("password", "first\n");
        let proxy = setup.ready().await;

        setup.write("password", "second\n");
        run(&redis, "-a first CONFIG SET requirepass second").await;
        run(&redis, "-a second CLIENT KILL TYPE normal").await;
        let package = journey::create_portal_package(&proxy, "portal-foreign").await;
        eventually("it is written", async || {
            let keys = run(&redis, "-a second KEYS *").await;
            keys.contains(&package)
        })
        .await;
        proxy.process.signal(Signal::SIGHUP);
        proxy.process.line_with("reloaded the settings").await;
        assert!(!proxy.process.output().contains("need a restart"));
    }
}

#[tokio::test]
#[ignore = "needs redis-server"]
async fn cluster_mode_is_named_whichever_slots_the_shard_has() {
    let sandbox = Sandbox::start().await;
    let bus = process::free_port().to_string();
    let redis = Redis::with(&["--cluster-enabled", "yes", "--cluster-port", &bus]).await;
    let setup = redis.replica(&sandbox);
    let cause = "cluster mode is not supported";
    assert_check_names(&setup, cause).await;
    setup.ready().await.process.line_with(cause).await;

    run(&redis, "CLUSTER ADDSLOTSRANGE 0 16383").await;
    redis.process.line_with("Cluster state changed: ok").await;
    assert_check_names(&setup, cause).await;
    let other_database = format!("redis://127.0.0.1:{}/2", redis.port);
    assert_check_names(&setup.env("MASV_PROXY_STORE", &other_database), cause).await;
}
