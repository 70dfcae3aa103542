//! The shipped alert rules, run by promtool over what real proxies give in good and in bad states.

use std::collections::{BTreeMap, BTreeSet};
use std::time::SystemTime;

use crate::support::certs::Certs;
use crate::support::process::{address_in, finish};
use crate::support::*;

const RULES: &str = "deploy/prometheus/alerts.yaml";
const HELLO: &str = "/files/packages/package-sample/hello.txt";
const MINUTES: u32 = 30;

type Scrape = BTreeMap<String, f64>;

/// A gateway with mTLS, a quota and an audit log, and its first scrape.
struct Gateway {
    sandbox: Sandbox,
    certs: Certs,
    proxy: Proxy,
    admin: Client,
    at_start: Scrape,
}

impl Gateway {
    async fn start(change: impl FnOnce(Setup, &Certs) -> Setup) -> Self {
        let sandbox = Sandbox::start().await;
        let certs = Certs::generate();
        let client = "[[clients]]\nname = 'app'\ncert_names = 'app'\ndownload_quota = '50B/month'";
        let setup = Setup::new(&sandbox.origin)
            .config(&format!("{}\n{client}", certs.server_settings()))
            .env("MASV_PROXY_LISTEN", "tls:127.0.0.1:0")
            .env("MASV_PROXY_ADMIN_LISTEN", "127.0.0.1:0")
            .env("MASV_PROXY_AUDIT_LOG", "audit.log");
        let proxy = change(setup, &certs).start().await;
        let admin = Client::new(&address_in(
            &proxy.process.line_with("serving probes").await,
        ));
        proxy.process.line_with("The status page is at").await;
        Self {
            at_start: scrape(&admin).await,
            sandbox,
            certs,
            proxy,
            admin,
        }
    }

    async fn healthy() -> Self {
        Self::start(|setup, _| setup).await
    }

    fn client_for_days(&self, days: i64) -> Client {
        self.certs.client(
            &self.proxy.origin,
            Some(self.certs.issue_for_days(days, "app", &[])),
        )
    }

    fn client(&self) -> Client {
        self.client_for_days(15)
    }

    /// Waits until a series has at least this value. Returns half an hour in which each minute is like the time since the
    /// start. A series that the first scrape lacks stays flat, since Prometheus would not have seen it rise.
    async fn series_once(&self, name: &str, least: f64) -> Vec<Value> {
        let mut now = Scrape::new();
        eventually(name, async || {
            now = scrape(&self.admin).await;
            now.iter()
                .any(|(series, value)| series.contains(name) && *value >= least)
        })
        .await;
        let unix_now = SystemTime::UNIX_EPOCH.elapsed().unwrap().as_secs_f64();
        let input = |(series, value): (&String, &f64)| {
            let (name, labels) = series.split_once('{').unwrap_or((series, "}"));
            let values = match self.at_start.get(series) {
                Some(first) if name.ends_with("_total") => format!("{first}+{}", value - first),
                // promtool's clock starts at 0.
                _ if name.ends_with("_timestamp_seconds") => format!("{}+0", value - unix_now),
                _ => format!("{value}+0"),
            };
            json!({ "series": format!("{name}{{instance=\"a\",{labels}"), "values": format!("{values}x{MINUTES}") })
        };
        now.iter().map(input).chain([up(1)]).collect()
    }
}

async fn scrape(admin: &Client) -> Scrape {
    let text = admin.get("/_proxy/metrics").await.text();
    let samples = text
        .lines()
        .filter(|line| !line.starts_with('#'))
        .map(|line| line.rsplit_once(' ').unwrap());
    samples
        .map(|(series, value)| (series.to_owned(), value.parse().unwrap()))
        .collect()
}

/// Prometheus makes this series itself.
fn up(value: u8) -> Value {
    json!({ "series": "up{job=\"masv-proxy\",instance=\"a\"}", "values": format!("{value}+0x{MINUTES}") })
}

async fn in_good_health() -> Vec<Value> {
    let gateway = Gateway::healthy().await;
    let client = gateway.client();
    client
        .send("PUT", "/files/new/a?team=team-main", "x")
        .await
        .ok();
    client.get(HELLO).await.ok();
    for _ in 0..11 {
        client
            .send("PUT", "/files/new/a?too=x", "x")
            .await
            .problem(400, "invalid_query");
    }
    for _ in 0..10 {
        client.fetch("/v1/teams").await;
    }
    gateway.sandbox.fault(json!({ "status": 503 })).await;
    client.get("/v1/teams").await.assert_from_masv(503);
    gateway.series_once("class=\"5xx\"", 1.0).await
}

async fn never_ready() -> Vec<Value> {
    let gateway =
        Gateway::start(|setup, _| setup.env("MASV_PROXY_UPSTREAM", "http://127.0.0.1:1")).await;
    gateway.series_once("build_info", 1.0).await
}

async fn with_a_rejected_account() -> Vec<Value> {
    let gateway =
        Gateway::start(|setup, _| setup.env("MASV_PROXY_ACCOUNTS__OTHER__API_KEY", "mistyped"))
            .await;
    eventually("the rejection", async || {
        scrape(&gateway.admin).await["masv_proxy_credential_working{account=\"other\"}"] == 0.0
    })
    .await;
    gateway.series_once("masv_proxy_ready", 1.0).await
}

