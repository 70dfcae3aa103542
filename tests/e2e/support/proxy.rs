//! A proxy process, with a directory of its own.

use std::collections::BTreeMap;
use std::ops::Deref;
use std::sync::Arc;

use tempfile::TempDir;
use tokio::process::Command;

use super::process::{BINARY, Finished, Process, address_in, command, finish};
use super::{Client, eventually};

#[derive(Clone)]
pub struct Setup {
    program: String,
    directory: Arc<TempDir>,
    variables: BTreeMap<String, String>,
    args: Vec<String>,
}

pub struct Proxy {
    pub process: Process,
    pub setup: Setup,
    client: Client,
}

impl Setup {
    /// The upstream is always named, so that no test can reach the real API.
    pub fn new(upstream: &str) -> Self {
        let setup = Self {
            program: BINARY.into(),
            directory: TempDir::new().unwrap().into(),
            variables: BTreeMap::new(),
            args: Vec::new(),
        };
        let home = setup.path("");
        setup
            .env("MASV_PROXY_UPSTREAM", upstream)
            .env("MASV_PROXY_LISTEN", "127.0.0.1:0")
            .env("HOME", &home)
            .env("MASV_API_KEY", "sandbox-api-key")
    }

    /// For tests in which nothing may answer.
    pub fn without_upstream() -> Self {
        Self::new("http://127.0.0.1:1")
    }

    /// Another build in place of the one that cargo made for the tests.
    pub fn program(self, path: &str) -> Self {
        Self {
            program: path.into(),
            ..self
        }
    }

    pub fn env(mut self, name: &str, value: &str) -> Self {
        self.variables.insert(name.into(), value.into());
        self
    }

    pub fn args(mut self, args: &[&str]) -> Self {
        self.args.extend(args.iter().map(ToString::to_string));
        self
    }

    pub fn json_log(self) -> Self {
        self.env("MASV_PROXY_LOG_FORMAT", "json")
    }

    /// Lets a shell find `masv-proxy` by its name.
    pub fn on_path(self) -> Self {
        let programs = std::path::Path::new(BINARY).parent().unwrap().display();
        self.env(
            "PATH",
            &format!("{programs}:{}", std::env::var("PATH").unwrap()),
        )
    }

    pub fn with_login(self) -> Self {
        self.env("MASV_EMAIL", "sandbox@example.com")
            .env("MASV_PASSWORD", "sandbox-password")
    }

    pub fn password_only(self) -> Self {
        self.with_login().env("MASV_API_KEY", "")
    }

    /// Gives the API key in the file `key`.
    pub fn with_key_file(self) -> Self {
        let file = self.write("key", "sandbox-api-key");
        self.env("MASV_API_KEY", "").env("MASV_API_KEY_FILE", &file)
    }

    /// Gives the password in the file `password`, and no API key.
    pub fn with_password_file(self) -> Self {
        let file = self.write("password", "sandbox-password");
        self.password_only()
            .env("MASV_PASSWORD", "")
            .env("MASV_PASSWORD_FILE", &file)
    }

    pub fn config(self, text: &str) -> Self {
        let path = self.write("config.toml", text);
        self.env("MASV_PROXY_CONFIG", &path)
    }

    /// Clients that tests tell apart with `Proxy::as_client`: the first is at 192.0.2.1, and so on.
    pub fn clients(self, clients: &[(&str, &str)], more: &str) -> Self {
        let entry = |(index, (name, settings)): (usize, &(&str, &str))| {
            format!(
                "[[clients]]\nname = {name:?}\nfrom = [\"192.0.2.{}\"]\n{settings}\n",
                index + 1
            )
        };
        self.config(&format!(
            "trusted_proxies = [\"127.0.0.1\"]\n{more}\n{}",
            clients.iter().enumerate().map(entry).collect::<String>()
        ))
    }

    pub fn path(&self, name: &str) -> String {
        self.directory
            .path()
            .join(name)
            .to_str()
            .unwrap()
            .to_owned()
    }

    pub fn write(&self, name: &str, content: impl AsRef<[u8]>) -> String {
        std::fs::write(self.path(name), content).unwrap();
        self.path(name)
    }

    pub fn command(&self, program: &str, first_args: &[&str]) -> Command {
        let mut command = command(program);
        command
            .args(first_args)
            .args(&self.args)
            .envs(&self.variables)
            .current_dir(self.directory.path());
        command
    }

    pub async fn finish(&self, first_args: &[&str]) -> Finished {
        finish(&mut self.command(&self.program, first_args)).await
    }

    pub fn spawn(&self, first_args: &[&str]) -> Process {
        Process::spawn(&mut self.command(&self.program, first_args))
    }

    pub async fn start(&self) -> Proxy {
        self.start_with(self.command(&self.program, &[])).await
    }

    pub async fn start_with(&self, mut command: Command) -> Proxy {
        let process = Process::spawn(&mut command);
        let client = Client::new(&address_in(&process.line_with("listening on").await));
        Proxy {
            process,
            setup: self.clone(),
            client,
        }
    }

    pub async fn ready(&self) -> Proxy {
        let proxy = self.start().await;
        proxy.process.line_with("the credential works").await;
        proxy
    }
}

impl Proxy {
    /// `number` counts from 1 through the list given to `Setup::clients`.
    pub fn as_client(&self, number: usize) -> Client {
        self.with("x-forwarded-for", &format!("192.0.2.{number}"))
    }

    /// Stops it with SIGTERM, so that its logs are whole.
    pub async fn stop(&mut self) {
        self.process.signal(nix::sys::signal::Signal::SIGTERM);
        assert_eq!(self.process.exit_code().await, Some(0));
    }

    /// `kill -9`, and a new process on the same state.
    pub async fn crash_and_restart(&mut self) {
        self.process.kill().await;
        *self = self.setup.ready().await;
    }

    /// The sum of the series whose line holds `text`.
    pub async fn metric(&self, text: &str) -> f64 {
        let metrics = self.get("/_proxy/metrics").await.text();
        let series = metrics
            .lines()
            .filter(|line| !line.starts_with('#') && line.contains(text));
        series
            .map(|line| line.rsplit(' ').next().unwrap().parse::<f64>().unwrap())
            .sum()
    }

    pub async fn wait_until_ready(&self) {
        eventually("readiness", async || {
            self.get("/_proxy/readyz").await.status == 200
        })
        .await;
    }
}

impl Deref for Proxy {
    type Target = Client;

    fn deref(&self) -> &Client {
        &self.client
    }
}
