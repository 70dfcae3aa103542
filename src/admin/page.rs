//! Renders the status page. The page has no script and loads no outside asset, and maud escapes all
//! of its text.
//!
//! In maud's templates, `td.number` is a `td` with the class `number`, and `.bad[condition]` adds
//! the class `bad` if the condition holds. On a small screen, the class `minor` hides an element
//! and the class `narrow` shows it.

use bytesize::ByteSize;
use http::header::HOST;
use http::request::Parts;
use maud::{Markup, PreEscaped, html};

use super::chart::chart;
use super::instance::CA_SETTING;
use super::status::{
    AccountStatus, CertificateStatus, ClientStatus, RequestStatus, Status, UsageStatus,
};
use super::transfers::transfers_section;
use crate::page;
use crate::proxy::{LogEntry, Peer};

const REFRESH_SECONDS: u32 = 5;
/// Holds the query that turns off the page's automatic refresh.
const PAUSE_QUERY: &str = "refresh=off";
const SECONDS_PER_DAY: i64 = 86_400;
/// Sets how long before a certificate expires the page shows a warning. The Prometheus alert rule
/// in `deploy/` uses the same time.
const EXPIRY_WARNING_SECONDS: i64 = 14 * SECONDS_PER_DAY;

/// Describes something that the operator must act on.
struct Problem {
    title: String,
    detail: String,
}

/// Returns the whole page as HTML.
pub(super) fn render(status: &Status, request: &Parts) -> String {
    let peer = LogEntry::of(&request.extensions)
        .map(|entry| entry.peer.clone())
        .unwrap_or_default();
    let is_paused = request.uri.query() == Some(PAUSE_QUERY);
    let problems = problems(status);
    // `status.client` is the client that views the page, and is `None` for the operator. Only the
    // operator's view has a column for the client.
    let has_client_column = status.client.is_none();
    // The admin listener serves neither `/files/` nor MASV's paths, so its page omits the link to
    // `/files/` and the curl command.
    let serves_client_paths = !peer.is_on_admin_listener;
    let state_badge = if !status.ready {
        html! { span.badge.bad { "not ready" } }
    } else if problems.is_empty() {
        html! { span.badge.good { "ready" } }
    } else {
        html! { span.badge.warn { "needs attention" } }
    };
    let head = html! {
        @if !is_paused { meta http-equiv="refresh" content=(REFRESH_SECONDS); }
        style { (PreEscaped(include_str!("page.css"))) }
    };
    let body = html! {
        header {
            h1 { "masv-proxy " (state_badge) }
            (summary(status, is_paused))
            @if serves_client_paths {
                p { a href="/files/" { strong { "Browse packages" } } }
            }
        }
        @if status.sandbox {
            p.notice { strong { "This is the sandbox" } ", a mock of MASV. Nothing reaches MASV." }
        }
        @for problem in &problems {
            p.notice.problem { strong { (problem.title) } " " (problem.detail) }
        }
        @for warning in &status.settings.warnings {
            p.notice.warning { strong { "The settings have a warning." } " " (warning) }
        }
        (chart(&status.history))
        (clients_section(&status.clients))
        @if status.hides_other_clients {
            p.quiet {
                "Other clients and their calls are hidden here. They all show on the address of "
                code { "--admin-listen" }
                ", to a caller on the proxy's own machine whom no client's entry matches."
            }
        }
        (usage_section(&status.usage))
        @if !status.recent_transfers.is_empty() { (transfers_section(&status.recent_transfers)) }
        div.columns {
            @for account in &status.accounts { (account_section(account)) }
            @if !status.certificates.is_empty() { (certificates_section(&status.certificates)) }
        }
        @if serves_client_paths {
            section { h2 { "Try it" } pre { (curl_line(request, &peer)) } }
        }
        (requests_table("Recent refusals and errors", &status.refusals, has_client_column))
        (requests_table("Recent requests", &status.requests, has_client_column))
    };
    let opening_tags = page::start("masv-proxy status", head);
    opening_tags + &body.into_string() + page::END
}

/// Renders the line under the heading, which says what is running and who is looking.
fn summary(status: &Status, is_paused: bool) -> Markup {
    html! {
        p.quiet {
            "Version " (status.version) ", up for " (rough_duration(status.uptime_seconds))
            ", in front of " code { (status.upstream) } ". "
            @if let Some(client) = &status.client {
                "You are the client " strong { (client.name) } "."
            } @else {
                "This is the operator's view of all clients."
            }
            " "
            @if is_paused {
                a href="./" { "Resume refreshing" }
            } @else {
                a href={ "?" (PAUSE_QUERY) } { "Pause refreshing" }
            }
        }
    }
}

