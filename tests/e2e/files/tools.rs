//! The endpoints as curl, tar, wget, rclone and a browser see them.

use super::content::{dailies, noise, pack};
use super::*;
use crate::support::process::{BINARY, finish};

/// Runs in the proxy's own directory, with the proxy in place of `localhost:8787`. Returns what it printed.
pub async fn shell(proxy: &Proxy, script: &str) -> String {
    let script = script.replace(
        "localhost:8787",
        proxy.origin.strip_prefix("http://").unwrap(),
    );
    let script = format!("masv-proxy() {{ '{BINARY}' \"$@\"; }}\n{script}");
    let mut command = proxy
        .setup
        .command("bash", &["-euo", "pipefail", "-c", &script]);
    let finished = finish(command.env("LANG", "C.UTF-8")).await;
    assert_eq!(
        finished.code,
        Some(0),
        "{script}\n{}{}",
        finished.stdout,
        finished.stderr
    );
    finished.stdout
}

/// Starts `masv-proxy --sandbox`, with `cut.mov` and `dailies/` in its directory.
async fn start_as_the_guide_says() -> Proxy {
    let proxy = Setup::without_upstream()
        .env("MASV_API_KEY", "")
        .args(&["--sandbox"])
        .ready()
        .await;
    proxy.setup.write("cut.mov", noise(2 * MIB, 1));
    proxy.setup.write("source.tar", pack(&dailies(9 * MIB)));
    shell(&proxy, "tar xf source.tar; chmod -R u+rwX dailies").await;
    proxy
}

fn commands_in(page: &str, language: &str) -> String {
    code_blocks(page, language).concat()
}

/// Most of the commands exit with 0 even after an error.
async fn assert_all_succeeded(proxy: &Proxy, commands: &str) {
    let uploads = proxy
        .metric("direction=\"upload\",outcome=\"complete\"")
        .await;
    assert_eq!(
        (uploads as usize, proxy.metric("_errors_total").await),
        (
            commands
                .matches(" -T ")
                .chain(commands.matches(" send "))
                .count(),
            0.0
        )
    );
    shell(
        proxy,
        "diff -r dailies copy/dailies; cmp a.mov dailies/a.mov",
    )
    .await;
}

#[tokio::test]
#[ignore = "needs curl, jq, rclone and wget"]
async fn the_guide_works_when_pasted() {
    let proxy = start_as_the_guide_says().await;
    let commands = commands_in("docs/files.md", "sh");
    let printed = shell(&proxy, &commands).await;
    assert!(
        printed.contains("\"link\":\"https://get.massive.io/")
            && printed.contains("\"cut.mov.gz\""),
        "{printed}"
    );
    assert_all_succeeded(&proxy, &commands).await;
    shell(
        &proxy,
        "diff -r dailies by-rclone/dailies; diff -r -x .listing dailies by-wget/dailies",
    )
    .await;
    shell(
        &proxy,
        "grep -r 'someone else' received; ls sample/hello.txt incoming/Received/inbox.txt",
    )
    .await;
    assert_eq!(
        proxy.fetch("/v1/packages/package-draft").await["state"],
        "finalized"
    );
}

#[tokio::test]
#[ignore = "needs curl and jq"]
async fn the_recipes_work_when_pasted() {
    let (sandbox, proxy) = start().await;
    let commands = commands_in("docs/recipes.md", "sh") + &commands_in("docs/deliveries.md", "sh");
    shell(
        &proxy,
        &format!(
            "mkdir dailies; echo cut > dailies/a.mov\n{commands}\nls incoming/Received/inbox.txt"
        ),
    )
    .await;
    let mails = sandbox.direct.fetch("/_sandbox/mails").await;
    let recipients: Vec<_> = mails
        .as_array()
        .unwrap()
        .iter()
        .map(|mail| mail["to"].as_str().unwrap())
        .collect();
    assert_eq!(
        recipients,
        ["editor", "director", "editor"].map(|name| format!("{name}@example.com"))
    );
    assert_eq!(sandbox.stat("transfers_started").await, 2);
}

#[tokio::test]
#[ignore = "needs bsdtar, curl and pwsh"]
async fn the_guide_works_in_powershell() {
    let proxy = start_as_the_guide_says().await;
    let commands = commands_in("docs/files.md", "powershell");
    powershell(&proxy, &commands).await;
    assert_all_succeeded(&proxy, &commands).await;
}

pub async fn powershell(proxy: &Proxy, commands: &str) {
    proxy.setup.write(
        "guide.ps1",
        commands.replace("localhost:8787", &proxy.origin),
    );
    // Windows has curl under this name, and its tar is bsdtar.
    let script = r#"mkdir bin; ln -s "$(command -v curl)" bin/curl.exe; ln -s "$(command -v bsdtar)" bin/tar
        export HOME=$PWD PATH=$PWD/bin:$PATH POWERSHELL_TELEMETRY_OPTOUT=1 POWERSHELL_UPDATECHECK=Off
        DOTNET_SYSTEM_GLOBALIZATION_INVARIANT=1 pwsh -NoProfile -File guide.ps1"#;
    shell(proxy, script).await;
}

