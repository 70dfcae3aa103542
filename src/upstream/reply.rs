//! MASV's reply to a forwarded request. Its body is decompressed, and fails rather than ends if it is cut off.

use std::io;
use std::time::Duration;

use async_compression::tokio::bufread::GzipDecoder;
use axum::body::HttpBody;
use bytes::{Bytes, BytesMut};
use futures_util::{FutureExt, Stream, StreamExt, TryStreamExt, stream};
use http::header::{CONTENT_ENCODING, CONTENT_LENGTH, ETAG, TRANSFER_ENCODING};
use http::{HeaderMap, HeaderName, HeaderValue, Method, Response, StatusCode, Version};
use http_body_util::BodyExt;
use hyper::body::Incoming;
use tokio::time::{Instant, timeout_at};
use tokio_util::io::{ReaderStream, StreamReader};

use super::clients::Forwarder;
use super::errors;
use super::payload::Pieces;
use crate::failure::{Failure, Reason};

const DECOMPRESSED_PIECE_BYTES: usize = 32 << 10;
const MAX_GATHERED_BYTES: usize = 256 << 10;
const MAX_GATHERING_TIME: Duration = Duration::from_millis(250);

pub struct ReplyBody {
    /// What had arrived with the head, which is usually all of it.
    pub start: Bytes,
    pub rest: Option<Pieces>,
    /// Only the connection's close marks the end of this reply, so a cut looks like its end.
    pub ends_with_connection: bool,
}

impl ReplyBody {
    /// Moves what arrives within a moment to `start`.
    pub async fn gather(&mut self) -> Result<(), Failure> {
        let mut deadline = None;
        while let Some(rest) = self
            .rest
            .as_mut()
            .filter(|_| self.start.len() < MAX_GATHERED_BYTES)
        {
            let piece = if self.start.is_empty() {
                rest.try_next().await?
            } else {
                let deadline = *deadline.get_or_insert_with(|| Instant::now() + MAX_GATHERING_TIME);
                let Ok(piece) = timeout_at(deadline, rest.try_next()).await else {
                    break;
                };
                piece?
            };
            match piece {
                None => self.rest = None,
                Some(piece) if self.start.is_empty() => self.start = piece,
                Some(piece) => {
                    let mut longer = BytesMut::from(std::mem::take(&mut self.start));
                    longer.extend_from_slice(&piece);
                    self.start = longer.freeze();
                }
            }
        }
        Ok(())
    }

    /// Moves all of a short body to `start`, however long that takes.
    pub async fn gather_short(&mut self) -> Result<(), Failure> {
        while self.rest.is_some() && self.start.len() < MAX_GATHERED_BYTES {
            self.gather().await?;
        }
        Ok(())
    }
}

impl From<Bytes> for ReplyBody {
    fn from(whole: Bytes) -> Self {
        Self {
            start: whole,
            rest: None,
            ends_with_connection: false,
        }
    }
}

