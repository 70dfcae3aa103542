//! A child process whose output can be waited for.

use std::process::Stdio;

use nix::sys::signal::{Signal, kill};
use nix::unistd::Pid;
use tokio::io::{AsyncBufReadExt, AsyncRead, AsyncWriteExt, BufReader};
use tokio::process::{Child, Command};
use tokio::sync::watch;

use super::{HANG, Setup};

pub const BINARY: &str = env!("CARGO_BIN_EXE_masv-proxy");

/// With none of the developer's own variables, which could hold real credentials.
pub fn command(program: &str) -> Command {
    let mut command = Command::new(program);
    command
        .env_clear()
        .env("PATH", std::env::var_os("PATH").unwrap_or_default())
        .stdin(Stdio::null())
        .kill_on_drop(true);
    command
}

pub struct Finished {
    pub code: Option<i32>,
    pub stdout: String,
    pub stderr: String,
}

pub async fn finish(command: &mut Command) -> Finished {
    let output = tokio::time::timeout(HANG, command.output())
        .await
        .expect("the command hangs")
        .unwrap();
    let text = |bytes: &[u8]| String::from_utf8_lossy(bytes).into_owned();
    Finished {
        code: output.status.code(),
        stdout: text(&output.stdout),
        stderr: text(&output.stderr),
    }
}

pub struct Process {
    child: Child,
    /// Standard output and standard error together.
    lines: watch::Receiver<Vec<String>>,
}

impl Process {
    pub fn spawn(command: &mut Command) -> Self {
        let mut child = command
            .stdout(Stdio::piped())
            .stderr(Stdio::piped())
            .spawn()
            .unwrap_or_else(|error| panic!("{:?}: {error}", command.as_std().get_program()));
        let (sender, lines) = watch::channel(Vec::new());
        tokio::spawn(collect(child.stdout.take().unwrap(), sender.clone()));
        tokio::spawn(collect(child.stderr.take().unwrap(), sender));
        Self { child, lines }
    }

    /// Waits until `count` lines hold `text`, and returns all that do.
    pub async fn lines_with(&self, text: &str, count: usize) -> Vec<String> {
        let matching = |lines: &[String]| {
            lines
                .iter()
                .filter(|line| line.contains(text))
                .cloned()
                .collect::<Vec<_>>()
        };
        let mut lines = self.lines.clone();
        let _ = tokio::time::timeout(HANG, lines.wait_for(|lines| matching(lines).len() >= count))
            .await;
        let found = matching(&self.lines.borrow());
        assert!(
            found.len() >= count,
            "wanted {count} lines with {text:?} in:\n{}",
            self.output()
        );
        found
    }

    pub async fn line_with(&self, text: &str) -> String {
        self.lines_with(text, 1).await.remove(0)
    }

    /// Waits for a line of a JSON log that holds `text`.
    pub async fn json_with(&self, text: &str) -> serde_json::Value {
        let line = self.line_with(text).await;
        serde_json::from_str(&line).expect(&line)
    }

    pub fn output(&self) -> String {
        self.lines.borrow().join("\n")
    }

    #[track_caller]
    pub fn assert_no_warning(&self) {
        let output = self.output();
        assert!(!output.contains("WARN"), "{output}");
    }

    pub fn id(&self) -> u32 {
        self.child.id().unwrap()
    }

    pub fn signal(&self, signal: Signal) {
        kill(Pid::from_raw(self.id().cast_signed()), signal).unwrap();
    }

    /// Returns once all its output has been read too.
    pub async fn exit_code(&mut self) -> Option<i32> {
        let Ok(status) = tokio::time::timeout(HANG, self.child.wait()).await else {
            panic!("the process does not end:\n{}", self.output());
        };
        while self.lines.changed().await.is_ok() {}
        status.unwrap().code()
    }

    pub async fn kill(&mut self) {
        self.child.kill().await.unwrap();
    }

    /// Asks `is_time` as often as it can. Returns false if the process ends before that holds.
    pub async fn runs_until(&mut self, mut is_time: impl AsyncFnMut() -> bool) -> bool {
        let started = std::time::Instant::now();
        while self.child.try_wait().unwrap().is_none() {
            if is_time().await {
                return true;
            }
            assert!(started.elapsed() < HANG, "it hangs: {}", self.output());
            tokio::task::yield_now().await;
        }
        false
    }
}

/// The proxy at a terminal, which `script` provides.
pub struct Terminal {
    pub process: Process,
}

impl Terminal {
    /// `args` are read by a shell.
    pub fn start(setup: &Setup, args: &str) -> Self {
        let mut command = setup.command(
            "script",
            &["-qec", &format!("exec '{BINARY}' {args}"), "/dev/null"],
        );
        Self {
            process: Process::spawn(command.stdin(Stdio::piped())),
        }
    }

    pub async fn press(&mut self, keys: &str) {
        self.process
            .child
            .stdin
            .as_mut()
            .unwrap()
            .write_all(keys.as_bytes())
            .await
            .unwrap();
    }
}

async fn collect(stream: impl AsyncRead + Unpin, lines: watch::Sender<Vec<String>>) {
    let mut stream = BufReader::new(stream).lines();
    while let Ok(Some(line)) = stream.next_line().await {
        lines.send_modify(|lines| lines.push(line));
    }
}

/// The address that a line of output ends with, or names after "on".
pub fn address_in(line: &str) -> String {
    line.split(" on ")
        .last()
        .unwrap()
        .split('"')
        .next()
        .unwrap()
        .to_owned()
}

/// For a server that cannot be told to choose its own.
pub fn free_port() -> u16 {
    std::net::TcpListener::bind("127.0.0.1:0")
        .unwrap()
        .local_addr()
        .unwrap()
        .port()
}

/// Returns an address that no other test uses, so that a shipped port is free on it, also across a restart.
pub fn own_loopback_address() -> std::net::Ipv4Addr {
    [
        127,
        rand::random_range(1..=254),
        rand::random(),
        rand::random_range(1..=254),
    ]
    .into()
}
