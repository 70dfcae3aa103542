//! The status page's bar chart of requests and errors, as inline SVG.

use maud::{Markup, html};

use super::status::History;

const HEIGHT: f64 = 100.0;
/// One error among thousands of requests must still show.
const MIN_BAR_HEIGHT: f64 = 3.0;

pub(super) fn chart(
    History {
        interval_seconds,
        requests,
        errors,
    }: &History,
) -> Markup {
    let minutes = requests.len() as u64 * interval_seconds / 60;
    let peak = requests.iter().copied().max().unwrap_or(0);
    let [all_requests, all_errors] = [requests, errors].map(|counts| counts.iter().sum::<u64>());
    let bar = |class: &str, index: usize, count: u64| {
        let height = (HEIGHT * count as f64 / peak as f64)
            .max(MIN_BAR_HEIGHT)
            .round();
        html! { @if count > 0 { rect class=(class) x=(index) y=(HEIGHT - height) width="0.8" height=(height) {} } }
    };
    html! {
        section {
            h2 { "The last " (minutes) " minutes" }
            div.ends {
                span {
                    span.count { span.swatch.requests {} "Requests: " strong { (all_requests) } } " "
                    span.count { span.swatch.errors {} "Errors: " strong { (all_errors) } }
                }
                @if peak > 0 { span.quiet { "Peak: " (peak) " in " (interval_seconds) " s" } }
            }
            svg viewBox={ "0 0 " (requests.len()) " " (HEIGHT) } preserveAspectRatio="none" role="img"
                aria-label={ "Requests and errors for each " (interval_seconds) " seconds" } {
                @for (index, (&requests, &errors)) in requests.iter().zip(errors).enumerate() {
                    @if requests > 0 {
                        g {
                            title { "Requests: " (requests) ", errors: " (errors) }
                            (bar("requests", index, requests))
                            (bar("errors", index, errors))
                        }
                    }
                }
            }
            div.ends.quiet { span { (minutes) " minutes ago" } span { "now" } }
        }
    }
}
