//! Fetches several ranges of a download at once, and hands their bytes to the client in order.
//!
//! A download is a sequence of [`Segment`]s. A stored segment is cut into *fetches*, each of which
//! is one request to storage. MASV bills for every byte that is fetched, so a download starts with
//! one small fetch, and reads further ahead only while its client takes the bytes as fast as they
//! come. A fetch is normally buffered whole, whether or not the client reads, so a slow client
//! holds no connection to storage.
//!
//! Each fetch needs a *turn*, which is the scheduler's permission to use a socket. The download
//! asks for turns and for memory through its [`TransferSlot`].
//!
//! The slot's *throttle* enforces any bandwidth limit. Under such a limit the fetches are *paced*:
//! each request waits for the throttle before it is sent. Reading the replies slowly would not
//! enforce the limit, because storage would still fill the network buffers at full speed.

use std::collections::VecDeque;
use std::ops::Range;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use bytesize::{KIB, MIB};
use tokio::sync::mpsc;
use tokio_util::sync::{CancellationToken, DropGuard};
use tokio_util::task::AbortOnDropHandle;

use super::object::StoredObject;
use crate::failure::{Failure, Reason};
use crate::files::scheduler::{ClientSilence, InFlight, ReadAheadMemory, TransferSlot, Turn};
use crate::files::transfers::Transfer;

/// Sets how far a new download reads ahead. The size exceeds what the buffers between the proxy and
/// a client absorb, so a client that reads nothing causes no second fetch.
const FIRST_FETCH_BYTES: u64 = 640 * KIB;
/// Limits the length of one fetch, unless storage ignores ranges.
const MAX_FETCH_BYTES: u64 = 4 * MIB;
/// Limits the length of a fetch while the memory that the setting `files.memory` allows is used up.
/// The download goes on in such small fetches instead of waiting for memory.
const LOW_MEMORY_FETCH_BYTES: u64 = 128 * KIB;
/// Limits a paced fetch to the bytes that the bandwidth limit allows in this time.
const PACED_FETCH_TIME: Duration = Duration::from_millis(125);
/// Limits how many full-size paced fetches a download reads ahead.
const PACED_FETCHES_AHEAD: u64 = 8;
/// Limits the queue of started segments. A tar of only folders would otherwise queue all of its
/// headers at once.
const MAX_STARTED: usize = 256;

/// Describes one stretch of a download's body.
pub enum Segment {
    /// Holds bytes that the proxy has made itself: a tar's header or padding.
    Literal(Bytes),
    /// Names a range of a file in storage.
    Stored(Arc<StoredObject>, Range<u64>),
}

/// Holds bytes that are ready for the client, or on their way from storage.
enum StartedSegment {
    Literal(Bytes),
    Fetch(RangeFetch),
}

/// Holds the receiving end of one request to storage. Dropping the fetch aborts the request.
struct RangeFetch {
    pieces: mpsc::Receiver<Result<Bytes, Failure>>,
    length: u64,
    /// Counts the bytes of the fetch that have not been handed to the client.
    remaining: u64,
    /// Is set if the client has had to wait for a piece, which shows that storage is slower than
    /// the client.
    kept_client_waiting: bool,
    _memory: Option<ReadAheadMemory>,
    _task: AbortOnDropHandle<()>,
}

/// Describes a fetch that may start, and holds what has been reserved for it.
struct FetchPlan {
    length: u64,
    /// Holds the fetch's turn, and the guard that counts its bytes as under way. With `None`, the
    /// fetch's task has to wait for a turn.
    turn: Option<(Turn, InFlight)>,
    /// Is `None` if the memory for reading ahead is used up.
    memory: Option<ReadAheadMemory>,
    /// Is set if the fetch must wait for the throttle before its request is sent.
    is_paced: bool,
}

/// Holds the limits that apply to the next fetch.
struct FetchLimits {
    /// Limits the length of this fetch.
    max_length: u64,
    /// Limits the lengths of all started fetches together.
    max_ahead: u64,
    is_paced: bool,
}

/// Makes paced fetches pass the throttle in order, since tasks do not start in the order in which
/// they were spawned.
struct PacingOrder {
    /// Signals, by being cancelled, that the previous fetch has passed the throttle. Is `None` if
    /// no paced fetch came just before this fetch.
    previous_passed: Option<CancellationToken>,
    /// Signals, when it is dropped, that this fetch has passed the throttle and the next fetch may
    /// follow.
    _done: DropGuard,
}

impl PacingOrder {
    /// Waits until the previous fetch has passed the throttle, and then until the throttle allows
    /// `length` more bytes. Returning drops `self`, which lets the next fetch follow.
    async fn pass_throttle(self, slot: &TransferSlot, length: u64) {
        if let Some(previous_passed) = &self.previous_passed {
            previous_passed.cancelled().await;
        }
        slot.throttle.clone().pass(length).await;
    }
}

