//! A sandbox, and a command that reaches it through a running proxy or through its own.

use super::process::{BINARY, Finished, own_loopback_address};
use super::{Proxy, Sandbox, Setup, eventually, json};

pub const STORAGE: &str = "/_storage/";
/// Shows in a ledger once its job has sent the end of a tar.
pub const END_NOTED: &str = r#""maybe_delivered":["#;

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Way {
    Url,
    OwnProxy,
}

impl Way {
    pub const BOTH: [Self; 2] = [Self::Url, Self::OwnProxy];
}

pub struct Rig {
    pub sandbox: Sandbox,
    /// For the command.
    pub setup: Setup,
    pub proxy: Option<Proxy>,
}

impl Rig {
    pub async fn start(way: Way) -> Self {
        Self::start_program(way, BINARY).await
    }

    pub async fn start_program(way: Way, program: &str) -> Self {
        let sandbox = Sandbox::launch_program(program, "127.0.0.1:0", None).await;
        let setup = Setup::new(&sandbox.origin)
            .program(program)
            .env("MASV_TEAM_ID", "team-main")
            .env("MASV_PROXY_FILES__RETRIES", "1");
        if way == Way::OwnProxy {
            return Self {
                sandbox,
                setup,
                proxy: None,
            };
        }
        // The proxy keeps this address when it is restarted.
        let address = format!("{}:8787", own_loopback_address());
        let proxy = setup.env("MASV_PROXY_LISTEN", &address).ready().await;
        let setup = Setup::without_upstream()
            .program(program)
            .env("MASV_API_KEY", "")
            .args(&["--url", &proxy.origin]);
        Self {
            sandbox,
            setup,
            proxy: Some(proxy),
        }
    }

    pub async fn succeed(&self, args: &[&str]) -> Finished {
        let finished = self.setup.finish(args).await;
        assert_eq!(finished.code, Some(0), "{args:?}: {}", finished.stderr);
        finished
    }

    pub async fn fail(&self, args: &[&str]) -> String {
        let finished = self.setup.finish(args).await;
        assert_eq!(finished.code, Some(1), "{args:?}: {}", finished.stderr);
        finished.stderr
    }

    /// Until the sandbox has received `count` such requests. For storage it only counts them, whatever their method.
    pub async fn wait_for(&self, method: &str, path: &str, count: usize) {
        if path == STORAGE {
            return eventually(path, async || {
                self.sandbox.stat("storage_requests").await >= count as u64
            })
            .await;
        }
        self.sandbox.wait_for_calls(method, path, count).await;
    }

    /// `kill -9` while the sandbox holds such a request, which then goes on.
    pub async fn kill_at(&self, args: &[&str], method: &str, path: &str, skip: usize) {
        self.sandbox
            .fault(json!({ "method": (path != STORAGE).then_some(method), "path": path, "skip": skip, "hold": true }))
            .await;
        let mut process = self.setup.spawn(args);
        self.wait_for(method, path, skip + 1).await;
        process.kill().await;
        self.sandbox.release().await;
    }

    /// Deletes the proxy's store. A running proxy is killed first, and then started again.
    pub async fn lose_store(&mut self) {
        let delete_store = |setup: &Setup| {
            for file in ["state.db", "state.db-wal", "state.db-shm"] {
                let _ =
                    std::fs::remove_file(setup.path(&format!(".local/state/masv-proxy/{file}")));
            }
        };
        let Some(proxy) = &mut self.proxy else {
            return delete_store(&self.setup);
        };
        proxy.process.kill().await;
        delete_store(&proxy.setup);
        *proxy = proxy.setup.ready().await;
    }

    /// Returns the paths of the ledgers in the command's state directory.
    pub fn ledger_paths(&self) -> Vec<std::path::PathBuf> {
        let folder = std::fs::read_dir(self.setup.path(".local/state/masv-proxy/ledgers"));
        let paths = folder
            .into_iter()
            .flatten()
            .map(|entry| entry.unwrap().path());
        paths.filter(|path| path.extension().is_none()).collect()
    }

    /// Returns whether a ledger of the command holds `text`.
    pub fn has_in_ledger(&self, text: &str) -> bool {
        let has_text =
            |path| std::fs::read_to_string(path).is_ok_and(|ledger| ledger.contains(text));
        self.ledger_paths().into_iter().any(has_text)
    }

    pub async fn wait_for_ledger(&self, text: &str) {
        eventually(text, async || self.has_in_ledger(text)).await;
    }

    /// Counts the packages that were created, and have been neither finalized nor deleted.
    pub async fn drafts(&self) -> u64 {
        self.sandbox.stat("packages_created").await
            - self.sandbox.stat("packages_finalized").await
            - self.sandbox.stat("packages_deleted").await
    }
}
