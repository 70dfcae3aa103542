//! No client gets the rights of another client or of another account.

use crate::support::*;

const OTHER_ACCOUNT: &str = "[accounts.other]\napi_key = \"other-api-key\"";

#[tokio::test]
async fn no_token_crosses_accounts() {
    let clients = [("ours", ""), ("theirs", "account = \"other\"")];
    let (sandbox, proxy) = pair_with(|setup| setup.clients(&clients, OTHER_ACCOUNT)).await;
    let ours = proxy.as_client(1);
    let theirs = proxy.as_client(2);
    ours.fetch(SAMPLE_DOWNLOAD).await;
    theirs.fetch(FOREIGN_DOWNLOAD).await;
    let transfer = journey::start_transfer(&ours, "package-sample").await;
    sandbox.take_calls().await;

    ours.get(FOREIGN_DOWNLOAD)
        .await
        .problem(404, "package_not_found");
    theirs
        .get(SAMPLE_DOWNLOAD)
        .await
        .problem(404, "package_not_found");
    let with_handle = theirs.with(
        "x-transfer-token",
        &format!("masv-proxy.transfer.package-sample.{transfer}"),
    );
    with_handle
        .get(&format!("/v1/transfers/{transfer}"))
        .await
        .problem(502, "token_not_renewable");
    assert!(
        sandbox
            .take_requests()
            .await
            .iter()
            .all(|call| call.credential == "api-key")
    );
    assert_eq!(theirs.fetch("/v1/teams").await[0]["id"], "team-other");
}

#[tokio::test]
async fn what_a_client_earned_stays_with_it_also_after_a_restart() {
    let (_sandbox, mut proxy) =
        pair_with(|setup| setup.clients(&[("first", ""), ("second", "")], "")).await;
    journey::open_foreign_link(&proxy.as_client(1)).await;
    let package = journey::create_portal_package(&proxy.as_client(1), "portal-foreign").await;
    for _ in 0..2 {
        let first = proxy.as_client(1);
        let second = proxy.as_client(2);
        first.fetch(FOREIGN_DOWNLOAD).await;
        journey::add_file(&first, &package).await.ok();
        let second = second.with("x-package-token", "masv-proxy.package.read.package-foreign");
        second
            .get(FOREIGN_DOWNLOAD)
            .await
            .problem(404, "package_not_found");
        journey::add_file(&second, &package)
            .await
            .problem(404, "package_not_found");
        proxy.crash_and_restart().await;
    }
}

#[tokio::test]
async fn a_clients_wrong_secret_is_not_replaced_by_the_accounts_rights() {
    let (sandbox, proxy) =
        pair_with(|setup| setup.clients(&[("ingest", "role = \"upload\"")], "")).await;
    let ingest = proxy.as_client(1);
    let path = "/v1/portals/portal-coded/packages";
    ingest
        .with("x-access-code", "wrong")
        .post(path, json!({}))
        .await
        .assert_from_masv(401);
    ingest
        .post(path, json!({ "access_code": "wrong" }))
        .await
        .assert_from_masv(401);
    ingest
        .post(&format!("{path}?accessCode=wrong"), json!({}))
        .await
        .assert_from_masv(401);
    assert_eq!(
        sandbox.take_calls().await,
        vec![format!("POST {path} none 401"); 3]
    );
}
