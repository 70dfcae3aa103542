//! Handing a package to its recipients exactly once: its link, its expiry, finalizing it, and the mails.

use super::destination::Sharing;
use super::once::{Effect, once};
use super::package::{Package, State};
use super::records::Stage;
use crate::failure::{Failure, Reason};
use crate::files::api::{CallError, adding, encode};
use crate::files::dates;
use crate::files::presence::Presence;
use crate::masv::{Call, LinkInfo};

/// Where people open a link. MASV's reply holds only the link's id and secret.
const LINK_ORIGIN: &str = "https://get.massive.io";

pub struct Delivery<'a> {
    pub package: &'a Package,
    pub sharing: Option<&'a Sharing>,
}

impl Delivery<'_> {
    /// A package with no recipient gets a link for its receipt. That comes before any byte, since MASV may refuse it.
    pub async fn prepare(&self) -> Result<(), Failure> {
        let (
            Package {
                context,
                id,
                record,
                ..
            },
            head,
        ) = (self.package, self.package.record.head());
        let Some(sharing) = self
            .sharing
            .filter(|sharing| sharing.recipients.is_empty() && head.link.is_none())
        else {
            return Ok(());
        };
        let find = || async {
            match head.has_key {
                false => Effect::Unknown,
                // A second link that nobody is told of does no harm.
                true => self.find_link(None).await.unwrap_or(Effect::NotTaken),
            }
        };
        let doubt = (head.attempt > 1).then(interrupted);
        let reply = once(
            &context.api,
            &Call::share(id, None, sharing.password.as_deref()),
            doubt,
            find,
        )
        .await?;
        let link = reply.id.zip(reply.download_secret).ok_or_else(|| {
            Reason::UpstreamError.because("MASV gave no id or secret for the link. Report this.")
        })?;
        let url = format!(
            "{LINK_ORIGIN}/{}?secret={}",
            encode(&link.0),
            encode(&link.1)
        );
        record.update(|head| head.link = Some(url)).await
    }

    /// For when every file is whole. A package that the client created stays open.
    pub async fn finalize(&self, client: &Presence) -> Result<(), Failure> {
        let Package {
            context,
            id,
            record,
            is_own: true,
            ..
        } = self.package
        else {
            return Ok(());
        };
        if let Some(expiry) = self.sharing.and_then(|sharing| sharing.expiry) {
            context
                .api
                .send(&Call::set_expiry(id, &dates::format(expiry.time())))
                .await?;
        }
        // This also fails if another call has taken over meanwhile.
        record.set_stage(Stage::Finalizing).await?;
        let read_effect = || async {
            match self.package.state().await {
                Ok(State::Finalized) => Effect::Taken(()),
                Ok(State::Open) => Effect::NotTaken,
                _ => Effect::Unknown,
            }
        };
        let mut api = context.api.clone();
        if !record.head().has_key {
            // A client that has given up will send the files again, and only a key could tell that it is a repeat.
            api.waiting_client = Some(client.clone());
        }
        match once(&api, &Call::finalize_package(id), None, read_effect).await {
            Ok(_) => Ok(()),
            Err(CallError::Uncertain(failure)) => Err(self.unclear(failure)),
            // The call that this one took over from may have got through late.
            Err(_)
                if record.head().attempt > 1 && matches!(read_effect().await, Effect::Taken(_)) =>
            {
                Ok(())
            }
            Err(error) => record
                .set_stage(Stage::Filling)
                .await
                .and(Err(error.into())),
        }
    }

    /// Its mail may have gone out, so it is neither deleted nor finalized again.
    pub fn unclear(&self, failure: Failure) -> Failure {
        let (id, call) = (&self.package.id, Call::package(&self.package.id));
        self.package.keep();
        let left = format!(
            "The package {id} has all its files and is kept, but may not be finalized, so it is not known whether it was \
             delivered. Check it with GET {0}, or on another account's portal ask the owner. Finalize it with \
             POST {0}/finalize.",
            call.path()
        );
        adding(failure, left)
    }

    /// For a finalized package. Mails those recipients of a protected link who have no mail yet.
    pub async fn complete(&self) -> Result<(), Failure> {
        let Package {
            context,
            id,
            record,
            ..
        } = self.package;
        self.package.keep();
        let (first, mut doubt) = match record.head().stage {
            Stage::Delivered => return Ok(()),
            Stage::Mailing(sent) => (sent, Some(interrupted())),
            _ => (0, None),
        };
        let (invited, password) = self.sharing.map_or((&[][..], None), |own| {
            (own.invited(), own.password.as_deref())
        });
        for (sent, email) in invited.iter().enumerate().skip(first) {
            record.set_stage(Stage::Mailing(sent)).await?;
            let call = Call::share(id, Some(email), password);
            let find = || async { self.find_link(Some(email)).await.unwrap_or(Effect::Unknown) };
            once(&context.api, &call, doubt.take(), find).await.map_err(|error| {
                let next = if matches!(error, CallError::Uncertain(_)) { " The next may have it too." } else { "" };
                let left = format!(
                    "The package {id} is finalized, and was delivered to the first {sent} recipients.{next} Invite the \
                     others with POST {}.",
                    call.path()
                );
                adding(error.into(), left)
            })?;
        }
        // It is delivered, whoever has the record by now.
        let _ = record.set_stage(Stage::Delivered).await;
        Ok(())
    }

    /// `None` if the package's links cannot be read.
    async fn find_link(&self, email: Option<&str>) -> Option<Effect<LinkInfo>> {
        let Package { context, id, .. } = self.package;
        let links = match context.api.fetch(&Call::links(id)).await {
            Ok(links) => links,
            // The role `upload` may read only the package, which may name its links.
            Err(_) => context.api.fetch(&Call::package(id)).await.ok()?.links?,
        };
        let is_for = |link: &&LinkInfo| {
            link.email
                .as_deref()
                .unwrap_or_default()
                .eq_ignore_ascii_case(email.unwrap_or_default())
        };
        match links.iter().find(is_for) {
            Some(link)
                if email.is_some() || (link.id.is_some() && link.download_secret.is_some()) =>
            {
                Some(Effect::Taken(link.clone()))
            }
            _ => links
                .iter()
                .all(|link| link.email.is_some())
                .then_some(Effect::NotTaken),
        }
    }
}

pub fn interrupted() -> Failure {
    Reason::UpstreamInterrupted
        .because("An earlier request with this key was interrupted while it waited for MASV.")
}
