//! Uploads that go well, and those that are refused at once.

use super::content::{dailies, noise, pack, unpack};
use super::*;
use crate::support::sandbox::Received;

fn bodies_sent_to(requests: &[Received], ending: &str) -> Vec<Value> {
    let posts = requests
        .iter()
        .filter(|call| call.method == "POST" && call.path.ends_with(ending));
    posts
        .map(|call| serde_json::from_str(&call.body).unwrap())
        .collect()
}

#[tokio::test]
async fn a_folder_sent_in_one_call_comes_back_identical_in_one_call() {
    let (sandbox, proxy) = start().await;
    let folder = dailies(17 * MIB);
    let package = put(&proxy, "/files/new/?unpack", piped(&pack(&folder))).await;
    assert!(unpack(&proxy.get(&format!("{package}?tar")).await.bytes) == folder);
    assert_eq!(
        (
            sandbox.stat("parts_uploaded").await,
            sandbox.stat("packages_finalized").await
        ),
        (3 + 3, 1)
    );
    assert_eq!(
        sandbox.stat("storage_requests_with_credential").await
            + sandbox.stat("storage_errors").await,
        0
    );
}

#[tokio::test]
async fn files_and_pipes_of_any_length_arrive_whole() {
    let (sandbox, proxy) = start().await;
    small_parts(&sandbox).await;
    for length in [0, 1, 4095, 4096, 4097, 8192, 40 * 4096 + 1] {
        let bytes = noise(length, 1);
        for body in [bytes.clone().into()]
            .into_iter()
            .chain((length > 0).then(|| piped(&bytes)))
        {
            let parts = sandbox.stat("parts_uploaded").await;
            let package = put(&proxy, "/files/new/sub/a.bin", body).await;
            assert_eq!(
                sandbox.stat("parts_uploaded").await - parts,
                length.div_ceil(4096).max(1) as u64
            );
            let reply = proxy.get(&format!("{package}sub/a.bin")).await;
            assert!(reply.status == 200 && reply.bytes == bytes, "{length}");
        }
    }
}

#[tokio::test]
async fn an_empty_pipe_is_sent_to_nobody() {
    let (sandbox, proxy) = start().await;
    let head = "PUT /files/new/dailies?to=a@example.com HTTP/1.1\r\nhost: localhost\r\ntransfer-encoding: chunked";
    let reply = raw::exchange(&proxy, format!("{head}\r\n\r\n0\r\n\r\n")).await;
    assert!(
        reply.contains("invalid_body") && reply.contains("To send a folder"),
        "{reply}"
    );
    assert_eq!(
        (
            sandbox.stat("packages_finalized").await,
            sandbox.stat("packages_deleted").await
        ),
        (0, 1)
    );
}

#[tokio::test]
async fn recipients_name_and_message_reach_masv() {
    let (sandbox, proxy) = start().await;
    let query = "to=a+tag@example.com,%20b@example.com&to=c@example.com&name=Cut+2&message=%C3%A9%26&team=team-second";
    let receipt = proxy
        .send("PUT", &format!("/files/new/day/cut.mov?{query}"), "abc")
        .await
        .ok();
    let package = &receipt["package_id"];
    let file = &receipt["files"][0]["id"];
    let file = json!({ "id": file, "path": "day/cut.mov", "size": 3, "xxh64": "44bc2cf5ad770999" });
    assert_eq!(receipt, json!({ "package_id": package, "files": [file] }));

    let requests = sandbox.take_requests().await;
    let recipients = ["a+tag@example.com", "b@example.com", "c@example.com"];
    let created = json!({ "name": "Cut 2", "description": "é&", "recipients": recipients });
    assert_eq!(
        bodies_sent_to(&requests, "/teams/team-second/packages"),
        [created]
    );
    let added = &bodies_sent_to(&requests, "/files")[0];
    assert_eq!(
        (&added["name"], &added["path"]),
        (&json!("cut.mov"), &json!("day/"))
    );
    assert_eq!(
        (
            sandbox.stat("links_created").await,
            sandbox.stat("packages_finalized").await
        ),
        (0, 1)
    );
}

#[tokio::test]
async fn with_no_recipient_the_reply_has_a_link_that_needs_its_password() {
    let (_sandbox, proxy) = start().await;
    let with_password = proxy.with("x-link-password", "open sesame");
    let receipt = with_password
        .send("PUT", "/files/new/a.txt", "abc")
        .await
        .ok();
    let link = receipt["link"]
        .as_str()
        .unwrap()
        .replace("https://get.massive.io/", "/files/links/");
    proxy.get(&link).await.problem(403, "upstream_denied");
    let listing = format!(
        "/files/packages/{}/",
        receipt["package_id"].as_str().unwrap()
    );
    assert_eq!(
        with_password.get(&link).await.header("location"),
        Some(&*listing)
    );
}

