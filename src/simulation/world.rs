//! Simulates MASV, the store, and the links through which each replica reaches them. Faults strike
//! on those links.

use std::collections::HashSet;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use http::{Request, Response};
use parking_lot::Mutex;
use serde_json::{Value, json};
use tokio::sync::{Notify, watch};
use tokio::time::{Instant, sleep, timeout};
use tokio_util::sync::CancellationToken;
use tokio_util::task::TaskTracker;

use super::faults::{Arrival, CallKind, DELETE_PACKAGE, FINALIZE_PACKAGE, Fault, Point, describe};
use super::replica::OUTAGE;
use crate::failure::{Failure, Reason};
use crate::sandbox::in_process::Sandbox;
use crate::store::Store;
use crate::store::simulated::{Fate, Operation, SharedMemory};
use crate::upstream::simulated::Network;

/// Sets the size of an upload's parts, so that a few bytes make a file of several parts.
pub const PART_BYTES: usize = 4;
/// Delays every call to MASV, so that a replica finishes its concurrent work before the next call.
const LATENCY: Duration = Duration::from_millis(7);
/// Delays a call that releases a held call, so that the held call's replica can make a few more
/// calls first.
const HEAD_START: Duration = Duration::from_millis(100);
/// Limits how long a call is held. The limit is just under the default of `timeouts.reply`.
const LATEST_ARRIVAL: Duration = Duration::from_secs(55);
const SHORT_OUTAGE: Duration = Duration::from_secs(2);
/// Cuts a replica off from the store for long enough that another replica can take over.
const PARTITION: Duration = Duration::from_secs(10);

thread_local! {
    static SANDBOX: Sandbox = Sandbox::new();
}

/// Decides whether a fault strikes at a point, whose index counts from the start of the run.
pub type Chooser = Box<dyn FnMut(usize, &Point) -> Option<Fault> + Send>;

/// Holds what all replicas of a run share.
pub struct World {
    pub masv: Sandbox,
    pub memory: SharedMemory,
    /// Tells the client to repeat its request at once, on another replica.
    pub repeat_now: Notify,
    /// Tracks the held calls and the client's requests, which may run on after the client has left.
    pub stragglers: TaskTracker,
    pub history: Mutex<History>,
    choose: Mutex<Chooser>,
    arrivals: watch::Sender<Arrivals>,
    started: Instant,
}

/// Records what has happened so far in a run.
#[derive(Default)]
pub struct History {
    pub points: Vec<Point>,
    /// Lists each fault that has struck, together with the name of its call.
    pub faults: Vec<(String, Fault)>,
    pub is_in_request: bool,
    replicas: usize,
    /// Lists the package id of each call to finalize that a replica has sent.
    pub asked_to_finalize: Vec<String>,
    /// Holds the id of each package that a stored record has named.
    pub recorded: HashSet<String>,
    /// Holds the id of each package whose record has announced a call to finalize.
    pub recorded_as_finalizing: HashSet<String>,
    pub deletions: Vec<Deletion>,
}

/// Describes the state of a package at the moment when MASV deleted it.
pub struct Deletion {
    pub was_finalized: bool,
    pub was_asked_to_finalize: bool,
}

/// Counts the calls that have been sent to MASV. Held calls watch these counts.
#[derive(Clone, Copy, Default)]
struct Arrivals {
    changes: usize,
    deliveries: usize,
}

/// Connects one replica to MASV and to the store.
pub struct ReplicaLink {
    world: Arc<World>,
    replica: usize,
    /// Is cancelled when the replica crashes or is dropped.
    pub death: CancellationToken,
    /// Says when the replica can reach the store again.
    store_is_back: Mutex<Instant>,
    last_record: Mutex<Value>,
}

impl World {
    /// Runs a test in a fresh world, on a paused clock.
    pub fn run<F: Future>(test: impl FnOnce(Arc<Self>) -> F) -> F::Output {
        let mut runtime = tokio::runtime::Builder::new_current_thread();
        let runtime = runtime.enable_time().start_paused(true).build().unwrap();
        runtime.block_on(async { test(Self::new()).await })
    }

