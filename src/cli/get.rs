//! `get`: a package, or each new one in the inbox, into a folder, through `GET /files/`.
//!
//! Its work is on the disk, so it runs on threads that may block. They wait for their calls with `block_on`.

mod download;
mod inbox;
mod json_lines;
mod manifest;
mod names;
mod origins;
mod package;
mod work_folder;

use std::fs;
use std::io::Write;
use std::path::{Path, PathBuf};

use clap::Args;
use clap::builder::NonEmptyStringValueParser;
use http::header::LOCATION;
use http::{Method, StatusCode};
use tokio::runtime::Handle;

use super::client::{ClientArgs, ClientError, ProxyClient, Retry};
use super::exit::Exit;
use super::process::print;
use super::terminal::{self, PASSWORD_VARIABLE, Terminal, json_line};
use crate::failure::Reason;
use crate::files::encode;
use crate::masv::{LINK_PASSWORD, is_usable_id};
use crate::platform;
use download::FolderKind;
use inbox::InboxFilter;
use origins::Origins;
use package::{Package, Receipt};
use work_folder::{WorkFolder, open_own};

#[derive(Args)]
#[command(
    override_usage = "masv-proxy get [OPTIONS] <SOURCE> <DIR>\n       masv-proxy get [OPTIONS] --inbox <DIR>",
    allow_missing_positional = true,
    after_help = "Examples:\n  masv-proxy get 'https://get.massive.io/LINK?secret=SECRET' received/\n  \
    masv-proxy get --inbox /mnt/nas/incoming --since 7d\n\n\
    Run the same command again to continue it. No file is overwritten.\n\
    A link's password comes from MASV_LINK_PASSWORD or a prompt.\n\n\
    Exit codes: 0 every file is there, 1 some are not, 2 wrong flags or settings"
)]
pub struct GetArgs {
    /// A mailed link, or a package's id
    #[arg(required_unless_present = "inbox", conflicts_with = "inbox")]
    source: Option<String>,
    /// The folder for the files. It is created if it is missing
    dir: PathBuf,
    /// Fetch each package that the team's portals have received, once, into a folder of its own
    #[arg(long)]
    inbox: bool,
    /// Only from this portal
    #[arg(long, value_name = "SUBDOMAIN", conflicts_with = "source", value_parser = NonEmptyStringValueParser::new())]
    portal: Option<String>,
    /// Only packages that are newer, such as 7d or 2026-12-01
    #[arg(long, value_name = "WHEN", conflicts_with = "source", value_parser = NonEmptyStringValueParser::new())]
    since: Option<String>,
    /// Only from this team [default: MASV_TEAM_ID, or every team]
    #[arg(long, value_name = "ID", conflicts_with = "source", value_parser = NonEmptyStringValueParser::new())]
    team: Option<String>,
    /// Print a line of JSON for each package that was fetched
    #[arg(long)]
    json: bool,
    #[command(flatten)]
    client: ClientArgs,
}

/// What each step of the command works with.
struct Getter {
    client: ProxyClient,
    runtime: Handle,
    terminal: Terminal,
    as_json: bool,
}

/// Has no `Debug`: a link holds a secret.
enum Source {
    Inbox(InboxFilter),
    /// This holds the link's path and query at the proxy.
    Link(String),
    Package(String),
}

pub(super) fn get(args: &GetArgs) -> Result<u8, Exit> {
    let source = args.source()?;
    let dir = args.dir.clone();
    let options = args.client.options()?;
    let state_dir = options
        .locations
        .state_dir
        .clone()
        .or_else(platform::own_state_directory);
    options.choose()?.run(async |client| {
        let terminal = Terminal {
            is_quiet: args.client.proxy.quiet,
        };
        let getter = Getter {
            client,
            runtime: Handle::current(),
            terminal,
            as_json: args.json,
        };
        let work = move || match source {
            Source::Inbox(filter) => inbox::fetch_new(&getter, &filter, &dir, state_dir.as_deref()),
            Source::Link(target) => getter.fetch_link(&target, &dir),
            Source::Package(id) => getter.fetch_into(&id, &dir),
        };
        tokio::task::spawn_blocking(work)
            .await
            .map_err(Exit::failed)?
            .map(|()| 0)
    })
}

