//! Parses an upload's path, query and headers into its [`Destination`].
//!
//! The query parameters `unpack`, `manifest` and `keep` are allowed here. They describe the body,
//! so the module `request` reads them.

use std::num::NonZeroU32;
use std::time::{Duration, SystemTime};

use http::HeaderMap;

use crate::failure::{Failure, Reason};
use crate::files::dates;
use crate::files::path::{quoted, split};
use crate::files::target::RequestTarget;
use crate::masv::{LINK_PASSWORD, NewPackage, UploadCalls};

/// Limits how far in the future a package may expire.
const MAX_LIFETIME: Duration = Duration::from_secs(100 * 365 * 86_400);

/// Says where an upload goes. The type does not implement `Debug`, so that its password or access
/// code cannot end up in a log.
pub enum Destination {
    /// The upload creates a package in a team. If `team` is `None`, the package goes to the default
    /// team from the settings. If there is no default, it goes to the client's only team.
    Team {
        team: Option<String>,
        label: Label,
        sharing: Sharing,
    },
    /// The upload creates a package on a portal.
    Portal {
        subdomain: String,
        label: Label,
        sender: String,
        /// Holds the client's `X-` headers, which may include the portal's access code.
        headers: HeaderMap,
    },
    /// The upload adds files to the open package with this id.
    Package(String),
}

/// Says who gets a team's package, and on which terms.
pub struct Sharing {
    pub recipients: Vec<String>,
    /// Holds the password that protects the package's links.
    pub password: Option<String>,
    pub expiry: Option<Expiry>,
    /// Limits how many times the package can be downloaded.
    pub downloads: Option<NonZeroU32>,
}

/// Says when a package expires.
#[derive(Clone, Copy)]
pub enum Expiry {
    /// The package expires this long after it is delivered, however long the upload takes.
    After(Duration),
    At(SystemTime),
}

/// Holds the name and the message that the recipient of a new package sees.
pub struct Label {
    name: Option<String>,
    message: String,
}

impl Destination {
    /// Reads the destination of an upload to `/files/new`.
    pub fn team(target: &RequestTarget, headers: &HeaderMap) -> Result<Self, Failure> {
        target.allow_only(&[
            "to",
            "name",
            "message",
            "team",
            "expires",
            "downloads",
            "unpack",
            "manifest",
            "keep",
        ])?;
        let mut recipients = Vec::new();
        for text in target.values("to").flat_map(|list| list.split(',')) {
            let address = parse_email("to", text)?;
            if !recipients.contains(&address) {
                recipients.push(address);
            }
        }
        let password = link_password(headers)?;
        let expiry = match value_even_if_empty(target, "expires")? {
            Some(text) => Some(Expiry::parse(text)?),
            None => None,
        };
        let downloads = match value_even_if_empty(target, "downloads")? {
            Some(text) => Some(parse_download_limit(text)?),
            None => None,
        };
        let team = target.value("team")?.map(str::to_owned);
        let sharing = Sharing {
            recipients,
            password,
            expiry,
            downloads,
        };
        Ok(Self::Team {
            team,
            label: Label::from_query(target)?,
            sharing,
        })
    }

    /// Reads the destination of an upload to `/files/portals/SUBDOMAIN`. `target.id` is the
    /// subdomain.
    pub fn portal(target: &RequestTarget, headers: &HeaderMap) -> Result<Self, Failure> {
        target.allow_only(&["from", "name", "message", "unpack", "manifest", "keep"])?;
        refuse_password(headers)?;
        let sender = target
            .value("from")?
            .ok_or_else(|| invalid("A portal needs a sender. Add ?from=YOUR_EMAIL."))?;
        // MASV does not document which header carries an access code. All `X-` headers are
        // therefore passed on, as they are when the client calls MASV's API through the proxy.
        let x_headers = headers
            .iter()
            .filter(|(name, _)| name.as_str().starts_with("x-"));
        Ok(Self::Portal {
            subdomain: target.id.clone(),
            label: Label::from_query(target)?,
            sender: parse_email("from", sender)?,
            headers: x_headers
                .map(|(name, value)| (name.clone(), value.clone()))
                .collect(),
        })
    }

    /// Reads the destination of an upload to `/files/packages/ID`, which names an open package.
    pub fn package(target: &RequestTarget, headers: &HeaderMap) -> Result<Self, Failure> {
        target.allow_only(&["unpack", "manifest", "keep"])?;
        refuse_password(headers)?;
        Ok(Self::Package(target.id.clone()))
    }

    /// Describes the calls to MASV that an upload to this destination makes, so that the client's
    /// permission for them can be checked.
    pub fn calls(&self) -> UploadCalls<'_> {
        match self {
            Self::Team { team, sharing, .. } => UploadCalls::Team {
                // If the client named no team, the team is chosen later. The check looks only at
                // which routes the client may call, so the placeholder `TEAM` will do. The real
                // team is checked against the scope when the package is created.
                team: team.as_deref().unwrap_or("TEAM"),
                // The proxy must create links in two cases. With no recipients, MASV creates no
                // link. With a password, MASV's automatic links would be unprotected.
                creates_links: sharing.recipients.is_empty() || sharing.password.is_some(),
                sets_expiry: sharing.expiry.is_some(),
            },
            Self::Portal { subdomain, .. } => UploadCalls::Portal { subdomain },
            Self::Package(id) => UploadCalls::Package(id),
        }
    }

    /// Returns who gets the package, or `None` if the destination is not a team.
    pub fn sharing(&self) -> Option<&Sharing> {
        if let Self::Team { sharing, .. } = self {
            Some(sharing)
        } else {
            None
        }
    }
}

