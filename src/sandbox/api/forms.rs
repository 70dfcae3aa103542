//! Serves a portal's form, which a sender answers before creating a package. The form's JSON and
//! the path for submitting answers are guesses at what MASV does.

use axum::Json;
use axum::extract::{Path, State};
use http::StatusCode;
use serde::{Deserialize, Serialize};
use serde_json::{Value, json};

use crate::sandbox::app::AppState;
use crate::sandbox::auth::User;
use crate::sandbox::database::Database;
use crate::sandbox::error::{ApiError, Result, ensure};
use crate::sandbox::extract::JsonBody;
use crate::sandbox::model::{Fields, text};
use crate::sandbox::table::new_id;

/// Lists the questions that a portal asks its senders.
#[derive(Clone, Default, Serialize, Deserialize)]
pub struct Form {
    #[serde(rename = "fields")]
    questions: Vec<Question>,
}

#[derive(Clone, Serialize, Deserialize)]
struct Question {
    name: String,
    #[serde(default)]
    required: bool,
    /// Holds the question's other fields, such as its label and its type.
    #[serde(flatten)]
    other_fields: Fields,
}

/// Holds the answers that a sender has submitted to a portal's form.
pub struct FormResponse {
    portal: String,
    answers: Fields,
}

impl Form {
    /// Returns the portal's form, which is empty if none has been set.
    pub fn of(db: &Database, portal: &str) -> Self {
        db.forms.get(portal).cloned().unwrap_or_default()
    }

    /// Fails if a required question has no answer.
    fn require_answers(&self, answers: &Fields) -> Result<()> {
        let is_answered = |name| {
            answers
                .get(name)
                .is_some_and(|answer| !answer.is_null() && answer != "")
        };
        let unanswered = self
            .questions
            .iter()
            .find(|question| question.required && !is_answered(&question.name));
        match unanswered {
            Some(question) => Err(ApiError::bad_request(format!(
                "the portal's form needs an answer for {}",
                question.name
            ))),
            None => Ok(()),
        }
    }
}

/// Fails with 404 unless the portal belongs to one of the user's teams.
fn require_own_portal(db: &Database, user: &User, portal: &str) -> Result<()> {
    user.resource(db, "portals", portal)?;
    Ok(())
}

/// Returns the form of one of the user's portals.
pub async fn show(
    State(app): State<AppState>,
    user: User,
    Path(id): Path<String>,
) -> Result<Json<Value>> {
    let db = app.db();
    require_own_portal(&db, &user, &id)?;
    Ok(Json(
        json!({"portal_id": id, "fields": Form::of(&db, &id).questions}),
    ))
}

/// Replaces the form of one of the user's portals, and returns the new form.
pub async fn set(
    State(app): State<AppState>,
    user: User,
    Path(id): Path<String>,
    JsonBody(form): JsonBody<Form>,
) -> Result<Json<Value>> {
    require_own_portal(&app.db(), &user, &id)?;
    app.db().forms.insert(id.clone(), form);
    show(State(app), user, Path(id)).await
}

/// Stores a sender's answers, and returns the id to send as a new package's `form_data_id`.
pub async fn submit_answers(
    State(app): State<AppState>,
    Path(portal): Path<String>,
    JsonBody(answers): JsonBody<Fields>,
) -> Result<(StatusCode, Json<Value>)> {
    let mut db = app.db();
    let id = new_id();
    let form = db
        .forms
        .get(&portal)
        .ok_or_else(|| ApiError::not_found("form"))?;
    form.require_answers(&answers)?;
    db.form_responses
        .insert(&id, FormResponse { portal, answers });
    Ok((StatusCode::CREATED, Json(json!({"id": id}))))
}

/// Returns the answers that the `form_data_id` in a new package's body refers to. Fails if the
/// answers do not satisfy the portal's form. A body without that id counts as having no answers.
pub fn checked_answers(db: &Database, portal: &str, body: &Fields) -> Result<Fields> {
    let answers = match text(body, "form_data_id") {
        Some(id) => {
            let response = db.form_responses.get(id)?;
            ensure(
                response.portal == portal,
                StatusCode::BAD_REQUEST,
                "form_data_id belongs to another portal",
            )?;
            response.answers.clone()
        }
        None => Fields::new(),
    };
    Form::of(db, portal).require_answers(&answers)?;
    Ok(answers)
}
