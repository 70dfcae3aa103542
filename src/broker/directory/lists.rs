//! Makes the directory's calls to MASV: listing teams, looking up a package by its id, and reading
//! lists of packages.
//!
//! The *directory* is the part of the broker that finds a package at MASV. MASV's reply carries the
//! package's *management token*, with which the account works on that package.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::Duration;

use async_trait::async_trait;
use tokio::time::Instant;

use crate::broker::key::{Grant, TokenKey};
use crate::broker::need::Need;
use crate::broker::ownership::Subject;
use crate::broker::resolver::Resolver;
use crate::broker::sources::user::UserSource;
use crate::broker::teams::Teams;
use crate::broker::token::Token;
use crate::broker::token_pool::TokenPool;
use crate::failure::Failure;
use crate::masv::{AnyCall, Call, CreatedAt, PackageListKind};

/// Names one of a team's two paged lists of packages: the sent packages or the inbox. Each list has
/// its newest package first.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct TeamList {
    pub team: Arc<str>,
    pub listing: PackageListKind,
}

impl TeamList {
    /// Returns both lists of every team.
    pub fn all_of(teams: &[Arc<str>]) -> Vec<Self> {
        let both = |team: &Arc<str>| {
            PackageListKind::BOTH.map(|listing| Self {
                team: team.clone(),
                listing,
            })
        };
        teams.iter().flat_map(both).collect()
    }
}

/// Describes one package in a reply from MASV.
pub struct ListedPackage {
    pub id: Arc<str>,
    pub created: Option<CreatedAt>,
    /// Holds the package's management token, if the reply has it.
    pub token: Option<Arc<Token>>,
}

/// Holds the packages of one reply, in the reply's order. A look-up by id and a portal's whole list
/// also count as one page. The page is empty if MASV says that the team, portal or package does not
/// exist or is not the account's.
pub struct Page {
    pub packages: Vec<ListedPackage>,
    /// Gives the length of the whole list, if MASV states it.
    pub total: Option<usize>,
    /// Holds when the page was requested. The page reflects every package that was created before
    /// this time.
    pub asked: Instant,
}

impl Page {
    /// Returns the management token of a package, if the page has that package and its token.
    pub fn token_of(&self, id: &str) -> Option<Arc<Token>> {
        let package = self.packages.iter().find(|package| *package.id == *id)?;
        package.token.clone()
    }
}

/// Gives the directory its view of MASV. Tests implement this trait with lists in memory.
#[async_trait]
pub trait PackageLists: Send + Sync {
    /// Returns the account's name in the settings.
    fn account(&self) -> &str;

    /// Returns the ids of the account's teams. The list is at most `max_age` old, unless MASV fails
    /// to give a newer list.
    async fn teams(&self, max_age: Duration) -> Result<Vec<Arc<str>>, Failure>;

    /// Asks MASV for one package of a team, by the package's id. The page is empty if MASV does not
    /// find the package.
    async fn look_up(&self, team: &Arc<str>, id: &Arc<str>) -> Result<Page, Failure>;

    /// Reads one page of a list. Pages are numbered from 1.
    async fn page(&self, list: &TeamList, number: usize) -> Result<Page, Failure>;

    /// Reads all packages of a portal, whose list has no pages.
    async fn portal_packages(&self, portal: &Arc<str>) -> Result<Page, Failure>;

    /// Returns whether the account has logged in since `time`, judging by the cached user token.
    fn has_logged_in_since(&self, time: Instant) -> bool;
}

/// Calls the real MASV with the API key or the user token.
pub struct MasvLists {
    pub pool: Arc<TokenPool>,
    /// Sends a call with the account's credential, and renews that credential if needed.
    pub user: Resolver<UserSource>,
    pub teams: Arc<Teams>,
}

#[async_trait]
impl PackageLists for MasvLists {
    fn account(&self) -> &str {
        self.pool.account_name()
    }

    async fn teams(&self, max_age: Duration) -> Result<Vec<Arc<str>>, Failure> {
        let teams = self.teams.no_older_than(max_age).await?;
        Ok(teams.iter().map(|team| team.id.as_str().into()).collect())
    }

    async fn look_up(&self, team: &Arc<str>, id: &Arc<str>) -> Result<Page, Failure> {
        self.read(&Call::look_up(team, id), team, Some(id)).await
    }

    async fn page(&self, list: &TeamList, number: usize) -> Result<Page, Failure> {
        let call = Call::page(&list.team, list.listing, number);
        self.read(&call, &list.team, None).await
    }

    async fn portal_packages(&self, portal: &Arc<str>) -> Result<Page, Failure> {
        self.read(&Call::portal_packages(portal), portal, None)
            .await
    }

    fn has_logged_in_since(&self, time: Instant) -> bool {
        let token = self.pool.cache.get(&TokenKey::of_account(Grant::Login));
        let received_at = token.map(|token| token.issued.received.monotonic);
        received_at.is_some_and(|received_at| received_at > time)
    }
}

impl MasvLists {
    /// Sends a call, and pairs each package in the reply with its management token.
    ///
    /// `team_or_portal` is the id that the call names. `package` is the id that a look-up asks for,
    /// and is `None` for a list.
    async fn read(
        &self,
        call: &AnyCall,
        team_or_portal: &Arc<str>,
        package: Option<&Arc<str>>,
    ) -> Result<Page, Failure> {
        self.pool.counters.lookups.inc();
        let mut answer = self.user.send(Need::user(), call).await?;
        // A "not found" or "forbidden" passes this check, and gives an empty page.
        answer.ensure_found_or_absent()?;
        // The subject holds the ids that the call named. From these ids, each token records which
        // team or portal it came from.
        let subject = Subject {
            team_or_portal: Some(team_or_portal.clone()),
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
            // A record without an id is skipped, because no search could ask for it.
            let Some(id) = record.id else {
                continue;
            };
            // The token's copy of the id is reused, which saves an allocation.
            let (id, token) = match tokens.remove_entry(id.as_str()) {
                Some((id, token)) => (id, Some(token)),
                None => (id.into(), None),
            };
            let created = record.created;
            packages.push(ListedPackage { id, created, token });
        }
        // A reply may also have tokens outside its list of records. Those tokens are still in
        // `tokens`, and their packages go at the end of the page.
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
