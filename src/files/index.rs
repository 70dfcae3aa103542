//! Handles `GET /files/`, `/files/inbox/` and `/files/sent/`, which help a client to find a
//! package.
//!
//! There are two *indexes*: the inbox and the sent packages. MASV keeps a separate *list* of
//! packages for each team and portal, and an index merges those lists, newest first. The lists come
//! from ordinary API calls in the client's name, so the client's role applies. MASV calls each
//! package in a list a *record*. Reading an index creates no download link at MASV.
//!
//! The query field `after` is the cursor for paging. The cursor holds an offset into each list. For
//! example, `after=50-3` skips 50 packages of the first list and 3 of the second.

mod pages;

use std::collections::VecDeque;
use std::sync::Arc;
use std::time::SystemTime;

use axum::response::{IntoResponse, Response};
use futures_util::future::try_join_all;
use http::HeaderMap;
use http::header::CONTENT_TYPE;
use serde::Serialize;
use serde_json::{Value, json};

use super::api::{CallError, ClientApi, encode};
use super::catalog::Details;
use super::context::Context;
use super::dates;
use super::json_line::JsonLine;
use super::target::RequestTarget;
use crate::failure::{Failure, Reason};
use crate::masv::{Call, PackageInfo, PackageListKind, Portal};
use crate::page;

/// Holds one page of an index.
#[derive(Serialize)]
struct Index {
    packages: Vec<Details>,
    /// Holds the URL of the next page, or `None` on the last page.
    next: Option<String>,
}

/// Serves `/files/`, which links to the indexes that the client may read.
pub async fn root(context: Context, headers: HeaderMap) -> Response {
    let mut kinds = vec![PackageListKind::Inbox, PackageListKind::Sent];
    kinds.retain(|kind| check_may_list(&context.api, *kind).is_ok());
    if page::accepts(&headers, "application/json") {
        let locations = kinds
            .into_iter()
            .map(|kind| (url_name(kind), location(kind)));
        return json_reply(Value::from_iter(locations));
    }
    (page::HEADERS, pages::root(&kinds)).into_response()
}

/// Serves `/files/inbox/`, which shows the packages that portals have received.
pub async fn inbox(
    context: Context,
    target: RequestTarget,
    headers: HeaderMap,
) -> Result<Response, Failure> {
    serve_index(&context.api, PackageListKind::Inbox, target, &headers).await
}

/// Serves `/files/sent/`, which shows the packages that teams have sent.
pub async fn sent(
    context: Context,
    target: RequestTarget,
    headers: HeaderMap,
) -> Result<Response, Failure> {
    serve_index(&context.api, PackageListKind::Sent, target, &headers).await
}

/// Serves one page of the inbox or of the sent packages, as JSON or HTML.
async fn serve_index(
    api: &ClientApi,
    kind: PackageListKind,
    mut target: RequestTarget,
    headers: &HeaderMap,
) -> Result<Response, Failure> {
    let allowed_fields: &[&str] = match kind {
        PackageListKind::Inbox => &["since", "team", "after", "portal"],
        PackageListKind::Sent => &["since", "team", "after"],
    };
    target.refuse_unknown_fields_except_from_browser(headers, allowed_fields)?;
    check_may_list(api, kind)?;
    let query = IndexQuery::from_request(api, kind, &target).await?;
    let owners = owners_of_lists(api, kind, &target).await?;
    let offsets = parse_cursor(target.value("after")?, owners.len())?;
    let mut lists = query.fetch_lists(api, &owners, offsets).await?;
    let packages = query.take_newest(&mut lists);
    let next = next_cursor(&lists).map(|cursor| query.next_url(&target, &cursor));
    let index = Index { packages, next };
    if page::accepts(headers, "application/json") {
        return Ok(json_reply(json!(index)));
    }
    Ok((page::HEADERS, pages::list(kind, &index, &target)).into_response())
}

/// Fails if the client's role does not allow the call that reads this kind of list.
fn check_may_list(api: &ClientApi, kind: PackageListKind) -> Result<(), Failure> {
    // The call is never sent, and the check ignores the team, so any team id will do.
    let read_first_page = Call::page("TEAM", kind, 1);
    api.role_for(&read_first_page)?;
    Ok(())
}

