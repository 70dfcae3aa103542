//! Sets the gauges that are read from the proxy's state, just before the metrics are served.
//!
//! Each family of gauges is cleared first. Otherwise an account, a client or a certificate that a
//! reload has removed would keep its series.

use std::sync::atomic::Ordering::Relaxed;

use super::instance::{Instance, SettingsState};
use crate::broker::CredentialState;
use crate::clock::unix_seconds;
use crate::proxy::Gateway;

/// Sets every gauge that is read from the proxy's state.
pub(super) fn update(gateway: &Gateway, instance: &Instance) {
    let metrics = gateway.metrics();
    let store_health = gateway.resources.store.health();
    update_accounts(gateway);
    update_quotas(gateway);
    update_client_certificates(gateway);
    update_settings(gateway, &instance.settings(gateway));
    let is_ready = instance.readiness.check(gateway).is_ok();
    metrics.ready.set(is_ready.into());
    // A pending change exists only in memory so far.
    metrics.store_pending.set(store_health.pending as i64);
    // The store counts its errors itself. A Prometheus counter has no `set`, so its inner value is
    // raised to the store's count.
    metrics
        .store_errors
        .inner()
        .fetch_max(store_health.errors, Relaxed);
}

fn update_accounts(gateway: &Gateway) {
    let metrics = gateway.metrics();
    metrics.cached_tokens.clear();
    metrics.user_token_seconds_left.clear();
    metrics.credential_working.clear();
    for broker in &gateway.brokers {
        let account = ("account", broker.name().to_owned());
        // `None` stands for no particular client, so all tokens are counted.
        for (kind, count) in broker.cached_tokens(None) {
            let labels = [account.clone(), ("kind", kind.name().to_owned())];
            metrics
                .cached_tokens
                .get_or_create(&labels)
                .set(count as i64);
        }
        let labels = [account];
        if let Some(left) = broker.user_token_time_left() {
            metrics
                .user_token_seconds_left
                .get_or_create(&labels)
                .set(left.as_secs_f64());
        }
        // A credential that has not been tried yet counts as working.
        let is_working = !matches!(broker.health().state(), CredentialState::Rejected(_));
        metrics
            .credential_working
            .get_or_create(&labels)
            .set(is_working.into());
    }
}

fn update_quotas(gateway: &Gateway) {
    let usage = &gateway.metrics().usage;
    usage.quota.clear();
    usage.quota_used.clear();
    for caller in &gateway.callers.all {
        if let Some(quota) = caller.meter.quota() {
            let labels = [("client", caller.client.name.to_string())];
            let bytes = quota.bytes.try_into().unwrap_or(i64::MAX);
            let used = quota.used.try_into().unwrap_or(i64::MAX);
            usage.quota.get_or_create(&labels).set(bytes);
            usage.quota_used.get_or_create(&labels).set(used);
        }
    }
}

fn update_client_certificates(gateway: &Gateway) {
    let expiries = &gateway.metrics().client_certificate_expiry;
    expiries.clear();
    for caller in &gateway.callers.all {
        if let Some(expiry) = caller.activity.cert_expiry() {
            let labels = [("client", caller.client.name.to_string())];
            expiries
                .get_or_create(&labels)
                .set(unix_seconds(expiry) as i64);
        }
    }
}

fn update_settings(gateway: &Gateway, settings: &SettingsState) {
    let metrics = gateway.metrics();
    // This gauge is always 1. Its label carries the information.
    metrics.settings_info.clear();
    let labels = [("hash", settings.hash.clone())];
    metrics.settings_info.get_or_create(&labels).set(1);

    metrics.certificate_expiry.clear();
    for certificate in settings.certificates.iter() {
        let labels = [
            ("setting", certificate.setting.clone()),
            ("subject", certificate.subject.clone()),
        ];
        let expiry = unix_seconds(certificate.time) as i64;
        metrics
            .certificate_expiry
            .get_or_create(&labels)
            .set(expiry);
    }

    // The settings in force are out of date if a reload has failed, or if an account's secret in
    // use may differ from the secret that the settings give.
    let is_current = settings.reload_error.is_none() && settings.secret_problem.is_none();
    metrics.settings_current.set(is_current.into());
}