/// Lists the problems that the page shows at its top.
fn problems(status: &Status) -> Vec<Problem> {
    let mut problems = Vec::new();
    if status.masv.failing {
        problems.push(Problem {
            title: "MASV is failing.".into(),
            detail: format!(
                "It has failed {} calls since the start, and the latest ones all failed. The lists \
                 below show them.",
                status.masv.errors
            ),
        });
    }
    if let Some(error) = &status.settings.reload_error {
        problems.push(Problem {
            title: format!(
                "The last reload failed, so the settings of {} stay in force.",
                status.settings.loaded
            ),
            detail: error.clone(),
        });
    }
    if let Some(problem) = &status.settings.secret_problem {
        problems.push(Problem {
            title: "A previous secret is still in use, and a restart will drop it.".into(),
            detail: problem.clone(),
        });
    }
    if let Some(problem) = &status.store.problem {
        let pending = status.store.pending_writes;
        problems.push(Problem {
            title: format!("The store is failing. Changes in memory only: {pending}."),
            detail: problem.clone(),
        });
    }
    if let Some(time) = &status.store.last_data_loss {
        let detail = "This process wrote back the tokens and links that it held. Usage counts and \
                      the keys of ended deliveries are gone, so a repeated key may deliver again.";
        problems.push(Problem {
            title: format!("The store lost data at {time}."),
            detail: detail.into(),
        });
    }
    for account in &status.accounts {
        if let Some(problem) = &account.problem {
            problems.push(Problem {
                title: format!("The account {} cannot sign in.", account.name),
                detail: problem.clone(),
            });
        }
    }
    for certificate in &status.certificates {
        if needs_renewal(certificate) {
            problems.push(certificate_problem(certificate));
        }
    }
    problems
}

fn certificate_problem(certificate: &CertificateStatus) -> Problem {
    let title = format!(
        "The certificate {} {}.",
        certificate.subject,
        describe_expiry(certificate)
    );
    let detail = match &*certificate.setting {
        // The proxy makes this CA itself. The setting is a number, and each number has its own CA.
        CA_SETTING => format!("Raise {CA_SETTING}, and have the apps trust the new CA."),
        setting => format!("Renew it in the file that {setting} names."),
    };
    Problem { title, detail }
}

fn needs_renewal(certificate: &CertificateStatus) -> bool {
    certificate.seconds_left < EXPIRY_WARNING_SECONDS
}

fn describe_expiry(certificate: &CertificateStatus) -> String {
    match u64::try_from(certificate.seconds_left) {
        Ok(left) => format!("expires in {}", rough_duration(left)),
        // The conversion fails only for a negative number of seconds.
        Err(_) => "has expired".into(),
    }
}

/// Formats a duration in the largest unit that fits into it at least twice, such as "36 hours".
fn rough_duration(seconds: u64) -> String {
    for (unit_seconds, unit) in [
        (SECONDS_PER_DAY as u64, "days"),
        (3600, "hours"),
        (60, "minutes"),
    ] {
        if seconds >= 2 * unit_seconds {
            return format!("{} {unit}", seconds / unit_seconds);
        }
    }
    format!("{seconds} s")
}

/// Returns a curl command that calls the proxy at the address that the viewer used. The address is
/// safe to show, because the proxy has refused the request already if its host is not allowed.
fn curl_line(request: &Parts, peer: &Peer) -> String {
    // HTTP/2 has the host in the URI, and HTTP/1 normally has it in the `Host` header.
    let host = match request.uri.authority() {
        Some(authority) => authority.as_str(),
        None => {
            let header = request.headers.get(HOST);
            header
                .and_then(|host| host.to_str().ok())
                .unwrap_or("localhost")
        }
    };
    let socket_option = if peer.is_unix() {
        "--unix-socket PATH "
    } else {
        ""
    };
    // A viewer who has presented a client certificate needs it for curl too.
    let certificate_options = if peer.cert_names.is_empty() {
        ""
    } else {
        "--cert FILE --key FILE "
    };
    let scheme = if peer.is_tls { "https" } else { "http" };
    format!("curl {socket_option}{certificate_options}{scheme}://{host}/v1/teams")
}

fn badge(is_good: bool, text: &str) -> Markup {
    html! { span.badge.good[is_good].bad[!is_good] { (text) } }
}

fn clients_section(clients: &[ClientStatus]) -> Markup {
    html! {
        section {
            h2 { "Clients" }
            table.clients {
                thead { tr {
                    th { "Name" }
                    th.minor { "Roles" }
                    th.minor { "Account" }
                    th.number { "Requests" }
                    th.number { "Errors" }
                    th.number { "MASV's errors" }
                } }
                tbody {
                    @for client in clients {
                        tr {
                            td {
                                strong { (client.name) }
                                div.narrow { (client.roles.join(", ")) " on " (client.account) }
                                @if let Some(scope) = &client.scope {
                                    div.quiet { "only " (scope) }
                                }
                            }
                            td.minor { (client.roles.join(", ")) }
                            td.minor { (client.account) }
                            td.number { (client.counts.requests) }
                            td.number.bad[client.counts.errors > 0] { (client.counts.errors) }
                            td.number.bad[client.masv_errors > 0] { (client.masv_errors) }
                        }
                    }
                }
            }
        }
    }
}

