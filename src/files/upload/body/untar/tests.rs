//! Tests the tar reader with handmade, generated and damaged archives.

use std::convert::Infallible;
use std::io::Write;
use std::time::Duration;

use axum::body::Body;
use futures_util::stream;
use proptest::prelude::*;
use tar::{Builder, EntryType, Header};

use super::*;
use crate::files::dates;

/// Lists the paths in a tar, each with a file's bytes or with `None` for a folder.
type Contents = Vec<(String, Option<Vec<u8>>)>;

fn block_on<T>(work: impl Future<Output = Result<T, Failure>>) -> Result<T, String> {
    let runtime = tokio::runtime::Builder::new_current_thread()
        .enable_time()
        .build()
        .unwrap();
    runtime.block_on(work).map_err(|failure| failure.detail)
}

/// Reads `tar` as it arrives from a pipe in pieces of `piece_bytes`.
fn read_all(tar: &[u8], piece_bytes: usize) -> Result<Vec<(TarEntry, Vec<u8>)>, String> {
    let pieces: Vec<_> = tar
        .chunks(piece_bytes)
        .map(|piece| Ok::<_, Infallible>(piece.to_vec()))
        .collect();
    let mut tar = Tar::new(Incoming::new(
        Body::from_stream(stream::iter(pieces)),
        Duration::MAX,
    ));
    block_on(async {
        let mut entries = Vec::new();
        while let Some(entry) = tar.next().await? {
            let mut data = Vec::new();
            while data.len() < 1 << 20
                && let Some(piece) = tar.read(700).await?
            {
                data.extend(piece);
            }
            entries.push((entry, data));
        }
        Ok(entries)
    })
}

fn unpack(tar: &[u8], piece_bytes: usize) -> Result<Contents, String> {
    let entries = read_all(tar, piece_bytes)?.into_iter();
    Ok(entries
        .map(|(entry, data)| (entry.path, entry.size.map(|_| data)))
        .collect())
}

fn gzip(bytes: &[u8]) -> Vec<u8> {
    let mut encoder = flate2::write::GzEncoder::new(Vec::new(), flate2::Compression::fast());
    encoder.write_all(bytes).unwrap();
    encoder.finish().unwrap()
}

/// Returns one tar member: a header with exactly this type and name, and the padded data.
fn member(kind: u8, name: &str, data: &[u8]) -> Vec<u8> {
    changed_member(kind, name, data, |_| {})
}

/// Returns a member like `member` does, but lets `change` edit the header first.
fn changed_member(kind: u8, name: &str, data: &[u8], change: impl FnOnce(&mut Header)) -> Vec<u8> {
    let mut header = Header::new_gnu();
    header.as_old_mut().name[..name.len()].copy_from_slice(name.as_bytes());
    header.set_entry_type(EntryType::new(kind));
    header.set_size(data.len() as u64);
    change(&mut header);
    header.set_cksum();
    [
        header.as_bytes(),
        data,
        &vec![0; data.len().next_multiple_of(BLOCK) - data.len()],
    ]
    .concat()
}

/// Returns a pax header that holds `records`.
fn pax(kind: u8, records: &[(&str, &str)]) -> Vec<u8> {
    let record = |(key, value): &(&str, &str)| {
        format!("{:09} {key}={value}\n", key.len() + value.len() + 12)
    };
    member(
        kind,
        "PaxHeader",
        records.iter().map(record).collect::<String>().as_bytes(),
    )
}

fn tar_of(members: &[Vec<u8>]) -> Vec<u8> {
    [members.concat(), vec![0; 1024]].concat()
}

