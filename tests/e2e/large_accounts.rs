//! Tokens on an account with thousands of packages. The directory's own tests count calls at larger sizes.

use futures_util::future::join_all;

use crate::support::*;

const INBOX: &str = "/v1.1/teams/team-main/inbox";

/// Returns a sandbox whose look-up by id finds no portal package, with this many of them.
async fn with_inbox(count: usize, change: impl FnOnce(Setup) -> Setup) -> (Sandbox, Proxy) {
    let (sandbox, proxy) = pair_with(change).await;
    let settings = json!({ "lookup": "finalized-team-only" });
    sandbox.set(settings).await;
    sandbox.add_to_inbox(count).await;
    (sandbox, proxy)
}

fn files_of(record: &Value) -> String {
    format!("/v1/packages/{}/files", record["id"].as_str().unwrap())
}

/// Returns how many calls the proxy made for itself while it served `path`.
async fn cost_of(sandbox: &Sandbox, proxy: &Proxy, path: &str) -> usize {
    sandbox.take_calls().await;
    proxy.fetch(path).await;
    let calls = sandbox.take_calls().await;
    calls.iter().filter(|call| !call.contains(path)).count()
}

#[tokio::test]
async fn a_package_deep_in_the_inbox_is_renewed_in_a_few_calls() {
    let (sandbox, proxy) = with_inbox(2000, |setup| setup.with_key_file()).await;
    let page = proxy.fetch(&format!("{INBOX}?page=40&limit=50")).await;
    let files = files_of(&page["records"][7]);
    assert_eq!(cost_of(&sandbox, &proxy, &files).await, 0);

    sandbox.revoke().await;
    let cost = cost_of(&sandbox, &proxy, &files).await;
    assert_eq!(cost, 2, "a look-up and the page");

    sandbox.add_to_inbox(1234).await;
    sandbox.revoke().await;
    let cost = cost_of(&sandbox, &proxy, &files).await;
    assert_eq!(cost, 3, "and the page that it has moved to");

    proxy.setup.write("key", sandbox.new_api_key().await.secret);
    proxy.process.lines_with("the credential works", 2).await;
    assert_eq!(cost_of(&sandbox, &proxy, &files).await, 2);
}

#[tokio::test]
async fn a_package_is_found_again_whichever_list_showed_it() {
    let (sandbox, proxy) = with_inbox(1500, |setup| setup).await;
    sandbox.add_packages(1500).await;
    for (list, package, most_calls) in [
        (&*format!("{INBOX}?name=Received"), "package-inbox", 3),
        (
            &format!("{INBOX}?sort=created_at&limit=5"),
            "package-inbox",
            14,
        ),
        (&format!("{INBOX}?page=151&limit=10"), "package-inbox", 2),
        ("/v1/portals/portal-open/packages", "package-inbox", 16),
        ("/v1/spaces/space-sample/packages", "package-sample", 16),
        ("/v1/teams/team-main/packages", "package-sample", 2),
    ] {
        sandbox.set(json!({ "lookup": "missing" })).await;
        let proxy = proxy.setup.ready().await;
        assert!(proxy.get(list).await.text().contains(package), "{list}");
        sandbox.revoke().await;
        let cost = cost_of(&sandbox, &proxy, &format!("/v1/packages/{package}/files")).await;
        assert!((1..=most_calls).contains(&cost), "{list}: {cost}");
    }
}

#[tokio::test]
async fn an_upload_whose_write_token_dies_goes_on_however_many_packages_came_since() {
    let (sandbox, proxy) = with_inbox(0, |setup| setup).await;
    let package = journey::create_portal_package(&proxy, "portal-open").await;
    sandbox.add_to_inbox(1500).await;
    sandbox.revoke().await;
    journey::add_file(&proxy, &package).await.ok();
    assert!(proxy.metric("lookups_total").await < 16.0);
}

#[tokio::test]
async fn expired_tokens_are_dropped_and_their_packages_are_still_found() {
    let (sandbox, proxy) = with_inbox(1500, |setup| setup).await;
    sandbox.set(json!({ "token_seconds": 2 })).await;
    let page = proxy.fetch(&format!("{INBOX}?page=30")).await;
    let cached = async || proxy.metric("kind=\"management\"").await;
    eventually("they are dropped", async || cached().await == 0.0).await;

    sandbox.set(json!({ "token_seconds": 3600 })).await;
    let files = files_of(&page["records"][0]);
    assert_eq!(cost_of(&sandbox, &proxy, &files).await, 2);
    assert_eq!(cached().await, 50.0);
}

#[tokio::test]
async fn the_pages_of_one_typo_block_no_other_id() {
    let deep = |setup: Setup| setup.env("MASV_PROXY_BROKER__MAX_PAGES", "110");
    let (sandbox, proxy) = with_inbox(5500, deep).await;
    sandbox.add_packages(5500).await;
    let typo = proxy.get("/v1/packages/typo/files").await;
    typo.problem(404, "package_not_found");
    assert_eq!(sandbox.take_calls().await.len(), 2 + 2 * 110 + 2);

    for new in [sandbox.add_packages(1).await, sandbox.add_to_inbox(1).await] {
        proxy.fetch(&format!("/v1/packages/{}/files", new[0])).await;
    }
}

#[tokio::test]
async fn callers_share_a_list_that_hangs_and_its_failure() {
    let impatient = |setup: Setup| {
        setup
            .env("MASV_PROXY_TIMEOUTS__CONNECT", "2s")
            .env("MASV_PROXY_TIMEOUTS__REPLY", "2s")
    };
    let (sandbox, proxy) = with_inbox(0, impatient).await;
    let ids = sandbox.add_to_inbox(20).await;
    let hang = json!({ "path": "/inbox", "hold": true, "times": 100 });
    sandbox.fault(hang).await;
    let call = async |id| proxy.get(&format!("/v1/packages/{id}/files")).await;
    for reply in join_all(ids.iter().map(call)).await {
        reply.problem(504, "upstream_timeout");
    }
    let calls = sandbox.take_calls().await;
    let lists = calls.iter().filter(|call| call.contains("/inbox"));
    assert_eq!(lists.count(), 1);
}

#[tokio::test]
async fn a_portals_list_of_any_size_is_fetched_once_for_all_cold_packages() {
    let confined = |setup: Setup| setup.clients(&[("freelancer", "portals = ['open']")], "");
    let (sandbox, proxy) = with_inbox(160, confined).await;
    let path = "/v1/portals/portal-open/packages";
    let mut list = sandbox.as_owner().fetch(path).await;
    let records = list.as_array_mut().unwrap();
    for record in records.iter_mut() {
        record["description"] = "x".repeat(110_000).into();
    }
    let wanted: Vec<_> = records.iter().step_by(10).map(files_of).collect();
    let body = list.to_string();
    assert!(body.len() > 16 << 20);
    let long_list = json!({ "path": path, "status": 200, "body": body });
    sandbox.fault(long_list).await;
    sandbox.take_calls().await;

    let freelancer = proxy.as_client(1);
    join_all(wanted.iter().map(|files| freelancer.fetch(files))).await;
    let calls = sandbox.take_calls().await;
    assert_eq!(calls.iter().filter(|call| call.contains(path)).count(), 1);
}
