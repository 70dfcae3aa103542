//! What another user of the machine can reach while a command runs with a proxy of its own.

use std::collections::BTreeSet;
use std::fs;

use super::{start_run, stop};
use crate::get::{Rig, STORAGE, Way};
use crate::support::process::{Process, command, finish};
use crate::support::*;

const NOBODY: u32 = 65534;

/// Returns the TCP and Unix sockets on which a process listens, each as its line in `/proc/net`.
fn listening_sockets(process: &Process) -> Vec<String> {
    let descriptors = fs::read_dir(format!("/proc/{}/fd", process.id())).unwrap();
    let open: BTreeSet<_> = descriptors
        .filter_map(|entry| fs::read_link(entry.ok()?.path()).ok())
        .map(|target| target.display().to_string())
        .collect();
    let mut listening = Vec::new();
    for (table, state_column, listens, inode_column) in [
        ("tcp", 3, "0A", 9),
        ("tcp6", 3, "0A", 9),
        ("unix", 3, "00010000", 6),
    ] {
        let table = fs::read_to_string(format!("/proc/net/{table}")).unwrap_or_default();
        for line in table.lines().skip(1) {
            let columns: Vec<_> = line.split_whitespace().collect();
            if columns[state_column] == listens
                && open.contains(&format!("socket:[{}]", columns[inode_column]))
            {
                listening.push(line.to_owned());
            }
        }
    }
    listening
}

/// Runs curl as another user, and returns all that it printed. Only root may change its user, so others use sudo.
async fn curl_as_nobody(args: &[&str]) -> String {
    let mut curl = if nix::unistd::geteuid().is_root() {
        let mut curl = command("curl");
        curl.uid(NOBODY).gid(NOBODY);
        curl
    } else {
        let mut sudo = command("sudo");
        sudo.args(["-n", "-u", &format!("#{NOBODY}"), "curl"]);
        sudo
    };
    let finished = finish(curl.arg("-sS").args(args).current_dir("/")).await;
    finished.stdout + &finished.stderr
}

#[tokio::test]
async fn send_get_and_check_listen_nowhere() {
    for args in [
        &["send", "a.mov"][..],
        &["get", "package-sample", "out"],
        &["check", "--write"],
    ] {
        let rig = Rig::start(Way::OwnProxy).await;
        rig.setup.write("a.mov", "frames");
        rig.sandbox
            .fault(json!({ "path": STORAGE, "hold": true }))
            .await;
        let mut process = rig.setup.spawn(args);
        rig.wait_for("", STORAGE, 1).await;
        assert_eq!(listening_sockets(&process), [""; 0], "{args:?}");
        rig.sandbox.release().await;
        assert_eq!(process.exit_code().await, Some(0), "{}", process.output());
    }
    let (_sandbox, serving) = pair().await;
    assert_eq!(listening_sockets(&serving.process).len(), 1);
}

#[tokio::test]
#[ignore = "needs curl, and root or sudo"]
async fn run_admits_only_its_own_user() {
    let sandbox = Sandbox::start().await;
    let setup = Setup::new(&sandbox.origin).env("MASV_PROXY_INTERCEPT__HOSTS", "api.masv.test");
    let (run, url) = start_run(&setup, &["--intercept"]).await;
    Client::new(&url).fetch(SAMPLE_FILES).await;

    let package = format!("{url}/v1/packages/package-sample");
    let refusal = curl_as_nobody(&["-X", "DELETE", &package]).await;
    for part in [
        "client_not_allowed",
        "the user 65534",
        "MASV_PROXY_ALLOW=127.0.0.1",
    ] {
        assert!(refusal.contains(part), "{refusal}");
    }
    for target in [sandbox.origin.as_str(), "https://api.masv.test/v1/teams"] {
        let refusal = curl_as_nobody(&["--proxytunnel", "--proxy", &url, target]).await;
        assert!(refusal.contains("403"), "{refusal}");
    }
    assert_eq!(sandbox.stat("packages_deleted").await, 0);
    stop(run).await;
}

#[tokio::test]
#[ignore = "needs curl, and root or sudo"]
async fn the_advice_for_a_command_that_changes_its_user_works() {
    let sandbox = Sandbox::start().await;
    let setup = Setup::new(&sandbox.origin).env("MASV_PROXY_ALLOW", "127.0.0.1");
    let (run, url) = start_run(&setup, &[]).await;
    let teams = curl_as_nobody(&[&format!("{url}/v1/teams")]).await;
    assert!(teams.contains("team-main"), "{teams}");
    stop(run).await;
}

#[tokio::test]
#[ignore = "needs curl, and root or sudo"]
async fn the_sandbox_of_a_command_admits_only_its_own_user() {
    let (run, url) = start_run(&Setup::without_upstream(), &["--sandbox"]).await;
    let blueprint = Client::new(&url).fetch(SAMPLE_DOWNLOAD).await;
    let file = blueprint["url"].as_str().unwrap();
    assert!(
        Client::new(&url)
            .get(file)
            .await
            .text()
            .starts_with("Hello")
    );
    let refusal = curl_as_nobody(&[file]).await;
    assert!(refusal.starts_with("curl: (5"), "{refusal}");
    stop(run).await;
}

#[tokio::test]
#[ignore = "needs curl, and root or sudo"]
async fn serve_admits_an_app_that_runs_as_another_user() {
    let (_sandbox, proxy) = pair().await;
    let teams = curl_as_nobody(&[&format!("{}/v1/teams", proxy.origin)]).await;
    assert!(teams.contains("team-main"), "{teams}");
}
