//! `check --write`.

use futures_util::{StreamExt, stream};
use nix::sys::signal::Signal;

use crate::support::process::Finished;
use crate::support::*;

const ALL: [&str; 7] = [
    "check",
    "--write",
    "--json",
    "--portal",
    "coded",
    "--cloud-connection",
    "connection-s3",
];

async fn start() -> (Sandbox, Setup) {
    let sandbox = Sandbox::start().await;
    sandbox
        .set(json!({ "min_chunk_size": 4096, "max_chunk_size": 4096 }))
        .await;
    let setup = Setup::new(&sandbox.origin).env("MASV_ACCESS_CODE", "sandbox-portal-code");
    (sandbox, setup.env("MASV_PROXY_FILES__RETRIES", "1"))
}

fn report(finished: &Finished) -> Value {
    serde_json::from_str(&finished.stdout).unwrap_or_else(|_| panic!("{}", finished.stderr))
}

fn fatal(report: &Value) -> Vec<&Value> {
    report["checks"]
        .as_array()
        .unwrap()
        .iter()
        .filter(|line| line["fatal"] == true)
        .collect()
}

async fn packages_left(sandbox: &Sandbox) -> u64 {
    sandbox.stat("packages_created").await - sandbox.stat("packages_deleted").await
}

#[tokio::test]
async fn it_announces_a_round_trip_that_bills_little_mails_nobody_and_leaves_nothing() {
    let sandbox = Sandbox::start().await;
    let setup = Setup::new(&sandbox.origin).clients(&[("reader", "role = 'read-only'")], "");
    let as_s3_signs = json!({ "url": "http://127.0.0.1:1/a?X-Amz-Expires=600" }).to_string();
    sandbox
        .fault(json!({ "path": "/download", "skip": 4, "status": 200, "body": as_s3_signs }))
        .await;
    let Finished {
        code,
        stdout,
        stderr,
    } = setup.finish(&["check", "--write"]).await;
    assert_eq!((code, stderr.as_str()), (Some(0), ""), "{stdout}");
    let lines = [
        "may bill 3 KiB",
        "\ncreate ",
        "has 5242880 of 5243904",
        "the last 1024",
        "\ncompare ",
        "\ndelete ",
        "Not tested",
    ];
    assert!(
        lines.map(|line| stdout.find(line).expect(line)).is_sorted(),
        "{stdout}"
    );
    for (name, expected) in [
        ("bytes_downloaded", 3072),
        ("parts_uploaded", 3),
        ("links_created", 2),
        ("packages_deleted", 1),
    ] {
        assert_eq!(sandbox.stat(name).await, expected, "{name}");
    }
    assert!(
        stdout
            .lines()
            .any(|line| line.contains("life of a storage URL") && line.ends_with("600 seconds")),
        "{stdout}"
    );
    assert!(sandbox.mails().await.is_empty() && !std::fs::exists(setup.path(".local")).unwrap());
}

