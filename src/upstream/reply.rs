//! Decodes MASV's reply to a forwarded request.
//!
//! The body is decompressed, so that it can be searched for tokens. A body that is cut off yields
//! an error, so that it cannot be mistaken for a complete body.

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

/// Limits the size of each piece that decompression yields.
const DECOMPRESSED_PIECE_BYTES: usize = 32 << 10;
/// Sets how many bytes in memory make [`ReplyBody::gather`] stop. The last piece may exceed this
/// size.
const MAX_GATHERED_BYTES: usize = 256 << 10;
/// Limits how long [`ReplyBody::gather`] waits for further pieces once it has the first.
const MAX_GATHERING_TIME: Duration = Duration::from_millis(250);

/// Holds the body of MASV's reply: the part that is in memory, and a stream of the rest.
pub struct ReplyBody {
    /// Holds the part that is in memory. At first that is what arrived with the head, which is
    /// usually the whole body.
    pub start: Bytes,
    /// Yields the remaining pieces, and is `None` if `start` is the whole body.
    pub rest: Option<Pieces>,
    /// Is true if only the close of the connection marks the end of the body. A body that is cut
    /// off then looks complete.
    pub ends_with_connection: bool,
}

impl ReplyBody {
    /// Moves pieces from `rest` to `start`, so that a small body can be handled whole.
    ///
    /// The method waits for a first piece if `start` is empty, and then takes what arrives within
    /// [`MAX_GATHERING_TIME`], up to about [`MAX_GATHERED_BYTES`].
    pub async fn gather(&mut self) -> Result<(), Failure> {
        // The deadline is set only once `start` has bytes, so that it cannot cut short the wait for
        // the first piece.
        let mut deadline = None;
        while self.start.len() < MAX_GATHERED_BYTES
            && let Some(rest) = &mut self.rest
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
                    // `Bytes` cannot grow, so the piece is appended by way of a `BytesMut`.
                    let mut longer = BytesMut::from(std::mem::take(&mut self.start));
                    longer.extend_from_slice(&piece);
                    self.start = longer.freeze();
                }
            }
        }
        Ok(())
    }

    /// Moves pieces from `rest` to `start` until the body has ended or about
    /// [`MAX_GATHERED_BYTES`] are in memory. Unlike [`Self::gather`], this waits for slow pieces.
    pub async fn gather_without_deadline(&mut self) -> Result<(), Failure> {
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

/// Says how the body of a reply is encoded.
enum BodyCoding {
    Plain,
    Gzip,
    /// The body has a content coding or a transfer coding that the proxy cannot decode.
    Unsupported,
}

impl BodyCoding {
    fn of(headers: &HeaderMap) -> Self {
        // hyper undoes only the transfer coding `chunked`, and would leave any other in the body.
        if headers.contains_key(TRANSFER_ENCODING)
            && listed_codings(headers, TRANSFER_ENCODING) != ["chunked"]
        {
            return Self::Unsupported;
        }
        match &listed_codings(headers, CONTENT_ENCODING)[..] {
            [] => Self::Plain,
            [coding] if coding == "gzip" || coding == "x-gzip" => Self::Gzip,
            _ => Self::Unsupported,
        }
    }
}

/// Turns hyper's response into a reply with a decompressed body, and with headers to match.
///
/// The body fails if no data arrives for `stall_timeout`.
///
/// `forwarder` is the HTTP client that has sent the request. The proxy counts a forwarder's calls
/// in progress by its reference count. The body therefore keeps `forwarder` until the body has
/// ended.
pub fn decode(
    response: Response<Incoming>,
    method: &Method,
    stall_timeout: Duration,
    forwarder: Forwarder,
) -> Result<Response<ReplyBody>, Failure> {
    let (mut head, mut body) = response.into_parts();
    // hyper skips interim replies such as 100, so the only 1xx that gets here is 101.
    if head.status.is_informational() {
        return Err(Reason::UpstreamInterrupted.because(
            "MASV switched protocols, which the proxy did not ask for. The call may have taken \
             effect.",
        ));
    }
    let has_content = method != Method::HEAD && allows_content(head.status);
    let has_transfer_encoding = head.headers.contains_key(TRANSFER_ENCODING);
    let is_gzip = match BodyCoding::of(&head.headers) {
        BodyCoding::Plain => false,
        BodyCoding::Gzip => true,
        // With no body there is nothing to decode, so the coding does no harm.
        BodyCoding::Unsupported if !has_content => false,
        BodyCoding::Unsupported => {
            return Err(Reason::ReplyNotConcealable.because(
                "The reply is compressed with something other than gzip, which the proxy did not \
                 ask for, so it cannot be searched for tokens. Check what stands between the proxy \
                 and MASV.",
            ));
        }
    };

    // MASV's `Content-Length` is removed, because the proxy's server works out the length of the
    // body that it sends. A reply to HEAD has no body to measure, so it keeps the header, unless:
    // - the header counts gzip bytes, whereas a GET would yield the decompressed body;
    // - `Transfer-Encoding` overrides the header;
    // - the status is 204, on which RFC 9110 forbids the header.
    let stated_length = head.headers.remove(CONTENT_LENGTH);
    let keeps_length = method == Method::HEAD
        && !is_gzip
        && !has_transfer_encoding
        && head.status != StatusCode::NO_CONTENT;
    if keeps_length && let Some(length) = stated_length.as_ref().and_then(parse_length) {
        head.headers.insert(CONTENT_LENGTH, length.into());
    }
    if is_gzip {
        adjust_headers_to_decompressed_body(&mut head.headers);
    }
    // HTTP/2, chunks and a known length each mark the end of a body. Otherwise only the close does.
    let ends_with_connection = head.version != Version::HTTP_2
        && !has_transfer_encoding
        && body.size_hint().exact().is_none();
    // The version and the extensions are reset, because they describe the connection to MASV and
    // not the client's connection.
    head.version = Version::default();
    head.extensions.clear();

    // A piece that has already arrived goes into `start`. A gzip body is left whole to the decoder
    // in `rest`, because `start` must hold decompressed bytes.
    let start = if has_content && !is_gzip {
        take_arrived_piece(&mut body)?
    } else {
        Bytes::new()
    };
    let rest = if !has_content || body.is_end_stream() {
        None
    } else if is_gzip {
        Some(gunzip(stream_pieces(body, stall_timeout, forwarder)).boxed())
    } else {
        Some(stream_pieces(body, stall_timeout, forwarder).boxed())
    };
    let body = ReplyBody {
        start,
        rest,
        ends_with_connection,
    };
    Ok(Response::from_parts(head, body))
}

/// Returns whether a reply with `status` can have a body.
fn allows_content(status: StatusCode) -> bool {
    !matches!(
        status,
        StatusCode::NO_CONTENT | StatusCode::RESET_CONTENT | StatusCode::NOT_MODIFIED
    )
}

/// Parses a `Content-Length` header. A list of equal values is reduced to its first value, because
/// RFC 9110 forbids passing such a list on.
fn parse_length(header: &HeaderValue) -> Option<u64> {
    let first_value = header.to_str().ok()?.split(',').next()?;
    first_value.trim().parse().ok()
}

/// Returns the first piece of `body` if that has already arrived, and no bytes otherwise.
fn take_arrived_piece(body: &mut Incoming) -> Result<Bytes, Failure> {
    match body.frame().now_or_never().flatten() {
        // A frame that is not data holds trailers, which are dropped.
        Some(Ok(frame)) => Ok(frame.into_data().unwrap_or_default()),
        Some(Err(error)) => Err(errors::cut_off(&error)),
        None => Ok(Bytes::new()),
    }
}

/// Streams the data of `body`, and holds on to `forwarder` until the body has ended. Trailers are
/// dropped, as RFC 9112 allows.
fn stream_pieces(
    body: Incoming,
    stall_timeout: Duration,
    forwarder: Forwarder,
) -> impl Stream<Item = Result<Bytes, Failure>> {
    stream::try_unfold((body, forwarder), move |(mut body, forwarder)| async move {
        while !body.is_end_stream() {
            let frame = tokio::time::timeout(stall_timeout, body.frame())
                .await
                .map_err(|_| errors::stalled(stall_timeout))?;
            let Some(frame) = frame else {
                break;
            };
            let frame = frame.map_err(|error| errors::cut_off(&error))?;
            if let Ok(data) = frame.into_data()
                && !data.is_empty()
            {
                return Ok(Some((data, (body, forwarder))));
            }
        }
        Ok(None)
    })
}

/// Decompresses a gzip stream piece by piece, so that a small input cannot cause a large
/// allocation.
fn gunzip(
    pieces: impl Stream<Item = Result<Bytes, Failure>>,
) -> impl Stream<Item = Result<Bytes, Failure>> {
    let mut decoder = GzipDecoder::new(StreamReader::new(pieces.map_err(io::Error::other)));
    // A gzip stream may consist of several members in a row. The decoder must read them all.
    decoder.multiple_members(true);
    // A `Failure` from `pieces` was wrapped in an `io::Error` above, and is unwrapped again here.
    // Any other error comes from the decoder, and means that the body is cut off or damaged.
    ReaderStream::with_capacity(decoder, DECOMPRESSED_PIECE_BYTES).map_err(|error| {
        error
            .downcast()
            .unwrap_or_else(|error| errors::cut_off(&error))
    })
}

/// Returns the codings that the `name` headers list, in lower case and without `identity`. A value
/// that is not text counts as a coding called `unknown`.
fn listed_codings(headers: &HeaderMap, name: HeaderName) -> Vec<String> {
    headers
        .get_all(name)
        .into_iter()
        .map(|value| value.to_str().unwrap_or("unknown"))
        .flat_map(|value| value.split(','))
        .map(|coding| coding.trim().to_ascii_lowercase())
        .filter(|coding| !coding.is_empty() && coding != "identity")
        .collect()
}

fn adjust_headers_to_decompressed_body(headers: &mut HeaderMap) {
    headers.remove(CONTENT_ENCODING);
    // A strong ETag identifies the compressed bytes exactly, so it becomes a weak ETag.
    if let Some(tag) = headers.get_mut(ETAG)
        && tag.as_bytes().starts_with(b"\"")
        && let Ok(weak) = HeaderValue::from_bytes(&[b"W/", tag.as_bytes()].concat())
    {
        *tag = weak;
    }
}
