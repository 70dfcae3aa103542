//! Implements `usage`, which prints how many bytes each client has moved in a month.

use bytesize::ByteSize;
use serde::Serialize;

use super::args::UsageArgs;
use super::exit::Exit;
use super::process::{print, run_on_this_thread};
use super::terminal::{printable, warn};
use crate::config::{Config, LogLevel};
use crate::usage::{Counts, Month, read_month};
use crate::{store, telemetry};

/// Names the columns. `granted` estimates the bytes that leave MASV without passing the proxy, such
/// as through download URLs.
const COLUMNS: [&str; 4] = ["client", "downloaded", "granted", "uploaded"];

/// Holds one row of the output.
#[derive(Serialize)]
struct ClientUsage {
    client: String,
    #[serde(flatten)]
    counts: Counts,
}

/// Prints the month's counts from the store. A configured client with no usage gets a row of zeros.
pub(super) fn usage(args: &UsageArgs) -> Result<u8, Exit> {
    let (settings, secrets) = Config::store_alone(&args.store.inputs())?;
    telemetry::start_logging(settings.log_format, LogLevel::Error);
    // If the settings name no store, the usage is read from the user's state directory.
    let store = store::configured(&settings, &secrets, store::DefaultStore::OnDisk)?;
    let month = args.month.unwrap_or_else(Month::current);
    run_on_this_thread(async {
        let mut totals = read_month(&store, month).await.map_err(|cause| {
            Exit::failed(format!(
                "cannot read the store {}: {cause}",
                store.describe()
            ))
        })?;
        if totals.is_empty() {
            let store_name = store.describe();
            warn(&format!(
                "The store {store_name} has no usage for {month}. Check that it is the proxy's \
                 store."
            ));
        }
        for client in &settings.clients {
            totals.entry(client.name.to_string()).or_default();
        }
        let rows: Vec<_> = totals
            .into_iter()
            .map(|(client, counts)| ClientUsage { client, counts })
            .collect();
        let output = if args.csv {
            csv(&rows)
        } else if args.json {
            serde_json::to_string_pretty(&rows).expect("the rows are plain data") + "\n"
        } else {
            table(&rows, month)
        };
        print(&output);
        Ok(0)
    })
}

impl ClientUsage {
    /// Returns the counts in the order of [`COLUMNS`].
    fn byte_counts(&self) -> [u64; 3] {
        [
            self.counts.downloaded,
            self.counts.granted,
            self.counts.uploaded,
        ]
    }
}

/// Formats the rows as CSV, with exact numbers of bytes.
fn csv(rows: &[ClientUsage]) -> String {
    let mut writer = csv::Writer::from_writer(Vec::new());
    writer.serialize(COLUMNS).expect("memory takes every write");
    for row in rows {
        // A name that begins like a formula gets a leading apostrophe, or a spreadsheet would
        // evaluate the name. The list below also holds the full-width forms of `=`, `+`, `-` and
        // `@`.
        let is_formula = row
            .client
            .trim_start()
            .starts_with(['=', '+', '-', '@', '＝', '＋', '－', '＠']);
        let escape = if is_formula { "'" } else { "" };
        let name = format!("{escape}{}", row.client);
        writer
            .serialize((name, row.byte_counts()))
            .expect("memory takes every write");
    }
    let bytes = writer.into_inner().expect("memory takes every write");
    String::from_utf8_lossy(&bytes).into_owned()
}

/// Formats the rows as aligned columns, with rounded sizes such as `1.5 GB`.
fn table(rows: &[ClientUsage], month: Month) -> String {
    let mut cells = vec![COLUMNS.map(String::from)];
    for row in rows {
        let [downloaded, granted, uploaded] = row
            .byte_counts()
            .map(|bytes| ByteSize(bytes).display().si().to_string());
        cells.push([printable(&row.client), downloaded, granted, uploaded]);
    }
    let name_widths = cells.iter().map(|[name, ..]| name.chars().count());
    let width = name_widths.max().unwrap_or(0);
    let mut lines = String::new();
    for [name, downloaded, granted, uploaded] in &cells {
        lines += &format!("{name:<width$}  {downloaded:>10}  {granted:>10}  {uploaded:>10}\n");
    }
    format!(
        "{lines}\nThese are the proxy's own counts for {month} in UTC. MASV's invoice is the \
         authority.\n"
    )
}
