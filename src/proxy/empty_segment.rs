//! Names the likely cause when a path such as `/v1/teams//packages` is refused.

use http::StatusCode;

use crate::failure::Failure;

/// An unset shell variable leaves an empty segment, and the path then reads as another route. The usual advice would
/// be about that route, and might widen the client's rights for nothing. Any other failure is returned as it is.
pub fn blame_empty_segment(path: &str, mut failure: Failure) -> Failure {
    if !matches!(
        failure.reason.status(),
        StatusCode::FORBIDDEN | StatusCode::NOT_FOUND
    ) {
        return failure;
    }
    if path.contains("//") {
        failure.detail = "The path has an empty segment (two slashes in a row), so it was read as another call and \
                          refused. An id is probably missing, as from a shell variable that is not set."
            .into();
    } else if path.ends_with('/') {
        failure.detail = format!(
            "The path ends with an empty segment. If an id belongs there, it is missing, as from a shell variable \
             that is not set. Otherwise: {}",
            failure.detail
        );
    }
    failure
}
