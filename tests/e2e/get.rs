//! `masv-proxy get`, with `--url` and with a proxy of its own.

mod billing;
mod existing_files;
#[cfg(all(target_os = "linux", target_arch = "x86_64", target_env = "gnu"))]
mod failing_disk;
mod hand_off;
mod inbox_losses;
mod obstacles;

use std::collections::BTreeMap;
use std::os::unix::fs::symlink;
use std::time::{Duration, SystemTime};

pub use crate::support::rig::{Rig, STORAGE, Way};
use crate::support::screen::Screen;
use crate::support::*;

const GET: [&str; 3] = ["get", "package-sample", "out"];
pub const INBOX: [&str; 3] = ["get", "--inbox", "in"];

impl Rig {
    async fn add(&self, files: &[(&str, &str)]) {
        let file = |(path, content): &(&str, &str)| {
            let (path, name) = path.rsplit_once('/').unwrap_or(("", path));
            json!({ "path": path, "name": name, "content": content, "last_modified": "2001-09-09T01:46:40Z" })
        };
        self.sandbox
            .add_files("package-sample", files.iter().map(file).collect())
            .await;
    }

    pub async fn receive(&self, count: usize, portal: &str) -> Vec<String> {
        let ids = self
            .sandbox
            .control(
                "packages",
                json!({ "team": "team-main", "count": count, "portal": portal }),
            )
            .await;
        let ids: Vec<String> = serde_json::from_value(ids).unwrap();
        for id in &ids {
            self.sandbox
                .add_files(id, json!([{ "name": "id", "content": id }]))
                .await;
        }
        ids
    }
}

/// With hidden files. A folder's path ends with a slash.
pub fn files_in(folder: &str) -> BTreeMap<String, String> {
    let entry = |entry: walkdir::DirEntry| {
        let path = entry
            .path()
            .strip_prefix(folder)
            .unwrap()
            .to_str()
            .unwrap()
            .to_owned();
        std::fs::read_to_string(entry.path())
            .map_or((format!("{path}/"), String::new()), |content| {
                (path, content)
            })
    };
    walkdir::WalkDir::new(folder)
        .min_depth(1)
        .into_iter()
        .map(Result::unwrap)
        .map(entry)
        .collect()
}

/// Returns the line of `checksums.xxh64` for a file.
fn manifest_line(path: &str, content: &str) -> String {
    let hash = xxhash_rust::xxh64::xxh64(content.as_bytes(), 0);
    format!("{hash:016x}  {path}\n")
}

/// Runs the command on a pseudo-terminal and types `answers`. It releases the sandbox once the progress bar shows.
pub async fn on_terminal(rig: &Rig, args: &str, answers: &[(&str, &str)]) -> String {
    let mut screen = Screen::start(rig, args);
    for (prompt, answer) in answers {
        screen.wait_for(prompt).await;
        screen.enter(answer).await;
    }
    screen.wait_for("B/s, ").await;
    screen.wait_for(" left").await;
    rig.wait_for("", STORAGE, 1).await;
    rig.sandbox.release().await;
    screen.succeed().await
}

#[tokio::test]
async fn killed_at_any_step_and_run_again_it_ends_with_the_same_folder() {
    let steps = [("/files", 0), ("/download", 1), (STORAGE, 0), (STORAGE, 2)];
    for (way, (path, skip)) in Way::BOTH
        .into_iter()
        .flat_map(|way| steps.map(|step| (way, step)))
    {
        let rig = Rig::start(way).await;
        rig.add(&[
            ("day 1/a", "first"),
            ("day 1/10:30 %20?#.wav", "second"),
            ("empty", ""),
        ])
        .await;
        rig.kill_at(&GET, "GET", path, skip).await;
        assert_eq!(rig.succeed(&GET).await.stderr, "");
        let files = files_in(&rig.setup.path("out"));
        assert_eq!(
            files.keys().collect::<Vec<_>>(),
            [
                "day 1/",
                "day 1/10:30 %20?#.wav",
                "day 1/a",
                "empty",
                "hello.txt"
            ]
        );
        assert_eq!(
            (&*files["day 1/a"], &*files["day 1/10:30 %20?#.wav"]),
            ("first", "second")
        );
        let modified = std::fs::metadata(rig.setup.path("out/day 1/a"))
            .unwrap()
            .modified()
            .unwrap();
        assert_eq!(
            modified,
            SystemTime::UNIX_EPOCH + Duration::from_secs(1_000_000_000)
        );

        let downloads = rig.sandbox.stat("downloads").await;
        rig.succeed(&GET).await;
        assert_eq!(rig.sandbox.stat("downloads").await, downloads);
    }
}

