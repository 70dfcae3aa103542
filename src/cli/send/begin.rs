//! Chooses the key of a new delivery, and enters the delivery in the ledger.

use super::calls::{self, FinishedFile, ShownDelivery};
use super::context::RunContext;
use super::error::{Attempt, SendError};
use super::key::{self, AgainNote};
use super::ledger::Unfinished;
use super::options::Scope;
use super::order::Order;
use crate::failure::Reason;
use crate::files::path;

/// Stands for the number of the job's last request while it has made none.
const NO_REQUEST: u64 = 0;

/// Makes the order the ledger's unfinished delivery. Returns what the proxy has under its key, as
/// it may from a run that kept no ledger.
pub async fn begin(run: &mut RunContext, order: &Order) -> Attempt<Option<ShownDelivery>> {
    let derived_key = key::derive(&order.options, &order.selection);
    // A changed file can have the name, size and date of a version that was delivered.
    let mut files = order.selection.files.iter();
    let has_changed_file = order.scope == Scope::NewFiles
        && files.any(|file| run.ledger.has_delivered_any(&file.name));
    let again_note = AgainNote::read(&derived_key).filter(|_| run.has_again_flag);
    let mut key = match &again_note {
        Some(note) if !run.needs_unused_key => note.key.clone(),
        _ if run.has_again_flag || run.needs_unused_key || has_changed_file => {
            key::unused(&derived_key)
        }
        _ => derived_key.clone(),
    };
    let mut found = find(run, &key).await?;
    // A delivery keeps its first key when it is continued with other files.
    if found
        .as_ref()
        .is_some_and(|found| has_ended_with_other_files(found, order))
    {
        key = key::unused(&derived_key);
        found = None;
    }
    run.ledger.set_unfinished(Some(Unfinished {
        key,
        options: order.options.clone(),
        derived_key,
        is_again: run.has_again_flag,
        request: NO_REQUEST,
        package_id: None,
        maybe_delivered: None,
        awaits_answer: false,
    }));
    if let Some(note) = again_note {
        run.ledger.save()?;
        note.remove();
    }
    Ok(found)
}

/// Returns what the proxy has under `key`, once nobody else is uploading to it.
async fn find(run: &RunContext, key: &str) -> Attempt<Option<ShownDelivery>> {
    let found = match calls::delivery_with_files(&run.client, key).await {
        Err(error) if error.has_reason(Reason::OutOfScope) => {
            let message = "This was sent before, as a package that has been deleted since or is \
                           outside this client's scope. To send it once more, add --again.";
            return Err(SendError::failed(Reason::OutOfScope.name(), message).into());
        }
        found => found?,
    };
    calls::wait_until_idle(&run.client, key, found, NO_REQUEST).await
}

/// Returns whether `found` is past filling, and has a file that the order lacks or that has another
/// size or date.
///
/// A file that `found` lacks proves nothing. Release 0.2.0 could finalize a package before it had
/// recorded the last files.
fn has_ended_with_other_files(found: &ShownDelivery, order: &Order) -> bool {
    let files = &order.selection.files;
    // That release also did not record which name a repaired file had.
    let needs_repair = |name: &String| path::repair(name).as_ref() != Ok(name);
    let may_have_renamed = files.iter().any(|file| needs_repair(&file.name));
    let is_foreign = |finished: &FinishedFile| {
        let name = finished.file.name();
        let Ok(index) = files.binary_search_by(|file| file.name.as_str().cmp(name)) else {
            return !order.options.is_manifest(name) && !may_have_renamed;
        };
        !finished.has_size_and_date_of(&files[index])
    };
    found.is_past_filling() && found.files.iter().any(is_foreign)
}
