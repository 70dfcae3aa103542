//! Checks the five rules of `docs/architecture.md` against what MASV holds and what the client was
//! told.

use http::StatusCode;

use super::faults::{ADD_FILE, Fault};
use super::replica::Reply;
use super::scenario::{Destination, FIRST_BODY, Files, OPEN_PACKAGE, OTHER_BODY, Scenario};
use super::world::{History, World};
use crate::sandbox::in_process::PackageView;

/// Says which rule was broken, and how.
#[derive(Debug)]
pub struct Breach {
    pub rule: u8,
    pub fact: String,
}

/// Reports `fact` as a breach of `rule` unless `holds` is true.
fn require(rule: u8, holds: bool, fact: impl ToString) -> Result<(), Breach> {
    if holds {
        return Ok(());
    }
    Err(Breach {
        rule,
        fact: fact.to_string(),
    })
}

/// Returns whether the package's finalized files are exactly `files`.
pub fn holds_exactly(package: &PackageView, files: Files) -> bool {
    let held = package
        .files
        .iter()
        .map(|(path, bytes)| (&**path, &**bytes));
    held.eq(files.iter().map(|(path, bytes)| (*path, bytes.as_bytes())))
}

/// Checks the reply to a request with `files`.
pub fn check_reply(
    scenario: Scenario,
    world: &World,
    files: Files,
    reply: &Reply,
) -> Result<(), Breach> {
    if reply.status != StatusCode::CREATED {
        return Ok(());
    }
    let Some(package) = world.masv.package(reply.package()) else {
        return require(4, false, "a receipt names a package that does not exist");
    };
    let is_finalized =
        package.state == "finalized" || scenario.destination == Destination::OpenPackage;
    require(
        4,
        is_finalized,
        "a receipt names a package that is not finalized",
    )?;
    let mails = world.masv.mails();
    for recipient in scenario.destination.recipients() {
        require(
            4,
            mails.contains_key(*recipient),
            format!("there is a receipt, but {recipient} has no mail"),
        )?;
    }
    require(
        1,
        holds_exactly(&package, files),
        "a receipt names a package with other files than its request's",
    )
}

/// Checks the world after the client has finished and the sweep has run.
pub async fn check_end(
    scenario: Scenario,
    world: &World,
    last_reply: Option<&Reply>,
) -> Result<(), Breach> {
    let records_left = world.stored("upload|").await.len();
    let history = world.history.lock();
    let mut packages = world.masv.packages();
    // Ignore the sandbox's sample packages, except the package that a scenario uploads into.
    packages.retain(|package| !package.id.starts_with("package-") || package.id == OPEN_PACKAGE);
    let (finalized, drafts): (Vec<_>, Vec<_>) = packages
        .iter()
        .partition(|package| package.state == "finalized");

    for package in &finalized {
        let is_one_body = holds_exactly(package, FIRST_BODY) || holds_exactly(package, OTHER_BODY);
        require(
            1,
            is_one_body,
            format!("a finalized package holds {:?}", package.files),
        )?;
        check_no_unfinished_file(1, scenario, &history, package)?;
    }

    require(2, finalized.len() <= 1, "two packages are finalized")?;
    for (recipient, count) in world.masv.mails() {
        require(2, count == 1, format!("{recipient} has {count} mails"))?;
    }

    // A delivery with no key does not wait for the store, so the record may not show that a call
    // to finalize was sent.
    let record_may_be_stale = !scenario.plot.has_key() && history.faults.iter().any(is_store_fault);
    for deletion in &history.deletions {
        require(
            3,
            !deletion.was_finalized,
            "a finalized package was deleted",
        )?;
        let is_allowed = !deletion.was_asked_to_finalize || record_may_be_stale;
        require(
            3,
            is_allowed,
            "a package was deleted after a call to finalize it",
        )?;
    }

    if scenario.plot.repeated_body().is_some() {
        check_last_reply(scenario, &history, last_reply, &packages)?;
    }
    require(5, records_left == 0, "the sweep has left a record")?;
    for draft in drafts {
        if draft.id == OPEN_PACKAGE {
            if !record_may_be_stale {
                check_no_unfinished_file(5, scenario, &history, draft)?;
            }
        } else {
            // Rule 3 overrides rule 5: a draft must stay if a call to finalize may have been sent.
            let is_kept_on_purpose = history.recorded_as_finalizing.contains(&draft.id)
                || history.asked_to_finalize.contains(&draft.id);
            let is_known = history.recorded.contains(&draft.id);
            require(
                5,
                !is_known || is_kept_on_purpose,
                "the sweep has left a draft that it knew of",
            )?;
        }
    }
    Ok(())
}

/// Checks that the client's last repeat got a final reply, and that any refusal was justified.
fn check_last_reply(
    scenario: Scenario,
    history: &History,
    reply: Option<&Reply>,
    packages: &[PackageView],
) -> Result<(), Breach> {
    let Some(reply) = reply.filter(|reply| scenario.is_final_reply(reply)) else {
        return require(5, false, format!("the last repeat got {reply:?}"));
    };
    if reply.status == StatusCode::UNPROCESSABLE_ENTITY {
        let is_delivered = |package: &PackageView| {
            (package.state == "finalized" || package.id == OPEN_PACKAGE)
                && holds_exactly(package, FIRST_BODY)
        };
        let is_right =
            scenario.plot.repeated_body() == Some(OTHER_BODY) && packages.iter().any(is_delivered);
        return require(
            5,
            is_right,
            format!("a repeat was refused: {}", reply.detail()),
        );
    }
    if reply.status != StatusCode::CREATED {
        require(
            5,
            !history.recorded_as_finalizing.is_empty(),
            "a repeat is in doubt for no reason",
        )?;
        require(
            5,
            history.asked_to_finalize.len() <= 1,
            "a call whose outcome is unknown was repeated",
        )?;
    }
    Ok(())
}

/// Checks that the package has no unfinished file, with two exceptions that MASV offers no way to
/// prevent. The call that added the file may have arrived after the proxy last listed the package,
/// or the proxy may be unable to list the package at all.
fn check_no_unfinished_file(
    rule: u8,
    scenario: Scenario,
    history: &History,
    package: &PackageView,
) -> Result<(), Breach> {
    let is_late_entry = |(name, fault): &(String, Fault)| {
        name == ADD_FILE
            && matches!(
                fault,
                Fault::Late(_) | Fault::CrashAndLate(_) | Fault::UnseenTakeover(_)
            )
    };
    let is_excused = scenario.destination == Destination::ForeignPortal
        || history.faults.iter().any(is_late_entry);
    require(
        rule,
        package.unfinished_files == 0 || is_excused,
        "a package keeps an unfinished file",
    )
}

/// Returns whether a fault other than a crash has struck a call to the store.
fn is_store_fault((name, fault): &(String, Fault)) -> bool {
    let is_store_call = ["store ", "load ", "delete the re"]
        .iter()
        .any(|start| name.starts_with(start));
    is_store_call && *fault != Fault::Crash
}
