//! Describes every call that the proxy makes to MASV, on its own behalf or for a file transfer.

use std::marker::PhantomData;
use std::ops::Deref;

use bytes::Bytes;
use http::header::{ACCEPT, CONTENT_TYPE};
use http::{HeaderMap, HeaderName, HeaderValue, Method, Request};
use serde::Serialize;
use serde_json::{Value, json};

use super::path::encode_id;
use super::{
    AddedEntry, Blueprint, ErrorBody, LinkInfo, ListedFile, OpenedLink, PackageInfo, PackagePage,
    PartLimits, Portal, Resource, TransferInfo,
};
use crate::failure::{Failure, Reason};

/// Names the header that carries a link's password.
pub const LINK_PASSWORD: HeaderName = HeaderName::from_static("x-link-password");

// Each call has a *purpose*, which messages quote, as in "the call to sign in". The purposes below
// are constants because several calls share them, or because methods such as `is_sign_in` compare
// against them.
const SIGN_IN: &str = "sign in";
const LOOK_UP: &str = "look up a package";
const LIST_PORTAL: &str = "list a portal's packages";
const READ_TRANSFER: &str = "read a transfer's status";
const OPEN_LINK: &str = "open the link";

/// Selects one of the two lists that together hold a team's packages.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum PackageListKind {
    /// The list holds the packages that the team has created.
    Sent,
    /// The list holds the packages that the team's portals have received.
    Inbox,
}

impl PackageListKind {
    pub const BOTH: [Self; 2] = [Self::Sent, Self::Inbox];
    /// Sets how many packages a page holds. MASV documents this number as its maximum.
    pub const PAGE_SIZE: usize = 50;
}

/// Holds the fields with which a package is created.
#[derive(Default, Serialize)]
pub struct NewPackage {
    pub name: String,
    pub description: String,
    /// Names the sender. Only a portal package takes this field.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub sender: Option<String>,
    /// Lists the addresses that MASV mails when the package is finalized. Only a team package takes
    /// this field.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub recipients: Option<Vec<String>>,
    /// Limits how many times a link to the package can be used for downloading.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub access_limit: Option<u64>,
}

/// Says whether an entry of a package is a file or a folder.
#[derive(Clone, Copy, Default, PartialEq)]
pub enum EntryKind {
    #[default]
    File,
    Folder,
}

/// Describes a file or a folder that is added to a package.
#[derive(Default)]
pub struct NewEntry<'a> {
    pub kind: EntryKind,
    /// Holds the path of the folder that contains the entry. The path ends with a slash, or is
    /// empty at the top of the package.
    pub folder: &'a str,
    pub name: &'a str,
    /// Holds the file's size in bytes, if the size is known before the upload.
    pub size: Option<u64>,
    /// Holds the time of the last change, in RFC 3339 format.
    pub modified: &'a str,
}

/// Describes a call to MASV. The parameter `Reply` is the type into which a successful reply is
/// deserialized. The default, `()`, means that the call has no typed reply.
pub struct Call<Reply = ()> {
    untyped: AnyCall,
    /// Uses `fn() -> Reply`, so that a call is `Send` and `Sync` whatever its reply's type is.
    reply: PhantomData<fn() -> Reply>,
}

/// Describes a call without the type of its reply. That type is not needed to send the call, or to
/// check it against a client's policy.
///
/// The type has no `Debug`, because the target, the headers and the body may hold secrets.
pub struct AnyCall {
    /// Says what the call is for, worded to follow "the call to" in a message.
    pub purpose: &'static str,
    pub method: Method,
    /// Says whether the call can safely be repeated.
    pub is_idempotent: bool,
    /// Holds the path and the query.
    pub(super) target: String,
    pub(super) headers: HeaderMap,
    pub(super) body: Option<Bytes>,
}

impl<Reply> Deref for Call<Reply> {
    type Target = AnyCall;

    fn deref(&self) -> &AnyCall {
        &self.untyped
    }
}

impl<Reply> From<Call<Reply>> for AnyCall {
    fn from(call: Call<Reply>) -> Self {
        call.untyped
    }
}

impl<Reply> Call<Reply> {
    fn new(purpose: &'static str, method: Method, target: String, body: Option<Bytes>) -> Self {
        let json = HeaderValue::from_static("application/json");
        let untyped = AnyCall {
            purpose,
            is_idempotent: method.is_idempotent(),
            method,
            target,
            headers: HeaderMap::from_iter([(CONTENT_TYPE, json.clone()), (ACCEPT, json)]),
            body,
        };
        Self {
            untyped,
            reply: PhantomData,
        }
    }

