//! Creates a delivery's package, and finds the package again if MASV's reply was lost.
//!
//! After a lost reply, the team's list is searched for a *draft* (a package that is not finalized)
//! that is empty and has the requested fields. Two uploads could find the same draft, so each
//! upload *claims* its package. A claim is an entry in the store that maps the package's id to the
//! name of the upload's delivery record.

use std::pin::pin;
use std::time::Duration;

use futures_util::TryStreamExt;
use http::HeaderMap;

use super::lease::Lease;
use super::observe::{self, Lookup};
use super::once::{CallEffect, once};
use crate::clock::unix_seconds;
use crate::failure::{Failure, Reason};
use crate::files::api::{CallError, ClientApi};
use crate::files::upload::destination::Sharing;
use crate::files::{catalog, dates};
use crate::masv::{Call, NewPackage, PackageInfo, PackageListKind, PackageState, ResourceKind};
use crate::proxy::not_in_scope;
use crate::store::Cell;

/// Allows for a difference between MASV's clock and the proxy's. A draft can still match if MASV
/// dates it up to this many seconds before the proxy asked for it.
const CLOCK_TOLERANCE_SECONDS: f64 = 300.0;
/// Sets how long the store keeps a claim at least. A claim must last for as long as another upload
/// may still be unsure whether its own call has created a package.
const MIN_CLAIM_LIFE: Duration = Duration::from_secs(3600);

/// Creates a package on a portal, and returns its id. A portal shows no list of packages, so the
/// package cannot be found again if the reply is lost.
///
/// `headers` holds the client's `X-` headers, which may include the portal's access code.
pub async fn on_portal(
    api: &ClientApi,
    subdomain: &str,
    fields: NewPackage,
    headers: &HeaderMap,
) -> Result<String, CallError> {
    let find = Call::find_portal(subdomain).with_headers(headers.clone());
    // Looking up the portal creates nothing. Any error therefore becomes `Refused`, which tells the
    // caller that no package can have been created.
    let portal = api
        .fetch(&find)
        .await
        .map_err(|error| CallError::Refused(error.into()))?;
    let create = Call::create_portal_package(&portal.id, &fields).with_headers(headers.clone());
    remember_and_get_id(api, api.fetch(&create).await?)
}

/// Describes a package that is to be created in a team.
pub struct TeamPackage<'a> {
    api: &'a ClientApi,
    lease: &'a Lease,
    team: String,
    fields: NewPackage,
}

/// Says how a draft compares with the package that was requested.
#[derive(PartialEq)]
enum Likeness {
    Same,
    Different,
    /// No field is known to differ, but MASV does not show some of the fields. Such a draft is not
    /// used, because using another upload's package would mail the wrong people.
    NotShown,
}

