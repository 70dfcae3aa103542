//! The steps that `--portal` and `--cloud-connection` add.

use http::{HeaderMap, HeaderName};

use super::files::{CALL_HINT, KIB, UPLOAD_HINT};
use super::{Finding, RoundTrip, StepError, ok, unknowns};
use crate::cli::check::routes::TRANSFER_REMEDY;
use crate::failure::{Failure, Reason};
use crate::files::CallError;
use crate::masv::{AnyCall, Call, Listing, NewPackage, TransferInfo, TransferState};

const FILE: &str = "masv-proxy-check";

impl RoundTrip<'_> {
    /// Finalizing the package would mail the portal's owners.
    pub(super) async fn upload_to_portal(&self, subdomain: &str) -> Option<()> {
        let hint =
            "--portal takes the portal's subdomain. Its access code goes in MASV_ACCESS_CODE.";
        let code = HeaderMap::from_iter(
            self.access_code
                .clone()
                .map(|code| (HeaderName::from_static("x-access-code"), code)),
        );
        let find = async {
            let portal = self
                .api
                .fetch(&Call::find_portal(subdomain).with_headers(code.clone()))
                .await?;
            Ok((
                self.require_id(Some(portal.id))?,
                Finding::ok("MASV knows the subdomain"),
            ))
        };
        let portal = self.step("portal", hint, find).await?;
        let call = |mut fields: NewPackage| {
            fields.sender = Some("masv-proxy@example.com".into());
            Call::create_portal_package(&portal, &fields).with_headers(code.clone())
        };
        let id = self
            .create("portal, create", hint, Listing::Inbox, call)
            .await?;
        if !code.is_empty() {
            self.report.note(
                unknowns::ACCESS_CODE,
                "the portal took the request with X-Access-Code",
            );
        }
        self.step(
            "portal, upload",
            UPLOAD_HINT,
            self.put_small(&id, "1 KiB with the write token"),
        )
        .await?;
        self.stop
            .run_until_cancelled(self.observe_portal(&id))
            .await
    }

    /// It has a package of its own, since MASV bills for all that it delivers.
    pub(super) async fn transfer_to_cloud(&self, connection: &str) -> Option<()> {
        let id = &self.create_team_package("cloud, create").await?;
        self.step("cloud, upload", UPLOAD_HINT, self.put_small(id, "1 KiB"))
            .await?;
        self.step("cloud, finalize", CALL_HINT, self.finalize(id))
            .await?;
        let start = async {
            let transfer = self
                .api
                .fetch(&Call::start_transfer(id, connection))
                .await?;
            Ok((
                self.require_id(transfer.id)?,
                Finding::ok("MASV has started it"),
            ))
        };
        let hint = "--cloud-connection takes the id of a connection that can receive, from this team's cloud_connections.";
        let transfer = self.step("cloud, start", hint, start).await?;
        match self
            .step(
                "cloud, status",
                CALL_HINT,
                self.find_transfer(id, &transfer),
            )
            .await?
        {
            Some(status) => {
                self.step("cloud, cancel", CALL_HINT, self.cancel(&status))
                    .await
            }
            None => Some(()),
        }
    }

    async fn put_small(&self, package: &str, detail: &str) -> Result<((), Finding), StepError> {
        self.put(package, FILE, KIB).await?;
        ok(detail)
    }

    pub(super) fn require_id(&self, id: Option<String>) -> Result<String, StepError> {
        let id = id.ok_or_else(|| StepError("MASV's reply has no id.".into()))?;
        self.report.hide_id(&id);
        Ok(id)
    }

    /// Returns the call that reads the transfer's status.
    async fn find_transfer(
        &self,
        package: &str,
        transfer: &str,
    ) -> Result<(Option<Call<TransferInfo>>, Finding), StepError> {
        for (form, call) in Call::transfer_status_guesses(package, transfer) {
            if self.is_route(&call).await? {
                self.report.note(unknowns::TRANSFER_PATH, form);
                return Ok((
                    Some(call),
                    Finding::ok(format!("MASV takes the transfer token at {form}")),
                ));
            }
        }
        self.report
            .note(unknowns::TRANSFER_PATH, "none of the assumed paths");
        let detail = "it is at none of the assumed paths, so the transfer was not cancelled. Add:";
        Ok((None, Finding::failed(detail).with_fix(TRANSFER_REMEDY)))
    }

    async fn cancel(&self, status: &Call<TransferInfo>) -> Result<((), Finding), StepError> {
        let is_under_way = |transfer: &TransferInfo| {
            matches!(
                transfer.state,
                TransferState::Pending | TransferState::Started
            )
        };
        for (form, call) in status.cancel_guesses() {
            if let Some(finding) = self.early_end(status).await {
                return Ok(((), finding));
            }
            match self.is_route(&call).await {
                Ok(true) => {
                    self.confirm(status, is_under_way, "the transfer goes on")
                        .await?;
                    return ok(format!("by {form}"));
                }
                Ok(false) => {}
                Err(CallError::Refused(_)) if let Some(finding) = self.early_end(status).await => {
                    return Ok(((), finding));
                }
                Err(error) => return Err(error.into()),
            }
        }
        Ok((
            (),
            Finding::failed("MASV knows neither of the assumed calls").with_fix(TRANSFER_REMEDY),
        ))
    }

    async fn early_end(&self, status: &Call<TransferInfo>) -> Option<Finding> {
        match self.api.fetch(status).await.ok()?.state {
            TransferState::Complete => Some(Finding::skipped("the transfer had already ended")),
            TransferState::Error => Some(Finding::failed(
                "the transfer had ended with an error. Check the connection at MASV",
            )),
            _ => None,
        }
    }

    async fn is_route(&self, call: &AnyCall) -> Result<bool, CallError> {
        match self.api.send(call).await {
            Err(CallError::Refused(Failure {
                reason: Reason::NotFound,
                ..
            })) => Ok(false),
            outcome => outcome.map(|_| true),
        }
    }
}
