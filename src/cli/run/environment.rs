//! Sets the variables and writes the files that make an unmodified program use the proxy and trust
//! its CA.
//!
//! A *root* is a CA certificate that a program trusts. The *bundle* is the PEM file [`BUNDLE`],
//! which holds the system's roots and the proxy's root.

use std::ffi::{OsStr, OsString};
use std::io::Write;
use std::net::SocketAddr;
use std::path::{Path, PathBuf};

use tempfile::{NamedTempFile, TempDir};
use tower::BoxError;

use super::no_proxy;
use crate::cli::child_variables::Variables;
use crate::config::pem;
use crate::proxy::intercept::{BUNDLE, TRUST_STORE, export};

/// Lists the variables whose file of roots is copied and extended with the proxy's root.
/// `SSL_CERT_FILE` needs no such copy. If that variable is set, the system's roots are loaded from
/// its file, so the bundle holds those roots already.
const TRUST_VARIABLES: [&str; 4] = [
    "REQUESTS_CA_BUNDLE",
    "CURL_CA_BUNDLE",
    "NODE_EXTRA_CA_CERTS",
    "DENO_CERT",
];
/// Lists the variables that give a program a proxy for plain HTTP.
pub const HTTP_PROXY_VARIABLES: [&str; 4] = ["http_proxy", "HTTP_PROXY", "all_proxy", "ALL_PROXY"];

/// Changes `variables` so that the child calls `hosts` through `proxy`, and trusts `proxy_root`,
/// which is the certificate of the proxy's CA as PEM.
///
/// `variables` must already be free of the proxy's secrets. Returns the temporary directory with
/// the files that the changed variables name.
pub fn intercept(
    variables: &mut Variables,
    proxy: SocketAddr,
    hosts: &[String],
    proxy_root: &str,
) -> Result<TempDir, BoxError> {
    let mut environment = Environment {
        variables,
        directory: TempDir::with_prefix("masv-proxy-")?,
    };
    // This writes the bundle, and Java's trust store with the same roots.
    export(environment.directory.path(), proxy_root)?;
    environment.set_proxy(proxy, hosts);
    environment.set_trust(proxy_root)?;
    environment.set_java(proxy, hosts);
    environment.set_php()?;
    environment.set_wget(proxy_root)?;
    Ok(environment.directory)
}

/// Holds the child's variables while they are changed, and the directory for the files that they
/// name.
struct Environment<'a> {
    variables: &'a mut Variables,
    directory: TempDir,
}