    fn new() -> Arc<Self> {
        let masv = SANDBOX.with(Sandbox::clone);
        masv.reset();
        masv.change_settings(json!({ "min_chunk_size": PART_BYTES, "max_chunk_size": PART_BYTES }));
        Arc::new(Self {
            masv,
            memory: SharedMemory::default(),
            repeat_now: Notify::new(),
            stragglers: TaskTracker::new(),
            history: Mutex::default(),
            choose: Mutex::new(Box::new(|_, _| None)),
            arrivals: watch::Sender::default(),
            started: Instant::now(),
        })
    }

    /// Lets `choose` decide which fault, if any, strikes at each later call.
    pub fn inject(&self, choose: impl FnMut(usize, &Point) -> Option<Fault> + Send + 'static) {
        *self.choose.lock() = Box::new(choose);
    }

    /// Makes `fault` strike the next call with this name, after `skip` such calls have passed.
    pub fn inject_at(&self, name: &'static str, skip: usize, fault: Fault) {
        let mut seen = 0;
        self.inject(move |_, point| {
            if point.name != name {
                return None;
            }
            seen += 1;
            (seen == skip + 1).then_some(fault)
        });
    }

    pub fn new_link(self: &Arc<Self>) -> Arc<ReplicaLink> {
        let mut history = self.history.lock();
        history.replicas += 1;
        Arc::new(ReplicaLink {
            world: self.clone(),
            replica: history.replicas,
            death: CancellationToken::new(),
            store_is_back: Instant::now().into(),
            last_record: Mutex::default(),
        })
    }

    /// Waits until every held call has arrived, and every request has ended.
    pub async fn settle(&self) {
        self.stragglers.close();
        self.stragglers.wait().await;
        self.stragglers.reopen();
    }

    /// Returns the keys in the store that start with `prefix`.
    pub async fn stored(&self, prefix: &str) -> Vec<String> {
        self.memory.direct().keys(prefix).await.unwrap()
    }

    pub fn only_recorded_package(&self) -> String {
        let recorded = Vec::from_iter(self.history.lock().recorded.clone());
        let [id] = recorded.try_into().unwrap();
        id
    }

    /// Adds a call to the history, and returns the fault that strikes the call, if any.
    fn reach(&self, replica: usize, kind: CallKind, name: String) -> Option<Fault> {
        let mut history = self.history.lock();
        let point = Point {
            replica,
            time: self.started.elapsed(),
            kind,
            name,
            is_in_request: history.is_in_request,
        };
        let fault = self.choose.lock()(history.points.len(), &point);
        if let Some(fault) = fault {
            history.faults.push((point.name.clone(), fault));
        }
        history.points.push(point);
        fault
    }

    /// Carries a call to MASV with the usual latency. A held call that was waiting for this call
    /// arrives first.
    async fn carry(&self, request: Request<Bytes>) -> Response<Bytes> {
        let (kind, _) = describe(&request);
        let held_before = self.arrivals.receiver_count();
        self.arrivals.send_modify(|arrivals| {
            if kind != CallKind::Read {
                arrivals.changes += 1;
            }
            if kind == CallKind::Delivery {
                arrivals.deliveries += 1;
            }
        });
        sleep(LATENCY).await;
        if self.arrivals.receiver_count() < held_before {
            sleep(HEAD_START).await;
        }
        self.apply(request).await
    }

    /// Waits until a held call is due to arrive, but no longer than `LATEST_ARRIVAL`.
    async fn hold_until(&self, arrival: Arrival) {
        let mut arrivals = self.arrivals.subscribe();
        let before = *arrivals.borrow();
        let is_due = |now: &Arrivals| match arrival {
            Arrival::BeforeChange(count) => now.changes >= before.changes + count,
            Arrival::BeforeDelivery => now.deliveries > before.deliveries,
            Arrival::Last => false,
        };
        let _ = timeout(LATEST_ARRIVAL, arrivals.wait_for(is_due)).await;
    }

