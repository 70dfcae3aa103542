//! Creates the packages of the round trip, and deletes them again whatever has happened.
//!
//! The *round trip* is the series of steps with which `check --write` tests a real account. Each
//! step adds a line to the report. A step's *hint* is the advice that is shown if the step fails.

use std::fmt;

use super::{Finding, MASV_LAG, RoundTrip, StepError, ok};
use crate::cli::terminal::count;
use crate::files::CallError;
use crate::masv::{Call, NewPackage, PackageInfo, PackageListKind, PackageState};

const DELETE_ATTEMPTS: usize = 3;

/// Describes a package that MASV has been asked to create, and that must be deleted.
#[derive(Clone)]
pub(super) struct TestPackage {
    name: String,
    /// Says whether MASV lists the package among the team's sent packages, or in the team's inbox.
    listing: PackageListKind,
    /// Holds the package's id, or `None` if MASV's answer has not supplied an id.
    id: Option<String>,
}

impl fmt::Display for TestPackage {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "The package {:?}", self.name)?;
        if let Some(id) = &self.id {
            write!(f, " (id {id})")?;
        }
        Ok(())
    }
}

impl RoundTrip<'_> {
    /// Creates a team package with no recipient, and reports that as the step `step_name`. Returns
    /// the package's id, or `None` if the step failed or the user has pressed Ctrl+C.
    pub(super) async fn create_team_package(&self, step_name: &'static str) -> Option<String> {
        let hint = "The credential must be allowed to send packages in this team. MASV_TEAM_ID \
            chooses another.";
        let build_call = |mut fields: NewPackage| {
            fields.recipients = Some(Vec::new());
            Call::create_team_package(&self.account.team, &fields)
        };
        self.create(step_name, hint, PackageListKind::Sent, build_call)
            .await
    }

    /// Runs a step that creates a package with the call that `build_call` returns, and returns the
    /// package's id. Returns `None` if the step failed, or if Ctrl+C came before the step.
    /// `listing` says where the clean-up will look for the package.
    ///
    /// Unlike other steps, this step is not cut short by Ctrl+C. MASV could otherwise create the
    /// package after the clean-up, and the package would be left behind.
    pub(super) async fn create(
        &self,
        step_name: &'static str,
        hint: &str,
        listing: PackageListKind,
        build_call: impl FnOnce(NewPackage) -> Call<PackageInfo>,
    ) -> Option<String> {
        if self.stop.is_cancelled() {
            return None;
        }
        // The random name lets the clean-up find the package even if MASV's answer with the id is
        // lost.
        let name = format!("masv-proxy check {:06}", rand::random_range(0..1_000_000));
        let call = build_call(NewPackage {
            name: name.clone(),
            description: "A test by masv-proxy. It can be deleted.".into(),
            ..NewPackage::default()
        });
        self.packages.lock().push(TestPackage {
            name: name.clone(),
            listing,
            id: None,
        });
        let outcome = match self.api.fetch(&call).await {
            Ok(reply) => match self.require_id(reply.id) {
                Ok(id) => {
                    let mut packages = self.packages.lock();
                    let package = packages.last_mut().expect("it was just added");
                    package.id = Some(id.clone());
                    Ok((id, Finding::ok(format!("{name:?}"))))
                }
                Err(error) => Err(error),
            },
            // The package may exist, so it stays in `packages` for the clean-up.
            Err(error @ CallError::Uncertain(_)) => Err(error.into()),
            // The call had no effect, so there is no package to delete.
            Err(error) => {
                self.packages.lock().pop();
                Err(error.into())
            }
        };
        self.record(step_name, hint, outcome)
    }

    /// Deletes all packages of the round trip. A package that could not be deleted stays in
    /// `packages`.
    pub(super) async fn delete_packages(&self) {
        let packages = self.packages.lock().clone();
        let mut last_failure = None;
        for package in &packages {
            match self.delete(package).await {
                Ok(()) => self
                    .packages
                    .lock()
                    .retain(|remaining| remaining.name != package.name),
                Err(error) => last_failure = Some(error),
            }
        }
        if !packages.is_empty() {
            let outcome = match last_failure {
                Some(error) => Err(error),
                None => ok(format!("{} gone", count(packages.len(), "package"))),
            };
            let hint = "A failed upload would leave its draft too. [[routes]] can change the \
                call's token.";
            self.record("delete", hint, outcome);
        }
    }

    /// Deletes one package, with a few attempts.
    async fn delete(&self, package: &TestPackage) -> Result<(), StepError> {
        let mut outcome = self.try_to_delete(package).await;
        for _ in 1..DELETE_ATTEMPTS {
            if outcome.is_ok() {
                break;
            }
            // MASV's list may lag behind a deletion, so the next attempt waits.
            tokio::time::sleep(MASV_LAG).await;
            outcome = self.try_to_delete(package).await;
        }
        outcome
    }

    /// Makes one attempt to delete a package, and checks that MASV no longer lists it.
    async fn try_to_delete(&self, package: &TestPackage) -> Result<(), StepError> {
        let is_team_package = matches!(package.listing, PackageListKind::Sent);
        let id = match &package.id {
            Some(id) => id.clone(),
            None if let Some(id) = self.find_in_list(package).await? => id,
            // A team package that exists is always listed, so MASV has never created this package.
            None if is_team_package => return Ok(()),
            // The portal may belong to another account. The package could then exist without being
            // in this team's inbox.
            None => {
                return Err(StepError(
                    "MASV gave no id, and lists no package on another account's portal.".into(),
                ));
            }
        };
        // The id is redacted from the JSON form of the report.
        self.report.hide_id(&id);
        let deletion = self.api.send(&Call::delete_package(&id)).await;
        let search = self.find_in_list(package).await;
        // If the search has failed, neither of these two conditions holds.
        let is_still_listed = matches!(search, Ok(Some(_)));
        let is_unlisted = matches!(search, Ok(None));
        match deletion {
            Ok(_) if is_still_listed => Err(StepError(
                "MASV accepted the deletion, and still lists the package.".into(),
            )),
            Ok(_) => Ok(()),
            // The call may have failed because an earlier attempt deleted the package. An unlisted
            // team package is certainly gone. An unlisted portal package may still exist, on
            // another account's portal.
            Err(_) if is_team_package && is_unlisted => Ok(()),
            Err(error) => Err(error.into()),
        }
    }

    /// Looks for the package by name on the first page of its list. Returns its id, or `None` if it
    /// is not listed or is deleted.
    async fn find_in_list(&self, package: &TestPackage) -> Result<Option<String>, StepError> {
        // The newest packages come first, so a package that was just created is on this page.
        let first_page = 1;
        let call = Call::page(&self.account.team, package.listing, first_page);
        let records = self.api.fetch(&call).await?.records;
        let records = records.ok_or_else(|| StepError("MASV's list has no records.".into()))?;
        let is_live = |record: &PackageInfo| {
            record.name.as_ref() == Some(&package.name) && record.state() != PackageState::Deleted
        };
        Ok(records
            .into_iter()
            .find(is_live)
            .and_then(|record| record.id))
    }
}
