//! Fetching several segments of a download at once, and handing them on in order.

use std::collections::VecDeque;
use std::ops::Range;
use std::sync::Arc;

use bytes::Bytes;
use bytesize::MIB;
use tokio::sync::mpsc;
use tokio_util::task::AbortOnDropHandle;

use super::object::Object;
use crate::failure::{Failure, Reason};
use crate::files::context::FileEngine;
use crate::files::scheduler::{Permit, Share};
use crate::files::transfers::Transfer;

const SEGMENT_BYTES: u64 = 4 * MIB;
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
    missing: u64,
    _memory: Option<[Permit; 2]>,
    _task: AbortOnDropHandle<()>,
}

pub struct ReadAhead<I> {
    share: Share,
    transfer: Transfer,
    /// The bytes that the client has yet to get.
    missing: u64,
    started: VecDeque<Started>,
    /// What was taken from `waiting` and could not start yet.
    next: Option<Segment>,
    waiting: I,
}

impl<I: Iterator<Item = Segment>> ReadAhead<I> {
    pub fn new(files: Arc<FileEngine>, transfer: Transfer, segments: I, length: u64) -> Self {
        Self {
            share: files.scheduler.share(),
            transfer,
            missing: length,
            started: VecDeque::new(),
            next: None,
            waiting: segments,
        }
    }

    pub async fn next(&mut self) -> Result<Option<Bytes>, Failure> {
        let piece = self.next_piece().await.inspect_err(|failure| self.transfer.end(Err(failure.clone())))?;
        let length = piece.as_ref().map_or(0, Bytes::len);
        self.transfer.advance(length);
        self.missing -= length as u64;
        // The server stops asking once it has sent the announced length.
        if self.missing == 0 {
            self.transfer.end(Ok(()));
        }
        Ok(piece)
    }

    async fn next_piece(&mut self) -> Result<Option<Bytes>, Failure> {
        loop {
            self.start_more();
            match self.started.front_mut() {
                None => return Ok(None),
                Some(Started::Literal(bytes)) if bytes.is_empty() => {}
                Some(Started::Literal(bytes)) => return Ok(Some(std::mem::take(bytes))),
                Some(Started::Fetch(fetch)) => match fetch.pieces.recv().await.transpose()? {
                    Some(piece) => {
                        fetch.missing -= piece.len() as u64;
                        return Ok(Some(piece));
                    }
                    None if fetch.missing == 0 => {}
                    None => return Err(Reason::Internal.because("A part of the download was lost. Report this.")),
                },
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
                    let has_started = self.start_fetch(&object, &mut range);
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

    /// Takes a segment off the front of `range`. Returns false if there is no memory to read it ahead.
    fn start_fetch(&mut self, object: &Arc<Object>, range: &mut Range<u64>) -> bool {
        let rest = range.end - range.start;
        let length = if object.ignores_ranges() { rest } else { rest.min(SEGMENT_BYTES) };
        let (memory, turn, share) =
            (self.share.try_read_ahead(length), self.share.try_turn(length), self.share.clone());
        if (memory.is_none() || turn.is_none())
            && self.started.iter().any(|started| matches!(started, Started::Fetch(_)))
        {
            return false;
        }
        // With no memory, the segment that the client needs next still flows, at the client's pace.
        let (sender, pieces) = mpsc::channel(if memory.is_some() { length as usize + 1 } else { 1 });
        let (object, segment) = (object.clone(), range.start..range.start + length);
        range.start = segment.end;
        let task = tokio::spawn(async move {
            let _turn = match turn {
                Some(turn) => turn,
                None => share.turn(length).await,
            };
            if let Err(failure) = object.read(segment, &sender).await {
                let _ = sender.send(Err(failure)).await;
            }
        });
        let fetch = Fetch { pieces, missing: length, _memory: memory, _task: AbortOnDropHandle::new(task) };
        self.started.push_back(Started::Fetch(fetch));
        true
    }
}
