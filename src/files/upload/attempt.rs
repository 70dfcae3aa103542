//! One request's attempt at a delivery: it opens or continues the package, fills it, and delivers it.

use std::collections::HashSet;
use std::sync::Arc;
use std::time::Duration;

use bytesize::ByteSize;
use tokio::time::timeout;

use super::contents::{Contents, MANIFEST};
use super::create::create;
use super::deliver::{Delivery, interrupted};
use super::destination::Destination;
use super::incoming::Incoming;
use super::layout::Limits;
use super::package::{Package, State};
use super::paths::Paths;
use super::receipt::Receipt;
use super::record::{Record, superseded, unrecorded};
use super::records::Stage;
use super::request::UploadRequest;
use super::writer::Writer;
use crate::failure::{Failure, Reason};
use crate::files::api::{CallError, adding};
use crate::files::context::Context;
use crate::files::presence::Presence;
use crate::files::scheduler::TransferSlot;
use crate::files::transfers::{Direction, Transfer};
use crate::files::{catalog, path};

/// Parts that are under way when an upload with a key breaks off get this long to arrive, or less if its repeat is here.
const LAST_PARTS: Duration = Duration::from_secs(30);
const LAST_PARTS_WHEN_SUPERSEDED: Duration = Duration::from_secs(2);
/// In an error, what is kept for a repeat comes after this.
pub const NOT_DELIVERED_YET: &str = "Nothing was delivered yet.";

pub struct Attempt<'a> {
    pub context: &'a Context,
    pub request: &'a UploadRequest,
    pub record: &'a Arc<Record>,
    pub presence: Presence,
}

/// What an earlier attempt with the same key has achieved.
#[derive(PartialEq)]
enum Found {
    Nothing,
    Unfinished,
    Finalized,
}

