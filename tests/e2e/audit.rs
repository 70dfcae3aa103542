//! The audit log: who sent what to whom.

use std::fs;
use std::os::unix::fs::PermissionsExt;

use crate::support::intercepted::{self, intercepting};
use crate::support::process::{BINARY, finish};
use crate::support::*;

const NAME: &str = "Cut \"2\"\n{\"event\":\"forged\"} \\ é $(x)";
const CREATE: &str = "/v1/teams/team-main/packages";
const HELLO: &str = "/files/packages/package-sample/hello.txt";

fn audited(setup: Setup) -> Setup {
    setup
        .env("MASV_PROXY_AUDIT_LOG", "audit.log")
        .env("MASV_TEAM_ID", "team-main")
}

/// Waits until the file has `count` lines, and takes it away as a rotation would.
async fn take_lines(setup: &Setup, count: usize) -> Vec<Value> {
    let read = || fs::read_to_string(setup.path("audit.log")).unwrap_or_default();
    eventually("the audit log's lines", async || {
        read().matches('\n').count() >= count
    })
    .await;
    let text = read();
    fs::remove_file(setup.path("audit.log")).unwrap();
    let lines = json_lines(&text);
    assert_eq!(lines.len(), count, "{text}");
    lines
}

/// Returns each line without the fields that all lines have, after it has checked those.
async fn take_events(setup: &Setup, count: usize, package: &str) -> Value {
    let mut lines = take_lines(setup, count).await;
    for line in &mut lines {
        let fields = line.as_object_mut().unwrap();
        humantime::parse_rfc3339(fields.remove("time").unwrap().as_str().unwrap()).unwrap();
        let common = ["format", "client", "account", "package_id"].map(|name| fields.remove(name));
        assert_eq!(
            json!(common),
            json!([1, "local", "default", package]),
            "{line}"
        );
        if line["peer"] == "127.0.0.1" {
            line.as_object_mut().unwrap().remove("peer");
        }
    }
    lines.into()
}

async fn deliver_by_api(client: &Client) {
    let package = client.post(
        CREATE,
        json!({ "name": NAME, "recipients": ["a@example.com", "b@example.com"] }),
    );
    journey::upload(client, &package.await.id(), b"x").await;
}

#[tokio::test]
#[ignore = "needs curl"]
async fn a_delivery_gives_the_same_events_by_every_way() {
    let (sandbox, proxy) = pair_with(|setup| intercepting(audited(setup))).await;
    let setup = &proxy.setup;
    let mode = fs::metadata(setup.path("audit.log"))
        .unwrap()
        .permissions()
        .mode();
    assert_eq!(mode & 0o777, 0o600);
    let own_proxy = audited(Setup::new(&sandbox.origin));
    let file = setup.write("clip.mov", "x");
    let send = [
        "send",
        &file,
        "--name",
        NAME,
        "--to",
        "a@example.com",
        "--to",
        "b@example.com",
    ];
    let plain = Setup::without_upstream();

    let assert_delivery = async |setup: &Setup| {
        let mails = sandbox.mails().await;
        let package = mails.last().unwrap()["package_id"].as_str().unwrap();
        let recipients = ["a@example.com", "b@example.com"];
        let expected = json!([
            { "event": "package_created", "outcome": "done", "name": NAME, "recipients": recipients, "portal": null },
            { "event": "package_finalized", "outcome": "done" },
        ]);
        assert_eq!(take_events(setup, 2, package).await, expected);
    };

    deliver_by_api(&proxy).await;
    assert_delivery(setup).await;

    deliver_by_api(&intercepted::client(&proxy).await).await;
    assert_delivery(setup).await;

    let url = format!(
        "{}/files/new/clip.mov?to=a@example.com,b@example.com",
        proxy.origin
    );
    let curl = [
        "-f",
        "-T",
        &file,
        &url,
        "--url-query",
        &format!("name={NAME}"),
    ];
    assert_eq!(
        finish(&mut plain.command("curl", &curl)).await.code,
        Some(0)
    );
    assert_delivery(setup).await;

    let sent = plain
        .finish(&[&send[..], &["--url", &proxy.origin]].concat())
        .await;
    assert_eq!(sent.code, Some(0), "{}", sent.stderr);
    assert_delivery(setup).await;

    assert_eq!(own_proxy.finish(&send).await.code, Some(0));
    assert_delivery(&own_proxy).await;
}

