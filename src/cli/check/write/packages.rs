//! Creating the check's packages, and deleting them whatever has happened.

use std::fmt;

use super::{Finding, MASV_LAG, RoundTrip, StepError, ok};
use crate::cli::terminal::count;
use crate::files::CallError;
use crate::masv::{Call, Listing, NewPackage, PackageInfo, PackageState};

const DELETE_ATTEMPTS: usize = 3;

#[derive(Clone)]
pub(super) struct Package {
    name: String,
    listing: Listing,
    id: Option<String>,
}

impl fmt::Display for Package {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "The package {:?}", self.name)?;
        self.id.iter().try_for_each(|id| write!(f, " (id {id})"))
    }
}

impl RoundTrip<'_> {
    pub(super) async fn create_team_package(&self, step: &'static str) -> Option<String> {
        let hint = "The credential must be allowed to send packages in this team. MASV_TEAM_ID chooses another.";
        let call = |mut fields: NewPackage| {
            fields.recipients = Some(Vec::new());
            Call::create_team_package(&self.target.team, &fields)
        };
        self.create(step, hint, Listing::Sent, call).await
    }

    /// Ctrl+C waits for MASV's answer, since a package that it created afterwards would be left.
    pub(super) async fn create(
        &self,
        step: &'static str,
        hint: &str,
        listing: Listing,
        call: impl FnOnce(NewPackage) -> Call<PackageInfo>,
    ) -> Option<String> {
        if self.stop.is_cancelled() {
            return None;
        }
        let name = format!("masv-proxy check {:06}", rand::random_range(0..1_000_000));
        let call = call(NewPackage {
            name: name.clone(),
            description: "A test by masv-proxy. It can be deleted.".into(),
            ..NewPackage::default()
        });
        self.packages.lock().push(Package {
            name: name.clone(),
            listing,
            id: None,
        });
        let outcome = match self.api.fetch(&call).await {
            Ok(reply) => self.require_id(reply.id).map(|id| {
                self.packages
                    .lock()
                    .last_mut()
                    .expect("it was just added")
                    .id = Some(id.clone());
                (id, Finding::ok(format!("{name:?}")))
            }),
            Err(error @ CallError::Uncertain(_)) => Err(error.into()),
            Err(error) => {
                self.packages.lock().pop();
                Err(error.into())
            }
        };
        self.record(step, hint, outcome)
    }

    /// Those that could not be deleted stay in `packages`.
    pub(super) async fn delete_packages(&self) {
        let packages = self.packages.lock().clone();
        let mut failure = None;
        for package in &packages {
            match self.delete(package).await {
                Ok(()) => self
                    .packages
                    .lock()
                    .retain(|other| other.name != package.name),
                Err(error) => failure = Some(error),
            }
        }
        if !packages.is_empty() {
            let outcome = failure.map_or_else(
                || ok(format!("{} gone", count(packages.len(), "package"))),
                Err,
            );
            self.record(
                "delete",
                "A failed upload would leave its draft too. [[routes]] can change the call's token.",
                outcome,
            );
        }
    }

    async fn delete(&self, package: &Package) -> Result<(), StepError> {
        let mut outcome = self.try_to_delete(package).await;
        for _ in 1..DELETE_ATTEMPTS {
            if outcome.is_err() {
                tokio::time::sleep(MASV_LAG).await;
                outcome = self.try_to_delete(package).await;
            }
        }
        outcome
    }

    async fn try_to_delete(&self, package: &Package) -> Result<(), StepError> {
        let id = match &package.id {
            Some(id) => id.clone(),
            None if let Some(id) = self.find(package).await? => id,
            None if matches!(package.listing, Listing::Sent) => return Ok(()),
            None => {
                return Err(StepError(
                    "MASV gave no id, and lists no package on another account's portal.".into(),
                ));
            }
        };
        self.report.hide_id(&id);
        match (
            self.api.send(&Call::delete_package(&id)).await,
            self.find(package).await,
            package.listing,
        ) {
            (Ok(_), Ok(Some(_)), _) => Err(StepError(
                "MASV accepted the deletion, and still lists the package.".into(),
            )),
            // An earlier attempt may have worked. No list shows a package on another account's portal.
            (Ok(_), ..) | (Err(_), Ok(None), Listing::Sent) => Ok(()),
            (Err(error), ..) => Err(error.into()),
        }
    }

    async fn find(&self, package: &Package) -> Result<Option<String>, StepError> {
        let call = Call::page(&self.target.team, package.listing, 1);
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
