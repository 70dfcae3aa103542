//! Replaces the tokens in a JSON reply as it streams.
//!
//! This is no parser. It follows only strings and brackets, so it needs no memory for what it
//! passes, and text that is not quite JSON goes through unchanged. A handle holds the id that
//! stands beside its token. That id may come later, so output is held back from the token to its id.

use std::borrow::Cow;
use std::ops::Range;
use std::sync::Arc;

use bytes::{Buf, Bytes, BytesMut};

use super::context::{Context, Place};
use crate::failure::{Failure, Reason};
use crate::masv::{
    BlueprintLocation, Redact, Redaction, Step, TokenLocation, is_jwt, is_usable_id,
};

pub const MAX_HELD_BYTES: usize = 4 << 20;
const MAX_DEPTH: usize = 256;
const USUAL_KEY_BYTES: usize = 32;
const LOWERCASE_BIT: u8 = 0x20;

pub trait Replacer {
    /// Returns the text that is to stand for the token, or `None` to leave it.
    fn replace(&mut self, place: Place, token: &str, id: Option<&str>) -> Option<String>;
    fn note_blueprint(&mut self, url: &str);
}

/// An open object or array.
struct Container {
    context: Context,
    is_object: bool,
    expects_key: bool,
    /// The key of the value that comes next, and that value's context.
    key: Vec<u8>,
    value: Context,
    /// The ids seen so far, each after its key.
    ids: Vec<(Vec<u8>, String)>,
    /// Tokens whose id has not come yet.
    waiting: Vec<(Place, Range<usize>)>,
}

/// All positions count from the start of the reply.
pub struct Scanner {
    locations: Arc<[TokenLocation]>,
    /// The URLs at these places are reported, and left as they are.
    pub blueprints: Vec<BlueprintLocation>,
    root: Context,
    is_declared_json: bool,
    /// The body has shown itself to be no JSON.
    is_passing: bool,
    /// Input that has not gone out yet. It starts at `released`.
    held: BytesMut,
    released: usize,
    scanned: usize,
    /// Where the text of the open string starts.
    string_start: Option<usize>,
    containers: Vec<Container>,
    edits: Vec<(Range<usize>, String)>,
}

impl Scanner {
    /// Unless `is_declared_json`, a body that does not start like JSON passes unread.
    pub fn new(locations: Arc<[TokenLocation]>, redact: Redact, is_declared_json: bool) -> Self {
        Self {
            locations,
            blueprints: Vec::new(),
            root: Context::root(redact),
            is_declared_json,
            is_passing: false,
            held: BytesMut::new(),
            released: 0,
            scanned: 0,
            string_start: None,
            containers: Vec::new(),
            edits: Vec::new(),
        }
    }

    /// Whether `body`, if it is the whole reply, plainly holds nothing to replace. Most do not.
    pub fn can_skip(&self, body: &[u8]) -> bool {
        let has_rules = !self.locations.is_empty()
            || !self.blueprints.is_empty()
            || self.root.redaction != Redaction::Keep;
        self.scanned == 0 && !has_rules && !may_spell_token(body)
    }

    pub fn is_inside_json(&self) -> bool {
        !self.containers.is_empty()
    }

    /// Returns what can go out now.
    pub fn push(
        &mut self,
        input: &[u8],
        is_last: bool,
        replacer: &mut impl Replacer,
    ) -> Result<Bytes, Failure> {
        self.held.extend_from_slice(input);
        self.scan(replacer)?;
        if is_last {
            if self.string_start.is_some()
                && self
                    .containers
                    .last()
                    .is_some_and(|inner| self.may_be_secret(inner))
            {
                return Err(unconcealable("ends in the middle of a token"));
            }
            (0..self.containers.len())
                .for_each(|depth| self.replace_waiting(depth, true, replacer));
            return Ok(self.release(self.released + self.held.len()));
        }
        let waiting = self
            .containers
            .iter()
            .find_map(|container| Some(container.waiting.first()?.1.start));
        let open = self.string_start.filter(|_| self.needs_text());
        let output = self.release(waiting.or(open).unwrap_or(self.scanned));
        if self.held.len() > MAX_HELD_BYTES {
            return Err(unconcealable(
                "has over 4 MiB in one value that must be checked, or between a token and its id",
            ));
        }
        Ok(output)
    }