    fn get(purpose: &'static str, target: String) -> Self {
        Self::new(purpose, Method::GET, target, None)
    }

    fn delete(purpose: &'static str, target: String) -> Self {
        Self::new(purpose, Method::DELETE, target, None)
    }

    /// Builds a `POST` with a JSON body. `Value::Null` gives an empty body.
    fn post(purpose: &'static str, target: String, body: &Value) -> Self {
        let body = if body.is_null() {
            Bytes::new()
        } else {
            body.to_string().into()
        };
        Self::new(purpose, Method::POST, target, Some(body))
    }

    /// Marks the call as safe to repeat, whatever its method is.
    fn idempotent(mut self) -> Self {
        self.untyped.is_idempotent = true;
        self
    }

    /// Percent-encodes `value` and appends it to the query. Does nothing if `value` is `None`. The
    /// call must already have a query.
    pub fn with_query(mut self, name: &str, value: Option<&str>) -> Self {
        if let Some(value) = value {
            self.untyped.target += &format!("&{name}={}", encode_id(value));
        }
        self
    }

    pub fn with_headers(mut self, headers: HeaderMap) -> Self {
        self.untyped.headers.extend(headers);
        self
    }
}

impl Call {
    /// Builds the call that exchanges an email address and a password for a user token.
    pub fn sign_in(email: &str, password: &str) -> Call {
        Call::post(
            SIGN_IN,
            "/v1/auth".into(),
            &json!({ "email": email, "password": password }),
        )
    }

    /// Builds the call that lists the account's teams.
    pub fn teams() -> Call {
        Call::get("list the account's teams", "/v1/teams".into())
    }

    /// Builds the call that finds a team's package by its id. The reply holds the package's
    /// management token, which allows editing, sharing and deleting the package.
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

    /// Builds the call that reads one page of a team's packages, newest first. Pages count from 1.
    ///
    /// The query names every `status`, because MASV leaves out open and archived packages by
    /// default.
    pub fn page(team: &str, kind: PackageListKind, page: usize) -> Call<PackagePage> {
        let list = match kind {
            PackageListKind::Sent => "packages",
            PackageListKind::Inbox => "inbox",
        };
        let query = format!(
            "page={page}&limit={}&sort=-created_at&status=new,finalized,expired,archived",
            PackageListKind::PAGE_SIZE
        );
        Call::get(
            "list packages",
            format!("/v1.1/teams/{}/{list}?{query}", encode_id(team)),
        )
    }

    /// Builds the call that lists one kind of a team's resources, such as `portals` or `tags`.
    pub fn collection(team: &str, kind: &str) -> Call {
        Call::get(
            "list what a team has",
            format!("/v1/teams/{}/{kind}", encode_id(team)),
        )
    }

    /// Builds the call that lists all packages of a portal. MASV sends this list whole, without
    /// pagination.
    ///
    /// The query `new=true` is meant to include open packages. The query has that effect on
    /// `/v1/teams/{team}/packages`, and the proxy assumes the same for a portal.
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

