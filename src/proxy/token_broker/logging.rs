//! Records in the access log which token a call used, and which error MASV answered with.

use std::sync::Arc;

use http::Response;
use secrecy::ExposeSecret;

use crate::broker::Sending;
use crate::failure::Failure;
use crate::masv::{Credential, ErrorBody};
use crate::proxy::log_entry::LogFields;
use crate::proxy::messages::Outgoing;
use crate::upstream::ReplyBody;

/// Records that the call has passed the checks of the layers above.
pub fn note_allowed(call: &Outgoing) {
    note(call, |fields| fields.is_allowed = true);
}

/// Records a cache miss before the broker is asked for a token. [`note_sending`] overwrites the
/// miss, so the miss is logged only if the call ends before it has a token.
pub fn note_waiting_for_token(call: &Outgoing) {
    note(call, |fields| fields.cache = Some("miss"));
}

/// Records the kind of token that is about to be sent, and how the token was obtained: as a cache
/// hit, as a miss, or for a replay. Also counts the hit, miss or replay in the metrics.
pub fn note_sending(call: &Outgoing, sending: &Sending) {
    let token_kind = sending.credential.as_ref().map(|sent| sent.kind.name());
    let cache_use = sending.cache.count_and_name(call.caller.broker.counters());
    note(call, |fields| {
        fields.token = token_kind;
        fields.cache = cache_use;
    });
}

/// Changes the call's log entry. Does nothing for a call that a file endpoint makes, because such a
/// call has no log entry.
fn note(call: &Outgoing, change: impl FnOnce(&mut LogFields)) {
    if let Some(entry) = &call.entry {
        entry.note(change);
    }
}

/// Reads MASV's error from the body of `response`, and stores the parts that may be logged in the
/// response's extension `Arc<MasvError>`. The client still gets the whole body.
///
/// The error's code and type are always stored. Its message may quote a secret from the request. So
/// the message is stored only if the proxy knows every secret that the call carried, and can cut
/// those secrets out.
pub async fn note_masv_error(
    response: &mut Response<ReplyBody>,
    call: &Outgoing,
    sent_credential: Option<&Credential>,
) -> Result<(), Failure> {
    // `gather` buffers the body in its field `start`. If the body is large or slow, the remainder
    // stays in its field `rest`.
    response.body_mut().gather().await?;
    let account = call.caller.broker.account();
    let login = account.login.as_ref();
    let known_secrets = [
        sent_credential.and_then(Credential::expose),
        account.exposed_api_key(),
        login.map(|login| login.password.expose_secret()),
    ];
    let known_secrets: Vec<&str> = known_secrets.into_iter().flatten().collect();

    // An incomplete body may end in the middle of a secret, which would then not be recognized.
    let is_complete = response.body().rest.is_none();
    let error_body = ErrorBody::parse(&response.body().start);
    let may_log_message = is_complete && surely_carries_no_client_secret(call);
    let error = if may_log_message {
        error_body.for_log_redacting(&known_secrets)
    } else {
        error_body.for_log_without_message()
    };
    response.extensions_mut().insert(Arc::new(error));
    Ok(())
}

/// Returns whether the call surely carries no secret of the client's, such as a link's password.
fn surely_carries_no_client_secret(call: &Outgoing) -> bool {
    // The route table allows logging only for routes that take no secret from the client. The route
    // must also be certain, because MASV may read a path with `..` or `//` as another route.
    let route_takes_no_secret = call.plan.may_log_error_message && call.plan.is_route_certain;
    // A client may still add a password to a call that needs none, so the call is searched too. The
    // search sees the whole body only if the body is in memory.
    let whole_body_is_searchable = call.payload.is_fully_buffered();
    route_takes_no_secret && whole_body_is_searchable && !call.carries_client_secret()
}
