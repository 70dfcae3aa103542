//! Runs one proxy in the simulated world, and sends a client's requests to that proxy.

use std::net::Ipv4Addr;
use std::sync::{Arc, LazyLock};
use std::time::Duration;

use arc_swap::ArcSwap;
use axum::Router;
use axum::body::Body;
use http::{Request, StatusCode};
use serde_json::Value;
use tokio_util::task::AbortOnDropHandle;

use super::world::{ReplicaLink, World};
use crate::config::{Config, Inputs, Mode};
use crate::files::{self, FileEngine};
use crate::masv::Api;
use crate::proxy::{self, ApiService, Gateway, Peer, PeerSocket, Received, Stack};
use crate::sandbox::seed;
use crate::server;
use crate::store::StoreCache;
use crate::upstream::{Transport, Upstream};

pub const KEEP_KEYS: Duration = Duration::from_secs(600);
pub const OUTAGE: Duration = Duration::from_secs(30);

/// Configures every replica. Sending one part at a time keeps the order of the calls the same in
/// every run. The upstream's address is a placeholder that nothing connects to.
static CONFIG: LazyLock<Config> = LazyLock::new(|| {
    let file = tempfile::NamedTempFile::new().unwrap();
    let settings = format!(
        "upstream = 'http://127.0.0.1:1'\n[files]\n\
         parallel = 1\nkeep_keys = '{}s'\noutage = '{}s'",
        KEEP_KEYS.as_secs(),
        OUTAGE.as_secs()
    );
    std::fs::write(&file, settings).unwrap();
    let variables = [
        ("MASV_API_KEY", seed::API_KEY),
        ("MASV_TEAM_ID", seed::TEAM),
    ];
    let inputs = Inputs {
        file: Some(file.path().into()),
        variables: variables
            .map(|(name, value)| (name.into(), value.into()))
            .into(),
        mode: Mode::InProcess,
        ..Inputs::default()
    };
    Config::load(&inputs, None).0.unwrap()
});

/// Shares a transport among all runs, because loading the system's certificates takes longer than a
/// whole run.
static TRANSPORT: LazyLock<Transport> =
    LazyLock::new(|| server::api(&CONFIG).unwrap().upstream.transport());

pub struct Replica {
    pub link: Arc<ReplicaLink>,
    gateway: Arc<Gateway>,
    stack: Stack,
    files: Arc<FileEngine>,
    socket: Arc<dyn PeerSocket>,
    _store_upkeep: AbortOnDropHandle<()>,
}

#[derive(Clone, Debug)]
pub struct Reply {
    pub status: StatusCode,
    pub json: Value,
    pub retry_after: Option<Duration>,
}

/// Stands in for the socket of a client that never disconnects.
struct OpenSocket;

impl PeerSocket for OpenSocket {
    fn has_peer_closed(&self) -> bool {
        false
    }

    fn take_reset(&self) -> bool {
        false
    }
}

impl Replica {
    /// Starts a replica. Like any proxy, the replica begins with a sweep.
    pub fn start(world: &Arc<World>) -> Arc<Self> {
        let link = world.new_link();
        let mut transport = TRANSPORT.clone();
        transport.simulated = Some(link.network());
        let api = Api {
            upstream: Upstream::new(CONFIG.settings.upstream.clone(), transport).into(),
            table: ArcSwap::new(CONFIG.table.clone()).into(),
            names: Default::default(),
        };
        let store = StoreCache::new(link.store());
        let resources = server::basic_resources(&CONFIG, api, store.clone());
        let files = Arc::new(FileEngine::new(CONFIG.settings.files.clone(), &resources).unwrap());
        let gateway = Arc::new(Gateway::new(&CONFIG, resources, None));
        gateway
            .resources
            .newest_gateway
            .send_replace(Arc::downgrade(&gateway));
        let service = ApiService::new(gateway.clone());
        let upkeep = tokio::spawn(async move {
            loop {
                store.maintain().await;
                tokio::time::sleep(Duration::from_secs(1)).await;
            }
        });
        Arc::new(Self {
            link,
            gateway,
            stack: proxy::stack(
                Router::new(),
                files::router(files.clone(), service.clone()),
                service,
            ),
            files,
            socket: Arc::new(OpenSocket),
            _store_upkeep: AbortOnDropHandle::new(upkeep),
        })
    }

    /// Returns `None` if the replica dies before it has answered.
    pub async fn send(&self, request: Request<Body>) -> Option<Reply> {
        let peer = Peer {
            socket: Some(Arc::downgrade(&self.socket)),
            ..Peer::tcp(Ipv4Addr::LOCALHOST.into())
        };
        let received = Received {
            gateway: self.gateway.clone(),
            peer: peer.into(),
            request: request.into(),
        };
        let Ok((response, _)) = self
            .link
            .death
            .run_until_cancelled(self.stack.run(received))
            .await?;
        let (head, body) = response.into_parts();
        let body = axum::body::to_bytes(body, usize::MAX).await.unwrap();
        let seconds = head
            .headers
            .get("retry-after")
            .map(|value| value.to_str().unwrap().parse().unwrap());
        Some(Reply {
            status: head.status,
            json: serde_json::from_slice(&body).unwrap(),
            retry_after: seconds.map(Duration::from_secs),
        })
    }
}

/// Simulates a crash. The replica's tasks cannot be killed, so they are cut off from the world and
/// told to stop, which looks the same from outside.
impl Drop for Replica {
    fn drop(&mut self) {
        self.link.death.cancel();
        let files = self.files.clone();
        if let Ok(runtime) = tokio::runtime::Handle::try_current() {
            runtime.spawn(async move { files.stop().await });
        }
    }
}

impl Reply {
    /// Returns the package id in the receipt. Panics if the reply is not a receipt.
    pub fn package(&self) -> &str {
        self.json["package_id"]
            .as_str()
            .unwrap_or_else(|| panic!("no receipt: {}", self.json))
    }

    pub fn detail(&self) -> &str {
        self.json["detail"].as_str().unwrap_or_default()
    }
}
