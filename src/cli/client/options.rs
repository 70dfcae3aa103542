//! Chooses the proxy that `send` and `get` call.
//!
//! They call the running proxy that a flag or an environment variable names. If none is named, they
//! start a proxy inside their own process.

use std::ffi::OsString;
use std::path::PathBuf;

use super::tls::TlsFiles;
use super::{ClientError, ProxyClient};
use crate::cli::args::ClientArgs;
use crate::cli::exit::Exit;
use crate::cli::launch::{AccessLogDefault, Launch};
use crate::cli::process::{run_on_this_thread, run_on_workers};
use crate::config::{Inputs, LoadedFiles, Locations, Mode};
use crate::{platform, store};

/// Holds what the flags and the variables say about the proxy, before any secret has been read.
pub struct ProxyOptions {
    url: Option<String>,
    tls_files: TlsFiles,
    wants_sandbox: bool,
    /// Holds the flags and the variables from which the command's own proxy loads its settings.
    inputs: Inputs,
    /// Holds the contents of the files that were read to find `locations`. The settings are loaded
    /// from these contents, because a file may be a pipe, which can be read only once.
    files_read: LoadedFiles,
    /// Says where the proxy's secrets and state are on the disk, so that `send` does not upload
    /// them.
    pub locations: Locations,
}

/// Identifies the proxy that the command will call.
pub enum ChosenProxy {
    /// The proxy already runs in another process.
    Running(ProxyClient),
    /// The command starts the proxy itself, with these settings.
    Own(Box<Launch>),
}

impl ProxyOptions {
    /// Combines the flags with the variables. A flag overrides its variable.
    pub fn new(args: &ClientArgs) -> Result<Self, Exit> {
        let url = running_proxy_url(args);
        let has_tls_flag = args.cacert.is_some() || args.cert.is_some() || args.key.is_some();
        if url.is_none() && has_tls_flag {
            return Err(Exit::usage(
                "--cacert, --cert and --key are for a running proxy. Name it with --url",
            ));
        }
        let flag_or_variable =
            |flag: &Option<PathBuf>, name| flag.clone().or(variable(name).map(PathBuf::from));
        let tls_files = TlsFiles {
            cacert: flag_or_variable(&args.cacert, "MASV_PROXY_CACERT"),
            cert: flag_or_variable(&args.cert, "MASV_PROXY_CERT"),
            key: flag_or_variable(&args.key, "MASV_PROXY_KEY"),
        };
        if args.key.is_some() && tls_files.cert.is_none() {
            return Err(Exit::usage(
                "--key needs its certificate. Name that with --cert",
            ));
        }

        let mut inputs = args.proxy.inputs();
        inputs.mode = Mode::InProcess;
        let (mut locations, files_read) = Locations::find(&inputs);
        // The client's private key is a secret too. Without `--key`, it is in the certificate's
        // file.
        let key_file = tls_files.key.clone().or(tls_files.cert.clone());
        locations.secret_files.extend(key_file);
        Ok(Self {
            url,
            tls_files,
            wants_sandbox: args.proxy.sandbox,
            inputs,
            files_read,
            locations,
        })
    }

    /// Returns the directory in which the command keeps its own notes, or `None` if the user has no
    /// such directory.
    pub fn state_directory(&self) -> Option<PathBuf> {
        let configured = self.locations.state_dir.clone();
        configured.or_else(platform::default_state_directory)
    }

    /// Chooses the proxy and reads the secrets that it needs, but starts nothing yet.
    pub fn choose_proxy(self) -> Result<ChosenProxy, Exit> {
        let Some(url) = &self.url else {
            let launch = Launch::prepare(self.inputs, self.wants_sandbox, Some(&self.files_read))?;
            return Ok(ChosenProxy::Own(Box::new(launch)));
        };
        let tls = self.tls_files.load()?;
        ProxyClient::new(url, tls).map(ChosenProxy::Running)
    }
}

