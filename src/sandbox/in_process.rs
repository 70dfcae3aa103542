//! Runs the sandbox without sockets, for tests that pause tokio's clock. Such tests can also read
//! and change the sandbox's data directly.

use std::collections::BTreeMap;

use axum::Router;
use axum::body::Body;
use bytes::Bytes;
use http::{Request, Response};
use serde_json::Value;
use tower::ServiceExt;

use super::app::AppState;
use super::model::{File, fields, text};
use super::{app, seed};

/// Answers requests by calling the sandbox's router directly.
#[derive(Clone)]
pub struct Sandbox {
    state: AppState,
    router: Router,
}

/// Holds a snapshot of a package, for a test to inspect.
pub struct PackageView {
    pub id: String,
    pub state: &'static str,
    /// Lists the path and the bytes of each finalized file, sorted. A path can occur twice.
    pub files: Vec<(String, Vec<u8>)>,
    pub unfinished_files: usize,
}

impl Sandbox {
    pub fn new() -> Self {
        let state = AppState::new(seed::database());
        let router = app::router(state.clone());
        Self { state, router }
    }

    /// Restores the seed data, and clears the recorded requests and the scripted faults. A reset is
    /// much quicker than creating a new `Sandbox`, which builds the router again.
    pub fn reset(&self) {
        *self.state.db() = seed::database();
        self.state.request_log.clear();
        self.state.faults.clear();
    }

    /// Overwrites the settings that the JSON object `patch` names. Panics if a name or a value is
    /// invalid.
    pub fn change_settings(&self, patch: Value) {
        let mut db = self.state.db();
        let patched = db.settings.patched(fields(patch));
        db.settings = patched.unwrap_or_else(|_| panic!("the settings are invalid"));
    }

    /// Handles a request, and returns the response with its whole body.
    pub async fn answer(&self, request: Request<Bytes>) -> Response<Bytes> {
        // The router's error type is `Infallible`, so the pattern always matches.
        let Ok(response) = self.router.clone().oneshot(request.map(Body::from)).await;
        let (head, body) = response.into_parts();
        Response::from_parts(head, axum::body::to_bytes(body, usize::MAX).await.unwrap())
    }

    /// Returns a snapshot of every package, oldest first.
    pub fn packages(&self) -> Vec<PackageView> {
        let db = self.state.db();
        let mut views = Vec::new();
        for package in db.packages.iter() {
            let mut files = Vec::from_iter(package.files.iter().filter_map(path_and_bytes));
            files.sort();
            let unfinished = package.files.iter().filter(|file| !file.is_complete());
            views.push(PackageView {
                id: package.id.clone(),
                state: package.state(),
                files,
                unfinished_files: unfinished.count(),
            });
        }
        views
    }

    pub fn package(&self, id: &str) -> Option<PackageView> {
        self.packages().into_iter().find(|package| package.id == id)
    }

    /// Returns how many mails each recipient has received.
    pub fn mails(&self) -> BTreeMap<String, usize> {
        let mut counts = BTreeMap::new();
        for mail in &self.state.db().mails {
            let recipient = mail["to"].as_str().unwrap();
            *counts.entry(recipient.to_owned()).or_default() += 1;
        }
        counts
    }

    pub fn uploaded_bytes(&self) -> usize {
        self.state.db().stats.bytes_uploaded
    }

    /// Finalizes a package behind the proxy's back, as its owner would in MASV's web app.
    pub fn finalize_by_hand(&self, id: &str) {
        let mut db = self.state.db();
        let package = db.packages.iter_mut().find(|package| package.id == id);
        package.unwrap().finalized = true;
    }

    /// Deletes a package behind the proxy's back, as its owner would in MASV's web app.
    pub fn delete_by_hand(&self, id: &str) {
        assert!(self.state.db().delete_package(id).is_ok());
    }

    /// Discards all open multipart uploads, as if storage had expired them.
    pub fn forget_multipart_uploads(&self) {
        self.state.db().forget_multipart_uploads();
    }
}

/// Returns the path and the bytes of a file, or `None` for a directory or an unfinished file.
fn path_and_bytes(file: &File) -> Option<(String, Vec<u8>)> {
    let content = file.content.as_ref()?;
    let folder = text(&file.fields, "path").unwrap_or_default();
    let name = text(&file.fields, "name").unwrap_or_default();
    let bytes = content.read(0..content.size).concat();
    Some((format!("{folder}{name}"), bytes))
}
