//! Each manifest's arguments, variables and settings, given to the real parser.

use std::fs::{self, Permissions};
use std::os::unix::fs::PermissionsExt;
use std::path::Path;

use serde::Deserialize;

use crate::supervisors::{as_pid_1, terminate_pid_1};
use crate::support::certs::Certs;
use crate::support::process::{BINARY, Process};
use crate::support::*;

const SECRET: &str = "a-secret-of-at-least-32-characters";

/// The proxy as a manifest starts it.
#[derive(Default)]
struct Launch {
    args: Vec<String>,
    variables: Vec<(String, String)>,
    /// Absolute paths, and their contents.
    files: Vec<(String, String)>,
}

impl Launch {
    /// Moves the files under a directory of the test's.
    fn setup(self) -> Setup {
        let setup = Setup::without_upstream()
            .env("MASV_API_KEY", "")
            .env("MASV_PROXY_LISTEN", "");
        let root = setup.path("root");
        let moved = |text: &str| {
            text.replace("/run/", &format!("{root}/run/"))
                .replace("/etc/", &format!("{root}/etc/"))
        };
        for (path, content) in &self.files {
            fs::create_dir_all(Path::new(&moved(path)).parent().unwrap()).unwrap();
            fs::write(moved(path), moved(content)).unwrap();
        }
        let setup = self
            .variables
            .iter()
            .fold(setup, |setup, (name, value)| setup.env(name, &moved(value)));
        self.args
            .iter()
            .fold(setup, |setup, arg| setup.args(&[&moved(arg)]))
    }

    /// Returns what `check` says of the settings.
    async fn settings(self) -> String {
        let report = self.setup().finish(&["check", "--offline", "--json"]).await;
        assert_eq!(
            (report.code, report.stderr.as_str()),
            (Some(0), ""),
            "{}",
            report.stdout
        );
        text(&serde_json::from_str::<Value>(&report.stdout).unwrap()["checks"][0]["detail"])
    }
}

fn read(path: &str) -> String {
    fs::read_to_string(project_file(path)).unwrap()
}

fn first_document(path: &str) -> Value {
    Value::deserialize(
        serde_norway::Deserializer::from_str(&read(path))
            .next()
            .unwrap(),
    )
    .unwrap()
}

fn text(value: &Value) -> String {
    value.as_str().unwrap().to_owned()
}

fn items(list: &Value) -> impl Iterator<Item = &Value> {
    list.as_array().into_iter().flatten()
}

fn assignment(text: &str) -> (String, String) {
    text.split_once('=')
        .map(|(name, value)| (name.into(), value.into()))
        .unwrap()
}

const SIDECAR: &str = "http://127.0.0.1:8787 to http://127.0.0.1:1, for local (manage)";
const INTERCEPTING_SIDECAR: &str =
    "http://127.0.0.1:8787, https://127.0.0.1:443 to http://127.0.0.1:1, for local (manage)";

#[tokio::test]
async fn compose() {
    for (name, expected) in [
        ("sidecar", INTERCEPTING_SIDECAR),
        (
            "gateway",
            "http://0.0.0.0:8787 to http://127.0.0.1:1, for ingest",
        ),
    ] {
        assert!(
            in_compose(name).settings().await.starts_with(expected),
            "{name}"
        );
    }
}

fn compose_services(name: &str) -> Value {
    first_document(&format!("deploy/compose/{name}/compose.yaml"))["services"].take()
}

/// The proxy as the Compose example `name` starts it.
fn in_compose(name: &str) -> Launch {
    let directory = format!("deploy/compose/{name}");
    let service = &compose_services(name)["masv-proxy"];
    let variables = service["environment"].as_object().unwrap().iter();
    let mut launch = Launch {
        args: items(&service["command"]).map(text).collect(),
        variables: variables
            .map(|(name, value)| (name.clone(), text(value)))
            .collect(),
        files: Vec::new(),
    };
    // Compose would mount each of these as a single file, which a rename does not replace.
    assert!(service["secrets"].is_null());
    let instructions = read(&format!("{directory}/compose.yaml"));
    for volume in items(&service["volumes"]).map(text) {
        let parts: Vec<_> = volume.split(':').collect();
        let mut add = |file: &str, content: String| {
            launch.files.push((format!("{}/{file}", parts[1]), content))
        };
        match parts[0] {
            "./secrets/mounted" => {
                for rest in instructions.split("secrets/mounted/").skip(1) {
                    add(
                        rest.split([' ', '\n', '.', ',']).next().unwrap(),
                        SECRET.into(),
                    );
                }
            }
            path if path.starts_with('.') => {
                for file in fs::read_dir(project_file(&directory).join(path)).unwrap() {
                    let file = file.unwrap();
                    add(
                        file.file_name().to_str().unwrap(),
                        fs::read_to_string(file.path()).unwrap(),
                    );
                }
            }
            _ => add("empty", String::new()),
        }
    }
    launch
}

