//! Implements `send`, which delivers files and folders as one package.
//!
//! The command is a client of the proxy's `/files/`. It uploads one tar under an idempotency key,
//! so a rerun continues the same delivery, and the package is delivered only once. A *job* is what
//! stays the same from run to run: the sources, the destination and the upstream. The job's
//! *ledger* remembers what it has delivered and what it has begun.
//!
//! A run has two halves. This module does the first, which needs no call to MASV: it walks the
//! sources, and compares the files with the ledger. If anything is left to do, `job` does the
//! second.

mod abandon;
mod age;
mod begin;
mod body;
mod calls;
mod checks;
mod conclusion;
mod context;
mod earlier;
mod error;
mod job;
mod key;
mod last_look;
mod ledger;
mod list;
mod options;
mod order;
mod portal;
mod private;
mod progress;
mod receipt;
mod report;
mod secrets;
mod selection;
mod signals;
mod source;
mod stamp;
mod stop;
mod unfinished;
mod upload;
mod walk;

use std::path::PathBuf;

use tokio::runtime::Handle;

use super::args::SendArgs;
use super::client::{ChosenProxy, ProxyOptions, with_retries};
use super::exit::Exit;
use super::terminal::{Terminal, count};
use checks::{check_sendable, refuse_problems};
use context::RunContext;
use error::SendError;
use job::Job;
use key::AgainNote;
use last_look::LastLook;
use ledger::{Ledger, LedgerFile, LedgerPlace, Unfinished};
use options::{Options, Scope};
use order::Order;
use report::Reporter;
use secrets::Secrets;
use selection::{Selection, describe_files};
use stop::StopSwitch;
use walk::FileChoice;

/// Does what the flags ask for, and prints the link or the receipt.
pub(super) fn send(args: &SendArgs) -> Result<u8, Exit> {
    match run(args) {
        Ok(()) => Ok(0),
        Err(error) => {
            if args.json {
                report::print_failure(&error);
            }
            Err(error.exit)
        }
    }
}

/// Prints the object that `send --json` owes even if its command line is refused. Does nothing for
/// any other command line.
pub(super) fn report_wrong_usage(detail: &str) {
    let mut words = std::env::args_os().skip(1);
    if words.next().is_some_and(|word| word == "send") && words.any(|word| word == "--json") {
        report::print_failure(&Exit::usage(detail.trim_end()).into());
    }
}

fn run(args: &SendArgs) -> Result<(), SendError> {
    let stop = StopSwitch::default();
    signals::watch(stop.clone(), args.json);
    let proxy_options = ProxyOptions::new(&args.client)?;
    let command = SendCommand::new(args, &proxy_options, stop)?;
    if args.abandon {
        command.abandon(proxy_options)
    } else if args.mark_delivered {
        command.mark_delivered(proxy_options)
    } else if args.new {
        command.send_new(proxy_options)
    } else {
        command.send_all(proxy_options)
    }
}

/// Holds a command line whose flags have been checked.
struct SendCommand<'a> {
    args: &'a SendArgs,
    choice: FileChoice,
    options: Options,
    secrets: Secrets,
    state_directory: Option<PathBuf>,
    reporter: Reporter,
    stop: StopSwitch,
    /// Is true if `--new` has found a sign of files that are due later.
    expects_more_files: bool,
}

impl<'a> SendCommand<'a> {
    fn new(
        args: &'a SendArgs,
        proxy_options: &ProxyOptions,
        stop: StopSwitch,
    ) -> Result<Self, Exit> {
        let secrets = Secrets::from_variables(args)?;
        let ledger_file = args.ledger.as_deref().map(LedgerFile::at);
        let ledger_paths = ledger_file.map(|file| file.all_paths()).unwrap_or_default();
        let choice = FileChoice::new(args, proxy_options.locations.clone(), ledger_paths)?;
        let has_password = args.ask_password || secrets.has_password();
        let options = Options::new(args, choice.title(), has_password);
        options.check()?;
        let scope = if args.new {
            Scope::NewFiles
        } else {
            Scope::AllFiles
        };
        let reporter = Reporter {
            terminal: Terminal {
                is_quiet: args.client.proxy.quiet,
            },
            scope,
            as_json: args.json,
            waiting_files: 0,
        };
        Ok(Self {
            args,
            choice,
            options,
            secrets,
            state_directory: proxy_options.state_directory(),
            reporter,
            stop,
            expects_more_files: false,
        })
    }

