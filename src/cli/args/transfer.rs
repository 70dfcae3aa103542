//! Defines the flags of `send` and `get`, the two commands that transfer files.
//!
//! clap turns the doc comments of the structs and their fields into the text of `--help`. Notes for
//! developers on those items are therefore plain comments.

use std::path::PathBuf;
use std::time::Duration;

use clap::Args;
use clap::builder::NonEmptyStringValueParser;

use super::ProxyArgs;
use crate::cli::patterns::PathPattern;
use crate::masv::is_usable_id;

#[derive(Args)]
#[command(after_help = "Examples:\n  \
    masv-proxy send dailies/ cut.mov --to editor@example.com --expires 7d --manifest\n  \
    masv-proxy send /nas/show/dailies --new --to editor@example.com\n  \
    masv-proxy send cut.mov --portal acme --from me@example.com --url http://127.0.0.1:8787\n\n\
    Run the same command again to continue it. The package is delivered once.\n\
    A link's password comes from MASV_LINK_PASSWORD, \
    and a portal's access code from MASV_ACCESS_CODE or a prompt.\n\n\
    Exit codes: 0 delivered or nothing new, 1 not delivered or not known to be, 2 wrong flags, \
    settings or paths, 75 not started, so try later")]
#[expect(
    clippy::struct_excessive_bools,
    reason = "Each bool is an independent flag of the command line."
)]
pub struct SendArgs {
    /// Files and folders
    #[arg(required = true, value_name = "PATH")]
    pub paths: Vec<PathBuf>,
    /// Have MASV mail this recipient; repeatable [default: print a link]
    #[arg(long, value_name = "EMAIL")]
    pub to: Vec<String>,
    /// The package's name [default: the name of the first PATH in sorted order]
    #[arg(long)]
    pub name: Option<String>,
    /// A message for the recipients
    #[arg(long, value_name = "TEXT")]
    pub message: Option<String>,
    /// The team that sends, if the account has several
    #[arg(long, value_name = "ID", value_parser = NonEmptyStringValueParser::new())]
    pub team: Option<String>,
    /// Send to the portal with this subdomain or URL
    #[arg(
        long,
        value_name = "SUBDOMAIN",
        value_parser = portal_subdomain,
        requires = "from",
        conflicts_with_all = ["to", "team", "ask_password", "expires", "downloads"]
    )]
    pub portal: Option<String>,
    /// Your address, for a portal
    #[arg(long, value_name = "EMAIL", requires = "portal")]
    pub from: Option<String>,
    /// Add the files to this open package, and leave it open
    #[arg(
        long,
        value_name = "ID",
        value_parser = package_id,
        conflicts_with_all = [
            "to", "name", "message", "team", "portal", "from", "expires", "downloads", "ask_password"
        ]
    )]
    pub package: Option<String>,
    /// Then finalize the package of --package, which delivers it
    #[arg(long, requires = "package", conflicts_with_all = ["to", "portal"])]
    pub finalize: bool,
    /// When the package expires, such as 7d or 2027-01-31
    #[arg(long, value_name = "WHEN")]
    pub expires: Option<String>,
    /// How many times each link may be used to download
    #[arg(long, value_name = "N")]
    pub downloads: Option<String>,
    /// Add the file checksums.xxh64, which masv-proxy get and xxhsum -c can verify
    #[arg(long)]
    pub manifest: bool,
    /// Ask for a password that protects the links
    #[arg(long)]
    pub ask_password: bool,
    /// Send only the files that this job has not delivered, or that have changed since
    #[arg(long)]
    pub new: bool,
    /// Send no file that changed this recently; 0s also skips the final wait [default: 5m with --new]
    #[arg(long, value_name = "TIME", value_parser = age)]
    pub min_age: Option<Duration>,
    /// Leave out files and folders with this name or path, such as '*.tmp' or 'dailies/cache'; repeatable
    #[arg(long, value_name = "GLOB", value_parser = PathPattern::parse)]
    pub exclude: Vec<PathPattern>,
    /// Send only files and folders with this name or path, such as '*.mov'; repeatable
    #[arg(long, value_name = "GLOB", value_parser = PathPattern::parse)]
    pub include: Vec<PathPattern>,
    /// Send only the files that this list names, one on each line; - is standard input
    #[arg(long, value_name = "FILE")]
    pub files_from: Option<PathBuf>,
    /// The list is separated by NUL characters, as from find -print0
    #[arg(long, requires = "files_from")]
    pub null: bool,
    /// Follow all symbolic links [default: only links to files inside the given paths]
    #[arg(long)]
    pub follow_links: bool,
    /// Keep the record of what this job has delivered in this file [default: in the state directory]
    #[arg(long, value_name = "FILE")]
    pub ledger: Option<PathBuf>,
    /// Check the flags, list what would be sent, and send nothing
    #[arg(long)]
    pub dry_run: bool,
    /// Send a new package even if these files were, or with --new may have been, delivered already
    #[arg(long)]
    pub again: bool,
    /// Note the files as delivered for later runs with --new, and send nothing
    #[arg(long, conflicts_with_all = ["dry_run", "again", "finalize"])]
    pub mark_delivered: bool,
    /// Stop this job's unfinished delivery, and remove what it has left at MASV
    #[arg(long, conflicts_with_all = ["dry_run", "mark_delivered"])]
    pub abandon: bool,
    /// Print the outcome and the receipt as one JSON object
    #[arg(long)]
    pub json: bool,
    #[command(flatten)]
    pub client: ClientArgs,
}

