//! Fetching several segments of a download at once, and handing them on in order.
//!
//! MASV bills for every byte that is fetched. So a download starts with one small segment, and reads further ahead only
//! while its client takes the bytes as fast as they come. A segment is fetched whole, whether or not the client reads,
//! so a slow client holds no connection to storage.

use std::collections::VecDeque;
use std::ops::Range;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use bytesize::{KIB, MIB};
use futures_util::future::OptionFuture;
use tokio::sync::mpsc;
use tokio_util::sync::CancellationToken;
use tokio_util::task::AbortOnDropHandle;

use super::object::Object;
use crate::failure::{Failure, Reason};
use crate::files::scheduler::{ClientWait, Permit, TransferSlot};
use crate::files::transfers::Transfer;

/// More than the buffers between the proxy and a client take before the client has read anything.
const FIRST_SEGMENT_BYTES: u64 = 640 * KIB;
const MAX_SEGMENT_BYTES: u64 = 4 * MIB;
/// What a download may hold outside `files.memory` when that is used up.
const UNBUDGETED_BYTES: u64 = 128 * KIB;
const PACED_SEGMENT: Duration = Duration::from_millis(125);
const PACED_SEGMENTS_AHEAD: u64 = 8;
/// Bounds the headers of a tar that is all folders.
const MAX_STARTED: usize = 256;

pub enum Segment {
    /// A tar's header or padding.
    Literal(Bytes),
    Stored(Arc<Object>, Range<u64>),
}

enum Started {
    Literal(Bytes),
    Fetch(Fetch),
}

struct Fetch {
    pieces: mpsc::Receiver<Result<Bytes, Failure>>,
    length: u64,
    missing: u64,
    /// Whether the client has had to wait for one of its pieces.
    was_awaited: bool,
    _memory: Option<[Permit; 2]>,
    _task: AbortOnDropHandle<()>,
}

pub struct ReadAhead<I> {
    slot: TransferSlot,
    client_wait: Arc<ClientWait>,
    transfer: Arc<Transfer>,
    /// The bytes that the client has yet to get.
    missing: u64,
    started: VecDeque<Started>,
    /// The length of the fetches in `started`, of which an empty one counts as a byte.
    ahead: u64,
    max_ahead: u64,
    /// What was taken from `waiting` and could not start yet.
    next: Option<Segment>,
    waiting: I,
    /// Cancelled when the latest fetch has passed the throttle. Tasks do not start in the order of their spawning.
    last_paced: Option<CancellationToken>,
}

impl<I: Iterator<Item = Segment>> ReadAhead<I> {
    pub fn new(
        slot: TransferSlot,
        client_wait: Arc<ClientWait>,
        transfer: Arc<Transfer>,
        waiting: I,
        missing: u64,
    ) -> Self {
        let started = VecDeque::new();
        let max_ahead = FIRST_SEGMENT_BYTES;
        Self {
            slot,
            client_wait,
            transfer,
            missing,
            started,
            ahead: 0,
            max_ahead,
            next: None,
            waiting,
            last_paced: None,
        }
    }

    pub async fn next(&mut self) -> Result<Option<Bytes>, Failure> {
        self.client_wait.end();
        let piece = self
            .next_piece()
            .await
            .inspect_err(|failure| self.transfer.end(Err(failure.clone())))?;
        let length = piece.as_ref().map_or(0, Bytes::len) as u64;
        self.transfer.advance(length);
        self.missing -= length;
        // The server stops asking once it has sent the announced length.
        if self.missing == 0 {
            self.transfer.end(Ok(()));
        }
        self.client_wait.begin();
        Ok(piece)
    }

