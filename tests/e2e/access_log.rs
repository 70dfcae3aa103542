//! The access log names each call, and no client can forge a line in it.

use crate::support::raw::exchange;
use crate::support::*;

#[tokio::test]
async fn the_access_log_names_client_account_and_decision() {
    let (_sandbox, proxy) =
        pair_with(|setup| setup.clients(&[("viewer", "role = \"download\"")], "")).await;
    let viewer = proxy.as_client(1);
    viewer.fetch(SAMPLE_FILES).await;
    viewer.fetch(SAMPLE_FILES).await;
    journey::open_foreign_link(&viewer).await;
    viewer
        .send("DELETE", "/v1/packages/package-sample", "")
        .await;
    proxy.as_client(9).get("/v1/teams").await;

    let lines = proxy.process.lines_with(" request ", 5).await;
    let fields = lines.iter().map(|line| {
        line.split_once(" request ")
            .unwrap()
            .1
            .split_once(" ms=")
            .unwrap()
            .0
    });
    let known = "client=viewer account=default peer=192.0.2.1";
    let expected = [
        format!(
            "{known} method=GET path={SAMPLE_FILES:?} token=management cache=miss decision=allowed status=200"
        ),
        format!(
            "{known} method=GET path={SAMPLE_FILES:?} token=management cache=hit decision=allowed status=200"
        ),
        format!(
            "{known} method=GET path=\"/v1/links/link-foreign?secret=REDACTED\" \
             token=none cache=- decision=allowed status=200"
        ),
        format!(
            "{known} method=DELETE path=\"/v1/packages/package-sample\" \
             token=none cache=- decision=refused reason=role_forbids status=403"
        ),
        "client=- account=- peer=192.0.2.9 method=GET path=\"/v1/teams\" \
         token=none cache=- decision=refused reason=client_not_allowed status=403"
            .into(),
    ];
    assert_eq!(fields.collect::<Vec<_>>(), expected);
}

#[tokio::test]
async fn a_path_or_header_cannot_forge_a_log_line() {
    let path = "/v1/packages/a\"%0D%0Ab\u{2028}\u{85}/files";
    let id = "x\" client=admin \\\t\"";
    for format in ["text", "json"] {
        let (_sandbox, proxy) = pair_with(|setup| setup.args(&["--log-format", format])).await;
        exchange(
            &proxy,
            format!("GET {path} HTTP/1.1\r\nhost: localhost\r\nx-request-id: {id}\r\n\r\n"),
        )
        .await;
        let line = proxy.process.line_with("invalid_path").await;
        assert!(
            line.bytes()
                .all(|byte| byte == b' ' || byte.is_ascii_graphic()),
            "{line}"
        );
        if format == "json" {
            let all = proxy.process.output();
            let entries: Vec<Value> = all
                .lines()
                .map(|line| serde_json::from_str(line).unwrap())
                .collect();
            let entry = entries.last().unwrap();
            assert_eq!(
                json!([entry["client"], entry["request_id"], entry["status"]]),
                json!(["local", id, 400])
            );
        } else {
            assert!(
                line.ends_with(&format!(" request_id={}", json!(id))),
                "{line}"
            );
            assert!(
                line.contains(r#" path="/v1/packages/a\"%0D%0Ab%E2%80%A8%C2%85/files" "#),
                "{line}"
            );
        }
    }
}

#[tokio::test]
async fn json_logs_hold_ids_as_plain_strings() {
    let (_sandbox, proxy) = pair_with(|setup| setup.args(&["--log-format", "json"])).await;
    proxy.fetch(SAMPLE_DOWNLOAD).await;
    let entry: Value =
        serde_json::from_str(&proxy.process.line_with("created a private link").await).unwrap();
    assert_eq!(entry["package"], "package-sample");
}
