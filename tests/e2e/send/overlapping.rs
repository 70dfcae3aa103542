//! Two runs of one job at once, and a run that a signal stops.

use nix::sys::signal::Signal;

use super::*;
use crate::support::process::Process;

/// Starts a run whose upload storage holds.
async fn start_slow_run(rig: &Rig, args: &[&str]) -> Process {
    let slow = json!({ "method": "PUT", "path": STORAGE, "hold": true });
    rig.sandbox.fault(slow).await;
    let run = rig.setup.spawn(args);
    rig.wait_for_ledger(PACKAGE_NOTED).await;
    run
}

#[tokio::test]
async fn a_second_run_leaves_the_upload_alone_and_exits_with_75() {
    let check = async |(way, shares_the_ledger)| {
        let rig = start(way).await;
        let mut first = start_slow_run(&rig, &NEW).await;
        let other_ledger: &[&str] = if shares_the_ledger {
            &[]
        } else {
            &["--ledger", "other"]
        };
        let second = expect(&rig, &with(&NEW, other_ledger), 75, "not_started").await;
        assert_eq!(second["reason"], "already_running");
        rig.sandbox.release().await;
        assert_eq!(first.exit_code().await, Some(0), "{}", first.output());
        assert_eq!(rig.sandbox.mails().await.len(), 1);
    };
    let cases = [(Way::OwnProxy, true), (Way::Url, false)];
    futures_util::future::join_all(cases.map(check)).await;
}

#[tokio::test]
async fn runs_that_start_together_deliver_once() {
    for way in Way::BOTH {
        let rig = start(way).await;
        let runs = futures_util::future::join_all([(); 4].map(|()| rig.succeed(&NEW))).await;
        let mut statuses = Vec::from_iter(
            runs.iter()
                .map(|run| json_lines(&run.stdout)[0]["status"].to_string()),
        );
        statuses.sort();
        assert_eq!(
            statuses.concat(),
            r#""delivered""nothing_new""nothing_new""nothing_new""#
        );
        assert_eq!(rig.sandbox.mails().await.len(), 1);
    }
}

#[tokio::test]
async fn a_run_whose_upload_was_taken_over_while_it_was_away_does_not_take_it_back() {
    let mut rig = start(Way::Url).await;
    let mut first = start_slow_run(&rig, &SEND).await;
    first.signal(Signal::SIGSTOP);
    rig.proxy.as_mut().unwrap().crash_and_restart().await;
    rig.sandbox
        .fault(json!({ "path": "/finalize", "hold": true }))
        .await;
    rig.sandbox.take_calls().await;
    let mut second = rig.setup.spawn(&with(&SEND, &["--ledger", "other"]));
    rig.wait_for("POST", "/finalize", 1).await;

    first.signal(Signal::SIGCONT);
    assert_eq!(first.exit_code().await, Some(1), "{}", first.output());
    assert!(
        first.output().contains("upload_superseded"),
        "{}",
        first.output()
    );
    rig.sandbox.release().await;
    assert_eq!(second.exit_code().await, Some(0), "{}", second.output());
    assert_eq!(rig.sandbox.mails().await.len(), 1);
}

#[tokio::test]
async fn abandon_stops_a_run_that_is_under_way() {
    for way in Way::BOTH {
        let rig = start(way).await;
        let mut first = start_slow_run(&rig, &SEND).await;
        rig.succeed(&with(&SEND, &["--abandon"])).await;
        assert_eq!(first.exit_code().await, Some(1), "{}", first.output());
        rig.sandbox.release().await;
        assert_eq!(rig.sandbox.stat("packages_created").await, 1);
        assert_eq!(rig.sandbox.stat("packages_deleted").await, 1);
        expect(&rig, &SEND, 0, "delivered").await;
    }
}

