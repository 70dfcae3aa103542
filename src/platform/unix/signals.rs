//! Catches the signals that make the server stop or reload.

use std::io;

use signal_hook::consts::{SIGHUP, SIGINT, SIGTERM};
use tokio::sync::mpsc::{UnboundedReceiver, unbounded_channel};

use crate::platform::Signal;

/// Queues the signals that the process receives. The queue needs no tokio runtime, so it can be
/// created before the settings say how many threads the runtime gets.
pub struct Signals(UnboundedReceiver<Signal>);

impl Signals {
    /// Starts to catch SIGHUP, SIGINT and SIGTERM. From then on, those signals wait for
    /// [`Self::next`] and do not end the process.
    pub fn new() -> io::Result<Self> {
        Self::catching(&[SIGHUP, SIGINT, SIGTERM])
    }

    /// Starts to catch SIGINT and SIGTERM. SIGHUP still ends the process, except under `nohup`.
    pub fn without_reload() -> io::Result<Self> {
        Self::catching(&[SIGINT, SIGTERM])
    }

    fn catching(numbers: &[i32]) -> io::Result<Self> {
        let mut caught = signal_hook::iterator::Signals::new(numbers)?;
        let (sender, receiver) = unbounded_channel();
        std::thread::Builder::new().spawn(move || {
            for number in caught.forever() {
                let signal = match number {
                    SIGHUP => Signal::Reload,
                    SIGINT => Signal::Interrupt,
                    // SIGTERM is the only other signal that is caught.
                    _ => Signal::Terminate,
                };
                if sender.send(signal).is_err() {
                    // The queue has been dropped, so the thread ends.
                    return;
                }
            }
        })?;
        Ok(Self(receiver))
    }

    /// Waits for the next signal.
    pub async fn next(&mut self) -> Signal {
        self.0
            .recv()
            .await
            .expect("the thread outlasts its receiver")
    }
}

/// Ends the process as `signal` would have if it had not been caught. A shell stops a loop or a
/// script after Ctrl+C only if the command has ended in this way.
pub fn end_by_signal(signal: Signal) {
    let number = match signal {
        Signal::Reload => SIGHUP,
        Signal::Interrupt => SIGINT,
        Signal::Terminate => SIGTERM,
    };
    // If this fails, the caller goes on to exit with a code.
    let _ = signal_hook::low_level::emulate_default_handler(number);
}