#[tokio::test]
async fn with_a_password_each_recipient_is_mailed_a_protected_link_at_the_end() {
    let (sandbox, proxy) = start().await;
    put(
        &proxy.with("x-link-password", "pw"),
        "/files/new/a?to=a@example.com,b@example.com",
        "abc",
    )
    .await;
    let requests = sandbox.take_requests().await;
    assert_eq!(
        bodies_sent_to(&requests, "/packages")[0]["recipients"],
        json!([])
    );
    let links =
        ["a@example.com", "b@example.com"].map(|email| json!({ "email": email, "password": "pw" }));
    assert_eq!(
        bodies_sent_to(&requests[requests.len() - 2..], "/links"),
        links
    );
}

#[tokio::test]
async fn portals_take_files_with_the_clients_access_code() {
    let (sandbox, proxy) = start().await;
    proxy
        .send("PUT", "/files/portals/coded/a?from=me@example.com", "abc")
        .await
        .problem(403, "upstream_denied");
    let with_code = proxy.with("x-access-code", "sandbox-portal-code");
    for (portal, client) in [
        ("coded", &with_code),
        ("open", &proxy),
        ("private", &proxy),
        ("foreign", &proxy),
    ] {
        sandbox.take_requests().await;
        let receipt = client
            .send(
                "PUT",
                &format!("/files/portals/{portal}/a?from=me@example.com"),
                "abc",
            )
            .await;
        assert_eq!(
            (receipt.status, receipt.json.get("link")),
            (201, None),
            "{}",
            receipt.text()
        );
        let requests = sandbox.take_requests().await;
        assert_eq!(
            bodies_sent_to(&requests, "/packages")[0]["sender"],
            "me@example.com"
        );
        assert_eq!(requests.last().unwrap().credential, "write");
    }
    assert_eq!(sandbox.stat("packages_finalized").await, 4);
}

#[tokio::test]
async fn an_open_package_takes_new_paths_and_stays_open() {
    let (sandbox, proxy) = start().await;
    let package = put(&proxy, "/files/packages/package-draft/day/a", "first").await;
    put(&proxy, &format!("{package}more/?unpack"), pack(&dailies(9))).await;
    for path in ["day/a", "day", "day/a/b", "day/a/?unpack", "more?unpack"] {
        proxy
            .send("PUT", &format!("{package}{path}"), pack(&dailies(9)))
            .await
            .problem(409, "file_exists");
    }
    assert_eq!(sandbox.stat("packages_finalized").await, 0);

    proxy
        .send("POST", "/v1/packages/package-draft/finalize", "")
        .await
        .ok();
    assert_eq!(proxy.get(&format!("{package}day/a")).await.text(), "first");
    assert_eq!(
        unpack(&proxy.get(&format!("{package}more/?tar")).await.bytes),
        dailies(9)
    );
}

#[tokio::test]
async fn a_path_that_is_being_uploaded_is_taken() {
    let (_sandbox, proxy) = start().await;
    let mut first = begin_put(
        &proxy,
        "/files/packages/package-draft/a",
        1,
        "expect: 100-continue\r\n",
    )
    .await;
    assert!(first.head().await.unwrap().starts_with("HTTP/1.1 100"));
    proxy
        .send("PUT", "/files/packages/package-draft/a", "y")
        .await
        .problem(409, "file_exists");
    first.send("x").await;
    assert!(reply_on(&mut first).await.starts_with("HTTP/1.1 201"));
}

#[tokio::test]
async fn a_package_on_another_accounts_portal_takes_files_though_it_cannot_be_listed() {
    let (sandbox, proxy) = start().await;
    let package = journey::create_portal_package(&proxy, "portal-foreign").await;
    put(&proxy, &format!("/files/packages/{package}/a"), "abc").await;
    assert_eq!(sandbox.stat("files_finalized").await, 1);
}