#[tokio::test]
#[ignore = "needs bsdtar, curl and jq"]
async fn the_formats_of_gnu_tar_and_bsdtar_are_read() {
    let proxy = start_as_the_guide_says().await;
    for tar in [
        "tar -c",
        "tar -c --format=pax",
        "tar -c --format=oldgnu",
        "bsdtar -c",
        "bsdtar -c --format=pax",
    ] {
        let script = format!(
            "ID=$({tar} -C dailies . | curl -fT - 'localhost:8787/files/new/?unpack' | jq -r .package_id)
             mkdir $ID; curl -f \"localhost:8787/files/packages/$ID/?tar\" | {program} -x -C $ID
             diff -r dailies $ID; stat -c %Y $ID/a.mov",
            program = tar.split(' ').next().unwrap(),
        );
        assert_eq!(shell(&proxy, &script).await, "1000000000\n", "{tar}");
    }
}

#[tokio::test]
#[ignore = "needs curl"]
async fn curl_sees_a_broken_download_fail_and_then_resumes_it() {
    let (sandbox, proxy) = start_with(|setup| setup.env("MASV_PROXY_FILES__PARALLEL", "1")).await;
    let file = put(&proxy, "/files/new/a", noise(9 * MIB, 1)).await + "a";
    sandbox
        .fault(json!({ "path": "/_storage/", "skip": 1, "status": 404 }))
        .await;
    let fetch =
        format!("curl -sf -C - -O -w '%{{http_code}} %{{exitcode}}' localhost:8787{file} || true");
    for expected in ["200 18", "206 0", "416 "] {
        let printed = shell(&proxy, &fetch).await;
        assert!(printed.starts_with(expected), "{printed}");
    }
    assert!(std::fs::read(proxy.setup.path("a")).unwrap() == noise(9 * MIB, 1));
}

#[tokio::test]
#[ignore = "needs curl"]
async fn curl_gets_the_error_of_an_upload_that_fails_while_it_is_sending() {
    let (_sandbox, proxy) = start().await;
    let script = "for _ in $(seq 20); do (yes || true) | curl -sST - 'localhost:8787/files/new/?unpack'; done";
    assert_eq!(
        shell(&proxy, script)
            .await
            .matches("\"reason\":\"invalid_tar\"")
            .count(),
        20
    );
}

#[tokio::test]
#[ignore = "needs chromium"]
async fn a_browser_follows_a_link_to_a_listing_where_names_stay_text() {
    let (sandbox, proxy) = start().await;
    let name = "<img src=x><script>document.title='run'";
    add_files(
        &sandbox,
        json!([{ "name": name, "content": "x" }, { "name": "a", "path": "<i>/", "content": "x" }]),
    )
    .await;
    let top = crate::browser::visit(&format!(
        "{}/files/links/link-recipient?secret=recipient-secret",
        proxy.origin
    ))
    .await;
    assert!(
        top.contains("<code>package-sample<") && top.contains("&lt;img src=x&gt;"),
        "{top}"
    );
    assert!(
        top.contains("href=\"%3Ci%3E/\"")
            && ["<script", "<img", "<i>"]
                .iter()
                .all(|tag| !top.contains(tag)),
        "{top}"
    );

    let inner = crate::browser::visit(&format!(
        "{}/files/packages/package-sample/%3Ci%3E",
        proxy.origin
    ))
    .await;
    assert!(
        inner.contains("href=\"../\"") && inner.contains("href=\"a\"") && !inner.contains("<i>"),
        "{inner}"
    );
}

#[tokio::test]
#[ignore = "needs rclone and wget"]
async fn a_mirror_fails_on_a_file_that_cannot_be_served_and_copies_the_rest() {
    let guide = commands_in("docs/files.md", "sh");
    for flawed in [
        json!({ "name": "bad.exe", "content": "x", "virus_detected": true }),
        json!({ "name": "cut.mov", "path": "day 1/reel/", "content": "x", "completed": false }),
    ] {
        let (sandbox, proxy) = start().await;
        add_files(&sandbox, json!([flawed])).await;
        for tool in ["rclone", "wget"] {
            let line = guide.lines().find(|line| line.starts_with(tool)).unwrap();
            let script = format!(
                "ID=package-sample; export RCLONE_RETRIES=1 RCLONE_LOW_LEVEL_RETRIES=1
                 if {line}; then echo succeeded; fi
                 find by-{tool} -type f ! -name .listing"
            );
            assert_eq!(
                shell(&proxy, &script).await,
                format!("by-{tool}/hello.txt\n"),
                "{flawed}"
            );
        }
    }
}
