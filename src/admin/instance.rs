//! Holds what the admin endpoints know about this process and its settings.

use std::sync::Arc;
use std::time::{Duration, SystemTime};

use parking_lot::Mutex;
use rustls::pki_types::CertificateDer;
use rustls::pki_types::pem::PemObject;

use super::readiness::Readiness;
use crate::clock::Moment;
use crate::config::{Config, Expiries};
use crate::files::FileEngine;
use crate::proxy::Gateway;

/// Labels the proxy's own CA on the status page. The CA signs the certificates for intercepted
/// connections. Other certificates are labelled with the setting that names their file. This CA has
/// no file, so its label is the setting that an operator raises to get a new CA.
pub(super) const CA_SETTING: &str = "intercept.ca_generation";

/// Describes the running process. Unlike the [`Gateway`], an instance outlasts a reload.
pub struct Instance {
    pub readiness: Readiness,
    pub files: Arc<FileEngine>,
    pub(super) is_sandbox: bool,
    started: Moment,
    settings: Mutex<SettingsState>,
}

/// Describes the settings that are in force, and any problem with them.
#[derive(Clone)]
pub(super) struct SettingsState {
    /// Records when these settings were put in force.
    pub loaded_at: SystemTime,
    /// Identifies the settings in the `settings_info` metric.
    pub hash: String,
    pub warnings: Vec<String>,
    /// Says when each certificate in the settings expires.
    pub certificates: Expiries,
    /// Says why the last reload failed, if it did. The other fields then describe the earlier
    /// settings, which stay in force.
    pub reload_error: Option<String>,
    /// Says why the secrets in use may differ from the secrets that the settings give. Only
    /// [`Instance::settings`] fills this field in, on the copy that it returns.
    pub secret_problem: Option<String>,
}

impl Instance {
    pub fn new(config: &Config, files: Arc<FileEngine>, is_sandbox: bool) -> Self {
        let settings = Mutex::new(SettingsState::of(config));
        Self {
            readiness: Readiness::default(),
            files,
            is_sandbox,
            started: Moment::now(),
            settings,
        }
    }

    /// Records that a reload has put `config` in force, and clears the error of an earlier reload.
    /// The given `warnings` replace the warnings of `config`, because a reload adds a warning about
    /// changes that need a restart.
    pub fn note_reload(&self, config: &Config, warnings: Vec<String>) {
        *self.settings.lock() = SettingsState {
            warnings,
            ..SettingsState::of(config)
        };
    }

    pub fn note_failed_reload(&self, error: String) {
        self.settings.lock().reload_error = Some(error);
    }

    /// Returns the state of the settings, with two additions from `gateway`: the problems with the
    /// accounts' secrets, and the expiry of the interception CA, which comes from the store.
    pub(super) fn settings(&self, gateway: &Gateway) -> SettingsState {
        let mut settings = self.settings.lock().clone();
        settings.secret_problem = secret_problems(gateway);
        // The CA is left out if it has not been loaded yet, or if its certificate cannot be parsed.
        if let Some(interception) = &gateway.resources.interception
            && let Ok(current) = interception.certificates.current()
        {
            let root = CertificateDer::from_pem_slice(current.ca.root.as_bytes());
            if let Ok(root) = root {
                settings.certificates.add(CA_SETTING, &[root]);
            }
        }
        settings
    }

    pub(super) fn uptime(&self) -> Duration {
        Moment::now().since(&self.started)
    }
}

impl SettingsState {
    fn of(config: &Config) -> Self {
        Self {
            loaded_at: SystemTime::now(),
            hash: config.outline.hash(),
            warnings: config.warnings.clone(),
            certificates: config.certificates.clone(),
            reload_error: None,
            secret_problem: None,
        }
    }
}

/// Describes the problems with all accounts' secrets in one text. Returns `None` if there are none.
fn secret_problems(gateway: &Gateway) -> Option<String> {
    let mut problems = Vec::new();
    for broker in &gateway.brokers {
        if let Some(problem) = broker.secret_problem() {
            problems.push(format!("Account {}: {problem}", broker.name()));
        }
    }
    if problems.is_empty() {
        None
    } else {
        Some(problems.join(" "))
    }
}
