//! Creating an upload's package, and finding it again if MASV's answer was lost.

use std::time::Duration;

use super::destination::Destination;
use super::once::{Effect, once};
use super::record::Record;
use super::records::Stage;
use super::request::UploadRequest;
use crate::clock::{unix_now, unix_seconds};
use crate::failure::{Failure, Reason};
use crate::files::api::{CallError, ClientApi, adding};
use crate::files::{catalog, dates};
use crate::masv::{Call, Listing, NewPackage, Owner, PackageInfo, PackageState, Portal};
use crate::proxy::not_in_scope;
use crate::store::Cell;

/// How far the time at which MASV created a package may lie from the time at which the proxy asked for it.
const TIME_TOLERANCE: f64 = 300.0;
const MAX_PAGES: usize = 20;
/// Longer than any call can be in doubt about this package.
const MIN_CLAIM_LIFE: Duration = Duration::from_secs(3600);

/// Returns the package's id.
pub async fn create(
    api: &ClientApi,
    record: &Record,
    request: &UploadRequest,
) -> Result<String, Failure> {
    let created = match &request.destination {
        Destination::Package(id) => return Ok(id.clone()),
        Destination::Portal {
            subdomain,
            label,
            sender,
            headers,
        } => {
            let portal: Portal = api
                .fetch(&Call::find_portal(subdomain).with_headers(headers.clone()))
                .await?;
            let mut fields = label.fields(&request.path);
            fields.sender = Some(sender.clone());
            let reply = api
                .fetch(
                    &Call::create_portal_package(&portal.id, &fields).with_headers(headers.clone()),
                )
                .await;
            reply.and_then(|reply| id_of_new(api, &reply))
        }
        Destination::Team {
            team,
            label,
            sharing,
        } => {
            let team = match team.as_deref().or(api.caller().default_team()) {
                Some(team) => team.to_owned(),
                None => only_team(api).await?,
            };
            let mut fields = label.fields(&request.path);
            fields.recipients = if sharing.invited().is_empty() {
                Some(sharing.recipients.clone())
            } else {
                Some(Vec::new())
            };
            if let Some(downloads) = sharing.downloads {
                fields.access_limit = Some(downloads.get().into());
            }
            TeamPackage {
                api,
                record,
                team,
                fields,
            }
            .create()
            .await
        }
    };
    created.map_err(|error| match error {
        CallError::Uncertain(failure) => adding(
            failure,
            "Nothing was sent, but an empty package may be left.",
        ),
        error => error.into(),
    })
}

struct TeamPackage<'a> {
    api: &'a ClientApi,
    record: &'a Record,
    team: String,
    fields: NewPackage,
}

