//! Names the environment variables that belong to the proxy.

/// Starts the name of every variable that gives a setting.
pub const PREFIX: &str = "MASV_PROXY_";
/// Names the variable that holds the path of the settings file.
pub(super) const CONFIG_VARIABLE: &str = "MASV_PROXY_CONFIG";
/// Lists the variables that hold the default account's credentials.
const CREDENTIALS: [&str; 3] = ["MASV_API_KEY", "MASV_EMAIL", "MASV_PASSWORD"];
/// Lists the variables that tell the commands `send` and `get` how to reach a proxy. Each name
/// follows [`PREFIX`], as in `MASV_PROXY_URL`. A proxy that starts in the same environment ignores
/// these variables.
const CONNECTION_VARIABLES: [&str; 4] = ["URL", "CACERT", "CERT", "KEY"];

/// Returns whether the variable configures the proxy or holds one of its credentials.
pub fn is_proxy_variable(name: &str) -> bool {
    name.starts_with(PREFIX) || is_credential(name)
}

/// Returns whether the variable tells `send` and `get` how to reach a proxy.
pub fn is_connection_variable(name: &str) -> bool {
    name.strip_prefix(PREFIX)
        .is_some_and(|unprefixed| CONNECTION_VARIABLES.contains(&unprefixed))
}

/// Returns whether the variable gives a credential of the default account: directly
/// (`MASV_API_KEY`), as a file (`MASV_API_KEY_FILE`) or as a command (`MASV_API_KEY_COMMAND`).
pub(super) fn is_credential(name: &str) -> bool {
    let direct_form = name
        .strip_suffix("_FILE")
        .or(name.strip_suffix("_COMMAND"))
        .unwrap_or(name);
    CREDENTIALS.contains(&direct_form)
}