    fn scan(&mut self, replacer: &mut impl Replacer) -> Result<(), Failure> {
        let end = self.released + self.held.len();
        while self.scanned < end && !self.is_passing {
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
                    self.scanned += offset + 2;
                } else {
                    // The escaped byte comes with the next piece.
                    self.scanned += offset;
                    return Ok(());
                }
                continue;
            }
            // Inside a container, colons, numbers and literals say nothing about tokens.
            let matters = |byte: &u8| {
                self.containers.is_empty()
                    || matches!(byte, b'"' | b',' | b'{' | b'[' | b'}' | b']')
            };
            let Some(offset) = rest.iter().position(matters) else {
                break;
            };
            self.scanned += offset + 1;
            match (rest[offset], self.containers.last_mut()) {
                (bracket @ (b'{' | b'['), _) => self.open(bracket == b'{')?,
                (b'}' | b']', Some(_)) => {
                    self.replace_waiting(self.containers.len() - 1, true, replacer);
                    self.containers.pop();
                }
                (b',', Some(inner)) => inner.expects_key = inner.is_object,
                // White space, or a byte order mark.
                (b' ' | b'\t' | b'\r' | b'\n' | 0xEF | 0xBB | 0xBF, _) => {}
                (_, None) if !self.is_declared_json => self.is_passing = true,
                (b'"', _) => self.string_start = Some(self.scanned),
                _ => {}
            }
        }
        self.scanned = end;
        Ok(())
    }

    fn open(&mut self, is_object: bool) -> Result<(), Failure> {
        if self.containers.len() == MAX_DEPTH {
            return Err(unconcealable("is JSON nested more than 256 deep"));
        }
        let context = self
            .containers
            .last()
            .map_or(self.root, |parent| parent.value);
        let key = Vec::with_capacity(USUAL_KEY_BYTES);
        let ids = Vec::new();
        let waiting = Vec::new();
        self.containers.push(Container {
            context,
            is_object,
            expects_key: is_object,
            key,
            value: context,
            ids,
            waiting,
        });
        Ok(())
    }

    /// Whether the open string must be held until it ends.
    fn needs_text(&self) -> bool {
        let matters =
            |inner: &Container| inner.expects_key || self.is_id(inner) || self.may_be_secret(inner);
        self.containers.last().is_some_and(matters) || self.is_at_blueprint()
    }

    fn is_at_blueprint(&self) -> bool {
        self.blueprints
            .iter()
            .any(|location| self.is_at(&location.0))
    }

    fn may_be_secret(&self, inner: &Container) -> bool {
        !inner.expects_key
            && (self.token_place(inner).is_some() || inner.value.redaction.alters_text())
    }

    fn is_id(&self, inner: &Container) -> bool {
        matches!(&*inner.key, b"id" | b"package_id")
            || self
                .locations
                .iter()
                .any(|at| at.id.as_bytes() == inner.key)
    }

    /// `Some` if a string value in `inner` is a token now.
    fn token_place(&self, inner: &Container) -> Option<Place> {
        self.locations
            .iter()
            .position(|location| self.is_at(&location.steps))
            .map(Place::Listed)
            .or(inner.value.token)
    }

    fn is_token(&self, place: Place, span: &Range<usize>) -> bool {
        match place {
            Place::OtherToken => is_jwt(&unescape(raw(&self.held, self.released, span))),
            _ => !span.is_empty(),
        }
    }

    fn is_at(&self, steps: &[Step]) -> bool {
        let fits = |(step, container): (&Step, &Container)| match step {
            Step::Key(key) => container.is_object && key.as_bytes() == container.key,
            Step::Each => !container.is_object,
        };
        steps.len() == self.containers.len() && steps.iter().zip(&self.containers).rev().all(fits)
    }

    /// `span` is the text between the quotes.
    fn end_string(&mut self, span: Range<usize>, replacer: &mut impl Replacer) {
        let Some(depth) = self.containers.len().checked_sub(1) else {
            return;
        };
        let inner = &self.containers[depth];
        if !inner.expects_key && self.is_at_blueprint() {
            replacer.note_blueprint(&unescape(raw(&self.held, self.released, &span)));
        }
        if inner.expects_key {
            let raw = raw(&self.held, self.released, &span);
            let inner = &mut self.containers[depth];
            inner.key.clear();
            match raw.contains(&b'\\') {
                true => inner.key.extend_from_slice(unescape(raw).as_bytes()),
                false => inner.key.extend_from_slice(raw),
            }
            (inner.expects_key, inner.value) =
                (false, inner.context.member(&inner.key, depth == 0));
        } else if let Some(place) = self.token_place(inner)
            && self.is_token(place, &span)
        {
            self.containers[depth].waiting.push((place, span));
            self.replace_waiting(depth, false, replacer);
        } else if inner.value.redaction.alters_text() {
            let kept =
                inner
                    .value
                    .redaction
                    .apply(&unescape(raw(&self.held, self.released, &span)));
            self.edits.extend(kept.map(|kept| (span, escape(&kept))));
        } else if self.is_id(inner) && inner.ids.iter().all(|(key, _)| *key != inner.key) {
            let key = inner.key.clone();
            let id = unescape(raw(&self.held, self.released, &span));
            if is_usable_id(&id) {
                self.containers[depth].ids.push((key, id.into_owned()));
                self.replace_waiting(depth, false, replacer);
            }
        }
    }

    /// Replaces the container's tokens whose id has come, or all of them once it `has_ended`.
    fn replace_waiting(&mut self, depth: usize, has_ended: bool, replacer: &mut impl Replacer) {
        let Container {
            waiting,
            ids,
            is_object,
            ..
        } = &mut self.containers[depth];
        waiting.retain(|(place, span)| {
            let id_key = place.id_key(&self.locations).filter(|_| *is_object);
            let id = ids
                .iter()
                .find(|(key, _)| Some(&**key) == id_key.map(str::as_bytes))
                .map(|(_, id)| &**id);
            if id.is_none() && id_key.is_some() && !has_ended {
                return true;
            }
            let handle =
                replacer.replace(*place, &unescape(raw(&self.held, self.released, span)), id);
            self.edits
                .extend(handle.map(|handle| (span.clone(), handle)));
            false
        });
    }

    /// Returns the input up to `end`, with its edits made.
    fn release(&mut self, end: usize) -> Bytes {
        let mut input = self.held.split_to(end - self.released).freeze();
        let mut position = std::mem::replace(&mut self.released, end);
        self.edits.sort_by_key(|(span, _)| span.start);
        let due = self.edits.partition_point(|(span, _)| span.start < end);
        if due == 0 {
            return input;
        }
        let mut output = Vec::with_capacity(input.len());
        for (span, text) in self.edits.drain(..due) {
            output.extend_from_slice(&input[..span.start - position]);
            output.extend_from_slice(text.as_bytes());
            input.advance(span.end - position);
            position = span.end;
        }
        output.extend_from_slice(&input);
        output.into()
    }
}

