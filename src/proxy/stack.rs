//! The whole path of a request, from the outermost layer to MASV.

use std::convert::Infallible;
use std::sync::Arc;

use axum::Router;
use axum::body::Body;
use axum::response::Response;
use bytes::Bytes;
use tower::ServiceBuilder;

use super::access_log::access_log;
use super::audit::audit;
use super::authorize::authorize;
use super::caller::Caller;
use super::conceal::conceal;
use super::cors::{cors, preflight};
use super::error_page::respond;
use super::gateway::Gateway;
use super::grants::count_grants;
use super::guard::guard;
use super::identify::identify;
use super::intercept::intercept;
use super::layer::{Admitted, Next, Received, async_layer, layer};
use super::log_entry::LogEntry;
use super::named_ids::check_named_ids;
use super::plan::OnBehalf;
use super::rewrite::rewrite;
use super::routers::{to_admin, to_files};
use super::token_broker::add_token;
use crate::failure::Failure;
use crate::masv::PackageNames;

/// The log entry is written when the server drops it, which knows whether the client was still there.
pub type Stack = Next<Received, (Response, Arc<LogEntry>), Infallible>;

pub fn stack(admin: Router, files: Router, api: ApiService) -> Stack {
    ServiceBuilder::new()
        // Outermost, so that refusals are logged too.
        .layer(layer(access_log))
        // Outside the refusals, so that an allowed web page can read them.
        .layer(layer(cors))
        // Turns the `Failure` of any layer below into a response.
        .layer(layer(respond))
        // Before the admin endpoints, since a request for another host may have their paths.
        .layer(layer(intercept))
        // Probes come from addresses and under names that no client list foresees.
        .layer(layer(move |logged, next| to_admin(&admin, logged, next)))
        // Before the guard, so that a stranger learns nothing from its refusals.
        .layer(layer(identify))
        // Checks Host, Origin and the client's rate limit.
        .layer(layer(guard))
        // After the guard, which has refused the pages of all other origins.
        .layer(layer(preflight))
        // The file endpoints make their calls to MASV through the layers below, as the client would.
        .layer(layer(move |admitted, next| {
            to_files(&files, admitted, next)
        }))
        .service(api.layers)
}

/// The lower half of the stack, through which the file endpoints make their calls too.
#[derive(Clone)]
pub struct ApiService {
    gateway: Arc<Gateway>,
    layers: Next<Admitted>,
}

impl ApiService {
    pub fn new(gateway: Arc<Gateway>) -> Self {
        let upstream = gateway.resources.api.upstream.clone();
        let sizes = Arc::default();
        let audit_log = gateway.resources.audit.clone();
        let layers = ServiceBuilder::new()
            // Finds the route and applies the client's role and scope.
            .layer(layer(authorize))
            // Outside the token broker, so that it sees only the last reply of a replayed call.
            .layer(layer(conceal))
            // Reads the body only now, so that a refused client that waits for 100 Continue sends none.
            .layer(async_layer(rewrite))
            // Applies the client's scope to the ids in the body and the query.
            .layer(layer(check_named_ids))
            // Counts blueprints and cloud transfers against the client's quota.
            .layer(layer(move |outgoing, next| {
                count_grants(&sizes, outgoing, next)
            }))
            // Records the calls that change or spend something.
            .layer(layer(move |outgoing, next| {
                audit(&audit_log, outgoing, next)
            }))
            // Adds the X-*-Token header, and renews and replays when MASV refuses it.
            .layer(async_layer(add_token))
            .service_fn(move |request| upstream.clone().forward(request));
        Self { gateway, layers }
    }

    pub fn gateway(&self) -> &Gateway {
        &self.gateway
    }

    pub fn package_names(&self) -> &PackageNames {
        &self.gateway.resources.api.names
    }

    pub fn caller(&self, name: &str) -> Option<Arc<Caller>> {
        self.gateway
            .callers
            .all
            .iter()
            .find(|caller| &*caller.client.name == name)
            .cloned()
    }

    /// Makes a call in the name of `caller`. Any refusal of the proxy's own is an `Err`.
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
