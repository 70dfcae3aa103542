//! Where an upload goes, as its path, query and headers say.

use std::num::NonZeroU32;
use std::time::{Duration, SystemTime};

use http::HeaderMap;

use crate::failure::{Failure, Reason};
use crate::files::dates;
use crate::files::path::{quoted, split};
use crate::files::target::Target;
use crate::masv::{LINK_PASSWORD, NewPackage, UploadCalls};

const MAX_LIFETIME: Duration = Duration::from_secs(100 * 365 * 86_400);

/// Has no `Debug`: it holds a password or an access code.
pub enum Destination {
    Team {
        team: Option<String>,
        label: Label,
        sharing: Sharing,
    },
    Portal {
        subdomain: String,
        label: Label,
        sender: String,
        headers: HeaderMap,
    },
    Package(String),
}

/// Who gets a team's package, and on which terms.
pub struct Sharing {
    pub recipients: Vec<String>,
    pub password: Option<String>,
    pub expiry: Option<Expiry>,
    pub downloads: Option<NonZeroU32>,
}

#[derive(Clone, Copy)]
pub enum Expiry {
    /// From the delivery, however long the upload takes.
    After(Duration),
    At(SystemTime),
}

/// What the recipient of a new package is told about it.
pub struct Label {
    name: Option<String>,
    message: String,
}

impl Destination {
    pub fn team(target: &Target, headers: &HeaderMap) -> Result<Self, Failure> {
        target.allow_only(&[
            "to",
            "name",
            "message",
            "team",
            "expires",
            "downloads",
            "unpack",
            "manifest",
        ])?;
        let mut recipients = Vec::new();
        for text in target.values("to").flat_map(|list| list.split(',')) {
            let address = email("to", text)?;
            if !recipients.contains(&address) {
                recipients.push(address);
            }
        }
        let password = match headers
            .get(LINK_PASSWORD)
            .map(|value| str::from_utf8(value.as_bytes()))
        {
            None => None,
            Some(Ok(password)) if !password.is_empty() => Some(password.to_owned()),
            Some(_) => {
                return Err(invalid(
                    "X-Link-Password is empty or is not UTF-8. Correct it, or leave it out.",
                ));
            }
        };
        let expiry = given(target, "expires")?.map(Expiry::parse).transpose()?;
        let downloads = given(target, "downloads")?.map(str::parse).transpose();
        let downloads = downloads
            .map_err(|_| invalid("downloads must be a whole number from 1, as in downloads=3."))?;
        let team = target.value("team")?.map(str::to_owned);
        let sharing = Sharing {
            recipients,
            password,
            expiry,
            downloads,
        };
        Ok(Self::Team {
            team,
            label: Label::of(target)?,
            sharing,
        })
    }

    pub fn portal(target: &Target, headers: &HeaderMap) -> Result<Self, Failure> {
        target.allow_only(&["from", "name", "message", "unpack", "manifest"])?;
        refuse_password(headers)?;
        let sender = target
            .value("from")?
            .ok_or_else(|| invalid("A portal needs a sender. Add ?from=YOUR_EMAIL."))?;
        // The header of an access code is not documented, so all custom ones pass, as on a call of the client's own.
        let custom = headers
            .iter()
            .filter(|(name, _)| name.as_str().starts_with("x-"));
        Ok(Self::Portal {
            subdomain: target.id.clone(),
            label: Label::of(target)?,
            sender: email("from", sender)?,
            headers: custom
                .map(|(name, value)| (name.clone(), value.clone()))
                .collect(),
        })
    }

    pub fn package(target: &Target, headers: &HeaderMap) -> Result<Self, Failure> {
        target.allow_only(&["unpack", "manifest"])?;
        refuse_password(headers)?;
        Ok(Self::Package(target.id.clone()))
    }

