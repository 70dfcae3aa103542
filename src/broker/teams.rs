//! The account's teams.

use std::sync::Arc;
use std::time::Duration;

use http::StatusCode;
use tokio::time::Instant;

use super::need::Need;
use super::resolver::{Fetch, Resolver};
use super::single_flight::SingleFlight;
use super::sources::user::UserSource;
use super::token::Token;
use crate::failure::Failure;
use crate::masv::{Call, Team};

/// How old the list may be when a package is in none of its teams, or when a client asks for it.
pub const FRESH: Duration = Duration::from_secs(60);

pub struct Teams {
    /// Its source keeps the list, since the reply to a login holds one too.
    pub user: Resolver<UserSource>,
    fetches: SingleFlight<(), Arc<[Team]>>,
    /// A confined client's teams, which stand in for the account's.
    only: Option<Arc<[Team]>>,
}

impl Teams {
    pub fn new(user: Resolver<UserSource>) -> Self {
        Self {
            user,
            fetches: SingleFlight::new(),
            only: None,
        }
    }

    /// For searches that must look in no other team.
    pub fn confined_to(&self, ids: &[Arc<str>]) -> Self {
        let teams = ids.iter().map(|id| Team {
            id: id.to_string(),
            json: Default::default(),
        });
        Self {
            only: Some(teams.collect()),
            ..Self::new(self.user.clone())
        }
    }

    /// The cached token that `fetch` wants, if one of these teams gave it.
    pub fn cached_token(&self, fetch: &Fetch) -> Option<Arc<Token>> {
        let token = self
            .user
            .common
            .cache
            .newer_than(&fetch.job.key, fetch.stale.as_ref())?;
        let has_given = |team: &Team| token.parent.as_deref() == Some(&team.id);
        self.only
            .as_ref()
            .is_none_or(|teams| teams.iter().any(has_given))
            .then_some(token)
    }

    /// Makes no call.
    pub fn known(&self, max_age: Duration) -> Option<Arc<[Team]>> {
        self.only
            .clone()
            .or_else(|| self.user.source.teams(max_age))
    }

    /// The configured team comes first.
    pub async fn all(self: &Arc<Self>) -> Result<Arc<[Team]>, Failure> {
        self.no_older_than(Duration::MAX).await
    }

    /// An older list serves when a newer one cannot be had.
    pub async fn no_older_than(
        self: &Arc<Self>,
        max_age: Duration,
    ) -> Result<Arc<[Team]>, Failure> {
        if let Some(teams) = self.known(max_age) {
            return Ok(teams);
        }
        let fetched = self
            .fetches
            .run((), None, self.clone().fetch(max_age))
            .await;
        fetched.or_else(|failure| self.known(Duration::MAX).ok_or(failure))
    }

    pub fn forget_failure(&self) {
        self.fetches.forget_failures();
    }

    async fn fetch(self: Arc<Self>, max_age: Duration) -> Result<Arc<[Team]>, Failure> {
        let (started, need) = (Instant::now(), Need::user(&Arc::default()));
        // If this logs in, the teams come with it.
        self.user.attempt(need.clone()).await?;
        if let Some(teams) = self.known(max_age.max(started.elapsed())) {
            return Ok(teams);
        }
        let reply = self.user.send(need, &Call::teams()).await?.reply;
        if reply.status == StatusCode::NOT_FOUND {
            self.user.source.verify_api_key().await?;
        }
        let can_do_without = reply.is_denial() && self.user.source.account().team_id.is_some();
        if !reply.status.is_success() && !can_do_without {
            return Err(reply.unexpected());
        }
        Ok(self.user.source.set_teams(reply.teams()))
    }
}
