//! The endpoints as curl, tar, wget, rclone and a browser see them.

use super::content::{dailies, noise, pack};
use super::*;
use crate::support::process::finish;

/// Runs in the proxy's own directory, with the proxy in place of `localhost:8787`. Returns what it printed.
async fn shell(proxy: &Proxy, script: &str) -> String {
    let script = script.replace("localhost:8787", proxy.origin.strip_prefix("http://").unwrap());
    let mut command = proxy.setup.command("bash", &["-euo", "pipefail", "-c", &script]);
    let finished = finish(command.env("LANG", "C.UTF-8")).await;
    assert_eq!(finished.code, Some(0), "{script}\n{}{}", finished.stdout, finished.stderr);
    finished.stdout
}

/// Puts `dailies/` in the proxy's directory.
async fn start_with_folder() -> (Sandbox, Proxy) {
    let (sandbox, proxy) = start().await;
    proxy.setup.write("source.tar", pack(&dailies(9 * MIB)));
    shell(&proxy, "tar xf source.tar; chmod -R u+rwX dailies").await;
    (sandbox, proxy)
}

#[tokio::test]
#[ignore = "needs curl, jq, rclone and wget"]
async fn the_guide_works_when_pasted() {
    let (sandbox, proxy) = start_with_folder().await;
    proxy.setup.write("cut.mov", noise(2 * MIB, 1));
    let guide = std::fs::read_to_string(project_file("docs/files.md")).unwrap();
    let (tasks, _) = guide.split_once("\n## Reference").unwrap();
    let blocks = tasks.split("```sh\n").skip(1).map(|rest| rest.split_once("```").unwrap().0);
    shell(&proxy, &blocks.collect::<String>()).await;
    shell(&proxy, "diff -r dailies copy/dailies; cmp a.mov dailies/a.mov; grep -r 'someone else' received").await;
    shell(&proxy, "diff -r dailies by-rclone/dailies; diff -r -x index.html dailies by-wget/dailies").await;
    // The guide also finalizes the draft that the sandbox starts with.
    assert_eq!(sandbox.stat("packages_finalized").await, sandbox.stat("packages_created").await + 1);
}

#[tokio::test]
#[ignore = "needs curl and jq"]
async fn every_format_of_gnu_tar_is_read() {
    let (_sandbox, proxy) = start_with_folder().await;
    for format in ["gnu", "pax", "oldgnu"] {
        let script = format!(
            "ID=$(tar c --format={format} -C dailies . | curl -fT - 'localhost:8787/files/new/?unpack' | jq -r .package_id)
             mkdir {format}; curl -f \"localhost:8787/files/packages/$ID/?tar\" | tar x -C {format}
             diff -r dailies {format}; stat -c %Y {format}/a.mov"
        );
        assert_eq!(shell(&proxy, &script).await, "1000000000\n");
    }
}

#[tokio::test]
#[ignore = "needs curl"]
async fn curl_sees_a_broken_download_fail_and_then_resumes_it() {
    let (sandbox, proxy) = start_with(|setup| setup.env("MASV_PROXY_FILES__PARALLEL", "1")).await;
    let file = put(&proxy, "/files/new/a", noise(9 * MIB, 1)).await + "a";
    sandbox.fault(json!({ "path": "/_storage/", "skip": 1, "status": 404 })).await;
    let fetch = format!("curl -s -C - -O -w '%{{http_code}} %{{exitcode}}' localhost:8787{file} || true");
    for expected in ["200 18", "206 0", "416 0"] {
        assert_eq!(shell(&proxy, &fetch).await, expected);
    }
    assert!(std::fs::read(proxy.setup.path("a")).unwrap() == noise(9 * MIB, 1));
}

#[tokio::test]
#[ignore = "needs curl"]
async fn curl_gets_the_error_of_an_upload_that_fails_while_it_is_sending() {
    let (_sandbox, proxy) = start().await;
    let script = "for _ in $(seq 20); do (yes || true) | curl -sST - 'localhost:8787/files/new/?unpack'; done";
    assert_eq!(shell(&proxy, script).await.matches("\"reason\":\"invalid_tar\"").count(), 20);
}

#[tokio::test]
#[ignore = "needs chromium"]
async fn a_browser_follows_a_link_to_a_listing_where_names_stay_text() {
    let (sandbox, proxy) = start().await;
    let name = "<img src=x><script>document.title='run'";
    add_files(&sandbox, json!([{ "name": name, "content": "x" }, { "name": "a", "path": "<i>/", "content": "x" }]))
        .await;
    let top =
        crate::browser::visit(&format!("{}/files/links/link-recipient?secret=recipient-secret", proxy.origin)).await;
    assert!(top.contains("<title>package-sample/<") && top.contains("&lt;img src=x&gt;"), "{top}");
    assert!(
        top.contains("href=\"%3Ci%3E/\"") && ["<script", "<img", "<i>"].iter().all(|tag| !top.contains(tag)),
        "{top}"
    );

    let inner = crate::browser::visit(&format!("{}/files/packages/package-sample/%3Ci%3E", proxy.origin)).await;
    assert!(inner.contains("href=\"../\"") && inner.contains("href=\"a\"") && !inner.contains("<i>"), "{inner}");
}
