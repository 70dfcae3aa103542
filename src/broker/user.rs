//! The user credential: the API key, and signing in without locking the account.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU32, Ordering::Relaxed};
use std::time::Duration;

use parking_lot::Mutex;
use secrecy::ExposeSecret;
use serde_json::{Value, json};
use tokio::time::Instant;

use super::flights::Flights;
use super::need::{Job, Key, Source};
use super::token::Issue;
use super::{Broker, Token};
use crate::clock::Moment;
use crate::config::{Account, setting_name};
use crate::failure::{Failure, Reason};
use crate::masv::{Call, TokenKind};

/// After a rejected login. Two logins fall in the first minute and four in the first quarter hour.
const REJECTION_PAUSES: [u64; 5] = [15, 60, 300, 900, 3600];
/// After a login that MASV did not answer properly.
const TROUBLE_PAUSES: [u64; 5] = [1, 2, 5, 15, 30];

#[derive(Clone, Debug, Default)]
pub enum Standing {
    #[default]
    Untried,
    Working,
    Rejected(String),
}

pub(super) struct UserState {
    pub api_key: Option<Arc<Token>>,
    pub logins: Flights<Job, Option<Arc<Token>>>,
    rejections: AtomicU32,
    troubles: AtomicU32,
    standing: Mutex<Standing>,
    has_worked: AtomicBool,
    /// `user` from the last sign-in.
    profile: Mutex<Value>,
}

impl UserState {
    pub fn new(account: &Account) -> Self {
        let issue = Issue { asked: Instant::now(), received: Moment::now(), masv_time: 0.0, max_age: Duration::MAX };
        let email = account.login.as_ref().map_or("", |login| &login.email);
        Self {
            api_key: account
                .api_key
                .as_ref()
                .and_then(|key| Token::new(Source::ApiKey, key.expose_secret(), issue, None)),
            logins: Flights::new(),
            rejections: 0.into(),
            troubles: 0.into(),
            standing: Mutex::default(),
            has_worked: false.into(),
            // An API key does not say whose it is.
            profile: json!({ "id": "", "name": "masv-proxy", "email": email }).into(),
        }
    }
}

impl Broker {
    pub fn standing(&self) -> Standing {
        self.user.standing.lock().clone()
    }

    pub fn has_worked(&self) -> bool {
        self.user.has_worked.load(Relaxed)
    }

    pub fn profile(&self) -> Value {
        self.user.profile.lock().clone()
    }

    pub(super) fn offers(&self, source: Source) -> bool {
        let has_login = self.account.login.is_some();
        match source {
            Source::ApiKey => self.user.api_key.is_some() && !(has_login && self.doubts.is_key_suspended()),
            Source::Login => has_login,
            _ => true,
        }
    }

    pub(super) fn note_credential_works(&self) {
        self.user.has_worked.store(true, Relaxed);
        *self.user.standing.lock() = Standing::Working;
    }

    pub(super) fn rejected(&self, detail: String) -> Failure {
        let earlier = std::mem::replace(&mut *self.user.standing.lock(), Standing::Rejected(detail.clone()));
        if !matches!(earlier, Standing::Rejected(earlier) if earlier == detail) {
            tracing::error!(account = self.name, "{detail}");
        }
        // So that the next success is noticed.
        self.user
            .api_key
            .iter()
            .chain(&self.cache.user_token())
            .for_each(|token| token.has_worked.store(false, Relaxed));
        Reason::CredentialRejected.because(detail)
    }

    pub(super) async fn log_in(&self) -> Result<Option<Arc<Token>>, Failure> {
        let Some(login) = &self.account.login else {
            return Ok(None);
        };
        let after = |failure: Failure, count: &AtomicU32, pauses: [u64; 5]| {
            let pause = Duration::from_secs(pauses[(count.fetch_add(1, Relaxed) as usize).min(pauses.len() - 1)]);
            let pause = pause.max(failure.retry_after.unwrap_or_default());
            failure.retry_after(pause)
        };
        self.counters.logins.inc();
        let answer =
            self.call(&Call::sign_in(&login.email, login.password.expose_secret()), None).await.map_err(|failure| {
                match failure.reason {
                    // These never reached MASV, so they cannot count against the account.
                    Reason::UpstreamUnreachable | Reason::UpstreamTls => failure,
                    _ => after(failure, &self.user.troubles, TROUBLE_PAUSES),
                }
            })?;
        let reply = &answer.reply;
        let found = reply.tokens.iter().find(|found| found.kind == TokenKind::User);
        let Some(token) = found.and_then(|found| Token::new(Source::Login, &found.secret, answer.issue, None)) else {
            return Err(match reply.is_denial() || reply.status.is_success() {
                true => after(
                    self.rejected(format!(
                        "{} Further tries are spaced out so as not to lock the account; a corrected secret file is \
                         tried at once.",
                        reply.why_no_login(|key| setting_name(&self.name, key))
                    )),
                    &self.user.rejections,
                    REJECTION_PAUSES,
                ),
                false if reply.status == http::StatusCode::TOO_MANY_REQUESTS => {
                    after(reply.unexpected(), &self.user.rejections, REJECTION_PAUSES)
                }
                false => after(reply.unexpected(), &self.user.troubles, TROUBLE_PAUSES),
            });
        };
        self.user.rejections.store(0, Relaxed);
        self.user.troubles.store(0, Relaxed);
        if reply.json["user"].is_object() {
            *self.user.profile.lock() = reply.json["user"].clone();
        }
        self.note_teams(reply.teams());
        self.note_credential_works();
        self.cache.put(Key::new(Source::Login, "", ""), token.clone());
        Ok(Some(token))
    }
}
