//! Interprets MASV's reply to a call that the proxy has made itself.

use std::sync::Arc;
use std::time::{Duration, SystemTime};

use http::header::{CONTENT_TYPE, DATE, RETRY_AFTER};
use http::{HeaderMap, StatusCode};
use serde::de::DeserializeOwned;
use serde_json::Value;

use super::{Call, Credential, PackageList, TokenKind};
use crate::failure::{Failure, MasvError, Reason};

/// Lists the words by which a reply shows that the account needs multi-factor authentication.
const MFA_WORDS: &[&str] = &["mfa", "2fa", "otp", "factor"];
/// Lists the words by which a reply shows that the account uses single sign-on.
const SSO_WORDS: &[&str] = &["sso", "saml"];

/// Returns the time in the `Date` header, if that header is present and valid.
pub fn date_of(headers: &HeaderMap) -> Option<SystemTime> {
    httpdate::parse_http_date(headers.get(DATE)?.to_str().ok()?).ok()
}

/// Holds a complete reply from MASV. The type has no `Debug`, because the body holds tokens.
pub struct Reply {
    pub status: StatusCode,
    pub headers: HeaderMap,
    /// Holds the body, or `Null` if the body is not JSON.
    pub(super) json: Value,
    /// Lists the tokens found where the route table expects them, in the order of the reply.
    pub tokens: Vec<FoundToken>,
    /// Holds the packages of a list that MASV does not split into pages. Such a list is parsed item
    /// by item as it arrives, and `json` stays `Null`.
    pub(super) streamed: Option<PackageList>,
    /// Says what the call was for. An error message puts this text after "the proxy's call to".
    pub(super) purpose: &'static str,
    /// Holds the details that may be logged if the status is not a success.
    pub error: Option<Arc<MasvError>>,
}

/// Holds a token that was found in a reply.
pub struct FoundToken {
    pub kind: TokenKind,
    /// Identifies the token's package or transfer, if the reply gives the id.
    pub id: Option<String>,
    pub secret: String,
}

/// Describes one of the account's teams.
#[derive(Clone)]
pub struct Team {
    pub id: String,
    pub name: Option<String>,
    /// Holds the team's whole description, as MASV sent it.
    pub json: Value,
}

impl Reply {
    /// Parses the body as the type of reply that the call declares. Returns `None` if the status is
    /// not a success, or if the body has an unexpected form.
    ///
    /// The call is passed only so that the compiler can infer `T` from it.
    pub fn read<T: DeserializeOwned>(&self, _call: &Call<T>) -> Option<T> {
        if !self.status.is_success() {
            return None;
        }
        T::deserialize(&self.json).ok()
    }

    /// Parses the items of the list in the reply, and skips any item that cannot be parsed.
    pub fn items<T: DeserializeOwned>(&self) -> Vec<T> {
        self.raw_items()
            .iter()
            .filter_map(|item| T::deserialize(item).ok())
            .collect()
    }

    /// Returns MASV's description of the user, from the answer to a sign-in.
    pub fn user(&self) -> Value {
        self.json["user"].clone()
    }

    /// Returns the list in the reply. That list is the whole body, or the member `records` of a
    /// page, or the member `teams` of a sign-in.
    fn raw_items(&self) -> &[Value] {
        [&self.json, &self.json["records"], &self.json["teams"]]
            .into_iter()
            .find_map(Value::as_array)
            .map_or(&[], Vec::as_slice)
    }

    /// Returns the packages in a successful reply, whether that is a list or one package. The list
    /// is empty for any other reply. Call this only once, because a streamed list is moved out.
    pub fn take_package_list(&mut self) -> PackageList {
        match self.streamed.take() {
            Some(list) => list,
            None if self.status.is_success() => PackageList::from_value(&self.json),
            None => PackageList::default(),
        }
    }

    /// Returns the teams from a list of teams, or from the answer to a sign-in.
    pub fn teams(&self) -> Vec<Team> {
        let team = |json: &Value| {
            Some(Team {
                id: json["id"].as_str()?.to_owned(),
                name: json["name"].as_str().map(str::to_owned),
                json: json.clone(),
            })
        };
        self.raw_items().iter().filter_map(team).collect()
    }

    /// Returns the reply's first token of this kind. Returns `None` if there is no such token, or
    /// if it is empty or not a valid header value.
    pub fn token(&self, kind: TokenKind) -> Option<Credential> {
        let found = self.tokens.iter().find(|found| found.kind == kind)?;
        Credential::new(kind, &found.secret)
    }