fn url_name(kind: PackageListKind) -> &'static str {
    match kind {
        PackageListKind::Inbox => "inbox",
        PackageListKind::Sent => "sent",
    }
}

/// Returns the URL path of an index, such as `/files/inbox/`.
fn location(kind: PackageListKind) -> String {
    format!("/files/{}/", url_name(kind))
}

fn json_reply(json: Value) -> Response {
    (
        page::HEADERS,
        [(CONTENT_TYPE, "application/json")],
        JsonLine(json),
    )
        .into_response()
}

/// Parses the value of `since`, which is a duration back from now, an RFC 3339 time or a date.
fn parse_since(text: &str) -> Result<SystemTime, Failure> {
    time_ago(text)
        .or_else(|| dates::parse(text))
        .or_else(|| dates::parse(&format!("{text}T00:00:00Z")))
        .ok_or_else(|| {
            Reason::InvalidQuery
                .because("since must be a length of time such as 7d, or a date such as 2026-12-01.")
        })
}

/// Returns the time that lies a duration such as `7d` in the past, but no earlier than 1970.
fn time_ago(duration: &str) -> Option<SystemTime> {
    let ago = humantime::parse_duration(duration).ok()?;
    let now = dates::seconds(SystemTime::now());
    let seconds = now.saturating_sub_unsigned(ago.as_secs());
    dates::from_seconds(seconds.max(0))
}

/// Returns the offset in each of `list_count` lists. Without a cursor, all lists start at the top.
fn parse_cursor(cursor: Option<&str>, list_count: usize) -> Result<Vec<u32>, Failure> {
    let Some(cursor) = cursor else {
        return Ok(vec![0; list_count]);
    };
    let offsets: Result<Vec<u32>, _> = cursor.split('-').map(str::parse).collect();
    match offsets {
        Ok(offsets) if offsets.len() == list_count => Ok(offsets),
        _ => Err(Reason::InvalidQuery
            .because("after must be as the previous page gave it. Start again without it.")),
    }
}

/// Returns the cursor for the next page, or `None` if all lists have been read to their ends.
fn next_cursor(lists: &[FetchedList]) -> Option<String> {
    if lists
        .iter()
        .all(|list| list.records.is_empty() && !list.has_more)
    {
        return None;
    }
    let offsets: Vec<_> = lists.iter().map(|list| list.offset.to_string()).collect();
    Some(offsets.join("-"))
}

/// Names the team or portal that a list of packages belongs to.
enum ListOwner {
    Team(String),
    Portal(Arc<str>),
}

/// Returns the teams and portals whose lists are merged.
///
/// A team's inbox covers all of the team's portals. But the scope of a confined client may also
/// name portals that belong to none of the client's teams. The inbox adds the lists of those
/// portals, unless the query names a team.
async fn owners_of_lists(
    api: &ClientApi,
    kind: PackageListKind,
    target: &RequestTarget,
) -> Result<Vec<ListOwner>, Failure> {
    let named_team = target.value("team")?;
    let teams = team_ids(api, named_team).await?;
    let mut owners: Vec<_> = teams.into_iter().map(ListOwner::Team).collect();
    if let Some(scope) = &api.caller().scope
        && matches!(kind, PackageListKind::Inbox)
        && named_team.is_none()
    {
        let portals = scope.portals_outside_teams().await?;
        owners.extend(portals.into_iter().map(ListOwner::Portal));
    }
    Ok(owners)
}

/// Returns the ids of the teams whose lists are merged.
///
/// If the query names a team, only that team is returned. Otherwise a client with a scope gets all
/// teams that it may see. A client without a scope gets the account's `team_id` if that is set, and
/// all teams if not.
async fn team_ids(api: &ClientApi, named_team: Option<&str>) -> Result<Vec<String>, Failure> {
    let caller = api.caller();
    if let Some(team) = named_team {
        return Ok(vec![team.to_owned()]);
    }
    if caller.scope.is_none()
        && let Some(team) = caller.default_team()
    {
        return Ok(vec![team.to_owned()]);
    }
    let teams = caller.teams().await?;
    let mut ids: Vec<_> = teams.into_iter().map(|team| team.id).collect();
    // The ids are sorted, because the cursor's offsets are matched to the lists by position.
    ids.sort();
    Ok(ids)
}

