//! Replaces the tokens in a JSON reply as the reply streams.
//!
//! The scanner is not a parser. It follows only strings and brackets, so it needs no memory for
//! text that has gone out, and text that is not quite JSON passes unchanged.
//!
//! A handle contains the id that stands beside its token. That id may come after the token, so
//! output is held back from the token until the id has arrived or the object has ended.

use std::borrow::Cow;
use std::ops::Range;
use std::sync::Arc;

use bytes::{Buf, Bytes, BytesMut};

use super::context::{TokenPlace, ValueContext};
use crate::failure::{Failure, Reason};
use crate::masv::{
    BlueprintLocation, JsonStep, Redact, Redaction, TokenLocation, is_jwt, is_usable_id,
};

/// Limits how much of a reply may be held back from the client.
pub const MAX_HELD_BYTES: usize = 4 << 20;
/// Limits how deeply a reply's objects and arrays may be nested.
const MAX_DEPTH: usize = 256;
const USUAL_KEY_BYTES: usize = 32;
/// Turns an ASCII letter into lowercase when it is set.
const LOWERCASE_BIT: u8 = 0x20;

/// Decides what happens to the tokens and the blueprints that the scanner finds.
pub trait Replacer {
    /// Returns the text that replaces `token`, or `None` to leave the token in the reply. `id` is
    /// the id beside the token.
    fn replace(&mut self, place: TokenPlace, token: &str, id: Option<&str>) -> Option<String>;

    /// Receives the URL of a blueprint.
    fn note_blueprint(&mut self, url: &str);
}

/// Says what the reply's `Content-Type` claims.
#[derive(Clone, Copy, PartialEq)]
pub enum DeclaredType {
    Json,
    /// The body is scanned only if it starts like JSON.
    Other,
}

/// Tracks an object or an array whose closing bracket has not arrived yet.
struct Container {
    context: ValueContext,
    is_object: bool,
    /// Is true if the next string is a key.
    expects_key: bool,
    /// Holds the key of the current value.
    key: Vec<u8>,
    /// Holds the context of the current value.
    value_context: ValueContext,
    /// Lists the ids that this container has had so far.
    ids: Vec<SeenId>,
    /// Lists the tokens whose id has not arrived yet.
    waiting: Vec<WaitingToken>,
}

struct SeenId {
    key: Vec<u8>,
    id: String,
}

struct WaitingToken {
    place: TokenPlace,
    span: Range<usize>,
}

/// Replaces the input in `span` with `text`.
struct Edit {
    span: Range<usize>,
    text: String,
}

/// Says whether a container can still get an id for its waiting tokens.
#[derive(Clone, Copy, PartialEq)]
enum MoreIds {
    MayFollow,
    CannotFollow,
}

/// Scans one reply. All positions count bytes from the start of the reply.
pub struct Scanner {
    /// Lists where the route table expects tokens.
    locations: Arc<[TokenLocation]>,
    /// The URLs at these places are reported to the [`Replacer`], and stay unchanged.
    pub blueprints: Vec<BlueprintLocation>,
    root: ValueContext,
    declared_type: DeclaredType,
    /// Is true once the body has turned out not to be JSON. The rest of the body then passes
    /// unread.
    is_not_json: bool,
    /// Holds the input that has not gone out yet, starting at the position `released`.
    held: BytesMut,
    /// The input before this position has gone out.
    released: usize,
    /// The input before this position has been scanned.
    scanned: usize,
    /// Marks where the text of the current string starts, while the scanner is inside a string.
    string_start: Option<usize>,
    /// Lists the open objects and arrays, with the innermost last.
    containers: Vec<Container>,
    /// Lists the replacements to make in `held` when it goes out.
    edits: Vec<Edit>,
}

impl Scanner {
    pub fn new(
        locations: Arc<[TokenLocation]>,
        redact: Redact,
        declared_type: DeclaredType,
    ) -> Self {
        Self {
            locations,
            blueprints: Vec::new(),
            root: ValueContext::root(redact),
            declared_type,
            is_not_json: false,
            held: BytesMut::new(),
            released: 0,
            scanned: 0,
            string_start: None,
            containers: Vec::new(),
            edits: Vec::new(),
        }
    }

    /// Returns whether `body`, which must be the end of the reply, is the whole reply and plainly
    /// holds nothing to replace. Most replies can be skipped.
    pub fn can_skip(&self, body: &[u8]) -> bool {
        let has_rules = !self.locations.is_empty()
            || !self.blueprints.is_empty()
            || self.root.redaction != Redaction::Keep;
        self.scanned == 0 && !has_rules && !may_spell_token(body)
    }

