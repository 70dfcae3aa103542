use std::convert::Infallible;

use axum::body::Body;
use futures_util::stream;
use proptest::prelude::*;
use tar::Builder;

use super::*;

type Contents = Vec<(String, Option<Vec<u8>>)>;

/// Reads `tar` as it arrives in pieces of `piece_bytes`.
fn unpack(tar: &[u8], piece_bytes: usize) -> Result<Contents, String> {
    let pieces: Vec<_> = tar.chunks(piece_bytes).map(|piece| Ok::<_, Infallible>(piece.to_vec())).collect();
    let mut body = Incoming::new(Body::from_stream(stream::iter(pieces)), Duration::MAX);
    let read_all = async {
        let (mut reader, mut contents) = (Reader::default(), Vec::new());
        while let Some(entry) = reader.next(&mut body).await? {
            let data = read(&mut body, entry.size.unwrap_or(0).min(1 << 20) as usize).await?;
            contents.push((entry.path, entry.size.map(|_| data)));
        }
        Ok(contents)
    };
    let runtime = tokio::runtime::Builder::new_current_thread().enable_time().build().unwrap();
    runtime.block_on(read_all).map_err(|failure: Failure| failure.detail)
}

/// With `uses_pax`, each name is in a pax header, beside a binary attribute.
fn pack(contents: &Contents, uses_pax: bool) -> Vec<u8> {
    let mut builder = Builder::new(Vec::new());
    for (path, data) in contents {
        let mut header = if uses_pax { Header::new_ustar() } else { Header::new_gnu() };
        header.set_entry_type(if data.is_some() { EntryType::Regular } else { EntryType::Directory });
        let data = data.as_deref().unwrap_or_default();
        header.set_size(data.len() as u64);
        if uses_pax {
            builder.append_pax_extensions([("SCHILY.xattr.a", &b"\n\0 9 =\n"[..]), ("path", path.as_bytes())]).unwrap();
        }
        builder.append_data(&mut header, if uses_pax { "short" } else { path }, data).unwrap();
    }
    builder.into_inner().unwrap()
}

fn contents() -> impl Strategy<Value = Contents> {
    let data = prop::option::of(prop::sample::select(vec![0, 1, 511, 512, 513]).prop_map(|size| vec![7; size]));
    prop::collection::vec(("[aé]{1,90}(/[bé ]{1,90}){0,2}", data), 0..4)
}

/// Bytes for the name, the size and time, the type, and the name's prefix.
fn header_changes() -> impl Strategy<Value = Vec<(usize, u8)>> {
    let at = prop_oneof![0..4usize, 124..148usize, Just(156), 345..349usize];
    let byte = prop_oneof![prop::sample::select(b"\0 ./0157KLSx\x80\xff".to_vec()), any::<u8>()];
    prop::collection::vec((at, byte), 1..4)
}

fn unpack_with_crate(tar: &[u8]) -> Option<Vec<(String, Vec<u8>)>> {
    let read = |entry: std::io::Result<tar::Entry<_>>| {
        let (mut entry, mut data) = (entry.ok()?, Vec::new());
        std::io::copy(&mut entry, &mut data).ok()?;
        Some((path::check(str::from_utf8(&entry.path_bytes()).ok()?).ok()?, data))
    };
    tar::Archive::new(tar).entries().ok()?.map(read).collect()
}

fn lone_header(kind: EntryType, size: u64) -> Vec<u8> {
    let mut header = Header::new_gnu();
    header.set_path("odd").unwrap();
    header.set_entry_type(kind);
    header.set_size(size);
    header.set_cksum();
    header.as_bytes().to_vec()
}

#[test]
fn what_is_no_plain_file_is_refused_by_name() {
    use EntryType::*;
    for kind in [Symlink, Link, Char, Block, Fifo, GNUSparse, EntryType::new(b'V')] {
        assert!(unpack(&lone_header(kind, 0), 512).unwrap_err().contains("\"odd\""), "{kind:?}");
    }
    let mut sparse = Builder::new(Vec::new());
    sparse.append_pax_extensions([("GNU.sparse.major", &b"1"[..]), ("GNU.sparse.name", b"disk.img")]).unwrap();
    sparse.get_mut().extend(lone_header(Regular, 0));
    assert!(unpack(sparse.get_ref(), 512).unwrap_err().contains("\"disk.img\", which is stored as a sparse"));
}