    pub fn date(&self) -> Option<SystemTime> {
        date_of(&self.headers)
    }

    /// Returns how long the `Retry-After` header asks the proxy to wait. The header may hold
    /// seconds or a date.
    pub fn retry_after(&self) -> Option<Duration> {
        let text = self.headers.get(RETRY_AFTER)?.to_str().ok()?.trim();
        if let Ok(seconds) = text.parse() {
            return Some(Duration::from_secs(seconds));
        }
        let until = httpdate::parse_http_date(text).ok()?;
        // MASV's own time is preferred, because the local clock may be wrong.
        let now = self.date().unwrap_or_else(SystemTime::now);
        Some(until.duration_since(now).unwrap_or_default())
    }

    /// Returns whether the reply is a 4xx by which MASV itself says no to the call, for any reason.
    ///
    /// The result is `false` for a 4xx that only shows an outage, such as a rate limit, a
    /// maintenance page or a load balancer's 404. To ask whether a bad token may have caused the
    /// status, use the broker's `may_mean_bad_token`.
    pub fn is_definite_4xx(&self) -> bool {
        let is_web_page = self
            .headers
            .get(CONTENT_TYPE)
            .is_some_and(|content_type| content_type.as_bytes().starts_with(b"text/html"));
        match self.status.as_u16() {
            // A timeout or a rate limit says nothing about whether the call is allowed.
            408 | 429 => false,
            // A 401 or a 403 is definite even without a JSON body, because MASV's errors are not
            // always JSON. But a web page probably comes from a server in front of MASV.
            401 | 403 if !is_web_page => true,
            // Otherwise only a JSON object shows that the error comes from MASV itself.
            _ => self.status.is_client_error() && self.json.is_object(),
        }
    }

    /// Returns whether this reply to a sign-in shows that the password cannot be used. Call this
    /// only if the reply holds no token.
    ///
    /// Only a JSON reply counts, because any other reply may not come from MASV itself.
    pub fn refuses_login(&self) -> bool {
        // A success without a token may ask for MFA or SSO, which the proxy cannot perform.
        let asks_for_second_step =
            self.status.is_success() && (self.mentions(MFA_WORDS) || self.mentions(SSO_WORDS));
        self.json.is_object() && (self.is_definite_4xx() || asks_for_second_step)
    }

    /// Returns whether the JSON body contains any of `words` as a whole word, in any letter case.
    fn mentions(&self, words: &[&str]) -> bool {
        let text = self.json.to_string().to_lowercase();
        text.split(|letter: char| !letter.is_alphanumeric())
            .any(|word| words.contains(&word))
    }

    /// Explains to the operator why MASV refused a sign-in. The function `setting_name` turns an
    /// account's field, such as `api_key`, into the name under which the operator sets that field.
    ///
    /// MASV's text is searched but never repeated, because it could quote the password.
    pub fn why_no_login(&self, setting_name: impl Fn(&str) -> String) -> String {
        let api_key = setting_name("api_key");
        let email = setting_name("email");
        let password = setting_name("password");
        let cause = if self.mentions(MFA_WORDS) {
            format!(
                "The account uses MFA, so it cannot sign in by password. Set {api_key} instead."
            )
        } else if self.mentions(SSO_WORDS) {
            format!(
                "The account uses SSO, so it cannot sign in by password. Set {api_key} instead."
            )
        } else {
            format!(
                "Check {email} and {password}. An account under MFA or SSO cannot sign in by \
                 password: set {api_key} instead."
            )
        };
        format!(
            "MASV refused the proxy's sign-in (status {}). {cause}",
            self.status.as_u16()
        )
    }

    /// Returns the failure for a reply that the proxy cannot use. The message leaves out MASV's own
    /// text, which could repeat a secret that the call carried.
    pub fn unexpected(&self) -> Failure {
        let status = self.status.as_u16();
        let purpose = self.purpose;
        let qualifier = if self.status.is_success() {
            ", but not with what was expected"
        } else {
            ""
        };
        let detail = format!(
            "MASV answered {status} to the proxy's call to {purpose}{qualifier}. Try again; if it \
             lasts, run `masv-proxy check`."
        );
        Reason::UpstreamError
            .because(detail)
            .caused_by(self.error.clone())
    }
}
