//! Starting, supervising and ending other programs.

use std::ffi::{OsStr, OsString};
use std::fs::File;
use std::io;
use std::os::unix::process::{CommandExt, ExitStatusExt};
use std::time::Duration;

use nix::sys::signal::{Signal, kill, killpg};
use nix::unistd::{Pid, getpgrp, tcgetpgrp};
use signal_hook::consts::{SIGHUP, SIGINT, SIGQUIT, SIGTERM, SIGUSR1, SIGUSR2};
use signal_hook::iterator::SignalsInfo;
use signal_hook::iterator::exfiltrator::WithOrigin;
use tokio::process::Child;
use tokio::sync::mpsc::{UnboundedReceiver, unbounded_channel};

const REAP_INTERVAL: Duration = Duration::from_secs(1);

/// The system searches the PATH itself.
pub fn find_program(name: &OsStr) -> OsString {
    name.into()
}

pub fn start_process_group(command: &mut std::process::Command) {
    command.process_group(0);
}

/// Its children end too if it leads a process group.
pub fn kill_with_children(id: u32) {
    let id = Pid::from_raw(id.cast_signed());
    let _ = killpg(id, Signal::SIGKILL).or_else(|_| kill(id, Signal::SIGKILL));
}

/// Stands between a child and the signals sent to this process.
pub struct Supervisor(UnboundedReceiver<Signal>);

impl Supervisor {
    /// From now on, signals are kept for the child.
    pub fn new() -> io::Result<Self> {
        let mut signals =
            SignalsInfo::<WithOrigin>::new([SIGHUP, SIGINT, SIGQUIT, SIGTERM, SIGUSR1, SIGUSR2])?;
        let (sender, receiver) = unbounded_channel();
        std::thread::spawn(move || {
            // The terminal sends Ctrl+C to the child too, and many take a second one as "stop now".
            let passed = signals.forever().filter(|origin| {
                let has_sender = cfg!(target_os = "linux").then_some(origin.process.is_some());
                !is_from_terminal(origin.signal, has_sender, is_in_foreground())
            });
            passed
                .filter_map(|origin| Signal::try_from(origin.signal).ok())
                .try_for_each(|signal| sender.send(signal))
        });
        Ok(Self(receiver))
    }

    /// Returns the exit code that a shell would report.
    pub async fn wait(mut self, mut child: Child) -> io::Result<u8> {
        let id = child.id().map(|id| Pid::from_raw(id.cast_signed()));
        let mut reaping = tokio::time::interval(REAP_INTERVAL);
        let status = loop {
            tokio::select! {
                status = child.wait() => break status?,
                Some(signal) = self.0.recv() => {
                    let _ = id.map(|id| kill(id, signal));
                }
                _ = reaping.tick(), if std::process::id() == 1 => reap_orphans(id),
            }
        };
        Ok(status
            .code()
            .or(status.signal().map(|signal| 128 + signal))
            .unwrap_or(1) as u8)
    }
}

/// Only Linux says whether a process sent the signal: macOS names a sender for the terminal's signals too.
fn is_from_terminal(signal: i32, has_sender: Option<bool>, is_in_foreground: bool) -> bool {
    matches!(signal, SIGINT | SIGQUIT)
        && has_sender.map_or(is_in_foreground, |has_sender| !has_sender)
}

fn is_in_foreground() -> bool {
    File::open("/dev/tty").is_ok_and(|terminal| tcgetpgrp(terminal) == Ok(getpgrp()))
}

/// As a container's first process, the proxy inherits whatever the child leaves behind.
#[cfg(target_os = "linux")]
fn reap_orphans(child: Option<Pid>) {
    use nix::sys::wait::{Id, WaitPidFlag, waitid, waitpid};

    // The child's own status must be left for `Child::wait`.
    let peek = WaitPidFlag::WEXITED | WaitPidFlag::WNOHANG | WaitPidFlag::WNOWAIT;
    while let Some(orphan) = waitid(Id::All, peek)
        .ok()
        .and_then(|status| status.pid())
        .filter(|id| Some(*id) != child)
    {
        let _ = waitpid(orphan, None);
    }
}

#[cfg(not(target_os = "linux"))]
fn reap_orphans(_: Option<Pid>) {}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn where_the_sender_is_unknown_an_interrupt_in_the_foreground_is_the_terminals() {
        for signal in [SIGINT, SIGQUIT] {
            assert!(is_from_terminal(signal, None, true));
            assert!(!is_from_terminal(signal, None, false));
            assert!(!is_from_terminal(signal, Some(true), true));
        }
        assert!(!is_from_terminal(SIGTERM, None, true));
    }
}