    /// Returns whether an object or an array is still open.
    pub fn is_inside_json(&self) -> bool {
        !self.containers.is_empty()
    }

    /// Takes the next piece of the reply, and returns the bytes that can go to the client now.
    /// Fails if the scanner cannot be sure to keep tokens out of the reply.
    pub fn push(
        &mut self,
        input: &[u8],
        is_last: bool,
        replacer: &mut impl Replacer,
    ) -> Result<Bytes, Failure> {
        self.held.extend_from_slice(input);
        self.scan(replacer)?;
        if is_last {
            return self.finish(replacer);
        }
        let output = self.release(self.end_of_settled_input());
        if self.held.len() > MAX_HELD_BYTES {
            return Err(unconcealable(
                "has over 4 MiB in one value that must be checked, or between a token and its id",
            ));
        }
        Ok(output)
    }

    /// Replaces the tokens that still wait for an id, and returns all remaining output.
    fn finish(&mut self, replacer: &mut impl Replacer) -> Result<Bytes, Failure> {
        if self.string_start.is_some()
            && let Some(inner) = self.containers.last()
            && self.may_be_secret(inner)
        {
            return Err(unconcealable("ends in the middle of a token"));
        }
        for depth in 0..self.containers.len() {
            self.replace_waiting(depth, MoreIds::CannotFollow, replacer);
        }
        Ok(self.release(self.released + self.held.len()))
    }

    /// Returns the position up to which no later input can change the output.
    fn end_of_settled_input(&self) -> usize {
        let first_waiting = self
            .containers
            .iter()
            .find_map(|container| container.waiting.first());
        if let Some(token) = first_waiting {
            return token.span.start;
        }
        match self.string_start {
            Some(start) if self.must_hold_open_string() => start,
            _ => self.scanned,
        }
    }

    /// Scans the input that has arrived since the last call.
    fn scan(&mut self, replacer: &mut impl Replacer) -> Result<(), Failure> {
        let end = self.released + self.held.len();
        while self.scanned < end && !self.is_not_json {
            let rest = &self.held[self.scanned - self.released..];
            if let Some(start) = self.string_start {
                let Some(offset) = memchr::memchr2(b'"', b'\\', rest) else {
                    break;
                };
                if rest[offset] == b'"' {
                    self.scanned += offset + 1;
                    self.string_start = None;
                    self.end_string(start..self.scanned - 1, replacer);
                } else if offset + 1 < rest.len() {
                    // The byte after a backslash is skipped, because it cannot end the string.
                    self.scanned += offset + 2;
                } else {
                    // The escaped byte comes with the next piece, so the backslash is scanned again
                    // then.
                    self.scanned += offset;
                    return Ok(());
                }
                continue;
            }
            // Inside a container, colons, numbers and literals say nothing about tokens.
            let is_significant = |byte: &u8| {
                self.containers.is_empty()
                    || matches!(byte, b'"' | b',' | b'{' | b'[' | b'}' | b']')
            };
            let Some(offset) = rest.iter().position(is_significant) else {
                break;
            };
            self.scanned += offset + 1;
            match (rest[offset], self.containers.last_mut()) {
                (bracket @ (b'{' | b'['), _) => self.open_container(bracket)?,
                (b'}' | b']', Some(_)) => {
                    let depth = self.containers.len() - 1;
                    self.replace_waiting(depth, MoreIds::CannotFollow, replacer);
                    self.containers.pop();
                }
                (b',', Some(inner)) => inner.expects_key = inner.is_object,
                // White space and the bytes of a byte order mark may come before the JSON.
                (b' ' | b'\t' | b'\r' | b'\n' | 0xEF | 0xBB | 0xBF, _) => {}
                (_, None) if self.declared_type == DeclaredType::Other => self.is_not_json = true,
                (b'"', _) => self.string_start = Some(self.scanned),
                _ => {}
            }
        }
        self.scanned = end;
        Ok(())
    }

    fn open_container(&mut self, bracket: u8) -> Result<(), Failure> {
        if self.containers.len() == MAX_DEPTH {
            return Err(unconcealable("is JSON nested more than 256 deep"));
        }
        let context = self
            .containers
            .last()
            .map_or(self.root, |parent| parent.value_context);
        let is_object = bracket == b'{';
        self.containers.push(Container {
            context,
            is_object,
            expects_key: is_object,
            key: Vec::with_capacity(USUAL_KEY_BYTES),
            value_context: context,
            ids: Vec::new(),
            waiting: Vec::new(),
        });
        Ok(())
    }

