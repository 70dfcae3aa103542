//! Fetching the account's teams. The token pool keeps the list, since the reply to a login holds one too.

use std::sync::Arc;
use std::time::Duration;

use http::StatusCode;
use tokio::time::Instant;

use super::need::Need;
use super::resolver::Resolver;
use super::sources::user::UserSource;
use crate::failure::Failure;
use crate::masv::{Call, Team};
use crate::single_flight::SingleFlight;

/// How old the list may be when a package is in none of its teams, or when a client asks for it.
pub const FRESH: Duration = Duration::from_secs(60);

pub struct Teams {
    user: Resolver<UserSource>,
    fetches: SingleFlight<(), Arc<[Team]>>,
}

impl Teams {
    pub fn new(user: Resolver<UserSource>) -> Self {
        Self {
            fetches: SingleFlight::new(&user.pool.failure_epoch),
            user,
        }
    }

    /// Returns the teams, with the configured one first.
    pub async fn all(self: &Arc<Self>) -> Result<Arc<[Team]>, Failure> {
        self.no_older_than(Duration::MAX).await
    }

    /// An older list serves when a newer one cannot be had.
    pub async fn no_older_than(
        self: &Arc<Self>,
        max_age: Duration,
    ) -> Result<Arc<[Team]>, Failure> {
        if let Some(teams) = self.user.pool.teams(max_age) {
            return Ok(teams);
        }
        let fetch = self.fetches.run((), None, self.clone().fetch(max_age));
        let known = || self.user.pool.teams(Duration::MAX);
        fetch.await.or_else(|failure| known().ok_or(failure))
    }

    async fn fetch(self: Arc<Self>, max_age: Duration) -> Result<Arc<[Team]>, Failure> {
        let started = Instant::now();
        // If this logs in, the teams come with it.
        self.user.attempt(Need::user()).await?;
        if let Some(teams) = self.user.pool.teams(max_age.max(started.elapsed())) {
            return Ok(teams);
        }
        let answer = self.user.send(Need::user(), &Call::teams()).await?;
        let reply = answer.reply;
        if reply.status == StatusCode::NOT_FOUND {
            self.user.source.verify_api_key().await?;
        }
        let can_do_without = reply.is_denial() && self.user.pool.team_id.is_some();
        if !reply.status.is_success() && !can_do_without {
            return Err(reply.unexpected());
        }
        Ok(self
            .user
            .pool
            .note_teams(reply.teams(), answer.issued.asked))
    }
}
