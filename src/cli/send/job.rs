//! Decides, step by step, what a run has to do at the proxy.
//!
//! Each step starts from the ledger and from what the proxy shows, and not from what the last step
//! has done. So a retry after an outage and a rerun after a crash take the same path.

use std::collections::HashMap;
use std::time::Duration;

use tokio::time::{Instant, sleep};

use super::calls::{self, ShownDelivery};
use super::context::RunContext;
use super::error::{Attempt, SendError};
use super::key::{self, AgainNote};
use super::last_look::LastLook;
use super::ledger::Unfinished;
use super::options::{Destination, Options, Scope};
use super::report::{Finalizing, Outcome};
use super::selection::Selection;
use super::upload::FileUpload;
use super::{earlier, portal, unfinished};
use crate::cli::client::{AttemptError, with_retries, within_rate_limit};
use crate::failure::Reason;
use crate::files::DeliveryState;
use crate::masv::{Call, PackageState, PortalRules};

/// Limits the steps of one attempt. A run needs at most a few, so more would be a loop.
const MAX_STEPS: usize = 8;
/// Sets after how many `send_again` answers every file is sent with its data. The first such answer
/// usually means that MASV has lost a file, which the proxy then no longer lists as finished.
const SEND_AGAIN_LIMIT: u32 = 2;
/// Limits how long a failed run waits for the proxy to store the parts that it has received.
const WIND_DOWN_TIMEOUT: Duration = Duration::from_secs(5);
const WIND_DOWN_POLL: Duration = Duration::from_millis(50);

/// Describes what the command asks for.
pub struct Order {
    pub scope: Scope,
    pub options: Options,
    pub selection: Selection,
    pub last_look: LastLook,
    /// Is true if the package of `--package` is to be finalized afterwards.
    pub wants_finalize: bool,
}

/// Carries out one order.
pub struct Job {
    pub run: RunContext,
    pub order: Order,
    /// Holds the portal's rules once they have been looked up.
    portal_rules: Option<PortalRules>,
    send_again_count: u32,
}

#[derive(PartialEq)]
enum Step {
    /// Every file that is due has been delivered or added.
    Done,
    /// The ledger has changed, so the next step must be decided anew.
    Next,
}

impl Job {
    pub fn new(run: RunContext, order: Order) -> Self {
        Self {
            run,
            order,
            portal_rules: None,
            send_again_count: 0,
        }
    }

    /// Delivers what is due, and returns what has to be reported.
    pub async fn carry_out(&mut self) -> Result<Outcome, SendError> {
        let mut outcome = self.attempt_with_retries().await;
        if let Err(error) = &outcome
            && self.is_worth_another_try(error).await?
        {
            outcome = self.attempt_with_retries().await;
            if let Err(error) = &outcome {
                self.wind_down(error).await;
            }
        }
        outcome.map_err(|error| self.explain(error))
    }

    /// Returns whether a failed run can still succeed, because the user has typed an access code or
    /// because the proxy has delivered the package after all.
    async fn is_worth_another_try(&mut self, error: &SendError) -> Result<bool, SendError> {
        if let Some(rules) = &self.portal_rules
            && portal::may_want_access_code(error, rules)
            && !self.run.secrets.has_access_code()
        {
            return Ok(self.run.secrets.ask_for_access_code()?);
        }
        let state = self.wind_down(error).await;
        Ok(state == Some(DeliveryState::Delivered) && error.reason != "receipt_mismatch")
    }

