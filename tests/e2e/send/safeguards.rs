//! What `send` refuses before any call, because it would mail the wrong files, to the wrong people, or twice.

use std::fs;
use std::os::unix::fs::symlink;

use super::{SEND, start};
use crate::get::{INBOX, Rig, Way, files_in};
use crate::support::certs::Certs;
use crate::support::*;

/// Asserts exit code 2 with each of `parts` in the message, and that nothing reached MASV.
async fn assert_refused(rig: &Rig, setup: &Setup, flags: &[&str], parts: &[&str]) {
    rig.sandbox.take_calls().await;
    let refused = setup.finish(&[&SEND, flags].concat()).await;
    assert_eq!(refused.code, Some(2), "{parts:?}: {}", refused.stderr);
    for part in parts {
        assert!(refused.stderr.contains(part), "{part}: {}", refused.stderr);
    }
    assert_eq!(rig.sandbox.take_calls().await, [""; 0]);
}

/// Sends with more flags, and returns the paths that the package has below `dailies`.
async fn delivered_paths(setup: &Setup, flags: &[&str]) -> Vec<String> {
    let sent = setup.finish(&[&SEND, flags].concat()).await;
    assert_eq!(sent.code, Some(0), "{}", sent.stderr);
    let receipt: Value = serde_json::from_str(&sent.stdout).unwrap();
    let files = receipt["files"].as_array().unwrap().iter();
    files
        .filter_map(|file| file["path"].as_str()?.strip_prefix("dailies/"))
        .filter(|path| !path.starts_with("day 1/") && *path != "a.mov")
        .map(str::to_owned)
        .collect()
}

#[tokio::test]
async fn a_link_that_leads_out_of_the_sources_needs_follow_links() {
    for way in Way::BOTH {
        let rig = start(way).await;
        fs::create_dir(rig.setup.path("dailies-private")).unwrap();
        let contract = rig.setup.write("dailies-private/contract", "terms");
        for (target, link) in [
            (contract.as_str(), "absolute"),
            ("../dailies-private/contract", "relative"),
            ("relative", "chained"),
            ("../dailies-private", "folder"),
        ] {
            symlink(target, rig.setup.path(&format!("dailies/{link}"))).unwrap();
        }
        let named = [
            "/absolute\"",
            "/relative\"",
            "/chained\"",
            "/folder\"",
            "4 problems",
            "--follow-links",
        ];
        assert_refused(&rig, &rig.setup, &[], &named).await;
        assert_refused(&rig, &rig.setup, &["--dry-run"], &named).await;

        assert_eq!(
            delivered_paths(&rig.setup, &["--follow-links"]).await,
            ["absolute", "chained", "folder/contract", "relative"]
        );
    }
}

#[tokio::test]
async fn a_link_on_the_command_line_or_into_another_source_is_followed() {
    let rig = start(Way::OwnProxy).await;
    rig.setup.write("elsewhere", "frames");
    symlink("elsewhere", rig.setup.path("cut.mov")).unwrap();
    symlink("dailies", rig.setup.path("today")).unwrap();
    symlink("../cut.mov", rig.setup.path("dailies/latest")).unwrap();
    symlink(
        rig.setup.path("dailies/a.mov"),
        rig.setup.path("dailies/first"),
    )
    .unwrap();
    let link = rig.succeed(&["send", "today", "cut.mov"]).await.stdout;
    rig.succeed(&["get", &link, "copy"]).await;
    let files = files_in(&rig.setup.path("copy"));
    assert_eq!([&files["cut.mov"], &files["today/latest"]], ["frames"; 2]);
    assert_eq!(files["today/first"], files["today/a.mov"]);
}

#[tokio::test]
async fn with_follow_links_a_loop_is_named_and_can_be_excluded() {
    let rig = start(Way::OwnProxy).await;
    symlink(".", rig.setup.path("dailies/loop")).unwrap();
    assert_refused(
        &rig,
        &rig.setup,
        &["--follow-links"],
        &["loop\" is a link to a folder that it lies in"],
    )
    .await;
    assert_eq!(
        delivered_paths(&rig.setup, &["--follow-links", "--exclude", "loop"]).await,
        [""; 0]
    );
}

