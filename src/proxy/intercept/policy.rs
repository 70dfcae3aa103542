//! Decides where a tunnel may lead.

use crate::config::TunnelRule;
use crate::failure::{Failure, Reason};
use crate::intercept::StorageHosts;
use crate::upstream::{Endpoint, Reach};

/// `learned` is `None` under `run`, where all traffic is the user's own.
pub async fn reach(target: &Endpoint, rules: &[TunnelRule], learned: Option<&StorageHosts>) -> Result<Reach, Failure> {
    let is_listed = |is_wildcard| rules.iter().any(|rule| rule.is_wildcard == is_wildcard && rule.matches(target));
    let Some(learned) = learned.filter(|_| !is_listed(false)) else { return Ok(Reach::Anywhere) };
    match learned.contains(target).await {
        Ok(true) => Ok(learned.reach),
        _ if is_listed(true) => Ok(Reach::OtherMachines),
        Ok(false) => Err(Reason::TunnelNotAllowed.because(format!(
            "The proxy does not tunnel to {target}, since MASV has not named it in a blueprint. To allow it, add \
             \"{target}\" to intercept.tunnel. Or list the host in the app's NO_PROXY."
        ))),
        Err(_) => Err(Reason::StoreUnavailable.because(format!(
            "The store is failing, so the proxy cannot tell whether MASV has named {target}. Try again, or add \
             \"{target}\" to intercept.tunnel."
        ))),
    }
}
