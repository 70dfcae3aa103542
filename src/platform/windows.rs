//! Implements the platform's functions for Windows. The functions of the same names in `unix` say
//! what each function is for.
//!
//! Many functions here do nothing. On Windows, files take their permissions from their directory,
//! nothing limits open sockets, and there is no systemd.

use std::ffi::{OsStr, OsString};
use std::fs::{self, File, Metadata};
use std::io::{self, ErrorKind};
use std::os::windows::process::CommandExt;
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};

use etcetera::BaseStrategy;
use reqwest::ClientBuilder;
use tokio::process::Child;
use tokio::signal::windows::{self, CtrlBreak, CtrlC, CtrlClose, CtrlShutdown};

use super::Signal;

/// Returns `%LOCALAPPDATA%`, which only its user can read, and which does not roam to other
/// machines.
pub fn state_directory() -> Option<PathBuf> {
    // `etcetera` calls `%LOCALAPPDATA%` the cache directory.
    Some(etcetera::choose_base_strategy().ok()?.cache_dir())
}

pub fn create_private_directory(path: &Path) -> io::Result<()> {
    fs::create_dir_all(path)
}

pub fn create_private_file(path: &Path) -> io::Result<File> {
    File::create_new(path)
}

pub fn append_to_private_file(path: &Path) -> io::Result<File> {
    File::options().append(true).create(true).open(path)
}

pub fn let_everyone_read(_: &Path) {}

/// Returns the file's creation time, because Rust does not give its change time on Windows. A copy
/// gets a new creation time, and so still counts as recent.
pub fn change_time(file: &Metadata) -> i128 {
    let since_1970 = file
        .created()
        .ok()
        .and_then(|time| time.duration_since(std::time::UNIX_EPOCH).ok());
    since_1970.unwrap_or_default().as_nanos().cast_signed()
}

/// Drops the file. Windows reports a failed write when the file is synced.
pub fn close_file(_: File) -> io::Result<()> {
    Ok(())
}

/// Does nothing, because Windows has no lesser form of [`File::sync_all`].
pub fn flush_to_disk(_: &File) -> io::Result<()> {
    Ok(())
}

pub fn sync_folder(_: &Path) {}

pub fn is_unsupported(error: &io::Error) -> bool {
    const ERROR_INVALID_FUNCTION: i32 = 1;
    const ERROR_NOT_SUPPORTED: i32 = 50;
    let code = error.raw_os_error();
    error.kind() == ErrorKind::Unsupported
        || matches!(code, Some(ERROR_INVALID_FUNCTION | ERROR_NOT_SUPPORTED))
}

pub fn free_space(path: &Path) -> Option<u64> {
    fs4::available_space(path).ok()
}

pub fn end_by_signal(_: Signal) {}

pub fn user_id(_: &str) -> Option<u32> {
    None
}

pub fn home_of(_: &str) -> Option<PathBuf> {
    None
}

pub fn open_file_limit() -> Option<usize> {
    None
}

pub fn raise_open_file_limit() {}

pub fn notify_ready() {}

pub fn notify_stopping() {}

/// Receives the console events that ask the process to stop.
pub struct Signals {
    ctrl_c: CtrlC,
    ctrl_break: CtrlBreak,
    close: CtrlClose,
    shutdown: CtrlShutdown,
}

impl Signals {
    pub fn new() -> io::Result<Self> {
        Ok(Self {
            ctrl_c: windows::ctrl_c()?,
            ctrl_break: windows::ctrl_break()?,
            close: windows::ctrl_close()?,
            shutdown: windows::ctrl_shutdown()?,
        })
    }

    pub fn without_reload() -> io::Result<Self> {
        Self::new()
    }

    pub async fn next(&mut self) -> Signal {
        tokio::select! {
            _ = self.ctrl_c.recv() => Signal::Interrupt,
            _ = self.ctrl_break.recv() => Signal::Terminate,
            _ = self.close.recv() => Signal::Terminate,
            _ = self.shutdown.recv() => Signal::Terminate,
        }
    }
}

/// Returns the path of a program on the `PATH`, or `name` itself if the program is not found.
///
/// The search is needed because Windows itself finds only `.exe` files. Commands such as `npm` are
/// `.cmd` files.
pub fn find_program(name: &OsStr) -> OsString {
    which::which(name).map_or_else(|_| name.into(), PathBuf::into_os_string)
}

/// Lists the syntax of `cmd` that a file's name can hold. `cmd` replaces `%NAME%` with its value
/// before it parses the line.
pub const SHELL_SYNTAX: &[char] = &['&', '^', '%', '!'];

pub fn shell_command(line: &OsStr) -> Command {
    let mut command = Command::new("cmd");
    // With `/S`, `cmd` removes the outer quotes and leaves the rest of the line as it is.
    let quoted = OsString::from_iter([OsStr::new("\""), line, OsStr::new("\"")]);
    command.args(["/D", "/S", "/C"]).raw_arg(quoted);
    command
}

pub fn process_id_space() -> String {
    std::env::var("COMPUTERNAME").unwrap_or_default()
}

/// Returns `true`, because the standard library cannot look up a process on Windows.
pub fn may_be_running(_: u32) -> bool {
    true
}

/// Does nothing, because [`kill_with_children`] finds a process's children without a group.
pub fn start_process_group(_: &mut Command) {}

pub fn kill_with_children(id: u32) {
    // `/F` forces the process to end, and `/T` includes its children.
    let mut taskkill = Command::new("taskkill");
    // A failure is ignored, because the process may have exited already.
    let _ = taskkill
        .args(["/F", "/T", "/PID", &id.to_string()])
        .stdout(Stdio::null())
        .stderr(Stdio::null())
        .status();
}

/// Keeps this process alive until its child has exited. The console sends Ctrl+C to the child too,
/// so no signal has to be forwarded.
pub struct Supervisor(
    #[expect(
        dead_code,
        reason = "While the handlers exist, Ctrl+C does not end the process."
    )]
    Signals,
);

impl Supervisor {
    pub fn new() -> io::Result<Self> {
        Signals::new().map(Self)
    }

    /// Waits for the child, and returns its exit code. A code outside 0 to 255 becomes 1, so that
    /// it cannot wrap around to success.
    pub async fn wait(self, mut child: Child) -> io::Result<u8> {
        let status = child.wait().await?;
        let code = status.code().and_then(|code| u8::try_from(code).ok());
        Ok(code.unwrap_or(1))
    }
}

/// Stands in for a Unix stream, so that the code that accepts connections compiles.
pub type UnixStream = tokio::net::TcpStream;

/// Stands in for a Unix listener. No value of this type can exist, because the settings refuse Unix
/// sockets on Windows.
pub enum UnixListener {}

impl UnixListener {
    pub fn bind(_path: &Path, _mode: u32, _backlog: i32) -> io::Result<Self> {
        Err(ErrorKind::Unsupported.into())
    }

    pub async fn accept(&self) -> io::Result<(UnixStream, u32)> {
        match *self {}
    }
}

/// Does nothing, because Windows allows rebinding anyway. On Windows, `SO_REUSEADDR` would let
/// another program share the port.
pub fn allow_rebinding(_: &socket2::Socket) -> io::Result<()> {
    Ok(())
}

pub fn through_unix_socket(_: ClientBuilder, _: &str) -> io::Result<ClientBuilder> {
    Err(io::Error::other(
        "the proxy has no Unix sockets on Windows. Give an address such as 127.0.0.1:8787",
    ))
}
