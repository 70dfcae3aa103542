//! Creates, lists, shows, edits and deletes the resources that a team owns, such as portals and
//! tags.

use axum::Json;
use axum::extract::{FromRequestParts, Path, State};
use axum::response::NoContent;
use http::{StatusCode, request::Parts};
use serde::Deserialize;
use serde_json::{Value, json};

use super::paging::{MAX_LIMIT, Paging, is_substring};
use super::portals;
use crate::sandbox::app::AppState;
use crate::sandbox::auth::{Team, User};
use crate::sandbox::database::Database;
use crate::sandbox::error::{ApiError, Result, ensure};
use crate::sandbox::extract::{JsonBody, Query};
use crate::sandbox::model::{Fields, Resource, merged};
use crate::sandbox::table::{new_id, new_secret};

/// Names the collection that a route belongs to. Extracting it checks that the user may manage that
/// collection.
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
        let is_refused = collection.0 == "api_keys" && user.used_api_key;
        ensure(
            !is_refused,
            StatusCode::FORBIDDEN,
            "an API key cannot manage API keys",
        )?;
        Ok(collection)
    }
}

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

#[derive(Deserialize)]
pub struct Filter {
    name: Option<String>,
    subdomain: Option<String>,
}

fn find(db: &Database, team: &str, collection: &str, filter: &Filter) -> Vec<Value> {
    let found = db.resources.iter().filter(|resource| {
        resource.team == team
            && resource.collection == collection
            && is_substring(&filter.name, &resource.fields, "name")
            && is_substring(&filter.subdomain, &resource.fields, "subdomain")
    });
    found.map(view).collect()
}

/// Lists all of a team's resources in a collection that pass the filter.
pub async fn list(
    State(app): State<AppState>,
    Team(team): Team,
    Collection(collection): Collection,
    Query(filter): Query<Filter>,
) -> Json<Vec<Value>> {
    Json(find(&app.db(), &team, collection, &filter))
}

/// Lists the same resources as `list`, but one page at a time.
pub async fn page(
    State(app): State<AppState>,
    Team(team): Team,
    Collection(collection): Collection,
    Query(filter): Query<Filter>,
    Query(paging): Query<Paging>,
) -> Result<Json<Value>> {
    let mut rows = find(&app.db(), &team, collection, &filter);
    paging.sort(&mut rows, |row, key| Some(row[key].to_string()));
    paging.reply(rows, MAX_LIMIT, Ok).map(Json)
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
    let mut view = view(db.resources.get(&id)?);
    if collection == "api_keys" {
        let key = new_secret();
        view["key"] = key.as_str().into();
        db.api_keys.insert(key, id);
    }
    Ok((StatusCode::CREATED, Json(view)))
}

pub async fn show(
    State(app): State<AppState>,
    user: User,
    Collection(collection): Collection,
    Path(id): Path<String>,
) -> Result<Json<Value>> {
    Ok(Json(view(user.resource(&app.db(), collection, &id)?)))
}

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
    user.resource(&db, collection, &id)?;
    db.resources.remove(&id)?;
    Ok(NoContent)
}
