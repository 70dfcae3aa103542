//! Warns of stored entries that belong to a client which is no longer in the settings.
//!
//! The entries are the client's uploads, links and deliveries. No caller can reach them any more,
//! and the warning tells the operator why.

use std::sync::Arc;

use super::shared::Shared;

/// Logs one warning for each client that has entries in an account's store, but is no longer a
/// client of that account.
pub(super) async fn report(shared: Arc<Shared>) {
    let gateway = shared.gateway();
    for broker in &gateway.brokers {
        let account = broker.name();
        let entry_counts = broker.entries_by_client().await;
        let delivery_counts = shared.instance.files.deliveries_by_client(account).await;
        // If the store fails, the report is given up silently, because the store logs its own
        // errors.
        let Ok(mut counts) = entry_counts else {
            return;
        };
        let Ok(delivery_counts) = delivery_counts else {
            return;
        };
        for (client, count) in delivery_counts {
            *counts.entry(client).or_default() += count;
        }
        for (client, entries) in counts {
            let caller = gateway.callers.named(&client);
            let is_still_client = caller.is_some_and(|caller| caller.broker.name() == account);
            if !is_still_client {
                tracing::warn!(
                    account,
                    entries,
                    "the store has uploads, links or delivery keys of the client {client:?}, which \
                     the settings no longer have, so no caller can reach them. If that client was \
                     renamed or replaced by a [[clients]] entry, give the entry name = {client:?}. \
                     Otherwise they expire by themselves"
                );
            }
        }
    }
}
