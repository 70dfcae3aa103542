//! The account's teams.

use std::sync::Arc;
use std::time::Duration;

use futures_util::FutureExt;
use parking_lot::Mutex;
use serde_json::json;
use tokio::time::Instant;

use super::flights::Flights;
use super::{Broker, Need};
use crate::failure::Failure;
use crate::masv::{Call, Team};

/// How old the list may be when a package is not in any of its teams, or a client asks for it.
pub(super) const FRESH: Duration = Duration::from_secs(60);

pub(super) struct Teams {
    known: Mutex<Option<(Arc<[Team]>, Instant)>>,
    flights: Flights<(), Arc<[Team]>>,
}

impl Teams {
    pub fn new() -> Self {
        Self { known: Mutex::default(), flights: Flights::new() }
    }

    fn younger_than(&self, max_age: Duration) -> Option<Arc<[Team]>> {
        self.known.lock().as_ref().filter(|(_, at)| at.elapsed() < max_age).map(|(teams, _)| teams.clone())
    }
}

impl Broker {
    /// Makes no call.
    pub fn known_teams(&self) -> Option<Arc<[Team]>> {
        self.teams.younger_than(Duration::MAX)
    }

    /// Proves the credential, if nothing has yet, and returns the teams.
    pub async fn sign_in(self: &Arc<Self>) -> Result<Arc<[Team]>, Failure> {
        self.teams(if self.has_worked() { FRESH } else { Duration::ZERO }).await
    }

    /// `MASV_TEAM_ID` comes first. An older list serves when a newer one cannot be had.
    pub(super) async fn teams(self: &Arc<Self>, max_age: Duration) -> Result<Arc<[Team]>, Failure> {
        if let Some(teams) = self.teams.younger_than(max_age) {
            return Ok(teams);
        }
        let broker = self.clone();
        let fetched =
            self.teams.flights.run((), None, || async move { broker.fetch_teams(max_age).await }.boxed()).await;
        fetched.or_else(|failure| self.known_teams().ok_or(failure))
    }

    async fn fetch_teams(self: &Arc<Self>, max_age: Duration) -> Result<Arc<[Team]>, Failure> {
        let (started, client) = (Instant::now(), Arc::from(""));
        // The answer to a login lists the teams.
        self.attempt(Need::user(&client)).await?;
        if let Some(teams) = self.teams.younger_than(max_age.max(started.elapsed())) {
            return Ok(teams);
        }
        let reply = self.call_for(Need::user(&client), &Call::teams(), false).await?.reply;
        if reply.status == http::StatusCode::NOT_FOUND {
            self.check_api_key().await?;
        }
        if !(reply.status.is_success() || reply.is_denial() && self.account.team_id.is_some()) {
            return Err(reply.unexpected());
        }
        Ok(self.note_teams(reply.teams()).unwrap_or_default())
    }

    pub(super) fn note_teams(&self, mut teams: Vec<Team>) -> Option<Arc<[Team]>> {
        if let Some(first) = &self.account.team_id {
            if !teams.iter().any(|team| team.id == *first) {
                if !teams.is_empty() {
                    tracing::warn!(
                        account = self.name,
                        "MASV_TEAM_ID is not among the account's teams. GET /v1/teams lists them"
                    );
                }
                teams.push(Team { id: first.clone(), json: json!({ "id": first }) });
            }
            teams.sort_by_key(|team| team.id != *first);
        }
        let teams = Some(Arc::<[Team]>::from(teams)).filter(|teams| !teams.is_empty())?;
        *self.teams.known.lock() = Some((teams.clone(), Instant::now()));
        Some(teams)
    }
}
