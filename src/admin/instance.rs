//! What the admin endpoints know of this process and its settings. It outlasts a reload.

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

pub(super) const CA_SETTING: &str = "intercept.ca_generation";

pub struct Instance {
    pub readiness: Readiness,
    pub files: Arc<FileEngine>,
    pub(super) is_sandbox: bool,
    started: Moment,
    settings: Mutex<SettingsState>,
}

#[derive(Clone)]
pub(super) struct SettingsState {
    pub loaded: SystemTime,
    pub hash: String,
    pub warnings: Vec<String>,
    pub certificates: Expiries,
    /// Why the last reload failed, if it did. The other fields then describe the settings in force.
    pub reload_error: Option<String>,
    /// Why the secrets in use may not be those that the settings give.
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

    pub fn note_reload(&self, config: &Config, warnings: Vec<String>) {
        *self.settings.lock() = SettingsState {
            warnings,
            ..SettingsState::of(config)
        };
    }

    pub fn note_failed_reload(&self, error: String) {
        self.settings.lock().reload_error = Some(error);
    }

    /// The CA of interception comes from the store, and is listed with the certificates of the settings.
    pub(super) fn settings(&self, gateway: &Gateway) -> SettingsState {
        let mut settings = self.settings.lock().clone();
        let problems: Vec<_> = gateway
            .brokers
            .iter()
            .filter_map(|broker| {
                Some(format!(
                    "Account {}: {}",
                    broker.name(),
                    broker.secret_problem()?
                ))
            })
            .collect();
        settings.secret_problem = (!problems.is_empty()).then(|| problems.join(" "));
        if let Some(Ok(identity)) = gateway
            .resources
            .interception
            .as_ref()
            .map(|own| own.certificates.current())
        {
            let root = CertificateDer::from_pem_slice(identity.ca.root.as_bytes());
            settings.certificates.add(CA_SETTING, root.ok().as_slice());
        }
        settings
    }

    pub(super) fn uptime(&self) -> Duration {
        Moment::now().since(&self.started)
    }
}

impl SettingsState {
    fn of(config: &Config) -> Self {
        let warnings = config.warnings.clone();
        let certificates = config.certificates.clone();
        Self {
            loaded: SystemTime::now(),
            hash: config.outline.hash(),
            warnings,
            certificates,
            reload_error: None,
            secret_problem: None,
        }
    }
}
