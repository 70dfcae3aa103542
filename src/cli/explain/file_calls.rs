//! The API calls that a file endpoint makes for its client. The client's policy applies to each of them.

use http::Method;

use crate::files::FILE_STEPS;

/// `None` if `path` is no file endpoint. Ids that only MASV can supply are written in capitals.
pub(super) fn file_calls(method: &Method, path: &str, query: &str) -> Option<Vec<(Method, String)>> {
    let field = |name| form_urlencoded::parse(query.as_bytes()).find(|(own, _)| own == name).map(|(_, value)| value);
    let (get, post) = (|path: String| (Method::GET, path), |path: String| (Method::POST, path));
    let add_file = |package: &str| FILE_STEPS.map(|step| post(format!("/v1/packages/{package}{step}")));
    let fill_new_package = add_file("PACKAGE").into_iter().chain([post("/v1/packages/PACKAGE/finalize".into())]);

    let mut segments = path.strip_prefix("/files/")?.split('/');
    Some(match (method.as_str(), segments.next()?, segments.next().filter(|id| !id.is_empty())) {
        ("PUT", "new", _) => {
            let create = post(format!("/v1/teams/{}/packages", field("team").unwrap_or("TEAM".into())));
            let share = field("to").is_none().then(|| post("/v1/packages/PACKAGE/links".into()));
            [create].into_iter().chain(share).chain(fill_new_package).collect()
        }
        ("PUT", "portals", Some(subdomain)) => {
            let create =
                [get(format!("/v1/subdomains/portals/{subdomain}")), post("/v1/portals/PORTAL/packages".into())];
            create.into_iter().chain(fill_new_package).collect()
        }
        ("PUT", "packages", Some(package)) => add_file(package).into(),
        ("GET" | "HEAD", "packages", Some(package)) => {
            let is_listing = (path.ends_with('/') || segments.next().is_none()) && field("tar").is_none();
            let download = (!is_listing).then(|| get(format!("/v1/packages/{package}/files/FILE/download")));
            [get(format!("/v1/packages/{package}/files"))].into_iter().chain(download).collect()
        }
        ("GET" | "HEAD", "links", Some(link)) => vec![get(format!("/v1/links/{link}"))],
        _ => return None,
    })
}
