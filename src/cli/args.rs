//! Defines the command line: every subcommand and every flag.
//!
//! clap turns the doc comments of its structs, fields and variants into the text of `--help`, so
//! notes for developers on those items are plain comments.
//!
//! Some structs also derive `Serialize`. A flag that is serialized overrides the setting of the
//! same name, and is validated in the same way as a value from the settings file. That is why such
//! a flag is often a plain `String` here. `#[serde(skip)]` marks a flag that has no matching
//! setting. It also marks a nested struct, whose `inputs` method is called separately.

mod transfer;

use std::ffi::OsString;
use std::net::SocketAddr;
use std::path::PathBuf;
use std::time::Duration;

use clap::builder::NonEmptyStringValueParser;
use clap::{Args, Parser, Subcommand};
use serde::Serialize;

use crate::config::{Inputs, LogFormat, LogLevel};
use crate::usage::Month;
pub use transfer::{ClientArgs, GetArgs, SendArgs};

/// Ends the help of `serve`, which is also the program's default command.
const SERVE_HELP: &str = "\
Credentials are never flags. Set MASV_API_KEY, or MASV_EMAIL and MASV_PASSWORD, or both;
each also as ..._FILE.

Examples:
  masv-proxy --sandbox
  MASV_API_KEY=... masv-proxy
  MASV_API_KEY_FILE=key.txt masv-proxy --listen 0.0.0.0:8787 --allow 192.168.1.0/24

Exit codes: 0 stopped by a signal, 1 cannot listen, 2 wrong flags or settings";

/// A local authenticating reverse proxy for the MASV API: clients call it with no credentials
#[derive(Parser)]
#[command(version, args_conflicts_with_subcommands = true, after_help = SERVE_HELP)]
pub struct Cli {
    #[command(subcommand)]
    pub command: Option<Command>,
    #[command(flatten)]
    pub serve: ServeArgs,
}

#[derive(Subcommand)]
pub enum Command {
    /// Run the proxy (the default)
    #[command(after_help = SERVE_HELP)]
    Serve(ServeArgs),
    /// Send files and folders as one package, and continue if it was interrupted
    Send(Box<SendArgs>),
    /// Fetch a package, or each new one in the inbox, into a folder
    Get(GetArgs),
    /// Check the settings, and test the proxy's assumptions against the account; read-only without --write
    #[command(after_help = "Examples:\n  \
        MASV_API_KEY=... masv-proxy check --write\n  \
        masv-proxy check --offline --no-secrets --strict --config gateway.toml\n\n\
        Exit codes: 0 the proxy can run, 1 it cannot or --strict found a warning, \
        2 wrong flags or settings,\n\
        130 --write was interrupted")]
    Check(CheckArgs),
    /// Run a command with a proxy of its own, which it finds in MASV_BASE_URL
    #[command(after_help = "Examples:\n  \
        masv-proxy run --sandbox -- sh -c 'curl \"$MASV_BASE_URL/v1/teams\"'\n  \
        masv-proxy run --sandbox --token-life 2s -- npm test\n  \
        masv-proxy run --intercept -- python3 old_uploader.py\n\n\
        Exit codes: the command's own, 128 + N if signal N ended it, 127 not found, \
        126 not executable,\n\
        2 wrong flags or settings")]
    Run(RunArgs),
    /// Wait until a proxy is ready
    #[command(after_help = "Example:\n  \
        masv-proxy wait --url http://127.0.0.1:8787 --timeout 10s\n\n\
        Exit codes: 0 ready, 1 not ready in time, 2 wrong flags")]
    Wait(WaitArgs),
    /// Show which token a call gets, which role it needs, and whether a client may make it
    #[command(after_help = "Examples:\n  \
        masv-proxy explain GET /v1/packages/PACKAGE/files\n  \
        masv-proxy explain --config gateway.toml --client ingest DELETE /v1/packages/PACKAGE\n\n\
        Exit codes: 0 explained or allowed, 1 refused, 2 unknown client, \
        wrong settings or an invalid call")]
    Explain(ExplainArgs),
    /// List the routes that the proxy knows, each with its token and its least role
    #[command(after_help = "Examples:\n  \
        masv-proxy routes transfer\n  \
        masv-proxy routes --json\n\n\
        Exit codes: 0 printed, 2 wrong flags or settings")]
    Routes(RoutesArgs),
    /// Print the root certificate that apps must trust under --intercept
    #[command(after_help = "Example:\n  \
        masv-proxy ca --config gateway.toml > ca.pem\n\n\
        Exit codes: 0 printed, 1 the store fails, 2 wrong flags or settings")]
    Ca(StoreCommandArgs),
    /// Print the bytes that each client has downloaded, been granted and uploaded in a month
    #[command(after_help = "Example:\n  \
        masv-proxy usage --config gateway.toml --month 2026-12 --csv\n\n\
        Exit codes: 0 printed, 1 the store fails, 2 wrong flags or settings")]
    Usage(UsageArgs),
    /// Run the sandbox, a mock of MASV, to test against without an account
    #[command(after_help = "Example:\n  \
        masv-proxy sandbox --listen 127.0.0.1:8788\n\n\
        Exit codes: 0 stopped by a signal, 1 cannot listen, 2 wrong flags")]
    Sandbox(SandboxArgs),
    /// Print a completion script for a shell
    #[command(after_help = "Example:\n  source <(masv-proxy completions bash)")]
    Completions { shell: clap_complete::Shell },
    /// Write the man pages into a directory
    #[command(after_help = "Example:\n  masv-proxy man ~/.local/share/man/man1")]
    Man { directory: PathBuf },
}