    /// Lets MASV answer a call at once, and records the deletion if the call deletes a package.
    async fn apply(&self, request: Request<Bytes>) -> Response<Bytes> {
        let (_, name) = describe(&request);
        if name != DELETE_PACKAGE {
            return self.masv.answer(request).await;
        }
        let id = package_of(&request);
        let was_finalized = self
            .masv
            .package(&id)
            .is_some_and(|package| package.state == "finalized");
        let response = self.masv.answer(request).await;
        if response.status().is_success() {
            let mut history = self.history.lock();
            let was_asked_to_finalize = history.asked_to_finalize.contains(&id);
            history.deletions.push(Deletion {
                was_finalized,
                was_asked_to_finalize,
            });
        }
        response
    }
}

impl ReplicaLink {
    /// Returns the replica's network, on which every call hangs once the replica has died.
    pub fn network(self: &Arc<Self>) -> Network {
        let link = self.clone();
        Network(Arc::new(move |request| {
            let link = link.clone();
            Box::pin(async move {
                link.hang_if_dead().await;
                let outcome = link.call(request).await;
                link.hang_if_dead().await;
                outcome
            })
        }))
    }

    pub fn store(self: &Arc<Self>) -> Arc<Store> {
        let link = self.clone();
        self.world
            .memory
            .connect(move |operation| link.fate_of(operation))
    }

    /// Returns whether the replica is alive and can reach the store.
    pub fn is_healthy(&self) -> bool {
        !self.death.is_cancelled() && Instant::now() >= *self.store_is_back.lock()
    }

    pub fn lose_store_for(&self, time: Duration) {
        *self.store_is_back.lock() = Instant::now() + time;
    }

    async fn hang_if_dead(&self) {
        if self.death.is_cancelled() {
            std::future::pending().await
        }
    }

    /// Makes a call to MASV or storage, under whichever fault strikes the call.
    async fn call(&self, request: Request<Bytes>) -> Result<Response<Bytes>, Failure> {
        let world = &self.world;
        let (kind, name) = describe(&request);
        let fault = world.reach(self.replica, kind, name.to_owned());
        if name == FINALIZE_PACKAGE && fault != Some(Fault::Crash) {
            world
                .history
                .lock()
                .asked_to_finalize
                .push(package_of(&request));
        }
        match fault {
            None => return Ok(world.carry(request).await),
            Some(Fault::Crash | Fault::CrashAndDropped) => self.death.cancel(),
            Some(Fault::Dropped) => sleep(LATENCY).await,
            Some(Fault::LostReply) => {
                world.carry(request).await;
            }
            Some(Fault::Late(arrival)) => {
                self.send_late(request, arrival);
                sleep(LATENCY).await;
            }
            Some(Fault::CrashAndLate(arrival)) => {
                self.send_late(request, arrival);
                self.death.cancel();
            }
            Some(Fault::LongOutage) => {
                self.lose_store_for(2 * OUTAGE);
                return Ok(world.carry(request).await);
            }
            Some(Fault::Takeover) => {
                world.repeat_now.notify_one();
                sleep(Duration::from_secs(1)).await;
                return Ok(world.carry(request).await);
            }
            Some(Fault::UnseenTakeover(arrival)) => {
                self.lose_store_for(PARTITION);
                world.repeat_now.notify_one();
                // The call is on its way, so it arrives even if its replica gives up on it.
                return Ok(self.send_late(request, arrival).await.unwrap());
            }
        }
        Err(Reason::UpstreamInterrupted
            .because("The connection to MASV ended before a reply came."))
    }

    /// Holds a call until `arrival` in a separate task, so that the call outlives its replica.
    fn send_late(
        &self,
        request: Request<Bytes>,
        arrival: Arrival,
    ) -> tokio::task::JoinHandle<Response<Bytes>> {
        let world = self.world.clone();
        self.world.stragglers.spawn(async move {
            world.hold_until(arrival).await;
            world.apply(request).await
        })
    }