    /// Returns whether the current string must be held back until it ends, because its whole text
    /// is needed.
    fn must_hold_open_string(&self) -> bool {
        let needs_whole_text = |inner: &Container| {
            inner.expects_key || self.is_at_id(inner) || self.may_be_secret(inner)
        };
        self.containers.last().is_some_and(needs_whole_text) || self.is_at_blueprint()
    }

    fn is_at_blueprint(&self) -> bool {
        self.blueprints
            .iter()
            .any(|location| self.is_at(&location.0))
    }

    /// Returns whether the current string in `inner` may be a token, or may need redacting.
    fn may_be_secret(&self, inner: &Container) -> bool {
        !inner.expects_key
            && (self.token_place(inner).is_some() || inner.value_context.redaction.alters_text())
    }

    /// Returns whether the current key in `inner` is a key whose value could be a token's id.
    fn is_at_id(&self, inner: &Container) -> bool {
        matches!(&*inner.key, b"id" | b"package_id")
            || self
                .locations
                .iter()
                .any(|location| location.id.as_bytes() == inner.key)
    }

    /// Returns the kind of place that the current value in `inner` is at, or `None` if tokens do
    /// not occur there.
    fn token_place(&self, inner: &Container) -> Option<TokenPlace> {
        self.locations
            .iter()
            .position(|location| self.is_at(&location.steps))
            .map(TokenPlace::Listed)
            .or(inner.value_context.token)
    }

    /// Returns whether the string at `span` counts as a token in this place.
    fn is_token(&self, place: TokenPlace, span: &Range<usize>) -> bool {
        match place {
            TokenPlace::OtherToken => is_jwt(&self.text_at(span)),
            _ => !span.is_empty(),
        }
    }

    /// Returns whether `steps` lead from the top of the reply to the current value.
    fn is_at(&self, steps: &[JsonStep]) -> bool {
        let fits = |(step, container): (&JsonStep, &Container)| match step {
            JsonStep::Key(key) => container.is_object && key.as_bytes() == container.key,
            JsonStep::Each => !container.is_object,
        };
        steps.len() == self.containers.len() && steps.iter().zip(&self.containers).rev().all(fits)
    }

    /// Returns the unescaped text of the string at `span`.
    fn text_at(&self, span: &Range<usize>) -> Cow<'_, str> {
        unescape(held_bytes(&self.held, self.released, span))
    }

    /// Handles a complete string, which is a key, a token, text to redact, an id or none of these.
    /// `span` is the text between the quotes.
    fn end_string(&mut self, span: Range<usize>, replacer: &mut impl Replacer) {
        let Some(depth) = self.containers.len().checked_sub(1) else {
            return;
        };
        let inner = &self.containers[depth];
        if inner.expects_key {
            self.end_key(depth, &span);
            return;
        }
        if self.is_at_blueprint() {
            replacer.note_blueprint(&self.text_at(&span));
        }
        let redaction = inner.value_context.redaction;
        if let Some(place) = self.token_place(inner)
            && self.is_token(place, &span)
        {
            self.containers[depth]
                .waiting
                .push(WaitingToken { place, span });
            self.replace_waiting(depth, MoreIds::MayFollow, replacer);
        } else if redaction.alters_text() {
            if let Some(redacted) = redaction.apply(&self.text_at(&span)) {
                let text = escape(&redacted);
                self.edits.push(Edit { span, text });
            }
        } else if self.is_at_id(inner) && inner.ids.iter().all(|seen| seen.key != inner.key) {
            let id = self.text_at(&span);
            if is_usable_id(&id) {
                let seen = SeenId {
                    key: inner.key.clone(),
                    id: id.into_owned(),
                };
                self.containers[depth].ids.push(seen);
                self.replace_waiting(depth, MoreIds::MayFollow, replacer);
            }
        }
    }

    /// Makes the string at `span` the current key of the object at `depth`.
    fn end_key(&mut self, depth: usize, span: &Range<usize>) {
        let raw = held_bytes(&self.held, self.released, span);
        let object = &mut self.containers[depth];
        object.key.clear();
        if raw.contains(&b'\\') {
            object.key.extend_from_slice(unescape(raw).as_bytes());
        } else {
            object.key.extend_from_slice(raw);
        }
        let is_top_level = depth == 0;
        object.value_context = object.context.member(&object.key, is_top_level);
        object.expects_key = false;
    }

    /// Replaces the waiting tokens of the container at `depth`, except for tokens whose id may
    /// still follow.
    fn replace_waiting(&mut self, depth: usize, more_ids: MoreIds, replacer: &mut impl Replacer) {
        let Container {
            waiting,
            ids,
            is_object,
            ..
        } = &mut self.containers[depth];
        waiting.retain(|WaitingToken { place, span }| {
            // A token in an array has no id beside it.
            let id_key = if *is_object {
                place.id_key(&self.locations)
            } else {
                None
            };
            let seen = id_key.and_then(|key| ids.iter().find(|seen| seen.key == key.as_bytes()));
            let keeps_waiting =
                id_key.is_some() && seen.is_none() && more_ids == MoreIds::MayFollow;
            if !keeps_waiting {
                let token = unescape(held_bytes(&self.held, self.released, span));
                let id = seen.map(|seen| seen.id.as_str());
                if let Some(text) = replacer.replace(*place, &token, id) {
                    self.edits.push(Edit {
                        span: span.clone(),
                        text,
                    });
                }
            }
            keeps_waiting
        });
    }

    /// Removes the input up to the position `end` from `held`, and returns that input with its
    /// edits applied.
    fn release(&mut self, end: usize) -> Bytes {
        let mut input = self.held.split_to(end - self.released).freeze();
        let mut position = std::mem::replace(&mut self.released, end);
        self.edits.sort_by_key(|edit| edit.span.start);
        let due_edits = self.edits.partition_point(|edit| edit.span.start < end);
        if due_edits == 0 {
            return input;
        }
        let mut output = Vec::with_capacity(input.len());
        for Edit { span, text } in self.edits.drain(..due_edits) {
            output.extend_from_slice(&input[..span.start - position]);
            output.extend_from_slice(text.as_bytes());
            input.advance(span.end - position);
            position = span.end;
        }
        output.extend_from_slice(&input);
        output.into()
    }
}

