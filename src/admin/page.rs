//! The status page. It has no script and no outside asset, and maud escapes all text.

use std::time::Duration;

use bytesize::ByteSize;
use http::header::HOST;
use http::request::Parts;
use maud::{DOCTYPE, Markup, PreEscaped, html};

use super::status::{AccountStatus, Entry, Status};
use crate::files::Progress;
use crate::proxy::Peer;

/// For the address that the viewer used, which the guard has checked.
pub(super) fn curl_line(request: &Parts, peer: &Peer) -> String {
    let header = || request.headers.get(HOST)?.to_str().ok();
    let host = request.uri.authority().map(|authority| authority.as_str()).or_else(header).unwrap_or("localhost");
    let socket = if peer.is_unix() { "--unix-socket PATH " } else { "" };
    format!("curl {socket}{}://{host}/v1/teams", if peer.is_tls { "https" } else { "http" })
}

pub(super) fn render(status: &Status, curl: Option<&str>) -> Markup {
    html! {
        (DOCTYPE)
        html lang="en" {
            head {
                meta charset="utf-8";
                meta name="viewport" content="width=device-width, initial-scale=1";
                title { "masv-proxy status" }
                link rel="icon" href="data:,";
                style { (PreEscaped(include_str!("page.css"))) }
            }
            body {
                header {
                    h1 { "masv-proxy " (badge(status.ready, if status.ready { "ready" } else { "not ready" })) }
                    p.quiet {
                        "Version " (status.version) ", in front of " code { (status.upstream) } ". "
                        @if let Some(client) = &status.client {
                            "You are the client " strong { (client.name) }
                            " with the role " strong { (client.role) } "."
                        } @else {
                            "This is the operator's view of all clients."
                        }
                    }
                }
                @if !status.store.working {
                    p.problem {
                        "The store is failing, and " (status.store.pending_writes) " changes are in memory only. "
                        "The log names the cause."
                    }
                }
                @for account in &status.accounts { (account_section(account)) }
                @if let Some(curl) = curl {
                    section { h2 { "Try it" } pre { (curl) } }
                }
                @if !status.transfers.is_empty() { (transfers(&status.transfers, status.client.is_none())) }
                (entries("Recent refusals and errors", &status.refusals, status.client.is_none()))
                (entries("Recent requests", &status.requests, status.client.is_none()))
            }
        }
    }
}

fn badge(is_good: bool, text: &str) -> Markup {
    html! { span.badge.good[is_good].bad[!is_good] { (text) } }
}

fn account_section(account: &AccountStatus) -> Markup {
    html! {
        section {
            h2 { "Account " (account.name) }
            @if let Some(problem) = &account.problem { p.problem { (problem) } }
            dl {
                dt { "Credential" }
                dd {
                    (account.credential) " " (badge(account.state == "working", account.state))
                    @if let Some(left) = account.user_token_seconds_left {
                        span.quiet { " user token good for " (humantime::format_duration(Duration::from_secs(left))) }
                    }
                }
                dt { "Teams" }
                dd {
                    @for team in &account.teams {
                        div { (team.name.as_deref().unwrap_or_default()) " " code { (team.id) } }
                    }
                    @if account.teams.is_empty() { span.quiet { "not known yet" } }
                }
                dt { "Cached tokens" }
                dd { @for (kind, count) in &account.cached_tokens { span.count { strong { (count) } " " (kind) } " " } }
            }
        }
    }
}

fn transfers(transfers: &[Progress], shows_client: bool) -> Markup {
    html! {
        section {
            h2 { "File transfers under way" }
            table {
                thead { tr {
                    th { "Direction" }
                    @if shows_client { th { "Client" } }
                    th.call { "Package and path" } th { "Progress" } th.number { "Bytes" }
                } }
                tbody {
                    @for transfer in transfers {
                        tr {
                            td { (transfer.direction) }
                            @if shows_client { td { (transfer.client) } }
                            td.call { code { (transfer.package_id) (transfer.path) } }
                            // With no value, the bar shows that the length is unknown.
                            @let value = transfer.total_bytes.map(|_| transfer.bytes);
                            td { progress value=[value] max=[transfer.total_bytes] {} }
                            td.number {
                                (ByteSize(transfer.bytes))
                                @if let Some(total) = transfer.total_bytes { " of " (ByteSize(total)) }
                            }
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
                table {
                    thead { tr {
                        th { "Time (UTC)" }
                        @if shows_client { th { "Client" } }
                        th.call { "Call" } th { "Token" } th { "Cache" } th { "Status" } th.number { "ms" }
                    } }
                    tbody {
                        @for entry in entries {
                            tr {
                                @let clock = entry.time.get(11..19).unwrap_or_default();
                                td { time datetime=(entry.time) title=(entry.time) { (clock) } }
                                @if shows_client { td { (entry.client) } }
                                td.call {
                                    code { (entry.call) }
                                    @if let (Some(reason), Some(detail)) = (entry.reason, &entry.detail) {
                                        div.quiet { strong { (reason) } ": " (detail) }
                                    }
                                }
                                td { (entry.token) }
                                td { (entry.cache) }
                                td { (badge(entry.status < 400, &entry.status.to_string())) }
                                td.number { (format!("{:.1}", entry.ms)) }
                            }
                        }
                    }
                }
            }
        }
    }
}
