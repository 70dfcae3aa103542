//! The findings of `check`, as a table or as JSON. They hold statuses and counts, and no secret.

use serde::Serialize;
use serde_json::json;

#[derive(Clone, Copy, PartialEq, Serialize)]
#[serde(rename_all = "snake_case")]
enum Outcome {
    Held,
    Failed,
    NotTestable,
    Warning,
}

#[derive(Serialize)]
pub(super) struct Finding {
    result: Outcome,
    detail: String,
    /// A `[[routes]]` entry to fill in.
    remedy: Option<&'static str>,
    /// Whether the proxy cannot do its job because of it.
    fatal: bool,
}

impl Finding {
    pub fn held(detail: impl ToString) -> Self {
        Self { result: Outcome::Held, detail: detail.to_string(), remedy: None, fatal: false }
    }

    pub fn failed(detail: impl ToString) -> Self {
        Self { result: Outcome::Failed, ..Self::held(detail) }
    }

    pub fn fatal(detail: impl ToString) -> Self {
        Self { fatal: true, ..Self::failed(detail) }
    }

    pub fn not_testable(detail: impl ToString) -> Self {
        Self { result: Outcome::NotTestable, ..Self::held(detail) }
    }

    pub fn warning(detail: impl ToString) -> Self {
        Self { result: Outcome::Warning, ..Self::held(detail) }
    }

    pub fn mended_by(self, remedy: &'static str) -> Self {
        Self { remedy: Some(remedy), ..self }
    }
}

#[derive(Serialize)]
struct Line {
    account: Option<String>,
    check: &'static str,
    #[serde(flatten)]
    finding: Finding,
}

#[derive(Default)]
pub(super) struct Report {
    /// The account that further findings are about.
    pub account: Option<String>,
    lines: Vec<Line>,
}

impl Report {
    pub fn add(&mut self, check: &'static str, finding: Finding) {
        self.lines.push(Line { account: self.account.clone(), check, finding });
    }

    pub fn is_usable(&self) -> bool {
        !self.lines.iter().any(|line| line.finding.fatal)
    }

    pub fn json(&self) -> String {
        format!(
            "{:#}\n",
            json!({ "version": env!("CARGO_PKG_VERSION"), "usable": self.is_usable(), "checks": self.lines })
        )
    }

    pub fn table(&self) -> String {
        let (mut text, mut account) = (format!("masv-proxy {}\n\n", env!("CARGO_PKG_VERSION")), None);
        for line in &self.lines {
            if let Some(name) = line.account.as_ref().filter(|name| account.replace(*name) != Some(*name)) {
                text += &format!("\naccount {name}\n");
            }
            let result = match line.finding.result {
                Outcome::Held => "held",
                Outcome::Failed => "FAILED",
                Outcome::NotTestable => "not testable",
                Outcome::Warning => "warning",
            };
            text += &format!("{:<20} {result:<13} {}\n", line.check, line.finding.detail);
            text.extend(
                line.finding.remedy.into_iter().flat_map(str::lines).map(|remedy| format!("{:35}{remedy}\n", "")),
            );
        }
        text + if self.is_usable() {
            "\nNothing found keeps the proxy from doing its job.\n"
        } else {
            "\nThe proxy cannot do its job like this.\n"
        }
    }
}
