//! Carries out what `machine` decides. Only this module sets a stage or deletes a package.
//!
//! A call that finalizes, mails or deletes cannot be undone. The driver therefore stores the stage
//! that announces such a call before it sends the call, so that a later request knows that the call
//! may have been sent. A call is *in doubt* while its outcome is not known.
//!
//! In this module, a *key* is the client's `Idempotency-Key`. A delivery's *own* package is a
//! package that the delivery has created, as opposed to an open package that the client has named.
//! The [`Intake`] holds the request and its unread body.
//!
//! The driver changes the delivery's record in two ways. [`Lease::commit`] writes a change to the
//! store at once. [`Lease::update`] changes the record in memory, and the next write stores the
//! change.

mod report;

use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use tokio::time::{sleep, timeout};

use super::create::{self, TeamPackage};
use super::intake::{Intake, PreparedPackage, unless_interrupted};
use super::lease::{Lease, attempt_timeout, key_reused, lease_for, store_unavailable};
use super::links;
use super::machine::{Action, Purpose, Situation, Stage, next};
use super::observe::{self, is_missing, is_transient};
use super::once::{CallEffect, earlier_call_in_doubt, once};
use super::receipt::{Receipt, SamenessProof};
use super::record::{CallOutcome, DeliveryRecord};
use crate::clock::unix_now;
use crate::failure::{Failure, Reason};
use crate::files::api::{CallError, ClientApi};
use crate::files::context::Context;
use crate::files::dates;
use crate::files::presence::Presence;
use crate::files::upload::destination::{Destination, Sharing};
use crate::files::upload::parts::OpenPackage;
use crate::files::upload::request::UploadRequest;
use crate::masv::{AnyCall, Call, NewPackage, PackageState};
pub use report::{NOT_DELIVERED_YET, log_refused_cleanup};

/// Limits how long the response waits for the store to record that a package was delivered. If that
/// write is lost, a repeat can still learn the outcome from MASV.
const LAST_WRITE_WAIT: Duration = Duration::from_secs(10);
/// Sets the pause between two checks of whether a call that is in doubt has mailed its recipient.
const MAIL_POLL: Duration = Duration::from_secs(2);
/// Sets how long the sweep waits before it looks again at a package whose state MASV does not show.
const UNKNOWN_STATE_WAIT: Duration = Duration::from_secs(3600);

/// Delivers the body of a request, or continues the delivery that its key names.
pub async fn deliver(mut intake: Intake<'_>) -> Result<Receipt, Failure> {
    let outcome = deliver_under_lease(&mut intake).await;
    // The status page and the package's cached file list learn the outcome.
    intake.end(&outcome);
    outcome
}

/// Takes the delivery's lease, drives the delivery to its receipt or its failure, and releases the
/// lease.
async fn deliver_under_lease(intake: &mut Intake<'_>) -> Result<Receipt, Failure> {
    let lease = lease_for(intake.context, intake.request).await?;
    let mut driver = Driver::new(intake.context.clone(), lease.clone());
    let drive = async {
        match driver.advance(intake).await {
            Ok(receipt) => Ok(receipt),
            Err(failure) => Err(driver.give_up(failure, intake.prepared.as_ref()).await),
        }
    };
    let outcome = lease.while_held(drive).await;
    lease.release().await;
    outcome
}

/// Fails if [`Driver::cancel`] is sure to fail. The caller can then leave the lease alone, and so
/// does not stop a request that is uploading or mailing.
pub fn check_cancellable(api: &ClientApi, record: &DeliveryRecord) -> Result<(), Failure> {
    let Some(id) = &record.package else {
        return Ok(());
    };
    let action = record.situation(Purpose::Cancel).action_in_any_state();
    if let Some(action @ Action::KeepDelivered) = action {
        return Err(report::not_cancelled(action, id));
    }
    let removal = if record.is_own_package {
        Call::delete_package(id)
    } else {
        Call::remove_entry(id, "FILE")
    };
    api.role_for(&removal)?;
    Ok(())
}

