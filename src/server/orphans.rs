//! Reports stored entries whose client no longer exists, since nothing else would say why they are out of reach.

use std::sync::Arc;

use super::shared::Shared;

pub(super) async fn report(shared: Arc<Shared>) {
    let gateway = shared.gateway();
    for broker in &gateway.brokers {
        let account = broker.name();
        let deliveries = shared.instance.files.deliveries_by_client(account);
        // The store reports its own trouble.
        let (Ok(mut counts), Ok(deliveries)) = (broker.entries_by_client().await, deliveries.await)
        else {
            return;
        };
        for (client, count) in deliveries {
            *counts.entry(client).or_default() += count;
        }
        for (client, entries) in counts {
            let caller = gateway.callers.named(&client);
            if caller.is_none_or(|caller| caller.broker.name() != account) {
                tracing::warn!(
                    account,
                    entries,
                    "the store has uploads, links or delivery keys of the client {client:?}, which the settings no \
                     longer have, so no caller can reach them. If that client was renamed or replaced by a \
                     [[clients]] entry, give the entry name = {client:?}. Otherwise they expire by themselves"
                );
            }
        }
    }
}
