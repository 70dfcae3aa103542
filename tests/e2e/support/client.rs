//! An HTTP client that sends no credential.

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use http::{HeaderMap, HeaderName, Method};
use serde_json::Value;

use super::HANG;

#[derive(Clone)]
pub struct Client {
    pub origin: String,
    /// Origins, each with the way to reach it. Paths go to them in turn, and whole URLs the first way.
    servers: Arc<[(String, reqwest::Client)]>,
    calls: Arc<AtomicUsize>,
    headers: HeaderMap,
    forbidden: Option<Arc<str>>,
}

#[derive(Debug)]
pub struct Reply {
    pub status: u16,
    pub headers: HeaderMap,
    pub bytes: Vec<u8>,
    pub json: Value,
}

impl Client {
    pub fn new(origin: &str) -> Self {
        Self::built(origin, |builder| builder.tls_certs_only([]))
    }

    pub fn built(
        origin: &str,
        change: impl FnOnce(reqwest::ClientBuilder) -> reqwest::ClientBuilder,
    ) -> Self {
        let builder = reqwest::Client::builder()
            .no_proxy()
            .redirect(reqwest::redirect::Policy::none())
            .timeout(HANG);
        let servers = [(origin.to_owned(), change(builder).build().unwrap())].into();
        Self {
            origin: origin.into(),
            servers,
            calls: Arc::default(),
            headers: HeaderMap::new(),
            forbidden: None,
        }
    }

    /// Sends every second request where `other` would, as a load balancer does.
    pub fn in_turn_with(self, other: &Self) -> Self {
        Self {
            servers: [&*self.servers, &*other.servers].concat().into(),
            ..self
        }
    }

    /// Fails the test if a reply to `send` holds `text`.
    pub fn never_shown(self, text: &str) -> Self {
        Self {
            forbidden: Some(text.into()),
            ..self
        }
    }

    /// How many requests this client and its clones have made to a path, and not to a whole URL.
    pub fn calls(&self) -> usize {
        self.calls.load(Relaxed)
    }

    pub fn with(&self, name: &'static str, value: &str) -> Self {
        let mut client = self.clone();
        client
            .headers
            .insert(HeaderName::from_static(name), value.parse().unwrap());
        client
    }

    /// `target` is a path, or a whole URL.
    pub fn request(&self, method: &str, target: &str) -> reqwest::RequestBuilder {
        let is_path = target.starts_with('/');
        let turn = if is_path {
            self.calls.fetch_add(1, Relaxed)
        } else {
            0
        };
        let (origin, http) = &self.servers[turn % self.servers.len()];
        let url = if is_path {
            format!("{origin}{target}")
        } else {
            target.to_owned()
        };
        http.request(Method::from_bytes(method.as_bytes()).unwrap(), url)
            .headers(self.headers.clone())
    }

    pub async fn send(&self, method: &str, target: &str, body: impl Into<reqwest::Body>) -> Reply {
        let response = self
            .request(method, target)
            .body(body)
            .send()
            .await
            .unwrap();
        let status = response.status().as_u16();
        let headers = response.headers().clone();
        let bytes = response.bytes().await.unwrap().to_vec();
        if let Some(text) = &self.forbidden {
            let mut parts = headers
                .values()
                .map(|value| value.as_bytes())
                .chain([&bytes[..]]);
            assert!(
                parts.all(|part| memchr::memmem::find(part, text.as_bytes()).is_none()),
                "{target} shows {text}"
            );
        }
        Reply {
            status,
            headers,
            json: serde_json::from_slice(&bytes).unwrap_or_default(),
            bytes,
        }
    }

    pub async fn get(&self, target: &str) -> Reply {
        self.send("GET", target, "").await
    }

    pub async fn post(&self, target: &str, body: Value) -> Reply {
        self.send("POST", target, body.to_string()).await
    }

    /// Fails the test unless the call succeeds.
    pub async fn fetch(&self, target: &str) -> Value {
        self.get(target).await.ok()
    }
}

impl Reply {
    pub fn text(&self) -> String {
        String::from_utf8_lossy(&self.bytes).into_owned()
    }

    pub fn header(&self, name: &str) -> Option<&str> {
        self.headers.get(name).map(|value| value.to_str().unwrap())
    }

    #[track_caller]
    pub fn ok(self) -> Value {
        assert!(
            (200..300).contains(&self.status),
            "{}: {}",
            self.status,
            self.text()
        );
        self.json
    }

    #[track_caller]
    pub fn id(self) -> String {
        self.ok()["id"].as_str().unwrap().to_owned()
    }

    /// Asserts that this is the proxy's own error, and returns its detail.
    #[track_caller]
    pub fn problem(&self, status: u16, reason: &str) -> String {
        assert_eq!(
            (self.status, self.json["reason"].as_str()),
            (status, Some(reason)),
            "{}",
            self.text()
        );
        assert_eq!(
            self.header("content-type"),
            Some("application/problem+json")
        );
        assert!(
            self.header("proxy-status")
                .unwrap()
                .starts_with("masv-proxy; error=")
        );
        self.json["detail"].as_str().unwrap().to_owned()
    }

    #[track_caller]
    pub fn assert_from_masv(&self, status: u16) {
        assert_eq!(
            (self.status, self.header("proxy-status")),
            (status, None),
            "{}",
            self.text()
        );
    }
}
