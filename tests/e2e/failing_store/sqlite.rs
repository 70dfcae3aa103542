//! A state directory that is busy, full, unusable or lost.

use std::os::unix::fs::PermissionsExt;

use rusqlite::Connection;

use super::*;
use crate::support::process::{BINARY, finish};

const STATE_FILE: &str = "state/state.db";
/// Mounts a small disk as the state directory, where only this process sees it, and then runs its arguments.
const ON_A_SMALL_DISK: &str = "mkdir state && mount -t tmpfs -o size=2m none state && exec \"$@\"";

async fn start() -> (Sandbox, Proxy, String) {
    let (sandbox, proxy) = pair_with(|setup| setup.env("MASV_PROXY_STATE_DIR", "state")).await;
    let earlier = journey::create_portal_package(&proxy, "portal-foreign").await;
    (sandbox, proxy, earlier)
}

fn begin(proxy: &Proxy, statements: &str) -> Connection {
    let other_program = Connection::open(proxy.setup.path(STATE_FILE)).unwrap();
    other_program.execute_batch(statements).unwrap();
    other_program
}

#[tokio::test]
async fn a_backup_that_reads_the_file_blocks_no_write() {
    let (_sandbox, proxy, earlier) = start().await;
    let backup = begin(&proxy, "BEGIN");
    backup
        .query_row("SELECT count(*) FROM entries", [], |_| Ok(()))
        .unwrap();
    let later = assert_calls_go_on(&proxy, &earlier).await;
    journey::add_file(&*proxy.setup.ready().await, &later)
        .await
        .ok();
    proxy.process.assert_no_warning();
}

#[tokio::test]
async fn a_locked_file_is_called_busy_and_not_damaged() {
    for lock in [
        "BEGIN IMMEDIATE",
        "PRAGMA locking_mode = EXCLUSIVE; BEGIN EXCLUSIVE",
    ] {
        let (_sandbox, proxy, earlier) = start().await;
        let other_program = begin(&proxy, lock);
        let later = under_load(&proxy, assert_calls_go_on(&proxy, &earlier)).await;
        assert_logged_once(&proxy, "healthy but busy").await;
        assert!(!proxy.process.output().contains("aside"));
        drop(other_program);
        assert_recovers(&proxy, &later).await;
    }
}

#[tokio::test]
#[ignore = "needs unshare and nsenter"]
async fn a_full_or_read_only_disk_is_named_and_the_file_is_still_read() {
    for (fault, repair, cause) in [
        (
            "cat /dev/zero > state/filler",
            "rm state/filler",
            "disk is full",
        ),
        (
            "until mount -o remount,bind,ro state; do :; done",
            "mount -o remount,bind,rw state",
            "cannot write there",
        ),
    ] {
        let sandbox = Sandbox::start().await;
        let setup = Setup::new(&sandbox.origin).env("MASV_PROXY_STATE_DIR", "state");
        let isolated = ["-rm", "sh", "-c", ON_A_SMALL_DISK, "sh", BINARY];
        let proxy = setup.start_with(setup.command("unshare", &isolated)).await;
        let pid = proxy.process.id().to_string();
        let beside = |args: &[&str]| {
            let enter = ["-t", &pid, "-U", "-m", "-w", "--preserve-credentials"];
            setup.command("nsenter", &[&enter, args].concat())
        };
        let earlier = journey::create_portal_package(&proxy, "portal-foreign").await;
        finish(&mut beside(&["sh", "-c", fault])).await;

        let later = assert_calls_go_on(&proxy, &earlier).await;
        assert_logged_once(&proxy, cause).await;
        let report = finish(&mut beside(&[BINARY, "check"])).await;
        assert_eq!(report.code, Some(1));
        assert!(report.stdout.contains(cause), "{}", report.stdout);
        let newcomer = setup.start_with(beside(&[BINARY])).await;
        journey::add_file(&newcomer, &earlier).await.ok();

        finish(&mut beside(&["sh", "-c", repair])).await;
        proxy.process.line_with(RECOVERY).await;
        journey::add_file(&newcomer, &later).await.ok();
    }
}

