//! MASV's reply to a call of the proxy's own.

use std::sync::Arc;
use std::time::{Duration, SystemTime};

use http::header::{CONTENT_TYPE, DATE, RETRY_AFTER};
use http::{HeaderMap, StatusCode};
use serde::de::DeserializeOwned;
use serde_json::Value;

use super::{Call, Credential, PackageList, TokenKind};
use crate::failure::{Failure, MasvError, Reason};

const MFA_WORDS: &[&str] = &["mfa", "2fa", "otp", "factor"];
const SSO_WORDS: &[&str] = &["sso", "saml"];

pub fn date_of(headers: &HeaderMap) -> Option<SystemTime> {
    httpdate::parse_http_date(headers.get(DATE)?.to_str().ok()?).ok()
}

/// Has no `Debug`: the body holds tokens.
pub struct Reply {
    pub status: StatusCode,
    pub headers: HeaderMap,
    /// `Null` if the reply is not JSON.
    pub(super) json: Value,
    /// The tokens at the table's paths for this call, in the reply's order.
    pub tokens: Vec<FoundToken>,
    /// The packages of a list that was read item by item, and so has no `json`.
    pub(super) streamed: Option<PackageList>,
    pub(super) purpose: &'static str,
    /// What a log may show of the reply, if its status is no success.
    pub error: Option<Arc<MasvError>>,
}

pub struct FoundToken {
    pub kind: TokenKind,
    /// The id that stands beside it.
    pub id: Option<String>,
    pub secret: String,
}

#[derive(Clone)]
pub struct Team {
    pub id: String,
    pub name: Option<String>,
    /// As MASV describes it.
    pub json: Value,
}

impl Reply {
    /// Reads a successful reply to `call`. Returns `None` for any other, and for one of an unexpected form.
    pub fn read<T: DeserializeOwned>(&self, _call: &Call<T>) -> Option<T> {
        T::deserialize(&self.json)
            .ok()
            .filter(|_| self.status.is_success())
    }

    /// Returns the items of a list, in either of MASV's shapes.
    pub fn items<T: DeserializeOwned>(&self) -> Vec<T> {
        let records = self.records().iter();
        records
            .filter_map(|record| T::deserialize(record).ok())
            .collect()
    }

    /// Returns MASV's description of the user, from the answer to a sign-in.
    pub fn user(&self) -> Value {
        self.json["user"].clone()
    }

    fn records(&self) -> &[Value] {
        [&self.json, &self.json["records"], &self.json["teams"]]
            .into_iter()
            .find_map(Value::as_array)
            .map_or(&[], Vec::as_slice)
    }

    /// Returns the packages in a successful reply, whether that is a list or one package.
    pub fn take_package_list(&mut self) -> PackageList {
        match self.streamed.take() {
            Some(list) => list,
            None if self.status.is_success() => PackageList::from_value(&self.json),
            None => PackageList::default(),
        }
    }

    /// The teams in a list of teams or in the answer to a sign-in.
    pub fn teams(&self) -> Vec<Team> {
        let team = |json: &Value| {
            Some(Team {
                id: json["id"].as_str()?.to_owned(),
                name: json["name"].as_str().map(str::to_owned),
                json: json.clone(),
            })
        };
        self.records().iter().filter_map(team).collect()
    }

    /// The first of this kind.
    pub fn token(&self, kind: TokenKind) -> Option<Credential> {
        self.tokens
            .iter()
            .find(|found| found.kind == kind)
            .and_then(|found| Credential::new(kind, &found.secret))
    }

    pub fn date(&self) -> Option<SystemTime> {
        date_of(&self.headers)
    }

    pub fn retry_after(&self) -> Option<Duration> {
        let text = self.headers.get(RETRY_AFTER)?.to_str().ok()?.trim();
        let until_date = || {
            let until = httpdate::parse_http_date(text).ok()?;
            Some(
                until
                    .duration_since(self.date().unwrap_or_else(SystemTime::now))
                    .unwrap_or_default(),
            )
        };
        text.parse()
            .map(Duration::from_secs)
            .ok()
            .or_else(until_date)
    }

    /// Whether MASV itself said no to the call. A maintenance page or a load balancer's 404 is an outage instead.
    pub fn is_denial(&self) -> bool {
        let is_page = self
            .headers
            .get(CONTENT_TYPE)
            .is_some_and(|kind| kind.as_bytes().starts_with(b"text/html"));
        match self.status.as_u16() {
            408 | 429 => false,
            // MASV's errors are not always JSON.
            401 | 403 if !is_page => true,
            _ => self.status.is_client_error() && self.json.is_object(),
        }
    }

    /// For a reply to a login that holds no token. Only MASV's own JSON says that the password will not do.
    pub fn refuses_login(&self) -> bool {
        let asks_for_more =
            self.status.is_success() && (self.mentions(MFA_WORDS) || self.mentions(SSO_WORDS));
        self.json.is_object() && (self.is_denial() || asks_for_more)
    }

    fn mentions(&self, words: &[&str]) -> bool {
        let text = self.json.to_string().to_lowercase();
        text.split(|letter: char| !letter.is_alphanumeric())
            .any(|word| words.contains(&word))
    }

    /// MASV's text is only searched, never repeated: it could quote the password.
    /// `setting` names one of the account's secrets for people.
    pub fn why_no_login(&self, setting: impl Fn(&str) -> String) -> String {
        let [key, email, password] = ["api_key", "email", "password"].map(setting);
        let cause = if self.mentions(MFA_WORDS) {
            format!("The account uses MFA, so it cannot sign in by password. Set {key} instead.")
        } else if self.mentions(SSO_WORDS) {
            format!("The account uses SSO, so it cannot sign in by password. Set {key} instead.")
        } else {
            format!(
                "Check {email} and {password}. An account under MFA or SSO cannot sign in by password: set {key} \
                 instead."
            )
        };
        format!(
            "MASV refused the proxy's sign-in (status {}). {cause}",
            self.status.as_u16()
        )
    }

    /// Leaves out MASV's own text, which could repeat a secret that the call carried.
    pub fn unexpected(&self) -> Failure {
        let status = self.status.as_u16();
        let purpose = self.purpose;
        let lack = if self.status.is_success() {
            ", but not with what was expected"
        } else {
            ""
        };
        let detail = format!(
            "MASV answered {status} to the proxy's call to {purpose}{lack}. Try again; if it lasts, run `masv-proxy \
             check`."
        );
        Reason::UpstreamError
            .because(detail)
            .caused_by(self.error.clone())
    }
}
