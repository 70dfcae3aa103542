//! The calls that the proxy makes on its own behalf.

use http::{HeaderValue, Method};
use serde_json::{Value, json};

use super::path::encode_id;

const SIGNING_IN: &str = "signing in";
const LOOKING_UP: &str = "looking up a package";
const OPENING_LINK: &str = "opening a link";

/// The two lists that together hold a team's packages.
#[derive(Clone, Copy)]
pub enum Listing {
    Sent,
    Inbox,
}

impl Listing {
    pub const BOTH: [Self; 2] = [Self::Sent, Self::Inbox];
    pub const PAGE_SIZE: usize = 50;
}

/// Has no `Debug`: the target and the body may hold secrets.
pub struct Call {
    /// What the call is for, as error messages put it.
    pub purpose: &'static str,
    pub(super) method: Method,
    pub(super) target: String,
    pub(super) body: Option<Value>,
    pub(super) link_password: Option<HeaderValue>,
}

impl Call {
    fn get(purpose: &'static str, target: String) -> Self {
        Self { purpose, method: Method::GET, target, body: None, link_password: None }
    }

    fn post(purpose: &'static str, target: String, body: Value) -> Self {
        Self { method: Method::POST, body: Some(body), ..Self::get(purpose, target) }
    }

    pub fn sign_in(email: &str, password: &str) -> Self {
        Self::post(SIGNING_IN, "/v1/auth".into(), json!({ "email": email, "password": password }))
    }

    pub fn teams() -> Self {
        Self::get("listing the account's teams", "/v1/teams".into())
    }

    pub fn look_up(team: &str, package: &str) -> Self {
        Self::get(LOOKING_UP, format!("/v1.1/teams/{}/packages/{}", encode_id(team), encode_id(package)))
    }

    /// Newest first and in every state: by default MASV leaves out unfinished and archived packages.
    pub fn page(team: &str, listing: Listing, page: usize) -> Self {
        let list = match listing {
            Listing::Sent => "packages",
            Listing::Inbox => "inbox",
        };
        let query =
            format!("page={page}&limit={}&sort=-created_at&status=new,finalized,expired,archived", Listing::PAGE_SIZE);
        Self::get("listing packages", format!("/v1.1/teams/{}/{list}?{query}", encode_id(team)))
    }

    /// Names no email address, so MASV sends no mail.
    pub fn create_link(package: &str, password: &str) -> Self {
        let target = format!("/v1/packages/{}/links", encode_id(package));
        Self::post("creating a download link", target, json!({ "password": password }))
    }

    pub fn open_link(link: &str, secret: &str, password: Option<&[u8]>) -> Self {
        let query = form_urlencoded::Serializer::new(String::new()).append_pair("secret", secret).finish();
        let mut link_password = password.and_then(|password| HeaderValue::from_bytes(password).ok());
        link_password.iter_mut().for_each(|value| value.set_sensitive(true));
        Self { link_password, ..Self::get(OPENING_LINK, format!("/v1/links/{}?{query}", encode_id(link))) }
    }

    pub fn transfers(package: &str) -> Self {
        Self::get("listing a package's transfers", format!("/v1/packages/{}/transfer", encode_id(package)))
    }

    pub fn package(package: &str) -> Self {
        Self::get("reading a package", format!("/v1/packages/{}", encode_id(package)))
    }

    /// At the likeliest of its paths.
    pub fn transfer(transfer: &str) -> Self {
        Self::get("reading a transfer's status", format!("/v1/transfers/{}", encode_id(transfer)))
    }

    pub fn files(package: &str) -> Self {
        Self::get("listing a package's files", format!("/v1/packages/{}/files", encode_id(package)))
    }

    /// Each path that a transfer's status may have, after its pattern.
    pub fn transfer_status_guesses(package: &str, transfer: &str) -> [(&'static str, Self); 3] {
        ["/v1/transfers/{transfer}", "/v1/transfer/{transfer}", "/v1/packages/{package}/transfer/{transfer}"].map(
            |form| {
                let target = form.replace("{package}", &encode_id(package)).replace("{transfer}", &encode_id(transfer));
                (form, Self::get("reading a transfer's status", target))
            },
        )
    }

    pub fn is_sign_in(&self) -> bool {
        self.purpose == SIGNING_IN
    }

    pub fn is_look_up(&self) -> bool {
        self.purpose == LOOKING_UP
    }

    pub fn opens_link(&self) -> bool {
        self.purpose == OPENING_LINK
    }

    pub fn path(&self) -> &str {
        self.target.split('?').next().unwrap_or_default()
    }
}
