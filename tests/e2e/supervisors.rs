//! The proxy under systemd, as PID 1, and on machines that lack IPv6.

use std::fs;
use std::os::fd::OwnedFd;
use std::os::unix::fs::PermissionsExt;

use nix::sys::signal::Signal;
use tokio::process::Command;

use crate::support::intercepted::intercepting;
use crate::support::process::{BINARY, Process, finish};
use crate::support::raw::Wire;
use crate::support::*;

const GET: &str = "GET /v1/teams HTTP/1.1\r\nhost: localhost\r\n\r\n";

/// The key's command writes its process id to the file `started`, and waits for the file `go`.
fn with_a_slow_command(sandbox: &Sandbox) -> Setup {
    let script =
        "echo $$ > id; mv id started; until [ -e go ]; do sleep 0.05; done; echo sandbox-api-key";
    let settings = format!("accounts.default.api_key_command = ['sh', '-c', '{script}']");
    Setup::new(&sandbox.origin)
        .env("MASV_API_KEY", "")
        .config(&settings)
}

async fn wait_for_the_command(setup: &Setup) -> String {
    eventually("the command", async || {
        fs::exists(setup.path("started")).unwrap()
    })
    .await;
    fs::read_to_string(setup.path("started"))
        .unwrap()
        .trim()
        .to_owned()
}

#[tokio::test]
async fn sighup_during_a_secrets_command_becomes_a_reload() {
    let sandbox = Sandbox::start().await;
    let setup = with_a_slow_command(&sandbox);
    let process = setup.spawn(&[]);
    wait_for_the_command(&setup).await;
    process.signal(Signal::SIGHUP);
    setup.write("go", "");
    process.line_with("the credential works").await;
    process.line_with("reloaded the settings").await;
}

#[tokio::test]
async fn sigterm_during_a_secrets_command_stops_it_and_the_proxy() {
    let sandbox = Sandbox::start().await;
    for (args, code) in [(&[][..], 0), (&["run", "--", "touch", "ran"], 143)] {
        let setup = with_a_slow_command(&sandbox);
        let mut process = setup.spawn(args);
        let command = wait_for_the_command(&setup).await;
        process.signal(Signal::SIGTERM);
        assert_eq!(process.exit_code().await, Some(code));
        eventually("the command's end", async || {
            let state = fs::read_to_string(format!("/proc/{command}/stat"));
            !state.is_ok_and(|state| !state.contains(") Z "))
        })
        .await;
        assert!(!fs::exists(setup.path("ran")).unwrap());
    }
}

/// Starts a program as PID 1, to which the kernel gives no signal that it has no handler for.
pub fn as_pid_1(setup: &Setup, words: &[&str]) -> Process {
    let args = [&["--map-root-user", "--pid", "--kill-child"], words].concat();
    Process::spawn(&mut setup.command("unshare", &args))
}

pub fn terminate_pid_1(unshare: &Process) {
    let children =
        fs::read_to_string(format!("/proc/{0}/task/{0}/children", unshare.id())).unwrap();
    let child = nix::unistd::Pid::from_raw(children.trim().parse().unwrap());
    nix::sys::signal::kill(child, Signal::SIGTERM).unwrap();
}

#[tokio::test]
#[ignore = "needs unshare"]
async fn as_pid_1_it_does_not_lose_that_sigterm() {
    let setup = with_a_slow_command(&Sandbox::start().await);
    let mut process = as_pid_1(&setup, &[BINARY]);
    wait_for_the_command(&setup).await;
    terminate_pid_1(&process);
    assert_eq!(process.exit_code().await, Some(0));
}

/// Passes a listener as systemd does, so that the test can hold it from one process to the next.
fn with_socket(setup: &Setup, socket: OwnedFd) -> Command {
    let script = "exec 3<&0 0</dev/null; LISTEN_FDS=1 LISTEN_PID=$$ exec \"$0\"";
    let mut command = setup.command("sh", &["-c", script, BINARY]);
    command.stdin(socket);
    command
}