impl Sharing {
    /// Returns the recipients whom MASV mails when the package is finalized. With a password the
    /// list is empty, because the links in those mails would have no password. See
    /// [`Self::recipients_with_own_link`].
    pub fn mailed_by_masv(&self) -> &[String] {
        if self.password.is_some() {
            &[]
        } else {
            &self.recipients
        }
    }

    /// Returns the recipients for whom the proxy creates a link once the package is finalized. MASV
    /// mails each such link to its recipient.
    ///
    /// MASV's API documents a password for a link, but not for a package. With a password, each
    /// recipient therefore gets a separate link. With no password the list is empty.
    pub fn recipients_with_own_link(&self) -> &[String] {
        if self.password.is_some() {
            &self.recipients
        } else {
            &[]
        }
    }
}

impl Expiry {
    /// Parses a duration, a date or a timestamp. Fails unless the expiry is in the future, and less
    /// than 100 years away.
    fn parse(text: &str) -> Result<Self, Failure> {
        let invalid_expiry = |fault: &str| {
            let remedy = "Write it like 7d, 36h, 2031-12-31 or 2031-12-31T18:00:00Z";
            invalid(format!(
                "expires holds {}, which {fault}. {remedy}.",
                quoted(text)
            ))
        };
        // Decoding a query turns the plus of a time zone such as `+02:00` into a space, so the plus
        // is put back. A date with no time means the end of that day in UTC.
        let time = dates::parse(&text.replace(' ', "+"))
            .or_else(|| dates::parse(&format!("{text}T23:59:59Z")));
        let expiry = if let Some(time) = time {
            Self::At(time)
        } else if let Ok(lifetime) = humantime::parse_duration(text) {
            Self::After(lifetime)
        } else {
            return Err(invalid_expiry("is neither a duration nor a date"));
        };
        let lifetime = match expiry {
            Self::After(lifetime) => lifetime,
            // A time in the past gives a lifetime of zero.
            Self::At(time) => time.duration_since(SystemTime::now()).unwrap_or_default(),
        };
        if lifetime.is_zero() {
            return Err(invalid_expiry("is not in the future"));
        }
        if lifetime >= MAX_LIFETIME {
            return Err(invalid_expiry("is over 100 years away"));
        }
        Ok(expiry)
    }

    /// Returns when the package expires if it is delivered now.
    pub fn time(self) -> SystemTime {
        match self {
            Self::After(lifetime) => SystemTime::now() + lifetime,
            Self::At(time) => time,
        }
    }
}

/// Returns the value of a query parameter. Unlike `RequestTarget::value`, it also returns an empty
/// value.
///
/// The caller then refuses the empty value. Otherwise a script that sends `expires=$DAYS` with the
/// variable unset would silently create a package without that limit.
fn value_even_if_empty<'a>(
    target: &'a RequestTarget,
    name: &'static str,
) -> Result<Option<&'a str>, Failure> {
    // This call only refuses a parameter that is given twice.
    target.value(name)?;
    Ok(target.values(name).next())
}

fn parse_download_limit(text: &str) -> Result<NonZeroU32, Failure> {
    text.parse()
        .map_err(|_| invalid("downloads must be a whole number from 1, as in downloads=3."))
}

/// Returns the password in `X-Link-Password`, or `None` if the header is absent.
fn link_password(headers: &HeaderMap) -> Result<Option<String>, Failure> {
    let Some(value) = headers.get(LINK_PASSWORD) else {
        return Ok(None);
    };
    match str::from_utf8(value.as_bytes()) {
        Ok(password) if !password.is_empty() => Ok(Some(password.to_owned())),
        _ => Err(invalid(
            "X-Link-Password is empty or is not UTF-8. Correct it, or leave it out.",
        )),
    }
}

impl Label {
    fn from_query(target: &RequestTarget) -> Result<Self, Failure> {
        let message = target.value("message")?.unwrap_or_default().to_owned();
        Ok(Self {
            name: target.value("name")?.map(str::to_owned),
            message,
        })
    }

    /// Returns the fields for creating the package. `path` is the upload's path within the package.
    /// If the client gave no name, the package is named after the last segment of `path`, or is
    /// named "Files" if `path` is empty.
    pub fn fields(&self, path: &str) -> NewPackage {
        let (_folder, last_segment) = split(path);
        let name = match &self.name {
            Some(name) => name,
            None if path.is_empty() => "Files",
            None => last_segment,
        };
        NewPackage {
            name: name.to_owned(),
            description: self.message.clone(),
            ..NewPackage::default()
        }
    }
}

/// Returns the email address in `text`. `field` names the query parameter for the error message.
fn parse_email(field: &str, text: &str) -> Result<String, Failure> {
    // Decoding a query turns the plus of `me+tag@example.com` into a space, so the plus is put
    // back. No domain contains a plus, so an address with a plus in its domain is refused.
    let address = text.trim().replace(' ', "+");
    // Angle brackets come with a display name, as in `Editor <editor@example.com>`.
    let has_display_name = address.contains(['<', '>']);
    if let [user, host] = address.split('@').collect::<Vec<_>>()[..]
        && !user.is_empty()
        && !host.is_empty()
        && !host.contains('+')
        && !has_display_name
    {
        return Ok(address);
    }
    Err(invalid(format!(
        "{field} holds {}, which is not one email address. Correct it.",
        quoted(text)
    )))
}

/// Fails if the request has a link password. Ignoring the password would let the sender believe
/// that the files are protected.
fn refuse_password(headers: &HeaderMap) -> Result<(), Failure> {
    if headers.contains_key(LINK_PASSWORD) {
        return Err(invalid(
            "Only an upload to /files/new can have a password. Leave out X-Link-Password.",
        ));
    }
    Ok(())
}

fn invalid(detail: impl Into<String>) -> Failure {
    Reason::InvalidQuery.because(detail)
}
