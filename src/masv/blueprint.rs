//! Turns a blueprint into an HTTP request. A blueprint is a pre-signed request to storage, which
//! MASV hands out as JSON.

use std::collections::BTreeMap;

use http::header::{AUTHORIZATION, CONTENT_LENGTH, COOKIE, HOST};
use http::{HeaderName, Method, Request};
use reqwest::Url;
use serde::Deserialize;
use serde_json::Value;

use crate::failure::{Failure, Reason};

/// Describes a pre-signed request to storage. The type has no `Debug`, because the URL holds a
/// signature.
#[derive(Clone, Deserialize)]
pub struct Blueprint {
    #[serde(default)]
    method: String,
    url: String,
    /// Maps each header's name to a string or to a list of strings.
    headers: Option<BTreeMap<String, Value>>,
    body: Option<String>,
}

impl Blueprint {
    /// Returns the request as MASV described it. A `Content-Length` is added, except to a `GET`
    /// without a body.
    pub fn request(&self) -> Result<Request<reqwest::Body>, Failure> {
        let mut request = self.request_head().ok_or_else(invalid_blueprint)?;
        let body = self.body.clone().unwrap_or_default();
        if !body.is_empty() || request.method() != Method::GET {
            request
                .headers_mut()
                .insert(CONTENT_LENGTH, body.len().into());
        }
        Ok(request.map(|()| body.into()))
    }

    pub fn url(&self) -> Result<Url, Failure> {
        self.url.parse().map_err(|_| invalid_blueprint())
    }

    /// Returns the same request for another URL, without the headers that are meant only for the
    /// original server.
    pub fn redirected(&self, url: String) -> Self {
        let private_headers = [AUTHORIZATION, COOKIE, HOST];
        // Comparing a `HeaderName` with a string ignores letter case.
        let is_private = |name: &str| private_headers.iter().any(|private| private == name);
        let mut redirected = Self {
            url,
            ..self.clone()
        };
        if let Some(headers) = &mut redirected.headers {
            headers.retain(|name, _| !is_private(name));
        }
        redirected
    }

    /// Builds the request's head. Returns `None` if the method, the URL or a header is invalid.
    fn request_head(&self) -> Option<Request<()>> {
        // The URL is signed, so it is sent unchanged if possible. If `Uri` refuses the URL, for
        // example because of a space, the URL first goes through `Url`, which percent-encodes it.
        let uri: http::Uri = match self.url.parse() {
            Ok(uri) => uri,
            Err(_) => self.url().ok()?.as_str().parse().ok()?,
        };
        let mut request = Request::builder()
            .method(&*self.method.to_ascii_uppercase())
            .uri(uri)
            .body(())
            .ok()?;
        for (name, given) in self.headers.iter().flatten() {
            let values = match given {
                Value::Array(values) => values.as_slice(),
                single => std::slice::from_ref(single),
            };
            for value in values {
                // A string is used without JSON's quotes. Any other value, such as a number, is
                // written as JSON.
                let text = match value {
                    Value::String(text) => text.clone(),
                    not_text => not_text.to_string(),
                };
                let name = HeaderName::try_from(name).ok()?;
                request.headers_mut().append(name, text.try_into().ok()?);
            }
        }
        Some(request)
    }
}

fn invalid_blueprint() -> Failure {
    Reason::UpstreamError
        .because("MASV gave a blueprint with an invalid method, URL or header. Report this.")
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;

    fn headers(blueprint: &Blueprint) -> Vec<String> {
        blueprint
            .request()
            .unwrap()
            .headers()
            .iter()
            .map(|(name, value)| format!("{name}: {value:?}"))
            .collect()
    }

    #[test]
    fn a_blueprint_is_sent_as_given_with_a_length_and_redirected_without_its_credential() {
        let url = "http://127.0.0.1:1/./a%2Fb?uploads=&X-Amz-Signature=c%2Bd";
        let given = json!({ "Authorization": "1", "B": ["2", "3"] });
        let json = json!({ "method": "POST", "url": url, "headers": given, "body": null });
        let blueprint: Blueprint = serde_json::from_value(json).unwrap();
        assert_eq!(blueprint.request().unwrap().uri(), url);
        let expected = [
            r#"authorization: "1""#,
            r#"b: "2""#,
            r#"b: "3""#,
            r#"content-length: "0""#,
        ];
        assert_eq!(headers(&blueprint), expected);
        assert_eq!(headers(&blueprint.redirected(url.into())), expected[1..]);
    }
}
