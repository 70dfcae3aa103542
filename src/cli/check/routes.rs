//! Testing what the proxy assumes of MASV's routes and tokens, with GET requests only.

use std::time::{Duration, SystemTime};

use super::report::{Finding, Report};
use crate::broker::is_refusal;
use crate::clock::unix_seconds;
use crate::masv::{
    AnyCall, Api, Call, Claims, Credential, Listing, PackageInfo, PackageState, Reply, TokenKind,
};

const PACKAGES_ASKED_FOR_TRANSFERS: usize = 10;

const LIST_REMEDY: &str = r#"[[routes]]
method = "GET"
path = "/teams/{team}/packages"  # and the same for /teams/{team}/inbox
tokens = [{ at = "records[*].THE_TOKENS_KEY", kind = "management", id = "id" }]"#;
pub(super) const TRANSFER_REMEDY: &str = r#"[[routes]]
method = "*"
path = "/THE_REAL_PATH/{transfer}/**"
takes = ["transfer"]"#;

struct Package {
    team: String,
    id: String,
    token: Credential,
    /// MASV's clock when the token came.
    issued: SystemTime,
    is_unfinished: bool,
}

pub(super) struct RouteChecks<'a> {
    pub api: &'a Api,
    pub user: Credential,
    pub report: &'a Report,
}

