//! Sending the proxy's own calls. They share the forwarding path's connections, roots and egress proxy.

use std::sync::Arc;

use arc_swap::ArcSwap;
use http::header::{ACCEPT, ACCEPT_ENCODING, CONTENT_TYPE, USER_AGENT};
use http::{HeaderMap, HeaderValue};
use serde_json::Value;

use super::reply::FoundToken;
use super::{ApiPath, Call, Credential, Reply, Table, TokenKind};
use crate::failure::{Failure, Reason};
use crate::upstream::{Outgoing, Payload, Upstream};

const MAX_REPLY_BYTES: usize = 16 << 20;

#[derive(Clone)]
pub struct Api {
    pub upstream: Arc<Upstream>,
    /// Replaced on reload.
    pub table: Arc<ArcSwap<Table>>,
}

impl Api {
    pub async fn send(&self, call: &Call, credential: Option<&Credential>) -> Result<Reply, Failure> {
        let mut headers = HeaderMap::new();
        headers.insert(CONTENT_TYPE, HeaderValue::from_static("application/json"));
        headers.insert(ACCEPT, HeaderValue::from_static("application/json"));
        headers.insert(ACCEPT_ENCODING, HeaderValue::from_static("gzip"));
        headers.insert(USER_AGENT, HeaderValue::from_static(concat!("masv-proxy/", env!("CARGO_PKG_VERSION"))));
        if let Some(password) = &call.link_password {
            headers.insert("x-link-password", password.clone());
        }
        let mut outgoing = Outgoing {
            method: call.method.clone(),
            target: call
                .target
                .parse()
                .map_err(|_| Reason::InvalidPath.because("An id or secret is too long for a URL."))?,
            headers,
            payload: Payload::Whole(call.body.as_ref().map(Value::to_string).unwrap_or_default().into()),
        };
        let credential = credential.map(|credential| (credential.kind.header(), &credential.value));
        let (head, body) = self.upstream.send(&mut outgoing, credential).await?.into_parts();
        let bytes = body.read_to_end(MAX_REPLY_BYTES).await?;
        let json = serde_json::from_slice(bytes.strip_prefix(b"\xEF\xBB\xBF").unwrap_or(&bytes)).unwrap_or_default();
        let tokens = if head.status.is_success() { self.tokens_in(call, &json)? } else { Vec::new() };
        Ok(Reply { status: head.status, headers: head.headers, json, tokens, purpose: call.purpose })
    }

    fn tokens_in(&self, call: &Call, json: &Value) -> Result<Vec<FoundToken>, Failure> {
        let (table, path) = (self.table.load(), ApiPath::parse(call.path())?);
        let route = table.find(&call.method, path.literal.as_ref().unwrap_or(&path.normal));
        let mut tokens = Vec::new();
        for site in route.row.tokens.iter() {
            let from_path = route.ids.package.filter(|_| site.kind != TokenKind::Transfer);
            tokens.extend(site.find(json).into_iter().map(|(id, secret)| FoundToken {
                kind: site.kind,
                id: id.or(from_path).map(str::to_owned),
                secret: secret.to_owned(),
            }));
        }
        Ok(tokens)
    }
}
