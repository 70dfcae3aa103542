//! Awkward names and odd tars, from the programs that people use and back.

use std::collections::{BTreeMap, BTreeSet};
use std::path::Path;

use proptest::prelude::*;
use proptest::strategy::ValueTree;
use proptest::test_runner::{Config, RngSeed, TestRunner};
use unicode_normalization::UnicodeNormalization;

use super::tools::shell;
use super::*;

const NAME: &str = concat!(
    r"(a|B|10:30|A:| |%|%20|%2F|#|\?|&|\+|;|=|'|\x22|<|\*|\[1\]|\{x\}|~|-|\.|\\|\r|\n|",
    r"é|e\x{301}|映画|🎬|x{60}|index\.html){1,4}"
);
const PYTHON: &str = r#"python3 -c 'import sys, tarfile
with tarfile.open(fileobj=sys.stdout.buffer, mode=sys.argv[1], format=getattr(tarfile, sys.argv[2])) as tar:
    tar.add("in", arcname=sys.argv[3])'"#;

/// By content, which is different for each file.
fn paths_in(folder: &Path) -> BTreeMap<String, String> {
    let mut paths = BTreeMap::new();
    for entry in std::fs::read_dir(folder).unwrap().map(Result::unwrap) {
        let name = entry.file_name().to_string_lossy().into_owned();
        match std::fs::read_to_string(entry.path()) {
            Ok(content) => paths.extend(content.starts_with("file ").then_some((content, name))),
            Err(_) => paths.extend(
                paths_in(&entry.path())
                    .into_iter()
                    .map(|(key, path)| (key, format!("{name}/{path}"))),
            ),
        }
    }
    paths
}

/// Folders and files start with different characters, so that no path is both.
fn write_awkward_folder(top: &Path, seed: u64) {
    let mut runner = TestRunner::new(Config {
        rng_seed: RngSeed::Fixed(seed),
        ..Config::default()
    });
    let paths = prop::collection::vec((prop::option::of(NAME), NAME), 40)
        .new_tree(&mut runner)
        .unwrap()
        .current();
    let known = ["10:30 take.mov", "Icon\r", "A:B test.mov", "é", "e\u{301}"]
        .map(|name| (None, name.to_owned()));
    let nested = (Some("10:30.d/reel".to_owned()), "a".to_owned());
    for (number, (folder, name)) in paths.into_iter().chain(known).chain([nested]).enumerate() {
        let folder = top.join(folder.map_or(String::new(), |folder| folder + ".d"));
        let climbs =
            |path: &str| path.contains("..") || path.contains("\\.") || path.contains(":\\");
        if name != "." && !name.contains('\\') && !climbs(folder.join(&name).to_str().unwrap()) {
            std::fs::create_dir_all(&folder).unwrap();
            std::fs::write(folder.join(name), format!("file {number}")).unwrap();
        }
    }
}

#[tokio::test]
#[ignore = "needs bsdtar, curl, jq, python3, rclone and wget"]
async fn each_name_is_kept_or_reported_and_comes_back_through_every_client() {
    let python = format!("{PYTHON} 'w|' PAX_FORMAT .");
    for (seed, tar) in (1..).zip(["tar -cf - -C in .", "bsdtar -cf - -C in .", &python]) {
        let (_sandbox, proxy) = start().await;
        let folder = |name| std::path::PathBuf::from(proxy.setup.path(name));
        write_awkward_folder(&folder("in"), seed);
        let upload =
            format!("{tar} | curl -sS --fail-with-body -T - 'localhost:8787/files/new/?unpack'");
        let receipt: Value = serde_json::from_str(&shell(&proxy, &upload).await).unwrap();
        let stored = |name: &String| {
            let files = receipt["files"].as_array().unwrap();
            let file = files
                .iter()
                .find(|file| file.get("renamed_from").unwrap_or(&file["path"]) == name);
            file.unwrap_or_else(|| panic!("{tar}: {name:?} has vanished"))["path"]
                .as_str()
                .unwrap()
                .to_owned()
        };
        let expected: BTreeMap<_, _> = paths_in(&folder("in"))
            .into_iter()
            .map(|(key, name)| (key, stored(&name)))
            .collect();
        assert!(expected.len() > 25);

        let script = format!(
            r#"URL=http://localhost:8787/files/packages/{}/
            mkdir tar bsdtar; for tar in tar bsdtar; do curl -f "$URL?tar" | $tar -xf - -C $tar; done
            curl -f "$URL?recursive" | jq -r '.files[].path' | while IFS= read -r path; do
              curl -fg --create-dirs -o "curl/$path" "$URL$(jq -rn --arg path "$path" '$path | @uri')"
            done
            rclone copy --no-unicode-normalization --http-url "$URL" :http: rclone
            wget -q -e robots=off -r -l inf -np -nH --cut-dirs=3 --default-page=.listing -P wget "$URL""#,
            receipt["package_id"].as_str().unwrap()
        );
        shell(&proxy, &script).await;
        for client in ["tar", "curl", "rclone"] {
            assert_eq!(paths_in(&folder(client)), expected, "{tar} to {client}");
        }
        // bsdtar composes accents, as the manual says.
        let composed: BTreeSet<String> =
            expected.values().map(|path| path.nfc().collect()).collect();
        assert_eq!(
            BTreeSet::from_iter(paths_in(&folder("bsdtar")).into_values()),
            composed,
            "{tar} to bsdtar"
        );
        // wget decodes a name twice, as the manual says.
        for (key, path) in paths_in(&folder("wget")) {
            assert!(
                path == expected[&key] || expected[&key].contains('%'),
                "{path:?}"
            );
        }
        assert_eq!(
            paths_in(&folder("wget")).len(),
            expected.len(),
            "{tar} to wget"
        );
    }
}

