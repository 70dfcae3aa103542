//! A reply's body, decompressed, that fails rather than ends when the upstream cuts it off.

use std::future::poll_fn;
use std::time::Duration;

use bytes::Bytes;
use http::header::{CONTENT_ENCODING, CONTENT_LENGTH, ETAG, TRANSFER_ENCODING};
use http::{HeaderMap, HeaderName, HeaderValue, Method, Response, StatusCode};

use super::gunzip::Gunzip;
use super::lease::Lease;
use super::stall::{Interruption, Source, Watched};
use crate::failure::{Failure, Reason};

pub struct ReplyBody {
    /// Gone once the body has been read to its end.
    open: Option<(Watched, Lease)>,
    gunzip: Option<Box<Gunzip>>,
    ends_with_connection: bool,
}

impl ReplyBody {
    pub(super) fn wrap(
        response: Response<Source>,
        method: &Method,
        lease: Lease,
        stall: Duration,
    ) -> Result<Response<Self>, Failure> {
        let (mut head, body) = response.into_parts();
        let has_content = method != Method::HEAD && head.status != StatusCode::NOT_MODIFIED;
        let is_chunked = head.headers.contains_key(TRANSFER_ENCODING);
        let unreadable = is_chunked && codings(&head.headers, TRANSFER_ENCODING) != ["chunked"];
        let gzipped = match codings(&head.headers, CONTENT_ENCODING).as_slice() {
            [] if !unreadable => false,
            [only] if !unreadable && ["gzip", "x-gzip"].contains(&only.as_str()) => true,
            _ if !has_content => false,
            _ => {
                return Err(Reason::ReplyNotConcealable.because(
                    "The reply is compressed with something other than gzip, which the proxy did not ask for, so it \
                     cannot be searched for tokens. Check what stands between the proxy and MASV.",
                ));
            }
        };
        if gzipped {
            describe_as_decoded(&mut head.headers);
        } else if is_chunked {
            // Transfer-Encoding overrides Content-Length (RFC 9112, section 6.3).
            head.headers.remove(CONTENT_LENGTH);
        }
        let body = Self {
            ends_with_connection: !is_chunked && body.ends_with_close(),
            gunzip: (gzipped && has_content).then(|| Box::new(Gunzip::new())),
            open: Some((Watched::new(body, stall), lease)),
        };
        Ok(Response::from_parts(head, body))
    }

    /// Whether only the connection's close marks the end, so that a cut looks like one.
    pub fn ends_with_connection(&self) -> bool {
        self.ends_with_connection
    }

    /// Whether `next` has nothing more to give.
    pub fn is_done(&self) -> bool {
        self.open.is_none() && self.gunzip.is_none()
    }

    pub async fn next(&mut self) -> Result<Option<Bytes>, Failure> {
        let damaged =
            |_| Reason::UpstreamInterrupted.because("MASV's compressed reply is damaged or cut off. Try again.");
        loop {
            if let Some(piece) =
                self.gunzip.as_mut().map(|gunzip| gunzip.next()).transpose().map_err(damaged)?.flatten()
            {
                return Ok(Some(piece));
            }
            match (self.next_raw().await?, &mut self.gunzip) {
                (data, None) => return Ok(data),
                (Some(data), Some(gunzip)) => gunzip.feed(data),
                (None, gunzip) => return gunzip.take().map_or(Ok(None), |gunzip| gunzip.finish().map_err(damaged)),
            }
        }
    }

    async fn next_raw(&mut self) -> Result<Option<Bytes>, Failure> {
        let Some((watched, _)) = &mut self.open else {
            return Ok(None);
        };
        let data = poll_fn(|cx| watched.poll_data(cx)).await.map_err(|interruption| match interruption {
            Interruption::Stalled(limit) => Reason::UpstreamTimeout.because(format!(
                "MASV's reply stopped for {limit:?} (timeouts.stall). The call may have taken effect."
            )),
            Interruption::Broken(cause) => Reason::UpstreamInterrupted
                .because(format!("MASV's reply was cut off ({cause}). The call may have taken effect.")),
        })?;
        if let Some((watched, lease)) = self.open.take_if(|(watched, _)| data.is_none() || watched.body.has_ended()) {
            lease.finish(watched.body);
        }
        Ok(data)
    }

    pub async fn read_to_end(mut self, limit: usize) -> Result<Vec<u8>, Failure> {
        let mut bytes = Vec::new();
        while let Some(data) = self.next().await? {
            if bytes.len() + data.len() > limit {
                return Err(Reason::UpstreamError.because(format!(
                    "MASV's reply to a call of the proxy's own is over {limit} bytes. Run `masv-proxy check`."
                )));
            }
            bytes.extend_from_slice(&data);
        }
        Ok(bytes)
    }
}

fn codings(headers: &HeaderMap, name: HeaderName) -> Vec<String> {
    let values = headers.get_all(name).into_iter().map(|value| value.to_str().unwrap_or("unknown"));
    let names = values.flat_map(|value| value.split(',')).map(|name| name.trim().to_ascii_lowercase());
    names.filter(|name| !name.is_empty() && name != "identity").collect()
}

fn describe_as_decoded(headers: &mut HeaderMap) {
    headers.remove(CONTENT_ENCODING);
    headers.remove(CONTENT_LENGTH);
    // A strong tag names the compressed bytes.
    if let Some(tag) = headers.get_mut(ETAG).filter(|tag| tag.as_bytes().starts_with(b"\""))
        && let Ok(weak) = HeaderValue::from_bytes(&[b"W/", tag.as_bytes()].concat())
    {
        *tag = weak;
    }
}
