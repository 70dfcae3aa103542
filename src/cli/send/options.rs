//! Holds what a delivery asks of the proxy apart from its files and its secrets.

use serde::{Deserialize, Serialize};

use crate::cli::args::SendArgs;
use crate::cli::exit::Exit;
use crate::files::{MANIFEST, check_upload_query, encode, path};

/// Limits the upload's URL, which leaves room for the headers in what the proxy takes.
const MAX_TARGET_BYTES: usize = 48_000;

/// Says which files a run delivers.
#[derive(Clone, Copy, PartialEq)]
pub enum Scope {
    /// The package gets every file, unless the command is a repeat of the job's last delivery.
    AllFiles,
    /// The package gets the files that the job has not delivered.
    NewFiles,
}

/// Holds the options of one delivery. The ledger stores them, so they hold no secret.
#[derive(Clone, PartialEq, Serialize, Deserialize)]
pub struct Options {
    pub destination: Destination,
    pub name: String,
    message: Option<String>,
    expires: Option<String>,
    downloads: Option<String>,
    pub manifest: bool,
    /// Is true if a password protects the package's links.
    pub has_password: bool,
}

/// Says where the files go.
#[derive(Clone, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Destination {
    /// A team sends a new package. `to` is sorted, so that the order of the flags does not matter.
    Team {
        id: Option<String>,
        to: Vec<String>,
    },
    Portal {
        subdomain: String,
        from: String,
    },
    /// The files are added to an open package.
    Package {
        id: String,
    },
}

impl Destination {
    fn of(args: &SendArgs) -> Self {
        if let Some(id) = &args.package {
            return Self::Package { id: id.clone() };
        }
        if let Some(subdomain) = &args.portal {
            return Self::Portal {
                subdomain: subdomain.clone(),
                from: args.from.clone().unwrap_or_default(),
            };
        }
        let mut to = args.to.clone();
        to.sort();
        Self::Team {
            id: args.team.clone(),
            to,
        }
    }

    /// Returns whether the files go into a package that the client has named.
    pub fn is_open_package(&self) -> bool {
        matches!(self, Self::Package { .. })
    }

    /// Returns a text that is the same for every spelling of this destination.
    pub fn identity(&self) -> String {
        match self {
            Self::Team { id, .. } => {
                let mut recipients = Vec::from_iter(self.addresses().map(str::to_lowercase));
                recipients.sort();
                recipients.dedup();
                let team = id.as_deref().unwrap_or_default();
                format!("team {team} to {}", recipients.join(","))
            }
            Self::Portal { subdomain, .. } => format!("portal {}", subdomain.to_lowercase()),
            Self::Package { id } => format!("package {id}"),
        }
    }

    /// Returns the recipients' addresses, or the sender's for a portal.
    fn addresses(&self) -> impl Iterator<Item = &str> {
        let flags = match self {
            Self::Team { to, .. } => &to[..],
            Self::Portal { from, .. } => std::slice::from_ref(from),
            Self::Package { .. } => &[],
        };
        flags.iter().flat_map(|flag| flag.split(',')).map(str::trim)
    }
}

impl Options {
    /// Takes the options from the flags. `title` names the package if `--name` does not.
    pub fn new(args: &SendArgs, title: &str, has_password: bool) -> Self {
        Self {
            destination: Destination::of(args),
            name: args.name.clone().unwrap_or_else(|| title.to_owned()),
            message: args.message.clone(),
            expires: args.expires.clone(),
            downloads: args.downloads.clone(),
            manifest: args.manifest,
            has_password,
        }
    }

    /// Returns the path and query of the upload. The idempotency key is derived from this text, so
    /// the order of its fields must not change.
    pub fn target(&self) -> String {
        let mut team = None;
        let mut from = None;
        let mut recipients = &[][..];
        let mut target = match &self.destination {
            Destination::Team { id, to } => {
                team = id.as_ref();
                recipients = to;
                format!("/files/new/?unpack&name={}", encode(&self.name))
            }
            Destination::Portal {
                subdomain,
                from: sender,
            } => {
                from = Some(sender);
                let subdomain = encode(subdomain);
                format!(
                    "/files/portals/{subdomain}/?unpack&name={}",
                    encode(&self.name)
                )
            }
            Destination::Package { id } => format!("/files/packages/{}/?unpack", encode(id)),
        };
        let optional_fields = [
            ("message", self.message.as_ref()),
            ("team", team),
            ("from", from),
            ("expires", self.expires.as_ref()),
            ("downloads", self.downloads.as_ref()),
        ];
        for (field, value) in optional_fields {
            if let Some(value) = value {
                target += &format!("&{field}={}", encode(value));
            }
        }
        for address in recipients {
            target += &format!("&to={}", encode(address));
        }
        if self.manifest {
            target += "&manifest";
        }
        target
    }

    /// Fails if the proxy would refuse the options, or would misread them.
    pub fn check(&self) -> Result<(), Exit> {
        // The proxy takes a space for a plus that the caller forgot to encode.
        let mut addresses = self.destination.addresses();
        if let Some(address) = addresses.find(|address| address.contains(char::is_whitespace)) {
            return Err(Exit::usage(format!(
                "{} is not one email address. Give the address alone, and put commas between \
                 several",
                path::quoted(address)
            )));
        }
        let target = self.target();
        if target.len() > MAX_TARGET_BYTES {
            return Err(Exit::usage(format!(
                "The message, the name and the recipients take {} bytes in a URL, and may take \
                 48,000. Shorten --message, or send its text as a file",
                target.len()
            )));
        }
        // Each of the proxy's messages starts with a field's name, which is also the flag's name.
        check_upload_query(&target).map_err(|failure| Exit::usage(format!("--{}", failure.detail)))
    }

    /// Returns whether a draft with these options may stand in for one with `newer`. That is so if
    /// the two differ only in what a nightly job takes from the date: name, message and expiry.
    pub fn can_stand_in_for(&self, newer: &Self) -> bool {
        let with_newer_label = Self {
            name: newer.name.clone(),
            message: newer.message.clone(),
            expires: newer.expires.clone(),
            ..self.clone()
        };
        // The check fails once the draft's expiry date has passed.
        with_newer_label == *newer && self.check().is_ok()
    }

    /// Returns whether `path` in the package is the manifest, which the proxy adds itself.
    pub fn is_manifest(&self, path: &str) -> bool {
        self.manifest && path == MANIFEST
    }

    /// Returns whether the receipt has a link to pass on, because MASV mails nobody.
    pub fn gives_link(&self) -> bool {
        matches!(&self.destination, Destination::Team { to, .. } if to.is_empty())
    }

    /// Returns whether the proxy mails the recipients one by one after it has finalized the
    /// package.
    pub fn mails_after_finalizing(&self) -> bool {
        self.has_password && !self.gives_link()
    }
}