impl Attempt<'_> {
    /// All that can be refused without the body comes first, because reading it sends `100 Continue`.
    pub async fn run(&self, body: Incoming, slot: TransferSlot) -> Result<Receipt, Failure> {
        let (
            Self {
                context, request, ..
            },
            length,
        ) = (self, body.length());
        let limits = Limits::fetch(&context.api, request.key.is_some()).await;
        if !request.is_tar {
            limits.layout(&request.path, length, &context.files.settings)?;
        }
        let (found, mut contents) = self.open(body).await.inspect_err(|failure| {
            Transfer::note_failed_start(context, &request.path, length, failure)
        })?;
        let package =
            Arc::new(Package::of(context, self.record).expect("the record has a package by now"));
        let delivery = Delivery {
            package: &package,
            sharing: request.destination.sharing(),
        };
        if found == Found::Finalized {
            let receipt = self
                .unless_interrupted(Receipt::replay(&package, contents))
                .await?;
            return delivery.complete().await.map(|()| receipt);
        }

        let transfer = Arc::new(Transfer::start(
            context,
            Direction::Upload,
            &package.id,
            &request.path,
            length,
        ));
        let writer = Writer::new(package.clone(), transfer.clone(), slot, limits);
        let delivered = async {
            self.fill(&delivery, writer, &mut contents, found == Found::Unfinished)
                .await?;
            delivery.finalize(&self.presence).await?;
            delivery.complete().await
        };
        let outcome = match delivered.await {
            Ok(()) => Ok(()),
            Err(failure) if request.key.is_some() => {
                Err(self.say_what_is_kept(failure, &package, &transfer))
            }
            Err(failure) => Err(package.discard(failure).await),
        };
        // The list that is kept can learn only of new files.
        if outcome.is_err()
            || package.is_own
            || found != Found::Nothing
            || !contents.paths.empty_folders().is_empty()
        {
            context.catalog.forget(&package.id);
        }
        transfer.end(outcome.clone());
        outcome.map(|()| Receipt::new(&package, contents.files))
    }

    /// Leaves the record with a package: that of an earlier attempt, the one that the request names, or a new one.
    async fn open(&self, body: Incoming) -> Result<(Found, Contents), Failure> {
        let request = self.request;
        let found = self.find_earlier().await?;
        if let (Found::Nothing, Destination::Package(id)) = (&found, &request.destination) {
            self.record.begin(id.clone(), false).await?;
        }
        let paths = if found == Found::Finalized {
            Paths::default()
        } else {
            self.taken_paths().await?
        };
        let contents = Contents::new(request, body, paths)?;
        if found == Found::Nothing && !matches!(request.destination, Destination::Package(_)) {
            let package = create(&self.context.api, self.record, request).await?;
            self.record.begin(package, true).await?;
        }
        Ok((found, contents))
    }

    async fn find_earlier(&self) -> Result<Found, Failure> {
        let stage = self.record.head().stage;
        if matches!(stage, Stage::New | Stage::Creating(_)) {
            return Ok(Found::Nothing);
        }
        self.record.journal().load().await.map_err(unrecorded)?;
        let Some(package) = Package::of(self.context, self.record) else {
            return Ok(Found::Nothing);
        };
        match stage {
            Stage::Delivered | Stage::Mailing(_) => return Ok(Found::Finalized),
            _ if !package.is_own => return Ok(Found::Unfinished),
            _ => {}
        }
        match (package.state().await?, stage) {
            (State::Finalized, _) => Ok(Found::Finalized),
            (State::Gone | State::Unknown, Stage::Finalizing) => Err(Delivery {
                package: &package,
                sharing: None,
            }
            .unclear(interrupted())),
            (State::Gone, _) | (_, Stage::Abandoned) => {
                // It may only have expired, or be out of this client's reach.
                let _ = package.undo().await;
                self.record
                    .set_stage(Stage::New)
                    .await
                    .map(|()| Found::Nothing)
            }
            (State::Open | State::Unknown, _) => self
                .record
                .set_stage(Stage::Filling)
                .await
                .map(|()| Found::Unfinished),
        }
    }

    /// A single file is checked against the list that is kept, unless that has something in its way.
    async fn taken_paths(&self) -> Result<Paths, Failure> {
        let (Context { catalog, api, .. }, UploadRequest { path, is_tar, .. }) =
            (self.context, self.request);
        let Destination::Package(id) = &self.request.destination else {
            return Ok(Paths::default());
        };
        let beside = |tree| Paths::beside(tree, self.record.journal());
        let is_free = |tree: &Arc<_>| !is_tar && beside(Arc::clone(tree)).add_file(path).is_ok();
        let max_age = if catalog.cached(api, id).as_ref().is_some_and(is_free) {
            catalog::MAX_AGE
        } else {
            Duration::ZERO
        };
        match catalog.tree(api, id, max_age).await {
            Ok(tree) => Ok(beside(tree)),
            // The client may be able to add files that it cannot list, as on another account's portal.
            Err(CallError::Refused(failure)) if failure.retry_after.is_none() => {
                Ok(Paths::default())
            }
            Err(error) => Err(error.into()),
        }
    }

    /// Leaves the package with exactly the files of this body.
    async fn fill(
        &self,
        delivery: &Delivery<'_>,
        mut writer: Writer,
        contents: &mut Contents,
        is_resumed: bool,
    ) -> Result<(), Failure> {
        let entries = &delivery.package.entries;
        let written = self.unless_interrupted(async {
            delivery.prepare().await?;
            if self.request.wants_manifest {
                writer.claims.take(MANIFEST, true).await?;
            }
            if !self.request.is_tar {
                writer.claims.take(&self.request.path, true).await?;
            }
            if is_resumed {
                entries.reconcile().await?;
            }
            writer.write(contents).await
        });
        let written = written.await;
        if written.is_err() && self.request.key.is_some() {
            let last_parts = self.unless_interrupted(writer.finish());
            if let Ok(Err(Failure {
                reason: Reason::UploadSuperseded,
                ..
            })) = timeout(LAST_PARTS, last_parts).await
            {
                let _ = timeout(LAST_PARTS_WHEN_SUPERSEDED, writer.finish()).await;
            }
        }
        writer.abort().await;
        written?;
        if is_resumed {
            let (folders, files) = (
                contents.paths.empty_folders(),
                contents.files.iter().map(|file| &*file.new.path),
            );
            let wanted: HashSet<&str> = files.chain(folders.iter().map(Arc::as_ref)).collect();
            entries
                .remove_where(|path, _| !wanted.contains(path))
                .await?;
            // A call that was cut off may have taken effect late.
            entries.reconcile().await?;
            if let Some(lost) = wanted.iter().find(|path| !entries.journal.knows(path)) {
                let detail = format!(
                    "MASV has lost {}, so it has to be sent again.",
                    path::quoted(lost)
                );
                return Err(Reason::SendAgain.because(detail));
            }
        }
        Ok(())
    }

    async fn unless_interrupted<T>(
        &self,
        work: impl Future<Output = Result<T, Failure>>,
    ) -> Result<T, Failure> {
        let package = self
            .record
            .head()
            .package
            .expect("the record has a package by now");
        let calls = self.request.destination.calls().in_package(Some(&package));
        tokio::select! {
            outcome = work => outcome,
            refusal = self.context.api.revoked(&calls) => Err(refusal),
            () = self.record.superseded.cancelled() => Err(superseded()),
            () = self.context.files.stopping.cancelled() => Err(Reason::NotReady.because("The proxy is shutting down.")),
        }
    }

    fn say_what_is_kept(
        &self,
        failure: Failure,
        package: &Package,
        transfer: &Transfer,
    ) -> Failure {
        let again = match failure.reason {
            Reason::InvalidTar
            | Reason::FileExists
            | Reason::FileTooLarge
            | Reason::DigestMismatch => "Send a corrected body with the same key to continue",
            _ => "Send the same request again to continue",
        };
        match self.record.head().stage {
            _ if failure.reason == Reason::UploadSuperseded => failure,
            Stage::Filling => {
                let keep = humantime::format_duration(self.record.records.keep)
                    .to_string()
                    .replace("day", " day");
                let (kept, id) = (ByteSize(transfer.bytes()), &package.id);
                adding(
                    failure,
                    format!(
                        "{NOT_DELIVERED_YET} {kept} of this body is kept in the package {id} for {keep}. {again}."
                    ),
                )
            }
            _ => adding(failure, format!("{again}, which mails nobody twice.")),
        }
    }
}
