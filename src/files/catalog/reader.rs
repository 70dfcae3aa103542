//! Reading MASV's file list item by item, so that its JSON is never in memory as a whole.

use std::time::Instant;

use axum::body::Body;
use futures_util::StreamExt;

use crate::failure::{Failure, Reason};
use crate::files::api::{CallError, ClientApi};
use crate::files::tree::Listed;
use crate::masv::Call;

const MAX_ITEM_BYTES: usize = 1 << 20;

/// Hands each item to `add`. An attempt that is cut off starts again with a new `T`. Also returns when the attempt
/// that succeeded began.
pub async fn read<T: Default>(
    api: &ClientApi,
    package: &str,
    add: impl Fn(&mut T, Listed) -> Result<(), Failure>,
) -> Result<(T, Instant), CallError> {
    let (call, mut backoff) = (Call::files(package), api.backoff());
    loop {
        let started = Instant::now();
        let attempt = async { read_body(api.open(&call).await?, &add).await };
        match attempt.await {
            Err(CallError::Unavailable(failure)) => backoff.wait(failure).await.map_err(CallError::Unavailable)?,
            Err(CallError::Uncertain(failure)) => backoff.wait(failure).await.map_err(CallError::Uncertain)?,
            outcome => return outcome.map(|items| (items, started)),
        }
    }
}

async fn read_body<T: Default>(
    body: Body,
    add: &impl Fn(&mut T, Listed) -> Result<(), Failure>,
) -> Result<T, CallError> {
    let cut_off = || {
        CallError::Uncertain(
            Reason::UpstreamInterrupted.because("MASV's list of the package's files was cut off. Try again."),
        )
    };
    let (mut pieces, mut parser, mut items) = (body.into_data_stream(), Parser::default(), T::default());
    while let Some(piece) = pieces.next().await {
        parser.push(&piece.map_err(|_| cut_off())?);
        while let Some(listed) = parser.next().map_err(CallError::Refused)? {
            add(&mut items, listed).map_err(CallError::Refused)?;
        }
    }
    if parser.place == Place::End { Ok(items) } else { Err(cut_off()) }
}

#[derive(Clone, Copy, Default, PartialEq)]
enum Place {
    #[default]
    Start,
    BeforeItem,
    AfterItem,
    End,
}

/// Reads the brackets and commas of a JSON array, and leaves each item to serde.
#[derive(Default)]
struct Parser {
    buffer: Vec<u8>,
    used: usize,
    place: Place,
}

impl Parser {
    fn push(&mut self, piece: &[u8]) {
        self.buffer.drain(..std::mem::take(&mut self.used));
        self.buffer.extend_from_slice(piece);
    }

    /// Returns `None` when it needs more bytes. Serde's message is left out, since it quotes the reply.
    fn next(&mut self) -> Result<Option<Listed>, Failure> {
        let unexpected =
            || Reason::UpstreamError.because("MASV's list of the package's files has an unexpected form. Report this.");
        loop {
            let rest = self.buffer[self.used..].trim_ascii_start();
            self.used = self.buffer.len() - rest.len();
            let (length, place) = match (self.place, rest) {
                (_, []) => return Ok(None),
                (Place::Start, [b'[', ..]) | (Place::AfterItem, [b',', ..]) => (1, Place::BeforeItem),
                (Place::BeforeItem | Place::AfterItem, [b']', ..]) => (1, Place::End),
                // Go writes an empty list so.
                (Place::Start, [b'n', b'u', b'l', b'l', ..]) => (4, Place::End),
                (Place::Start, _) if b"null".starts_with(rest) => return Ok(None),
                (Place::BeforeItem, _) => {
                    // Serde takes a number that is cut after its sign, point or exponent for a wrong one.
                    let end = rest.iter().rposition(|byte| !b"-+.eE".contains(byte)).map_or(0, |last| last + 1);
                    let mut items = serde_json::Deserializer::from_slice(&rest[..end]).into_iter();
                    return match items.next() {
                        Some(Ok(listed)) => {
                            (self.used, self.place) = (self.used + items.byte_offset(), Place::AfterItem);
                            Ok(Some(listed))
                        }
                        Some(Err(error)) if error.is_eof() && rest.len() <= MAX_ITEM_BYTES => Ok(None),
                        _ => Err(unexpected()),
                    };
                }
                _ => return Err(unexpected()),
            };
            (self.used, self.place) = (self.used + length, place);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn ids(json: &str, piece_bytes: usize) -> Option<Vec<String>> {
        let (mut parser, mut ids) = (Parser::default(), Vec::new());
        for piece in json.as_bytes().chunks(piece_bytes) {
            parser.push(piece);
            while let Some(listed) = parser.next().ok()? {
                ids.push(listed.id);
            }
        }
        (parser.place == Place::End).then_some(ids)
    }

    #[test]
    fn a_list_is_read_alike_in_any_pieces_and_never_when_it_is_cut() {
        let json = r#" [ {"id": "é]\"\ud83c\udfac", "size": 120, "x": [-1.5e+3, {"y": null}], "completed": true} , {"id":"2"}]"#;
        for length in 1..json.len() {
            assert_eq!(ids(json, length).unwrap(), ["é]\"🎬", "2"], "{length}");
            assert_eq!(ids(&json[..json.floor_char_boundary(length)], 7), None, "{length}");
        }
        assert_eq!((ids("null\n", 1), ids("[]", 1)), (Some(vec![]), Some(vec![])));
        for json in ["", "{}", "[1]", r#"[{"id":"1"}{"id":"2"}]"#, "[][]"] {
            assert_eq!(ids(json, 3), None, "{json}");
        }
    }
}