async fn find_portal(api: &ClientApi, subdomain: &str) -> Result<Portal, Failure> {
    match api.fetch(&Call::find_portal(subdomain)).await {
        Ok(portal) => Ok(portal),
        Err(CallError::Refused(failure)) if failure.reason == Reason::NotFound => {
            Err(Reason::NotFound.because(
                "MASV has no such portal. Give its subdomain, such as acme for \
                 acme.portal.massive.io.",
            ))
        }
        Err(error) => Err(error.into()),
    }
}

fn creation_time(record: &PackageInfo) -> Option<SystemTime> {
    record.created_at.as_deref().and_then(dates::parse)
}

/// Says which packages an index shows.
struct IndexQuery {
    kind: PackageListKind,
    since: Option<SystemTime>,
    portal: Option<Portal>,
}

/// Holds the records that have been fetched from one team's or portal's list, and have not been
/// merged yet.
#[derive(Default)]
struct FetchedList {
    /// Gives the position of the first of `records` in the whole list.
    offset: usize,
    records: VecDeque<PackageInfo>,
    /// Is true if MASV has more records after the fetched records.
    has_more: bool,
}

/// Removes and returns the newest record of all `lists`.
///
/// Returns `None` if no record is left. Also returns `None` if a list has run out of fetched
/// records but has more at MASV, because that list's next record may be the newest. The index's
/// page then ends early.
fn pop_newest(lists: &mut [FetchedList]) -> Option<PackageInfo> {
    if lists
        .iter()
        .any(|list| list.records.is_empty() && list.has_more)
    {
        return None;
    }
    let newest = lists
        .iter_mut()
        .filter(|list| !list.records.is_empty())
        .max_by_key(|list| creation_time(&list.records[0]))?;
    newest.offset += 1;
    newest.records.pop_front()
}

impl IndexQuery {
    /// Reads the filters from the request's query, and asks MASV for the portal that the query
    /// names.
    async fn from_request(
        api: &ClientApi,
        kind: PackageListKind,
        target: &RequestTarget,
    ) -> Result<Self, Failure> {
        let portal = match target.value("portal")? {
            // Only the inbox can be filtered by portal. A browser's unknown fields are not refused,
            // so `portal` can arrive for the sent packages too. It is ignored there.
            Some(subdomain) if matches!(kind, PackageListKind::Inbox) => {
                Some(find_portal(api, subdomain).await?)
            }
            _ => None,
        };
        let since = match target.value("since")? {
            Some(text) => Some(parse_since(text)?),
            None => None,
        };
        Ok(Self {
            kind,
            since,
            portal,
        })
    }

    /// Returns the URL of the next page, which keeps the request's filters. A relative `since` such
    /// as `7d` is written as a fixed time, so that the time does not move from page to page.
    fn next_url(&self, target: &RequestTarget, cursor: &str) -> String {
        let mut filters = String::new();
        if let Some(since) = self.since {
            filters += &format!("since={}&", encode(&dates::format(since)));
        }
        for name in ["portal", "team"] {
            // `value` fails for a field that is given twice, but such a request was refused
            // earlier.
            if let Ok(Some(value)) = target.value(name) {
                filters += &format!("{name}={}&", encode(value));
            }
        }
        format!("{}?{filters}after={cursor}", location(self.kind))
    }

    /// Merges the lists into one page of matching packages, newest first. A record without an id is
    /// skipped, because the index could not link to its package.
    fn take_newest(&self, lists: &mut [FetchedList]) -> Vec<Details> {
        let mut packages = Vec::new();
        while packages.len() < PackageListKind::PAGE_SIZE
            && let Some(record) = pop_newest(lists)
        {
            if self.matches(&record)
                && let Some(id) = record.id.clone()
            {
                packages.push(Details::new(id, record));
            }
        }
        packages
    }

