//! The way of a request: guard, route, policy, the broker's layer around forwarding, then learning
//! and concealing on the way back.

mod body;
mod caller;
mod conceal;
mod cors;
mod forward;
mod gateway;
mod guard;
mod headers;
mod naming;
mod policy;
mod problem;
mod record;
mod redact;
mod reply;
mod sign_in;

use http::{Request, Response};
use hyper::body::Incoming;

use crate::failure::Failure;
use crate::masv::{ApiPath, Effect};
use crate::upstream::Payload;
pub use body::Body;
pub use caller::{Caller, Peer};
pub use gateway::{Gateway, Parts};
pub use problem::problem;
use record::Record;

impl Gateway {
    /// Takes the headers and the body out of `request`. Passing it by value would put a copy in each
    /// nested future, whose size is what a request costs in cache misses.
    pub async fn serve(&self, request: &mut Request<Option<Incoming>>, peer: &Peer) -> Response<Body> {
        let mut record = Record::new(self, request, peer);
        let origin = self.allowed_origin(request.headers()).cloned();
        let mut response = match self.pass(request, peer, &mut record).await {
            Ok(response) => response,
            Err(failure) => record.fail(failure),
        };
        record.status = response.status().as_u16();
        if let Some(origin) = origin {
            cors::allow(response.headers_mut(), origin);
        }
        response
    }

    async fn pass<'a>(
        &'a self,
        request: &mut Request<Option<Incoming>>,
        peer: &Peer,
        record: &mut Record<'a>,
    ) -> Result<Response<Body>, Failure> {
        // Who is asking comes first, so that a stranger learns nothing else from a refusal.
        let caller = record.identify(self.identify(peer, request.headers()))?;
        self.guard(request)?;
        if cors::is_preflight(request) {
            record.allowed = true;
            return Ok(cors::preflight(request.headers()));
        }
        caller.check_rate()?;

        let (headers, body) = (std::mem::take(request.headers_mut()), request.body_mut().take());
        let (method, uri) = (request.method(), request.uri());
        let path = ApiPath::parse(uri.path())?;
        let route = self.table.find(method, &path.normal);
        record.template = Some(route.row.template.clone());
        let echoed = headers::echoed_handle(&headers);
        let plan = policy::judge(caller, &self.table, method, &path, route, echoed.as_deref()).await?;

        // Only now is the body read, so that a refused client that waits for 100 Continue sends none.
        let payload = Payload::read(body, self.parts.stall).await?;
        guard::refuse_method_override(uri, &headers, &payload)?;
        record.allowed = true;
        if plan.route.row.effect == Some(Effect::SignsIn) {
            return Box::pin(sign_in::answer(caller)).await;
        }
        let mut outgoing = headers::outgoing(method.clone(), uri, headers, payload, &plan);
        self.forward(caller, &plan, &mut outgoing, record).await
    }

    /// Answers a request that `admin` or `server` has refused, and puts it on record.
    pub fn refuse<B>(&self, request: &Request<B>, peer: &Peer, failure: Failure) -> Response<Body> {
        let mut record = Record::new(self, request, peer);
        let _ = record.identify(self.identify(peer, request.headers()));
        record.fail(failure)
    }
}
