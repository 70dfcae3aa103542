//! Sends the proxy's own calls, and finds the tokens in their replies.

use std::sync::Arc;

use arc_swap::ArcSwap;
use serde_json::Value;

use super::reply::FoundToken;
use super::{ApiPath, Call, Credential, PackageNames, Reply, Table, TokenKind};
use crate::failure::{Failure, Reason};
use crate::upstream::Upstream;

#[derive(Clone)]
pub struct Api {
    pub upstream: Arc<Upstream>,
    /// Replaced on reload.
    pub table: Arc<ArcSwap<Table>>,
    pub names: PackageNames,
}

impl Api {
    pub async fn send(
        &self,
        call: &Call,
        credential: Option<&Credential>,
    ) -> Result<Reply, Failure> {
        let url = format!("{}{}", self.upstream.origin(), call.target).parse();
        let url =
            url.map_err(|_| Reason::InvalidPath.because("An id or secret does not fit in a URL."))?;
        let mut request = reqwest::Request::new(call.method.clone(), url);
        *request.body_mut() = call.body.clone().map(Into::into);
        let headers = request.headers_mut();
        headers.clone_from(&call.headers);
        if let Some(credential) = credential {
            headers.insert(credential.kind.header(), credential.value.clone());
        }

        let (head, bytes) = self.upstream.call(request).await?.into_parts();
        let json = serde_json::from_slice(bytes.strip_prefix(b"\xEF\xBB\xBF").unwrap_or(&bytes))
            .unwrap_or_default();
        let tokens = if head.status.is_success() {
            self.tokens_in(call, &json)?
        } else {
            Vec::new()
        };
        if !tokens.is_empty() {
            self.names.learn(&json);
        }
        Ok(Reply {
            status: head.status,
            headers: head.headers,
            json,
            tokens,
            purpose: call.purpose,
        })
    }

    fn tokens_in(&self, call: &Call, json: &Value) -> Result<Vec<FoundToken>, Failure> {
        let (table, path) = (self.table.load(), ApiPath::parse(call.path())?);
        let route = table.find(&call.method, path.literal.as_ref().unwrap_or(&path.normal));
        let mut tokens = Vec::new();
        for location in route.row.tokens.iter() {
            let from_path = route
                .ids
                .package
                .filter(|_| location.kind != TokenKind::Transfer);
            tokens.extend(
                location
                    .find(json)
                    .into_iter()
                    .map(|(id, secret)| FoundToken {
                        kind: location.kind,
                        id: id.or(from_path).map(str::to_owned),
                        secret: secret.to_owned(),
                    }),
            );
        }
        Ok(tokens)
    }
}
