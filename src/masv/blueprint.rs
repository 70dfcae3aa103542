//! A signed storage request, as MASV hands it out.

use std::collections::BTreeMap;

use http::header::{AUTHORIZATION, CONTENT_LENGTH, COOKIE, HOST};
use http::{HeaderName, Method, Request};
use reqwest::Url;
use serde::Deserialize;
use serde_json::Value;

use crate::failure::{Failure, Reason};

/// Has no `Debug`: the URL holds a signature.
#[derive(Clone, Deserialize)]
pub struct Blueprint {
    #[serde(default)]
    method: String,
    url: String,
    /// Each value is a string or a list of them.
    headers: Option<BTreeMap<String, Value>>,
    body: Option<String>,
}

impl Blueprint {
    /// The request as MASV gave it, with a length.
    pub fn request(&self) -> Result<Request<reqwest::Body>, Failure> {
        let mut request = self.parse().ok_or_else(invalid)?;
        let body = self.body.clone().unwrap_or_default();
        if !body.is_empty() || request.method() != Method::GET {
            request
                .headers_mut()
                .insert(CONTENT_LENGTH, body.len().into());
        }
        Ok(request.map(|()| body.into()))
    }

    pub fn url(&self) -> Result<Url, Failure> {
        self.url.parse().map_err(|_| invalid())
    }

    /// The same request to another URL, with no header that is meant for the first server alone.
    pub fn redirected(&self, url: String) -> Self {
        let is_private = |name: &str| [AUTHORIZATION, COOKIE, HOST].iter().any(|own| own == name);
        let mut redirected = Self {
            url,
            ..self.clone()
        };
        redirected
            .headers
            .iter_mut()
            .for_each(|headers| headers.retain(|name, _| !is_private(name)));
        redirected
    }

    fn parse(&self) -> Option<Request<()>> {
        // Only a URL that cannot be sent as it is, such as one with a space, is encoded.
        let uri = self
            .url
            .parse::<http::Uri>()
            .ok()
            .or_else(|| self.url().ok()?.as_str().parse().ok())?;
        let mut request = Request::builder()
            .method(&*self.method.to_ascii_uppercase())
            .uri(uri)
            .body(())
            .ok()?;
        for (name, value) in self.headers.iter().flatten() {
            for value in value
                .as_array()
                .map_or(std::slice::from_ref(value), Vec::as_slice)
            {
                let text = value
                    .as_str()
                    .map_or_else(|| value.to_string(), str::to_owned);
                request
                    .headers_mut()
                    .append(HeaderName::try_from(name).ok()?, text.try_into().ok()?);
            }
        }
        Some(request)
    }
}

fn invalid() -> Failure {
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
