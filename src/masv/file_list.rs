//! Reads MASV's list of a package's files item by item, so that the whole JSON is never in memory.
//! [`ListReader`] works for any JSON array, so the proxy also uses it for a portal's packages.

use serde::Deserialize;
use serde::de::DeserializeOwned;

use crate::failure::{Failure, Reason};

/// Limits the JSON of one item, so that an endless item cannot fill the memory.
const MAX_ITEM_BYTES: usize = 1 << 20;
const NULL: &[u8] = b"null";

/// Describes a file or a folder in MASV's list. The name and the path come from whoever uploaded
/// the package, and must not be trusted.
#[derive(Deserialize)]
pub struct ListedFile {
    pub id: String,
    kind: Option<String>,
    pub name: Option<String>,
    /// Holds the folder that contains the item.
    path: Option<String>,
    pub size: Option<u64>,
    pub last_modified: Option<String>,
    pub virus_detected: Option<bool>,
    /// Says whether the file's upload has been finalized, or is `None` if MASV does not say.
    pub completed: Option<bool>,
}

impl ListedFile {
    /// Returns the folder and the name joined by a slash, as they were uploaded and without any
    /// check.
    pub fn raw_path(&self) -> String {
        let name = self.name.as_deref().unwrap_or_default();
        match self.path.as_deref().unwrap_or_default() {
            "" => name.to_owned(),
            folder => format!("{}/{name}", folder.strip_suffix('/').unwrap_or(folder)),
        }
    }

    pub fn is_folder(&self) -> bool {
        self.kind.as_deref() == Some("directory")
    }

    /// Returns whether the item is a zip of the package that MASV itself has added to the list.
    pub fn is_zip(&self) -> bool {
        self.kind
            .as_ref()
            .is_some_and(|kind| kind.starts_with("zip"))
    }
}

/// Says which part of the JSON array the reader expects next.
#[derive(Clone, Copy, Default, PartialEq)]
enum ArrayPosition {
    /// The opening `[` comes next.
    #[default]
    Start,
    /// An item or the closing `]` comes next.
    BeforeItem,
    /// A comma or the closing `]` comes next.
    AfterItem,
    /// The array has ended.
    End,
}

/// Parses a JSON array that arrives in pieces. The reader handles the brackets and commas, and
/// leaves each item to serde.
#[derive(Default)]
pub struct ListReader {
    buffer: Vec<u8>,
    /// Counts the bytes at the start of `buffer` that have been parsed.
    consumed: usize,
    position: ArrayPosition,
}

impl ListReader {
    /// Adds the next piece of the reply.
    pub fn push(&mut self, piece: &[u8]) {
        self.buffer.drain(..self.consumed);
        self.consumed = 0;
        self.buffer.extend_from_slice(piece);
    }

    /// Fails unless the end of the array has been read.
    pub fn finish(&self) -> Result<(), Failure> {
        let cut_off = "MASV's list of the package's files was cut off. Try again.";
        if self.position == ArrayPosition::End {
            Ok(())
        } else {
            Err(Reason::UpstreamInterrupted.because(cut_off))
        }
    }

    /// Returns the next item, or `None` if the bytes so far hold no further complete item.
    pub fn next_item<T: DeserializeOwned>(&mut self) -> Result<Option<T>, Failure> {
        use ArrayPosition::{AfterItem, BeforeItem, End, Start};
        loop {
            let rest = self.buffer[self.consumed..].trim_ascii_start();
            self.consumed = self.buffer.len() - rest.len();
            match (self.position, rest) {
                (_, []) => return Ok(None),
                (Start, [b'[', ..]) | (AfterItem, [b',', ..]) => self.advance(1, BeforeItem),
                (BeforeItem | AfterItem, [b']', ..]) => self.advance(1, End),
                // `null` counts as an empty list, because a server written in Go may send it so.
                (Start, _) if rest.starts_with(NULL) => self.advance(NULL.len(), End),
                // Only a part of `null` has arrived so far.
                (Start, _) if NULL.starts_with(rest) => return Ok(None),
                (BeforeItem, _) => return self.parse_item(),
                _ => return Err(unexpected_form()),
            }
        }
    }

    /// Parses the item at the current position. Returns `None` if the item is still incomplete.
    fn parse_item<T: DeserializeOwned>(&mut self) -> Result<Option<T>, Failure> {
        let rest = &self.buffer[self.consumed..];
        // A piece may end in the middle of a number, as in `1.` or `2e-`. serde would report a
        // syntax error there, although the number is only incomplete. So such trailing characters
        // are hidden from serde until the next piece arrives.
        let visible_length = rest
            .iter()
            .rposition(|byte| !b"-+.eE".contains(byte))
            .map_or(0, |last| last + 1);
        // serde's iterator parses one value, tolerates what follows, and tells where the value
        // ended.
        let mut items = serde_json::Deserializer::from_slice(&rest[..visible_length]).into_iter();
        match items.next() {
            Some(Ok(item)) => {
                let length = items.byte_offset();
                self.advance(length, ArrayPosition::AfterItem);
                Ok(Some(item))
            }
            Some(Err(error)) if error.is_eof() && rest.len() <= MAX_ITEM_BYTES => Ok(None),
            _ => Err(unexpected_form()),
        }
    }

    fn advance(&mut self, parsed_bytes: usize, next_position: ArrayPosition) {
        self.consumed += parsed_bytes;
        self.position = next_position;
    }
}

/// Returns the failure for a malformed list. Serde's message is left out, because it quotes the
/// reply.
fn unexpected_form() -> Failure {
    Reason::UpstreamError
        .because("MASV's list of the package's files has an unexpected form. Report this.")
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Feeds `json` to a reader in pieces, and returns the ids of the items, or `None` if the
    /// reader fails.
    fn ids(json: &str, piece_bytes: usize) -> Option<Vec<String>> {
        let mut reader = ListReader::default();
        let mut ids = Vec::new();
        for piece in json.as_bytes().chunks(piece_bytes) {
            reader.push(piece);
            while let Some(listed) = reader.next_item::<ListedFile>().ok()? {
                ids.push(listed.id);
            }
        }
        reader.finish().is_ok().then_some(ids)
    }

    #[test]
    fn a_list_is_read_alike_in_any_pieces_and_never_when_it_is_cut() {
        let json = concat!(
            r#" [ {"id": "é]\"\ud83c\udfac", "size": 120, "x": [-1.5e+3, {"y": null}], "#,
            r#""completed": true} , {"id":"2"}]"#,
        );
        for length in 1..json.len() {
            assert_eq!(ids(json, length).unwrap(), ["é]\"🎬", "2"], "{length}");
            assert_eq!(
                ids(&json[..json.floor_char_boundary(length)], 7),
                None,
                "{length}"
            );
        }
        assert_eq!(ids("null\n", 1), Some(vec![]));
        assert_eq!(ids("[]", 1), Some(vec![]));
        for json in ["", "{}", "[1]", r#"[{"id":"1"}{"id":"2"}]"#, "[][]"] {
            assert_eq!(ids(json, 3), None, "{json}");
        }
    }
}
