//! Which proxy `send` and `get` call: the one that their flags or variables name, or else one of their own.

use std::num::NonZeroUsize;
use std::path::PathBuf;

use clap::Args;

use super::{ProxyClient, tls};
use crate::cli::args::ProxyArgs;
use crate::cli::exit::Exit;
use crate::cli::launch::Launch;
use crate::cli::process::run_on;
use crate::config::{Files, Inputs, Locations, Mode};
use crate::{platform, store};

#[derive(Args)]
#[command(next_help_heading = "The proxy")]
pub struct ClientArgs {
    /// Call this running proxy, as http://HOST:PORT or unix:PATH [variable: MASV_PROXY_URL] [default: start one with the flags below]
    #[arg(long, conflicts_with_all = ["sandbox", "upstream", "config", "state_dir", "store"])]
    url: Option<String>,
    /// Trust only these certificate authorities for --url, as PEM [variable: MASV_PROXY_CACERT]
    #[arg(long, value_name = "FILE")]
    cacert: Option<PathBuf>,
    /// A client certificate for --url, as PEM [variable: MASV_PROXY_CERT]
    #[arg(long, value_name = "FILE")]
    cert: Option<PathBuf>,
    /// The certificate's key, as PEM [variable: MASV_PROXY_KEY] [default: in the file of --cert]
    #[arg(long, value_name = "FILE")]
    key: Option<PathBuf>,
    #[command(flatten)]
    pub proxy: ProxyArgs,
}

/// The flags and the variables together. No secret has been read yet.
pub struct ProxyOptions {
    url: Option<String>,
    cacert: Option<PathBuf>,
    cert: Option<PathBuf>,
    key: Option<PathBuf>,
    wants_sandbox: bool,
    inputs: Inputs,
    files_read: Files,
    pub locations: Locations,
}

/// A proxy that is ready to be called.
pub enum ChosenProxy {
    Running(ProxyClient),
    Own(Box<Launch>),
}

impl ClientArgs {
    pub fn options(&self) -> Result<ProxyOptions, Exit> {
        let variable = |name| std::env::var_os(name).filter(|value| !value.is_empty());
        // Flags win, so `--sandbox` never reaches the gateway that a variable names.
        let url_variable = variable("MASV_PROXY_URL").filter(|_| !self.proxy.describes_own_proxy());
        let url = self
            .url
            .clone()
            .or(url_variable.map(|url| url.to_string_lossy().into_owned()));
        if url.is_none() && (self.cacert.is_some() || self.cert.is_some() || self.key.is_some()) {
            return Err(Exit::usage(
                "--cacert, --cert and --key are for a running proxy. Name it with --url",
            ));
        }
        let file =
            |flag: &Option<PathBuf>, name| flag.clone().or(variable(name).map(PathBuf::from));
        let cacert = file(&self.cacert, "MASV_PROXY_CACERT");
        let cert = file(&self.cert, "MASV_PROXY_CERT");
        let key = file(&self.key, "MASV_PROXY_KEY");
        if self.key.is_some() && cert.is_none() {
            return Err(Exit::usage(
                "--key needs its certificate. Name that with --cert",
            ));
        }

        let mut inputs = self.proxy.inputs();
        inputs.mode = Mode::InProcess;
        let (mut locations, files_read) = Locations::find(&inputs);
        locations.secret_files.extend(key.clone().or(cert.clone()));
        Ok(ProxyOptions {
            url,
            cacert,
            cert,
            key,
            wants_sandbox: self.proxy.sandbox,
            inputs,
            files_read,
            locations,
        })
    }
}

impl ProxyOptions {
    /// Reads the secrets that the proxy needs, and starts nothing yet.
    pub fn choose(self) -> Result<ChosenProxy, Exit> {
        let Some(url) = &self.url else {
            let launch = Launch::prepare(self.inputs, self.wants_sandbox, Some(&self.files_read))?;
            return Ok(ChosenProxy::Own(Box::new(launch)));
        };
        let tls = tls::config(
            self.cacert.as_deref(),
            self.cert.as_deref(),
            self.key.as_deref(),
        )?;
        ProxyClient::new(url, tls).map(ChosenProxy::Running)
    }
}

impl ChosenProxy {
    /// Refuses a proxy of the command's own that would forget its deliveries, and so would repeat them.
    pub fn require_state(&self) -> Result<(), Exit> {
        let Self::Own(launch) = self else {
            return Ok(());
        };
        let settings = &launch.config.settings;
        if launch.has_sandbox() || settings.store.is_some() {
            return Ok(());
        }
        let refusal = |cause: &str| {
            Exit::usage(format!(
                "Nothing was sent, because a rerun could not know of this delivery and would repeat it. {cause}"
            ))
        };
        let directory = store::state_directory(settings, false).ok_or_else(|| {
            refusal("This user has no home directory to keep state in. Name a directory with --state-dir")
        })?;
        let store = store::configured(settings, &launch.config.store, false)?;
        run_on(Some(NonZeroUsize::MIN), async {
            let outcome = store::check_state_directory(&store, &directory).await;
            outcome.map(|()| 0).map_err(|fault| {
                refusal(&format!(
                    "The state in {directory:?} cannot be written: {fault}"
                ))
            })
        })?;
        Ok(())
    }

    pub fn run(
        self,
        command: impl AsyncFnOnce(ProxyClient) -> Result<u8, Exit>,
    ) -> Result<u8, Exit> {
        platform::raise_open_file_limit();
        match self {
            Self::Running(client) => run_on(None, command(client)),
            Self::Own(launch) => run_on(launch.config.settings.workers, async {
                let server = launch.start(false).await?;
                let outcome = command(ProxyClient::in_process(&server)?).await;
                server.stop().await;
                outcome
            }),
        }
    }
}