/// Produces the body of one download from the segments that `I` yields.
pub struct ReadAhead<I> {
    slot: TransferSlot,
    /// Tells the scheduler since when the download has been waiting for its client to read.
    client_wait: Arc<ClientSilence>,
    /// Receives the download's progress and outcome.
    transfer: Arc<Transfer>,
    /// Counts the bytes that the client has yet to get.
    remaining: u64,
    /// Queues the segments that are ready or being fetched. The client gets the front segment
    /// first.
    started: VecDeque<StartedSegment>,
    /// Sums the lengths of the fetches in `started`, as [`counted_length`] counts them.
    bytes_ahead: u64,
    /// Limits `bytes_ahead`. The limit grows whenever the client has had to wait for a fetch.
    max_ahead: u64,
    /// Holds the segment, or the rest of it, that was taken from `upcoming` but has not started.
    held_back: Option<Segment>,
    /// Yields the segments that follow `held_back`.
    upcoming: I,
    /// Is cancelled when the latest paced fetch has passed the throttle.
    last_paced: Option<CancellationToken>,
}

impl<I: Iterator<Item = Segment>> ReadAhead<I> {
    /// Prepares to send the segments in `upcoming`, which have `remaining` bytes in all.
    pub fn new(
        slot: TransferSlot,
        client_wait: Arc<ClientSilence>,
        transfer: Arc<Transfer>,
        upcoming: I,
        remaining: u64,
    ) -> Self {
        Self {
            slot,
            client_wait,
            transfer,
            remaining,
            started: VecDeque::new(),
            bytes_ahead: 0,
            max_ahead: FIRST_FETCH_BYTES,
            held_back: None,
            upcoming,
            last_paced: None,
        }
    }

    /// Returns the next piece of the body, or `None` at its end, and reports the transfer's
    /// progress.
    pub async fn next(&mut self) -> Result<Option<Bytes>, Failure> {
        // The wait for the client ends here, because the HTTP server asks for a piece only when the
        // client has read enough to free its buffers. The next wait begins when this call returns.
        self.client_wait.end();
        let piece = match self.next_piece().await {
            Ok(piece) => piece,
            Err(failure) => {
                self.transfer.set_outcome(Err(failure.clone()));
                return Err(failure);
            }
        };
        let length = piece.as_ref().map_or(0, Bytes::len) as u64;
        self.transfer.advance(length);
        self.remaining -= length;
        // The transfer ends at its last byte, because the HTTP server stops polling once it has
        // sent the announced length.
        if self.remaining == 0 {
            self.transfer.set_outcome(Ok(()));
        }
        self.client_wait.begin();
        Ok(piece)
    }

    /// Takes the next piece from the front of the queue, and drops the segments that are used up.
    async fn next_piece(&mut self) -> Result<Option<Bytes>, Failure> {
        loop {
            self.start_more();
            match self.started.front_mut() {
                None => return Ok(None),
                // An earlier call has taken the bytes, or there were none. The segment is dropped
                // below.
                Some(StartedSegment::Literal(bytes)) if bytes.is_empty() => {}
                Some(StartedSegment::Literal(bytes)) => return Ok(Some(std::mem::take(bytes))),
                Some(StartedSegment::Fetch(fetch)) => {
                    if fetch.pieces.is_empty() && fetch.remaining > 0 {
                        fetch.kept_client_waiting = true;
                    }
                    if let Some(piece) = fetch.pieces.recv().await {
                        let piece = piece?;
                        fetch.remaining -= piece.len() as u64;
                        return Ok(Some(piece));
                    }
                    // The channel has closed, so the fetch's task has ended. Bytes can be missing
                    // only if the task ended without reporting a failure, as in a panic.
                    if fetch.remaining > 0 {
                        return Err(Reason::Internal
                            .because("A part of the download was lost. Report this."));
                    }
                    self.bytes_ahead -= counted_length(fetch.length);
                    if fetch.kept_client_waiting {
                        // The client is faster than storage, so the download reads further ahead.
                        // If all queued fetches keep the client waiting, the limit about triples.
                        self.max_ahead += 2 * fetch.length;
                    }
                }
            }
            self.started.pop_front();
        }
    }

    /// Starts segments in order, until the next segment may not start yet.
    fn start_more(&mut self) {
        while self.started.len() < MAX_STARTED {
            match self.held_back.take().or_else(|| self.upcoming.next()) {
                None => return,
                Some(Segment::Literal(bytes)) => {
                    self.started.push_back(StartedSegment::Literal(bytes))
                }
                Some(Segment::Stored(object, range)) => {
                    let Some(plan) = self.plan_fetch(&object, range.end - range.start) else {
                        self.held_back = Some(Segment::Stored(object, range));
                        return;
                    };
                    let rest = range.start + plan.length..range.end;
                    self.start_fetch(object.clone(), range.start, plan);
                    if !rest.is_empty() {
                        self.held_back = Some(Segment::Stored(object, rest));
                    }
                }
            }
        }
    }

