//! Creates, lists, shows, edits and deletes the resources that a team owns, such as portals and
//! tags.

use axum::Json;
use axum::extract::{FromRequestParts, Path, State};
use axum::response::NoContent;
use http::{StatusCode, request::Parts};
use serde::Deserialize;
use serde_json::{Value, json};

use super::paging::{MAX_LIMIT, Paging, passes_substring_filter};
use super::portals;
use crate::sandbox::app::AppState;
use crate::sandbox::auth::{Team, User};
use crate::sandbox::database::Database;
use crate::sandbox::error::{ApiError, Result, ensure};
use crate::sandbox::extract::{JsonBody, Query};
use crate::sandbox::model::{Fields, Resource, merged};
use crate::sandbox::table::{new_id, new_secret};

/// Names the kind of resource that a route is for, by its segment in the path, such as `portals`.
///
/// The router attaches this value to each request as an extension. Extracting the value also
/// authenticates the user, and refuses an API key on the routes that manage API keys.
#[derive(Clone, Copy)]
pub struct Collection(pub &'static str);

impl FromRequestParts<AppState> for Collection {
    type Rejection = ApiError;

    async fn from_request_parts(parts: &mut Parts, app: &AppState) -> Result<Self> {
        let user = User::from_request_parts(parts, app).await?;
        let collection: Self = *parts
            .extensions
            .get()
            .ok_or_else(|| ApiError::not_found("route"))?;
        let api_key_manages_keys = collection.0 == "api_keys" && user.used_api_key;
        ensure(
            !api_key_manages_keys,
            StatusCode::FORBIDDEN,
            "an API key cannot manage API keys",
        )?;
        Ok(collection)
    }
}

/// Renders a resource as it appears in replies.
fn view(resource: &Resource) -> Value {
    let mut fields = resource.fields.clone();
    if resource.collection == "portals" {
        portals::add_defaults(&mut fields);
    }
    merged(
        &fields,
        json!({"id": resource.id, "team_id": resource.team}),
    )
}

/// Holds the filters in the query of a list. For example, `name=cut` selects the resources whose
/// name contains `cut`.
#[derive(Deserialize)]
pub struct Filter {
    name: Option<String>,
    subdomain: Option<String>,
}

/// Renders the team's resources in `collection` that pass the filter, oldest first.
fn matching_views(db: &Database, team: &str, collection: &str, filter: &Filter) -> Vec<Value> {
    let found = db.resources.iter().filter(|resource| {
        resource.team == team
            && resource.collection == collection
            && passes_substring_filter(&filter.name, &resource.fields, "name")
            && passes_substring_filter(&filter.subdomain, &resource.fields, "subdomain")
    });
    found.map(view).collect()
}

/// Lists the resources that a team has in a collection, filtered by the query and without paging.
pub async fn list(
    State(app): State<AppState>,
    Team(team): Team,
    Collection(collection): Collection,
    Query(filter): Query<Filter>,
) -> Json<Vec<Value>> {
    Json(matching_views(&app.db(), &team, collection, &filter))
}

/// Lists the same resources as `list`, but one page at a time.
pub async fn page(
    State(app): State<AppState>,
    Team(team): Team,
    Collection(collection): Collection,
    Query(filter): Query<Filter>,
    Query(paging): Query<Paging>,
) -> Result<Json<Value>> {
    let mut rows = matching_views(&app.db(), &team, collection, &filter);
    paging.sort(&mut rows, |row, field_name| {
        Some(row[field_name].to_string())
    });
    // The rows are JSON already, so rendering leaves them unchanged.
    let render = Ok;
    paging.reply(rows, MAX_LIMIT, render).map(Json)
}

/// Creates a resource. The secret of a new API key appears only in this reply.
pub async fn create(
    State(app): State<AppState>,
    Team(team): Team,
    Collection(collection): Collection,
    JsonBody(fields): JsonBody<Fields>,
) -> Result<(StatusCode, Json<Value>)> {
    let mut db = app.db();
    let id = new_id();
    if collection == "portals" {
        portals::validate(&db, &id, &fields)?;
    }
    db.add_resource(&id, &team, collection, fields);
    let mut reply = view(db.resources.get(&id)?);
    if collection == "api_keys" {
        let key = new_secret();
        reply["key"] = key.as_str().into();
        db.api_keys.insert(key, id);
    }
    Ok((StatusCode::CREATED, Json(reply)))
}

/// Shows a resource. Fails with 404 unless the resource belongs to one of the user's teams.
pub async fn show(
    State(app): State<AppState>,
    user: User,
    Collection(collection): Collection,
    Path(id): Path<String>,
) -> Result<Json<Value>> {
    Ok(Json(view(user.resource(&app.db(), collection, &id)?)))
}

/// Replaces the fields that the body names, and keeps the resource's other fields.
pub async fn edit(
    State(app): State<AppState>,
    user: User,
    Collection(collection): Collection,
    Path(id): Path<String>,
    JsonBody(changes): JsonBody<Fields>,
) -> Result<Json<Value>> {
    let mut db = app.db();
    let mut fields = user.resource(&db, collection, &id)?.fields.clone();
    fields.extend(changes);
    if collection == "portals" {
        portals::validate(&db, &id, &fields)?;
    }
    let resource = db.resources.get_mut(&id)?;
    resource.fields = fields;
    Ok(Json(view(resource)))
}

pub async fn delete(
    State(app): State<AppState>,
    user: User,
    Collection(collection): Collection,
    Path(id): Path<String>,
) -> Result<NoContent> {
    let mut db = app.db();
    // The look-up fails unless the resource belongs to one of the user's teams.
    user.resource(&db, collection, &id)?;
    db.resources.remove(&id)?;
    Ok(NoContent)
}
