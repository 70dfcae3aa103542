//! MASV as the directory sees it: teams, a look-up by id, and lists of packages.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::Duration;

use async_trait::async_trait;
use tokio::time::Instant;

use crate::broker::key::{Grant, Key};
use crate::broker::need::Need;
use crate::broker::ownership::Subject;
use crate::broker::resolver::Resolver;
use crate::broker::sources::user::UserSource;
use crate::broker::teams::Teams;
use crate::broker::token::Token;
use crate::failure::Failure;
use crate::masv::{AnyCall, Call, CreatedAt, Listing};

/// One of a team's two paged lists. It has the newest package first.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct List {
    pub team: Arc<str>,
    pub listing: Listing,
}

impl List {
    pub fn all_of(teams: &[Arc<str>]) -> Vec<Self> {
        let both = |team: &Arc<str>| {
            Listing::BOTH.map(|listing| Self {
                team: team.clone(),
                listing,
            })
        };
        teams.iter().flat_map(both).collect()
    }
}

pub struct ListedPackage {
    pub id: Arc<str>,
    pub created: Option<CreatedAt>,
    pub token: Option<Arc<Token>>,
}

/// The packages of one reply, in its order. A reply that MASV has denied has none.
pub struct Page {
    pub packages: Vec<ListedPackage>,
    /// How many packages the whole list has, if MASV says so.
    pub total: Option<usize>,
    /// A package that was created before this time cannot be missing because it was too new.
    pub asked: Instant,
}

impl Page {
    pub fn token_of(&self, id: &str) -> Option<Arc<Token>> {
        let package = self.packages.iter().find(|package| *package.id == *id)?;
        package.token.clone()
    }
}

#[async_trait]
pub trait Lists: Send + Sync {
    /// Returns the account's name in the settings.
    fn account(&self) -> &str;

    /// Returns the ids of the account's teams, as they were at most `max_age` ago if MASV can say.
    async fn teams(&self, max_age: Duration) -> Result<Vec<Arc<str>>, Failure>;

    async fn look_up(&self, team: &Arc<str>, id: &Arc<str>) -> Result<Page, Failure>;

    async fn page(&self, list: &List, number: usize) -> Result<Page, Failure>;

    async fn portal_packages(&self, portal: &Arc<str>) -> Result<Page, Failure>;

    fn has_logged_in_since(&self, time: Instant) -> bool;
}

/// The real MASV, called with the account's own credential.
pub struct MasvLists {
    pub user: Resolver<UserSource>,
    pub teams: Arc<Teams>,
}

#[async_trait]
impl Lists for MasvLists {
    fn account(&self) -> &str {
        self.user.pool.account()
    }

    async fn teams(&self, max_age: Duration) -> Result<Vec<Arc<str>>, Failure> {
        let teams = self.teams.no_older_than(max_age).await?;
        Ok(teams.iter().map(|team| team.id.as_str().into()).collect())
    }

    async fn look_up(&self, team: &Arc<str>, id: &Arc<str>) -> Result<Page, Failure> {
        self.read(&Call::look_up(team, id), team, Some(id)).await
    }

    async fn page(&self, list: &List, number: usize) -> Result<Page, Failure> {
        let call = Call::page(&list.team, list.listing, number);
        self.read(&call, &list.team, None).await
    }

    async fn portal_packages(&self, portal: &Arc<str>) -> Result<Page, Failure> {
        self.read(&Call::portal_packages(portal), portal, None)
            .await
    }

    fn has_logged_in_since(&self, time: Instant) -> bool {
        let token = self.user.pool.cache.get(&Key::of_account(Grant::Login));
        token.is_some_and(|token| token.issued.received.steady > time)
    }
}

impl MasvLists {
    async fn read(
        &self,
        call: &AnyCall,
        holder: &Arc<str>,
        package: Option<&Arc<str>>,
    ) -> Result<Page, Failure> {
        self.user.pool.counters.lookups.inc();
        let mut answer = self.user.send(Need::user(), call).await?;
        answer.check_for_search()?;
        let subject = Subject {
            holder: Some(holder.clone()),
            package: package.cloned(),
            ..Subject::default()
        };
        let mut tokens: HashMap<_, _> = answer
            .take_tokens(subject)
            .filter(|(key, _)| key.grant == Grant::Management)
            .map(|(key, token)| (key.id, token))
            .collect();
        let list = answer.reply.take_package_list();
        let mut packages = Vec::with_capacity(list.records.len());
        for record in list.records {
            let Some(id) = record.id else {
                continue;
            };
            let (id, token) = match tokens.remove_entry(id.as_str()) {
                Some((id, token)) => (id, Some(token)),
                None => (id.into(), None),
            };
            let created = record.created;
            packages.push(ListedPackage { id, created, token });
        }
        // The route table may name tokens in places that are no list's records.
        packages.extend(tokens.into_iter().map(|(id, token)| ListedPackage {
            id,
            created: None,
            token: Some(token),
        }));
        Ok(Page {
            packages,
            total: list.total,
            asked: answer.issued.asked,
        })
    }
}