/// Moves one delivery through its stages, for the request or the sweep that holds its lease.
pub struct Driver {
    context: Context,
    lease: Arc<Lease>,
    /// Holds the package's state as MASV last showed it, or as the driver's calls have left it. Is
    /// `None` if MASV has to be asked.
    known_state: Option<PackageState>,
    /// Is true if this request has run `begin`. The package then holds nothing from an earlier
    /// request of the delivery.
    began_in_this_request: bool,
}

/// Says what a clean-up has done.
#[derive(Clone, Copy, PartialEq)]
pub enum Cleanup {
    /// The package was deleted, or the delivery's files were removed from the client's package.
    Removed,
    /// No removal was called for, for example because the package is delivered or gone.
    Needless,
    /// The package is kept, because it is not known whether it was delivered.
    KeptInDoubt,
    /// The package and its record are kept, because MASV does not show its state just now.
    PutOff,
}

impl Driver {
    pub fn new(context: Context, lease: Arc<Lease>) -> Self {
        Self {
            context,
            lease,
            known_state: None,
            began_in_this_request: false,
        }
    }

    /// Asks the state machine for the next step. MASV is asked for the package's state only if the
    /// step depends on that state.
    async fn decide(&mut self, purpose: Purpose) -> Result<Action, CallError> {
        let situation = self.lease.record().situation(purpose);
        if let Some(action) = situation.action_in_any_state() {
            return Ok(action);
        }
        let state = match self.known_state {
            Some(state) => state,
            None => self.observe().await?,
        };
        self.known_state = Some(state);
        Ok(next(situation, state))
    }

    /// Takes one step after another until the request has its receipt.
    async fn advance(&mut self, intake: &mut Intake<'_>) -> Result<Receipt, Failure> {
        self.load_journal(Purpose::Continue).await?;
        // The first loop ends once the package is known to hold exactly the files of the body.
        let mut receipt = loop {
            match self.decide(Purpose::Continue).await? {
                Action::Begin => self.begin(intake.request).await?,
                Action::Fill => break self.fill(intake).await?,
                Action::Verify => break self.verify(intake).await?,
                Action::Replay => break self.replay(intake).await?,
                action @ (Action::DeletePackage | Action::RemoveOwnFiles) => {
                    self.finish_interrupted_cleanup(action).await?
                }
                // The only other action for this purpose is `KeepAndReport`.
                _ => return Err(self.in_doubt_failure()),
            }
        };
        // The second loop finalizes the package and mails its recipients.
        loop {
            match self.decide(Purpose::Deliver).await? {
                Action::Finalize => self.finalize(intake.request, &intake.presence).await?,
                Action::Mail => break self.mail(intake.request).await?,
                Action::Finish => break,
                // The only other action for this purpose is `KeepAndReport`.
                _ => return Err(self.in_doubt_failure()),
            }
        }
        receipt.link = self.lease.record().link;
        self.finish().await?;
        Ok(receipt)
    }

    /// Loads the journal, which says what earlier requests have added to the package. Does nothing
    /// if the delivery has no package.
    ///
    /// This method also seals the journal, so that the earlier requests can no longer write to it.
    /// A replay leaves the journal unsealed, because a replay only reads the journal to rebuild the
    /// receipt.
    pub async fn load_journal(&self, purpose: Purpose) -> Result<(), Failure> {
        let record = self.lease.record();
        let journal = self.lease.journal();
        if record.package.is_none() {
            return Ok(());
        }
        let loaded = match record.situation(purpose).action_in_any_state() {
            Some(Action::Replay) => journal.load().await,
            _ => journal.load_and_seal().await,
        };
        loaded.map_err(store_unavailable)
    }

    /// Gives the delivery a package with an empty journal.
    async fn begin(&mut self, request: &UploadRequest) -> Result<(), Failure> {
        let id = self
            .obtain_package(request)
            .await
            .map_err(report::not_created)?;
        let is_own = !matches!(request.destination, Destination::Package(_));
        let start_filling = |record: &mut DeliveryRecord| {
            forget_package(record);
            record.stage = Stage::Filling;
            record.package = Some(id.clone());
            record.is_own_package = is_own;
        };
        self.lease.commit_with_new_journal(start_filling).await?;
        self.known_state = Some(PackageState::Open);
        self.began_in_this_request = true;
        Ok(())
    }

