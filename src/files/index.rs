//! `GET /files/`, `/files/inbox/` and `/files/sent/`: finding a package.
//!
//! The lists come from ordinary API calls in the client's name, so its role applies. None of them creates a link.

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
use super::target::Target;
use crate::failure::{Failure, Reason};
use crate::masv::{Call, Listing, PackageInfo, Portal};
use crate::page;

#[derive(Serialize)]
struct Index {
    packages: Vec<Details>,
    next: Option<String>,
}

pub async fn top(context: Context, headers: HeaderMap) -> Response {
    let may_list = |listing| {
        context
            .api
            .role_for(&Call::page("TEAM", listing, 1))
            .is_ok()
    };
    let lists: Vec<_> = [Listing::Inbox, Listing::Sent]
        .into_iter()
        .filter(|listing| may_list(*listing))
        .collect();
    if page::accepts(&headers, "application/json") {
        return json_reply(Value::from_iter(
            lists
                .into_iter()
                .map(|listing| (name(listing), location(listing))),
        ));
    }
    (page::HEADERS, pages::top(&lists)).into_response()
}

pub async fn inbox(
    context: Context,
    target: Target,
    headers: HeaderMap,
) -> Result<Response, Failure> {
    answer(&context.api, Listing::Inbox, target, &headers).await
}

pub async fn sent(
    context: Context,
    target: Target,
    headers: HeaderMap,
) -> Result<Response, Failure> {
    answer(&context.api, Listing::Sent, target, &headers).await
}

async fn answer(
    api: &ClientApi,
    listing: Listing,
    mut target: Target,
    headers: &HeaderMap,
) -> Result<Response, Failure> {
    let is_inbox = matches!(listing, Listing::Inbox);
    target.allow_on_page(
        headers,
        if is_inbox {
            &["since", "team", "after", "portal"]
        } else {
            &["since", "team", "after"]
        },
    )?;
    api.role_for(&Call::page("TEAM", listing, 1))?;
    let portal = match target.value("portal")?.filter(|_| is_inbox) {
        Some(portal) => Some(find_portal(api, portal).await?),
        None => None,
    };
    let query = Query {
        listing,
        since: target.value("since")?.map(since).transpose()?,
        portal,
    };
    let (packages, offsets) = query
        .read(
            api,
            sources(api, listing, &target).await?,
            target.value("after")?,
        )
        .await?;
    let next = offsets.map(|offsets| {
        let since = query.since.map(dates::format);
        let field = |name| target.value(name).ok().flatten();
        let fields = [
            ("since", since.as_deref()),
            ("portal", field("portal")),
            ("team", field("team")),
        ]
        .into_iter();
        let fields: String = fields
            .filter_map(|(name, value)| Some(format!("{name}={}&", encode(value?))))
            .collect();
        format!("{}?{fields}after={offsets}", location(listing))
    });
    let index = Index { packages, next };
    if page::accepts(headers, "application/json") {
        return Ok(json_reply(json!(index)));
    }
    Ok((page::HEADERS, pages::list(listing, &index, &target)).into_response())
}

fn name(listing: Listing) -> &'static str {
    match listing {
        Listing::Inbox => "inbox",
        Listing::Sent => "sent",
    }
}

fn location(listing: Listing) -> String {
    format!("/files/{}/", name(listing))
}

fn json_reply(json: Value) -> Response {
    (
        page::HEADERS,
        [(CONTENT_TYPE, "application/json")],
        JsonLine(json),
    )
        .into_response()
}

/// A length of time back from now, a date, or a time.
fn since(text: &str) -> Result<SystemTime, Failure> {
    let ago = humantime::parse_duration(text)
        .ok()
        .map(|ago| dates::seconds(SystemTime::now()).saturating_sub_unsigned(ago.as_secs()));
    let time = ago.and_then(|seconds| dates::from_seconds(seconds.max(0)));
    time.or_else(|| dates::parse(text))
        .or_else(|| dates::parse(&format!("{text}T00:00:00Z")))
        .ok_or_else(|| {
            Reason::InvalidQuery
                .because("since must be a length of time such as 7d, or a date such as 2026-12-01.")
        })
}

/// Whose list of packages is read.
enum ListOwner {
    Team(String),
    Portal(Arc<str>),
}

async fn sources(
    api: &ClientApi,
    listing: Listing,
    target: &Target,
) -> Result<Vec<ListOwner>, Failure> {
    let team = target.value("team")?;
    let mut sources: Vec<_> = teams(api, team)
        .await?
        .into_iter()
        .map(ListOwner::Team)
        .collect();
    if let (Some(scope), Listing::Inbox, None) = (&api.caller().scope, listing, team) {
        sources.extend(
            scope
                .portals_outside_teams()
                .await?
                .into_iter()
                .map(ListOwner::Portal),
        );
    }
    Ok(sources)
}

/// The one that the query or the settings name, or else all that the client may see.
async fn teams(api: &ClientApi, named: Option<&str>) -> Result<Vec<String>, Failure> {
    let caller = api.caller();
    if let Some(team) = named.or(caller.default_team().filter(|_| caller.scope.is_none())) {
        return Ok(vec![team.to_owned()]);
    }
    let mut ids: Vec<_> = caller
        .teams()
        .await?
        .into_iter()
        .map(|team| team.id)
        .collect();
    ids.sort();
    Ok(ids)
}