/// Returns whether `body` has the word `token` in any letter case, or a `\u` escape that could
/// stand for a letter of that word.
fn may_spell_token(body: &[u8]) -> bool {
    // The exact search below stops at every letter k, and file lists and ids are full of that
    // letter. This first pass rules out most bodies by looking for the letters `ok` of `token`. It
    // has no early exit, so the compiler can check 16 bytes at a time.
    let mut has_o_k_or_backslash = false;
    for (first, second) in body.iter().zip(body.get(1..).unwrap_or_default()) {
        let is_o_k = (first | LOWERCASE_BIT == b'o') & (second | LOWERCASE_BIT == b'k');
        has_o_k_or_backslash |= is_o_k | (*first == b'\\');
    }
    if !has_o_k_or_backslash {
        return false;
    }
    memchr::memchr3_iter(b'k', b'K', b'\\', body).any(|index| match body[index] {
        b'\\' => body.get(index + 1) == Some(&b'u'),
        _ => body
            .get(index.saturating_sub(2)..index + 3)
            .is_some_and(|word| word.eq_ignore_ascii_case(b"token")),
    })
}

/// Returns the bytes at `span` from `held`, which starts at the position `released`.
fn held_bytes<'a>(held: &'a [u8], released: usize, span: &Range<usize>) -> &'a [u8] {
    &held[span.start - released..span.end - released]
}

/// Decodes the text between the quotes of a JSON string. Text with an invalid escape is taken as it
/// stands.
fn unescape(raw: &[u8]) -> Cow<'_, str> {
    if memchr::memchr(b'\\', raw).is_some() {
        let quoted = [b"\"", raw, b"\""].concat();
        if let Ok(text) = serde_json::from_slice::<String>(&quoted) {
            return Cow::Owned(text);
        }
    }
    match str::from_utf8(raw) {
        Ok(text) => Cow::Borrowed(text),
        Err(_) => String::from_utf8_lossy(raw),
    }
}

/// Encodes `text` as a JSON string, without the surrounding quotes.
fn escape(text: &str) -> String {
    let quoted = serde_json::Value::from(text).to_string();
    quoted[1..quoted.len() - 1].to_owned()
}

fn unconcealable(fault: &str) -> Failure {
    Reason::ReplyNotConcealable.because(format!(
        "MASV's reply {fault}, so the proxy cannot be sure to keep tokens out of it. Ask for less \
         at a time; the call itself may have taken effect."
    ))
}
