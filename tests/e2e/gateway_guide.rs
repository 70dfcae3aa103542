//! The guide "Run a shared gateway", followed word for word against the sandbox.

use crate::support::process::{Process, finish, free_port};
use crate::support::*;

/// The language and text of each code block before the reference.
fn blocks(guide: &str) -> impl Iterator<Item = (&str, &str)> {
    let steps = guide.split_once("\n## Clients\n").unwrap().0;
    steps
        .split("```")
        .skip(1)
        .step_by(2)
        .map(|block| block.split_once('\n').unwrap())
}

#[tokio::test]
#[ignore = "needs curl and openssl"]
async fn the_guide_leads_from_nothing_to_a_clients_call() {
    let sandbox = Sandbox::start().await;
    let port = free_port();
    let admin_port = free_port();
    let guide = std::fs::read_to_string(project_file("docs/gateway.md")).unwrap();
    let guide = [
        ("0.0.0.0:8443", format!("127.0.0.1:{port}")),
        (":8443", format!(":{port}")),
        (":9787", format!(":{admin_port}")),
        ("YOUR_API_KEY", "sandbox-api-key".into()),
        ("v1.1/teams/TEAM_ID", "v1.1/teams/team-main".into()),
        ("PACKAGE_ID", "package-sample".into()),
    ]
    .iter()
    .fold(guide, |guide, (from, to)| guide.replace(from, to));
    let setup = Setup::new(&sandbox.origin)
        .env("MASV_API_KEY", "")
        .env("MASV_PROXY_LISTEN", "")
        .on_path();
    setup.write(".curlrc", format!("resolve = masv.lan:{port}:127.0.0.1\n"));

    let mut gateway = None;
    let mut replies = Vec::new();
    for (language, text) in blocks(&guide) {
        match language {
            "toml" => drop(setup.write("gateway.toml", text)),
            "sh" if text == "masv-proxy --config gateway.toml\n" => {
                let process =
                    Process::spawn(&mut setup.command("sh", &["-c", &format!("exec {text}")]));
                process
                    .line_with(&format!(
                        "The status page is at http://127.0.0.1:{admin_port}/_proxy/"
                    ))
                    .await;
                gateway = Some(process);
            }
            "sh" => {
                let finished = finish(&mut setup.command("sh", &["-ec", text])).await;
                assert_eq!(
                    finished.code,
                    Some(0),
                    "{text}{}{}",
                    finished.stdout,
                    finished.stderr
                );
                replies.extend(serde_json::from_str::<Value>(&finished.stdout));
            }
            "console" => {
                let (line, shown) = text.strip_prefix("$ ").unwrap().split_once('\n').unwrap();
                let printed = finish(&mut setup.command("sh", &["-c", line])).await.stdout;
                assert!(
                    printed.ends_with(shown.strip_prefix("…\n").unwrap()),
                    "{printed}"
                );
            }
            other => assert_eq!(other, "powershell"),
        }
    }

    let [teams, packages, refusal] = &replies[..] else {
        panic!("{replies:?}")
    };
    assert!(teams.to_string().contains("team-main"), "{teams}");
    assert!(
        packages.to_string().contains("package-sample"),
        "{packages}"
    );
    assert_eq!(refusal["reason"], "package_not_owned");
    assert!(
        sandbox
            .take_calls()
            .await
            .iter()
            .all(|call| call.starts_with("GET "))
    );
    gateway
        .as_ref()
        .unwrap()
        .lines_with("client=editing", 3)
        .await;
    let without_certificate = [
        "--cacert",
        "ca.pem",
        &format!("https://masv.lan:{port}/v1/teams"),
    ];
    assert_ne!(
        finish(&mut setup.command("curl", &without_certificate))
            .await
            .code,
        Some(0)
    );
    gateway.unwrap().line_with("refused a TLS handshake").await;
}

#[tokio::test]
#[ignore = "needs rclone and wget"]
async fn the_documented_mirrors_work_with_the_shipped_settings() {
    let shipped = std::fs::read_to_string(project_file("config/gateway.toml")).unwrap();
    let shipped = shipped
        .replace("192.0.2.0/24", "127.0.0.1")
        .replace("127.0.0.1:9787", "127.0.0.1:0");
    let (sandbox, proxy) = pair_with(|setup| setup.config(&shipped)).await;
    let files = (0..300).map(|index| json!({ "name": format!("{index}.txt"), "content": "x" }));
    sandbox.add_files("package-sample", files.collect()).await;
    let guide = std::fs::read_to_string(project_file("docs/files.md")).unwrap();
    for tool in ["rclone", "wget"] {
        let recipe = guide
            .lines()
            .find(|line| line.starts_with(&format!("{tool} ")) && line.contains("$ID"))
            .unwrap();
        let recipe = recipe
            .replace("http://localhost:8787", &proxy.origin)
            .replace("$ID", "package-sample");
        let script = format!("{recipe} && find by-{tool} -name '*.txt' | wc -l");
        let finished = finish(&mut proxy.setup.command("sh", &["-c", &script])).await;
        assert_eq!(finished.stdout.trim(), "301", "{}", finished.stderr);
    }
    assert!(!proxy.process.output().contains("rate_limited"));
}
