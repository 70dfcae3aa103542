//! Fakes an account's lists in memory, and counts the calls that they get.

use std::num::NonZeroI64;
use std::sync::Arc;
use std::time::Duration;

use async_trait::async_trait;
use parking_lot::Mutex;
use smart_default::SmartDefault;
use tokio::time::{Instant, sleep};

use crate::broker::directory::lists::{ListedPackage, PackageLists, Page, TeamList};
use crate::broker::key::Grant;
use crate::broker::token::{Issued, Token};
use crate::clock::Moment;
use crate::failure::{Failure, Reason};
use crate::masv::{CreatedAt, PackageListKind};

pub const LATENCY: Duration = Duration::from_millis(100);
pub const TOKEN_LIFE: Duration = Duration::from_secs(900);
pub const CALL_TIMEOUT: Duration = Duration::from_secs(2);

/// Gives the index of the first team's inbox in `Contents::lists`.
pub const FIRST_INBOX: usize = 1;

/// Selects one of the ways in which the real MASV may behave.
#[expect(
    clippy::struct_excessive_bools,
    reason = "Each flag is an independent unknown about MASV."
)]
#[derive(Clone, Copy, Debug, SmartDefault)]
pub struct Behaviour {
    pub finds_by_id: bool,
    #[default(true)]
    pub gives_dates: bool,
    #[default(true)]
    pub gives_totals: bool,
    #[default(PackageListKind::PAGE_SIZE)]
    pub page_size: usize,
    pub ignores_page: bool,
    /// Sets how many packages in a row have the same date.
    #[default(1)]
    pub packages_per_date: i64,
}

#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Calls {
    pub look_ups: usize,
    pub pages: usize,
    pub portal_lists: usize,
}

impl Calls {
    pub fn total(self) -> usize {
        self.look_ups + self.pages + self.portal_lists
    }
}

type Change = Box<dyn FnMut(&mut Contents) + Send>;

/// Holds the account's packages, each of which is just a serial number.
///
/// The first team's inbox is also the list of the portal named `portal`. Other portals are empty.
#[derive(Default)]
pub struct Contents {
    /// Each list has its oldest package first.
    pub lists: Vec<(TeamList, Vec<i64>)>,
    newest: i64,
}

impl Contents {
    pub fn inbox(&mut self) -> &mut Vec<i64> {
        let (_, serials) = &mut self.lists[FIRST_INBOX];
        serials
    }

    pub fn add_to_inbox(&mut self, count: usize) {
        self.add(FIRST_INBOX, count);
    }

    pub fn add(&mut self, list: usize, count: usize) {
        let first = self.newest + 1;
        self.newest += count as i64;
        let (_, serials) = &mut self.lists[list];
        serials.extend(first..=self.newest);
    }

    /// Returns the id of the package that has `depth` newer packages before it in the inbox.
    pub fn at_depth(&mut self, depth: usize) -> Arc<str> {
        let inbox = self.inbox();
        inbox[inbox.len() - 1 - depth].to_string().into()
    }
}

/// Stands in for MASV in the directory's tests.
#[derive(Default)]
pub struct Account {
    pub behaviour: Behaviour,
    pub contents: Mutex<Contents>,
    pub calls: Mutex<Calls>,
    pub lists_hang: Mutex<bool>,
    /// Changes the contents before each page is served.
    pub before_each_page: Mutex<Option<Change>>,
}

impl Account {
    pub fn new(behaviour: Behaviour, teams: usize) -> Self {
        let teams: Vec<Arc<str>> = (0..teams).map(|n| format!("team-{n}").into()).collect();
        let lists = TeamList::all_of(&teams)
            .into_iter()
            .map(|list| (list, vec![]));
        let contents = Contents {
            lists: lists.collect(),
            newest: 0,
        };
        Self {
            behaviour,
            contents: contents.into(),
            ..Self::default()
        }
    }

    pub fn take_calls(&self) -> Calls {
        std::mem::take(&mut self.calls.lock())
    }

    /// Returns the reply to a call that was made `LATENCY` ago.
    fn reply<'a>(
        &self,
        holder: &Arc<str>,
        serials: impl Iterator<Item = &'a i64>,
        total: Option<usize>,
    ) -> Page {
        let asked = Instant::now() - LATENCY;
        let issued = Issued {
            asked,
            received: Moment::now(),
            masv_time: 0.0,
            default_lifetime: TOKEN_LIFE,
            is_from_store: false,
        };
        let listed = |serial: &i64| {
            let date = NonZeroI64::new(serial / self.behaviour.packages_per_date + 1);
            ListedPackage {
                id: serial.to_string().into(),
                created: date.filter(|_| self.behaviour.gives_dates).map(CreatedAt),
                token: Token::new(Grant::Management, "token", issued, Some(holder.clone())),
            }
        };
        Page {
            packages: serials.map(listed).collect(),
            total: total.filter(|_| self.behaviour.gives_totals),
            asked,
        }
    }
}

#[async_trait]
impl PackageLists for Account {
    fn account(&self) -> &str {
        "default"
    }

    async fn teams(&self, _: Duration) -> Result<Vec<Arc<str>>, Failure> {
        let contents = self.contents.lock();
        let sent = contents.lists.iter().step_by(2);
        Ok(sent.map(|(list, _)| list.team.clone()).collect())
    }

    async fn look_up(&self, team: &Arc<str>, id: &Arc<str>) -> Result<Page, Failure> {
        self.calls.lock().look_ups += 1;
        sleep(LATENCY).await;
        let serial: i64 = id.parse().unwrap_or(-1);
        let is_found = self.contents.lock().lists.iter().any(|(list, serials)| {
            self.behaviour.finds_by_id
                && list.team == *team
                && serials.binary_search(&serial).is_ok()
        });
        Ok(self.reply(team, is_found.then_some(&serial).into_iter(), None))
    }

    async fn page(&self, list: &TeamList, number: usize) -> Result<Page, Failure> {
        self.calls.lock().pages += 1;
        if *self.lists_hang.lock() {
            sleep(CALL_TIMEOUT).await;
            return Err(Reason::UpstreamTimeout.because("MASV did not answer."));
        }
        sleep(LATENCY).await;
        let mut contents = self.contents.lock();
        if let Some(change) = &mut *self.before_each_page.lock() {
            change(&mut contents);
        }
        let (_, serials) = contents
            .lists
            .iter()
            .find(|(candidate, _)| candidate == list)
            .unwrap();
        let size = self.behaviour.page_size;
        let skipped = if self.behaviour.ignores_page {
            0
        } else {
            (number - 1) * size
        };
        let on_page = serials.iter().rev().skip(skipped).take(size);
        Ok(self.reply(&list.team, on_page, Some(serials.len())))
    }

    async fn portal_packages(&self, portal: &Arc<str>) -> Result<Page, Failure> {
        self.calls.lock().portal_lists += 1;
        sleep(LATENCY).await;
        let mut contents = self.contents.lock();
        let packages = match &**portal {
            "portal" => &contents.inbox()[..],
            _ => &[],
        };
        Ok(self.reply(portal, packages.iter().rev(), None))
    }

    fn has_logged_in_since(&self, _: Instant) -> bool {
        false
    }
}