    /// Sends every file, unless the job has just delivered the same.
    fn send_all(self, proxy_options: ProxyOptions) -> Result<(), SendError> {
        let found = self.choice.walk();
        self.reporter.left_out(&found, |_source| false);
        let selection = found.selection;
        check_sendable(&selection, found.problems, &self.choice, &self.options)?;
        if selection.files.is_empty() {
            let message = "There is no file to send. Check the paths, and any patterns or list";
            return Err(Exit::usage(message).into());
        }
        if self.args.dry_run {
            return self.reporter.dry_run(&selection);
        }
        if let Some(min_age) = self.args.min_age.filter(|age| !age.is_zero()) {
            age::require_all_ready(&selection, min_age)?;
        }
        let proxy = proxy_options.choose_proxy()?;
        // A rerun must find this delivery in the proxy's store, or it could deliver a second time.
        proxy.require_writable_state()?;
        let ledger = self.ledger_place(&proxy)?.open()?;
        self.deliver(proxy, ledger, selection)
    }

    /// Sends the files that the job has not delivered. If there are none, no proxy is started.
    fn send_new(mut self, proxy_options: ProxyOptions) -> Result<(), SendError> {
        refuse_problems(&self.choice.source_problems)?;
        let proxy = proxy_options.choose_proxy()?;
        let place = self.ledger_place(&proxy)?;
        let mut ledger = if self.args.dry_run {
            place.read()?
        } else {
            place.open()?
        };
        let found = self
            .choice
            .walk_without(&|file| ledger.is_delivered_by_stamp(file));
        let is_routine = |source: &str| !self.args.dry_run && ledger.has_delivered_from(source);
        self.reporter.left_out(&found, is_routine);
        let seems_unmounted = found.file_count == 0 && !ledger.has_delivered_nothing();
        let mut selection = found.selection;
        let waiting = age::keep_new_and_ready(&mut selection, &mut ledger, self.args.min_age);
        self.reporter.waiting_files = waiting;
        self.expects_more_files = waiting > 0 || seems_unmounted;
        check_sendable(&selection, found.problems, &self.choice, &self.options)?;
        if self.args.dry_run {
            return self.reporter.dry_run(&selection);
        }
        if self.args.finalize && waiting > 0 {
            let message = format!(
                "Nothing was sent, because the finalized package would lack {} younger than \
                 --min-age or open for writing. Try later.",
                count(waiting, "file")
            );
            return Err(SendError::not_started("files_not_ready", message));
        }
        let must_finalize = self.args.finalize
            && (self.args.package.as_ref()).is_some_and(|id| !ledger.has_finalized(id));
        let has_loose_ends = ledger.unfinished().is_some() || ledger.has_unreported();
        if selection.files.is_empty() && !has_loose_ends && !must_finalize {
            // At most some stamps have changed.
            ledger.save_or_warn();
            return self.reporter.nothing_new();
        }
        proxy.require_writable_state()?;
        self.deliver(proxy, ledger, selection)
    }

    /// Hands the files to a [`Job`], which makes all calls that reach MASV.
    fn deliver(
        mut self,
        proxy: ChosenProxy,
        ledger: Ledger,
        selection: Selection,
    ) -> Result<(), SendError> {
        let args = self.args;
        if args.ask_password {
            self.secrets.ask_for_password()?;
        }
        let scope = self.reporter.scope;
        let whole_sources = (scope == Scope::AllFiles).then_some(self.choice);
        let order = Order {
            scope,
            options: self.options,
            last_look: LastLook::new(&selection, args.min_age, whole_sources),
            selection,
            wants_finalize: args.finalize,
            expects_more_files: self.expects_more_files,
        };
        proxy.run(async |client| {
            let mut run = RunContext::new(client, ledger, self.secrets, self.reporter.terminal);
            run.has_again_flag = args.again;
            run.stop = self.stop;
            let job = Job::new(run, order);
            // The job reads files and writes its ledger without yielding, so it gets a thread that
            // may block.
            let runtime = Handle::current();
            let carry_out = move || runtime.block_on(job.carry_out(self.reporter));
            tokio::task::spawn_blocking(carry_out)
                .await
                .map_err(Exit::failed)
        })?
    }

