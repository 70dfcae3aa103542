//! The one place that reads files, as people and their editors save them.

use std::collections::BTreeMap;
use std::io::{self, Read};
use std::path::{Path, PathBuf};

use encoding_rs::{Encoding, UTF_8, UTF_16BE, UTF_16LE};
use secrecy::SecretString;

const MAX_FILE_BYTES: u64 = 4 << 20;

/// What was read, so that a change can be noticed. Has no `Debug`: it holds secrets.
#[derive(Clone, Default)]
pub struct Files {
    /// `None` for a file that could not be read.
    regular: BTreeMap<PathBuf, Option<Vec<u8>>>,
    pipes: BTreeMap<PathBuf, Vec<u8>>,
}

impl Files {
    pub(super) fn pipes(&self) -> Self {
        Self { pipes: self.pipes.clone(), ..Self::default() }
    }

    pub fn is_empty(&self) -> bool {
        self.regular.is_empty()
    }

    /// Compares contents, since a swapped symlink or a quick edit need not change a file's time.
    pub fn have_changed(&self) -> bool {
        self.regular.iter().any(|(path, content)| read(path).ok() != *content)
    }

    fn bytes(&mut self, path: &Path) -> io::Result<Vec<u8>> {
        if let Some(bytes) = self.pipes.get(path) {
            return Ok(bytes.clone());
        }
        let is_pipe = path.metadata().is_ok_and(|metadata| !metadata.is_file() && !metadata.is_dir());
        let bytes = read(path);
        match &bytes {
            Ok(bytes) if is_pipe => drop(self.pipes.insert(path.into(), bytes.clone())),
            _ => drop(self.regular.insert(path.into(), bytes.as_ref().ok().cloned())),
        }
        bytes
    }

    /// `place` is the setting or variable that named the file.
    pub(super) fn text(&mut self, place: &str, path: &Path) -> Result<String, String> {
        let bytes = self.bytes(path).map_err(|error| format!("{place}: cannot read {}: {error}", path.display()))?;
        decode(&bytes)
            .ok_or_else(|| format!("{place}: {} is neither UTF-8 nor UTF-16. Save it as UTF-8", path.display()))
    }

    /// A secret that is given either directly or as a file of one line.
    pub(super) fn secret(
        &mut self,
        name: &str,
        direct: &Option<SecretString>,
        file: &Option<PathBuf>,
    ) -> Result<Option<SecretString>, String> {
        let place = format!("{name}{}", if name.starts_with("MASV_") { "_FILE" } else { "_file" });
        let path = match (direct, file) {
            (Some(_), Some(_)) => return Err(format!("both {name} and {place} are set. Keep one")),
            (direct, None) => return Ok(direct.clone()),
            (None, Some(path)) => path,
        };
        // What is no file may be the secret itself, put in the wrong place.
        let looks_like_path = path.is_absolute() || path.starts_with(".") || path.starts_with("..");
        if !looks_like_path && !path.exists() {
            self.regular.insert(path.clone(), None);
            return Err(format!("{place} names no existing file. It takes a path; the secret itself goes in {name}"));
        }
        let text = self.text(&place, path)?;
        let mut lines = text.split(['\r', '\n']).filter(|line| !line.trim().is_empty());
        match (lines.next(), lines.next()) {
            (Some(line), None) => Ok(Some(line.into())),
            (None, _) => Err(format!("{place}: {} is empty. Put the secret in it, on one line", path.display())),
            (Some(_), Some(_)) => {
                Err(format!("{place}: {} has several lines. It must hold the secret alone", path.display()))
            }
        }
    }
}

fn read(path: &Path) -> io::Result<Vec<u8>> {
    let mut bytes = Vec::new();
    std::fs::File::open(path)?.take(MAX_FILE_BYTES + 1).read_to_end(&mut bytes)?;
    if bytes.len() as u64 > MAX_FILE_BYTES {
        return Err(io::Error::other("it is over 4 MiB"));
    }
    Ok(bytes)
}

fn decode(bytes: &[u8]) -> Option<String> {
    let (encoding, mark) = Encoding::for_bom(bytes).unwrap_or(match bytes {
        [_, 0, ..] => (UTF_16LE, 0),
        [0, _, ..] => (UTF_16BE, 0),
        _ => (UTF_8, 0),
    });
    let text = encoding.decode_without_bom_handling_and_without_replacement(&bytes[mark..])?;
    (!text.contains('\0')).then(|| text.trim_start_matches('\u{feff}').replace("\r\n", "\n").replace('\r', "\n"))
}
