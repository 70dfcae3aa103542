//! Checks files against a portal's stated rules, and explains why a portal has refused a package.

use bytesize::ByteSize;

use super::calls::{ask_masv, tell_masv};
use super::error::SendError;
use super::secrets::Secrets;
use super::selection::Selection;
use crate::cli::client::{ClientError, ProxyClient, unless_refused};
use crate::cli::exit::Exit;
use crate::cli::terminal::{ACCESS_CODE_VARIABLE, count, printable};
use crate::failure::Reason;
use crate::files::{MANIFEST, path};
use crate::masv::{Call, NewPackage, Portal, PortalRules};

/// Looks a portal up. Returns `None` if that is refused, which the upload's own error explains.
pub async fn look_up(
    client: &ProxyClient,
    subdomain: &str,
    secrets: &Secrets,
) -> Result<Option<Portal>, ClientError> {
    let call = Call::find_portal(subdomain).with_headers(secrets.headers.clone());
    unless_refused(ask_masv(client, &call).await)
}

/// Returns whether the portal belongs to the proxy's account, as far as this client can see.
pub async fn is_own(
    client: &ProxyClient,
    subdomain: &str,
    secrets: &Secrets,
) -> Result<bool, ClientError> {
    let Some(portal) = look_up(client, subdomain, secrets).await? else {
        return Ok(false);
    };
    let settings = unless_refused(tell_masv(client, &Call::portal(&portal.id)).await)?;
    Ok(settings.is_some())
}

/// Fails if the package would break one of the portal's rules. `has_manifest` says whether the
/// package gets a file of checksums too.
pub fn check_rules(
    rules: &PortalRules,
    selection: &Selection,
    has_manifest: bool,
) -> Result<(), SendError> {
    let Err(fault) = find_breach(rules, selection, has_manifest) else {
        return Ok(());
    };
    let message = printable(&format!("Nothing was sent, because the portal {fault}"));
    Err(SendError::new("portal_rules", Exit::usage(message)))
}

/// Returns the first rule that is broken and its remedy, in words that follow "the portal".
fn find_breach(
    rules: &PortalRules,
    selection: &Selection,
    has_manifest: bool,
) -> Result<(), String> {
    let size = |bytes| ByteSize(bytes).display().si();
    let files = &selection.files;
    let mut of_other_types = files
        .iter()
        .filter(|file| !rules.allows_type_of(&file.name));
    if let Some(first) = of_other_types.next() {
        return Err(format!(
            "{}. That rules out {}, such as {}. Leave them out with --exclude or --include",
            rules.describe_types(),
            count(1 + of_other_types.count(), "file"),
            path::quoted(&first.name)
        ));
    }
    if has_manifest && !rules.allows_type_of(MANIFEST) {
        return Err(format!("{}. Leave out --manifest", rules.describe_types()));
    }
    if let Some(limit) = rules.max_file_bytes()
        && let Some(file) = files.iter().find(|file| file.stamp.size > limit)
    {
        return Err(format!(
            "takes files of up to {}, and {} has {}. Leave it out with --exclude",
            size(limit),
            path::quoted(&file.name),
            size(file.stamp.size)
        ));
    }
    let file_count = files.len() as u64 + u64::from(has_manifest);
    if let Some(limit) = rules.max_files()
        && file_count > limit
    {
        return Err(format!(
            "takes at most {limit} files in a package, and there are {file_count}. Send them as \
             several packages"
        ));
    }
    if let Some(limit) = rules.max_package_bytes()
        && selection.total_bytes() > limit
    {
        return Err(format!(
            "takes packages of up to {}, and the files have {}. Send them as several packages",
            size(limit),
            size(selection.total_bytes())
        ));
    }
    Ok(())
}

/// Returns whether an access code could overcome `error`.
pub fn may_want_access_code(error: &SendError, rules: &PortalRules) -> bool {
    let may_have_code = rules.has_access_code.unwrap_or(!rules.wants_sign_in());
    error.has_reason(Reason::UpstreamDenied) && may_have_code && what_masv_said(error).is_some()
}

/// Replaces the proxy's advice, which speaks of headers, if the portal has refused the package.
pub fn explain_refusal(mut error: SendError, rules: &PortalRules, secrets: &Secrets) -> SendError {
    let is_denied = error.has_reason(Reason::UpstreamDenied);
    let is_refusal = is_denied || error.has_reason(Reason::UpstreamRefused);
    let Some(said) = what_masv_said(&error).filter(|_| is_refusal) else {
        return error;
    };
    let mut advice = Vec::new();
    let lowercase = said.to_lowercase();
    let mut words = lowercase.split(|letter: char| !letter.is_alphabetic());
    if words.any(|word| word == "form") {
        advice.push(
            "The portal wants answers to a form, which send cannot give. Upload in a browser, or \
             ask the portal's owner for a portal with no form."
                .to_owned(),
        );
    } else if may_want_access_code(&error, rules) {
        advice.push(if secrets.has_access_code() {
            format!("Check the portal's access code in {ACCESS_CODE_VARIABLE}.")
        } else {
            format!("If the portal has an access code, set {ACCESS_CODE_VARIABLE}.")
        });
    }
    if is_denied && rules.wants_sign_in() {
        advice.push(
            "The portal wants a sign-in, and does not accept the proxy's account. Ask the portal's \
             owner to admit that account."
                .to_owned(),
        );
    }
    if advice.is_empty() {
        advice.push("Check --portal, --from and --name, or ask the portal's owner.".to_owned());
    }
    error.exit.message = format!(
        "The portal refused the package. {said} {}",
        advice.join(" ")
    );
    error
}

/// Returns the sentence of `error` that gives MASV's answer to creating the package, or `None` if
/// the error is about another call.
fn what_masv_said(error: &SendError) -> Option<&str> {
    let purpose = Call::create_portal_package("", &NewPackage::default()).purpose;
    let ending = format!(" to the call to {purpose}.");
    let message = &error.exit.message;
    Some(&message[..message.rfind(&ending)? + ending.len()])
}
