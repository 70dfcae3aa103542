//! The bounded walk through the teams' lists, for packages that the look-up by id does not find.

use std::collections::HashSet;
use std::sync::Arc;
use std::time::Duration;

use tokio::time::Instant;

use super::calls::token_for;
use super::lanes::Search;
use super::need::Source;
use super::packages::Wanted;
use super::{Broker, Need, Token};
use crate::failure::Failure;
use crate::masv::{Call, Listing};

/// For this long after a full walk, an id that it did not pass can only be a new package's.
const FULL_WALK_HOLDS: Duration = Duration::from_secs(60);

#[derive(Default)]
pub(super) struct Walks {
    /// When the last walk that read every list to its end began, and the ids that it passed.
    full: Option<(Instant, HashSet<String>)>,
    /// When the last walk that found nothing began.
    fruitless: Option<Instant>,
}

struct Cursor<'a> {
    team: &'a str,
    listing: Listing,
    records: usize,
}

impl Broker {
    /// One walk runs at a time, and those who wait for it profit from it.
    pub(super) async fn walk(
        self: &Arc<Self>,
        wanted: &Wanted<'_>,
        search: &mut Search,
    ) -> Result<Option<Arc<Token>>, Failure> {
        let mut walks = self.walks.lock().await;
        if let Some(token) = self.learned_meanwhile(wanted) {
            return Ok(Some(token));
        }
        let old_ids = walks
            .full
            .as_ref()
            .filter(|(began, ids)| began.elapsed() < FULL_WALK_HOLDS && !ids.contains(wanted.id))
            .map(|(_, ids)| ids);
        if old_ids.is_some() && wanted.held.is_none() && walks.fruitless.is_some_and(|began| began >= wanted.since) {
            return Ok(None);
        }

        let (began, teams) = (Instant::now(), self.teams(Duration::MAX).await?);
        let mut cursors = Vec::new();
        for team in teams.iter() {
            cursors.extend(Listing::BOTH.map(|listing| Cursor { team: &team.id, listing, records: 0 }));
        }
        let (mut passed, mut is_sound) = (HashSet::new(), true);
        // Page by page across all lists, so that the newest packages come first.
        for page in 1..=self.settings.max_pages.get() {
            for mut cursor in std::mem::take(&mut cursors) {
                let answer = self
                    .search_call(
                        search,
                        Need::user(wanted.client),
                        &Call::page(cursor.team, cursor.listing, page),
                        false,
                    )
                    .await?;
                if let Some(token) = token_for(wanted.id, self.keep(&answer, Source::Management, "", Some(cursor.team)))
                {
                    return Ok(Some(token));
                }
                let reply = &answer.reply;
                is_sound &= reply.status.is_success() || reply.is_denial();
                let ids: Vec<&str> = reply.records().iter().filter_map(|record| record["id"].as_str()).collect();
                cursor.records += ids.len();
                let has_more = reply.json["metadata"]["total"]
                    .as_u64()
                    .map_or(ids.len() >= Listing::PAGE_SIZE, |total| (cursor.records as u64) < total);
                let reached_old = old_ids.is_some_and(|old| ids.iter().any(|id| old.contains(*id)));
                let before = passed.len();
                passed.extend(ids.into_iter().map(str::to_owned));
                // A page with nothing new means that MASV ignores `page`.
                if has_more && !reached_old && passed.len() > before {
                    cursors.push(cursor);
                }
            }
        }
        if is_sound {
            match (old_ids.is_some(), &mut walks.full) {
                (true, Some((_, ids))) => ids.extend(passed),
                (_, full) => *full = Some((began, passed)),
            }
            walks.fruitless = Some(began);
        }
        Ok(None)
    }
}
