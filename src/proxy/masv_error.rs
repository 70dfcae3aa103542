//! Finds what the access log may show of an error reply from MASV.

use std::sync::Arc;

use http::Response;
use secrecy::ExposeSecret;

use super::client_secrets::carries_secret;
use super::layer::Outgoing;
use crate::failure::Failure;
use crate::masv::{Credential, ErrorBody};
use crate::upstream::ReplyBody;

/// Gives the reply the extension `Arc<MasvError>`. Its body stays as it is.
pub(super) async fn note_masv_error(
    response: &mut Response<ReplyBody>,
    call: &Outgoing,
    sent: Option<&Credential>,
) -> Result<(), Failure> {
    response.body_mut().gather().await?;
    let account = call.caller.broker.account();
    let password = account
        .login
        .as_ref()
        .map(|login| login.password.expose_secret());
    let own = [
        sent.and_then(Credential::expose),
        account.exposed_api_key(),
        password,
    ];
    let own: Vec<&str> = own.into_iter().flatten().collect();

    // A text that has not ended may stop in the middle of a secret.
    let is_safe = response.body().rest.is_none() && carries_only_own_secrets(call);
    let error = ErrorBody::parse(&response.body().start).for_log(is_safe.then_some(&own));
    response.extensions_mut().insert(Arc::new(error));
    Ok(())
}

/// A client may add a password to a call whose route needs none, so the call is searched too.
fn carries_only_own_secrets(call: &Outgoing) -> bool {
    call.plan.log_message
        && call.plan.is_certain
        && call.payload.is_replayable()
        && !carries_secret(&call.head, &call.payload)
}
