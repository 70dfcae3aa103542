//! Deciding whether a refusal is the token's fault, and what to send instead.

use std::hash::Hash;
use std::sync::Arc;
use std::time::Duration;

use http::StatusCode;
use tokio::time::Instant;

use super::{Attempt, Grant, more_telling};
use crate::broker::Token;
use crate::broker::need::Source;
use crate::clock::Moment;
use crate::failure::{Failure, Reason};
use crate::masv::{Call, TokenKind};

/// A token this young has not expired, so a 403 or a 404 is about the call.
const TOO_YOUNG_TO_DOUBT: Duration = Duration::from_secs(2);
const MAX_RENEWALS: u8 = 3;
/// With renewed tokens and other variants together.
const MAX_REPLAYS: u8 = 5;

/// Which of these MASV answers to a bad token is not known, so each raises doubt.
pub fn is_refusal(status: StatusCode) -> bool {
    matches!(status.as_u16(), 401 | 403 | 404)
}

impl Attempt<'_> {
    /// MASV answered with a status that `is_refusal`. True if the call is to be sent again with
    /// the credential that is now in place, false if MASV's answer stands.
    pub async fn recover(&mut self, status: StatusCode, call: impl Hash) -> Result<bool, Failure> {
        let call = (self.need.client, call);
        let refused = *self.first_refused.get_or_insert_with(Instant::now);
        let (broker, source) = (self.broker, self.source());
        let is_user = matches!(source, Source::Nothing | Source::ApiKey | Source::Login);
        let is_plain_absence = status == StatusCode::NOT_FOUND && matches!(source, Source::Nothing | Source::ApiKey);
        if is_plain_absence || self.replays == MAX_REPLAYS || (!is_user && broker.refusals.is_expected(&call, status)) {
            return Ok(false);
        }

        let mut failure = None;
        if let Some(token) = self.grant.clone() {
            if status == StatusCode::NOT_FOUND && source.kind() == Some(TokenKind::Read) {
                // Most likely a wrong file id, which must neither use up a link nor create one.
                if self.try_out(&token).await.is_some_and(|status| status.is_success()) {
                    return Ok(false);
                }
                self.spent |= 1 << Source::OwnLink as u16;
            }
            match self.renew(&token, status, refused, broker.refusals.fingerprint(&call)).await {
                Ok(Some(fresh)) => return Ok(self.replay_with(Some(fresh))),
                Ok(None) => {}
                Err(trouble) => failure = Some(trouble),
            }
        }

        self.spent |= 1 << source as u16;
        let other = match self.at_hand() {
            Some(grant) => Ok(Some(grant)),
            None => self.obtain_any().await,
        };
        match other {
            Ok(Some(grant)) => return Ok(self.replay_with(grant)),
            Err(new) if failure.is_some() || new.reason == Reason::StoreUnavailable => {
                failure = more_telling(failure, new)
            }
            _ => {}
        }
        if failure.is_none() && self.replays > 0 && !is_user {
            broker.refusals.strike(call, status);
        }
        failure.map_or(Ok(false), Err)
    }

    /// `Ok(None)` if the token is not to blame, and an error if it is and there is no other.
    async fn renew(
        &mut self,
        token: &Arc<Token>,
        status: StatusCode,
        refused: Instant,
        call: u64,
    ) -> Result<Option<Arc<Token>>, Failure> {
        let now = Moment::now();
        let is_unauthorized = status == StatusCode::UNAUTHORIZED;
        match token.source {
            Source::ApiKey => return self.broker.check_api_key().await.map(|()| None),
            Source::Portal | Source::ClientTransfer => {
                self.doubted = Some(token.clone());
                let has_died = is_unauthorized || !token.is_live(&now);
                return if has_died { Err(not_renewable(token.source)) } else { Ok(None) };
            }
            Source::Login if token.issue.asked >= refused => self.broker.doubts.note_needless_login(),
            _ => {}
        }
        // A token that was asked for after the first refusal is not the problem, unless it is shown dead too.
        let is_fresh = token.issue.asked >= refused;
        // Our own link can lock at any moment, however young its token.
        let is_young = token.age(&now) < TOO_YOUNG_TO_DOUBT && !is_unauthorized && token.source != Source::OwnLink;
        let may_help = match token.source {
            _ if is_young || (is_fresh && !(is_unauthorized && self.replays < MAX_RENEWALS)) => false,
            Source::Login => self.broker.login_may_help(token, status, call).await,
            _ => !is_fresh || self.try_out(token).await == Some(StatusCode::UNAUTHORIZED),
        };
        if !may_help {
            return Ok(None);
        }
        let Some(key) = self.need.key(token.source) else {
            return Ok(None);
        };
        self.obtain(key, Some(token.clone())).await
    }

    /// MASV's answer when a package or transfer token asks to read just that.
    async fn try_out(&self, token: &Token) -> Option<StatusCode> {
        let id = self.need.key(token.source)?.id;
        let call = if token.credential.kind == TokenKind::Transfer { Call::transfer(id) } else { Call::package(id) };
        Some(self.broker.call(&call, Some(&token.credential)).await.ok()?.reply.status)
    }

    fn replay_with(&mut self, grant: Grant) -> bool {
        self.grant = grant;
        self.replays += 1;
        true
    }
}

fn not_renewable(source: Source) -> Failure {
    Reason::TokenNotRenewable.because(match source {
        Source::Portal => {
            "MASV no longer takes this portal package's upload token and gives none a second time, and the account's \
             own rights do not reach the package. Create the package again and upload into that."
        }
        _ => {
            "MASV no longer takes the token of this transfer, and only the account that owns its package can get \
             another. Ask the package's owner for the transfer's state."
        }
    })
}
