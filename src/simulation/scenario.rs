//! Describes what a client sends, and what the client does when its request fails.

use std::sync::Arc;
use std::time::Duration;

use axum::body::Body;
use http::{Request, StatusCode};
use tokio::time::sleep;

use super::replica::{KEEP_KEYS, Replica, Reply};
use super::rules::{self, Breach};
use super::world::World;

/// Lists the path and the content of each file, sorted by path.
pub type Files = &'static [(&'static str, &'static str)];

/// Lists the files of a client's first request. File `a` has two parts.
pub const FIRST_BODY: Files = &[("a", "1111one"), ("b", "two")];
/// Differs from `FIRST_BODY` in three ways: the second part of `a` is changed, `b` is gone, and `c`
/// is new.
pub const OTHER_BODY: Files = &[("a", "1111uno"), ("c", "tres")];
/// Names the sandbox's sample package that is not finalized yet.
pub const OPEN_PACKAGE: &str = "package-draft";

pub const TAR_BLOCK_BYTES: usize = 512;

const MAX_REQUESTS: usize = 8;
const MAX_SWEEPS: usize = 4;

/// Says where the client sends its files.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Destination {
    Team,
    /// The package has a password, so the proxy mails each recipient a separate link.
    TeamWithPassword,
    /// The package has no recipient, and the receipt has a link.
    TeamWithLink,
    OwnPortal,
    /// The portal belongs to another account, so MASV never shows the state of the package.
    ForeignPortal,
    /// The client adds files to an existing package, which stays open.
    OpenPackage,
}

/// Says how the client behaves.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Plot {
    /// The client has a key, and repeats its request until it has an answer.
    Repeats,
    /// The client behaves as in `Repeats`, but its repeats carry `OTHER_BODY`.
    RepeatsWithOtherFiles,
    /// The client has a key, but its only request is cut off.
    GivesUp,
    /// The client has no key, and sends one request.
    NoKey,
    /// The client has no key, and its only request is cut off.
    NoKeyAndCutOff,
}

#[derive(Clone, Copy, Debug)]
pub struct Scenario {
    pub destination: Destination,
    pub plot: Plot,
}

impl Destination {
    pub const ALL: [Self; 6] = [
        Self::Team,
        Self::TeamWithPassword,
        Self::TeamWithLink,
        Self::OwnPortal,
        Self::ForeignPortal,
        Self::OpenPackage,
    ];

    pub fn recipients(self) -> &'static [&'static str] {
        match self {
            Self::Team | Self::TeamWithPassword => &["one@example.com", "two@example.com"],
            _ => &[],
        }
    }

    pub fn request(self, key: Option<&str>, body: Vec<u8>) -> Request<Body> {
        let target = match self {
            Self::Team | Self::TeamWithPassword => {
                format!("new?unpack&to={}", self.recipients().join(","))
            }
            Self::TeamWithLink => "new?unpack".into(),
            Self::OwnPortal => "portals/open?unpack&from=me@example.com".into(),
            Self::ForeignPortal => "portals/foreign?unpack&from=me@example.com".into(),
            Self::OpenPackage => format!("packages/{OPEN_PACKAGE}?unpack"),
        };
        let mut request = Request::put(format!("/files/{target}")).header("host", "localhost");
        if self == Self::TeamWithPassword {
            request = request.header("x-link-password", "secret");
        }
        if let Some(key) = key {
            request = request.header("idempotency-key", key);
        }
        request.body(body.into()).unwrap()
    }
}

impl Plot {
    pub const ALL: [Self; 5] = [
        Self::Repeats,
        Self::RepeatsWithOtherFiles,
        Self::GivesUp,
        Self::NoKey,
        Self::NoKeyAndCutOff,
    ];

    pub fn has_key(self) -> bool {
        !matches!(self, Self::NoKey | Self::NoKeyAndCutOff)
    }

    /// Returns the files of the client's repeats, if it makes any.
    pub fn repeated_body(self) -> Option<Files> {
        match self {
            Self::Repeats => Some(FIRST_BODY),
            Self::RepeatsWithOtherFiles => Some(OTHER_BODY),
            Self::GivesUp | Self::NoKey | Self::NoKeyAndCutOff => None,
        }
    }
}