// This flag belongs to every command that reads the settings.
#[derive(Args)]
pub struct ConfigArg {
    /// A TOML file of settings [variable: MASV_PROXY_CONFIG]
    #[arg(long, value_name = "FILE")]
    config: Option<PathBuf>,
}

// These flags say where the proxy keeps its state.
#[derive(Args, Serialize)]
struct StoreArgs {
    /// Where to keep the state, such as tokens that MASV gives only once [default: ~/.local/state/masv-proxy]
    #[arg(long, value_name = "DIR", value_parser = NonEmptyStringValueParser::new())]
    state_dir: Option<String>,
    /// Keep the state in Redis instead (redis://... or rediss://...); needs MASV_PROXY_STORE_KEY
    #[arg(long, value_name = "URL")]
    store: Option<String>,
}

// These flags belong to every command that can start a proxy.
#[derive(Args, Serialize)]
pub struct ProxyArgs {
    #[command(flatten)]
    #[serde(skip)]
    config: ConfigArg,
    // The help text is not a doc comment, because rustdoc would warn about the bare URL.
    #[arg(
        long,
        value_name = "ORIGIN",
        help = "Where MASV is [default: https://api.massive.app]"
    )]
    upstream: Option<String>,
    /// More certificate authorities to trust for the upstream, as PEM
    #[arg(long, value_name = "FILE")]
    upstream_ca: Option<String>,
    /// Use the built-in sandbox, a mock of MASV which needs no account
    #[arg(long, conflicts_with_all = ["upstream", "upstream_ca"])]
    #[serde(skip)]
    pub sandbox: bool,
    /// Also serve apps in which MASV's URL cannot be changed, as their HTTPS_PROXY or on a tls: listener
    #[arg(long)]
    intercept: bool,
    #[command(flatten)]
    #[serde(flatten)]
    store: StoreArgs,
    /// Threads that serve requests [default: one for each core, up to 4]
    #[arg(long, value_name = "N")]
    workers: Option<String>,
    /// Log each request to standard error [default: on; off for run]
    #[arg(long, value_parser = ["on", "off"], default_value_if("quiet", "true", "off"))]
    access_log: Option<String>,
    /// The form of log lines [default: text]
    #[arg(long)]
    log_format: Option<LogFormat>,
    /// The least severe messages to log; the access log is separate [default: info; warn for run]
    #[arg(
        long,
        value_name = "LEVEL",
        ignore_case = true,
        default_value_if("quiet", "true", "warn")
    )]
    log_level: Option<LogLevel>,
    /// Print only warnings and errors: short for --log-level warn --access-log off
    #[arg(long, short, conflicts_with = "log_level")]
    #[serde(skip)]
    pub quiet: bool,
}