#[tokio::test]
async fn a_file_has_no_name_until_it_is_whole_and_no_byte_of_it_is_fetched_twice() {
    let rig = Rig::start(Way::Url).await;
    rig.succeed(&GET).await;
    let content = "0123456789".repeat(10_000);
    rig.add(&[("large", &content)]).await;
    rig.sandbox.break_downloads(STORAGE, 60_000).await;
    assert!(rig.fail(&GET).await.contains("\"large\""));
    assert!(!std::fs::exists(rig.setup.path("out/large")).unwrap());

    rig.sandbox
        .direct
        .send("DELETE", "/_sandbox/faults", "")
        .await
        .ok();
    rig.succeed(&GET).await;
    assert!(files_in(&rig.setup.path("out"))["large"] == content);
    let served = rig
        .proxy
        .unwrap()
        .metric("bytes_total{direction=\"download\"}")
        .await;
    assert_eq!(
        served as usize,
        "Hello from the sandbox.\n".len() + content.len()
    );
}

#[tokio::test]
async fn strangers_names_stay_inside_the_folder_and_off_the_terminal() {
    let rig = Rig::start(Way::Url).await;
    for folder in ["out", "outside"] {
        std::fs::create_dir(rig.setup.path(folder)).unwrap();
    }
    symlink("../outside", rig.setup.path("out/door")).unwrap();
    symlink("../outside/new", rig.setup.path("out/dangling")).unwrap();
    rig.setup.write("out/mine", "1234");
    let arriving = [
        ("../up", "1"),
        ("a", "2"),
        ("A", "3"),
        (".masv-proxy-inbox", "4"),
        ("\x1b[2J\u{9b}", "5"),
    ];
    rig.add(&arriving).await;
    rig.add(&[("door/a", "x"), ("dangling", "x"), ("mine", "evil")])
        .await;
    let flagged = json!([{ "name": "bad\x1b[31m.exe", "content": "x", "virus_detected": true }]);
    rig.sandbox.add_files("package-sample", flagged).await;

    let stderr = rig.fail(&GET).await;
    for part in [
        "\"door/a\"",
        "\"dangling\"",
        "\"mine\": A different file",
        "virus",
        "4 problems",
        "saved as \"_masv-proxy-inbox\"",
    ] {
        assert!(stderr.contains(part), "{part}: {stderr}");
    }
    assert!(
        stderr.contains("only in case") || stderr.contains(" (2)"),
        "{stderr}"
    );
    assert!(!stderr.replace('\n', "").contains(char::is_control));
    let files = files_in(&rig.setup.path("out"));
    assert!(
        arriving
            .iter()
            .all(|(_, content)| files.values().any(|own| own == content)),
        "{files:?}"
    );
    assert_eq!(
        (&*files["mine"], files_in(&rig.setup.path("outside")).len()),
        ("1234", 0)
    );
}

