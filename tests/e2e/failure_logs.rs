//! The log alone says who called, what failed and why, and holds no secret.

use crate::support::certs::Certs;
use crate::support::intercepted::intercepting;
use crate::support::raw::{Script, Wire, exchange, header, scripted};
use crate::support::*;

const AGENT: &str = "playout/2.1 \"beta\"";
const HELLO: &str = "/files/packages/package-sample/hello.txt";
const CLIENTS: [(&str, &str); 7] = [
    ("admin", "role = 'admin'"),
    ("reader", "role = 'read-only'\ndeny = ['GET /teams/*/tags']"),
    ("scoped", "teams = ['team-second']"),
    ("uploader", "role = 'upload'"),
    ("hasty", "rate_limit = '1/h'"),
    ("spent", "download_quota = '0/day'"),
    ("mistyped", "account = 'wrong'"),
];

/// Sends requests as they are written, and holds each error against its log line.
struct Witness<'a>(&'a Proxy);

impl Witness<'_> {
    /// `call` is a method and a target, and may go on with header lines. `client` counts from 1 in `CLIENTS`.
    async fn assert_explained(&self, reason: &str, client: usize, call: &str, body: &str) {
        let (first, more) = call.split_once('\n').unwrap_or((call, ""));
        let mut head = format!(
            "{first} HTTP/1.1\nuser-agent: {AGENT}\nx-forwarded-for: 192.0.2.{client}\n{more}"
        );
        for (name, value) in [
            ("host", "localhost"),
            ("content-length", &body.len().to_string()),
        ] {
            if header(more, name).is_none() {
                head = format!("{}\n{name}: {value}", head.trim_end());
            }
        }
        let reply = exchange(
            self.0,
            format!("{}\r\n\r\n{body}", head.replace('\n', "\r\n")),
        )
        .await;
        let (head, problem) = reply.split_once("\r\n\r\n").unwrap();
        let problem: Value = serde_json::from_str(problem).expect(&reply);
        assert_eq!(problem["reason"], reason, "{first}: {reply}");

        let id = header(head, "x-request-id").unwrap();
        assert!(!problem.to_string().contains(id));
        let line = self.0.process.json_with(id).await;
        let name = CLIENTS.get(client - 1).map_or("-", |(name, _)| name);
        let expected = json!({
            "client": name,
            "peer": format!("192.0.2.{client}"),
            "user_agent": AGENT,
            "method": first.split(' ').next(),
            "status": problem["status"],
            "reason": reason,
            "detail": problem["detail"],
        });
        for (field, value) in expected.as_object().unwrap() {
            assert_eq!(line[field], *value, "{field} in {line}");
        }
    }
}

fn gateway(setup: Setup) -> Setup {
    setup
        .clients(&CLIENTS, "[accounts.wrong]\napi_key = 'a-mistyped-key'")
        .env("MASV_TEAM_ID", "team-main")
        .env("MASV_PROXY_FILES__RETRIES", "0")
        .json_log()
}

