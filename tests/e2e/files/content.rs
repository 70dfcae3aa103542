//! Files and tars to send, for the tests, the soak and the benchmark.

use std::collections::BTreeMap;
use std::io::Read;

use tar::{Archive, Builder, EntryType, Header};

pub const MTIME: u64 = 1_000_000_000;

/// By path. A folder's path ends with a slash, and it has no bytes.
pub type Folder = BTreeMap<String, Vec<u8>>;

/// Bytes that repeat with a prime period, so that a part in the wrong place shows.
pub fn noise(length: usize, seed: u64) -> Vec<u8> {
    let mut state = seed;
    let next = |_| {
        state = state
            .wrapping_mul(6_364_136_223_846_793_005)
            .wrapping_add(1_442_695_040_888_963_407);
        (state >> 56) as u8
    };
    let period: Vec<u8> = (0..length.min(65_521)).map(next).collect();
    let mut bytes = period.repeat(length.div_ceil(65_521));
    bytes.truncate(length);
    bytes
}

pub fn pack(folder: &Folder) -> Vec<u8> {
    let mut builder = Builder::new(Vec::new());
    for (path, bytes) in folder {
        let mut header = Header::new_gnu();
        header.set_entry_type(if path.ends_with('/') {
            EntryType::Directory
        } else {
            EntryType::Regular
        });
        header.set_size(bytes.len() as u64);
        header.set_mtime(MTIME);
        builder.append_data(&mut header, path, &bytes[..]).unwrap();
    }
    builder.into_inner().unwrap()
}

pub fn unpack(tar: &[u8]) -> Folder {
    let mut folder = Folder::new();
    for entry in Archive::new(tar).entries().unwrap() {
        let mut entry = entry.unwrap();
        let mut bytes = Vec::new();
        entry.read_to_end(&mut bytes).unwrap();
        let path = String::from_utf8(entry.path_bytes().into_owned()).unwrap();
        assert!(folder.insert(path, bytes).is_none(), "a path comes twice");
    }
    folder
}

/// Nested and empty folders, an empty file, and names that need escaping or a long header.
pub fn dailies(large_bytes: usize) -> Folder {
    let long = format!("dailies/day 1/{}.txt", "long name ".repeat(20));
    let files = [
        ("dailies/", 0),
        ("dailies/a.mov", large_bytes),
        ("dailies/day 1/", 0),
        ("dailies/day 1/10:30 é 映画 #1 100% a+b&c'd?.wav", 513),
        ("dailies/day 1/empty", 0),
        (&long, 512),
        ("dailies/unused/", 0),
    ];
    (1..)
        .zip(files)
        .map(|(seed, (path, length))| (path.to_owned(), noise(length, seed)))
        .collect()
}