/// Returns the same sparse file in each of GNU's four formats. The file has 10 bytes, with `ab` at
/// offset 2 and `c` at offset 7.
fn sparse_tars() -> [Vec<u8>; 4] {
    let old = changed_member(b'S', "disk", b"", |header| {
        header.set_size(3);
        let header = header.as_gnu_mut().unwrap();
        header.set_real_size(10);
        header.set_is_extended(true);
        header.sparse[0].set_offset(2);
        header.sparse[0].set_length(2);
    });
    let mut more = tar::GnuExtSparseHeader::new();
    more.sparse_mut()[0].set_offset(7);
    more.sparse_mut()[0].set_length(1);
    let size = ("GNU.sparse.size", "10");
    let name = ("GNU.sparse.name", "disk");
    let data = member(b'0', "disk", b"abc");
    let offset = "GNU.sparse.offset";
    let length = "GNU.sparse.numbytes";
    let version_1 = [
        ("GNU.sparse.major", "1"),
        name,
        ("GNU.sparse.realsize", "10"),
        ("path", "GNUSparseFile.0/disk"),
    ];
    [
        tar_of(&[old, more.as_bytes().to_vec(), data[BLOCK..].to_vec()]),
        tar_of(&[
            pax(
                b'x',
                &[
                    size,
                    (offset, "2"),
                    (length, "2"),
                    (offset, "7"),
                    (length, "1"),
                ],
            ),
            data.clone(),
        ]),
        tar_of(&[
            pax(b'x', &[size, name, ("GNU.sparse.map", "2,2,7,1,10,0")]),
            data,
        ]),
        tar_of(&[
            pax(b'x', &version_1),
            member(
                b'0',
                "x",
                format!("{:\0<512}abc", "2\n2\n2\n7\n1\n").as_bytes(),
            ),
        ]),
    ]
}

/// Builds a tar with the `tar` crate. With `uses_pax`, each name is in a pax header, beside a
/// binary attribute.
fn pack(contents: &Contents, uses_pax: bool) -> Vec<u8> {
    let mut builder = Builder::new(Vec::new());
    for (path, data) in contents {
        let mut header = if uses_pax {
            Header::new_ustar()
        } else {
            Header::new_gnu()
        };
        header.set_entry_type(if data.is_some() {
            EntryType::Regular
        } else {
            EntryType::Directory
        });
        let data = data.as_deref().unwrap_or_default();
        header.set_size(data.len() as u64);
        if uses_pax {
            builder
                .append_pax_extensions([
                    ("SCHILY.xattr.a", &b"\n\0 9 =\n"[..]),
                    ("path", path.as_bytes()),
                ])
                .unwrap();
        }
        builder
            .append_data(&mut header, if uses_pax { "short" } else { path }, data)
            .unwrap();
    }
    builder.into_inner().unwrap()
}

fn contents() -> impl Strategy<Value = Contents> {
    let data = prop::option::of(
        prop::sample::select(vec![0, 1, 511, 512, 513]).prop_map(|size| vec![7; size]),
    );
    prop::collection::vec(("[aé]{1,90}(/[bé ]{1,90}){0,2}", data), 0..4)
}

/// Generates changes to a header as offsets and new bytes. The offsets lie in the name, the size,
/// the time, the type and the name's prefix.
fn header_changes() -> impl Strategy<Value = Vec<(usize, u8)>> {
    let at = prop_oneof![0..4usize, 124..148usize, Just(156), 345..349usize];
    let byte = prop_oneof![
        prop::sample::select(b"\0 ./0157KLSx\x80\xff".to_vec()),
        any::<u8>()
    ];
    prop::collection::vec((at, byte), 1..4)
}

fn unpack_with_crate(tar: &[u8]) -> Option<Vec<(String, Vec<u8>)>> {
    let read = |entry: std::io::Result<tar::Entry<_>>| {
        let mut entry = entry.ok()?;
        let mut data = Vec::new();
        std::io::copy(&mut entry, &mut data).ok()?;
        Some((
            path::repair(str::from_utf8(&entry.path_bytes()).ok()?).ok()?,
            data,
        ))
    };
    tar::Archive::new(tar).entries().ok()?.map(read).collect()
}

