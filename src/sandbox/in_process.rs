//! The sandbox without sockets, for tests on paused time. It also shows its data directly.

use std::collections::BTreeMap;

use axum::Router;
use axum::body::Body;
use bytes::Bytes;
use http::{Request, Response};
use serde_json::Value;
use tower::ServiceExt;

use super::model::{File, fields, text};
use super::state::AppState;
use super::{app, seed};

#[derive(Clone)]
pub struct Sandbox {
    state: AppState,
    router: Router,
}

pub struct PackageView {
    pub id: String,
    pub state: &'static str,
    /// Each finalized file's path and bytes, sorted. A path can occur twice.
    pub files: Vec<(String, Vec<u8>)>,
    pub unfinished_files: usize,
}

impl Sandbox {
    pub fn new() -> Self {
        let state = AppState::new(seed::database());
        let router = app::router(state.clone());
        Self { state, router }
    }

    /// Starts again with fresh data, which is much quicker than building the router anew.
    pub fn reset(&self) {
        *self.state.db() = seed::database();
        self.state.journal.clear();
        self.state.faults.clear();
    }

    pub fn change_settings(&self, patch: Value) {
        let mut db = self.state.db();
        let patched = db.settings.patched(fields(patch));
        db.settings = patched.unwrap_or_else(|_| panic!("the settings are invalid"));
    }

    pub async fn answer(&self, request: Request<Bytes>) -> Response<Bytes> {
        let Ok(response) = self.router.clone().oneshot(request.map(Body::from)).await;
        let (head, body) = response.into_parts();
        Response::from_parts(head, axum::body::to_bytes(body, usize::MAX).await.unwrap())
    }

    pub fn packages(&self) -> Vec<PackageView> {
        let db = self.state.db();
        let mut views = Vec::new();
        for package in db.packages.iter() {
            let mut files = Vec::from_iter(package.files.iter().filter_map(contents));
            files.sort();
            views.push(PackageView {
                id: package.id.clone(),
                state: package.state(),
                files,
                unfinished_files: package
                    .files
                    .iter()
                    .filter(|file| !file.is_complete())
                    .count(),
            });
        }
        views
    }

    pub fn package(&self, id: &str) -> Option<PackageView> {
        self.packages().into_iter().find(|package| package.id == id)
    }

    /// Returns how many mails each recipient has got.
    pub fn mails(&self) -> BTreeMap<String, usize> {
        let mut counts = BTreeMap::new();
        for mail in &self.state.db().mails {
            *counts
                .entry(mail["to"].as_str().unwrap().to_owned())
                .or_default() += 1;
        }
        counts
    }

    pub fn uploaded_bytes(&self) -> usize {
        self.state.db().stats.bytes_uploaded
    }

    /// Changes a package as its owner would in MASV's web app.
    pub fn finalize_by_hand(&self, id: &str) {
        let mut db = self.state.db();
        db.packages
            .iter_mut()
            .find(|package| package.id == id)
            .unwrap()
            .finalized = true;
    }

    pub fn delete_by_hand(&self, id: &str) {
        assert!(self.state.db().delete_package(id).is_ok());
    }

    pub fn forget_multipart_uploads(&self) {
        let mut db = self.state.db();
        for file in db
            .packages
            .iter_mut()
            .flat_map(|package| package.files.iter_mut())
        {
            file.uploads.clear();
        }
    }
}

fn contents(file: &File) -> Option<(String, Vec<u8>)> {
    let object = file.object.as_ref()?;
    let folder = text(&file.fields, "path").unwrap_or_default();
    let name = text(&file.fields, "name").unwrap_or_default();
    Some((
        format!("{folder}{name}"),
        object.read(0..object.size).concat(),
    ))
}