    /// Returns the id of the package to fill, and creates the package unless the client has named
    /// it.
    async fn obtain_package(&self, request: &UploadRequest) -> Result<String, CallError> {
        let api = &self.context.api;
        match &request.destination {
            Destination::Package(id) => Ok(id.clone()),
            Destination::Portal {
                subdomain,
                label,
                sender,
                headers,
            } => {
                let fields = NewPackage {
                    sender: Some(sender.clone()),
                    ..label.fields(&request.path)
                };
                create::on_portal(api, subdomain, fields, headers).await
            }
            Destination::Team {
                team,
                label,
                sharing,
            } => {
                let fields = label.fields(&request.path);
                let package = TeamPackage::new(api, &self.lease, team.as_deref(), fields, sharing)
                    .await
                    .map_err(CallError::Refused)?;
                self.create_in_team(package).await
            }
        }
    }

    /// Returns the id of the package that an earlier request has created, or else creates the
    /// package.
    async fn create_in_team(&self, package: TeamPackage<'_>) -> Result<String, CallError> {
        if let Stage::Creating(asked_at) = self.lease.record().stage
            && let Some(id) = package.find_earlier(asked_at).await?
        {
            return Ok(id);
        }
        let asked_at = unix_now();
        // The stage tells a repeat to search for the package, so it is stored only if such a search
        // is possible.
        if package.can_be_found() {
            self.lease
                .commit(|record| record.stage = Stage::Creating(asked_at))
                .await
                .map_err(CallError::Refused)?;
        }
        let created = package.create(asked_at).await;
        if let Err(CallError::Refused(_) | CallError::Unavailable(_)) = created {
            // The call had no effect, so a repeat has no package to search for.
            self.lease.update(forget_package);
        }
        created
    }

    /// Makes the package hold exactly the files of the body.
    async fn fill(&mut self, intake: &mut Intake<'_>) -> Result<Receipt, Failure> {
        // An earlier request may have left the stage at `Finalizing`, which says that the package
        // has all its files. The files are about to change, so `Filling` is stored first.
        if self.lease.record().stage != Stage::Filling {
            self.lease
                .commit(|record| record.stage = Stage::Filling)
                .await?;
        }
        let package = self.new_open_package();
        let is_resumed = !self.began_in_this_request;
        intake.prepare(package.clone(), is_resumed).await?;
        // The link is created before any byte is sent, so that no upload is wasted if MASV refuses
        // to create the link.
        let create_link = self.create_link_for_receipt(intake.request.destination.sharing());
        // A newer request, a shutdown or the loss of the client's rights interrupts the call.
        unless_interrupted(&self.lease, &package, intake.request, create_link).await?;
        intake.fill(&self.lease).await
    }

    /// Creates a link to put in the receipt, if the package has no recipient and no link yet. Does
    /// nothing if `sharing` is `None`, as it is for a portal or for a package that the client has
    /// named.
    async fn create_link_for_receipt(&self, sharing: Option<&Sharing>) -> Result<(), Failure> {
        let record = self.lease.record();
        let Some(sharing) = sharing else {
            return Ok(());
        };
        if !sharing.recipients.is_empty() || record.link.is_some() {
            return Ok(());
        }
        let password = sharing.password.as_deref();
        let url =
            links::create_for_receipt(&self.context.api, &record, &self.package_id(), password)
                .await?;
        self.lease.update(|record| record.link = Some(url));
        Ok(())
    }

    /// Checks that the body matches a package that must not change, because a call to finalize the
    /// package may still arrive.
    async fn verify(&self, intake: &mut Intake<'_>) -> Result<Receipt, Failure> {
        let receipt = intake
            .compare(
                &self.lease,
                &self.new_open_package(),
                SamenessProof::Journal,
            )
            .await?;
        receipt.ok_or_else(|| report::other_files_while_finalizing(&self.lease.record()))
    }

