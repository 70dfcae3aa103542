//! `send`: files and folders as one package, through `PUT /files/` with an idempotency key.

mod body;
mod key;
mod private;
mod progress;
mod walk;

use std::collections::HashMap;
use std::path::PathBuf;
use std::sync::Arc;

use bytesize::ByteSize;
use clap::Args;
use clap::builder::NonEmptyStringValueParser;
use http::header::CONTENT_LENGTH;
use http::{HeaderMap, HeaderValue, Method};
use indicatif::ProgressBar;
use serde::{Deserialize, Serialize};
use serde_json::{Map, Value, json};

use super::client::{self, ClientArgs, ClientError, ProxyClient, Retry};
use super::exit::Exit;
use super::process::print;
use super::terminal::{self, PASSWORD_VARIABLE, Terminal, count, json_line, printable};
use crate::failure::Reason;
use crate::files::{MANIFEST, encode, path};
use crate::masv::LINK_PASSWORD;
use key::Key;
use private::PrivatePaths;
use walk::{Rules, Selection, Source};

const ACCESS_CODE: &str = "x-access-code";
const ACCESS_CODE_VARIABLE: &str = "MASV_ACCESS_CODE";

#[derive(Args)]
#[command(
    after_help = "Examples:\n  masv-proxy send dailies/ cut.mov --to editor@example.com --expires 7d --manifest\n  \
    masv-proxy send cut.mov --portal acme --from me@example.com --url http://127.0.0.1:8787\n\n\
    Run the same command again to continue it. The package is delivered once.\n\
    A link's password comes from MASV_LINK_PASSWORD, and a portal's access code from MASV_ACCESS_CODE or a prompt.\n\n\
    Exit codes: 0 delivered, 1 not delivered or not known to be, 2 wrong flags, settings or paths"
)]
pub struct SendArgs {
    /// Files and folders
    #[arg(required = true, value_name = "PATH")]
    paths: Vec<PathBuf>,
    /// Have MASV mail this recipient; repeatable [default: print a link]
    #[arg(long, value_name = "EMAIL")]
    to: Vec<String>,
    /// The package's name [default: that of the path that sorts first]
    #[arg(long)]
    name: Option<String>,
    /// A message for the recipients
    #[arg(long, value_name = "TEXT")]
    message: Option<String>,
    /// The team that sends, if the account has several
    #[arg(long, value_name = "ID", value_parser = NonEmptyStringValueParser::new())]
    team: Option<String>,
    /// Send to this portal
    #[arg(long, value_name = "SUBDOMAIN", requires = "from", conflicts_with_all = ["to", "team", "ask_password", "expires", "downloads"])]
    portal: Option<String>,
    /// Your address, for a portal
    #[arg(long, value_name = "EMAIL", requires = "portal")]
    from: Option<String>,
    /// When the package expires, such as 7d or 2027-01-31
    #[arg(long, value_name = "WHEN")]
    expires: Option<String>,
    /// How often each link may be used to download
    #[arg(long, value_name = "N")]
    downloads: Option<String>,
    /// Add checksums.xxh64, which get and xxhsum -c verify
    #[arg(long)]
    manifest: bool,
    /// Ask for a password that protects the links
    #[arg(long)]
    ask_password: bool,
    /// Leave out what has this name or path, such as '*.tmp' or 'dailies/cache'; repeatable
    #[arg(long, value_name = "GLOB", value_parser = walk::pattern)]
    exclude: Vec<glob::Pattern>,
    /// Also send what symbolic links lead to outside the paths, and follow links to folders
    #[arg(long)]
    follow_links: bool,
    /// List what would be sent, and send nothing
    #[arg(long)]
    dry_run: bool,
    /// Send a new package even if these files were delivered already
    #[arg(long)]
    again: bool,
    /// Print the receipt as JSON
    #[arg(long)]
    json: bool,
    #[command(flatten)]
    client: ClientArgs,
}

#[derive(Deserialize, Serialize)]
struct Receipt {
    package_id: String,
    files: Vec<SentFile>,
    #[serde(skip_serializing_if = "Option::is_none")]
    link: Option<String>,
    #[serde(flatten)]
    more: Map<String, Value>,
}

#[derive(Deserialize, Serialize)]
struct SentFile {
    id: String,
    path: String,
    size: u64,
    xxh64: String,
    #[serde(skip_serializing_if = "Option::is_none")]
    renamed_from: Option<String>,
}

