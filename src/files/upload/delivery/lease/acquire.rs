//! Finds the record that a request works on, and sets the terms of its lease.

use std::sync::Arc;
use std::time::Duration;

use super::takeover::store_unavailable;
use super::{Lease, LeaseTerms};
use crate::failure::Failure;
use crate::files::context::{Context, FileEngine};
use crate::files::upload::delivery::record::{DeliveryRecord, FORMAT};
use crate::files::upload::request::UploadRequest;
use crate::upstream::Timeouts;

/// Returns how long one attempt at a call that cannot be undone may take, including any wait for a
/// token.
pub fn attempt_limit(timeouts: Timeouts) -> Duration {
    timeouts.connect + timeouts.reply
}

/// Returns the time limits and the store that every lease of this process uses.
pub fn lease_terms(files: &FileEngine) -> LeaseTerms {
    LeaseTerms {
        deliveries: files.deliveries.clone(),
        outage: files.settings.outage,
        // The call may be sent as late as the end of its attempt. The proxy assumes that MASV then
        // acts on the call within `timeouts.reply` or not at all.
        doubt_duration: attempt_limit(files.timeouts) + files.timeouts.reply,
        stopping: files.stopping.clone(),
    }
}

/// Returns the lease on the record that the request's `Idempotency-Key` names, and waits for any
/// request that holds that lease. A request with no key, or with an unused key, gets a new record.
pub async fn lease_for(context: &Context, request: &UploadRequest) -> Result<Arc<Lease>, Failure> {
    let caller = context.api.caller();
    // The teams show whether a stored record belongs to this account. Only a request with a key
    // reads a stored record, so only such a request waits for MASV to name the teams.
    let teams = match caller.broker.known_teams() {
        Some(teams) => teams,
        None if request.key.is_some() => caller.broker.teams().await?,
        None => Default::default(),
    };
    let new_record = DeliveryRecord {
        format: FORMAT,
        account: caller.broker.name().to_owned(),
        teams: teams.iter().map(|team| team.id.clone()).collect(),
        client: caller.client.name.to_string(),
        has_key: request.key.is_some(),
        fingerprint: request.fingerprint.clone(),
        journal: rand::random(),
        ..DeliveryRecord::default()
    };
    let terms = lease_terms(&context.files);
    let prefix = format!(
        "{}{}|{}|",
        terms.deliveries.record_prefix(),
        new_record.account,
        new_record.client
    );
    let Some(key) = &request.key else {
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
        // An account's name is only a label in the settings, and a different MASV account has used
        // this key under the same name. Appending a team's id gives this account a separate record.
        // The smallest id is the same in whatever order MASV lists the teams.
        let smallest_team_id = new_record.teams.iter().min().map_or("", String::as_str);
        name = format!("{name}|{smallest_team_id}");
    }
    Lease::take_over(terms, name, new_record).await
}