#[tokio::test]
async fn with_an_inherited_socket_a_restart_refuses_no_connection() {
    let sandbox = Sandbox::start().await;
    let socket = std::net::TcpListener::bind("127.0.0.1:0").unwrap();
    let setup = Setup::new(&sandbox.origin).env(
        "MASV_PROXY_LISTEN",
        &socket.local_addr().unwrap().to_string(),
    );
    let start = async || {
        setup
            .start_with(with_socket(&setup, socket.try_clone().unwrap().into()))
            .await
    };
    let mut proxy = start().await;
    proxy.fetch("/v1/teams").await;
    proxy.stop().await;

    let mut waiting = Wire::to(&proxy).await;
    waiting.send(GET).await;
    let _next = start().await;
    assert!(waiting.head().await.unwrap().starts_with("HTTP/1.1 200"));
}

#[tokio::test]
async fn an_inherited_unix_socket_keeps_its_file_and_one_that_the_settings_lack_is_refused() {
    let setup = Setup::without_upstream();
    let path = setup.path("proxy.sock");
    let socket = std::os::unix::net::UnixListener::bind(&path).unwrap();
    let passed = || socket.try_clone().unwrap().into();
    let refused = finish(&mut with_socket(&setup, passed())).await;
    assert_eq!(refused.code, Some(2));
    assert!(
        refused
            .stderr
            .contains(&format!("a socket for unix:{path}, which is in neither")),
        "{}",
        refused.stderr
    );

    let setup = setup.env("MASV_PROXY_LISTEN", &format!("unix:{path}"));
    let mut proxy = setup.start_with(with_socket(&setup, passed())).await;
    let client = Client::built("http://localhost", |builder| {
        builder.tls_certs_only([]).unix_socket(&*path)
    });
    client.fetch("/_proxy/healthz").await;
    proxy.stop().await;
    assert!(fs::exists(path).unwrap());
}

#[tokio::test]
#[ignore = "needs systemd-socket-activate"]
async fn the_shipped_socket_unit_fits_the_shipped_settings() {
    let sandbox = Sandbox::start().await;
    let own = process::own_loopback_address().to_string();
    let shipped = |path| project_text(path).replace("127.0.0.1", &own);
    let unit = shipped("deploy/systemd/masv-proxy.socket");
    let address = unit
        .lines()
        .find_map(|line| line.strip_prefix("ListenStream="))
        .unwrap();
    let setup = Setup::new(&sandbox.origin).config(&shipped("config/proxy.toml"));
    let variables = [
        "-E",
        "MASV_PROXY_CONFIG",
        "-E",
        "MASV_PROXY_UPSTREAM",
        "-E",
        "MASV_API_KEY",
        "-E",
        "HOME",
    ];
    let args = [&["-l", address], &variables[..], &[BINARY]].concat();
    let process = Process::spawn(&mut setup.command("systemd-socket-activate", &args));
    process.line_with("Listening on").await;
    Client::new(&format!("http://{address}"))
        .fetch("/v1/teams")
        .await;
}

#[tokio::test]
async fn a_stop_closes_busy_connections_after_their_reply_and_lets_a_new_one_make_its_call() {
    let (_sandbox, mut proxy) =
        pair_with(|setup| setup.env("MASV_PROXY_SHUTDOWN__DELAY", "1h")).await;
    let mut kept_alive = Wire::to(&proxy).await;
    proxy.process.signal(Signal::SIGTERM);
    proxy.process.line_with("shutting down").await;
    kept_alive.send(GET).await;
    let reply = kept_alive.rest().await.unwrap();
    assert!(
        reply.starts_with("HTTP/1.1 200") && reply.contains("connection: close"),
        "{reply}"
    );
    proxy.process.kill().await;

    // The connection is in the kernel's queue, and its request is there too, when the proxy learns of the signal.
    let mut proxy = proxy
        .setup
        .env("MASV_PROXY_SHUTDOWN__DELAY", "0s")
        .ready()
        .await;
    proxy.process.signal(Signal::SIGSTOP);
    let mut queued = Vec::new();
    for _ in 0..50 {
        let wire = queued.push_mut(Wire::to(&proxy).await);
        wire.send(GET).await;
    }
    proxy.process.signal(Signal::SIGTERM);
    proxy.process.signal(Signal::SIGCONT);
    for wire in &mut queued {
        assert!(
            wire.head()
                .await
                .expect("no reply")
                .starts_with("HTTP/1.1 200")
        );
    }
    assert_eq!(proxy.process.exit_code().await, Some(0));
}