pub(super) fn send(args: &SendArgs) -> Result<u8, Exit> {
    let terminal = Terminal {
        is_quiet: args.client.proxy.quiet,
    };
    let options = args.client.options()?;
    let password = args.password_from_variable()?;
    let rules = Rules {
        exclude: &args.exclude,
        follows_links: args.follow_links,
        private: PrivatePaths::new(&options.locations),
    };
    let selection = Selection::walk(&args.paths, &rules)?;
    if selection.clutter > 0 {
        terminal.note(&format!(
            "Left out {} of the kinds .DS_Store, ._*, Icon and Thumbs.db.",
            count(selection.clutter, "file")
        ));
    }
    if args.manifest
        && selection
            .sources
            .iter()
            .any(|source| source.name.split('/').next() == Some(MANIFEST))
    {
        return Err(Exit::usage(format!(
            "--manifest adds {MANIFEST}, and a path has that name. Leave out --manifest, or add --exclude {MANIFEST}"
        )));
    }
    if args.dry_run {
        print_selection(&selection, args.json, terminal);
        return Ok(0);
    }
    let proxy = options.choose()?;
    proxy.require_state()?;
    let target = args.target(&selection);
    let mut headers = args.secrets(password)?;
    let key = Key::of(&target, &headers, &selection);
    let key = if args.again { key.again()? } else { key };
    headers.insert(
        "idempotency-key",
        key.text
            .clone()
            .try_into()
            .expect("the key is printable ASCII"),
    );
    let contents = selection.describe();
    let length = body::length(&selection.sources);
    let mut upload = Upload {
        target,
        headers,
        sources: selection.sources.into(),
        length,
        terminal,
    };
    proxy.run(async |client| {
        let mut outcome = upload.run(&client).await;
        let may_need_code = args.portal.is_some() && !upload.headers.contains_key(ACCESS_CODE);
        if may_need_code && outcome.as_ref().is_err_and(|error| error.is(Reason::UpstreamDenied)) {
            let hint = format!("The portal refused the upload. If it has an access code, set {ACCESS_CODE_VARIABLE}.");
            upload
                .headers
                .insert(ACCESS_CODE, terminal::ask_secret("The portal's access code")?.ok_or(Exit::failed(hint))?);
            outcome = upload.run(&client).await;
        }
        match outcome {
            Ok((receipt, is_replayed)) => report(&receipt, is_replayed, &contents, args.json, terminal),
            Err(error) if error.is(Reason::IdempotencyKeyReused) => {
                key.forget();
                let fault =
                    "Other contents were sent with these names, sizes and dates. Add --again to send these too.";
                return Err(Exit::failed(fault));
            }
            Err(error) => return Err(error.into()),
        }
        key.forget();
        Ok(0)
    })
}

impl SendArgs {
    fn target(&self, selection: &Selection) -> String {
        let mut target = match &self.portal {
            Some(portal) => format!("/files/portals/{}/?unpack", encode(portal)),
            None => "/files/new/?unpack".to_owned(),
        };
        let name = self.name.clone().or_else(|| Some(selection.title.clone()));
        let fields = [
            ("name", &name),
            ("message", &self.message),
            ("team", &self.team),
            ("from", &self.from),
            ("expires", &self.expires),
            ("downloads", &self.downloads),
        ];
        let fields = fields
            .into_iter()
            .filter_map(|(field, value)| Some((field, value.as_ref()?)));
        let mut recipients: Vec<_> = self.to.iter().map(|address| ("to", address)).collect();
        recipients.sort();
        target.extend(
            fields
                .chain(recipients)
                .map(|(field, value)| format!("&{field}={}", encode(value))),
        );
        target + if self.manifest { "&manifest" } else { "" }
    }

    /// An empty variable is refused, since a failed look-up of the secret must not leave the links open.
    fn password_from_variable(&self) -> Result<Option<HeaderValue>, Exit> {
        if self.portal.is_some() || self.ask_password {
            return Ok(None);
        }
        let value = std::env::var_os(PASSWORD_VARIABLE);
        if value.is_some_and(|value| value.as_encoded_bytes().trim_ascii().is_empty()) {
            return Err(Exit::usage(format!(
                "{PASSWORD_VARIABLE} is set but empty, so nothing was sent. Give it the password, or unset it to send \
                 links that have none"
            )));
        }
        terminal::secret_from(PASSWORD_VARIABLE)
    }

    fn secrets(&self, password: Option<HeaderValue>) -> Result<HeaderMap, Exit> {
        let mut headers = HeaderMap::new();
        if self.portal.is_some() {
            terminal::secret_from(ACCESS_CODE_VARIABLE)?
                .map(|code| headers.insert(ACCESS_CODE, code));
        } else if self.ask_password {
            let nobody = || {
                Exit::usage(format!(
                    "No password was typed. Without a terminal, set {PASSWORD_VARIABLE}"
                ))
            };
            let password = terminal::ask_secret("A password for the links")?.ok_or_else(nobody)?;
            if terminal::ask_secret("The same again")?.as_ref() != Some(&password) {
                return Err(Exit::usage("The two passwords differ. Nothing was sent"));
            }
            headers.insert(LINK_PASSWORD, password);
        } else if let Some(password) = password {
            headers.insert(LINK_PASSWORD, password);
        }
        Ok(headers)
    }
}