    /// Decides what happens to a call to the store.
    fn fate_of(&self, operation: Operation) -> Fate {
        if self.death.is_cancelled() {
            return Fate::Hangs;
        }
        if !self.is_healthy() {
            return Fate::Fails;
        }
        let Some((kind, name)) = self.describe_store_call(&operation) else {
            return Fate::Works;
        };
        let (outage, fate) = match self.world.reach(self.replica, kind, name) {
            None => (Duration::ZERO, Fate::Works),
            Some(Fault::Crash | Fault::CrashAndLate(_) | Fault::CrashAndDropped) => {
                self.death.cancel();
                return Fate::Hangs;
            }
            Some(Fault::Dropped) => (SHORT_OUTAGE, Fate::Fails),
            Some(Fault::LostReply) => (SHORT_OUTAGE, Fate::LosesReply),
            Some(Fault::Late(_)) => (SHORT_OUTAGE, Fate::ArrivesAfter(2 * SHORT_OUTAGE)),
            Some(Fault::LongOutage) => (2 * OUTAGE, Fate::Fails),
            Some(Fault::Takeover | Fault::UnseenTakeover(_)) => {
                self.world.repeat_now.notify_one();
                (PARTITION, Fate::Fails)
            }
        };
        self.lose_store_for(outage);
        if let Operation::Write(_, Some(text)) = &operation
            && !matches!(fate, Fate::Fails)
        {
            self.note_record(&record_in(text));
        }
        fate
    }

    /// Returns the kind and the name of a call to the store.
    ///
    /// Returns `None` for a call at which no fault is injected: the store's upkeep, and a renewal
    /// that changes only the record's time.
    fn describe_store_call(&self, operation: &Operation) -> Option<(CallKind, String)> {
        let (Operation::Read(key) | Operation::Write(key, _)) = operation else {
            return None;
        };
        let entry = match key.split_once('|')?.0 {
            "upload" => "the record",
            "upload-journal" => "the journal",
            "upload-claim" => "a claim",
            "upload-sweep" | "key-in-use" => return None,
            _ => "a token",
        };
        let name = match operation {
            Operation::Read(_) | Operation::Other => {
                return Some((CallKind::StoreRead, format!("load {entry}")));
            }
            Operation::Write(_, None) => format!("delete {entry}"),
            Operation::Write(_, Some(text)) if key.starts_with("upload|") => {
                let record = record_in(text);
                if record == *self.last_record.lock() {
                    return None;
                }
                let stage = match record["stage"].as_object() {
                    Some(with_value) => with_value.keys().next().unwrap(),
                    None => record["stage"].as_str().unwrap(),
                };
                format!("store the record as {stage}")
            }
            Operation::Write(..) => format!("store {entry}"),
        };
        Some((CallKind::StoreWrite, name))
    }

    /// Adds what a stored record says about its package to the history. Ignores other values.
    fn note_record(&self, record: &Value) {
        if record["stage"].is_null() {
            return;
        }
        *self.last_record.lock() = record.clone();
        let Some(package) = record["package"].as_str() else {
            return;
        };
        let mut history = self.world.history.lock();
        history.recorded.insert(package.to_owned());
        if record["stage"] == "finalizing" {
            history.recorded_as_finalizing.insert(package.to_owned());
        }
    }
}

/// Returns the JSON object in a stored value, without the time of its renewal. Returns an empty
/// object if the value holds no object.
fn record_in(stored: &str) -> Value {
    let json = stored
        .find('{')
        .and_then(|start| serde_json::from_str(&stored[start..]).ok());
    let mut record: serde_json::Map<String, Value> = json.unwrap_or_default();
    record.remove("used");
    record.into()
}

fn package_of<B>(request: &Request<B>) -> String {
    request.uri().path().split('/').nth(3).unwrap().to_owned()
}
