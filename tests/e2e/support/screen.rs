//! A command on a pseudo-terminal, whose output can be waited for before a line has ended.

use std::process::Stdio;

use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::process::{Child, ChildStdin, ChildStdout};

use super::HANG;
use super::process::{BINARY, command};
use super::rig::Rig;

pub struct Screen {
    script: Child,
    keys: ChildStdin,
    output: ChildStdout,
    shown: Vec<u8>,
}

impl Screen {
    /// `args` are read by a shell.
    pub fn start(rig: &Rig, args: &str) -> Self {
        let url = match &rig.proxy {
            Some(proxy) => format!("--url {}", proxy.origin),
            None => String::new(),
        };
        let line = format!("stty -echo cols 80 rows 24; {BINARY} {args} {url}");
        let with_variables = rig.setup.command("", &[]);
        let variables = with_variables.as_std().get_envs();
        let mut script = command("script")
            .envs(variables.map(|(name, value)| (name, value.unwrap())))
            .env("TERM", "xterm")
            .args(["-qec", &line, "/dev/null"])
            .current_dir(rig.setup.path(""))
            .stdin(Stdio::piped())
            .stdout(Stdio::piped())
            .spawn()
            .unwrap();
        Self {
            keys: script.stdin.take().unwrap(),
            output: script.stdout.take().unwrap(),
            script,
            shown: Vec::new(),
        }
    }

    fn text(&self) -> String {
        String::from_utf8_lossy(&self.shown).into_owned()
    }

    pub async fn wait_for(&mut self, text: &str) {
        let read_until_shown = async {
            while !self.text().contains(text) {
                if self.output.read_buf(&mut self.shown).await.unwrap() == 0 {
                    break;
                }
            }
        };
        let _ = tokio::time::timeout(HANG, read_until_shown).await;
        assert!(self.text().contains(text), "no {text:?} in {}", self.text());
    }

    pub async fn enter(&mut self, line: &str) {
        let keys = format!("{line}\n");
        self.keys.write_all(keys.as_bytes()).await.unwrap();
    }

    /// Waits for the command to succeed, and returns all that it has shown.
    pub async fn succeed(mut self) -> String {
        self.output.read_to_end(&mut self.shown).await.unwrap();
        let status = self.script.wait().await.unwrap();
        assert!(status.success(), "{}", self.text());
        self.text()
    }
}
