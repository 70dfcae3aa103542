//! Lists the layers that a request passes, from the outermost layer down to MASV.

use std::convert::Infallible;
use std::sync::Arc;

use axum::Router;
use axum::body::Body;
use axum::response::Response;
use bytes::Bytes;
use tower::ServiceBuilder;

use super::access_log::access_log;
use super::admission::{guard, identify};
use super::audit::audit;
use super::authorize::authorize;
use super::caller::Caller;
use super::conceal::conceal;
use super::cors::{cors, preflight};
use super::error_page::respond;
use super::gateway::Gateway;
use super::grants::count_grants;
use super::intercept::intercept;
use super::layer::{Next, async_layer, layer};
use super::log_entry::LogEntry;
use super::messages::{Admitted, Received};
use super::named_ids::check_named_ids;
use super::plan::OnBehalf;
use super::rewrite::rewrite;
use super::routers::{to_admin, to_files};
use super::token_broker::add_token;
use crate::failure::Failure;
use crate::masv::PackageNames;

/// Answers a request, and returns the request's log entry beside the response.
///
/// Dropping the entry writes it to the log. Only the server knows whether the client has
/// hung up, so the server notes any hang-up in the entry before the drop.
pub type Stack = Next<Received, (Response, Arc<LogEntry>), Infallible>;

/// Builds the whole stack. A request that is for neither the `admin` router nor the `files` router
/// goes on to `api`.
pub fn stack(admin: Router, files: Router, api: ApiService) -> Stack {
    ServiceBuilder::new()
        // Starts the log entry. This layer is outermost, so that refusals are logged too.
        .layer(layer(access_log))
        // Adds CORS headers. Refusals get them too, so that an allowed web page can read a refusal.
        .layer(layer(cors))
        // Turns the `Failure` of any layer below into a response.
        .layer(layer(respond))
        // Handles the requests of apps that use the proxy as their `HTTPS_PROXY` or `HTTP_PROXY`,
        // such as `CONNECT`. This layer comes before the admin endpoints, because such a request is
        // for another host and may have an admin endpoint's path.
        .layer(layer(intercept))
        // Branches off to the admin endpoints. This layer comes before `identify`, because health
        // probes use addresses and host names that the settings do not list.
        .layer(layer(move |logged, next| to_admin(&admin, logged, next)))
        // Finds the client. This layer comes before `guard`, so that an unknown peer learns nothing
        // from the refusals of `guard`.
        .layer(layer(identify))
        // Checks Host, Origin and the client's rate limit.
        .layer(layer(guard))
        // Answers CORS preflights. The guard has already refused origins that are not allowed.
        .layer(layer(preflight))
        // Branches off to the file endpoints. They call MASV through `api`, as the client would.
        .layer(layer(move |admitted, next| {
            to_files(&files, admitted, next)
        }))
        .service(api.layers)
}

/// Holds the lower half of the stack, which authorizes a call and sends it to MASV's API. The file
/// endpoints make their calls through this service too.
#[derive(Clone)]
pub struct ApiService {
    gateway: Arc<Gateway>,
    layers: Next<Admitted>,
}

impl ApiService {
    pub fn new(gateway: Arc<Gateway>) -> Self {
        let upstream = gateway.upstream().clone();
        let file_size_cache = Arc::default();
        let audit_log = gateway.resources.audit.clone();
        let layers = ServiceBuilder::new()
            // Finds the route and applies the client's role and scope.
            .layer(layer(authorize))
            // Replaces tokens in the reply with handles. This layer is above `add_token`, so that
            // it sees only the last reply of a replayed call.
            .layer(layer(conceal))
            // Filters the headers and reads the body. This layer comes after `authorize`, because
            // reading the body sends `100 Continue` to a client that waits for it. A refused client
            // is thus spared sending its body.
            .layer(async_layer(rewrite))
            // Applies the client's scope to the ids in the body and the query.
            .layer(layer(check_named_ids))
            // Counts *grants* against the client's quota. A grant is a download blueprint or a
            // cloud transfer, and counts with the size of its files.
            .layer(layer(move |outgoing, next| {
                count_grants(&file_size_cache, outgoing, next)
            }))
            // Records the calls that change or spend something.
            .layer(layer(move |outgoing, next| {
                audit(&audit_log, outgoing, next)
            }))
            // Adds the token. If MASV refuses the token, this layer renews it and replays the call.
            .layer(async_layer(add_token))
            .service_fn(move |request| upstream.clone().forward(request));
        Self { gateway, layers }
    }

    pub fn gateway(&self) -> &Gateway {
        &self.gateway
    }

    /// Returns the cache that maps the ids of packages to their names.
    pub fn package_names(&self) -> &PackageNames {
        &self.gateway.resources.api.names
    }

    /// Returns the client with this name, or `None` if the settings have no such client.
    pub fn caller(&self, name: &str) -> Option<Arc<Caller>> {
        self.gateway
            .callers
            .all
            .iter()
            .find(|caller| &*caller.client.name == name)
            .cloned()
    }

    /// Makes a call to MASV in the name of `caller`. Such a call has no entry in the access log, so
    /// `on_behalf` gives the layers the facts that they need, such as the peer's name.
    ///
    /// An error status from MASV is an `Ok` response. A refusal by the proxy itself is an `Err`.
    pub async fn send(
        &self,
        caller: Arc<Caller>,
        mut request: http::Request<Bytes>,
        on_behalf: OnBehalf,
    ) -> Result<Response, Failure> {
        request.extensions_mut().insert(Arc::new(on_behalf));
        let admitted = Admitted {
            gateway: self.gateway.clone(),
            entry: None,
            caller,
            request: request.map(Body::from).into(),
        };
        self.layers.run(admitted).await
    }
}
