//! The memory budget, temporary files, shutdown, and what the operator sees.

use nix::sys::signal::Signal;

use super::content::noise;
use super::*;
use crate::support::process::BINARY;

fn memory(size: &'static str) -> impl FnOnce(Setup) -> Setup {
    move |setup| setup.env("MASV_PROXY_FILES__MEMORY", size)
}

async fn wait_for_buffers(proxy: &Proxy, bytes: usize) {
    eventually("the buffers' size", async || {
        proxy.metric("file_buffer_bytes").await == bytes as f64
    })
    .await;
}

#[tokio::test]
async fn uploads_wait_for_memory_rather_than_exceed_it() {
    let (sandbox, proxy) = start_with(memory("8MiB")).await;
    sandbox
        .fault(json!({ "method": "PUT", "path": "/_storage/", "hold": true, "times": 4 }))
        .await;
    let upload = async |seed| {
        (
            put(&proxy, "/files/new/a", noise(2 * MIB, seed)).await,
            seed,
        )
    };
    let release = async {
        // Seven multipart uploads have started, and four have sent their part.
        eventually("a full budget", async || {
            sandbox.stat("storage_requests").await == 7 + 4
        })
        .await;
        assert_eq!(proxy.metric("file_buffer_bytes").await, (8 * MIB) as f64);
        assert_eq!(sandbox.stat("parts_uploaded").await, 0);
        sandbox.release().await;
    };
    for (package, seed) in
        tokio::join!(futures_util::future::join_all((0..7).map(upload)), release).0
    {
        assert!(proxy.get(&format!("{package}a")).await.bytes == noise(2 * MIB, seed));
    }
    wait_for_buffers(&proxy, 0).await;
}

#[tokio::test]
async fn stalled_uploads_starve_nobody_and_can_still_finish() {
    let (_sandbox, proxy) = start_with(memory("8MiB")).await;
    let bytes = noise(2 * MIB, 1);
    let mut stalled = Vec::new();
    for number in 0..4 {
        stalled.push(
            begin_put(
                &proxy,
                &format!("/files/packages/package-draft/{number}"),
                bytes.len(),
                "",
            )
            .await,
        );
        stalled[number].send(&bytes[..999]).await;
    }
    wait_for_buffers(&proxy, 8 * MIB).await;
    put(&proxy, "/files/new/a", bytes.clone()).await;

    for mut wire in stalled {
        wire.send(&bytes[999..]).await;
        assert!(reply_on(&mut wire).await.starts_with("HTTP/1.1 201"));
    }
    proxy
        .send("POST", "/v1/packages/package-draft/finalize", "")
        .await
        .ok();
    for number in 0..4 {
        assert!(
            proxy
                .get(&format!("/files/packages/package-draft/{number}"))
                .await
                .bytes
                == bytes
        );
    }
}

#[tokio::test]
async fn stalled_downloads_starve_nobody_and_free_their_memory_when_they_hang_up() {
    let (_sandbox, proxy) = start_with(memory("16MiB")).await;
    let bytes = noise(32 * MIB, 1);
    let file = put(&proxy, "/files/new/a", bytes.clone()).await + "a";
    let mut stalled = Vec::new();
    for _ in 0..4 {
        let mut wire = Wire::to(&proxy).await;
        wire.send(format!("GET {file} HTTP/1.1\r\nhost: localhost\r\n\r\n"))
            .await;
        assert!(wire.head().await.unwrap().starts_with("HTTP/1.1 200"));
        stalled.push(wire);
    }
    assert!(proxy.metric("file_buffer_bytes").await <= (8 * MIB) as f64);
    assert!(proxy.get(&file).await.bytes == bytes);
    put(&proxy, "/files/new/b", noise(4 * MIB, 2)).await;

    drop(stalled);
    proxy.process.lines_with("download cancelled", 4).await;
    wait_for_buffers(&proxy, 0).await;
}