#[derive(Args, Serialize)]
pub struct ServeArgs {
    /// IP:PORT, tls:IP:PORT or unix:PATH; repeatable [default: 127.0.0.1:8787]
    #[arg(long, value_name = "ADDR")]
    listen: Vec<String>,
    /// Let this network call, with the role manage; repeatable
    #[arg(long, value_name = "CIDR", value_delimiter = ',')]
    allow: Vec<String>,
    /// A further address that serves only probes, metrics and the status page
    #[arg(long, value_name = "ADDR")]
    admin_listen: Option<String>,
    #[command(flatten)]
    #[serde(skip)]
    pub proxy: ProxyArgs,
}

#[derive(Args)]
#[expect(
    clippy::struct_excessive_bools,
    reason = "Each bool is an independent flag of the command line."
)]
pub struct CheckArgs {
    /// Check the settings alone, with no network
    #[arg(long)]
    pub offline: bool,
    /// Read no secret or certificate and run no secret's command, as in CI
    #[arg(long, requires = "offline")]
    pub no_secrets: bool,
    /// Exit with 1 on a warning too
    #[arg(long)]
    pub strict: bool,
    /// Print JSON instead of a table
    #[arg(long)]
    pub json: bool,
    #[command(flatten)]
    pub write: WriteArgs,
    #[command(flatten)]
    pub serve: ServeArgs,
}

// These flags control the test upload that `check --write` makes.
#[derive(Args)]
pub struct WriteArgs {
    /// Also send a small package with no recipient, fetch 3 KiB of it, and delete it
    #[arg(long, conflicts_with = "offline")]
    pub write: bool,
    /// Also upload into this portal [variable for its access code: MASV_ACCESS_CODE]
    #[arg(long, value_name = "SUBDOMAIN", requires = "write", value_parser = transfer::portal_subdomain)]
    pub portal: Option<String>,
    /// Also start and cancel a transfer of 1 KiB to this cloud connection
    #[arg(long, value_name = "ID", requires = "write")]
    pub cloud_connection: Option<String>,
    /// The account to write to, if the settings have several
    #[arg(long, value_name = "NAME", requires = "write")]
    pub account: Option<String>,
}

#[derive(Args)]
pub struct RunArgs {
    #[command(flatten)]
    pub proxy: ProxyArgs,
    /// Make the sandbox's tokens expire after this time, such as 2s
    #[arg(long, value_name = "TIME", requires = "sandbox", value_parser = token_seconds)]
    pub token_life: Option<u32>,
    /// The command and its arguments
    #[arg(required = true, trailing_var_arg = true, value_name = "CMD")]
    pub command: Vec<OsString>,
}

#[derive(Args)]
pub struct WaitArgs {
    /// The proxy, as http://HOST:PORT or unix:PATH [default: where the settings make it listen]
    #[arg(long)]
    pub url: Option<String>,
    /// How long to keep trying
    #[arg(long, default_value = "30s", value_parser = humantime::parse_duration)]
    pub timeout: Duration,
    #[command(flatten)]
    pub config: ConfigArg,
}

#[derive(Args)]
pub struct ExplainArgs {
    /// Such as GET or POST
    pub method: String,
    /// Such as /v1/packages/PACKAGE/files, or a whole URL
    pub path: String,
    /// Also say whether this client may make the call, and which rule decides
    #[arg(long, value_name = "NAME")]
    pub client: Option<String>,
    #[command(flatten)]
    pub config: ConfigArg,
}

#[derive(Args)]
pub struct RoutesArgs {
    /// List only the routes that have all of these words
    #[arg(value_name = "WORD")]
    pub words: Vec<String>,
    /// Print JSON instead of a table
    #[arg(long)]
    pub json: bool,
    #[command(flatten)]
    pub config: ConfigArg,
}

