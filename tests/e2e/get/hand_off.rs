//! How `get --inbox` hands each package on, with `--json` and `--exec`.

use std::fs::{self, File};

use super::{INBOX, Rig, STORAGE, Way, files_in};
use crate::support::process::BINARY;
use crate::support::*;

const LOG_ID: &str = r#"echo "$MASV_PACKAGE_ID" >> handed"#;
const PORTAL_PACKAGES: &str = "/v1/portals/portal-open/packages";

fn inbox_with<'a>(flags: &[&'a str]) -> Vec<&'a str> {
    [&INBOX[..], flags].concat()
}

/// Returns the lines that the commands have written to the file `handed`.
fn handed(rig: &Rig) -> Vec<String> {
    let text = fs::read_to_string(rig.setup.path("handed")).unwrap_or_default();
    text.lines().map(str::to_owned).collect()
}

/// Stands for someone who uploads to the open portal.
struct Sender(Proxy);

impl Sender {
    async fn new(rig: &Rig) -> Self {
        Self(Setup::new(&rig.sandbox.origin).ready().await)
    }

    /// Creates a package that has one file, and leaves it open.
    async fn begin(&self, fields: Value) -> String {
        let id = self.0.post(PORTAL_PACKAGES, fields).await.id();
        let file = format!("/files/packages/{id}/a.mov");
        self.0.send("PUT", &file, "frames").await.ok();
        id
    }

    async fn finalize(&self, id: &str) {
        let path = format!("/v1/packages/{id}/finalize");
        self.0.post(&path, json!({})).await.ok();
    }

    async fn delete(&self, id: &str) {
        let path = format!("/v1/packages/{id}");
        self.0.send("DELETE", &path, "").await.ok();
    }

    async fn deliver(&self, fields: Value) -> String {
        let id = self.begin(fields).await;
        self.finalize(&id).await;
        id
    }
}

#[tokio::test]
async fn the_line_says_who_sent_what_and_is_the_commands_input() {
    for way in Way::BOTH {
        let rig = Rig::start(way).await;
        rig.succeed(&INBOX).await;
        let sender = Sender::new(&rig).await;
        let form = json!({ "fields": [{ "name": "episode" }] }).to_string();
        let portal = sender.0.send("PUT", "/v1/portals/portal-open/form", form);
        portal.await.ok();
        let answers = json!({ "episode": "7" });
        let answers = sender
            .0
            .post("/v1/portals/portal-open/form/responses", answers);
        let message = "A long note.\n".repeat(1000);
        let fields = json!({
            "name": "Cut 2", "sender": "crew@example.com", "description": message,
            "form_data_id": answers.await.id(),
        });
        let id = sender.deliver(fields).await;

        let command = r#"cat > input; cd /; cat "$MASV_FOLDER/a.mov"; echo " $MASV_PACKAGE_ID""#;
        let run = rig
            .succeed(&inbox_with(&["--json", "--exec", command]))
            .await;
        assert_eq!(run.stderr, format!("frames {id}\n"));
        assert_eq!(run.stdout, files_in(&rig.setup.path(""))["input"]);
        let mut line: Value = serde_json::from_str(&run.stdout).unwrap();
        assert_eq!(line["files"].take()[0]["path"], "a.mov");
        humantime::parse_rfc3339(line["created_at"].take().as_str().unwrap()).unwrap();
        let expected = json!({
            "package_id": id, "folder": "in/Cut 2", "verified": false, "files": null,
            "name": "Cut 2", "sender": "crew@example.com", "message": message, "created_at": null,
            "portal": "open", "portal_id": "portal-open",
            "metadata": { "package_id": id, "fields": [{ "name": "episode", "value": "7" }] },
        });
        assert_eq!(line, expected);
    }
}

#[tokio::test]
async fn a_strangers_text_runs_nothing() {
    let rig = Rig::start(Way::Url).await;
    rig.succeed(&INBOX).await;
    let sender = Sender::new(&rig).await;
    let names = [
        "$(touch x)",
        "`touch x`",
        "\"; touch x; \"",
        "'; touch x; '",
    ];
    for name in names {
        let fields = json!({ "name": name, "description": name });
        sender.deliver(fields).await;
    }
    // Even without quotes, a shell does not run what a variable holds.
    let command = r#"echo $MASV_FOLDER > /dev/null; basename "$MASV_FOLDER" >> handed"#;
    rig.succeed(&inbox_with(&["--exec", command])).await;
    assert_eq!(handed(&rig), names);
    let files = files_in(&rig.setup.path(""));
    assert!(!files.keys().any(|path| path == "x" || path.ends_with("/x")));
}