    /// Gives the proxy a moment to end this run's failed upload, and notes if the files were surely
    /// not delivered. Returns the delivery's state, if that could be read.
    async fn wind_down(&mut self, error: &SendError) -> Option<DeliveryState> {
        let unfinished = self.run.ledger.unfinished()?;
        if !self.run.has_uploaded_to(unfinished) {
            return None;
        }
        let deadline = Instant::now() + WIND_DOWN_TIMEOUT;
        let found = loop {
            let found = calls::delivery(&self.run.client, &unfinished.key)
                .await
                .ok()?;
            let is_winding_down = found.as_ref().is_some_and(|found| {
                found.state == DeliveryState::Uploading && found.requests == unfinished.request
            });
            if !is_winding_down || Instant::now() >= deadline {
                break found;
            }
            sleep(WIND_DOWN_POLL).await;
        };
        let state = found.map(|found| found.state);
        let was_refused_outright =
            state.is_none() && unfinished.package_id.is_none() && !error.got_no_answer();
        if state == Some(DeliveryState::Interrupted) || was_refused_outright {
            self.run.note_not_delivered();
        }
        state
    }

    /// Words a final error in the command's own terms.
    fn explain(&self, mut error: SendError) -> SendError {
        if let Some(rules) = &self.portal_rules {
            error = portal::explain_refusal(error, rules, &self.run.secrets);
        }
        if error.has_reason(Reason::FileExists) && self.order.scope == Scope::AllFiles {
            error.exit.message += " To add only what this job has not added yet, use --new.";
        }
        if self.run.is_in_doubt() || self.run.has_asked_to_finalize {
            return error.after_whole_body();
        }
        error
    }

    async fn attempt_with_retries(&mut self) -> Result<Outcome, SendError> {
        with_retries(async || match self.attempt().await {
            Err(AttemptError::Proxy { error, .. }) => Err(AttemptError::Proxy {
                error,
                progress: self.run.progress,
            }),
            outcome => outcome,
        })
        .await
    }

    async fn attempt(&mut self) -> Attempt<Outcome> {
        for _ in 0..MAX_STEPS {
            if self.step().await? == Step::Done {
                return self.conclude().await;
            }
        }
        let message = "The proxy keeps refusing this delivery's key. Report this.";
        Err(SendError::failed(Reason::Internal.name(), message).into())
    }

    async fn step(&mut self) -> Attempt<Step> {
        let mut found = unfinished::catch_up(&mut self.run).await?;
        let is_all_delivered = self.drop_what_is_delivered()?;
        if let Some(unfinished) = self.run.ledger.unfinished() {
            // A plain repeat leaves an interrupted `--again` for the next `--again` to continue.
            if is_all_delivered && unfinished.is_again && self.order.scope == Scope::AllFiles {
                return Ok(Step::Done);
            }
            if is_all_delivered || !self.can_continue(unfinished) {
                unfinished::discard(&mut self.run, found.as_ref()).await?;
                return Ok(Step::Next);
            }
        }
        if is_all_delivered {
            return Ok(Step::Done);
        }
        self.check_portal().await?;
        if self.run.ledger.unfinished().is_none() {
            found = self.begin().await?;
        }
        self.upload(found).await
    }

    /// Takes the delivered files out of the order, and returns whether nothing is left to send.
    fn drop_what_is_delivered(&mut self) -> Result<bool, SendError> {
        if self.order.scope == Scope::AllFiles {
            return self.is_repeat();
        }
        // A file that cannot be read stays, and the upload reports it.
        let ledger = &mut self.run.ledger;
        let selection = &mut self.order.selection;
        selection.retain(|file| !ledger.is_delivered(file).unwrap_or(false));
        Ok(selection.files.is_empty())
    }

    /// Returns whether the job's last delivery had the same files and options. Fails if only the
    /// contents differ, because the proxy would take the new ones for a wrong repeat.
    fn is_repeat(&mut self) -> Result<bool, SendError> {
        let Order {
            options, selection, ..
        } = &self.order;
        let Some(last) = self.run.ledger.deliveries().last() else {
            return Ok(false);
        };
        // `--again` has been carried out by this run, or by one that was cut short.
        let is_this_again = last.is_again && !last.is_reported;
        if (self.run.is_again && !is_this_again)
            || last.derived_key != key::derive(options, selection)
        {
            return Ok(false);
        }
        let by_name: HashMap<&str, _> = last
            .receipt
            .files
            .iter()
            .map(|file| (file.name(), file))
            .collect();
        let mut delivered_hashes = Vec::new();
        for file in &selection.files {
            match by_name.get(file.name.as_str()) {
                Some(sent) if sent.size == file.stamp.size => delivered_hashes.push(sent.xxh64.0),
                // An earlier upload reached its end before the one with these files took over.
                _ => return Ok(false),
            }
        }
        for (file, delivered_hash) in selection.files.iter().zip(delivered_hashes) {
            if self.run.ledger.hash_of(file)? == delivered_hash {
                continue;
            }
            if self.run.is_again {
                return Ok(false);
            }
            return Err(SendError::failed(
                Reason::IdempotencyKeyReused.name(),
                "Other contents were sent with these names, sizes and dates. Add --again to send \
                 these too.",
            ));
        }
        Ok(true)
    }

