//! Observes how MASV behaves in cases that its documentation does not cover.
//!
//! Such an open question is called an *unknown*. Each text constant names one unknown, as the
//! report prints it. The proxy works whatever the answers are, so no observation can fail the
//! check. If a call that an observation needs fails, the report lists the unknown as "not seen".
//!
//! Calls through `self.api` get their tokens from the proxy's broker. Calls through
//! `self.account.api` go directly to MASV, with the credential that they are given.
//! `self.account.user` is the account's API key or user token.

use std::time::SystemTime;

use super::RoundTrip;
use crate::cli::check::routes::{check_claims, invalid_token};
use crate::files::dates;
use crate::masv::{AnyCall, Call, Credential, EntryKind, NewEntry, PackageListKind, Reply};

const BAD_TOKEN: &str = "status for an invalid token";
const WRONG_KIND: &str = "status for a token of the wrong kind";
const WRONG_PACKAGE: &str = "status for another package's token";
const CLAIMS: &str = "claims and life of a package token";
const READ_PACKAGE: &str = "reading one package works";
const LIST_LINKS: &str = "listing a package's links works";
const FINDS_UNFINISHED: &str = "the look-up finds an unfinished package";
const FINDS_PORTAL: &str = "the look-up finds a portal package";
const MANAGEMENT_ON_PORTAL: &str = "a management token uploads into a portal package";
const URL_LIFE: &str = "life of a storage URL";
const LISTS_UNFINISHED: &str = "the file list has unfinished files";
const SAYS_COMPLETED: &str = "the file list says completed";
// Other steps of `check --write` observe these three unknowns.
pub(super) const TRANSFER_PATH: &str = "path of a transfer";
pub(super) const ACCESS_CODE: &str = "header of a portal's access code";
pub(super) const CONTINUING: &str = "an upload can be continued";

/// Gives the number of characters in one of MASV's ids.
const ID_LENGTH: usize = 26;

/// Lists all unknowns. The last five are never tested, because a test would cost money, lock the
/// account or take hours.
pub(super) const ALL: [&str; 20] = [
    BAD_TOKEN,
    WRONG_KIND,
    WRONG_PACKAGE,
    CLAIMS,
    READ_PACKAGE,
    LIST_LINKS,
    FINDS_UNFINISHED,
    FINDS_PORTAL,
    MANAGEMENT_ON_PORTAL,
    URL_LIFE,
    LISTS_UNFINISHED,
    SAYS_COMPLETED,
    TRANSFER_PATH,
    ACCESS_CODE,
    CONTINUING,
    "what counts toward a link's limit",
    "several credentials in one call",
    "rate limits and lock-out",
    "whether a POST is safe to repeat",
    "life of an upload id",
];