impl Environment<'_> {
    /// Sets the proxy variables that most programs read, in both lower and upper case.
    fn set_proxy(&mut self, proxy: SocketAddr, hosts: &[String]) {
        let lower_case_list = self.get_text("no_proxy");
        let upper_case_list = self.get_text("NO_PROXY");
        // Entries that could match one of `hosts` are dropped, or the child would bypass the proxy.
        let direct_hosts =
            no_proxy::entries(&[&lower_case_list, &upper_case_list], hosts).join(",");
        let mut values = vec![
            ("https_proxy", format!("http://{proxy}")),
            ("no_proxy", direct_hosts),
        ];
        // `http_proxy` is set too, because Ruby reads it even for HTTPS. But an inherited
        // `http_proxy` stays, because masv-proxy would send plain HTTP directly, and not through
        // the proxy that the variable names. Ruby then does not use masv-proxy.
        let has_http_proxy = HTTP_PROXY_VARIABLES
            .iter()
            .any(|name| self.get(name).is_some());
        if !has_http_proxy {
            values.push(("http_proxy", format!("http://{proxy}")));
        }
        for (name, value) in values {
            self.set(name, &value);
            self.set(&name.to_uppercase(), &value);
        }
        // Node.js ignores the proxy variables unless this variable is set.
        self.set("NODE_USE_ENV_PROXY", "1");
    }

    /// Points each trust variable at a file that holds its previous roots and also `proxy_root`.
    fn set_trust(&mut self, proxy_root: &str) -> Result<(), BoxError> {
        self.set("SSL_CERT_FILE", self.temp_path(BUNDLE));
        for name in TRUST_VARIABLES {
            // Python's requests falls back to `CURL_CA_BUNDLE` if `REQUESTS_CA_BUNDLE` is unset.
            // Setting `REQUESTS_CA_BUNDLE` ends that fallback, so its new file must include the
            // roots from `CURL_CA_BUNDLE`.
            let inherit_from = if name == "REQUESTS_CA_BUNDLE" && self.get(name).is_none() {
                "CURL_CA_BUNDLE"
            } else {
                name
            };
            let file = self.extend_roots(
                inherit_from,
                self.get(inherit_from).map(Path::new),
                proxy_root,
            )?;
            self.set(name, file);
        }
        Ok(())
    }

    /// Returns a file that holds `proxy_root` and the roots from the file or directory `inherited`.
    /// Returns the bundle instead if `inherited` is `None` or holds no certificate.
    ///
    /// `name` is the variable or setting whose value is `inherited`. `name` is used in the new
    /// file's name and in a warning.
    fn extend_roots(
        &self,
        name: &str,
        inherited: Option<&Path>,
        proxy_root: &str,
    ) -> Result<PathBuf, BoxError> {
        let roots = match inherited {
            None => return Ok(self.temp_path(BUNDLE)),
            Some(path) if path.is_dir() => {
                rustls_native_certs::load_certs_from_paths(None, Some(path)).certs
            }
            Some(path) => rustls_native_certs::load_certs_from_paths(Some(path), None).certs,
        };
        if roots.is_empty() {
            tracing::warn!(
                "{name} leads to no certificate, so the command gets the system's roots there"
            );
            return Ok(self.temp_path(BUNDLE));
        }
        let file = self.temp_path(&format!("{name}.pem"));
        std::fs::write(&file, pem::encode("CERTIFICATE", &roots) + proxy_root)?;
        Ok(file)
    }

    /// Appends the proxy and the trust store to `JAVA_TOOL_OPTIONS`. The inherited options can
    /// stay, because Java uses the last value if a property is set twice.
    fn set_java(&mut self, proxy: SocketAddr, hosts: &[String]) {
        let inherited = self.get_text("JAVA_TOOL_OPTIONS");
        if inherited.contains("-Djavax.net.ssl.trustStore=") {
            tracing::warn!(
                "the trust store in JAVA_TOOL_OPTIONS is replaced by the system's roots and the \
                 proxy's CA. If Java needs other roots, give them and the public roots as PEM in \
                 SSL_CERT_FILE"
            );
        }
        let java_list = java_non_proxy_hosts(&inherited).unwrap_or_default();
        let no_proxy_list = self.get_text("no_proxy");
        let direct_hosts =
            no_proxy::for_java(&no_proxy::entries(&[&java_list, &no_proxy_list], hosts));
        let options = format!(
            "{inherited} -Dhttps.proxyHost={} -Dhttps.proxyPort={} \
             -Dhttp.nonProxyHosts=\"{direct_hosts}\" -Djavax.net.ssl.trustStore=\"{}\" \
             -Djavax.net.ssl.trustStoreType=PKCS12",
            proxy.ip(),
            proxy.port(),
            self.temp_path(TRUST_STORE).display()
        );
        self.set("JAVA_TOOL_OPTIONS", options.trim_start());
    }

    /// Makes PHP's curl trust the CA, through an extra `.ini` file.
    fn set_php(&mut self) -> Result<(), BoxError> {
        let bundle = self.temp_path(BUNDLE);
        std::fs::write(
            self.temp_path("masv-proxy.ini"),
            format!("curl.cainfo='{}'\n", bundle.display()),
        )?;
        // `PHP_INI_SCAN_DIR` replaces PHP's built-in directory of `.ini` files, but an empty entry
        // stands for that directory. An unset variable splits into one empty entry here, so PHP
        // still reads that directory.
        let inherited = self.get("PHP_INI_SCAN_DIR").unwrap_or_default();
        let mut directories: Vec<_> = std::env::split_paths(inherited).collect();
        directories.push(self.directory.path().into());
        self.set("PHP_INI_SCAN_DIR", std::env::join_paths(directories)?);
        Ok(())
    }

    /// Gives wget a copy of the user's `.wgetrc`, with the proxy and the CA appended.
    ///
    /// wget reads only one such file, so the copy must include the user's settings. The settings
    /// may hold passwords, so the copy is made as a `NamedTempFile`, which only its owner can read.
    fn set_wget(&mut self, proxy_root: &str) -> Result<(), BoxError> {
        let user_file = match self.get("WGETRC") {
            Some(path) => Some(PathBuf::from(path)),
            None => std::env::home_dir().map(|home| home.join(".wgetrc")),
        };
        let user_settings = user_file
            .and_then(|path| std::fs::read(path).ok())
            .unwrap_or_default();
        let user_text = String::from_utf8_lossy(&user_settings);
        let roots = self.extend_roots(
            "ca_certificate",
            wget_ca_certificate(&user_text),
            proxy_root,
        )?;
        let mut copy = NamedTempFile::new_in(self.directory.path())?;
        copy.write_all(&user_settings)?;
        // The last line for a setting overrides earlier lines, and also the environment.
        writeln!(
            copy,
            "\nca_certificate = {}\nuse_proxy = on",
            roots.display()
        )?;
        writeln!(copy, "https_proxy = {}", self.get_text("https_proxy"))?;
        // wget adds each `no_proxy` line to its list, so the list is first cleared with an empty
        // value.
        writeln!(copy, "no_proxy =\nno_proxy = {}", self.get_text("no_proxy"))?;
        copy.persist(self.temp_path("wgetrc"))?;
        self.set("WGETRC", self.temp_path("wgetrc"));
        Ok(())
    }

    /// Returns the path of the file `name` in the temporary directory.
    fn temp_path(&self, name: &str) -> PathBuf {
        self.directory.path().join(name)
    }

    /// Returns the value of a variable, or `None` if it is unset or empty. On Windows, the letter
    /// case of the name is ignored.
    fn get(&self, name: &str) -> Option<&OsStr> {
        let is_named =
            |key: &OsString| key == name || (cfg!(windows) && key.eq_ignore_ascii_case(name));
        self.variables
            .iter()
            .find(|(key, value)| is_named(key) && !value.is_empty())
            .map(|(_, value)| &**value)
    }

    /// Returns the value of a variable as text, which is empty if the variable is unset.
    fn get_text(&self, name: &str) -> String {
        self.get(name)
            .unwrap_or_default()
            .to_string_lossy()
            .into_owned()
    }

    /// Sets a variable. On Windows, it also replaces a variable whose name differs only in letter
    /// case.
    fn set(&mut self, name: &str, value: impl AsRef<OsStr>) {
        self.variables
            .retain(|key, _| !(cfg!(windows) && key.eq_ignore_ascii_case(name)));
        self.variables.insert(name.into(), value.as_ref().into());
    }
}

/// Returns the last value that Java's `options` give the property `http.nonProxyHosts`.
fn java_non_proxy_hosts(options: &str) -> Option<String> {
    options.split_whitespace().rev().find_map(|option| {
        let unquoted = option.replace(['"', '\''], "");
        unquoted
            .strip_prefix("-Dhttp.nonProxyHosts=")
            .map(str::to_owned)
    })
}

/// Returns the last value of `ca_certificate` in the text of a `.wgetrc`. wget ignores letter case,
/// `_` and `-` in the name of a setting.
fn wget_ca_certificate(settings: &str) -> Option<&Path> {
    let is_ca_certificate = |name: &str| {
        name.trim()
            .replace(['_', '-'], "")
            .eq_ignore_ascii_case("cacertificate")
    };
    let (_, path) = settings
        .lines()
        .filter_map(|line| line.split_once('='))
        .rfind(|(name, _)| is_ca_certificate(name))?;
    Some(Path::new(path.trim()))
}
