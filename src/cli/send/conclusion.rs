//! Does what is left once every due file is in a package, and collects what has to be reported.

use super::context::RunContext;
use super::error::Attempt;
use super::options::{Destination, Scope};
use super::order::Order;
use super::report::{Finalizing, Outcome};
use super::{calls, earlier};
use crate::masv::{Call, PackageState};

/// Checks on a repeat's package, finds the links to print, and carries out `--finalize`.
pub async fn conclude(run: &mut RunContext, order: &Order) -> Attempt<Outcome> {
    let deliveries = run.ledger.deliveries();
    let last = deliveries.last();
    let is_by_this_run = last.is_some_and(|last| run.uploaded_key.as_ref() == Some(&last.key));
    let reported = deliveries
        .iter()
        .take_while(|delivery| delivery.is_reported);
    let mut first_to_report = reported.count();
    if let Some(last) = last
        && order.scope == Scope::AllFiles
        && !is_by_this_run
    {
        // A repeat reports the last delivery once more.
        first_to_report = first_to_report.min(deliveries.len() - 1);
        if let Err(error) = earlier::require_still_there(run, last).await {
            run.ledger.note_reported();
            return Err(error.into());
        }
        earlier::renew_key(run, last).await?;
    }
    for index in first_to_report..run.ledger.deliveries().len() {
        let delivery = &run.ledger.deliveries()[index];
        if delivery.options.gives_link() && delivery.receipt.link.is_none() {
            let link = earlier::find_link(run, delivery).await?;
            run.ledger.set_link(index, link);
        }
    }
    let finalizing = match &order.options.destination {
        Destination::Package { id } if order.wants_finalize => finalize(run, id).await?,
        Destination::Package { .. } => Finalizing::LeftOpen,
        _ if is_by_this_run => Finalizing::ByThisRun,
        _ => Finalizing::Earlier,
    };
    Ok(Outcome {
        deliveries: run.ledger.deliveries()[first_to_report..].to_vec(),
        is_by_this_run,
        finalizing,
    })
}

/// Finalizes the package of `--package`, unless that has been done.
async fn finalize(run: &mut RunContext, id: &str) -> Attempt<Finalizing> {
    let is_finalized = run.ledger.has_finalized(id)
        || calls::package_state(&run.client, id).await? == PackageState::Finalized;
    if !is_finalized {
        run.stop.commit()?;
        let outcome = calls::tell_masv(&run.client, &Call::finalize_package(id)).await;
        // Any failure but a refusal may have come after the call took effect.
        let was_refused = outcome
            .as_ref()
            .is_err_and(|error| error.is_lasting_refusal());
        run.has_asked_to_finalize |= !was_refused;
        outcome?;
    }
    run.ledger.note_finalized(id);
    Ok(if run.has_asked_to_finalize {
        Finalizing::ByThisRun
    } else {
        Finalizing::Earlier
    })
}
