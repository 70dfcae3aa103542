//! The variables and files that lead an unchanged program to the proxy, and make it trust the CA.

use std::collections::BTreeMap;
use std::ffi::{OsStr, OsString};
use std::io::Write;
use std::net::SocketAddr;
use std::path::{Path, PathBuf};

use tempfile::{NamedTempFile, TempDir};
use tower::BoxError;

use super::no_proxy;
use crate::config::pem;
use crate::proxy::intercept::{BUNDLE, TRUST_STORE, export};

/// Each names a file of roots. `SSL_CERT_FILE` is not among them, since the bundle is made from it.
const TRUST_VARIABLES: [&str; 4] = [
    "REQUESTS_CA_BUNDLE",
    "CURL_CA_BUNDLE",
    "NODE_EXTRA_CA_CERTS",
    "DENO_CERT",
];
/// Each gives a program a proxy for plain HTTP.
pub const HTTP_PROXY_VARIABLES: [&str; 4] = ["http_proxy", "HTTP_PROXY", "all_proxy", "ALL_PROXY"];

pub type Variables = BTreeMap<OsString, OsString>;

/// `variables` are what the command would inherit, which is without the proxy's secrets. Returns the
/// directory of the files that they name from now on.
pub fn intercept(
    variables: &mut Variables,
    proxy: SocketAddr,
    hosts: &[String],
    root: &str,
) -> Result<TempDir, BoxError> {
    let mut environment = Environment {
        variables,
        directory: TempDir::with_prefix("masv-proxy-")?,
    };
    export(environment.directory.path(), root)?;
    environment.set_proxy(proxy, hosts);
    environment.set_trust(root)?;
    environment.set_java(proxy, hosts);
    environment.set_php()?;
    environment.set_wget(root)?;
    Ok(environment.directory)
}

struct Environment<'a> {
    variables: &'a mut Variables,
    directory: TempDir,
}

