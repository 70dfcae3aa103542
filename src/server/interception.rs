//! Starts interception, and keeps its certificates current.

use std::net::SocketAddr;
use std::sync::Arc;
use std::time::{Duration, SystemTime};

use crate::config::{ConfigError, Settings};
use crate::intercept::{Certificates, Interception, StorageHosts, StoredCa};
use crate::store::Store;
use crate::upstream::LoopGuard;

const REFRESH: Duration = Duration::from_secs(5);
const RETRY: Duration = Duration::from_secs(1);

/// `None` unless the proxy intercepts.
pub fn loop_guard(settings: &Settings) -> Option<Arc<LoopGuard>> {
    let (intercept, upstream) = (&settings.intercept, &settings.upstream);
    let (name, nameservers) = (upstream.host().trim_end_matches('.').to_owned(), intercept.nameservers());
    let needs_dns = intercept.hosts().contains(&name) || !(nameservers.is_empty() || upstream.is_loopback());
    intercept.enabled.then(|| Arc::new(LoopGuard::new(needs_dns.then_some(name), nameservers)))
}

/// A store that fails does not stop the start: the CA is loaded once it is back.
pub async fn start(
    settings: &Settings,
    store: Option<&Arc<Store>>,
    loop_guard: Arc<LoopGuard>,
    own_listeners: Vec<SocketAddr>,
) -> Result<Arc<Interception>, ConfigError> {
    let intercept = &settings.intercept;
    let stored = store.map(|store| StoredCa::new(store.clone(), intercept));
    let certificates = Certificates::new(intercept.hosts(), stored, intercept.export_dir.clone(), loop_guard);
    let storage_hosts = store.map(|store| Arc::new(StorageHosts::new(store.clone(), &settings.upstream)));
    let interception = Arc::new(Interception::new(certificates.map_err(ConfigError)?, storage_hosts, own_listeners));
    let (mut problem, own) = (refresh(&interception, None).await, interception.clone());
    tokio::spawn(async move {
        loop {
            tokio::time::sleep(if problem.is_some() { RETRY } else { REFRESH }).await;
            problem = refresh(&own, problem).await;
        }
    });
    Ok(interception)
}

/// Returns the problem, if there is one, and logs it if it is new.
async fn refresh(interception: &Interception, earlier: Option<String>) -> Option<String> {
    let problem = interception.certificates.refresh(SystemTime::now()).await.err()?.to_string();
    if earlier.as_ref() != Some(&problem) {
        tracing::warn!("cannot get a certificate for {}, and trying again: {problem}", interception.hosts.join(", "));
    }
    Some(problem)
}
