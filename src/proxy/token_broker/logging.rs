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

/// Records a cache miss in advance, which stays in the log if the call ends before it has a token.
pub fn note_waiting_for_token(call: &Outgoing) {
    note(call, |fields| fields.cache = Some("miss"));
}

/// Records the kind of token that is about to be sent, and counts whether it came from the cache.
pub fn note_sending(call: &Outgoing, sending: &Sending) {
    let token = sending.credential.as_ref().map(|sent| sent.kind.name());
    let cache = sending.cache.record(call.caller.broker.counters());
    note(call, |fields| {
        fields.token = token;
        fields.cache = cache;
    });
}

/// Changes the call's log entry, if the call has a log entry.
fn note(call: &Outgoing, change: impl FnOnce(&mut LogFields)) {
    if let Some(entry) = &call.entry {
        entry.note(change);
    }
}

/// Attaches what the log may show of an error reply to that reply, as the extension
/// `Arc<MasvError>`. The reply's body stays as it is.
///
/// MASV's message may quote a secret. The message is therefore kept only if the proxy knows every
/// secret that the call carried, and can cut those secrets out.
pub async fn note_masv_error(
    response: &mut Response<ReplyBody>,
    call: &Outgoing,
    sent: Option<&Credential>,
) -> Result<(), Failure> {
    response.body_mut().gather().await?;
    let account = call.caller.broker.account();
    let login = account.login.as_ref();
    let known_secrets = [
        sent.and_then(Credential::expose),
        account.exposed_api_key(),
        login.map(|login| login.password.expose_secret()),
    ];
    let known_secrets: Vec<&str> = known_secrets.into_iter().flatten().collect();

    // An incomplete body may end in the middle of a secret, which would then not be recognized.
    let is_complete = response.body().rest.is_none();
    let error_body = ErrorBody::parse(&response.body().start);
    let error = if is_complete && carries_only_known_secrets(call) {
        error_body.for_log(Some(&known_secrets))
    } else {
        error_body.for_log(None)
    };
    response.extensions_mut().insert(Arc::new(error));
    Ok(())
}

/// Returns whether the call surely carries no secret of the client's.
///
/// The route alone cannot tell, because a client may add a password to a call that needs none.
fn carries_only_known_secrets(call: &Outgoing) -> bool {
    call.plan.log_message
        && call.plan.is_certain
        && call.payload.is_replayable()
        && !call.carries_client_secret()
}
