//! Tests what the proxy assumes about MASV's routes and tokens, with GET requests only.

use std::time::{Duration, SystemTime};

use super::report::{Finding, Report};
use crate::broker::may_mean_bad_token;
use crate::clock::unix_seconds;
use crate::masv::{
    AnyCall, Api, Call, Claims, Credential, PackageInfo, PackageListKind, PackageState, Reply,
    TokenKind,
};

/// Limits how many packages are searched for a cloud transfer.
const PACKAGES_ASKED_FOR_TRANSFERS: usize = 10;

/// Holds the setting to suggest if MASV's lists have their tokens in an unexpected place.
const LIST_REMEDY: &str = r#"[[routes]]
method = "GET"
path = "/teams/{team}/packages"  # and the same for /teams/{team}/inbox
tokens = [{ at = "records[*].THE_TOKENS_KEY", kind = "management", id = "id" }]"#;
/// Holds the setting to suggest if MASV's transfers are at an unexpected path.
pub(super) const TRANSFER_REMEDY: &str = r#"[[routes]]
method = "*"
path = "/THE_REAL_PATH/{transfer}/**"
takes = ["transfer"]"#;

/// Describes a package that MASV has listed together with its management token.
struct ListedPackage {
    team: String,
    id: String,
    token: Credential,
    /// Holds the date of the list's reply, which is taken as the time when the token was issued.
    issued: SystemTime,
    is_open: bool,
}

/// Holds the finding of a check. `Ok` means that the check ran, whether it passed or failed. `Err`
/// means that the check was skipped, which lets a check end early with `?`.
type CheckResult = Result<Finding, Finding>;

/// Runs the checks of routes and tokens for one account.
pub(super) struct RouteChecks<'a> {
    pub api: &'a Api,
    /// Holds the account's API key or user token.
    pub user: Credential,
    pub report: &'a Report,
}

impl RouteChecks<'_> {
    /// Runs all checks. Each team has a list of sent packages and an inbox, and the checks use the
    /// packages on the first page of both.
    pub async fn run(self, teams: &[String]) {
        let sent = self.check_list("list", teams, PackageListKind::Sent).await;
        let received = self
            .check_list("inbox", teams, PackageListKind::Inbox)
            .await;
        let finalized = sent.iter().find(|package| !package.is_open);
        let open = sent.iter().find(|package| package.is_open);
        for (check, package) in [
            ("look-up", finalized),
            ("look-up, unfinished", open),
            ("look-up, portal", received.first()),
        ] {
            self.add_result(check, self.check_look_up(package).await);
        }
        // The checks below need one package with a token. A finalized package is preferred.
        let Some(package) = finalized.or(received.first()).or(open) else {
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
            ("package token", self.check_package_token(package).await),
            (
                "token claims",
                Ok(check_claims(&package.token, package.issued)),
            ),
            ("bad token", self.check_bad_token(package).await),
            (
                "transfer routes",
                self.check_transfer_routes(sent.iter().chain(&received))
                    .await,
            ),
        ];
        for (check, result) in findings {
            self.add_result(check, result);
        }
    }

    /// Reports the finding of a check, whether the check ran to its end or was skipped.
    fn add_result(&self, check: &'static str, result: CheckResult) {
        match result {
            Ok(finding) | Err(finding) => self.report.add(check, finding),
        }
    }

    /// Makes a call, and returns the reply if MASV has accepted or refused the call. Any other
    /// outcome, such as an outage, says nothing about the route. The result is then `Err` with a
    /// "skipped" finding.
    async fn call_or_skip(
        &self,
        call: &AnyCall,
        credential: &Credential,
    ) -> Result<Reply, Finding> {
        let reply = self
            .api
            .send(call, Some(credential))
            .await
            .map_err(Finding::skipped)?;
        if reply.status.is_success() || reply.is_definite_4xx() {
            Ok(reply)
        } else {
            Err(Finding::skipped(format!(
                "MASV answered {}; try again later",
                reply.status.as_u16()
            )))
        }
    }

    /// Checks that the packages in each team's `listing` come with tokens, and returns the packages
    /// that have a token.
    ///
    /// One finding covers all teams, and is reported under the name `check`. If the list of any
    /// team could not be read, the finding describes the last such fault.
    async fn check_list(
        &self,
        check: &'static str,
        teams: &[String],
        listing: PackageListKind,
    ) -> Vec<ListedPackage> {
        let mut packages = Vec::new();
        let mut record_count = 0;
        let mut last_fault = None;
        for team in teams {
            let first_page = Call::page(team, listing, 1);
            let reply = match self.call_or_skip(&first_page, &self.user).await {
                Ok(reply) if reply.status.is_success() => reply,
                Ok(reply) => {
                    last_fault = Some(Finding::failed(format!(
                        "MASV answered {} for a team, so its packages are found by look-up only",
                        reply.status.as_u16()
                    )));
                    continue;
                }
                Err(finding) => {
                    last_fault = Some(finding);
                    continue;
                }
            };
            let listed: Vec<PackageInfo> = reply.items();
            record_count += listed.len();
            packages.extend(packages_with_tokens(team, &reply, &listed));
        }
        let token_count = packages.len();
        let finding = if let Some(fault) = last_fault {
            fault
        } else if record_count == 0 {
            Finding::skipped("it answers, but has no package")
        } else if token_count == 0 {
            let detail = format!(
                "none of {record_count} packages has a token where the route table expects it. \
                 Say where it is:"
            );
            Finding::failed(detail).with_remedy(LIST_REMEDY)
        } else {
            Finding::ok(format!(
                "{token_count} of {record_count} packages on the first pages have a token"
            ))
        };
        self.report.add(check, finding);
        packages
    }

    /// Checks that looking up a package by its id gives its management token.
    async fn check_look_up(&self, package: Option<&ListedPackage>) -> CheckResult {
        let package = package.ok_or_else(|| Finding::skipped("no such package was listed"))?;
        let reply = self
            .call_or_skip(&Call::look_up(&package.team, &package.id), &self.user)
            .await?;
        Ok(match reply.token(TokenKind::Management) {
            Some(_) => Finding::ok("gives the package's token"),
            None => Finding::failed(format!(
                "MASV answered {} and no token, so the proxy pages through the lists, up to \
                 broker.max_pages each",
                reply.status.as_u16()
            )),
        })
    }

    /// Checks that MASV accepts the token that came with `package` in its list.
    async fn check_package_token(&self, package: &ListedPackage) -> CheckResult {
        let files = self
            .call_or_skip(&Call::files(&package.id), &package.token)
            .await?;
        let mut is_accepted = files.status.is_success();
        if !is_accepted {
            // An expired package may have no files to list, so its transfers are a second test.
            let transfers = self
                .call_or_skip(&Call::transfers(&package.id), &package.token)
                .await?;
            is_accepted = transfers.status.is_success();
        }
        if is_accepted {
            return Ok(Finding::ok("MASV takes a listed package's token"));
        }
        Ok(Finding::fatal(format!(
            "MASV answered {} to a token from its own list. Please report this output",
            files.status.as_u16()
        )))
    }

    /// Checks that MASV answers an invalid token with a status that makes the proxy renew the
    /// token.
    async fn check_bad_token(&self, package: &ListedPackage) -> CheckResult {
        let reply = self
            .call_or_skip(&Call::files(&package.id), &invalid_token())
            .await?;
        let code = reply.status.as_u16();
        let triggers_renewal = may_mean_bad_token(reply.status);
        if triggers_renewal {
            return Ok(Finding::ok(format!(
                "gets {code}, on which the proxy renews and replays"
            )));
        }
        Ok(Finding::failed(format!(
            "gets {code}, which the proxy does not take for a refusal: it renews by time only"
        )))
    }

    /// Finds a cloud transfer of any of `packages`, and checks that its status is at a path that
    /// the proxy assumes.
    async fn check_transfer_routes(
        &self,
        packages: impl Iterator<Item = &ListedPackage>,
    ) -> CheckResult {
        for package in packages.take(PACKAGES_ASKED_FOR_TRANSFERS) {
            let transfers = self
                .call_or_skip(&Call::transfers(&package.id), &package.token)
                .await?;
            let Some(token) = transfers.token(TokenKind::Transfer) else {
                continue;
            };
            // Each token is found together with the id of its transfer. `token` is the first token
            // in the reply, so the first id belongs to `token`.
            let first_found = transfers.tokens.first();
            let Some(transfer_id) = first_found.and_then(|found| found.id.as_deref()) else {
                continue;
            };
            for (path_template, call) in Call::transfer_status_guesses(&package.id, transfer_id) {
                if self.call_or_skip(&call, &token).await?.status.is_success() {
                    return Ok(Finding::ok(format!(
                        "a transfer's status is at {path_template}"
                    )));
                }
            }
            let detail = "a transfer's status is at none of the assumed paths. Calls that echo \
                its handle still work; for others, add:";
            return Ok(Finding::failed(detail).with_remedy(TRANSFER_REMEDY));
        }
        Ok(Finding::skipped(
            "the newest packages list no transfer with a token",
        ))
    }
}