/// Renders each client's bytes of this month. *Granted* bytes leave MASV without passing the proxy,
/// through a download URL or a copy to cloud storage.
fn usage_section(clients: &[UsageStatus]) -> Markup {
    let size = |bytes| ByteSize(bytes).display().si();
    html! {
        section {
            h2 { "Usage this month" }
            table.clients {
                thead {
                    tr {
                        th { "Client" }
                        th.number { "Downloaded" }
                        th.number { "Granted" }
                        th.number { "Uploaded" }
                    }
                }
                tbody {
                    @for UsageStatus { client, counts, download_quota } in clients {
                        tr {
                            td {
                                strong { (client) }
                                @if let Some(quota) = download_quota {
                                    div.quiet.bad[quota.used >= quota.bytes] {
                                        (size(quota.used)) " of " (size(quota.bytes))
                                        " a " (quota.period)
                                    }
                                }
                            }
                            @for bytes in [counts.downloaded, counts.granted, counts.uploaded] {
                                td.number { (size(bytes)) }
                            }
                        }
                    }
                }
            }
            p.quiet {
                "Granted bytes do not pass the proxy, so they are an estimate. MASV's invoice is \
                 the authority."
            }
        }
    }
}

fn account_section(account: &AccountStatus) -> Markup {
    let is_working = account.state == "working";
    html! {
        section {
            h2 { "Account " (account.name) }
            dl {
                dt { "Credential" }
                dd {
                    (account.credential) " " (badge(is_working, account.state))
                    @if let Some(left) = account.user_token_seconds_left {
                        div.quiet { "The user token lasts " (rough_duration(left)) " more." }
                    }
                }
                dt { "Teams" }
                dd {
                    @for team in &account.teams {
                        div { (team.name.as_deref().unwrap_or_default()) " " code { (team.id) } }
                    }
                    @if account.teams.is_empty() {
                        span.quiet {
                            @if is_working { "none" } @else { "not known yet" }
                        }
                    }
                }
                dt { "Cached tokens" }
                dd {
                    @for (kind, count) in &account.cached_tokens {
                        span.count { strong { (count) } " " (kind) } " "
                    }
                }
            }
        }
    }
}

fn certificates_section(certificates: &[CertificateStatus]) -> Markup {
    html! {
        section {
            h2 { "Certificates" }
            dl {
                @for certificate in certificates {
                    dt { (certificate.setting) }
                    dd {
                        (certificate.subject) " "
                        time datetime=(certificate.expires) title=(certificate.expires) {
                            (badge(!needs_renewal(certificate), &describe_expiry(certificate)))
                        }
                    }
                }
            }
        }
    }
}

/// Renders a table of requests under the heading `title`.
fn requests_table(title: &str, entries: &[RequestStatus], has_client_column: bool) -> Markup {
    html! {
        section {
            h2 { (title) }
            @if entries.is_empty() {
                p.quiet { "None yet." }
            } @else {
                table.calls {
                    thead { tr {
                        th { "Time (UTC)" }
                        @if has_client_column { th { "Client" } }
                        th.call { "Call" }
                        th { "Token" }
                        th { "Cache" }
                        th { "Status" }
                        th.number { "ms" }
                    } }
                    tbody { @for entry in entries { (request_row(entry, has_client_column)) } }
                }
            }
        }
    }
}

fn request_row(entry: &RequestStatus, has_client_column: bool) -> Markup {
    html! {
        tr {
            td { (time_of_day(&entry.time)) }
            @if has_client_column { td { (entry.client) } }
            td.call {
                code { (entry.call) }
                @if entry.count > 1 {
                    " " span.badge.warn {
                        (entry.count) " times since " (time_of_day(&entry.first_time))
                    }
                }
                // `reason` names the proxy's own error, and `detail` holds that error's text.
                @if let Some(reason) = entry.reason {
                    @if let Some(detail) = &entry.detail {
                        div.quiet { strong { (reason) } ": " (detail) }
                    }
                }
            }
            td.minor { (entry.token) }
            td.minor { (entry.cache) }
            td { (badge(entry.status < 400, &entry.status.to_string())) }
            td.number.minor { (format!("{:.1}", entry.ms)) }
        }
    }
}

/// Shows the `HH:MM:SS` of an RFC 3339 timestamp, with the whole timestamp as a tooltip.
fn time_of_day(timestamp: &str) -> Markup {
    let start = "YYYY-MM-DDT".len();
    let end = start + "HH:MM:SS".len();
    let clock = timestamp.get(start..end).unwrap_or_default();
    html! {
        time datetime=(timestamp) title=(timestamp) { (clock) }
    }
}
