//! Renders the indexes of packages as HTML. An *index* is the inbox or the list of sent packages.

use bytesize::ByteSize;
use maud::{Markup, html};

use super::{Index, location};
use crate::files::api::encode;
use crate::files::catalog::Details;
use crate::files::target::RequestTarget;
use crate::masv::PackageListKind;
use crate::page;

fn title(listing: PackageListKind) -> &'static str {
    match listing {
        PackageListKind::Inbox => "Inbox",
        PackageListKind::Sent => "Sent",
    }
}

fn description(listing: PackageListKind) -> &'static str {
    match listing {
        PackageListKind::Inbox => "What others have sent to your portals.",
        PackageListKind::Sent => "What your teams have sent.",
    }
}

/// Renders `/files/`, with a link to each index in `listings`. The caller passes only the indexes
/// that the client may read.
pub fn root(listings: &[PackageListKind]) -> String {
    let body = html! {
        nav aria-label="Breadcrumbs" { a href="/_proxy/" { "masv-proxy" } }
        h1 { "Packages" }
        @for listing in listings {
            h2 { a href=(location(*listing)) { (title(*listing)) } }
            p { (description(*listing)) }
        }
        @if listings.is_empty() {
            p.notice {
                "This client's role does not let it list packages. That takes the role read-only \
                 or download."
            }
        }
        h2 { "A mailed link" }
        p {
            "In the link, replace " code { "https://get.massive.io" }
            " with this proxy's address and "
            code { "/files/links" } "."
        }
    };
    page::whole("Packages", body)
}

/// Renders one page of an index, with a form that shows the request's filters.
pub fn list(listing: PackageListKind, index: &Index, target: &RequestTarget) -> String {
    let title = title(listing);
    // `value` fails if the query has the field twice, and the form then leaves the field empty.
    let value_of = |name| target.value(name).ok().flatten();
    let body = html! {
        nav aria-label="Breadcrumbs" { a href="/files/" { "Packages" } }
        h1 { (title) }
        form action=(location(listing)) {
            label {
                "Since"
                input name="since" size="12" placeholder="7d or a date" value=[value_of("since")];
            }
            @if matches!(listing, PackageListKind::Inbox) {
                label {
                    "Portal"
                    input name="portal" size="12" placeholder="subdomain"
                        value=[value_of("portal")];
                }
            }
            // The form has no box for the team, so a hidden field carries that filter along.
            @if let Some(team) = value_of("team") { input type="hidden" name="team" value=(team); }
            button { "Filter" }
        }
        @if index.packages.is_empty() {
            p.quiet {
                // The filters can remove every package of one page, while later pages still have
                // matches.
                @if index.next.is_some() {
                    "No package on this page matches."
                } @else {
                    "There are no packages here."
                }
            }
        } @else {
            table {
                thead {
                    tr {
                        th { "Name and sender" }
                        th.short.minor { "Sent" }
                        th.short.minor { "Expiry" }
                        th.number { "Size" }
                    }
                }
                tbody { @for package in &index.packages { (row(package)) "\n" } }
            }
        }
        @if let Some(next) = &index.next { p { a href=(next) rel="next" { "Older packages" } } }
    };
    page::whole(title, body)
}

/// Renders one package as a row of the table.
///
/// The sending time and the expiry are each rendered in two places. On a narrow screen, the style
/// sheet hides the `minor` columns and shows the `narrow` lines below the name instead.
fn row(package: &Details) -> Markup {
    let created = package.created_at.as_deref().map(page::time);
    let expiry = package.expiry.as_deref().map(page::time);
    html! {
        tr {
            td {
                a href={ "/files/packages/" (encode(&package.id)) "/" } {
                    bdi { (package.title()) }
                }
                // A badge such as "expired" says why the files cannot be downloaded.
                @if let Some(obstacle) = package.obstacle() {
                    " " span.badge.warn { (obstacle.state) }
                }
                @if let Some(sender) = &package.sender { div.quiet { bdi { (sender) } } }
                @if let Some(created) = &created { div.quiet.narrow { "Sent " (created) } }
                @if let Some(expiry) = &expiry { div.quiet.narrow { "Expiry " (expiry) } }
            }
            td.short.minor.quiet { @if let Some(created) = created { (created) } }
            td.short.minor.quiet { @if let Some(expiry) = expiry { (expiry) } }
            td.number { @if let Some(size) = package.size { (ByteSize(size)) } }
        }
    }
}