impl<'a> TeamPackage<'a> {
    /// Chooses the team, and completes `fields` with the recipients and the download limit. If
    /// `team` is `None`, the caller's default team is used, or else the caller's only team.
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
        // `access_limit` is MASV's name for the number of downloads that are allowed.
        fields.access_limit = sharing.downloads.map(|downloads| downloads.get().into());
        Ok(Self {
            api,
            lease,
            team,
            fields,
        })
    }

    /// Returns whether the package can be searched for if MASV's reply is lost. The search needs an
    /// `Idempotency-Key`, and a client that may list the team's sent packages.
    pub fn can_be_found(&self) -> bool {
        let list_first_page = Call::page(&self.team, PackageListKind::Sent, 1);
        let may_list = || self.api.role_for(&list_first_page).is_ok();
        self.lease.has_key() && may_list()
    }

    /// Finds and claims the draft that an earlier request asked for at the Unix time `asked_at`,
    /// and returns its id. Returns `None` if there is no such draft, or if the search cannot tell.
    pub async fn find_earlier(&self, asked_at: f64) -> Result<Option<String>, CallError> {
        match self.find_and_claim(asked_at).await? {
            CallEffect::Taken(draft) => remember_and_get_id(self.api, draft).map(Some),
            CallEffect::NotTaken | CallEffect::Unknown => Ok(None),
        }
    }

    /// Creates the package, and returns its id. `asked_at` is the present Unix time.
    pub async fn create(&self, asked_at: f64) -> Result<String, CallError> {
        let call = Call::create_team_package(&self.team, &self.fields);
        let read_effect = || async {
            self.find_and_claim(asked_at)
                .await
                .unwrap_or(CallEffect::Unknown)
        };
        // `once` sends the call. After an unclear reply, it searches for the draft with
        // `read_effect`, and sends the call again only if there is no draft.
        //
        // If `earlier_doubt` holds a failure, `once` also searches before its first call, and
        // returns that failure if the search cannot tell.
        let mut earlier_doubt = None;
        loop {
            let created = once(
                &self.api.retries,
                earlier_doubt,
                || self.api.send(&call),
                read_effect,
            )
            .await?;
            let id = remember_and_get_id(self.api, created)?;
            if self.claim(&id).await {
                return Ok(id);
            }
            // Another upload lost MASV's reply, searched for its draft, and claimed this package by
            // mistake. The package that MASV made for that upload has the same fields and is
            // unclaimed, so the next round searches for that package.
            earlier_doubt = Some(
                Reason::UpstreamError
                    .because("MASV's answer to another call was unclear. Try again."),
            );
        }
    }

    /// Finds and claims an empty, unclaimed draft that has the requested fields and was created no
    /// earlier than about the Unix time `asked_at`.
    ///
    /// The result says whether the call to create the package has taken effect. `Taken` holds the
    /// claimed draft. `NotTaken` means that the search has covered every recent package, and has
    /// found no such draft. `Unknown` means that the search was impossible or incomplete.
    async fn find_and_claim(&self, asked_at: f64) -> Result<CallEffect<PackageInfo>, CallError> {
        if !self.can_be_found() {
            return Ok(CallEffect::Unknown);
        }
        let mut pages = pin!(observe::pages(self.api, &self.team, PackageListKind::Sent));
        while let Some(page) = pages.try_next().await? {
            let is_last_page = page.len() < PackageListKind::PAGE_SIZE;
            for listed in page {
                let Some(created) = listed.created_at.as_deref().and_then(dates::parse) else {
                    // Without a date, the search cannot tell whether the package is recent enough.
                    return Ok(CallEffect::Unknown);
                };
                // The list has the newest packages first, so all remaining packages are too old.
                if unix_seconds(created) < asked_at - CLOCK_TOLERANCE_SECONDS {
                    return Ok(CallEffect::NotTaken);
                }
                if self.claim_if_it_matches(&listed).await? {
                    return Ok(CallEffect::Taken(listed));
                }
            }
            if is_last_page {
                return Ok(CallEffect::NotTaken);
            }
        }
        // `observe::pages` has reached its limit of pages before the end of the list.
        Ok(CallEffect::Unknown)
    }

    /// Claims a listed package if it is an empty, unclaimed draft with the requested fields.
    /// Returns whether the package was claimed.
    async fn claim_if_it_matches(&self, listed: &PackageInfo) -> Result<bool, CallError> {
        let mut likeness = self.compare(listed);
        let Some(id) = listed.id.as_deref() else {
            return Ok(false);
        };
        if likeness == Likeness::Different || self.is_claimed_by_another(id).await {
            return Ok(false);
        }
        // A look-up of the package may show fields that the list leaves out.
        if likeness == Likeness::NotShown
            && let Lookup::Found(package) = observe::look_up(self.api, id).await?
        {
            likeness = self.compare(&package);
        }
        if likeness == Likeness::Different {
            return Ok(false);
        }
        // A package with files belongs to another upload. The id of the wanted draft was lost with
        // MASV's reply, so nobody can have added files to that draft.
        let has_files = !catalog::list(self.api, id).await?.is_empty();
        if has_files {
            return Ok(false);
        }
        if likeness == Likeness::NotShown {
            tracing::warn!(
                client = &*self.api.caller().client.name,
                package = id,
                "an empty draft may be left from a call whose answer was lost. MASV does not show \
                 its recipients, so a new package is created. Delete the draft if it is nobody \
                 else's"
            );
            return Ok(false);
        }
        Ok(self.claim(id).await)
    }

    /// Compares a package that MASV shows with the draft that was requested.
    fn compare(&self, package: &PackageInfo) -> Likeness {
        let wanted = &self.fields;
        // Each check is `None` if MASV does not show the field.
        let is_open = match package.state() {
            PackageState::Unknown => None,
            state => Some(state == PackageState::Open),
        };
        let is_same_text = |shown: &Option<String>, wanted: &str| match shown {
            Some(shown) => Some(shown == wanted),
            // MASV may leave out a field that is empty.
            None if wanted.is_empty() => Some(true),
            None => None,
        };
        let is_same_limit = match wanted.access_limit {
            Some(limit) => package.access_limit.map(|shown| shown == limit),
            // The request has set no limit, so any limit that MASV shows is accepted.
            None => Some(true),
        };
        let has_same_recipients = package
            .recipients
            .as_ref()
            .map(|shown| Some(shown) == wanted.recipients.as_ref());
        let checks = [
            is_open,
            is_same_text(&package.name, &wanted.name),
            is_same_text(&package.description, &wanted.description),
            is_same_limit,
            has_same_recipients,
        ];
        if checks.contains(&Some(false)) {
            Likeness::Different
        } else if checks.contains(&None) {
            Likeness::NotShown
        } else {
            Likeness::Same
        }
    }

    /// Returns whether another upload has claimed the package. Also returns `true` if the store
    /// fails, because a claim cannot then be ruled out.
    async fn is_claimed_by_another(&self, id: &str) -> bool {
        let deliveries = self.lease.deliveries();
        match deliveries
            .store
            .get(&deliveries.package_claim_name(id))
            .await
        {
            Ok(claim) => claim.is_some_and(|claimant| *claimant != self.lease.record_name),
            Err(_) => true,
        }
    }

    /// Claims the package for this upload. Returns `false` only if another upload is known to have
    /// claimed it. A store that fails therefore does not stop the upload.
    async fn claim(&self, id: &str) -> bool {
        let deliveries = self.lease.deliveries();
        let life = deliveries.retention.max(MIN_CLAIM_LIFE);
        let cell = Cell::new(&deliveries.store, deliveries.package_claim_name(id), life);
        match cell.set_if_absent(self.lease.record_name.clone()).await {
            // A claim exists already, but this upload may have made it.
            Ok(Some(claimant)) => claimant == self.lease.record_name,
            // The claim has been written, or the store has failed.
            Ok(None) | Err(_) => true,
        }
    }
}