#[derive(Args)]
#[command(
    override_usage = "masv-proxy get [OPTIONS] <SOURCE> <DIR>\n       \
    masv-proxy get [OPTIONS] --inbox <DIR>",
    allow_missing_positional = true,
    after_help = "Examples:\n  \
        masv-proxy get 'https://get.massive.io/LINK?secret=SECRET' received/\n  \
        masv-proxy get PACKAGE received/ --include '*.wav' --dry-run\n  \
        masv-proxy get --inbox /mnt/incoming --exec 'transcode \"$MASV_FOLDER\"'\n\n\
        Run the same command again to continue it. No file is overwritten.\n\
        A link's password comes from MASV_LINK_PASSWORD or a prompt.\n\n\
        Exit codes: 0 every file is there and handed on, 1 some are not, 2 wrong flags or settings"
)]
#[expect(
    clippy::struct_excessive_bools,
    reason = "Each bool is an independent flag of the command line."
)]
pub struct GetArgs {
    /// A mailed link, or a package's id
    #[arg(conflicts_with = "inbox")]
    pub source: Option<String>,
    /// The folder for the files. It is created if it is missing
    pub dir: PathBuf,
    /// Fetch each new package that the team's portals have received, into its own folder
    #[arg(long)]
    pub inbox: bool,
    /// Only from this portal
    #[arg(
        long,
        value_name = "SUBDOMAIN",
        conflicts_with = "source",
        value_parser = portal_subdomain
    )]
    pub portal: Option<String>,
    /// Only packages created since this age or date, such as 7d or 2026-12-01, and those that an earlier run saw open
    #[arg(
        long,
        value_name = "WHEN",
        conflicts_with = "source",
        value_parser = NonEmptyStringValueParser::new()
    )]
    pub since: Option<String>,
    /// Only from this team [default: MASV_TEAM_ID, or every team]
    #[arg(
        long,
        value_name = "ID",
        conflicts_with = "source",
        value_parser = NonEmptyStringValueParser::new()
    )]
    pub team: Option<String>,
    /// Run this shell command for each package of the inbox, until it succeeds [it gets MASV_FOLDER, MASV_PACKAGE_ID, and the line of --json as input]
    #[arg(long, value_name = "COMMAND", conflicts_with = "source", value_parser = command_line)]
    pub exec: Option<String>,
    /// Leave out files and folders with this name or path, such as '*.tmp' or 'dailies/cache'; repeatable
    #[arg(long, value_name = "GLOB", value_parser = PathPattern::parse)]
    pub exclude: Vec<PathPattern>,
    /// Fetch only files and folders with this name or path, such as '*.mov'; repeatable
    #[arg(long, value_name = "GLOB", value_parser = PathPattern::parse)]
    pub include: Vec<PathPattern>,
    /// List the files and the bytes that would be billed, and fetch nothing
    #[arg(long)]
    pub dry_run: bool,
    /// Compare the folder with the package, and fetch only checksums.xxh64
    #[arg(long, conflicts_with_all = ["inbox", "dry_run"])]
    pub verify: bool,
    /// Print a line of JSON for each package that was fetched
    #[arg(long)]
    pub json: bool,
    #[command(flatten)]
    pub client: ClientArgs,
}

// These flags choose the proxy that `send` or `get` calls.
#[derive(Args)]
#[command(next_help_heading = "The proxy")]
pub struct ClientArgs {
    /// Call this running proxy, as http://HOST:PORT or unix:PATH [variable: MASV_PROXY_URL] [default: start one with the flags below]
    #[arg(long, conflicts_with_all = ["sandbox", "upstream", "config", "state_dir", "store"])]
    pub url: Option<String>,
    /// Trust only these certificate authorities for --url, as PEM [variable: MASV_PROXY_CACERT]
    #[arg(long, value_name = "FILE")]
    pub cacert: Option<PathBuf>,
    /// A client certificate for --url, as PEM [variable: MASV_PROXY_CERT]
    #[arg(long, value_name = "FILE")]
    pub cert: Option<PathBuf>,
    /// The certificate's key, as PEM [variable: MASV_PROXY_KEY] [default: in the file of --cert]
    #[arg(long, value_name = "FILE")]
    pub key: Option<PathBuf>,
    #[command(flatten)]
    pub proxy: ProxyArgs,
}

/// Parses a portal's subdomain, or takes the subdomain from the portal's URL.
pub(super) fn portal_subdomain(text: &str) -> Result<String, &'static str> {
    let text = text.trim();
    let after_scheme = text.split_once("://").map_or(text, |(_, rest)| rest);
    let host = after_scheme
        .split(['/', '?', '#'])
        .next()
        .unwrap_or_default();
    match host.split_once('.') {
        None if !host.is_empty() && host == text => Ok(text.to_owned()),
        Some((subdomain, domain)) if domain.to_lowercase().starts_with("portal.massive.") => {
            Ok(subdomain.to_lowercase())
        }
        _ => Err("give the portal's subdomain, or a URL such as https://acme.portal.massive.io"),
    }
}

fn package_id(text: &str) -> Result<String, &'static str> {
    if is_usable_id(text) && !text.contains('/') {
        Ok(text.to_owned())
    } else {
        Err("give the id that MASV gave when the package was created")
    }
}

/// Refuses a blank command, which would succeed and so count as a hand-off.
fn command_line(text: &str) -> Result<String, &'static str> {
    if text.trim().is_empty() {
        return Err("give a command, such as 'transcode \"$MASV_FOLDER\"'");
    }
    Ok(text.to_owned())
}

fn age(text: &str) -> Result<Duration, &'static str> {
    humantime::parse_duration(text).map_err(|_| "give a time with its unit, such as 10m or 0s")
}
