//! `masv-proxy send`, with `--url` and with a proxy of its own.

mod choosing;
mod continuing;
mod destinations;
mod growing;
mod ledgers;
mod month;
mod new_files;
mod output;
mod overlapping;
mod safeguards;
mod watch;

use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::symlink;

use crate::get::{Rig, STORAGE, Way, files_in, on_terminal};
use crate::support::certs::Certs;
use crate::support::rig::END_NOTED;
use crate::support::*;

/// The files of a test are always fresh, so `--min-age 0s` spares it the final wait.
const SEND: [&str; 7] = [
    "send",
    "dailies",
    "--min-age=0s",
    "--to",
    "editor@example.com",
    "--json",
    "--manifest",
];

const NEW: [&str; 7] = [
    "send",
    "dailies",
    "--min-age=0s",
    "--to",
    "editor@example.com",
    "--json",
    "--new",
];
const BOTH_FILES: [&str; 2] = ["dailies/a.mov", "dailies/day 1/10:30 é #1?.wav"];
/// Shows in a ledger once its job knows the package of its unfinished delivery.
const PACKAGE_NOTED: &str = r#""request":1,"package_id":""#;

fn with<'a>(command: &[&'a str], flags: &[&'a str]) -> Vec<&'a str> {
    [command, flags].concat()
}

/// Runs a command with `--json`, asserts its exit code and its status, and returns its one object.
async fn expect(rig: &Rig, args: &[&str], code: i32, status: &str) -> Value {
    let finished = rig.setup.finish(args).await;
    let objects = json_lines(&finished.stdout);
    let context = format!("{args:?}: {}{}", finished.stdout, finished.stderr);
    assert_eq!((finished.code, objects.len()), (Some(code), 1), "{context}");
    assert_eq!(objects[0]["status"], status, "{context}");
    objects[0].clone()
}

fn paths_of(receipt: &Value) -> Vec<&str> {
    let files = receipt["files"].as_array().unwrap().iter();
    files.map(|file| file["path"].as_str().unwrap()).collect()
}

/// Waits until the clock has moved on from the newest change in `dailies`. A ledger does not trust
/// the stamp of a file that it has read in the same moment as the file was written.
async fn let_stamps_age(rig: &Rig) {
    let newest = std::fs::metadata(rig.setup.write("now", "x")).unwrap();
    let newest = newest.modified().unwrap();
    eventually("a later time", async || {
        newest.elapsed().is_ok_and(|age| age.as_millis() > 100)
    })
    .await;
}

/// Makes storage fail for good after `skip` more requests, and runs a command into that outage.
async fn interrupt_after(rig: &Rig, args: &[&str], skip: usize) {
    let outage = json!({ "path": STORAGE, "skip": skip, "status": 403, "times": 1000 });
    rig.sandbox.fault(outage).await;
    rig.fail(args).await;
    rig.sandbox.clear_faults().await;
}

/// Returns the packages that the team has sent since the sandbox started, oldest first.
async fn sent_packages(rig: &Rig) -> Vec<Value> {
    let mut packages = Vec::new();
    for mail in rig.sandbox.mails().await {
        let id = mail["package_id"].as_str().unwrap();
        let path = format!("{TEAM_PACKAGES}/{id}");
        packages.push(rig.sandbox.as_owner().fetch(&path).await);
    }
    packages
}

/// With three parts in `dailies/a.mov`.
async fn start(way: Way) -> Rig {
    let rig = Rig::start(way).await;
    rig.sandbox
        .set(json!({ "min_chunk_size": 4096, "max_chunk_size": 4096 }))
        .await;
    for folder in ["dailies/day 1", "dailies/unused"] {
        std::fs::create_dir_all(rig.setup.path(folder)).unwrap();
    }
    rig.setup.write("dailies/a.mov", "0123456789".repeat(1000));
    rig.setup.write("dailies/day 1/10:30 é #1?.wav", "sound");
    rig
}

async fn assert_delivered_once(rig: &Rig, receipt: &str) {
    let receipt: Value = serde_json::from_str(receipt).unwrap();
    assert_eq!(rig.sandbox.stat("packages_finalized").await, 1);
    rig.succeed(&["get", receipt["package_id"].as_str().unwrap(), "copy"])
        .await;
    assert_eq!(
        files_in(&rig.setup.path("copy/dailies")),
        files_in(&rig.setup.path("dailies"))
    );
}

#[tokio::test]
async fn a_folder_is_delivered_once_however_often_the_command_runs() {
    for way in Way::BOTH {
        let rig = start(way).await;
        let first = rig.succeed(&SEND).await;
        let second = rig.succeed(&SEND).await;
        assert_eq!(first.stderr, "");
        assert_eq!(
            first
                .stdout
                .replace(r#""delivered""#, r#""already_delivered""#),
            second.stdout
        );
        assert!(
            second.stderr.contains("delivered already"),
            "{}",
            second.stderr
        );
        assert_delivered_once(&rig, &first.stdout).await;

        rig.succeed(&[&SEND[..], &["--again"]].concat()).await;
        rig.setup.write("dailies/b.mov", "new");
        rig.succeed(&SEND).await;
        assert_eq!(rig.sandbox.stat("packages_finalized").await, 3);
    }
}

#[tokio::test]
async fn killed_at_any_step_and_run_again_it_delivers_once() {
    // The last one is finalizing the package.
    let steps = [
        ("POST", "/files", 0),
        ("PUT", STORAGE, 3),
        ("POST", "/finalize", 0),
        ("POST", "/finalize", 3),
    ];
    for (way, (method, path, skip)) in Way::BOTH
        .into_iter()
        .flat_map(|way| steps.map(|step| (way, step)))
    {
        let rig = start(way).await;
        rig.kill_at(&SEND, method, path, skip).await;
        assert_delivered_once(&rig, &rig.succeed(&SEND).await.stdout).await;
        assert_eq!(
            rig.sandbox.stat("packages_created").await,
            1,
            "{way:?} {path} {skip}"
        );
    }
}

#[tokio::test]
async fn killed_with_again_and_run_again_it_delivers_once_more() {
    for way in Way::BOTH {
        let rig = start(way).await;
        let again = [&SEND[..], &["--again"]].concat();
        rig.kill_at(&again, "POST", "/finalize", 0).await;
        assert_delivered_once(&rig, &rig.succeed(&again).await.stdout).await;
        assert_eq!(rig.sandbox.stat("packages_created").await, 1);
        rig.succeed(&again).await;
        assert_eq!(rig.sandbox.mails().await.len(), 2);
    }
}

#[tokio::test]
async fn flags_that_cannot_work_are_named_and_nothing_is_created() {
    let rig = start(Way::Url).await;
    rig.setup.write("checksums.xxh64", "");
    for (flags, named) in [
        ("checksums.xxh64 --manifest", "--exclude checksums.xxh64"),
        (
            "--portal open --from me@example.com --expires 3d",
            "--expires",
        ),
        ("--to nobody", "not one email address"),
    ] {
        let refused = rig
            .setup
            .finish(&Vec::from_iter(
                ["send", "dailies"].into_iter().chain(flags.split(' ')),
            ))
            .await;
        assert!(
            refused.code == Some(2) && refused.stderr.contains(named),
            "{flags}: {}",
            refused.stderr
        );
    }
    assert_eq!(rig.sandbox.stat("packages_created").await, 0);
}

#[tokio::test]
async fn a_path_can_be_excluded_as_it_was_typed() {
    let rig = start(Way::OwnProxy).await;
    rig.setup.write("dailies/day 1/private", "");
    let listed = rig
        .succeed(&[
            "send",
            "./dailies/day 1",
            "--exclude",
            "dailies/day 1/private",
            "--dry-run",
        ])
        .await;
    assert!(
        listed.stdout.contains(".wav") && !listed.stdout.contains("private"),
        "{}",
        listed.stdout
    );
}

#[tokio::test]
async fn it_continues_by_itself_when_the_proxy_comes_back() {
    let address = format!("127.0.0.1:{}", process::free_port());
    let mut rig = start(Way::OwnProxy).await;
    let mut proxy = rig
        .setup
        .clone()
        .env("MASV_PROXY_LISTEN", &address)
        .ready()
        .await;
    rig.setup = rig.setup.args(&["--url", &address]);
    rig.sandbox
        .fault(json!({ "path": STORAGE, "skip": 2, "hold": true }))
        .await;
    let mut send = rig.setup.spawn(&SEND);
    rig.wait_for("PUT", STORAGE, 3).await;
    proxy.crash_and_restart().await;
    assert_eq!(send.exit_code().await, Some(0), "{}", send.output());
    assert_delivered_once(&rig, &send.output()).await;
}

#[tokio::test]
async fn every_problem_is_named_before_any_byte_moves() {
    let rig = start(Way::OwnProxy).await;
    symlink("nothing", rig.setup.path("dailies/broken")).unwrap();
    symlink("..", rig.setup.path("dailies/loop")).unwrap();
    let _socket = std::os::unix::net::UnixListener::bind(rig.setup.path("dailies/socket")).unwrap();
    rig.setup.write("dailies/..\\\x1b[2J", "");
    let latin = std::path::Path::new(&rig.setup.path("dailies"))
        .join(std::ffi::OsStr::from_bytes(b"caf\xe9"));
    let has_latin = std::fs::write(latin, "").is_ok();
    let refused = rig
        .setup
        .finish(&["send", "dailies", "missing", "dailies/../dailies"])
        .await;
    let problems = [
        "broken\" cannot be read",
        "a link to a folder",
        "neither a file",
        "has .. in it",
        "\"missing\"",
        "same name",
    ];
    for problem in problems.into_iter().chain(has_latin.then_some("UTF-8")) {
        assert!(
            refused.code == Some(2) && refused.stderr.contains(problem),
            "{problem}: {}",
            refused.stderr
        );
    }
    assert!(!refused.stderr.contains('\x1b'));
    assert_eq!(rig.sandbox.take_calls().await, [""; 0]);
}

#[tokio::test]
async fn clutter_is_counted_links_are_followed_and_repairs_are_reported() {
    let rig = start(Way::OwnProxy).await;
    for name in [
        ".DS_Store",
        "._a.mov",
        "Icon\r",
        "Thumbs.db",
        "x.tmp",
        "unused/cache",
        "A:B",
    ] {
        rig.setup.write(&format!("dailies/{name}"), "x");
    }
    symlink("a.mov", rig.setup.path("dailies/link")).unwrap();
    let args = [
        "send",
        "dailies/",
        "--exclude",
        "*.tmp",
        "--exclude",
        "dailies/unused/",
        "--json",
    ];
    let paths = |json: &str| {
        let json: Value = serde_json::from_str(json).unwrap();
        json["files"]
            .as_array()
            .unwrap()
            .iter()
            .map(|file| format!("{}={}", file["path"].as_str().unwrap(), file["size"]))
            .collect::<Vec<_>>()
    };
    let dry = rig.succeed(&[&args[..], &["--dry-run"]].concat()).await;
    let rest = [
        "dailies/a.mov=10000",
        "dailies/day 1/10:30 é #1?.wav=5",
        "dailies/link=10000",
    ];
    assert_eq!(paths(&dry.stdout), [&["dailies/A:B=1"], &rest[..]].concat());
    assert_eq!(rig.sandbox.take_calls().await, [""; 0]);
    let sent = rig.succeed(&args).await;
    assert_eq!(
        paths(&sent.stdout),
        [&["dailies/A_B=1"], &rest[..]].concat()
    );
    assert!(
        sent.stderr.contains("Left out 4 files")
            && sent.stderr.contains("is called \"dailies/A_B\""),
        "{}",
        sent.stderr
    );
}

#[tokio::test]
async fn a_file_that_changes_while_it_is_read_is_an_error() {
    let rig = Rig::start(Way::OwnProxy).await;
    let file = std::fs::File::create(rig.setup.path("growing.mov")).unwrap();
    file.set_len(48 << 20).unwrap();
    rig.sandbox
        .fault(json!({ "method": "POST", "path": "/packages", "hold": true }))
        .await;
    let mut send = rig.setup.spawn(&["send", "growing.mov"]);
    rig.wait_for("POST", "/packages", 1).await;
    file.set_len(1).unwrap();
    rig.sandbox.release().await;
    assert!(
        send.exit_code().await == Some(1) && send.output().contains("changed while"),
        "{}",
        send.output()
    );
    assert_eq!(rig.sandbox.stat("packages_finalized").await, 0);
}

#[tokio::test]
async fn options_and_secrets_reach_masv() {
    let rig = start(Way::Url).await;
    let with = |name, value| rig.setup.clone().env(name, value);
    let options = [
        "send",
        "dailies",
        "--name",
        "Cut 2",
        "--message",
        "a&b",
        "--expires",
        "7d",
        "--downloads",
        "3",
    ];
    let link = with("MASV_LINK_PASSWORD", "open sésame")
        .finish(&options)
        .await
        .stdout;
    let requests = rig.sandbox.take_requests().await;
    for part in [
        r#""name":"Cut 2""#,
        r#""description":"a&b""#,
        r#""access_limit":3"#,
        r#""expiry":"#,
    ] {
        assert!(
            requests.iter().any(|request| request.body.contains(part)),
            "{part}"
        );
    }
    assert!(
        rig.fail(&["get", &link, "copy"])
            .await
            .contains("MASV_LINK_PASSWORD")
    );
    assert_eq!(
        with("MASV_LINK_PASSWORD", "open sésame")
            .finish(&["get", &link, "copy"])
            .await
            .code,
        Some(0)
    );

    let to_portal = [
        "send",
        "dailies",
        "--portal",
        "coded",
        "--from",
        "me@example.com",
    ];
    assert!(rig.fail(&to_portal).await.contains("MASV_ACCESS_CODE"));
    assert_eq!(
        with("MASV_ACCESS_CODE", "sandbox-portal-code")
            .finish(&to_portal)
            .await
            .code,
        Some(0)
    );
}

#[tokio::test]
async fn a_gateway_is_reached_with_mtls_and_no_credential() {
    let certs = Certs::generate();
    let config = format!(
        "clients = [{{ name = \"ingest\", cert_names = [\"ingest\"], role = \"upload\" }}]\n{}",
        certs.server_settings()
    );
    let (sandbox, proxy) = pair_with(|setup| {
        setup
            .config(&config)
            .env("MASV_PROXY_LISTEN", "tls:127.0.0.1:0")
    })
    .await;
    let user = Setup::without_upstream().env("MASV_API_KEY", "");
    let (cert, key) = certs.issue("ingest", &[]);
    let cert = user.write("cert.pem", cert);
    let key = user.write("key.pem", key);
    let ca = certs.path("ca.pem");
    let args = [
        "send",
        &cert,
        "--team",
        "team-main",
        "--url",
        &proxy.origin,
        "--cert",
        &cert,
        "--key",
        &key,
        "--cacert",
        &ca,
    ];
    assert!(
        user.finish(&args[..10])
            .await
            .stderr
            .contains("Check --cacert")
    );
    let sent = user.finish(&args).await;
    assert_eq!(
        (sent.code, sandbox.stat("packages_finalized").await),
        (Some(0), 1),
        "{}",
        sent.stderr
    );
}

#[tokio::test]
#[ignore = "needs script"]
async fn a_terminal_shows_progress_and_asks_for_the_password() {
    for way in Way::BOTH {
        let rig = start(way).await;
        rig.sandbox
            .fault(json!({ "path": STORAGE, "hold": true }))
            .await;
        let answers = [("links: ", "open sesame"), ("again: ", "open sesame")];
        let screen = on_terminal(&rig, "send dailies --ask-password", &answers).await;
        assert!(
            screen.contains("Delivered 2 files") && screen.contains("https://get.massive.io/"),
            "{screen}"
        );
        assert!(
            screen.contains(" 0 B of "),
            "the bar counts what storage has not confirmed: {screen}"
        );
        assert!(
            rig.sandbox
                .take_requests()
                .await
                .iter()
                .any(|request| request.body.contains("open sesame"))
        );
    }
}
