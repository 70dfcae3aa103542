//! The files and folders that one upload adds to a package, so that a failed upload can take them out again.

use std::collections::HashSet;
use std::time::SystemTime;

use futures_util::{StreamExt, TryStreamExt, stream};
use parking_lot::Mutex;
use serde_json::Value;

use crate::failure::{Failure, Reason};
use crate::files::api::{CallError, about};
use crate::files::backoff::Backoff;
use crate::files::context::Context;
use crate::files::{catalog, path};
use crate::masv::Call;

const PARALLEL_DELETES: usize = 16;

pub struct Entries {
    context: Context,
    package: String,
    ids: Mutex<HashSet<String>>,
    /// The paths of entries that MASV may have added without saying so.
    unconfirmed: Mutex<HashSet<String>>,
}

impl Entries {
    pub fn new(context: &Context, package: &str) -> Self {
        Self { context: context.clone(), package: package.into(), ids: Mutex::default(), unconfirmed: Mutex::default() }
    }

    /// Adds a `file` or a `directory`, and returns its id and MASV's reply.
    pub async fn add(
        &self,
        kind: &str,
        path: &str,
        size: Option<u64>,
        modified: SystemTime,
    ) -> Result<(String, Value), Failure> {
        let call =
            Call::add_entry(&self.package, kind, path::split(path), size, &crate::files::dates::format(modified));
        let mut backoff = self.context.files.backoff.clone();
        self.unconfirmed.lock().insert(path.to_owned());
        let answer = loop {
            match self.context.api.fetch::<Value>(&call).await {
                // Repeating is safe only once the package is known to have no entry from this attempt.
                Err(CallError::Uncertain(failure)) => self.clear_path(path, &mut backoff, failure).await?,
                answer => break answer,
            }
        };
        self.unconfirmed.lock().remove(path);
        let reply = answer.map_err(about(path))?;
        let id = reply["file"]["id"].as_str().map(str::to_owned);
        let id = id.ok_or_else(|| Reason::UpstreamError.because("MASV gave no id for an added file. Report this."))?;
        self.ids.lock().insert(id.clone());
        Ok((id, reply))
    }

    /// Removes an entry that `failure` has made useless, so that its path can be added again.
    pub async fn withdraw(&self, id: &str, path: &str, backoff: &mut Backoff, failure: Failure) -> Result<(), Failure> {
        backoff.wait(failure.clone()).await?;
        // The id comes first, because the client may not be allowed to list the package.
        if self.remove(id).await.is_err() {
            self.clear_path(path, backoff, failure).await?;
            self.ids.lock().remove(id);
        }
        Ok(())
    }

    /// Returns `failure` unless the package is known to have no unfinished entry at `path`.
    async fn clear_path(&self, path: &str, backoff: &mut Backoff, failure: Failure) -> Result<(), Failure> {
        loop {
            backoff.wait(failure.clone()).await?;
            match self.remove_unfinished(&HashSet::from([path.to_owned()])).await {
                Ok(()) => return Ok(()),
                // A removal that was sent twice gets 404, and the next list shows that it worked.
                Err(CallError::Refused(refusal)) if refusal.reason != Reason::NotFound => return Err(failure),
                Err(_) => {}
            }
        }
    }

    async fn remove(&self, id: &str) -> Result<(), CallError> {
        self.context.api.send_once(&Call::remove_entry(&self.package, id)).await?;
        self.ids.lock().remove(id);
        Ok(())
    }

    /// Stops at the first removal that fails. Returns how many entries may be left.
    pub async fn remove_all(&self) -> usize {
        let (ids, unconfirmed) = (self.ids.lock().clone(), self.unconfirmed.lock().clone());
        let removals = stream::iter(ids).map(|id| async move { self.remove(&id).await });
        let _ = removals.buffer_unordered(PARALLEL_DELETES).try_collect::<()>().await;
        let is_settled = unconfirmed.is_empty() || self.remove_unfinished(&unconfirmed).await.is_ok();
        self.ids.lock().len() + if is_settled { 0 } else { unconfirmed.len() }
    }

    async fn remove_unfinished(&self, paths: &HashSet<String>) -> Result<(), CallError> {
        let list = catalog::list(&self.context.api, &self.package).await?;
        for item in list.iter().filter(|item| item.completed != Some(true) && paths.contains(&item.raw_path())) {
            self.remove(&item.id).await?;
        }
        Ok(())
    }
}
