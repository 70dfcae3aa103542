//! The signals that a server answers.

use std::io;

use signal_hook::consts::{SIGHUP, SIGINT, SIGTERM};
use tokio::sync::mpsc::{UnboundedReceiver, unbounded_channel};

use crate::platform::signal::Signal;

/// It needs no runtime, so it can be made before the settings say how many threads that has.
pub struct Signals(UnboundedReceiver<Signal>);

impl Signals {
    /// From now on, these signals wait for `next` and do not end the process.
    pub fn new() -> io::Result<Self> {
        let mut caught = signal_hook::iterator::Signals::new([SIGHUP, SIGINT, SIGTERM])?;
        let (sender, receiver) = unbounded_channel();
        std::thread::Builder::new().spawn(move || {
            for number in caught.forever() {
                let signal = match number {
                    SIGHUP => Signal::Reload,
                    SIGINT => Signal::Interrupt,
                    _ => Signal::Terminate,
                };
                if sender.send(signal).is_err() {
                    return;
                }
            }
        })?;
        Ok(Self(receiver))
    }

    pub async fn next(&mut self) -> Signal {
        self.0
            .recv()
            .await
            .expect("the thread outlasts its receiver")
    }
}