#[tokio::test]
#[ignore = "needs bsdtar, curl, jq and python3"]
async fn the_common_options_of_each_tar_program_work() {
    let (_sandbox, proxy) = start().await;
    let folder = r#"mkdir -p in/day; echo text > in/day/é.txt; truncate -s 1M in/disk.img in/hole.img
        for block in 1 3 5 7 9 11; do echo data | dd of=in/disk.img bs=64K seek=$block conv=notrunc status=none; done
        touch -d @0 in/disk.img"#;
    shell(&proxy, folder).await;
    let gnu = [
        "-z",
        "-S",
        "-Hv7",
        "-Hustar",
        "-V label",
        "-V label -Hpax",
        "-g snap",
        "-g snap2 -Hpax",
        "-G",
        "-b 1",
    ];
    let gnu = gnu.into_iter().chain([
        "-S --sparse-version=0.0 -Hpax",
        "-S --sparse-version=0.1 -Hpax",
        "-zS -Hpax",
    ]);
    let bsd = [
        "",
        "-z",
        "--format=v7",
        "--format=ustar",
        "--format=gnutar",
        "--format=pax",
    ];
    let python = [
        "'w|' USTAR_FORMAT ''",
        "'w|' GNU_FORMAT .",
        "'w|gz' PAX_FORMAT .",
    ];
    let tars = gnu.map(|options| format!("tar -c {options} -f - -C in ."));
    let tars = tars.chain(bsd.map(|options| format!("bsdtar -c {options} -f - -C in .")));
    for tar in tars.chain(python.map(|arguments| format!("{PYTHON} {arguments}"))) {
        let script = format!(
            "ID=$({tar} | curl -sS --fail-with-body -T - 'localhost:8787/files/new/?unpack' | tee /dev/fd/2 | jq -r .package_id)
             mkdir $ID; curl -sf \"localhost:8787/files/packages/$ID/?tar\" | tar -x -C $ID
             diff -r in $ID; stat -c %Y $ID/disk.img"
        );
        assert_eq!(shell(&proxy, &script).await, "0\n", "{tar}");
    }
}

#[tokio::test]
async fn a_dot_before_a_name_with_a_colon_is_ignored() {
    let (sandbox, proxy) = start().await;
    add_files(
        &sandbox,
        json!([{ "name": "10:30 take.mov", "content": "x" }]),
    )
    .await;
    let mut wire = Wire::to(&proxy).await;
    wire.send(
        "GET /files/packages/package-sample/./10:30%20take.mov HTTP/1.1\r\nhost: localhost\r\n\r\n",
    )
    .await;
    assert!(reply_on(&mut wire).await.ends_with("\r\n\r\nx"));
}

#[tokio::test]
async fn a_time_of_1970_or_earlier_is_kept() {
    let (_sandbox, proxy) = start().await;
    for (seconds, expected) in [
        ("0", "1970-01-01T00:00:00Z"),
        ("-86400", "1969-12-31T00:00:00Z"),
    ] {
        let mut tar = tar::Builder::new(Vec::new());
        tar.append_pax_extensions([("mtime", seconds.as_bytes())])
            .unwrap();
        let mut header = tar::Header::new_ustar();
        header.set_size(0);
        tar.append_data(&mut header, "a", &[][..]).unwrap();
        let package = put(&proxy, "/files/new/?unpack", tar.into_inner().unwrap()).await;
        assert_eq!(
            proxy
                .with("accept", "application/json")
                .fetch(&package)
                .await["files"][0]["last_modified"],
            expected
        );
        assert_eq!(proxy.get(&format!("{package}a")).await.status, 200);
    }
}