#[tokio::test]
async fn a_signal_before_the_last_byte_stops_the_delivery() {
    for (way, signal) in [(Way::Url, Signal::SIGINT), (Way::OwnProxy, Signal::SIGTERM)] {
        let rig = start(way).await;
        // The files are whole in the package, and the run is in its final wait.
        let mut run = rig
            .setup
            .spawn(&["send", "dailies", "--to", "editor@example.com", "--json"]);
        rig.wait_for("POST", "/finalize", 2).await;
        run.signal(signal);
        assert_eq!(run.exit_code().await, None, "it ends by the signal");
        let object = run.json_with("\"status\"").await;
        assert_eq!(
            [&object["status"], &object["reason"]],
            ["failed", "stopped"]
        );
        if let Some(proxy) = &rig.proxy {
            proxy.process.line_with("upload failed").await;
        }
        assert_eq!(rig.sandbox.stat("packages_finalized").await, 0);
    }
}

#[tokio::test]
async fn a_signal_after_the_last_byte_says_that_the_package_may_be_delivered() {
    let check = async |way| {
        let rig = start(way).await;
        let mut run = start_slow_run(&rig, &SEND).await;
        rig.wait_for_ledger(END_NOTED).await;
        run.signal(Signal::SIGTERM);
        let object = run.json_with("\"status\"").await;
        assert_eq!(object["status"], "unknown");
        assert_eq!(run.exit_code().await, None);
        assert!(
            run.output().contains("may be delivered"),
            "{}",
            run.output()
        );
        rig.sandbox.release().await;
        assert_delivered_once(&rig, &rig.succeed(&SEND).await.stdout).await;
    };
    futures_util::future::join_all(Way::BOTH.map(check)).await;
}

#[tokio::test]
async fn a_run_that_was_away_when_it_was_abandoned_does_not_start_over() {
    let mut rig = start(Way::Url).await;
    let command = with(&SEND[..3], &["--package", "package-draft", "--finalize"]);
    let mut run = start_slow_run(&rig, &command).await;
    run.signal(Signal::SIGSTOP);
    rig.proxy.as_mut().unwrap().crash_and_restart().await;
    let mut abandon = rig.setup.spawn(&with(&command, &["--abandon"]));
    let proxy = rig.proxy.as_ref().unwrap();
    proxy.process.line_with("/files/deliveries/").await;
    run.signal(Signal::SIGCONT);
    assert_eq!(run.exit_code().await, Some(1), "{}", run.output());
    assert_eq!(abandon.exit_code().await, Some(0), "{}", abandon.output());
    assert_eq!(rig.sandbox.stat("packages_finalized").await, 0);
}

#[tokio::test]
async fn a_signal_does_not_deny_what_an_earlier_run_may_have_delivered() {
    let rig = start(Way::OwnProxy).await;
    rig.kill_at(&NEW, "POST", "/finalize", 2).await;
    rig.sandbox.take_calls().await;
    rig.sandbox
        .fault(json!({ "path": "/system/packages/spec", "hold": true }))
        .await;
    let run = rig.setup.spawn(&NEW);
    rig.wait_for("GET", "/system/packages/spec", 1).await;
    run.signal(Signal::SIGINT);
    assert_eq!(run.json_with("\"status\"").await["status"], "unknown");
}

#[tokio::test]
async fn a_signal_before_any_call_is_reported_too() {
    let rig = start(Way::OwnProxy).await;
    let _first = start_slow_run(&rig, &NEW).await;
    let mut second = rig.setup.spawn(&NEW);
    eventually("its handler", async || {
        let status = std::fs::read_to_string(format!("/proc/{}/status", second.id())).unwrap();
        let caught = status.lines().find_map(|line| line.strip_prefix("SigCgt:"));
        let caught = u64::from_str_radix(caught.unwrap().trim(), 16).unwrap();
        caught & 1 << (Signal::SIGTERM as u8 - 1) != 0
    })
    .await;
    second.signal(Signal::SIGTERM);
    assert_eq!(second.exit_code().await, None);
    assert_eq!(second.json_with("\"status\"").await["reason"], "stopped");
}