#[test]
fn what_is_no_plain_file_is_refused_by_name() {
    for kind in *b"12346M" {
        assert!(
            unpack(&member(kind, "odd", b""), 512)
                .unwrap_err()
                .contains("\"odd\""),
            "{kind}"
        );
    }
}

#[test]
fn the_advice_for_a_link_fits_the_program_that_made_the_tar() {
    for kind in *b"12" {
        let advice = |mode: &[u8; 8]| {
            unpack(
                &changed_member(kind, "a", b"", |header| header.as_old_mut().mode = *mode),
                512,
            )
            .unwrap_err()
        };
        let gnu = advice(b"0000644\0");
        let bsd = advice(b"000644 \0");
        assert!(
            gnu.contains("--hard-dereference") && gnu.contains("masv-proxy send"),
            "{gnu}"
        );
        assert!(
            !bsd.contains("dereference") && bsd.contains("masv-proxy send"),
            "{bsd}"
        );
    }
}

#[test]
fn entries_that_hold_nothing_of_the_users_are_skipped() {
    let tar = tar_of(&[
        changed_member(b'V', "/label", b"", |header| {
            header.as_old_mut().size = [0; 12]
        }),
        pax(b'g', &[("comment", "a commit")]),
        member(b'5', "/", b""),
        member(b'D', "day/", b"Ya\0\0"),
        pax(
            b'X',
            &[
                ("SCHILY.xattr.com.apple.ResourceFork", &"x".repeat(3 << 20)),
                ("path", ""),
            ],
        ),
        member(b'A', "day/a", b"user::rw-"),
        member(b'0', "day/a", b"1"),
        changed_member(b'1', "day/a", b"", |header| {
            header.set_link_name("day/a").unwrap()
        }),
        pax(b'g', &[("GNU.volume.label", "last")]),
    ]);
    let expected = vec![
        (String::new(), None),
        ("day".into(), None),
        ("day/a".into(), Some(b"1".into())),
    ];
    assert_eq!(unpack(&tar, 4096), Ok(expected));
}

#[test]
fn a_signed_checksum_counts() {
    let mut tar = tar_of(&[member(b'0', "é", b"1")]);
    let signed = Header::from_byte_slice(&tar[..BLOCK]).cksum().unwrap() - 2 * 256;
    tar[148..156].copy_from_slice(format!("{signed:06o}\0 ").as_bytes());
    assert_eq!(unpack(&tar, 512), Ok(vec![("é".into(), Some(b"1".into()))]));
}

#[test]
fn a_file_has_the_time_that_was_given() {
    let at = |field: [u8; 12]| {
        changed_member(b'0', "a", b"", |header| header.as_old_mut().mtime = field)
    };
    let five = || at(*b"00000000005\0");
    for (members, expected) in [
        (vec![at(*b"00000000000\0")], "1970-01-01T00:00:00Z"),
        (vec![at([0xff; 12])], "1969-12-31T23:59:59Z"),
        (
            vec![pax(b'x', &[("mtime", "10000000000.75")]), five()],
            "2286-11-20T17:46:40Z",
        ),
        (
            vec![pax(b'x', &[("mtime", "-86400.5")]), five()],
            "1969-12-30T23:59:59Z",
        ),
        (
            vec![pax(b'x', &[("mtime", "soon")]), five()],
            "1970-01-01T00:00:05Z",
        ),
        (
            vec![pax(b'g', &[("mtime", "60")]), five()],
            "1970-01-01T00:01:00Z",
        ),
    ] {
        assert_eq!(
            dates::format(read_all(&tar_of(&members), 512).unwrap()[0].0.modified),
            expected
        );
    }
}