#[tokio::test]
#[expect(
    clippy::too_many_lines,
    reason = "Nearly all of it is a table of cases."
)]
async fn each_refusal_of_a_request_is_explained() {
    let (sandbox, proxy) = pair_with(|setup| intercepting(gateway(setup))).await;
    let odd_files = json!([
        { "name": "virus.exe", "content": "x", "virus_detected": true },
        { "name": "half.mov", "content": "x", "completed": false },
    ]);
    sandbox.add_files("package-sample", odd_files).await;
    proxy.as_client(5).fetch("/v1/teams").await;
    let keyed = proxy.as_client(1).with("idempotency-key", "k");
    keyed.send("PUT", "/files/new/a", "x").await.ok();
    keyed
        .with("idempotency-key", "l")
        .send("PUT", "/files/packages/package-draft/a", "x")
        .await
        .ok();
    let large_head = format!("GET /v1/teams\nx-padding: {}", "x".repeat(70_000));
    for (reason, client, call, body) in [
        ("client_not_allowed", 9, "GET /v1/teams", ""),
        ("host_not_allowed", 1, "GET /v1/teams\nhost: other.test", ""),
        (
            "origin_not_allowed",
            1,
            "GET /v1/teams\norigin: https://other.test",
            "",
        ),
        ("role_forbids", 2, "DELETE /v1/packages/package-sample", ""),
        ("denied_by_pattern", 2, "GET /v1/teams/team-main/tags", ""),
        ("out_of_scope", 3, "GET /v1/teams/team-main/tags", ""),
        (
            "package_not_owned",
            4,
            "DELETE /v1/packages/package-sample",
            "",
        ),
        ("rate_limited", 5, "GET /v1/teams", ""),
        ("quota_exceeded", 6, &format!("GET {HELLO}"), ""),
        ("method_not_allowed", 1, "TRACE /v1/teams", ""),
        ("invalid_path", 1, "GET /v1/%00", ""),
        (
            "invalid_host",
            1,
            "GET /v1/teams\nhost: localhost\nhost: localhost",
            "",
        ),
        ("unknown_path", 1, "GET /teams", ""),
        ("headers_too_large", 1, &large_head, ""),
        (
            "invalid_body",
            1,
            "PUT /files/new/a\ncontent-encoding: gzip",
            "x",
        ),
        ("package_not_found", 1, "GET /v1/packages/absent/files", ""),
        ("transfer_not_found", 1, "GET /v1/transfers/absent", ""),
        ("credential_rejected", 7, "GET /v1/teams", ""),
        (
            "password_required",
            1,
            "POST /v1/teams/team-main/api_keys",
            "{}",
        ),
        (
            "token_not_renewable",
            1,
            "POST /v1/packages/lost/files\nx-package-token: masv-proxy.package.write.lost",
            "{}",
        ),
        ("invalid_query", 1, "PUT /files/new/a?too=x", "x"),
        (
            "invalid_header",
            1,
            "PUT /files/new/a\nlast-modified: soon",
            "x",
        ),
        (
            "digest_mismatch",
            1,
            "PUT /files/new/a\ncontent-md5: AAAAAAAAAAAAAAAAAAAAAA==",
            "x",
        ),
        (
            "idempotency_key_reused",
            1,
            "PUT /files/new/b\nidempotency-key: k",
            "x",
        ),
        ("invalid_tar", 1, "PUT /files/new/?unpack", "no tar"),
        (
            "not_found",
            1,
            "GET /files/packages/package-sample/absent",
            "",
        ),
        ("file_exists", 1, "PUT /files/packages/package-draft/a", "x"),
        (
            "file_infected",
            1,
            "GET /files/packages/package-sample/virus.exe",
            "",
        ),
        (
            "file_unfinished",
            1,
            "GET /files/packages/package-sample/half.mov",
            "",
        ),
        (
            "file_too_large",
            1,
            "PUT /files/new/a\nexpect: 100-continue\ncontent-length: 16000000000000",
            "",
        ),
        (
            "range_not_satisfiable",
            1,
            &format!("GET {HELLO}\nrange: bytes=99-"),
            "",
        ),
        ("invalid_target", 1, "CONNECT files.storage.test:0", ""),
        (
            "tunnel_not_allowed",
            1,
            "CONNECT files.storage.test:443",
            "",
        ),
    ] {
        Witness(&proxy)
            .assert_explained(reason, client, call, body)
            .await;
    }
}

#[tokio::test]
async fn each_failure_of_masv_or_its_storage_is_explained() {
    let (sandbox, proxy) = pair_with(gateway).await;
    let create = "/v1/teams/team-main/packages";
    let upload = "PUT /files/new/a";
    for (reason, fault, call) in [
        (
            "upstream_denied",
            json!({ "path": create, "status": 403 }),
            upload,
        ),
        (
            "upstream_refused",
            json!({ "path": create, "status": 400 }),
            upload,
        ),
        (
            "upstream_error",
            json!({ "path": "/v1.1/", "status": 500, "times": 99 }),
            "GET /v1/packages/absent",
        ),
        (
            "upstream_interrupted",
            json!({ "path": create, "drop": "after" }),
            &format!("POST {create}"),
        ),
        (
            "storage_error",
            json!({ "path": "/_storage/", "status": 500, "times": 99 }),
            &format!("GET {HELLO}"),
        ),
        (
            "reply_not_concealable",
            json!({ "path": "/tags", "headers": { "content-encoding": "br" } }),
            "GET /v1/teams/team-main/tags",
        ),
        (
            "upstream_rate_limited",
            json!({ "path": "/v1.1/", "status": 429, "headers": { "retry-after": "120" } }),
            "GET /v1/packages/package-second",
        ),
    ] {
        sandbox
            .direct
            .send("DELETE", "/_sandbox/faults", "")
            .await
            .ok();
        sandbox.fault(fault).await;
        Witness(&proxy)
            .assert_explained(reason, 1, call, "{}")
            .await;
    }

    let offline = gateway(Setup::without_upstream()).start().await;
    Witness(&offline)
        .assert_explained("upstream_unreachable", 1, "GET /v1/teams", "")
        .await;
    let line = offline
        .process
        .json_with("\"reason\":\"upstream_unreachable\"")
        .await;
    assert!(
        line["detail"]
            .as_str()
            .unwrap()
            .contains("Connection refused")
    );
}