#[tokio::test]
#[expect(
    clippy::too_many_lines,
    reason = "Nearly all of it is a table of cases."
)]
async fn it_passes_however_the_unknowns_fall_and_says_how_they_fell() {
    let unseen = "life of an upload id";
    let null = Value::Null;
    let cases = [
        (
            json!({}),
            "an upload can be continued",
            json!("yes, after a few seconds"),
        ),
        (
            json!({ "strict": false, "gzip": "always" }),
            "path of a transfer",
            json!("/v1/transfers/{transfer}"),
        ),
        (
            json!({ "expired_status": 403 }),
            "status for an invalid token",
            json!("403"),
        ),
        (
            json!({ "expired_status": 404 }),
            "status for an invalid token",
            json!("404"),
        ),
        (
            json!({ "wrong_variant_status": 401 }),
            "status for a token of the wrong kind",
            json!("401"),
        ),
        (
            json!({ "wrong_variant_status": 404 }),
            "status for a token of the wrong kind",
            json!("404"),
        ),
        (
            json!({ "wrong_package_status": 401 }),
            "status for another package's token",
            json!("401"),
        ),
        (
            json!({ "wrong_package_status": 404 }),
            "status for another package's token",
            json!("404"),
        ),
        (
            json!({ "transfer_paths": "singular" }),
            "path of a transfer",
            json!("/v1/transfer/{transfer}"),
        ),
        (
            json!({ "transfer_paths": "nested" }),
            "path of a transfer",
            json!("/v1/packages/{package}/transfer/{transfer}"),
        ),
        (
            json!({ "transfer_paths": "elsewhere" }),
            "path of a transfer",
            json!("none of the assumed paths"),
        ),
        (
            json!({ "lookup": "finalized-team-only" }),
            "the look-up finds an unfinished package",
            json!("no"),
        ),
        (
            json!({ "lookup": "missing" }),
            "the look-up finds a portal package",
            json!("no"),
        ),
        (
            json!({ "management_uploads_to_portal": false }),
            "a management token uploads into a portal package",
            json!("no"),
        ),
        (
            json!({ "continue_uploads": false }),
            "an upload can be continued",
            json!("no"),
        ),
        (
            json!({ "continue_uploads": false, "upload_id_check": "storage" }),
            "an upload can be continued",
            json!("no"),
        ),
        (
            json!({ "lists_completed": false }),
            "the file list says completed",
            json!("no"),
        ),
        (
            json!({ "lists_unfinished": false }),
            "the file list has unfinished files",
            json!("no"),
        ),
        (json!({ "storage_url_seconds": 60 }), unseen, null.clone()),
        (
            json!({ "max_chunk_count": 1, "max_chunk_size": 20_000_000 }),
            "an upload can be continued",
            Value::Null,
        ),
        (
            json!({ "min_chunk_size": 9_000_000, "max_chunk_size": 9_000_000 }),
            unseen,
            null.clone(),
        ),
        (
            json!({ "token_format": "opaque", "clock_offset_seconds": 7200, "link_paths": "flat" }),
            unseen,
            null.clone(),
        ),
        (
            json!({ "token_format": "jwt-without-exp", "several_credentials": "first" }),
            unseen,
            null.clone(),
        ),
        (
            json!({ "link_counts": "downloads", "link_access_limit": 3, "opening_spends_link": true }),
            unseen,
            null.clone(),
        ),
        (
            json!({ "repeated_post": "conflict", "transfer_end": "complete", "transfer_seconds": 0 }),
            unseen,
            null.clone(),
        ),
        (
            json!({ "rate_limit": 20, "token_seconds": 3, "transfer_end": "error", "transfer_seconds": 0 }),
            unseen,
            null,
        ),
    ];
    let run = async |(settings, unknown, expected): (Value, &str, Value)| {
        let (sandbox, setup) = start().await;
        sandbox.set(settings.clone()).await;
        let finished = setup.finish(&ALL).await;
        let seen = report(&finished)["unknowns"].get(unknown).cloned();
        assert_eq!(
            (finished.code, seen),
            (Some(0), Some(expected)),
            "{settings}: {}",
            finished.stdout
        );
        assert_eq!(
            (
                packages_left(&sandbox).await,
                sandbox.stat("emails_sent").await
            ),
            (0, 0),
            "{settings}"
        );
    };
    stream::iter(cases).for_each_concurrent(4, run).await;
}

#[tokio::test]
async fn a_broken_step_is_named_and_nothing_is_left_or_given_away() {
    let message =
        "no way for me@example.com, sandbox-api-key and team-main at https://192.0.2.9/x?sig=1";
    let run = async |(step, method, path, skip): (&str, &str, &str, u32)| {
        let (sandbox, setup) = start().await;
        let body = json!({ "errors": [{ "msg": message }] }).to_string();
        sandbox
            .fault(json!({ "method": method, "path": path, "skip": skip, "times": 99, "status": 422, "body": body }))
            .await;
        let finished = setup.finish(&ALL).await;
        let report = report(&finished);
        let [line] = fatal(&report)[..] else {
            panic!("{step}: {report:#}")
        };
        assert_eq!(
            (finished.code, &line["check"]),
            (Some(1), &json!(step)),
            "{report:#}"
        );
        let detail = line["detail"].as_str().unwrap();
        assert!(
            detail.contains("422") && (path == "/_storage/" || detail.contains("no way")),
            "{detail}"
        );
        assert!(!detail.contains("again to continue"), "{detail}");
        let ids = sandbox
            .take_requests()
            .await
            .into_iter()
            .flat_map(|call| call.path.split('/').map(str::to_owned).collect::<Vec<_>>());
        let known = [
            "@",
            "://",
            "127.0",
            "sandbox-",
            "team-main",
            "coded",
            "connection-s3",
        ]
        .map(String::from);
        for private in ids
            .filter(|part| part.len() == 26)
            .chain(known)
            .chain(sandbox.secrets().await)
        {
            assert!(
                !finished.stdout.contains(&private),
                "{private} in {report:#}"
            );
        }
        let left = packages_left(&sandbox).await;
        assert_eq!(
            (left, finished.stderr.matches("may be left").count() as u64),
            if step == "delete" { (3, 3) } else { (0, 0) }
        );
    };
    let cases = [
        ("create", "POST", "/teams/team-main/packages", 0),
        ("link", "POST", "/links", 0),
        ("upload, empty", "POST", "/files", 0),
        ("upload, empty", "POST", "/_storage/", 0),
        ("upload, interrupted", "PUT", "/_storage/", 1),
        ("upload, continued", "PUT", "/_storage/", 2),
        ("upload, continued", "POST", "/finalize", 1),
        ("expiry", "PUT", "/expiry", 0),
        ("finalize", "POST", "/finalize", 2),
        ("download", "GET", "/download", 0),
        ("download", "GET", "/_storage/", 0),
        ("portal", "GET", "/subdomains/", 0),
        ("portal, create", "POST", "/portals/", 0),
        ("portal, upload", "PUT", "/_storage/", 3),
        ("cloud, start", "POST", "/transfer", 0),
        ("cloud, status", "GET", "/transfers/", 1),
        ("cloud, cancel", "POST", "/cancel", 0),
        ("delete", "DELETE", "/packages/", 0),
    ];
    stream::iter(cases).for_each_concurrent(4, run).await;
}

