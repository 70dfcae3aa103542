//! Observing how MASV behaves where nobody has documented it. The proxy works either way, so none of this can fail.

use std::time::SystemTime;

use super::RoundTrip;
use crate::cli::check::routes::claims;
use crate::files::dates;
use crate::masv::{AnyCall, Call, Credential, Listing, Reply, TokenKind};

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
pub(super) const TRANSFER_PATH: &str = "path of a transfer";
pub(super) const ACCESS_CODE: &str = "header of a portal's access code";
pub(super) const CONTINUING: &str = "an upload can be continued";

/// The last five would cost money, lock the account or take hours to find out.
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
    /// Past the broker, which would hide a refusal by renewing. `None` if MASV's answer says nothing of the call.
    async fn ask(&self, call: &AnyCall, credential: &Credential) -> Option<Reply> {
        let reply = self.target.api.send(call, Some(credential)).await.ok()?;
        (reply.status.is_success() || reply.is_denial()).then_some(reply)
    }

    async fn note_if_it_works(
        &self,
        unknown: &'static str,
        call: &AnyCall,
        credential: &Credential,
    ) {
        if let Some(reply) = self.ask(call, credential).await {
            self.report
                .note(unknown, yes_or_no(reply.status.is_success()));
        }
    }

    async fn management_token(
        &self,
        package: &str,
        listing: Listing,
    ) -> Option<(Credential, SystemTime)> {
        let list = self
            .ask(
                &Call::page(&self.target.team, listing, 1),
                &self.target.user,
            )
            .await?;
        let found = list
            .tokens
            .iter()
            .find(|found| found.id.as_deref() == Some(package))?;
        self.report.hide([found.secret.as_str()]);
        Some((
            Credential::new(found.kind, &found.secret)?,
            list.date().unwrap_or_else(SystemTime::now),
        ))
    }

    /// For a package that has one whole file, and the file `unfinished`.
    pub(super) async fn observe_draft(&self, package: &str, unfinished: &str) {
        self.note_if_it_works(
            FINDS_UNFINISHED,
            &Call::look_up(&self.target.team, package),
            &self.target.user,
        )
        .await;
        let Ok(files) = self.api.fetch(&Call::files(package)).await else {
            return;
        };
        for file in &files {
            self.report.hide_id(&file.id);
        }
        self.report.note(
            LISTS_UNFINISHED,
            yes_or_no(
                files
                    .iter()
                    .any(|file| file.name.as_deref() == Some(unfinished)),
            ),
        );
        self.report.note(
            SAYS_COMPLETED,
            yes_or_no(files.iter().any(|file| file.completed.is_some())),
        );
    }

    pub(super) async fn observe_finalized(&self, package: &str) {
        let Some((token, issued)) = self.management_token(package, Listing::Sent).await else {
            return;
        };
        self.report.note(CLAIMS, claims(&token, issued).detail);
        self.note_if_it_works(READ_PACKAGE, &Call::package(package), &token)
            .await;
        self.note_if_it_works(LIST_LINKS, &Call::links(package), &token)
            .await;
        let files = self
            .api
            .fetch(&Call::files(package))
            .await
            .unwrap_or_default();
        let Some(download) = files.first().map(|file| Call::download(package, &file.id)) else {
            return;
        };
        let bad = Credential::new(TokenKind::Management, "not-a-token").expect("it is plain text");
        for (unknown, call, token) in [
            (BAD_TOKEN, &*Call::files(package), &bad),
            (WRONG_KIND, &*download, &token),
            (WRONG_PACKAGE, &*Call::files(&"0".repeat(26)), &token),
        ] {
            if let Some(reply) = self.ask(call, token).await {
                self.report.note(unknown, reply.status.as_u16());
            }
        }
        let blueprint = self.api.fetch(&download).await.ok();
        let Some(url) = blueprint.and_then(|blueprint| blueprint.url().ok()) else {
            return;
        };
        let life = url
            .query_pairs()
            .find(|(name, _)| name.eq_ignore_ascii_case("x-amz-expires"));
        if let Some(seconds) = life.and_then(|(_, seconds)| seconds.parse::<u64>().ok()) {
            self.report.note(URL_LIFE, format!("{seconds} seconds"));
        }
    }

    pub(super) async fn observe_portal(&self, package: &str) {
        let Some((token, _)) = self.management_token(package, Listing::Inbox).await else {
            return;
        };
        self.note_if_it_works(
            FINDS_PORTAL,
            &Call::look_up(&self.target.team, package),
            &self.target.user,
        )
        .await;
        let add = Call::add_entry(
            package,
            "file",
            ("", "unfinished"),
            Some(0),
            &dates::format(SystemTime::now()),
        );
        self.note_if_it_works(MANAGEMENT_ON_PORTAL, &add, &token)
            .await;
    }
}

fn yes_or_no(is_so: bool) -> &'static str {
    if is_so { "yes" } else { "no" }
}