#[tokio::test]
#[expect(
    clippy::too_many_lines,
    reason = "Nearly all of it is a table of cases."
)]
async fn errors_come_before_100_continue() {
    let (sandbox, proxy) = pair().await;
    for (target, more, length, reason, hint) in [
        (
            "/files/new/a",
            "",
            9,
            "invalid_query",
            "team-main, team-second",
        ),
        (
            "/files/new/a?team=nobody",
            "",
            9,
            "not_found",
            "create the package",
        ),
        (
            "/files/new/a?too=a@example.com",
            "",
            9,
            "invalid_query",
            "to, name",
        ),
        (
            "/files/new/a?password=p",
            "",
            9,
            "invalid_query",
            "X-Link-Password",
        ),
        ("/file/new/a", "", 9, "unknown_path", "under /files/"),
        ("/files/new/a?to=", "", 9, "invalid_query", "email"),
        (
            "/files/new/a?name=a&name=b",
            "",
            9,
            "invalid_query",
            "twice",
        ),
        (
            "/files/new/a&to=a@example.com",
            "",
            9,
            "invalid_query",
            "start with ?",
        ),
        ("/files/new/", "", 9, "invalid_path", "?unpack"),
        (
            "/files/new/?to=a@example.com",
            "",
            9,
            "invalid_path",
            "curl does not add",
        ),
        ("/files/new/a/%2e%2e/b", "", 9, "invalid_path", ".."),
        ("/files/new/%ff", "", 9, "invalid_path", "UTF-8"),
        (
            "/files/new/a",
            "content-range: bytes 5-13/14\r\n",
            9,
            "invalid_body",
            "resumed",
        ),
        (
            "/files/new/a",
            "content-encoding: gzip\r\n",
            9,
            "invalid_body",
            "Content-Encoding",
        ),
        (
            "/files/new/a",
            "content-type: multipart/form-data; boundary=x\r\n",
            9,
            "invalid_body",
            "-F",
        ),
        (
            "/files/new/a",
            "",
            15_000_000_000_001,
            "file_too_large",
            "15.0 TB",
        ),
        ("/files/portals/open/a", "", 9, "invalid_query", "from="),
        (
            "/files/portals/open/a?from=a@example.com",
            "x-link-password: p\r\n",
            9,
            "invalid_query",
            "password",
        ),
        (
            "/files/portals/nobody/?unpack&from=a@example.com",
            "",
            9,
            "not_found",
            "portal",
        ),
        ("/files/packages/nothing/a", "", 9, "package_not_found", ""),
        (
            "/files/packages/nothing/?unpack",
            "",
            9,
            "package_not_found",
            "",
        ),
        (
            "/files/packages/package-sample/hello.txt",
            "",
            9,
            "file_exists",
            "hello.txt",
        ),
        (
            "/files/packages/package-sample/a",
            "",
            9,
            "upstream_refused",
            "open package",
        ),
        (
            "/files/links/link-recipient",
            "",
            9,
            "method_not_allowed",
            "allow: GET,HEAD\r",
        ),
        (
            "/files/elsewhere",
            "",
            9,
            "unknown_path",
            "PUT /files/new/PATH",
        ),
    ] {
        let mut wire = begin_put(
            &proxy,
            target,
            length,
            &format!("expect: 100-continue\r\n{more}"),
        )
        .await;
        let reply = reply_on(&mut wire).await;
        assert!(
            reply.contains(&format!("\"reason\":\"{reason}\"")) && reply.contains(hint),
            "{target}: {reply}"
        );
    }
    assert_eq!(
        sandbox.stat("packages_created").await + sandbox.stat("files_created").await,
        0
    );
}

#[tokio::test]
async fn a_pipe_beyond_its_ceiling_is_refused_and_one_at_it_is_not() {
    let (sandbox, proxy) = start().await;
    small_parts(&sandbox).await;
    sandbox.set(json!({ "max_chunk_count": 3 })).await;
    let refused = proxy
        .send("PUT", "/files/new/a", piped(&noise(3 * 4096 + 1, 1)))
        .await;
    assert!(refused.problem(413, "file_too_large").contains("12.0 KiB"));
    assert_eq!(sandbox.stat("files_finalized").await, 0);
    assert_nothing_is_left(&sandbox).await;
    put(&proxy, "/files/new/a", piped(&noise(3 * 4096, 1))).await;
}

#[tokio::test]
async fn limits_that_only_the_added_file_names_are_obeyed() {
    let (sandbox, proxy) = start().await;
    small_parts(&sandbox).await;
    sandbox
        .fault(json!({ "path": "/spec", "status": 404, "times": 9 }))
        .await;
    put(&proxy, "/files/new/a", noise(THREE_PARTS, 1)).await;
    assert_eq!(sandbox.stat("parts_uploaded").await, 3);
}