impl RoundTrip<'_> {
    /// Calls MASV without the token broker, which would hide a denial by renewing the token.
    ///
    /// Returns `None` if MASV neither accepts nor denies the call, as in an outage.
    async fn call_directly(&self, call: &AnyCall, credential: &Credential) -> Option<Reply> {
        let reply = self.account.api.send(call, Some(credential)).await.ok()?;
        if reply.status.is_success() || reply.is_definite_4xx() {
            Some(reply)
        } else {
            None
        }
    }

    /// Records whether MASV accepts `call` with `credential`, as the answer to `unknown`.
    async fn note_if_it_works(
        &self,
        unknown: &'static str,
        call: &AnyCall,
        credential: &Credential,
    ) {
        if let Some(reply) = self.call_directly(call, credential).await {
            self.report
                .note_observation(unknown, yes_or_no(reply.status.is_success()));
        }
    }

    /// Records the status with which MASV answers `call`, as the answer to `unknown`.
    async fn note_status(&self, unknown: &'static str, call: &AnyCall, credential: &Credential) {
        if let Some(reply) = self.call_directly(call, credential).await {
            self.report.note_observation(unknown, reply.status.as_u16());
        }
    }

    /// Returns the management token of `package` from the first page of `listing`, and the time at
    /// which MASV issued that token. Returns `None` if that page cannot be read or has no such
    /// token.
    async fn management_token(
        &self,
        package: &str,
        listing: PackageListKind,
    ) -> Option<(Credential, SystemTime)> {
        let first_page = Call::page(&self.account.team, listing, 1);
        let list = self.call_directly(&first_page, &self.account.user).await?;
        let found = list
            .tokens
            .iter()
            .find(|found| found.id.as_deref() == Some(package))?;
        self.report.hide_secrets([found.secret.as_str()]);
        let token = Credential::new(found.kind, &found.secret)?;
        // MASV issues the token with this reply, so the reply's `Date` header tells the time.
        let issued = list.date().unwrap_or_else(SystemTime::now);
        Some((token, issued))
    }

    /// Observes how MASV shows an open package that has one whole file, and one incomplete file
    /// whose name is `unfinished_name`.
    pub(super) async fn observe_draft(&self, package: &str, unfinished_name: &str) {
        // The look-up is the call that finds a team's package by its id.
        let look_up = Call::look_up(&self.account.team, package);
        self.note_if_it_works(FINDS_UNFINISHED, &look_up, &self.account.user)
            .await;
        let Ok(files) = self.api.fetch(&Call::files(package)).await else {
            return;
        };
        // The report's JSON must not show the files' ids.
        for file in &files {
            self.report.hide_id(&file.id);
        }
        let lists_unfinished = files
            .iter()
            .any(|file| file.name.as_deref() == Some(unfinished_name));
        self.report
            .note_observation(LISTS_UNFINISHED, yes_or_no(lists_unfinished));
        // The question is whether MASV sends the field `completed` at all, whatever its value.
        let says_completed = files.iter().any(|file| file.completed.is_some());
        self.report
            .note_observation(SAYS_COMPLETED, yes_or_no(says_completed));
    }

    /// Observes what the management token of a finalized package can do, how MASV denies wrong
    /// tokens, and how long a storage URL lives.
    pub(super) async fn observe_finalized(&self, package: &str) {
        let Some((token, issued)) = self.management_token(package, PackageListKind::Sent).await
        else {
            return;
        };
        let claims_and_life = check_claims(&token, issued).detail;
        self.report.note_observation(CLAIMS, claims_and_life);
        self.note_if_it_works(READ_PACKAGE, &Call::package(package), &token)
            .await;
        self.note_if_it_works(LIST_LINKS, &Call::links(package), &token)
            .await;
        let files = self
            .api
            .fetch(&Call::files(package))
            .await
            .unwrap_or_default();
        // Any file will do for a download call.
        let Some(download) = files.first().map(|file| Call::download(package, &file.id)) else {
            return;
        };
        self.note_status(BAD_TOKEN, &Call::files(package), &invalid_token())
            .await;
        // A download takes a read token, so the management token is of the wrong kind.
        self.note_status(WRONG_KIND, &download, &token).await;
        // A made-up id stands for a package that the token does not belong to.
        let other_package = "0".repeat(ID_LENGTH);
        self.note_status(WRONG_PACKAGE, &Call::files(&other_package), &token)
            .await;

        // MASV answers a download with a blueprint, which is a pre-signed request to storage.
        let blueprint = self.api.fetch(&download).await.ok();
        let Some(url) = blueprint.and_then(|blueprint| blueprint.url().ok()) else {
            return;
        };
        // The query parameter `X-Amz-Expires` gives the life of a pre-signed URL in seconds.
        let expires = url
            .query_pairs()
            .find(|(name, _)| name.eq_ignore_ascii_case("x-amz-expires"));
        if let Some((_, value)) = expires
            && let Ok(seconds) = value.parse::<u64>()
        {
            self.report
                .note_observation(URL_LIFE, format!("{seconds} seconds"));
        }
    }

    /// Observes whether the look-up finds a portal's package, and whether the management token can
    /// add a file to that package.
    pub(super) async fn observe_portal(&self, package: &str) {
        let Some((token, _issued)) = self.management_token(package, PackageListKind::Inbox).await
        else {
            return;
        };
        self.note_if_it_works(
            FINDS_PORTAL,
            &Call::look_up(&self.account.team, package),
            &self.account.user,
        )
        .await;
        let entry = NewEntry {
            kind: EntryKind::File,
            folder: "",
            name: "unfinished",
            size: Some(0),
            modified: &dates::format(SystemTime::now()),
        };
        let add = Call::add_entry(package, &entry);
        self.note_if_it_works(MANAGEMENT_ON_PORTAL, &add, &token)
            .await;
    }
}

fn yes_or_no(answer: bool) -> &'static str {
    if answer { "yes" } else { "no" }
}
