//! The findings of `check`, as a table or as JSON. They hold statuses and counts, and no secret.

use serde::Serialize;
use serde_json::json;

#[derive(Clone, Copy, PartialEq, Serialize)]
#[serde(rename_all = "snake_case")]
enum Verdict {
    // The JSON keeps these two older names, which programs rely on.
    #[serde(rename = "held")]
    Ok,
    #[serde(rename = "not_testable")]
    Skipped,
    Failed,
    Warning,
}

#[derive(Serialize)]
pub(super) struct Finding {
    result: Verdict,
    detail: String,
    /// A `[[routes]]` entry to fill in.
    remedy: Option<&'static str>,
    /// Whether the proxy cannot do its job because of it.
    fatal: bool,
}

impl Finding {
    pub fn ok(detail: impl ToString) -> Self {
        Self { result: Verdict::Ok, detail: detail.to_string(), remedy: None, fatal: false }
    }

    pub fn failed(detail: impl ToString) -> Self {
        Self { result: Verdict::Failed, ..Self::ok(detail) }
    }

    pub fn fatal(detail: impl ToString) -> Self {
        Self { fatal: true, ..Self::failed(detail) }
    }

    pub fn skipped(detail: impl ToString) -> Self {
        Self { result: Verdict::Skipped, ..Self::ok(detail) }
    }

    pub fn warning(detail: impl ToString) -> Self {
        Self { result: Verdict::Warning, ..Self::ok(detail) }
    }

    pub fn with_fix(self, remedy: &'static str) -> Self {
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
                Verdict::Ok => "ok",
                Verdict::Failed => "failed",
                Verdict::Skipped => "skipped",
                Verdict::Warning => "warning",
            };
            text += &format!("{:<20} {result:<8} {}\n", line.check, line.finding.detail);
            text.extend(
                line.finding.remedy.into_iter().flat_map(str::lines).map(|remedy| format!("{:30}{remedy}\n", "")),
            );
        }
        format!("{text}\n{}\n", self.conclusion())
    }

    fn conclusion(&self) -> String {
        let count = |result| self.lines.iter().filter(|line| line.finding.result == result).count();
        let [ok, failed, skipped, warnings] =
            [Verdict::Ok, Verdict::Failed, Verdict::Skipped, Verdict::Warning].map(count);
        if ok == self.lines.len() {
            return "All checks passed.".into();
        }
        let mut counts = format!("{ok} ok, {failed} failed, {skipped} skipped");
        if warnings > 0 {
            counts += &format!(", {warnings} warning{}", if warnings == 1 { "" } else { "s" });
        }
        let advice = match (self.is_usable(), failed) {
            (true, 0) => "The proxy can run with these settings.",
            (true, _) => "The proxy can run in spite of what failed.",
            (false, _) => "Fix what failed before you run the proxy.",
        };
        format!("{counts}. {advice}")
    }
}
