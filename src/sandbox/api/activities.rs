//! Derives a team's activities from its packages, links and transfers.
//!
//! An *activity* is an entry in MASV's feed of what has happened in a team. In the sandbox, it has
//! the same id as the package, link or transfer that it describes.

use axum::Json;
use axum::extract::{Path, State};
use serde::{Deserialize, Serialize};
use serde_json::{Value, json};

use super::paging::{MAX_LIMIT, Paging, passes_list_filter};
use crate::sandbox::app::AppState;
use crate::sandbox::auth::Team;
use crate::sandbox::database::Database;
use crate::sandbox::error::{ApiError, Result};
use crate::sandbox::extract::Query;

#[derive(Serialize)]
struct Activity<'a> {
    id: &'a str,
    #[serde(rename = "type")]
    kind: &'static str,
    state: &'static str,
    package_id: &'a str,
    portal_id: Option<&'a str>,
    created_at: &'a str,
}

/// Returns the team's activities, starting with the activities of the newest package.
///
/// A package has an activity for each export to cloud storage, for each link, and for its upload.
/// The sandbox lists no imports, and shows every link as `pending`.
fn team_activities<'a>(db: &'a Database, team: &str) -> Vec<Activity<'a>> {
    let mut activities = Vec::new();
    for package in db
        .packages
        .iter()
        .rev()
        .filter(|package| package.team == team)
    {
        let package_id = &package.id;
        let portal_id = package.portal.as_deref();
        let created_at = &package.created_at;
        let mut add = |id, kind, state| {
            activities.push(Activity {
                id,
                kind,
                state,
                package_id,
                portal_id,
                created_at,
            })
        };
        let transfers = package
            .transfers
            .iter()
            .filter_map(|id| db.transfers.get(id).ok());
        for transfer in transfers.filter(|transfer| transfer.direction == "masv_to_cloud") {
            add(
                &transfer.id,
                "package_transfer_masv_to_cloud",
                transfer.state(),
            );
        }
        for link in &package.links {
            add(link, "link_generation", "pending");
        }
        let upload_state = if package.finalized {
            "complete"
        } else {
            "pending"
        };
        add(&package.id, "package_upload_to_masv", upload_state);
    }
    activities
}

/// Holds the filters in the query. Each filter is a comma-separated list of the values to keep.
#[derive(Deserialize)]
pub struct Filter {
    package_id: Option<String>,
    portals: Option<String>,
    activity_types: Option<String>,
    activity_states: Option<String>,
}

/// Returns one page of the team's activities that pass the filters.
pub async fn list(
    State(app): State<AppState>,
    Team(team): Team,
    Query(filter): Query<Filter>,
    Query(paging): Query<Paging>,
) -> Result<Json<Value>> {
    let db = app.db();
    let mut activities = team_activities(&db, &team);
    activities.retain(|activity| {
        passes_list_filter(&filter.package_id, activity.package_id)
            && passes_list_filter(&filter.portals, activity.portal_id.unwrap_or_default())
            && passes_list_filter(&filter.activity_types, activity.kind)
            && passes_list_filter(&filter.activity_states, activity.state)
    });
    paging
        .reply(activities, MAX_LIMIT, |activity| Ok(json!(activity)))
        .map(Json)
}

/// Lists the events of an activity. The sandbox reports a single event with the current state.
pub async fn events(
    State(app): State<AppState>,
    Team(team): Team,
    Path((_team_id, activity_id)): Path<(String, String)>,
) -> Result<Json<Value>> {
    let db = app.db();
    let activity = team_activities(&db, &team)
        .into_iter()
        .find(|activity| activity.id == activity_id);
    let Activity {
        state, created_at, ..
    } = activity.ok_or_else(|| ApiError::not_found(&activity_id))?;
    Ok(Json(
        json!([{"activity_id": activity_id, "state": state, "created_at": created_at}]),
    ))
}
