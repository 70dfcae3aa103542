//! Fetches the list of the account's teams.
//!
//! The [`TokenPool`] keeps the list, because the reply to a login contains the teams too.

use std::sync::Arc;
use std::time::Duration;

use http::StatusCode;
use tokio::time::Instant;

use super::need::Need;
use super::resolver::Resolver;
use super::sources::user::UserSource;
use super::token_pool::TokenPool;
use crate::failure::Failure;
use crate::masv::{Call, Team};
use crate::single_flight::SingleFlight;

/// Limits the age of the list in two cases: when a client asks for the list, and when a search has
/// found a package in none of the teams.
pub const MAX_LIST_AGE: Duration = Duration::from_secs(60);

/// Fetches the account's teams when the kept list is missing or too old. Callers share one fetch.
pub struct Teams {
    pool: Arc<TokenPool>,
    user: Resolver<UserSource>,
    fetches: SingleFlight<(), Arc<[Team]>>,
}

impl Teams {
    pub fn new(user: Resolver<UserSource>) -> Self {
        Self {
            fetches: SingleFlight::new(&user.pool.failure_epoch),
            pool: user.pool.clone(),
            user,
        }
    }

    /// Returns the teams, however old the list is. The team that the settings name comes first.
    pub async fn all(self: &Arc<Self>) -> Result<Arc<[Team]>, Failure> {
        self.no_older_than(Duration::MAX).await
    }

    /// Returns the teams, and fetches them first if the list is older than `max_age`.
    ///
    /// If that fetch fails, the older list is returned. Without an older list, this method fails.
    pub async fn no_older_than(
        self: &Arc<Self>,
        max_age: Duration,
    ) -> Result<Arc<[Team]>, Failure> {
        if let Some(teams) = self.pool.teams(max_age) {
            return Ok(teams);
        }
        let work = self.clone().fetch(max_age);
        // If a fetch has just failed, its failure is reused and MASV is not asked again.
        let ignore_failures_before = None;
        match self.fetches.run((), ignore_failures_before, work).await {
            Ok(teams) => Ok(teams),
            Err(failure) => self.pool.teams(Duration::MAX).ok_or(failure),
        }
    }

    /// Asks MASV for the teams, and keeps the list in the pool.
    async fn fetch(self: Arc<Self>, max_age: Duration) -> Result<Arc<[Team]>, Failure> {
        let started = Instant::now();
        // This attempt is never sent. Starting it chooses a credential, which may cause a login.
        // The reply to a login lists the teams, which makes the call below unnecessary.
        self.user.attempt(Need::user()).await?;
        // A list that has arrived since `started` is new enough, even if `max_age` is zero.
        let acceptable_age = max_age.max(started.elapsed());
        if let Some(teams) = self.pool.teams(acceptable_age) {
            return Ok(teams);
        }
        let answer = self.user.send(Need::user(), &Call::teams()).await?;
        let reply = answer.reply;
        // This route always exists, so a 404 may mean a bad API key. The key is tested here,
        // because `send` does not suspect an API key after a 404.
        if reply.status == StatusCode::NOT_FOUND {
            self.user.source.verify_api_key().await?;
        }
        // An API key that may not list the teams is still usable if the settings name its team.
        // `remember_teams` then adds that team to the empty list.
        let masv_has_said_no = reply.is_definite_4xx();
        let can_do_without_list = masv_has_said_no && self.pool.team_id.is_some();
        if !reply.status.is_success() && !can_do_without_list {
            return Err(reply.unexpected());
        }
        let requested_at = answer.issued.asked;
        Ok(self.pool.remember_teams(reply.teams(), requested_at))
    }
}