    /// Returns the receipt of a delivered package again, and fails if the body has other files.
    async fn replay(&self, intake: &mut Intake<'_>) -> Result<Receipt, Failure> {
        let receipt = intake
            .compare(
                &self.lease,
                &self.new_open_package(),
                SamenessProof::JournalOrList,
            )
            .await?;
        let mut receipt = receipt.ok_or_else(|| key_reused("other files, which were delivered"))?;
        receipt.is_replayed = true;
        Ok(receipt)
    }

    /// Sets the package's expiry, if the request has an expiry, and finalizes the package.
    async fn finalize(
        &mut self,
        request: &UploadRequest,
        presence: &Presence,
    ) -> Result<(), Failure> {
        let id = self.package_id();
        let mut api = self.context.api.clone();
        if let Some(sharing) = request.destination.sharing()
            && let Some(expiry) = sharing.expiry
        {
            api.send(&Call::set_expiry(&id, &dates::format(expiry.time())))
                .await?;
        }
        if !self.lease.has_key() {
            // With `waiting_client` set, no call is sent once the client has hung up. Such a client
            // will send the files again, and with no key they would be delivered twice.
            api.waiting_client = Some(presence.clone());
        }
        let call = Call::finalize_package(&id);
        let send = || self.send_irreversible(&api, &call, Stage::Finalizing);
        // `once` repeats a call in doubt only if `read_effect` shows that the call had no effect.
        // `doubt` tells `once` that an earlier request may have sent the call already.
        let read_effect = || self.effect_of_finalizing();
        let is_in_doubt = self.lease.record().stage == Stage::Finalizing;
        let doubt = is_in_doubt.then(earlier_call_in_doubt);
        match once(&api.retries, doubt, send, read_effect).await {
            Ok(()) => {}
            Err(CallError::Uncertain(failure)) => {
                return Err(report::maybe_finalized(failure, &id));
            }
            Err(CallError::Refused(refusal)) if refusal.masv_error.is_some() => {
                // The refusal came from MASV and not from the proxy. One possible cause is that
                // someone has finalized the package by hand, which counts as a success.
                let effect = self.effect_of_finalizing().await;
                if !matches!(effect, CallEffect::Taken(())) {
                    return Err(refusal);
                }
            }
            Err(error) => return Err(error.into()),
        }
        self.known_state = Some(PackageState::Finalized);
        Ok(())
    }

    /// Asks MASV whether a call to finalize the package has taken effect.
    async fn effect_of_finalizing(&self) -> CallEffect<()> {
        // The state machine interprets the package's state. After a call to finalize, it goes on to
        // `Mail` if the package is finalized, and asks for `Finalize` again if it is still open.
        let situation = Situation {
            stage: Stage::Finalizing,
            ..self.lease.record().situation(Purpose::Deliver)
        };
        let state = self.observe().await.unwrap_or(PackageState::Unknown);
        match next(situation, state) {
            Action::Mail => CallEffect::Taken(()),
            Action::Finalize => CallEffect::NotTaken,
            _ => CallEffect::Unknown,
        }
    }

    /// Mails a password-protected link to each recipient who has not been mailed yet. Does nothing
    /// if there is no password, because MASV then mails the recipients when it finalizes the
    /// package.
    async fn mail(&self, request: &UploadRequest) -> Result<(), Failure> {
        let Some(sharing) = request.destination.sharing() else {
            return Ok(());
        };
        let api = &self.context.api;
        let id = self.package_id();
        let mailed_earlier = match self.lease.record().stage {
            Stage::Mailing(count) => count,
            _ => 0,
        };
        for (mailed_count, email) in sharing
            .recipients_with_own_link()
            .iter()
            .enumerate()
            .skip(mailed_earlier)
        {
            let stage = Stage::Mailing(mailed_count);
            // If the record has this stage already, an earlier request has reached this recipient.
            // That request's call may still be in doubt, so `last_call` is kept.
            let is_new_recipient = self.lease.record().stage != stage;
            if is_new_recipient {
                // No call has been sent for this recipient, so nothing is in doubt.
                self.lease.update(|record| {
                    record.stage = stage;
                    record.last_call = Some(CallOutcome::NoEffect);
                });
            }
            let call = Call::create_link(&id, Some(email), sharing.password.as_deref());
            let send = || self.send_irreversible(api, &call, stage);
            let is_in_doubt = self.lease.record().doubt_left().is_some();
            let doubt = is_in_doubt.then(earlier_call_in_doubt);
            let mailed = once(&api.retries, doubt, send, || self.effect_of_mailing(email)).await;
            mailed.map_err(|error| report::partly_mailed(error, &id, mailed_count))?;
        }
        Ok(())
    }