#[tokio::test]
async fn the_command_gets_no_secret() {
    for way in Way::BOTH {
        let mut rig = Rig::start(way).await;
        rig.setup = rig
            .setup
            .env("MASV_API_KEY", "sandbox-api-key")
            .env("A_COPY", "key=sandbox-api-key")
            .env("MASV_LINK_PASSWORD", "link-password")
            .env("MASV_ACCESS_CODE", "portal-code")
            .env("PRESET", "broadcast");
        let variables = rig.succeed(&inbox_with(&["--exec", "env"])).await.stdout;
        assert!(variables.contains("PRESET=broadcast"), "{variables}");
        for secret in ["sandbox-api-key", "link-password", "portal-code"] {
            assert!(!variables.contains(secret), "{way:?}: {variables}");
        }
    }
}

#[tokio::test]
async fn a_failing_command_holds_up_no_other_package_and_is_run_again() {
    let rig = Rig::start(Way::OwnProxy).await;
    let others = rig.receive(2, "portal-coded").await;
    let picky = format!(r#"{LOG_ID}; [ "$MASV_PACKAGE_ID" != package-inbox ] || exit 3"#);
    let report = rig.fail(&inbox_with(&["--exec", &picky])).await;
    assert!(
        report.contains("\"Received\" (package-inbox) was not handed on")
            && report.contains("exit status: 3"),
        "{report}"
    );
    assert_eq!(handed(&rig), ["package-inbox", &others[0], &others[1]]);

    // A new package comes before the one that has failed.
    let new = rig.receive(1, "portal-coded").await.remove(0);
    rig.fail(&inbox_with(&["--exec", &picky])).await;
    assert_eq!(handed(&rig)[3..], [&new, "package-inbox"]);

    for _ in 0..2 {
        rig.succeed(&inbox_with(&["--exec", LOG_ID])).await;
    }
    assert_eq!(handed(&rig)[5..], ["package-inbox"]);
    assert_eq!(rig.sandbox.stat("downloads").await, 4);
}

#[tokio::test]
async fn a_run_that_is_killed_during_the_command_is_repeated_even_if_masv_has_lost_the_package() {
    let rig = Rig::start(Way::Url).await;
    let fatal = inbox_with(&["--exec", "cat >> handed; kill -9 $PPID"]);
    assert_eq!(rig.setup.finish(&fatal).await.code, None);
    Sender::new(&rig).await.delete("package-inbox").await;

    for _ in 0..2 {
        rig.succeed(&inbox_with(&["--exec", "cat >> handed"])).await;
    }
    let lines = handed(&rig);
    assert!(lines.len() == 2 && lines[0] == lines[1], "{lines:?}");
    assert_eq!(rig.sandbox.stat("downloads").await, 1);
}

#[tokio::test]
async fn a_line_that_cannot_be_written_is_printed_by_the_next_run() {
    let (reader, closed_pipe) = std::io::pipe().unwrap();
    drop(reader);
    let full_disk = File::create("/dev/full").unwrap();
    for output in [std::process::Stdio::from(closed_pipe), full_disk.into()] {
        let rig = Rig::start(Way::Url).await;
        let args = inbox_with(&["--json"]);
        let mut command = rig.setup.command(BINARY, &args);
        command.stdout(output).stderr(std::process::Stdio::null());
        assert_eq!(command.status().await.unwrap().code(), Some(1));

        let lines = json_lines(&rig.succeed(&args).await.stdout);
        assert_eq!(lines[0]["folder"], "in/Received");
        assert_eq!(rig.succeed(&args).await.stdout, "");
        assert_eq!(rig.sandbox.stat("downloads").await, 1);
    }
}

#[tokio::test]
async fn a_run_without_the_command_leaves_its_package_due() {
    let rig = Rig::start(Way::Url).await;
    rig.fail(&inbox_with(&["--exec", "false"])).await;
    let note = rig.succeed(&INBOX).await.stderr;
    assert!(note.contains("waits for a run with --exec"), "{note}");
    rig.succeed(&inbox_with(&["--exec", LOG_ID])).await;
    assert_eq!(handed(&rig), ["package-inbox"]);
}

#[tokio::test]
async fn metadata_that_masv_does_not_give_holds_a_package_for_at_most_one_run() {
    for (status, failed_runs) in [(404, 0), (500, 1)] {
        let rig = Rig::start(Way::Url).await;
        let fault = json!({ "path": "/metadata", "status": status, "times": 1000 });
        rig.sandbox.fault(fault).await;
        let args = inbox_with(&["--json"]);
        for _ in 0..failed_runs {
            assert!(rig.fail(&args).await.contains("not its metadata"));
        }
        let line = json_lines(&rig.succeed(&args).await.stdout).remove(0);
        assert_eq!(line["name"], "Received");
        assert_eq!(line.get("metadata"), None);
        assert_eq!(rig.sandbox.stat("downloads").await, 1);
    }
}

#[tokio::test]
async fn a_package_that_waits_for_its_metadata_is_handed_on_even_if_masv_loses_it() {
    let rig = Rig::start(Way::Url).await;
    let fault = json!({ "path": "/metadata", "status": 500, "times": 1000 });
    rig.sandbox.fault(fault).await;
    let args = inbox_with(&["--exec", LOG_ID]);
    rig.fail(&args).await;
    Sender::new(&rig).await.delete("package-inbox").await;
    rig.succeed(&args).await;
    assert_eq!(handed(&rig), ["package-inbox"]);
    assert!(files_in(&rig.setup.path("in")).contains_key("Received/inbox.txt"));
}

#[tokio::test]
async fn an_infected_file_that_is_excluded_by_hand_does_not_reach_the_pipeline() {
    let rig = Rig::start(Way::Url).await;
    let file = json!([{ "name": "bad.exe", "content": "x" }]);
    let bad = rig.sandbox.add_files("package-inbox", file).await.remove(0);
    let fault = json!({ "path": "/files/file-inbox/", "status": 400 });
    rig.sandbox.fault(fault).await;
    let job = inbox_with(&["--exec", r#"ls "$MASV_FOLDER" >> handed"#]);
    rig.fail(&job).await;
    let flagged = json!({ "package": "package-inbox", "file": bad });
    rig.sandbox.control("files/flag-virus", flagged).await;

    rig.succeed(&inbox_with(&["--exclude", "bad.exe"])).await;
    rig.succeed(&job).await;
    assert_eq!(handed(&rig), ["inbox.txt"]);
}

#[tokio::test]
async fn a_job_for_another_team_takes_no_package_from_this_one() {
    let rig = Rig::start(Way::OwnProxy).await;
    rig.fail(&inbox_with(&["--exec", "false"])).await;
    let job = inbox_with(&["--exec", LOG_ID]);
    let other_team = rig.setup.clone().env("MASV_TEAM_ID", "team-second");
    assert_eq!(other_team.finish(&job).await.code, Some(0));
    assert!(handed(&rig).is_empty());
    rig.succeed(&job).await;
    assert_eq!(handed(&rig), ["package-inbox"]);
}

#[tokio::test]
async fn a_package_that_was_seen_open_is_fetched_after_it_has_left_the_window() {
    let rig = Rig::start(Way::Url).await;
    let sender = Sender::new(&rig).await;
    let slow = sender.begin(json!({ "name": "Slow" })).await;
    let abandoned = sender.begin(json!({ "name": "Abandoned" })).await;
    rig.succeed(&inbox_with(&["--since", "7d"])).await;

    // With this date, every package was created long before the window.
    let later = inbox_with(&["--since", "2999-01-01", "--exec", LOG_ID]);
    assert_eq!(rig.succeed(&later).await.stderr, "");
    sender.finalize(&slow).await;
    sender.delete(&abandoned).await;
    assert_eq!(rig.succeed(&later).await.stderr, "");
    assert_eq!(handed(&rig), [slow]);
    assert_eq!(files_in(&rig.setup.path("in"))["Slow/a.mov"], "frames");

    // Nothing is pending any more, so a poll is one listing again.
    rig.sandbox.take_calls().await;
    rig.succeed(&later).await;
    assert_eq!(rig.sandbox.take_calls().await.len(), 1);
}

#[tokio::test]
async fn the_recipe_finds_a_package_that_was_finalized_behind_pages_of_newer_ones() {
    let recipe = code_blocks("docs/pipeline.md", "crontab").remove(0);
    assert!(project_text("docs/recipes.md").contains(&recipe));
    assert!(!recipe.contains("--since"));
    let command = recipe.split_once("  ").unwrap().1;
    let mut rig = Rig::start(Way::OwnProxy).await;
    rig.setup = rig.setup.on_path();
    let command = command
        .replace("/mnt/incoming", "in")
        .replace("transcode", ">> handed basename");
    let run_recipe = async || {
        let finished = process::finish(&mut rig.setup.command("sh", &["-c", &command])).await;
        assert_eq!(finished.code, Some(0), "{}", finished.stderr);
        assert_eq!(finished.stderr + &finished.stdout, "");
    };

    let sender = Sender::new(&rig).await;
    let slow = sender.begin(json!({ "name": "Slow" })).await;
    rig.sandbox.add_to_inbox(120).await;
    run_recipe().await;
    sender.finalize(&slow).await;
    run_recipe().await;
    assert_eq!(handed(&rig)[121..], ["Slow"]);
}

#[tokio::test]
async fn a_package_is_handed_on_by_only_one_of_two_overlapping_runs() {
    let rig = Rig::start(Way::Url).await;
    let other = rig.receive(1, "portal-coded").await.remove(0);
    let args = inbox_with(&["--exec", LOG_ID]);
    let hold = json!({ "path": STORAGE, "hold": true });
    rig.sandbox.fault(hold).await;
    let mut slow_run = rig.setup.spawn(&args);
    rig.wait_for("GET", STORAGE, 1).await;
    rig.succeed(&args).await;
    rig.sandbox.release().await;
    assert_eq!(slow_run.exit_code().await, Some(0));
    assert_eq!(handed(&rig), [&other, "package-inbox"]);
}
