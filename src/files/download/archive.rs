//! A folder as a tar stream, whose length is known before it starts.

use std::sync::Arc;
use std::time::SystemTime;

use bytes::Bytes;
use tar::{Builder, EntryType, Header};

use super::object::{Object, refuse_infected};
use super::read_ahead::Segment;
use crate::failure::{Failure, Reason};
use crate::files::context::Context;
use crate::files::tree::{File, Tree};

const BLOCK: u64 = 512;
static END_OF_ARCHIVE: [u8; 1024] = [0; 1024];

pub struct Archive {
    context: Context,
    package: String,
    /// Paths are relative to the folder. A folder has no `File`.
    entries: Vec<(String, Option<File>)>,
    length: u64,
}

impl Archive {
    pub fn new(context: &Context, package: &str, folder: &str, tree: &Tree) -> Result<Self, Failure> {
        let (mut entries, mut length) = (Vec::new(), END_OF_ARCHIVE.len() as u64);
        for (path, node) in tree.below(folder) {
            let file = node.file();
            file.map_or(Ok(()), |file| refuse_infected(path, file))?;
            let padded = file.map_or(0, |file| file.size).checked_next_multiple_of(BLOCK);
            length = padded
                .and_then(|padded| length.checked_add(padded)?.checked_add(header(path, file).len() as u64))
                .ok_or_else(|| {
                    Reason::UpstreamError.because("MASV lists a file of an impossible size. Report this.")
                })?;
            entries.push((path.to_owned(), file.cloned()));
        }
        Ok(Self { context: context.clone(), package: package.to_owned(), entries, length })
    }

    pub fn length(&self) -> u64 {
        self.length
    }

    /// Gets the first file's blueprint at once, so that a client that may not download gets an error, not a cut tar.
    pub async fn into_segments(self) -> Result<impl Iterator<Item = Segment> + Send + 'static, Failure> {
        let Self { context, package, entries, .. } = self;
        let object = move |path: &str, file: &File| Arc::new(Object::new(&context, &package, path, file));
        let mut first = entries.iter().find_map(|(path, file)| Some(object(path, file.as_ref()?)));
        if let Some(first) = &first {
            first.blueprint().await?;
        }
        let segments = entries.into_iter().flat_map(move |(path, file)| {
            let mut segments = vec![Segment::Literal(header(&path, file.as_ref()))];
            if let Some(file) = file {
                let padding = (file.size.next_multiple_of(BLOCK) - file.size) as usize;
                segments.push(Segment::Stored(first.take().unwrap_or_else(|| object(&path, &file)), 0..file.size));
                segments.push(Segment::Literal(Bytes::from_static(&END_OF_ARCHIVE[..padding])));
            }
            segments
        });
        Ok(segments.chain([Segment::Literal(Bytes::from_static(&END_OF_ARCHIVE))]))
    }
}

/// In GNU's format, which takes long names and files of over 8 GiB.
fn header(path: &str, file: Option<&File>) -> Bytes {
    let modified = file.and_then(|file| file.modified).unwrap_or_else(SystemTime::now);
    let mut header = Header::new_gnu();
    header.set_entry_type(if file.is_some() { EntryType::Regular } else { EntryType::Directory });
    header.set_mode(if file.is_some() { 0o644 } else { 0o755 });
    header.set_uid(0);
    header.set_gid(0);
    header.set_size(file.map_or(0, |file| file.size));
    header.set_mtime(modified.duration_since(SystemTime::UNIX_EPOCH).unwrap_or_default().as_secs());
    let mut builder = Builder::new(Vec::new());
    let path = if file.is_some() { path.to_owned() } else { format!("{path}/") };
    // With no data, the builder writes the header alone.
    builder.append_data(&mut header, path, std::io::empty()).expect("the tree holds only safe paths");
    std::mem::take(builder.get_mut()).into()
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;
    use crate::files::path::make_safe;

    proptest! {
        #![proptest_config(crate::seeded())]

        #[test]
        fn any_safe_path_and_size_can_be_read_back(raw in r"a(/|\.|\.\.|é|a| |x{48}|x{95}){0,16}", size in 0..1u64 << 50) {
            let path = make_safe(&raw);
            let bytes = header(&path, Some(&File { id: String::new(), size, modified: None, is_infected: false }));
            let mut archive = tar::Archive::new(&bytes[..]);
            let entry = archive.entries().unwrap().next().unwrap().unwrap();
            prop_assert_eq!((&*entry.path_bytes(), entry.size()), (path.as_bytes(), size));
            prop_assert_eq!(entry.raw_file_position(), bytes.len() as u64);
        }
    }
}
