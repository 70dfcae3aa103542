//! A private network and mount namespace, in which MASV and its storage have names and port 443.

use std::net::Ipv4Addr;
use std::process::Command;

use super::dns;
use crate::support::certs::Certs;
use crate::support::intercepted::{HOST, ORIGIN, intercepting};
use crate::support::process::{Process, command, finish};
use crate::support::*;

pub const STORAGE: &str = "files.storage.test";
/// The address of the proxy's machine, as `World::offline_machine` sees it.
pub const GATEWAY: &str = "198.51.100.1";
const MASV: Ipv4Addr = Ipv4Addr::new(192, 0, 2, 10);
const NAMES: &[(&str, Ipv4Addr)] = &[
    (HOST, MASV),
    (STORAGE, MASV),
    ("local.storage.test", Ipv4Addr::LOCALHOST),
];
const FILES_VARIABLE: &str = "ISOLATED_FILES";
const PREPARE: &str = r#"
    ip link set lo up
    ip address add 192.0.2.10/32 dev lo
    cd "$ISOLATED_FILES"
    echo '127.0.0.1 localhost' >hosts
    echo 'nameserver 127.0.0.1' >resolv.conf
    mount --bind hosts /etc/hosts
    mount --bind resolv.conf /etc/resolv.conf
    exec "$@"
"#;

pub struct World {
    pub sandbox: Sandbox,
    /// The CA of MASV and its storage.
    pub certs: Certs,
}

impl World {
    /// Outside, this runs the calling test again in new namespaces, and returns `None` if it passed.
    pub async fn enter() -> Option<Self> {
        if std::env::var_os(FILES_VARIABLE).is_none() {
            let test = std::thread::current().name().unwrap().to_owned();
            let files = tempfile::tempdir().unwrap();
            let mut again = Command::new("unshare");
            again.args([
                "--map-root-user",
                "--net",
                "--mount",
                "sh",
                "-ec",
                PREPARE,
                "sh",
            ]);
            again.arg(std::env::current_exe().unwrap()).args([
                "--exact",
                "--include-ignored",
                &test,
            ]);
            let output = again.env(FILES_VARIABLE, files.path()).output().unwrap();
            let text =
                String::from_utf8_lossy(&[output.stdout, output.stderr].concat()).into_owned();
            assert!(text.contains("test result: ok. 1 passed"), "{text}");
            return None;
        }
        dns::serve("127.0.0.1:53", NAMES).await;
        let certs = Certs::for_names(&[HOST, STORAGE, &MASV.to_string()]);
        let sandbox = Sandbox::launch(&format!("{MASV}:443"), Some(&certs)).await;
        sandbox
            .set(json!({ "storage_origin": format!("https://{STORAGE}") }))
            .await;
        Some(Self { sandbox, certs })
    }

    /// The proxy's machine trusts MASV's CA as a root of the system.
    pub fn setup(&self) -> Setup {
        intercepting(Setup::new(ORIGIN)).env("SSL_CERT_FILE", &self.certs.path("ca.pem"))
    }

    pub fn add_hosts_entry(&self) {
        self.write_to_etc("hosts", &format!("127.0.0.1 localhost {HOST}\n"));
    }

    /// `name` is `hosts` or `resolv.conf`.
    pub fn write_to_etc(&self, name: &str, text: &str) {
        let file = std::path::Path::new(&std::env::var_os(FILES_VARIABLE).unwrap()).join(name);
        std::fs::write(file, text).unwrap();
    }

    /// A process in a network that has a cable to `GATEWAY`, and no route or DNS.
    pub async fn offline_machine(&self) -> Process {
        let machine = Process::spawn(command("unshare").args([
            "--net",
            "sh",
            "-c",
            "echo started; exec sleep 600",
        ]));
        machine.line_with("started").await;
        let id = machine.id();
        let cable = format!(
            "ip link add gateway type veth peer name app netns {id}
             ip address add {GATEWAY}/24 dev gateway
             ip link set gateway up
             nsenter --net --target {id} sh -ec 'ip address add 198.51.100.2/24 dev app; ip link set app up'"
        );
        let laid = finish(command("sh").args(["-ec", &cable])).await;
        assert_eq!(laid.code, Some(0), "{}", laid.stderr);
        machine
    }
}
