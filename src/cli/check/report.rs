//! The findings of `check`, as a table that grows line by line or as JSON at the end. They hold no secret.

use std::cell::RefCell;
use std::collections::BTreeMap;

use serde::Serialize;
use serde_json::json;

use super::scrub::{anonymous, without};
use crate::cli::args::CheckArgs;
use crate::cli::process::print;
use crate::cli::terminal::{printable, warn};

/// A shorter text would turn up inside ordinary words.
const MIN_HIDDEN_BYTES: usize = 4;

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
    pub detail: String,
    /// A `[[routes]]` entry to fill in.
    remedy: Option<&'static str>,
    /// Whether the proxy cannot do its job because of it.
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

    pub fn failed(detail: impl ToString) -> Self {
        Self {
            result: Verdict::Failed,
            ..Self::ok(detail)
        }
    }

    pub fn fatal(detail: impl ToString) -> Self {
        Self {
            fatal: true,
            ..Self::failed(detail)
        }
    }

    pub fn skipped(detail: impl ToString) -> Self {
        Self {
            result: Verdict::Skipped,
            ..Self::ok(detail)
        }
    }

    pub fn warning(detail: impl ToString) -> Self {
        Self {
            result: Verdict::Warning,
            ..Self::ok(detail)
        }
    }

    pub fn with_fix(self, remedy: &'static str) -> Self {
        Self {
            remedy: Some(remedy),
            ..self
        }
    }
}

#[derive(Serialize)]
struct Line {
    account: Option<String>,
    check: &'static str,
    #[serde(flatten)]
    finding: Finding,
}

pub(super) struct Report {
    is_json: bool,
    is_write: bool,
    is_strict: bool,
    not_tested: &'static str,
    state: RefCell<State>,
}

#[derive(Default)]
struct State {
    /// The account that further findings are about.
    account: Option<String>,
    lines: Vec<Line>,
    /// `None` for one that was not seen.
    unknowns: BTreeMap<&'static str, Option<String>>,
    secrets: Vec<String>,
    ids: Vec<String>,
}

impl Report {
    pub fn begin(args: &CheckArgs) -> Self {
        let not_tested = match (
            args.offline,
            args.write.write,
            &args.write.portal,
            &args.write.cloud_connection,
        ) {
            (true, ..) if args.no_secrets => "secrets, certificates and anything at MASV.",
            (true, ..) => "anything at MASV. Leave out --offline to test the account.",
            (_, false, ..) => {
                "uploads, downloads and all else that writes to the account. Add --write to test those."
            }
            (.., None, None) => {
                "portals and cloud transfers. Add --portal and --cloud-connection to test those."
            }
            (.., None, _) => "portals. Add --portal to test one.",
            (.., None) => "cloud transfers. Add --cloud-connection to test one.",
            _ => "mail, and finalizing a portal package, which would send some.",
        };
        let report = Self {
            is_json: args.json,
            is_write: args.write.write,
            is_strict: args.strict,
            not_tested,
            state: RefCell::default(),
        };
        report.print(&format!("masv-proxy {}\n\n", env!("CARGO_PKG_VERSION")));
        report
    }

    fn print(&self, text: &str) {
        if !self.is_json {
            print(text);
        }
    }

    /// A paragraph for the person who runs the command.
    pub fn say(&self, text: &str) {
        if self.is_json {
            text.lines().for_each(warn)
        } else {
            print(&format!("\n{text}\n\n"))
        }
    }

    pub fn begin_account(&self, name: &str) {
        self.print(&format!("\naccount {name}\n"));
        self.state.borrow_mut().account = Some(name.to_owned());
    }

