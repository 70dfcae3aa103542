//! Makes every decision about a delivery's stage. Nothing here does I/O or reads a clock.
//!
//! The driver (`driver.rs`) calls [`next`], carries out the [`Action`], and asks again. The *body*
//! is the body of the upload request, which holds the files. A *repeat* is a later request with the
//! same `Idempotency-Key` (the *key*).

#[cfg(test)]
mod tests;

use serde::{Deserialize, Serialize};

use crate::masv::PackageState;

/// Says how far a delivery has come. A stage that stands for a call to MASV, such as `Finalizing`,
/// is recorded before that call is sent.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum Stage {
    /// The delivery has no package.
    #[default]
    New,
    /// MASV was asked for a package at this Unix time.
    Creating(f64),
    /// Files are being added to the package.
    Filling,
    /// The package has all its files, and MASV may have been asked to finalize it.
    Finalizing,
    /// The package is finalized, and the proxy is mailing a password-protected link to each
    /// recipient. The number counts the recipients who have been mailed. The next recipient may
    /// have been mailed too, if the proxy stopped before recording that mail.
    Mailing(usize),
    Delivered,
    /// What the delivery added is being removed. A deletion may still arrive at MASV, so no request
    /// may continue from those files.
    Abandoned,
}

/// Says who created the package.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum PackageOwner {
    /// The delivery created the package, and also finalizes or deletes it.
    Delivery,
    /// The client created the package, and the delivery only adds files to it.
    Client,
}

/// Says what is known of the calls to finalize the package.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum FinalizeCall {
    /// No call was sent, or every call is known to have had no effect.
    NotSent,
    /// The outcome of a call is not known, and the call could still take effect.
    MayArrive,
    /// The outcome of a call is not known, but the call is too old to take effect now.
    Lapsed,
}

/// Says why the driver asks for the next step.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Purpose {
    /// A request, whether the first or a repeat, is about to read its body.
    Continue,
    /// The package is known to hold exactly the files of the request's body.
    Deliver,
    /// A request has failed, and no repeat can continue it.
    Abandon,
    /// The client has asked to delete the delivery.
    Cancel,
    /// The sweep, which cleans up after interrupted uploads, has found that the delivery's record
    /// is due for clean-up.
    Sweep,
}

/// Tells the driver what to do next.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Action {
    /// Create a package, or start on the package that the request names.
    Begin,
    /// Make the package hold exactly the files of the body.
    Fill,
    /// Compare the body with the package, and change nothing, because an earlier call to finalize
    /// the package may still arrive. A request with other files has to try again later.
    Verify,
    /// Compare the body with what was delivered, in order to answer with the same receipt again. A
    /// request with other files is refused.
    Replay,
    Finalize,
    /// Mail the recipients who have not been mailed yet, and then finish.
    Mail,
    /// Record the delivery, and answer with the receipt.
    Finish,
    DeletePackage,
    /// Remove everything that the delivery has added to the client's package.
    RemoveOwnFiles,
    /// Remove only the half-written files. The client, which owns the package, may already rely on
    /// the complete files.
    RemoveUnfinishedFiles,
    /// Change nothing at MASV, and say that the outcome is not known.
    KeepAndReport,
    /// Change nothing, and say that the files have been handed over already.
    KeepDelivered,
    /// Change nothing at MASV, and let a later sweep or request decide.
    TryLater,
    /// Change nothing at MASV, and drop the record.
    Forget,
}

/// Holds everything that a decision depends on, apart from the package's state at MASV.
#[derive(Clone, Copy, Debug)]
pub struct Situation {
    pub stage: Stage,
    pub owner: PackageOwner,
    /// Says whether an earlier call may have finalized the package, or may still do so.
    pub finalize: FinalizeCall,
    pub purpose: Purpose,
}