    /// Returns the calls that an upload to this destination makes.
    pub fn calls(&self) -> UploadCalls<'_> {
        match self {
            Self::Team { team, sharing, .. } => UploadCalls::Team {
                team: team.as_deref().unwrap_or("TEAM"),
                creates_links: sharing.recipients.is_empty() || sharing.password.is_some(),
                sets_expiry: sharing.expiry.is_some(),
            },
            Self::Portal { subdomain, .. } => UploadCalls::Portal { subdomain },
            Self::Package(id) => UploadCalls::Package(id),
        }
    }

    pub fn sharing(&self) -> Option<&Sharing> {
        if let Self::Team { sharing, .. } = self {
            Some(sharing)
        } else {
            None
        }
    }
}

impl Sharing {
    /// Returns the recipients whom MASV mails when the package is finalized.
    pub fn mailed_by_masv(&self) -> &[String] {
        if self.password.is_some() {
            &[]
        } else {
            &self.recipients
        }
    }

    /// Only a link is documented to take a password, so each recipient then gets a link of their own.
    pub fn invited(&self) -> &[String] {
        if self.password.is_some() {
            &self.recipients
        } else {
            &[]
        }
    }
}

impl Expiry {
    fn parse(text: &str) -> Result<Self, Failure> {
        // A query turns the plus of a time zone into a space. A date alone lasts to its end.
        let time = dates::parse(&text.replace(' ', "+"))
            .or_else(|| dates::parse(&format!("{text}T23:59:59Z")));
        let expiry = time
            .map(Self::At)
            .or_else(|| humantime::parse_duration(text).ok().map(Self::After));
        let lifetime = expiry.map(|expiry| match expiry {
            Self::After(lifetime) => lifetime,
            Self::At(time) => time.duration_since(SystemTime::now()).unwrap_or_default(),
        });
        let fault = match (expiry, lifetime) {
            (_, Some(Duration::ZERO)) => "is not in the future",
            (Some(expiry), Some(lifetime)) if lifetime < MAX_LIFETIME => return Ok(expiry),
            (Some(_), _) => "is over 100 years away",
            (None, _) => "is neither a duration nor a date",
        };
        let remedy = "Write it like 7d, 36h, 2031-12-31 or 2031-12-31T18:00:00Z";
        Err(invalid(format!(
            "expires holds {}, which {fault}. {remedy}.",
            quoted(text)
        )))
    }

    pub fn time(self) -> SystemTime {
        match self {
            Self::After(lifetime) => SystemTime::now() + lifetime,
            Self::At(time) => time,
        }
    }
}

/// An empty value stays one, since an unset variable in a script must not lift a limit.
fn given<'a>(target: &'a Target, name: &'static str) -> Result<Option<&'a str>, Failure> {
    Ok(target.value(name)?.or(target.values(name).next()))
}

impl Label {
    fn of(target: &Target) -> Result<Self, Failure> {
        let message = target.value("message")?.unwrap_or_default().to_owned();
        Ok(Self {
            name: target.value("name")?.map(str::to_owned),
            message,
        })
    }

    /// With no name of its own, the package is named after what is uploaded.
    pub fn fields(&self, path: &str) -> NewPackage {
        let name = self.name.as_deref().unwrap_or(if path.is_empty() {
            "Files"
        } else {
            split(path).1
        });
        NewPackage {
            name: name.to_owned(),
            description: self.message.clone(),
            ..NewPackage::default()
        }
    }
}

fn email(field: &str, text: &str) -> Result<String, Failure> {
    // A query turns the plus of `me+tag@example.com` into a space.
    let address = text.trim().replace(' ', "+");
    match address.split('@').collect::<Vec<_>>()[..] {
        [user, host] if !user.is_empty() && !host.is_empty() && !host.contains('+') => Ok(address),
        _ => Err(invalid(format!(
            "{field} holds {}, which is not one email address. Correct it.",
            quoted(text)
        ))),
    }
}

/// Ignoring it would let the sender believe that the files are protected.
fn refuse_password(headers: &HeaderMap) -> Result<(), Failure> {
    match headers.contains_key(LINK_PASSWORD) {
        true => Err(invalid(
            "Only an upload to /files/new can have a password. Leave out X-Link-Password.",
        )),
        false => Ok(()),
    }
}

fn invalid(detail: impl Into<String>) -> Failure {
    Reason::InvalidQuery.because(detail)
}
