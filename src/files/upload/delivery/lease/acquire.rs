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

pub fn lease_terms(files: &FileEngine) -> LeaseTerms {
    LeaseTerms {
        deliveries: files.deliveries.clone(),
        outage: files.settings.outage,
        // The proxy assumes that MASV acts on a call within `timeouts.reply` or not at all.
        doubt: attempt_limit(files.timeouts) + files.timeouts.reply,
        stopping: files.stopping.clone(),
    }
}

/// Returns the lease on the record of the request's key, or on a new record.
pub async fn lease_for(context: &Context, request: &UploadRequest) -> Result<Arc<Lease>, Failure> {
    let caller = context.api.caller();
    let teams = match caller.broker.known_teams() {
        Some(teams) => teams,
        None if request.key.is_some() => caller.broker.teams().await?,
        None => Default::default(),
    };
    let new = DeliveryRecord {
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
        new.account,
        new.client
    );
    let Some(key) = &request.key else {
        let name = format!("{prefix}-{:032x}", rand::random::<u128>());
        return Ok(Lease::without_key(terms, name, new));
    };
    let mut name = format!("{prefix}{key}");
    let stored = terms
        .deliveries
        .store
        .get(&name)
        .await
        .map_err(store_unavailable)?;
    let stored = stored.as_deref().and_then(DeliveryRecord::parse);
    if stored.is_some_and(|stored| !stored.belongs_to(&new.teams)) {
        // Another account with the same name has used this key, so a team's id sets this record
        // apart.
        let first_team = new.teams.iter().min().map_or("", String::as_str);
        name = format!("{name}|{first_team}");
    }
    Lease::take_over(terms, name, new).await
}