    /// Asks MASV whether `email` has been mailed.
    ///
    /// Each call that creates a link sends a mail, so a retry could mail twice. While an earlier
    /// call may still arrive, this method therefore keeps polling instead of returning `NotTaken`.
    async fn effect_of_mailing(&self, email: &str) -> CallEffect<()> {
        loop {
            let may_arrive_for = self.lease.record().doubt_left().unwrap_or_default();
            match links::find_mail(&self.context.api, &self.package_id(), email).await {
                CallEffect::NotTaken if !may_arrive_for.is_zero() => {}
                effect => return effect,
            }
            tokio::select! {
                biased;
                _ = self.lease.interrupted() => return CallEffect::Unknown,
                () = sleep(may_arrive_for.min(MAIL_POLL)) => {}
            }
        }
    }

    /// Sends a call that cannot be undone, and retries it while that is safe. Before each attempt,
    /// the store confirms the lease and records the stage `intent`, which announces the call.
    async fn send_irreversible(
        &self,
        api: &ClientApi,
        call: &AnyCall,
        intent: Stage,
    ) -> Result<Bytes, CallError> {
        api.with_retries(call, || self.attempt_irreversible(api, call, intent))
            .await
    }

    /// Records `intent`, sends the call once, and updates the record with what is known of the
    /// outcome.
    async fn attempt_irreversible(
        &self,
        api: &ClientApi,
        call: &AnyCall,
        intent: Stage,
    ) -> Result<Bytes, CallError> {
        let timeouts = self.context.timeouts();
        let record_before = self.lease.record();
        // The record has only one deadline for all calls in doubt. An earlier call may stay in
        // doubt for longer than this call, so the later of the two deadlines is recorded.
        let in_doubt_for = |time: Duration| {
            let time = time.max(record_before.doubt_left().unwrap_or_default());
            Some(CallOutcome::InDoubtUntil(unix_now() + time.as_secs_f64()))
        };
        let announce = |record: &mut DeliveryRecord| {
            record.stage = intent;
            // `doubt_duration` covers the whole attempt, plus the time in which MASV may still act.
            record.last_call = in_doubt_for(self.lease.terms.doubt_duration);
        };
        let outcome = match self.lease.commit(announce).await {
            Ok(()) => {
                let sent = timeout(attempt_timeout(timeouts), api.send_once(call)).await;
                sent.unwrap_or_else(|_| Err(report::timed_out(call)))
            }
            // The call was not sent, because its announcement could not be stored.
            Err(failure) => Err(CallError::Refused(failure)),
        };
        match &outcome {
            // The announcement stays until the caller records the next stage.
            Ok(_) => {}
            // The doubt now counts from the end of the attempt, because MASV acts on a call within
            // `timeouts.reply` or not at all.
            Err(CallError::Uncertain(_)) => self
                .lease
                .update(|record| record.last_call = in_doubt_for(timeouts.reply)),
            // The call had no effect, so the announcement is withdrawn.
            Err(CallError::Refused(_) | CallError::Unavailable(_)) => self.lease.update(|record| {
                record.stage = record_before.stage;
                record.last_call = record_before.last_call;
            }),
        }
        outcome
    }

