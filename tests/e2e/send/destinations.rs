//! `send` into an open package, and to portals that have rules.

use super::*;

const ADD: [&str; 6] = [
    "send",
    "dailies",
    "--min-age=0s",
    "--json",
    "--package",
    "package-draft",
];

fn to_portal(portal: &str) -> Vec<&str> {
    with(&ADD[..4], &["--from", "me@example.com", "--portal", portal])
}

#[tokio::test]
async fn files_are_added_to_an_open_package_and_finalize_delivers_it_once() {
    for way in Way::BOTH {
        let rig = start(way).await;
        interrupt_after(&rig, &ADD, 2).await;
        for _ in 0..2 {
            assert_eq!(paths_of(&expect(&rig, &ADD, 0, "added").await), BOTH_FILES);
        }
        rig.setup.write("dailies/b.mov", "new");
        assert!(rig.fail(&ADD).await.contains("use --new"));
        assert_eq!(
            paths_of(&expect(&rig, &with(&ADD, &["--new"]), 0, "added").await),
            ["dailies/b.mov"]
        );
        assert_eq!(rig.sandbox.stat("packages_finalized").await, 0);

        let finalize = with(&ADD, &["--new", "--finalize"]);
        let still_copying = std::fs::File::create(rig.setup.path("dailies/c.mov"));
        expect(&rig, &finalize, 75, "not_started").await;
        drop(still_copying);
        // The reply to finalizing the package is lost.
        rig.sandbox
            .fault(json!({ "path": "package-draft/finalize", "drop": "after" }))
            .await;
        let receipt = expect(&rig, &finalize, 0, "delivered").await;
        expect(&rig, &finalize, 0, "nothing_new").await;
        assert_delivered_once(&rig, &receipt.to_string()).await;
    }
}

#[tokio::test]
async fn a_finalize_that_failed_is_made_up_for_by_the_next_run() {
    let rig = start(Way::OwnProxy).await;
    let command = with(&ADD, &["--finalize"]);
    let fault = json!({ "path": "package-draft/finalize", "status": 400, "body": r#"{"message":"no credit"}"# });
    rig.sandbox.fault(fault).await;
    let refusal = expect(&rig, &command, 1, "failed").await;
    assert!(
        refusal["detail"].as_str().unwrap().contains("no credit"),
        "{refusal}"
    );
    expect(&rig, &command, 0, "delivered").await;
    expect(&rig, &command, 0, "already_delivered").await;
    assert_eq!(rig.sandbox.stat("bytes_uploaded").await, 10_005);
}

#[tokio::test]
async fn a_portal_is_named_by_its_subdomain_or_its_url() {
    let rig = start(Way::Url).await;
    expect(
        &rig,
        &to_portal("https://open.portal.massive.io/?a=b"),
        0,
        "delivered",
    )
    .await;
    for spelling in ["open", "OPEN.portal.massive.io"] {
        expect(&rig, &to_portal(spelling), 0, "already_delivered").await;
    }
}

#[tokio::test]
async fn a_portals_stated_rules_are_checked_before_any_byte_moves() {
    let rig = start(Way::Url).await;
    for (number, (rules, cause)) in [
        (json!({ "file_type_restriction_enabled": true, "file_types": [".MOV"] }), "takes only the types .MOV"),
        (json!({ "file_types": [".wav"], "file_type_restriction_exclude": true }), "refuses the types .wav"),
        (json!({ "package_size_restriction_enabled": true, "max_file_count": 1 }), "at most 1 files"),
        (json!({ "max_file_size": 9_999, "max_file_count": 0 }), "a.mov\" has 10.0 kB"),
        (json!({ "max_package_size": 10_004 }), "takes packages of up to"),
        (json!({ "max_file_size": 10_000, "max_package_size": 10_005, "file_types": ["mov", ".wav"] }), ""),
        (json!({ "package_size_restriction_enabled": false, "max_file_count": 1 }), ""),
        (json!({ "file_type_restriction_enabled": false, "file_types": [".mxf"] }), ""),
    ].into_iter().enumerate() {
        let subdomain = format!("rules-{number}");
        let mut portal = rules;
        portal["name"] = "Rules".into();
        portal["subdomain"] = subdomain.clone().into();
        rig.sandbox.as_owner().post("/v1/teams/team-main/portals", portal).await.ok();
        if cause.is_empty() {
            expect(&rig, &to_portal(&subdomain), 0, "delivered").await;
        } else {
            let refusal = expect(&rig, &to_portal(&subdomain), 2, "failed").await;
            assert!(refusal["detail"].as_str().unwrap().contains(cause), "{refusal}");
            assert_eq!(rig.sandbox.stat("packages_created").await, 0);
        }
    }
}

#[tokio::test]
async fn a_portals_refusal_gives_masvs_reason_and_advice_in_the_commands_terms() {
    let rig = start(Way::OwnProxy).await;
    let owner = rig.sandbox.as_owner();
    let form = json!({ "fields": [{ "name": "episode", "required": true }] });
    owner.post("/v1/portals/portal-open/form", form).await.ok();
    let closed = json!({ "name": "Closed", "subdomain": "closed", "active": false });
    owner.post("/v1/teams/team-main/portals", closed).await.ok();
    let members = json!({ "name": "Members", "subdomain": "members", "access_level": "private" });
    let stranger = rig
        .sandbox
        .direct
        .with("content-type", "application/json")
        .with("x-api-key", "other-api-key");
    stranger
        .post("/v1/teams/team-other/portals", members)
        .await
        .ok();
    for (portal, reason, advice) in [
        (
            "open",
            "needs an answer for episode",
            "wants answers to a form",
        ),
        ("members", "for its team only", "wants a sign-in"),
        ("closed", "the portal is inactive", "ask the portal's owner"),
        ("coded", "401", "set MASV_ACCESS_CODE"),
        ("nowhere", "find the portal", "Check"),
    ] {
        let refusal = expect(&rig, &to_portal(portal), 1, "failed").await;
        let detail = refusal["detail"].as_str().unwrap();
        assert!(
            detail.contains(reason) && detail.contains(advice),
            "{detail}"
        );
        assert!(
            !detail.contains("X-") && detail.contains("access code") == (portal == "coded"),
            "{detail}"
        );
    }
}

#[tokio::test]
async fn a_refusal_to_add_files_is_certain_and_finalize_alone_names_its_package() {
    let rig = start(Way::Url).await;
    let add_new = with(&ADD, &["--new"]);
    rig.succeed(&add_new).await;
    rig.setup.write("dailies/a.mov", "changed");
    let refusal = expect(&rig, &add_new, 1, "failed").await;
    assert!(
        refusal["detail"]
            .as_str()
            .unwrap()
            .ends_with("with --exclude."),
        "{refusal}"
    );
    let finalize = with(&add_new, &["--exclude", "a.mov", "--finalize"]);
    assert_eq!(
        expect(&rig, &finalize, 0, "delivered").await["package_id"],
        "package-draft"
    );
    for package in ["package-sample", "nowhere"] {
        expect(&rig, &with(&ADD[..5], &[package]), 1, "failed").await;
    }
}
