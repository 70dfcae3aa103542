//! Learning the tokens of a reply that is passing through.

use std::sync::Arc;
use std::time::{Duration, SystemTime};

use tokio::time::Instant;

use super::need::{Key, Source};
use super::records::{KEPT, Parent, Slot, StoredToken};
use super::token::Issue;
use super::{Attempt, Broker, Link, Token};
use crate::masv::{TokenKind, is_usable_id};

/// `exp` is only a hint, so a stored token outlasts it by this much.
const GRACE: Duration = Duration::from_secs(86_400);

/// How a reply came about.
pub struct Provenance<'a> {
    pub client: &'a Arc<str>,
    /// Before the request was sent.
    pub asked: Instant,
    pub date: Option<SystemTime>,
    pub team: Option<&'a str>,
    pub package: Option<&'a str>,
    /// The link that the request opened.
    pub link: Option<Link>,
    /// Whether the reply is about a new package, whose creator is to be recorded.
    pub records_creator: bool,
}

pub struct Lesson {
    broker: Arc<Broker>,
    client: Arc<str>,
    /// Whether the account's rights earned the reply, rather than the client's own knowledge.
    is_shared: bool,
    issue: Issue,
    team: Option<Arc<str>>,
    package: Option<Arc<str>>,
    link: Option<Link>,
    records_creator: bool,
    unsaved: Vec<(String, Arc<Token>)>,
}

impl Broker {
    pub fn lesson(self: &Arc<Self>, attempt: &Attempt, provenance: Provenance) -> Lesson {
        Lesson {
            broker: self.clone(),
            client: provenance.client.clone(),
            is_shared: attempt.source() != Source::Nothing && !attempt.source().is_private(),
            issue: self.issue(provenance.asked, provenance.date),
            team: provenance.team.map(Arc::from),
            package: provenance.package.map(Arc::from),
            link: provenance.link,
            records_creator: provenance.records_creator,
            unsaved: Vec::new(),
        }
    }
}

impl Lesson {
    /// `id` is the package's or the transfer's.
    pub fn learn(&mut self, kind: TokenKind, id: &str, secret: &str) {
        let (source, parent) = match (kind, self.is_shared) {
            (TokenKind::Write, _) => (Source::Portal, &None),
            (TokenKind::Read, _) => (Source::ClientLink, &None),
            (TokenKind::Management, true) => (Source::Management, &self.team),
            (TokenKind::Transfer, true) => (Source::Transfer, &self.package),
            (TokenKind::Transfer, false) => (Source::ClientTransfer, &self.package),
            _ => return,
        };
        let Some(token) = Token::new(source, secret, self.issue, parent.clone()).filter(|_| is_usable_id(id)) else {
            return;
        };
        if source != Source::Management || self.records_creator {
            self.unsaved.push((id.to_owned(), token.clone()));
        }
        self.broker.cache.put(Key::new(source, id, &self.client), token);
    }

    pub fn has_unsaved(&self) -> bool {
        !self.unsaved.is_empty()
    }

    /// Stores what cannot be obtained again. The client must not see its handle before this.
    pub async fn save(&mut self) {
        let broker = &self.broker;
        for (id, token) in std::mem::take(&mut self.unsaved) {
            let slot = Slot::Secret(Key::new(token.source, &id, &self.client));
            let package =
                token.parent.as_deref().filter(|_| token.credential.kind == TokenKind::Transfer).map(str::to_owned);
            if !token.source.is_renewable() {
                let left = token.expiry().map(|expiry| (expiry - self.issue.masv_time).clamp(0.0, KEPT.as_secs_f64()));
                let life = left.filter(|left| *left > 0.0).map_or(KEPT, |left| Duration::from_secs_f64(left) + GRACE);
                let token = String::from_utf8_lossy(token.credential.value.as_bytes()).into_owned();
                broker.save(slot, StoredToken { token, package: package.clone() }, life).await;
            }
            if let (Source::ClientLink, Some(link)) = (token.source, &self.link) {
                broker.save(slot, link, KEPT).await;
            }
            if let Some(package) = package {
                broker.save(Slot::Parent(&id), Parent { package }, KEPT).await;
            } else if self.records_creator {
                broker.save(Slot::Creator { client: &self.client, package: &id }, true, KEPT).await;
            }
        }
        broker.store.flush().await;
    }
}