#[tokio::test]
#[ignore = "needs unshare and mount"]
async fn a_key_that_a_rename_replaces_in_a_mounted_directory_comes_into_use() {
    let sandbox = Sandbox::start().await;
    let setup = Setup::new(&sandbox.origin)
        .env("MASV_API_KEY", "")
        .env("MASV_API_KEY_FILE", "inside/masv_api_key");
    let script = "mkdir mounted inside && echo sandbox-api-key > mounted/masv_api_key
                  mount --bind -o ro mounted inside && exec \"$0\"";
    let command = setup.command(
        "unshare",
        &["--map-root-user", "--mount", "sh", "-ec", script, BINARY],
    );
    let proxy = setup.start_with(command).await;
    proxy.wait_until_ready().await;
    let new_key = setup.write("mounted/new", sandbox.new_api_key().await.secret);
    fs::rename(new_key, setup.path("mounted/masv_api_key")).unwrap();
    proxy.process.line_with("a new API key is in use").await;
}

#[tokio::test]
#[ignore = "needs socat"]
async fn the_compose_gateways_admin_port_is_the_operators_and_no_other_container_shares_its_network()
 {
    let services = compose_services("gateway");
    let relay = &services["admin-port"];
    assert_eq!(relay["ports"], json!(["127.0.0.1:9787:9787"]));
    for (name, service) in services.as_object().unwrap() {
        let shares = items(&service["networks"])
            .any(|network| items(&relay["networks"]).any(|own| own == network));
        assert_eq!(shares, name == "admin-port");
    }

    let sandbox = Sandbox::start().await;
    let setup = in_compose("gateway")
        .setup()
        .env("MASV_PROXY_UPSTREAM", &sandbox.origin)
        .env("MASV_PROXY_STORE", "redis://127.0.0.1:1")
        .env("MASV_PROXY_LISTEN", "127.0.0.1:0");
    let proxy = setup.start().await;
    assert!(
        proxy
            .process
            .line_with("serving probes")
            .await
            .contains(" on unix:")
    );
    let own = process::own_loopback_address().to_string();
    let listen = format!("{},bind={own}", text(&relay["command"][0]));
    let connect = text(&relay["command"][1]).replace("/run/", &setup.path("root/run/"));
    let socat = Process::spawn(&mut setup.command("socat", &["-d", "-d", &listen, &connect]));
    socat.line_with("listening on").await;

    let host = Client::new(&format!("http://{own}:9787"));
    assert_eq!(
        items(&host.fetch("/_proxy/status").await["clients"]).count(),
        3
    );
    assert!(
        host.get("/_proxy/metrics")
            .await
            .text()
            .contains("masv_proxy_ready")
    );
    proxy
        .get("/_proxy/metrics")
        .await
        .problem(403, "client_not_allowed");
}

#[tokio::test]
#[ignore = "needs unshare"]
async fn the_kubernetes_sidecars_apps_stop_at_sigterm() {
    let pod = &first_document("deploy/kubernetes/sidecar/app.yaml")["spec"]["template"]["spec"];
    assert_eq!(items(&pod["containers"]).count(), 3);
    for app in items(&pod["containers"]) {
        // The function stands in for curl, since two of the apps name MASV itself.
        let script = format!("curl() {{ echo called; }}; {}", text(&app["command"][2]));
        let mut process = as_pid_1(&Setup::without_upstream(), &["sh", "-c", &script]);
        process.line_with("called").await;
        terminate_pid_1(&process);
        assert_eq!(process.exit_code().await, Some(0));
    }
}

