//! The API calls that a file endpoint makes for its client. The client's policy applies to each of them.

use http::Method;
use percent_encoding::percent_decode_str;
use serde_json::Value;

use crate::masv::{Call, Listing};

/// `None` if `path` is no file endpoint. Ids that only MASV can supply are written in capitals.
pub(super) fn file_calls(
    method: &Method,
    path: &str,
    query: &str,
) -> Option<Vec<(Method, String)>> {
    let field = |name| {
        form_urlencoded::parse(query.as_bytes())
            .find(|(own, _)| own == name)
            .map(|(_, value)| value)
    };
    let fill_new_package = Call::upload_steps("PACKAGE")
        .into_iter()
        .chain([Call::finalize_package("PACKAGE")]);

    let mut segments = path
        .strip_prefix("/files/")?
        .split('/')
        .map(|name| percent_decode_str(name).decode_utf8_lossy());
    let (kind, id) = (
        segments.next()?,
        segments.next().filter(|id| !id.is_empty()),
    );
    let calls: Vec<Call> = match (method.as_str(), &*kind, id.as_deref()) {
        ("PUT", "new", _) => {
            let create =
                Call::create_team_package(&field("team").unwrap_or("TEAM".into()), &Value::Null);
            let share = field("to")
                .is_none()
                .then(|| Call::share("PACKAGE", None, None));
            let expire = field("expires").map(|_| Call::set_expiry("PACKAGE", ""));
            [create]
                .into_iter()
                .chain(expire)
                .chain(share)
                .chain(fill_new_package)
                .collect()
        }
        ("PUT", "portals", Some(subdomain)) => {
            let create = [
                Call::find_portal(subdomain),
                Call::create_portal_package("PORTAL", &Value::Null),
            ];
            create.into_iter().chain(fill_new_package).collect()
        }
        ("PUT", "packages", Some(package)) => Call::upload_steps(package).into(),
        ("GET" | "HEAD", "packages", Some(package)) => {
            let is_listing =
                (path.ends_with('/') || segments.next().is_none()) && field("tar").is_none();
            [Call::files(package)]
                .into_iter()
                .chain((!is_listing).then(|| Call::download(package, "FILE")))
                .collect()
        }
        ("GET" | "HEAD", "links", Some(link)) => vec![Call::open_link(link, "", None)],
        ("GET" | "HEAD", "inbox", None) => vec![Call::page("TEAM", Listing::Inbox, 1)],
        ("GET" | "HEAD", "sent", None) => vec![Call::page("TEAM", Listing::Sent, 1)],
        _ => return None,
    };
    Some(
        calls
            .iter()
            .map(|call| (call.method.clone(), call.path().to_owned()))
            .collect(),
    )
}
