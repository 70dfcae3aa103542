//! Decides what to do when MASV refuses a call.
//!
//! A *refusal* is a 401, a 403 or a 404. It can mean that the token has died, or that the call is
//! forbidden whatever the token. The policy, [`decide`], is a pure function from the facts of a
//! refusal to an action. When the facts are not enough, the policy asks for a *probe*, which is a
//! cheap call that any working token of that kind may make.
//!
//! A token is *young* for a short time after it arrives.
//!
//! A *grant* ([`Grant`]) is a way to obtain a token. A route accepts a list of grants, and the
//! *next grant* is the next in that list.

use std::time::Duration;

use futures_util::{FutureExt, StreamExt};
use http::{Response, StatusCode};

use super::key::Grant;
use crate::upstream::ReplyBody;

/// Sets how long a token counts as young. A young token cannot have expired, so a 403 or a 404 is
/// usually blamed on the call. A 401 is still blamed on the token, which may have been revoked.
const TOO_YOUNG_TO_EXPIRE: Duration = Duration::from_secs(2);
/// Repeated 401s can renew a call's token several times, but only up to this many replays.
const STOP_RENEWING_AFTER_REPLAYS: u8 = 3;
/// Limits all replays of one call, whether with a renewed token or with another kind of token.
const MAX_REPLAYS: u8 = 5;
/// Limits how many frames are read from a discarded reply. A connection can be reused only if the
/// body has been read to its end.
const MAX_DRAINED_FRAMES: usize = 4;

/// Returns whether the status may mean a bad token. It is not known which of these three statuses
/// MASV uses for a bad token.
pub fn may_mean_bad_token(status: StatusCode) -> bool {
    matches!(status.as_u16(), 401 | 403 | 404)
}

/// Gives the retry loop a common view of MASV's replies, both to clients' calls and to the broker's
/// own calls.
pub trait Refusable: Sized {
    fn status(&self) -> StatusCode;

    /// Returns whether a bad credential may have caused this reply.
    fn may_blame_credential(&self) -> bool {
        may_mean_bad_token(self.status())
    }

    /// Disposes of the reply, because the call is about to be replayed.
    fn discard(self) {}
}

impl Refusable for Response<ReplyBody> {
    fn status(&self) -> StatusCode {
        Response::status(self)
    }

    /// Reads what has arrived of the body, without waiting. If that is the whole body, the
    /// connection can be reused.
    fn discard(self) {
        if let Some(rest) = self.into_body().rest {
            // Counting the frames consumes them. `now_or_never` stops at the first frame that has
            // not arrived yet.
            let drain = rest.take(MAX_DRAINED_FRAMES).count();
            drain.now_or_never();
        }
    }
}

/// Gives the result of a probe, which tests whether MASV still accepts a token.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Probe {
    Works,
    Refused,
    Inconclusive,
}

/// Describes a refusal and the token that was refused.
#[derive(Clone, Copy, Debug)]
pub struct RefusalFacts {
    /// Holds the reply's status, for which [`may_mean_bad_token`] is true.
    pub status: StatusCode,
    pub grant: Grant,
    /// Holds the token's age. A token from the store has an unknown age, given as `Duration::MAX`.
    pub age: Duration,
    pub is_expired: bool,
    /// Is true if the proxy began to fetch this token after the call's first refusal.
    pub was_renewed_for_this_call: bool,
    /// Counts how many times the call has been replayed so far.
    pub replays: u8,
    /// Is true if a recent renewal did not end the refusals. For a user token, a renewal for any
    /// request counts. For other tokens, only a renewal for an identical request counts.
    pub renewal_was_useless: bool,
    /// Is `None` until the token has been probed.
    pub probe: Option<Probe>,
}

/// Tells the retry loop what to do about a refusal.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Action {
    /// Pass MASV's reply on to the client.
    PassOn,
    /// Probe the token, and decide again.
    Probe,
    /// Blame the token. Replay the call with a new token of the same grant, or else with the next
    /// grant.
    Renew,
    /// Keep the token. Replay the call with the next grant that the route accepts, if there is one.
    TryNext,
}