    /// Records that the delivery is complete. A record with no key is cleared instead, because no
    /// request can ask for it again.
    async fn finish(&self) -> Result<(), Failure> {
        let record = self.lease.record();
        if record.is_own_package
            && let Some(id) = &record.package
        {
            // The delivery makes no more calls on the package, so its token can leave the cache.
            self.context.api.caller().broker.drop_management_token(id);
        }
        if !record.has_key {
            self.lease.update(forget_package);
            return Ok(());
        }
        if record.stage == Stage::Delivered {
            return Ok(());
        }
        let store_delivered = self
            .lease
            .commit_last(|record| record.stage = Stage::Delivered);
        if !record.is_own_package {
            // The request fails if this write fails. A package that the client has named stays
            // open, so MASV cannot show that the delivery is complete. Only the stored record and
            // journal can tell a repeat that the files in the package belong to this delivery.
            return store_delivered.await;
        }
        // The package is delivered, so the request succeeds even if the store fails or another
        // request has taken over the record.
        let _ = timeout(LAST_WRITE_WAIT, store_delivered).await;
        // If the write has failed, the stage is set in memory, and releasing the lease stores the
        // stage.
        self.lease.update(|record| record.stage = Stage::Delivered);
        Ok(())
    }

    /// Keeps or removes what a failed request has left, and returns `failure` with a note on what
    /// was done. `prepared` is `None` if the request failed before it began to fill the package.
    async fn give_up(&mut self, failure: Failure, prepared: Option<&PreparedPackage>) -> Failure {
        // A newer request continues the delivery, so nothing may be removed.
        if failure.reason == Reason::UploadSuperseded {
            return failure;
        }
        let record = self.lease.record();
        // A file that MASV may have finalized is not removed, even if the delivery has no key.
        let has_file_in_doubt =
            prepared.is_some_and(|prepared| prepared.package.has_file_in_doubt());
        // After an early failure, the journal may look empty only because it was never loaded.
        let is_journal_known = self.began_in_this_request || prepared.is_some();
        let has_added_nothing = is_journal_known && self.lease.journal().count() == 0;
        // A delivery that has added nothing is not worth keeping in two cases. If the package is
        // the client's, dropping the delivery frees the key for another request. If MASV cannot
        // find the delivery's own package, every repeat would fail in the same way.
        let is_useless = has_added_nothing && (!record.is_own_package || is_missing(&failure));
        let is_kept_for_repeat = record.has_key && !is_useless;
        let must_keep = has_file_in_doubt || is_kept_for_repeat;
        if must_keep {
            return match prepared {
                Some(prepared) => report::with_what_is_kept(
                    failure,
                    &record,
                    prepared,
                    self.lease.deliveries().retention,
                ),
                None => failure,
            };
        }
        // `has_moved_bytes` is read first, because `with_short_retries` resets it.
        let has_moved_bytes = self.context.api.retries.has_moved_bytes();
        // The client is waiting for its error, so the clean-up does not wait out an outage.
        self.context = self.context.with_short_retries();
        let cleanup = self.clean_up(Purpose::Abandon).await;
        match prepared {
            Some(prepared) => report::with_cleanup_outcome(
                failure,
                &prepared.package,
                cleanup.ok(),
                has_moved_bytes,
            ),
            None => failure,
        }
    }

    /// Removes what is left of a delivery that no request can continue. The record stays only if a
    /// later sweep is to try again.
    pub async fn clean_up(&mut self, purpose: Purpose) -> Result<Cleanup, CallError> {
        // MASV is asked again, because the package may have changed since its state was seen.
        self.known_state = None;
        let outcome = match self.decide(purpose).await {
            Ok(action) => self.remove(action).await,
            Err(error) => Err(error),
        };
        let try_again_after = |wait: Duration| {
            self.lease
                .update(|record| record.next_sweep = Some(unix_now() + wait.as_secs_f64()));
        };
        match &outcome {
            Ok(Cleanup::PutOff) => {
                try_again_after(UNKNOWN_STATE_WAIT.min(self.lease.deliveries().retention))
            }
            // The very next sweep tries again.
            Err(error) if is_transient(error) => try_again_after(Duration::ZERO),
            // The clean-up is done, or trying again would not help.
            Ok(_) | Err(_) => self.lease.update(forget_package),
        }
        outcome
    }