/// The proxy as the Kubernetes example `name` starts it. `place` is the list of containers that has it first.
fn in_kubernetes(name: &str, file: &str, place: &str, certs: &Certs) -> Launch {
    let path = |file: &str| format!("deploy/kubernetes/{name}/{file}");
    let pod = &first_document(&path(file))["spec"]["template"]["spec"];
    let kustomization = path("kustomization.yaml");
    let container = &pod[place][0];
    let mut launch = Launch {
        args: items(&container["args"]).map(text).collect(),
        variables: items(&container["env"])
            .map(|entry| (text(&entry["name"]), text(&entry["value"])))
            .collect(),
        files: Vec::new(),
    };
    for mount in items(&container["volumeMounts"]) {
        let volume = items(&pod["volumes"])
            .find(|volume| volume["name"] == mount["name"])
            .unwrap();
        let mut add = |file: &str, content| {
            launch
                .files
                .push((format!("{}/{file}", text(&mount["mountPath"])), content))
        };
        if volume["secret"].is_object() {
            // The keys that the instructions at the top of the kustomization create.
            for rest in read(&kustomization).split("--from-file=secrets/").skip(1) {
                let key = rest.split_whitespace().next().unwrap();
                add(
                    key,
                    fs::read_to_string(certs.path(key)).unwrap_or(SECRET.into()),
                );
            }
        } else if volume["configMap"].is_object() {
            for file in
                items(&first_document(&kustomization)["configMapGenerator"][0]["files"]).map(text)
            {
                add(&file, read(&path(&file)));
            }
        }
    }
    let admin_port = items(&container["ports"])
        .find(|port| port["name"] == container["livenessProbe"]["httpGet"]["port"]);
    let admin = format!("[::]:{}", admin_port.unwrap()["containerPort"]);
    assert!(
        launch
            .args
            .iter()
            .chain(launch.files.iter().map(|file| &file.1))
            .any(|text| text.contains(&admin))
    );
    launch
}

#[tokio::test]
async fn kubernetes() {
    let certs = Certs::generate();
    let sidecar = in_kubernetes("sidecar", "app.yaml", "initContainers", &certs);
    assert_eq!(sidecar.settings().await, INTERCEPTING_SIDECAR);
    let gateway = in_kubernetes("gateway", "proxy.yaml", "containers", &certs);
    assert_eq!(
        gateway.settings().await,
        "https://[::]:8443 to http://127.0.0.1:1, for ingest (upload), playout (download), dashboard (read-only)"
    );
}

#[tokio::test]
async fn the_kubernetes_sidecar_keeps_its_state_and_its_commented_login_manages_keys() {
    let manifest = read("deploy/kubernetes/sidecar/app.yaml").replace("# - {", "- {");
    let documents: Vec<_> = serde_norway::Deserializer::from_str(&manifest)
        .map(|document| Value::deserialize(document).unwrap())
        .collect();
    let pod = &documents[0]["spec"]["template"]["spec"];
    let proxy = &pod["initContainers"][0];
    let is_state = |mount: &&Value| mount["mountPath"] == "/var/lib/masv-proxy";
    let mount = items(&proxy["volumeMounts"]).find(is_state).unwrap();
    let volume = items(&pod["volumes"]).find(|volume| volume["name"] == mount["name"]);
    let claim = text(&volume.unwrap()["persistentVolumeClaim"]["claimName"]);
    assert_eq!(documents[1]["metadata"]["name"], claim);

    let sandbox = Sandbox::start().await;
    let mut launch = Launch::default();
    for entry in items(&proxy["env"]).take(4) {
        launch
            .variables
            .push((text(&entry["name"]), text(&entry["value"])));
    }
    for (name, secret) in [
        ("api_key", "sandbox-api-key"),
        ("email", "sandbox@example.com"),
        ("password", "sandbox-password"),
    ] {
        let file = format!("/run/secrets/masv/masv_{name}");
        launch.files.push((file, secret.into()));
    }
    let setup = launch.setup().env("MASV_PROXY_UPSTREAM", &sandbox.origin);
    let proxy = setup.env("MASV_PROXY_LISTEN", "127.0.0.1:0").ready().await;
    let key = json!({ "name": "ci" });
    proxy.post("/v1/teams/team-main/api_keys", key).await.ok();
}

#[tokio::test]
async fn the_kubernetes_gateway_admits_only_listed_certificates_and_none_may_delete() {
    let certs = Certs::generate();
    let sandbox = Sandbox::start().await;
    let proxy = in_kubernetes("gateway", "proxy.yaml", "containers", &certs)
        .setup()
        .env("MASV_PROXY_UPSTREAM", &sandbox.origin)
        .env("MASV_API_KEY", "sandbox-api-key")
        .env("MASV_PROXY_STORE", "redis://127.0.0.1:1")
        .args(&[
            "--listen",
            "tls:127.0.0.1:0",
            "--admin-listen",
            "127.0.0.1:0",
        ])
        .ready()
        .await;
    let app = |name| certs.client(&proxy.origin, Some(certs.issue(name, &[])));
    let anonymous = certs.client(&proxy.origin, None);
    anonymous
        .request("GET", "/v1/teams")
        .send()
        .await
        .unwrap_err();
    app("stranger")
        .get("/v1/teams")
        .await
        .problem(403, "client_not_allowed");
    for name in ["ingest", "playout", "dashboard"] {
        app(name).fetch("/v1/teams").await;
        let deletion = app(name)
            .send("DELETE", "/v1/packages/package-sample", "")
            .await;
        assert!(deletion.header("proxy-status").is_some(), "{name}");
    }
    assert_eq!(sandbox.stat("packages_deleted").await, 0);
}