#[tokio::test]
async fn exported_certificates_are_for_everyone_under_the_units_umask() {
    let unit = project_text("deploy/systemd/masv-proxy.service");
    assert!(
        unit.contains("\nRuntimeDirectory=masv-proxy\n") && !unit.contains("RuntimeDirectoryMode")
    );
    let umask = unit
        .lines()
        .find_map(|line| line.strip_prefix("UMask="))
        .unwrap();
    let setup = intercepting(Setup::without_upstream())
        .env("MASV_PROXY_INTERCEPT__EXPORT_DIR", "run/trust");
    let script = format!("umask {umask}; exec \"$0\" \"$@\"");
    let _proxy = setup
        .start_with(setup.command("sh", &["-c", &script, BINARY]))
        .await;
    eventually("the files", async || {
        fs::exists(setup.path("run/trust/ca.pem")).unwrap()
    })
    .await;
    let mode = |name: &str| {
        fs::metadata(setup.path(&format!("run/{name}")))
            .unwrap()
            .permissions()
            .mode()
            & 0o777
    };
    assert_eq!(
        [
            "",
            "trust",
            "trust/ca.pem",
            "trust/bundle.pem",
            "trust/truststore.p12"
        ]
        .map(mode),
        [0o755, 0o755, 0o644, 0o644, 0o644]
    );
}

#[tokio::test]
#[ignore = "needs unshare and ip"]
async fn all_addresses_means_both_families_whatever_the_machine_prefers() {
    // Nothing but the test can reach a listener in a network of its own.
    let script = r#"
        ip link set lo up
        echo 1 > /proc/sys/net/ipv6/bindv6only
        masv-proxy --sandbox & trap "kill $!" EXIT
        masv-proxy wait
        masv-proxy wait --url 'http://[::1]:9787'
        echo 1 > /proc/sys/net/ipv6/conf/all/disable_ipv6
        masv-proxy wait"#;
    let setup = Setup::without_upstream()
        .env("MASV_PROXY_ADMIN_LISTEN", "[::]:9787")
        .on_path();
    let finished = finish(&mut setup.command(
        "unshare",
        &["--map-root-user", "--net", "sh", "-ec", script],
    ))
    .await;
    assert_eq!(finished.code, Some(0), "{}", finished.stderr);
}

#[cfg(target_os = "linux")]
#[test]
fn all_addresses_means_ipv4_on_a_kernel_with_no_ipv6() {
    use nix::libc::{AF_INET6, EAFNOSUPPORT, SYS_socket};
    use seccompiler::{BpfProgram, SeccompAction, SeccompCmpArgLen, SeccompCmpOp};
    use seccompiler::{SeccompCondition, SeccompFilter, SeccompRule};

    // The filter holds for one thread, and for the processes that it starts.
    let asks_for_ipv6 = SeccompCondition::new(
        0,
        SeccompCmpArgLen::Dword,
        SeccompCmpOp::Eq,
        AF_INET6 as u64,
    );
    let rules = [(
        SYS_socket,
        vec![SeccompRule::new(vec![asks_for_ipv6.unwrap()]).unwrap()],
    )];
    let refusal = SeccompAction::Errno(EAFNOSUPPORT as u32);
    let machine = std::env::consts::ARCH.try_into().unwrap();
    let filter = SeccompFilter::new(rules.into(), SeccompAction::Allow, refusal, machine).unwrap();
    let without_ipv6 = move || {
        seccompiler::apply_filter(&BpfProgram::try_from(filter).unwrap()).unwrap();
        let runtime = tokio::runtime::Builder::new_current_thread()
            .enable_all()
            .build();
        runtime.unwrap().block_on(async {
            let setup = Setup::without_upstream()
                .env("MASV_PROXY_LISTEN", "[::]:0")
                .config("clients = []");
            let proxy = setup.start().await;
            let port = proxy
                .origin
                .strip_prefix("http://0.0.0.0:")
                .expect(&proxy.origin);
            Client::new(&format!("http://127.0.0.1:{port}"))
                .fetch("/_proxy/healthz")
                .await;
        });
    };
    std::thread::spawn(without_ipv6).join().unwrap();
}
