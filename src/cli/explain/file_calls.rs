//! Lists the API calls that a file endpoint makes for its client. The client's role and scope apply
//! to each of these calls.

use http::Method;
use percent_encoding::percent_decode_str;

use super::UNNAMED_TEAM;
use crate::masv::{AnyCall, Call, NewEntry, PackageListKind, UploadCalls};

/// Returns the method and path of each API call, or `None` if no file endpoint takes the request.
///
/// An id that only MASV can supply is written as a word in capitals, such as `FILE`.
/// [`UNNAMED_TEAM`] is that word for the team, if the request names no team.
pub(super) fn file_calls(
    method: &Method,
    path: &str,
    query: &str,
) -> Option<Vec<(Method, String)>> {
    let query_field = |name| {
        form_urlencoded::parse(query.as_bytes())
            .find(|(key, _)| key == name)
            .map(|(_, value)| value)
    };

    // A path such as `/files/packages/ID/a.mov` names the endpoint and then an id.
    let mut segments = path
        .strip_prefix("/files/")?
        .split('/')
        .map(|name| percent_decode_str(name).decode_utf8_lossy());
    let endpoint = segments.next()?;
    let id = segments.next().filter(|id| !id.is_empty());
    let add_a_file = || Call::add_entry("PACKAGE", &NewEntry::default()).into();
    let calls: Vec<AnyCall> = match (method.as_str(), &*endpoint, id.as_deref()) {
        ("PUT", "new", _) => {
            let team = query_field("team").unwrap_or(UNNAMED_TEAM.into());
            let upload = UploadCalls::Team {
                team: &team,
                // The proxy creates a link itself if the package has no recipients.
                creates_links: query_field("to").is_none(),
                sets_expiry: query_field("expires").is_some(),
            };
            upload.all()
        }
        ("PUT", "portals", Some(subdomain)) => UploadCalls::Portal { subdomain }.all(),
        ("PUT", "packages", Some(package)) => UploadCalls::Package(package).all(),
        ("GET" | "HEAD", "packages", Some(package)) => {
            let path_is_folder = path.ends_with('/') || segments.next().is_none();
            // A folder is only listed, unless `?tar` asks to download its files.
            let is_listing = path_is_folder && query_field("tar").is_none();
            let mut calls = vec![Call::files(package).into()];
            if !is_listing {
                calls.push(Call::download(package, "FILE").into());
            }
            calls
        }
        // Reading a delivery makes no call, but is open only to a client that may add a file.
        ("GET" | "HEAD", "deliveries", Some(_)) => vec![add_a_file()],
        ("DELETE", "deliveries", Some(_)) => {
            vec![add_a_file(), Call::delete_package("PACKAGE").into()]
        }
        ("GET" | "HEAD", "state", Some(package)) => vec![Call::package(package).into()],
        // Only the call's path is returned, so the link needs no secret and no password here.
        ("GET" | "HEAD", "links", Some(link)) => vec![Call::open_link(link, "", None).into()],
        ("GET" | "HEAD", "inbox", None) => {
            vec![Call::page(UNNAMED_TEAM, PackageListKind::Inbox, 1).into()]
        }
        ("GET" | "HEAD", "sent", None) => {
            vec![Call::page(UNNAMED_TEAM, PackageListKind::Sent, 1).into()]
        }
        _ => return None,
    };
    Some(
        calls
            .iter()
            .map(|call| (call.method.clone(), call.path().to_owned()))
            .collect(),
    )
}