    /// Reads a portal's settings, which only the portal's own account may do.
    pub fn portal(portal: &str) -> Call<Resource> {
        Call::get(
            "read the portal",
            format!("/v1/portals/{}", encode_id(portal)),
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
        Call::get("read the package", package_path(package, ""))
    }

    /// Builds the call that reads the sender's answers to a portal's form. The form of the reply is
    /// not known.
    pub fn form_answers(package: &str) -> Call<Value> {
        Call::get(
            "read the answers to the portal's form",
            package_path(package, "/metadata"),
        )
    }

    /// Builds the call that finalizes a package, which makes MASV mail the package's recipients.
    pub fn finalize_package(package: &str) -> Call {
        Call::post(
            "finalize the package",
            package_path(package, "/finalize"),
            &Value::Null,
        )
    }

    /// Builds the call that sets when a package expires. `time` must be in RFC 3339 format.
    pub fn set_expiry(package: &str, time: &str) -> Call {
        let fields = json!({ "unlimited_storage": false, "expiry": time });
        let target = package_path(package, "/expiry");
        let body = Some(fields.to_string().into());
        Call::new("set the package's expiry", Method::PUT, target, body)
    }

    pub fn delete_package(package: &str) -> Call {
        Call::delete("delete the package", package_path(package, ""))
    }

    /// Builds the call that creates a link to a package. If `email` is given, MASV mails the link
    /// to that address.
    pub fn create_link(
        package: &str,
        email: Option<&str>,
        password: Option<&str>,
    ) -> Call<LinkInfo> {
        let mut fields = json!({});
        if let Some(email) = email {
            fields["email"] = email.into();
        }
        if let Some(password) = password {
            fields["password"] = password.into();
        }
        Call::post("create a link", package_path(package, "/links"), &fields)
    }

    pub fn links(package: &str) -> Call<Vec<LinkInfo>> {
        Call::get("list the package's links", package_path(package, "/links"))
    }

    /// Builds the call that opens a link, whose reply holds a read token. A password that is not a
    /// valid header value is left out.
    pub fn open_link(link: &str, secret: &str, password: Option<&[u8]>) -> Call<OpenedLink> {
        let query = form_urlencoded::Serializer::new(String::new())
            .append_pair("secret", secret)
            .finish();
        let mut headers = HeaderMap::new();
        if let Some(password) = password
            && let Ok(mut value) = HeaderValue::from_bytes(password)
        {
            value.set_sensitive(true);
            headers.insert(LINK_PASSWORD, value);
        }
        let target = format!("/v1/links/{}?{query}", encode_id(link));
        Call::get(OPEN_LINK, target).with_headers(headers)
    }

    /// Builds the call that reads MASV's limits on the parts of a file.
    pub fn upload_limits() -> Call<PartLimits> {
        Call::get("read the limits", "/v1/system/packages/spec".into())
    }

    /// Builds the call that adds a file or a folder to a package.
    pub fn add_entry(package: &str, entry: &NewEntry) -> Call<AddedEntry> {
        let kind = match entry.kind {
            EntryKind::File => "file",
            EntryKind::Folder => "directory",
        };
        let mut fields = json!({
            "kind": kind,
            "name": entry.name,
            "path": entry.folder,
            "last_modified": entry.modified,
        });
        if let Some(size) = entry.size {
            fields["size"] = size.into();
        }
        Call::post("add a file", package_path(package, "/files"), &fields)
    }

    /// Builds the call that fetches the blueprints for `count` parts of a file. `start` is the
    /// index of the first part, counted from 0. `upload_id` is storage's id for the file's
    /// multipart upload.
    pub fn part_blueprints(
        package: &str,
        file: &str,
        upload_id: &str,
        start: u64,
        count: u64,
    ) -> Call<Vec<Blueprint>> {
        let target = file_path(package, file, &format!("?start={start}&count={count}"));
        // This `POST` is safe to repeat, because it only asks for the same blueprints again.
        Call::post("upload a file", target, &json!({ "upload_id": upload_id })).idempotent()
    }

    /// Builds the call that completes a file's upload. `etags` must be in the order of the parts.
    pub fn finalize_file(
        package: &str,
        file: &str,
        upload_id: &str,
        size: u64,
        part_bytes: u64,
        etags: &[&str],
    ) -> Call {
        // MASV takes part numbers as strings, counted from 1.
        let parts: Value = (1_u64..)
            .zip(etags)
            .map(|(number, etag)| json!({ "partNumber": number.to_string(), "etag": etag }))
            .collect();
        let fields = json!({
            "size": size,
            "chunk_size": part_bytes,
            "file_extras": { "upload_id": upload_id },
            "chunk_extras": parts,
        });
        Call::post(
            "finalize a file",
            file_path(package, file, "/finalize"),
            &fields,
        )
    }

    pub fn remove_entry(package: &str, file: &str) -> Call {
        Call::delete("remove a file", file_path(package, file, ""))
    }

    pub fn files(package: &str) -> Call<Vec<ListedFile>> {
        Call::get("list the package's files", package_path(package, "/files"))
    }

    /// Builds the call that fetches the blueprint for downloading a file.
    pub fn download(package: &str, file: &str) -> Call<Blueprint> {
        Call::get("download a file", file_path(package, file, "/download"))
    }

    /// Builds the call that lists a package's transfers to cloud storage.
    pub fn transfers(package: &str) -> Call {
        Call::get(
            "list the package's transfers",
            package_path(package, "/transfer"),
        )
    }

    /// Builds the call that copies a package to a team's cloud storage. `cloud_connection` is the
    /// id of the cloud connection to that storage.
    pub fn start_transfer(package: &str, cloud_connection: &str) -> Call<TransferInfo> {
        Call::post(
            "start a transfer",
            package_path(package, "/transfer"),
            &json!({ "cloud_connection_id": cloud_connection }),
        )
    }

    /// Builds the call that reads a transfer's status. MASV does not document the path, so the call
    /// uses the most likely of the paths in [`Self::transfer_status_guesses`].
    pub fn transfer(transfer: &str) -> Call<TransferInfo> {
        Call::get(
            READ_TRANSFER,
            format!("/v1/transfers/{}", encode_id(transfer)),
        )
    }

    /// Returns a call for each path at which MASV might report a transfer's status, so that the
    /// `check` command can try them all. Each call is paired with the template of its path.
    pub fn transfer_status_guesses(
        package: &str,
        transfer: &str,
    ) -> [(&'static str, Call<TransferInfo>); 3] {
        let templates = [
            "/v1/transfers/{transfer}",
            "/v1/transfer/{transfer}",
            "/v1/packages/{package}/transfer/{transfer}",
        ];
        templates.map(|template| {
            let target = template
                .replace("{package}", &encode_id(package))
                .replace("{transfer}", &encode_id(transfer));
            (template, Call::get(READ_TRANSFER, target))
        })
    }
}

impl Call<TransferInfo> {
    /// Returns the calls that might cancel a transfer, so that the `check` command can find out
    /// which call works. `self` is the call that reads the transfer's status. Each call is paired
    /// with a description.
    pub fn cancel_guesses(&self) -> [(&'static str, Call); 2] {
        const CANCEL: &str = "cancel a transfer";
        let post = Call::post(CANCEL, format!("{}/cancel", self.target), &Value::Null);
        let delete = Call::delete(CANCEL, self.target.clone());
        [("a POST to cancel", post), ("a DELETE", delete)]
    }
}

impl AnyCall {
    /// Returns MASV's message in the body of an error reply to this call, with the call's secrets
    /// cut out.
    pub fn error_message_in(&self, body: &[u8]) -> Option<String> {
        let secrets = self.secrets();
        let secrets = Vec::from_iter(secrets.iter().map(String::as_str));
        ErrorBody::parse(body).message_without(&secrets)
    }

    /// Returns the passwords, portal access codes and link secrets that the call carries.
    pub fn secrets(&self) -> Vec<String> {
        let mut secrets = Vec::new();
        // Every header counts as a secret, except the two that all calls have. MASV does not
        // document which header carries an access code.
        for (name, value) in &self.headers {
            if name != CONTENT_TYPE && name != ACCEPT {
                secrets.push(String::from_utf8_lossy(value.as_bytes()).into_owned());
            }
        }
        let (_path, query) = self.target.split_once('?').unwrap_or_default();
        for (name, value) in form_urlencoded::parse(query.as_bytes()) {
            if name == "secret" {
                secrets.push(value.into_owned());
            }
        }
        // A missing or empty body becomes `null`, which has no password.
        let body = self.body.as_deref().unwrap_or_default();
        let json: Value = serde_json::from_slice(body).unwrap_or_default();
        if let Some(password) = json["password"].as_str() {
            secrets.push(password.to_owned());
        }
        secrets
    }

    pub fn is_sign_in(&self) -> bool {
        self.purpose == SIGN_IN
    }

    pub fn is_look_up(&self) -> bool {
        self.purpose == LOOK_UP
    }

    /// Returns whether the reply is a list that MASV sends whole, and that can have any length.
    pub fn returns_unpaginated_list(&self) -> bool {
        self.purpose == LIST_PORTAL
    }

    pub fn opens_link(&self) -> bool {
        self.purpose == OPEN_LINK
    }

    /// Returns the path without the query.
    pub fn path(&self) -> &str {
        self.target.split('?').next().unwrap_or_default()
    }

    /// Returns the call as the request that a client of the proxy would send, without a credential.
    ///
    /// Ids and secrets are percent-encoded, so the only error is a target that is too long.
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

/// Returns the path of a package, followed by `rest`.
fn package_path(package: &str, rest: &str) -> String {
    format!("/v1/packages/{}{rest}", encode_id(package))
}

/// Returns the path of a file in a package, followed by `rest`.
fn file_path(package: &str, file: &str, rest: &str) -> String {
    package_path(package, &format!("/files/{}{rest}", encode_id(file)))
}
