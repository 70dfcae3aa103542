//! `check --write`: a round trip on the account, through a proxy of the command's own.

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
use crate::cli::launch::Launch;
use crate::cli::terminal::{secret_from, warn};
use crate::files::{ClientApi, FileEngine};
use crate::masv::{Api, Call, Credential};
use crate::platform::Signals;
use packages::Package;

const INTERRUPTED: u8 = 130;
const CONFIRM_ATTEMPTS: usize = 5;
/// What MASV shows may lag behind what it has done.
const MASV_LAG: Duration = Duration::from_secs(1);

/// Its text is for people, and names MASV's status and message.
struct StepError(String);

impl<E: Into<crate::failure::Failure>> From<E> for StepError {
    fn from(error: E) -> Self {
        Self(error.into().detail)
    }
}

/// The account that the read-only checks have found to work.
pub(super) struct Target {
    pub account: String,
    pub team: String,
    pub user: Credential,
    pub api: Api,
}

struct RoundTrip<'a> {
    target: Target,
    /// Makes calls as the file endpoints do.
    api: ClientApi,
    proxy: ProxyClient,
    engine: Arc<FileEngine>,
    access_code: Option<HeaderValue>,
    report: &'a Report,
    stop: CancellationToken,
    /// Each is listed before MASV is asked for it, since the answer may be lost.
    packages: parking_lot::Mutex<Vec<Package>>,
}

pub(super) async fn check(
    launch: Launch,
    target: Target,
    args: &WriteArgs,
    report: &Report,
) -> Result<u8, Exit> {
    let access_code = secret_from("MASV_ACCESS_CODE")?;
    let mut signals = Signals::new().map_err(Exit::failed)?;
    report.hide(access_code.iter().filter_map(|code| code.to_str().ok()));
    report.say(&announcement(args));
    let server = launch.into_trial(&target.account).start(false).await?;
    let proxy = ProxyClient::in_process(&server)?;
    let (engine, api) = server.file_engine();
    let stop = CancellationToken::new();
    let packages = Default::default();
    let trip = RoundTrip {
        target,
        api,
        proxy,
        engine,
        access_code,
        report,
        stop,
        packages,
    };
    let work = async {
        trip.run(args).await;
        trip.delete_packages().await;
    };
    let interruption = async {
        signals.next().await;
        warn("Deleting what the check has created. Press Ctrl+C again to leave it.");
        trip.stop.cancel();
        while signals.next().await != crate::platform::Signal::Interrupt {}
    };
    tokio::select! {
        () = work => {}
        () = interruption => {}
    }
    for package in trip.packages.lock().iter() {
        warn(&format!(
            "masv-proxy: {package} may be left. Delete it in MASV's web app."
        ));
    }
    report.note_unseen(&unknowns::ALL);
    Ok(if trip.stop.is_cancelled() {
        INTERRUPTED
    } else {
        0
    })
}

fn announcement(args: &WriteArgs) -> String {
    let mut text =
        "This creates a package with no recipient and two links to it, and uploads an empty file and a file of two \
                    parts (about 5 MiB).\nMASV may bill 3 KiB of download."
            .to_owned();
    if args.portal.is_some() {
        text += "\nIt uploads 1 KiB into a package on the portal, and leaves that unfinished so that nobody is notified.";
    }
    if args.cloud_connection.is_some() {
        text += "\nIt starts and cancels a cloud transfer of a further package. MASV may bill its 1 KiB, and its file may \
                 stay in your storage.";
    }
    text + "\nIt sends no mail, and deletes its packages at the end."
}

impl RoundTrip<'_> {
    /// Stops at the first step that fails.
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

    /// Prints the step's line. `hint` says which setting could help if it fails.
    async fn step<T>(
        &self,
        name: &'static str,
        hint: &str,
        work: impl Future<Output = Result<(T, Finding), StepError>>,
    ) -> Option<T> {
        let outcome = self.stop.run_until_cancelled(work).await;
        self.record(
            name,
            hint,
            outcome.unwrap_or_else(|| Err(StepError("It was interrupted.".into()))),
        )
    }

    /// Fails if MASV has accepted a call, and what `read` gives keeps showing that it had no effect.
    async fn confirm<T: DeserializeOwned>(
        &self,
        read: &Call<T>,
        is_unchanged: impl Fn(&T) -> bool,
        fault: &str,
    ) -> Result<(), StepError> {
        for _ in 0..CONFIRM_ATTEMPTS {
            if !self
                .api
                .fetch(read)
                .await
                .is_ok_and(|reply| is_unchanged(&reply))
            {
                return Ok(());
            }
            tokio::time::sleep(MASV_LAG).await;
        }
        Err(StepError(format!("MASV accepted the call, but {fault}.")))
    }

    fn record<T>(
        &self,
        name: &'static str,
        hint: &str,
        outcome: Result<(T, Finding), StepError>,
    ) -> Option<T> {
        let (value, finding) = match outcome {
            Ok((value, finding)) => (Some(value), finding),
            Err(StepError(detail)) if self.stop.is_cancelled() => (None, Finding::fatal(detail)),
            Err(StepError(detail)) => (None, Finding::fatal(format!("{detail} {hint}"))),
        };
        self.report.add(name, finding);
        value
    }
}

fn ok(detail: impl ToString) -> Result<((), Finding), StepError> {
    Ok(((), Finding::ok(detail)))
}
