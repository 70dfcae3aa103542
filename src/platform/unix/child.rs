//! Starts, supervises and kills other programs.

use std::ffi::{OsStr, OsString};
use std::fs::File;
use std::io;
use std::os::unix::process::{CommandExt, ExitStatusExt};
use std::time::Duration;

use nix::errno::Errno;
use nix::sys::signal::{Signal, kill, killpg};
use nix::unistd::{Pid, gethostname, getpgrp, tcgetpgrp};
use signal_hook::consts::{SIGHUP, SIGINT, SIGQUIT, SIGTERM, SIGUSR1, SIGUSR2};
use signal_hook::iterator::SignalsInfo;
use signal_hook::iterator::exfiltrator::WithOrigin;
use signal_hook::low_level::siginfo::Origin;
use tokio::process::Child;
use tokio::sync::mpsc::{UnboundedReceiver, unbounded_channel};

/// Sets how often the proxy reaps orphaned processes when it is a container's first process.
const REAP_INTERVAL: Duration = Duration::from_secs(1);

/// A shell adds this number to a signal's number, to make the exit code of a process that the
/// signal has killed. For example, `SIGKILL` (9) gives 137.
const SIGNAL_EXIT_BASE: i32 = 128;

/// Returns what to start for the program `name`. On Unix that is `name` unchanged, because the
/// system searches the `PATH` itself.
pub fn find_program(name: &OsStr) -> OsString {
    name.into()
}

/// Lists the characters that the shell would run as syntax if they stood in a variable's value. A
/// Unix shell does not parse a value, so there are none.
pub const SHELL_SYNTAX: &[char] = &[];

/// Returns a command that has the system's shell run `line`.
pub fn shell_command(line: &OsStr) -> std::process::Command {
    let mut command = std::process::Command::new("/bin/sh");
    command.arg("-c").arg(line);
    command
}

/// Returns a text that two processes share only if a process id means the same to both. On Linux,
/// each container may count its processes separately.
pub fn process_id_space() -> String {
    let host = gethostname().unwrap_or_default();
    let namespace = std::fs::read_link("/proc/self/ns/pid").unwrap_or_default();
    format!("{} {}", host.display(), namespace.display())
}

/// Returns `false` if it is certain that no process has this id.
pub fn may_be_running(id: u32) -> bool {
    kill(Pid::from_raw(id.cast_signed()), None) != Err(Errno::ESRCH)
}

/// Makes the command lead a new process group, so that the command and its children can be killed
/// together.
pub fn start_process_group(command: &mut std::process::Command) {
    command.process_group(0);
}

/// Kills a process. If the process leads a process group, the whole group is killed.
pub fn kill_with_children(id: u32) {
    let id = Pid::from_raw(id.cast_signed());
    if killpg(id, Signal::SIGKILL).is_err() {
        // The process leads no group, so it is killed alone. A failure means that it has already
        // gone, or may not be killed.
        let _ = kill(id, Signal::SIGKILL);
    }
}

/// Forwards the signals that this process receives to a child, until the child exits.
pub struct Supervisor {
    signals: UnboundedReceiver<Signal>,
}

impl Supervisor {
    /// Starts to catch signals. They are queued until [`Self::wait`] can forward them.
    pub fn new() -> io::Result<Self> {
        let mut signals =
            SignalsInfo::<WithOrigin>::new([SIGHUP, SIGINT, SIGQUIT, SIGTERM, SIGUSR1, SIGUSR2])?;
        let (sender, receiver) = unbounded_channel();
        std::thread::spawn(move || {
            for origin in signals.forever() {
                // A signal from the terminal is not forwarded, because the terminal has sent it to
                // the child too. Many programs would take a second Ctrl+C to mean "stop now".
                if is_from_terminal(origin.signal, SentBy::of(&origin), ProcessGroup::current()) {
                    continue;
                }
                if let Ok(signal) = Signal::try_from(origin.signal)
                    && sender.send(signal).is_err()
                {
                    // The supervisor has been dropped, so the thread ends.
                    return;
                }
            }
        });
        Ok(Self { signals: receiver })
    }

