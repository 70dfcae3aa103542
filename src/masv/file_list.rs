//! Reading MASV's file list item by item, so that its JSON is never in memory as a whole.

use serde::Deserialize;
use serde::de::DeserializeOwned;

use crate::failure::{Failure, Reason};

const MAX_ITEM_BYTES: usize = 1 << 20;

/// Strangers write its name and path.
#[derive(Deserialize)]
pub struct Listed {
    pub id: String,
    kind: Option<String>,
    pub name: Option<String>,
    path: Option<String>,
    pub size: Option<u64>,
    pub last_modified: Option<String>,
    pub virus_detected: Option<bool>,
    pub completed: Option<bool>,
}

impl Listed {
    /// Folder and name together, as they were uploaded.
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

    /// MASV adds zips of its own.
    pub fn is_zip(&self) -> bool {
        self.kind
            .as_ref()
            .is_some_and(|kind| kind.starts_with("zip"))
    }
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
pub struct ListReader {
    buffer: Vec<u8>,
    used: usize,
    place: Place,
}

impl ListReader {
    pub fn push(&mut self, piece: &[u8]) {
        self.buffer.drain(..std::mem::take(&mut self.used));
        self.buffer.extend_from_slice(piece);
    }

    pub fn finish(&self) -> Result<(), Failure> {
        let cut_off = "MASV's list of the package's files was cut off. Try again.";
        if self.place == Place::End {
            Ok(())
        } else {
            Err(Reason::UpstreamInterrupted.because(cut_off))
        }
    }

    /// Returns `None` when it needs more bytes. Serde's message is left out, since it quotes the reply.
    pub fn next_item<T: DeserializeOwned>(&mut self) -> Result<Option<T>, Failure> {
        let unexpected = || {
            Reason::UpstreamError
                .because("MASV's list of the package's files has an unexpected form. Report this.")
        };
        loop {
            let rest = self.buffer[self.used..].trim_ascii_start();
            self.used = self.buffer.len() - rest.len();
            let (length, place) = match (self.place, rest) {
                (_, []) => return Ok(None),
                (Place::Start, [b'[', ..]) | (Place::AfterItem, [b',', ..]) => {
                    (1, Place::BeforeItem)
                }
                (Place::BeforeItem | Place::AfterItem, [b']', ..]) => (1, Place::End),
                // Go writes an empty list so.
                (Place::Start, [b'n', b'u', b'l', b'l', ..]) => (4, Place::End),
                (Place::Start, _) if b"null".starts_with(rest) => return Ok(None),
                (Place::BeforeItem, _) => {
                    // Serde takes a number that is cut after its sign, point or exponent for a wrong one.
                    let end = rest
                        .iter()
                        .rposition(|byte| !b"-+.eE".contains(byte))
                        .map_or(0, |last| last + 1);
                    let mut items = serde_json::Deserializer::from_slice(&rest[..end]).into_iter();
                    return match items.next() {
                        Some(Ok(listed)) => {
                            (self.used, self.place) =
                                (self.used + items.byte_offset(), Place::AfterItem);
                            Ok(Some(listed))
                        }
                        Some(Err(error)) if error.is_eof() && rest.len() <= MAX_ITEM_BYTES => {
                            Ok(None)
                        }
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
        let mut reader = ListReader::default();
        let mut ids = Vec::new();
        for piece in json.as_bytes().chunks(piece_bytes) {
            reader.push(piece);
            while let Some(listed) = reader.next_item::<Listed>().ok()? {
                ids.push(listed.id);
            }
        }
        reader.finish().is_ok().then_some(ids)
    }

    #[test]
    fn a_list_is_read_alike_in_any_pieces_and_never_when_it_is_cut() {
        let json = r#" [ {"id": "é]\"\ud83c\udfac", "size": 120, "x": [-1.5e+3, {"y": null}], "completed": true} , {"id":"2"}]"#;
        for length in 1..json.len() {
            assert_eq!(ids(json, length).unwrap(), ["é]\"🎬", "2"], "{length}");
            assert_eq!(
                ids(&json[..json.floor_char_boundary(length)], 7),
                None,
                "{length}"
            );
        }
        assert_eq!(
            (ids("null\n", 1), ids("[]", 1)),
            (Some(vec![]), Some(vec![]))
        );
        for json in ["", "{}", "[1]", r#"[{"id":"1"}{"id":"2"}]"#, "[][]"] {
            assert_eq!(ids(json, 3), None, "{json}");
        }
    }
}
