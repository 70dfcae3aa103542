//! Implements `check --write`, which makes a round trip on the account through a private proxy.
//! The *private proxy* runs inside this process, and has one built-in client.
//!
//! The round trip is a series of steps that create, fill, finalize and download a small package.
//! Each step adds one [`Finding`] to the report, and the first [`StepError`] ends the series. All
//! packages that the steps have created are deleted at the end, even after a failure.
//!
//! Between the steps, the round trip makes *observations* of how MASV behaves where that is not
//! documented. An observation is not a step: it adds no finding, and it cannot fail.
//!
//! A function that runs several steps returns `None` after a [`StepError`] or a signal. The user
//! has then already been told why.

mod extras;
mod files;
mod packages;
mod unknowns;

use std::sync::Arc;
use std::time::Duration;

use http::HeaderValue;
use serde::de::DeserializeOwned;
use tokio_util::sync::CancellationToken;

use super::report::{Finding, Report};
use crate::cli::args::WriteArgs;
use crate::cli::client::ProxyClient;
use crate::cli::exit::Exit;
use crate::cli::launch::{AccessLogDefault, Launch};
use crate::cli::terminal::{ACCESS_CODE_VARIABLE, secret_from, warn};
use crate::files::{ClientApi, FileEngine};
use crate::masv::{Api, Call, Credential};
use crate::platform::{Signal, Signals};
use packages::TestPackage;

/// Gives the exit code after a signal, which is the code that a shell reports for Ctrl+C.
const INTERRUPTED: u8 = 130;
/// Limits how many times MASV is asked whether a call has had its effect.
const CONFIRM_ATTEMPTS: usize = 5;
/// Sets the pause before MASV is asked again. What MASV shows may lag behind what it has done.
const MASV_LAG: Duration = Duration::from_secs(1);

/// Tells the user why a step failed, including MASV's status and message.
struct StepError(String);

/// Holds the value that a step has produced for later steps, and the step's finding.
///
/// `Ok` means only that the round trip can go on. The finding may still report a minor failure.
/// `Err` ends the round trip, and becomes a fatal finding.
type StepResult<T = ()> = Result<(T, Finding), StepError>;

impl<E: Into<crate::failure::Failure>> From<E> for StepError {
    fn from(error: E) -> Self {
        Self(error.into().detail)
    }
}

/// Describes the account to write to, which has passed the read-only checks.
pub(super) struct TestAccount {
    pub name: String,
    pub team: String,
    /// Holds the account's API key or user token.
    pub user: Credential,
    /// Calls MASV directly, without the proxy's handling of tokens.
    pub api: Api,
}

/// Holds what the steps of the round trip share.
struct RoundTrip<'a> {
    account: TestAccount,
    /// Calls MASV in the same way as the file endpoints do, with tokens that the proxy supplies.
    api: ClientApi,
    /// Calls the file endpoints of the private proxy.
    proxy: ProxyClient,
    /// Shows the progress of the private proxy's transfers.
    engine: Arc<FileEngine>,
    /// Holds the access code of the portal that `--portal` names, from `MASV_ACCESS_CODE`.
    access_code: Option<HeaderValue>,
    report: &'a Report,
    /// Tells the steps that a signal has interrupted the command.
    stop: CancellationToken,
    /// Lists the packages to delete. A package is added before MASV is asked to create it, because
    /// MASV's answer may be lost.
    packages: parking_lot::Mutex<Vec<TestPackage>>,
}

/// Runs the round trip and cleans up after it. Returns 0, or [`INTERRUPTED`] after a signal.
///
/// The first signal stops the steps and starts the clean-up. A further Ctrl+C abandons the
/// clean-up.
pub(super) async fn check(
    launch: Launch,
    account: TestAccount,
    args: &WriteArgs,
    report: &Report,
) -> Result<u8, Exit> {
    let access_code = secret_from(ACCESS_CODE_VARIABLE)?;
    let mut signals = Signals::new().map_err(Exit::failed)?;
    report.hide_secrets(access_code.iter().filter_map(|code| code.to_str().ok()));
    report.say(&announcement(args));
    let private_launch = launch.into_write_check(&account.name);
    let server = private_launch.start(AccessLogDefault::Off).await?;
    let proxy = ProxyClient::in_process(&server)?;
    let (engine, api) = server.file_engine();
    let trip = RoundTrip {
        account,
        api,
        proxy,
        engine,
        access_code,
        report,
        stop: CancellationToken::new(),
        packages: Default::default(),
    };
    let work = async {
        trip.run(args).await;
        trip.delete_packages().await;
    };
    let clean_up_abandoned = async {
        signals.next().await;
        warn("Deleting what the check has created. Press Ctrl+C again to leave it.");
        trip.stop.cancel();
        // Only Ctrl+C abandons the clean-up. Any other signal is ignored from here on.
        while signals.next().await != Signal::Interrupt {}
    };
    tokio::select! {
        () = work => {}
        () = clean_up_abandoned => {}
    }
    // The clean-up has removed each deleted package from the list.
    for package in trip.packages.lock().iter() {
        warn(&format!(
            "masv-proxy: {package} may be left. Delete it in MASV's web app."
        ));
    }
    // Each open question about MASV that no observation has answered is listed as "not seen".
    report.note_unseen(&unknowns::ALL);
    if trip.stop.is_cancelled() {
        Ok(INTERRUPTED)
    } else {
        Ok(0)
    }
}