    /// Returns whether a package passes the filters. A filter lets a package pass if MASV has left
    /// out the field that the filter tests.
    ///
    /// MASV has filtered the teams' lists already, but too coarsely. MASV takes only a date for
    /// `since`, and knows a portal only by its name, which two portals may share.
    fn matches(&self, record: &PackageInfo) -> bool {
        if let Some(since) = self.since
            && let Some(created) = creation_time(record)
            && created < since
        {
            return false;
        }
        if let Some(wanted) = &self.portal
            && let Some(portal_id) = record.portal_id()
            && wanted.id != portal_id
        {
            return false;
        }
        true
    }

    /// Fetches a page of each owner's list, all at the same time.
    async fn fetch_lists(
        &self,
        api: &ClientApi,
        owners: &[ListOwner],
        offsets: Vec<u32>,
    ) -> Result<Vec<FetchedList>, Failure> {
        let pages = owners
            .iter()
            .zip(offsets)
            .map(|(owner, offset)| self.fetch_list(api, owner, offset as usize));
        try_join_all(pages).await
    }

    async fn fetch_list(
        &self,
        api: &ClientApi,
        owner: &ListOwner,
        offset: usize,
    ) -> Result<FetchedList, Failure> {
        match owner {
            ListOwner::Team(team) => self.fetch_team_list(api, team, offset).await,
            ListOwner::Portal(id) => self.fetch_portal_list(api, id, offset).await,
        }
    }

    /// Returns a portal's list from `offset` to its end. MASV gives that list whole, without pages.
    async fn fetch_portal_list(
        &self,
        api: &ClientApi,
        id: &str,
        offset: usize,
    ) -> Result<FetchedList, Failure> {
        // If the query asks for another portal, no package of this portal can match.
        if let Some(wanted) = &self.portal
            && *wanted.id != *id
        {
            return Ok(FetchedList::default());
        }
        let mut records = match api.fetch(&Call::portal_packages(id)).await {
            Ok(records) => records,
            // A portal that cannot be listed counts as empty. The client's scope may name another
            // account's portal, to which the client can send but which this account cannot list.
            Err(CallError::Refused(failure))
                if matches!(failure.reason, Reason::NotFound | Reason::UpstreamDenied) =>
            {
                Vec::new()
            }
            Err(error) => return Err(error.into()),
        };
        records.sort_by_cached_key(|record| std::cmp::Reverse(creation_time(record)));
        Ok(FetchedList {
            offset,
            records: records.into_iter().skip(offset).collect(),
            has_more: false,
        })
    }

    /// Returns a team's list from `offset` to the end of MASV's page that holds that offset.
    async fn fetch_team_list(
        &self,
        api: &ClientApi,
        team: &str,
        offset: usize,
    ) -> Result<FetchedList, Failure> {
        let pages_before = offset / PackageListKind::PAGE_SIZE;
        let offset_in_page = offset % PackageListKind::PAGE_SIZE;
        let since = self.since.map(dates::format);
        let since_date = since.as_deref().map(|time| &time[.."YYYY-MM-DD".len()]);
        let portal_name = self
            .portal
            .as_ref()
            .and_then(|portal| portal.name.as_deref());
        let call = Call::page(team, self.kind, pages_before + 1)
            .with_query("created_at_start", since_date)
            .with_query("portal", portal_name);
        let reply = api.fetch(&call).await?;
        let total = reply.metadata.total;
        let records = reply.records.unwrap_or_default();
        let end_offset = pages_before * PackageListKind::PAGE_SIZE + records.len();
        // More records follow a full page, unless MASV's total shows that the list ends with that
        // page.
        let is_full = records.len() >= PackageListKind::PAGE_SIZE;
        let has_more = is_full && total.is_none_or(|total| end_offset < total);
        Ok(FetchedList {
            offset,
            records: records.into_iter().skip(offset_in_page).collect(),
            has_more,
        })
    }
}
