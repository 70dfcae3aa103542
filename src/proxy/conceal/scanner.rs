//! Replaces the tokens in a JSON reply, and redacts its other secrets, as the reply streams.
//!
//! The scanner is not a parser. It follows only strings, commas and brackets, so it needs no memory
//! for text that has gone out, and it accepts text that is not quite JSON.
//!
//! A token's handle contains the id of the token's package or transfer. That id is in the same
//! object as the token, as in `{"access_token": "...", "id": "..."}`. If the id comes after the
//! token, the token *waits*: the output stops at the token until the id has arrived or the object
//! has ended.
//!
//! The scanner recognizes a token in two ways:
//!
//! - The route table lists *locations*, which are paths from the top of the reply to a token.
//! - A value's *context* ([`ValueContext`]) follows from the keys above the value. A key such as
//!   `access_token` marks a token at any depth. The context also says what must be redacted.
//!
//! A token's *place* ([`TokenPlace`]) says which location or which kind of key has matched.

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
/// Sets the initial capacity of the buffer for an object's current key.
const USUAL_KEY_BYTES: usize = 32;
/// Selects the bit that is set in a lowercase ASCII letter, and clear in its uppercase form.
const LOWERCASE_BIT: u8 = 0x20;

/// Decides what happens to the tokens and the blueprints that the scanner finds.
pub trait Replacer {
    /// Returns the text that replaces `token`, or `None` to leave the token in the reply. `id` is
    /// the package or transfer id from the same JSON object, if that object has such an id.
    fn replace(&mut self, place: TokenPlace, token: &str, id: Option<&str>) -> Option<String>;

    /// Receives the URL of a blueprint, so that the proxy can allow tunnels to its storage host.
    fn note_blueprint(&mut self, url: &str);
}

/// Says what the reply's `Content-Type` claims.
#[derive(Clone, Copy, PartialEq)]
pub enum DeclaredType {
    /// The body is scanned whatever it starts with.
    Json,
    /// The body is scanned only if it starts like JSON.
    Other,
}

/// Tracks an object or an array whose closing bracket has not arrived yet.
struct Container {
    /// Holds the context of the container itself, from which its values' contexts are derived.
    context: ValueContext,
    is_object: bool,
    /// Is true if the next string is a key.
    expects_key: bool,
    /// Holds the key of the current value.
    key: Vec<u8>,
    /// Holds the context of the current value.
    value_context: ValueContext,
    /// Lists the ids that have been read in this container, with at most one id for each key.
    ids: Vec<SeenId>,
    /// Lists the tokens whose id has not arrived yet.
    waiting: Vec<WaitingToken>,
}

impl Container {
    /// Returns whether an id was already read under the current key. If an object repeats a key,
    /// the first usable id counts.
    fn has_id_for_current_key(&self) -> bool {
        self.ids.iter().any(|seen| seen.key == self.key)
    }
}

/// Holds the id of a package or a transfer, and the JSON key under which the id was found.
struct SeenId {
    key: Vec<u8>,
    id: String,
}

/// Marks a token that cannot be replaced until its id is known.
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
    token_locations: Arc<[TokenLocation]>,
    /// Lists where the reply has the URLs of blueprints. Those URLs are reported to the
    /// [`Replacer`].
    pub blueprints: Vec<BlueprintLocation>,
    /// Holds the context of the reply's outermost value.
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
    /// Lists the replacements that are still to be applied to the bytes in `held`.
    edits: Vec<Edit>,
}

