//! Carries out what `machine` decides. Only this module sets a stage or deletes a package.

mod report;

use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use tokio::time::{sleep, timeout};

use super::create::{self, TeamPackage};
use super::intake::{Filling, Intake, unless_interrupted};
use super::lease::{Lease, attempt_limit, lease_for, reused, unrecorded};
use super::links;
use super::machine::{Action, Purpose, Situation, Stage, next};
use super::observe::{self, is_missing, may_pass};
use super::once::{Effect, interrupted, once};
use super::receipt::{Evidence, Receipt};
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

/// For how long the answer to a finalized package waits for the store. A repeat can also ask MASV.
const LAST_WRITE_WAIT: Duration = Duration::from_secs(10);
/// How often the links are read while a mail may still arrive.
const MAIL_POLL: Duration = Duration::from_secs(2);
/// For how long the sweep leaves a package whose state MASV does not show.
const UNKNOWN_STATE_WAIT: Duration = Duration::from_secs(3600);

/// Delivers the body of a request, or continues the delivery of its key.
pub async fn deliver(mut intake: Intake<'_>) -> Result<Receipt, Failure> {
    let outcome = async {
        let lease = lease_for(intake.context, intake.request).await?;
        let mut driver = Driver::new(intake.context.clone(), lease.clone());
        let drive = async {
            match driver.advance(&mut intake).await {
                Ok(receipt) => Ok(receipt),
                Err(failure) => Err(driver.give_up(failure, intake.filling.as_ref()).await),
            }
        };
        let outcome = lease.while_held(drive).await;
        lease.release().await;
        outcome
    };
    let outcome = outcome.await;
    intake.end(&outcome);
    outcome
}

pub struct Driver {
    context: Context,
    lease: Arc<Lease>,
    /// The package's state as it was last seen, or as the driver's own calls have left it.
    seen: Option<PackageState>,
    /// Whether this request has begun the package, so that no earlier one has left anything in it.
    has_begun: bool,
}