#[tokio::test]
async fn a_file_that_does_not_match_its_checksum_gets_no_name_and_is_not_billed_for_ever() {
    let rig = Rig::start(Way::OwnProxy).await;
    let manifest = "44bc2cf5ad770999  good\n44bc2cf5ad770999  bad\n44bc2cf5ad770999  gone\n";
    rig.add(&[
        ("checksums.xxh64", manifest),
        ("good", "abc"),
        ("bad", "abd"),
    ])
    .await;
    for _ in 0..2 {
        let stderr = rig.fail(&GET).await;
        assert!(
            stderr.contains("\"bad\": It does not match") && stderr.contains("\"gone\""),
            "{stderr}"
        );
        assert_eq!(rig.sandbox.stat("downloads").await, 5);
    }
    let files = files_in(&rig.setup.path("out"));
    assert_eq!((&*files["good"], files.get("bad")), ("abc", None));
}

#[tokio::test]
async fn what_cannot_succeed_is_refused_before_any_byte_moves() {
    let rig = Rig::start(Way::Url).await;
    assert!(
        rig.fail(&["get", "package-draft", "out"])
            .await
            .contains("unfinished")
    );
    let huge = json!([{ "id": "1", "name": "huge", "size": 1u64 << 60 }]).to_string();
    rig.sandbox
        .fault(json!({ "path": "/package-sample/files", "status": 200, "body": huge }))
        .await;
    assert!(rig.fail(&GET).await.contains("Free some space"));
    let cut = rig
        .setup
        .finish(&["get", "https://get.massive.io/LINK", "out"])
        .await;
    assert!(
        cut.code == Some(2) && cut.stderr.contains("?secret="),
        "{}",
        cut.stderr
    );
    assert_eq!(
        (
            rig.sandbox.stat("downloads").await,
            files_in(&rig.setup.path("out")).len()
        ),
        (0, 0)
    );
}

#[tokio::test]
async fn two_runs_fetch_each_package_of_several_pages_once() {
    let rig = Rig::start(Way::Url).await;
    let ids = rig.receive(104, "portal-coded").await;
    tokio::join!(rig.succeed(&INBOX), rig.succeed(&INBOX));
    let files = files_in(&rig.setup.path("in"));
    assert!(ids.iter().all(|id| {
        files
            .iter()
            .filter(|(path, own)| path.ends_with("/id") && *own == id)
            .count()
            == 1
    }));
    // A folder and a file for each, and the record.
    assert_eq!(
        (files.len(), &*files["Received/inbox.txt"]),
        (2 * 105 + 1, "Sent to a portal.\n")
    );

    std::fs::remove_dir_all(rig.setup.path("in/Received")).unwrap();
    rig.succeed(&INBOX).await;
    assert_eq!(rig.sandbox.stat("downloads").await, 105);
}

#[tokio::test]
async fn a_package_that_fails_holds_up_no_other_and_appears_when_it_is_whole() {
    let rig = Rig::start(Way::OwnProxy).await;
    let ids = rig.receive(2, "portal-coded").await;
    rig.kill_at(&INBOX, "GET", STORAGE, 0).await;
    rig.sandbox
        .fault(json!({ "path": format!("/{}/files/", ids[0]), "status": 400 }))
        .await;
    let visible = || {
        files_in(&rig.setup.path("in"))
            .into_keys()
            .filter(|path| !path.starts_with('.'))
            .count()
    };
    assert_eq!(visible(), 0);
    assert!(rig.fail(&INBOX).await.contains(&ids[0]));
    assert_eq!(visible(), 4);
    rig.succeed(&INBOX).await;
    assert_eq!(visible(), 6);
}

#[tokio::test]
async fn the_inbox_is_filtered_by_portal_and_date() {
    let rig = Rig::start(Way::Url).await;
    let id = rig.receive(1, "portal-coded").await.remove(0);
    assert_eq!(
        rig.succeed(&["get", "--inbox", "in", "--json", "--since", "2999-01-01"])
            .await
            .stdout,
        ""
    );
    let fetched = rig
        .succeed(&[
            "get", "--inbox", "in", "--json", "--since", "1d", "--portal", "coded",
        ])
        .await;
    let receipt: Value = serde_json::from_str(&fetched.stdout).unwrap();
    assert_eq!(
        (&receipt["package_id"], &receipt["folder"]),
        (&json!(id), &json!("in/Filler"))
    );
}