#[tokio::test]
async fn a_file_that_a_link_replaces_during_the_upload_is_not_sent() {
    let rig = Rig::start(Way::OwnProxy).await;
    fs::create_dir(rig.setup.path("job")).unwrap();
    fs::File::create(rig.setup.path("job/a"))
        .unwrap()
        .set_len(48 << 20)
        .unwrap();
    // The two have the same size and date, so only the link itself shows the change.
    for (name, content) in [("job/b", "public"), ("private", "secret")] {
        let file = fs::File::open(rig.setup.write(name, content)).unwrap();
        file.set_modified(std::time::UNIX_EPOCH).unwrap();
    }
    rig.sandbox
        .fault(json!({ "method": "POST", "path": "/packages", "hold": true }))
        .await;
    let mut send = rig.setup.spawn(&["send", "job"]);
    rig.wait_for("POST", "/packages", 1).await;
    fs::remove_file(rig.setup.path("job/b")).unwrap();
    symlink("../private", rig.setup.path("job/b")).unwrap();
    rig.sandbox.release().await;
    assert_eq!(send.exit_code().await, Some(1), "{}", send.output());
    assert_eq!(rig.sandbox.stat("packages_finalized").await, 0);
}

#[tokio::test]
async fn no_secret_file_that_the_command_knows_of_is_sent() {
    let refusal = [
        "\"dailies/secret\" holds one of the proxy's secrets",
        "--exclude",
    ];
    for way in Way::BOTH {
        let rig = start(way).await;
        rig.setup.write("dailies/secret", "sandbox-api-key");
        for variable in [
            "MASV_API_KEY_FILE",
            "MASV_EMAIL_FILE",
            "MASV_PASSWORD_FILE",
            "MASV_PROXY_STORE_KEY_FILE",
            "MASV_PROXY_STORE_KEY_PREVIOUS_FILE",
            "MASV_PROXY_STORE_PASSWORD_FILE",
            "MASV_PROXY_STORE_CLIENT_KEY_FILE",
            "MASV_PROXY_ACCOUNTS__ARCHIVE__API_KEY_FILE",
            "MASV_PROXY_KEY",
        ] {
            let setup = rig.setup.clone().env(variable, "dailies/secret");
            assert_refused(&rig, &setup, &[], &refusal).await;
        }
        for config in [
            "accounts.archive.api_key_file = 'dailies/secret'",
            "tls = { cert_file = 'server.pem', key_file = 'dailies/secret' }",
        ] {
            assert_refused(&rig, &rig.setup.clone().config(config), &[], &refusal).await;
        }
        let setup = rig
            .setup
            .clone()
            .env("MASV_API_KEY", "")
            .env("MASV_API_KEY_FILE", "dailies/secret");
        assert_refused(
            &rig,
            &setup.clone().config("[broken"),
            &["--dry-run"],
            &refusal,
        )
        .await;
        assert_eq!(
            delivered_paths(&setup, &["--exclude", "secret"]).await,
            [""; 0]
        );
    }
}

#[tokio::test]
async fn a_secret_is_known_under_another_name_and_inside_the_settings() {
    let rig = start(Way::OwnProxy).await;
    let key = rig.setup.write("key", "sandbox-api-key");
    fs::hard_link(&key, rig.setup.path("dailies/hard")).unwrap();
    symlink(&key, rig.setup.path("dailies/soft")).unwrap();
    let setup = rig
        .setup
        .clone()
        .env("MASV_API_KEY", "")
        .env("MASV_API_KEY_FILE", "key");
    let named = ["hard\" holds one", "soft\" holds one", "\"key\" holds one"];
    assert_refused(&rig, &setup, &["key", "--follow-links"], &named).await;

    let rig = start(Way::OwnProxy).await;
    let flags = ["--config", "dailies/proxy.toml"];
    rig.setup.write(
        "dailies/proxy.toml",
        "accounts.archive.api_key = 'other-api-key'",
    );
    assert_refused(&rig, &rig.setup, &flags, &["proxy.toml\" holds one"]).await;
    rig.setup.write("dailies/proxy.toml", "workers = 1");
    assert_eq!(delivered_paths(&rig.setup, &flags).await, ["proxy.toml"]);
}

#[tokio::test]
async fn the_state_directory_is_not_sent() {
    let rig = start(Way::OwnProxy).await;
    let flags = ["--state-dir", "dailies/state"];
    assert_eq!(delivered_paths(&rig.setup, &flags).await, [""; 0]);
    assert_refused(
        &rig,
        &rig.setup,
        &flags,
        &["state\" is the proxy's state directory", "--exclude"],
    )
    .await;
    let only_its_file = [
        &flags[..],
        &["--exclude", "state", "dailies/state/state.db"],
    ]
    .concat();
    assert_refused(&rig, &rig.setup, &only_its_file, &["state.db\" holds one"]).await;

    let rig = start(Way::Url).await;
    fs::create_dir_all(rig.setup.path("dailies/.local/state/masv-proxy")).unwrap();
    let at_home = rig.setup.clone().env("HOME", &rig.setup.path("dailies"));
    assert_refused(
        &rig,
        &at_home,
        &[],
        &["masv-proxy\" is the proxy's state directory"],
    )
    .await;
}