/// Returns what to do about a refusal. The first rule that matches applies.
pub fn decide(facts: &RefusalFacts) -> Action {
    if facts.replays >= MAX_REPLAYS {
        return Action::PassOn;
    }
    let is_unauthorized = facts.status == StatusCode::UNAUTHORIZED;
    let is_not_found = facts.status == StatusCode::NOT_FOUND;
    match facts.grant {
        // The call had no credential, or an API key, which does not expire. So a 404 really means
        // "not found".
        Grant::None | Grant::ApiKey if is_not_found => Action::PassOn,
        // The call may work with a credential.
        Grant::None => Action::TryNext,
        // The API key is blamed only if a probe is refused too, because the call itself may be
        // forbidden.
        Grant::ApiKey => renew_if_probe_refused(facts.probe),

        // An identical request has just been refused after all its replays, so neither a renewal
        // nor the next grant would help. Without this rule, a client that polls a forbidden call
        // would cause a renewal each time.
        grant if grant.is_for_package_or_transfer() && facts.renewal_was_useless => Action::PassOn,

        // The read token of a link is probed before it is renewed, because a 404 may just mean a
        // wrong file id. A renewal spends one of the link's download sessions, or even creates a
        // link.
        Grant::ClientLink | Grant::OwnLink if is_not_found => match facts.probe {
            None => Action::Probe,
            // The token works, so the file does not exist. No other grant would find the file.
            Some(Probe::Works) => Action::PassOn,
            Some(Probe::Refused | Probe::Inconclusive) => decide_for_renewable(facts),
        },

        // MASV gives the tokens of these two grants only once, so they cannot be renewed. `Renew`
        // is returned only for its error. If no other grant has a token, the client is told that
        // this token has died, instead of getting MASV's bare refusal.
        Grant::Portal | Grant::ClientTransfer if is_unauthorized || facts.is_expired => {
            Action::Renew
        }
        // After a 403 or a 404, a token that has not expired may still work, so it is kept.
        Grant::Portal | Grant::ClientTransfer => Action::TryNext,

        Grant::Login | Grant::ClientLink | Grant::OwnLink | Grant::Management | Grant::Transfer => {
            decide_for_renewable(facts)
        }
    }
}

/// Returns what to do about the refusal of a token that the proxy can renew.
fn decide_for_renewable(facts: &RefusalFacts) -> Action {
    let is_unauthorized = facts.status == StatusCode::UNAUTHORIZED;
    let is_not_found = facts.status == StatusCode::NOT_FOUND;

    // A young token is not to blame for a 403 or a 404. But a link can reach its download limit at
    // any moment. If the link is the proxy's own, a renewal then helps, because it creates a new
    // link.
    let is_young = facts.age < TOO_YOUNG_TO_EXPIRE;
    let is_suspect_even_if_young = is_unauthorized || facts.grant == Grant::OwnLink;
    if is_young && !is_suspect_even_if_young {
        return Action::TryNext;
    }
    // The token has just been renewed for this call. Only a 401 justifies another renewal.
    if facts.was_renewed_for_this_call {
        return if is_unauthorized && facts.replays < STOP_RENEWING_AFTER_REPLAYS {
            renew_if_probe_refused(facts.probe)
        } else {
            Action::TryNext
        };
    }
    // A user token is probed first in two cases where a new login would probably be wasted: after a
    // 404, which is very common, and if a recent login did not help.
    if facts.grant == Grant::Login && (is_not_found || facts.renewal_was_useless) {
        return renew_if_probe_refused(facts.probe);
    }
    Action::Renew
}

/// Asks for a probe if none has been made. After the probe, renews the token only if MASV has
/// refused the probe too.
fn renew_if_probe_refused(probe: Option<Probe>) -> Action {
    match probe {
        None => Action::Probe,
        Some(Probe::Refused) => Action::Renew,
        Some(Probe::Works | Probe::Inconclusive) => Action::TryNext,
    }
}

#[cfg(test)]
mod tests {
    use super::Action::{PassOn, Renew, TryNext};
    use super::Grant::{
        ApiKey, ClientLink, ClientTransfer, Login, Management, OwnLink, Portal, Transfer,
    };
    use super::*;

    /// Returns the facts of a first refusal of a live token that is an hour old.
    ///
    /// Each word in `words` changes one fact. A number among them sets the count of replays.
    fn facts(grant: Grant, status: u16, words: &str) -> RefusalFacts {
        let has = |word| words.split(' ').any(|given| given == word);
        let probes = [
            ("works", Probe::Works),
            ("refused", Probe::Refused),
            ("inconclusive", Probe::Inconclusive),
        ];
        RefusalFacts {
            status: StatusCode::from_u16(status).unwrap(),
            grant,
            age: Duration::from_secs(if has("young") || has("fresh") {
                1
            } else {
                3600
            }),
            is_expired: has("expired"),
            was_renewed_for_this_call: has("fresh"),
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