impl RouteChecks<'_> {
    pub async fn run(self, teams: &[String]) {
        let sent = self.list("list", teams, Listing::Sent).await;
        let received = self.list("inbox", teams, Listing::Inbox).await;
        let finished = sent.iter().find(|package| !package.is_unfinished);
        let unfinished = sent.iter().find(|package| package.is_unfinished);
        for (check, package) in [
            ("look-up", finished),
            ("look-up, unfinished", unfinished),
            ("look-up, portal", received.first()),
        ] {
            let finding = self.look_up(package).await;
            self.report
                .add(check, finding.unwrap_or_else(|finding| finding));
        }
        let Some(package) = finished.or(received.first()).or(unfinished) else {
            for check in [
                "package token",
                "token claims",
                "bad token",
                "transfer routes",
            ] {
                self.report.add(
                    check,
                    Finding::skipped("no package with a token was listed"),
                );
            }
            return;
        };
        let findings = [
            ("package token", self.package_token(package).await),
            ("token claims", Ok(claims(&package.token, package.issued))),
            ("bad token", self.bad_token(package).await),
            (
                "transfer routes",
                self.transfers(sent.iter().chain(&received)).await,
            ),
        ];
        for (check, finding) in findings {
            self.report
                .add(check, finding.unwrap_or_else(|finding| finding));
        }
    }

    async fn get(&self, call: &AnyCall, credential: &Credential) -> Result<Reply, Finding> {
        let reply = self
            .api
            .send(call, Some(credential))
            .await
            .map_err(Finding::skipped)?;
        if reply.status.is_success() || reply.is_denial() {
            Ok(reply)
        } else {
            Err(Finding::skipped(format!(
                "MASV answered {}; try again later",
                reply.status.as_u16()
            )))
        }
    }

    async fn list(&self, check: &'static str, teams: &[String], listing: Listing) -> Vec<Package> {
        let mut packages = Vec::new();
        let mut records = 0;
        let mut fault = None;
        for team in teams {
            let reply = match self.get(&Call::page(team, listing, 1), &self.user).await {
                Ok(reply) if reply.status.is_success() => reply,
                Ok(reply) => {
                    fault = Some(Finding::failed(format!(
                        "MASV answered {} for a team, so its packages are found by look-up only",
                        reply.status.as_u16()
                    )));
                    continue;
                }
                Err(finding) => {
                    fault = Some(finding);
                    continue;
                }
            };
            let listed: Vec<PackageInfo> = reply.items();
            records += listed.len();
            packages.extend(reply.tokens.iter().filter_map(|found| {
                let id = found.id.clone()?;
                let is_unfinished = listed
                    .iter()
                    .any(|record| record.id == found.id && record.state() == PackageState::Open);
                let issued = reply.date().unwrap_or_else(SystemTime::now);
                Some(Package {
                    team: team.clone(),
                    id,
                    token: Credential::new(found.kind, &found.secret)?,
                    issued,
                    is_unfinished,
                })
            }));
        }
        let finding = match (fault, records, packages.len()) {
            (Some(fault), ..) => fault,
            (None, 0, _) => Finding::skipped("it answers, but has no package"),
            (None, _, 0) => Finding::failed(format!(
                "none of {records} packages has a token where the route table expects it. Say where it is:"
            ))
            .with_fix(LIST_REMEDY),
            (None, _, tokens) => Finding::ok(format!("{tokens} of {records} packages on the first pages have a token")),
        };
        self.report.add(check, finding);
        packages
    }

    async fn look_up(&self, package: Option<&Package>) -> Result<Finding, Finding> {
        let package = package.ok_or_else(|| Finding::skipped("no such package was listed"))?;
        let reply = self
            .get(&Call::look_up(&package.team, &package.id), &self.user)
            .await?;
        Ok(match reply.token(TokenKind::Management) {
            Some(_) => Finding::ok("gives the package's token"),
            None => Finding::failed(format!(
                "MASV answered {} and no token, so the proxy pages through the lists, up to broker.max_pages each",
                reply.status.as_u16()
            )),
        })
    }

    async fn package_token(&self, package: &Package) -> Result<Finding, Finding> {
        let status = self
            .get(&Call::files(&package.id), &package.token)
            .await?
            .status;
        // Its transfers are a second test, as an expired package may have no files to list.
        if status.is_success()
            || self
                .get(&Call::transfers(&package.id), &package.token)
                .await?
                .status
                .is_success()
        {
            return Ok(Finding::ok("MASV takes a listed package's token"));
        }
        Ok(Finding::fatal(format!(
            "MASV answered {} to a token from its own list. Please report this output",
            status.as_u16()
        )))
    }

    async fn bad_token(&self, package: &Package) -> Result<Finding, Finding> {
        let bad = Credential::new(TokenKind::Management, "not-a-token").expect("it is plain text");
        let status = self.get(&Call::files(&package.id), &bad).await?.status;
        Ok(match is_refusal(status) {
            true => Finding::ok(format!(
                "gets {}, on which the proxy renews and replays",
                status.as_u16()
            )),
            false => Finding::failed(format!(
                "gets {}, which the proxy does not take for a refusal: it renews by time only",
                status.as_u16()
            )),
        })
    }

    async fn transfers(
        &self,
        packages: impl Iterator<Item = &Package>,
    ) -> Result<Finding, Finding> {
        for package in packages.take(PACKAGES_ASKED_FOR_TRANSFERS) {
            let list = self
                .get(&Call::transfers(&package.id), &package.token)
                .await?;
            let (Some(token), Some(id)) = (
                list.token(TokenKind::Transfer),
                list.tokens.first().and_then(|found| found.id.as_deref()),
            ) else {
                continue;
            };
            for (form, call) in Call::transfer_status_guesses(&package.id, id) {
                if self.get(&call, &token).await?.status.is_success() {
                    return Ok(Finding::ok(format!("a transfer's status is at {form}")));
                }
            }
            let detail = "a transfer's status is at none of the assumed paths. Calls that echo its handle still \
                          work; for others, add:";
            return Ok(Finding::failed(detail).with_fix(TRANSFER_REMEDY));
        }
        Ok(Finding::skipped(
            "the newest packages list no transfer with a token",
        ))
    }
}

pub(super) fn claims(token: &Credential, issued: SystemTime) -> Finding {
    const BY_AGE: &str = "so tokens are renewed after broker.max_token_age, or when refused";
    let token = token.value.to_str().unwrap_or_default();
    let Some(names) = Claims::names(token) else {
        return Finding::failed(format!("the token is no JWT, {BY_AGE}"));
    };
    let names = names.join(", ").escape_debug().to_string();
    let life = Claims::of(token)
        .exp
        .and_then(|exp| Duration::try_from_secs_f64((exp - unix_seconds(issued)).round()).ok());
    match life {
        Some(life) => Finding::ok(format!(
            "{names}; it lives {}",
            humantime::format_duration(life)
        )),
        None => Finding::failed(format!("{names}; there is no exp in the future, {BY_AGE}")),
    }
}