#[tokio::test]
async fn a_part_too_large_for_the_budget_goes_through_a_file_with_no_name() {
    let directory = tempfile::TempDir::new().unwrap();
    let place = directory.path().to_str().unwrap();
    let (sandbox, proxy) =
        start_with(|setup| memory("8MiB")(setup).env("MASV_PROXY_FILES__TEMP_DIR", place)).await;
    sandbox
        .fault(json!({ "method": "PUT", "path": "/_storage/", "hold": true, "status": 503 }))
        .await;
    let look = async {
        eventually("the part", async || {
            sandbox.stat("storage_requests").await == 2
        })
        .await;
        let open = std::fs::read_dir(format!("/proc/{}/fd", proxy.process.id())).unwrap();
        assert!(
            open.flat_map(|fd| fd.unwrap().path().read_link())
                .any(|file| file.starts_with(place))
        );
        assert_eq!(
            (
                std::fs::read_dir(place).unwrap().count(),
                proxy.metric("file_buffer_bytes").await
            ),
            (0, 0.0)
        );
        sandbox.release().await;
    };
    let (package, ()) = tokio::join!(put(&proxy, "/files/new/a", noise(3 * MIB + 1, 1)), look);
    assert!(proxy.get(&format!("{package}a")).await.bytes == noise(3 * MIB + 1, 1));
}

/// A limit on the size of files makes a write fail halfway, as a full disk does, and needs no mount.
#[tokio::test]
async fn a_full_temporary_disk_fails_the_upload_and_nothing_else() {
    let sandbox = Sandbox::start().await;
    let setup = memory("8MiB")(Setup::new(&sandbox.origin).env("MASV_TEAM_ID", "team-main"));
    let proxy = setup
        .start_with(setup.command(
            "sh",
            &["-c", "trap '' XFSZ; ulimit -f 2048; exec \"$0\"", BINARY],
        ))
        .await;
    let reply = proxy.send("PUT", "/files/new/a", noise(3 * MIB, 1)).await;
    assert!(
        reply
            .problem(507, "temp_file_failed")
            .contains("files.temp_dir")
    );
    assert_nothing_is_left(&sandbox).await;
    put(&proxy, "/files/new/a", noise(2 * MIB, 1)).await;
}

#[tokio::test]
async fn a_full_temporary_disk_is_no_worse_than_none_for_parts_that_fit_in_memory() {
    let sandbox = Sandbox::start().await;
    let setup = memory("8MiB")(Setup::new(&sandbox.origin).env("MASV_TEAM_ID", "team-main"));
    let proxy = setup
        .start_with(setup.command(
            "sh",
            &["-c", "trap '' XFSZ; ulimit -f 2048; exec \"$0\"", BINARY],
        ))
        .await;
    let bytes = noise(2 * MIB, 1);
    let mut slow = Vec::new();
    for number in 0..4 {
        slow.push(begin_put(&proxy, "/files/new/a", bytes.len(), "").await);
        slow[number].send(&bytes[..999]).await;
    }
    wait_for_buffers(&proxy, 8 * MIB).await;
    // This moves a slow upload to the disk, which then fills up under it.
    put(&proxy, "/files/new/a", bytes.clone()).await;
    for mut wire in slow {
        wire.send(&bytes[999..]).await;
        let package = receipt_on(&mut wire).await["package_id"]
            .as_str()
            .unwrap()
            .to_owned();
        assert!(
            proxy
                .get(&format!("/files/packages/{package}/a"))
                .await
                .bytes
                == bytes
        );
    }
}

/// With 128 descriptors, the limit is 32 transfers.
#[tokio::test]
async fn at_the_limit_on_transfers_a_silent_client_makes_way() {
    let sandbox = Sandbox::start().await;
    let setup = Setup::new(&sandbox.origin).env("MASV_TEAM_ID", "team-main");
    let proxy = setup
        .start_with(setup.command("sh", &["-c", "ulimit -n 128; exec \"$0\"", BINARY]))
        .await;
    let mut silent = Vec::new();
    for number in 0..32 {
        silent.push(begin_put(&proxy, "/files/new/a", 9, "expect: 100-continue\r\n").await);
        assert!(
            silent[number]
                .head()
                .await
                .unwrap()
                .starts_with("HTTP/1.1 100")
        );
    }
    put(&proxy, "/files/new/a", "abc").await;
    let refusal = reply_on(&mut silent[0]).await;
    assert!(
        refusal.contains("too_many_transfers") && refusal.contains("retry-after"),
        "{refusal}"
    );
    silent[1].send([0; 9]).await;
    receipt_on(&mut silent[1]).await;
}