async fn find_portal(api: &ClientApi, subdomain: &str) -> Result<Portal, Failure> {
    api.fetch(&Call::find_portal(subdomain)).await.map_err(|error| match error {
        CallError::Refused(failure) if failure.reason == Reason::NotFound => Reason::NotFound
            .because("MASV has no such portal. Give its subdomain, such as acme for acme.portal.massive.io."),
        other => other.into(),
    })
}

fn created(record: &PackageInfo) -> Option<SystemTime> {
    record.created_at.as_deref().and_then(dates::parse)
}

struct Query {
    listing: Listing,
    since: Option<SystemTime>,
    portal: Option<Portal>,
}

/// One source's list, from `offset` to the end of that page of MASV's.
#[derive(Default)]
struct Page {
    offset: usize,
    records: VecDeque<PackageInfo>,
    has_more: bool,
}

impl Query {
    /// Merges the lists, newest first. `after` and the text that is returned hold the offset in each.
    async fn read(
        &self,
        api: &ClientApi,
        sources: Vec<ListOwner>,
        after: Option<&str>,
    ) -> Result<(Vec<Details>, Option<String>), Failure> {
        let offsets = after.map_or(Ok(vec![0; sources.len()]), |after| {
            after.split('-').map(str::parse::<u32>).collect()
        });
        let offsets = offsets
            .ok()
            .filter(|offsets| offsets.len() == sources.len())
            .ok_or_else(|| {
                Reason::InvalidQuery
                    .because("after must be as the previous page gave it. Start again without it.")
            })?;
        let pages = sources
            .iter()
            .zip(offsets)
            .map(|(source, offset)| self.page(api, source, offset as usize));
        let mut pages = try_join_all(pages).await?;
        let mut packages = Vec::new();
        // Once one source's page has run out, its next package may be newer than any that is left of the others.
        while packages.len() < Listing::PAGE_SIZE
            && !pages
                .iter()
                .any(|page| page.records.is_empty() && page.has_more)
            && let Some(page) = pages
                .iter_mut()
                .filter(|page| !page.records.is_empty())
                .max_by_key(|page| created(&page.records[0]))
            && let Some(record) = page.records.pop_front()
        {
            page.offset += 1;
            let is_old = created(&record)
                .zip(self.since)
                .is_some_and(|(created, since)| created < since);
            if !is_old && self.is_from_portal(&record) {
                packages.extend(record.id.clone().map(|id| Details::new(id, record)));
            }
        }
        let has_more = pages
            .iter()
            .any(|page| page.has_more || !page.records.is_empty());
        Ok((
            packages,
            has_more.then(|| {
                pages
                    .iter()
                    .map(|page| page.offset.to_string())
                    .collect::<Vec<_>>()
                    .join("-")
            }),
        ))
    }

    async fn page(
        &self,
        api: &ClientApi,
        source: &ListOwner,
        offset: usize,
    ) -> Result<Page, Failure> {
        match source {
            ListOwner::Team(team) => self.team_page(api, team, offset).await,
            ListOwner::Portal(id)
                if self
                    .portal
                    .as_ref()
                    .is_some_and(|wanted| *wanted.id != **id) =>
            {
                Ok(Page::default())
            }
            ListOwner::Portal(id) => {
                let mut records = match api.fetch(&Call::portal_packages(id)).await {
                    // The client may send to another account's portal, which the account cannot list.
                    Err(CallError::Refused(Failure {
                        reason: Reason::NotFound | Reason::UpstreamDenied,
                        ..
                    })) => Vec::new(),
                    records => records?,
                };
                records.sort_by_cached_key(|record| std::cmp::Reverse(created(record)));
                Ok(Page {
                    offset,
                    records: records.into_iter().skip(offset).collect(),
                    has_more: false,
                })
            }
        }
    }

    async fn team_page(&self, api: &ClientApi, team: &str, offset: usize) -> Result<Page, Failure> {
        let before = offset / Listing::PAGE_SIZE;
        let skipped = offset % Listing::PAGE_SIZE;
        let call = Call::page(team, self.listing, before + 1)
            .with_query(
                "created_at_start",
                self.since
                    .map(dates::format)
                    .as_deref()
                    .map(|time| &time[..10]),
            )
            .with_query(
                "portal",
                self.portal
                    .as_ref()
                    .and_then(|portal| portal.name.as_deref()),
            );
        let reply = api.fetch(&call).await?;
        let total = reply.metadata.total;
        let records = reply.records.unwrap_or_default();
        let end = before * Listing::PAGE_SIZE + records.len();
        let has_more = records.len() >= Listing::PAGE_SIZE && total.is_none_or(|total| end < total);
        Ok(Page {
            offset,
            records: records.into_iter().skip(skipped).collect(),
            has_more,
        })
    }

    /// MASV filters by the portal's name, which two portals may share.
    fn is_from_portal(&self, record: &PackageInfo) -> bool {
        self.portal
            .as_ref()
            .zip(record.portal_id())
            .is_none_or(|(portal, own)| portal.id == own)
    }
}
