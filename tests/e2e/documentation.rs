//! What the README and the docs tell people to run, run against the sandbox.

use crate::support::process::{BINARY, finish};
use crate::support::*;

fn read(path: &str) -> String {
    std::fs::read_to_string(project_file(path)).unwrap()
}

fn pages() -> Vec<String> {
    let names = std::fs::read_dir(project_file("docs"))
        .unwrap()
        .map(|entry| entry.unwrap().file_name());
    let docs = names
        .map(|name| format!("docs/{}", name.display()))
        .filter(|path| path.ends_with(".md"));
    docs.chain(["README.md".into(), "CHANGELOG.md".into()])
        .collect()
}

async fn embedded() -> Proxy {
    Setup::without_upstream()
        .env("MASV_API_KEY", "")
        .args(&["--sandbox"])
        .ready()
        .await
}

#[tokio::test]
async fn the_embedded_sandbox_runs_the_main_job_and_stores_nothing() {
    let proxy = embedded().await;
    proxy.process.line_with("This is the sandbox").await;
    journey::all(&proxy).await;
    assert!(!std::fs::exists(proxy.setup.path(".local")).unwrap());
}

#[tokio::test]
#[ignore = "needs curl"]
async fn the_curl_lines_work_when_pasted() {
    let proxy = embedded().await;
    proxy.process.line_with("The status page is at").await;
    let text = [read("README.md"), read("docs/tokens.md")]
        .concat()
        .replace("localhost:8787", &proxy.origin);
    let text = text + &proxy.process.output();
    let lines: Vec<_> = text
        .lines()
        .map(str::trim)
        .filter(|line| line.starts_with("curl "))
        .collect();
    assert_eq!(lines.len(), 11);
    let setup = Setup::without_upstream();
    setup.write("README.md", "A file to send.");
    for line in lines {
        let reply = finish(&mut setup.command("sh", &["-c", &format!("{line} --fail")])).await;
        let has_output =
            line.contains(" -O ") || serde_json::from_str::<Value>(&reply.stdout).is_ok();
        assert!(
            reply.code == Some(0) && has_output,
            "{line}: {}",
            reply.stderr
        );
    }
    assert!(
        std::fs::read_to_string(setup.path("hello.txt"))
            .unwrap()
            .starts_with("Hello")
    );
}

#[tokio::test]
#[ignore = "needs curl"]
async fn the_readme_works_when_pasted_in_order() {
    let address = format!("127.0.0.1:{}", process::free_port());
    let blocks = code_blocks("README.md", "sh");
    let without_account = blocks
        .iter()
        .filter(|block| !block.contains("MASV_API_KEY"));
    let pasted: String = without_account
        .map(|block| block.replace("localhost:8787", &address))
        .collect();
    // The command is on the path only once the README has installed it.
    let script = format!(
        r#"mkdir bin docs; echo page > docs/page.md; echo text > README.md; PATH=$PWD/bin:$PATH
        cargo() {{ [ "$1" != install ] || ln -s '{BINARY}' bin/masv-proxy; }}
        curl() {{ command curl --fail "$@"; }}
        trap 'kill $(jobs -p) 2> /dev/null || true' EXIT
        {pasted}"#
    );
    let setup = Setup::without_upstream()
        .env("MASV_API_KEY", "")
        .env("MASV_PROXY_LISTEN", &address);
    let finished = finish(&mut setup.command("bash", &["-ec", &script])).await;
    assert_eq!(finished.code, Some(0), "{}", finished.stderr);
    for shown in [
        "masv-proxy.package.management.package-sample",
        "/_storage/",
        "\"id\":\"transfer-sample\"",
    ] {
        assert!(finished.stdout.contains(shown), "{}", finished.stdout);
    }
    assert_eq!(
        std::fs::read(setup.path("received/hello.txt")).unwrap(),
        std::fs::read(setup.path("hello.txt")).unwrap()
    );
}

#[tokio::test]
#[ignore = "needs curl and jq"]
async fn the_example_uploads_and_downloads() {
    let sandbox = Sandbox::start().await;
    let setup = Setup::new(&sandbox.origin);
    let example = project_file("examples/round-trip.sh");
    for (copies, expected) in [
        (1300, "in 3 chunks and came back the same"),
        (0, ": 0 bytes"),
    ] {
        let file = setup.write("a \"clip\".mov", journey::content(0).repeat(copies));
        let finished = setup
            .finish(&["run", "--", "bash", example.to_str().unwrap(), &file])
            .await;
        assert!(
            finished.code == Some(0) && finished.stdout.contains(expected),
            "{}",
            finished.stderr
        );
    }
    assert_eq!(
        (
            sandbox.stat("files_created").await,
            sandbox.stat("links_created").await
        ),
        (2, 2)
    );
}