#[test]
fn a_huge_name_is_refused_before_it_is_read() {
    assert!(unpack(&lone_header(EntryType::GNULongName, 1 << 40), 512).unwrap_err().contains("over 1 MiB"));
    assert!(unpack(&lone_header(EntryType::XHeader, 0).repeat(3000), 512).unwrap_err().contains("over 1 MiB"));
}

#[test]
fn a_pax_size_overrides_the_header() {
    let mut builder = Builder::new(Vec::new());
    builder.append_pax_extensions([("size", &b"512"[..])]).unwrap();
    builder.get_mut().extend([lone_header(EntryType::Regular, 0), vec![7; 512]].concat());
    assert_eq!(unpack(&builder.into_inner().unwrap(), 100), Ok(vec![("odd".into(), Some(vec![7; 512]))]));
}

#[test]
fn a_second_tar_behind_the_first_is_refused() {
    let tar = pack(&vec![("a".into(), Some(vec![1]))], false);
    assert!(unpack(&tar.repeat(2), 512).unwrap_err().contains("after its end"));
}

proptest! {
    #![proptest_config(crate::seeded())]

    #[test]
    fn a_tar_is_read_alike_in_any_pieces(contents in contents(), uses_pax: bool, piece_bytes in 1..2000usize) {
        prop_assert_eq!(unpack(&pack(&contents, uses_pax), piece_bytes), Ok(contents));
    }

    #[test]
    fn a_tar_that_is_cut_anywhere_is_refused(
        contents in contents(), uses_pax: bool, cut: prop::sample::Index, at_a_block: bool,
    ) {
        let tar = pack(&contents, uses_pax);
        let length = cut.index(tar.len());
        let length = if at_a_block { length - length % BLOCK } else { length };
        prop_assert!(unpack(&tar[..length], 700).is_err());
    }

    #[test]
    fn a_damaged_tar_yields_only_safe_paths(
        contents in contents(), uses_pax: bool, at: prop::sample::Index, byte in prop::sample::select(b"\0\n /9=\\\xff".to_vec()),
    ) {
        let mut tar = pack(&contents, uses_pax);
        let at = at.index(tar.len());
        tar[at] = byte;
        for (path, _) in unpack(&tar, 700).unwrap_or_default() {
            prop_assert_eq!(path::check(&path), Ok(path.clone()));
        }
    }

    #[test]
    fn a_forged_header_is_refused_or_read_as_the_tar_crate_reads_it(
        contents in contents(), block: prop::sample::Index, changes in header_changes(), is_ustar: bool,
    ) {
        let mut tar = pack(&contents, false);
        let headers: Vec<_> = tar.chunks_mut(BLOCK).filter(|block| block[257..].starts_with(b"ustar")).collect();
        let count = headers.len().max(1);
        if let Some(block) = headers.into_iter().nth(block.index(count)) {
            if is_ustar {
                block[257..265].copy_from_slice(b"ustar\x0000");
            }
            changes.into_iter().for_each(|(at, byte)| block[at] = byte);
            let mut header = Header::from_byte_slice(block).clone();
            header.set_cksum();
            block.copy_from_slice(header.as_bytes());
        }
        if let Ok(ours) = unpack(&tar, 700) {
            let ours: Vec<_> = ours.into_iter().map(|(path, data)| (path, data.unwrap_or_default())).collect();
            prop_assert_eq!(Some(ours), unpack_with_crate(&tar));
        }
    }

    #[test]
    fn any_pax_data_is_read_or_refused(data in "([0-9]{0,2} ?(path|size|x)?=?[0-9a\n]{0,6}\n?){0,3}") {
        let mut overrides = Overrides::default();
        if overrides.read_pax(data.as_bytes()).is_some() {
            prop_assert!(data.is_empty() || data.ends_with('\n'));
            prop_assert!(overrides.size.is_none() || data.contains("size="));
        }
    }
}