/// With its continued lines joined.
fn unit() -> String {
    read("deploy/systemd/masv-proxy.service").replace("\\\n", " ")
}

#[tokio::test]
async fn systemd() {
    // This is the only specifier that the unit may use: `%d`, for one, is unknown to systemd 249.
    let unit = unit()
        .replace("%S", "/var/lib")
        .replace("${CREDENTIALS_DIRECTORY}", "/run/credentials");
    assert!(!unit.contains('%'));
    let values = |key: &'static str| unit.lines().filter_map(move |line| line.strip_prefix(key));
    let credential = |entry: &str| {
        (
            format!("/run/credentials/{}", entry.split(':').next().unwrap()),
            SECRET.into(),
        )
    };
    let installed = assignment(
        &values("# install -D -m 644 ")
            .next()
            .unwrap()
            .replace(' ', "="),
    );
    let command = values("ExecStart=/usr/bin/env ").next().unwrap();
    let (variables, args) = command.split_once("/usr/local/bin/masv-proxy ").unwrap();
    let launch = Launch {
        args: shlex::split(args).unwrap(),
        variables: variables.split_whitespace().map(assignment).collect(),
        files: values("LoadCredential=")
            .map(credential)
            .chain([(installed.1, read(&installed.0))])
            .collect(),
    };
    assert_eq!(launch.settings().await, SIDECAR);
    let on_disk = format!("/var/cache/{}", values("CacheDirectory=").next().unwrap());
    assert_eq!(values("Environment=TMPDIR=").next(), Some(&*on_disk));
}

#[tokio::test]
async fn systemd_retries_an_address_that_is_not_up_yet_and_not_wrong_settings() {
    let unit = unit();
    let setup = Setup::without_upstream();
    assert!(
        unit.contains("\nRestart=on-failure\n") && unit.contains("\nStartLimitIntervalSec=0\n")
    );
    for (address, cause, is_retried) in [
        ("192.0.2.1:0", "no such address", true),
        ("192.0.2", "is no address", false),
    ] {
        let failed = setup
            .finish(&["--listen", address, "--allow", "192.0.2.0/24"])
            .await;
        assert!(
            failed.code != Some(0) && failed.stderr.contains(cause),
            "{}",
            failed.stderr
        );
        assert_eq!(
            unit.contains(&format!(
                "\nRestartPreventExitStatus={}\n",
                failed.code.unwrap()
            )),
            !is_retried
        );
    }
}

#[tokio::test]
async fn the_manuals_docker_run_line() {
    let manual = read("docs/deployment.md").replace("\\\n", " ");
    let words = shlex::split(
        manual
            .lines()
            .find(|line| line.starts_with("docker run "))
            .unwrap(),
    )
    .unwrap();
    let values = |flag: &'static str| {
        words
            .windows(2)
            .filter(move |pair| pair[0] == flag)
            .map(|pair| &*pair[1])
    };
    let mounts = values("-v").filter_map(|volume| volume.strip_suffix(":ro")?.split_once(':'));
    let launch = Launch {
        args: Vec::new(),
        variables: values("-e").map(assignment).collect(),
        files: mounts
            .map(|(_, directory)| (format!("{directory}/masv_api_key"), SECRET.into()))
            .collect(),
    };
    assert_eq!(
        launch.settings().await,
        "http://0.0.0.0:8787 to http://127.0.0.1:1, for allowed (manage)"
    );
}

#[tokio::test]
async fn the_compose_gateway_answers_to_its_service_name() {
    let file = first_document("deploy/compose/gateway/compose.yaml");
    let hosts = text(&file["services"]["masv-proxy"]["environment"]["MASV_PROXY_ALLOWED_HOSTS"]);
    let (_sandbox, proxy) = pair_with(|setup| setup.env("MASV_PROXY_ALLOWED_HOSTS", &hosts)).await;
    proxy
        .with("host", "masv-proxy:8787")
        .fetch("/v1/teams")
        .await;
}