struct Upload {
    target: String,
    headers: HeaderMap,
    sources: Arc<[Source]>,
    /// Of the body.
    length: u64,
    terminal: Terminal,
}

impl Upload {
    /// Also returns whether an earlier run had delivered the package.
    async fn run(&self, client: &ProxyClient) -> Result<(Receipt, bool), ClientError> {
        let read = Terminal { is_quiet: true }.progress(self.length);
        let shown = self
            .terminal
            .progress(self.sources.iter().filter_map(|source| source.size).sum());
        tokio::select! {
            outcome = self.repeat(client, &read) => outcome,
            never = progress::follow(client, &read, &shown) => match never {},
        }
    }

    async fn repeat(
        &self,
        client: &ProxyClient,
        read: &ProgressBar,
    ) -> Result<(Receipt, bool), ClientError> {
        let mut retry = Retry::default();
        let mut is_first = true;
        loop {
            match self.attempt(client, read).await {
                Ok((receipt, is_replayed)) => return Ok((receipt, is_replayed && is_first)),
                Err(error) => {
                    // In coarse steps, since buffers take a varying amount of a body that nobody reads.
                    if !matches!(error, ClientError::Unreachable(_)) {
                        retry.reached(read.position() / body::PROGRESS_STEP + 1);
                    }
                    retry.wait(error).await?;
                    read.reset();
                    is_first = false;
                }
            }
        }
    }

    async fn attempt(
        &self,
        client: &ProxyClient,
        read: &ProgressBar,
    ) -> Result<(Receipt, bool), ClientError> {
        let (body, writer) = body::start(self.sources.clone(), read.clone());
        let request = client
            .request(Method::PUT, &self.target)
            .headers(self.headers.clone());
        let reply = client
            .send(request.header(CONTENT_LENGTH, self.length).body(body))
            .await;
        // A file that cannot be read breaks the connection, and is the real cause.
        let hashes = writer.finish().await.map_err(ClientError::Fatal)?;
        let reply = reply?;
        let is_replayed = reply.headers().contains_key("idempotent-replayed");
        let receipt = client::json(reply).await?;
        self.verify(&receipt, &hashes)?;
        Ok((receipt, is_replayed))
    }

    /// `hashes` has one for each file, in the order of the sources.
    fn verify(&self, receipt: &Receipt, hashes: &[u64]) -> Result<(), ClientError> {
        let hash = |file: &'_ SentFile| u64::from_str_radix(&file.xxh64, 16).ok();
        let stored: HashMap<_, _> = receipt
            .files
            .iter()
            .map(|file| (file.renamed_from.as_ref().unwrap_or(&file.path), hash(file)))
            .collect();
        let mut files = self
            .sources
            .iter()
            .filter(|source| source.size.is_some())
            .enumerate();
        let wrong = files
            .find(|(index, source)| stored.get(&source.name) != Some(&hashes.get(*index).copied()));
        wrong.map_or(Ok(()), |(_, source)| {
            Err(ClientError::Fatal(printable(&format!(
                "The package {} was delivered, but its receipt does not show {} as it was read. Send it with --again.",
                receipt.package_id,
                path::quoted(&source.name)
            ))))
        })
    }
}

fn print_selection(selection: &Selection, as_json: bool, terminal: Terminal) {
    let files = selection
        .sources
        .iter()
        .filter_map(|source| Some((&source.name, source.size?)));
    if as_json {
        let files: Vec<_> = files
            .map(|(path, size)| json!({ "path": path, "size": size }))
            .collect();
        return print(&json_line(&json!({ "files": files })));
    }
    print(
        &files
            .map(|(path, size)| format!("{:>10}  {}\n", ByteSize(size), printable(path)))
            .collect::<String>(),
    );
    terminal.note(&format!("This would send {}.", selection.describe()));
}

fn report(receipt: &Receipt, is_replayed: bool, contents: &str, as_json: bool, terminal: Terminal) {
    for file in &receipt.files {
        if let Some(name) = &file.renamed_from {
            terminal.note(&format!(
                "{} is called {} in the package.",
                path::quoted(name),
                path::quoted(&file.path)
            ));
        }
    }
    let id = &receipt.package_id;
    if is_replayed {
        terminal.note(&format!(
            "This was delivered already, as the package {id}. To send it once more, add --again."
        ));
    } else {
        terminal.summary(&format!("Delivered {contents}, as the package {id}."));
    }
    match &receipt.link {
        _ if as_json => print(&json_line(receipt)),
        Some(link) => print(&(printable(link) + "\n")),
        None => {}
    }
}