    /// Returns whether the order's files may go into the package of `unfinished`.
    fn can_continue(&self, unfinished: &Unfinished) -> bool {
        match self.order.scope {
            Scope::AllFiles => unfinished.options == self.order.options,
            Scope::NewFiles => unfinished.options.can_stand_in_for(&self.order.options),
        }
    }

    /// Fails if the files go to a portal whose stated rules they break.
    async fn check_portal(&mut self) -> Attempt<()> {
        let options = &self.order.options;
        let Destination::Portal { subdomain, .. } = &options.destination else {
            return Ok(());
        };
        let rules = match &self.portal_rules {
            Some(rules) => rules,
            None => {
                let found = portal::look_up(&self.run.client, subdomain, &self.run.secrets).await?;
                let rules = found.map(|portal| portal.rules).unwrap_or_default();
                self.portal_rules.insert(rules)
            }
        };
        Ok(portal::check_rules(
            rules,
            &self.order.selection,
            options.manifest,
        )?)
    }

    /// Chooses the key of a new delivery, and enters the delivery in the ledger. Returns what the
    /// proxy has under that key, as it may from a run that had no ledger.
    async fn begin(&mut self) -> Attempt<Option<ShownDelivery>> {
        let run = &mut self.run;
        let Order {
            options, selection, ..
        } = &self.order;
        let derived_key = key::derive(options, selection);
        // A changed file can have the name, size and date of a version that was delivered.
        let has_changed_file = self.order.scope == Scope::NewFiles
            && selection
                .files
                .iter()
                .any(|file| run.ledger.has_delivered_any(&file.name));
        let again_note = AgainNote::read(&derived_key).filter(|_| run.is_again);
        let key = match &again_note {
            Some(note) if !run.needs_unused_key => note.key.clone(),
            _ if run.is_again || run.needs_unused_key || has_changed_file => {
                key::unused(&derived_key)
            }
            _ => derived_key.clone(),
        };
        let found = match calls::delivery_with_files(&run.client, &key).await {
            Err(error) if error.has_reason(Reason::OutOfScope) => {
                let message = "This was sent before, as a package that has been deleted since or is \
                               outside this client's scope. To send it once more, add --again.";
                return Err(SendError::failed(Reason::OutOfScope.name(), message).into());
            }
            found => found?,
        };
        let no_own_request = 0;
        let found = calls::wait_until_idle(&run.client, &key, found, no_own_request).await?;
        run.ledger.set_unfinished(Some(Unfinished {
            key,
            options: options.clone(),
            derived_key,
            is_again: run.is_again,
            request: no_own_request,
            package_id: None,
            whole_body: None,
        }));
        if let Some(note) = again_note {
            run.ledger.save()?;
            note.remove();
        }
        Ok(found)
    }

