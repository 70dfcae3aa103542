//! Finding a package, and what its pages say.

use super::*;

const BROWSER: &str = "text/html,application/xhtml+xml,*/*;q=0.8";

/// The ids on all pages.
async fn ids(client: &Client, first: &str) -> Vec<String> {
    let client = client.with("accept", "application/json");
    let mut ids = Vec::new();
    let mut next = json!(first);
    while let Some(target) = next.as_str() {
        let page = client.fetch(target).await;
        let packages = page["packages"].as_array().unwrap();
        assert!(packages.len() <= 50 && !page.to_string().contains("token"));
        ids.extend(
            packages
                .iter()
                .map(|package| package["id"].as_str().unwrap().to_owned()),
        );
        next = page["next"].clone();
    }
    ids
}

#[tokio::test]
async fn each_package_of_each_team_is_on_one_page_and_no_link_is_created() {
    let (sandbox, proxy) = pair().await;
    let added = sandbox.add_packages(70).await;
    sandbox
        .control("packages", json!({ "team": "team-second", "count": 60 }))
        .await;
    let all = ids(&proxy, "/files/sent/").await;
    assert_eq!(
        (
            all.len(),
            all.iter().collect::<std::collections::HashSet<_>>().len()
        ),
        (133, 133)
    );
    let newest_first: Vec<_> = added
        .into_iter()
        .rev()
        .chain(["package-draft".into(), "package-sample".into()])
        .collect();
    assert_eq!(
        ids(&proxy, "/files/sent?team=team-main&since=1d").await,
        newest_first
    );
    assert_eq!(ids(&proxy, "/files/inbox/").await, ["package-inbox"]);
    assert_eq!(
        ids(&proxy, "/files/inbox/?portal=open").await,
        ["package-inbox"]
    );
    for filter in ["portal=coded", "since=2999-01-01T00:00:00Z"] {
        assert_eq!(
            ids(&proxy, &format!("/files/inbox/?{filter}")).await,
            [""; 0]
        );
    }
    assert_eq!(sandbox.stat("links_created").await, 0);
}

#[tokio::test]
async fn a_wrong_query_and_a_narrow_role_are_refused() {
    let clients = [
        ("reader", "role = \"read-only\""),
        ("ingest", "role = \"upload\""),
    ];
    let (_sandbox, proxy) = start_with(|setup| setup.clients(&clients, "")).await;
    let reader = proxy.as_client(1);
    let ingest = proxy.as_client(2);
    for query in [
        "sent/?portal=open",
        "inbox/?since=soon",
        "inbox/?after=x",
        "inbox/?after=1-2",
        "inbox/?sinse=7d",
    ] {
        reader
            .get(&format!("/files/{query}"))
            .await
            .problem(400, "invalid_query");
    }
    reader
        .get("/files/inbox/?portal=nobody")
        .await
        .problem(404, "not_found");
    assert!(
        reader
            .get("/files/")
            .await
            .text()
            .contains("href=\"/files/inbox/\"")
    );
    assert!(
        !ingest
            .get("/files/")
            .await
            .text()
            .contains("href=\"/files/inbox/\"")
    );
    ingest
        .get("/files/inbox/")
        .await
        .problem(403, "role_forbids");
}

#[tokio::test]
async fn a_listing_describes_its_package_and_the_tar_has_its_name() {
    let (sandbox, proxy) = start().await;
    let package = put(
        &proxy,
        "/files/new/day/reel 10?name=Cut/2&message=%3Cb%3EHello",
        "x",
    )
    .await;
    let id = package.split('/').nth(3).unwrap();
    sandbox
        .add_files(
            id,
            json!([{ "name": "reel 2", "path": "day/", "content": "x" }]),
        )
        .await;
    let page = proxy
        .with("accept", BROWSER)
        .get(&format!("{package}day/?utm_source=x&fbclid=y"))
        .await
        .text();
    for part in [
        "href=\"../\"><bdi>Cut/2<",
        "&lt;b&gt;Hello",
        "<dt>Expiry",
        "href=\"/files/\"",
    ] {
        assert!(page.contains(part), "{part}: {page}");
    }
    assert!(page.find("reel 2").unwrap() < page.find("reel 10").unwrap());
    let tar = proxy.get(&format!("{package}?tar&utm_source=x")).await;
    assert!(
        tar.header("content-disposition")
            .unwrap()
            .contains("filename=\"Cut_2.tar\"")
    );
}

#[tokio::test]
async fn an_unfinished_or_deleted_package_says_so_and_offers_no_download() {
    let (_sandbox, proxy) = start().await;
    let browser = proxy.with("accept", BROWSER);
    let draft = put(&proxy, "/files/packages/package-draft/a", "x").await;
    let page = browser.get(&draft).await.text();
    assert!(
        page.contains("is unfinished") && !page.contains("href=\"a\"") && !page.contains("<button"),
        "{page}"
    );
    proxy
        .send("DELETE", "/v1/packages/package-draft", "")
        .await
        .ok();
    let page = browser.get(&draft).await;
    assert!(
        page.status == 404 && page.text().contains("deleted"),
        "{}",
        page.text()
    );
}

#[tokio::test]
async fn the_password_form_cannot_be_posted_from_another_site_and_is_not_logged() {
    let (sandbox, proxy) = start().await;
    let target = "/files/links/link-foreign/password";
    let form = "secret=foreign-secret&password=foreign-password";
    for (name, value) in [
        ("origin", "https://other.test"),
        ("origin", "null"),
        ("sec-fetch-site", "cross-site"),
    ] {
        proxy
            .with(name, value)
            .send("POST", target, form)
            .await
            .problem(403, "origin_not_allowed");
    }
    assert_eq!(sandbox.take_calls().await, [""; 0]);
    let opened = proxy
        .with("origin", &proxy.origin)
        .send("POST", target, form)
        .await;
    assert_eq!(
        (opened.status, opened.header("location")),
        (303, Some("/files/packages/package-foreign/"))
    );
    proxy.process.line_with("status=303").await;
    assert!(
        !proxy.process.output().contains("foreign-password")
            && !proxy.process.output().contains("foreign-secret")
    );
}
