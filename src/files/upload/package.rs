//! The package that an upload fills: what state it is in, and undoing the upload.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use super::entries::Entries;
use super::record::Record;
use super::records::Stage;
use crate::failure::{Failure, Reason};
use crate::files::api::{CallError, adding};
use crate::files::context::Context;
use crate::masv::{AnyCall, Call, PackageState};

pub struct Package {
    pub context: Context,
    pub id: String,
    /// Whether this upload created it.
    pub is_own: bool,
    pub record: Arc<Record>,
    pub entries: Entries,
    must_keep: AtomicBool,
}

#[derive(Clone, Copy, PartialEq)]
pub enum State {
    Open,
    Finalized,
    /// Deleted or expired.
    Gone,
    /// The client cannot read it, as on another account's portal, or MASV does not say.
    Unknown,
}

impl Package {
    /// The one that the record names.
    pub fn of(context: &Context, record: &Arc<Record>) -> Option<Self> {
        let head = record.head();
        let (id, is_own) = (head.package?, head.is_own_package);
        let (api, journal) = (context.api.clone(), record.journal());
        let entries = Entries {
            api,
            package: id.clone(),
            is_own_package: is_own,
            journal,
        };
        Some(Self {
            context: context.clone(),
            id,
            is_own,
            record: record.clone(),
            entries,
            must_keep: false.into(),
        })
    }

    pub async fn state(&self) -> Result<State, CallError> {
        let api = &self.context.api;
        match api.fetch(&Call::package(&self.id)).await {
            Ok(package) => {
                return Ok(match package.state() {
                    PackageState::Open => State::Open,
                    PackageState::Finalized => State::Finalized,
                    PackageState::Expired | PackageState::Deleted => State::Gone,
                    PackageState::Unknown => State::Unknown,
                });
            }
            Err(CallError::Refused(failure)) if is_missing(&failure) => {}
            Err(CallError::Refused(_)) => return Ok(State::Unknown),
            Err(error) => return Err(error),
        }
        // That route is assumed, and it takes no portal's token. Asking for a blueprint changes nothing, and takes any.
        let files = self
            .entries
            .journal
            .select(|_, known| Some((known.id.clone()?, known.upload.clone()?.0)));
        let probe: AnyCall = match files.first() {
            Some((file, upload_id)) => {
                Call::part_blueprints(&self.id, file, upload_id, 0, 1).into()
            }
            None => Call::files(&self.id).into(),
        };
        match api.open(&probe).await {
            Err(CallError::Refused(failure)) if is_missing(&failure) => Ok(State::Gone),
            Ok(_) | Err(CallError::Refused(_)) => Ok(State::Unknown),
            Err(error) => Err(error),
        }
    }

    /// For when it is in doubt what has taken effect. Nothing is deleted on a doubt.
    pub fn keep(&self) {
        self.must_keep.store(true, Relaxed);
    }

    /// Undoes a failed upload that has no key, and adds what is left to the failure's detail.
    pub async fn discard(&self, failure: Failure) -> Failure {
        let id = &self.id;
        if self.must_keep.load(Relaxed) {
            return match self.record.head().stage {
                Stage::Filling => adding(
                    failure,
                    format!("Nothing was delivered. The package {id} is kept unfinished."),
                ),
                _ => failure,
            };
        }
        // The sweep goes on with this if it fails, or if the process ends first.
        let _ = self.record.set_stage(Stage::Abandoned).await;
        let impatient = Self::of(&self.context.impatient(), &self.record)
            .expect("the record names this package");
        let outcome = impatient.undo().await;
        if !matches!(
            outcome,
            Err(CallError::Unavailable(_) | CallError::Uncertain(_))
        ) {
            self.record.forget_package();
        }
        let unsent = if self.context.api.retries.has_moved() {
            ""
        } else {
            "Nothing was sent to storage. "
        };
        let left = match (self.is_own, outcome) {
            (true, Ok(())) => {
                format!("{unsent}Nothing was delivered, and the unfinished package was deleted.")
            }
            (true, Err(_)) => {
                format!(
                    "{unsent}Nothing was delivered. The unfinished package {id} could not be deleted."
                )
            }
            (false, Ok(())) => "No file was added to the package.".to_owned(),
            (false, Err(_)) => {
                let left = self.entries.journal.select(|_, _| Some(())).len();
                format!("The package {id} may keep {left} of this call's files, whole or not.")
            }
        };
        adding(failure, left)
    }

    /// Deletes the package if this upload created it, and otherwise removes what this upload added.
    pub async fn undo(&self) -> Result<(), CallError> {
        if !self.is_own {
            if !self
                .entries
                .journal
                .select(|_, known| known.id.is_none().then_some(()))
                .is_empty()
            {
                self.entries.reconcile().await?;
            }
            return self.entries.remove_where(|_, _| true).await;
        }
        match self.context.api.send(&Call::delete_package(&self.id)).await {
            // A call that was sent twice is refused the second time.
            Err(CallError::Refused(failure))
                if is_missing(&failure) && self.state().await? == State::Gone =>
            {
                Ok(())
            }
            outcome => outcome.map(drop),
        }
    }
}

fn is_missing(failure: &Failure) -> bool {
    matches!(
        failure.reason,
        Reason::NotFound | Reason::PackageNotFound | Reason::TokenNotRenewable
    )
}