#[tokio::test]
async fn a_deleted_directory_and_an_older_copy_are_noticed_and_repaired() {
    for is_deleted in [true, false] {
        let (_sandbox, proxy, earlier) = start().await;
        let older_copy = proxy.setup.path("older.db");
        drop(begin(&proxy, &format!("VACUUM INTO '{older_copy}'")));
        let later = journey::create_portal_package(&proxy, "portal-foreign").await;
        let status = async || proxy.fetch("/_proxy/status").await;
        assert_eq!(status().await["store"]["last_data_loss"], Value::Null);

        if is_deleted {
            std::fs::remove_dir_all(proxy.setup.path("state")).unwrap();
        } else {
            std::fs::copy(older_copy, proxy.setup.path(STATE_FILE)).unwrap();
        }
        let warning = under_load(&proxy, proxy.process.line_with("has lost its data")).await;
        assert!(warning.contains("may deliver again"), "{warning}");
        assert!(status().await["store"]["last_data_loss"].is_string());
        assert!(proxy.get("/_proxy/").await.text().contains("lost data"));

        let newcomer = proxy.setup.ready().await;
        for package in [earlier, later] {
            journey::add_file(&newcomer, &package).await.ok();
        }
        let output = proxy.process.output();
        assert_eq!(output.matches("has lost its data").count(), 1, "{output}");
    }
}

/// Makes a process fail to map files into memory, as on some shared folders.
const NO_SHARED_MAPPINGS: &str = "
    #include <errno.h>
    #include <sys/mman.h>
    #include <sys/syscall.h>
    #include <unistd.h>
    void *mmap(void *at, size_t length, int protection, int flags, int file, off_t offset) {
        if (flags & MAP_SHARED) { errno = ENODEV; return MAP_FAILED; }
        return (void *)syscall(SYS_mmap, at, length, protection, flags, file, offset);
    }
    void *mmap64(void *, size_t, int, int, int, off_t) __attribute__((alias(\"mmap\")));";

#[tokio::test]
#[ignore = "needs cc and Linux"]
async fn a_disk_that_allows_no_wal_works_with_a_new_file_and_with_a_moved_one() {
    let (_sandbox, mut proxy, earlier) = start().await;
    proxy.process.kill().await;
    let setup = proxy.setup;
    setup.write("no_mappings.c", NO_SHARED_MAPPINGS);
    let build = ["-shared", "-fPIC", "no_mappings.c", "-o", "no_mappings.so"];
    assert_eq!(finish(&mut setup.command("cc", &build)).await.code, Some(0));
    let library = setup.path("no_mappings.so");
    let moved = setup.env("LD_PRELOAD", &library);
    journey::add_file(&*moved.ready().await, &earlier)
        .await
        .ok();

    for setup in [moved.clone(), moved.env("MASV_PROXY_STATE_DIR", "new")] {
        let writer = setup.ready().await;
        let package = journey::create_portal_package(&writer, "portal-foreign").await;
        journey::add_file(&*setup.ready().await, &package)
            .await
            .ok();
        writer.process.assert_no_warning();
    }
}

#[tokio::test]
async fn check_names_an_unusable_directory_and_creates_no_file() {
    let sandbox = Sandbox::start().await;
    let setup = Setup::new(&sandbox.origin).env("MASV_PROXY_STATE_DIR", "parent/state");
    let report = setup.finish(&["check"]).await;
    assert_eq!(report.code, Some(0), "{}", report.stdout);
    assert!(!std::fs::exists(setup.path("parent")).unwrap());

    let parent = setup.write("parent", "a file");
    assert_check_names(&setup, "Not a directory").await;

    // No mode keeps root from writing.
    if !nix::unistd::geteuid().is_root() {
        std::fs::remove_file(&parent).unwrap();
        std::fs::create_dir(&parent).unwrap();
        std::fs::set_permissions(&parent, PermissionsExt::from_mode(0o500)).unwrap();
        assert_check_names(&setup, "this user cannot write there").await;
    }
}