/// Returns a package for each token in `reply`, which is a page of a team's list. `listed` holds
/// the records on that page.
fn packages_with_tokens(team: &str, reply: &Reply, listed: &[PackageInfo]) -> Vec<ListedPackage> {
    let mut packages = Vec::new();
    for found in reply.tokens.iter() {
        if let Some(id) = &found.id
            && let Some(token) = Credential::new(found.kind, &found.secret)
        {
            let is_open = listed
                .iter()
                .any(|record| record.id == found.id && record.state() == PackageState::Open);
            packages.push(ListedPackage {
                team: team.to_owned(),
                id: id.clone(),
                token,
                issued: reply.date().unwrap_or_else(SystemTime::now),
                is_open,
            });
        }
    }
    packages
}

/// Returns a package token that MASV cannot accept.
pub(super) fn invalid_token() -> Credential {
    Credential::new(TokenKind::Management, "not-a-token").expect("it is plain text")
}

/// Checks that `token` is a JWT that expires after `issued`, and reports the names of its claims
/// and its lifetime.
pub(super) fn check_claims(token: &Credential, issued: SystemTime) -> Finding {
    const CONSEQUENCE: &str = "so tokens are renewed after broker.max_token_age, or when refused";
    let token = token.value.to_str().unwrap_or_default();
    let Some(names) = Claims::names(token) else {
        return Finding::failed(format!("the token is no JWT, {CONSEQUENCE}"));
    };
    // The names come from MASV, so control characters are escaped before they reach the terminal.
    let names = names.join(", ").escape_debug().to_string();
    // An expiry in the past gives a negative number of seconds, and so no `Duration`.
    let life = Claims::of(token).exp.and_then(|expiry| {
        let seconds = (expiry - unix_seconds(issued)).round();
        Duration::try_from_secs_f64(seconds).ok()
    });
    match life {
        Some(life) => Finding::ok(format!(
            "{names}; it lives {}",
            humantime::format_duration(life)
        )),
        None => Finding::failed(format!(
            "{names}; there is no exp in the future, {CONSEQUENCE}"
        )),
    }
}
