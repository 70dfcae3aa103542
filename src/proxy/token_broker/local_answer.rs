//! Answers the few API calls that the proxy does not pass on to MASV.

use bytes::Bytes;
use http::header::{CACHE_CONTROL, CONTENT_TYPE};
use http::{HeaderValue, Response};
use serde_json::{Value, json};

use crate::failure::Failure;
use crate::masv::{Effect, Handle};
use crate::proxy::caller::Caller;
use crate::proxy::messages::{Outgoing, Provenance, Unconcealed};

/// Names a call that the proxy answers itself.
pub enum LocalAnswer {
    /// The client signs in. A login never reaches MASV, so that nobody can guess passwords or lock
    /// the account through the proxy.
    Login,
    /// A confined client lists the teams. The proxy answers with the teams in the client's scope,
    /// because MASV would list all of the account's teams.
    TeamsInScope,
}

impl LocalAnswer {
    /// Returns which answer the proxy gives to `call`, or `None` if the call must go to MASV.
    pub fn for_call(call: &Outgoing) -> Option<Self> {
        match call.plan.effect {
            Some(Effect::SignsIn) => Some(Self::Login),
            Some(Effect::ListsTeams) if call.caller.scope.is_some() => Some(Self::TeamsInScope),
            _ => None,
        }
    }

    /// Builds the reply, which has the shape of MASV's reply to the same call.
    pub async fn reply_to(self, caller: &Caller) -> Result<Unconcealed, Failure> {
        let teams_in_scope = caller.teams().await?;
        let teams: Value = teams_in_scope.into_iter().map(|team| team.json).collect();
        let body = match self {
            Self::TeamsInScope => teams,
            Self::Login => {
                let user = visible_profile(caller);
                // The client gets a handle where MASV would give a user token.
                json!({ "token": Handle::User.to_string(), "teams": teams, "user": user })
            }
        };
        Ok(json_reply(&body))
    }
}

/// Returns as much of the account's user profile as the client may see.
fn visible_profile(caller: &Caller) -> Value {
    let mut profile = caller.broker.profile();
    // A confined client sees only the user's id, name and email, because the other fields may list
    // teams that are outside its scope.
    if caller.scope.is_some()
        && let Some(fields) = profile.as_object_mut()
    {
        fields.retain(|name, _| matches!(name.as_str(), "id" | "name" | "email"));
    }
    profile
}

/// Wraps `body` in a reply. The reply's [`Provenance`] is empty, because no call to MASV was
/// forwarded to obtain it.
fn json_reply(body: &Value) -> Unconcealed {
    let mut response = Response::new(Bytes::from(body.to_string()).into());
    let headers = response.headers_mut();
    headers.insert(CACHE_CONTROL, HeaderValue::from_static("no-store"));
    headers.insert(CONTENT_TYPE, HeaderValue::from_static("application/json"));
    Unconcealed {
        response,
        provenance: Provenance::default(),
    }
}