/// Returns the text that tells the user what the round trip will do, and what MASV may bill.
fn announcement(args: &WriteArgs) -> String {
    let mut text = String::from(
        "This creates a package with no recipient and two links to it, and uploads an empty file \
         and a file of two parts (about 5 MiB).\nMASV may bill 3 KiB of download.",
    );
    if args.portal.is_some() {
        text += "\nIt uploads 1 KiB into a package on the portal, and leaves that unfinished so \
            that nobody is notified.";
    }
    if args.cloud_connection.is_some() {
        text += "\nIt starts and cancels a cloud transfer of a further package. MASV may bill \
            its 1 KiB, and its file may stay in your storage.";
    }
    text + "\nIt sends no mail, and deletes its packages at the end."
}

impl RoundTrip<'_> {
    /// Runs the steps that the flags ask for, up to the first step that fails.
    async fn run(&self, args: &WriteArgs) -> Option<()> {
        self.send_and_fetch().await?;
        if let Some(subdomain) = &args.portal {
            self.upload_to_portal(subdomain).await?;
        }
        if let Some(connection) = &args.cloud_connection {
            self.transfer_to_cloud(connection).await?;
        }
        Some(())
    }

    /// Runs one step and reports it under `name`. Returns the step's value, or `None` if the step
    /// failed or was interrupted.
    ///
    /// If the step fails, its message is followed by `hint`, which says what could help.
    async fn step<T>(
        &self,
        name: &'static str,
        hint: &str,
        work: impl Future<Output = StepResult<T>>,
    ) -> Option<T> {
        let outcome = match self.stop.run_until_cancelled(work).await {
            Some(outcome) => outcome,
            None => Err(StepError("It was interrupted.".into())),
        };
        self.record(name, hint, outcome)
    }

    /// Fails with the message `fault` if MASV still shows the old state after it has accepted a
    /// change.
    ///
    /// The call `read` fetches the state, and `is_unchanged` recognizes the old state. MASV may
    /// lag, so the state is fetched a few times. A fetch that fails does not show that the change
    /// was ignored, so the result is then `Ok`.
    async fn fail_if_still<T: DeserializeOwned>(
        &self,
        read: &Call<T>,
        is_unchanged: impl Fn(&T) -> bool,
        fault: &str,
    ) -> Result<(), StepError> {
        for _ in 0..CONFIRM_ATTEMPTS {
            let reply = self.api.fetch(read).await;
            let shows_no_effect = reply.is_ok_and(|reply| is_unchanged(&reply));
            if !shows_no_effect {
                return Ok(());
            }
            tokio::time::sleep(MASV_LAG).await;
        }
        Err(StepError(format!("MASV accepted the call, but {fault}.")))
    }

    /// Adds a step's outcome to the report. Returns the step's value, or `None` if the step failed.
    fn record<T>(&self, name: &'static str, hint: &str, outcome: StepResult<T>) -> Option<T> {
        let (value, finding) = match outcome {
            Ok((value, finding)) => (Some(value), finding),
            // After a signal, the hint is left out, because no setting is to blame.
            Err(StepError(detail)) if self.stop.is_cancelled() => (None, Finding::fatal(detail)),
            Err(StepError(detail)) => (None, Finding::fatal(format!("{detail} {hint}"))),
        };
        self.report.add(name, finding);
        value
    }
}

/// Returns the result of a step that has passed and produces no value.
fn ok(detail: impl ToString) -> StepResult {
    go_on_with(Finding::ok(detail))
}

/// Returns the result of a step that produces no value and lets the round trip go on, even if
/// `finding` says that the step has failed or was skipped.
fn go_on_with(finding: Finding) -> StepResult {
    Ok(((), finding))
}