/// Whether `body` has the word `token` in any letter case, or a `\u` escape that could stand for one of its letters.
fn may_spell_token(body: &[u8]) -> bool {
    // File lists and ids are full of the letter k, and each stops the search below. This pass has no early exit, so the
    // compiler can check 16 bytes at a time.
    let mut has_ok_or_escape = false;
    for (first, second) in body.iter().zip(body.get(1..).unwrap_or_default()) {
        let is_ok = (first | LOWERCASE_BIT == b'o') & (second | LOWERCASE_BIT == b'k');
        has_ok_or_escape |= is_ok | (*first == b'\\');
    }
    if !has_ok_or_escape {
        return false;
    }
    memchr::memchr3_iter(b'k', b'K', b'\\', body).any(|index| match body[index] {
        b'\\' => body.get(index + 1) == Some(&b'u'),
        _ => body
            .get(index.saturating_sub(2)..index + 3)
            .is_some_and(|word| word.eq_ignore_ascii_case(b"token")),
    })
}

fn raw<'a>(held: &'a [u8], released: usize, span: &Range<usize>) -> &'a [u8] {
    &held[span.start - released..span.end - released]
}

fn unescape(raw: &[u8]) -> Cow<'_, str> {
    let parsed = memchr::memchr(b'\\', raw)
        .map(|_| serde_json::from_slice::<String>(&[b"\"", raw, b"\""].concat()).ok());
    let plain = || str::from_utf8(raw).map_or_else(|_| String::from_utf8_lossy(raw), Cow::Borrowed);
    parsed.flatten().map_or_else(plain, Cow::Owned)
}

fn escape(text: &str) -> String {
    let quoted = serde_json::Value::from(text).to_string();
    quoted[1..quoted.len() - 1].to_owned()
}

fn unconcealable(fault: &str) -> Failure {
    Reason::ReplyNotConcealable.because(format!(
        "MASV's reply {fault}, so the proxy cannot be sure to keep tokens out of it. Ask for less at a time; the call \
         itself may have taken effect."
    ))
}
