//! What the operating system can ask of a server.

#[derive(Clone, Copy, PartialEq)]
pub enum Signal {
    /// Ctrl+C.
    Interrupt,
    Terminate,
    /// SIGHUP, which Windows does not have.
    Reload,
}