impl TeamPackage<'_> {
    async fn create(&self) -> Result<String, CallError> {
        let (head, call) = (
            self.record.head(),
            Call::create_team_package(&self.team, &self.fields),
        );
        let can_search = head.has_key
            && self
                .api
                .role_for(&Call::page(&self.team, Listing::Sent, 1))
                .is_ok();
        if let (Stage::Creating(since), true) = (head.stage, can_search)
            && let Effect::Taken(found) = self.find(since).await?
        {
            return id_of_new(self.api, &found);
        }
        let since = unix_now();
        if can_search {
            self.record
                .set_stage(Stage::Creating(since))
                .await
                .map_err(CallError::Refused)?;
        }
        let find = || async {
            if can_search {
                self.find(since).await.unwrap_or(Effect::Unknown)
            } else {
                Effect::Unknown
            }
        };
        let mut doubt = None;
        loop {
            let created = once(self.api, &call, doubt, find).await;
            if let Err(CallError::Refused(_) | CallError::Unavailable(_)) = created {
                self.record
                    .set_stage(Stage::New)
                    .await
                    .map_err(CallError::Refused)?;
            }
            let id = id_of_new(self.api, &created?)?;
            if self.claim(&id).await {
                return Ok(id);
            }
            // Another upload took it for the one whose answer it had lost. That one is just like it.
            doubt = Some(
                Reason::UpstreamError
                    .because("MASV's answer to another call was unclear. Try again."),
            );
        }
    }

    /// Looks for an empty draft with exactly these fields, which was created at about that time and is nobody's.
    async fn find(&self, since: f64) -> Result<Effect<PackageInfo>, CallError> {
        for page in 1..=MAX_PAGES {
            let list = match self
                .api
                .fetch(&Call::page(&self.team, Listing::Sent, page))
                .await
            {
                Err(CallError::Refused(_)) => break,
                list => list?,
            };
            let Some(packages) = &list.records else {
                break;
            };
            for package in packages {
                let Some(created) = package.created_at.as_deref().and_then(dates::parse) else {
                    return Ok(Effect::Unknown);
                };
                if unix_seconds(created) < since - TIME_TOLERANCE {
                    return Ok(Effect::NotTaken);
                }
                match self.matches(package) {
                    Some(true) if self.take_if_unused(&id_in(package)?).await? => {
                        return Ok(Effect::Taken(package.clone()));
                    }
                    Some(_) => {}
                    None => return Ok(Effect::Unknown),
                }
            }
            if packages.len() < Listing::PAGE_SIZE {
                return Ok(Effect::NotTaken);
            }
        }
        Ok(Effect::Unknown)
    }

    /// `None` if the list does not say. Taking another package would mail the wrong people.
    fn matches(&self, package: &PackageInfo) -> Option<bool> {
        let is_alike = package.name.as_deref().unwrap_or_default() == self.fields.name
            && package.description.as_deref().unwrap_or_default() == self.fields.description;
        if !is_alike || package.state() != PackageState::Open {
            return Some(false);
        }
        let limit = self.fields.access_limit;
        let has_limit = limit.is_none() || Some(package.access_limit?) == limit;
        Some(has_limit && Some(package.recipients.clone()?) == self.fields.recipients)
    }

    async fn take_if_unused(&self, id: &str) -> Result<bool, CallError> {
        let records = &self.record.records;
        let is_others = records
            .store
            .get(&records.claim_name(id, ""))
            .await
            .map_or(true, |claim| {
                claim.is_some_and(|claim| *claim != self.record.name)
            });
        Ok(!is_others && catalog::list(self.api, id).await?.is_empty() && self.claim(id).await)
    }

    /// Fails only if another upload has the package.
    async fn claim(&self, id: &str) -> bool {
        let Record { records, name, .. } = self.record;
        let (key, life) = (records.claim_name(id, ""), records.keep.max(MIN_CLAIM_LIFE));
        let cell = Cell::new(&records.store, key, life);
        let holder = cell.set_if_absent(name.clone()).await.unwrap_or_default();
        holder.is_none_or(|holder| holder == *name)
    }
}

fn id_of_new(api: &ClientApi, package: &PackageInfo) -> Result<String, CallError> {
    api.package_names().learn(package);
    id_in(package)
}

fn id_in(package: &PackageInfo) -> Result<String, CallError> {
    package.id.clone().ok_or_else(|| {
        CallError::Uncertain(
            Reason::UpstreamError.because("MASV gave no id for the new package. Report this."),
        )
    })
}

async fn only_team(api: &ClientApi) -> Result<String, Failure> {
    let (client, teams) = (&api.caller().client, api.caller().teams().await?);
    let ids: Vec<&str> = teams.iter().map(|team| team.id.as_str()).collect();
    let choice = match (&ids[..], client.is_confined()) {
        ([team], _) => return Ok(team.to_string()),
        ([], true) => return Err(not_in_scope(client, Owner::Team)),
        (_, true) => format!(
            "The client has {} teams. Choose one with ?team=ID or --team",
            ids.len()
        ),
        (_, false) => {
            format!(
                "The account has {} teams. Choose one with ?team=ID or --team, or set MASV_TEAM_ID",
                ids.len()
            )
        }
    };
    Err(Reason::InvalidQuery.because(format!("{choice}. Their ids are: {}.", ids.join(", "))))
}
