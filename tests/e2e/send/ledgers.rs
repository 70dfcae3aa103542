//! Which ledger a job has, and what happens if that ledger is damaged or cannot be written.

use std::fs;

use super::*;

#[tokio::test]
async fn a_job_is_its_sources_and_its_destination_however_they_are_spelled() {
    let rig = start(Way::OwnProxy).await;
    let absolute = rig.setup.path("dailies/");
    for (words, status) in [
        ("dailies --to a@example.com --to b@example.com", "delivered"),
        (
            "./dailies/ --to B@example.com,a@example.com --name Other --expires 3d",
            "nothing_new",
        ),
        (
            &format!("{absolute} --to b@example.com --to a@example.com"),
            "nothing_new",
        ),
        ("dailies --to a@example.com", "delivered"),
        ("dailies/a.mov --to a@example.com", "delivered"),
        ("dailies --portal open --from me@example.com", "delivered"),
        (
            "dailies --ledger dailies/job --to a@example.com --again",
            "delivered",
        ),
        (
            "dailies --ledger dailies/job --to c@example.com",
            "nothing_new",
        ),
    ] {
        let args = with(
            &["send", "--new", "--min-age=0s", "--json"],
            &Vec::from_iter(words.split(' ')),
        );
        expect(&rig, &args, 0, status).await;
    }
}

#[tokio::test]
async fn a_trial_against_the_sandbox_never_makes_a_real_job_look_done() {
    let mut rig = start(Way::Url).await;
    let proxy = rig.proxy.as_mut().unwrap();
    let real = proxy.setup.clone();
    proxy.setup = real
        .clone()
        .env("MASV_PROXY_UPSTREAM", "")
        .env("MASV_API_KEY", "")
        .args(&["--sandbox"]);
    proxy.crash_and_restart().await;
    let with_file = with(&NEW, &["--ledger", "trial"]);
    expect(&rig, &NEW, 0, "delivered").await;
    rig.succeed(&with_file).await;

    let proxy = rig.proxy.as_mut().unwrap();
    proxy.setup = real;
    proxy.crash_and_restart().await;
    let refusal = expect(&rig, &with_file, 2, "failed").await;
    assert!(
        refusal["detail"]
            .as_str()
            .unwrap()
            .contains("was written for the upstream")
    );
    expect(&rig, &NEW, 0, "delivered").await;
    assert_eq!(rig.sandbox.mails().await.len(), 1);
}

#[tokio::test]
async fn a_ledger_grows_with_its_files_and_not_with_its_runs_and_holds_no_secret() {
    let mut rig = start(Way::Url).await;
    rig.setup = rig.setup.env("MASV_LINK_PASSWORD", "correct horse");
    let command = [
        "send",
        "dailies",
        "--new",
        "--min-age=0s",
        "--ledger",
        "job",
    ];
    let mut sizes = Vec::new();
    let mut secrets = vec!["correct horse".to_owned()];
    for night in 10..22 {
        rig.setup.write("dailies/a.mov", format!("take {night}"));
        let_stamps_age(&rig).await;
        let link = rig.succeed(&command).await.stdout;
        secrets.push(link.trim().split_once("secret=").unwrap().1.to_owned());
        rig.succeed(&command).await;
        let ledger = fs::read_to_string(rig.setup.path("job")).unwrap();
        assert!(
            !secrets.iter().any(|secret| ledger.contains(secret)),
            "{ledger}"
        );
        sizes.push(ledger.len());
    }
    // The first delivery also had the other file.
    assert_eq!(sizes[2..], [sizes[1]; 10]);
}