    async fn next_piece(&mut self) -> Result<Option<Bytes>, Failure> {
        loop {
            self.start_more();
            match self.started.front_mut() {
                None => return Ok(None),
                Some(Started::Literal(bytes)) if bytes.is_empty() => {}
                Some(Started::Literal(bytes)) => return Ok(Some(std::mem::take(bytes))),
                Some(Started::Fetch(fetch)) => {
                    fetch.was_awaited |= fetch.pieces.is_empty() && fetch.missing > 0;
                    if let Some(piece) = fetch.pieces.recv().await.transpose()? {
                        fetch.missing -= piece.len() as u64;
                        return Ok(Some(piece));
                    }
                    if fetch.missing > 0 {
                        return Err(Reason::Internal
                            .because("A part of the download was lost. Report this."));
                    }
                    self.ahead -= fetch.length.max(1);
                    self.max_ahead += if fetch.was_awaited {
                        2 * fetch.length
                    } else {
                        0
                    };
                }
            }
            self.started.pop_front();
        }
    }

    fn start_more(&mut self) {
        while self.started.len() < MAX_STARTED {
            match self.next.take().or_else(|| self.waiting.next()) {
                None => return,
                Some(Segment::Literal(bytes)) => self.started.push_back(Started::Literal(bytes)),
                Some(Segment::Stored(object, mut range)) => {
                    let has_started = self.start_fetch(&object, &mut range).is_some();
                    if !has_started || !range.is_empty() {
                        self.next = Some(Segment::Stored(object, range));
                    }
                    if !has_started {
                        return;
                    }
                }
            }
        }
    }

    /// Takes a segment off the front of `range`. Only the segment that the client needs next is sure to start.
    fn start_fetch(&mut self, object: &Arc<Object>, range: &mut Range<u64>) -> Option<()> {
        let rest = range.end - range.start;
        // Under a limit on bandwidth it is the requests that wait, since storage fills the buffers as fast as it can.
        let paced = self
            .slot
            .throttle
            .bytes_in(PACED_SEGMENT)
            .filter(|_| !object.ignores_ranges());
        let max_ahead = paced.map_or(self.max_ahead, |bytes| {
            self.max_ahead.min(PACED_SEGMENTS_AHEAD * bytes)
        });
        let max_length = paced
            .unwrap_or(u64::MAX)
            .min(MAX_SEGMENT_BYTES)
            .min(max_ahead);
        let mut length = if object.ignores_ranges() {
            rest
        } else {
            rest.min(max_length)
        };
        let (turn, memory) = match self.ahead {
            0 => (None, self.slot.try_read_ahead(length)),
            ahead if ahead + length > max_ahead => return None,
            _ if paced.is_some() => (None, Some(self.slot.try_read_ahead(length)?)),
            _ => (
                Some(self.slot.try_turn(length)?),
                Some(self.slot.try_read_ahead(length)?),
            ),
        };
        if memory.is_none() && !object.ignores_ranges() {
            length = length.min(UNBUDGETED_BYTES);
        }
        // Storage that ignores ranges is read at the client's pace.
        let has_room = memory.is_some() || length <= UNBUDGETED_BYTES;
        let (sender, pieces) = mpsc::channel(if has_room { length as usize + 1 } else { 1 });
        let object = object.clone();
        let slot = self.slot.clone();
        let segment = range.start..range.start + length;
        range.start = segment.end;
        let previous = self.last_paced.take();
        let done = paced.map(|_| {
            self.last_paced
                .insert(CancellationToken::new())
                .clone()
                .drop_guard()
        });
        let task = tokio::spawn(async move {
            if let Some(_done) = done {
                OptionFuture::from(previous.as_ref().map(CancellationToken::cancelled)).await;
                slot.throttle.clone().pass(length).await;
            }
            let (_turn, in_flight) = match turn {
                Some(turn) => turn,
                None => slot.turn(length).await,
            };
            match object.read(segment, &sender).await {
                Ok(()) => in_flight.finish(),
                Err(failure) => drop(sender.send(Err(failure)).await),
            }
        });
        self.ahead += length.max(1);
        let _task = AbortOnDropHandle::new(task);
        let fetch = Fetch {
            pieces,
            length,
            missing: length,
            was_awaited: false,
            _memory: memory,
            _task,
        };
        self.started.push_back(Started::Fetch(fetch));
        Some(())
    }
}
