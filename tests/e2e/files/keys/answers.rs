//! Answers of MASV's that are unclear or never come: what took effect is read before anything is repeated.

use super::*;

/// The API calls of an upload of one file, as the sandbox's faults match them.
const STEPS: [(&str, usize); 5] = [
    ("/packages", 0),
    ("/files", 0),
    ("/files/", 0),
    ("/finalize", 0),
    ("/finalize", 1),
];

#[tokio::test]
async fn an_unclear_answer_at_any_step_needs_no_second_request() {
    for (path, skip) in STEPS {
        for mut fault in [json!({ "drop": "after" }), json!({ "drop": "before" })] {
            let (sandbox, proxy) = start().await;
            let body = noise(THREE_PARTS, 1);
            (fault["method"], fault["path"], fault["skip"]) =
                ("POST".into(), path.into(), skip.into());
            sandbox.fault(fault).await;
            assert_delivered_once(
                &sandbox,
                &proxy,
                &send(&proxy, FILE, &body).await.ok(),
                &single(&body),
            )
            .await;
            assert_eq!(sandbox.stat("packages_created").await, 1, "{path}");
        }
    }
}

/// Kills the proxy while MASV holds a POST, which then takes effect.
async fn kill_during(
    sandbox: &Sandbox,
    proxy: &mut Proxy,
    (path, skip): (&str, usize),
    more: &str,
    target: &str,
) {
    sandbox
        .fault(json!({ "method": "POST", "path": path, "skip": skip, "hold": true }))
        .await;
    let mut wire = begin_put(proxy, target, THREE_PARTS, &format!("{KEY}{more}")).await;
    wire.send(noise(THREE_PARTS, 1)).await;
    let statuses = async || {
        let calls = sandbox.direct.fetch("/_sandbox/requests").await;
        let matches = |call: &&Value| {
            call["method"] == "POST" && call["path"].as_str().unwrap().contains(path)
        };
        Vec::from_iter(
            calls
                .as_array()
                .unwrap()
                .iter()
                .filter(matches)
                .map(|call| call["status"].clone()),
        )
    };
    eventually("the held call", async || statuses().await.len() > skip).await;
    proxy.process.kill().await;
    sandbox.release().await;
    *proxy = proxy.setup.ready().await;
}

#[tokio::test]
async fn kill_9_while_any_step_takes_effect_delivers_once() {
    let case = async |step| {
        let (sandbox, mut proxy) = start().await;
        let body = noise(THREE_PARTS, 1);
        kill_during(&sandbox, &mut proxy, step, "", FILE).await;
        assert_delivered_once(
            &sandbox,
            &proxy,
            &send(&proxy, FILE, &body).await.ok(),
            &single(&body),
        )
        .await;
    };
    futures_util::future::join_all(STEPS.map(case)).await;
}

#[tokio::test]
async fn each_recipient_of_a_protected_link_is_mailed_once() {
    let target = "/files/new/a?to=a@example.com,b@example.com,c@example.com";
    let body = noise(THREE_PARTS, 1);
    for drop in [Some("after"), Some("before"), None] {
        // A mail that shows no effect is waited for that long.
        let (sandbox, mut proxy) =
            start_with_small_parts(|setup| setup.env("MASV_PROXY_TIMEOUTS__REPLY", "3s")).await;
        match drop {
            Some(_) => {
                sandbox
                    .fault(json!({ "method": "POST", "path": "/links", "skip": 1, "drop": drop }))
                    .await
            }
            None => {
                kill_during(
                    &sandbox,
                    &mut proxy,
                    ("/links", 1),
                    "x-link-password: p\r\n",
                    target,
                )
                .await
            }
        }
        send(&proxy.with("x-link-password", "p"), target, &body)
            .await
            .ok();
        assert_eq!(
            mails(&sandbox).await,
            ["a@example.com", "b@example.com", "c@example.com"]
        );
    }
}

#[tokio::test]
async fn a_mail_that_takes_effect_late_is_not_sent_again() {
    let (sandbox, mut proxy) = start().await;
    sandbox
        .fault(json!({ "method": "POST", "path": "/links", "hold": true }))
        .await;
    let mut wire = begin_put(&proxy, FILE, 3, &format!("{KEY}x-link-password: p\r\n")).await;
    wire.send("abc").await;
    sandbox.wait_for_calls("POST", "/links", 1).await;
    proxy.crash_and_restart().await;
    let release = async {
        // The repeat has seen twice that there is no link yet.
        sandbox.wait_for_calls("GET", "/links", 2).await;
        sandbox.release().await;
    };
    let client = proxy.with("x-link-password", "p");
    tokio::join!(send(&client, FILE, b"abc"), release).0.ok();
    assert_eq!(mails(&sandbox).await, ["editor@example.com"]);
}

