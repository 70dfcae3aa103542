//! The status page and the cross-site guard, in a real browser.

use hyper::server::conn::http1;
use hyper::service::service_fn;
use hyper_util::rt::TokioIo;

use crate::support::process::{command, finish};
use crate::support::*;

/// The page's DOM once it has settled.
pub async fn visit(url: &str) -> String {
    visit_with(&["--virtual-time-budget=20000"], url).await
}

/// Adds the flags that keep Chromium off the network and out of the developer's profile.
pub fn chromium(
    mut browser: tokio::process::Command,
    profile: &std::path::Path,
) -> tokio::process::Command {
    browser
        .env("HOME", profile)
        .arg(format!("--user-data-dir={}", profile.display()));
    browser.args([
        "--headless",
        "--disable-gpu",
        "--disable-quic",
        "--no-first-run",
        "--disable-sync",
    ]);
    browser.args([
        "--disable-background-networking",
        "--disable-component-update",
        "--disable-dev-shm-usage",
    ]);
    browser.arg("--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1, EXCLUDE localhost");
    browser.args(nix::unistd::geteuid().is_root().then_some("--no-sandbox"));
    browser
}

async fn visit_with(flags: &[&str], url: &str) -> String {
    let profile = tempfile::TempDir::new().unwrap();
    let mut browser = chromium(command("chromium"), profile.path());
    let finished = finish(browser.args(flags).args(["--dump-dom", url])).await;
    assert_eq!(finished.code, Some(0), "{}", finished.stderr);
    finished.stdout
}

/// Serves `fixtures/app.js`, and returns its port.
async fn web_app() -> u16 {
    let listener = tokio::net::TcpListener::bind("127.0.0.1:0").await.unwrap();
    let port = listener.local_addr().unwrap().port();
    const PAGE: &str = concat!(
        "<output></output><script type=module>",
        include_str!("fixtures/app.js"),
        "</script>"
    );
    let page = service_fn(async |_| {
        http::Response::builder()
            .header("content-type", "text/html")
            .body(PAGE.to_owned())
    });
    tokio::spawn(async move {
        while let Ok((stream, _)) = listener.accept().await {
            tokio::spawn(http1::Builder::new().serve_connection(TokioIo::new(stream), page));
        }
    });
    port
}

#[tokio::test]
#[ignore = "needs chromium"]
async fn the_root_leads_to_the_status_page_where_text_stays_text() {
    let sandbox = Sandbox::start().await;
    let teams =
        json!([{ "id": "team-main", "name": "<img src=x><script>document.title='run'</script>" }]);
    sandbox
        .fault(json!({ "path": "/v1/teams", "status": 200, "body": teams.to_string() }))
        .await;
    let proxy = Setup::new(&sandbox.origin).ready().await;
    proxy.fetch(SAMPLE_FILES).await;
    proxy
        .get("/v1/packages/%3Cb%3Ebold/files")
        .await
        .problem(404, "package_not_found");

    // Chromium's virtual time never runs out on a page that refreshes itself.
    let page = visit_with(&[], &proxy.origin).await;
    let curl = format!("curl {}/v1/teams", proxy.origin);
    for part in [
        "<title>masv-proxy status<",
        "&lt;img src=x&gt;",
        "&lt;b&gt;bold",
        "package_not_found",
        SAMPLE_FILES,
        &curl,
    ] {
        assert!(page.contains(part), "{part} is not in {page}");
    }
    assert!(
        ["<img", "<script", "<b>", "url(", "@import"]
            .iter()
            .all(|markup| !page.contains(markup)),
        "{page}"
    );
}

#[tokio::test]
#[ignore = "needs chromium"]
async fn a_page_from_an_allowed_origin_uploads_and_downloads_and_another_reaches_nothing() {
    let port = web_app().await;
    let (sandbox, proxy) = pair_with(|setup| {
        setup.env(
            "MASV_PROXY_ALLOWED_ORIGINS",
            &format!("http://localhost:{port}"),
        )
    })
    .await;

    let refused = visit(&format!("http://127.0.0.1:{port}/#{}", proxy.origin)).await;
    assert!(
        refused.contains("<output>TypeError: Failed to fetch<"),
        "{refused}"
    );
    proxy.process.lines_with("origin_not_allowed", 3).await;
    assert_eq!(sandbox.take_calls().await, [""; 0]);

    let allowed = visit(&format!("http://localhost:{port}/#{}", proxy.origin)).await;
    assert!(allowed.contains("<output>Sent from a page.<"), "{allowed}");
    assert_eq!(sandbox.stat("files_created").await, 1);
}

#[tokio::test]
#[ignore = "needs chromium"]
async fn a_refused_browser_shows_a_page() {
    let proxy = Setup::without_upstream()
        .args(&["--allow", "192.0.2.0/24"])
        .start()
        .await;
    let page = visit(&proxy.origin).await;
    assert!(
        page.contains("<h1>403 Forbidden</h1><p>No client matches the address 127.0.0.1."),
        "{page}"
    );
}
