//! The status page. It has no script and no outside asset, and maud escapes all text.

use bytesize::ByteSize;
use http::header::HOST;
use http::request::Parts;
use maud::{Markup, PreEscaped, html};

use super::chart::chart;
use super::instance::CA_SETTING;
use super::status::{AccountStatus, CertificateStatus, ClientStatus, Entry, Status, UsageStatus};
use super::transfers::transfers;
use crate::page;
use crate::proxy::{LogEntry, Peer};

const REFRESH_SECONDS: u32 = 5;
const PAUSED: &str = "refresh=off";
const DAY: i64 = 86_400;
/// The same as in the alert rule.
const EXPIRY_WARNING_SECONDS: i64 = 14 * DAY;

pub(super) fn render(status: &Status, request: &Parts) -> String {
    let peer = LogEntry::of(&request.extensions)
        .map(|entry| entry.peer.clone())
        .unwrap_or_default();
    let is_paused = request.uri.query() == Some(PAUSED);
    let problems = problems(status);
    let shows_client = status.client.is_none();
    let state = match (status.ready, problems.is_empty()) {
        (false, _) => badge(false, "not ready"),
        (true, false) => html! { span.badge.warn { "needs attention" } },
        (true, true) => badge(true, "ready"),
    };
    let head = html! {
        @if !is_paused { meta http-equiv="refresh" content=(REFRESH_SECONDS); }
        style { (PreEscaped(include_str!("page.css"))) }
    };
    let body = html! {
        header {
            h1 { "masv-proxy " (state) }
            (summary(status, is_paused))
            @if !peer.is_on_admin_listener {
                p { a href="/files/" { strong { "Browse packages" } } }
            }
        }
        @if status.sandbox {
            p.notice { strong { "This is the sandbox" } ", a mock of MASV. Nothing reaches MASV." }
        }
        @for (title, detail) in &problems { p.notice.problem { strong { (title) } " " (detail) } }
        @for warning in &status.settings.warnings {
            p.notice.warning { strong { "The settings have a warning." } " " (warning) }
        }
        (chart(&status.history))
        (clients(&status.clients))
        @if status.hides_other_clients {
            p.quiet {
                "Other clients and their calls are hidden here. They all show on the address of "
                code { "--admin-listen" } ", to a caller on the proxy's own machine whom no client's entry matches."
            }
        }
        (usage(&status.usage))
        @if !status.recent_transfers.is_empty() { (transfers(&status.recent_transfers)) }
        div.columns {
            @for account in &status.accounts { (account_section(account)) }
            @if !status.certificates.is_empty() { (certificates(&status.certificates)) }
        }
        @if !peer.is_on_admin_listener { section { h2 { "Try it" } pre { (curl_line(request, &peer)) } } }
        (entries("Recent refusals and errors", &status.refusals, shows_client))
        (entries("Recent requests", &status.requests, shows_client))
    };
    page::start("masv-proxy status", head) + &body.0 + page::END
}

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
                a href={ "?" (PAUSED) } { "Pause refreshing" }
            }
        }
    }
}

/// What someone must act on, each as a headline and its detail.
fn problems(status: &Status) -> Vec<(String, String)> {
    let mut problems = Vec::new();
    if status.masv.failing {
        let detail = format!(
            "It has failed {} calls since the start, and the latest ones all failed.",
            status.masv.errors
        );
        problems.push((
            "MASV is failing.".into(),
            detail + " The lists below show them.",
        ));
    }
    if let Some(error) = &status.settings.reload_error {
        let title = format!(
            "The last reload failed, so the settings of {} stay in force.",
            status.settings.loaded
        );
        problems.push((title, error.clone()));
    }
    if let Some(problem) = &status.settings.secret_problem {
        let title = "A previous secret is still in use, and a restart will drop it.";
        problems.push((title.into(), problem.clone()));
    }
    if let Some(problem) = &status.store.problem {
        let pending = status.store.pending_writes;
        problems.push((
            format!("The store is failing. Changes in memory only: {pending}."),
            problem.clone(),
        ));
    }
    if let Some(time) = &status.store.last_data_loss {
        problems.push((
            format!("The store lost data at {time}."),
            "This process wrote back the tokens and links that it held. Usage counts and the keys of ended deliveries \
             are gone, so a repeated key may deliver again."
                .into(),
        ));
    }
    for AccountStatus { name, problem, .. } in &status.accounts {
        problems.extend(
            problem
                .clone()
                .map(|problem| (format!("The account {name} cannot sign in."), problem)),
        );
    }
    for certificate in status
        .certificates
        .iter()
        .filter(|certificate| is_due(certificate))
    {
        let title = format!(
            "The certificate {} {}.",
            certificate.subject,
            expiry(certificate)
        );
        let remedy = match &*certificate.setting {
            CA_SETTING => format!("Raise {CA_SETTING}, and have the apps trust the new CA."),
            setting => format!("Renew it in the file that {setting} names."),
        };
        problems.push((title, remedy));
    }
    problems
}

fn is_due(certificate: &CertificateStatus) -> bool {
    certificate.seconds_left < EXPIRY_WARNING_SECONDS
}

fn expiry(certificate: &CertificateStatus) -> String {
    u64::try_from(certificate.seconds_left).map_or("has expired".into(), |left| {
        format!("expires in {}", rough_duration(left))
    })
}

