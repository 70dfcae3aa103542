//! The upstream, and each proxy in front of it. Proxies get one core, and all else shares another.

use base64::Engine;
use base64::engine::general_purpose::URL_SAFE_NO_PAD;
use tempfile::TempDir;

use crate::support::certs::Certs;
use crate::support::process::{Process, command, free_port};
use crate::support::{Client, Setup, Value, eventually, json};

pub const WARM_PATH: &str = "/v1/packages/01J00000000000000000000000/files";
pub const LOAD_CORE: &str = "1";
const PROXY_CORE: &str = "0";

#[derive(Clone, Copy, PartialEq)]
pub enum Upstream {
    Plain,
    Tls,
    /// Offers no HTTP/2.
    TlsHttp1,
}

impl Upstream {
    fn scheme(self) -> &'static str {
        if self == Self::Plain { "http" } else { "https" }
    }
}

pub struct Server {
    pub process: Process,
    pub client: Client,
    _setup: Option<Setup>,
}

pub struct Rig {
    pub binary: String,
    directory: TempDir,
    certs: Certs,
    token: String,
    /// For each `Upstream`.
    ports: [u16; 3],
    _upstream: Option<Server>,
}

impl Rig {
    pub async fn start(binary: String) -> Self {
        let claims = json!({ "exp": 4_000_000_000u64, "typ": "package", "lvl": "f", "sub": "01J00000000000000000000000" });
        let parts = [
            r#"{"alg":"HS256","typ":"JWT"}"#,
            &claims.to_string(),
            &"s".repeat(32),
        ];
        let token = parts.map(|part| URL_SAFE_NO_PAD.encode(part)).join(".");
        let directory = TempDir::new().unwrap();
        let ports = [(); 3].map(|()| free_port());
        let mut rig = Self {
            binary,
            directory,
            certs: Certs::generate(),
            token,
            ports,
            _upstream: None,
        };
        let file = |index| {
            json!({
                "id": format!("01J{index:023}"), "kind": "file", "name": format!("clip-{index}.mov"),
                "path": "day-1/camera-a", "size": 123_456_789, "completed": true,
            })
        };
        let values = [
            ("FILES", Value::from_iter((0..8).map(file)).to_string()),
            ("PLAIN", ports[0].to_string()),
            ("SECURE", ports[1].to_string()),
            ("SECURE_HTTP1", ports[2].to_string()),
        ];
        rig._upstream = Some(
            rig.nginx(LOAD_CORE, include_str!("upstream.conf"), &values, ports[0])
                .await,
        );
        rig
    }

    pub fn path(&self, name: &str) -> String {
        self.directory
            .path()
            .join(name)
            .to_str()
            .unwrap()
            .to_owned()
    }

    /// Has the upstream list this many packages, and returns the path and the reply's size.
    pub fn publish_list(&self, count: usize) -> (String, usize) {
        let package = |index| {
            json!({
                "id": format!("01J{index:023}"), "access_token": self.token, "name": format!("Dailies, day {index}"),
                "description": "Camera originals and sound, with the report of the day. Grade: \"show LUT\".",
                "sender": "editor@example.com", "recipients": ["post@example.com", "vfx@example.com"],
                "state": "finalized", "size": 123_456_789_012u64, "total_files": 214, "unlimited_storage": false,
                "created_at": "2026-01-02T03:04:05.678Z", "updated_at": "2026-01-02T04:05:06.789Z",
                "expiry": "2026-01-09T03:04:05.678Z", "tag": { "id": "01J0000000000000000000TAG0", "name": "Show" },
            })
            .to_string()
        };
        let list = format!(
            r#"{{"records":[{}]}}"#,
            (0..count).map(package).collect::<Vec<_>>().join(",")
        );
        std::fs::write(self.path(&format!("list-{count}")), &list).unwrap();
        (format!("/v1.1/teams/T/packages?limit={count}"), list.len())
    }

    /// Has the plain upstream serve this many zeros, and returns its address and the path.
    pub fn publish_zeros(&self, bytes: u64) -> (String, &'static str) {
        std::fs::File::create(self.path("zeros"))
            .unwrap()
            .set_len(bytes)
            .unwrap();
        (
            format!("127.0.0.1:{}", self.ports[Upstream::Plain as usize]),
            "/zeros",
        )
    }