#[tokio::test]
async fn wrong_bytes_a_lost_answer_and_a_call_with_no_effect_are_noticed() {
    let headers = json!({ "content-range": "bytes 0-1023/5120" });
    let cases = [
        (
            json!({ "method": "GET", "path": "/_storage/", "status": 206, "headers": headers, "body": "x".repeat(1024) }),
            "compare",
            0,
        ),
        (
            json!({ "method": "POST", "path": "/teams/team-main/packages", "drop": "after" }),
            "create",
            0,
        ),
        (
            json!({ "method": "POST", "path": "/portals/", "drop": "after" }),
            "portal, create",
            1,
        ),
        (
            json!({ "method": "PUT", "path": "/expiry", "status": 204 }),
            "expiry",
            0,
        ),
        (
            json!({ "method": "POST", "path": "/finalize", "skip": 2, "status": 204 }),
            "finalize",
            0,
        ),
        (
            json!({ "method": "POST", "path": "/cancel", "status": 204 }),
            "cloud, cancel",
            0,
        ),
        (
            json!({ "method": "DELETE", "status": 204, "times": 9 }),
            "delete",
            1,
        ),
    ];
    let run = async |(fault, step, left): (Value, &str, u64)| {
        let (sandbox, setup) = start().await;
        sandbox.set(json!({ "transfer_end": "never" })).await;
        sandbox.fault(fault).await;
        let more = match step {
            "portal, create" => &["--portal", "foreign"],
            "cloud, cancel" => &ALL[5..],
            _ => &[],
        };
        let finished = setup.finish(&[&ALL[..3], more].concat()).await;
        let report = report(&finished);
        assert_eq!(
            (&fatal(&report)[0]["check"], packages_left(&sandbox).await),
            (&json!(step), left),
            "{report:#}"
        );
        assert_eq!(
            finished.stderr.matches("may be left").count() as u64,
            left,
            "{step}"
        );
    };
    futures_util::future::join_all(cases.map(run)).await;
}

#[tokio::test]
async fn ctrl_c_deletes_the_package_also_while_it_is_being_created() {
    for path in ["/teams/team-main/packages", "/files", "/finalize"] {
        let (sandbox, setup) = start().await;
        sandbox
            .fault(json!({ "method": "POST", "path": path, "hold": true }))
            .await;
        let mut process = setup.spawn(&ALL[..2]);
        let is_listed = async || {
            let calls = sandbox.direct.fetch("/_sandbox/requests").await;
            calls.as_array().unwrap().iter().any(|call| {
                call["method"] == "POST" && call["path"].as_str().unwrap().ends_with(path)
            })
        };
        eventually("the call", is_listed).await;
        process.signal(Signal::SIGINT);
        process.line_with("Deleting what").await;
        sandbox.release().await;
        assert_eq!(process.exit_code().await, Some(130), "{}", process.output());
        assert_eq!(
            (
                sandbox.stat("packages_created").await,
                packages_left(&sandbox).await
            ),
            (1, 0)
        );
    }
}

#[tokio::test]
async fn several_accounts_need_a_choice() {
    let sandbox = Sandbox::start().await;
    let accounts =
        "[accounts.a]\napi_key = 'sandbox-api-key'\n[accounts.b]\napi_key = 'other-api-key'";
    let setup = Setup::new(&sandbox.origin)
        .env("MASV_API_KEY", "")
        .clients(&[("app", "account = 'a'")], accounts);
    let refusal = setup.finish(&ALL[..2]).await;
    assert!(
        refusal.code == Some(2) && refusal.stdout.contains("--account with one of these: a, b"),
        "{}",
        refusal.stdout
    );
    assert_eq!(
        setup
            .finish(&["check", "--write", "--account", "b"])
            .await
            .code,
        Some(0)
    );
    assert!(
        sandbox
            .take_calls()
            .await
            .contains(&"POST /v1/teams/team-other/packages api-key 201".into())
    );
}
