//! Finds the record of an upload's delivery and takes its lease, which is the right to work on that
//! delivery.

use std::sync::Arc;
use std::time::Duration;

use super::takeover::store_unavailable;
use super::{Lease, LeaseTerms};
use crate::failure::Failure;
use crate::files::context::{Context, FileEngine};
use crate::files::upload::delivery::record::{DeliveryRecord, FORMAT};
use crate::files::upload::request::UploadRequest;
use crate::upstream::Timeouts;

/// Returns the timeout for one attempt at an irreversible call, such as finalizing a package. The
/// timeout includes any wait for a token.
pub fn attempt_timeout(timeouts: Timeouts) -> Duration {
    timeouts.connect + timeouts.reply
}

/// Returns the time limits and the store that every lease of this process uses.
pub fn lease_terms(files: &FileEngine) -> LeaseTerms {
    LeaseTerms {
        deliveries: files.deliveries.clone(),
        outage_timeout: files.settings.outage,
        // An irreversible call is *in doubt* for as long as it may still take effect. The call may
        // be sent as late as the end of its attempt. The proxy assumes that MASV then acts on the
        // call within `timeouts.reply` or not at all.
        doubt_duration: attempt_timeout(files.timeouts) + files.timeouts.reply,
        stopping: files.stopping.clone(),
    }
}

/// Returns the lease on the record that the request's `Idempotency-Key` names, and waits for any
/// request that holds that lease. A request with no key, or with an unused key, gets a new record.
pub async fn lease_for(context: &Context, request: &UploadRequest) -> Result<Arc<Lease>, Failure> {
    let caller = context.api.caller();
    // The teams show whether a stored record belongs to this account. If the teams are not known
    // yet, a request with an `Idempotency-Key` waits for MASV to name them. A request without a key
    // reads no stored record, so it goes on with an empty list.
    let teams = match caller.broker.known_teams() {
        Some(teams) => teams,
        None if request.idempotency_key_hash.is_some() => caller.broker.teams().await?,
        None => Default::default(),
    };
    let journal_id = rand::random();
    let new_record = DeliveryRecord {
        format: FORMAT,
        account: caller.broker.name().to_owned(),
        teams: teams.iter().map(|team| team.id.clone()).collect(),
        client: caller.client.name.to_string(),
        has_key: request.idempotency_key_hash.is_some(),
        fingerprint: request.fingerprint.clone(),
        journal: journal_id,
        ..DeliveryRecord::default()
    };
    let terms = lease_terms(&context.files);
    let prefix = format!(
        "{}{}|{}|",
        terms.deliveries.record_prefix(),
        new_record.account,
        new_record.client
    );
    let Some(key) = &request.idempotency_key_hash else {
        // A random name keeps this record apart from the client's other records.
        let name = format!("{prefix}-{:032x}", rand::random::<u128>());
        return Ok(Lease::without_key(terms, name, new_record));
    };
    let mut name = format!("{prefix}{key}");
    let stored = terms
        .deliveries
        .store
        .get(&name)
        .await
        .map_err(store_unavailable)?;
    let stored = stored.as_deref().and_then(DeliveryRecord::parse);
    if stored.is_some_and(|stored| !stored.belongs_to(&new_record.teams)) {
        // The stored record is from a different MASV account. Two MASV accounts can have the same
        // name, because an account's name is only a label in the settings. Appending a team's id
        // gives this account a separate record. The smallest id is the same in whatever order MASV
        // lists the teams.
        let smallest_team_id = new_record.teams.iter().min().map_or("", String::as_str);
        name = format!("{name}|{smallest_team_id}");
    }
    Lease::take_over(terms, name, new_record).await
}