impl GetArgs {
    fn source(&self) -> Result<Source, Exit> {
        let Some(source) = self.source.as_deref().map(str::trim) else {
            return Ok(Source::Inbox(InboxFilter {
                portal: self.portal.clone(),
                team: self.team.clone(),
                since: self.since.clone(),
            }));
        };
        if is_usable_id(source) && !source.contains(['/', '?', '=']) {
            return Ok(Source::Package(source.to_owned()));
        }
        let (place, query) = source
            .split('#')
            .next()
            .and_then(|url| url.split_once('?'))
            .unwrap_or_default();
        let link = place
            .trim_end_matches('/')
            .rsplit('/')
            .next()
            .filter(|link| is_usable_id(link));
        let secret = form_urlencoded::parse(query.as_bytes()).find(|(name, _)| name == "secret");
        let target = link.zip(secret).map(|(link, (_, secret))| {
            format!("/files/links/{}?secret={}", encode(link), encode(&secret))
        });
        target.map(Source::Link).ok_or_else(|| {
            Exit::usage(
                "The source must be a package's id or a link. Copy a link whole, with ?secret=, and put it in quotes",
            )
        })
    }
}

impl Getter {
    /// Each opening may count against the link's download limit. So an unfinished run notes the package's id, and the
    /// next one uses the read token that the proxy has stored.
    fn fetch_link(&self, target: &str, dir: &Path) -> Result<(), Exit> {
        let note = WorkFolder::path_for(dir, target).with_extension("link");
        let noted = fs::read_to_string(&note).ok().filter(|id| is_usable_id(id));
        if let Some(id) = noted
            && let Some(package) = self.list_without_opening(&id)?
        {
            self.fetch_listed(package, &id, dir)?;
        } else {
            let id = self.open_link(target)?;
            write_note(&note, &id, dir).map_err(cannot_write(dir))?;
            self.fetch_into(&id, dir)?;
        }
        let _ = fs::remove_file(note);
        Ok(())
    }

    /// Returns `None` if the proxy has no token for the package any more. An outage is no reason to open a link again.
    fn list_without_opening(&self, id: &str) -> Result<Option<Package>, Exit> {
        match package::list(self, id) {
            Ok(package) => Ok(Some(package)),
            Err(ClientError::Refused {
                status: StatusCode::FORBIDDEN | StatusCode::NOT_FOUND,
                ..
            }) => Ok(None),
            Err(error) => Err(error.into()),
        }
    }

    /// Returns the package's id.
    fn open_link(&self, target: &str) -> Result<String, Exit> {
        let mut password = terminal::secret_from(PASSWORD_VARIABLE)?;
        let mut retry = Retry::default();
        let reply = loop {
            let header = password.clone().map(|password| (LINK_PASSWORD, password));
            let request = self
                .client
                .request(Method::GET, target)
                .headers(header.into_iter().collect());
            match self.runtime.block_on(self.client.send(request)) {
                Ok(reply) => break reply,
                Err(error) if error.is(Reason::UpstreamDenied) => {
                    let answer = if password.is_none() {
                        terminal::ask_secret("The link's password")?
                    } else {
                        None
                    };
                    let refused = || {
                        Exit::failed(format!(
                            "{error} This command takes a password from {PASSWORD_VARIABLE}."
                        ))
                    };
                    password = Some(answer.ok_or_else(refused)?);
                }
                Err(error) => self.runtime.block_on(retry.wait(error))?,
            }
        };
        let location = reply
            .headers()
            .get(LOCATION)
            .and_then(|location| location.to_str().ok());
        let id = location
            .and_then(|location| location.strip_prefix("/files/packages/")?.strip_suffix('/'));
        Ok(
            percent_encoding::percent_decode_str(id.ok_or_else(ClientError::unexpected)?)
                .decode_utf8_lossy()
                .into(),
        )
    }

    fn fetch_into(&self, id: &str, dir: &Path) -> Result<(), Exit> {
        self.fetch_listed(package::list(self, id)?, id, dir)
    }

    fn fetch_listed(&self, package: Package, id: &str, dir: &Path) -> Result<(), Exit> {
        let waiting = || {
            self.terminal
                .note("Waiting for another run that is fetching this package.")
        };
        let work = WorkFolder::lock(dir, id, waiting).map_err(cannot_write(dir))?;
        let origins = Origins::read(dir).map_err(cannot_write(dir))?;
        let fetched = package.fetch(self, &work, dir, &FolderKind::Shared(origins));
        work.remove_if_empty();
        let receipt = fetched?;
        receipt.check_complete()?;
        self.report(&receipt);
        Ok(())
    }

    fn report(&self, receipt: &Receipt) {
        self.terminal.summary(&receipt.describe());
        if self.as_json {
            print(&json_line(receipt));
        }
    }
}

fn write_note(note: &Path, id: &str, dir: &Path) -> std::io::Result<()> {
    fs::create_dir_all(dir)?;
    let mut file = open_own(note)?;
    file.set_len(0)?;
    file.write_all(id.as_bytes())
}

fn cannot_write(place: &Path) -> impl FnOnce(std::io::Error) -> Exit {
    move |error| {
        Exit::failed(format!(
            "Cannot write in {place:?}: {error}. Check the folder's rights and free space."
        ))
    }
}