#[derive(Args)]
pub struct UsageArgs {
    /// Such as 2026-12 [default: this month, in UTC]
    #[arg(long)]
    pub month: Option<Month>,
    /// Print CSV, in bytes
    #[arg(long, conflicts_with = "json")]
    pub csv: bool,
    /// Print JSON, in bytes
    #[arg(long)]
    pub json: bool,
    #[command(flatten)]
    pub store: StoreCommandArgs,
}

/// How a command finds what a proxy has stored.
#[derive(Args)]
pub struct StoreCommandArgs {
    #[command(flatten)]
    config: ConfigArg,
    #[command(flatten)]
    store: StoreArgs,
    /// Accepted so that the proxy's own flags can be repeated
    #[arg(long, hide = true)]
    intercept: bool,
}

#[derive(Args)]
pub struct SandboxArgs {
    /// Where to listen
    #[arg(long, value_name = "ADDR", default_value = "127.0.0.1:8788")]
    pub listen: SocketAddr,
    /// Serve HTTPS and HTTP/2 with this certificate, as PEM
    #[arg(long, value_name = "FILE", requires = "tls_key")]
    pub tls_cert: Option<PathBuf>,
    /// The certificate's key, as PEM
    #[arg(long, value_name = "FILE", requires = "tls_cert")]
    pub tls_key: Option<PathBuf>,
    /// Make tokens expire after this time, such as 2s
    #[arg(long, value_name = "TIME", value_parser = token_seconds)]
    pub token_life: Option<u32>,
}

/// Parses `--token-life` as whole seconds, because a token's `exp` claim has no fractions.
fn token_seconds(text: &str) -> Result<u32, &'static str> {
    const ADVICE: &str = "give whole seconds or more, with a unit, as in 2s or 5m";
    let life = humantime::parse_duration(text).map_err(|_| ADVICE)?;
    if life.is_zero() || life.subsec_nanos() != 0 {
        return Err(ADVICE);
    }
    u32::try_from(life.as_secs()).map_err(|_| ADVICE)
}

impl ConfigArg {
    /// Returns the sources of settings: the `--config` file and the `MASV_` environment variables.
    pub fn inputs(&self) -> Inputs {
        let variables = std::env::vars_os()
            .filter_map(|(name, value)| Some((name.into_string().ok()?, value)))
            .filter(|(name, _)| name.starts_with("MASV_"))
            .collect();
        Inputs {
            file: self.config.clone(),
            variables,
            ..Inputs::default()
        }
    }
}

/// Adds to `inputs` each flag of `args` that the user has given.
fn with_flags(mut inputs: Inputs, args: impl Serialize) -> Inputs {
    let flags = toml::Table::try_from(args).expect("flags are text, lists and switches");
    for (name, value) in flags {
        // A switch that was not given is serialized as `false`, and a list that was not given as
        // `[]`. Such values must not override the settings file.
        let is_absent_switch = value.as_bool() == Some(false);
        let is_empty_list = value.as_array().is_some_and(Vec::is_empty);
        if !is_absent_switch && !is_empty_list {
            inputs.flags.insert(name, value);
        }
    }
    inputs
}

impl ProxyArgs {
    /// Returns whether the user gave `--sandbox`, `--upstream`, `--config`, `--state-dir` or
    /// `--store`. Such a flag makes sense only for a proxy that the command starts itself.
    pub fn describes_own_proxy(&self) -> bool {
        self.sandbox
            || self.upstream.is_some()
            || self.config.config.is_some()
            || self.store.state_dir.is_some()
            || self.store.store.is_some()
    }

    /// Returns the sources of settings: the file, the variables and these flags.
    pub fn inputs(&self) -> Inputs {
        with_flags(self.config.inputs(), self)
    }
}

impl StoreCommandArgs {
    /// Returns the sources of settings: the file, the variables and the store's flags.
    pub fn inputs(&self) -> Inputs {
        with_flags(self.config.inputs(), &self.store)
    }
}

impl ServeArgs {
    /// Returns the sources of settings: the file, the variables and all flags of `serve`.
    pub fn inputs(&self) -> Inputs {
        with_flags(self.proxy.inputs(), self)
    }
}
