//! Finds where the settings keep secrets and state on the disk, so that `send` can leave those
//! files out of a package.

use std::path::PathBuf;

use super::files::LoadedFiles;
use super::inputs::Inputs;
use super::layers;
use super::reader::SettingsReader;
use super::settings::Settings;

/// Lists the paths that `send` must not upload.
#[derive(Clone, Default)]
pub struct Locations {
    pub secret_files: Vec<PathBuf>,
    /// Is `None` unless the settings name a state directory.
    pub state_dir: Option<PathBuf>,
}

impl Locations {
    /// Returns the locations, and the contents of the files that were read to find them. The
    /// settings file may be a pipe, which cannot be read twice, so a later load needs the contents.
    ///
    /// This function reads no secret and never fails. `send --url` calls another proxy, so it must
    /// work even if the settings on this machine are invalid.
    pub fn find(inputs: &Inputs) -> (Self, LoadedFiles) {
        let mut reader = SettingsReader::default();
        // If the settings are invalid, only the environment variables that name a location are
        // loaded. If that fails too, the settings give no location.
        let merged = layers::merge(inputs, &mut reader).or_else(|_| {
            layers::merge(
                &only_location_variables(inputs),
                &mut SettingsReader::default(),
            )
        });
        let mut locations = match merged {
            Ok(merged) => Self::from_settings(merged.settings),
            Err(_) => Self::default(),
        };
        // The settings file is itself a secret file if a secret is written in it.
        locations.secret_files.extend(reader.file_with_secrets);
        (locations, reader.files)
    }

    fn from_settings(settings: Settings) -> Self {
        let store_files = [
            settings.store_key_file,
            settings.store_key_previous_file,
            settings.store_password_file,
            settings.store_sentinel_password_file,
            settings.store_client_key_file,
        ];
        let account_files = settings
            .accounts
            .values()
            .flat_map(|account| account.secret_files());
        let tls_key_file = settings.tls.map(|tls| tls.key_file);
        let optional_files = store_files
            .into_iter()
            .chain(account_files)
            .chain([tls_key_file]);
        Self {
            secret_files: optional_files.flatten().collect(),
            state_dir: settings.state_dir,
        }
    }
}

/// Returns inputs that hold only the variables that name a secret's file or the state directory.
/// Those variables can still be loaded when another setting is invalid.
fn only_location_variables(inputs: &Inputs) -> Inputs {
    let mut variables = inputs.variables.clone();
    variables.retain(|name, _| names_a_location(name));
    Inputs {
        variables,
        ..Inputs::default()
    }
}

fn names_a_location(variable: &str) -> bool {
    // The variables of `[tls]` are left out. That section needs both a certificate and a key, so
    // one variable without the other would fail the load.
    let names_a_file = variable.ends_with("_FILE") && !variable.contains("_TLS__");
    names_a_file || variable == "MASV_PROXY_STATE_DIR"
}