pub fn tar(files: Files) -> Vec<u8> {
    let mut tar = tar::Builder::new(Vec::new());
    for (path, bytes) in files {
        let mut header = tar::Header::new_ustar();
        header.set_size(bytes.len() as u64);
        header.set_mode(0o644);
        header.set_mtime(1_000_000_000);
        tar.append_data(&mut header, path, bytes.as_bytes())
            .unwrap();
    }
    tar.into_inner().unwrap()
}

/// Returns a tar that ends within its second file.
pub fn cut_tar(files: Files) -> Vec<u8> {
    tar(files)[..3 * TAR_BLOCK_BYTES + 1].to_vec()
}

/// Lets every key expire, and starts one replica after another until all records are swept.
pub async fn sweep(world: &Arc<World>) {
    world.settle().await;
    for _ in 0..MAX_SWEEPS {
        sleep(KEEP_KEYS + Duration::from_secs(1)).await;
        let replica = Replica::start(world);
        sleep(Duration::from_secs(5)).await;
        drop(replica);
        world.settle().await;
        if world.stored("upload|").await.is_empty() {
            return;
        }
    }
}

impl Scenario {
    /// Plays the scenario to its end, and checks the five rules.
    pub async fn play(self, world: Arc<World>) -> Result<(), Breach> {
        let mut requests = Vec::new();
        let mut replicas = vec![Replica::start(&world)];
        let mut last_reply = None;
        world.history.lock().is_in_request = self.plot.repeated_body().is_some();
        while requests.len() < MAX_REQUESTS {
            let replica = replicas.last().unwrap().clone();
            let (reply_sender, reply_receiver) = tokio::sync::oneshot::channel();
            let is_first = requests.is_empty();
            let request = self.request(world.clone(), replica.clone(), is_first, reply_sender);
            requests.push(world.stragglers.spawn(request));
            last_reply = tokio::select! {
                biased;
                () = world.repeat_now.notified() => None,
                reply = reply_receiver => reply.ok(),
            };
            let is_answered = last_reply
                .as_ref()
                .is_some_and(|reply| self.is_final_reply(reply));
            if self.plot.repeated_body().is_none() || (is_answered && !is_first) {
                break;
            }
            if !is_answered && let Some(reply) = &last_reply {
                sleep(reply.retry_after.unwrap_or(Duration::from_secs(1))).await;
            }
            if last_reply.is_none() || !replica.link.is_healthy() {
                replicas.push(Replica::start(&world));
            }
        }
        world.history.lock().is_in_request = false;
        for request in requests {
            request.await.unwrap()?;
        }
        drop(replicas);
        sweep(&world).await;
        rules::check_end(self, &world, last_reply.as_ref()).await
    }

    /// Sends one request, and checks the reply as soon as it arrives.
    async fn request(
        self,
        world: Arc<World>,
        replica: Arc<Replica>,
        is_first: bool,
        reply_sender: tokio::sync::oneshot::Sender<Reply>,
    ) -> Result<(), Breach> {
        let files = match self.plot.repeated_body() {
            Some(files) if !is_first => files,
            _ => FIRST_BODY,
        };
        let body = match self.plot {
            Plot::GivesUp | Plot::NoKeyAndCutOff => cut_tar(files),
            _ => tar(files),
        };
        let key = self.plot.has_key().then_some("key");
        let Some(reply) = replica.send(self.destination.request(key, body)).await else {
            return Ok(());
        };
        let outcome = rules::check_reply(self, &world, files, &reply);
        // The client may have gone on to another replica.
        let _ = reply_sender.send(reply);
        outcome
    }

    /// Returns whether the reply is final, which means that a further repeat would get the same
    /// reply.
    pub fn is_final_reply(self, reply: &Reply) -> bool {
        let can_never_be_known = self.destination == Destination::ForeignPortal
            && reply
                .detail()
                .contains("not known whether it was delivered");
        can_never_be_known
            || matches!(
                reply.status,
                StatusCode::CREATED | StatusCode::UNPROCESSABLE_ENTITY
            )
    }
}
