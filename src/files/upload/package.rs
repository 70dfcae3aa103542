//! The package that an upload fills: creating it, then delivering or discarding it.

use serde::Deserialize;
use serde_json::{Value, json};

use super::destination::Destination;
use super::entries::Entries;
use crate::failure::{Failure, Reason};
use crate::files::api::{CallError, ClientApi, adding, encode};
use crate::files::context::Context;
use crate::masv::Call;

/// Where people open a link. MASV's reply holds only the link's id and secret.
const LINK_ORIGIN: &str = "https://get.massive.io";

#[derive(Deserialize)]
pub struct Created {
    pub id: String,
}

#[derive(Deserialize)]
struct Link {
    id: String,
    download_secret: String,
}

pub struct Package {
    pub context: Context,
    pub id: String,
    /// Whether this upload created it.
    is_new: bool,
    pub link: Option<String>,
    /// The links that are to be mailed once it is finalized.
    invitations: Vec<Call>,
    pub entries: Entries,
}

impl Package {
    pub async fn open(context: &Context, destination: Destination, path: &str) -> Result<Self, Failure> {
        let api = &context.api;
        let package = |id: String, is_new| Self {
            context: context.clone(),
            entries: Entries::new(context, &id),
            id,
            is_new,
            link: None,
            invitations: Vec::new(),
        };
        match destination {
            Destination::Package(id) => Ok(package(id, false)),
            Destination::Portal { subdomain, label, sender, headers } => {
                let call = Call::find_portal(&subdomain);
                let portal: Created = api.fetch(&call.with_headers(headers.clone())).await?;
                let mut fields = label.into_fields(path);
                fields["sender"] = sender.into();
                let call = Call::create_portal_package(&portal.id, &fields);
                Ok(package(create(api, call.with_headers(headers)).await?, true))
            }
            Destination::Team { team, label, recipients, password } => {
                let team = match team.or_else(|| api.caller().broker.account().team_id.clone()) {
                    Some(team) => team,
                    None => only_team(api).await?,
                };
                // Only a link is documented to take a password, so each recipient then gets a link of their own.
                let mut fields = label.into_fields(path);
                fields["recipients"] = if password.is_some() { json!([]) } else { json!(recipients) };
                let call = Call::create_team_package(&team, &fields);
                let mut package = package(create(api, call).await?, true);
                if recipients.is_empty() {
                    match package.create_link(&Call::share(&package.id, None, password.as_deref())).await {
                        Ok(link) => package.link = Some(link),
                        Err(failure) => return Err(package.discard(failure).await),
                    }
                } else if let Some(password) = password {
                    let invitation = |email: &String| Call::share(&package.id, Some(email), Some(&password));
                    package.invitations = recipients.iter().map(invitation).collect();
                }
                Ok(package)
            }
        }
    }

    /// For when every file is whole. A package that the client created stays open.
    pub async fn deliver(&self) -> Result<(), Failure> {
        if !self.is_new {
            return Ok(());
        }
        match self.finalize().await {
            Ok(()) => {}
            // Its mail may have gone out, so it must not be deleted.
            Err(CallError::Uncertain(failure)) => {
                let left = format!(
                    "The package {} has all its files, but may not be finalized. Check it with GET {1}, and finalize \
                     it with POST {1}/finalize.",
                    self.id,
                    Call::package(&self.id).path()
                );
                return Err(adding(failure, left));
            }
            Err(error) => return Err(self.discard(error.into()).await),
        }
        for (sent, call) in self.invitations.iter().enumerate() {
            self.create_link(call).await.map_err(|failure| {
                let left = format!(
                    "The package {} is finalized, and the first {sent} recipients have their mail. Invite the others \
                     with POST {}.",
                    self.id,
                    call.path()
                );
                adding(failure, left)
            })?;
        }
        Ok(())
    }

    /// Undoes the upload as far as the client may, and adds what is left to the failure's detail.
    pub async fn discard(&self, failure: Failure) -> Failure {
        let id = &self.id;
        if self.is_new {
            let left = match self.context.api.send_once(&Call::delete_package(id)).await {
                Ok(_) => "Nothing was sent, and the unfinished package was deleted.".to_owned(),
                Err(_) => format!("Nothing was sent. The unfinished package {id} could not be deleted, and is left."),
            };
            return adding(failure, left);
        }
        match self.entries.remove_all().await {
            0 => adding(failure, "No file was added to the package."),
            left => adding(failure, format!("The package {id} may keep {left} of this call's files, whole or not.")),
        }
    }

    /// Finalizing sends mail, so it is repeated only if the package is known to be still open.
    async fn finalize(&self) -> Result<(), CallError> {
        let Context { api, files, .. } = &self.context;
        let call = Call::finalize_package(&self.id);
        let (mut backoff, mut is_repeat) = (files.backoff.clone(), false);
        loop {
            let failure = match api.send(&call).await {
                Ok(_) => return Ok(()),
                Err(CallError::Uncertain(failure)) => failure,
                // An earlier attempt may have taken effect late.
                Err(error) if is_repeat => return Err(CallError::Uncertain(error.into())),
                Err(error) => return Err(error),
            };
            let may_retry = backoff.wait(failure.clone()).await.is_ok();
            let package: Value = api.fetch(&Call::package(&self.id)).await.unwrap_or_default();
            match package["state"].as_str() {
                Some("finalized") => return Ok(()),
                Some("new") if may_retry => is_repeat = true,
                _ => return Err(CallError::Uncertain(failure)),
            }
        }
    }

    async fn create_link(&self, call: &Call) -> Result<String, Failure> {
        let link: Link = self.context.api.fetch(call).await?;
        Ok(format!("{LINK_ORIGIN}/{}?secret={}", encode(&link.id), encode(&link.download_secret)))
    }
}

async fn create(api: &ClientApi, call: Call) -> Result<String, Failure> {
    match api.fetch::<Created>(&call).await {
        Ok(package) => Ok(package.id),
        Err(CallError::Uncertain(failure)) => {
            Err(adding(failure, "Nothing was sent, but an empty package may be left."))
        }
        Err(error) => Err(error.into()),
    }
}

async fn only_team(api: &ClientApi) -> Result<String, Failure> {
    let teams = api.caller().broker.teams().await?;
    if let [team] = &teams[..] {
        return Ok(team.id.clone());
    }
    let ids: Vec<&str> = teams.iter().map(|team| team.id.as_str()).collect();
    Err(Reason::InvalidQuery.because(format!(
        "The account has {} teams. Choose one with ?team=ID, or set MASV_TEAM_ID. Their ids are: {}.",
        ids.len(),
        ids.join(", ")
    )))
}