    /// Forwards signals until the child exits, and returns the exit code that a shell would report.
    pub async fn wait(mut self, mut child: Child) -> io::Result<u8> {
        let child_id = child.id().map(|id| Pid::from_raw(id.cast_signed()));
        // Process 1, as in a container, inherits all orphaned processes and has to reap them.
        let is_first_process = std::process::id() == 1;
        let mut reaping = tokio::time::interval(REAP_INTERVAL);
        let status = loop {
            tokio::select! {
                status = child.wait() => break status?,
                Some(signal) = self.signals.recv() => {
                    if let Some(child_id) = child_id {
                        // Forwarding may fail if the child has just exited, which does no harm.
                        let _ = kill(child_id, signal);
                    }
                }
                _ = reaping.tick(), if is_first_process => reap_orphans(child_id),
            }
        };
        let code_for_signal = status.signal().map(|signal| SIGNAL_EXIT_BASE + signal);
        // A process that has ended has either a code or a signal, so the 1 is only a fallback.
        let code = status.code().or(code_for_signal).unwrap_or(1);
        Ok(code as u8)
    }
}

/// Says who has sent a signal.
enum SentBy {
    Process,
    /// The kernel has sent the signal, as it does for a key that is pressed at the terminal.
    Kernel,
    /// The sender cannot be determined, which is the case on every system but Linux. macOS reports
    /// a sending process even for a signal from the terminal, so `Process` and `Kernel` look alike
    /// on macOS.
    Unknown,
}

impl SentBy {
    fn of(origin: &Origin) -> Self {
        if !cfg!(target_os = "linux") {
            Self::Unknown
        } else if origin.process.is_some() {
            Self::Process
        } else {
            Self::Kernel
        }
    }
}

/// Says whether this process is in the terminal's foreground group, which gets the terminal's
/// signals.
#[derive(PartialEq)]
enum ProcessGroup {
    Foreground,
    /// The process runs in the background, or has no terminal.
    Background,
}

impl ProcessGroup {
    fn current() -> Self {
        match File::open("/dev/tty") {
            Ok(terminal) if tcgetpgrp(&terminal) == Ok(getpgrp()) => Self::Foreground,
            _ => Self::Background,
        }
    }
}

/// Returns whether the signal comes from a key at the terminal, such as Ctrl+C. If the sender is
/// unknown, the terminal is assumed while this process is in the foreground.
fn is_from_terminal(signal: i32, sent_by: SentBy, group: ProcessGroup) -> bool {
    if !matches!(signal, SIGINT | SIGQUIT) {
        return false;
    }
    match sent_by {
        SentBy::Process => false,
        SentBy::Kernel => true,
        SentBy::Unknown => group == ProcessGroup::Foreground,
    }
}

/// Reaps the orphaned processes that have exited. As a container's first process, the proxy
/// inherits every process that the child leaves behind.
#[cfg(target_os = "linux")]
fn reap_orphans(child: Option<Pid>) {
    use nix::sys::wait::{Id, WaitPidFlag, waitid, waitpid};

    // `waitid` only peeks at a process that has exited, and `waitpid` then reaps that process. The
    // loop stops at `child` itself, whose status must be left for `Child::wait`.
    let peek = WaitPidFlag::WEXITED | WaitPidFlag::WNOHANG | WaitPidFlag::WNOWAIT;
    while let Ok(status) = waitid(Id::All, peek)
        && let Some(orphan) = status.pid()
        && Some(orphan) != child
    {
        // The call only reaps the orphan, whose exit status nobody needs.
        let _ = waitpid(orphan, None);
    }
}

/// Does nothing, because the proxy is process 1 only in a Linux container.
#[cfg(not(target_os = "linux"))]
fn reap_orphans(_: Option<Pid>) {}

#[cfg(test)]
mod tests {
    use super::ProcessGroup::{Background, Foreground};
    use super::*;

    #[test]
    fn where_the_sender_is_unknown_an_interrupt_in_the_foreground_is_the_terminals() {
        for signal in [SIGINT, SIGQUIT] {
            assert!(is_from_terminal(signal, SentBy::Unknown, Foreground));
            assert!(!is_from_terminal(signal, SentBy::Unknown, Background));
            assert!(!is_from_terminal(signal, SentBy::Process, Foreground));
        }
        assert!(!is_from_terminal(SIGTERM, SentBy::Unknown, Foreground));
    }
}
