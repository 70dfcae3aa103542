//! Where an upload goes, as its path, query and headers say.

use http::HeaderMap;
use serde_json::{Value, json};

use crate::failure::{Failure, Reason};
use crate::files::path::{quoted, split};
use crate::files::target::Target;
use crate::masv::LINK_PASSWORD;

/// Has no `Debug`: it holds a password or an access code.
pub enum Destination {
    Team { team: Option<String>, label: Label, recipients: Vec<String>, password: Option<String> },
    Portal { subdomain: String, label: Label, sender: String, headers: HeaderMap },
    Package(String),
}

/// What the recipient of a new package is told about it.
pub struct Label {
    name: Option<String>,
    message: String,
}

impl Destination {
    pub fn team(target: &Target, headers: &HeaderMap) -> Result<Self, Failure> {
        target.allow_only(&["to", "name", "message", "team", "unpack"])?;
        let mut recipients = Vec::new();
        for text in target.values("to").flat_map(|list| list.split(',')) {
            let address = email("to", text)?;
            if !recipients.contains(&address) {
                recipients.push(address);
            }
        }
        let password = match headers.get(LINK_PASSWORD).map(|value| str::from_utf8(value.as_bytes())) {
            None => None,
            Some(Ok(password)) if !password.is_empty() => Some(password.to_owned()),
            Some(_) => return Err(invalid("X-Link-Password is empty or is not UTF-8. Correct it, or leave it out.")),
        };
        Ok(Self::Team {
            team: target.value("team")?.map(str::to_owned),
            label: Label::of(target)?,
            recipients,
            password,
        })
    }

    pub fn portal(target: &Target, headers: &HeaderMap) -> Result<Self, Failure> {
        target.allow_only(&["from", "name", "message", "unpack"])?;
        refuse_password(headers)?;
        let sender = target.value("from")?.ok_or_else(|| invalid("A portal needs a sender. Add ?from=YOUR_EMAIL."))?;
        // The header of an access code is not documented, so all custom ones pass, as on a call of the client's own.
        let custom = headers.iter().filter(|(name, _)| name.as_str().starts_with("x-"));
        Ok(Self::Portal {
            subdomain: target.id.clone(),
            label: Label::of(target)?,
            sender: email("from", sender)?,
            headers: custom.map(|(name, value)| (name.clone(), value.clone())).collect(),
        })
    }

    pub fn package(target: &Target, headers: &HeaderMap) -> Result<Self, Failure> {
        target.allow_only(&["unpack"])?;
        refuse_password(headers)?;
        Ok(Self::Package(target.id.clone()))
    }
}

impl Label {
    fn of(target: &Target) -> Result<Self, Failure> {
        let message = target.value("message")?.unwrap_or_default().to_owned();
        Ok(Self { name: target.value("name")?.map(str::to_owned), message })
    }

    /// With no name of its own, the package is named after what is uploaded.
    pub fn into_fields(self, path: &str) -> Value {
        let name = self.name.as_deref().unwrap_or(if path.is_empty() { "Files" } else { split(path).1 });
        json!({ "name": name, "description": self.message })
    }
}

fn email(field: &str, text: &str) -> Result<String, Failure> {
    // A query turns the plus of `me+tag@example.com` into a space.
    let address = text.trim().replace(' ', "+");
    match address.split('@').collect::<Vec<_>>()[..] {
        [user, host] if !user.is_empty() && !host.is_empty() && !host.contains('+') => Ok(address),
        _ => Err(invalid(format!("{field} holds {}, which is not one email address. Correct it.", quoted(text)))),
    }
}

/// Ignoring it would let the sender believe that the files are protected.
fn refuse_password(headers: &HeaderMap) -> Result<(), Failure> {
    match headers.contains_key(LINK_PASSWORD) {
        true => Err(invalid("Only an upload to /files/new can have a password. Leave out X-Link-Password.")),
        false => Ok(()),
    }
}

fn invalid(detail: impl Into<String>) -> Failure {
    Reason::InvalidQuery.because(detail)
}