impl Scanner {
    pub fn new(
        token_locations: Arc<[TokenLocation]>,
        redact: Redact,
        declared_type: DeclaredType,
    ) -> Self {
        Self {
            token_locations,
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

    /// Returns whether the scan can be skipped, because it would change nothing and report nothing.
    ///
    /// `last_piece` must be the reply's last piece. The scan can be skipped only if that piece is
    /// the whole reply, the route gives the scanner nothing to look for, and the piece lacks the
    /// word `token`. Every key that marks a token contains that word.
    pub fn can_skip(&self, last_piece: &[u8]) -> bool {
        let is_only_piece = self.scanned == 0;
        let route_needs_scan = !self.token_locations.is_empty()
            || !self.blueprints.is_empty()
            || self.root.redaction != Redaction::Keep;
        is_only_piece && !route_needs_scan && !may_spell_token(last_piece)
    }

    /// Returns whether an object or an array is still open.
    pub fn has_unclosed_bracket(&self) -> bool {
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

    /// Replaces the tokens that still wait for an id, and returns all remaining output. Fails if
    /// the reply ends inside a string that may be secret.
    fn finish(&mut self, replacer: &mut impl Replacer) -> Result<Bytes, Failure> {
        if self.string_start.is_some()
            && let Some(innermost) = self.containers.last()
            && self.may_be_secret(innermost)
        {
            return Err(unconcealable("ends in the middle of a token"));
        }
        for depth in 0..self.containers.len() {
            self.replace_waiting(depth, MoreIds::CannotFollow, replacer);
        }
        Ok(self.release(self.end_of_input()))
    }

    /// Returns the position after the last byte that has arrived.
    fn end_of_input(&self) -> usize {
        self.released + self.held.len()
    }

    /// Returns the position up to which no later input can change the output.
    fn end_of_settled_input(&self) -> usize {
        // The waiting tokens of an outer container come earlier in the reply than those of an inner
        // container, so the first token found is the earliest.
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
        let end = self.end_of_input();
        while self.scanned < end && !self.is_not_json {
            let rest = &self.held[self.scanned - self.released..];
            // Inside a string, only the closing quote and backslashes matter.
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
            // Inside a container, the scan jumps over colons, numbers and literals, which say
            // nothing about tokens. Outside all containers, every byte is examined, because any
            // byte could show that the body is not JSON.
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
                // After a comma, an object has a key next, and an array has a value.
                (b',', Some(innermost)) => innermost.expects_key = innermost.is_object,
                // White space and the bytes of a byte order mark may come before the JSON.
                (b' ' | b'\t' | b'\r' | b'\n' | 0xEF | 0xBB | 0xBF, _) => {}
                // Other text outside all brackets ends the scan, unless the body is declared as
                // JSON.
                (_, None) if self.declared_type == DeclaredType::Other => self.is_not_json = true,
                (b'"', _) => self.string_start = Some(self.scanned),
                // A body that is declared as JSON is scanned on past stray text.
                _ => {}
            }
        }
        // If the loop has stopped early, the rest of the input holds nothing of interest.
        self.scanned = end;
        Ok(())
    }

    /// Starts to track the object or array that `bracket` opens. Fails if it is nested too deeply.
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
        let needs_whole_text = |innermost: &Container| {
            innermost.expects_key || self.is_at_id(innermost) || self.may_be_secret(innermost)
        };
        self.containers.last().is_some_and(needs_whole_text) || self.is_at_blueprint()
    }

    /// Returns whether the current value is the URL of a blueprint.
    fn is_at_blueprint(&self) -> bool {
        self.blueprints
            .iter()
            .any(|BlueprintLocation(steps)| self.is_at(steps))
    }

    /// Returns whether the current string in `innermost` may be a token, or may need redacting.
    fn may_be_secret(&self, innermost: &Container) -> bool {
        !innermost.expects_key
            && (self.token_place(innermost).is_some()
                || innermost.value_context.redaction.alters_text())
    }

    /// Returns whether the current value in `innermost` could be the id that a token's handle
    /// needs. The keys are those that [`TokenPlace::id_key`] can return.
    fn is_at_id(&self, innermost: &Container) -> bool {
        matches!(&*innermost.key, b"id" | b"package_id")
            || self
                .token_locations
                .iter()
                .any(|location| location.id_key.as_bytes() == innermost.key)
    }

    /// Returns the kind of place that the current value in `innermost` is at, or `None` if tokens
    /// do not occur there.
    fn token_place(&self, innermost: &Container) -> Option<TokenPlace> {
        self.token_locations
            .iter()
            .position(|location| self.is_at(&location.steps))
            .map(TokenPlace::Listed)
            .or(innermost.value_context.token_place)
    }

    /// Returns whether the string at `span` counts as a token in this place.
    fn is_token(&self, place: TokenPlace, span: &Range<usize>) -> bool {
        match place {
            // Under a key that merely ends in `token`, only a JWT counts. Other text there may be a
            // paging token, which the client needs.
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
            // A string outside all brackets has no key that could mark it as secret.
            return;
        };
        let innermost = &self.containers[depth];
        if innermost.expects_key {
            self.end_key(depth, &span);
            return;
        }
        if self.is_at_blueprint() {
            replacer.note_blueprint(&self.text_at(&span));
        }
        let redaction = innermost.value_context.redaction;
        if let Some(place) = self.token_place(innermost)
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
        } else if self.is_at_id(innermost) && !innermost.has_id_for_current_key() {
            let id = self.text_at(&span);
            if is_usable_id(&id) {
                let seen = SeenId {
                    key: innermost.key.clone(),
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
                place.id_key(&self.token_locations)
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
        // The edits can be out of order, because a token that has waited gets its edit late.
        self.edits.sort_by_key(|edit| edit.span.start);
        let due_count = self.edits.partition_point(|edit| edit.span.start < end);
        if due_count == 0 {
            return input;
        }
        let mut output = Vec::with_capacity(input.len());
        for Edit { span, text } in self.edits.drain(..due_count) {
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
    // This first pass rules out most bodies. It looks for a backslash, or for an `o` followed by a
    // `k`, as in `token`. The pass has no early exit, so the compiler can check 16 bytes at a time.
    // The exact search below is slower, because it stops at every `k`, and file lists and ids are
    // full of that letter.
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
        // The k is the third of the five letters in `token`.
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
    // Only text with a backslash needs the JSON parser.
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

/// Builds the failure for a reply that cannot be scanned safely. `fault` continues the sentence
/// "MASV's reply ...".
fn unconcealable(fault: &str) -> Failure {
    Reason::ReplyNotConcealable.because(format!(
        "MASV's reply {fault}, so the proxy cannot be sure to keep tokens out of it. Ask for less \
         at a time; the call itself may have taken effect."
    ))
}
