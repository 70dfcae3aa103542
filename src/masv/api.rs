//! Sends the calls that the proxy itself makes to MASV, and finds the tokens in their replies.

use std::sync::Arc;

use arc_swap::ArcSwap;
use serde_json::Value;

use super::reply::FoundToken;
use super::{
    AnyCall, ApiPath, Credential, ErrorBody, ListReader, PackageList, PackageNames, Reply, Row,
    Table, TokenLocation,
};
use crate::failure::{Failure, MasvError, Reason};
use crate::upstream::{OwnReplyBody, Upstream};

const BYTE_ORDER_MARK: &[u8] = b"\xEF\xBB\xBF";
/// Limits how many packages are read from a list that MASV sends whole, without pagination.
const MAX_STREAMED_PACKAGES: usize = 1_000_000;

/// Sends a [`super::Call`] to MASV, and reads the reply with the help of the route table.
#[derive(Clone)]
pub struct Api {
    pub upstream: Arc<Upstream>,
    /// Holds the route table, which a reload of the settings replaces.
    pub table: Arc<ArcSwap<Table>>,
    /// Remembers the package names that pass by in replies, for the status page.
    pub names: PackageNames,
}

impl Api {
    /// Sends `call` once with `credential`, and reads the whole reply.
    ///
    /// An error status from MASV is returned as a [`Reply`]. `Err` means that no usable reply
    /// arrived.
    pub async fn send(
        &self,
        call: &AnyCall,
        credential: Option<&Credential>,
    ) -> Result<Reply, Failure> {
        let request = self.build_request(call, credential)?;
        let (head, mut body) = self.upstream.call(request).await?.into_parts();
        let mut reply = Reply {
            status: head.status,
            headers: head.headers,
            json: Value::Null,
            tokens: Vec::new(),
            streamed: None,
            purpose: call.purpose,
            error: None,
        };
        // The route table says where the tokens are in a successful reply. An error reply is not
        // searched.
        let token_locations = if head.status.is_success() {
            self.read_row(call, |row| row.tokens.clone())?
        } else {
            Arc::default()
        };
        // A list without pagination can be too long to hold in memory, so it is streamed. The first
        // piece of the body shows whether MASV has really sent an array.
        let first_piece = body.next_piece().await?.unwrap_or_default();
        // The JSON parser would reject a byte order mark.
        let body_start = first_piece
            .strip_prefix(BYTE_ORDER_MARK)
            .unwrap_or(&first_piece);
        let is_array = body_start.trim_ascii_start().starts_with(b"[");
        if call.returns_unpaginated_list() && head.status.is_success() && is_array {
            read_item_by_item(&mut reply, body_start, body, &token_locations).await?;
            return Ok(reply);
        }
        let whole_body = body.read_whole(body_start).await?;
        if !head.status.is_success() {
            reply.error = Some(self.loggable_error(call, credential, &whole_body)?.into());
        }
        // A body that is empty or is not JSON counts as `null`.
        reply.json = serde_json::from_slice(&whole_body).unwrap_or_default();
        reply.tokens = tokens_in(&reply.json, &token_locations).collect();
        // Names are learned only from a reply with a token, such as a package or an opened link.
        // Other objects, such as portals, also have an id and a name, but have no token.
        if !reply.tokens.is_empty() {
            self.names.learn_from_json(&reply.json);
        }
        Ok(reply)
    }

    /// Returns the parts of an error reply that may be logged.
    ///
    /// MASV's message may quote the request. The route table sets `log_message` for calls whose
    /// only secret is the credential. For those calls the message is kept, with the credential
    /// redacted. For other calls the message is dropped.
    fn loggable_error(
        &self,
        call: &AnyCall,
        credential: Option<&Credential>,
        body: &[u8],
    ) -> Result<MasvError, Failure> {
        let may_log_message = self.read_row(call, |row| row.log_message)?;
        let error = ErrorBody::parse(body);
        if may_log_message {
            let sent_secret = credential.and_then(Credential::expose);
            Ok(error.for_log_redacting(sent_secret.as_slice()))
        } else {
            Ok(error.for_log_without_message())
        }
    }

    fn build_request(
        &self,
        call: &AnyCall,
        credential: Option<&Credential>,
    ) -> Result<reqwest::Request, Failure> {
        let url = format!("{}{}", self.upstream.origin(), call.target)
            .parse()
            .map_err(|_| Reason::InvalidPath.because("An id or secret does not fit in a URL."))?;
        let mut request = reqwest::Request::new(call.method.clone(), url);
        *request.body_mut() = call.body.clone().map(Into::into);
        let headers = request.headers_mut();
        headers.clone_from(&call.headers);
        if let Some(credential) = credential {
            headers.insert(credential.kind.header(), credential.value.clone());
        }
        Ok(request)
    }

    /// Finds the call's row in the route table, and returns what `read` takes from that row.
    fn read_row<T>(&self, call: &AnyCall, read: impl FnOnce(&Row) -> T) -> Result<T, Failure> {
        let path = ApiPath::parse(call.path())?;
        let table = self.table.load();
        // An id may contain an encoded slash, as in `a%2Fb`. `path.normal` splits such an id in
        // two, while `path.literal` keeps it whole. The proxy has encoded each id as one segment,
        // so `literal` is used if there is one.
        let segments = path.literal.as_ref().unwrap_or(&path.normal);
        let route = table.find(&call.method, segments);
        Ok(read(route.row))
    }
}

/// Streams a JSON array of packages into `reply`. `body_start` is the part of the body that has
/// already been read.
///
/// Only each package's id, creation time and token are kept, so that a long list needs little
/// memory.
async fn read_item_by_item(
    reply: &mut Reply,
    body_start: &[u8],
    mut body: OwnReplyBody,
    locations: &[TokenLocation],
) -> Result<(), Failure> {
    let mut reader = ListReader::default();
    let mut list = PackageList::default();
    reader.push(body_start);
    loop {
        while let Some(item) = reader.next_item().map_err(|_| reply.unexpected())? {
            // A token's location is a path from the top of the reply, so the item is wrapped in an
            // array again.
            let wrapped = Value::Array(vec![item]);
            reply.tokens.extend(tokens_in(&wrapped, locations));
            list.records
                .extend(PackageList::from_value(&wrapped).records);
        }
        // The message can name a portal, because only a portal's list comes without pagination.
        if list.records.len() > MAX_STREAMED_PACKAGES {
            return Err(Reason::ListTooLarge.because(
                "A portal has over a million packages, and MASV lists them only all at once. Give \
                 the client the portal's team in `teams`.",
            ));
        }
        match body.next_piece().await? {
            Some(piece) => reader.push(&piece),
            None => break,
        }
    }
    reader.finish().map_err(|_| reply.unexpected())?;
    reply.streamed = Some(list);
    Ok(())
}

/// Returns the tokens that `json` holds at any of the `locations`.
fn tokens_in(json: &Value, locations: &[TokenLocation]) -> impl Iterator<Item = FoundToken> {
    locations
        .iter()
        .flat_map(move |location| location.find(json))
}