    fn configure(&self, template: &str, values: &[(&str, String)], port: u16) -> String {
        let own = [
            ("TOKEN", self.token.clone()),
            ("DIRECTORY", self.path("")),
            ("CERTS", self.certs.path("")),
            ("PORT", port.to_string()),
        ];
        let fill = |text: String, (name, value): &(&str, String)| {
            text.replace(&format!("@{name}@"), value)
        };
        let file = self.path(&format!("{port}.conf"));
        std::fs::write(
            &file,
            values.iter().chain(&own).fold(template.to_owned(), fill),
        )
        .unwrap();
        file
    }

    async fn nginx(
        &self,
        core: &str,
        server: &str,
        values: &[(&str, String)],
        port: u16,
    ) -> Server {
        let file = self.configure(
            &include_str!("nginx.conf").replace("@SERVER@", server),
            values,
            port,
        );
        let process = Process::spawn(
            command("taskset").args(["-c", core, "nginx", "-e", "stderr", "-c", &file]),
        );
        listening(process, port, None).await
    }

    pub async fn nginx_peer(&self, upstream: Upstream) -> Server {
        let values = [
            ("UPSTREAM", self.ports[upstream as usize].to_string()),
            ("SCHEME", upstream.scheme().into()),
        ];
        self.nginx(PROXY_CORE, include_str!("peer.conf"), &values, free_port())
            .await
    }

    pub async fn haproxy_peer(&self, upstream: Upstream) -> Server {
        let tls = if upstream == Upstream::Plain {
            ""
        } else {
            "ssl verify required ca-file @CERTS@ca.pem alpn h2,http/1.1"
        };
        let values = [
            ("UPSTREAM", self.ports[upstream as usize].to_string()),
            ("TLS", tls.into()),
        ];
        self.haproxy(include_str!("haproxy.cfg"), &values).await
    }

    pub async fn haproxy_relay(&self) -> Server {
        self.haproxy(
            include_str!("relay.cfg"),
            &[("UPSTREAM", self.ports[Upstream::Plain as usize].to_string())],
        )
        .await
    }

    async fn haproxy(&self, template: &str, values: &[(&str, String)]) -> Server {
        let port = free_port();
        let file = self.configure(template, values, port);
        listening(
            Process::spawn(command("taskset").args(["-c", PROXY_CORE, "haproxy", "-f", &file])),
            port,
            None,
        )
        .await
    }

    pub fn setup(&self, upstream: Upstream) -> Setup {
        Setup::new(&format!(
            "{}://127.0.0.1:{}",
            upstream.scheme(),
            self.ports[upstream as usize]
        ))
        .program(&self.binary)
        .args(&["--upstream-ca", &self.certs.path("ca.pem")])
    }

    pub async fn ours(&self, upstream: Upstream, access_log: &str) -> Server {
        self.launch(self.setup(upstream), access_log).await
    }

    /// Its log goes to the file `log`.
    pub async fn launch(&self, setup: Setup, access_log: &str) -> Server {
        let port = free_port();
        let listen = format!("127.0.0.1:{port}");
        let setup = setup.args(&[
            "--workers",
            "1",
            "--access-log",
            access_log,
            "--listen",
            &listen,
        ]);
        let mut command = setup.command(
            "sh",
            &[
                "-c",
                "exec \"$@\" 2>log",
                "sh",
                "taskset",
                "-c",
                PROXY_CORE,
                &self.binary,
            ],
        );
        let server = listening(Process::spawn(&mut command), port, Some(setup)).await;
        server.client.fetch(WARM_PATH).await;
        server
    }
}

async fn listening(process: Process, port: u16, setup: Option<Setup>) -> Server {
    let address = format!("127.0.0.1:{port}");
    let connects = async || {
        let output = process.output();
        assert!(
            output.is_empty(),
            "{output}\nThe benchmark needs nginx, haproxy and wrk on PATH, and two cores."
        );
        tokio::net::TcpStream::connect(&address).await.is_ok()
    };
    eventually("the server listens", connects).await;
    Server {
        process,
        client: Client::new(&format!("http://{address}")),
        _setup: setup,
    }
}
