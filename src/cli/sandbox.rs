//! Running the sandbox, alone or inside the proxy.

use std::net::{Ipv4Addr, SocketAddr, TcpListener};
use std::sync::Arc;

use super::args::SandboxArgs;
use super::exit::Exit;
use super::process::{print, run_on};
use crate::config::{self, Account, Inputs};
use crate::platform::{self, Signals};
use crate::sandbox::{self, seed};

pub(super) const NOTICE: &str = "This is the sandbox, a mock of MASV. Nothing reaches MASV, and all data is gone when it stops.";

/// Who may connect to a sandbox.
#[derive(Clone, Copy)]
pub(super) enum Audience {
    Anyone,
    OwnUser,
}

/// A sandbox that has its port, and does not serve yet.
pub(super) struct Sandbox {
    listener: TcpListener,
    address: SocketAddr,
    pub token_seconds: Option<u32>,
}

impl Sandbox {
    fn bind(address: SocketAddr) -> Result<Self, Exit> {
        let bound = || {
            let listener = TcpListener::bind(address)?;
            listener.set_nonblocking(true)?;
            std::io::Result::Ok(Self {
                address: listener.local_addr()?,
                listener,
                token_seconds: None,
            })
        };
        bound().map_err(|error| {
            Exit::failed(format!(
                "the sandbox cannot listen on {address}: {error}. Choose another address with --listen"
            ))
        })
    }

    /// Points `inputs` at a new sandbox, if one is wanted.
    pub fn embed(is_wanted: bool, inputs: &mut Inputs) -> Result<Option<Self>, Exit> {
        if !is_wanted {
            return Ok(None);
        }
        let sandbox = Self::bind((Ipv4Addr::LOCALHOST, 0).into())?;
        let account = Account {
            api_key: Some(seed::API_KEY.into()),
            login: Some(config::Login {
                email: seed::EMAIL.into(),
                password: seed::PASSWORD.into(),
            }),
            team_id: Some(seed::TEAM.into()),
            sources: Default::default(),
        };
        inputs.sandbox = Some((
            format!("http://{}", sandbox.address)
                .parse()
                .map_err(Exit::failed)?,
            account,
        ));
        Ok(Some(sandbox))
    }

    pub fn spawn(
        self,
        tls: Option<Arc<rustls::ServerConfig>>,
        audience: Audience,
    ) -> Result<(), Exit> {
        let listener = tokio::net::TcpListener::from_std(self.listener).map_err(Exit::failed)?;
        let admits = move |stream: &tokio::net::TcpStream| match audience {
            Audience::Anyone => true,
            Audience::OwnUser => platform::check_own_user(stream).is_ok(),
        };
        tokio::spawn(sandbox::serve(listener, tls, self.token_seconds, admits));
        Ok(())
    }
}

pub(super) fn sandbox(args: SandboxArgs) -> Result<u8, Exit> {
    let tls = args
        .tls_cert
        .zip(args.tls_key)
        .map(|(cert, key)| config::server_config(cert, key))
        .transpose()?;
    let mut sandbox = Sandbox::bind(args.listen)?;
    sandbox.token_seconds = args.token_life;
    let origin = format!(
        "{}://{}",
        if tls.is_some() { "https" } else { "http" },
        sandbox.address
    );
    run_on(None, async {
        let mut signals = Signals::new().map_err(Exit::failed)?;
        sandbox.spawn(tls, Audience::Anyone)?;
        let key = seed::API_KEY;
        let team = seed::TEAM;
        print(&format!(
            "{NOTICE}\nIt is listening on {origin}\n\nCall it as you would call MASV:\n\n  curl -H 'X-API-KEY: \
             {key}' {origin}/v1.1/teams/{team}/packages\n\nOr put the proxy in front of it:\n\n  MASV_API_KEY={key} \
             masv-proxy --upstream {origin}\n\nIts login is {} with the password {}.\n",
            seed::EMAIL,
            seed::PASSWORD
        ));
        signals.next().await;
        Ok(0)
    })
}
