//! Creating a delivery's package, and finding it again if MASV's answer was lost.

use std::pin::pin;
use std::time::Duration;

use futures_util::TryStreamExt;
use http::HeaderMap;

use super::lease::Lease;
use super::observe::{self, Lookup};
use super::once::{Effect, once};
use crate::clock::unix_seconds;
use crate::failure::{Failure, Reason};
use crate::files::api::{CallError, ClientApi};
use crate::files::upload::destination::Sharing;
use crate::files::{catalog, dates};
use crate::masv::{Call, Listing, NewPackage, Owner, PackageInfo, PackageState};
use crate::proxy::not_in_scope;
use crate::store::Cell;

/// How far the time at which MASV created a package may lie from the time at which the proxy asked for it.
const TIME_TOLERANCE: f64 = 300.0;
/// Longer than any call can be in doubt about this package.
const MIN_CLAIM_LIFE: Duration = Duration::from_secs(3600);

/// Returns the id of a new package on a portal. A portal shows no list, so a lost answer cannot be made up for.
pub async fn on_portal(
    api: &ClientApi,
    subdomain: &str,
    fields: NewPackage,
    headers: &HeaderMap,
) -> Result<String, CallError> {
    let find = Call::find_portal(subdomain).with_headers(headers.clone());
    // Finding the portal changes nothing, whatever has gone wrong with it.
    let portal = api
        .fetch(&find)
        .await
        .map_err(|error| CallError::Refused(error.into()))?;
    let create = Call::create_portal_package(&portal.id, &fields).with_headers(headers.clone());
    id_of_new(api, api.fetch(&create).await?)
}

/// A package that is to be created in a team.
pub struct TeamPackage<'a> {
    api: &'a ClientApi,
    lease: &'a Lease,
    team: String,
    fields: NewPackage,
}

/// How a draft compares with the package that was asked for.
#[derive(PartialEq)]
enum Likeness {
    Same,
    Different,
    /// MASV does not show some of the fields. Taking another's package would mail the wrong people.
    NotShown,
}

impl<'a> TeamPackage<'a> {
    pub async fn new(
        api: &'a ClientApi,
        lease: &'a Lease,
        team: Option<&str>,
        mut fields: NewPackage,
        sharing: &Sharing,
    ) -> Result<Self, Failure> {
        let team = match team.or(api.caller().default_team()) {
            Some(team) => team.to_owned(),
            None => only_team(api).await?,
        };
        fields.recipients = Some(sharing.mailed_by_masv().to_vec());
        fields.access_limit = sharing.downloads.map(|downloads| downloads.get().into());
        Ok(Self {
            api,
            lease,
            team,
            fields,
        })
    }

    /// Whether the package can be found again if the answer is lost.
    pub fn can_be_found(&self) -> bool {
        let list = Call::page(&self.team, Listing::Sent, 1);
        self.lease.has_key() && self.api.role_for(&list).is_ok()
    }

    /// Returns the id of the draft that an earlier request asked for at the Unix time `asked`, if it can be found.
    pub async fn find_earlier(&self, asked: f64) -> Result<Option<String>, CallError> {
        match self.find(asked).await? {
            Effect::Taken(draft) => id_of_new(self.api, draft).map(Some),
            Effect::NotTaken | Effect::Unknown => Ok(None),
        }
    }

