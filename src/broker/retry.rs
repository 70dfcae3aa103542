//! What to do when MASV refuses a call. This is a pure function from facts to an action.

use std::time::Duration;

use futures_util::{FutureExt, StreamExt};
use http::{Response, StatusCode};

use super::key::Grant;
use crate::upstream::ReplyBody;

/// A token this young has not expired, so a 403 or a 404 is about the call.
const TOO_YOUNG_TO_EXPIRE: Duration = Duration::from_secs(2);
const MAX_RENEWALS: u8 = 3;
/// With renewed tokens and other kinds of token together.
const MAX_REPLAYS: u8 = 5;

/// Which of these statuses MASV gives to a bad token is not known, so each may mean one.
pub fn is_refusal(status: StatusCode) -> bool {
    matches!(status.as_u16(), 401 | 403 | 404)
}

/// MASV's reply to a client's call or to one of the broker's own.
pub trait Refusable: Sized {
    fn status(&self) -> StatusCode;

    fn may_blame_credential(&self) -> bool {
        is_refusal(self.status())
    }

    /// The call is about to be replayed.
    fn discard(self) {}
}

impl Refusable for Response<ReplyBody> {
    fn status(&self) -> StatusCode {
        self.status()
    }

    /// Reading a short refusal, if it is all there, keeps its connection for the next call.
    fn discard(self) {
        self.into_body()
            .rest
            .map(|rest| rest.take(4).count().now_or_never());
    }
}

/// The result of a cheap call that any good token of its kind may make.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Probe {
    Works,
    Refused,
    Inconclusive,
}

#[derive(Clone, Copy, Debug)]
pub struct Facts {
    /// One for which `is_refusal` holds.
    pub status: StatusCode,
    pub grant: Grant,
    pub age: Duration,
    pub is_expired: bool,
    /// The token was asked for after this call's first refusal.
    pub is_fresh: bool,
    pub replays: u8,
    /// The negative cache says that a renewal did not help lately.
    pub renewal_was_useless: bool,
    /// `None` until the token has been probed.
    pub probe: Option<Probe>,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Action {
    /// MASV's answer goes to the client.
    PassOn,
    /// Probe the token, and decide again.
    Probe,
    /// The token is to blame. Replay the call with a new one, or else with the next kind.
    Renew,
    /// The token is good. Replay the call with the next kind of token that the route takes, if any.
    TryNext,
}

pub fn decide(facts: &Facts) -> Action {
    let is_unauthorized = facts.status == StatusCode::UNAUTHORIZED;
    let is_not_found = facts.status == StatusCode::NOT_FOUND;
    let is_link = matches!(facts.grant, Grant::ClientLink | Grant::OwnLink);
    // The proxy's own link can lock at any moment, however young its token is.
    let is_young =
        facts.age < TOO_YOUNG_TO_EXPIRE && !is_unauthorized && facts.grant != Grant::OwnLink;
    let may_renew_again = is_unauthorized && facts.replays < MAX_RENEWALS;
    let as_the_probe_says = match facts.probe {
        None => Action::Probe,
        Some(Probe::Refused) => Action::Renew,
        Some(Probe::Works | Probe::Inconclusive) => Action::TryNext,
    };

    match facts.grant {
        _ if facts.replays >= MAX_REPLAYS => Action::PassOn,
        Grant::None | Grant::ApiKey if is_not_found => Action::PassOn,
        Grant::None => Action::TryNext,
        Grant::ApiKey => as_the_probe_says,

        // Polling a forbidden call must not renew a package or transfer token each time.
        grant if grant.needs_id() && facts.renewal_was_useless => Action::PassOn,
        // A wrong file id must neither spend a link's session nor create a link.
        _ if is_link && is_not_found && facts.probe.is_none() => Action::Probe,
        _ if is_link && is_not_found && facts.probe == Some(Probe::Works) => Action::PassOn,

        // MASV gives these once, so renewing one ends in an error that says so.
        Grant::Portal | Grant::ClientTransfer if is_unauthorized || facts.is_expired => {
            Action::Renew
        }
        Grant::Portal | Grant::ClientTransfer => Action::TryNext,

        _ if is_young || (facts.is_fresh && !may_renew_again) => Action::TryNext,
        // A 404 is too common to be worth a login, and so is any refusal after a login has not helped.
        Grant::Login if is_not_found || facts.renewal_was_useless => as_the_probe_says,
        _ if facts.is_fresh => as_the_probe_says,
        _ => Action::Renew,
    }
}

#[cfg(test)]
mod tests {
    use super::Action::{PassOn, Renew, TryNext};
    use super::Grant::{
        ApiKey, ClientLink, ClientTransfer, Login, Management, OwnLink, Portal, Transfer,
    };
    use super::*;

    /// An hour-old live token at its call's first refusal, changed by `words`.
    fn facts(grant: Grant, status: u16, words: &str) -> Facts {
        let has = |word| words.split(' ').any(|given| given == word);
        let probes = [
            ("works", Probe::Works),
            ("refused", Probe::Refused),
            ("inconclusive", Probe::Inconclusive),
        ];
        Facts {
            status: StatusCode::from_u16(status).unwrap(),
            grant,
            age: Duration::from_secs(if has("young") || has("fresh") {
                1
            } else {
                3600
            }),
            is_expired: has("expired"),
            is_fresh: has("fresh"),
            replays: words
                .split(' ')
                .find_map(|word| word.parse().ok())
                .unwrap_or(0),
            renewal_was_useless: has("useless"),
            probe: probes
                .into_iter()
                .find(|(word, _)| has(word))
                .map(|(_, probe)| probe),
        }
    }

    #[test]
    fn the_policy() {
        for (grant, status, words, action) in [
            (Grant::None, 401, "", TryNext),
            (Grant::None, 404, "", PassOn),
            (ApiKey, 404, "", PassOn),
            (ApiKey, 403, "", Action::Probe),
            (ApiKey, 403, "works", TryNext),
            (ApiKey, 403, "inconclusive", TryNext),
            (ApiKey, 401, "refused", Renew),
            (Login, 401, "young", Renew),
            (Login, 403, "", Renew),
            (Login, 403, "young", TryNext),
            (Login, 404, "", Action::Probe),
            (Login, 404, "works", TryNext),
            (Login, 404, "refused", Renew),
            (Login, 401, "useless", Action::Probe),
            (Login, 401, "useless refused", Renew),
            (Management, 401, "young", Renew),
            (Management, 403, "", Renew),
            (Management, 404, "", Renew),
            (Management, 403, "young", TryNext),
            (Management, 401, "useless", PassOn),
            (Management, 403, "fresh 1", TryNext),
            (Management, 401, "fresh 1", Action::Probe),
            (Management, 401, "fresh 1 works", TryNext),
            (Management, 401, "fresh 2 refused", Renew),
            (Management, 401, "fresh 3 refused", TryNext),
            (Transfer, 401, "5", PassOn),
            (ClientLink, 404, "", Action::Probe),
            (ClientLink, 404, "works", PassOn),
            (ClientLink, 404, "inconclusive", Renew),
            (ClientLink, 403, "young", TryNext),
            (OwnLink, 403, "young", Renew),
            (Portal, 401, "", Renew),
            (Portal, 403, "", TryNext),
            (ClientTransfer, 403, "expired", Renew),
        ] {
            assert_eq!(
                decide(&facts(grant, status, words)),
                action,
                "{grant:?} {status} {words}"
            );
        }
    }
}
