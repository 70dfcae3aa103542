//! Every decision about a delivery's stage. Nothing here does I/O or reads a clock.

#[cfg(test)]
mod tests;

use serde::{Deserialize, Serialize};

use crate::masv::PackageState;

/// How far a delivery has come. A stage that names a call is recorded before that call is sent.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum Stage {
    /// The delivery has no package.
    #[default]
    New,
    /// MASV was asked for a package at this Unix time.
    Creating(f64),
    Filling,
    /// The package has all its files, and MASV may have been asked to finalize it.
    Finalizing,
    /// The package is finalized, and this many recipients of a protected link have their mail. The next recipient may
    /// have been mailed too, if the proxy stopped before it recorded that.
    Mailing(usize),
    Delivered,
    /// What the delivery added is being removed. A deletion may still arrive at MASV, so nothing may be built on it.
    Abandoned,
}

/// Who created the package.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Owner {
    Delivery,
    /// The client made it, and the delivery only adds files to it.
    Client,
}

/// What is known of the calls to finalize the package.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum FinalizeCall {
    /// None was sent, or each is known to have had no effect.
    NotSent,
    /// The outcome of one is not known, and it could still take effect.
    MayArrive,
    /// The outcome of one is not known, but it is too old to take effect now.
    Lapsed,
}

/// Why the next step is asked for.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Purpose {
    /// A request has a body that is still unread.
    Continue,
    /// The package is known to hold exactly the files of the request's body.
    Deliver,
    /// A request has failed, and no repeat can continue it.
    Abandon,
    /// The record is due for the sweep.
    Sweep,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Action {
    /// Create a package, or start on the one that the request names.
    Begin,
    /// Make the package hold exactly the files of the body.
    Fill,
    /// Compare the body with the package, which must not change just now. Another body has to wait.
    Verify,
    /// Compare the body with what was delivered. Another body is refused.
    Replay,
    Finalize,
    /// Mail the recipients who have no mail yet, and then finish.
    Mail,
    /// Record the delivery, and answer with the receipt.
    Finish,
    DeletePackage,
    RemoveOwnFiles,
    /// Remove only the half-written files. The package's owner may have come to rely on the others.
    RemoveUnfinishedFiles,
    /// Change nothing at MASV, and say that the outcome is not known.
    KeepAndReport,
    /// Change nothing at MASV, and let a later sweep decide.
    TryLater,
    /// Change nothing at MASV, and drop the record.
    Forget,
}

/// All that a decision rests on, apart from what MASV shows.
#[derive(Clone, Copy, Debug)]
pub struct Situation {
    pub stage: Stage,
    pub owner: Owner,
    pub finalize: FinalizeCall,
    pub purpose: Purpose,
}

/// Returns what to do next with a delivery, from what is recorded and what MASV shows.
///
/// `seen` must have been read after `situation.finalize` was judged. Otherwise a call could arrive between the two.
pub fn next(situation: Situation, seen: PackageState) -> Action {
    use Action::*;
    use FinalizeCall::{Lapsed, MayArrive, NotSent};
    use Owner::{Client, Delivery};
    use PackageState::{Deleted, Expired, Finalized, Open, OutOfReach, Unknown};
    use Purpose::{Abandon, Continue, Deliver, Sweep};
    use Stage::{Abandoned, Creating, Delivered, Filling, Finalizing, Mailing, New};

    let Situation {
        stage,
        owner,
        finalize,
        purpose,
    } = situation;
    let fill_unless_frozen = match finalize {
        NotSent | Lapsed => Fill,
        MayArrive => Verify,
    };
    let delete_unless_asked_to_finalize = match finalize {
        NotSent => DeletePackage,
        MayArrive | Lapsed => KeepAndReport,
    };

    match (purpose, stage, owner) {
        (Continue, New | Creating(_), Delivery | Client) => Begin,
        (Continue, Mailing(_) | Delivered, Delivery | Client) => Replay,
        (Continue, Filling | Finalizing, Client) => Fill,
        (Continue, Abandoned, Client) => RemoveOwnFiles,
        (Continue, Filling, Delivery) => match seen {
            Open | Unknown | OutOfReach => fill_unless_frozen,
            // Someone has finalized it by hand.
            Finalized => Replay,
            Expired | Deleted => Begin,
        },
        (Continue, Finalizing, Delivery) => match seen {
            Open => fill_unless_frozen,
            Finalized => Replay,
            // A package that is gone may have been mailed first, so a new one could be the second.
            Expired | Deleted | Unknown | OutOfReach => KeepAndReport,
        },
        (Continue, Abandoned, Delivery) => match seen {
            Open | OutOfReach => delete_unless_asked_to_finalize,
            Finalized => Replay,
            Expired | Deleted | Unknown => Begin,
        },

        (Deliver, New | Creating(_), Delivery | Client) => KeepAndReport,
        (Deliver, Mailing(_), Delivery | Client) => Mail,
        (Deliver, Delivered, Delivery | Client) => Finish,
        // A package that the client created stays open.
        (Deliver, Filling | Finalizing | Abandoned, Client) => Finish,
        (Deliver, Filling, Delivery) => match seen {
            Open | Unknown | OutOfReach => Finalize,
            Finalized => Mail,
            Expired | Deleted => KeepAndReport,
        },
        (Deliver, Finalizing, Delivery) => match seen {
            Open => Finalize,
            Finalized => Mail,
            Expired | Deleted | Unknown | OutOfReach => KeepAndReport,
        },
        (Deliver, Abandoned, Delivery) => match seen {
            Finalized => Mail,
            Open | Expired | Deleted | Unknown | OutOfReach => KeepAndReport,
        },

        (Abandon | Sweep, New | Creating(_) | Mailing(_) | Delivered, Delivery | Client) => Forget,
        (Abandon, Filling | Finalizing, Client) | (Abandon | Sweep, Abandoned, Client) => {
            RemoveOwnFiles
        }
        (Sweep, Filling | Finalizing, Client) => RemoveUnfinishedFiles,
        (Abandon, Finalizing, Delivery) => KeepAndReport,
        (Sweep, Finalizing, Delivery) => match seen {
            Finalized | Expired | Deleted => Forget,
            Open | Unknown | OutOfReach => KeepAndReport,
        },
        (Abandon | Sweep, Filling | Abandoned, Delivery) => match seen {
            // Out of reach, the proxy has only the token for uploading, and MASV lets that delete nothing but a draft.
            Open | OutOfReach => delete_unless_asked_to_finalize,
            // An expired package may have been finalized by hand.
            Finalized | Expired | Deleted => Forget,
            Unknown => TryLater,
        },
    }
}

impl Situation {
    /// Returns the action if it is the same whatever MASV shows, so that MASV need not be asked.
    pub fn action_in_any_state(self) -> Option<Action> {
        let action = next(self, PackageState::Open);
        let is_same = PackageState::ALL
            .iter()
            .all(|seen| next(self, *seen) == action);
        is_same.then_some(action)
    }
}

impl Stage {
    /// Whether nothing has been done, so that the record is of no use and the key is free for another request.
    pub fn is_blank(self) -> bool {
        self == Self::New
    }

    /// Whether files are being added, so that other uploads must keep off their paths.
    pub fn is_adding_files(self) -> bool {
        self == Self::Filling
    }

    /// Whether the stage is recorded for a call that cannot be undone.
    pub fn announces_irreversible_call(self) -> bool {
        matches!(self, Self::Finalizing | Self::Mailing(_))
    }

    /// Whether the sweep need not wait for the key to expire.
    pub fn is_swept_at_once(self) -> bool {
        self == Self::Abandoned
    }
}
