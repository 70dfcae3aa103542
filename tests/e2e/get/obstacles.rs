//! What `get` does with a frozen gateway, a race for a name, a sender's own manifest, and a wrong
//! command line.

use std::fs;
use std::os::fd::{AsFd, OwnedFd};

use tokio::io::copy_bidirectional;
use tokio::net::{TcpListener, TcpStream};
use tokio::task::JoinSet;

use super::{GET, Rig, STORAGE, Way, files_in, manifest_line};
use crate::support::*;

#[tokio::test]
async fn a_file_that_appears_during_the_download_is_not_overwritten() {
    let rig = Rig::start(Way::Url).await;
    let hold = json!({ "path": STORAGE, "hold": true });
    rig.sandbox.fault(hold).await;
    let mut run = rig.setup.spawn(&GET);
    rig.wait_for("GET", STORAGE, 1).await;
    let theirs = rig.setup.write("out/hello.txt", "Written by someone else.");
    rig.sandbox.release().await;
    assert_eq!(run.exit_code().await, Some(1));
    run.line_with("has taken its name").await;
    assert!(rig.fail(&GET).await.contains("A different file"));
    assert_eq!(fs::read(&theirs).unwrap(), b"Written by someone else.");

    fs::remove_file(theirs).unwrap();
    rig.succeed(&GET).await;
    assert_eq!(rig.sandbox.stat("downloads").await, 1);
}

/// Passes each connection on to `proxy`. The connections stay open when the future is dropped.
async fn relay(gateway: &TcpListener, proxy: &str, connections: &mut Vec<OwnedFd>) -> ! {
    let mut relays = JoinSet::new();
    loop {
        let (mut client, _) = gateway.accept().await.unwrap();
        connections.push(client.as_fd().try_clone_to_owned().unwrap());
        let mut proxy = TcpStream::connect(proxy).await.unwrap();
        relays.spawn(async move { copy_bidirectional(&mut client, &mut proxy).await });
    }
}

#[tokio::test]
async fn a_frozen_gateway_is_given_up_and_tried_again() {
    let rig = Rig::start(Way::Url).await;
    let proxy = rig.proxy.as_ref().unwrap().origin.replace("http://", "");
    let gateway = TcpListener::bind("127.0.0.1:0").await.unwrap();
    let hold = json!({ "path": STORAGE, "hold": true });
    rig.sandbox.fault(hold).await;
    let url = format!("http://{}", gateway.local_addr().unwrap());
    let setup = Setup::without_upstream().args(&["--url", &url]);
    let mut run = setup.spawn(&GET);

    // The gateway freezes during the download, and does not answer the health check either.
    let mut connections = Vec::new();
    tokio::select! {
        () = rig.wait_for("GET", STORAGE, 1) => {}
        _ = relay(&gateway, &proxy, &mut connections) => {}
    }
    let health_check = tokio::time::timeout(HANG, gateway.accept()).await;
    assert!(health_check.is_ok(), "it waits for ever");
    tokio::select! {
        code = run.exit_code() => assert_eq!(code, Some(0)),
        _ = relay(&gateway, &proxy, &mut connections) => {}
    }
    assert!(files_in(&setup.path("out")).contains_key("hello.txt"));
}

#[tokio::test]
async fn a_senders_manifest_may_have_escapes_and_list_clutter() {
    let rig = Rig::start(Way::Url).await;
    let manifest = [
        format!("\\{}", manifest_line(r"./two\nlines", "1")),
        format!("\\{}", manifest_line(r"./back\\slash", "2")),
        manifest_line("./.DS_Store", "clutter"),
        manifest_line("./day 1/._a.mov", "clutter"),
    ];
    let manifest = ("checksums.xxh64", &*manifest.concat());
    rig.add(&[("two\nlines", "1"), (r"back\slash", "2"), manifest])
        .await;
    let run = rig.succeed(&[&GET[..], &["--json"]].concat()).await;
    assert!(
        run.stderr.contains("lacks 2 system files"),
        "{}",
        run.stderr
    );
    assert_eq!(json_lines(&run.stdout)[0]["verified"], true);
}

#[tokio::test]
async fn a_manifest_that_cannot_be_read_names_a_way_on_that_works() {
    let rig = Rig::start(Way::Url).await;
    rig.add(&[("checksums.xxh64", "Checked by hand.\n")]).await;
    let report = rig.fail(&GET).await;
    assert!(report.contains("--exclude /checksums.xxh64"), "{report}");
    let unchecked = [&GET[..], &["--exclude", "/checksums.xxh64", "--json"]].concat();
    let receipt = json_lines(&rig.succeed(&unchecked).await.stdout).remove(0);
    assert_eq!(receipt["verified"], false);
    assert!(files_in(&rig.setup.path("out")).contains_key("hello.txt"));
}

#[tokio::test]
async fn a_wrong_command_line_is_told_its_real_cause() {
    let rig = Rig::start(Way::Url).await;
    rig.setup.write("a-file", "");
    for (args, code, cause) in [
        (&["get", "package-sample"][..], 2, "and then the folder"),
        (&["get", "package-sample", "a-file"], 1, "not a folder"),
        (
            &["get", "--inbox", "in", "--exec", " "],
            2,
            "give a command",
        ),
        (&["get", "id", "out", "--exec", "true"], 2, "--exec"),
        (&["get", "--inbox", "in", "--verify"], 2, "--verify"),
    ] {
        let refusal = rig.setup.finish(args).await;
        assert!(
            refusal.code == Some(code) && refusal.stderr.contains(cause),
            "{args:?}: {}",
            refusal.stderr
        );
    }
    assert_eq!(rig.sandbox.stat("storage_requests").await, 0);
}