/// Remembers the name of a new package for the status page, and returns the package's id. A reply
/// with no id gives `Uncertain`, because MASV may have created the package all the same.
fn remember_and_get_id(api: &ClientApi, package: PackageInfo) -> Result<String, CallError> {
    api.package_names().learn(&package);
    package.id.ok_or_else(|| {
        CallError::Uncertain(
            Reason::UpstreamError.because("MASV gave no id for the new package. Report this."),
        )
    })
}

/// Returns the id of the caller's only team, and fails if the caller has no team or several teams.
async fn only_team(api: &ClientApi) -> Result<String, Failure> {
    let client = &api.caller().client;
    let teams = api.caller().teams().await?;
    let ids: Vec<&str> = teams.iter().map(|team| team.id.as_str()).collect();
    if let [team] = ids[..] {
        return Ok(team.to_owned());
    }
    if ids.is_empty() && client.is_confined() {
        return Err(not_in_scope(client, ResourceKind::Team));
    }
    let count = ids.len();
    let choice = if client.is_confined() {
        format!("The client has {count} teams. Choose one with ?team=ID or --team")
    } else {
        format!(
            "The account has {count} teams. Choose one with ?team=ID or --team, or set MASV_TEAM_ID"
        )
    };
    Err(Reason::InvalidQuery.because(format!("{choice}. Their ids are: {}.", ids.join(", "))))
}