/// What a clean-up has done.
#[derive(Clone, Copy, PartialEq)]
pub enum Cleanup {
    Removed,
    /// There was nothing to remove.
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
            seen: None,
            has_begun: false,
        }
    }

    /// Asks the machine for the next step. MASV is asked for the package's state only if that matters.
    async fn decide(&mut self, purpose: Purpose) -> Result<Action, CallError> {
        let situation = self.lease.record().situation(purpose);
        if let Some(action) = situation.action_in_any_state() {
            return Ok(action);
        }
        let seen = match self.seen {
            Some(seen) => seen,
            None => self.observe().await?,
        };
        self.seen = Some(seen);
        Ok(next(situation, seen))
    }

    /// Takes one step after another until the request has its receipt.
    async fn advance(&mut self, intake: &mut Intake<'_>) -> Result<Receipt, Failure> {
        self.load_journal(Purpose::Continue).await?;
        let mut receipt = loop {
            match self.decide(Purpose::Continue).await? {
                Action::Begin => self.begin(intake.request).await?,
                Action::Fill => break self.fill(intake).await?,
                Action::Verify => break self.verify(intake).await?,
                Action::Replay => break self.replay(intake).await?,
                action @ (Action::DeletePackage | Action::RemoveOwnFiles) => {
                    self.make_way(action).await?
                }
                _ => return Err(self.in_doubt()),
            }
        };
        loop {
            match self.decide(Purpose::Deliver).await? {
                Action::Finalize => self.finalize(intake.request, &intake.presence).await?,
                Action::Mail => break self.mail(intake.request).await?,
                Action::Finish => break,
                _ => return Err(self.in_doubt()),
            }
        }
        receipt.link = self.lease.record().link;
        self.finish().await?;
        Ok(receipt)
    }

    /// Reads what earlier requests have done. Unless that is only compared, they are shut out of the journal.
    pub async fn load_journal(&self, purpose: Purpose) -> Result<(), Failure> {
        let record = self.lease.record();
        let journal = self.lease.journal();
        let loaded = match record.situation(purpose).action_in_any_state() {
            _ if record.package.is_none() => Ok(()),
            Some(Action::Replay) => journal.load().await,
            _ => journal.load_and_seal().await,
        };
        loaded.map_err(unrecorded)
    }

    /// Gives the delivery a package with an empty journal.
    async fn begin(&mut self, request: &UploadRequest) -> Result<(), Failure> {
        let id = self
            .obtain_package(request)
            .await
            .map_err(report::not_created)?;
        let is_own = !matches!(request.destination, Destination::Package(_));
        let begin = |record: &mut DeliveryRecord| {
            forget_package(record);
            record.stage = Stage::Filling;
            record.package = Some(id.clone());
            record.is_own_package = is_own;
        };
        self.lease.commit_with_new_journal(begin).await?;
        self.seen = Some(PackageState::Open);
        self.has_begun = true;
        Ok(())
    }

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
                let package = TeamPackage::new(api, &self.lease, team.as_deref(), fields, sharing);
                self.create_in_team(package.await.map_err(CallError::Refused)?)
                    .await
            }
        }
    }

    async fn create_in_team(&self, package: TeamPackage<'_>) -> Result<String, CallError> {
        if let Stage::Creating(asked) = self.lease.record().stage
            && let Some(id) = package.find_earlier(asked).await?
        {
            return Ok(id);
        }
        let asked = unix_now();
        if package.can_be_found() {
            let intent = self
                .lease
                .commit(|record| record.stage = Stage::Creating(asked));
            intent.await.map_err(CallError::Refused)?;
        }
        let created = package.create(asked).await;
        if let Err(CallError::Refused(_) | CallError::Unavailable(_)) = created {
            self.lease.update(forget_package);
        }
        created
    }

    async fn fill(&mut self, intake: &mut Intake<'_>) -> Result<Receipt, Failure> {
        if self.lease.record().stage != Stage::Filling {
            self.lease
                .commit(|record| record.stage = Stage::Filling)
                .await?;
        }
        let package = self.package();
        intake.prepare(package.clone(), !self.has_begun).await?;
        // The link comes before any byte, since MASV may refuse it.
        let link = self.create_link_for_receipt(intake.request.destination.sharing());
        unless_interrupted(&self.lease, &package, intake.request, link).await?;
        intake.fill(&self.lease).await
    }

    /// A team's package that has no recipient gets a link for its receipt.
    async fn create_link_for_receipt(&self, sharing: Option<&Sharing>) -> Result<(), Failure> {
        let record = self.lease.record();
        let Some(sharing) =
            sharing.filter(|sharing| sharing.recipients.is_empty() && record.link.is_none())
        else {
            return Ok(());
        };
        let password = sharing.password.as_deref();
        let url =
            links::create_for_receipt(&self.context.api, &record, &self.package_id(), password)
                .await?;
        self.lease.update(|record| record.link = Some(url));
        Ok(())
    }

    async fn verify(&self, intake: &mut Intake<'_>) -> Result<Receipt, Failure> {
        let receipt = intake
            .compare(&self.lease, &self.package(), Evidence::Journal)
            .await?;
        receipt.ok_or_else(|| report::frozen(&self.lease.record()))
    }

    async fn replay(&self, intake: &mut Intake<'_>) -> Result<Receipt, Failure> {
        let receipt = intake
            .compare(&self.lease, &self.package(), Evidence::JournalOrList)
            .await?;
        let mut receipt = receipt.ok_or_else(|| reused("other files, which were delivered"))?;
        receipt.is_replayed = true;
        Ok(receipt)
    }

    async fn finalize(
        &mut self,
        request: &UploadRequest,
        client: &Presence,
    ) -> Result<(), Failure> {
        let id = self.package_id();
        let mut api = self.context.api.clone();
        if let Some(expiry) = request
            .destination
            .sharing()
            .and_then(|sharing| sharing.expiry)
        {
            api.send(&Call::set_expiry(&id, &dates::format(expiry.time())))
                .await?;
        }
        if !self.lease.has_key() {
            // A client that has given up will send the files again, and only a key could tell that it is a repeat.
            api.waiting_client = Some(client.clone());
        }
        let call = Call::finalize_package(&id);
        let send = || self.send_irreversible(&api, &call, Stage::Finalizing);
        let doubt = (self.lease.record().stage == Stage::Finalizing).then(interrupted);
        match once(&api.retries, doubt, send, || self.effect_of_finalizing()).await {
            Ok(()) => {}
            Err(CallError::Uncertain(failure)) => {
                return Err(report::maybe_finalized(failure, &id));
            }
            // MASV also refuses a package that someone has finalized by hand.
            Err(CallError::Refused(refusal))
                if refusal.masv.is_some()
                    && matches!(self.effect_of_finalizing().await, Effect::Taken(())) => {}
            Err(error) => return Err(error.into()),
        }
        self.seen = Some(PackageState::Finalized);
        Ok(())
    }

    async fn effect_of_finalizing(&self) -> Effect<()> {
        let situation = Situation {
            stage: Stage::Finalizing,
            ..self.lease.record().situation(Purpose::Deliver)
        };
        match next(
            situation,
            self.observe().await.unwrap_or(PackageState::Unknown),
        ) {
            Action::Mail => Effect::Taken(()),
            Action::Finalize => Effect::NotTaken,
            _ => Effect::Unknown,
        }
    }

    /// Mails those recipients of a protected link who have no mail yet.
    async fn mail(&self, request: &UploadRequest) -> Result<(), Failure> {
        let Some(sharing) = request.destination.sharing() else {
            return Ok(());
        };
        let api = &self.context.api;
        let id = self.package_id();
        let first = match self.lease.record().stage {
            Stage::Mailing(sent) => sent,
            _ => 0,
        };
        for (sent, email) in sharing.invited().iter().enumerate().skip(first) {
            let stage = Stage::Mailing(sent);
            if self.lease.record().stage != stage {
                self.lease.update(|record| {
                    record.stage = stage;
                    record.last_call = Some(CallOutcome::NoEffect);
                });
            }
            let call = Call::share(&id, Some(email), sharing.password.as_deref());
            let send = || self.send_irreversible(api, &call, stage);
            let doubt = self.lease.record().doubt_left().map(|_| interrupted());
            let mailed = once(&api.retries, doubt, send, || self.effect_of_mailing(email)).await;
            mailed.map_err(|error| report::partly_mailed(error, &id, sent))?;
        }
        Ok(())
    }

    /// Each call for a link sends a mail. So one that shows no effect is waited for until it can no longer arrive.
    async fn effect_of_mailing(&self, email: &str) -> Effect<()> {
        loop {
            let left = self.lease.record().doubt_left().unwrap_or_default();
            match links::find_mail(&self.context.api, &self.package_id(), email).await {
                Effect::NotTaken if !left.is_zero() => {}
                effect => return effect,
            }
            tokio::select! {
                biased;
                _ = self.lease.interrupted() => return Effect::Unknown,
                () = sleep(left.min(MAIL_POLL)) => {}
            }
        }
    }

    /// Sends a call that cannot be undone. Before each attempt, the store confirms the lease and records `intent`.
    async fn send_irreversible(
        &self,
        api: &ClientApi,
        call: &AnyCall,
        intent: Stage,
    ) -> Result<Bytes, CallError> {
        api.repeat(call, || self.attempt_irreversible(api, call, intent))
            .await
    }

    async fn attempt_irreversible(
        &self,
        api: &ClientApi,
        call: &AnyCall,
        intent: Stage,
    ) -> Result<Bytes, CallError> {
        let timeouts = self.context.files.timeouts;
        let before = self.lease.record();
        let in_doubt_for = |time: Duration| {
            let time = time.max(before.doubt_left().unwrap_or_default());
            Some(CallOutcome::InDoubtUntil(unix_now() + time.as_secs_f64()))
        };
        let announce = |record: &mut DeliveryRecord| {
            record.stage = intent;
            record.last_call = in_doubt_for(self.lease.terms.doubt);
        };
        let outcome = match self.lease.commit(announce).await {
            Ok(()) => {
                let sent = timeout(attempt_limit(timeouts), api.send_once(call)).await;
                sent.unwrap_or_else(|_| Err(report::timed_out(call)))
            }
            Err(failure) => Err(CallError::Refused(failure)),
        };
        match &outcome {
            Ok(_) => {}
            Err(CallError::Uncertain(_)) => self
                .lease
                .update(|record| record.last_call = in_doubt_for(timeouts.reply)),
            Err(CallError::Refused(_) | CallError::Unavailable(_)) => self.lease.update(|record| {
                record.stage = before.stage;
                record.last_call = before.last_call;
            }),
        }
        outcome
    }

    /// Records that the delivery is complete. With no key, nothing will ask for the record again.
    async fn finish(&self) -> Result<(), Failure> {
        let record = self.lease.record();
        if let Some(id) = record.package.as_ref().filter(|_| record.is_own_package) {
            self.context.api.caller().broker.release_package(id);
        }
        if !record.has_key {
            self.lease.update(forget_package);
            return Ok(());
        }
        if record.stage == Stage::Delivered {
            return Ok(());
        }
        let commit = self
            .lease
            .commit_last(|record| record.stage = Stage::Delivered);
        if !record.is_own_package {
            // Only the journal can tell a repeat that the files in the client's package are its own.
            return commit.await;
        }
        // The package is delivered, whoever has the record by now and whatever the store does.
        let _ = timeout(LAST_WRITE_WAIT, commit).await;
        self.lease.update(|record| record.stage = Stage::Delivered);
        Ok(())
    }

    /// Keeps or removes what a failed request has left, and adds that to the failure.
    async fn give_up(&mut self, failure: Failure, filling: Option<&Filling>) -> Failure {
        if failure.reason == Reason::UploadSuperseded {
            return failure;
        }
        let record = self.lease.record();
        let has_file_in_doubt = filling.is_some_and(|filling| filling.package.has_file_in_doubt());
        // A request that has added nothing to the client's package has not used up its key. A package of its own that
        // MASV does not find would make every repeat fail in the same way.
        let is_useless = (self.has_begun || filling.is_some())
            && self.lease.journal().count() == 0
            && (!record.is_own_package || is_missing(&failure));
        if has_file_in_doubt || (record.has_key && !is_useless) {
            return match filling {
                Some(filling) => {
                    report::kept(failure, &record, filling, self.lease.terms.deliveries.keep)
                }
                None => failure,
            };
        }
        let has_moved = self.context.api.retries.has_moved();
        self.context = self.context.impatient();
        let cleanup = self.clean_up(Purpose::Abandon).await;
        match filling {
            Some(filling) => report::cleaned_up(failure, &filling.package, cleanup.ok(), has_moved),
            None => failure,
        }
    }

    /// Removes what nobody can continue. The record stays only if a later sweep is to try again.
    pub async fn clean_up(&mut self, purpose: Purpose) -> Result<Cleanup, CallError> {
        self.seen = None;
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
                try_again_after(UNKNOWN_STATE_WAIT.min(self.lease.terms.deliveries.keep))
            }
            Err(error) if may_pass(error) => try_again_after(Duration::ZERO),
            Ok(_) | Err(_) => self.lease.update(forget_package),
        }
        outcome
    }

    /// Finishes a clean-up that was interrupted, so that the request can begin anew.
    async fn make_way(&mut self, action: Action) -> Result<(), Failure> {
        match self.remove(action).await {
            Err(error) if may_pass(&error) => return Err(error.into()),
            Err(refusal) => report::log_refused_cleanup(&self.lease.record(), &refusal.into()),
            Ok(_) => {}
        }
        self.lease.update(forget_package);
        Ok(())
    }

    async fn remove(&self, action: Action) -> Result<Cleanup, CallError> {
        let abandon = || async {
            let intent = self.lease.commit(|record| record.stage = Stage::Abandoned);
            intent.await.map_err(CallError::Unavailable)
        };
        match action {
            Action::DeletePackage => {
                abandon().await?;
                self.delete_package().await?;
            }
            Action::RemoveOwnFiles if self.lease.journal().count() == 0 => {}
            Action::RemoveOwnFiles => {
                abandon().await?;
                self.package().remove_all().await?;
            }
            Action::RemoveUnfinishedFiles => self.package().remove_unfinished().await?,
            Action::KeepAndReport => return Ok(Cleanup::KeptInDoubt),
            Action::TryLater => return Ok(Cleanup::PutOff),
            _ => return Ok(Cleanup::Needless),
        }
        Ok(Cleanup::Removed)
    }

    async fn delete_package(&self) -> Result<(), CallError> {
        match self
            .context
            .api
            .send(&Call::delete_package(&self.package_id()))
            .await
        {
            // A call that was sent twice is refused the second time.
            Err(CallError::Refused(refusal)) if is_missing(&refusal) => {
                match self.observe().await? {
                    PackageState::Deleted | PackageState::OutOfReach => Ok(()),
                    _ => Err(CallError::Refused(refusal)),
                }
            }
            outcome => outcome.map(drop),
        }
    }

    async fn observe(&self) -> Result<PackageState, CallError> {
        observe::state_of(&self.context.api, &self.package_id(), &self.lease.journal()).await
    }

    fn in_doubt(&self) -> Failure {
        report::in_doubt(&self.package_id(), self.seen)
    }

    /// Every stage after `Creating` has a package.
    fn package_id(&self) -> String {
        self.lease.record().package.unwrap_or_default()
    }

    fn package(&self) -> Arc<OpenPackage> {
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

fn forget_package(record: &mut DeliveryRecord) {
    record.stage = Stage::New;
    record.package = None;
    record.link = None;
    record.last_call = None;
}
