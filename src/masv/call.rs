//! Every call that the proxy makes to MASV, on its own behalf or for a file transfer.

use std::marker::PhantomData;
use std::ops::Deref;

use bytes::Bytes;
use http::header::{ACCEPT, CONTENT_TYPE};
use http::{HeaderMap, HeaderName, HeaderValue, Method, Request};
use serde::Serialize;
use serde_json::{Value, json};

use super::path::encode_id;
use super::{
    AddedEntry, Blueprint, LinkInfo, Listed, OpenedLink, PackageInfo, PackagePage, PartLimits,
    Portal, TransferInfo,
};
use crate::failure::{Failure, Reason};

pub const LINK_PASSWORD: HeaderName = HeaderName::from_static("x-link-password");

const SIGN_IN: &str = "sign in";
const LOOK_UP: &str = "look up a package";
const LIST_PORTAL: &str = "list a portal's packages";
const READ_TRANSFER: &str = "read a transfer's status";
const OPEN_LINK: &str = "open the link";

/// The two lists that together hold a team's packages.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Listing {
    Sent,
    Inbox,
}

impl Listing {
    pub const BOTH: [Self; 2] = [Self::Sent, Self::Inbox];
    pub const PAGE_SIZE: usize = 50;
}

/// The fields with which a package is created.
#[derive(Default, Serialize)]
pub struct NewPackage {
    pub name: String,
    pub description: String,
    /// Only a portal takes a sender.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub sender: Option<String>,
    /// MASV mails them when the package is finalized. Only a team takes recipients.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub recipients: Option<Vec<String>>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub access_limit: Option<u64>,
}

/// A call whose successful reply is read as a `Reply`. With `()`, nothing but tokens is taken from the reply.
pub struct Call<Reply = ()> {
    any: AnyCall,
    reply: PhantomData<fn() -> Reply>,
}

/// A call without the type of its reply, which is enough to send it or to check it against a policy.
///
/// It has no `Debug`, because the target, the headers and the body may hold secrets.
pub struct AnyCall {
    /// Completes "the call to" in a message.
    pub purpose: &'static str,
    pub method: Method,
    /// Whether a repeat can do no harm.
    pub is_idempotent: bool,
    pub(super) target: String,
    pub(super) headers: HeaderMap,
    pub(super) body: Option<Bytes>,
}

impl<Reply> Deref for Call<Reply> {
    type Target = AnyCall;

    fn deref(&self) -> &AnyCall {
        &self.any
    }
}

impl<Reply> From<Call<Reply>> for AnyCall {
    fn from(call: Call<Reply>) -> Self {
        call.any
    }
}

impl<Reply> Call<Reply> {
    fn new(purpose: &'static str, method: Method, target: String, body: Option<Bytes>) -> Self {
        let json = HeaderValue::from_static("application/json");
        let any = AnyCall {
            purpose,
            is_idempotent: method.is_idempotent(),
            method,
            target,
            headers: HeaderMap::from_iter([(CONTENT_TYPE, json.clone()), (ACCEPT, json)]),
            body,
        };
        Self {
            any,
            reply: PhantomData,
        }
    }

    fn get(purpose: &'static str, target: String) -> Self {
        Self::new(purpose, Method::GET, target, None)
    }

    fn delete(purpose: &'static str, target: String) -> Self {
        Self::new(purpose, Method::DELETE, target, None)
    }

    /// `Value::Null` sends an empty body.
    fn post(purpose: &'static str, target: String, body: &Value) -> Self {
        let body = if body.is_null() {
            Bytes::new()
        } else {
            body.to_string().into()
        };
        Self::new(purpose, Method::POST, target, Some(body))
    }

    fn idempotent(mut self) -> Self {
        self.any.is_idempotent = true;
        self
    }

    /// Adds a field to a query that has one already.
    pub fn with_query(mut self, name: &str, value: Option<&str>) -> Self {
        if let Some(value) = value {
            self.any.target += &format!("&{name}={}", encode_id(value));
        }
        self
    }

    pub fn with_headers(mut self, headers: HeaderMap) -> Self {
        self.any.headers.extend(headers);
        self
    }
}

impl Call {
    pub fn sign_in(email: &str, password: &str) -> Call {
        Call::post(
            SIGN_IN,
            "/v1/auth".into(),
            &json!({ "email": email, "password": password }),
        )
    }

    pub fn teams() -> Call {
        Call::get("list the account's teams", "/v1/teams".into())
    }

    pub fn look_up(team: &str, package: &str) -> Call<PackageInfo> {
        Call::get(
            LOOK_UP,
            format!(
                "/v1.1/teams/{}/packages/{}",
                encode_id(team),
                encode_id(package)
            ),
        )
    }