#[tokio::test]
async fn masvs_error_is_logged_with_its_code_type_and_message_and_passes_unchanged() {
    let (sandbox, proxy) = pair_with(Setup::json_log).await;
    let client = proxy.with("user-agent", AGENT);
    for status in [400, 403, 500] {
        let error = json!({ "code": status + 1000, "msg": "name is\ntoo long", "type": "validation_error" });
        let body = json!({ "code": status, "errors": [error] }).to_string();
        let fault = json!({ "method": "POST", "status": status, "body": body, "times": 2 });
        sandbox.fault(fault).await;
        let passed = client.post("/v1/teams/team-main/packages", json!({})).await;
        assert_eq!(passed.text(), body);
        let upload = client.send("PUT", "/files/new/a?team=team-main", "x").await;

        for reply in [passed, upload] {
            let line = proxy
                .process
                .json_with(reply.header("x-request-id").unwrap())
                .await;
            assert_eq!(
                json!([
                    line["client"],
                    line["user_agent"],
                    line["masv_code"],
                    line["masv_type"],
                    line["masv_message"]
                ]),
                json!([
                    "local",
                    AGENT,
                    (status + 1000).to_string(),
                    "validation_error",
                    "name is\ntoo long"
                ])
            );
        }
    }
    assert_eq!(
        proxy
            .metric("direction=\"upload\",outcome=\"failed\"")
            .await,
        3.0
    );

    // The broker's own look-up fails here, and the client has made no such call.
    let body =
        json!({ "errors": [{ "code": 7, "msg": "the database is away", "type": "outage" }] })
            .to_string();
    sandbox
        .fault(json!({ "path": "/v1.1/", "status": 500, "body": body, "times": 99 }))
        .await;
    client
        .get(SAMPLE_FILES)
        .await
        .problem(502, "upstream_error");
    assert_eq!(
        proxy.process.json_with(SAMPLE_FILES).await["masv_message"],
        "the database is away"
    );
}

#[tokio::test]
async fn only_a_failed_call_with_no_id_gets_one_and_masv_never_sees_it() {
    let (sandbox, proxy) = pair_with(Setup::json_log).await;
    let client = proxy.with("user-agent", AGENT);
    assert_eq!(client.get(TEAM_PACKAGES).await.header("x-request-id"), None);
    let line = proxy.process.json_with(TEAM_PACKAGES).await;
    assert!(
        line.get("request_id").is_none() && line.get("user_agent").is_none(),
        "{line}"
    );
    assert!(
        client
            .get("/v1/absent")
            .await
            .header("x-request-id")
            .is_some()
    );
    let received = sandbox.take_requests().await;
    assert!(
        received
            .iter()
            .all(|call| call.headers.get("x-request-id").is_none())
    );

    let own = client
        .with("x-request-id", "the-clients")
        .get("/v1/absent")
        .await;
    assert_eq!(own.header("x-request-id"), None);
    assert_eq!(proxy.process.json_with("the-clients").await["status"], 404);
    sandbox
        .fault(json!({ "status": 500, "headers": { "x-request-id": "from-masv" } }))
        .await;
    assert_eq!(
        client.get(TEAM_PACKAGES).await.header("x-request-id"),
        Some("from-masv")
    );
    assert_eq!(proxy.process.json_with("from-masv").await["status"], 500);
}

/// Plays a MASV that issues a token, and fails every other call with a quote of its secrets.
async fn quote_secrets_in_errors(masv: &mut Script) {
    const JWT: &str = "eyJhbGciOiJIUzI1NiJ9.TUFSS0VS.MARKER-signature";
    loop {
        let mut call = masv.next().await;
        let body = String::from_utf8(call.wire.body(&call.head).await.unwrap()).unwrap();
        let target = call.head.split(' ').nth(1).unwrap();
        let answer = match target {
            "/v1.1/teams/T/packages/P" => json!({ "id": "P", "access_token": JWT }),
            "/v1/teams/T/packages" if body.contains("works") => {
                json!({ "id": "P", "access_token": JWT })
            }
            "/v1/system/packages/spec" => json!({}),
            _ => Value::Null,
        };
        if !answer.is_null() {
            call.reply(raw::json_reply(&answer.to_string())).await;
            continue;
        }
        // Only the start of a message is logged, so the parts that hold a secret come first.
        let parts = call
            .head
            .lines()
            .chain([&*body])
            .filter(|part| part.contains("MARKER"));
        let quote = format!("quoted: {}", Vec::from_iter(parts).join(" "));
        let error =
            json!({ "code": 500, "errors": [{ "code": 9, "msg": quote, "type": "failure" }] });
        call.reply(raw::json_reply(&error.to_string()).replace("200 OK", "500 Failed"))
            .await;
    }
}

