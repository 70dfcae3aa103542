//! One team's inbox of any size. Unlike the sandbox, it serves a page in the same time at any size.

use std::collections::HashMap;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, AtomicUsize, Ordering::Relaxed};
use std::time::{Duration, SystemTime, UNIX_EPOCH};

use axum::Router;
use axum::extract::{Path, Query, State};
use axum::response::{IntoResponse, Response};
use axum::routing::get;
use base64::Engine;
use base64::prelude::BASE64_URL_SAFE_NO_PAD;
use http::header::CONTENT_TYPE;
use http::{HeaderMap, StatusCode};

pub const PAGE_SIZE: usize = 50;

/// A package is its serial number, and the newest has the highest.
#[derive(Default)]
pub struct Masv {
    pub packages: AtomicUsize,
    pub finds_by_id: AtomicBool,
    pub token_seconds: AtomicU64,
    /// It delays the calls that find tokens.
    pub latency_ms: AtomicU64,
    /// Raising it revokes all tokens.
    pub generation: AtomicU64,
    calls: AtomicUsize,
}

type Shared = State<Arc<Masv>>;

impl Masv {
    /// Returns the mock and its origin.
    pub async fn start(packages: usize) -> (Arc<Self>, String) {
        let masv = Arc::new(Self {
            packages: packages.into(),
            token_seconds: 3600.into(),
            ..Self::default()
        });
        let router = Router::new()
            .route("/v1/teams", get(async || json(r#"[{"id":"T"}]"#.into())))
            .route(
                "/v1/subdomains/portals/{name}",
                get(async || json(r#"{"id":"portal"}"#.into())),
            )
            .route("/v1.1/teams/T/packages", get(sent))
            .route("/v1.1/teams/T/packages/{id}", get(look_up))
            .route("/v1.1/teams/T/inbox", get(inbox))
            .route("/v1/portals/portal/packages", get(of_portal))
            .route("/v1/packages/{id}/files", get(files))
            .with_state(masv.clone());
        let listener = tokio::net::TcpListener::bind("127.0.0.1:0").await.unwrap();
        let origin = format!("http://{}", listener.local_addr().unwrap());
        tokio::spawn(axum::serve(listener, router).into_future());
        (masv, origin)
    }

    /// Returns how many look-ups and lists it has served since this was last asked.
    pub fn take_calls(&self) -> usize {
        self.calls.swap(0, Relaxed)
    }

    /// Returns the path of the file list of the package that has `depth` newer ones before it.
    pub fn files_at(&self, depth: usize) -> String {
        let serial = self.packages.load(Relaxed) - depth;
        format!("/v1/packages/{serial:026}/files")
    }

    async fn count_call(&self) {
        self.calls.fetch_add(1, Relaxed);
        if let latency @ 1.. = self.latency_ms.load(Relaxed) {
            tokio::time::sleep(Duration::from_millis(latency)).await;
        }
    }

    /// A record has about 700 bytes, of which its token has 220.
    fn record(&self, serial: usize) -> String {
        let now = SystemTime::now().duration_since(UNIX_EPOCH).unwrap();
        let expiry = now.as_secs() + self.token_seconds.load(Relaxed);
        let claims = format!(r#"{{"exp":{expiry},"sub":"{serial:026}","typ":"package"}}"#);
        let claims = BASE64_URL_SAFE_NO_PAD.encode(claims);
        let generation = self.generation.load(Relaxed);
        let created = UNIX_EPOCH + Duration::from_secs(1_700_000_000 + serial as u64);
        let created = humantime::format_rfc3339(created);
        format!(
            r#"{{"id":"{serial:026}","access_token":"e30.{claims}.{generation:0120}","created_at":"{created}","description":"{:380}"}}"#,
            ""
        )
    }

    fn records(&self, skipped: usize, count: usize) -> String {
        let newest_first = (1..=self.packages.load(Relaxed)).rev();
        let records = newest_first.skip(skipped).take(count);
        let records: Vec<_> = records.map(|serial| self.record(serial)).collect();
        format!("[{}]", records.join(","))
    }
}

fn json(text: String) -> Response {
    ([(CONTENT_TYPE, "application/json")], text).into_response()
}

async fn sent(State(masv): Shared) -> Response {
    masv.count_call().await;
    json(r#"{"metadata":{"total":0},"records":[]}"#.into())
}

async fn look_up(State(masv): Shared, Path(id): Path<String>) -> Response {
    masv.count_call().await;
    match id.parse() {
        Ok(serial) if masv.finds_by_id.load(Relaxed) => json(masv.record(serial)),
        _ => StatusCode::NOT_FOUND.into_response(),
    }
}

async fn inbox(State(masv): Shared, Query(query): Query<HashMap<String, String>>) -> Response {
    masv.count_call().await;
    let page: usize = query["page"].parse().unwrap();
    let records = masv.records((page - 1) * PAGE_SIZE, PAGE_SIZE);
    let total = masv.packages.load(Relaxed);
    json(format!(
        r#"{{"metadata":{{"total":{total}}},"records":{records}}}"#
    ))
}

async fn of_portal(State(masv): Shared) -> Response {
    masv.count_call().await;
    json(masv.records(0, usize::MAX))
}

async fn files(State(masv): Shared, headers: HeaderMap) -> Response {
    let token = headers["x-package-token"].to_str().unwrap();
    let generation = token.rsplit('.').next().unwrap().parse();
    if generation == Ok(masv.generation.load(Relaxed)) {
        json("[]".into())
    } else {
        StatusCode::UNAUTHORIZED.into_response()
    }
}
