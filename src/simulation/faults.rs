//! Defines the faults, and the points in a run at which they can strike.

use std::fmt;
use std::time::Duration;

use http::{Method, Request};

/// Describes what goes wrong at one call to MASV, storage or the store.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Fault {
    /// The replica dies just before the call.
    Crash,
    /// The call has no effect, and its caller cannot tell. If the call went to the store, the store
    /// then stays unreachable for a moment.
    Dropped,
    /// The call takes effect, and its caller cannot tell.
    LostReply,
    /// The caller gets an error, and the call takes effect later.
    Late(Arrival),
    /// The replica dies, and the call takes effect later.
    CrashAndLate(Arrival),
    /// The replica dies just after it has sent the call, which never arrives.
    CrashAndDropped,
    /// This replica cannot reach the store for longer than `files.outage`.
    LongOutage,
    /// The client repeats its request on another replica while this call is slow.
    Takeover,
    /// The client repeats its request on another replica, but this replica has lost the store and
    /// does not notice. This replica continues once the call has arrived.
    UnseenTakeover(Arrival),
}

/// Says when a delayed call arrives. No call arrives later than `Last`.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Arrival {
    /// The call arrives just before the nth further call that changes something. With n = 1, the
    /// proxy reads that the call had no effect, and the call then arrives before its retry.
    BeforeChange(usize),
    /// The call arrives just before the next call that finalizes a package, sends a mail or deletes
    /// a package.
    BeforeDelivery,
    /// The call arrives just before the proxy stops allowing for a late call.
    Last,
}

/// Classifies a call, to decide which faults are worth injecting there.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum CallKind {
    /// The call changes nothing at MASV or storage.
    Read,
    Change,
    /// The call finalizes a package, creates a link or deletes a package.
    Delivery,
    StoreRead,
    StoreWrite,
}

/// Describes one call of one replica, which is a point at which a fault can strike.
#[derive(Clone, Debug, PartialEq)]
pub struct Point {
    pub replica: usize,
    pub time: Duration,
    pub kind: CallKind,
    /// Names the call without its ids, which differ between runs.
    pub name: String,
    /// Says whether a client that could repeat its request is waiting for a reply.
    pub is_in_request: bool,
}

impl Point {
    /// Returns each fault that can strike here. Only a delivery with a key can be taken over.
    pub fn faults(&self, has_key: bool) -> Vec<Fault> {
        use Arrival::{BeforeChange, BeforeDelivery, Last};
        use Fault::*;
        let mut faults = vec![Crash, Dropped];
        let mut takeovers = Vec::new();
        match self.kind {
            CallKind::Read | CallKind::StoreRead => {}
            CallKind::StoreWrite => {
                faults.extend([LostReply, Late(Last), LongOutage]);
                takeovers.push(UnseenTakeover(Last));
            }
            CallKind::Change | CallKind::Delivery => {
                faults.push(LostReply);
                for arrival in [BeforeChange(1), BeforeDelivery, Last] {
                    faults.extend([Late(arrival), CrashAndLate(arrival)]);
                }
                takeovers.extend([
                    Takeover,
                    UnseenTakeover(BeforeChange(4)),
                    UnseenTakeover(BeforeDelivery),
                ]);
            }
        }
        if self.kind == CallKind::Delivery {
            faults.push(CrashAndDropped);
        }
        if has_key && self.is_in_request {
            faults.extend(takeovers);
        }
        faults
    }
}

impl fmt::Display for Point {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(
            f,
            "{:>9.3} s  replica {}  {}",
            self.time.as_secs_f64(),
            self.replica,
            self.name
        )
    }
}

pub const FINALIZE_PACKAGE: &str = "finalize the package";
pub const DELETE_PACKAGE: &str = "delete the package";
pub const ADD_FILE: &str = "add a file";

/// Returns the kind and the name of a call to MASV or storage.
pub fn describe<B>(request: &Request<B>) -> (CallKind, &'static str) {
    use CallKind::{Change, Delivery, Read};
    let segments: Vec<&str> = request.uri().path().split('/').skip(1).collect();
    match (request.method().clone(), &segments[..]) {
        (Method::GET, [_, "packages", _]) => (Read, "read the package"),
        (Method::GET, [_, "packages", _, "files"]) => (Read, "list the files"),
        (Method::GET, [_, "packages", _, "links"]) => (Read, "list the links"),
        (Method::GET, _) => (Read, "read the account"),
        (Method::POST, ["_storage", ..]) => (Change, "start a multipart upload"),
        (Method::PUT, ["_storage", ..]) => (Change, "send a part"),
        (Method::POST, [.., "packages"]) => (Change, "create the package"),
        (Method::POST, [_, _, _, "files"]) => (Change, ADD_FILE),
        (Method::POST, [_, _, _, "files", _]) => (Read, "get blueprints"),
        (Method::POST, [_, _, _, "files", _, "finalize"]) => (Change, "finalize a file"),
        (Method::DELETE, [_, _, _, "files", _]) => (Change, "remove a file"),
        (Method::POST, [_, _, _, "finalize"]) => (Delivery, FINALIZE_PACKAGE),
        (Method::POST, [_, _, _, "links"]) => (Delivery, "create a link"),
        (Method::DELETE, [_, "packages", _]) => (Delivery, DELETE_PACKAGE),
        (method, _) => panic!(
            "a delivery has made an unexpected call: {method} {}",
            request.uri().path()
        ),
    }
}