#[tokio::test]
async fn many_tars_share_the_descriptors_that_there_are() {
    let sandbox = Sandbox::start().await;
    let setup = Setup::new(&sandbox.origin)
        .env("MASV_TEAM_ID", "team-main")
        .env("MASV_PROXY_FILES__RETRIES", "0");
    let proxy = setup
        .start_with(setup.command("sh", &["-c", "ulimit -n 128; exec \"$0\"", BINARY]))
        .await;
    let folder: content::Folder = (0..40)
        .map(|number| (number.to_string(), noise(100, number)))
        .collect();
    sandbox
        .fault(json!({ "path": "/_storage/", "delay_ms": 10, "times": 9999 }))
        .await;
    let round_trip = async |_| {
        let package = put(&proxy, "/files/new/?unpack", content::pack(&folder)).await;
        assert!(content::unpack(&proxy.get(&format!("{package}?tar")).await.bytes) == folder);
    };
    futures_util::future::join_all((0..10).map(round_trip)).await;
}

#[tokio::test]
async fn sigterm_lets_an_upload_finish_and_deletes_the_package_of_one_that_cannot() {
    let (sandbox, mut proxy) =
        start_with(|setup| setup.env("MASV_PROXY_SHUTDOWN__DEADLINE", "3s")).await;
    let mut quick = begin_put(&proxy, "/files/new/quick", 2, "").await;
    let mut slow = begin_put(&proxy, "/files/new/slow", 2, "").await;
    slow.send("x").await;
    eventually("both files", async || {
        sandbox.stat("files_created").await == 2
    })
    .await;
    proxy.process.signal(Signal::SIGTERM);
    proxy.process.line_with("shutting down").await;

    quick.send("xy").await;
    assert!(reply_on(&mut quick).await.starts_with("HTTP/1.1 201"));
    let refusal = reply_on(&mut slow).await;
    assert!(
        refusal.starts_with("HTTP/1.1 503") && refusal.contains("package was deleted"),
        "{refusal}"
    );
    assert_eq!(proxy.process.exit_code().await, Some(0));
    assert_eq!(
        (
            sandbox.stat("packages_finalized").await,
            sandbox.stat("packages_deleted").await
        ),
        (1, 1)
    );
}

#[tokio::test]
async fn sigterm_breaks_a_download_that_outlasts_the_deadline() {
    let (sandbox, mut proxy) =
        start_with(|setup| setup.env("MASV_PROXY_SHUTDOWN__DEADLINE", "0s")).await;
    let file = put(&proxy, "/files/new/a", noise(5 * MIB, 1)).await + "a";
    sandbox
        .fault(json!({ "path": "/_storage/", "cut_after": 1000, "times": 2 }))
        .await;
    sandbox
        .fault(json!({ "path": "/_storage/", "hold": true, "times": 2 }))
        .await;
    let download = proxy.request("GET", &file).send().await.unwrap();
    proxy.process.signal(Signal::SIGTERM);
    assert!(download.bytes().await.is_err());
    assert_eq!(proxy.process.exit_code().await, Some(0));
}

