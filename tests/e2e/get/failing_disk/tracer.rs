//! Runs the binary under `ptrace`, and lets a [`Disk`] decide on each of its calls to a file system.

use std::collections::HashMap;
use std::ffi::CStr;
use std::fs::{self, File};
use std::io::{Seek, Write};
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};
use std::process::Stdio;
use std::sync::mpsc::{self, RecvTimeoutError};

use nix::errno::Errno;
use nix::libc::{self, user_regs_struct};
use nix::sys::ptrace::{self, Options};
use nix::sys::signal::{Signal, kill};
use nix::sys::wait::{WaitPidFlag, WaitStatus, waitpid};
use nix::unistd::Pid;

use super::disk::{Call, Disk, Verdict};
use super::syscalls::{Syscall, Target};
use crate::support::process::{BINARY, Finished};
use crate::support::{HANG, Setup};

/// Runs the command in the directory of `setup`, all of which lies on `disk`.
pub async fn run(setup: &Setup, args: &[&str], disk: Disk) -> (Finished, Disk) {
    // The shell waits until the tracer has attached.
    let shell_args = [&["-c", r#"read line; exec "$@""#, "sh", BINARY], args].concat();
    let mut command = setup.command("sh", &shell_args).into_std();
    let root = fs::canonicalize(setup.path("")).unwrap();
    // Only the thread that has attached may control the process.
    let trace = move || {
        let outputs = [(); 2].map(|()| tempfile::tempfile().unwrap());
        command
            .stdin(Stdio::piped())
            .stdout(outputs[0].try_clone().unwrap())
            .stderr(outputs[1].try_clone().unwrap());
        #[expect(clippy::zombie_processes, reason = "The tracer waits for it.")]
        let mut child = command.spawn().unwrap();
        let mut tracer = Tracer::attach(Pid::from_raw(child.id().cast_signed()), root, disk);
        child.stdin.take().unwrap().write_all(b"\n").unwrap();
        let code = tracer.follow();
        tracer.disk.finish();
        let [stdout, stderr] = outputs.map(|mut file| {
            file.rewind().unwrap();
            std::io::read_to_string(file).unwrap()
        });
        let finished = Finished {
            code,
            stdout,
            stderr,
        };
        (finished, tracer.disk)
    };
    tokio::task::spawn_blocking(trace).await.unwrap()
}

struct Tracer {
    process: Pid,
    root: PathBuf,
    disk: Disk,
    /// Holds the process's memory, once the shell has become the binary.
    memory: Option<File>,
    /// Holds the call that each thread is in.
    open_calls: HashMap<Pid, OpenCall>,
}

struct OpenCall {
    name: &'static str,
    path: PathBuf,
    error: Option<Errno>,
}

impl Tracer {
    fn attach(process: Pid, root: PathBuf, disk: Disk) -> Self {
        let options = Options::PTRACE_O_TRACESYSGOOD
            | Options::PTRACE_O_TRACECLONE
            | Options::PTRACE_O_TRACEEXEC
            | Options::PTRACE_O_EXITKILL;
        ptrace::seize(process, options).unwrap();
        Self {
            process,
            root,
            disk,
            memory: None,
            open_calls: HashMap::new(),
        }
    }

    /// Follows all threads to the end of the process, and returns its exit code.
    fn follow(&mut self) -> Option<i32> {
        let process = self.process;
        let (_is_running, has_ended) = mpsc::channel::<()>();
        std::thread::spawn(move || {
            if has_ended.recv_timeout(HANG) == Err(RecvTimeoutError::Timeout) {
                eprintln!("the command hangs");
                kill(process, Signal::SIGKILL).unwrap();
            }
        });
        loop {
            let flags = WaitPidFlag::__WALL | WaitPidFlag::__WNOTHREAD;
            let status = waitpid(None, Some(flags)).unwrap();
            let mut signal = None;
            match status {
                WaitStatus::Exited(pid, code) if pid == process => return Some(code),
                WaitStatus::Signaled(pid, ..) if pid == process => return None,
                WaitStatus::Stopped(_, sent) => signal = Some(sent),
                WaitStatus::PtraceEvent(_, _, libc::PTRACE_EVENT_EXEC) => self.note_new_program(),
                // A thread can end at any moment, so its calls to `ptrace` may fail.
                WaitStatus::PtraceSyscall(thread) => drop(self.at_syscall(thread)),
                _ => {}
            }
            let _ = ptrace::syscall(status.pid().unwrap(), signal);
        }
    }

    fn note_new_program(&mut self) {
        let program = format!("/proc/{}/exe", self.process);
        if same_file::is_same_file(program, BINARY).unwrap() {
            self.memory = Some(File::open(format!("/proc/{}/mem", self.process)).unwrap());
        }
    }

    /// Handles a thread that has stopped before or after a call.
    fn at_syscall(&mut self, thread: Pid) -> nix::Result<()> {
        let registers = ptrace::getregs(thread)?;
        match self.open_calls.remove(&thread) {
            Some(call) => self.leave(thread, registers, &call),
            // Before a call, the register for its result holds this error.
            None if registers.rax == as_result(Errno::ENOSYS) => self.enter(thread, registers),
            None => Ok(()),
        }
    }

    fn enter(&mut self, thread: Pid, mut registers: user_regs_struct) -> nix::Result<()> {
        let Some(syscall) = Syscall::by_number(registers.orig_rax.cast_signed()) else {
            return Ok(());
        };
        let Some(path) = self.path_in_call(thread, syscall.target, &registers) else {
            return Ok(());
        };
        let Ok(below_root) = path.strip_prefix(&self.root) else {
            return Ok(());
        };
        let name = syscall.name;
        let call = Call {
            name,
            path: without_random_name(below_root),
            earlier: 0,
            errors: syscall.errors(),
        };
        let error = match self.disk.before(call, &path) {
            Verdict::Allow => None,
            Verdict::Fail(error) => Some(error),
            Verdict::Kill => return kill(self.process, Signal::SIGKILL),
        };
        self.open_calls
            .insert(thread, OpenCall { name, path, error });
        // A number that is no call makes the kernel skip it. Even a failed `close` closes the file.
        if error.is_some() && name != "close" {
            registers.orig_rax = u64::MAX;
            ptrace::setregs(thread, registers)?;
        }
        Ok(())
    }

    fn leave(
        &mut self,
        thread: Pid,
        mut registers: user_regs_struct,
        call: &OpenCall,
    ) -> nix::Result<()> {
        if let Some(error) = call.error {
            registers.rax = as_result(error);
            return ptrace::setregs(thread, registers);
        }
        if registers.rax.cast_signed() >= 0 {
            self.disk.after(call.name, &call.path, registers.rax);
        }
        Ok(())
    }

    fn path_in_call(
        &self,
        thread: Pid,
        target: Target,
        registers: &user_regs_struct,
    ) -> Option<PathBuf> {
        let memory = self.memory.as_ref()?;
        let text_at = |address| {
            let mut bytes = [0; 512];
            memory.read_at(&mut bytes, address).ok()?;
            let text = CStr::from_bytes_until_nul(&bytes).ok()?;
            Some(text.to_string_lossy().into_owned())
        };
        let descriptor = registers.rdi as i32;
        let opened = || fs::read_link(format!("/proc/{thread}/fd/{descriptor}")).ok();
        let path = match target {
            Target::Descriptor => opened()?,
            Target::Path => self.root.join(text_at(registers.rdi)?),
            Target::PathAt if descriptor == libc::AT_FDCWD => {
                self.root.join(text_at(registers.rsi)?)
            }
            Target::PathAt => opened()?.join(text_at(registers.rsi).unwrap_or_default()),
        };
        // This drops a slash at the end.
        Some(path.components().collect())
    }
}

fn as_result(error: Errno) -> u64 {
    (-(error as i64)).cast_unsigned()
}

/// Cuts off the name of a claim, and the hash in the name of a marker in the state directory.
fn without_random_name(path: &Path) -> String {
    let path = path.to_string_lossy();
    for prefix in [".claims/", "masv-proxy/inbox-"] {
        if let Some((before, _)) = path.split_once(prefix) {
            return format!("{before}{prefix}*");
        }
    }
    path.into_owned()
}
