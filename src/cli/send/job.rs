//! Decides, step by step, what a run has to do at the proxy.
//!
//! Each step starts from the ledger and from what the proxy shows, and not from what the last step
//! has done. So a retry after an outage and a rerun after a crash take the same path.

use std::collections::HashMap;
use std::time::Duration;

use tokio::time::{Instant, sleep};

use super::begin::begin;
use super::calls::{self, ShownDelivery};
use super::conclusion::conclude;
use super::context::RunContext;
use super::error::{Attempt, SendError};
use super::ledger::{LEDGER_FAILED, Unfinished};
use super::options::{Destination, Scope};
use super::order::Order;
use super::report::{Outcome, Reporter};
use super::upload::{FileUpload, RECEIPT_MISMATCH};
use super::{key, portal, unfinished};
use crate::cli::client::{AttemptError, with_retries, within_rate_limit};
use crate::failure::Reason;
use crate::files::DeliveryState;
use crate::masv::PortalRules;

/// Limits the steps of one attempt. A run needs at most a few, so more would be a loop.
const MAX_STEPS: usize = 8;
/// Sets after how many `send_again` answers every file is sent with its data. The first such answer
/// usually means that MASV has lost a file, which the proxy then no longer lists as finished.
const SEND_AGAIN_LIMIT: u32 = 2;
/// Limits how long a failed run waits for the proxy to store the parts that it has received.
const WIND_DOWN_TIMEOUT: Duration = Duration::from_secs(5);
const WIND_DOWN_POLL: Duration = Duration::from_millis(50);

/// Carries out one order.
pub struct Job {
    run: RunContext,
    order: Order,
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

    /// Delivers what is due, and reports it.
    pub async fn carry_out(mut self, reporter: Reporter) -> Result<(), SendError> {
        if self.run.is_in_doubt() {
            // A signal must not say that nothing was delivered before the job has found that out.
            self.run.stop.commit()?;
        }
        let outcome = self.deliver().await.map_err(|error| self.explain(error));
        let reported = outcome.and_then(|outcome| reporter.outcome(&outcome, &self.order.options));
        match &reported {
            Ok(()) => self.run.ledger.note_reported(),
            Err(error) if error.reason == LEDGER_FAILED => return reported,
            Err(_) => {}
        }
        self.run.ledger.save_or_warn();
        reported
    }

    /// Delivers what is due. A failed run gets a second try if the user types an access code, or if
    /// the proxy turns out to have delivered the package after all.
    async fn deliver(&mut self) -> Result<Outcome, SendError> {
        let error = match self.attempt_with_retries().await {
            Ok(outcome) => return Ok(outcome),
            Err(error) => error,
        };
        let lacks_access_code = !self.run.secrets.has_access_code()
            && (self.portal_rules.as_ref())
                .is_some_and(|rules| portal::may_want_access_code(&error, rules));
        let state = self.wind_down(&error).await;
        let is_delivered =
            state == Some(DeliveryState::Delivered) && error.reason != RECEIPT_MISMATCH;
        let has_new_code = lacks_access_code && self.run.secrets.ask_for_access_code()?;
        if !is_delivered && !has_new_code {
            return Err(error);
        }
        let outcome = self.attempt_with_retries().await;
        if let Err(error) = &outcome {
            self.wind_down(error).await;
        }
        outcome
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
        if error.has_reason(Reason::UploadSuperseded) {
            error = unfinished::superseded();
        }
        if let Destination::Package { id } = &self.order.options.destination {
            if error.has_reason(Reason::PackageNotFound) {
                error.exit.message = format!("The account has no package {id}. Check --package.");
            } else if error.has_reason(Reason::FileExists) {
                error.exit.message += match self.order.scope {
                    Scope::AllFiles => " To add only what this job has not added yet, use --new.",
                    Scope::NewFiles => {
                        " To add the other files, leave that one out with --exclude."
                    }
                };
            }
        }
        if self.run.is_in_doubt() || self.run.has_asked_to_finalize {
            return error.after_whole_upload();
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
                return conclude(&mut self.run, &self.order).await;
            }
        }
        let message = "The proxy keeps refusing this delivery's key. Report this.";
        Err(SendError::failed(Reason::Internal.name(), message).into())
    }

    async fn step(&mut self) -> Attempt<Step> {
        let mut found = unfinished::catch_up(&mut self.run, &self.order.selection).await?;
        let is_all_delivered = match self.order.scope {
            Scope::AllFiles => self.compare_with_last_delivery()?,
            Scope::NewFiles => self.drop_delivered_files(),
        };
        if let Some(unfinished) = self.run.ledger.unfinished() {
            let is_for_a_later_run = match self.order.scope {
                // A repeat leaves an interrupted `--again` for the next `--again` to continue.
                Scope::AllFiles => unfinished.is_again,
                Scope::NewFiles => self.order.expects_more_files,
            };
            if is_all_delivered && is_for_a_later_run {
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
            found = begin(&mut self.run, &self.order).await?;
        }
        self.upload(found).await
    }

    /// Takes the delivered files out of the order, and returns whether nothing is left to send.
    fn drop_delivered_files(&mut self) -> bool {
        // A file that cannot be read stays, and the upload reports it.
        let ledger = &mut self.run.ledger;
        let selection = &mut self.order.selection;
        selection.retain(|file| !ledger.compare_with_delivered(file).unwrap_or(false));
        selection.files.is_empty()
    }

    /// Returns whether the job's last delivery had the same files and options, and reads the files
    /// whose stamps have changed. Fails if only the contents differ.
    fn compare_with_last_delivery(&mut self) -> Result<bool, SendError> {
        let Order {
            options, selection, ..
        } = &self.order;
        let Some(last) = self.run.ledger.deliveries().last() else {
            return Ok(false);
        };
        // `--again` has been carried out by this run, or by one that was cut short.
        let is_this_again = last.is_again && !last.is_reported;
        if (self.run.has_again_flag && !is_this_again)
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
            if self.run.has_again_flag {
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

    /// Uploads the order's files to the unfinished delivery, of which the proxy has `found`.
    async fn upload(&mut self, mut found: Option<ShownDelivery>) -> Attempt<Step> {
        let run = &mut self.run;
        let selection = &self.order.selection;
        run.ledger.update_unfinished(|unfinished| {
            unfinished.derived_key = key::derive(&unfinished.options, selection);
            unfinished.is_again |= run.has_again_flag;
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
                run.needs_unused_key = true;
                unfinished::discard(run, None).await?;
                Ok(Step::Next)
            }
            Err(AttemptError::Proxy { error, .. }) if error.has_reason(Reason::SendAgain) => {
                self.send_again_count += 1;
                Err(error.into())
            }
            Err(failure) => Err(failure),
        }
    }
}