#[tokio::test]
async fn an_empty_password_is_refused() {
    for way in Way::BOTH {
        let rig = start(way).await;
        for password in ["", " ", "\n"] {
            let setup = rig.setup.clone().env("MASV_LINK_PASSWORD", password);
            assert_refused(
                &rig,
                &setup,
                &[],
                &["MASV_LINK_PASSWORD is set but empty", "unset it"],
            )
            .await;
        }
    }
}

#[tokio::test]
async fn a_proxy_of_its_own_needs_state_that_it_can_write() {
    let rig = start(Way::OwnProxy).await;
    let file = rig.setup.write("file", "");
    fs::create_dir(rig.setup.path("damaged")).unwrap();
    rig.setup.write("damaged/state.db", "This is no database.");
    for (variable, value) in [
        ("HOME", file.as_str()),
        ("MASV_PROXY_STATE_DIR", "file/state"),
        ("MASV_PROXY_STATE_DIR", "damaged"),
    ] {
        let setup = rig.setup.clone().env(variable, value);
        for flags in [&[][..], &["--again"]] {
            assert_refused(&rig, &setup, flags, &["cannot be written", "--state-dir"]).await;
        }
    }
    let homeless = rig.setup.clone().env("HOME", &file);
    for _ in 0..2 {
        delivered_paths(&homeless, &["--state-dir", "state"]).await;
    }
    assert_eq!(rig.sandbox.mails().await.len(), 1);
}

#[tokio::test]
async fn a_variable_that_spells_a_flag_is_refused_unless_it_changes_nothing() {
    for way in Way::BOTH {
        let rig = start(way).await;
        for (variable, value, flag) in [
            ("MASV_PROXY_SANDBOX", "true", "--sandbox"),
            ("MASV_PROXY_DRY_RUN", "1", "--dry-run"),
            ("MASV_PROXY_DRYRUN", "yes", "--dry-run"),
            ("MASV_PROXY_EXCLUDE", "*.wav", "--exclude"),
            ("MASV_PROXY_TO", "me@example.com", "--to"),
            ("MASV_PROXY_EXPIRES", "1d", "--expires"),
        ] {
            let setup = rig.setup.clone().env(variable, value);
            assert_refused(&rig, &setup, &[], &[variable, flag]).await;
        }
        let harmless = rig
            .setup
            .clone()
            .env("MASV_PROXY_SANDBOX", "false")
            .env("MASV_PROXY_TO", "editor@example.com")
            .env("MASV_PROXY_VERSION", "0.2.0")
            .env("MASV_PROXY_PORT", "tcp://10.0.0.1:8787")
            .env("MASV_PROXY_SERVICE_HOST", "10.0.0.1");
        delivered_paths(&harmless, &[]).await;
    }
}

#[tokio::test]
async fn variables_name_a_gateway_and_flags_win_over_them() {
    let certs = Certs::generate();
    let (sandbox, gateway) = pair_with(|setup| {
        setup
            .config(&certs.server_settings())
            .env("MASV_PROXY_LISTEN", "tls:127.0.0.1:0")
            .env("MASV_TEAM_ID", "team-main")
    })
    .await;
    let (cert, key) = certs.issue("ingest", &[]);
    let user = Setup::without_upstream();
    user.write("cut.mov", "frames");
    let user = user
        .clone()
        .env("MASV_PROXY_URL", &gateway.origin)
        .env("MASV_PROXY_CACERT", &certs.path("ca.pem"))
        .env("MASV_PROXY_CERT", &user.write("cert.pem", cert))
        .env("MASV_PROXY_KEY", &user.write("key.pem", key));
    for (flags, mails) in [(&["--sandbox"][..], 0), (&[], 1)] {
        let sent = user
            .finish(&[&["send", "cut.mov", "--to", "editor@example.com"], flags].concat())
            .await;
        assert_eq!((sent.code, &*sent.stderr), (Some(0), ""));
        assert_eq!(sandbox.mails().await.len(), mails);
    }
}

#[tokio::test]
async fn a_flag_that_an_unset_shell_variable_has_left_empty_lifts_no_limit() {
    let rig = start(Way::OwnProxy).await;
    for (command, flags) in [
        (
            &SEND[..],
            &[
                "--to",
                "--team",
                "--expires",
                "--downloads",
                "--state-dir",
                "--upstream",
                "--url",
            ][..],
        ),
        (&INBOX, &["--since", "--portal", "--team"]),
    ] {
        for flag in flags {
            let refused = rig.setup.finish(&[command, &[flag, ""]].concat()).await;
            assert_eq!(refused.code, Some(2), "{flag}: {}", refused.stderr);
        }
    }
    assert_eq!(rig.sandbox.stat("packages_created").await, 0);
    assert_eq!(rig.sandbox.stat("downloads").await, 0);
}