/// Returns what to do next with a delivery, from what is recorded (`situation`) and from the
/// package's state at MASV (`seen`).
///
/// Two values of `seen` mean that the state is hidden. With `Unknown`, MASV may show the state
/// later. With `OutOfReach`, it never will, because the package is on another account's portal.
///
/// The caller must determine `situation.finalize` first, and read `seen` from MASV afterwards. In
/// the other order, a call could finalize the package and lapse between the two steps. The package
/// would then seem open, with no call under way, and its files could be changed.
pub fn next(situation: Situation, seen: PackageState) -> Action {
    use Action::*;
    use FinalizeCall::{Lapsed, MayArrive, NotSent};
    use PackageOwner::{Client, Delivery};
    use PackageState::{Deleted, Expired, Finalized, Open, OutOfReach, Unknown};
    use Purpose::{Abandon, Cancel, Continue, Deliver, Sweep};
    use Stage::{Abandoned, Creating, Delivered, Filling, Finalizing, Mailing, New};

    let Situation {
        stage,
        owner,
        finalize,
        purpose,
    } = situation;
    // The files must not change while a call to finalize them may still arrive.
    let fill_unless_call_may_arrive = match finalize {
        NotSent | Lapsed => Fill,
        MayArrive => Verify,
    };
    // A package is never deleted once a call to finalize it may have been sent, because the
    // recipients may have been mailed.
    let delete_unless_asked_to_finalize = match finalize {
        NotSent => DeletePackage,
        MayArrive | Lapsed => KeepAndReport,
    };

    match (purpose, stage, owner) {
        (Continue, New | Creating(_), Delivery | Client) => Begin,
        (Continue, Mailing(_) | Delivered, Delivery | Client) => Replay,
        (Continue, Filling | Finalizing, Client) => Fill,
        // An interrupted clean-up is finished first, and the request then begins anew.
        (Continue, Abandoned, Client) => RemoveOwnFiles,
        (Continue, Filling, Delivery) => match seen {
            Open | Unknown | OutOfReach => fill_unless_call_may_arrive,
            // Someone has finalized the package outside this delivery.
            Finalized => Replay,
            // The package is gone and the proxy has not finalized it, so a new package can replace
            // it.
            Expired | Deleted => Begin,
        },
        (Continue, Finalizing, Delivery) => match seen {
            Open => fill_unless_call_may_arrive,
            Finalized => Replay,
            // The call may have finalized the package, even if the package is gone by now. The
            // recipients would then have been mailed, and a new package would be a second delivery.
            Expired | Deleted | Unknown | OutOfReach => KeepAndReport,
        },
        // An interrupted deletion is finished first, if the package is still there. The abandoned
        // package is never filled again, because that deletion may still arrive.
        (Continue, Abandoned, Delivery) => match seen {
            Open | OutOfReach => delete_unless_asked_to_finalize,
            Finalized => Replay,
            Expired | Deleted | Unknown => Begin,
        },

        // A delivery with no package has nothing to deliver, so the driver never asks with
        // `Deliver` in these stages.
        (Deliver, New | Creating(_), Delivery | Client) => KeepAndReport,
        (Deliver, Mailing(_), Delivery | Client) => Mail,
        (Deliver, Delivered, Delivery | Client) => Finish,
        // A package that the client created stays open.
        (Deliver, Filling | Finalizing | Abandoned, Client) => Finish,
        (Deliver, Filling, Delivery) => match seen {
            // `Filling` comes before the call to finalize, so a package whose state is hidden
            // counts as open.
            Open | Unknown | OutOfReach => Finalize,
            Finalized => Mail,
            Expired | Deleted => KeepAndReport,
        },
        // The call to finalize may have been sent already, so it is repeated only if MASV shows an
        // open package.
        (Deliver, Finalizing, Delivery) => match seen {
            Open => Finalize,
            Finalized => Mail,
            Expired | Deleted | Unknown | OutOfReach => KeepAndReport,
        },
        // A deletion may still arrive, so the proxy does not finalize an abandoned package.
        (Deliver, Abandoned, Delivery) => match seen {
            Finalized => Mail,
            Open | Expired | Deleted | Unknown | OutOfReach => KeepAndReport,
        },

        // A cancelled delivery loses its record, which frees its key. So the record is kept
        // wherever the files may have been handed over, or else a repeat would deliver them twice.
        (Cancel, New | Creating(_), Delivery | Client) => Forget,
        (Cancel, Mailing(_) | Delivered, Delivery | Client) => KeepDelivered,
        (Cancel, Filling | Finalizing | Abandoned, Client) => RemoveOwnFiles,
        (Cancel, Finalizing, Delivery) => match seen {
            Finalized => KeepDelivered,
            Open | Expired | Deleted | Unknown | OutOfReach => KeepAndReport,
        },
        (Cancel, Filling | Abandoned, Delivery) => match seen {
            Open | OutOfReach => delete_unless_asked_to_finalize,
            Finalized => KeepDelivered,
            Expired | Deleted => Forget,
            Unknown => TryLater,
        },

        // The delivery either has no known package or has already handed its files over, so nothing
        // is to be removed.
        (Abandon | Sweep, New | Creating(_) | Mailing(_) | Delivered, Delivery | Client) => Forget,
        (Abandon, Filling | Finalizing, Client) | (Abandon | Sweep, Abandoned, Client) => {
            RemoveOwnFiles
        }
        (Sweep, Filling | Finalizing, Client) => RemoveUnfinishedFiles,
        // In the stage `Finalizing`, the recipients may have been mailed, so the package is never
        // deleted.
        (Abandon, Finalizing, Delivery) => KeepAndReport,
        (Sweep, Finalizing, Delivery) => match seen {
            Finalized | Expired | Deleted => Forget,
            Open | Unknown | OutOfReach => KeepAndReport,
        },
        (Abandon | Sweep, Filling | Abandoned, Delivery) => match seen {
            // Deleting is safe even for `OutOfReach`. On another account's portal, the proxy has
            // only the package's upload token, and MASV does not let that token delete a finalized
            // package.
            Open | OutOfReach => delete_unless_asked_to_finalize,
            // An expired package is not deleted, because someone may have finalized it outside this
            // delivery before it expired.
            Finalized | Expired | Deleted => Forget,
            Unknown => TryLater,
        },
    }
}

impl Situation {
    /// Returns the action if it is the same for every state of the package, so that MASV need not
    /// be asked. Returns `None` if the action depends on the state.
    pub fn action_in_any_state(self) -> Option<Action> {
        let action = next(self, PackageState::Open);
        let is_same = PackageState::ALL
            .iter()
            .all(|seen| next(self, *seen) == action);
        is_same.then_some(action)
    }
}

impl Stage {
    /// Returns whether nothing has been done yet. The record is then of no use, and the key is free
    /// for another request.
    pub fn is_blank(self) -> bool {
        self == Self::New
    }

    /// Returns whether files are being added, so that other uploads must not use their paths.
    pub fn is_adding_files(self) -> bool {
        self == Self::Filling
    }

    /// Returns whether the stage stands for a call that can mail recipients, which cannot be
    /// undone.
    pub fn announces_irreversible_call(self) -> bool {
        matches!(self, Self::Finalizing | Self::Mailing(_))
    }

    /// Returns whether the sweep may clean up without waiting for the key to expire.
    pub fn is_swept_at_once(self) -> bool {
        self == Self::Abandoned
    }
}
