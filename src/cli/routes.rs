//! Implements `routes`, which prints the route table, including the rows that the settings add.

use serde::Serialize;

use super::args::RoutesArgs;
use super::exit::Exit;
use super::process::print;
use super::terminal::warn;
use crate::config::Config;
use crate::masv::{Row, Table};

/// Holds what the command prints about one row of the route table.
#[derive(Serialize)]
struct ListedRoute<'a> {
    method: &'a str,
    path: &'a str,
    /// Names the kinds of token that the route takes, in order of preference.
    tokens: Vec<&'static str>,
    /// Names the weakest role that may call the route.
    least_role: &'static str,
    /// Says why the route is believed to exist. The values range from `doc` (MASV's documentation
    /// shows it) to `guess`.
    evidence: &'static str,
}

impl<'a> ListedRoute<'a> {
    fn of(row: &'a Row) -> Self {
        Self {
            // A pattern with no method matches every method.
            method: row.pattern.method().map_or("*", http::Method::as_str),
            path: row.pattern.path(),
            tokens: row.takes.iter().map(|kind| kind.name()).collect(),
            least_role: row.role.name(),
            evidence: row.evidence.name(),
        }
    }

    /// Returns the route's cells in the order of the table's columns.
    fn cells(&self) -> [String; 5] {
        let tokens = self.tokens.join(",");
        [
            self.method,
            self.path,
            &tokens,
            self.least_role,
            self.evidence,
        ]
        .map(str::to_owned)
    }

    /// Returns whether any cell contains `word`, ignoring letter case.
    fn mentions(&self, word: &str) -> bool {
        let word = word.to_lowercase();
        self.cells()
            .iter()
            .any(|cell| cell.to_lowercase().contains(&word))
    }
}

/// Prints the routes that contain all of the given words, and returns the exit code.
pub(super) fn routes(args: &RoutesArgs) -> Result<u8, Exit> {
    let settings = Config::settings_alone(&args.config.inputs())?;
    let table = Table::new(&settings.routes).map_err(Exit::usage)?;
    let mut listed: Vec<ListedRoute> = table.rows().map(ListedRoute::of).collect();
    listed.retain(|route| args.words.iter().all(|word| route.mentions(word)));
    // Rows that start with a wildcard go last. They are guesses at MASV's administrative routes,
    // which few readers look for.
    listed.sort_by_key(|route| {
        let goes_last = route.path.starts_with("/*");
        (goes_last, route.path, route.method)
    });

    if args.json {
        let json = serde_json::to_string_pretty(&listed).expect("a route is plain data");
        print(&format!("{json}\n"));
    } else if listed.is_empty() {
        warn("No route has that word. Leave it out to list them all.");
    } else {
        print_table(&listed);
    }
    Ok(0)
}

fn print_table(listed: &[ListedRoute]) {
    let heading = [
        "METHOD",
        "PATH (after /v1 or /v1.1)",
        "TOKEN",
        "LEAST ROLE",
        "EVIDENCE",
    ];
    let mut lines = vec![heading.map(str::to_owned)];
    lines.extend(listed.iter().map(ListedRoute::cells));
    let width_of = |column: usize| {
        lines
            .iter()
            .map(|cells| cells[column].len())
            .max()
            .unwrap_or(0)
    };
    for cells in &lines {
        let mut padded = Vec::new();
        for (column, cell) in cells.iter().enumerate() {
            let width = width_of(column);
            padded.push(format!("{cell:width$}"));
        }
        print(&format!("{}\n", padded.join("  ").trim_end()));
    }
}
