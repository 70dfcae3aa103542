//! Adding files and folders to a package, and taking them out again. The journal knows which are this upload's.

use std::collections::HashSet;
use std::sync::Arc;
use std::time::SystemTime;

use futures_util::{StreamExt, TryStreamExt, stream};

use super::journal::{Event, Journal, Known};
use crate::failure::{Failure, Reason};
use crate::files::api::{CallError, ClientApi, about};
use crate::files::backoff::Backoff;
use crate::files::{catalog, dates, path};
use crate::masv::{AddedEntry, Call, Listed};

const PARALLEL_REMOVALS: usize = 8;

pub struct Entries {
    pub api: ClientApi,
    pub package: String,
    pub is_own_package: bool,
    pub journal: Arc<Journal>,
}

impl Entries {
    /// Adds a file or a folder in place of what this upload had at `path`. Returns its id and MASV's reply.
    pub async fn add(
        &self,
        path: &Arc<str>,
        is_folder: bool,
        size: Option<u64>,
        modified: Option<SystemTime>,
    ) -> Result<(String, AddedEntry), Failure> {
        let mut backoff = self.api.backoff();
        if let Some(id) = self.journal.get(path).and_then(|known| known.id) {
            self.remove(path, &id).await.map_err(about(path))?;
        }
        self.journal.note(path, Event::Adding);
        if !self.is_own_package {
            // After a crash, nothing else would tell this entry from another upload's.
            let _ = self.journal.flush().await;
        }
        let (kind, modified) = (
            if is_folder { "directory" } else { "file" },
            modified.unwrap_or_else(SystemTime::now),
        );
        let call = Call::add_entry(
            &self.package,
            kind,
            path::split(path),
            size,
            &dates::format(modified),
        );
        let reply = loop {
            match self.api.fetch(&call).await {
                Ok(reply) => break reply,
                Err(CallError::Uncertain(failure)) => {
                    self.clear_path(path, &mut backoff, failure).await?
                }
                Err(error) => {
                    self.journal.note(path, Event::Removed);
                    return Err(about(path)(error));
                }
            }
        };
        let id = reply.file.id.clone();
        let id = id.ok_or_else(|| {
            Reason::UpstreamError.because("MASV gave no id for an added file. Report this.")
        })?;
        self.journal.note(
            path,
            Event::Added {
                id: id.clone(),
                is_folder,
            },
        );
        Ok((id, reply))
    }

    /// Returns `failure` unless the package is known to have no entry from the call that failed.
    async fn clear_path(
        &self,
        path: &Arc<str>,
        backoff: &mut Backoff,
        failure: Failure,
    ) -> Result<(), Failure> {
        backoff.wait(failure.clone()).await?;
        let list = self.list().await.map_err(|_| failure.clone())?;
        let strays = list
            .iter()
            .filter(|item| item.raw_path() == **path && self.may_be_own(item));
        self.remove_strays(strays.map(|item| item.id.clone()).collect())
            .await
            .map_err(|_| failure)
    }

    /// Makes the package and the journal agree after an interruption, if the client may list the package.
    pub async fn reconcile(&self) -> Result<(), CallError> {
        let list = match self.list().await {
            Err(CallError::Refused(_)) => return Ok(()),
            list => list?,
        };
        let own: HashSet<String> = self
            .journal
            .select(|_, known| known.id.clone())
            .into_iter()
            .collect();
        let is_stray = |item: &&Listed| {
            let was_being_added = || {
                self.journal
                    .get(&item.raw_path())
                    .is_some_and(|known| known.id.is_none())
            };
            !own.contains(&item.id)
                && (self.is_own_package || was_being_added())
                && self.may_be_own(item)
        };
        self.remove_strays(
            list.iter()
                .filter(is_stray)
                .map(|item| item.id.clone())
                .collect(),
        )
        .await?;

        // MASV may not list a file until it is finalized, or a folder at all.
        let listed: HashSet<&str> = list.iter().map(|item| item.id.as_str()).collect();
        let is_gone = |known: &Known| {
            known
                .id
                .as_ref()
                .is_none_or(|id| known.finalized.is_some() && !listed.contains(&**id))
        };
        for path in self
            .journal
            .select(|path, known| is_gone(known).then(|| path.clone()))
        {
            self.journal.note(&path, Event::Removed);
        }
        Ok(())
    }

    /// In another's package, a file that is whole is never taken for an unconfirmed one of ours.
    fn may_be_own(&self, item: &Listed) -> bool {
        !item.is_zip() && (self.is_own_package || item.completed != Some(true) || item.is_folder())
    }

    /// Removes those of this upload's entries that `choose` picks. Stops at the first that fails.
    pub async fn remove_where(
        &self,
        choose: impl Fn(&str, &Known) -> bool,
    ) -> Result<(), CallError> {
        let chosen = self.journal.select(|path, known| {
            Some((
                path.clone(),
                known.id.clone().filter(|_| choose(path, known))?,
            ))
        });
        let removals =
            stream::iter(chosen).map(|(path, id)| async move { self.remove(&path, &id).await });
        removals
            .buffer_unordered(PARALLEL_REMOVALS)
            .try_collect()
            .await
    }

    async fn remove(&self, path: &Arc<str>, id: &str) -> Result<(), CallError> {
        self.journal.note(path, Event::Spoiled);
        self.remove_id(id)
            .await
            .inspect(|()| self.journal.note(path, Event::Removed))
    }

    async fn remove_strays(&self, ids: Vec<String>) -> Result<(), CallError> {
        let removals = stream::iter(ids).map(|id| async move { self.remove_id(&id).await });
        removals
            .buffer_unordered(PARALLEL_REMOVALS)
            .try_collect()
            .await
    }

    async fn remove_id(&self, id: &str) -> Result<(), CallError> {
        match self.api.send(&Call::remove_entry(&self.package, id)).await {
            // A removal that was sent twice gets 404, and so would one at a path that MASV does not have.
            Err(CallError::Refused(failure)) if failure.reason == Reason::NotFound => {
                match self.list().await {
                    Ok(list) if list.iter().any(|item| item.id == id) => {
                        Err(CallError::Refused(failure))
                    }
                    Ok(_) | Err(CallError::Refused(_)) => Ok(()),
                    Err(error) => Err(error),
                }
            }
            outcome => outcome.map(drop),
        }
    }

    pub async fn list(&self) -> Result<Vec<Listed>, CallError> {
        catalog::list(&self.api, &self.package).await
    }
}
