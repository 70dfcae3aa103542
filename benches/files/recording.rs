//! What an upload with a key writes to the store, which must grow in proportion to its parts.

use std::time::Instant;

use crate::common::{Report, memory_mib};
use crate::content::{Folder, noise, pack};
use crate::support::*;

const PART_BYTES: usize = 4096;

pub async fn growth(binary: &str, report: &mut Report) {
    for (unit, count) in [("part", 10_000), ("file", 100_000)] {
        let mut bytes_each = Vec::new();
        for count in [count / 10, count] {
            let sandbox = Sandbox::launch_program(binary, "127.0.0.1:0", None).await;
            sandbox
                .set(json!({ "min_chunk_size": PART_BYTES, "max_chunk_size": PART_BYTES }))
                .await;
            let setup = Setup::new(&sandbox.origin)
                .program(binary)
                .env("MASV_TEAM_ID", "team-main");
            let state = setup.path("state");
            let proxy = setup
                .args(&["--access-log", "off", "--state-dir", &state])
                .ready()
                .await;
            let file = |number| {
                (
                    format!("reel-{}/frame-{number:07}.dpx", number / 1000),
                    noise(100, number as u64),
                )
            };
            let folder: Folder = match unit {
                "part" => [("a".to_owned(), noise(count * PART_BYTES, 1))].into(),
                _ => (0..count).map(file).collect(),
            };
            let client = Client::built(&proxy.origin, |builder| {
                builder.tls_certs_only([]).timeout(HANG * 10)
            });
            let tar = pack(&folder);
            let client = client.with("idempotency-key", "k");
            for run in ["sent", "repeated"] {
                let started = Instant::now();
                client
                    .send("PUT", "/files/new/?unpack", tar.clone())
                    .await
                    .ok();
                report.figure(
                    &format!("{count} {unit}s, {run}: seconds"),
                    started.elapsed().as_secs_f64(),
                );
            }
            let store = rusqlite::Connection::open(format!("{state}/state.db")).unwrap();
            let query =
                "SELECT sum(length(key) + length(value)) FROM entries WHERE key LIKE 'upload%'";
            bytes_each.push(
                store
                    .query_row(query, [], |row| row.get::<_, f64>(0))
                    .unwrap()
                    / count as f64,
            );
            report.figure(
                &format!("{count} {unit}s: bytes recorded for each"),
                bytes_each[bytes_each.len() - 1],
            );
            report.goal(
                &format!("{count} {unit}s: peak MiB"),
                memory_mib(&proxy.process, "VmHWM"),
                ..=256.0,
            );
        }
        report.goal(
            &format!("ten times the {unit}s: times the bytes for each"),
            bytes_each[1] / bytes_each[0],
            ..=1.25,
        );
    }
}
