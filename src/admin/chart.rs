//! Draws the status page's bar chart of requests and errors as inline SVG.

use maud::{Markup, html};

use super::status::History;

/// Sets the height of the chart, and so of its tallest bar, in SVG units.
const HEIGHT: f64 = 100.0;
/// Sets the least height of a bar, so that a single error stays visible among thousands of
/// requests.
const MIN_BAR_HEIGHT: f64 = 3.0;

/// Renders the chart. Each interval has a bar for its requests, with a bar for its errors in front.
pub(super) fn chart(history: &History) -> Markup {
    let History {
        interval_seconds,
        requests,
        errors,
    } = history;
    let minutes = requests.len() as u64 * interval_seconds / 60;
    let peak = requests.iter().copied().max().unwrap_or(0);
    let all_requests: u64 = requests.iter().sum();
    let all_errors: u64 = errors.iter().sum();
    html! {
        section {
            h2 { "The last " (minutes) " minutes" }
            // The CSS class `ends` pushes its children to the left and right ends of the row.
            div.ends {
                span {
                    span.count { span.swatch.requests {} "Requests: " strong { (all_requests) } }
                    " "
                    span.count { span.swatch.errors {} "Errors: " strong { (all_errors) } }
                }
                @if peak > 0 { span.quiet { "Peak: " (peak) " in " (interval_seconds) " s" } }
            }
            // Each interval is one SVG unit wide, and the browser stretches the chart to fit.
            svg viewBox={ "0 0 " (requests.len()) " " (HEIGHT) }
                preserveAspectRatio="none" role="img"
                aria-label={ "Requests and errors for each " (interval_seconds) " seconds" } {
                @for (index, (&requests, &errors)) in requests.iter().zip(errors).enumerate() {
                    @if requests > 0 {
                        g {
                            title { "Requests: " (requests) ", errors: " (errors) }
                            (bar("requests", index, requests, peak))
                            (bar("errors", index, errors, peak))
                        }
                    }
                }
            }
            div.ends.quiet { span { (minutes) " minutes ago" } span { "now" } }
        }
    }
}

/// Draws the bar of the interval at `index`, scaled so that a count of `peak` fills the chart.
fn bar(class: &str, index: usize, count: u64, peak: u64) -> Markup {
    let scaled = HEIGHT * count as f64 / peak as f64;
    let height = scaled.max(MIN_BAR_HEIGHT).round();
    // SVG measures `y` from the top. A width below 1 leaves a gap to the next interval's bar.
    html! {
        @if count > 0 {
            rect class=(class) x=(index) y=(HEIGHT - height) width="0.8" height=(height) {}
        }
    }
}