    /// Newest first and in every state: by default MASV leaves out unfinished and archived packages.
    pub fn page(team: &str, listing: Listing, page: usize) -> Call<PackagePage> {
        let list = match listing {
            Listing::Sent => "packages",
            Listing::Inbox => "inbox",
        };
        let query = format!(
            "page={page}&limit={}&sort=-created_at&status=new,finalized,expired,archived",
            Listing::PAGE_SIZE
        );
        Call::get(
            "list packages",
            format!("/v1.1/teams/{}/{list}?{query}", encode_id(team)),
        )
    }

    /// A team's portals, tags or the like.
    pub fn collection(team: &str, name: &str) -> Call {
        Call::get(
            "list what a team has",
            format!("/v1/teams/{}/{name}", encode_id(team)),
        )
    }

    /// It has no pages. Unfinished packages are asked for as in a team's list of this version.
    pub fn portal_packages(portal: &str) -> Call<Vec<PackageInfo>> {
        Call::get(
            LIST_PORTAL,
            format!("/v1/portals/{}/packages?new=true", encode_id(portal)),
        )
    }

    pub fn find_portal(subdomain: &str) -> Call<Portal> {
        Call::get(
            "find the portal",
            format!("/v1/subdomains/portals/{}", encode_id(subdomain)),
        )
    }

    pub fn create_team_package(team: &str, fields: &NewPackage) -> Call<PackageInfo> {
        Call::post(
            "create the package",
            format!("/v1/teams/{}/packages", encode_id(team)),
            &json!(fields),
        )
    }

    pub fn create_portal_package(portal: &str, fields: &NewPackage) -> Call<PackageInfo> {
        Call::post(
            "create the package",
            format!("/v1/portals/{}/packages", encode_id(portal)),
            &json!(fields),
        )
    }

    pub fn package(package: &str) -> Call<PackageInfo> {
        Call::get("read the package", in_package(package, ""))
    }

    /// MASV then mails the package's recipients.
    pub fn finalize_package(package: &str) -> Call {
        Call::post(
            "finalize the package",
            in_package(package, "/finalize"),
            &Value::Null,
        )
    }

    /// `time` is in RFC 3339.
    pub fn set_expiry(package: &str, time: &str) -> Call {
        let fields = json!({ "unlimited_storage": false, "expiry": time });
        let target = in_package(package, "/expiry");
        let body = Some(fields.to_string().into());
        Call::new("set the package's expiry", Method::PUT, target, body)
    }

    pub fn delete_package(package: &str) -> Call {
        Call::delete("delete the package", in_package(package, ""))
    }

    /// Creates a link, which MASV mails to `email`.
    pub fn share(package: &str, email: Option<&str>, password: Option<&str>) -> Call<LinkInfo> {
        let fields = [("email", email), ("password", password)].into_iter();
        let fields = Value::from_iter(fields.filter_map(|(name, value)| Some((name, value?))));
        Call::post("create a link", in_package(package, "/links"), &fields)
    }

    pub fn links(package: &str) -> Call<Vec<LinkInfo>> {
        Call::get("list the package's links", in_package(package, "/links"))
    }

    pub fn open_link(link: &str, secret: &str, password: Option<&[u8]>) -> Call<OpenedLink> {
        let query = form_urlencoded::Serializer::new(String::new())
            .append_pair("secret", secret)
            .finish();
        let mut password = password.and_then(|password| HeaderValue::from_bytes(password).ok());
        password
            .iter_mut()
            .for_each(|value| value.set_sensitive(true));
        let call = Call::get(OPEN_LINK, format!("/v1/links/{}?{query}", encode_id(link)));
        call.with_headers(
            password
                .map(|password| (LINK_PASSWORD, password))
                .into_iter()
                .collect(),
        )
    }

    pub fn upload_limits() -> Call<PartLimits> {
        Call::get("read the limits", "/v1/system/packages/spec".into())
    }

    /// `kind` is `file` or `directory`. `folder` is empty or ends with a slash.
    pub fn add_entry(
        package: &str,
        kind: &str,
        (folder, name): (&str, &str),
        size: Option<u64>,
        modified: &str,
    ) -> Call<AddedEntry> {
        let mut fields =
            json!({ "kind": kind, "name": name, "path": folder, "last_modified": modified });
        if let Some(size) = size {
            fields["size"] = size.into();
        }
        Call::post("add a file", in_package(package, "/files"), &fields)
    }

    /// `start` counts from 0.
    pub fn part_blueprints(
        package: &str,
        file: &str,
        upload_id: &str,
        start: u64,
        count: u64,
    ) -> Call<Vec<Blueprint>> {
        let target = in_file(package, file, &format!("?start={start}&count={count}"));
        Call::post("upload a file", target, &json!({ "upload_id": upload_id })).idempotent()
    }

