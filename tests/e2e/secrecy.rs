//! No piece of a secret reaches anything that people or clients read.

use std::collections::HashSet;

use nix::sys::signal::Signal;

use crate::support::*;

const PIECE: usize = 12;
const STORE_KEY: &str = "Zq8Lw3Xv9Kp2Rt7Yb4Nc6Md1Fh5Gj0Sa";

#[tokio::test]
async fn nothing_at_trace_level_holds_a_piece_of_a_secret() {
    for (format, credentials) in [
        ("text", Setup::password_only as fn(_) -> _),
        ("json", Setup::with_login),
    ] {
        let (sandbox, mut proxy) = pair_with(|setup| {
            let setup = credentials(setup)
                .env("MASV_PROXY_LOG_LEVEL", "trace")
                .env("RUST_LOG", "trace");
            setup
                .env("MASV_PROXY_STORE_KEY", STORE_KEY)
                .args(&["--log-format", format])
        })
        .await;
        journey::all(&proxy).await;
        let mut secrets = sandbox.secrets().await;
        let mut shown = proxy.setup.finish(&["check"]).await.stdout;

        // MASV's errors quote every secret, to the proxy's own calls too.
        let quote =
            json!({ "message": [secrets, "sandbox-password", "sandbox-api-key"] }).to_string();
        let mut errors = 0;
        for (status, path) in [(500, "/v1.1/"), (400, "/v1/links/"), (401, "/v1/auth")] {
            sandbox.revoke().await;
            sandbox
                .fault(json!({ "path": path, "status": status, "body": quote, "times": 1000 }))
                .await;
            for target in [
                SAMPLE_DOWNLOAD,
                FOREIGN_DOWNLOAD,
                "/v1/transfers/unknown",
                "/links/L?secret=foreign-secret",
            ] {
                let reply = proxy.get(target).await;
                errors += usize::from(reply.status >= 400);
                shown += &format!("{:?}{}", reply.headers, reply.text());
            }
            shown += &proxy.setup.finish(&["check", "--json"]).await.stdout;
        }
        for path in ["/_proxy/", "/_proxy/status", "/_proxy/metrics"] {
            shown += &proxy.get(path).await.text();
        }
        proxy.process.signal(Signal::SIGTERM);
        proxy.process.exit_code().await;
        shown += &proxy.process.output();
        assert!(
            errors >= 10 && shown.contains("DEBUG") && shown.contains("REDACTED"),
            "{errors} errors in {shown}"
        );

        secrets = sandbox.secrets().await;
        secrets.extend(["sandbox-password", "sandbox-api-key", STORE_KEY].map(String::from));
        let pieces: HashSet<_> = shown.as_bytes().windows(PIECE).collect();
        for secret in secrets {
            assert!(
                !secret
                    .as_bytes()
                    .windows(PIECE)
                    .any(|piece| pieces.contains(piece)),
                "{secret} is in {shown}"
            );
        }
    }
}