async fn with_errors() -> Vec<Value> {
    let gateway = Gateway::healthy().await;
    gateway
        .sandbox
        .fault(json!({ "path": TEAM_PACKAGES, "status": 503 }))
        .await;
    gateway
        .client()
        .get(TEAM_PACKAGES)
        .await
        .assert_from_masv(503);
    gateway.series_once("class=\"5xx\"", 1.0).await
}

async fn with_a_dead_store() -> Vec<Value> {
    let gateway = Gateway::start(|setup, _| {
        setup
            .env("MASV_PROXY_STORE", "redis://127.0.0.1:1")
            .env("MASV_PROXY_STORE_KEY", redis::KEY)
    })
    .await;
    let errors = gateway.at_start["masv_proxy_store_errors_total"];
    gateway
        .series_once("store_errors_total", errors + 1.0)
        .await
}

async fn with_broken_settings() -> Vec<Value> {
    let gateway = Gateway::healthy().await;
    gateway.proxy.setup.write("config.toml", "[broken");
    gateway.proxy.process.line_with("not reloading").await;
    gateway.series_once("masv_proxy_ready", 1.0).await
}

async fn with_an_old_certificate() -> Vec<Value> {
    let gateway = Gateway::start(|setup, certs| {
        let (certificate, key) = certs.issue_for_days(13, "server", &["127.0.0.1"]);
        std::fs::write(certs.path("server.pem"), certificate).unwrap();
        std::fs::write(certs.path("server.key"), key).unwrap();
        setup
    })
    .await;
    gateway.series_once("masv_proxy_ready", 1.0).await
}

async fn with_an_old_client_certificate() -> Vec<Value> {
    let gateway = Gateway::healthy().await;
    gateway.client_for_days(13).fetch("/v1/teams").await;
    gateway.series_once("client_certificate_expiry", 1.0).await
}

async fn with_a_full_audit_disk() -> Vec<Value> {
    let gateway = Gateway::start(|setup, _| setup.env("MASV_PROXY_AUDIT_LOG", "/dev/full")).await;
    journey::create_team_package(&gateway.client()).await;
    gateway.series_once("audit_errors_total", 1.0).await
}

async fn with_a_spent_quota() -> Vec<Value> {
    let gateway = Gateway::healthy().await;
    for _ in 0..2 {
        gateway.client().get(HELLO).await.ok();
    }
    gateway.series_once("download_quota_used_bytes", 48.0).await
}

async fn with_a_refused_upload() -> Vec<Value> {
    let gateway = Gateway::healthy().await;
    gateway
        .sandbox
        .fault(json!({ "method": "POST", "status": 400 }))
        .await;
    let refused = gateway
        .client()
        .send("PUT", "/files/new/a?team=team-main", "x")
        .await;
    refused.problem(400, "upstream_refused");
    gateway.series_once("outcome=\"failed\"", 1.0).await
}

#[tokio::test]
#[ignore = "needs promtool"]
async fn each_rule_fires_in_its_own_trouble_and_in_no_other() {
    let cases = [
        (None, in_good_health().await),
        (Some("MasvProxyDown"), vec![up(0)]),
        (Some("MasvProxyDown"), Vec::new()),
        (Some("MasvProxyDown"), never_ready().await),
        (
            Some("MasvProxyCredentialRejected"),
            with_a_rejected_account().await,
        ),
        (Some("MasvProxyManyErrors"), with_errors().await),
        (Some("MasvProxyStoreFailing"), with_a_dead_store().await),
        (Some("MasvProxyReloadFailed"), with_broken_settings().await),
        (
            Some("MasvProxyCertificateExpiring"),
            with_an_old_certificate().await,
        ),
        (
            Some("MasvProxyClientCertificateExpiring"),
            with_an_old_client_certificate().await,
        ),
        (
            Some("MasvProxyAuditLogFailing"),
            with_a_full_audit_disk().await,
        ),
        (
            Some("MasvProxyQuotaNearlySpent"),
            with_a_spent_quota().await,
        ),
        (
            Some("MasvProxyUploadsFailing"),
            with_a_refused_upload().await,
        ),
    ];
    let rules = project_text(RULES);
    let shipped = BTreeSet::from_iter(
        rules
            .lines()
            .filter_map(|line| line.trim().strip_prefix("- alert: ")),
    );
    assert_eq!(
        BTreeSet::from_iter(cases.iter().filter_map(|(alert, _)| *alert)),
        shipped
    );

    let tests = cases.map(|(alert, series)| {
        let firing =
            alert.map(|name| json!({ "labels": format!("{{alertname=\"{name}\"}}"), "value": 1 }));
        let check = json!({
            "expr": "count by (alertname) (ALERTS{alertstate=\"firing\"})",
            "eval_time": format!("{MINUTES}m"),
            "exp_samples": firing.as_slice(),
        });
        json!({ "interval": "1m", "input_series": series, "promql_expr_test": [check] })
    });
    let setup = Setup::without_upstream();
    let file = json!({ "rule_files": [project_file(RULES)], "tests": tests });
    let file = setup.write("tests.yaml", file.to_string());
    let tested = finish(&mut setup.command("promtool", &["test", "rules", &file])).await;
    assert_eq!(tested.code, Some(0), "{}{}", tested.stdout, tested.stderr);
}