    /// `etags` are in the order of the parts.
    pub fn finalize_file(
        package: &str,
        file: &str,
        upload_id: &str,
        size: u64,
        part_bytes: u64,
        etags: &[&str],
    ) -> Call {
        let part =
            |(number, etag): (u64, _)| json!({ "partNumber": number.to_string(), "etag": etag });
        let fields = json!({
            "size": size,
            "chunk_size": part_bytes,
            "file_extras": { "upload_id": upload_id },
            "chunk_extras": (1..).zip(etags).map(part).collect::<Value>(),
        });
        Call::post(
            "finalize a file",
            in_file(package, file, "/finalize"),
            &fields,
        )
    }

    pub fn remove_entry(package: &str, file: &str) -> Call {
        Call::delete("remove a file", in_file(package, file, ""))
    }

    pub fn files(package: &str) -> Call<Vec<Listed>> {
        Call::get("list the package's files", in_package(package, "/files"))
    }

    pub fn download(package: &str, file: &str) -> Call<Blueprint> {
        Call::get("download a file", in_file(package, file, "/download"))
    }

    pub fn transfers(package: &str) -> Call {
        Call::get(
            "list the package's transfers",
            in_package(package, "/transfer"),
        )
    }

    pub fn start_transfer(package: &str, connection: &str) -> Call<TransferInfo> {
        Call::post(
            "start a transfer",
            in_package(package, "/transfer"),
            &json!({ "cloud_connection_id": connection }),
        )
    }

    /// At the likeliest of its paths.
    pub fn transfer(transfer: &str) -> Call<TransferInfo> {
        Call::get(
            READ_TRANSFER,
            format!("/v1/transfers/{}", encode_id(transfer)),
        )
    }

    /// Each path that a transfer's status may have, after its pattern.
    pub fn transfer_status_guesses(
        package: &str,
        transfer: &str,
    ) -> [(&'static str, Call<TransferInfo>); 3] {
        [
            "/v1/transfers/{transfer}",
            "/v1/transfer/{transfer}",
            "/v1/packages/{package}/transfer/{transfer}",
        ]
        .map(|form| {
            let target = form
                .replace("{package}", &encode_id(package))
                .replace("{transfer}", &encode_id(transfer));
            (form, Call::get(READ_TRANSFER, target))
        })
    }
}

impl Call<TransferInfo> {
    /// For the call that reads a transfer's status, returns each call that may cancel it, after its description.
    pub fn cancel_guesses(&self) -> [(&'static str, Call); 2] {
        const CANCEL: &str = "cancel a transfer";
        let post = Call::post(CANCEL, format!("{}/cancel", self.target), &Value::Null);
        let delete = Call::delete(CANCEL, self.target.clone());
        [("a POST to cancel", post), ("a DELETE", delete)]
    }
}

impl AnyCall {
    /// Returns the passwords, access codes and link secrets that the call carries.
    pub fn secrets(&self) -> Vec<String> {
        let own_headers = self
            .headers
            .iter()
            .filter(|(name, _)| ![CONTENT_TYPE, ACCEPT].contains(name));
        let mut secrets: Vec<String> = own_headers
            .map(|(_, value)| String::from_utf8_lossy(value.as_bytes()).into_owned())
            .collect();
        let query = self.target.split_once('?').unwrap_or_default().1;
        let in_query =
            form_urlencoded::parse(query.as_bytes()).filter(|(name, _)| name == "secret");
        secrets.extend(in_query.map(|(_, secret)| secret.into_owned()));
        let body: Value =
            serde_json::from_slice(self.body.as_deref().unwrap_or_default()).unwrap_or_default();
        secrets.extend(body["password"].as_str().map(str::to_owned));
        secrets
    }

    pub fn is_sign_in(&self) -> bool {
        self.purpose == SIGN_IN
    }

    pub fn is_look_up(&self) -> bool {
        self.purpose == LOOK_UP
    }

    /// Whether its reply is a list of any length.
    pub fn has_no_pages(&self) -> bool {
        self.purpose == LIST_PORTAL
    }

    pub fn opens_link(&self) -> bool {
        self.purpose == OPEN_LINK
    }

    pub fn path(&self) -> &str {
        self.target.split('?').next().unwrap_or_default()
    }

    /// As a client of the proxy would send it.
    pub fn request(&self) -> Result<Request<Bytes>, Failure> {
        let request = Request::builder().method(&self.method).uri(&self.target);
        let mut request = request
            .body(self.body.clone().unwrap_or_default())
            .map_err(|_| {
                Reason::InvalidPath.because("An id or a secret is too long for a URL. Check it.")
            })?;
        *request.headers_mut() = self.headers.clone();
        Ok(request)
    }
}

fn in_package(package: &str, rest: &str) -> String {
    format!("/v1/packages/{}{rest}", encode_id(package))
}

fn in_file(package: &str, file: &str, rest: &str) -> String {
    in_package(package, &format!("/files/{}{rest}", encode_id(file)))
}