#[test]
fn repaired_names_are_reported_and_never_share_a_path() {
    let tar = tar_of(
        &["./Icon\r", "Icon\n", "Icon_", "A:B.mov", "./plain"].map(|name| member(b'0', name, b"")),
    );
    let entries = read_all(&tar, 512).unwrap();
    let names: Vec<_> = entries
        .iter()
        .map(|(entry, _)| (&*entry.path, entry.renamed_from.as_deref()))
        .collect();
    let icons = [
        ("Icon_", Some("Icon\r")),
        ("Icon_ (2)", Some("Icon\n")),
        ("Icon_ (3)", Some("Icon_")),
    ];
    assert_eq!(
        names,
        [&icons[..], &[("A_B.mov", Some("A:B.mov")), ("plain", None)]].concat()
    );
}

#[test]
fn a_sparse_file_arrives_whole_in_each_format() {
    for tar in sparse_tars() {
        assert_eq!(
            unpack(&tar, 100),
            Ok(vec![("disk".into(), Some(b"\0\0ab\0\0\0c\0\0".into()))])
        );
    }
}

#[test]
fn a_sparse_map_must_fit_its_file_and_the_limits() {
    let too_many = "0,0,".repeat(65_536) + "0,3";
    for (size, map, fault) in [
        ("10", "7,1,2,2", "damaged"),
        ("10", "2,2,3,1", "damaged"),
        ("10", "8,3", "damaged"),
        ("10", "2,2", "damaged"),
        ("10", "2,3,7", "damaged"),
        ("10", &too_many, "over 65,536 pieces"),
        ("17179869188", "0,3", "over 16 GiB of holes"),
    ] {
        let tar = tar_of(&[
            pax(b'x', &[("GNU.sparse.size", size), ("GNU.sparse.map", map)]),
            member(b'0', "a", b"abc"),
        ]);
        assert!(
            unpack(&tar, 4096).unwrap_err().contains(fault),
            "{size} {fault}"
        );
    }
}

#[test]
fn gzip_may_have_several_members_and_padding_but_no_wrong_checksum() {
    let contents = vec![("a".into(), Some(vec![1; 900]))];
    let tar = pack(&contents, false);
    assert_eq!(
        unpack(
            &[gzip(&tar[..700]), gzip(b""), gzip(&tar[700..]), vec![0; 99]].concat(),
            7
        ),
        Ok(contents)
    );
    assert!(
        unpack(&[gzip(&tar), b"more".into()].concat(), 7)
            .unwrap_err()
            .contains("after its end")
    );
    let mut wrong = gzip(&tar);
    *wrong.iter_mut().nth_back(6).unwrap() ^= 1;
    assert!(unpack(&wrong, 7).unwrap_err().contains("damaged"));
}

#[test]
fn a_small_body_that_expands_too_far_is_refused_before_its_file_is_read() {
    let body = gzip(&changed_member(b'0', "a", b"", |header| {
        header.set_size(2 << 30)
    }));
    let mut tar = Tar::new(Incoming::new(body.into(), Duration::MAX));
    assert!(
        block_on(tar.next())
            .unwrap_err()
            .contains("expands to over 1 GiB")
    );
}

#[test]
fn other_formats_are_named() {
    for (start, name) in [
        (&b"PK\x03\x04"[..], "zip"),
        (b"BZh9", "bzip2"),
        (b"\xfd7zXZ\0", "xz"),
        (b"LZIP\x01", "lzip"),
    ] {
        for body in [start.to_vec(), start.repeat(300)] {
            assert!(unpack(&body, 512).unwrap_err().contains(name), "{name}");
        }
    }
    assert!(unpack(&tar_of(&[member(b'0', "BZh", b"")]), 512).is_ok());
}

#[test]
fn a_huge_name_is_refused_before_it_is_read() {
    let header = changed_member(b'L', "long", b"", |header| header.set_size(1 << 40));
    assert!(
        unpack(&header, 512)
            .unwrap_err()
            .contains("over 1,024 bytes")
    );
}

#[test]
fn a_pax_size_overrides_the_header() {
    let tar = tar_of(&[
        pax(b'x', &[("size", "512")]),
        member(b'0', "odd", b""),
        vec![7; 512],
    ]);
    assert_eq!(
        unpack(&tar, 100),
        Ok(vec![("odd".into(), Some(vec![7; 512]))])
    );
}