#[tokio::test]
async fn the_health_check_passes_on_a_tls_only_gateway_once_it_is_ready() {
    let certs = Certs::generate();
    let sandbox = Sandbox::start().await;
    sandbox.fault(json!({ "hold": true })).await;
    let setup = Setup::new(&sandbox.origin).config(&certs.server_settings());
    let mut proxy = setup
        .env("MASV_PROXY_LISTEN", "tls:127.0.0.1:0")
        .start()
        .await;
    let container = proxy.setup.clone().env(
        "MASV_PROXY_LISTEN",
        &proxy.origin.replace("https://127.0.0.1", "tls:0.0.0.0"),
    );
    sandbox.wait_for_requests(1).await;
    let early = container.finish(&["wait", "--timeout", "1s"]).await;
    assert!(
        early.code == Some(1) && early.stderr.contains("no MASV credential has worked"),
        "{}",
        early.stderr
    );
    sandbox.release().await;
    assert_eq!(container.finish(&["wait"]).await.code, Some(0));

    let plain = Client::new(&proxy.origin.replace("https", "http"));
    plain.fetch("/_proxy/healthz").await;
    sandbox.take_calls().await;
    let requests = ["/_proxy/readyz", "/v1/teams"]
        .map(|path| format!("GET {path} HTTP/1.1\r\nHost: localhost\r\n\r\n"));
    let mut wire = raw::Wire::to(&plain).await;
    wire.send(requests.concat()).await;
    let replies = wire.rest().await.unwrap();
    assert!(replies.ends_with("\r\n\r\nready\n"), "{replies}");
    for path in ["/v1/teams", "/_proxy/status", "/_proxy/metrics"] {
        plain.request("GET", path).send().await.unwrap_err();
    }
    proxy.process.signal(nix::sys::signal::Signal::SIGTERM);
    proxy.process.exit_code().await;
    assert_eq!(
        proxy
            .process
            .output()
            .matches("refused a TLS handshake")
            .count(),
        3
    );
    assert_eq!(sandbox.take_calls().await, [""; 0]);
}

#[tokio::test]
async fn the_images_health_check_follows_the_containers_variables() {
    let dockerfile = read("Dockerfile");
    let health_check: Vec<&str> = serde_json::from_str(
        dockerfile
            .split(" CMD ")
            .nth(1)
            .unwrap()
            .lines()
            .next()
            .unwrap(),
    )
    .unwrap();
    let (name, _) = assignment(
        dockerfile
            .lines()
            .find_map(|line| line.strip_prefix("ENV "))
            .unwrap(),
    );
    let (_sandbox, proxy) = pair_with(|setup| setup.env(&name, "volume")).await;
    assert!(fs::exists(proxy.setup.path("volume/state.db")).unwrap());
    let container = proxy.setup.clone().env(
        "MASV_PROXY_LISTEN",
        &proxy.origin.replace("http://127.0.0.1", "0.0.0.0"),
    );
    assert_eq!(container.finish(&health_check[1..]).await.code, Some(0));
    assert_eq!(
        container
            .config("[broken")
            .finish(&health_check[1..])
            .await
            .code,
        Some(0)
    );
}

#[tokio::test]
async fn it_needs_no_root_and_writes_only_to_its_state_directory() {
    let sandbox = Sandbox::start().await;
    let setup = Setup::new(&sandbox.origin).args(&["--state-dir", "state"]);
    let binary = setup.path("masv-proxy");
    let state = setup.path("state");
    // Not `fs::copy`: a file that this process has open for writing cannot be run.
    assert!(
        std::process::Command::new("install")
            .args([BINARY, &binary])
            .status()
            .unwrap()
            .success()
    );
    fs::create_dir(&state).unwrap();
    let set_mode =
        |path: &str, mode| fs::set_permissions(path, Permissions::from_mode(mode)).unwrap();
    set_mode(&state, 0o777);
    set_mode(&setup.path(""), 0o555);

    let mut command = setup.command(&binary, &[]);
    command.env("TMPDIR", setup.path(""));
    if nix::unistd::geteuid().is_root() {
        command.uid(65532).gid(65532);
    }
    let proxy = setup.start_with(command).await;
    journey::all(&proxy).await;
    set_mode(&setup.path(""), 0o700);
    assert_eq!(
        proxy.metric("store_errors_total").await,
        0.0,
        "{}",
        proxy.process.output()
    );
    // SQLite has two more files there while the proxy saves its counts of usage.
    eventually("state.db is the only file", async || {
        let files = fs::read_dir(&state).unwrap();
        let names: Vec<_> = files.map(|file| file.unwrap().file_name()).collect();
        names == ["state.db"]
    })
    .await;
}