    pub fn hide<'a>(&self, secrets: impl IntoIterator<Item = &'a str>) {
        let secrets = secrets
            .into_iter()
            .filter(|secret| secret.len() >= MIN_HIDDEN_BYTES);
        self.state
            .borrow_mut()
            .secrets
            .extend(secrets.map(str::to_owned));
    }

    /// From the JSON of `--write` only.
    pub fn hide_id(&self, id: &str) {
        self.state
            .borrow_mut()
            .ids
            .extend((id.len() >= MIN_HIDDEN_BYTES).then(|| id.to_owned()));
    }

    pub fn add(&self, check: &'static str, mut finding: Finding) {
        let state = &mut *self.state.borrow_mut();
        if self.is_write {
            finding.detail = printable(&without(&finding.detail, &state.secrets));
        }
        let result = match finding.result {
            Verdict::Ok => "ok",
            Verdict::Failed => "failed",
            Verdict::Skipped => "skipped",
            Verdict::Warning => "warning",
        };
        self.print(&format!("{check:<20} {result:<8} {}\n", finding.detail));
        finding
            .remedy
            .into_iter()
            .flat_map(str::lines)
            .for_each(|line| self.print(&format!("{:30}{line}\n", "")));
        state.lines.push(Line {
            account: state.account.clone(),
            check,
            finding,
        });
    }

    /// Records how MASV behaved where that was unknown.
    pub fn note(&self, unknown: &'static str, seen: impl ToString) {
        self.state
            .borrow_mut()
            .unknowns
            .insert(unknown, Some(seen.to_string()));
    }

    pub fn note_unseen(&self, unknowns: &[&'static str]) {
        for unknown in unknowns {
            self.state.borrow_mut().unknowns.entry(unknown).or_default();
        }
    }

    pub fn is_usable(&self) -> bool {
        !self
            .state
            .borrow()
            .lines
            .iter()
            .any(|line| line.finding.fatal)
    }

    /// Whether the exit code may be 0.
    pub fn passes(&self) -> bool {
        let lines = &self.state.borrow().lines;
        let has_warning = lines
            .iter()
            .any(|line| line.finding.result == Verdict::Warning);
        self.is_usable() && !(self.is_strict && has_warning)
    }

    pub fn finish(self) {
        let usable = self.is_usable();
        let conclusion = self.conclusion();
        let not_tested = self.not_tested;
        let State {
            mut lines,
            unknowns,
            ids,
            ..
        } = self.state.take();
        if self.is_json {
            for line in lines.iter_mut().filter(|_| self.is_write) {
                line.finding.detail = anonymous(&without(&line.finding.detail, &ids));
            }
            let version = env!("CARGO_PKG_VERSION");
            let json = json!({ "version": version, "usable": usable, "checks": lines, "unknowns": unknowns, "not_tested": not_tested });
            return print(&format!("{json:#}\n"));
        }
        if !unknowns.is_empty() {
            print("\nHow MASV behaved where that was unknown:\n");
            let (seen, unseen): (Vec<_>, Vec<_>) =
                unknowns.iter().partition(|(_, seen)| seen.is_some());
            for (unknown, seen) in seen.into_iter().chain(unseen) {
                print(&format!(
                    "  {unknown:<50} {}\n",
                    seen.as_deref().unwrap_or("not seen")
                ));
            }
        }
        // Scripts read the conclusion from the last line.
        print(&format!("\nNot tested: {not_tested}\n{conclusion}\n"));
    }

    fn conclusion(&self) -> String {
        let lines = &self.state.borrow().lines;
        let count = |result| {
            lines
                .iter()
                .filter(|line| line.finding.result == result)
                .count()
        };
        let [ok, failed, skipped, warnings] = [
            Verdict::Ok,
            Verdict::Failed,
            Verdict::Skipped,
            Verdict::Warning,
        ]
        .map(count);
        if ok == lines.len() {
            return "All checks passed.".into();
        }
        let mut counts = format!("{ok} ok, {failed} failed, {skipped} skipped");
        if warnings > 0 {
            counts += &format!(
                ", {warnings} warning{}",
                if warnings == 1 { "" } else { "s" }
            );
        }
        let advice = match (self.is_usable(), failed) {
            (true, _) if !self.passes() => "The proxy can run, but --strict allows no warning.",
            (true, 0) => "The proxy can run with these settings.",
            (true, _) => "The proxy can run in spite of what failed.",
            (false, _) => "Fix what failed before you run the proxy.",
        };
        format!("{counts}. {advice}")
    }
}
