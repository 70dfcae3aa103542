//! A request that has been read to its end.

use std::{io, str::FromStr};

use bytes::Bytes;
use http::{Request, request::Parts};
use http_body_util::{BodyExt, LengthLimitError, Limited};
use hyper::body::Incoming;
use serde::de::DeserializeOwned;

use super::reply::{Outcome, invalid, refuse};
use super::server::Connection;

#[derive(Clone, Copy, PartialEq)]
pub enum Area {
    Api,
    Storage,
    Control,
}

pub struct Call {
    pub head: Parts,
    pub area: Area,
    pub connection: Connection,
    /// `None` when it was over the limit.
    body: Option<Bytes>,
}

impl Call {
    pub async fn read(request: Request<Incoming>, connection: Connection) -> io::Result<Self> {
        let (head, body) = request.into_parts();
        let (area, mebibytes) = match head.uri.path().split('/').nth(1) {
            Some("_storage") => (Area::Storage, 128),
            Some("_sandbox") => (Area::Control, 128),
            _ => (Area::Api, 16),
        };
        let body = match Limited::new(body, mebibytes << 20).collect().await {
            Ok(body) => Some(body.to_bytes()),
            Err(error) if error.is::<LengthLimitError>() => None,
            Err(error) => return Err(io::Error::other(error)),
        };
        Ok(Self { head, area, connection, body })
    }

    /// The method to route by: HEAD is a GET whose body is dropped later.
    pub fn method(&self) -> &str {
        match self.head.method.as_str() {
            "HEAD" => "GET",
            method => method,
        }
    }

    pub fn segments(&self) -> Vec<&str> {
        self.head.uri.path().split('/').skip(1).collect()
    }

    pub fn header(&self, name: &str) -> Option<&str> {
        str::from_utf8(self.head.headers.get(name)?.as_bytes()).ok()
    }

    pub fn origin(&self) -> String {
        let authority = self.head.uri.authority().map(|it| it.as_str());
        let host = authority.or(self.header("host")).unwrap_or("localhost");
        format!("{}://{host}", self.connection.scheme)
    }

    pub fn accepts_gzip(&self) -> bool {
        let codings = self.header("accept-encoding").unwrap_or_default();
        codings.to_ascii_lowercase().split(',').any(|coding| {
            let (name, weight) = coding.split_once(';').unwrap_or((coding, ""));
            let weight = weight.trim().trim_start_matches("q=").parse::<f32>();
            matches!(name.trim(), "gzip" | "*") && weight != Ok(0.0)
        })
    }

    /// A key that is repeated counts as absent.
    pub fn query(&self, key: &str) -> Option<String> {
        let pairs = form_urlencoded::parse(self.head.uri.query()?.as_bytes());
        let mut values = pairs.filter(|(name, _)| name == key);
        let (_, value) = values.next()?;
        values.next().is_none().then(|| value.into_owned())
    }

    pub fn query_or<T: FromStr>(&self, key: &str, default: T) -> Outcome<T> {
        let value = self.query(key).map_or(Ok(default), |text| text.parse());
        value.map_err(|_| invalid(format!("invalid {key}")))
    }

    pub fn body(&self) -> Outcome<&Bytes> {
        let body = self.body.as_ref();
        body.ok_or_else(|| refuse(413, "the body is too large"))
    }

    /// An empty body counts as `{}`.
    pub fn json<T: DeserializeOwned>(&self) -> Outcome<T> {
        let body = self.body()?;
        serde_json::from_slice(if body.is_empty() { b"{}" } else { body })
            .map_err(|error| invalid(format!("invalid body: {error}")))
    }
}
