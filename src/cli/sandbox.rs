//! Runs the sandbox, a mock of MASV, either as the `sandbox` command or inside a proxy that has
//! `--sandbox`.

use std::net::{Ipv4Addr, SocketAddr, TcpListener};
use std::sync::Arc;

use super::args::SandboxArgs;
use super::exit::Exit;
use super::process::{print, run_on_workers};
use crate::config::{self, Account, Inputs};
use crate::platform::{self, Signals};
use crate::sandbox::{self, seed};

/// Tells the user that the sandbox, and not MASV, is answering.
pub(super) const NOTICE: &str = "This is the sandbox, a mock of MASV. Nothing reaches MASV, and \
    all data is gone when it stops.";

/// Says who may connect to a sandbox.
#[derive(Clone, Copy)]
pub(super) enum Audience {
    Anyone,
    /// Only processes of the user who runs the sandbox may connect.
    OwnUser,
}

/// Holds a sandbox whose port is bound, but which does not serve yet. Binding comes first, so that
/// the proxy's settings can name the sandbox's address.
pub(super) struct Sandbox {
    listener: TcpListener,
    address: SocketAddr,
    /// Overrides the lifetime of the tokens that the sandbox issues.
    pub token_seconds: Option<u32>,
}

impl Sandbox {
    fn bind(address: SocketAddr) -> Result<Self, Exit> {
        let try_bind = || {
            let listener = TcpListener::bind(address)?;
            listener.set_nonblocking(true)?;
            std::io::Result::Ok(Self {
                address: listener.local_addr()?,
                listener,
                token_seconds: None,
            })
        };
        try_bind().map_err(|error| {
            Exit::failed(format!(
                "the sandbox cannot listen on {address}: {error}. Choose another address with \
                 --listen"
            ))
        })
    }

    /// Binds a sandbox to a free local port. Changes `inputs`, from which the proxy's settings are
    /// made, so that the proxy calls that sandbox in place of MASV. The proxy then uses the
    /// credentials of the sandbox's sample user.
    pub fn embed(inputs: &mut Inputs) -> Result<Self, Exit> {
        let sandbox = Self::bind((Ipv4Addr::LOCALHOST, 0).into())?;
        let account = Account {
            api_key: Some(seed::API_KEY.into()),
            login: Some(config::Login {
                email: seed::EMAIL.into(),
                password: seed::PASSWORD.into(),
            }),
            team_id: Some(seed::TEAM.into()),
            // This map stays empty, because none of these credentials comes from a setting.
            secret_settings: Default::default(),
        };
        let url = format!("http://{}", sandbox.address);
        let origin = url.parse().map_err(Exit::failed)?;
        inputs.sandbox = Some((origin, account));
        Ok(sandbox)
    }

    /// Starts serving in a background task.
    pub fn spawn(
        self,
        tls: Option<Arc<rustls::ServerConfig>>,
        audience: Audience,
    ) -> Result<(), Exit> {
        let listener = tokio::net::TcpListener::from_std(self.listener).map_err(Exit::failed)?;
        let may_connect = move |stream: &tokio::net::TcpStream| match audience {
            Audience::Anyone => true,
            Audience::OwnUser => platform::check_own_user(stream).is_ok(),
        };
        tokio::spawn(sandbox::serve(
            listener,
            tls,
            self.token_seconds,
            may_connect,
        ));
        Ok(())
    }
}

/// Runs the sandbox alone, until a signal stops it. Returns the exit code.
pub(super) fn sandbox(args: SandboxArgs) -> Result<u8, Exit> {
    // clap makes sure that the two flags are given together or not at all.
    let tls = match (args.tls_cert, args.tls_key) {
        (Some(cert), Some(key)) => Some(config::sandbox_tls_config(cert, key)?),
        _ => None,
    };
    let mut sandbox = Sandbox::bind(args.listen)?;
    sandbox.token_seconds = args.token_life;
    let scheme = if tls.is_some() { "https" } else { "http" };
    let origin = format!("{scheme}://{}", sandbox.address);
    let default_worker_count = None;
    run_on_workers(default_worker_count, async {
        let mut signals = Signals::new().map_err(Exit::failed)?;
        sandbox.spawn(tls, Audience::Anyone)?;
        let key = seed::API_KEY;
        let team = seed::TEAM;
        print(&format!(
            "{NOTICE}\nIt is listening on {origin}\n\n\
             Call it as you would call MASV:\n\n  \
             curl -H 'X-API-KEY: {key}' {origin}/v1.1/teams/{team}/packages\n\n\
             Or put the proxy in front of it:\n\n  \
             MASV_API_KEY={key} masv-proxy --upstream {origin}\n\n\
             Its login is {} with the password {}.\n",
            seed::EMAIL,
            seed::PASSWORD
        ));
        signals.next().await;
        Ok(0)
    })
}
