//! Where the settings keep secrets and state on the disk, so that `send` can keep those out of a package.

use std::path::PathBuf;

use super::files::Files;
use super::inputs::Inputs;
use super::layers;
use super::reader::Reader;
use super::settings::Settings;

/// A settings file that has one of these keys holds a secret. The URL in `store` may hold a password.
const SECRET_KEYS: [&str; 7] = [
    "api_key",
    "password",
    "store",
    "store_key",
    "store_key_previous",
    "store_password",
    "store_sentinel_password",
];

#[derive(Default)]
pub struct Locations {
    pub secret_files: Vec<PathBuf>,
    /// `None` unless the settings name one.
    pub state_dir: Option<PathBuf>,
}

impl Locations {
    /// Reads no secret and never fails, since a command with `--url` needs no valid settings. Also returns the files
    /// that it has read, because a pipe cannot be read twice.
    pub fn find(inputs: &Inputs) -> (Self, Files) {
        let mut reader = Reader::default();
        let settings = layers::merge(inputs, &mut reader).or_else(|_| {
            let mut only_paths = Inputs::default();
            only_paths.variables.clone_from(&inputs.variables);
            only_paths
                .variables
                .retain(|name, _| names_a_location(name));
            layers::merge(&only_paths, &mut Reader::default())
        });
        let mut locations = settings.map(Self::of).unwrap_or_default();
        locations.secret_files.extend(reader.file_with_secrets);
        (locations, reader.files)
    }

    fn of(settings: Settings) -> Self {
        let of_store = [
            settings.store_key_file,
            settings.store_key_previous_file,
            settings.store_password_file,
            settings.store_sentinel_password_file,
            settings.store_client_key_file,
        ];
        let of_accounts = settings
            .accounts
            .values()
            .flat_map(|account| account.secret_files());
        let secret_files = of_store
            .into_iter()
            .chain(of_accounts)
            .chain([settings.tls.map(|tls| tls.key_file)])
            .flatten();
        Self {
            secret_files: secret_files.map(|path| path.0).collect(),
            state_dir: settings.state_dir.map(|path| path.0),
        }
    }
}

/// Whether a key such as `accounts.default.api_key` holds a secret itself.
pub(super) fn is_secret_key(key: &str) -> bool {
    key.rsplit('.')
        .next()
        .is_some_and(|name| SECRET_KEYS.contains(&name))
}

fn names_a_location(variable: &str) -> bool {
    // The section `[tls]` is valid only as a whole.
    (variable.ends_with("_FILE") && !variable.contains("_TLS__"))
        || variable == "MASV_PROXY_STATE_DIR"
}
