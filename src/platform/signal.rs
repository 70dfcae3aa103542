//! What the operating system can ask of a server.

#[derive(Clone, Copy, PartialEq)]
pub enum Signal {
    /// Ctrl+C.
    Interrupt,
    Terminate,
    #[cfg_attr(windows, expect(dead_code, reason = "Windows has no SIGHUP"))]
    Reload,
}