#[tokio::test]
#[expect(clippy::too_many_lines, reason = "Most of it is a table of calls.")]
async fn no_marker_secret_reaches_a_log_or_the_status_page_though_masv_quotes_each_request() {
    const KEY: &str = "MARKER-0f3c9a7e51b24d68";
    let (mut masv, mut proxy) = scripted(|setup| {
        gateway(setup)
            .env("MASV_API_KEY", KEY)
            .env("MASV_PROXY_LOG_LEVEL", "trace")
            .env("MASV_PROXY_AUDIT_LOG", "audit.log")
            .env("MASV_TEAM_ID", "T")
    })
    .await;
    let client = proxy.as_client(1);
    let with_password = client.with("x-link-password", "MARKER-link-password");
    let with_code = client.with("x-access-code", "MARKER-access-code");
    let calls = async {
        for (client, method, target, body) in [
            (&client, "GET", "/v1/teams/T/tags", ""),
            (&client, "POST", "/v1/packages/P/finalize", ""),
            (
                &client,
                "POST",
                "/v1/teams/T/packages",
                r#"{"name":"a","password":"MARKER-1"}"#,
            ),
            (
                &client,
                "PUT",
                "/v1/packages/P",
                r#"{"name":"a","Password":"MARKER-2"}"#,
            ),
            (
                &client,
                "POST",
                "/v1/packages/P/links",
                r#"{"email":"a@example.com","password":"MARKER-3"}"#,
            ),
            (
                &client,
                "POST",
                "/v1/packages/P/transfer",
                r#"{"credentials":{"key":"MARKER-4"}}"#,
            ),
            (
                &client,
                "POST",
                "/v1/teams/T/cloud_connections",
                r#"{"authorization":{"id":"MARKER-5"}}"#,
            ),
            (
                &client,
                "POST",
                "/v1/portals/R/packages",
                r#"{"name":"a","entry":"MARKER-6"}"#,
            ),
            (
                &client,
                "PUT",
                "/v1/portals/R",
                r#"{"access":{"code":"MARKER-7"}}"#,
            ),
            (&client, "POST", "/v1/unknown", r#"{"word":"MARKER-8"}"#),
            (&client, "GET", "/v1/packages/P/files/F/download", ""),
            (&client, "GET", "/v1/packages/P%3Fsecret=MARKER-9/files", ""),
            (&with_password, "GET", "/v1/links/L?secret=MARKER-10", ""),
            (&with_password, "GET", "/files/links/L?secret=MARKER-11", ""),
            (&with_password, "PUT", "/files/new/a?name=works", "x"),
            (
                &with_code,
                "PUT",
                "/files/portals/open/a?from=me@example.com",
                "x",
            ),
            (&with_code, "POST", "/v1/packages/P/files", "{}"),
        ] {
            assert!(
                client.send(method, target, body).await.status >= 500,
                "{target}"
            );
        }
    };
    tokio::select! {
        () = calls => {}
        () = quote_secrets_in_errors(&mut masv) => {}
    }
    let status = client.get("/_proxy/status").await.text();
    proxy.stop().await;
    let log = proxy.process.output();
    let audit = std::fs::read_to_string(proxy.setup.path("audit.log")).unwrap();
    for text in [&log, &audit, &status] {
        let leaks = Vec::from_iter(text.lines().filter(|line| line.contains("MARKER")));
        assert_eq!(leaks, [""; 0]);
    }
    for shown in [
        "quoted: x-api-key: REDACTED",
        "quoted: x-package-token: REDACTED",
        "\"masv_type\":\"failure\"",
    ] {
        assert!(log.contains(shown), "{shown} in {log}");
    }
    assert!(
        audit.contains("a@example.com") && audit.contains("cloud_transfer"),
        "{audit}"
    );
}

#[tokio::test]
async fn a_caller_that_is_turned_away_is_described_by_its_certificate() {
    let certs = Certs::generate();
    let settings = certs.server_settings() + "\n[[clients]]\nname = 'app'\ncert_names = 'app'";
    let (_sandbox, proxy) = pair_with(|setup| {
        setup
            .config(&settings)
            .env("MASV_PROXY_LISTEN", "tls:127.0.0.1:0")
            .json_log()
    })
    .await;
    let caller = |identity| certs.client(&proxy.origin, identity);
    caller(Some(certs.issue("stranger", &["stranger.lan"])))
        .get("/v1/teams")
        .await;
    assert_eq!(
        proxy.process.json_with("client_not_allowed").await["cert_names"],
        "stranger.lan, stranger"
    );

    let yesterday = (time::OffsetDateTime::now_utc() - time::Duration::days(1))
        .year()
        .to_string();
    for (reason, identity, subject, end) in [
        (
            "expired_certificate",
            Some(certs.issue_for_days(-1, "late", &[])),
            json!("CN=late"),
            &*yesterday,
        ),
        (
            "unknown_ca",
            Some(Certs::generate().issue("alien", &[])),
            json!("CN=alien"),
            "4096-01-01T00:00:00Z",
        ),
        ("no_certificate", None, Value::Null, ""),
    ] {
        caller(identity)
            .request("GET", "/v1/teams")
            .send()
            .await
            .unwrap_err();
        let line = proxy.process.json_with(reason).await;
        assert_eq!(line["cert_subject"], subject);
        assert!(
            line["cert_not_after"]
                .as_str()
                .unwrap_or_default()
                .starts_with(end),
            "{line}"
        );
    }
    let app = caller(Some(certs.issue("app", &[])));
    let metrics = app.get("/_proxy/metrics").await.text();
    for series in [
        "{reason=\"expired_certificate\"} 1",
        "{reason=\"unknown_ca\"} 1",
        "{reason=\"not_tls\"} 0",
    ] {
        assert!(metrics.contains(series), "{metrics}");
    }
    let expiry = "client_certificate_expiry_timestamp_seconds{client=\"app\"} 67090118400";
    assert!(!metrics.contains(expiry));
    app.fetch("/v1/teams").await;
    eventually(expiry, async || {
        app.get("/_proxy/metrics").await.text().contains(expiry)
    })
    .await;
}

#[tokio::test]
async fn a_client_that_leaves_a_stalled_call_is_logged_as_499_and_one_that_waits_as_504() {
    let (mut masv, proxy) = scripted(|setup| setup.env("MASV_PROXY_TIMEOUTS__REPLY", "1s")).await;
    for (path, is_gone, status) in [("/v1/gone", true, 499), ("/v1/waiting", false, 504)] {
        let mut client = Wire::to(&proxy).await;
        client
            .send(format!("GET {path} HTTP/1.1\r\nhost: localhost\r\n\r\n"))
            .await;
        let _stalled = masv.next().await;
        client.close_sending_side().await;
        if is_gone {
            drop(client);
        } else {
            assert!(client.rest().await.unwrap().starts_with("HTTP/1.1 504"));
        }
        let line = proxy.process.line_with(path).await;
        assert!(
            line.contains(&format!("reason=upstream_timeout status={status}")),
            "{line}"
        );
    }
}

#[tokio::test]
async fn a_failed_start_is_json_wherever_the_format_is_set() {
    let taken = std::net::TcpListener::bind("127.0.0.1:0").unwrap();
    let taken = taken.local_addr().unwrap().to_string();
    let new = Setup::without_upstream;
    for (setup, cause) in [
        (
            new().json_log().env("MASV_API_KEY", ""),
            "no MASV credential",
        ),
        (
            new().json_log().env("MASV_PROXY_SANDBOX", "1"),
            "only from its command line",
        ),
        (
            new().json_log().env("MASV_PROXY_LISTEN", &taken),
            "cannot listen",
        ),
        (
            new().args(&["--log-format", "json", "--config", "absent.toml"]),
            "cannot read",
        ),
        (new().config("log_format = 'json'\nlisen = 1"), "lisen"),
        (
            new().config("allow = [\nLog-Format = \"JSON\"  # for the shipper"),
            "not valid TOML",
        ),
    ] {
        let failed = setup.finish(&[]).await;
        let lines = json_lines(&failed.stderr);
        let last = lines.last().unwrap();
        assert!(failed.code != Some(0) && last["level"] == "ERROR", "{last}");
        assert!(last["message"].as_str().unwrap().contains(cause), "{last}");
    }
    let mut sandboxed = new().json_log().args(&["--sandbox"]).ready().await;
    sandboxed.process.line_with("The status page is at").await;
    sandboxed.stop().await;
    assert!(json_lines(&sandboxed.process.output()).len() > 3);
}