/// Returns the URL of the running proxy to call, or `None` if the command must start a proxy.
fn running_proxy_url(args: &ClientArgs) -> Option<String> {
    if let Some(url) = &args.url {
        return Some(url.clone());
    }
    // A flag such as `--sandbox` asks for a proxy of the command's own, and so overrides
    // `MASV_PROXY_URL`. Otherwise a trial with `--sandbox` could reach a real proxy.
    if args.proxy.describes_own_proxy() {
        return None;
    }
    variable("MASV_PROXY_URL").map(|url| url.to_string_lossy().into_owned())
}

/// Returns the value of an environment variable, or `None` if the variable is unset or empty.
fn variable(name: &str) -> Option<OsString> {
    std::env::var_os(name).filter(|value| !value.is_empty())
}

impl ChosenProxy {
    /// Returns the origin to which the proxy forwards. No call reaches that origin.
    pub fn upstream(&self) -> Result<String, ClientError> {
        let client = match self {
            Self::Own(launch) => return Ok(launch.config.settings.upstream.to_string()),
            Self::Running(client) => client,
        };
        let read_status = async { Ok(client.status().await) };
        let reply =
            run_on_this_thread(read_status).map_err(|exit| ClientError::Fatal(exit.message))?;
        Ok(reply?.upstream)
    }

    /// Returns the team that the settings choose for a proxy of the command's own. Returns `None`
    /// if that depends on which client the command is, or on its scope.
    pub fn own_team(&self) -> Option<String> {
        if let Self::Own(launch) = self
            && let [client] = &launch.config.clients[..]
            && !client.is_confined()
        {
            return launch.config.accounts.get(&client.account)?.team_id.clone();
        }
        None
    }

    /// Returns the secrets that the command has loaded for a proxy of its own.
    pub fn secrets(&self) -> Vec<&str> {
        match self {
            Self::Own(launch) => launch.config.secrets().collect(),
            Self::Running(_) => Vec::new(),
        }
    }

    /// Returns whether the command starts a sandbox, which forgets everything when the command
    /// ends.
    pub fn starts_sandbox(&self) -> bool {
        matches!(self, Self::Own(launch) if launch.has_sandbox())
    }

    /// Fails if the command starts its own proxy, and that proxy cannot write its state to the
    /// disk.
    ///
    /// Such a proxy would forget the delivery, so a rerun would deliver the package a second time.
    pub fn require_writable_state(&self) -> Result<(), Exit> {
        let Self::Own(launch) = self else {
            return Ok(());
        };
        let settings = &launch.config.settings;
        let uses_redis = settings.store.is_some();
        // The sandbox delivers nothing for real, and a proxy with Redis keeps its state in Redis,
        // not on the disk.
        if launch.has_sandbox() || uses_redis {
            return Ok(());
        }
        let usage_error = |cause: &str| {
            Exit::usage(format!(
                "Nothing was sent, because a rerun could not know of this delivery and would \
                 repeat it. {cause}"
            ))
        };
        let Some(directory) = store::state_directory(settings, store::DefaultStore::OnDisk) else {
            return Err(usage_error(
                "This user has no home directory to keep state in. Name a directory with \
                 --state-dir",
            ));
        };
        let store = store::configured(settings, &launch.config.store, store::DefaultStore::OnDisk)?;
        run_on_this_thread(async {
            let outcome = store::check_state_directory(&store, &directory).await;
            outcome.map_err(|fault| {
                usage_error(&format!(
                    "The state in {directory:?} cannot be written: {fault}"
                ))
            })
        })
    }

    /// Runs `command` with a client for the proxy, and returns the command's result. If the
    /// command has its own proxy, that proxy is started first and stopped afterwards.
    pub fn run<T>(
        self,
        command: impl AsyncFnOnce(ProxyClient) -> Result<T, Exit>,
    ) -> Result<T, Exit> {
        platform::raise_open_file_limit();
        match self {
            Self::Running(client) => {
                let default_workers = None;
                run_on_workers(default_workers, command(client))
            }
            Self::Own(launch) => run_on_workers(launch.config.settings.workers, async {
                let server = launch.start(AccessLogDefault::Off).await?;
                let outcome = command(ProxyClient::in_process(&server)?).await;
                server.stop().await;
                outcome
            }),
        }
    }
}