#[tokio::test]
async fn each_change_has_its_event_and_a_replayed_or_refused_call_adds_none() {
    let (sandbox, proxy) = pair_with(audited).await;
    let package = "/v1/packages/package-sample";
    proxy.fetch(SAMPLE_FILES).await;
    sandbox.revoke().await;
    proxy
        .send("PUT", package, r#"{"name": "Cut 3"}"#)
        .await
        .ok();
    assert_eq!(proxy.metric("replays_total").await, 1.0);
    sandbox
        .fault(json!({ "path": "/links", "status": 400 }))
        .await;
    proxy
        .post(
            &format!("{package}/links"),
            json!({ "email": "refused@example.com" }),
        )
        .await
        .assert_from_masv(400);
    proxy
        .post(
            &format!("{package}/links"),
            json!({ "email": "c@example.com", "password": "secret-1" }),
        )
        .await
        .ok();
    journey::follow_transfer(&proxy, "package-sample").await;
    proxy.send("DELETE", package, "").await.ok();
    let expected = json!([
        { "event": "package_edited", "outcome": "done", "name": "Cut 3", "recipients": null, "expiry": null },
        { "event": "link_created", "outcome": "done", "recipient": "c@example.com", "private": false },
        { "event": "cloud_transfer", "outcome": "done", "kind": "export", "connection": "connection-s3", "bytes": 24 },
        { "event": "cloud_transfer", "outcome": "done", "kind": "retry", "connection": null, "bytes": 24 },
        { "event": "package_deleted", "outcome": "done" },
    ]);
    assert_eq!(
        take_events(&proxy.setup, 5, "package-sample").await,
        expected
    );

    let package = journey::create_portal_package(&proxy, "portal-open").await;
    assert_eq!(
        take_events(&proxy.setup, 1, &package).await[0]["portal"],
        "portal-open"
    );
}

#[tokio::test]
async fn a_download_is_one_event_by_either_way_and_the_private_link_is_marked() {
    let (sandbox, proxy) = pair_with(audited).await;
    proxy.fetch(SAMPLE_FILES).await;
    proxy.fetch(SAMPLE_DOWNLOAD).await;
    // The file endpoint then asks for a second blueprint.
    let expired = "<Error><Code>AccessDenied</Code><Message>Request has expired</Message></Error>";
    sandbox
        .fault(json!({ "path": "/_storage/", "status": 403, "body": expired }))
        .await;
    proxy.get(HELLO).await.ok();
    proxy.get("/files/packages/package-sample/?tar").await.ok();
    proxy.send("HEAD", HELLO, "").await.ok();
    proxy.with("range", "bytes=0-9").get(HELLO).await.ok();
    let download = |bytes| json!({ "event": "download", "outcome": "done", "file_id": "file-hello", "bytes": bytes });
    let link = json!({ "event": "link_created", "outcome": "done", "peer": null, "recipient": null, "private": true });
    let expected = json!([link, download(24), download(24), download(24), download(10)]);
    assert_eq!(
        take_events(&proxy.setup, 5, "package-sample").await,
        expected
    );
}

#[tokio::test]
async fn a_call_that_masv_may_have_acted_on_is_unknown_and_one_that_never_left_has_no_line() {
    let (sandbox, proxy) = pair_with(audited).await;
    let finalize = "/v1/packages/package-draft/finalize";
    sandbox
        .fault(json!({ "path": "/v1.1/", "status": 500, "times": 99 }))
        .await;
    proxy
        .send("POST", "/v1/packages/absent/finalize", "")
        .await
        .problem(502, "upstream_error");
    sandbox
        .direct
        .send("DELETE", "/_sandbox/faults", "")
        .await
        .ok();

    sandbox
        .fault(json!({ "path": finalize, "drop": "after" }))
        .await;
    proxy
        .send("POST", finalize, "")
        .await
        .problem(502, "upstream_interrupted");
    sandbox
        .fault(json!({ "path": finalize, "status": 504 }))
        .await;
    proxy.send("POST", finalize, "").await.assert_from_masv(504);
    sandbox
        .fault(json!({ "path": finalize, "hold": true }))
        .await;
    let impatient = Client::built(&proxy.origin, |builder| {
        builder.tls_certs_only([]).http2_prior_knowledge()
    });
    tokio::select! {
        _ = impatient.send("POST", finalize, "") => panic!("the call is held"),
        () = sandbox.wait_for_calls("POST", finalize, 3) => {}
    }
    let unknown = json!({ "event": "package_finalized", "outcome": "unknown" });
    assert_eq!(
        take_events(&proxy.setup, 3, "package-draft").await,
        json!([unknown, unknown, unknown])
    );

    // The proxy sends this again by itself, and MASV refuses the second one.
    sandbox
        .fault(json!({ "method": "DELETE", "drop": "after" }))
        .await;
    assert!(
        proxy
            .send("DELETE", "/v1/packages/package-draft", "")
            .await
            .status
            >= 400
    );
    let expected = json!([{ "event": "package_deleted", "outcome": "unknown" }]);
    assert_eq!(
        take_events(&proxy.setup, 1, "package-draft").await,
        expected
    );
}

#[tokio::test]
#[ignore = "needs unshare and mount"]
async fn a_full_disk_fails_no_call_loses_no_event_and_leaves_no_half_line() {
    let sandbox = Sandbox::start().await;
    let setup = Setup::new(&sandbox.origin)
        .env("MASV_PROXY_AUDIT_LOG", "disk/audit.log")
        .json_log();
    let script =
        "mkdir disk && mount -t tmpfs -o size=8k tmpfs disk && echo x > disk/other && exec \"$0\"";
    let command = setup.command(
        "unshare",
        &["--map-root-user", "--mount", "sh", "-c", script, BINARY],
    );
    let proxy = setup.start_with(command).await;
    let on_disk = |name: &str| format!("/proc/{}/cwd/disk/{name}", proxy.process.id());
    let written = || fs::read_to_string(on_disk("audit.log")).unwrap();
    let create = async |count| {
        for _ in 0..count {
            journey::create_team_package(&proxy).await;
        }
    };
    let logged = || {
        proxy
            .process
            .output()
            .matches("No space left on device")
            .count()
    };

    create(30).await;
    eventually("each line", async || {
        written().matches('\n').count() + logged() == 30
    })
    .await;
    let kept = json_lines(&written()).len();
    assert!((10..30).contains(&kept), "{kept}");
    assert_eq!(proxy.metric("audit_errors_total").await, (30 - kept) as f64);
    let rescued = proxy
        .process
        .json_with("cannot write a line of the audit log")
        .await;
    assert_eq!(
        json_lines(rescued["line"].as_str().unwrap())[0]["event"],
        "package_created"
    );

    fs::remove_file(on_disk("other")).unwrap();
    create(1).await;
    eventually("the next line", async || {
        written().matches('\n').count() == kept + 1
    })
    .await;
    json_lines(&written());
}

#[tokio::test]
async fn a_destination_that_hangs_delays_no_call_and_its_lines_go_to_the_log_at_the_stop() {
    let (_sandbox, mut proxy) = pair_with(|setup| {
        assert!(
            std::process::Command::new("mkfifo")
                .arg(setup.path("audit.log"))
                .status()
                .unwrap()
                .success()
        );
        audited(setup)
    })
    .await;
    let packages = [
        journey::create_team_package(&proxy).await,
        journey::create_team_package(&proxy).await,
    ];
    proxy.stop().await;
    let lines = proxy
        .process
        .lines_with("cannot write a line of the audit log", 2)
        .await;
    assert!(
        lines
            .iter()
            .zip(&packages)
            .all(|(line, id)| line.contains(id)),
        "{lines:?}"
    );
}

#[tokio::test]
async fn the_setting_takes_a_file_or_a_dash_and_a_wrong_one_is_refused() {
    let (sandbox, mut proxy) = pair_with(|setup| setup.config("audit_log = 'off'")).await;
    journey::create_team_package(&proxy).await;
    proxy
        .setup
        .write("config.toml", "audit_log = 'absent/audit.log'");
    assert!(
        proxy
            .process
            .line_with("not reloading")
            .await
            .contains("audit_log: cannot write to")
    );
    let checked = proxy.setup.finish(&["check"]).await;
    let started = proxy.setup.finish(&[]).await;
    assert_eq!((checked.code, started.code), (Some(1), Some(2)));
    let switched_on = proxy
        .setup
        .clone()
        .env("MASV_PROXY_AUDIT_LOG", "on")
        .finish(&[])
        .await;
    assert!(
        switched_on.stderr.contains("give the name of a file"),
        "{}",
        switched_on.stderr
    );

    proxy.setup.write("config.toml", "audit_log = '-'");
    proxy.process.line_with("reloaded the settings").await;
    let package = journey::create_team_package(&proxy).await;
    proxy.stop().await;
    assert_eq!(
        proxy.process.json_with("package_created").await["package_id"],
        package
    );
    assert_eq!(proxy.process.output().matches("package_created").count(), 1);
    assert!(
        ["off", "on", "-"]
            .iter()
            .all(|name| !fs::exists(proxy.setup.path(name)).unwrap())
    );

    let command = audited(Setup::new(&sandbox.origin)).env("MASV_PROXY_AUDIT_LOG", "-");
    let sent = command
        .finish(&["send", &command.write("a", "x"), "--json"])
        .await;
    assert!(
        json_lines(&sent.stdout).len() == 1 && sent.stderr.contains("package_finalized"),
        "{}",
        sent.stdout
    );
}

#[tokio::test]
#[ignore = "needs jq and logrotate"]
async fn the_manuals_recipe_finds_who_sent_what_across_a_rotation() {
    let (_sandbox, mut proxy) =
        pair_with(|setup| audited(setup).clients(&[("news", ""), ("sport", "")], "")).await;
    let send = async |client: Client, query: &str| {
        let receipt = client
            .send("PUT", &format!("/files/new/a?{query}"), "x")
            .await
            .ok();
        receipt["package_id"].as_str().unwrap().to_owned()
    };
    let unsent = json!({ "name": "Draft", "recipients": ["editor@example.com"] });
    proxy.as_client(1).post(CREATE, unsent).await.ok();
    send(proxy.as_client(1), "name=Other&to=other@example.com").await;
    let open = send(
        proxy.as_client(1),
        "name=Late%09news&to=other@example.com,Editor@example.com",
    )
    .await;

    let setup = proxy.setup.clone().env(
        "PATH",
        &format!("{}:/usr/sbin", std::env::var("PATH").unwrap()),
    );
    let rules = project_text("deploy/logrotate/masv-proxy")
        .replace("/var/log/masv-proxy/", &setup.path(""));
    let rules = setup.write("rules", rules);
    let rotated =
        finish(&mut setup.command("logrotate", &["--force", "--state", "state", &rules])).await;
    assert_eq!((rotated.code, &*rotated.stderr), (Some(0), ""));
    let protected = proxy.as_client(2).with("x-link-password", "secret-1");
    let protected = send(protected, "name=Match&to=editor@example.com").await;
    proxy.stop().await;

    let recipe = code_blocks("docs/audit.md", "sh")
        .remove(0)
        .replace("audit.log", "audit.log audit.log-*");
    let this_month = humantime::format_rfc3339(std::time::SystemTime::now()).to_string();
    let run = async |month: &str| {
        finish(&mut setup.command("sh", &["-ec", &recipe.replace("2027-03", month)])).await
    };
    let found = run(&this_month[..4]).await;
    let mut rows = Vec::from_iter(
        found
            .stdout
            .lines()
            .map(|row| row.split_once('\t').unwrap().1),
    );
    rows.sort_unstable();
    let expected = [
        format!("news\t192.0.2.1\t{open}\tLate\\tnews\tdone"),
        format!("sport\t192.0.2.2\t{protected}\tMatch\tdone"),
    ];
    assert_eq!(rows, expected, "{}", found.stderr);
    assert_eq!(run("2020-03").await.stdout, "");
}