#[tokio::test]
async fn the_example_settings_load() {
    let setup = Setup::without_upstream().env("MASV_PROXY_LISTEN", "");
    for (name, clients) in [
        ("proxy", "local (manage)"),
        (
            "gateway",
            "ingest (upload), scheduler (manage), edit-suites",
        ),
    ] {
        let file = project_file(&format!("config/{name}.toml"));
        let report = setup
            .finish(&["check", "--offline", "--config", file.to_str().unwrap()])
            .await;
        assert!(
            report.code == Some(0) && report.stdout.contains(clients),
            "{}",
            report.stdout
        );
    }
}

#[tokio::test]
async fn routes_and_explain_print_what_the_manual_shows() {
    let manual = read("docs/commands.md");
    let examples: Vec<_> = manual.split("$ masv-proxy ").skip(1).collect();
    assert_eq!(examples.len(), 3);
    for example in examples {
        let (line, shown) = example
            .split_once("```")
            .unwrap()
            .0
            .split_once('\n')
            .unwrap();
        let setup = Setup::without_upstream();
        let args = line.split(' ').collect::<Vec<_>>();
        let printed = finish(setup.command(BINARY, &args).current_dir(project_file("")))
            .await
            .stdout;
        assert!(
            shown
                .strip_prefix("…\n")
                .map_or(printed == shown, |end| printed.ends_with(end)),
            "{printed}"
        );
    }
}

#[tokio::test]
async fn the_manual_and_the_alerts_name_the_metrics_that_exist() {
    let certs = certs::Certs::generate();
    let listeners = ["--listen", "127.0.0.1:0", "--listen", "tls:127.0.0.1:0"];
    let settings = certs.server_settings()
        + "\n[[clients]]\nname = 'a'\nfrom = '127.0.0.1'\ndownload_quota = '1TB/day'";
    let (_sandbox, proxy) = pair_with(|setup| setup.config(&settings).args(&listeners)).await;
    proxy.fetch("/v1/teams").await;
    proxy.get("/unknown").await;
    proxy
        .send("PUT", "/files/new/a?team=team-main", "x")
        .await
        .ok();
    let metrics = proxy.get("/_proxy/metrics").await.text();
    let manual = read("docs/operations.md");
    for line in metrics
        .lines()
        .filter_map(|line| line.strip_prefix("# TYPE masv_proxy_"))
    {
        let name = line.replace(" counter", "_total");
        assert!(
            manual.contains(&format!("`{}`", name.split(' ').next().unwrap())),
            "{name}"
        );
    }
    let alerts = read("deploy/prometheus/alerts.yaml");
    for name in alerts.split(|letter: char| !letter.is_alphabetic() && letter != '_') {
        assert!(
            !name.starts_with("masv_proxy_")
                || manual.contains(&format!("`{}`", &name["masv_proxy_".len()..])),
            "{name}"
        );
    }
}

#[test]
fn every_link_leads_somewhere() {
    let anchor = |heading: &str| {
        heading
            .to_lowercase()
            .replace(['#', '`', '[', ']', ','], "")
            .trim()
            .replace(' ', "-")
    };
    for page in pages() {
        assert!(
            page == "README.md" || read("README.md").contains(&format!("]({page})")),
            "{page} is not listed"
        );
        let text = read(&page);
        let links = text
            .split("](")
            .skip(1)
            .map(|rest| rest.split(')').next().unwrap());
        for link in links.filter(|link| !link.starts_with("http")) {
            let (file, section) = link.split_once('#').unwrap_or((link, ""));
            let target = if file.is_empty() {
                project_file(&page)
            } else {
                project_file(&page).parent().unwrap().join(file)
            };
            let content = std::fs::read(target).unwrap_or_else(|_| panic!("{page}: {link}"));
            let has_section = |line: &str| line.starts_with('#') && anchor(line) == section;
            assert!(
                section.is_empty() || String::from_utf8_lossy(&content).lines().any(has_section),
                "{page}: {link}"
            );
        }
    }
}