/// `client` counts as busy until the body has ended.
pub fn decode(
    response: Response<Incoming>,
    method: &Method,
    stall: Duration,
    client: Forwarder,
) -> Result<Response<ReplyBody>, Failure> {
    let (mut head, mut body) = response.into_parts();
    if head.status.is_informational() {
        return Err(Reason::UpstreamInterrupted
            .because("MASV switched protocols, which the proxy did not ask for. The call may have taken effect."));
    }
    let has_content = method != Method::HEAD && !matches!(head.status.as_u16(), 204 | 205 | 304);
    let is_chunked = head.headers.contains_key(TRANSFER_ENCODING);
    let is_framing_known = !is_chunked || list(&head.headers, TRANSFER_ENCODING) == ["chunked"];
    let is_gzip = match &list(&head.headers, CONTENT_ENCODING)[..] {
        [] if is_framing_known => false,
        [only] if is_framing_known && (only == "gzip" || only == "x-gzip") => true,
        _ if !has_content => false,
        _ => {
            return Err(Reason::ReplyNotConcealable.because(
                "The reply is compressed with something other than gzip, which the proxy did not ask for, so it \
                 cannot be searched for tokens. Check what stands between the proxy and MASV.",
            ));
        }
    };

    // The server states the length of content anew. RFC 9110 forbids one on a 204, and a list of equal values.
    let length = head
        .headers
        .remove(CONTENT_LENGTH)
        .filter(|_| method == Method::HEAD && !is_gzip && !is_chunked);
    let length = length.and_then(|length| {
        length
            .to_str()
            .ok()?
            .split(',')
            .next()?
            .trim()
            .parse::<u64>()
            .ok()
    });
    if let Some(length) = length.filter(|_| head.status != StatusCode::NO_CONTENT) {
        head.headers.insert(CONTENT_LENGTH, length.into());
    }
    if is_gzip {
        describe_as_decoded(&mut head.headers);
    }
    head.extensions.clear();
    let ends_with_connection = std::mem::take(&mut head.version) != Version::HTTP_2
        && !is_chunked
        && body.size_hint().exact().is_none();
    let arrived = if has_content && !is_gzip {
        body.frame().now_or_never().flatten()
    } else {
        None
    };
    let arrived = arrived
        .transpose()
        .map_err(|error| errors::cut_off(&error))?;
    let start = arrived
        .and_then(|frame| frame.into_data().ok())
        .unwrap_or_default();
    let rest = (has_content && !body.is_end_stream()).then(|| match is_gzip {
        true => gunzip(pieces(body, stall, client)).boxed(),
        false => pieces(body, stall, client).boxed(),
    });
    Ok(Response::from_parts(
        head,
        ReplyBody {
            start,
            rest,
            ends_with_connection,
        },
    ))
}

/// Trailers are dropped, as RFC 9112 allows.
fn pieces(
    body: Incoming,
    stall: Duration,
    client: Forwarder,
) -> impl Stream<Item = Result<Bytes, Failure>> {
    stream::try_unfold((body, client), move |(mut body, client)| async move {
        while !body.is_end_stream() {
            let frame = tokio::time::timeout(stall, body.frame())
                .await
                .map_err(|_| errors::stalled(stall))?;
            let Some(frame) = frame.transpose().map_err(|error| errors::cut_off(&error))? else {
                break;
            };
            if let Some(data) = frame.into_data().ok().filter(|data| !data.is_empty()) {
                return Ok(Some((data, (body, client))));
            }
        }
        Ok(None)
    })
}

/// Piece by piece, so that a small input cannot become a large allocation.
fn gunzip(
    pieces: impl Stream<Item = Result<Bytes, Failure>>,
) -> impl Stream<Item = Result<Bytes, Failure>> {
    let mut decoder = GzipDecoder::new(StreamReader::new(pieces.map_err(io::Error::other)));
    decoder.multiple_members(true);
    ReaderStream::with_capacity(decoder, DECOMPRESSED_PIECE_BYTES).map_err(|error| {
        error
            .downcast()
            .unwrap_or_else(|error| errors::cut_off(&error))
    })
}

fn list(headers: &HeaderMap, name: HeaderName) -> Vec<String> {
    let values = headers
        .get_all(name)
        .into_iter()
        .map(|value| value.to_str().unwrap_or("unknown"));
    let codings = values
        .flat_map(|value| value.split(','))
        .map(|coding| coding.trim().to_ascii_lowercase());
    codings
        .filter(|coding| !coding.is_empty() && coding != "identity")
        .collect()
}

fn describe_as_decoded(headers: &mut HeaderMap) {
    headers.remove(CONTENT_ENCODING);
    // A strong tag names the compressed bytes.
    if let Some(tag) = headers
        .get_mut(ETAG)
        .filter(|tag| tag.as_bytes().starts_with(b"\""))
        && let Ok(weak) = HeaderValue::from_bytes(&[b"W/", tag.as_bytes()].concat())
    {
        *tag = weak;
    }
}