/// In the largest unit of which there are at least two.
fn rough_duration(seconds: u64) -> String {
    let units = [(DAY as u64, "days"), (3600, "hours"), (60, "minutes")];
    let (length, unit) = units
        .into_iter()
        .find(|(length, _)| seconds >= 2 * length)
        .unwrap_or((1, "s"));
    format!("{} {unit}", seconds / length)
}

/// For the address that the viewer used, which the guard has checked.
fn curl_line(request: &Parts, peer: &Peer) -> String {
    let header = || request.headers.get(HOST)?.to_str().ok();
    let host = request
        .uri
        .authority()
        .map(|authority| authority.as_str())
        .or_else(header)
        .unwrap_or("localhost");
    let socket = if peer.is_unix() {
        "--unix-socket PATH "
    } else {
        ""
    };
    let certificate = if peer.cert_names.is_empty() {
        ""
    } else {
        "--cert FILE --key FILE "
    };
    format!(
        "curl {socket}{certificate}{}://{host}/v1/teams",
        if peer.is_tls { "https" } else { "http" }
    )
}

fn badge(is_good: bool, text: &str) -> Markup {
    html! { span.badge.good[is_good].bad[!is_good] { (text) } }
}

fn clients(clients: &[ClientStatus]) -> Markup {
    html! {
        section {
            h2 { "Clients" }
            table.clients {
                thead { tr {
                    th { "Name" } th.minor { "Roles" } th.minor { "Account" } th.number { "Requests" } th.number { "Errors" }
                    th.number { "MASV's errors" }
                } }
                tbody {
                    @for client in clients {
                        tr {
                            td {
                                strong { (client.name) }
                                div.narrow { (client.roles.join(", ")) " on " (client.account) }
                                @if let Some(scope) = &client.scope { div.quiet { "only " (scope) } }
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

fn usage(clients: &[UsageStatus]) -> Markup {
    let size = |bytes| ByteSize(bytes).display().si();
    html! {
        section {
            h2 { "Usage this month" }
            table.clients {
                thead { tr { th { "Client" } th.number { "Downloaded" } th.number { "Granted" } th.number { "Uploaded" } } }
                tbody {
                    @for UsageStatus { client, counts, download_quota } in clients {
                        tr {
                            td {
                                strong { (client) }
                                @if let Some(quota) = download_quota {
                                    div.quiet.bad[quota.used >= quota.bytes] {
                                        (size(quota.used)) " of " (size(quota.bytes)) " a " (quota.period)
                                    }
                                }
                            }
                            @for bytes in [counts.downloaded, counts.granted, counts.uploaded] { td.number { (size(bytes)) } }
                        }
                    }
                }
            }
            p.quiet { "Granted bytes do not pass the proxy, so they are an estimate. MASV's invoice is the authority." }
        }
    }
}

fn account_section(account: &AccountStatus) -> Markup {
    html! {
        section {
            h2 { "Account " (account.name) }
            dl {
                dt { "Credential" }
                dd {
                    (account.credential) " " (badge(account.state == "working", account.state))
                    @if let Some(left) = account.user_token_seconds_left {
                        div.quiet { "The user token lasts " (rough_duration(left)) " more." }
                    }
                }
                dt { "Teams" }
                dd {
                    @for team in &account.teams {
                        div { (team.name.as_deref().unwrap_or_default()) " " code { (team.id) } }
                    }
                    @if account.teams.is_empty() { span.quiet { @if account.state == "working" { "none" } @else { "not known yet" } } }
                }
                dt { "Cached tokens" }
                dd { @for (kind, count) in &account.cached_tokens { span.count { strong { (count) } " " (kind) } " " } }
            }
        }
    }
}

fn certificates(certificates: &[CertificateStatus]) -> Markup {
    html! {
        section {
            h2 { "Certificates" }
            dl {
                @for certificate in certificates {
                    dt { (certificate.setting) }
                    dd {
                        (certificate.subject) " "
                        time datetime=(certificate.expires) title=(certificate.expires) {
                            (badge(!is_due(certificate), &expiry(certificate)))
                        }
                    }
                }
            }
        }
    }
}

fn entries(title: &str, entries: &[Entry], shows_client: bool) -> Markup {
    html! {
        section {
            h2 { (title) }
            @if entries.is_empty() {
                p.quiet { "None yet." }
            } @else {
                table.calls {
                    thead { tr {
                        th { "Time (UTC)" }
                        @if shows_client { th { "Client" } }
                        th.call { "Call" } th { "Token" } th { "Cache" } th { "Status" } th.number { "ms" }
                    } }
                    tbody { @for entry in entries { (entry_row(entry, shows_client)) } }
                }
            }
        }
    }
}

fn entry_row(entry: &Entry, shows_client: bool) -> Markup {
    let clock = |time: &str| html! { time datetime=(time) title=(time) { (time.get(11..19).unwrap_or_default()) } };
    html! {
        tr {
            td { (clock(&entry.time)) }
            @if shows_client { td { (entry.client) } }
            td.call {
                code { (entry.call) }
                @if entry.count > 1 { " " span.badge.warn { (entry.count) " times since " (clock(&entry.first_time)) } }
                @if let (Some(reason), Some(detail)) = (entry.reason, &entry.detail) {
                    div.quiet { strong { (reason) } ": " (detail) }
                }
            }
            td.minor { (entry.token) }
            td.minor { (entry.cache) }
            td { (badge(entry.status < 400, &entry.status.to_string())) }
            td.number.minor { (format!("{:.1}", entry.ms)) }
        }
    }
}