#[tokio::test]
#[ignore = "needs script"]
async fn a_terminal_shows_progress_and_asks_for_the_password() {
    for way in Way::BOTH {
        let rig = Rig::start(way).await;
        rig.sandbox
            .fault(json!({ "path": STORAGE, "hold": true }))
            .await;
        let args = "get 'https://get.massive.io/link-foreign?secret=foreign-secret&lang=en' out";
        let screen = on_terminal(&rig, args, &[("password: ", "foreign-password")]).await;
        assert!(
            screen.contains("0 B of 22 B") && screen.contains("out has the package's 1 file"),
            "{screen}"
        );
    }
}

#[tokio::test]
async fn a_rerun_continues_in_the_session_of_a_link_that_is_used_up() {
    for way in Way::BOTH {
        let rig = Rig::start(way).await;
        rig.setup.write("cut.mov", "frames");
        let link = rig
            .succeed(&["send", "cut.mov", "--downloads", "1"])
            .await
            .stdout;
        let sent = rig.sandbox.stat("storage_requests").await as usize;
        rig.sandbox
            .fault(json!({ "path": STORAGE, "hold": true }))
            .await;
        let mut first = rig.setup.spawn(&["get", &link, "out"]);
        rig.wait_for("GET", STORAGE, sent + 1).await;
        first.kill().await;
        rig.succeed(&["get", &link, "out"]).await;
        assert_eq!(
            files_in(&rig.setup.path("out")),
            [("cut.mov".to_owned(), "frames".to_owned())].into()
        );
        assert_eq!(rig.sandbox.stat("links_created").await, 1, "{way:?}");
    }
}

#[tokio::test]
async fn a_new_process_uses_the_stored_token_of_a_link_until_masv_refuses_it() {
    let link = "https://get.massive.io/link-recipient?secret=recipient-secret";
    let openings = async |rig: &Rig| {
        let calls = rig.sandbox.take_calls().await;
        calls
            .iter()
            .filter(|call| call.starts_with("GET /v1/links/"))
            .count()
    };
    for expired_status in [401, 403, 404] {
        let rig = Rig::start(Way::OwnProxy).await;
        rig.sandbox
            .set(json!({ "expired_status": expired_status }))
            .await;
        rig.succeed(&["get", link, "first"]).await;
        rig.succeed(&["get", "package-sample", "second"]).await;
        assert_eq!(openings(&rig).await, 1);

        rig.sandbox.revoke().await;
        rig.succeed(&["get", "package-sample", "third"]).await;
        rig.succeed(&["get", "package-sample", "fourth"]).await;
        assert_eq!(openings(&rig).await, 1, "{expired_status}");
        assert_eq!(rig.sandbox.stat("links_created").await, 0);
    }
}

#[tokio::test]
async fn a_rerun_opens_its_link_again_only_if_the_proxy_has_lost_the_token() {
    let mut rig = Rig::start(Way::OwnProxy).await;
    rig.setup = rig
        .setup
        .clone()
        .env("MASV_LINK_PASSWORD", "foreign-password");
    let get = [
        "get",
        "https://get.massive.io/link-foreign?secret=foreign-secret",
        "out",
    ];
    rig.kill_at(&get, "GET", STORAGE, 0).await;
    rig.sandbox.take_calls().await;
    rig.sandbox
        .fault(json!({ "path": "/package-foreign/files", "status": 400 }))
        .await;
    rig.fail(&get).await;
    let calls = rig.sandbox.take_calls().await;
    assert!(!calls.concat().contains("/links/"), "{calls:?}");

    std::fs::remove_dir_all(rig.setup.path(".local")).unwrap();
    rig.succeed(&get).await;
    assert_eq!(
        files_in(&rig.setup.path("out"))["foreign.txt"],
        "Sent by someone else.\n"
    );
}