    /// Decides how many of the `wanted` bytes to fetch next, and reserves what the fetch needs.
    /// Returns `None` if the fetch may not start yet. A fetch always gets a plan if no other fetch
    /// is queued, because the download would otherwise stop.
    fn plan_fetch(&self, object: &StoredObject, wanted: u64) -> Option<FetchPlan> {
        // Storage that ignores ranges sends the whole file for each request. The rest of such a
        // file is therefore taken in a single fetch. That fetch is not paced, because
        // `StoredObject::read` then applies the bandwidth limit to each piece.
        let ignores_ranges = object.ignores_ranges();
        let limits = if ignores_ranges {
            FetchLimits {
                max_length: wanted,
                max_ahead: self.max_ahead,
                is_paced: false,
            }
        } else {
            self.limits_for_range()
        };
        let is_paced = limits.is_paced;
        let mut length = wanted.min(limits.max_length);

        let is_needed_next = self.bytes_ahead == 0;
        if is_needed_next {
            // This fetch starts even without memory, and its task waits for a turn.
            let memory = self.slot.try_acquire_read_ahead_memory(length);
            if memory.is_none() && !ignores_ranges {
                length = length.min(LOW_MEMORY_FETCH_BYTES);
            }
            return Some(FetchPlan {
                length,
                turn: None,
                memory,
                is_paced,
            });
        }

        // Any other fetch only reads ahead, so it starts only if what it needs is free right now.
        if self.bytes_ahead + length > limits.max_ahead {
            return None;
        }
        // A paced fetch takes its turn later, so that it holds no socket while it waits for the
        // throttle.
        let turn = if is_paced {
            None
        } else {
            Some(self.slot.try_turn(length)?)
        };
        let memory = Some(self.slot.try_acquire_read_ahead_memory(length)?);
        Some(FetchPlan {
            length,
            turn,
            memory,
            is_paced,
        })
    }

    /// Returns the limits for a fetch from storage that honours ranges. A bandwidth limit lowers
    /// the limits, and makes the fetch paced.
    fn limits_for_range(&self) -> FetchLimits {
        let Some(paced_bytes) = self.slot.throttle.bytes_in(PACED_FETCH_TIME) else {
            return FetchLimits {
                max_length: MAX_FETCH_BYTES.min(self.max_ahead),
                max_ahead: self.max_ahead,
                is_paced: false,
            };
        };
        let max_ahead = self.max_ahead.min(PACED_FETCHES_AHEAD * paced_bytes);
        FetchLimits {
            max_length: MAX_FETCH_BYTES.min(paced_bytes).min(max_ahead),
            max_ahead,
            is_paced: true,
        }
    }

    /// Spawns the task that fetches the planned bytes from the offset `start`, and queues the
    /// fetch.
    fn start_fetch(&mut self, object: Arc<StoredObject>, start: u64, plan: FetchPlan) {
        let FetchPlan {
            length,
            turn,
            memory,
            is_paced,
        } = plan;
        // The channel normally has room for the whole fetch, so that the task never waits for the
        // client. The exception is a long fetch that got no memory, which happens only if storage
        // ignores ranges. Its channel holds one piece, so storage is read at the client's pace.
        let may_buffer_whole = memory.is_some() || length <= LOW_MEMORY_FETCH_BYTES;
        let capacity = if may_buffer_whole {
            // At worst, the task sends one message for each byte, and one for a failure.
            length as usize + 1
        } else {
            1
        };
        let (sender, pieces) = mpsc::channel(capacity);
        let slot = self.slot.clone();
        let previous_passed = self.last_paced.take();
        let mut pacing = None;
        if is_paced {
            let done = CancellationToken::new();
            self.last_paced = Some(done.clone());
            pacing = Some(PacingOrder {
                previous_passed,
                _done: done.drop_guard(),
            });
        }
        let task = tokio::spawn(async move {
            if let Some(order) = pacing {
                order.pass_throttle(&slot, length).await;
            }
            let (_turn, in_flight) = match turn {
                Some(turn) => turn,
                None => slot.turn(length).await,
            };
            match object.read(start..start + length, &sender).await {
                Ok(()) => in_flight.finish(),
                Err(failure) => {
                    // The send fails only if the download has been dropped.
                    let _ = sender.send(Err(failure)).await;
                }
            }
        });
        self.bytes_ahead += counted_length(length);
        self.started.push_back(StartedSegment::Fetch(RangeFetch {
            pieces,
            length,
            remaining: length,
            kept_client_waiting: false,
            _memory: memory,
            _task: AbortOnDropHandle::new(task),
        }));
    }
}

/// Returns how much a fetch of `length` bytes adds to `bytes_ahead`. The fetch of an empty file
/// counts as one byte, so that the sum is zero only if there is no fetch.
fn counted_length(length: u64) -> u64 {
    length.max(1)
}
