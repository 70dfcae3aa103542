//! Files, ranges, listings, tars and links.

use super::content::{Folder, MTIME, dailies, noise, pack, unpack};
use super::*;

const SAMPLE: &str = "/files/packages/package-sample/";
const FOREIGN_LINK: &str = "/files/links/link-foreign?secret=foreign-secret";

#[tokio::test]
async fn a_file_is_an_attachment_that_no_browser_runs() {
    let (sandbox, proxy) = start().await;
    let modified = "2001-09-09T01:46:40Z";
    add_files(
        &sandbox,
        json!([{ "name": "é\";.html", "content": "<script>", "last_modified": modified }]),
    )
    .await;
    for (method, body, downloads) in [("HEAD", "", 0), ("GET", "<script>", 1)] {
        let reply = proxy
            .send(method, &format!("{SAMPLE}%C3%A9%22;.html"), "")
            .await;
        assert_eq!(
            (
                reply.status,
                &*reply.text(),
                sandbox.stat("downloads").await
            ),
            (200, body, downloads)
        );
        for (name, value) in [
            ("content-type", "application/octet-stream"),
            ("content-disposition", "attachment"),
            ("x-content-type-options", "nosniff"),
            ("content-security-policy", "sandbox; default-src 'none'"),
            ("content-length", "8"),
            ("accept-ranges", "bytes"),
            ("last-modified", "Sun, 09 Sep 2001 01:46:40 GMT"),
        ] {
            assert_eq!(reply.header(name), Some(value), "{method} {name}");
        }
    }
}

#[tokio::test]
async fn a_tar_is_named_after_its_folder() {
    let (sandbox, proxy) = start().await;
    add_files(
        &sandbox,
        json!([{ "name": "a", "path": "é\";/", "content": "x" }]),
    )
    .await;
    let reply = proxy.get(&format!("{SAMPLE}%C3%A9%22;/?tar")).await;
    let expected = "attachment; filename=\"___.tar\"; filename*=UTF-8''%C3%A9%22%3B.tar";
    assert_eq!(reply.header("content-disposition"), Some(expected));
}

#[tokio::test]
async fn ranges_are_served_across_segments() {
    let (_sandbox, proxy) = start().await;
    let bytes = noise(9 * MIB, 1);
    let size = 9 * MIB;
    let file = put(&proxy, "/files/new/a", bytes.clone()).await + "a";
    for (range, expected) in [
        ("0-0", 0..1),
        ("77-", 77..size),
        ("-5", size - 5..size),
        ("9-99999999", 9..size),
    ] {
        let reply = proxy
            .with("range", &format!("bytes={range}"))
            .get(&file)
            .await;
        let content_range = format!("bytes {}-{}/{size}", expected.start, expected.end - 1);
        assert_eq!(
            (reply.status, reply.header("content-range")),
            (206, Some(&*content_range))
        );
        assert!(reply.bytes == bytes[expected], "{range}");
    }
    let beyond = proxy
        .with("range", &format!("bytes={size}-"))
        .get(&file)
        .await;
    beyond.problem(416, "range_not_satisfiable");
    assert_eq!(
        beyond.header("content-range"),
        Some(&*format!("bytes */{size}"))
    );

    let head = proxy.send("HEAD", &file, "").await;
    let etag = head.header("etag").unwrap();
    let date = head.header("last-modified").unwrap();
    for (validator, status, length) in [(etag, 206, 2), (date, 206, 2), ("\"other\"", 200, size)] {
        let reply = proxy
            .with("range", "bytes=1-2")
            .with("if-range", validator)
            .get(&file)
            .await;
        assert_eq!(
            (reply.status, reply.bytes.len()),
            (status, length),
            "{validator}"
        );
    }
}

#[tokio::test]
async fn a_file_that_the_client_has_is_not_fetched_again() {
    let (sandbox, proxy) = start().await;
    add_files(&sandbox, json!([{ "id": "1", "name": "a", "content": "x", "last_modified": "2001-09-09T01:46:40.5Z" }]))
        .await;
    for (name, value, status) in [
        ("if-none-match", "\"2\", W/\"1\"", 304),
        ("if-none-match", "\"2\"", 200),
        ("if-modified-since", "Sun, 09 Sep 2001 01:46:40 GMT", 304),
        ("if-modified-since", "Sun, 09 Sep 2001 01:46:39 GMT", 200),
        ("if-modified-since", "yesterday", 200),
    ] {
        assert_eq!(
            proxy
                .with(name, value)
                .get(&format!("{SAMPLE}a"))
                .await
                .status,
            status,
            "{value}"
        );
    }
    assert_eq!(sandbox.stat("downloads").await, 3);
}

