//! Uploaded tars that are cut off, hostile or too large.

use tar::{EntryType, Header};

use super::content::{Folder, dailies, noise, pack};
use super::*;

/// The `tar` crate would refuse to write most of these names.
fn entry(name: &[u8], kind: EntryType) -> Vec<u8> {
    let mut header = Header::new_gnu();
    header.as_old_mut().name[..name.len()].copy_from_slice(name);
    header.set_entry_type(kind);
    header.set_size(0);
    header.set_cksum();
    header.as_bytes().to_vec()
}

#[tokio::test]
async fn a_tar_that_is_cut_off_finalizes_nothing() {
    let (sandbox, proxy) = start().await;
    let tar = pack(&Folder::from([
        ("a".into(), noise(1024, 1)),
        ("b".into(), noise(700, 2)),
    ]));
    // Before anything, in a header, in a file, between files, in padding, and before and inside the end marker.
    for length in [0, 100, 512, 1000, 1536, 2800, 3072, 3584] {
        let reply = proxy
            .send("PUT", "/files/new/?unpack", piped(&tar[..length]))
            .await;
        assert!(
            reply.problem(400, "invalid_tar").contains("cut off"),
            "{length}"
        );
    }
    assert_nothing_is_left(&sandbox).await;
}

#[tokio::test]
async fn hostile_entries_are_refused_by_name() {
    use EntryType::*;
    let (sandbox, proxy) = start().await;
    for (name, kind, status, shown) in [
        (
            &b"../up"[..],
            Regular,
            400,
            r#""../up", which has .. in it. Make the tar with relative paths"#,
        ),
        (
            b"/etc/passwd",
            Regular,
            400,
            r#""/etc/passwd", which starts with a slash"#,
        ),
        (
            b"C:/a",
            Regular,
            400,
            r#""C:/a", which has a name that starts like a Windows drive"#,
        ),
        (b"a\\..\\..\\b", Regular, 400, "which has .. in it"),
        (b"caf\xe9", Regular, 400, "not named in UTF-8"),
        (b"link", Symlink, 400, r#""link", which is a symbolic link"#),
        (b"link", Link, 400, r#""link", which is a hard link"#),
        (b"null", Char, 400, r#""null", which is neither"#),
        (b"./good", Regular, 409, r#""good""#),
        (b"good/below", Regular, 409, r#""good""#),
    ] {
        let tar = [entry(b"good", Regular), entry(name, kind), vec![0; 1024]].concat();
        let reply = proxy.send("PUT", "/files/new/?unpack", tar).await;
        let detail = reply.problem(
            status,
            if status == 400 {
                "invalid_tar"
            } else {
                "file_exists"
            },
        );
        assert!(detail.contains(shown), "{detail}");
    }
    assert_nothing_is_left(&sandbox).await;
}

#[tokio::test]
async fn what_is_no_tar_of_files_is_refused() {
    let (sandbox, proxy) = start().await;
    for (body, shown) in [
        (noise(5000, 1), "not a plain tar"),
        (vec![0; 10_240], "holds no file"),
    ] {
        assert!(
            proxy
                .send("PUT", "/files/new?unpack", body)
                .await
                .problem(400, "invalid_tar")
                .contains(shown)
        );
    }
    assert_nothing_is_left(&sandbox).await;
}

/// Each body announces far more than is sent, so the refusal cannot have waited for its end.
#[tokio::test]
async fn a_tar_beyond_the_limits_is_refused_as_soon_as_that_shows() {
    let (sandbox, proxy) = start().await;
    let long_path = pack(&Folder::from([(
        format!("{}a", "folder/".repeat(147)),
        Vec::new(),
    )]));
    let many = entry(b"folder/", EntryType::Directory).repeat(100_001);
    for (start, shown) in [(long_path, "over 1,024 bytes"), (many, "over 100,000")] {
        let mut wire = begin_put(&proxy, "/files/new/?unpack", 1 << 40, "").await;
        wire.send(start).await;
        let reply = reply_on(&mut wire).await;
        assert!(
            reply.contains("invalid_tar") && reply.contains(shown),
            "{reply}"
        );
    }
    assert_nothing_is_left(&sandbox).await;
}

#[tokio::test]
async fn a_broken_tar_takes_its_files_out_of_an_open_package_again() {
    let (sandbox, proxy) = start().await;
    let tar = pack(&dailies(9));
    let mut wire = begin_put(
        &proxy,
        "/files/packages/package-draft/?unpack",
        tar.len(),
        "",
    )
    .await;
    wire.send(&tar[..tar.len() - 1024]).await;
    eventually("all four files", async || {
        sandbox.stat("files_finalized").await == 4
    })
    .await;
    wire.send([1; 1024]).await;
    assert!(reply_on(&mut wire).await.contains("No file was added"));
    assert_eq!(
        proxy.fetch("/v1/packages/package-draft/files").await,
        json!([])
    );
}

#[tokio::test]
async fn the_small_files_of_a_tar_go_several_at_once() {
    let (sandbox, proxy) = start().await;
    let folder: Folder = (0..40)
        .map(|number| (number.to_string(), noise(100, number)))
        .collect();
    sandbox
        .fault(json!({ "method": "PUT", "path": "/_storage/", "hold": true, "times": 32 }))
        .await;
    let release = async {
        eventually("32 files at once", async || {
            sandbox.stat("storage_requests").await == 2 * 32
        })
        .await;
        assert_eq!(sandbox.stat("files_created").await, 32);
        sandbox.release().await;
    };
    tokio::join!(put(&proxy, "/files/new/?unpack", pack(&folder)), release);
    assert_eq!(sandbox.stat("files_finalized").await, 40);
}
