//! Checks every decision of the state machine against a table of all cases.

use super::*;

/// Lists the expected action for every case. Each case must match exactly one row. A cell lists the
/// values that it matches, and `*` matches all values.
const TABLE: &str = "
    purpose        stage                           owner     finalize call     package at MASV                            action
    Continue       New,Creating                    *         *                 *                                          Begin
    Continue       Mailing,Delivered               *         *                 *                                          Replay
    Continue       Filling,Finalizing              Client    *                 *                                          Fill
    Continue       Abandoned                       Client    *                 *                                          RemoveOwnFiles
    Continue       Filling,Finalizing,Abandoned    Delivery  *                 Finalized                                  Replay
    Continue       Filling                         Delivery  NotSent,Lapsed    Open,Unknown,OutOfReach                    Fill
    Continue       Filling                         Delivery  MayArrive         Open,Unknown,OutOfReach                    Verify
    Continue       Filling                         Delivery  *                 Expired,Deleted                            Begin
    Continue       Finalizing                      Delivery  NotSent,Lapsed    Open                                       Fill
    Continue       Finalizing                      Delivery  MayArrive         Open                                       Verify
    Continue       Finalizing                      Delivery  *                 Expired,Deleted,Unknown,OutOfReach         KeepAndReport
    Continue       Abandoned                       Delivery  NotSent           Open,OutOfReach                            DeletePackage
    Continue       Abandoned                       Delivery  MayArrive,Lapsed  Open,OutOfReach                            KeepAndReport
    Continue       Abandoned                       Delivery  *                 Expired,Deleted,Unknown                    Begin
    Deliver        New,Creating                    *         *                 *                                          KeepAndReport
    Deliver        Mailing                         *         *                 *                                          Mail
    Deliver        Delivered                       *         *                 *                                          Finish
    Deliver        Filling,Finalizing,Abandoned    Client    *                 *                                          Finish
    Deliver        Filling,Finalizing,Abandoned    Delivery  *                 Finalized                                  Mail
    Deliver        Filling,Finalizing,Abandoned    Delivery  *                 Expired,Deleted                            KeepAndReport
    Deliver        Filling                         Delivery  *                 Open,Unknown,OutOfReach                    Finalize
    Deliver        Finalizing                      Delivery  *                 Open                                       Finalize
    Deliver        Finalizing                      Delivery  *                 Unknown,OutOfReach                         KeepAndReport
    Deliver        Abandoned                       Delivery  *                 Open,Unknown,OutOfReach                    KeepAndReport
    Cancel         New,Creating                    *         *                 *                                          Forget
    Cancel         Mailing,Delivered               *         *                 *                                          KeepDelivered
    Cancel         Filling,Finalizing,Abandoned    Client    *                 *                                          RemoveOwnFiles
    Cancel         Filling,Finalizing,Abandoned    Delivery  *                 Finalized                                  KeepDelivered
    Cancel         Finalizing                      Delivery  *                 Open,Expired,Deleted,Unknown,OutOfReach    KeepAndReport
    Cancel         Filling,Abandoned               Delivery  NotSent           Open,OutOfReach                            DeletePackage
    Cancel         Filling,Abandoned               Delivery  MayArrive,Lapsed  Open,OutOfReach                            KeepAndReport
    Cancel         Filling,Abandoned               Delivery  *                 Expired,Deleted                            Forget
    Cancel         Filling,Abandoned               Delivery  *                 Unknown                                    TryLater
    Abandon,Sweep  New,Creating,Mailing,Delivered  *         *                 *                                          Forget
    Abandon        Filling,Finalizing,Abandoned    Client    *                 *                                          RemoveOwnFiles
    Sweep          Abandoned                       Client    *                 *                                          RemoveOwnFiles
    Sweep          Filling,Finalizing              Client    *                 *                                          RemoveUnfinishedFiles
    Abandon        Finalizing                      Delivery  *                 *                                          KeepAndReport
    Sweep          Finalizing                      Delivery  *                 Open,Unknown,OutOfReach                    KeepAndReport
    Sweep          Finalizing                      Delivery  *                 Finalized,Expired,Deleted                  Forget
    Abandon,Sweep  Filling,Abandoned               Delivery  NotSent           Open,OutOfReach                            DeletePackage
    Abandon,Sweep  Filling,Abandoned               Delivery  MayArrive,Lapsed  Open,OutOfReach                            KeepAndReport
    Abandon,Sweep  Filling,Abandoned               Delivery  *                 Finalized,Expired,Deleted                  Forget
    Abandon,Sweep  Filling,Abandoned               Delivery  *                 Unknown                                    TryLater
";

fn all_situations() -> Vec<Situation> {
    let purposes = [
        Purpose::Continue,
        Purpose::Deliver,
        Purpose::Abandon,
        Purpose::Cancel,
        Purpose::Sweep,
    ];
    let stages = [
        Stage::New,
        Stage::Creating(1.0),
        Stage::Filling,
        Stage::Finalizing,
        Stage::Mailing(1),
        Stage::Delivered,
        Stage::Abandoned,
    ];
    let mut situations = Vec::new();
    for purpose in purposes {
        for stage in stages {
            for owner in [PackageOwner::Delivery, PackageOwner::Client] {
                for finalize in [
                    FinalizeCall::NotSent,
                    FinalizeCall::MayArrive,
                    FinalizeCall::Lapsed,
                ] {
                    situations.push(Situation {
                        stage,
                        owner,
                        finalize,
                        purpose,
                    });
                }
            }
        }
    }
    situations
}

/// Returns a variant's name, without its fields.
fn name(variant: impl std::fmt::Debug) -> String {
    let text = format!("{variant:?}");
    text.split('(').next().unwrap().to_owned()
}

/// Returns the action of each row that matches `case`.
fn actions_in_table(case: &[String]) -> Vec<&'static str> {
    let matches =
        |cell: &str, value: &String| cell == "*" || cell.split(',').any(|listed| listed == value);
    let mut actions = Vec::new();
    for row in TABLE.trim().lines().skip(1) {
        let cells: Vec<&str> = row.split_whitespace().collect();
        if cells
            .iter()
            .zip(case)
            .all(|(cell, value)| matches(cell, value))
        {
            actions.push(cells[case.len()]);
        }
    }
    actions
}

#[test]
fn every_case_is_decided_as_its_one_row_says() {
    for situation in all_situations() {
        for seen in PackageState::ALL {
            let case = [
                name(situation.purpose),
                name(situation.stage),
                name(situation.owner),
                name(situation.finalize),
                name(seen),
            ];
            assert_eq!(
                actions_in_table(&case),
                [name(next(situation, seen))],
                "{case:?}"
            );
        }
    }
}

#[test]
fn masv_is_asked_before_every_deletion_and_never_for_a_replay_of_a_delivered_key() {
    for situation in all_situations() {
        let action = situation.action_in_any_state();
        assert_ne!(action, Some(Action::DeletePackage), "{situation:?}");
        if situation.stage == Stage::Delivered {
            assert!(action.is_some(), "{situation:?}");
        }
    }
}
