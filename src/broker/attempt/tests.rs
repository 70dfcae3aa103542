//! Tests the loop that renews tokens and replays calls, with a fake source on a paused clock.

use std::sync::atomic::AtomicU64;
use std::time::Duration;

use arc_swap::ArcSwap;
use async_trait::async_trait;
use tokio::time::sleep;

use super::*;
use crate::broker::paced_api::PacedApi;
use crate::broker::resolver::FetchRequest;
use crate::broker::retry::Probe;
use crate::broker::token_pool::TokenPool;
use crate::masv::{Api, Table};
use crate::telemetry::Metrics;
use crate::upstream::{Timeouts, Transport, Upstream};

const LIFE: Duration = Duration::from_secs(100);

/// Issues the tokens 1, 2, 3 and so on, each after a second.
struct CountingSource {
    pool: Arc<TokenPool>,
    count: AtomicU64,
}

#[async_trait]
impl TokenSource for CountingSource {
    async fn fetch(
        &self,
        FetchRequest { job, .. }: &FetchRequest,
    ) -> Result<Option<Arc<Token>>, Failure> {
        let Self { pool, count } = self;
        let asked = Instant::now();
        sleep(Duration::from_secs(1)).await;
        let secret = (count.fetch_add(1, Relaxed) + 1).to_string();
        let token = Token::new(
            job.key.grant,
            &secret,
            pool.api.sync_clock_and_stamp(asked, None),
            None,
        );
        if let Some(token) = &token {
            pool.cache.insert(job.key.clone(), token.clone());
        }
        Ok(token)
    }

    async fn probe(&self, _: &TokenKey, _: &Arc<Token>, _: Option<CallId>) -> Probe {
        Probe::Works
    }
}

impl Refusable for StatusCode {
    fn status(&self) -> StatusCode {
        *self
    }
}

fn resolver() -> Resolver {
    let origin = "http://127.0.0.1:1".parse().unwrap();
    let table = ArcSwap::from_pointee(Table::new(&[]).unwrap());
    let timeouts = Timeouts {
        connect: LIFE,
        reply: LIFE,
        stall: LIFE,
        connection_age: LIFE,
    };
    let transport = Transport::new(&origin, &[], timeouts, None).unwrap();
    let api = Api {
        upstream: Upstream::new(origin, transport).into(),
        table: table.into(),
        names: Default::default(),
    };
    let api = PacedApi::new(api, "account".into(), LIFE);
    let counters = Metrics::new().broker_counters("account");
    let pool = Arc::new(TokenPool::new(api, 8, None, counters));
    Resolver {
        source: Arc::new(CountingSource {
            pool: pool.clone(),
            count: 0.into(),
        }),
        pool,
    }
}

/// Makes one call, and returns the tokens that it was sent with. `answer` gives MASV's status for
/// each token.
async fn call(resolver: &Resolver, answer: impl Fn(u64) -> u16) -> Vec<u64> {
    let need = Need::management(&"package".into(), &"client".into());
    let mut sent = Vec::new();
    let send = |Sending { credential, .. }| {
        let credential = credential.unwrap();
        let token: u64 = credential.value.to_str().unwrap().parse().unwrap();
        sent.push(token);
        std::future::ready(Ok(StatusCode::from_u16(answer(token)).unwrap()))
    };
    Attempt::start(resolver.clone(), need)
        .await
        .unwrap()
        .send("call", true, send)
        .await
        .unwrap();
    sent
}

#[tokio::test(start_paused = true)]
async fn a_token_in_use_is_renewed_before_any_call_waits_and_an_idle_one_is_not() {
    let resolver = resolver();
    assert_eq!(call(&resolver, |_| 200).await, [1]);
    sleep(LIFE * 3 / 4).await;
    let asked = Instant::now();
    assert_eq!(
        (call(&resolver, |_| 200).await, asked.elapsed()),
        (vec![1], Duration::ZERO)
    );
    sleep(Duration::from_secs(2)).await;
    assert_eq!(call(&resolver, |_| 200).await, [2]);
    sleep(LIFE * 10).await;
    assert_eq!(call(&resolver, |_| 200).await, [3]);
}

#[tokio::test(start_paused = true)]
async fn refused_calls_share_one_renewal_and_are_replayed() {
    for status in [401, 403, 404] {
        let resolver = resolver();
        call(&resolver, |_| 200).await;
        sleep(Duration::from_secs(3)).await;
        let calls = (0..5).map(|_| call(&resolver, |token| if token == 1 { status } else { 200 }));
        assert_eq!(
            futures_util::future::join_all(calls).await,
            [[1, 2]; 5],
            "{status}"
        );
    }
}

#[tokio::test(start_paused = true)]
async fn renewals_that_do_not_help_back_off() {
    let resolver = resolver();
    let mut renewals = Vec::new();
    // A token is not renewed in its first two seconds. The later pauses fall on either side of the
    // backoffs of 2, 10 and 60 seconds.
    for pause in [0, 3, 1, 2, 9, 2, 40] {
        sleep(Duration::from_secs(pause)).await;
        renewals.push(call(&resolver, |_| 403).await.len() - 1);
    }
    assert_eq!(renewals, [0, 1, 0, 1, 0, 1, 0]);
}
