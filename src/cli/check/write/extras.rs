//! Runs the steps that `--portal` and `--cloud-connection` add to `check --write`.
//!
//! That check makes a *round trip*, which is a series of steps on a real account. Each step adds a
//! *finding* to the report, and a failed step also shows a *hint* on what could help. A method that
//! runs several steps returns `None` if a step has ended the round trip, or after a signal.
//!
//! An *unknown* is an open question about how MASV behaves. `report.note` records its answer.

use http::{HeaderMap, HeaderName};

use super::files::{CALL_HINT, KIB, UPLOAD_HINT};
use super::{Finding, RoundTrip, StepError, StepResult, go_on_with, ok, unknowns};
use crate::cli::check::routes::TRANSFER_REMEDY;
use crate::failure::{Failure, Reason};
use crate::files::CallError;
use crate::masv::{AnyCall, Call, NewPackage, PackageListKind, TransferInfo, TransferState};

/// Names the small file that these steps upload.
const FILE_NAME: &str = "masv-proxy-check";

impl RoundTrip<'_> {
    /// Creates a package on the portal, and uploads a small file into it. The package is never
    /// finalized, because finalizing would mail the portal's owners.
    pub(super) async fn upload_to_portal(&self, subdomain: &str) -> Option<()> {
        let hint =
            "--portal takes the portal's subdomain. Its access code goes in MASV_ACCESS_CODE.";
        let mut headers = HeaderMap::new();
        if let Some(code) = &self.access_code {
            headers.insert(HeaderName::from_static("x-access-code"), code.clone());
        }
        let find = async {
            let call = Call::find_portal(subdomain).with_headers(headers.clone());
            let portal = self.api.fetch(&call).await?;
            let id = self.require_id(Some(portal.id))?;
            Ok((id, Finding::ok("MASV knows the subdomain")))
        };
        let portal = self.step("portal", hint, find).await?;
        let build_call = |mut fields: NewPackage| {
            // A portal's package needs a sender, so a made-up address is given.
            fields.sender = Some("masv-proxy@example.com".into());
            Call::create_portal_package(&portal, &fields).with_headers(headers.clone())
        };
        // The final clean-up looks for the package in this list, in order to delete the package.
        let listed_in = PackageListKind::Inbox;
        let package = self
            .create("portal, create", hint, listed_in, build_call)
            .await?;
        if self.access_code.is_some() {
            self.report.note_observation(
                unknowns::ACCESS_CODE,
                "the portal took the request with X-Access-Code",
            );
        }
        self.step(
            "portal, upload",
            UPLOAD_HINT,
            self.put_small(&package, "1 KiB with the write token"),
        )
        .await?;
        // The observations answer unknowns about a portal's packages. An observation cannot fail,
        // so only a signal gives `None` here.
        let observations = self.observe_portal(&package);
        self.stop.run_until_cancelled(observations).await
    }

    /// Starts a transfer to a cloud connection, and then cancels it.
    ///
    /// The transfer gets a separate, tiny package, because MASV bills for every byte that it
    /// delivers.
    pub(super) async fn transfer_to_cloud(&self, connection: &str) -> Option<()> {
        let package = &self.create_team_package("cloud, create").await?;
        self.step(
            "cloud, upload",
            UPLOAD_HINT,
            self.put_small(package, "1 KiB"),
        )
        .await?;
        self.step("cloud, finalize", CALL_HINT, self.finalize(package))
            .await?;
        let start = async {
            let call = Call::start_transfer(package, connection);
            let transfer = self.api.fetch(&call).await?;
            let transfer_id = self.require_id(transfer.id)?;
            Ok((transfer_id, Finding::ok("MASV has started it")))
        };
        let hint = "--cloud-connection takes the id of a connection that can receive, from this \
            team's cloud_connections.";
        let transfer = self.step("cloud, start", hint, start).await?;
        let find = self.find_status_call(package, &transfer);
        let status_call = self.step("cloud, status", CALL_HINT, find).await?;
        // The calls that cancel a transfer are derived from the path of its status. Without that
        // path, the transfer runs on.
        if let Some(status_call) = status_call {
            self.step("cloud, cancel", CALL_HINT, self.cancel(&status_call))
                .await?;
        }
        Some(())
    }

    /// Uploads a file of 1 KiB, and reports `detail` on success.
    async fn put_small(&self, package: &str, detail: &str) -> StepResult {
        self.put(package, FILE_NAME, KIB).await?;
        ok(detail)
    }

    /// Returns the id from a reply of MASV, and tells the report to redact that id. Fails if the
    /// reply had no id.
    pub(super) fn require_id(&self, id: Option<String>) -> Result<String, StepError> {
        let id = id.ok_or_else(|| StepError("MASV's reply has no id.".into()))?;
        self.report.hide_id(&id);
        Ok(id)
    }

    /// Tries each path at which a transfer's status may be. Returns the call that works, or `None`
    /// if MASV knows none of the paths.
    async fn find_status_call(
        &self,
        package: &str,
        transfer: &str,
    ) -> StepResult<Option<Call<TransferInfo>>> {
        for (path_template, call) in Call::transfer_status_guesses(package, transfer) {
            if self.send_if_route_exists(&call).await? {
                self.report
                    .note_observation(unknowns::TRANSFER_PATH, path_template);
                return Ok((
                    Some(call),
                    Finding::ok(format!("MASV takes the transfer token at {path_template}")),
                ));
            }
        }
        self.report
            .note_observation(unknowns::TRANSFER_PATH, "none of the assumed paths");
        let detail = "it is at none of the assumed paths, so the transfer was not cancelled. Add:";
        Ok((None, Finding::failed(detail).with_remedy(TRANSFER_REMEDY)))
    }

    /// Cancels the transfer whose status `status_call` reads. The call that cancels a transfer is
    /// not known, so each guess is tried in turn.
    async fn cancel(&self, status_call: &Call<TransferInfo>) -> StepResult {
        let is_under_way = |transfer: &TransferInfo| {
            matches!(
                transfer.state,
                TransferState::Pending | TransferState::Started
            )
        };
        for (description, call) in status_call.cancel_guesses() {
            if let Some(finding) = self.finding_if_ended(status_call).await {
                return go_on_with(finding);
            }
            match self.send_if_route_exists(&call).await {
                Ok(true) => {
                    // MASV has accepted the call. The status shows whether the transfer stopped.
                    self.fail_if_still(status_call, is_under_way, "the transfer goes on")
                        .await?;
                    return ok(format!("by {description}"));
                }
                // MASV has no such route, so the next guess is tried.
                Ok(false) => {}
                // MASV may have refused because the transfer ended in the meantime.
                Err(CallError::Refused(_))
                    if let Some(finding) = self.finding_if_ended(status_call).await =>
                {
                    return go_on_with(finding);
                }
                Err(error) => return Err(error.into()),
            }
        }
        let finding = Finding::failed("MASV knows neither of the assumed calls");
        go_on_with(finding.with_remedy(TRANSFER_REMEDY))
    }

    /// Returns the finding for a transfer that has completed or failed before it could be
    /// cancelled. Returns `None` for any other state, or if the status cannot be read.
    async fn finding_if_ended(&self, status_call: &Call<TransferInfo>) -> Option<Finding> {
        match self.api.fetch(status_call).await.ok()?.state {
            TransferState::Complete => Some(Finding::skipped("the transfer had already ended")),
            TransferState::Error => Some(Finding::failed(
                "the transfer had ended with an error. Check the connection at MASV",
            )),
            _ => None,
        }
    }

    /// Sends `call`, and returns whether MASV has such a route. A 404 gives `false`, and any other
    /// failure is an error.
    async fn send_if_route_exists(&self, call: &AnyCall) -> Result<bool, CallError> {
        match self.api.send(call).await {
            Err(CallError::Refused(Failure {
                reason: Reason::NotFound,
                ..
            })) => Ok(false),
            Err(error) => Err(error),
            Ok(_) => Ok(true),
        }
    }
}