#[tokio::test]
async fn a_damaged_ledger_stops_new_and_is_left_as_it_is() {
    let rig = start(Way::Url).await;
    rig.succeed(&NEW).await;
    let path = &rig.ledger_paths()[0];
    let whole = fs::read_to_string(path).unwrap();
    for (damaged, cause) in [
        (whole[..whole.len() / 2].to_owned(), "is damaged"),
        (String::new(), "it is empty"),
        ("\0".repeat(whole.len()), "is damaged"),
        (r#"{"format":1}"#.to_owned(), "is damaged"),
        (r#"{"format":2,"other":[]}"#.to_owned(), "newer release"),
    ] {
        fs::write(path, &damaged).unwrap();
        let refusal = expect(&rig, &NEW, 2, "failed").await;
        assert!(
            refusal["detail"].as_str().unwrap().contains(cause),
            "{refusal}"
        );
        // Without `--new`, the derived key still finds the delivery.
        expect(&rig, &NEW[..6], 0, "already_delivered").await;
        assert_eq!(fs::read_to_string(path).unwrap(), damaged);
    }
    let pretty = format!("{:#}", serde_json::from_str::<Value>(&whole).unwrap());
    for harmless in [whole + r#"["dailies/a.mov",{"size":10"#, pretty] {
        fs::write(path, harmless).unwrap();
        expect(&rig, &NEW, 0, "nothing_new").await;
    }
    assert_eq!(rig.sandbox.mails().await.len(), 1);
}

#[tokio::test]
async fn the_ledger_in_the_manual_opens() {
    let rig = start(Way::OwnProxy).await;
    let example = code_blocks("docs/state.md", "json").remove(0);
    rig.setup.write(
        "job",
        example.replace("https://api.massive.app", &rig.sandbox.origin),
    );
    let new = expect(&rig, &with(&NEW, &["--ledger", "job"]), 0, "delivered").await;
    assert_eq!(paths_of(&new), BOTH_FILES[1..]);
}

#[tokio::test]
async fn with_no_place_for_a_ledger_a_plain_send_works_and_new_is_refused() {
    let mut rig = start(Way::Url).await;
    let file = rig.setup.write("file", "");
    rig.setup = rig.setup.env("HOME", &file);
    interrupt_after(&rig, &SEND, 1).await;
    assert_eq!(rig.succeed(&SEND).await.stderr, "");
    expect(&rig, &SEND, 0, "already_delivered").await;
    let refusal = expect(&rig, &NEW, 2, "failed").await;
    assert!(
        refusal["detail"].as_str().unwrap().contains("--ledger"),
        "{refusal}"
    );
    expect(
        &rig,
        &with(&NEW, &["--ledger", "unmounted/job"]),
        2,
        "failed",
    )
    .await;
    assert_eq!(rig.sandbox.stat("packages_created").await, 1);
}

#[tokio::test]
async fn a_disk_that_takes_no_more_writes_at_any_point_causes_no_second_mail() {
    for (moment, code) in [
        ("before", 1),
        ("while the files go up", 1),
        ("at the end", 0),
    ] {
        let rig = start(Way::Url).await;
        let command = with(&NEW, &["--ledger", "job"]);
        // A ledger is written as `job.new` and then renamed, and a folder is in the way of that.
        let fill_disk = || fs::create_dir(rig.setup.path("job.new")).unwrap();
        let mut run = match moment {
            "before" => {
                fill_disk();
                rig.setup.spawn(&command)
            }
            _ => {
                let (path, skip) = if code == 1 {
                    ("team-main/packages", 0)
                } else {
                    ("/finalize", 2)
                };
                rig.sandbox
                    .fault(json!({ "method": "POST", "path": path, "skip": skip, "hold": true }))
                    .await;
                let run = rig.setup.spawn(&command);
                rig.wait_for("POST", path, skip + 1).await;
                fill_disk();
                rig.sandbox.release().await;
                run
            }
        };
        assert_eq!(
            run.exit_code().await,
            Some(code),
            "{moment}: {}",
            run.output()
        );
        assert!(
            run.output().contains("cannot be written"),
            "{}",
            run.output()
        );
        assert_eq!(
            rig.sandbox.mails().await.len(),
            usize::from(code == 0),
            "{moment}"
        );

        fs::remove_dir(rig.setup.path("job.new")).unwrap();
        assert_delivered_once(&rig, &rig.succeed(&command).await.stdout).await;
        assert_eq!(rig.drafts().await, 0);
    }
}

#[tokio::test]
async fn without_new_a_full_disk_stops_only_a_delivery_that_the_derived_key_would_not_find() {
    let rig = start(Way::Url).await;
    interrupt_after(&rig, &SEND, 1).await;
    fs::create_dir(rig.ledger_paths()[0].with_extension("new")).unwrap();
    let added = rig.setup.write("dailies/b.mov", "new");
    assert_eq!(
        expect(&rig, &SEND, 1, "failed").await["reason"],
        "ledger_failed"
    );
    fs::remove_file(added).unwrap();
    expect(&rig, &SEND, 0, "delivered").await;
    expect(&rig, &SEND, 0, "already_delivered").await;
    assert_eq!(rig.sandbox.mails().await.len(), 1);
}

#[tokio::test]
async fn a_whole_upload_that_the_proxy_never_showed_and_does_not_know_is_not_repeated() {
    let mut rig = start(Way::Url).await;
    // The proxy shows an upload only after this call, as it does behind a balancer that buffers.
    rig.sandbox
        .fault(json!({ "path": "/system/packages/spec", "hold": true }))
        .await;
    let mut run = rig.setup.spawn(&NEW);
    rig.wait_for_ledger(END_NOTED).await;
    run.signal(nix::sys::signal::Signal::SIGSTOP);
    rig.sandbox.release().await;
    eventually("the mail", async || rig.sandbox.mails().await.len() == 1).await;
    run.kill().await;
    rig.lose_store().await;
    expect(&rig, &NEW, 1, "unknown").await;
    assert_eq!(rig.sandbox.mails().await.len(), 1);
}
