//! A portal's form, which a sender answers before creating a package. Its fields and the path for answers are guesses.

use axum::Json;
use axum::extract::{Path, State};
use http::StatusCode;
use serde::{Deserialize, Serialize};
use serde_json::{Value, json};

use crate::sandbox::auth::User;
use crate::sandbox::database::Database;
use crate::sandbox::error::{ApiError, Result, ensure};
use crate::sandbox::extract::JsonBody;
use crate::sandbox::model::{Fields, text};
use crate::sandbox::state::AppState;
use crate::sandbox::table::new_id;

#[derive(Clone, Default, Serialize, Deserialize)]
pub struct Form {
    fields: Vec<Question>,
}

#[derive(Clone, Serialize, Deserialize)]
struct Question {
    name: String,
    #[serde(default)]
    required: bool,
    /// Its label, type and so on.
    #[serde(flatten)]
    rest: Fields,
}

impl Form {
    pub fn of(db: &Database, portal: &str) -> Self {
        db.forms.get(portal).cloned().unwrap_or_default()
    }

    fn check(&self, answers: &Fields) -> Result<()> {
        let is_answered = |name| {
            answers
                .get(name)
                .is_some_and(|answer| !answer.is_null() && answer != "")
        };
        match self
            .fields
            .iter()
            .find(|question| question.required && !is_answered(&question.name))
        {
            Some(open) => Err(ApiError::bad_request(format!(
                "the portal's form needs an answer for {}",
                open.name
            ))),
            None => Ok(()),
        }
    }
}

pub async fn show(
    State(app): State<AppState>,
    user: User,
    Path(id): Path<String>,
) -> Result<Json<Value>> {
    let db = app.db();
    user.resource(&db, "portals", &id)?;
    Ok(Json(
        json!({"portal_id": id, "fields": Form::of(&db, &id).fields}),
    ))
}

pub async fn set(
    State(app): State<AppState>,
    user: User,
    Path(id): Path<String>,
    JsonBody(form): JsonBody<Form>,
) -> Result<Json<Value>> {
    user.resource(&app.db(), "portals", &id)?;
    app.db().forms.insert(id.clone(), form);
    show(State(app), user, Path(id)).await
}

pub async fn respond(
    State(app): State<AppState>,
    Path(portal): Path<String>,
    JsonBody(answers): JsonBody<Fields>,
) -> Result<(StatusCode, Json<Value>)> {
    let mut db = app.db();
    let id = new_id();
    db.forms
        .get(&portal)
        .ok_or_else(|| ApiError::not_found("form"))?
        .check(&answers)?;
    db.form_responses.insert(&id, (portal, answers));
    Ok((StatusCode::CREATED, Json(json!({"id": id}))))
}

/// The answers that the body of a new package refers to.
pub fn answers(db: &Database, portal: &str, body: &Fields) -> Result<Fields> {
    let none = (portal.to_owned(), Fields::new());
    let (answered, answers) =
        text(body, "form_data_id").map_or(Ok(&none), |id| db.form_responses.get(id))?;
    ensure(
        answered == portal,
        StatusCode::BAD_REQUEST,
        "form_data_id belongs to another portal",
    )?;
    Form::of(db, portal)
        .check(answers)
        .map(|()| answers.clone())
}
