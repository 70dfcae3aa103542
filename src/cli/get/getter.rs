//! Holds what every step of `get` shares: the client for the proxy, the user's patterns, and the
//! form of the output.

use std::sync::Once;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use serde::Serialize;
use serde::de::DeserializeOwned;
use tokio::runtime::Handle;

use crate::cli::args::GetArgs;
use crate::cli::client::{AttemptError, ClientError, ProxyClient, with_retries};
use crate::cli::exit::Exit;
use crate::cli::patterns::PackageFilter;
use crate::cli::process::print_result;
use crate::cli::terminal::{Terminal, json_line};

pub struct Getter {
    pub client: ProxyClient,
    pub terminal: Terminal,
    pub as_json: bool,
    pub filter: PackageFilter,
    /// Makes sure that a run says only once that the disk takes no dates.
    pub date_warning: Once,
    /// Is true once the proxy has shown that this client has no download quota.
    pub has_no_quota: AtomicBool,
    /// Lets the blocking threads wait for calls to the proxy.
    runtime: Handle,
    /// Is true once a call has used up its retries without an answer from the proxy.
    has_lost_proxy: AtomicBool,
}

impl Getter {
    /// Must be called on the runtime that runs the calls of `client`.
    pub fn new(client: ProxyClient, args: &GetArgs) -> Self {
        Self {
            client,
            terminal: Terminal {
                is_quiet: args.client.proxy.quiet,
            },
            as_json: args.json,
            filter: PackageFilter::new(&args.exclude, &args.include),
            date_warning: Once::new(),
            has_no_quota: AtomicBool::new(false),
            runtime: Handle::current(),
            has_lost_proxy: AtomicBool::new(false),
        }
    }

    /// Reads JSON from the proxy, with retries. `target` is the path and query of the request.
    pub fn read_json<T: DeserializeOwned>(&self, target: &str) -> Result<T, ClientError> {
        self.wait_for(self.client.fetch(target))
    }

    /// Blocks until `call` has ended, which must make its own retries.
    pub fn wait_for<T>(
        &self,
        call: impl Future<Output = Result<T, ClientError>>,
    ) -> Result<T, ClientError> {
        let outcome = self.runtime.block_on(call);
        if let Err(ClientError::Unreachable(_) | ClientError::Silent { .. }) = outcome {
            self.has_lost_proxy.store(true, Relaxed);
        }
        outcome
    }

    /// Blocks until `attempt` succeeds, or until it is not retried any more.
    pub fn retry<T, E: From<ClientError>>(
        &self,
        mut attempt: impl AsyncFnMut() -> Result<T, AttemptError<E>>,
    ) -> Result<T, E> {
        // A permanent error travels inside `Ok`, so that `wait_for` sees only the proxy's errors.
        self.wait_for(with_retries(async || match attempt().await {
            Ok(value) => Ok(Ok(value)),
            Err(AttemptError::Permanent(error)) => Ok(Err(error)),
            Err(AttemptError::Proxy { error, progress }) => {
                Err(AttemptError::Proxy { error, progress })
            }
        }))?
    }

    /// Returns whether further calls would only wait for the proxy in vain.
    pub fn has_lost_proxy(&self) -> bool {
        self.has_lost_proxy.load(Relaxed)
    }

    /// Prints a line of JSON if `--json` asks for it. Fails if the line cannot be written.
    pub fn print_json(&self, value: &impl Serialize) -> Result<(), Exit> {
        if !self.as_json {
            return Ok(());
        }
        print_result(&json_line(value)).map_err(|error| {
            Exit::failed(format!(
                "The line of --json cannot be written to standard output: {error}. Run the \
                 command again to print it."
            ))
        })
    }
}
