//! Renders the status page's table of file transfers.

use bytesize::ByteSize;
use maud::{Markup, html};

use crate::files::{TransferProgress, TransferStatus};

pub(super) fn transfers_section(transfers: &[TransferStatus]) -> Markup {
    html! {
        section {
            h2 { "File transfers" }
            table.calls {
                thead { tr {
                    th { "Client" }
                    th { "Direction" }
                    th.call { "Package and path" }
                    th.number { "Bytes" }
                    th.number { "Speed" }
                    th { "Outcome" }
                } }
                tbody { @for transfer in transfers { (row(transfer)) } }
            }
            p.quiet { "An upload counts the bytes that storage has confirmed." }
        }
    }
}

fn row(transfer: &TransferStatus) -> Markup {
    let TransferProgress {
        client,
        direction,
        package_id,
        path,
        bytes,
        total_bytes,
    } = &transfer.progress;
    let is_complete = transfer.outcome == Some("complete");
    // If the total is unknown, the progress bar gets no value. A browser then draws a bar that
    // shows only activity.
    let progress_value = if total_bytes.is_some() {
        Some(bytes)
    } else {
        None
    };
    html! {
        tr {
            td {
                (client) " " @if let Some(address) = transfer.address { span.quiet { (address) } }
            }
            td { (direction) }
            td.call {
                // `bdi` keeps a right-to-left name from reordering the text around it.
                @if let Some(name) = &transfer.package_name { div { bdi { strong { (name) } } } }
                code { (package_id) (path) }
            }
            td.number {
                (ByteSize(*bytes))
                @if !is_complete {
                    @if let Some(total) = *total_bytes { " of " (ByteSize(total)) }
                }
            }
            td.number { (ByteSize(transfer.bytes_per_second)) "/s" }
            td {
                @match transfer.outcome {
                    // The transfer is still under way.
                    None => progress value=[progress_value] max=[total_bytes] {},
                    Some(outcome) => {
                        span.badge.good[is_complete].bad[outcome == "failed"] { (outcome) }
                    }
                }
                @if let Some(reason) = transfer.reason { div.quiet { (reason) } }
            }
        }
    }
}
