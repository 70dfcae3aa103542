//! Collects and prints the findings of `check`, either as a table that grows line by line or as
//! JSON at the end. The output never holds a secret.
//!
//! `check --write` also tests uploads and other writes. Its findings may quote MASV's messages, and
//! may go into a bug report. Known secrets are therefore redacted from those findings. In the JSON,
//! ids are redacted too, and so is each word that could be an address, a path or a signature.

use std::cell::RefCell;
use std::collections::BTreeMap;

use serde::Serialize;
use serde_json::json;

use super::scrub::{redact_strings, redact_unusual_words};
use crate::cli::args::CheckArgs;
use crate::cli::process::print;
use crate::cli::terminal::{count, printable, warn};

/// Sets the minimum length of a secret or an id that is redacted. A shorter text would also match
/// inside ordinary words.
const MIN_HIDDEN_BYTES: usize = 4;

/// Says how one check has turned out.
#[derive(Clone, Copy, PartialEq, Serialize)]
#[serde(rename_all = "snake_case")]
enum Verdict {
    // Programs that read the JSON rely on the names `held` and `not_testable`.
    #[serde(rename = "held")]
    Ok,
    #[serde(rename = "not_testable")]
    Skipped,
    Failed,
    Warning,
}

/// Holds the result of one check.
#[derive(Serialize)]
pub(super) struct Finding {
    result: Verdict,
    pub detail: String,
    /// Holds a template of a `[[routes]]` entry that would fix the failure.
    remedy: Option<&'static str>,
    /// Says whether the failure keeps the proxy from doing its job. A fatal failure fails the
    /// command.
    fatal: bool,
}

impl Finding {
    pub fn ok(detail: impl ToString) -> Self {
        Self {
            result: Verdict::Ok,
            detail: detail.to_string(),
            remedy: None,
            fatal: false,
        }
    }

    /// Returns a minor failure, with which the proxy can still run and the command still succeeds.
    pub fn failed(detail: impl ToString) -> Self {
        Self {
            result: Verdict::Failed,
            ..Self::ok(detail)
        }
    }

    /// Returns a failure that keeps the proxy from doing its job.
    pub fn fatal(detail: impl ToString) -> Self {
        Self {
            fatal: true,
            ..Self::failed(detail)
        }
    }

    /// Returns the finding of a check that could not be made.
    pub fn skipped(detail: impl ToString) -> Self {
        Self {
            result: Verdict::Skipped,
            ..Self::ok(detail)
        }
    }

    /// Returns a finding that fails the command only with `--strict`.
    pub fn warning(detail: impl ToString) -> Self {
        Self {
            result: Verdict::Warning,
            ..Self::ok(detail)
        }
    }

    /// Adds a template for the settings, which is printed below the finding.
    pub fn with_remedy(self, remedy: &'static str) -> Self {
        Self {
            remedy: Some(remedy),
            ..self
        }
    }
}

/// Holds a finding together with the name of its check.
#[derive(Serialize)]
struct ReportLine {
    /// Names the account that the finding is about, or is `None` for a finding about the settings,
    /// the store or the audit log.
    account: Option<String>,
    check: &'static str,
    #[serde(flatten)]
    finding: Finding,
}

/// Collects the findings of one run of `check`, and prints them.
pub(super) struct Report {
    // These three fields say whether `--json`, `--write` and `--strict` were given.
    is_json: bool,
    is_write: bool,
    is_strict: bool,
    /// Tells the user what this run leaves untested.
    not_tested: &'static str,
    state: RefCell<Collected>,
}

/// Holds what has been added to a report so far.
#[derive(Default)]
struct Collected {
    /// Names the account that further findings are about.
    account: Option<String>,
    lines: Vec<ReportLine>,
    /// Maps each *unknown*, which is an open question about how MASV behaves, to what this run has
    /// observed. The value is `None` if nothing was observed.
    unknowns: BTreeMap<&'static str, Option<String>>,
    /// Lists the secrets to redact from the findings of `--write`.
    secrets: Vec<String>,
    /// Lists the ids to redact from the JSON of `--write`.
    ids: Vec<String>,
}