#[tokio::test]
async fn a_draft_whose_recipients_are_not_listed_is_read_by_its_id() {
    let (sandbox, proxy) = start().await;
    sandbox.set(json!({ "lists_recipients": false })).await;
    sandbox
        .fault(json!({ "method": "POST", "path": "/packages", "drop": "after" }))
        .await;
    let receipt = send(&proxy, FILE, b"abc").await.ok();
    assert_delivered_once(&sandbox, &proxy, &receipt, &single(b"abc")).await;
}

#[tokio::test]
async fn a_draft_whose_recipients_cannot_be_seen_is_reported_and_not_adopted() {
    let (sandbox, proxy) = start().await;
    sandbox
        .set(json!({ "lists_recipients": false, "shows_package": false, "lookup": "missing" }))
        .await;
    sandbox
        .fault(json!({ "method": "POST", "path": "/packages", "drop": "after" }))
        .await;
    let receipt = send(&proxy, FILE, b"abc").await.ok();
    let drafts = proxy
        .fetch(&format!(
            "{TEAM_PACKAGES}?status=new&name=a&sort=-created_at"
        ))
        .await;
    let draft = drafts["records"][0]["id"].as_str().unwrap();
    assert_ne!(receipt["package_id"], draft);
    assert!(
        proxy
            .process
            .line_with("an empty draft may be left")
            .await
            .contains(draft)
    );
    assert_eq!(sandbox.stat("packages_created").await, 2);
    assert_eq!(mails(&sandbox).await, ["editor@example.com"]);
}

#[tokio::test]
async fn a_draft_of_another_upload_is_not_taken_for_the_one_whose_answer_was_lost() {
    let (sandbox, proxy) = start().await;
    let body = noise(THREE_PARTS, 1);
    let mut twin = begin_put(&proxy, FOLDER, 1 << 20, "expect: 100-continue\r\n").await;
    assert!(twin.head().await.unwrap().starts_with("HTTP/1.1 100"));
    let to_another =
        json!({ "name": "Files", "description": "", "recipients": ["stranger@example.com"] });
    proxy
        .post("/v1/teams/team-main/packages", to_another)
        .await
        .ok();
    sandbox
        .fault(json!({ "method": "POST", "path": "/packages", "drop": "before" }))
        .await;
    send(&proxy, FOLDER, &pack(&single(&body))).await.ok();
    assert_eq!(
        (
            sandbox.stat("packages_created").await,
            mails(&sandbox).await
        ),
        (3, vec![json!("editor@example.com")])
    );
}

#[tokio::test]
async fn what_cannot_be_known_is_kept_and_said_and_not_repeated() {
    let (sandbox, proxy) = start().await;
    let target = "/files/portals/foreign/a?from=me@example.com";
    sandbox
        .fault(json!({ "path": "/finalize", "skip": 1, "drop": "after" }))
        .await;
    for _ in 0..2 {
        let detail = send(&proxy, target, b"abc")
            .await
            .problem(502, "upstream_interrupted");
        assert!(
            detail.contains("is kept") && detail.contains("not known whether it was delivered"),
            "{detail}"
        );
    }
    let calls = sandbox.take_calls().await;
    assert_eq!(
        calls
            .iter()
            .filter(|call| call.contains("/finalize"))
            .count(),
        2,
        "{calls:?}"
    );
    assert_eq!(
        (
            sandbox.stat("packages_created").await,
            sandbox.stat("packages_deleted").await
        ),
        (1, 0)
    );
}

#[tokio::test]
async fn a_file_that_may_be_finalized_is_replaced_by_the_repeat() {
    let (sandbox, proxy) = start().await;
    let body = noise(THREE_PARTS, 1);
    sandbox.set(json!({ "lists_completed": false })).await;
    sandbox
        .fault(json!({ "path": "/finalize", "drop": "after" }))
        .await;
    send(&proxy, FILE, &body)
        .await
        .problem(502, "upstream_error");
    assert_delivered_once(
        &sandbox,
        &proxy,
        &send(&proxy, FILE, &body).await.ok(),
        &single(&body),
    )
    .await;
}
