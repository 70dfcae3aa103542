//! One contract, which every backend must meet.

use std::process::Stdio;

use secrecy::SecretString;
use tempfile::TempDir;
use tokio::io::{AsyncBufReadExt, BufReader};

use super::redis::Redis;
use super::sqlite::Sqlite;
use super::*;

const HOUR: Duration = Duration::from_secs(3600);

/// `backend` makes a new connection to the same data, as another process would.
async fn contract(backend: impl Fn() -> Box<dyn Backend>) {
    let with_key = |key: &str| Arc::new(Store::new(backend(), Envelope::shared(&SecretString::from(key))));
    let store = || with_key("the right key");
    let stored = async |key: &str| store().get(key).await.unwrap().map(|value| value.to_string());
    let (first, second, raw) = (store(), store(), backend());
    first.open().await.unwrap();
    raw.connect().await.unwrap();

    let odd_key = "a|b \u{e9}\r\n*'\"";
    first.put(odd_key.into(), "a secret \u{1F3AC}", HOUR);
    assert_eq!(first.get(odd_key).await.unwrap().as_deref(), Some("a secret \u{1F3AC}"));
    assert_eq!(stored(odd_key).await, None, "nothing is written before the flush");
    first.flush().await;
    assert_eq!(stored(odd_key).await.unwrap(), "a secret \u{1F3AC}");
    let sealed = raw.get(odd_key).await.unwrap().unwrap();
    assert!(sealed.starts_with(&[1, 1]) && !sealed.windows(6).any(|part| part == b"secret"));

    second.put(odd_key.into(), "newer", HOUR);
    second.flush().await;
    assert_eq!(first.get(odd_key).await.unwrap().as_deref(), Some("newer"));

    let change = |key: &str, value: &[u8], expires| Change { key: key.into(), value: Some(value.into()), expires };
    let later = SystemTime::now() + HOUR;
    raw.write(vec![change("moved", &sealed, later), change("forged", b"\x01\x00text", later)]).await.unwrap();
    assert_eq!((stored("moved").await, stored("forged").await), (None, None));

    raw.write(vec![change("short-lived", b"x", SystemTime::now())]).await.unwrap();
    let expiry = async { while raw.get("short-lived").await.unwrap().is_some() {} };
    tokio::time::timeout(Duration::from_secs(60), expiry).await.unwrap();
    assert!(raw.insert_new("short-lived", b"y".into(), later).await.unwrap(), "a dead entry is no obstacle");

    let lock = first.try_lock("lock").await.unwrap();
    assert!(second.try_lock("lock").await.is_none());
    lock.release().await;
    assert!(second.try_lock("lock").await.is_some());

    let stranger = with_key("another key");
    assert!(matches!(stranger.open().await, Err(OpenError::WrongKey(_))));
    stranger.put(odd_key.into(), "overwritten", HOUR);
    stranger.maintain().await;
    assert_eq!(stored(odd_key).await.unwrap(), "newer");

    first.delete(odd_key.into());
    first.flush().await;
    assert_eq!(stored(odd_key).await, None);
    assert_eq!((first.health().pending, first.health().errors), (0, 0));
}

#[tokio::test]
async fn sqlite_meets_the_contract() {
    let directory = TempDir::new().unwrap();
    contract(|| Box::new(Sqlite::new(Some(directory.path().into())))).await;
}

#[tokio::test]
#[ignore = "needs redis-server"]
async fn redis_meets_the_contract() {
    let directory = TempDir::new().unwrap();
    let port = std::net::TcpListener::bind("127.0.0.1:0").unwrap().local_addr().unwrap().port().to_string();
    let mut server = tokio::process::Command::new("redis-server")
        .args(["--bind", "127.0.0.1", "--port", &port, "--save", ""])
        .current_dir(&directory)
        .stdout(Stdio::piped())
        .kill_on_drop(true)
        .spawn()
        .unwrap();
    let mut log = BufReader::new(server.stdout.take().unwrap()).lines();
    while !log.next_line().await.unwrap().expect("redis-server ended").contains("Ready to accept") {}
    let url = SecretString::from(format!("redis://127.0.0.1:{port}"));
    contract(|| Box::new(Redis::new(&url, None, None).unwrap())).await;
}
