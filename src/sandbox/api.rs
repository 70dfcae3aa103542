//! Maps the routes of MASV's API to their handlers.

mod accounts;
mod activities;
mod connections;
mod files;
mod forms;
mod links;
mod lists;
mod packages;
mod paging;
mod portals;
mod resources;
mod transfers;
mod views;

use axum::extract::{Request, State};
use axum::middleware::map_request_with_state;
use axum::routing::{delete, get, post, put};
use axum::{Extension, Router};

use super::app::AppState;
use super::error::{ApiError, unknown_route};
use super::settings::{LinkPaths, Settings, TransferPaths};
pub use forms::{Form, FormResponse};
use resources::Collection;

/// Lists the kinds of resource that a team owns, by their segment in a path.
const COLLECTIONS: [&str; 6] = [
    "api_keys",
    "cloud_connections",
    "custom_webhooks",
    "portals",
    "spaces",
    "tags",
];

pub fn routes(app: &AppState) -> Router<AppState> {
    Router::new()
        .route("/v1/auth", post(accounts::log_in))
        .route("/v1/teams", get(accounts::teams))
        .route("/v1/teams/{team}/members", get(accounts::members))
        .route("/v1.1/teams/{team}/activities", get(activities::list))
        .route(
            "/v1/teams/{team}/activities/{id}/events",
            get(activities::events),
        )
        .route(
            "/v1/subdomains/portals/{subdomain}",
            get(portals::by_subdomain),
        )
        .route(
            "/v1/portals/{id}/form",
            get(forms::show).put(forms::set).post(forms::set),
        )
        .route(
            "/v1/portals/{id}/form/responses",
            post(forms::submit_answers),
        )
        .route(
            "/v1/cloud_connections/{id}/files",
            get(connections::browse_bucket),
        )
        .route(
            "/v1/cloud_connections/providers/storage_gateway/{id}/files",
            get(connections::browse_storage_gateway),
        )
        .merge(package_routes())
        .merge(resource_routes())
        .merge(guessed_routes(app))
        // A wrong method gets the same 404 as an unknown path, in place of axum's 405.
        .method_not_allowed_fallback(unknown_route)
        .fallback(unknown_route)
}

fn package_routes() -> Router<AppState> {
    Router::new()
        .route(
            "/v1/teams/{team}/packages",
            get(lists::sent_unpaged).post(packages::create),
        )
        .route("/v1.1/teams/{team}/packages", get(lists::sent))
        .route(
            "/v1.1/teams/{team}/packages/{package}",
            get(packages::look_up),
        )
        .route("/v1.1/teams/{team}/inbox", get(lists::inbox))
        .route(
            "/v1/portals/{id}/packages",
            get(lists::of_portal).post(portals::create_package),
        )
        .route("/v1/spaces/{id}/packages", get(lists::of_teamspace))
        .route("/v1/system/packages/spec", get(files::chunk_limits))
        .route(
            "/v1/packages/{package}",
            get(packages::show)
                .put(packages::edit)
                .delete(packages::delete),
        )
        .route("/v1/packages/{package}/expiry", put(packages::set_expiry))
        .route("/v1/packages/{package}/metadata", get(packages::metadata))
        .route(
            "/v1/packages/{package}/finalize",
            post(files::finalize_package),
        )
        .route(
            "/v1/packages/{package}/files",
            get(files::list).post(files::create),
        )
        .route(
            "/v1/packages/{package}/files/{file}",
            post(files::chunk_blueprints).delete(files::remove),
        )
        .route(
            "/v1/packages/{package}/files/{file}/finalize",
            post(files::finalize_file),
        )
        .route(
            "/v1/packages/{package}/files/{file}/download",
            get(links::download),
        )
        .route(
            "/v1/packages/{package}/links",
            get(links::list).post(links::create),
        )
        .route(
            "/v1/packages/{package}/transfer",
            get(transfers::list).post(transfers::start),
        )
        .route("/v1/links/{link}", get(links::open))
}

/// Returns the routes of all `COLLECTIONS`. The collections share their handlers, which learn the
/// collection's name from a request extension.
fn resource_routes() -> Router<AppState> {
    let mut router = Router::new();
    for name in COLLECTIONS {
        let mut routes = Router::new()
            .route(
                &format!("/v1/teams/{{team}}/{name}"),
                get(resources::list).post(resources::create),
            )
            .route(
                &format!("/v1/{name}/{{id}}"),
                get(resources::show)
                    .put(resources::edit)
                    .delete(resources::delete),
            );
        // MASV has a paged list under `/v1.1` only for portals and spaces.
        if matches!(name, "portals" | "spaces") {
            routes = routes.route(
                &format!("/v1.1/teams/{{team}}/{name}"),
                get(resources::page),
            );
        }
        if name == "portals" {
            routes = routes.route("/v1.1/portals/{id}", get(resources::show));
        }
        router = router.merge(routes.route_layer(Extension(Collection(name))));
    }
    router
}

/// Returns the routes that act on a single transfer or disable a link. MASV's paths for these calls
/// are unknown, so a setting selects one of several guesses.
///
/// Every guess gets its routes, because a test can change the setting while the sandbox runs.
fn guessed_routes(app: &AppState) -> Router<AppState> {
    let mut router = Router::new();
    for (guess, path) in [
        (TransferPaths::Plural, "/v1/transfers/{transfer}"),
        (TransferPaths::Singular, "/v1/transfer/{transfer}"),
        (
            TransferPaths::Nested,
            "/v1/packages/{package}/transfer/{transfer}",
        ),
        (TransferPaths::Elsewhere, "/v1/jobs/{transfer}"),
    ] {
        let routes = Router::new()
            .route(path, get(transfers::show).delete(transfers::cancel))
            .route(&format!("{path}/retry"), post(transfers::retry))
            .route(&format!("{path}/cancel"), post(transfers::cancel));
        router = router.merge(only_if_selected(app, routes, move |settings| {
            settings.transfer_paths == guess
        }));
    }
    for (guess, path) in [
        (LinkPaths::Nested, "/v1/packages/{package}/links/{link}"),
        (LinkPaths::Flat, "/v1/links/{link}"),
    ] {
        let routes = Router::new().route(path, delete(links::disable));
        router = router.merge(only_if_selected(app, routes, move |settings| {
            settings.link_paths == guess
        }));
    }
    router
}

/// Makes `routes` answer 404 while the settings do not select them.
fn only_if_selected<F>(app: &AppState, routes: Router<AppState>, is_selected: F) -> Router<AppState>
where
    F: Fn(&Settings) -> bool + Copy + Send + Sync + 'static,
{
    let guard = move |State(app): State<AppState>, request: Request| async move {
        if is_selected(&app.db().settings) {
            Ok(request)
        } else {
            Err(ApiError::not_found("route"))
        }
    };
    routes.route_layer(map_request_with_state(app.clone(), guard))
}