#[tokio::test]
async fn a_folder_is_listed_as_json_or_comes_as_a_tar() {
    let (_sandbox, proxy) = start().await;
    let receipt = proxy
        .send("PUT", "/files/new/?unpack", pack(&dailies(9)))
        .await
        .ok();
    let folder = format!(
        "/files/packages/{}/dailies",
        receipt["package_id"].as_str().unwrap()
    );
    let expected = json!({
        "package_id": receipt["package_id"],
        "path": "dailies/",
        "folders": [{ "name": "day 1", "path": "dailies/day 1/" }, { "name": "unused", "path": "dailies/unused/" }],
        "files": [{
            "id": receipt["files"][0]["id"], "name": "a.mov", "path": "dailies/a.mov", "size": 9,
            "last_modified": "2001-09-09T01:46:40Z", "virus_detected": false,
        }],
    });
    assert_eq!(
        proxy
            .with("accept", "application/json")
            .fetch(&format!("{folder}/"))
            .await,
        expected
    );

    let tar = proxy.get(&format!("{folder}/?tar")).await.bytes;
    let inside = dailies(9)
        .into_iter()
        .skip(1)
        .map(|(path, bytes)| (path["dailies/".len()..].to_owned(), bytes));
    assert_eq!(unpack(&tar), inside.collect());
    assert_eq!(
        tar::Header::from_byte_slice(&tar[..512]).mtime().unwrap(),
        MTIME
    );
    let head = proxy.send("HEAD", &format!("{folder}/?tar"), "").await;
    assert_eq!(head.header("content-length"), Some(&*tar.len().to_string()));

    assert_eq!(
        proxy
            .with("accept", "text/html")
            .get(&folder)
            .await
            .header("location"),
        Some("./dailies/")
    );
    assert!(
        proxy
            .get(&format!("{folder}/?zip"))
            .await
            .problem(400, "invalid_query")
            .contains("tar")
    );
    for path in ["", "/a.mov/", "/a.mov?tar", "/b.mov", "/nothing/"] {
        proxy
            .get(&format!("{folder}{path}"))
            .await
            .problem(404, "not_found");
    }
}

#[tokio::test]
async fn hostile_names_are_escaped_and_made_safe_and_duplicates_stay_reachable() {
    let (sandbox, proxy) = start().await;
    let files = [
        ("../..", "up", "__/__/up"),
        ("/etc/", "passwd", "etc/passwd"),
        ("C:\\Users\\", "a", "C_/Users/a"),
        ("./", "hello.txt", "hello (2).txt"),
        ("", "<img src=x>\"\r\n", "<img src=x>\"__"),
        ("", "javascript:alert(1)", "javascript:alert(1)"),
    ];
    add_files(
        &sandbox,
        files
            .map(|(path, name, safe)| json!({ "path": path, "name": name, "content": safe }))
            .into(),
    )
    .await;
    let mut tar = unpack(&proxy.get(&format!("{SAMPLE}?tar")).await.bytes);
    for (_, _, safe) in files {
        assert_eq!(tar.remove(safe).as_deref(), Some(safe.as_bytes()));
        assert_eq!(proxy.get(&format!("{SAMPLE}{safe}")).await.text(), safe);
    }
    // MASV's zips are not among the rest.
    assert_eq!(
        tar.keys().collect::<Vec<_>>(),
        ["C_/", "C_/Users/", "__/", "__/__/", "etc/", "hello.txt"]
    );

    let page = proxy.get(SAMPLE).await;
    assert!(
        page.header("content-security-policy")
            .unwrap()
            .starts_with("default-src 'none'")
    );
    let page = page.text();
    assert!(
        page.contains("&lt;img src=x&gt;&quot;__")
            && page.contains("href=\"javascript%3Aalert%281%29\""),
        "{page}"
    );
    assert!(!page.contains("<img") && !page.contains(".zip"), "{page}");
}

#[tokio::test]
async fn an_infected_file_is_refused_and_so_is_a_tar_that_would_lack_it() {
    let (sandbox, proxy) = start().await;
    let infected =
        json!({ "name": "bad.exe", "path": "in/", "content": "x", "virus_detected": true });
    add_files(
        &sandbox,
        json!([infected, { "name": "a", "path": "clean/", "content": "x" }]),
    )
    .await;
    for path in ["in/bad.exe", "in/?tar", "?tar"] {
        assert!(
            proxy
                .get(&format!("{SAMPLE}{path}"))
                .await
                .problem(403, "file_infected")
                .contains("bad.exe")
        );
    }
    assert_eq!(sandbox.stat("downloads").await, 0);
    let folder = format!("{SAMPLE}in/");
    let browser = proxy.with("accept", "text/html,application/xhtml+xml");
    let page = browser.get(&folder).await.text();
    assert!(
        page.contains("virus detected") && !page.contains("href=\"bad"),
        "{page}"
    );
    let for_mirrors = proxy.get(&folder).await.text();
    assert!(for_mirrors.contains("href=\"bad.exe\""), "{for_mirrors}");
    assert_eq!(
        unpack(&proxy.get(&format!("{SAMPLE}clean/?tar")).await.bytes),
        Folder::from([("a".into(), "x".into())])
    );
}