    /// Notes every file as delivered. The files are read, so that a later change of their stamps
    /// alone does not send them.
    fn mark_delivered(self, proxy_options: ProxyOptions) -> Result<(), SendError> {
        refuse_problems(&self.choice.source_problems)?;
        let mut ledger = self.ledger_place(&proxy_options.choose_proxy()?)?.open()?;
        // If a run has asked whether a package has arrived, the flag is the answer. It says nothing
        // of the files that have come since.
        let in_doubt = ledger
            .unfinished()
            .filter(|unfinished| unfinished.awaits_answer);
        if let Some(receipt) = in_doubt.and_then(Unfinished::presumed_receipt) {
            ledger.note_delivered(receipt);
            ledger.note_reported();
            ledger.save()?;
            return self.reporter.nothing_sent(
                "Marked the package that was in doubt as delivered, and no other file. Nothing \
                 was sent.",
            );
        }
        let found = self.choice.walk();
        self.reporter.left_out(&found, |_source| false);
        refuse_problems(&found.problems)?;
        // Once the file exists, each hash is added to it, so a rerun need not start over.
        ledger.create()?;
        let selection = found.selection;
        let bar = self.reporter.terminal.progress(selection.total_bytes());
        for file in &selection.files {
            ledger.mark_delivered(file)?;
            bar.inc(file.stamp.size);
        }
        drop(bar);
        ledger.save()?;
        let files = describe_files(selection.files.len(), selection.total_bytes());
        self.reporter
            .nothing_sent(&format!("Marked {files} as delivered. Nothing was sent."))
    }

    /// Cancels the job's unfinished delivery, even if another run is uploading it.
    fn abandon(self, proxy_options: ProxyOptions) -> Result<(), SendError> {
        refuse_problems(&self.choice.source_problems)?;
        let proxy = proxy_options.choose_proxy()?;
        let place = self.ledger_place(&proxy)?;
        let mut ledger = place.read()?;
        let (key, options) = match ledger.unfinished() {
            Some(unfinished) => (unfinished.key.clone(), unfinished.options.clone()),
            None => (self.key_without_ledger(&mut ledger), self.options),
        };
        let terminal = self.reporter.terminal;
        let was_found = proxy.run(async |client| {
            let run = RunContext::new(client, ledger, self.secrets, terminal);
            Ok(with_retries(async || abandon::abandon(&run, &key, &options).await).await)
        })??;
        // A run that was uploading has ended by now, or is about to.
        let mut ledger = place.open()?;
        if ledger
            .unfinished()
            .is_some_and(|unfinished| unfinished.key == key)
        {
            ledger.set_unfinished(None);
            ledger.save()?;
        }
        self.reporter.nothing_sent(if was_found {
            "The unfinished delivery was stopped, and what it had uploaded was removed."
        } else {
            "This job has no unfinished delivery."
        })
    }

    /// Returns the key under which a run that kept no ledger would have sent today's files.
    fn key_without_ledger(&self, ledger: &mut Ledger) -> String {
        let mut selection = self.choice.walk().selection;
        if self.args.new {
            age::keep_new_and_ready(&mut selection, ledger, self.args.min_age);
        }
        let derived = key::derive(&self.options, &selection);
        match AgainNote::read(&derived) {
            Some(note) => note.key,
            None => derived,
        }
    }

    fn ledger_place(&self, proxy: &ChosenProxy) -> Result<LedgerPlace, SendError> {
        LedgerPlace::find(
            self.args,
            proxy,
            self.state_directory.as_deref(),
            &self.choice.sources,
            &self.options.destination,
        )
    }
}