#[tokio::test]
async fn a_transfer_shows_on_the_status_page_and_in_the_metrics_and_the_log() {
    let clients = [
        ("sender", r#"role = "manage""#),
        ("other", r#"role = "manage""#),
    ];
    let scraper = "[[clients]]\nname = \"scraper\"\nfrom = [\"127.0.0.1\"]\nrole = \"manage\"";
    let (sandbox, proxy) = start_with(|setup| {
        setup
            .clients(&clients, scraper)
            .args(&["--log-format", "json"])
    })
    .await;
    sandbox
        .set(json!({ "min_chunk_size": 250, "max_chunk_size": 250 }))
        .await;
    let sender = proxy.as_client(1);
    let other = proxy.as_client(2);
    let mut wire = begin_put(
        &proxy,
        "/files/packages/package-draft/%3Cb%3E",
        1000,
        "x-forwarded-for: 192.0.2.1\r\n",
    )
    .await;
    // Only the first part is whole, so storage has 250 of these bytes.
    wire.send([0; 300]).await;
    let expected = json!([{
        "client": "sender", "direction": "upload", "package_id": "package-draft", "path": "/<b>",
        "bytes": 250, "total_bytes": 1000,
    }]);
    eventually("progress", async || {
        sender.fetch("/_proxy/status").await["transfers"] == expected
    })
    .await;
    let page = sender.get("/_proxy/").await.text();
    assert!(
        page.contains("/&lt;b&gt;") && page.contains("<progress value=\"250\" max=\"1000\""),
        "{page}"
    );
    assert_eq!(other.fetch("/_proxy/status").await["transfers"], json!([]));

    wire.send([0; 700]).await;
    reply_on(&mut wire).await;
    let size = sender
        .get("/files/packages/package-sample/hello.txt")
        .await
        .bytes
        .len();
    for (direction, bytes) in [("upload", 1000), ("download", size)] {
        let line: Value = serde_json::from_str(
            &proxy
                .process
                .line_with(&format!("{direction} complete"))
                .await,
        )
        .unwrap();
        assert_eq!(
            (&line["client"], &line["bytes"]),
            (&json!("sender"), &json!(bytes))
        );
        assert_eq!(
            proxy
                .metric(&format!("file_bytes_total{{direction=\"{direction}\""))
                .await,
            bytes as f64
        );
    }
    let ended = sender.fetch("/_proxy/status").await["recent_transfers"].take();
    let facts = |index: usize| {
        ["direction", "address", "package_name", "outcome"].map(|key| ended[index][key].clone())
    };
    assert_eq!(facts(0), ["download", "192.0.2.1", "Sample", "complete"]);
    assert_eq!(facts(1), ["upload", "192.0.2.1", "Draft", "complete"]);
    assert!(ended[1]["bytes_per_second"].as_u64() > Some(0));
    assert_eq!(
        other.fetch("/_proxy/status").await["recent_transfers"],
        json!([])
    );
    assert_eq!(
        (
            proxy.metric("outcome=\"complete\"").await,
            proxy.metric("file_transfers_active").await
        ),
        (2.0, 0.0)
    );
}

#[tokio::test]
async fn no_secret_or_signature_reaches_an_error_or_the_log() {
    let (sandbox, proxy) = start_with(|setup| setup.env("MASV_PROXY_LOG_LEVEL", "trace")).await;
    let client = proxy.with("x-link-password", "a-link-password");
    let receipt = client.send("PUT", "/files/new/a", "abc").await.ok();
    let link = receipt["link"]
        .as_str()
        .unwrap()
        .replace("https://get.massive.io/", "/files/links/");
    let package = client
        .get(&link)
        .await
        .header("location")
        .unwrap()
        .to_owned();
    sandbox
        .fault(json!({ "path": "/_storage/", "drop": "before", "times": 99 }))
        .await;
    let mut shown = client
        .get(&format!("{package}a"))
        .await
        .problem(502, "storage_error");
    shown += &client
        .send("PUT", "/files/new/a", "abc")
        .await
        .problem(502, "storage_error");
    proxy.process.line_with("upload failed").await;
    shown += &(proxy.process.output() + &proxy.get("/_proxy/status").await.text());
    for secret in sandbox
        .secrets()
        .await
        .iter()
        .map(String::as_str)
        .chain(["X-Amz", "_storage"])
    {
        assert!(!shown.contains(secret), "{secret} is in {shown}");
    }
}

#[tokio::test]
async fn wrong_settings_are_refused_with_their_range() {
    for (name, value, remedy) in [
        ("FILES__MEMORY", "128", "from 8 MiB to 64 GiB"),
        ("FILES__STREAM_PART_SIZE", "6GiB", "from 5 MiB to 5 GiB"),
        ("FILES__PARALLEL", "0", "from 1 to 64"),
        ("FILES_MEMORY", "1GiB", "two underscores"),
    ] {
        let finished = Setup::without_upstream()
            .env(&format!("MASV_PROXY_{name}"), value)
            .finish(&[])
            .await;
        assert!(
            finished.code != Some(0) && finished.stderr.contains(remedy),
            "{name}: {}",
            finished.stderr
        );
    }
}
