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

/// Limits the age of the list when a client asks for it, or when a package was found in none of the
/// teams.
pub const FRESH: Duration = Duration::from_secs(60);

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
    /// If that fetch fails, the older list is returned.
    pub async fn no_older_than(
        self: &Arc<Self>,
        max_age: Duration,
    ) -> Result<Arc<[Team]>, Failure> {
        if let Some(teams) = self.pool.teams(max_age) {
            return Ok(teams);
        }
        let fetch = self.fetches.run((), None, self.clone().fetch(max_age));
        match fetch.await {
            Ok(teams) => Ok(teams),
            Err(failure) => self.pool.teams(Duration::MAX).ok_or(failure),
        }
    }

    async fn fetch(self: Arc<Self>, max_age: Duration) -> Result<Arc<[Team]>, Failure> {
        let started = Instant::now();
        // Choosing a credential may cause a login, whose reply lists the teams.
        self.user.attempt(Need::user()).await?;
        if let Some(teams) = self.pool.teams(max_age.max(started.elapsed())) {
            return Ok(teams);
        }
        let answer = self.user.send(Need::user(), &Call::teams()).await?;
        let reply = answer.reply;
        // The retry policy never blames the API key for a 404, but this route always exists.
        if reply.status == StatusCode::NOT_FOUND {
            self.user.source.verify_api_key().await?;
        }
        // A key that may not list the teams is still usable if the settings name its team.
        let can_do_without = reply.is_denial() && self.pool.team_id.is_some();
        if !reply.status.is_success() && !can_do_without {
            return Err(reply.unexpected());
        }
        Ok(self.pool.remember_teams(reply.teams(), answer.issued.asked))
    }
}