#[tokio::test]
async fn a_mailed_link_opens_its_package_for_that_client_alone() {
    let clients = [
        ("one", r#"role = "download""#),
        ("other", r#"role = "download""#),
    ];
    let (sandbox, proxy) = start_with(|setup| setup.clients(&clients, "")).await;
    let one = proxy.as_client(1);
    let other = proxy.as_client(2);
    assert!(
        one.get(FOREIGN_LINK)
            .await
            .problem(403, "upstream_denied")
            .contains("X-Link-Password")
    );
    one.get("/files/links/link-foreign")
        .await
        .problem(400, "invalid_query");
    assert!(
        one.get(&format!("{FOREIGN_LINK}&password=p"))
            .await
            .problem(400, "invalid_query")
            .contains("header")
    );
    one.get("/files/links/nothing/?secret=x")
        .await
        .problem(404, "not_found");

    let opened = one
        .with("x-link-password", "foreign-password")
        .get(&format!("{FOREIGN_LINK}&lang=en&tar"))
        .await;
    let tar = "/files/packages/package-foreign/?tar";
    assert_eq!((opened.status, opened.header("location")), (302, Some(tar)));
    sandbox.revoke().await;
    assert_eq!(
        unpack(&one.get(tar).await.bytes)
            .into_values()
            .collect::<Vec<_>>(),
        [b"Sent by someone else.\n"]
    );
    other.get(tar).await.problem(404, "package_not_found");
}

#[tokio::test]
async fn a_mirror_lists_once_and_opens_the_link_once() {
    let (sandbox, proxy) = start().await;
    let file = |number| json!({ "name": format!("{number}"), "content": format!("{number}") });
    sandbox
        .add_files("package-foreign", (0..50).map(file).collect())
        .await;
    proxy
        .with("x-link-password", "foreign-password")
        .get(FOREIGN_LINK)
        .await;
    let fetch = async |number: u32| {
        assert_eq!(
            proxy
                .get(&format!("/files/packages/package-foreign/{number}"))
                .await
                .text(),
            number.to_string()
        );
    };
    futures_util::future::join_all((0..50).map(fetch)).await;
    let calls = sandbox.take_calls().await;
    let others: Vec<_> = calls
        .iter()
        .filter(|call| !call.contains("/download"))
        .collect();
    assert_eq!(
        others,
        [
            "GET /v1/links/link-foreign none 200",
            "GET /v1/packages/package-foreign/files read 200"
        ]
    );
}

#[tokio::test]
async fn a_cached_list_hides_no_new_file_from_a_download() {
    let (sandbox, proxy) = start().await;
    proxy.get(SAMPLE).await;
    add_files(&sandbox, json!([{ "name": "a", "content": "x" }])).await;
    assert_eq!(proxy.get(&format!("{SAMPLE}a")).await.text(), "x");
    add_files(&sandbox, json!([{ "name": "b", "content": "y" }])).await;
    assert_eq!(
        unpack(&proxy.get(&format!("{SAMPLE}?tar")).await.bytes)["b"],
        b"y"
    );
}

#[tokio::test]
async fn an_unfinished_file_is_named_and_a_tar_that_would_lack_it_is_refused() {
    let (sandbox, proxy) = start().await;
    let files = json!([
        { "name": "cut.mov", "path": "day 1/reel/", "content": "x", "completed": false },
        { "name": "retried.mov", "path": "day 2/", "content": "x", "completed": false },
        { "name": "retried.mov", "path": "day 2/", "content": "whole" },
    ]);
    add_files(&sandbox, files).await;
    for path in ["day%201/reel/cut.mov", "day%201/?tar", "?tar"] {
        let detail = proxy
            .get(&format!("{SAMPLE}{path}"))
            .await
            .problem(403, "file_unfinished");
        assert!(detail.contains("day 1/reel/cut.mov"), "{detail}");
    }
    assert_eq!(sandbox.stat("downloads").await, 0);
    let listing = proxy.fetch(&format!("{SAMPLE}?recursive")).await;
    assert_eq!(listing["unfinished"], json!(["day 1/reel/cut.mov"]));
    assert_eq!(
        unpack(&proxy.get(&format!("{SAMPLE}day%202/?tar")).await.bytes),
        Folder::from([("retried.mov".into(), "whole".into())])
    );
}

#[tokio::test]
async fn a_mirror_sees_every_file_of_a_package_that_was_listed_while_it_was_open() {
    for folder in ["", "reel/"] {
        let (sandbox, proxy) = start().await;
        let listing = format!("/files/packages/package-draft/{folder}");
        let file = |name| json!([{ "name": name, "path": folder, "content": "x" }]);
        sandbox.add_files("package-draft", file("first")).await;
        proxy.fetch(&listing).await;
        sandbox.add_files("package-draft", file("last")).await;
        proxy
            .post("/v1/packages/package-draft/finalize", json!({}))
            .await
            .ok();
        let page = proxy.get(&listing).await.text();
        assert!(page.contains("href=\"last\""), "{page}");
    }
}
