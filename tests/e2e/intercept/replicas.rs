//! Replicas on one Redis share the CA and the storage hosts.

use futures_util::future::join_all;
use nix::sys::signal::Signal;

use super::steps::refusal;
use crate::support::intercepted::{self, intercepting, open, root};
use crate::support::redis::Redis;
use crate::support::*;

#[tokio::test]
#[ignore = "needs redis-server"]
async fn those_that_start_together_have_one_ca_and_tunnel_where_any_has_learned() {
    let sandbox = Sandbox::start().await;
    let redis = Redis::start().await;
    let setups = [(); 4].map(|()| intercepting(redis.replica(&sandbox)));
    let replicas = join_all(setups.iter().map(Setup::ready)).await;
    let shared = root(&replicas[0]).await;
    let storage = sandbox.origin.strip_prefix("http://").unwrap();
    for replica in &replicas {
        intercepted::client_with(replica, &shared, |builder| builder)
            .fetch("/v1/teams")
            .await;
    }
    assert_eq!(
        intercepting(redis.replica(&sandbox))
            .finish(&["ca"])
            .await
            .stdout,
        shared
    );

    refusal(&replicas[1], storage, 403, "tunnel_not_allowed").await;
    replicas[0].fetch(SAMPLE_DOWNLOAD).await;
    open(&replicas[1], storage).await;
    let written = redis.all_bytes_written();
    assert!(written.contains("ca:1:api.masv.test") && !written.contains("PRIVATE KEY"));
}

#[tokio::test]
#[ignore = "needs redis-server"]
async fn an_app_may_send_each_step_to_another_replica() {
    let sandbox = Sandbox::start().await;
    let redis = Redis::start().await;
    let setup = intercepting(redis.replica(&sandbox));
    let replicas = [setup.ready().await, setup.ready().await];
    let first = intercepted::client(&replicas[0]).await;
    let second = intercepted::client(&replicas[1]).await;
    let app = first.in_turn_with(&second).never_shown("eyJ");
    journey::all(&app).await;
    for replica in &replicas {
        assert!(replica.metric("requests_total{").await >= (app.calls() / 2) as f64);
    }
    assert_eq!(sandbox.stat("links_created").await, 1);
}

#[tokio::test]
#[ignore = "needs redis-server"]
async fn the_ca_that_clients_trust_wins_after_a_data_loss() {
    let sandbox = Sandbox::start().await;
    let redis = Redis::start().await;
    let old = intercepting(redis.replica(&sandbox)).ready().await;
    let trusted = root(&old).await;
    old.process.signal(Signal::SIGSTOP);
    redis.ask(&["FLUSHALL"]).await;
    let new = intercepting(redis.replica(&sandbox))
        .env("MASV_PROXY_INTERCEPT__EXPORT_DIR", "trust")
        .ready()
        .await;
    assert_ne!(root(&new).await, trusted);
    old.process.signal(Signal::SIGCONT);
    new.process.line_with("the CA has changed").await;
    eventually("it is in use", async || root(&new).await == trusted).await;
    assert_eq!(
        std::fs::read_to_string(new.setup.path("trust/ca.pem")).unwrap(),
        trusted
    );
    assert_eq!(root(&old).await, trusted);
}

#[tokio::test]
#[ignore = "needs redis-server"]
async fn a_ca_that_is_evicted_or_damaged_is_written_again() {
    let sandbox = Sandbox::start().await;
    let redis = Redis::start().await;
    let setup = intercepting(redis.replica(&sandbox));
    let proxy = setup.ready().await;
    let key = redis.keys("ca:1:*").await.remove(0);
    for (count, harm) in [&["DEL", &key][..], &["SET", &key, "damaged"]]
        .into_iter()
        .enumerate()
    {
        redis.ask(harm).await;
        proxy.process.lines_with("writes it again", count + 1).await;
        eventually("it is back", async || {
            redis.ask(&["STRLEN", &key]).await.trim().len() > 2
        })
        .await;
        assert_eq!(setup.finish(&["ca"]).await.stdout, root(&proxy).await);
    }
}
