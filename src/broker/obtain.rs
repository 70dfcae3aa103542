//! Getting a token that is missing or stale, from wherever its source says.

use std::sync::Arc;

use futures_util::FutureExt;

use super::flights::Work;
use super::need::{Job, Key, Source};
use super::{Broker, Need, Token};
use crate::clock::Moment;
use crate::config::setting_name;
use crate::failure::{Failure, Reason};
use crate::masv::{Takes, is_usable_id};

impl Broker {
    /// Starts at once, whether or not the result is awaited. `held` is the token that the caller
    /// finds wanting. `Ok(None)` means that this source has nothing for the job.
    pub(super) fn obtain(
        self: &Arc<Self>,
        job: Job,
        client: &Arc<str>,
        held: Option<Arc<Token>>,
    ) -> Work<Option<Arc<Token>>> {
        if let Some(newer) = self.newer_than(job.key(), held.as_ref()) {
            return std::future::ready(Ok(Some(newer))).boxed();
        }
        if job.source != Source::Login && !is_usable_id(&job.id) {
            return std::future::ready(Ok(None)).boxed();
        }
        // Logins have flights of their own: a flood must not evict the memory of their backoff.
        let flights = if job.source == Source::Login { &self.user.logins } else { &self.flights };
        let (broker, client) = (self.clone(), client.clone());
        flights.run(job.clone(), held.as_ref().map(|token| token.issue.asked), move || {
            async move {
                // A flight may have landed between the caller's look and this one's start.
                if let Some(newer) = broker.newer_than(job.key(), held.as_ref()) {
                    return Ok(Some(newer));
                }
                let outcome = broker.fetch(&job, &client, held.as_ref()).await;
                match &outcome {
                    Ok(Some(_)) if held.is_some() => drop(broker.counters.renewals.inc()),
                    Err(failure) => {
                        let reason = failure.reason.name();
                        tracing::debug!(account = broker.name, source = ?job.source, reason, "no token obtained");
                    }
                    Ok(_) => {}
                }
                outcome
            }
            .boxed()
        })
    }

    pub(super) fn newer_than(&self, key: Key, held: Option<&Arc<Token>>) -> Option<Arc<Token>> {
        self.cache
            .get(key)
            .filter(|token| held.is_none_or(|held| !Arc::ptr_eq(held, token)) && token.is_live(&Moment::now()))
    }

    async fn fetch(
        self: &Arc<Self>,
        job: &Job,
        client: &Arc<str>,
        held: Option<&Arc<Token>>,
    ) -> Result<Option<Arc<Token>>, Failure> {
        match job.source {
            Source::Nothing | Source::ApiKey => Ok(None),
            Source::Portal | Source::ClientTransfer if held.is_some() => Ok(None),
            Source::Portal | Source::ClientTransfer => self.stored_token(job.key()).await,
            Source::Login => self.log_in().await,
            Source::ClientLink => self.open_client_link(job.key()).await,
            Source::OwnLink => self.open_own_link(job, client).await,
            Source::Management => self.find_package(&job.id, client, held).await.map(Some),
            Source::Transfer => self.find_transfer(job, client, held).await.map(Some),
        }
    }

    /// Why no source applies to a need.
    pub(super) fn nothing_fits(&self, need: &Need) -> Failure {
        match (need.takes.first(), need.package) {
            (Some(Takes::Transfer), _) => Reason::TransferNotFound.because(
                "The path names no usable transfer id. Name the transfer with the header X-Transfer-Token: \
                 masv-proxy.transfer.<package id>.<transfer id>.",
            ),
            (Some(Takes::Write), Some(_)) => Reason::PackageNotFound.because(
                "This client holds no upload token for the package. Create the package on its portal through this \
                 proxy first.",
            ),
            (Some(takes), _) if takes.is_package() => Reason::PackageNotFound.because(
                "The path names no usable package id. Name the package with the header X-Package-Token: \
                 masv-proxy.package.management.<package id>.",
            ),
            _ => Reason::PasswordRequired.because(format!(
                "MASV does not take an API key for this call. Give the proxy {} and {} as well.",
                setting_name(&self.name, "email"),
                setting_name(&self.name, "password")
            )),
        }
    }
}
