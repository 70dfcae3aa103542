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
use crate::masv::Team;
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
    let terms = lease_terms(&context.files);
    let new_record = |teams| DeliveryRecord {
        format: FORMAT,
        account: caller.broker.name().to_owned(),
        teams,
        client: caller.client.name.to_string(),
        has_key: request.idempotency_key_hash.is_some(),
        fingerprint: request.fingerprint.clone(),
        journal: rand::random(),
        ..DeliveryRecord::default()
    };
    let Some(key_hash) = &request.idempotency_key_hash else {
        // A request with no key reads no stored record, so it does not wait for MASV to name the
        // teams.
        let teams = caller.broker.known_teams().unwrap_or_default();
        // A random name keeps this record apart from the client's other records.
        let name = format!("{}-{:032x}", name_prefix(context), rand::random::<u128>());
        return Ok(Lease::without_key(terms, name, new_record(ids_of(&teams))));
    };
    let found = KeyedRecord::find(context, key_hash).await?;
    Lease::take_over(terms, found.name, new_record(found.teams)).await
}

/// Holds what the store has under one client's `Idempotency-Key`.
pub struct KeyedRecord {
    /// Holds the record's name in the store.
    pub name: String,
    /// Holds the record as it is stored, or `None` if the key is unused.
    pub text: Option<Arc<str>>,
    /// Lists the account's teams, which show whether a stored record belongs to the account.
    teams: Vec<String>,
}

impl KeyedRecord {
    /// Reads the record that the client of `context` has under the key with this hash.
    pub async fn find(context: &Context, key_hash: &str) -> Result<Self, Failure> {
        let broker = &context.api.caller().broker;
        let teams = match broker.known_teams() {
            Some(teams) => ids_of(&teams),
            None => ids_of(&broker.teams().await?),
        };
        let store = &context.files.deliveries.store;
        let mut name = format!("{}{key_hash}", name_prefix(context));
        let mut text = store.get(&name).await.map_err(store_unavailable)?;
        let stored = text.as_deref().and_then(DeliveryRecord::parse);
        if stored.is_some_and(|stored| !stored.belongs_to(&teams)) {
            // The stored record is from a different MASV account. Two MASV accounts can have the
            // same name, because an account's name is only a label in the settings. Appending a
            // team's id gives this account a separate record. The smallest id is the same in
            // whatever order MASV lists the teams.
            let smallest_team_id = teams.iter().min().map_or("", String::as_str);
            name = format!("{name}|{smallest_team_id}");
            text = store.get(&name).await.map_err(store_unavailable)?;
        }
        Ok(Self { name, text, teams })
    }
}

/// Returns the text that starts the names of all records of the client of `context`.
fn name_prefix(context: &Context) -> String {
    let caller = context.api.caller();
    format!(
        "{}{}|{}|",
        context.files.deliveries.record_prefix(),
        caller.broker.name(),
        caller.client.name
    )
}

fn ids_of(teams: &[Team]) -> Vec<String> {
    teams.iter().map(|team| team.id.clone()).collect()
}
