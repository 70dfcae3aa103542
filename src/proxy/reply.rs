//! Passing MASV's reply on: whole where it is small, so that trouble can still become an error
//! status, and otherwise as a stream.

use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use futures_util::{StreamExt, stream};
use http::header::CONTENT_TYPE;
use http::response::Parts;
use http::{Method, Response, Version};
use memchr::memmem;
use tokio::time::Instant;

use super::conceal::{Concealer, has_no_token_key};
use super::naming::Naming;
use super::{Body, headers};
use crate::failure::{Failure, Reason};
use crate::masv::Site;
use crate::upstream::ReplyBody;

const MAX_GATHERED_BYTES: usize = 256 << 10;
const MAX_GATHERING: Duration = Duration::from_millis(250);
/// A shorter credential could be a word of the message.
const MIN_ECHO_BYTES: usize = 12;

pub(super) struct Rules<'a> {
    pub sites: &'a Arc<[Site]>,
    pub redacts: bool,
}

struct Relay<'a> {
    body: ReplyBody,
    concealer: Concealer,
    naming: Naming<'a>,
    is_json: bool,
    has_ended: bool,
}

pub(super) async fn relay(
    response: Response<ReplyBody>,
    method: &Method,
    rules: Rules<'_>,
    naming: Naming<'_>,
) -> Result<Response<Body>, Failure> {
    let (mut head, mut body) = response.into_parts();
    head.version = Version::default();
    head.extensions.clear();
    headers::clean_reply(&mut head.headers);
    let first = body.next().await?.unwrap_or_default();
    let is_whole = body.is_done() && !body.ends_with_connection();
    if is_whole && head.status.is_success() && rules.sites.is_empty() && !rules.redacts && has_no_token_key(&first) {
        return Ok(Response::from_parts(head, Body::Whole(first)));
    }
    Box::pin(search(head, first, body, method, rules, naming)).await
}

async fn search(
    mut head: Parts,
    first: Bytes,
    body: ReplyBody,
    method: &Method,
    rules: Rules<'_>,
    naming: Naming<'_>,
) -> Result<Response<Body>, Failure> {
    let is_json = head
        .headers
        .get(CONTENT_TYPE)
        .is_some_and(|kind| kind.as_bytes().windows(4).any(|word| word.eq_ignore_ascii_case(b"json")));
    let sites = (!rules.sites.is_empty()).then(|| rules.sites.clone());
    // The length that a GET would have is then not MASV's.
    let mut is_altered = method == Method::HEAD && sites.is_some();
    let mut relay =
        Relay { body, concealer: Concealer::new(sites, rules.redacts, is_json), naming, is_json, has_ended: false };

    let is_error = !head.status.is_success();
    let mut start = relay.gather(first, is_error).await?;
    relay.save().await;
    if let Some(cleaned) = is_error.then(|| relay.without_echo(&start)).flatten() {
        (start, is_altered) = (cleaned, true);
    }
    if is_altered || relay.concealer.has_edited() || !(relay.has_ended || relay.concealer.is_passing()) {
        headers::forget_content(&mut head.headers);
    }
    let body = if relay.has_ended { Body::Whole(start) } else { relay.into_stream(start) };
    Ok(Response::from_parts(head, body))
}

impl Relay<'_> {
    /// An error's text is waited for, so that it can be searched for the credential as a whole.
    async fn gather(&mut self, first: Bytes, is_error: bool) -> Result<Bytes, Failure> {
        let first = self.conceal(Some(first))?;
        if self.has_ended {
            return Ok(first);
        }
        let (mut gathered, deadline) = (Vec::from(first), Instant::now() + MAX_GATHERING);
        while !self.has_ended && gathered.len() < MAX_GATHERED_BYTES {
            let input = match tokio::time::timeout_at(deadline, self.body.next()).await {
                Ok(input) => input?,
                Err(_) if is_error => self.body.next().await?,
                Err(_) => break,
            };
            gathered.extend_from_slice(&self.conceal(input)?);
        }
        Ok(gathered.into())
    }

    fn conceal(&mut self, input: Option<Bytes>) -> Result<Bytes, Failure> {
        let output = self.concealer.push(input.unwrap_or_default(), &mut self.naming)?;
        self.has_ended = self.body.is_done();
        if !self.has_ended {
            return Ok(output);
        }
        if self.is_json && self.body.ends_with_connection() && self.concealer.is_inside_json() {
            return Err(
                Reason::UpstreamInterrupted.because("MASV's reply was cut off. The call may have taken effect.")
            );
        }
        let rest = self.concealer.finish(&mut self.naming)?;
        Ok(if rest.is_empty() { output } else { [output, rest].concat().into() })
    }

    async fn save(&mut self) {
        if let Some(lesson) = self.naming.lesson.as_mut() {
            Box::pin(lesson.save()).await;
        }
    }

    /// An error message may quote the token that it rejects.
    fn without_echo(&self, text: &[u8]) -> Option<Bytes> {
        let (secret, handle) = self.naming.sent().filter(|(secret, _)| secret.len() >= MIN_ECHO_BYTES)?;
        let (mut cleaned, mut from) = (Vec::new(), 0);
        for at in memmem::find_iter(text, secret) {
            cleaned.extend_from_slice(&text[from..at]);
            cleaned.extend_from_slice(handle.to_string().as_bytes());
            from = at + secret.len();
        }
        (from > 0).then(|| [&cleaned, &text[from..]].concat().into())
    }

    fn into_stream(self, start: Bytes) -> Body {
        let Self { body, concealer, naming, is_json, has_ended } = self;
        let relay = Relay { body, concealer, naming: naming.into_owned(), is_json, has_ended };
        let rest = stream::try_unfold(relay, |mut relay| async move {
            if relay.has_ended {
                return Ok(None);
            }
            let output = relay.body.next().await.and_then(|input| relay.conceal(input));
            let output = output.inspect_err(|failure| {
                tracing::warn!(reason = failure.reason.name(), "a reply was broken off midway: {failure}")
            })?;
            relay.save().await;
            // One compressed chunk can hold many pieces, with no wait for the network between them.
            tokio::task::consume_budget().await;
            Ok(Some((output, relay)))
        });
        let has_data = |piece: &Result<Bytes, Failure>| std::future::ready(!piece.as_ref().is_ok_and(Bytes::is_empty));
        Body::Stream(stream::iter([Ok(start)]).chain(rest).filter(has_data).boxed())
    }
}
