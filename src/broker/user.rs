//! The user credential: the API key, and signing in without locking the account.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU32, Ordering::Relaxed};
use std::time::Duration;

use futures_util::FutureExt;
use parking_lot::Mutex;
use secrecy::ExposeSecret;
use serde_json::{Value, json};
use tokio::time::Instant;

use super::attempt::TOO_YOUNG_TO_DOUBT;
use super::flights::Flights;
use super::need::{Job, Key, Source};
use super::token::Issue;
use super::{Broker, Token};
use crate::clock::Moment;
use crate::config::Account;
use crate::failure::{Failure, Reason};
use crate::masv::{Call, Listing, TokenKind};

/// After a rejected login. Two logins fall in the first minute and four in the first quarter hour.
const REJECTION_PAUSES: [u64; 5] = [15, 60, 300, 900, 3600];
/// After a login that MASV did not answer properly.
const TROUBLE_PAUSES: [u64; 5] = [1, 2, 5, 15, 30];
/// How long a rejected key gives way to the password.
const KEY_SUSPENSION: Duration = Duration::from_secs(60);
/// How long after a login that did not help the next must prove that it will.
const WARINESS: Duration = Duration::from_secs(600);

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
    /// Whether MASV takes the credential at all.
    probes: Flights<Source, bool>,
    last_probe: Mutex<Option<(Arc<Token>, Instant, bool)>>,
    /// The last token that was replaced without ever having worked.
    last_unproven: Mutex<Option<(Arc<Token>, Instant)>>,
    key_rejected: Mutex<Option<Instant>>,
    needless_login: Mutex<Option<Instant>>,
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
            probes: Flights::new(),
            last_probe: Mutex::default(),
            last_unproven: Mutex::default(),
            key_rejected: Mutex::default(),
            needless_login: Mutex::default(),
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
            Source::ApiKey => {
                self.user.api_key.is_some() && !(has_login && is_within(&self.user.key_rejected, KEY_SUSPENSION))
            }
            Source::Login => has_login,
            _ => true,
        }
    }

    pub(super) fn note_credential_works(&self) {
        self.user.has_worked.store(true, Relaxed);
        *self.user.standing.lock() = Standing::Working;
    }

    fn rejected(&self, detail: String) -> Failure {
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
                true => after(self.rejected(format!("{} Further tries are spaced out so as not to lock the account; a corrected secret file is tried at once.", reply.why_no_login())), &self.user.rejections, REJECTION_PAUSES),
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

    /// Tells a rejected key from a call that a good key may not make.
    pub(super) async fn check_api_key(self: &Arc<Self>) -> Result<(), Failure> {
        let Some(key) = &self.user.api_key else {
            return Ok(());
        };
        if self.probe(key, TOO_YOUNG_TO_DOUBT).await? {
            return Ok(());
        }
        *self.user.key_rejected.lock() = Some(Instant::now());
        Err(self.rejected(
            "MASV rejects the proxy's API key. Check MASV_API_KEY (or its file): the key may be mistyped, expired or deleted.".into(),
        ))
    }

    pub(super) fn note_needless_login(&self) {
        *self.user.needless_login.lock() = Some(Instant::now());
    }

    /// Once a login has failed to help, a cheap call decides whether the token is to blame.
    pub(super) async fn login_may_help(self: &Arc<Self>, token: &Arc<Token>, is_unauthorized: bool) -> bool {
        if !is_within(&self.user.needless_login, WARINESS) {
            return true;
        }
        let is_dead = matches!(
            self.probe(token, if is_unauthorized { Duration::ZERO } else { TOO_YOUNG_TO_DOUBT }).await,
            Ok(false)
        );
        is_dead && (token.has_worked.load(Relaxed) || self.may_replace_unproven(token))
    }

    /// If MASV issues tokens that it never takes, more of them will not help, so they are spaced out.
    fn may_replace_unproven(&self, token: &Arc<Token>) -> bool {
        match &mut *self.user.last_unproven.lock() {
            Some((last, at)) if at.elapsed() < TOO_YOUNG_TO_DOUBT => Arc::ptr_eq(last, token),
            last => {
                *last = Some((token.clone(), Instant::now()));
                true
            }
        }
    }

    async fn probe(self: &Arc<Self>, token: &Arc<Token>, max_age: Duration) -> Result<bool, Failure> {
        if let Some((probed, at, works)) = &*self.user.last_probe.lock()
            && Arc::ptr_eq(probed, token)
            && at.elapsed() < max_age
        {
            return Ok(*works);
        }
        let (broker, token) = (self.clone(), token.clone());
        let source = token.source;
        let work = async move {
            // A key may be good for its team and still not for the list of teams.
            let own_team = broker.account.team_id.iter().map(|team| Call::page(team, Listing::Sent, 1));
            let mut works = false;
            for call in std::iter::once(Call::teams()).chain(own_team).collect::<Vec<_>>() {
                let reply = broker.call(&call, Some(&token.credential)).await?.reply;
                works = reply.status.is_success();
                if works {
                    token.has_worked.store(true, Relaxed);
                    broker.note_credential_works();
                    break;
                } else if !reply.is_denial() {
                    return Err(reply.unexpected());
                }
            }
            *broker.user.last_probe.lock() = Some((token, Instant::now(), works));
            Ok(works)
        };
        self.user.probes.run(source, None, || work.boxed()).await
    }
}

fn is_within(since: &Mutex<Option<Instant>>, span: Duration) -> bool {
    since.lock().is_some_and(|since| since.elapsed() < span)
}