#[test]
fn a_second_tar_behind_the_first_is_refused() {
    let tar = pack(&vec![("a".into(), Some(vec![1]))], false);
    assert!(
        unpack(&tar.repeat(2), 512)
            .unwrap_err()
            .contains("after its end")
    );
}

proptest! {
    #![proptest_config(crate::seeded())]

    #[test]
    fn a_tar_is_read_alike_in_any_pieces(
        contents in contents(), uses_pax: bool, piece_bytes in 1..2000usize,
    ) {
        let tar = pack(&contents, uses_pax);
        prop_assert_eq!(unpack(&gzip(&tar), piece_bytes % 50 + 1), Ok(contents.clone()));
        prop_assert_eq!(unpack(&tar, piece_bytes), Ok(contents));
    }

    #[test]
    fn a_tar_that_is_cut_anywhere_is_refused(
        contents in contents(), uses_pax: bool, cut: prop::sample::Index, at_a_block: bool,
    ) {
        let tar = pack(&contents, uses_pax);
        let length = cut.index(tar.len());
        let length = if at_a_block { length - length % BLOCK } else { length };
        prop_assert!(unpack(&tar[..length], 700).is_err());
        let compressed = gzip(&tar);
        prop_assert!(unpack(&compressed[..cut.index(compressed.len())], 700).is_err());
    }

    #[test]
    fn a_damaged_tar_yields_only_safe_paths(
        contents in contents(),
        uses_pax: bool,
        at: prop::sample::Index,
        byte in prop::sample::select(b"\0\n /9=\\\xff".to_vec()),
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
        contents in contents(),
        block: prop::sample::Index,
        changes in header_changes(),
        is_ustar: bool,
    ) {
        let mut tar = pack(&contents, false);
        let headers: Vec<_> = tar
            .chunks_mut(BLOCK)
            .filter(|block| block[257..].starts_with(b"ustar"))
            .collect();
        let count = headers.len().max(1);
        if let Some(block) = headers.into_iter().nth(block.index(count)) {
            if is_ustar {
                block[257..265].copy_from_slice(b"ustar\x0000");
            }
            for (at, byte) in changes {
                block[at] = byte;
            }
            let mut header = Header::from_byte_slice(block).clone();
            header.set_cksum();
            block.copy_from_slice(header.as_bytes());
        }
        // The readers differ on purpose: the crate skips no entry, takes a folder's size for data,
        // and refuses a blank number.
        let is_alike = |block: &[u8]| {
            let has_size = Header::from_byte_slice(block).entry_size().is_ok_and(|size| size > 0);
            let is_header = block[257..].starts_with(b"ustar");
            let kind = block[156];
            let is_read_differently = b"VADX".contains(&kind) || (kind == b'5' && has_size);
            !is_header || !is_read_differently
        };
        let ours = unpack(&tar, 700);
        let theirs = unpack_with_crate(&tar);
        if let Ok(ours) = ours
            && let Some(theirs) = theirs
            && tar.chunks(BLOCK).all(is_alike)
        {
            let ours: Vec<_> = ours
                .into_iter()
                .map(|(path, data)| (path, data.unwrap_or_default()))
                .collect();
            prop_assert_eq!(ours, theirs);
        }
    }

    #[test]
    fn a_damaged_sparse_file_is_refused_or_has_its_stated_size(
        format in 0..4usize,
        at in 0..1600usize,
        byte in prop::sample::select(b"\0\n ,019=".to_vec()),
    ) {
        let mut tar = sparse_tars()[format].clone();
        tar[at] = byte;
        for (entry, data) in read_all(&tar, 700).unwrap_or_default() {
            prop_assert!(entry.size == Some(data.len() as u64) || data.len() >= 1 << 20);
        }
    }
}