#[tokio::test]
async fn a_late_step_that_is_denied_refuses_the_upload_before_its_body() {
    for step in ["files", "files/*", "files/*/finalize", "finalize", "links"] {
        let settings = format!("role = \"upload\"\ndeny = [\"POST /packages/*/{step}\"]");
        let (sandbox, proxy) =
            start_with(|setup| setup.clients(&[("ingest", &settings)], "")).await;
        let more = "expect: 100-continue\r\nx-forwarded-for: 192.0.2.1\r\nx-link-password: p\r\n";
        let reply =
            reply_on(&mut begin_put(&proxy, "/files/new?unpack&to=a@example.com", 9, more).await)
                .await;
        assert!(
            reply.starts_with("HTTP/1.1 403") && reply.contains("denied_by_pattern"),
            "{step}: {reply}"
        );
        assert_eq!(sandbox.stat("packages_created").await, 0, "{step}");
    }
}

#[tokio::test]
async fn a_client_that_may_only_begin_an_upload_leaves_nothing_behind() {
    let clients = [
        (
            "creates",
            "role = \"read-only\"\nallow = [\"POST /teams/*/packages\"]",
        ),
        (
            "adds",
            "role = \"manage\"\ndeny = [\"POST /packages/*/files/*/finalize\"]",
        ),
    ];
    let (sandbox, proxy) = start_with(|setup| setup.clients(&clients, "")).await;
    proxy
        .as_client(1)
        .send("PUT", "/files/new/a", "abc")
        .await
        .problem(403, "role_forbids");
    proxy
        .as_client(2)
        .send("PUT", "/files/packages/package-draft/a", "abc")
        .await
        .problem(403, "denied_by_pattern");
    assert_eq!(
        (
            sandbox.stat("packages_created").await,
            sandbox.stat("parts_uploaded").await
        ),
        (0, 0)
    );
}

#[tokio::test]
async fn roles_apply_to_every_step() {
    let clients = [
        ("ingest", r#"role = "upload""#),
        ("viewer", r#"role = "read-only""#),
        ("editor", r#"role = "download""#),
        (
            "no-links",
            "role = \"manage\"\ndeny = [\"POST /packages/*/links\"]",
        ),
    ];
    let (sandbox, proxy) =
        start_with(|setup| setup.clients(&clients, "").args(&["--access-log", "on"])).await;
    let [ingest, viewer, editor, no_links] = [1, 2, 3, 4].map(|number| proxy.as_client(number));
    for client in [&viewer, &editor] {
        client
            .send("PUT", "/files/new/a", "abc")
            .await
            .problem(403, "role_forbids");
        client
            .send("PUT", "/files/packages/package-draft/?unpack", "")
            .await
            .problem(403, "role_forbids");
    }
    no_links
        .send("PUT", "/files/new/a", "abc")
        .await
        .problem(403, "denied_by_pattern");
    ingest
        .send("PUT", "/files/packages/package-draft/a", "abc")
        .await
        .problem(403, "package_not_owned");
    assert_nothing_is_left(&sandbox).await;

    let package = put(&ingest, "/files/new/a", "abc").await;
    assert_eq!(editor.get(&format!("{package}a")).await.text(), "abc");
    assert_eq!(viewer.get(&package).await.status, 200);
    for (client, path) in [(&viewer, "a"), (&viewer, "?tar"), (&ingest, "a")] {
        client
            .get(&format!("{package}{path}"))
            .await
            .problem(403, "role_forbids");
    }
    let decisions = proxy
        .process
        .lines_with("method=PUT path=\"/files/new/a\"", 4)
        .await;
    assert!(
        decisions[..3].iter().all(|line| line.contains("=refused"))
            && decisions[3].contains("=allowed")
    );
    // Another client's list in the cache opens nothing.
    assert_eq!(
        editor.get("/files/packages/package-sample/").await.status,
        200
    );
    ingest
        .get("/files/packages/package-sample/")
        .await
        .problem(403, "package_not_owned");
}

#[tokio::test]
async fn a_single_file_keeps_its_date_and_has_its_name_repaired() {
    let (sandbox, proxy) = start().await;
    for date in [
        "Sun, 09 Sep 2001 01:46:40 GMT",
        "2001-09-09T03:46:40+02:00",
        "Sun, 09 Sep 2001 02:46:40 +0100",
    ] {
        let receipt = proxy
            .with("last-modified", date)
            .send("PUT", "/files/new/A:B%0D", "abc")
            .await
            .ok();
        assert_eq!(
            (
                &receipt["files"][0]["path"],
                &receipt["files"][0]["renamed_from"]
            ),
            (&json!("A_B_"), &json!("A:B\r"))
        );
        assert_eq!(
            bodies_sent_to(&sandbox.take_requests().await, "/files")[0]["last_modified"],
            "2001-09-09T01:46:40Z"
        );
    }
}