    /// Uploads the order's files to the unfinished delivery, of which the proxy has `found`.
    async fn upload(&mut self, mut found: Option<ShownDelivery>) -> Attempt<Step> {
        let run = &mut self.run;
        let selection = &self.order.selection;
        run.ledger.update_unfinished(|unfinished| {
            unfinished.derived_key = key::derive(&unfinished.options, selection);
            unfinished.is_again |= run.is_again;
        });
        let Some(Unfinished { key, options, .. }) = run.ledger.unfinished().cloned() else {
            return Ok(Step::Next);
        };
        if !found.as_ref().is_some_and(ShownDelivery::is_past_filling) {
            run.uploaded_key = Some(key.clone());
        }
        if let Some(found) = &mut found
            && self.send_again_count >= SEND_AGAIN_LIMIT
        {
            found.files.clear();
        }
        let upload = FileUpload {
            key: &key,
            options: &options,
            selection,
            last_look: &self.order.last_look,
            found: found.as_ref(),
        };
        match within_rate_limit(async || upload.send(run).await).await {
            Ok(answer) => {
                if !answer.is_replayed {
                    run.uploaded_key = Some(key);
                }
                run.note_delivered(answer.receipt);
                Ok(Step::Done)
            }
            // The key's delivery has other files, or another link password.
            Err(AttemptError::Proxy { error, .. })
                if error.has_reason(Reason::IdempotencyKeyReused) =>
            {
                run.uploaded_key = None;
                unfinished::discard(run, None).await?;
                Ok(Step::Next)
            }
            Err(failure) => {
                if matches!(&failure, AttemptError::Proxy { error, .. } if error.has_reason(Reason::SendAgain))
                {
                    self.send_again_count += 1;
                }
                Err(failure)
            }
        }
    }

    /// Does what is left once every due file is in a package, and returns what has to be reported.
    async fn conclude(&mut self) -> Attempt<Outcome> {
        let run = &mut self.run;
        let deliveries = run.ledger.deliveries();
        let last = deliveries.last();
        let is_by_this_run = last.is_some_and(|last| run.uploaded_key.as_ref() == Some(&last.key));
        let first_to_report = match self.order.scope {
            Scope::AllFiles => deliveries.len().saturating_sub(1),
            Scope::NewFiles => deliveries
                .iter()
                .take_while(|delivery| delivery.is_reported)
                .count(),
        };
        if let Some(last) = last
            && self.order.scope == Scope::AllFiles
            && !is_by_this_run
        {
            if let Err(error) = earlier::require_still_there(run, last).await {
                run.ledger.note_reported();
                return Err(error.into());
            }
            earlier::renew_key(run, last).await?;
        }
        for index in first_to_report..run.ledger.deliveries().len() {
            let delivery = &run.ledger.deliveries()[index];
            if delivery.options.gives_link() && delivery.receipt.link.is_none() {
                let link = earlier::find_link(run, delivery).await?;
                run.ledger.set_link(index, link);
            }
        }
        let finalizing = match &self.order.options.destination {
            Destination::Package { id } if self.order.wants_finalize => finalize(run, id).await?,
            Destination::Package { .. } => Finalizing::LeftOpen,
            Destination::Team { .. } | Destination::Portal { .. } if is_by_this_run => {
                Finalizing::ByThisRun
            }
            Destination::Team { .. } | Destination::Portal { .. } => Finalizing::Earlier,
        };
        Ok(Outcome {
            deliveries: run.ledger.deliveries()[first_to_report..].to_vec(),
            is_by_this_run,
            finalizing,
        })
    }
}

/// Finalizes the package of `--package`, unless that has been done.
async fn finalize(run: &mut RunContext, id: &str) -> Attempt<Finalizing> {
    if run.ledger.has_finalized(id) {
        return Ok(Finalizing::Earlier);
    }
    let finalizing = if calls::package_state(&run.client, id).await? != PackageState::Finalized {
        run.stop.commit()?;
        run.has_asked_to_finalize = true;
        let finalized = calls::tell_masv(&run.client, &Call::finalize_package(id)).await;
        run.has_asked_to_finalize = !finalized
            .as_ref()
            .is_err_and(|error| error.is_lasting_refusal());
        finalized?;
        Finalizing::ByThisRun
    } else if run.has_asked_to_finalize {
        Finalizing::ByThisRun
    } else {
        Finalizing::Earlier
    };
    run.ledger.note_finalized(id);
    Ok(finalizing)
}
