//! A client's `POST /v1/auth`, answered here so that nobody can guess passwords or lock the
//! account through the proxy.

use http::Response;
use serde_json::json;

use super::conceal::Concealer;
use super::naming::Naming;
use super::{Body, Caller};
use crate::failure::Failure;
use crate::masv::Handle;

pub(super) async fn answer(caller: &Caller) -> Result<Response<Body>, Failure> {
    let teams = caller.broker.teams().await?;
    let teams: Vec<_> = teams.iter().map(|team| &team.json).collect();
    let answer = json!({ "token": Handle::User.to_string(), "teams": teams, "user": caller.broker.profile() });
    // The teams and the user are MASV's own text, so they are searched like any reply.
    let mut concealer = Concealer::new(None, caller.client.role.is_narrow(), true);
    Ok(Body::reply("application/json", concealer.push(answer.to_string().into(), &mut Naming::default())?))
}