impl Environment<'_> {
    fn set_proxy(&mut self, proxy: SocketAddr, hosts: &[String]) {
        let lists = ["no_proxy", "NO_PROXY"].map(|name| self.text(name));
        let direct = no_proxy::entries(&[&lists[0], &lists[1]], hosts).join(",");
        let mut values = vec![
            ("https_proxy", format!("http://{proxy}")),
            ("no_proxy", direct),
        ];
        // Ruby reads this one for HTTPS too. The proxy passes plain HTTP to no egress proxy, so one that is set stays.
        if HTTP_PROXY_VARIABLES
            .iter()
            .all(|name| self.get(name).is_none())
        {
            values.push(("http_proxy", format!("http://{proxy}")));
        }
        for (name, value) in values {
            self.set(name, &value);
            self.set(&name.to_uppercase(), &value);
        }
        self.set("NODE_USE_ENV_PROXY", "1");
    }

    fn set_trust(&mut self, root: &str) -> Result<(), BoxError> {
        self.set("SSL_CERT_FILE", self.path(BUNDLE));
        for name in TRUST_VARIABLES {
            // Python's requests reads curl's variable while its own is unset.
            let source = if name == "REQUESTS_CA_BUNDLE" && self.get(name).is_none() {
                "CURL_CA_BUNDLE"
            } else {
                name
            };
            let file = self.extend_roots(source, self.get(source).map(Path::new), root)?;
            self.set(name, file);
        }
        Ok(())
    }

    /// Returns a file with `root` and the roots that the setting `name` leads to, or else the system's.
    fn extend_roots(
        &self,
        name: &str,
        inherited: Option<&Path>,
        root: &str,
    ) -> Result<PathBuf, BoxError> {
        let roots = match inherited {
            None => return Ok(self.path(BUNDLE)),
            Some(path) if path.is_dir() => {
                rustls_native_certs::load_certs_from_paths(None, Some(path)).certs
            }
            Some(path) => rustls_native_certs::load_certs_from_paths(Some(path), None).certs,
        };
        if roots.is_empty() {
            tracing::warn!(
                "{name} leads to no certificate, so the command gets the system's roots there"
            );
            return Ok(self.path(BUNDLE));
        }
        let file = self.path(&format!("{name}.pem"));
        std::fs::write(&file, pem::encode("CERTIFICATE", &roots) + root)?;
        Ok(file)
    }

    /// Of two values for one property, Java takes the later.
    fn set_java(&mut self, proxy: SocketAddr, hosts: &[String]) {
        let inherited = self.text("JAVA_TOOL_OPTIONS");
        if inherited.contains("-Djavax.net.ssl.trustStore=") {
            tracing::warn!(
                "the trust store in JAVA_TOOL_OPTIONS is replaced by the system's roots and the proxy's CA. If Java \
                 needs other roots, give them and the public roots as PEM in SSL_CERT_FILE"
            );
        }
        let mut options = inherited
            .split_whitespace()
            .rev()
            .map(|option| option.replace(['"', '\''], ""));
        let own_list = options
            .find_map(|option| Some(option.strip_prefix("-Dhttp.nonProxyHosts=")?.to_owned()));
        let lists = [own_list.unwrap_or_default(), self.text("no_proxy")];
        let direct = no_proxy::for_java(&no_proxy::entries(&[&lists[0], &lists[1]], hosts));
        let options = format!(
            "{inherited} -Dhttps.proxyHost={} -Dhttps.proxyPort={} -Dhttp.nonProxyHosts=\"{direct}\" \
             -Djavax.net.ssl.trustStore=\"{}\" -Djavax.net.ssl.trustStoreType=PKCS12",
            proxy.ip(),
            proxy.port(),
            self.path(TRUST_STORE).display()
        );
        self.set("JAVA_TOOL_OPTIONS", options.trim_start());
    }

    fn set_php(&mut self) -> Result<(), BoxError> {
        let bundle = self.path(BUNDLE);
        std::fs::write(
            self.path("masv-proxy.ini"),
            format!("curl.cainfo='{}'\n", bundle.display()),
        )?;
        // An empty entry stands for PHP's built-in directory.
        let inherited = self.get("PHP_INI_SCAN_DIR").unwrap_or_default();
        let directories = std::env::join_paths(
            std::env::split_paths(inherited).chain([self.directory.path().into()]),
        )?;
        self.set("PHP_INI_SCAN_DIR", directories);
        Ok(())
    }

    /// wget reads one file of the user's, which may hold passwords. So the copy is for its owner alone.
    fn set_wget(&mut self, root: &str) -> Result<(), BoxError> {
        let users = self
            .get("WGETRC")
            .map(PathBuf::from)
            .or_else(|| Some(std::env::home_dir()?.join(".wgetrc")));
        let users = users
            .and_then(|path| std::fs::read(path).ok())
            .unwrap_or_default();
        let roots = self.extend_roots(
            "ca_certificate",
            wget_roots(&String::from_utf8_lossy(&users)),
            root,
        )?;
        let mut copy = NamedTempFile::new_in(self.directory.path())?;
        copy.write_all(&users)?;
        // The last line for a setting wins, and overrides its variable too.
        writeln!(
            copy,
            "\nca_certificate = {}\nuse_proxy = on",
            roots.display()
        )?;
        writeln!(copy, "https_proxy = {}", self.text("https_proxy"))?;
        writeln!(copy, "no_proxy =\nno_proxy = {}", self.text("no_proxy"))?;
        copy.persist(self.path("wgetrc"))?;
        self.set("WGETRC", self.path("wgetrc"));
        Ok(())
    }

    fn path(&self, name: &str) -> PathBuf {
        self.directory.path().join(name)
    }

    /// An empty variable counts as unset. On Windows, letter case does not tell names apart.
    fn get(&self, name: &str) -> Option<&OsStr> {
        let is_named =
            |own: &OsString| own == name || (cfg!(windows) && own.eq_ignore_ascii_case(name));
        self.variables
            .iter()
            .find(|(own, value)| is_named(own) && !value.is_empty())
            .map(|(_, value)| &**value)
    }

    fn text(&self, name: &str) -> String {
        self.get(name)
            .unwrap_or_default()
            .to_string_lossy()
            .into_owned()
    }

    fn set(&mut self, name: &str, value: impl AsRef<OsStr>) {
        self.variables
            .retain(|own, _| !(cfg!(windows) && own.eq_ignore_ascii_case(name)));
        self.variables.insert(name.into(), value.as_ref().into());
    }
}

/// wget ignores letter case, `_` and `-` in the name of a setting.
fn wget_roots(settings: &str) -> Option<&Path> {
    let is_roots = |name: &str| {
        name.trim()
            .replace(['_', '-'], "")
            .eq_ignore_ascii_case("cacertificate")
    };
    let (_, path) = settings
        .lines()
        .filter_map(|line| line.split_once('='))
        .rfind(|(name, _)| is_roots(name))?;
    Some(Path::new(path.trim()))
}