impl Report {
    /// Starts a report, and prints the table's heading.
    pub fn begin(args: &CheckArgs) -> Self {
        let report = Self {
            is_json: args.json,
            is_write: args.write.write,
            is_strict: args.strict,
            not_tested: not_tested(args),
            state: RefCell::default(),
        };
        report.print_unless_json(&format!("masv-proxy {}\n\n", env!("CARGO_PKG_VERSION")));
        report
    }

    fn print_unless_json(&self, text: &str) {
        if !self.is_json {
            print(text);
        }
    }

    /// Prints a paragraph for the person who runs the command. With `--json`, the paragraph goes to
    /// standard error.
    pub fn say(&self, text: &str) {
        if self.is_json {
            for line in text.lines() {
                warn(line);
            }
        } else {
            print(&format!("\n{text}\n\n"));
        }
    }

    /// Starts the section for an account. All further findings are about that account.
    pub fn begin_account(&self, name: &str) {
        self.print_unless_json(&format!("\naccount {name}\n"));
        self.state.borrow_mut().account = Some(name.to_owned());
    }

    /// Registers `secrets`, so that they are redacted from all further findings of `--write`.
    pub fn hide_secrets<'a>(&self, secrets: impl IntoIterator<Item = &'a str>) {
        let secrets = secrets
            .into_iter()
            .filter(|secret| secret.len() >= MIN_HIDDEN_BYTES);
        self.state
            .borrow_mut()
            .secrets
            .extend(secrets.map(str::to_owned));
    }

    /// Registers `id`, so that it is redacted from the JSON of `--write`. The table shows ids.
    pub fn hide_id(&self, id: &str) {
        if id.len() >= MIN_HIDDEN_BYTES {
            self.state.borrow_mut().ids.push(id.to_owned());
        }
    }

    /// Records the finding of the check that is named `check`, and prints its line of the table.
    pub fn add(&self, check: &'static str, mut finding: Finding) {
        let state = &mut *self.state.borrow_mut();
        if self.is_write {
            finding.detail = printable(&redact_strings(&finding.detail, &state.secrets));
        }
        let result = match finding.result {
            Verdict::Ok => "ok",
            Verdict::Failed => "failed",
            Verdict::Skipped => "skipped",
            Verdict::Warning => "warning",
        };
        self.print_unless_json(&format!("{check:<20} {result:<8} {}\n", finding.detail));
        if let Some(remedy) = finding.remedy {
            for line in remedy.lines() {
                // The indentation puts the line into the column of the details.
                self.print_unless_json(&format!("{:30}{line}\n", ""));
            }
        }
        state.lines.push(ReportLine {
            account: state.account.clone(),
            check,
            finding,
        });
    }

    /// Records `seen` as the answer to `unknown`, which names an open question about how MASV
    /// behaves.
    pub fn note_observation(&self, unknown: &'static str, seen: impl ToString) {
        self.state
            .borrow_mut()
            .unknowns
            .insert(unknown, Some(seen.to_string()));
    }

    /// Adds open questions to the report. A question is shown as "not seen" unless this run records
    /// an answer to it.
    pub fn note_unseen(&self, unknowns: &[&'static str]) {
        for unknown in unknowns {
            self.state.borrow_mut().unknowns.entry(unknown).or_default();
        }
    }

    /// Returns whether the proxy can run, which it can unless a finding is fatal.
    pub fn has_no_fatal_finding(&self) -> bool {
        let lines = &self.state.borrow().lines;
        !lines.iter().any(|line| line.finding.fatal)
    }

    /// Returns whether the findings allow the exit code 0: no finding is fatal, and with `--strict`
    /// no finding is a warning.
    pub fn passes(&self) -> bool {
        let lines = &self.state.borrow().lines;
        let has_warning = lines
            .iter()
            .any(|line| line.finding.result == Verdict::Warning);
        self.has_no_fatal_finding() && !(self.is_strict && has_warning)
    }

    /// Prints the end of the table, or the whole report as JSON.
    pub fn finish(self) {
        if self.is_json {
            self.print_json();
            return;
        }
        self.print_unknowns();
        let not_tested = self.not_tested;
        let conclusion = self.conclusion();
        // Scripts read the conclusion from the last line.
        print(&format!("\nNot tested: {not_tested}\n{conclusion}\n"));
    }

    fn print_json(self) {
        let usable = self.has_no_fatal_finding();
        let mut collected = self.state.into_inner();
        if self.is_write {
            for line in &mut collected.lines {
                let without_ids = redact_strings(&line.finding.detail, &collected.ids);
                line.finding.detail = redact_unusual_words(&without_ids);
            }
        }
        let json = json!({
            "version": env!("CARGO_PKG_VERSION"),
            "usable": usable,
            "checks": collected.lines,
            "unknowns": collected.unknowns,
            "not_tested": self.not_tested,
        });
        print(&format!("{json:#}\n"));
    }

    /// Prints the open questions about MASV. The questions that have an observation come first.
    fn print_unknowns(&self) {
        let unknowns = &self.state.borrow().unknowns;
        if unknowns.is_empty() {
            return;
        }
        print("\nHow MASV behaved where that was unknown:\n");
        let (seen, unseen): (Vec<_>, Vec<_>) = unknowns
            .iter()
            .partition(|(_, observation)| observation.is_some());
        for (unknown, observation) in seen.into_iter().chain(unseen) {
            let observation = observation.as_deref().unwrap_or("not seen");
            print(&format!("  {unknown:<50} {observation}\n"));
        }
    }

    /// Returns the report's last line, which counts the verdicts and says whether the proxy can
    /// run.
    fn conclusion(&self) -> String {
        let lines = &self.state.borrow().lines;
        let lines_with = |verdict| {
            lines
                .iter()
                .filter(|line| line.finding.result == verdict)
                .count()
        };
        let ok = lines_with(Verdict::Ok);
        let failed = lines_with(Verdict::Failed);
        let skipped = lines_with(Verdict::Skipped);
        let warnings = lines_with(Verdict::Warning);
        if ok == lines.len() {
            return "All checks passed.".into();
        }
        let mut counts = format!("{ok} ok, {failed} failed, {skipped} skipped");
        if warnings > 0 {
            counts += &format!(", {}", count(warnings, "warning"));
        }
        let advice = if !self.has_no_fatal_finding() {
            "Fix what failed before you run the proxy."
        } else if !self.passes() {
            "The proxy can run, but --strict allows no warning."
        } else if failed == 0 {
            "The proxy can run with these settings."
        } else {
            "The proxy can run in spite of what failed."
        };
        format!("{counts}. {advice}")
    }
}

/// Says what a run with these flags leaves untested, and which flag would test more.
fn not_tested(args: &CheckArgs) -> &'static str {
    if args.offline && args.no_secrets {
        return "secrets, certificates and anything at MASV.";
    }
    if args.offline {
        return "anything at MASV. Leave out --offline to test the account.";
    }
    if !args.write.write {
        return "uploads, downloads and all else that writes to the account. Add --write to test \
            those.";
    }
    match (&args.write.portal, &args.write.cloud_connection) {
        (None, None) => {
            "portals and cloud transfers. Add --portal and --cloud-connection to test those."
        }
        (None, Some(_)) => "portals. Add --portal to test one.",
        (Some(_), None) => "cloud transfers. Add --cloud-connection to test one.",
        (Some(_), Some(_)) => "mail, and finalizing a portal package, which would send some.",
    }
}