    /// Creates the package, and returns its id. `asked` is the present Unix time.
    pub async fn create(&self, asked: f64) -> Result<String, CallError> {
        let call = Call::create_team_package(&self.team, &self.fields);
        let read_effect = || async { self.find(asked).await.unwrap_or(Effect::Unknown) };
        let mut doubt = None;
        loop {
            let created = once(
                &self.api.retries,
                doubt,
                || self.api.send(&call),
                read_effect,
            )
            .await?;
            let id = id_of_new(self.api, created)?;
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
    async fn find(&self, asked: f64) -> Result<Effect<PackageInfo>, CallError> {
        if !self.can_be_found() {
            return Ok(Effect::Unknown);
        }
        let mut pages = pin!(observe::pages(self.api, &self.team, Listing::Sent));
        while let Some(page) = pages.try_next().await? {
            let is_last = page.len() < Listing::PAGE_SIZE;
            for listed in page {
                let Some(created) = listed.created_at.as_deref().and_then(dates::parse) else {
                    return Ok(Effect::Unknown);
                };
                if unix_seconds(created) < asked - TIME_TOLERANCE {
                    return Ok(Effect::NotTaken);
                }
                if self.adopt(&listed).await? {
                    return Ok(Effect::Taken(listed));
                }
            }
            if is_last {
                return Ok(Effect::NotTaken);
            }
        }
        Ok(Effect::Unknown)
    }

    /// Claims a listed package if it is the one that was asked for, and returns whether it is.
    async fn adopt(&self, listed: &PackageInfo) -> Result<bool, CallError> {
        let mut likeness = self.compare(listed);
        let Some(id) = listed
            .id
            .as_deref()
            .filter(|_| likeness != Likeness::Different)
        else {
            return Ok(false);
        };
        if self.is_claimed_by_another(id).await {
            return Ok(false);
        }
        if likeness == Likeness::NotShown
            && let Lookup::Found(package) = observe::look_up(self.api, id).await?
        {
            likeness = self.compare(&package);
        }
        if likeness == Likeness::Different || !catalog::list(self.api, id).await?.is_empty() {
            return Ok(false);
        }
        if likeness == Likeness::NotShown {
            tracing::warn!(
                client = &*self.api.caller().client.name,
                package = id,
                "an empty draft may be left from a call whose answer was lost. MASV does not show its recipients, so \
                 a new package is created. Delete the draft if it is nobody else's"
            );
            return Ok(false);
        }
        Ok(self.claim(id).await)
    }

    fn compare(&self, package: &PackageInfo) -> Likeness {
        let own = &self.fields;
        let is_open = match package.state() {
            PackageState::Unknown => None,
            state => Some(state == PackageState::Open),
        };
        // MASV may leave out a field that is empty.
        let is_same_text = |shown: &Option<String>, own: &str| match shown {
            None if !own.is_empty() => None,
            shown => Some(shown.as_deref().unwrap_or_default() == own),
        };
        let is_same_limit = match own.access_limit {
            Some(own) => package.access_limit.map(|shown| shown == own),
            None => Some(true),
        };
        let checks = [
            is_open,
            is_same_text(&package.name, &own.name),
            is_same_text(&package.description, &own.description),
            is_same_limit,
            package
                .recipients
                .as_ref()
                .map(|shown| Some(shown) == own.recipients.as_ref()),
        ];
        if checks.contains(&Some(false)) {
            Likeness::Different
        } else if checks.contains(&None) {
            Likeness::NotShown
        } else {
            Likeness::Same
        }
    }

    /// If the store fails, the package may be another's.
    async fn is_claimed_by_another(&self, id: &str) -> bool {
        let deliveries = &self.lease.terms.deliveries;
        match deliveries.store.get(&deliveries.claim_name(id, "")).await {
            Ok(claim) => claim.is_some_and(|holder| *holder != self.lease.name),
            Err(_) => true,
        }
    }

    /// Fails only if another upload has the package.
    async fn claim(&self, id: &str) -> bool {
        let deliveries = &self.lease.terms.deliveries;
        let life = deliveries.keep.max(MIN_CLAIM_LIFE);
        let cell = Cell::new(&deliveries.store, deliveries.claim_name(id, ""), life);
        let holder = cell.set_if_absent(self.lease.name.clone()).await;
        holder
            .unwrap_or_default()
            .is_none_or(|holder| holder == self.lease.name)
    }
}

fn id_of_new(api: &ClientApi, package: PackageInfo) -> Result<String, CallError> {
    api.package_names().learn(&package);
    package.id.ok_or_else(|| {
        CallError::Uncertain(
            Reason::UpstreamError.because("MASV gave no id for the new package. Report this."),
        )
    })
}

async fn only_team(api: &ClientApi) -> Result<String, Failure> {
    let client = &api.caller().client;
    let teams = api.caller().teams().await?;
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
