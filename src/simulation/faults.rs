//! The faults, and the points in a run at which they can strike.

use std::fmt;
use std::time::Duration;

use http::{Method, Request};

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Fault {
    /// The replica dies just before the call.
    Crash,
    /// The call has no effect, and its caller cannot tell. After a call to the store, the store is away for a moment.
    Dropped,
    /// The call takes effect, and its caller cannot tell.
    LostReply,
    /// The caller gets an error, and the call takes effect later.
    Late(Arrival),
    /// The replica dies, and the call takes effect later.
    CrashAndLate(Arrival),
    /// The replica dies just after it has sent the call, which never arrives.
    CrashAndDropped,
    /// The store is away for this replica for longer than `files.outage`.
    LongOutage,
    /// The client repeats its request on another replica while this call is slow.
    Takeover,
    /// The same, but this replica has lost the store, so it does not notice. It goes on once the call has arrived.
    UnseenTakeover(Arrival),
}

/// When a call that is held back arrives. It is never later than `Last`.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Arrival {
    /// Just before this many further calls have changed something. One is enough to defeat a read before a repeat.
    BeforeChange(usize),
    /// Just before the next call that finalizes a package, mails or deletes a package.
    BeforeDelivery,
    /// Just within the time for which the proxy reckons with a late call.
    Last,
}

/// What a call is, as far as that decides which faults are worth injecting.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum CallKind {
    /// It changes nothing at MASV or storage.
    Read,
    Change,
    /// It finalizes a package, creates a link or deletes a package.
    Delivery,
    StoreRead,
    StoreWrite,
}

/// One call of one replica.
#[derive(Clone, Debug, PartialEq)]
pub struct Point {
    pub replica: usize,
    pub time: Duration,
    pub kind: CallKind,
    /// It names the call without its ids, which differ between runs.
    pub name: String,
    /// Whether a client is waiting, who could repeat its request.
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
