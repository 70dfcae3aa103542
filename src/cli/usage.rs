//! `usage`: what each client has spent in a month.

use std::num::NonZeroUsize;

use bytesize::ByteSize;
use serde::Serialize;

use super::args::UsageArgs;
use super::exit::Exit;
use super::process::{print, run_on};
use super::terminal::{printable, warn};
use crate::config::{Config, LogLevel};
use crate::usage::{Counts, Month, read_month};
use crate::{store, telemetry};

const HEADER: [&str; 4] = ["client", "downloaded", "granted", "uploaded"];

#[derive(Serialize)]
struct Row {
    client: String,
    #[serde(flatten)]
    counts: Counts,
}

pub(super) fn usage(args: &UsageArgs) -> Result<u8, Exit> {
    let (settings, secrets) = Config::store_alone(&args.store.inputs())?;
    telemetry::start_logging(settings.log_format, LogLevel::Error);
    let store = store::configured(&settings, &secrets, false)?;
    let month = args.month.unwrap_or_else(Month::current);
    run_on(Some(NonZeroUsize::MIN), async {
        let mut totals = read_month(&store, month).await.map_err(|cause| {
            Exit::failed(format!(
                "cannot read the store {}: {cause}",
                store.describe()
            ))
        })?;
        if totals.is_empty() {
            let store = store.describe();
            warn(&format!(
                "The store {store} has no usage for {month}. Check that it is the proxy's store."
            ));
        }
        for client in &settings.clients {
            totals.entry(client.name.to_string()).or_default();
        }
        let rows: Vec<_> = totals
            .into_iter()
            .map(|(client, counts)| Row { client, counts })
            .collect();
        print(&match (args.csv, args.json) {
            (true, _) => csv(&rows),
            (_, true) => {
                serde_json::to_string_pretty(&rows).expect("the rows are plain data") + "\n"
            }
            _ => table(&rows, month),
        });
        Ok(0)
    })
}

impl Row {
    fn bytes(&self) -> [u64; 3] {
        [
            self.counts.downloaded,
            self.counts.granted,
            self.counts.uploaded,
        ]
    }
}

fn csv(rows: &[Row]) -> String {
    let mut writer = csv::Writer::from_writer(Vec::new());
    writer.serialize(HEADER).expect("memory takes every write");
    for row in rows {
        // A spreadsheet would run a cell that begins like a formula.
        let is_formula = row
            .client
            .trim_start()
            .starts_with(['=', '+', '-', '@', '＝', '＋', '－', '＠']);
        let name = format!("{}{}", if is_formula { "'" } else { "" }, row.client);
        writer
            .serialize((name, row.bytes()))
            .expect("memory takes every write");
    }
    String::from_utf8_lossy(&writer.into_inner().expect("memory takes every write")).into_owned()
}

fn table(rows: &[Row], month: Month) -> String {
    let sizes = |row: &Row| {
        row.bytes()
            .map(|bytes| ByteSize(bytes).display().si().to_string())
    };
    let [first, rest @ ..] = HEADER.map(String::from);
    let lines: Vec<_> = [(first, rest)]
        .into_iter()
        .chain(rows.iter().map(|row| (printable(&row.client), sizes(row))))
        .collect();
    let width = lines
        .iter()
        .map(|(name, _)| name.chars().count())
        .max()
        .unwrap_or(0);
    let lines: String = lines
        .iter()
        .map(|(name, [a, b, c])| format!("{name:<width$}  {a:>10}  {b:>10}  {c:>10}\n"))
        .collect();
    format!(
        "{lines}\nThese are the proxy's own counts for {month} in UTC. MASV's invoice is the authority.\n"
    )
}