    /// Removes what an unfinished delivery has left at MASV, and frees its key. Fails if the files
    /// were or may have been handed over.
    pub async fn cancel(&mut self) -> Result<(), Failure> {
        self.load_journal(Purpose::Cancel).await?;
        match self.decide(Purpose::Cancel).await? {
            Action::TryLater => return Err(report::state_not_shown(&self.package_id())),
            action @ (Action::KeepDelivered | Action::KeepAndReport) => {
                return Err(report::not_cancelled(action, &self.package_id()));
            }
            action => self.remove(action).await?,
        };
        self.lease.update(forget_package);
        Ok(())
    }

    /// Finishes a clean-up that was interrupted, so that the request can begin anew.
    async fn finish_interrupted_cleanup(&mut self, action: Action) -> Result<(), Failure> {
        match self.remove(action).await {
            Err(error) if is_transient(&error) => return Err(error.into()),
            // A refusal is only logged, because otherwise every repeat would fail in the same way.
            Err(refusal) => report::log_refused_cleanup(&self.lease.record(), &refusal.into()),
            Ok(_) => {}
        }
        self.lease.update(forget_package);
        Ok(())
    }

    /// Carries out an action that removes a package or files. Any other action changes nothing.
    async fn remove(&self, action: Action) -> Result<Cleanup, CallError> {
        match action {
            Action::DeletePackage => {
                self.announce_removal().await?;
                self.delete_package().await?;
            }
            // The delivery has added no file to the client's package, so there is no removal to
            // announce or to make.
            Action::RemoveOwnFiles if self.lease.journal().count() == 0 => {}
            Action::RemoveOwnFiles => {
                self.announce_removal().await?;
                self.new_open_package().remove_all().await?;
            }
            Action::RemoveUnfinishedFiles => self.new_open_package().remove_unfinished().await?,
            Action::KeepAndReport => return Ok(Cleanup::KeptInDoubt),
            Action::TryLater => return Ok(Cleanup::PutOff),
            _ => return Ok(Cleanup::Needless),
        }
        Ok(Cleanup::Removed)
    }

    /// Stores the stage `Abandoned`, so that no request continues from files that are being
    /// removed. A failure counts as `Unavailable`, so that the removal is tried again later.
    async fn announce_removal(&self) -> Result<(), CallError> {
        self.lease
            .commit(|record| record.stage = Stage::Abandoned)
            .await
            .map_err(CallError::Unavailable)
    }

    /// Deletes the package. A package that is gone already counts as deleted.
    async fn delete_package(&self) -> Result<(), CallError> {
        let call = Call::delete_package(&self.package_id());
        match self.context.api.send(&call).await {
            Ok(_) => Ok(()),
            // If the call was retried, the first try may have deleted the package already. The
            // refusal therefore stands only if the proxy can still see the package.
            Err(CallError::Refused(refusal)) if is_missing(&refusal) => {
                match self.observe().await? {
                    PackageState::Deleted | PackageState::OutOfReach => Ok(()),
                    _ => Err(CallError::Refused(refusal)),
                }
            }
            Err(error) => Err(error),
        }
    }

    /// Asks MASV for the package's state.
    async fn observe(&self) -> Result<PackageState, CallError> {
        observe::state_of(&self.context.api, &self.package_id(), &self.lease.journal()).await
    }

    /// Returns the failure for a delivery whose outcome cannot be found out.
    fn in_doubt_failure(&self) -> Failure {
        report::in_doubt(&self.package_id(), self.known_state)
    }

    /// Returns the package's id, or an empty string in the stages `New` and `Creating`, which have
    /// no package.
    fn package_id(&self) -> String {
        self.lease.record().package.unwrap_or_default()
    }

    /// Creates a new `OpenPackage`, through which the package's entries are changed. The lease
    /// serves as its fence.
    fn new_open_package(&self) -> Arc<OpenPackage> {
        let is_own = self.lease.record().is_own_package;
        let journal = self.lease.journal();
        OpenPackage::new(
            self.context.clone(),
            self.package_id(),
            is_own,
            journal,
            self.lease.clone(),
        )
        .into()
    }
}

/// Resets the record to the stage `New`, with no package. Such a record is deleted when the lease
/// is released.
fn forget_package(record: &mut DeliveryRecord) {
    record.stage = Stage::New;
    record.package = None;
    record.link = None;
    record.last_call = None;
}
